"""The terms of the rates between critical points, in the limit of fine discretizations.

All points share each discretization, since only the quotients of their determinants have a limit.
Everything here is collective.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..algebra.petsc_options import PetscOptions
from ..algorithms.adaptive import AdaptiveRun
from ..algorithms.iterations.newton import find_root
from ..algorithms.morse import RESULT_TOL, Morse
from ..algorithms.newton_solver import NewtonSolver
from ..discretization.base import Discretization
from ..energy.mobility import Mobility
from ..energy.problem import Problem, convergence_order
from ..results import CriticalPoint
from ..stationary.transition import ENERGY_EFFECTIVITY
from ..support.errors import UnreachableError, warn
from ..support.parallel import Array, anywhere
from ..support.progress import progress
from .extrapolation import Expansion, expansion_of
from .growth import growth_rate, require_ergodic, require_invariant
from .laplace import STABLE_MODES, SoftMode, log_determinant, soft_modes
from .levels import Level, levels
from .orbits import OrbitVolume

# So many discretizations may fail to tell an eigenvalue from zero.
_MOST_UNRESOLVED = 3
# A prefactor is refused if its logarithm has a larger error, which is a factor of two.
_MOST_ERROR = math.log(2)
# The relative residual of a state, as a fraction of tol. Soft modes amplify it.
_RTOL = 1e-5
# At this sum of their anharmonicities, the law is off by about a third.
_MOST_ANHARMONIC = 0.3

ACTIVE_BOUNDS = (
    "A bound is active at {}. The Gibbs measure is not Gaussian there, so the law of Eyring and "
    "Kramers does not hold. Replace the bound by a steep potential."
)


class IrregularPointError(ValueError):
    """Refinement shows that `point` is degenerate, or has another index."""

    def __init__(self, message: str, point: CriticalPoint) -> None:
        super().__init__(message)
        self.point = point


@dataclass(frozen=True)
class RateSettings:
    """The arguments that `rate` and `rate_matrix` share, checked.

    Attributes:
        problem: The problem on the mesh from which refinement starts.
    """

    problem: Problem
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
        self._orbits: list[OrbitVolume | None] = []
        self._soft: list[list[SoftMode]] = []
        self._unresolved = 0
        self._doubt: IrregularPointError | None = None
        self._expansion = expansion_of(points[0], settings.cutoff)

    def add(self, level: Level) -> None:
        """Solve for all points on a level, and take their weights."""
        functional, states = level.functional, level.states
        if not self._rows:
            require_ergodic(functional, self._settings.mobility, states[0])
        spectra = [self._solved(level, i) for i in range(len(states))]
        if doubtful := [i for i, morse in enumerate(spectra) if not self._is_regular(i, morse)]:
            self._unresolved += not level.is_coarser
            self._levels, self._rows = [], []
            self._doubt = self._irregular(doubtful[0], spectra[doubtful[0]])
            if self._unresolved >= _MOST_UNRESOLVED:
                raise self._doubt
            return
        self._doubt = None
        if not self._rows or [m.nullity for m in spectra] != [m.nullity for m in self._spectra]:
            self._levels, self._rows, both = [], [], list(zip(states, spectra, strict=True))
            self._orbits = [
                OrbitVolume(functional, x, m.nullity) if m.nullity else None for x, m in both
            ]
            for orbit, morse, x in zip(self._orbits, spectra, states, strict=True):
                if orbit and morse.index:
                    require_invariant(functional, self._settings.mobility, x, orbit.elements())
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

    def check(self) -> None:
        """Refuse or warn unless the prefactors have converged."""
        if self._doubt is not None:
            raise self._doubt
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

    def limit(self) -> Extrapolated:
        """The extrapolation, after warnings about the modes that are too soft for the law."""
        self._warn_of_soft_modes()
        widths, table, last = self._widths(), self._table(), self._levels[-1]
        covers = [
            orbit.multiplicity(last.functional, x) if orbit else 1
            for orbit, x in zip(self._orbits, last.states, strict=True)
        ]
        energy, barrier_errors = self._energies(table.energy)
        barrier_errors = barrier_errors + np.spacing(np.abs(energy).max())
        determinant, orbit, growth = (self._expansion.limit(widths, own) for own in table[1:])
        weights = Weights(energy, determinant, orbit - np.log(covers), growth)
        zero_modes = [morse.nullity for morse in self._spectra]
        return Extrapolated(
            weights, self._errors(), barrier_errors, zero_modes, last.functional.space.size
        )

    def _solved(self, level: Level, i: int) -> Morse:
        """Replace a guess by its solution, and return the spectrum of that."""
        functional, states = level.functional, level.states
        if len(self._rows) < 2 or self._spectra[i].nullity:
            solution = AdaptiveRun(functional, states[i]).solve(NewtonSolver(), morse=False)
            solution = solution.classified(functional, min_positive=STABLE_MODES, tol=RESULT_TOL)
            states[i], morse = solution.x, solution.spectrum
        else:
            # Two levels have shown the point to be regular, and the pivots confirm its index.
            states[i] = find_root(functional, states[i], _RTOL * self._settings.tol).x
            if (morse := self._spectra[i]).index:
                value, modes = functional.hessian(states[i]).eigenpairs(1, RESULT_TOL)
                morse = replace(morse, values=np.append(value, morse.values[1:]), modes=modes)
            else:
                morse = replace(morse, modes=states[i][None][:0])
        active = functional.active_set(states[i])
        is_held = active is not None and anywhere(functional.comm, active)
        if is_held or functional.critical_cone(states[i]):
            raise ValueError(ACTIVE_BOUNDS.format(name_of(self._points[i])))
        return morse

    def _is_regular(self, i: int, morse: Morse) -> bool:
        return morse.index == self._points[i].index and not morse.unresolved

    def _irregular(self, i: int, morse: Morse) -> IrregularPointError:
        point, name = self._points[i], name_of(self._points[i])
        if morse.unresolved:
            return IrregularPointError(
                f"The Hessian at {name} has an eigenvalue near zero that no symmetry explains. The "
                "law of Eyring and Kramers does not hold at a bifurcation, nor for an interface "
                "that moves almost freely.",
                point,
            )
        return IrregularPointError(
            f"On finer discretizations {name} has the index {morse.index}, so it was an artefact. "
            "Search again on a finer one, or with tol.",
            point,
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
        """The best energies, which may be the points' own, and the errors of the barriers."""
        points, last = self._points, self._levels[-1]
        given = np.array([point.energy for point in points])
        if points[0].series is not None:
            # A series converges faster than any power.
            best, other = (given, table[-1]) if last.is_coarser else (table[-1], table[-2:][0])
            return best, np.abs(self._differences(best - other))
        expansion, widths = Expansion(2 * convergence_order(points[0].problem)), self._widths()
        # At a corner the order is lower, which the change of the extrapolation shows.
        best, before = expansion.limit(widths[-2:], table[-2:]), table[-1]
        if len(table) > 1:
            before = expansion.limit(widths[-3:-1], table[-3:-1])
        errors = np.abs(self._differences(best - before))
        own = np.array([point.estimate**2 for point in points]) / ENERGY_EFFECTIVITY
        own = own[self._saddles] + own[self._minima]
        return (given, own) if own.sum() < errors.sum() else (best, errors)

    def _warn_of_soft_modes(self) -> None:
        temperature = self._settings.temperature
        for point, morse, modes in zip(self._points, self._spectra, self._soft, strict=True):
            values = morse.values[[mode.position for mode in modes]]
            sizes = [m.anharmonicity(v, temperature) for m, v in zip(modes, values, strict=True)]
            if sum(sizes) > _MOST_ANHARMONIC:
                warn(
                    f"The eigenvalue {values[np.argmax(sizes)]:.3g} at {name_of(point)} is too "
                    f"near zero for the temperature {temperature:g}: the energy is far from "
                    "quadratic over the thermal fluctuations of its mode, so the prefactor may be "
                    "off by a large factor. The law needs a temperature well below "
                    f"{_MOST_ANHARMONIC * temperature / sum(sizes):.2g}."
                )
                return

    def _errors(self) -> Array:
        prefactors = self._differences(self._table().log_factor)
        return self._expansion.error(self._widths(), prefactors)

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
