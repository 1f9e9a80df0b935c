"""Search extension with finite elements: from eigenfunctions to guesses to solutions."""

from collections.abc import Callable, Sequence

import numpy as np

from ...algebra.eigen import MOST_EIGENPAIRS
from ...algebra.linear import Solve
from ...discretization.elements import FiniteElements
from ...discretization.elements.hessian import ElementHessian
from ...discretization.elements.interpolated import Interpolated
from ...discretization.elements.reduced import Reduced
from ...discretization.modal import Modal, Small, Subspace
from ...discretization.protocol import Discretization
from ...discretization.states import finite_state, l2_length
from ...geometry.cells import bounding_box, owned_cells, quadrature, values_in_cells
from ...geometry.fields import Field
from ...support.parallel import Array, dot
from ...support.progress import Report
from .curves import MOST_GAPS, Outcome, Penalty, extend
from .eigenspaces import Request

# The eigenvalues beyond the chosen ones that are computed, to find gaps among multiple ones.
_BEYOND = 3 * MOST_GAPS
# The chosen ones end here, so that a cluster and those beyond stay in the eigensolver's limit.
_MOST_CHOSEN = MOST_EIGENPAIRS - 60
# The errors of a mesh that does not resolve a mode would merge all higher ones, so they count only
# up to this share of the eigenvalue.
_MOST_ERROR = 0.15
# An estimate becomes a bound by this factor, as the indicator's effectivity varies so much.
_CAUTION = 2
# A weight that decays at these rates over the box sees only one corner of an eigenfunction.
_DECAY = np.array([7.0, 6.0, 5.0])


class OnElements:
    """Finite elements on any mesh; all ranks work on each guess together. Provides `Complement`.

    Attributes:
        clusters: The positions within `small` of the functions of each eigenvalue.
        small: The Galerkin equations on the chosen eigenfunctions.
    """

    def __init__(self, space: Discretization, request: Request, interpolated: bool) -> None:
        assert isinstance(space, FiniteElements)
        self._base, unstable = np.zeros(space.length), 0
        if not space.curved:
            self._base = space.admissible(self._base)
        if space.lift is not None:
            smooth = space.solvers.definite(space.scales.metric_matrix)
            self._base = self._base - smooth(space.scales.reference.of(self._base))
        if not space.curved:
            finite_state(space, space.function(self._base), "u = 0")
            unstable = space.hessian(self._base).likely_negative() if request.is_open else 0
        self.space = space = space.rescaled(self._base)
        self.system: Interpolated | FiniteElements = Interpolated(space) if interpolated else space
        request = request.completed(unstable)
        quadratic = ElementHessian(space, self._base, space.scales.reference, whole=False)
        clusters = request.clusters(*self._enough(quadratic, request))
        chosen = np.concatenate(clusters)
        self.clusters = [group - chosen[0] for group in clusters]
        values, modes = quadratic.lowest(chosen[-1] + 1 + _BEYOND)
        self._values, self.others = values[chosen], np.delete(values, chosen)
        self._other_rows = space.mass @ np.delete(modes, chosen, axis=0)
        self._modes = _oriented(space, modes[chosen])
        self._rows = space.mass @ self._modes
        basis = Modal(self._values, space.scales.mass_term, space.options)
        pointwise = space.terms.density.semilinear and not space.curved
        self.small: Small = (
            self._subspace(basis) if pointwise else Reduced(space, basis, self._base, self._modes)
        )

    def projected(self, field: Field) -> tuple[Array, float]:
        """A field's coefficients in the chosen eigenfunctions, and its L² norm."""
        v = self.space.variation(field, "combination")
        return dot(self.space.comm, self._rows, v), l2_length(self.space, v)

    def solve(self, guesses: list[Array], report: Report) -> list[Outcome]:
        """Follow each guess."""
        outcomes: list[Outcome] = []
        for guess in guesses:
            report(len(outcomes) / len(guesses), f"guess {len(outcomes) + 1} of {len(guesses)}")
            outcomes.append(extend(self.small, guess, self, self._base + guess @ self._modes))
        return outcomes

    def shared[T, R](self, work: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """The results of some work on each item, on which all ranks work together."""
        return [work(item) for item in items]

    def _enough(self, quadratic: ElementHessian, request: Request) -> tuple[Array, Array]:
        """Eigenvalues through the cluster asked for, with bounds on their errors."""
        errors: list[float] = []
        count = int(request.modes or quadratic.count(request.eigenvalue or 0.0) or 0) + 4
        while count <= _MOST_CHOSEN:
            values, modes = quadratic.lowest(count)
            for value, mode in zip(values[len(errors) :], modes[len(errors) :], strict=True):
                errors.append(_CAUTION * quadratic.error(value, mode))
            capped = np.minimum(errors, _MOST_ERROR * (values + self.space.scales.mass_term))
            if request.covered(values, capped) or count >= quadratic.size:
                return values, capped
            count += count // 2
        raise ValueError(
            f"The eigenspace lies beyond the limit of {_MOST_CHOSEN} eigenfunctions, or the mesh "
            "is too coarse to separate it from its neighbours."
        )

    def _subspace(self, basis: Modal) -> Subspace:
        space, problem = self.space, self.space.problem
        density, cells = problem.terms.density, slice(owned_cells(problem.mesh))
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
            for terminal, value in problem.terms.inputs(points).items()
        }
        inputs[density.u] = values(self._base, False).reshape(*density.u.ufl_shape, weights.size)
        table = np.array([values(mode, True) for mode in self._modes])
        load = dot(space.comm, self._modes, space.quadratic.of(self._base))
        return Subspace(density, basis, table, weights.ravel(), inputs, load, space.comm)

    def outside(self, residual: Array) -> Array:
        return residual - dot(self.space.comm, self._modes, residual) @ self._rows

    def force(self, x: Array, penalty: Penalty) -> Array:
        space, (a, b, excess, rows) = self.space, self._parts(penalty)
        rest = x - self._base - self.coefficients(x) @ self._modes
        sparse = a * (space.scales.reference @ rest) + b * (space.mass @ rest)
        return self.outside(sparse - excess * dot(space.comm, rows, rest) @ rows)

    def penalised(self, x: Array, weight: float, penalty: Penalty) -> Solve:
        """The penalty is sparse but for a few modes, which Woodbury's formula takes out."""
        space, (a, b, excess, rows) = self.space, self._parts(penalty)
        shifted = self.system.jacobian(x).plus(weight * a, space.scales.reference)
        solve = self.system.inverse(shifted.plus(weight * b, space.mass), x)
        responses, excess = solve(rows), weight * excess
        coupling = np.eye(len(rows)) - excess[:, None] * dot(space.comm, rows, responses)

        def corrected(residual: Array) -> Array:
            first = solve(residual)
            along = excess * dot(space.comm, rows, first)
            return first + np.linalg.solve(coupling, along) @ responses

        return corrected

    def _parts(self, penalty: Penalty) -> tuple[float, float, Array, Array]:
        """It is a Q + b M, less some multiples of the squares of rows: a, b, those and the rows."""
        if not penalty.level:
            return 1.0, -penalty.pivot, self._values - penalty.pivot, self._rows
        below = self._other_rows[self.others < penalty.pivot]
        excess = penalty.level * np.repeat([1.0, 2.0], [len(self._rows), len(below)])
        return 0.0, penalty.level, excess, np.vstack([self._rows, below])

    def coefficients(self, x: Array) -> Array:
        return dot(self.space.comm, self._rows, x - self._base)


def _oriented(space: FiniteElements, modes: Array) -> Array:
    """The modes, positive near one corner, whatever signs the eigensolver gave them."""
    low, high = bounding_box(space.problem.mesh)
    slope = _DECAY / np.where(high > low, high - low, 1.0)
    shares = np.linspace(1, 0.6, space.problem.components)[:, None]
    tilt = space.variation(lambda x: shares * np.exp(-slope @ (x - low[:, None])), "a weight")
    return modes * np.copysign(1, dot(space.comm, modes, space.mass @ tilt))[:, None]
