"""`python -m dolfinx_saddles` checks an installation; run it under mpiexec too."""

import os
import platform
import sys

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

import dolfinx
import numpy as np
from dolfinx.mesh import create_unit_square

import dolfinx_saddles as ds

_GROUND_STATE = 37.763403668776


def mpi_faults() -> list[str]:
    """Describe any signs that the launcher, mpi4py and PETSc use different MPI libraries."""
    size, faults = MPI.COMM_WORLD.size, []
    for name in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"):
        if size == 1 < int(os.environ.get(name, 1)):
            faults.append(
                f"The launcher started {os.environ[name]} processes, but each is alone in its MPI "
                "world. Use the mpiexec of the MPI library that mpi4py loads."
            )
    if PETSc.COMM_WORLD.size != size:
        faults.append(f"PETSc sees {PETSc.COMM_WORLD.size} ranks and mpi4py {size}; rebuild one.")
    if len(set(MPI.COMM_WORLD.allgather((dolfinx.__version__, ds.__version__)))) > 1:
        faults.append("The ranks load different versions; give all nodes one environment.")
    return faults


def main() -> int:
    """Print the versions, check MPI, solve the Lane-Emden problem, and return the exit status."""
    comm = MPI.COMM_WORLD
    versions = {
        "dolfinx_saddles": ds.__version__,
        "Python": platform.python_version(),
        "DOLFINx": dolfinx.__version__,
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
        "SLEPc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "MPI": " ".join(MPI.Get_library_version().splitlines()[0].split())
        + f", {comm.size} rank(s)",
    }
    if comm.rank == 0:
        print("\n".join(f"{name:16}{version}" for name, version in versions.items()))
    if faults := mpi_faults():
        print("MPI is inconsistent.", *faults, file=sys.stderr)
        return 1
    mesh = create_unit_square(comm, 4, 4)
    problem = ds.Problem(mesh, lambda u, x: -(u**4) / 4, dirichlet=0.0, degree=3)
    w = ds.minimax(problem, lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]), tol=1e-3)
    right = abs(w.energy / _GROUND_STATE - 1) < 1e-5 and w.index == 1
    if comm.rank == 0:
        print(f"Lane-Emden ground state: energy {w.energy:.4f}, Morse index {w.index}")
        print(
            "All is well." if right else f"Wrong: expected energy {_GROUND_STATE:.4f} and index 1."
        )
    return 0 if right else 1


if __name__ == "__main__":
    sys.exit(main())
