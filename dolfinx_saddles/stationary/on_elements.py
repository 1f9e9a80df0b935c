"""Search extension with finite elements: from eigenfunctions to guesses to solutions."""

from collections.abc import Callable
from functools import partial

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
from ..parallel import Array, dot
from ..problem import Problem
from ..results import CriticalPoint
from .continuation import Homotopy, Way, extensions, follow
from .eigenspaces import Request
from .morse import EFFECTIVITY, classify
from .outcomes import Outcome, Report, most_faithful
from .roots import System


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
        self.system: System = Interpolated(space) if interpolated else space
        self._base = space.admissible(np.zeros(space.length))
        if not space.constraints.homogeneous:
            smooth = space.solvers.definite(space.metric_matrix)
            self._base = self._base - smooth(space.quadratic.of(self._base))
        space.require_finite(self._base, "u = 0")
        pencil = Eigenproblem(space, space.quadratic)
        chosen = request.clusters(*self._enough(pencil, request))
        self._chosen = np.concatenate(chosen)
        self.clusters = [group - self._chosen[0] for group in chosen]
        values, modes = pencil.lowest(min(4 * self._chosen[-1] + 16, self._chosen[-1] + 60))
        # The sign of a function that is positive near one corner is the same on any ranks.
        tilt = space.variation(_tilt(problem), "a weight")
        self._modes = (
            modes * np.where(dot(space.comm, modes, space.mass @ tilt) < 0, -1, 1)[:, None]
        )
        self._values = values
        self._large, self.points = self._subspace()
        self.small = self._large.part(self._chosen)

    def solve(self, guesses: list[Array], report: Report) -> list[Outcome]:
        """Follow each guess."""
        outcomes: list[Outcome] = []
        for guess in guesses:
            report(len(outcomes) / len(guesses), f"guess {len(outcomes) + 1} of {len(guesses)}")
            start = np.zeros(len(self._modes))
            start[self._chosen] = guess
            outcomes.append(self._follow(start))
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
        large = Subspace(density, modes, table, weights.ravel(), inputs, load, space.comm)
        return large, inputs[density.x]

    def _follow(self, start: Array) -> Outcome:
        def on_mesh(way: Way) -> tuple[Array, int]:
            return follow(Homotopy(self.system, self._base + way()[0] @ self._modes))

        ways = extensions(self._large, start, self._values, self._chosen)
        ways.insert(1, lambda: (start, 0))
        rows = self._space.mass @ self._modes[self._chosen]
        return most_faithful(
            [partial(on_mesh, way) for way in ways],
            start[self._chosen],
            lambda x: dot(self._space.comm, rows, x - self._base),
        )


def _tilt(problem: Problem) -> Callable[[Array], Array]:
    low, high = bounding_box(problem.mesh)
    slope = np.array([7.0, 6.0, 5.0]) / np.where(high > low, high - low, 1.0)
    shares = np.linspace(1, 0.6, problem.components)[:, None]
    return lambda x: shares * np.exp(-slope @ (x - low[:, None]))
