"""Mesh adaptation along a branch: refinement to meet `tol`, and coarsening.

Events are only ever detected between two states on one mesh. Everything here is collective.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...adaptivity.adaptor import MeshAdaptor
from ...adaptivity.coarsen import coarsen, excess_cell_ratio
from ...algorithms.iterations.arclength import last_axis
from ...core.adaptor import Adaptor, Row, Transfer, adaptive_loop
from ...discretization.base import Discretization
from ...energy.problem import convergence_order
from ...geometry.cells import total_cells
from ...support.errors import ConvergenceError, UnreachableError
from ...support.parallel import Array, root_sum, total
from ...support.progress import log_fallback
from ..options import OPTIONS
from ..problem import ContinuationProblem
from .corrector import CurveType, corrected_state
from .eigenspace import explains_index
from .state import ContinuationState, WarmStart
from .stepper import ArclengthStep, ArclengthStepper
from .system import ExtendedSystem

Corrector = Callable[[WarmStart, Array, Array], ContinuationState]
"""Solves on a new mesh, from the point and the tangent that were carried there."""


def mesh_corrector(curve_type: CurveType, *, fixed: bool) -> Corrector:
    """The corrector across the tangent, or if `fixed` at the same value of the parameter."""

    def corrector(start: WarmStart, point: Array, tangent: Array) -> ContinuationState:
        normal = last_axis(point) * math.copysign(1, tangent[-1]) if fixed else tangent
        return corrected_state(curve_type, start, point, normal, 1.0)

    return corrector


class _HysteresisAdaptor(Adaptor[Discretization]):
    """Begins to refine where `tol` is missed, and then aims below it, so that the mesh lasts.

    Args:
        eager: Aim below `tol` even if the first mesh meets it.
    """

    def __init__(self, problem: ContinuationProblem, eager: bool) -> None:
        limits = problem.max_cells, OPTIONS.dorfler_fraction, False, problem.cell_limit
        self._required, self._eager = MeshAdaptor(problem.initial, problem.tol, *limits), eager
        self._desired = MeshAdaptor(problem.initial, _target(problem), *limits)

    def refine(
        self, functional: Discretization, indicators: Array, rows: list[Row]
    ) -> Transfer[Discretization] | None:
        if self._required.progress(rows[-1]) < 1 and rows[-1].estimate:
            return functional.refine(self._required.mark(indicators, rows))
        if (self._eager or len(rows) > 1) and self._desired.progress(rows[-1]) < 1:
            with suppress(UnreachableError):
                return functional.refine(self._desired.mark(indicators, rows))
        return None


def refined(state: ContinuationState, corrector: Corrector) -> ContinuationState:
    """The state on a mesh that meets `tol` or `max_cells`: itself, if its own mesh does."""

    def estimate() -> tuple[Discretization, Array, Row]:
        functional, squares = state.eigenspace.at.functional, _indicators(state)
        return functional, squares, Row.relative(functional, root_sum(functional.comm, squares))

    def carry(transfer: Transfer[Discretization]) -> None:
        nonlocal state
        x = transfer.state(state.eigenspace.at.x)
        state = corrector(*_transferred(state, transfer.functional, x, transfer.variation))

    if (problem := state.system.problem).adaptive:
        adaptive_loop(_HysteresisAdaptor(problem, eager=bool(state.kind)), estimate, carry, [])
    return state


class BranchAdaptor:
    """Adapts the mesh along one direction of a branch."""

    def __init__(self, problem: ContinuationProblem) -> None:
        self._problem, self._least_excess = problem, OPTIONS.typical_excess

    def step(
        self, stepper: ArclengthStepper, event_corrector: Callable[[ContinuationState], Corrector]
    ) -> ArclengthStep:
        """Take a step that meets `tol`, after which the stepper may be on another mesh.

        Args:
            event_corrector: Gives the corrector that locates an event on a new mesh.
        """
        while True:
            _, event, state = step = stepper.attempt()
            if not self._problem.adaptive:
                stepper.accept(state)
                return step
            finer = event and refined(event, event_corrector(event))
            if finer is event:
                corrector = self._corrector(stepper, state)
                finer = refined(state, corrector)
                if finer is state or (event is None and _same_side(finer, state)):
                    coarser = self._coarsened(finer, corrector)
                    last = coarser if coarser and _same_side(coarser, finer) else finer
                    (stepper.accept if last is state else stepper.restart)(last)
                    return step
            assert finer is not None
            stepper.restart(self._moved(stepper, finer.system.functional))

    def _coarsened(
        self, state: ContinuationState, corrector: Corrector
    ) -> ContinuationState | None:
        """The state on a mesh with far fewer cells, if its own has far more than it needs."""
        (_, functional, x, _), trigger = state.eigenspace.at, OPTIONS.coarsening_trigger
        if functional.space.cells <= total_cells(self._problem.initial.mesh):
            return None
        estimate = root_sum(functional.comm, squares := _indicators(state))
        target = _target(self._problem) or estimate
        excess = excess_cell_ratio(functional, squares, estimate / target if target else 0.0)
        self._least_excess = min(excess, self._least_excess)
        if excess <= trigger * self._least_excess or not target:
            return None
        self._least_excess = min(excess, functional.space.cells)
        # At this error in L² the mesh is somewhat too coarse, and refinement finishes it.
        allowed = target ** (1 + 1 / convergence_order(functional.problem)) * state.system.units[0]
        problem = coarsen(self._problem.initial, functional.space.to_function(x), allowed)
        if problem is None:
            return None
        try:
            coarse = functional.on_mesh_of(problem)
            new = refined(corrector(*_interpolated(state, coarse)), corrector)
        except ConvergenceError:
            return None
        fraction = new.system.functional.space.cells / functional.space.cells
        if fraction > OPTIONS.coarsening_gain:
            return None
        self._least_excess = min(excess * fraction, trigger * OPTIONS.typical_excess)
        return new

    def _corrector(self, stepper: ArclengthStepper, state: ContinuationState) -> Corrector:
        parameter = self._problem.parameter
        fixed = state.point[-1] in (parameter.low, parameter.high)
        return mesh_corrector(stepper.curve_type, fixed=fixed)

    def _moved(self, stepper: ArclengthStepper, functional: Discretization) -> ContinuationState:
        """The last state on another mesh, moved along the curve if an event has moved past it."""
        old = stepper.state
        start, point, tangent = _interpolated(old, functional)
        for offset in (0.0, -0.002, 0.002, -0.02, 0.02, -0.1, 0.1):
            corrector = self._corrector(stepper, old)
            if offset:
                log_fallback(f"the state on the new mesh is sought {offset} along the curve")
                corrector = mesh_corrector(stepper.curve_type, fixed=False)
            with suppress(ConvergenceError):
                if _same_side(state := corrector(start, point + offset * tangent, tangent), old):
                    return state
        raise ConvergenceError(
            "A finer mesh has no solution like the last one, which was an artefact of its mesh. "
            "Start from a finer mesh, or lower tol."
        )


def _target(problem: ContinuationProblem) -> float | None:
    return problem.tol and OPTIONS.refinement_target * problem.tol


def _same_side(a: ContinuationState, b: ContinuationState) -> bool:
    """Whether no event lies between the versions of a state on two meshes."""
    changes = a.eigenspace.index - b.eigenspace.index, a.eigenspace.nullity - b.eigenspace.nullity
    return explains_index(*changes) and a.parameter_direction * b.parameter_direction >= 0


def _interpolated(
    state: ContinuationState, functional: Discretization
) -> tuple[WarmStart, Array, Array]:
    """A state's warm start, point and tangent on any other mesh."""
    (point, old, x, _), system = state.eigenspace.at, state.system
    functional = functional.with_parameters(system.problem.named(system.values(point)))

    def variation(v: Array) -> Array:
        return functional.variation(old.space.to_function(v, variation=True), "a mode")

    x = functional.state(old.space.to_function(x), "a state")
    return _transferred(state, functional, x, variation)


def _transferred(
    state: ContinuationState, new: Discretization, x: Array, variation: Callable[[Array], Array]
) -> tuple[WarmStart, Array, Array]:
    old, symmetry, modes, kernel = state.warm_start
    point = np.append(x, values := old.values(state.point))
    tangent = np.append(variation(old.unknowns(state.tangent)), old.values(state.tangent))
    symmetry, vectors = (
        np.array([variation(v) for v in rows]).reshape(len(rows), len(x))
        for rows in (symmetry, modes.vectors)
    )
    system = ExtendedSystem(old.problem, new.with_parameters(old.problem.named(values)), point)
    return WarmStart(system, symmetry, modes._replace(vectors=vectors), kernel), point, tangent


def _indicators(state: ContinuationState) -> Array:
    """The squared relative indicators of the state and of the modes that decide its index.

    They are scaled to sum to the larger of the two squared estimates.
    """
    eigenspace = state.eigenspace
    (_, functional, x, _), modes = eigenspace.at, eigenspace.modes
    squares, deviation = functional.error_indicators(x), functional.deviation(x)
    squares = squares / deviation**2 if deviation > state.noise else 0 * squares
    decisive, positive = eigenspace.kernel.copy(), modes.values > 0
    # A mesh without a positive eigenvalue lacks the mode that comes next.
    decisive[-1:] |= not (positive & ~decisive).any()
    free = ~eigenspace.kernel
    for i in (*np.flatnonzero(positive & free)[:1], *np.flatnonzero(~positive & free)[-1:]):
        decisive[i] |= abs(modes.values[i]) <= OPTIONS.error_factor * eigenspace.error(i)
    of_modes = 0 * squares
    for value, vector in zip(modes.values[decisive], modes.vectors[decisive], strict=True):
        # At an event the sum bounds all combinations, so that its mesh serves all its arms.
        size = functional.metric.norm(vector) ** 2 * (1 if state.kind else decisive.sum())
        of_modes += np.add(*eigenspace.hessian.indicators(value, vector)) / size
    sums = total(functional.comm, np.array([squares.sum(), of_modes.sum()]))
    return (squares + of_modes) * (sums.max() / (sums.sum() or 1.0))
