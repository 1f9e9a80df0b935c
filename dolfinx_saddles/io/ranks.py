"""Small collective helpers for input and output."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from ..support.parallel import collectively


def on_root[R](comm: MPI.Intracomm, function: Callable[..., R], *arguments: Any) -> R | None:
    """Call a function on rank 0 alone, and raise its exception on all ranks. Collective."""
    with collectively(comm):
        return function(*arguments) if comm.rank == 0 else None


def same_ranks(a: MPI.Intracomm, b: MPI.Intracomm) -> bool:
    """Whether two communicators have the same processes in the same order."""
    return MPI.Comm.Compare(a, b) in (MPI.IDENT, MPI.CONGRUENT)
