"""Mesh accuracy by the residual of E'(u) = μ, which suits any scheme. All of it is collective."""

import math
from dataclasses import dataclass

import numpy as np

from ..adaptivity.coarsen import interpolation_errors
from ..core.states import require_finite
from ..discretization.base import Discretization
from ..geometry.cells import diameter, owned_cells
from ..geometry.fields import Field
from ..support.parallel import Array, root_sum
from ..support.progress import logger
from .remeshing import (
    CoarseningTolerances,
    Remesher,
    SpaceError,
    indicator_tolerance,
    interpolant_of,
)
from .scales import fluctuation, lowest_wavenumber, noise_floor, solution_norm
from .stepper import FlowState, TimeStep

ROUGH_START = (
    "u0 is rough, or differs from the Dirichlet data, so that no mesh resolves it. The flow starts "
    "from its interpolant, and refines once that has smoothed itself out."
)


@dataclass(frozen=True)
class CriterionOptions:
    """The tuning constants of `ResidualCriterion`.

    Attributes:
        recheck: η is computed again once u has moved by this fraction of the tolerance for η.
        energy_rise: Coarsening may raise the energy by this multiple of tol times the squared norm.
        stagnation: A refinement that leaves this fraction of η has met rough data.
        smoothing_begins: Once η has fallen to this fraction while refinement waits,
        least_power: it must go on falling like this power of 1 / t.
        finest: Meanwhile, cells beside a jump are refined to this fraction of the smoothed length.
        decayed: A decaying state is resolved only down to this fraction of its largest norm.
        smoothed_length: The flow soon damps what is finer than this fraction of the domain.
        smoothed_width: The most that this length may be, as a fraction of an interface's width.
        rough_error: A field whose error stays above this multiple of the tolerance is rough.
        noise_error: A rough field is noise, and keeps its mesh, if refinement leaves this fraction
            of its error.
    """

    recheck: float = 0.15
    energy_rise: float = 0.25
    stagnation: float = 0.9
    smoothing_begins: float = 0.5
    least_power: float = 0.1
    finest: float = 0.25
    decayed: float = 0.1
    smoothed_length: float = 0.01
    smoothed_width: float = 0.25
    rough_error: float = 3
    noise_error: float = 0.7


OPTIONS = CriterionOptions()


@dataclass
class ResidualCriterion:
    """The `MeshCriterion` η ≤ effectivity √tol ‖u - ū‖ in the energy norm.

    No mesh resolves noise or a jump, so refinement waits there for as long as η falls by itself.

    Attributes:
        l2_tol: The relative L² error that the interpolation of a state may have.
        t0: The time of the last start.
        largest: The energy norm of a smooth state with the largest fluctuation so far.
        rough: While refinement waits, the last η over its tolerance; else zero.
        eta: The estimate that was computed last.
    """

    tol: float
    l2_tol: float
    t0: float
    largest: float = 0.0
    rough: float = 0.0
    eta: float = 0.0
    _checked: FlowState | None = None
    _ratio_before: float = math.inf
    # The size of the cells that wait at a jump of u0, and the largest `rough` of this wait.
    _finest: float = math.inf
    _roughest: float = 0.0

    def estimate(self, step: TimeStep) -> SpaceError | None:
        functional, x, checked = step.end.functional, step.end.x, self._checked
        norm = self._norm(functional, x, solution_norm(step, self.t0))
        near = OPTIONS.recheck * indicator_tolerance(self.tol, norm)
        same_mesh = checked is not None and checked.functional is functional
        if (
            checked
            and same_mesh
            and not self.rough
            and functional.metric.norm(x - checked.x) <= near
        ):
            return None
        error = self._error(functional, x, norm)
        # After a very short step the kinks of the coarser mesh are still there, on any finer one.
        stagnant = error.ratio > OPTIONS.stagnation * self._ratio_before
        waiting = error.ratio > 1 and (stagnant or self._smooths(error, step))
        if waiting and not stagnant and (beside := self._beside_the_jump(functional, error)):
            return beside
        self.rough, self._ratio_before = error.ratio if waiting else 0.0, math.inf
        self._roughest = max(self._roughest, self.rough) if waiting else 0.0
        self._finest = self._finest if waiting else math.inf
        if error.ratio > 1 and not waiting:
            self._ratio_before = error.ratio
            return error
        self._checked, self.eta = step.end, root_sum(functional.comm, error.squares)
        if waiting:
            logger.debug("Refinement waits at t = %g for a rough state to smooth out.", step.end.t)
            return None
        self.largest = max(self.largest, fluctuation(functional, x) * lowest_wavenumber(functional))
        return error

    def _smooths(self, error: SpaceError, step: TimeStep) -> bool:
        """Whether η still falls as that of rough data does: slowly at first, then like a power."""
        ratio, eta = error.ratio, root_sum(step.end.functional.comm, error.squares)
        if eta > self.eta and self.rough < math.inf:
            return False
        has_begun = ratio < OPTIONS.smoothing_begins * self._roughest
        slower = max(1 - step.dt / (step.end.t - self.t0), 0.0) ** OPTIONS.least_power
        return ratio < self.rough * (slower if has_begun else 1.0)

    def _beside_the_jump(self, functional: Discretization, error: SpaceError) -> SpaceError | None:
        """The error in the cells that do not wait for a jump to smooth, if that is too large."""
        squares = error.squares * (_sizes(functional) > self._finest)
        whole, part = (root_sum(functional.comm, each) for each in (error.squares, squares))
        return SpaceError(squares, ratio) if (ratio := error.ratio * part / whole) > 1 else None

    def coarsening_tolerances(self, state: FlowState, dt: float) -> CoarseningTolerances | None:
        if self.rough:
            return None
        functional, x = state.functional, state.x
        decayed = OPTIONS.decayed * self.largest / lowest_wavenumber(functional)
        norm = self._norm(functional, x)
        return CoarseningTolerances(
            self.l2_tol * max(fluctuation(functional, x), decayed, noise_floor(functional, x)),
            indicator_tolerance(self.tol, norm),
            OPTIONS.energy_rise * self.tol * norm**2,
        )

    def initial_mesh[F: Discretization](
        self, remesher: Remesher, coarse: F, u0: Field, *, conserved: bool
    ) -> tuple[F, Array]:
        """Refine until the interpolant of `u0` is accurate in L² and then meets the criterion."""

        def tolerance(functional: Discretization, x: Array) -> float:
            # A state that is all in one layer, as a small drop is, has next to no L² norm.
            height = OPTIONS.decayed * functional.space.oscillations(x).max()
            layer = height * math.sqrt(functional.volume)
            least = max(0.0 if conserved else layer, noise_floor(functional, x))
            return self.l2_tol * max(fluctuation(functional, x), least)

        coarse = remesher.on_coarsest(coarse)
        first = coarse.flow_state(u0, "u0")
        smoothing = OPTIONS.smoothed_length * diameter(coarse.problem.mesh)
        if math.isfinite(coarse.value(first)):
            smoothing = min(smoothing, OPTIONS.smoothed_width * coarse.fitted(first).width)
        functional, x, _ = remesher.resolve(coarse, u0, tolerance, smoothing)
        x, first = interpolant_of(functional, x, u0), interpolant_of(coarse, first, u0)
        left = root_sum(coarse.comm, interpolation_errors(functional, x, u0))
        if left > OPTIONS.rough_error * tolerance(functional, x):
            self.rough, unrefined = math.inf, interpolation_errors(coarse, first, u0)
            if left >= OPTIONS.noise_error * root_sum(coarse.comm, unrefined):
                functional = coarse
            else:
                self._finest = OPTIONS.finest * smoothing
        before = math.inf
        while True:
            x = require_finite(functional, functional.flow_state(u0, "u0"), "u0")
            functional = functional.rescaled(x)
            error = self._error(functional, x, self._norm(functional, x))
            # A constant has no norm to compare with until the first step gives it one.
            constant = fluctuation(functional, x) <= noise_floor(functional, x)
            if self.rough or constant or not 1 < error.ratio <= OPTIONS.stagnation * before:
                self.eta = root_sum(functional.comm, error.squares)
                return functional, x
            functional, before = remesher.refine(functional, error).functional, error.ratio

    def _error(self, functional: Discretization, x: Array, norm: float) -> SpaceError:
        squares, tolerance = functional.residual_indicators(x), indicator_tolerance(self.tol, norm)
        return SpaceError(squares, norm and root_sum(functional.comm, squares) / tolerance)

    def _norm(self, functional: Discretization, x: Array, l2: float = 0.0) -> float:
        """The energy norm of u - ū, and at least that of a smooth state with the L² norm `l2`."""
        smooth = lowest_wavenumber(functional) * max(l2, noise_floor(functional, x))
        return max(functional.deviation(x), smooth, OPTIONS.decayed * self.largest)


def _sizes(functional: Discretization) -> Array:
    mesh = functional.problem.mesh
    return mesh.h(mesh.topology.dim, np.arange(owned_cells(mesh), dtype=np.int32))
