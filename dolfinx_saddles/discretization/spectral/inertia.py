"""The inertia of a spectral Hessian, from its rows for the low functions alone.

High functions are stable whatever the potential does. So the inertia is that of the Schur
complement on the low ones, which lies between two small matrices.
"""

import numpy as np
import scipy.linalg

from ...algebra.operators import Linear
from ...support.parallel import Array

# The entries of the rows that a count may take: some seconds, and 80 MB.
_MOST_ENTRIES = 10**7
# The low block starts with twice the functions that could be unstable, and so many more.
_BEYOND = 10
# A guess needs no block larger than this.
_MOST_GUESSING = 400


class SchurInertia:
    """A diagonal plus a product with eigenvalues from `least` up, beside the rows `border`."""

    def __init__(self, operator: Linear, diagonal: Array, least: float, border: Array) -> None:
        self._operator, self._floor, self._border = operator, diagonal + least, border
        self._order = np.argsort(diagonal, kind="stable")
        self._rows = np.empty((0, len(diagonal)))

    def inertia(self, shift: float, doublings: int = 64) -> int | None:
        """The number of eigenvalues up to `shift`, if the two bounds agree on it in time."""
        room, size, whole = self._floor - shift, self._first_size(shift), len(self._order)
        for _ in range(doublings + 1):
            if (size := min(size, whole)) * whole > _MOST_ENTRIES:
                break
            low, high = self._order[:size], self._order[size:]
            # Each constraint borders the matrix, and adds one negative eigenvalue.
            rows = np.vstack([self._first(size), np.abs(room[low]).mean() * self._border])
            upper = np.zeros((len(rows),) * 2)
            upper[:, :size] = rows[:, low] - shift * np.eye(len(rows), size)
            upper[:size, size:] = upper[size:, :size].T
            lower = upper - rows[:, high] / room[high] @ rows[:, high].T
            scale = np.ones(len(rows))
            scale[:size] = 1 / np.sqrt(1 + np.abs(room[low] / np.median(np.abs(room[low]))))
            counts = {_not_positive(scale[:, None] * bound * scale) for bound in (lower, upper)}
            if len(counts) == 1:
                return counts.pop() - len(self._border)
            size *= 2
        return None

    def ritz_pairs(self, least: int = 0) -> tuple[Array, Array, Array]:
        """The eigenvalues of a block of at least this size, which lie above the true ones; their
        vectors as rows; and the functions that those refer to.
        """
        whole = len(self._order)
        size = min(self._first_size(0.0), _MOST_GUESSING, _MOST_ENTRIES // whole)
        size = min(max(size, least + len(self._border)), whole)
        low, block = self._order[:size], self._first(size)
        if not len(self._border):
            values, columns = np.linalg.eigh(block[:, low])
            return values, columns.T, low
        free = scipy.linalg.null_space(self._border[:, low])
        values, columns = np.linalg.eigh(free.T @ block[:, low] @ free)
        return values, (free @ columns).T, low

    def _first_size(self, shift: float) -> int:
        return 2 * int(np.sum(self._floor <= shift)) + _BEYOND + len(self._border)

    def _first(self, size: int) -> Array:
        """The rows of the lowest functions."""
        if (known := len(self._rows)) < size:
            units = np.zeros((size - known, len(self._order)))
            units[np.arange(len(units)), self._order[known:size]] = 1
            self._rows = np.vstack([self._rows, self._operator @ units])
        return self._rows[:size]


def _not_positive(matrix: Array) -> int:
    return int(np.sum(np.linalg.eigvalsh(matrix) <= 0))
