"""What the product's benchmarks share."""

import time

from mpi4py import MPI

WORLD = MPI.COMM_WORLD


def timed(work):
    """Its result, and the seconds that the slowest rank took."""
    WORLD.Barrier()
    start = time.perf_counter()
    result = work()
    return result, WORLD.allreduce(time.perf_counter() - start, MPI.MAX)
