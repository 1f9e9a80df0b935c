"""The mesh along a branch: refined where `tol` needs it, and rebuilt when it is wasteful.

Events are only ever detected between two states on one mesh. Everything here is collective.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...adaptivity.adaptor import MeshAdaptor
from ...adaptivity.coarsen import coarsen, excess_cell_ratio
from ...algorithms.iterations.arclength import last_axis
from ...core.adaptor import Row
from ...discretization.base import Discretization
from ...geometry.cells import total_cells
from ...support.errors import ConvergenceError
from ...support.parallel import Array, root_sum, total
from ..problem import ContinuationProblem
from .corrector import CurveType, corrected_state
from .state import ContinuationState, WarmStart
from .stepper import ArclengthStep, ArclengthStepper
from .system import ExtendedSystem

Corrector = Callable[[WarmStart, Array, Array], ContinuationState]
"""Solves on a new mesh, from the point and the tangent that were carried there."""

# The excess over an ideal mesh that refinement usually leaves.
_TYPICAL_EXCESS = 1.5


def mesh_corrector(curve_type: CurveType, *, fixed: bool) -> Corrector:
    """The corrector across the tangent, or if `fixed` at the same value of the parameter."""

    def corrector(start: WarmStart, point: Array, tangent: Array) -> ContinuationState:
        normal = last_axis(point) * math.copysign(1, tangent[-1]) if fixed else tangent
        return corrected_state(curve_type, start, point, normal, 1.0)

    return corrector


class BranchAdaptor:
    """Adapts the mesh along one direction of a branch."""

    def __init__(self, problem: ContinuationProblem) -> None:
        assert problem.problem is not None
        self._problem, self._coarsest, self._options = problem, problem.problem, problem.options
        self._target = problem.tol and self._options.refinement_target * problem.tol
        limits = problem.max_cells, self._options.dorfler_fraction, False, problem.cell_limit
        self._plan = MeshAdaptor(problem.problem, problem.tol, *limits)
        self._aim = MeshAdaptor(problem.problem, self._target, *limits)
        self._least_excess = _TYPICAL_EXCESS

    def step(
        self, stepper: ArclengthStepper, event_corrector: Callable[[ContinuationState], Corrector]
    ) -> ArclengthStep:
        """Take a step that meets `tol`, after which the stepper may be on another mesh.

        Args:
            relocator: Says how an event is solved for on a new mesh.
        """
        while True:
            _, event, state = step = stepper.attempt()
            if not self._problem.adaptive:
                stepper.accept(state)
                return step
            finer = event and self.refined(event, event_corrector(event))
            if finer is event:
                corrector = self._corrector(stepper, state)
                finer = self.refined(state, corrector)
                if finer is state or (event is None and _same_side(finer, state)):
                    coarser = self._coarsened(finer, corrector)
                    last = coarser if coarser and _same_side(coarser, finer) else finer
                    (stepper.accept if last is state else stepper.restart)(last)
                    return step
            assert finer is not None
            stepper.restart(self._moved(stepper, finer.system.functional))

    def refined(self, state: ContinuationState, corrector: Corrector) -> ContinuationState:
        """The state on a finer mesh, if its own does not meet the plan."""
        rows: list[Row] = []
        while self._problem.adaptive:
            _, functional, x, _ = state.eigenspace.at
            estimate = root_sum(functional.comm, squares := _indicators(state))
            rows.append(
                Row(functional.space.cells, functional.space.size, 0.0, estimate, 1.0, 0.0, 0, 1.0)
            )
            good = self._plan.progress(rows[-1]) >= 1 or not estimate
            if good and ((len(rows) == 1 and not state.kind) or self._aim.progress(rows[-1]) >= 1):
                break
            try:
                marked = (self._aim if good else self._plan).mark(squares, rows)
            except ConvergenceError:
                if good:
                    break
                raise
            refinement = functional.refine(marked)
            finer = refinement.functional
            state = corrector(
                *_transferred(state, finer, refinement.state(x), refinement.variation)
            )
        return state

    def _coarsened(
        self, state: ContinuationState, corrector: Corrector
    ) -> ContinuationState | None:
        """The state on a mesh with far fewer cells, if its own has grown wasteful."""
        (_, functional, x, _), trigger = state.eigenspace.at, self._options.coarsening_trigger
        if functional.space.cells <= total_cells(self._coarsest.mesh):
            return None
        estimate = root_sum(functional.comm, squares := _indicators(state))
        target = self._target or estimate
        excess = excess_cell_ratio(functional, squares, estimate / target if target else 0.0)
        self._least_excess = min(excess, self._least_excess)
        if excess <= trigger * self._least_excess or not target:
            return None
        self._least_excess = min(excess, functional.space.cells)
        # At this error in L² the mesh is somewhat too coarse, and refinement finishes it.
        allowed = target ** (1 + 1 / functional.problem.degree) * state.system.units[0]
        if (problem := coarsen(self._coarsest, functional.space.to_function(x), allowed)) is None:
            return None
        try:
            coarse = functional.on_mesh_of(problem)
            new = self.refined(corrector(*_interpolated(state, coarse)), corrector)
        except ConvergenceError:
            return None
        if (
            fraction := new.system.functional.space.cells / functional.space.cells
        ) > self._options.coarsening_gain:
            return None
        self._least_excess = min(excess * fraction, trigger * _TYPICAL_EXCESS)
        return new

    def _corrector(self, stepper: ArclengthStepper, state: ContinuationState) -> Corrector:
        parameter = self._problem.parameter
        fixed = state.point[-1] in (parameter.low, parameter.high)
        return mesh_corrector(stepper.curve_type, fixed=fixed)

    def _moved(self, stepper: ArclengthStepper, functional: Discretization) -> ContinuationState:
        """The last state on another mesh. If an event has moved past it there, it moves along the
        curve too, so that the event is neither missed nor met twice.
        """
        old = stepper.state
        start, point, tangent = _interpolated(old, functional)
        for offset in (0.0, -0.002, 0.002, -0.02, 0.02, -0.1, 0.1):
            corrector = self._corrector(stepper, old)
            corrector = mesh_corrector(stepper.curve_type, fixed=False) if offset else corrector
            with suppress(ConvergenceError):
                if _same_side(state := corrector(start, point + offset * tangent, tangent), old):
                    return state
        raise ConvergenceError(
            "A finer mesh has no solution like the last one, which was an artefact of its mesh. "
            "Start from a finer mesh, or lower tol."
        )


def _same_side(a: ContinuationState, b: ContinuationState) -> bool:
    """Whether no event lies between the versions of a state on two meshes."""
    gained = a.eigenspace.nullity - b.eigenspace.nullity
    change = a.eigenspace.index - b.eigenspace.index
    return (
        min(0, -gained) <= change <= max(0, -gained)
        and a.parameter_direction * b.parameter_direction >= 0
    )


def _interpolated(
    state: ContinuationState, functional: Discretization
) -> tuple[WarmStart, Array, Array]:
    """A state's warm start, point and tangent on any other mesh."""
    (point, old, x, _), system = state.eigenspace.at, state.system
    functional = functional.with_parameters(system.problem.named(system.values(point)))

    def variation(v: Array) -> Array:
        return functional.variation(old.space.to_function(v, variation=True), "a mode")

    return _transferred(
        state, functional, functional.state(old.space.to_function(x), "a state"), variation
    )


def _transferred(
    state: ContinuationState,
    functional: Discretization,
    x: Array,
    variation: Callable[[Array], Array],
) -> tuple[WarmStart, Array, Array]:
    old, symmetry, modes, kernel = state.warm_start
    point = np.append(x, values := old.values(state.point))
    tangent = np.append(variation(old.unknowns(state.tangent)), old.values(state.tangent))
    symmetry, vectors = (
        np.array([variation(v) for v in rows]).reshape(len(rows), len(x))
        for rows in (symmetry, modes.vectors)
    )
    system = ExtendedSystem(
        old.problem, functional.with_parameters(old.problem.named(values)), point
    )
    return WarmStart(system, symmetry, modes._replace(vectors=vectors), kernel), point, tangent


def _indicators(state: ContinuationState) -> Array:
    """The squared relative indicators of the state and of the modes that decide its index.

    They add up to the larger of the two estimates.
    """
    eigenspace, system = state.eigenspace, state.system
    (_, functional, x, _), modes = eigenspace.at, eigenspace.modes
    squares, deviation = functional.error_indicators(x), functional.deviation(x)
    squares = squares / deviation**2 if deviation > state.noise else 0 * squares
    decisive, positive = eigenspace.kernel.copy(), modes.values > 0
    # A mesh without a positive eigenvalue lacks the mode that comes next.
    decisive[-1:] |= not (positive & ~decisive).any()
    free = ~eigenspace.kernel
    for i in (*np.flatnonzero(positive & free)[:1], *np.flatnonzero(~positive & free)[-1:]):
        decisive[i] |= abs(modes.values[i]) <= system.options.error_factor * eigenspace.error(i)
    of_modes = 0 * squares
    for value, vector in zip(modes.values[decisive], modes.vectors[decisive], strict=True):
        # At an event the sum bounds all combinations, so the branches that leave it share its mesh.
        size = functional.metric.norm(vector) ** 2 * (1 if state.kind else decisive.sum())
        of_modes += np.add(*eigenspace.hessian.indicators(value, vector)) / size
    sums = total(functional.comm, np.array([squares.sum(), of_modes.sum()]))
    return (squares + of_modes) * (sums.max() / (sums.sum() or 1.0))
