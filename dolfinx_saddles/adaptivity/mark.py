"""Choosing the cells to refine, from their squared indicators on all ranks."""

from mpi4py import MPI

import numpy as np

from ..support.parallel import Array, largest, total

# Indicators this close count as equal, so that rounding and the partition do not pick among them.
_TIE = 1e-6
# The threshold is sought from this share of the largest square up. So many rounds of so many levels
# find it to well within a tie.
_NEGLIGIBLE, _ROUNDS, _LEVELS = 1e-30, 7, 32


def dorfler(comm: MPI.Intracomm, squares: Array, theta: float) -> Array:
    """The fewest cells that hold the fraction `theta` of the sum, and those tied with them."""
    return heaviest(comm, squares, squares, theta * total(comm, squares.sum()))


def heaviest(comm: MPI.Intracomm, squares: Array, weights: Array, amount: float) -> Array:
    """The cells with the largest indicators whose weights reach `amount`, without a gather."""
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
    """The cells whose indicator is at least half of the largest."""
    return squares >= largest(comm, squares) / 4 * (1 - _TIE)
