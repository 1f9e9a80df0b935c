"""What one critical point adds to a rate, on each discretization. Everything here is collective."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.petsc_options import PetscOptions
from ..algorithms.acceptance import accept
from ..algorithms.adaptive import AdaptiveRun
from ..algorithms.iterations.newton import find_root
from ..algorithms.morse import RESULT_TOL, Morse
from ..algorithms.newton_solver import NewtonSolver
from ..discretization.base import Discretization
from ..energy.mobility import Mobility
from ..energy.problem import Problem
from ..results import CriticalPoint
from ..support.parallel import Array, anywhere
from .growth import growth_rate, require_invariant
from .laplace import STABLE_MODES, SoftMode, log_determinant, soft_modes
from .orbits import OrbitVolume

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


class WeightedPoint:
    """A critical point, with what its weight on one level passes on to the next.

    Attributes:
        morse: The spectrum on the last level.
    """

    morse: Morse

    def __init__(self, point: CriticalPoint, settings: RateSettings) -> None:
        self._point, self._settings = point, settings
        self._orbit: OrbitVolume | None = None
        self._soft: list[SoftMode] = []
        self._growth: float | None = None

    def solve(self, functional: Discretization, guess: Array, *, is_settled: bool) -> Array:
        """The solution on a level, whose spectrum becomes `morse`.

        Args:
            is_settled: Whether earlier levels have shown the point to be regular. Without zero
                modes it then gets only its unstable mode, and the pivots confirm its index.
        """
        if is_settled and not self.morse.nullity:
            x = accept(functional, find_root(functional, guess, _RTOL * self._settings.tol)).x
            values, modes = self.morse.values, x[None][:0]
            if self.morse.index:
                value, modes = functional.hessian(x).eigenpairs(1, RESULT_TOL)
                values = np.append(value, values[1:])
            self.morse = replace(self.morse, values=values, modes=modes)
        else:
            solution = AdaptiveRun(functional, guess).solve(NewtonSolver(), morse=False)
            solution = solution.classified(functional, min_positive=STABLE_MODES, tol=RESULT_TOL)
            x, self.morse = solution.x, solution.spectrum
        active = functional.active_set(x)
        is_held = active is not None and anywhere(functional.comm, active)
        if is_held or functional.critical_cone(x):
            raise ValueError(ACTIVE_BOUNDS.format(name_of(self._point)))
        return x

    def irregularity(self) -> IrregularPointError | None:
        """The error to raise if finer levels have such a spectrum too."""
        point, name = self._point, name_of(self._point)
        if self.morse.unresolved:
            return IrregularPointError(
                f"The Hessian at {name} has an eigenvalue near zero that no symmetry explains. The "
                "law of Eyring and Kramers does not hold at a bifurcation, nor for an interface "
                "that moves almost freely.",
                point,
            )
        if self.morse.index != point.index:
            return IrregularPointError(
                f"On finer discretizations {name} has the index {self.morse.index}, so it was an "
                "artefact. Search again on a finer one, or with tol.",
                point,
            )
        return None

    def start(self, functional: Discretization, x: Array) -> None:
        """Find the orbit and the soft modes, on the first level of an extrapolation."""
        morse = self.morse
        self._orbit = OrbitVolume(functional, x, morse.nullity) if morse.nullity else None
        if self._orbit and morse.index:
            require_invariant(functional, self._settings.mobility, x, self._orbit.elements())
        self._soft, self._growth = soft_modes(functional, x, morse), None

    def terms(self, functional: Discretization, x: Array) -> tuple[float, float, float, float]:
        """The energy, and the logarithms of |det H|, of the orbit's factor and of σ / 2π."""
        settings, morse = self._settings, self.morse
        log_orbit = log_growth = 0.0
        if self._orbit is not None:
            log_orbit = self._orbit.log_covering_volume(functional, x)
            log_orbit -= morse.nullity / 2 * math.log(2 * math.pi * settings.temperature)
        if morse.index:
            unstable = morse.values[0], morse.modes[0]
            self._growth = growth_rate(functional, settings.mobility, x, unstable, self._growth)
            log_growth = math.log(self._growth / (2 * math.pi))
        determinant = log_determinant(functional, x, morse, settings.cutoff)
        return functional.value(x), determinant, log_orbit, log_growth

    def multiplicity(self, functional: Discretization, x: Array) -> int:
        """How often the volume in `terms` covers the orbit."""
        return self._orbit.multiplicity(functional, x) if self._orbit else 1

    def soft_mode_warning(self) -> str | None:
        """The text of a warning, if some modes are too soft for the law at the temperature."""
        temperature = self._settings.temperature
        values = self.morse.values[[mode.position for mode in self._soft]]
        sizes = [m.anharmonicity(v, temperature) for m, v in zip(self._soft, values, strict=True)]
        if sum(sizes) <= _MOST_ANHARMONIC:
            return None
        return (
            f"The eigenvalue {values[np.argmax(sizes)]:.3g} at {name_of(self._point)} is too near "
            f"zero for the temperature {temperature:g}: the energy is far from quadratic over the "
            "thermal fluctuations of its mode, so the prefactor may be off by a large factor. The "
            f"law needs a temperature well below {_MOST_ANHARMONIC * temperature / sum(sizes):.2g}."
        )


def name_of(point: CriticalPoint) -> str:
    """How messages refer to a point."""
    return f"the {'saddle' if point.index else 'minimum'} of energy {point.energy:.6g}"
