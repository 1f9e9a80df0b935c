"""Search extension with finite elements: from eigenfunctions to guesses to solutions."""

from collections.abc import Callable

import numpy as np

from ..adaptivity.estimate import Estimator, root_sum
from ..adaptivity.loop import AdaptiveRun, Iterate
from ..adaptivity.plan import Plan
from ..cells import bounding_box, owned_cells, quadrature, values_in_cells
from ..discretization.eigen import MOST_EIGENPAIRS, Eigenproblem
from ..discretization.elements import FiniteElements
from ..discretization.interpolated import Interpolated
from ..discretization.modal import Modal, Subspace
from ..discretization.options import Options
from ..discretization.solvers import Solve
from ..parallel import Array, dot
from ..problem import Problem
from ..progress import Report
from ..results import CriticalPoint
from .continuation import MOST_GAPS, extensions, pivots
from .eigenspaces import Request
from .morse import EFFECTIVITY, classify
from .outcomes import Outcome, most_faithful

# The eigenvalues beyond the chosen ones that are computed, to find gaps among multiple ones.
_BEYOND = 3 * MOST_GAPS


class OnElements:
    """Finite elements on any mesh; all ranks work on each guess together.

    Attributes:
        clusters: The positions within `small` of the functions of each eigenvalue.
        small: The Galerkin equations on the chosen eigenfunctions.
        points: Its quadrature points.
    """

    def __init__(
        self, problem: Problem, request: Request, options: Options, interpolated: bool
    ) -> None:
        self._space = space = FiniteElements(problem, options)
        self.system: Interpolated | FiniteElements = Interpolated(space) if interpolated else space
        self._base = space.admissible(np.zeros(space.length))
        if not space.constraints.homogeneous:
            smooth = space.solvers.definite(space.metric_matrix)
            self._base = self._base - smooth(space.quadratic.of(self._base))
        space.require_finite(self._base, "u = 0")
        request = request.completed(
            lambda: Eigenproblem(space, space.hessian(self._base)).likely_negative()
        )
        pencil = Eigenproblem(space, space.quadratic)
        chosen = request.clusters(*self._enough(pencil, request))
        self._chosen = np.concatenate(chosen)
        self.clusters = [group - self._chosen[0] for group in chosen]
        values, modes = pencil.lowest(self._chosen[-1] + 1 + _BEYOND)
        # The sign of a function that is positive near one corner is the same on any ranks.
        tilt = space.variation(_tilt(problem), "a weight")
        modes = modes[self._chosen]
        self._modes = modes * np.copysign(1, dot(space.comm, modes, space.mass @ tilt))[:, None]
        self._rows = space.mass @ self._modes
        self._values, self._others = values[self._chosen], np.delete(values, self._chosen)
        self.small, self.points = self._subspace()

    def solve(self, guesses: list[Array], report: Report) -> list[Outcome]:
        """Follow each guess."""
        outcomes: list[Outcome] = []
        for guess in guesses:
            report(len(outcomes) / len(guesses), f"guess {len(outcomes) + 1} of {len(guesses)}")
            start = self._base + guess @ self._modes
            ways = extensions(self, start, pivots(self.small, guess, self._others))
            outcomes.append(most_faithful(ways, guess, self._coefficients))
        return outcomes

    def results(self, solutions: list[tuple[Array, int]]) -> list[CriticalPoint]:
        """The solutions with their indices."""
        run, points = AdaptiveRun(self._space, self._base, Plan(self._space.problem), ""), []
        for x, steps in solutions:
            run.restart(Iterate(x, self.system.metric.dual_norm(self.system.gradient(x)), steps))
            points.append(classify(run).of(run))
        return points

    def _enough(self, pencil: Eigenproblem, request: Request) -> tuple[Array, Array]:
        """Eigenvalues through the cluster asked for, with bounds on their errors."""
        space, estimator = self._space, Estimator(self._space)
        errors: list[float] = []
        below = request.modes or pencil.count(request.eigenvalue or 0.0) or 0
        count = int(below) + 4
        while count <= MOST_EIGENPAIRS - 60:
            values, modes = pencil.lowest(count)
            for value, mode in zip(values[len(errors) :], modes[len(errors) :], strict=True):
                squares = estimator.eigenpair(self._base, value, mode, tangent=0.0)
                errors.append(2 * root_sum(space, squares) ** 2 / EFFECTIVITY)
            # The errors of a mesh that does not resolve a mode would merge all higher ones.
            capped = np.minimum(errors, 0.15 * (values + space.mass_term))
            if request.covered(values, capped) or count >= pencil.size:
                return values, capped
            count += count // 2
        raise ValueError(
            f"The eigenspace lies beyond the limit of {MOST_EIGENPAIRS - 60} eigenfunctions, or "
            "the mesh is too coarse to separate it from its neighbours."
        )

    def _subspace(self) -> tuple[Subspace, Array]:
        space, problem = self._space, self._space.problem
        density, cells = problem._density, slice(owned_cells(problem.mesh))
        points, weights = quadrature(
            problem.mesh, min(density.quadrature_degree, 2 * problem.degree + 2)
        )

        def values(x: Array, variation: bool) -> Array:
            function = space.function(x, variation=variation)
            return values_in_cells(function, cells, points).reshape(problem.components, -1)

        inputs = {
            terminal: np.reshape(value, (*np.shape(value)[:-2], weights.size))
            if np.ndim(value)
            else value
            for terminal, value in problem._inputs(points).items()
        }
        inputs[density.u] = values(self._base, False).reshape(*density.u.ufl_shape, weights.size)
        table = np.array([values(mode, True) for mode in self._modes])
        load = dot(space.comm, self._modes, space.quadratic.of(self._base))
        modes = Modal(self._values, space.mass_term, space.options)
        small = Subspace(density, modes, table, weights.ravel(), inputs, load, space.comm)
        return small, inputs[density.x]

    def outside(self, residual: Array) -> Array:
        """The residual's part on the other eigenfunctions."""
        return residual - dot(self._space.comm, self._modes, residual) @ self._rows

    def penalty(self, x: Array, pivot: float) -> Array:
        """(Q - pivot) times the state's part on them."""
        rest = x - self._base - self._coefficients(x) @ self._modes
        return self.outside(self._space.quadratic @ rest - pivot * (self._space.mass @ rest))

    def penalised(self, x: Array, weight: float, pivot: float) -> Solve:
        """The penalty is sparse but for the chosen modes, which Woodbury's formula takes out."""
        space, rows = self._space, self._rows
        shifted = self.system.jacobian(x).plus(weight, space.quadratic)
        solve = self.system.inverse(shifted.plus(-weight * pivot, space.mass))
        responses, excess = solve(rows), weight * (self._values - pivot)
        coupling = np.eye(len(rows)) - excess[:, None] * dot(space.comm, rows, responses)

        def corrected(residual: Array) -> Array:
            first = solve(residual)
            along = excess * dot(space.comm, rows, first)
            return first + np.linalg.solve(coupling, along) @ responses

        return corrected

    def _coefficients(self, x: Array) -> Array:
        return dot(self._space.comm, self._rows, x - self._base)


def _tilt(problem: Problem) -> Callable[[Array], Array]:
    low, high = bounding_box(problem.mesh)
    slope = np.array([7.0, 6.0, 5.0]) / np.where(high > low, high - low, 1.0)
    shares = np.linspace(1, 0.6, problem.components)[:, None]
    return lambda x: shares * np.exp(-slope @ (x - low[:, None]))
