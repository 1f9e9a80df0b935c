"""Jobs that need no communication, shared out among the ranks."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from .parallel import collectively


def shared[J, R](comm: MPI.Intracomm, work: Callable[[J], R], jobs: Sequence[J]) -> list[R]:
    """The results of all jobs, on every rank. A rank that is free takes the next. Collective."""
    if comm.size == 1 or not jobs:
        return [work(job) for job in jobs]
    done: dict[int, R] = {}
    with _tickets(comm) as tickets, collectively(comm):
        for i in itertools.takewhile(lambda i: i < len(jobs), tickets):
            done[i] = work(jobs[i])
    done = {i: result for part in comm.allgather(done) for i, result in part.items()}
    return [done[i] for i in range(len(jobs))]


@contextmanager
def _tickets(comm: MPI.Intracomm) -> Iterator[Iterator[int]]:
    """Rising numbers, each of which one rank gets."""
    try:
        window = MPI.Win.Allocate(8, 8, comm=comm)
    except MPI.Exception:
        # Without one-sided communication the ranks take turns.
        yield itertools.count(comm.rank, comm.size)
        return

    def drawn() -> Iterator[int]:
        ticket, one = np.array(comm.rank, np.int64), np.ones(1, np.int64)
        while True:
            yield int(ticket)
            window.Fetch_and_op(one, ticket, 0)
            window.Flush(0)

    # A lock that is checked would wait until rank 0 has finished its job.
    window.Lock_all(MPI.MODE_NOCHECK)
    np.frombuffer(window.tomemory(), np.int64)[:] = comm.size
    window.Sync()
    comm.Barrier()
    try:
        yield drawn()
    finally:
        window.Unlock_all()
        window.Free()
