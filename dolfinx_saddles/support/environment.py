"""Loads the FEniCSx stack in the order that it needs, or says how to get it."""

import ctypes
import importlib
import os
import sys

_HOW = (
    "Create an environment from the project's environment.yml with conda or mamba, or use Spack or "
    "the Docker image dolfinx/lab:v0.11.0. On Linux x86-64, this package's extra [binary] also "
    "installs it into a new environment; see docs/installation.md."
)
# The arguments of a line search's tolerances had other meanings before.
_LEAST_PETSC = (3, 24)
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def prepare() -> None:
    """Import MPI before DOLFINx and PETSc, and keep BLAS threads from crowding out other ranks."""
    try:
        names = "mpi4py.MPI", "dolfinx", "petsc4py.PETSc", "slepc4py.SLEPc"
        mpi, dolfinx, petsc, _ = map(importlib.import_module, names)
    except ImportError as error:
        raise ImportError(
            f"dolfinx_saddles needs DOLFINx 0.11 with petsc4py and slepc4py: {error}. {_HOW}"
        ) from error
    if tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) < (0, 11):
        raise ImportError(f"dolfinx_saddles needs DOLFINx 0.11, not {dolfinx.__version__}. {_HOW}")
    if (version := petsc.Sys.getVersion()) < _LEAST_PETSC:
        least, found = (".".join(map(str, numbers)) for numbers in (_LEAST_PETSC, version))
        raise ImportError(f"dolfinx_saddles needs PETSc {least} or newer, not {found}. {_HOW}")
    _load_h5py()
    if mpi.COMM_WORLD.size > 1 and not any(name in os.environ for name in _THREAD_SETTINGS):
        # SciPy brings a BLAS of its own, which must be loaded to be limited.
        importlib.import_module("scipy.linalg")
        importlib.import_module("threadpoolctl").threadpool_limits(1)


def _load_h5py() -> None:
    """Bind h5py to its own HDF5. Where Numba is installed, DOLFINx makes PETSc's global."""
    flags = sys.getdlopenflags()
    if hasattr(ctypes.CDLL(None), "H5open"):
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        importlib.import_module("h5py")
    finally:
        sys.setdlopenflags(flags)
