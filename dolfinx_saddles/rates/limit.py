"""The terms of the rates between critical points, in the limit of fine discretizations.

All points share each discretization, since only the quotients of their determinants have a limit.
Everything here is collective.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..algebra.petsc_options import PetscOptions
from ..algorithms.adaptive import AdaptiveRun
from ..algorithms.morse import Morse
from ..algorithms.newton_solver import NewtonSolver
from ..discretization.base import Discretization
from ..energy.mobility import Mobility
from ..energy.problem import convergence_order
from ..results import CriticalPoint
from ..support.errors import ConvergenceError, UnreachableError, warn
from ..support.parallel import Array, anywhere
from ..support.progress import progress
from .extrapolation import extrapolated, extrapolation_error
from .growth import growth_rate, require_ergodic
from .laplace import SoftMode, log_determinant, soft_modes
from .levels import Level, levels
from .orbits import Orbit

# So many discretizations in a row may fail to tell an eigenvalue from zero.
_MOST_UNRESOLVED = 3
# A prefactor is refused if its logarithm has a larger error, which is a factor of two.
_MOST_ERROR = math.log(2)

ACTIVE_BOUNDS = (
    "A bound is active at {}. The Gibbs measure is not Gaussian there, so the law of Eyring and "
    "Kramers does not hold. Replace the bound by a steep potential."
)


@dataclass(frozen=True)
class RateSettings:
    """The arguments that `rate` and `rate_matrix` share, checked."""

    temperature: float
    mobility: Mobility
    cutoff: float | None
    tol: float
    cell_limit: int
    options: PetscOptions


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


class Limit(NamedTuple):
    """The extrapolated weights, and for each pair of points the errors of their differences."""

    weights: Weights
    errors: Array
    barrier_errors: Array
    zero_modes: list[int]
    unknowns: int


def limit(
    points: Sequence[CriticalPoint], pairs: Sequence[tuple[int, int]], settings: RateSettings
) -> Limit:
    """Refine until the prefactors of all pairs (minimum, saddle) have converged."""
    sequence = _Sequence(points, pairs, settings)
    with progress(points[0].problem.data.comm, "rate") as report, suppress(UnreachableError):
        for level in levels(points, settings.options, settings.cell_limit):
            sequence.add(level)
            status = f"{level.functional.space.size} unknowns, error {sequence.error:.1e}"
            report(min(settings.tol / max(sequence.error, settings.tol), 1.0), status)
            if sequence.has_converged or sequence.diverges:
                break
    sequence.check()
    return sequence.limit()


class _Sequence:
    """The weights on each level since the points have had their present numbers of zero modes."""

    def __init__(
        self,
        points: Sequence[CriticalPoint],
        pairs: Sequence[tuple[int, int]],
        settings: RateSettings,
    ) -> None:
        self._points, self._settings = points, settings
        self._minima, self._saddles = np.array(pairs, dtype=int).reshape(-1, 2).T
        self._levels: list[Level] = []
        self._rows: list[Weights] = []
        self._spectra: list[Morse] = []
        self._orbits: list[Orbit | None] = []
        self._soft: list[list[SoftMode]] = []
        self._unresolved = 0
        problem = points[0].problem
        # The short waves have eigenvalues λ ~ k^order. Each adds 1/λ, or with a cutoff 1/λ².
        self._energy_order = 2 * convergence_order(problem)
        order = 2 + 2 * problem.degree - self._energy_order
        self._order = order * (1 if settings.cutoff is None else 2) - problem.mesh.topology.dim
        if points[0].series is None:
            self._order = min(self._order, self._energy_order)

    def add(self, level: Level) -> None:
        """Solve for all points on a level, and take their weights."""
        functional, states = level.functional, level.states
        if not self._rows:
            require_ergodic(functional, self._settings.mobility, states[0])
        spectra = [self._solved(level, i) for i in range(len(states))]
        if doubtful := [i for i, morse in enumerate(spectra) if not self._is_regular(i, morse)]:
            self._unresolved += not level.is_coarser
            self._levels, self._rows = [], []
            if self._unresolved >= _MOST_UNRESOLVED:
                raise self._irregular(doubtful[0], spectra[doubtful[0]])
            return
        if not self._rows or [m.nullity for m in spectra] != [m.nullity for m in self._spectra]:
            self._levels, self._rows, both = [], [], list(zip(states, spectra, strict=True))
            self._orbits = [Orbit(functional, x, m.nullity) if m.nullity else None for x, m in both]
            self._soft = [soft_modes(functional, x, morse) for x, morse in both]
        self._spectra = spectra
        row = Weights(*np.transpose([self._terms(functional, *each) for each in enumerate(states)]))
        self._rows.append(
            row._replace(log_determinant=row.log_determinant - row.log_determinant[0])
        )
        self._levels.append(level)

    @property
    def error(self) -> float:
        """The largest estimated relative error of a prefactor."""
        return float(self._errors().max(initial=0.0)) if self._rows else math.inf

    @property
    def has_converged(self) -> bool:
        """Two levels may agree by chance, so a third must confirm them where that is cheap."""
        is_confirmed = len(self._rows) > 2 or (self._rows and self._is_large())
        return bool(is_confirmed) and self.error <= self._settings.tol

    @property
    def diverges(self) -> bool:
        """Whether the changes have grown thrice in a row, without a cutoff to end that."""
        if self._settings.cutoff is not None or len(self._rows) < 5 or self.error < _MOST_ERROR:
            return False
        changes = np.abs(np.diff(self._differences(self._table().log_factor), axis=0)).max(axis=1)
        return bool((np.diff(changes[-4:]) > 0).all())

    def check(self) -> None:
        """Refuse or warn unless the prefactors have converged."""
        if self.diverges:
            raise ConvergenceError(
                "The ratio of the determinants diverges with the mesh, as it does if the terms "
                "with the highest derivatives are not quadratic. The model needs a cutoff."
            )
        if (error := self.error) <= self._settings.tol:
            return
        size = f"at {self._levels[-1].functional.space.size} unknowns" if self._rows else "at once"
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

    def limit(self) -> Limit:
        """The extrapolation, after warnings about the modes that are too soft for the law."""
        self._warn_of_soft_modes()
        widths, table, last = self._widths(), self._table(), self._levels[-1]
        covers = [
            orbit.multiplicity(last.functional, x) if orbit else 1
            for orbit, x in zip(self._orbits, last.states, strict=True)
        ]
        energy, barrier_errors = self._energies(table.energy)
        determinant, orbit, growth = (extrapolated(widths, own, self._order) for own in table[1:])
        weights = Weights(energy, determinant, orbit - np.log(covers), growth)
        zero_modes = [morse.nullity for morse in self._spectra]
        return Limit(
            weights, self._errors(), barrier_errors, zero_modes, last.functional.space.size
        )

    def _solved(self, level: Level, i: int) -> Morse:
        functional, states = level.functional, level.states
        solution = AdaptiveRun(functional, states[i]).solve(NewtonSolver())
        states[i] = solution.x
        active = functional.active_set(solution.x)
        if (active is not None and anywhere(functional.comm, active)) or functional.critical_cone(
            solution.x
        ):
            raise ValueError(ACTIVE_BOUNDS.format(name_of(self._points[i])))
        return solution.spectrum

    def _is_regular(self, i: int, morse: Morse) -> bool:
        return morse.index == self._points[i].index and not morse.unresolved

    def _irregular(self, i: int, morse: Morse) -> Exception:
        name = name_of(self._points[i])
        if morse.unresolved:
            return ValueError(
                f"The Hessian at {name} has an eigenvalue near zero that no symmetry explains. The "
                "law of Eyring and Kramers does not hold at a bifurcation, nor for an interface "
                "that moves almost freely."
            )
        return ConvergenceError(
            f"On finer discretizations {name} has the index {morse.index}, so it was an artefact. "
            "Search again on a finer one, or with tol."
        )

    def _terms(self, functional: Discretization, i: int, x: Array) -> tuple[float, ...]:
        settings, morse, orbit = self._settings, self._spectra[i], self._orbits[i]
        log_orbit = log_growth = 0.0
        if orbit is not None:
            log_orbit = orbit.log_covering_volume(functional, x)
            log_orbit -= morse.nullity / 2 * math.log(2 * math.pi * settings.temperature)
        if morse.index:
            guess = 2 * math.pi * math.exp(self._rows[-1].log_growth[i]) if self._rows else None
            unstable = morse.values[0], morse.modes[0]
            rate = growth_rate(functional, settings.mobility, x, unstable, guess)
            log_growth = math.log(rate / (2 * math.pi))
        determinant = log_determinant(functional, x, morse, settings.cutoff)
        return functional.value(x), determinant, log_orbit, log_growth

    def _energies(self, table: Array) -> tuple[Array, Array]:
        """The best energies, and the errors of the barriers."""
        if self._points[0].series is None:
            widths, order = self._widths()[-2:], self._energy_order
            best = extrapolated(widths, table[-2:], order)
            return best, np.abs(self._differences(best - table[-1]))
        # A series converges faster than any power.
        given = np.array([point.energy for point in self._points])
        best, other = (given, table[-1]) if self._levels[-1].is_coarser else table[:-3:-1]
        return best, np.abs(self._differences(best - other))

    def _warn_of_soft_modes(self) -> None:
        temperature = self._settings.temperature
        for point, morse, modes in zip(self._points, self._spectra, self._soft, strict=True):
            for mode in modes:
                value = morse.values[mode.position]
                if (size := mode.anharmonicity(value, temperature)) > 1:
                    warn(
                        f"The eigenvalue {value:.3g} at {name_of(point)} is too near zero for the "
                        f"temperature {temperature:g}: the energy is far from quadratic over the "
                        "thermal fluctuations of its mode, so the prefactor may be off by a large "
                        f"factor. The law needs a temperature well below {temperature / size:.2g}."
                    )
                    return

    def _errors(self) -> Array:
        prefactors = self._differences(self._table().log_factor)
        return extrapolation_error(self._widths(), prefactors, self._order)

    def _differences(self, values: Array) -> Array:
        return values[..., self._saddles] - values[..., self._minima]

    def _table(self) -> Weights:
        return Weights(*np.swapaxes(self._rows, 0, 1))

    def _widths(self) -> list[float]:
        return [level.width for level in self._levels]

    def _is_large(self) -> bool:
        return not self._levels[-1].functional.is_small


def name_of(point: CriticalPoint) -> str:
    """How messages refer to a point."""
    return f"the {'saddle' if point.index else 'minimum'} of energy {point.energy:.6g}"
