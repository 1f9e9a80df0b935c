"""The sizes that PETSc's integers can hold. Beyond them its indices would wrap round in silence."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..support.errors import UnsuitedError
from ..support.parallel import largest, total

_LARGEST = int(np.iinfo(PETSc.IntType).max)
_WIDER = "a PETSc that was configured --with-64-bit-indices"


def require_indices(comm: MPI.Intracomm, rows: int, nonzeros: int = 0) -> None:
    """Refuse a matrix that is too large, given this rank's part of it. Collective."""
    if (size := int(total(comm, rows))) > _LARGEST:
        raise UnsuitedError(
            f"A matrix would have {size:,} rows, but PETSc's indices end at {_LARGEST:,}. "
            f"Use a coarser mesh, a lower degree, or {_WIDER}."
        )
    if (most := int(largest(comm, np.array(float(nonzeros))))) > _LARGEST:
        raise UnsuitedError(
            f"A matrix would have {most:,} nonzeros on one rank, but PETSc's indices end at "
            f"{_LARGEST:,}. Use more ranks, or {_WIDER}."
        )
