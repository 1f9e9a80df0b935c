"""The inertia of a spectral Hessian H, from its rows for the low basis functions alone.

H is at least a diagonal D, such as its quadratic part plus the least curvature. On the high
functions (h), where D > 0, it is positive definite. By Haynsworth's formula its inertia is then
that of the Schur complement S on the low ones (l), and

    H_ll - H_lh D⁻¹ H_hl  ≤  S  ≤  H_ll.

The low block is doubled until both bounds have the same inertia.
"""

import numpy as np
import scipy.linalg

from ...algebra.operators import Linear
from ...support.parallel import Array

# The limit on the entries of the low rows: some seconds, and 80 MB.
_MOST_ENTRIES = 10**7
# The low block starts with twice the functions that could be unstable, and so many more.
_BEYOND = 10
# The size of the block for `ritz_pairs` ends here, unless more pairs are wanted.
_MOST_RITZ = 400


class SchurInertia:
    """Counts the eigenvalues of H on the null space of `border`.

    Args:
        lower_bounds: D.
        diagonal: One that resembles H, by which the functions are ordered.
    """

    def __init__(
        self, operator: Linear, lower_bounds: Array, diagonal: Array, border: Array
    ) -> None:
        self._operator, self._lower_bounds, self._border = operator, lower_bounds, border
        self._diagonal, self._order = diagonal, np.argsort(diagonal, kind="stable")
        self._rows = np.empty((0, len(diagonal)))

    def inertia(self, shift: float, doublings: int = 64) -> int | None:
        """The number of eigenvalues λ ≤ shift; `None` unless the bounds agree within the limits."""
        margins, size, total = self._lower_bounds - shift, self._first_size(shift), len(self._order)
        # Without a finite bound the low block has all functions, and the margins only scale it.
        margins = np.where(
            np.isfinite(margins), margins, np.ptp(self._diagonal) / total + np.abs(self._diagonal)
        )
        for _ in range(doublings + 1):
            if (size := min(size, total)) * total > _MOST_ENTRIES:
                break
            low, high = self._order[:size], self._order[size:]
            if (margins[high] <= 0).any():
                size *= 2
                continue
            # Each constraint borders the matrix, and adds one negative eigenvalue.
            rows = np.vstack([self._first(size), np.abs(margins[low]).mean() * self._border])
            upper = np.zeros((len(rows),) * 2)
            upper[:, :size] = rows[:, low] - shift * np.eye(len(rows), size)
            upper[:size, size:] = upper[size:, :size].T
            lower = upper - rows[:, high] / margins[high] @ rows[:, high].T
            scale = np.ones(len(rows))
            scale[:size] = 1 / np.sqrt(1 + np.abs(margins[low] / np.median(np.abs(margins[low]))))
            counts = {_not_positive(scale[:, None] * bound * scale) for bound in (lower, upper)}
            if len(counts) == 1:
                return counts.pop() - len(self._border)
            size *= 2
        return None

    def ritz_pairs(self, least: int = 0) -> tuple[Array, Array, Array]:
        """The Ritz pairs on at least `least` of the lowest functions.

        Returns:
            The values, which lie above the eigenvalues; the vectors as rows; and the indices of the
            functions to which those refer.
        """
        total = len(self._order)
        size = min(self._first_size(0.0), _MOST_RITZ, _MOST_ENTRIES // total)
        size = min(max(size, least + len(self._border)), total)
        low, block = self._order[:size], self._first(size)
        if not len(self._border):
            values, columns = np.linalg.eigh(block[:, low])
            return values, columns.T, low
        free = scipy.linalg.null_space(self._border[:, low])
        values, columns = np.linalg.eigh(free.T @ block[:, low] @ free)
        return values, (free @ columns).T, low

    def _first_size(self, shift: float) -> int:
        return 2 * int(np.sum(self._lower_bounds <= shift)) + _BEYOND + len(self._border)

    def _first(self, size: int) -> Array:
        """The rows of H for the lowest functions."""
        if (known := len(self._rows)) < size:
            units = np.zeros((size - known, len(self._order)))
            units[np.arange(len(units)), self._order[known:size]] = 1
            self._rows = np.vstack([self._rows, self._operator @ units])
        return self._rows[:size]


def _not_positive(matrix: Array) -> int:
    return int(np.sum(np.linalg.eigvalsh(matrix) <= 0))
