"""How much of the potential is implicit, and the shift that keeps the rest positive."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np

from ...algebra.linear import Solve
from ...algebra.lobpcg import lobpcg
from ...algebra.metric import Metric
from ...algebra.operators import Action
from ...discretization.protocol import Split, Stiff, Stiffness
from ...support.errors import ConvergenceError
from ...support.parallel import Array, dot
from ..scales import energy_rounding, lowest_wave, mean_norm, quickest_rate
from .auxiliary import BELOW_SHIFT, BelowShiftError, SAVStep, SAVSystem, SolverCache, SplitConstants
from .options import SAVSettings
from .potential_bounds import PotentialBounds
from .schemes import SCHEMES, TimeLevel

# The stabilization covers a curvature this much above the largest that has been seen or foreseen.
_SPARE = 1.15
# E₁ may fall to this share of its first value and what was added to it; r lags near zero.
_MARGIN = 0.1
# A step that still sinks below the shift when that sum has been tripled so often is blowing up.
_MOST_RAISES = 20
# So many steps of LOBPCG find the largest curvature to well within the spare.
_PROBING_STEPS = 15
# A step in which no wave grows by more than this share cannot reach a well unseen.
_GENTLE = 0.25
# Rounding leaves these shares of E₁, and of the terms on the quadratic part's diagonal.
_ROUNDING, _ENTRY_ROUNDING = 1e-12, 1e-15


class CurvatureBounds(NamedTuple):
    """The curvature against the stabilizer that the stabilization covers, and the least that it
    ever does: that of the wells. While F is concave wherever u has been, `concave` is minus its
    least curvature; short steps then need no stabilization, which would only slow their growth.
    """

    covered: float = 0.0
    of_wells: float = 0.0
    concave: float = 0.0


class Splitting:
    """Takes steps, each in the split that suits its length.

    Explicit gradient and surface terms are stiffer than any multiple of |u|². Their `stiffness`,
    over the curvature of the wells, is then part of the stabilizer.

    The stabilizer is a form of u - origin. But a shift or a stabilization that the user gives
    refers to the split in the literature, where it is a form of u itself.

    Attributes:
        offsets: Those of the last accepted step.
        raised: Whether the shift has had to be raised.
    """

    def __init__(
        self,
        space: Split,
        settings: SAVSettings,
        offsets: SplitConstants,
        curvatures: CurvatureBounds,
        stiffness: Stiffness | None,
        survey: PotentialBounds | None = None,
        *,
        shift_given: bool,
    ) -> None:
        self._shift_given = shift_given
        self._centred = centred = not shift_given and settings.stabilization is None
        self._space, self._settings, self._survey = (
            space,
            settings,
            survey or PotentialBounds(space),
        )
        self.offsets, self.curvatures, self.stiffness, self.raised = (
            offsets,
            curvatures,
            stiffness,
            False,
        )
        if stiffness:
            stabilizer = cast(Stiff, space).stabilizer(
                stiffness, curvatures.of_wells, centred=centred
            )
        else:
            stabilizer = space.mass if centred else space.uncentred_mass
        self.responses = SolverCache(space, settings, stabilizer)

    @classmethod
    def starting(
        cls, space: Split, settings: SAVSettings, x: Array, shift: float | None
    ) -> tuple[Self, TimeLevel]:
        """Chooses what was not given from a survey of the potential; and the first level."""
        survey, stiffness, of_wells, radius = PotentialBounds(space), None, 0.0, 0.0
        semilinear = space.problem.terms.density.semilinear
        if settings.stabilization is None or shift is None or not semilinear:
            of_wells, radius = survey.outlook(x)
        if not semilinear:
            stiffness = cast(Stiff, space).stiffness(x)
            of_wells = max(of_wells, *survey.curvatures(x), lowest_wave(space) ** 2)
        offsets, curvatures = SplitConstants(0.0, 0.0, 0.0), CurvatureBounds(0.0, of_wells)
        self = cls(
            space, settings, offsets, curvatures, stiffness, survey, shift_given=shift is not None
        )
        low, high = self._measured(x)
        plain = semilinear and settings.formula is None
        concave = -low if plain and high < 0 else 0.0
        self.curvatures = CurvatureBounds(_SPARE * max(of_wells, high), of_wells, concave)
        return self, self._first_level(x, shift, radius)

    def watch(self, x: Array) -> tuple[float, float]:
        """The least and the largest curvature at a state, which later steps then cover. With `tol`
        they cover no more than twice that, since it drags.
        """
        low, high = self._measured(x)
        if self.curvatures.concave:
            self.curvatures = self.curvatures._replace(concave=-low if high < 0 else 0.0)
        stiffest, expected = self.curvatures.covered, max(high, self.curvatures.of_wells)
        if high > stiffest or (self._settings.tol and expected < stiffest / 2):
            self.curvatures = self.curvatures._replace(covered=_SPARE * expected)
        return low, high

    def step(self, levels: Sequence[TimeLevel], wanted: float, dt: float) -> SAVStep:
        """A step; a shift that was not given is raised as needed, which changes no energy."""
        offsets = self.offsets._replace(stabilization=self._stabilization(wanted))
        for _ in range(_MOST_RAISES if offsets.margin else 1):
            auxiliary = SAVSystem(self.responses, offsets)
            try:
                converted = auxiliary.converted(levels, self.offsets)
                return auxiliary.step(SCHEMES[self._settings.scheme], converted, dt)
            except BelowShiftError:
                added = 2 * offsets.margin / _MARGIN
                offsets = offsets._replace(shift=offsets.shift + added, margin=3 * offsets.margin)
        raise BelowShiftError(BELOW_SHIFT)

    def on(self, space: Split) -> "Splitting":
        """The same split on another mesh."""
        other = Splitting(
            space,
            self._settings,
            self.offsets,
            self.curvatures,
            self.stiffness,
            shift_given=self._shift_given,
        )
        other.raised = self.raised
        return other

    def solver(self, x: Array, dt: float) -> Solve:
        """The linear solver of a step from a state."""
        reach = SCHEMES[self._settings.scheme].reach
        return self.responses.at(reach * dt, self._stabilization(dt), x)

    def accept(self, stride: SAVStep) -> None:
        """Go on in the split of this step."""
        self.raised |= stride.auxiliary.offsets.shift != self.offsets.shift
        self.offsets = stride.auxiliary.offsets

    def rounding(self, stride: SAVStep) -> float:
        """The rise of the energy that is mere rounding; thin cells make their terms large."""
        space, x = self._space, stride.new.x
        entries = dot(space.comm, x**2, np.abs(space.quadratic.diagonal()))
        potential = energy_rounding(space, space.potential(x), self.curvatures.covered)
        return float(_ROUNDING * stride.explicit + _ENTRY_ROUNDING * entries + potential)

    def ahead(self, stride: SAVStep) -> float:
        """The L² distance that the mean covers at its present speed in the flow's shortest time."""
        space, x = self._space, stride.new.x
        if self._settings.conserved or not (moved := mean_norm(space, x - stride.levels[-1].x)):
            return 0.0
        curvature = max(map(abs, self._survey.curvatures(x)))
        rate = self._mobility(x) * quickest_rate(space, x, curvature, moved)
        return rate and moved / stride.dt / rate

    def bounds(self, stride: SAVStep, curvatures: tuple[float, float]) -> tuple[float, float]:
        """At most: the share by which the explicit part changes a solve, and dt times the rate of
        growth. For a conserved flow they are those of the worst wavelength.
        """
        mobility = self._mobility(stride.new.x)
        step, concave = stride.stages[-1].h * mobility, max(-curvatures[0], 0.0)
        explicit = max(abs(bend - self.offsets.stabilization) for bend in curvatures)
        growth = stride.dt * mobility * self._rate(concave)
        # What the stabilizer has too much of a gradient term drags at all lengths.
        stiff = float(self.stiffness is not None)
        if not self._settings.conserved:
            return step * explicit + stiff, growth
        return math.sqrt(step / self._space.least_diffusion) / 2 * explicit + stiff, growth

    def _mobility(self, x: Array) -> float:
        """The largest mobility at a state."""
        mobility, varying = self._settings.mobility, self.responses.mobility
        return mobility if varying is None else mobility * max(self._survey.most(varying, x), 0.0)

    def _rate(self, concave: float) -> float:
        """The growth of the quickest wave at this negative curvature, for the mobility one."""
        if not self._settings.conserved:
            return concave
        return concave**2 / (4 * self._space.least_diffusion)

    def _first_level(self, x: Array, shift: float | None, radius: float) -> TimeLevel:
        settings, automatic = self._settings, shift is None
        if shift is None:
            longest = self._in_wells(settings.first_dt if settings.tol is None else math.inf)
            shift = self._survey.shift(
                x,
                radius,
                longest,
                self.responses.stabilizer,
                self.curvatures.covered,
                centred=self._centred,
            )
        offsets = SplitConstants(self._stabilization(settings.first_dt), shift, 0.0)
        try:
            explicit = SAVSystem(self.responses, offsets).explicit_energy(x)
        except ConvergenceError as error:
            raise ValueError(f"At u0: {error}") from None
        self.offsets = offsets._replace(margin=_MARGIN * explicit * automatic)
        return TimeLevel(0.0, x, math.sqrt(explicit))

    def _measured(self, x: Array) -> tuple[float, float]:
        low, high = self._survey.curvatures(x)
        if self.stiffness is None:
            return low, high
        stiffening, metric = cast(Stiff, self._space).stiffening(x), self._stabilizer_metric
        start = metric.riesz(self._space.random_force(0))[None]
        # LOBPCG's test of convergence needs a matrix that has the units of its metric.
        unit = self.curvatures.of_wells
        negated = Action(lambda v: (stiffening @ v) / -unit)
        values = lobpcg(negated, metric.matrix, metric, start, 0.0, steps=_PROBING_STEPS)[0]
        return low, -unit * float(values[0])

    @cached_property
    def _stabilizer_metric(self) -> Metric:
        return cast(Stiff, self._space).metric_of(self.responses.stabilizer)

    def _stabilization(self, dt: float) -> float:
        """The S for a step of this length."""
        settings, concave = self._settings, self.curvatures.concave
        gentle = concave and dt * settings.mobility * self._rate(concave) <= _GENTLE
        if gentle and settings.stabilization is None:
            return max(-self._space.problem.terms.least_reaction, 0.0)
        return self._in_wells(dt)

    def _in_wells(self, dt: float) -> float:
        """The given S, or one at which steps of `dt` damp all waves in the stiffest phase."""
        settings, terms = self._settings, self._space.problem.terms
        if settings.stabilization is not None:
            return settings.stabilization
        scheme, step = SCHEMES[settings.scheme], dt * settings.mobility
        relief = scheme.relief / step
        if settings.conserved:
            relief = scheme.conserved_relief * math.sqrt(self._space.least_diffusion / step)
        if self.stiffness or settings.formula is not None:
            relief = 0.0
        # A negative reaction is moved to the explicit part, where it does no harm.
        return max(scheme.share * self.curvatures.covered - relief, -terms.least_reaction, 0.0)
