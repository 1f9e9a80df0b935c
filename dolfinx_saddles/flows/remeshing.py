"""Mesh adaptation in time: solve, estimate, mark, refine; and coarsen. All of it is collective."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from dolfinx import fem

from ..adaptivity.coarsen import coarsen, excess_cell_ratio, interpolation_errors
from ..adaptivity.mark import dorfler, maximum
from ..adaptivity.shape import well_shaped
from ..core.adaptor import Transfer
from ..discretization.base import Discretization
from ..energy.problem import Problem, convergence_order, moved, with_parameters
from ..energy.refinement import cells_after
from ..geometry.cells import total_cells
from ..geometry.fields import Field
from ..geometry.sampling import OTHER_MESH, Sampler
from ..geometry.subspaces import split
from ..support.errors import ConvergenceError
from ..support.parallel import Array, root_sum
from ..support.progress import logger
from .control import StepController
from .stepper import FlowState, TimeStep, TimeStepper


@dataclass(frozen=True)
class RemeshingOptions:
    """The tuning constants of `Remesher`.

    Attributes:
        effectivity: The typical ratio of the estimate η to the error in the energy norm.
        target: A new mesh aims at this fraction of the tolerance for η, so that it lasts.
        maximum_marking: Whether to mark by the maximum strategy instead of Dörfler's.
        reduction: The fraction of its squared indicator that refining a cell is taken to remove.
        extra_theta: What is added to Dörfler's θ so that one refinement reaches the target.
        max_theta: The largest θ, which keeps refinement local.
        max_refinements: A step that needs more has singular data.
        rebuild_growth: The mesh is rebuilt when its cells over those of an optimal mesh have grown
            by this factor; with 0, before every step.
        rebuild_rounds: A rebuilt mesh that needs more refinements is discarded.
        rebuild_cells: A rebuilt mesh that has more than this fraction of the cells is discarded.
        asymptotic_cells: From so many cells on, errors are extrapolated by their rate.
        hopeless: A tolerance that needs this multiple of `cell_limit` is refused at once.
        field_theta: Dörfler's θ for a given field, where no round needs a time step.
        field_rounds: A field that needs more refinements has a singularity.
        field_reduction: The error of a smooth field falls below this fraction on 8 times the cells.
    """

    effectivity: float = 9.0
    target: float = 0.7
    maximum_marking: bool = False
    reduction: float = 0.6
    extra_theta: float = 0.05
    max_theta: float = 0.8
    max_refinements: int = 80
    rebuild_growth: float = 1.3
    rebuild_rounds: int = 12
    rebuild_cells: float = 0.85
    asymptotic_cells: int = 5000
    hopeless: float = 100
    field_theta: float = 0.7
    field_rounds: int = 40
    field_reduction: float = 0.4


OPTIONS = RemeshingOptions()


def indicator_tolerance(tol: float, norm: float) -> float:
    """The estimate η at which the energy's error is about tol norm², for an energy norm."""
    return OPTIONS.effectivity * math.sqrt(tol) * norm


def interpolant_of(functional: Discretization, x: Array, field: Field) -> Array:
    """The unknowns of a field before the projection onto the constraints, which has given `x`."""
    constraints = functional.constraints
    return (
        functional.space.to_vector(field, "u0") if constraints.names or constraints.is_nodal else x
    )


class SpaceError(NamedTuple):
    """The squared indicator of each owned cell, and the estimate η over its tolerance."""

    squares: Array
    ratio: float


class CoarseningTolerances(NamedTuple):
    """Bounds on a state's L² interpolation error, its estimate η and its `transfer_error`.

    Attributes:
        dissipative: Whether the energy after the step on the new mesh must be below that before.
    """

    interpolation: float
    indicator: float
    transfer: float
    dissipative: bool = False


class MeshCriterion[S: FlowState](Protocol):
    """The accuracy that a flow asks of its mesh."""

    def estimate(self, step: TimeStep[S]) -> SpaceError | None:
        """The error in space of a step; `None` if the mesh is to stay regardless."""

    def coarsening_tolerances(self, state: S, dt: float) -> CoarseningTolerances | None:
        """The tolerances for a new mesh before a step of size `dt`; `None` to keep the mesh."""


class Interpolation:
    """The `Transfer` to an unrelated mesh, by nodal interpolation."""

    def __init__(self, old: Discretization, new: Discretization) -> None:
        self._old, self.functional = old.space, new
        self._sample = Sampler(old.problem.mesh, OTHER_MESH)

    def state(self, x: Array) -> Array:
        space = self.functional.space
        return space.from_values(self._sample(split(self._old.to_function(x)), space.nodes))

    def variation(self, v: Array) -> Array:
        space, rows = self.functional.space, np.atleast_2d(v)
        functions = [u for row in rows for u in split(self._old.to_function(row, variation=True))]
        by_row = np.split(self._sample(functions, space.nodes), len(rows))
        moved = np.array([space.from_values(values, variation=True) for values in by_row])
        return moved if v.ndim > 1 else moved[0]


@dataclass
class Remesher:
    """Refines and coarsens the mesh of a flow, never below that of `coarsest`.

    Attributes:
        coarsest: The given problem, refined until its mesh has the volume of its `shape` to tol/2.
        waste: The number of cells over that of an optimal mesh, which equidistributes the error.
        least_waste: Its minimum since the mesh was last rebuilt; at first, a typical value.
    """

    coarsest: Problem
    tol: float
    cell_limit: int
    options: RemeshingOptions
    criterion: MeshCriterion
    waste: float = 0.0
    least_waste: float = 1.5

    def __post_init__(self) -> None:
        self.coarsest = well_shaped(self.coarsest, self.tol / 2, self.cell_limit)

    def advance[S: FlowState](
        self, controller: StepController, stepper: TimeStepper[S], state: S, until: float
    ) -> TimeStep[S]:
        """A step that meets the tolerances in time and in space, on the mesh that this needs."""
        dt = controller.clipped(state, until)[0]
        rebuilt = self._rebuilt(stepper, state, dt)
        start = rebuilt or state
        for _ in range(self.options.max_refinements):
            step = controller.advance(stepper, start, until)
            rose = step.end.energy > state.energy
            if rebuilt and (step.dt < dt or rose):
                allowed = self.criterion.coarsening_tolerances(state, step.dt)
                too_large = allowed and rebuilt.transfer_error > allowed.transfer
                if allowed and (too_large or (rose and allowed.dissipative)):
                    logger.debug("The step from t = %g returns to the old mesh.", state.t)
                    start, rebuilt = replace(state, dt=step.start.dt), None
                    continue
            if (error := self.criterion.estimate(step)) is None:
                return step
            functional = start.functional
            if error.ratio <= 1:
                self.waste = excess_cell_ratio(functional, *error)
                self.least_waste = self.waste if rebuilt else min(self.waste, self.least_waste)
                return step
            transfer = self.refine(functional.rescaled(step.end.x), error)
            start = stepper.transfer(step.start, transfer)
        raise ConvergenceError(
            f"tol is unmet after {self.options.max_refinements} refinements: the data are too "
            "singular."
        )

    def refine[F: Discretization](self, functional: F, error: SpaceError) -> Transfer[F]:
        """Mark and refine so that the estimate falls to its target."""
        options, problem, limit = self.options, functional.problem, self.cell_limit
        if options.maximum_marking:
            marked = maximum(functional.comm, error.squares)
        else:
            theta = (1 - (options.target / error.ratio) ** 2) / options.reduction
            theta = min(theta + options.extra_theta, options.max_theta)
            marked = dorfler(functional.comm, error.squares, theta)
        cells, power = (
            functional.space.cells,
            problem.mesh.topology.dim / convergence_order(problem),
        )
        needed = cells * error.ratio**power
        hopeless = cells > options.asymptotic_cells and needed > options.hopeless * limit
        if cells_after(problem, marked) > limit or hopeless:
            raise ConvergenceError(
                f"tol needs more than cell_limit={limit} cells. Raise tol, the degree or the limit."
            )
        return functional.refine(marked)

    def _rebuilt[S: FlowState](self, stepper: TimeStepper[S], state: S, dt: float) -> S | None:
        """The state on a coarser mesh, if the present one has become wasteful.

        The coarsest mesh is refined until it meets each of the `CoarseningTolerances` in turn.
        """
        options, functional, x = self.options, state.functional, state.x
        cells, due = functional.space.cells, self.waste >= options.rebuild_growth * self.least_waste
        if not due or cells <= total_cells(self.coarsest.mesh):
            return None
        if (allowed := self.criterion.coarsening_tolerances(state, dt)) is None:
            return None
        self.least_waste, old = self.waste, functional.rescaled(x)
        problem = coarsen(self.coarsest, functional.space.to_function(x), allowed.interpolation)
        if problem is None:
            return None
        functional = old.on_mesh_of(_like(problem, old.problem))
        for _ in range(options.rebuild_rounds):
            if functional.space.cells > options.rebuild_cells * cells:
                break
            transfer = Interpolation(old, functional)
            if not math.isfinite(functional.value(interpolant := transfer.state(x))):
                break
            squares = functional.residual_indicators(interpolant)
            ratio = root_sum(functional.comm, squares) / (allowed.indicator or math.inf)
            if ratio <= options.target:
                try:
                    new = stepper.transfer(state, transfer)
                except ConvergenceError:
                    break
                if new.transfer_error <= allowed.transfer:
                    return new
                ratio = 1.0
            functional = self.refine(functional, SpaceError(squares, ratio)).functional
        logger.debug("The mesh that was rebuilt at t = %g is discarded.", state.t)
        return None

    def on_coarsest[F: Discretization](self, functional: F) -> F:
        """A functional like the given one, on the coarsest mesh."""
        same = functional.problem.mesh is self.coarsest.mesh
        return (
            functional if same else functional.on_mesh_of(_like(self.coarsest, functional.problem))
        )

    def resolve[F: Discretization](
        self,
        functional: F,
        field: Field,
        tolerance: Callable[[F, Array], float],
        smoothing: float = 0.0,
    ) -> tuple[F, Array, float]:
        """Refine until a field's L² interpolation error is within the tolerance, or stagnates.

        Args:
            tolerance: Gives it for a functional and the field's state.
            smoothing: The error on a cell of size h below this is weighted by h / smoothing, since
                the flow soon damps it.

        Returns:
            The functional on that mesh, the field's state, and the error.
        """
        options, earlier = self.options, list[tuple[int, float]]()
        functional = self.on_coarsest(functional)
        while True:
            x = functional.flow_state(field, "u0")
            mesh, cells = functional.problem.mesh, functional.space.cells
            squares = interpolation_errors(
                functional, y := interpolant_of(functional, x, field), field
            )
            if smoothing:
                sizes = mesh.h(mesh.topology.dim, np.arange(len(squares), dtype=np.int32))
                squares = squares * np.minimum(sizes / smoothing, 1.0) ** 2
            error = root_sum(functional.comm, squares)
            before = [math.inf, *(e for fewer, e in earlier if 8 * fewer <= cells)][-1]
            stalled = cells > options.asymptotic_cells and error > options.field_reduction * before
            exhausted = len(earlier) >= options.field_rounds or 4 * cells > self.cell_limit
            if error <= tolerance(functional, y) or stalled or exhausted:
                return functional, x, error
            earlier.append((cells, error))
            marked = dorfler(functional.comm, squares, options.field_theta)
            functional = functional.refine(marked).functional

    def restated(self, problem: Problem, current: Problem) -> tuple[Problem, Problem | None]:
        """A new problem on the coarsest mesh, and if possible on the mesh of `current`.

        A problem on neither of these meshes, or with new functions or tags, becomes the coarsest.
        """
        if problem is current:
            return self.coarsest, problem
        if problem.mesh is current.mesh:
            return _on_mesh_of(self.coarsest, problem, current) or problem, problem
        return problem, _on_mesh_of(current, problem, self.coarsest)


def _like(problem: Problem, current: Problem) -> Problem:
    """A problem at the scalar parameters of another, among which the time may be."""
    scalars = {k: v for k, v in current.parameters.items() if isinstance(v, float)}
    changed = {k: v for k, v in scalars.items() if problem.parameters[k] != v}
    return with_parameters(problem, changed) if changed else problem


def _on_mesh_of(target: Problem, new: Problem, old: Problem) -> Problem | None:
    """`new` on another mesh, if it has the same mesh, functions, tags and shape as `old`.

    Args:
        target: The problem `old` on that other mesh.
    """
    functions = [name for name, value in new.parameters.items() if isinstance(value, fem.Function)]
    same = new.mesh is old.mesh and new.facet_tags is old.facet_tags and new.shape == old.shape
    if same and all(new.parameters[name] is old.parameters.get(name) for name in functions):
        parameters = {**new.parameters, **{name: target.parameters[name] for name in functions}}
        # A new predicate may hold on no facet of a coarser mesh.
        with suppress(ValueError):
            return moved(new, target.mesh, parameters, target.facet_tags)
    return None
