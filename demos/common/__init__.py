"""Helpers of the demos: command-line flags, printing from one rank, and DOLFINx utilities."""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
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
    dim, cells = mesh.topology.dim, _owned_cells(mesh)
    return create_submesh(mesh, dim, cells[inside(compute_midpoints(mesh, dim, cells).T)])[0]


def snapshots(flow, times):
    """Run a flow, and keep a named copy of its state at each of the times."""
    states = []
    for t in times:
        states.append(flow.run(t).u.copy())
        states[-1].name = f"t = {t:g}"
    return states


def vortex(u):
    """The position of the node at which a field of two components has its least modulus."""
    lengths = np.linalg.norm(u.x.array.reshape(-1, 2), axis=1)
    nodes = u.function_space.tabulate_dof_coordinates()
    nearest = (lengths.min(), *nodes[lengths.argmin(), :2])
    return np.array(min(u.function_space.mesh.comm.allgather(nearest))[1:])


def modulus(u, name):
    """The modulus of a field of two components, as a named function."""
    space = fem.functionspace(u.function_space.mesh, ("Lagrange", u.ufl_element().degree))
    result = fem.Function(space, name=name)
    result.interpolate(fem.Expression(ufl.sqrt(ufl.dot(u, u)), space.element.interpolation_points))
    return result


def displaced(u, name, stretch=1.0):
    """The second component of a displacement, on a copy of the mesh that is deformed by it.

    The mesh is first stretched along the first axis.
    """
    mesh, cells = u.function_space.mesh, _owned_cells(u.function_space.mesh)
    copy, _, _, nodes = create_submesh(mesh, mesh.topology.dim, cells)
    shifts = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, u.ufl_shape)))
    shifts.interpolate(u)
    by_node = np.zeros_like(mesh.geometry.x)
    by_node[mesh.geometry.dofmaps[0], : len(u)] = shifts.x.array.reshape(-1, len(u))[
        shifts.function_space.dofmap.list
    ]
    copy.geometry.x[:, 0] *= stretch
    copy.geometry.x[:] += by_node[nodes]
    height = fem.Function(fem.functionspace(copy, ("Lagrange", 1)), name=name)
    height.x.array[height.function_space.dofmap.list] = by_node[nodes][copy.geometry.dofmaps[0], 1]
    return height


def _owned_cells(mesh):
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def rate(history):
    """The convergence rate p in estimate ~ cells^-p, fitted to the last four meshes."""
    return -np.polyfit(np.log(history["cells"][-4:]), np.log(history["estimate"][-4:]), 1)[0]
