"""What the demos share: their flags, printing from one rank, and a few DOLFINx chores."""

import sys

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import compute_midpoints, create_submesh


def choose(default, *, quick, full=None):
    """The setting that the command line asks for with `--quick`, `--full` or neither."""
    if "--quick" in sys.argv:
        return quick
    return full if "--full" in sys.argv and full is not None else default


def say(*words):
    """Print from rank 0."""
    if MPI.COMM_WORLD.rank == 0:
        print(*words, flush=True)


def carve(mesh, inside):
    """The mesh of the cells whose midpoints satisfy `inside(x)`."""
    dim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    return create_submesh(mesh, dim, cells[inside(compute_midpoints(mesh, dim, cells).T)])[0]


def snapshots(flow, times):
    """Run a flow, and keep a named copy of its state at each of the times."""
    states = []
    for t in times:
        states.append(flow.run(t).u.copy())
        states[-1].name = f"t = {t:g}"
    return states


def vortex(u):
    """The node at which a field of two components is shortest."""
    lengths = np.linalg.norm(u.x.array.reshape(-1, 2), axis=1)
    nodes = u.function_space.tabulate_dof_coordinates()
    nearest = (lengths.min(), *nodes[lengths.argmin(), :2])
    return np.array(min(u.function_space.mesh.comm.allgather(nearest))[1:])


def rate(history):
    """The p in estimate ~ cells^-p, fitted to the last four meshes."""
    return -np.polyfit(np.log(history["cells"][-4:]), np.log(history["estimate"][-4:]), 1)[0]
