"""The terms of the rates between critical points, in the limit of fine discretizations.

All points share each discretization, since only the quotients of their determinants have a limit.
Everything here is collective.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..energy.problem import convergence_order
from ..results import CriticalPoint
from ..stationary.transition import ENERGY_EFFECTIVITY
from ..support.errors import UnreachableError, warn
from ..support.parallel import Array
from ..support.progress import progress
from .extrapolation import Expansion, expansion_of
from .growth import require_ergodic
from .levels import Level, levels
from .weighted_point import IrregularPointError, RateSettings, WeightedPoint

# So many discretizations may fail to tell an eigenvalue from zero.
_MOST_UNRESOLVED = 3
# A prefactor is refused if its logarithm has a larger error, which is a factor of two.
_MOST_ERROR = math.log(2)


class Weights(NamedTuple):
    """What each point adds to a rate; an entry for each point, or a row of them for each level.

    Attributes:
        log_determinant: log |det H|, less that of the first point.
        log_orbit: log(volume of the orbit · (2πT)^(-k/2)).
        log_growth: log(σ / 2π) for a saddle, and zero for a minimum.
    """

    energy: Array
    log_determinant: Array
    log_orbit: Array
    log_growth: Array

    @property
    def log_factor(self) -> Array:
        """The logarithm of a prefactor is this at the saddle, less this at the minimum."""
        return self.log_growth + self.log_orbit - self.log_determinant / 2


class Extrapolated(NamedTuple):
    """The extrapolated weights, and for each pair of points the errors of their differences."""

    weights: Weights
    errors: Array
    barrier_errors: Array
    zero_modes: list[int]
    unknowns: int


def limit(
    points: Sequence[CriticalPoint], pairs: Sequence[tuple[int, int]], settings: RateSettings
) -> Extrapolated:
    """Refine until the prefactors of all pairs (minimum, saddle) have converged."""
    sequence = _Sequence(points, pairs, settings)
    with progress(points[0].problem.data.comm, "rate") as report, suppress(UnreachableError):
        for level in levels(settings.problem, points, settings.options, settings.cell_limit):
            sequence.add(level)
            status = f"{level.functional.space.size} unknowns, error {sequence.error:.1e}"
            report(min(settings.tol / max(sequence.error, settings.tol), 1.0), status)
            if sequence.has_converged:
                break
    sequence.check()
    return sequence.limit()


class _Sequence:
    """The weights on each level since the points have had their present numbers of zero modes."""

    _last: Level

    def __init__(
        self,
        points: Sequence[CriticalPoint],
        pairs: Sequence[tuple[int, int]],
        settings: RateSettings,
    ) -> None:
        self._points, self._settings = points, settings
        self._minima, self._saddles = np.array(pairs, dtype=int).reshape(-1, 2).T
        self._weighted = [WeightedPoint(point, settings) for point in points]
        self._widths: list[float] = []
        self._rows: list[Weights] = []
        self._zero_modes: list[int] = []
        self._unresolved = 0
        self._doubt: IrregularPointError | None = None
        self._expansion = expansion_of(points[0], settings.cutoff)

    def add(self, level: Level) -> None:
        """Solve for all points on a level, and take their weights."""
        functional, states = level.functional, level.states
        if not self._rows:
            require_ergodic(functional, self._settings.mobility, states[0])
        for i, point in enumerate(self._weighted):
            states[i] = point.solve(functional, states[i], is_settled=len(self._rows) > 1)
        self._doubt = next(filter(None, (point.irregularity() for point in self._weighted)), None)
        if self._doubt is not None:
            self._unresolved += not level.is_coarser
            self._widths, self._rows = [], []
            if self._unresolved >= _MOST_UNRESOLVED:
                raise self._doubt
            return
        zero_modes = [point.morse.nullity for point in self._weighted]
        if self._rows and zero_modes != self._zero_modes:
            # The extrapolation starts again, for which the settled points need their spectra too.
            self._widths, self._rows = [], []
            self.add(level)
            return
        both = list(zip(self._weighted, states, strict=True))
        if not self._rows:
            for point, x in both:
                point.start(functional, x)
        row = Weights(*np.transpose([point.terms(functional, x) for point, x in both]))
        self._rows.append(
            row._replace(log_determinant=row.log_determinant - row.log_determinant[0])
        )
        self._widths.append(level.width)
        self._last, self._zero_modes = level, zero_modes

    @property
    def error(self) -> float:
        """The largest estimated relative error of a prefactor."""
        return float(self._errors().max(initial=0.0)) if self._rows else math.inf

    @property
    def has_converged(self) -> bool:
        """Two levels may agree by chance, so a third must confirm them where that is cheap."""
        is_confirmed = len(self._rows) > 2 or (self._rows and not self._last.functional.is_small)
        return bool(is_confirmed) and self.error <= self._settings.tol

    def check(self) -> None:
        """Refuse or warn unless the prefactors have converged."""
        if self._doubt is not None:
            raise self._doubt
        if (error := self.error) <= self._settings.tol:
            return
        size = f"at {self._last.functional.space.size} unknowns" if self._rows else "at once"
        remedy = "Start from a coarser mesh, lower the cutoff, raise cell_limit or use more ranks."
        if self._points[0].series is not None:
            remedy = "Lower the cutoff, or leave out spectral, whose matrices are dense."
        if error > _MOST_ERROR:
            raise UnreachableError(
                f"The prefactor has not converged: refinement meets its limit {size}. {remedy}"
            )
        warn(
            f"The prefactor has an estimated error of {error:.2g}, above tol={self._settings.tol}: "
            f"refinement meets its limit {size}. {remedy}"
        )

    def limit(self) -> Extrapolated:
        """The extrapolation, after warnings about the modes that are too soft for the law."""
        if text := next(filter(None, (w.soft_mode_warning() for w in self._weighted)), None):
            warn(text)
        widths, table, last = self._widths, self._table(), self._last
        covers = [
            point.multiplicity(last.functional, x)
            for point, x in zip(self._weighted, last.states, strict=True)
        ]
        energy, barrier_errors = self._energies(table.energy)
        barrier_errors = barrier_errors + np.spacing(np.abs(energy).max())
        determinant, orbit, growth = (self._expansion.limit(widths, own) for own in table[1:])
        weights = Weights(energy, determinant, orbit - np.log(covers), growth)
        return Extrapolated(
            weights, self._errors(), barrier_errors, self._zero_modes, last.functional.space.size
        )

    def _energies(self, table: Array) -> tuple[Array, Array]:
        """The best energies, which may be the points' own, and the errors of the barriers."""
        points, last = self._points, self._last
        given = np.array([point.energy for point in points])
        if points[0].series is not None:
            # A series converges faster than any power.
            best, other = (given, table[-1]) if last.is_coarser else (table[-1], table[-2:][0])
            return best, np.abs(self._differences(best - other))
        expansion, widths = Expansion(2 * convergence_order(points[0].problem)), self._widths
        # At a corner the order is lower, which the change of the extrapolation shows.
        best, before = expansion.limit(widths[-2:], table[-2:]), table[-1]
        if len(table) > 1:
            before = expansion.limit(widths[-3:-1], table[-3:-1])
        errors = np.abs(self._differences(best - before))
        own = np.array([point.estimate**2 for point in points]) / ENERGY_EFFECTIVITY
        own = own[self._saddles] + own[self._minima]
        return (given, own) if own.sum() < errors.sum() else (best, errors)

    def _errors(self) -> Array:
        prefactors = self._differences(self._table().log_factor)
        return self._expansion.error(self._widths, prefactors)

    def _differences(self, values: Array) -> Array:
        return values[..., self._saddles] - values[..., self._minima]

    def _table(self) -> Weights:
        return Weights(*np.swapaxes(self._rows, 0, 1))
