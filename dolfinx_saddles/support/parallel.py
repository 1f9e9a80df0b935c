"""Small collective helpers. Every function here must be called on all ranks."""

import math
import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from .errors import UnsuitedError
from .interrupts import interrupt_due

Array = npt.NDArray[Any]

# Making a mesh and solving on it takes fewer communicators than this at one time.
_FOR_A_MESH = 64

_duplicates: list[MPI.Intracomm] = []
# Whether a rank may raise by itself: it is the only one, or `collectively` tells the others.
_may_raise_alone = ContextVar("may_raise_alone", default=MPI.COMM_WORLD.size == 1)


def ranks_of(mesh: Any) -> MPI.Intracomm:
    """The communicator to use for a mesh.

    `mesh.comm` is unsafe: mpi4py's lower-case collectives attach a lock to it, on which the process
    hangs if the mesh is destroyed while an exception is pending.
    """
    return permanent_comm(mesh.comm)


def require_communicators(comm: MPI.Intracomm) -> None:
    """Fail clearly before a new mesh needs more communicators than are left; DOLFINx aborts."""
    made: list[MPI.Intracomm] = []
    with suppress(MPI.Exception):
        while len(made) < _FOR_A_MESH:
            made.append(comm.Dup())
    for duplicate in made:
        duplicate.Free()
    if len(made) < _FOR_A_MESH:
        raise UnsuitedError(
            "MPI has no communicators left for another mesh: each mesh that is kept holds some. "
            "Save results that have meshes of their own, and delete them."
        )


def permanent_comm(comm: MPI.Intracomm) -> MPI.Intracomm:
    """A duplicate of `comm` that is never freed, shared by all meshes on the same ranks.

    Each mesh frees its own communicator, and PETSc objects that are still waiting for
    collective destruction would then leak one of MPI's few communicators per mesh.
    """
    for duplicate in _duplicates:
        if MPI.Comm.Compare(comm, duplicate) in (MPI.IDENT, MPI.CONGRUENT):
            return duplicate
    _duplicates.append(comm.Dup())
    return _duplicates[-1]


@contextmanager
def collectively(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on all ranks what the block raises on any. The block must not communicate."""
    token = _may_raise_alone.set(_may_raise_alone.get() or comm.size > 1)
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        _first_failure(comm, error)
        raise
    finally:
        _may_raise_alone.reset(token)
    failure = _first_failure(comm, None)
    if failure is not None:
        raise failure


def _first_failure(comm: MPI.Intracomm, error: BaseException | None) -> BaseException | None:
    if comm.size == 1:
        return error
    root = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if root == comm.size:
        return None
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    return comm.bcast(error, root)


def total(comm: MPI.Intracomm, local: Any) -> Any:
    """The sum over ranks of a number or an array of floats.

    This is the cancellation point: all ranks raise `KeyboardInterrupt` if one is due on any.
    """
    if comm.size == 1:
        if interrupt_due() and _may_raise_alone.get():
            raise KeyboardInterrupt
        return local
    local = np.asarray(local, dtype=float)
    message = np.empty(local.size + 1)
    message[:-1], message[-1] = local.ravel(), interrupt_due()
    comm.Allreduce(MPI.IN_PLACE, message)
    if message[-1]:
        raise KeyboardInterrupt
    return message[:-1].reshape(local.shape) if local.ndim else float(message[0])


def cancellation_point(comm: MPI.Intracomm) -> None:
    """Let Ctrl-C end a long loop that sums nothing over the ranks."""
    total(comm, 0.0)


def root_sum(comm: MPI.Intracomm, squares: Array) -> float:
    """The square root of the sum of all ranks' entries."""
    return float(np.sqrt(total(comm, squares.sum())))


def largest(comm: MPI.Intracomm, local: Array) -> float:
    """The largest entry on any rank; NaN counts as infinite."""
    top = float(np.max(local, initial=-np.inf))
    top = math.inf if math.isnan(top) else top
    return top if comm.size == 1 else float(comm.allreduce(top, MPI.MAX))


def anywhere(comm: MPI.Intracomm, condition: Any) -> bool:
    """Whether `condition`, a truth value or an array of them, holds somewhere on some rank."""
    holds = bool(condition if isinstance(condition, int) else np.any(condition))
    return holds if comm.size == 1 else bool(comm.allreduce(holds, MPI.LOR))


def dot(comm: MPI.Intracomm, a: Array, b: Array) -> Any:
    """Dot products of distributed vectors; a two-dimensional argument holds one vector a row."""
    return total(comm, a @ b.T)


def gathered(comm: MPI.Intracomm, rows: Array) -> Array:
    """All ranks' rows, in rank order, on every rank. Only for small arrays."""
    return np.concatenate(comm.allgather(rows))


class Exchange:
    """Sends the rows of arrays to given ranks, and one answer a row back.

    Attributes:
        arriving: How many rows are addressed to this rank.
    """

    def __init__(self, comm: MPI.Intracomm, ranks: Array) -> None:
        self._comm = comm
        self._order = np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)
        self.arriving = int(self._received.sum())

    def send(self, rows: Array) -> Array:
        """The rows that are addressed to this rank."""
        return self._move(rows[self._order], self._sent, self._received)

    def answer(self, rows: Array) -> Array:
        """Send one reply for each row received, and return the replies to this rank's rows."""
        moved = self._move(np.ascontiguousarray(rows), self._received, self._sent)
        answers = np.empty_like(moved)
        answers[self._order] = moved
        return answers

    def _move(self, rows: Array, outgoing: Array, incoming: Array) -> Array:
        width = int(np.prod(rows.shape[1:]))
        moved = np.empty((incoming.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv([rows, outgoing * width], [moved, incoming * width])
        return moved


def _starts(comm: MPI.Intracomm, owned: int) -> Array:
    """The global number of each rank's first row, and at the end the number of all rows."""
    counts = np.zeros(comm.size + 1, np.int64)
    comm.Allgather(np.array([owned], np.int64), counts[1:])
    return np.cumsum(counts)


def deliver(comm: MPI.Intracomm, owned: int, numbers: Array, rows: Array) -> tuple[Array, Array]:
    """Send rows to the owners of their global `numbers`; return local numbers and rows received."""
    starts = _starts(comm, owned)
    exchange = Exchange(comm, np.searchsorted(starts, numbers, side="right") - 1)
    return exchange.send(numbers) - starts[comm.rank], exchange.send(rows)


def fetch(comm: MPI.Intracomm, rows: Array, wanted: Array) -> Array:
    """Rows of an array that is split among the ranks in rank order, by global row number."""
    if comm.size == 1:
        return rows.take(wanted, axis=0)
    starts = _starts(comm, len(rows))
    local = wanted - starts[comm.rank]
    remote = np.flatnonzero((local < 0) | (local >= len(rows)))
    if len(rows):
        result = rows.take(local, axis=0, mode="clip")
    else:
        result = np.empty((len(wanted), *rows.shape[1:]), rows.dtype)
    exchange = Exchange(comm, np.searchsorted(starts, wanted[remote], side="right") - 1)
    asked = exchange.send(wanted[remote].astype(np.int64))
    result[remote] = exchange.answer(rows[asked - starts[comm.rank]])
    return result
