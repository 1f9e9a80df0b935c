"""Dynamic scheduling of independent jobs among the ranks."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from .parallel import collectively


def parallel_map[J, R](comm: MPI.Intracomm, work: Callable[[J], R], jobs: Sequence[J]) -> list[R]:
    """Map `work` over the jobs, each on the next idle rank; all get the results. Collective."""
    if comm.size == 1 or not jobs:
        return [work(job) for job in jobs]
    done: dict[int, R] = {}
    with _job_indices(comm) as indices, collectively(comm):
        for i in itertools.takewhile(lambda i: i < len(jobs), indices):
            done[i] = work(jobs[i])
    done = {i: result for part in comm.allgather(done) for i, result in part.items()}
    return [done[i] for i in range(len(jobs))]


@contextmanager
def _job_indices(comm: MPI.Intracomm) -> Iterator[Iterator[int]]:
    """Indices from an atomic counter on rank 0, so that each goes to exactly one rank."""
    try:
        window = MPI.Win.Allocate(8, 8, comm=comm)
    except MPI.Exception:
        # Without one-sided communication the ranks take turns.
        yield itertools.count(comm.rank, comm.size)
        return

    def claimed() -> Iterator[int]:
        index, one = np.array(comm.rank, np.int64), np.ones(1, np.int64)
        while True:
            yield int(index)
            window.Fetch_and_op(one, index, 0)
            window.Flush(0)

    # A lock that is checked would wait until rank 0 has finished its job.
    window.Lock_all(MPI.MODE_NOCHECK)
    np.frombuffer(window.tomemory(), np.int64)[:] = comm.size
    window.Sync()
    comm.Barrier()
    try:
        yield claimed()
    finally:
        window.Unlock_all()
        window.Free()
