"""The choice of the stabilization S and of the shift that keeps E₁ positive. All is collective."""

import math
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from ...algebra.linear import Solve
from ...algebra.lobpcg import lobpcg
from ...algebra.metric import Metric
from ...algebra.operators import Action
from ...discretization.split import SplitEnergy, Stiff, Stiffness
from ...support.errors import ConvergenceError
from ...support.parallel import Array, dot
from ...support.progress import logger
from ..scales import energy_rounding, fastest_rate, lowest_wavenumber, mean_norm
from .auxiliary import BELOW_SHIFT, BelowShiftError, SAVStep, SAVSystem, SolverCache, SplitConstants
from .options import OPTIONS, SAVSettings
from .potential_bounds import PotentialBounds
from .schemes import SCHEMES, Levels

# The relative rounding error of E₁.
_ROUNDING = 1e-12
# The relative rounding error of a term on the diagonal of the quadratic part.
_ENTRY_ROUNDING = 1e-15
# E₁ starts at no less than this multiple of its rounding error.
_ABOVE_ROUNDING = 1e5


class CurvatureBounds(NamedTuple):
    """Curvatures of the potential relative to the stabilizer, which for L² are values of F''.

    Attributes:
        upper: The curvature for which S is chosen.
        wells: The largest curvature in the wells, below which `upper` never falls.
        concave: -min F'' while F has been concave at every state so far, and otherwise zero.
    """

    upper: float
    wells: float
    concave: float = 0.0


class Splitting:
    """Splits the energy on one mesh, with an S that suits each step size.

    The stabilizer is a form of u - origin, unless the user has given S or the shift: as in the
    literature, those refer to a form of u itself.

    Attributes:
        constants: Those of the last accepted step.
        stiffness: That of any gradient and surface terms. No multiple of |u|² dominates these, so
            the stabilizer includes their stiffness over the curvature of the wells.
    """

    def __init__(
        self,
        functional: SplitEnergy,
        settings: SAVSettings,
        constants: SplitConstants,
        curvatures: CurvatureBounds,
        stiffness: Stiffness | None,
    ) -> None:
        self._functional, self._settings = functional, settings
        self.constants, self.curvatures, self.stiffness = constants, curvatures, stiffness
        self._centred = centred = constants.automatic and settings.stabilization is None
        if stiffness:
            stiff = cast(Stiff, functional)
            stabilizer = stiff.stabilizer(stiffness, curvatures.wells, centred=centred)
        else:
            stabilizer = functional.mass if centred else functional.uncentred_mass
        self.solvers = SolverCache(functional, settings, stabilizer)

    @classmethod
    def initial(
        cls, functional: SplitEnergy, settings: SAVSettings, x: Array, shift: float | None
    ) -> "Splitting":
        """The splitting at a first state; a scan of the potential gives what the user has not."""
        bounds, stiffness, wells, radius = PotentialBounds(functional), None, 0.0, 0.0
        semilinear, automatic = functional.density.semilinear, shift is None
        if settings.stabilization is None or automatic or not semilinear:
            wells, radius = bounds.wells(x)
        if not semilinear:
            stiffness = cast(Stiff, functional).stiffness(x)
            wells = max(wells, *bounds.curvatures(x), lowest_wavenumber(functional) ** 2)
        # Any positive floor marks the shift as automatic; its value is set below.
        constants = SplitConstants(0.0, 0.0, float(automatic))
        self = cls(functional, settings, constants, CurvatureBounds(0.0, wells), stiffness)
        self._bounds = bounds
        low, high = self._curvature_range(x)
        concave = -low if semilinear and settings.formula is None and high < 0 else 0.0
        upper = OPTIONS.curvature_safety * max(wells, high)
        self.curvatures = CurvatureBounds(upper, wells, concave)
        if shift is None:
            shift = self._automatic_shift(x, radius)
        self.constants = SplitConstants(self._stabilization(settings.first_dt), shift, 0.0)
        try:
            floor = OPTIONS.min_explicit * self.system.explicit_energy(x) * automatic
        except ConvergenceError as error:
            raise ValueError(f"At u0: {error}") from None
        self.constants = self.constants._replace(floor=floor)
        if self.solvers.mobility is not None and not 0 < self._mobility(x) < math.inf:
            raise ValueError("mobility must be finite, and positive somewhere, at u0.")
        return self

    @property
    def system(self) -> SAVSystem:
        """The equations with the constants of the last accepted step."""
        return SAVSystem(self.solvers, self.constants)

    def on(self, functional: SplitEnergy) -> "Splitting":
        """A splitting with these constants on another mesh."""
        return Splitting(
            functional, self._settings, self.constants, self.curvatures, self.stiffness
        )

    def step(self, levels: Levels, dt: float, nominal_dt: float) -> SAVStep:
        """A step with the S for `nominal_dt`. An automatic shift is raised if E₁ nears zero."""
        constants = self.constants._replace(stabilization=self._stabilization(nominal_dt))
        for _ in range(OPTIONS.max_raises if constants.automatic else 1):
            system = SAVSystem(self.solvers, constants)
            try:
                converted = system.converted(levels, self.constants)
                return system.step(SCHEMES[self._settings.scheme], converted, dt)
            except BelowShiftError:
                shift = constants.shift + 2 * constants.floor / OPTIONS.min_explicit
                constants = constants._replace(shift=shift, floor=3 * constants.floor)
                logger.debug("E₁ nears zero after t = %g; the shift is %g.", levels[-1].t, shift)
        raise BelowShiftError(BELOW_SHIFT)

    def solver(self, x: Array, dt: float) -> Solve:
        """The linear solver of a step of size `dt` from a state."""
        h = SCHEMES[self._settings.scheme].solve_fraction * dt
        return self.solvers.get(h, self._stabilization(dt), x)

    def update_curvatures(self, x: Array) -> tuple[float, float]:
        """Adapt `curvatures` to a state, and return its least and its largest curvature.

        With `tol` the upper bound also falls, since an S that is too large costs accuracy.
        """
        (low, high), (upper, wells, concave) = self._curvature_range(x), self.curvatures
        if high > upper or (self._settings.tol and max(high, wells) < upper / 2):
            upper = OPTIONS.curvature_safety * max(high, wells)
        self.curvatures = CurvatureBounds(upper, wells, -low if concave and high < 0 else 0.0)
        return low, high

    def energy_rounding(self, step: SAVStep) -> float:
        """A bound on the rounding error of the energy after a step; thin cells make it large."""
        functional, x = self._functional, step.new.x
        entries = dot(functional.comm, x**2, np.abs(functional.quadratic.diagonal()))
        potential = energy_rounding(functional, functional.potential(x), self.curvatures.upper)
        return float(_ROUNDING * step.explicit_energy + _ENTRY_ROUNDING * entries + potential)

    def mean_scale(self, step: SAVStep) -> float:
        """‖dū/dt‖ times the flow's shortest time scale: a norm for a mean that starts to move."""
        functional, x = self._functional, step.new.x
        if self._settings.conserved or not (moved := mean_norm(functional, x - step.levels[-1].x)):
            return 0.0
        curvature = max(map(abs, self._bounds.curvatures(x)))
        rate = self._mobility(x) * fastest_rate(functional, x, curvature, moved)
        return rate and moved / step.dt / rate

    def growth_bounds(self, step: SAVStep, curvatures: tuple[float, float]) -> tuple[float, float]:
        """Upper bounds on the arguments of `Scheme.growth_error`, over all wavelengths."""
        mobility = self._mobility(step.new.x)
        h = step.solves[-1].h * mobility
        if self._settings.conserved:
            h = math.sqrt(h / self._functional.least_diffusion) / 2
        explicit = h * max(abs(each - self.constants.stabilization) for each in curvatures)
        growth = step.dt * mobility * self._growth_rate(max(-curvatures[0], 0.0))
        # A stabilizer with gradient terms slows waves of every length by up to their whole speed.
        return explicit + float(self.stiffness is not None), growth

    def _automatic_shift(self, x: Array, radius: float) -> float:
        """A constant that keeps E₁ well above zero, from `x` to |u - origin| = `radius`."""
        functional, settings = self._functional, self._settings
        stabilization = self._damping_stabilization(math.inf if settings.tol else settings.first_dt)
        floor = self._bounds.lower_bound(radius, stabilization, centred=self._centred)
        square = self.solvers.stabilizer.square(x)
        start = functional.potential(x) - stabilization / 2 * square
        # Uncentred, this contains S/2 |u|², which keeps E₁' / √E₁ bounded however large u is.
        implicit = functional.quadratic.square(x)
        implicit += stabilization * (square - functional.mass.square(x))
        rounding = energy_rounding(functional, floor, self.curvatures.upper)
        margin = max(abs(start - floor), abs(implicit) / 2, _ABOVE_ROUNDING * rounding)
        margin = margin or functional.norm(radius * functional.space.constants()[0]) ** 2
        return margin - min(floor, start)

    def _stabilization(self, dt: float) -> float:
        """The S for a step size. In a concave region it would only slow the growth of waves."""
        settings, concave = self._settings, self.curvatures.concave
        growth = dt * settings.mobility * self._growth_rate(concave)
        if concave and growth <= OPTIONS.slow_growth and settings.stabilization is None:
            return max(-self._functional.least_reaction, 0.0)
        return self._damping_stabilization(dt)

    def _damping_stabilization(self, dt: float) -> float:
        """The user's S, or that of `Scheme`, with which all waves in the stiffest well decay."""
        settings, functional = self._settings, self._functional
        if settings.stabilization is not None:
            return settings.stabilization
        (a, b, c), h = SCHEMES[settings.scheme].stability, dt * settings.mobility
        less = c * math.sqrt(functional.least_diffusion / h) if settings.conserved else b / h
        if self.stiffness or settings.formula is not None:
            less = 0.0
        # S also moves a negative reaction to the explicit part, so that a stays positive.
        return max(a * self.curvatures.upper - less, -functional.least_reaction, 0.0)

    def _growth_rate(self, concave: float) -> float:
        """The growth rate of the fastest wave where F'' = -concave, for mobility one."""
        conserved = self._settings.conserved
        return concave**2 / (4 * self._functional.least_diffusion) if conserved else concave

    def _mobility(self, x: Array) -> float:
        """The largest mobility at a state."""
        if self.solvers.mobility is None:
            return self._settings.mobility
        return max(self._bounds.maximum(self.solvers.mobility, x), 0.0)

    def _curvature_range(self, x: Array) -> tuple[float, float]:
        """min F'', and the largest eigenvalue of the potential's Hessian against the stabilizer."""
        low, high = self._bounds.curvatures(x)
        if self.stiffness is None:
            return low, high
        hessian = cast(Stiff, self._functional).potential_hessian(x)
        metric = self._stabilizer_metric
        start = metric.riesz(self._functional.random_residual(0))[None]
        # LOBPCG's test of convergence needs a matrix that has the units of its metric.
        unit, steps = self.curvatures.wells, OPTIONS.curvature_iterations
        negated = Action(lambda v: (hessian @ v) / -unit)
        values = lobpcg(negated, metric.matrix, metric, start, 0.0, steps=steps)[0]
        return low, -unit * float(values[0])

    @cached_property
    def _bounds(self) -> PotentialBounds:
        return PotentialBounds(self._functional)

    @cached_property
    def _stabilizer_metric(self) -> Metric:
        return cast(Stiff, self._functional).metric_of(self.solvers.stabilizer)
