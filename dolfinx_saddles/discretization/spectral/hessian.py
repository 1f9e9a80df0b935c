"""The true, symmetric Hessian on the spectral grid, and its lowest eigenvalues."""

from collections.abc import Callable

import numpy as np

from ...algebra.eigen import ACCURATE, just_below
from ...algebra.lobpcg import lobpcg
from ...algebra.operators import Action
from ...geometry.fields import Field
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ..modal import Modal, diagonal_metric
from .legendre import Grid

# A dense solve is quicker below this many unknowns, or if over a fifth of the modes is wanted.
_DENSE = 200
# Vectors beyond the wanted ones, which keep a cluster from slowing the last of those.
_SPARE = 3
# Each start is a basis function with this share of noise, so that no symmetry hides a mode.
_NOISE = 0.1
# The entries of the Hessian's rows that a count may take: some seconds, and 80 MB.
_MOST_COUNTED = 10**7
# The grid values that are transformed at one time, which then stay in the cache.
_BATCH = 100_000
# As shares of a mode's squared energy norm: what precision leaves of a zero eigenvalue; and the
# multiple of the state's squared relative error that it may have besides, up to a limit.
_PRECISION, _CAUTION, _MOST_ERROR = 1e-8, 3, 1e-2


class SpectralHessian:
    """Provides `Hessian`.

    Args:
        bend: F'' on the grid.
        error: Gives the state's relative error.
    """

    def __init__(self, basis: Modal, grid: Grid, bend: Array, error: Callable[[], float]) -> None:
        self._diagonal, self._sizes = basis.eigenvalues, basis.eigenvalues + basis.mass_term
        self._grid, self._bend, self._error = grid, bend, error
        self.size, self.counted = len(self._diagonal), False
        self.metric = basis.metric
        self._order = np.argsort(self._diagonal)
        self._rows = self._modes = np.empty((0, self.size))

    def __matmul__(self, v: Array) -> Array:
        rows, grid = np.atleast_2d(v), self._grid
        parts = np.array_split(rows, max(len(rows) * self._bend.size // _BATCH, 1))
        bent = [grid.analyse(self._bend * grid.synthesise(part)) for part in parts if len(part)]
        return self._diagonal * v + np.concatenate(bent).reshape(v.shape)

    def tangent(self, v: Array) -> Array:
        return v

    def count(self, shift: float) -> int | None:
        """High modes are stable whatever the potential does. So the inertia is that of the Schur
        complement on the low ones, which lies between two small matrices.
        """
        room = self._diagonal + self._bend.min() - shift
        size = 2 * int(np.sum(room <= 0)) + 10
        while (size := min(size, self.size)) * self.size <= _MOST_COUNTED:
            low, high = self._order[:size], self._order[size:]
            if len(self._rows) < size:
                self._rows = np.vstack([self._rows, self @ self._units(len(self._rows), size)])
            rows = self._rows[:size]
            upper = rows[:, low] - shift * np.eye(size)
            lower = upper - rows[:, high] / room[high] @ rows[:, high].T
            counts = {int(np.sum(np.linalg.eigvalsh(bound) <= 0)) for bound in (lower, upper)}
            if len(counts) == 1:
                return counts.pop()
            size *= 2
        return None

    def likely_negative(self) -> int:
        count = self.count(0.0)
        return int(np.sum(self._diagonal + self._bend.mean() < 0)) if count is None else count

    def lowest(self, k: int, tol: float = ACCURATE) -> tuple[Array, Array]:
        if self.size < max(_DENSE, 5 * (k + _SPARE)):
            values, columns = np.linalg.eigh(self @ np.eye(self.size))
            self.counted = True
            return values[:k], columns.T[:k]
        values, modes = self._iterate(k, min(tol, ACCURATE))
        edge = just_below(values[-1], tol * (np.abs(values).max() + self._sizes.min()))
        count = self.count(edge)
        if count is not None and count > np.sum(values <= edge):
            values, modes = self.lowest(2 * count + _SPARE, tol)
            return values[:k], modes[:k]
        self.counted = count is not None
        return values, modes

    def signs(self, values: Array, modes: Array, field: Field = None) -> list[int]:
        doubt = _PRECISION + min(_CAUTION * self._error() ** 2, _MOST_ERROR)
        signs = np.sign(values) * (np.abs(values) > doubt * (modes**2 @ self._sizes))
        return [int(sign) for sign in signs[: np.sum(np.cumsum(signs > 0) == 0) + 1]]

    def _iterate(self, k: int, tol: float) -> tuple[Array, Array]:
        metric = diagonal_metric(self._sizes + np.abs(self._bend).max() / 4)
        known = self._modes[: k + _SPARE]
        units = self._units(len(known), k + _SPARE)
        noise = metric.riesz(np.random.default_rng(k).standard_normal(units.shape))
        start = np.vstack([known, units + _NOISE * noise / np.linalg.norm(noise, axis=1)[:, None]])
        values, self._modes, converged = lobpcg(
            self, Action(lambda v: v), metric, start, tol, wanted=k
        )
        if not converged:
            raise ConvergenceError("The eigenvalues of the Hessian did not converge.")
        return values[:k], self._modes[:k]

    def _units(self, start: int, stop: int) -> Array:
        """The basis functions between these places in the order of their eigenvalues."""
        units = np.zeros((stop - start, self.size))
        units[np.arange(len(units)), self._order[start:stop]] = 1
        return units
