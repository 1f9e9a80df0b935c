"""Marking strategies: the cells to refine, from their squared indicators on all ranks."""

from mpi4py import MPI

import numpy as np

from ..support.parallel import Array, largest, total

# Indicators this close count as equal, so that rounding and the partition do not pick among them.
_TIE = 1e-6
# The threshold is sought from this fraction of the largest squared indicator upwards.
_NEGLIGIBLE = 1e-30
# The rounds of that search, and the levels in each, which locate it to well within `_TIE`.
_ROUNDS, _LEVELS = 7, 32


def dorfler(comm: MPI.Intracomm, squares: Array, theta: float) -> Array:
    """Dörfler marking: the fewest cells with the fraction `theta` of the sum, and their ties."""
    return mark_largest(comm, squares, squares, theta * total(comm, squares.sum()))


def mark_largest(comm: MPI.Intracomm, squares: Array, weights: Array, amount: float) -> Array:
    """Mark cells by descending indicator until their weights sum to `amount`, without a gather."""
    order = np.argsort(squares)
    ascending = squares[order]
    above = np.append(np.cumsum(weights[order][::-1])[::-1], 0.0)
    high = largest(comm, squares)
    if high <= 0:
        return np.ones(len(squares), dtype=bool)
    low = high * _NEGLIGIBLE
    for _ in range(_ROUNDS):
        levels = np.geomspace(low, high, _LEVELS + 1)
        enough = total(comm, above[np.searchsorted(ascending, levels)]) >= amount
        last = max(int(enough.sum()) - 1, 0)
        low, high = levels[last], levels[min(last + 1, _LEVELS)]
    return squares >= low * (1 - _TIE)


def maximum(comm: MPI.Intracomm, squares: Array) -> Array:
    """Maximum marking: the cells whose indicator is at least half of the largest."""
    return squares >= largest(comm, squares) / 4 * (1 - _TIE)
