"""The eigenfunctions of the quadratic part on finite elements, for search extension."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...algebra.linear import Solve
from ...algorithms.extension.eigenspaces import EigenspaceRequest, SubspaceEnergy, positive_shift
from ...algorithms.extension.homotopies import Extended, Penalty, extend
from ...core.states import finite_state, l2_norm
from ...geometry.cells import owned_cells, quadrature, values_in_cells
from ...geometry.fields import Field
from ...support.parallel import Array, dot
from ...support.progress import Report
from ..modal import TabulatedSubspace
from .hessian import ElementHessian
from .interpolated import InterpolatedSystem
from .reduced import AssembledSubspace

if TYPE_CHECKING:
    from .functional import FiniteElements

# A weight that decays at these rates over the box sees only one corner of an eigenfunction.
_DECAY = np.array([7.0, 6.0, 5.0])


@dataclass(frozen=True)
class EigenbasisOptions:
    """The tuning constants of the grouping of eigenvalues into multiple ones.

    Attributes:
        beyond: The number of eigenpairs that are computed beyond the chosen ones.
        max_chosen: The chosen ones end here, so that all stay within the eigensolver's limit.
        max_error: An eigenvalue's error counts up to this fraction of it. The errors of unresolved
            modes would otherwise merge all higher eigenvalues.
        safety: The factor that turns an error estimate into a bound.
    """

    beyond: int = 12
    max_chosen: int = 440
    max_error: float = 0.15
    safety: int = 2


OPTIONS = EigenbasisOptions()


class ElementEigenbasis[F: "FiniteElements"]:
    """An `Eigenbasis`, and the `Complement` of its span. All ranks work on each guess together."""

    def __init__(self, functional: F, request: EigenspaceRequest, interpolated: bool) -> None:
        self._comm, nonlinear = functional.comm, functional.constraints.is_nonlinear
        self._base, unstable = functional.constraints.project(np.zeros(functional.space.length)), 0
        if functional.space.lift is not None:
            smooth = functional.solvers.definite(functional.scales.metric_matrix)
            self._base = self._base - smooth(functional.scales.principal.of(self._base))
        if not nonlinear:
            finite_state(functional, functional.space.to_function(self._base), "u = 0")
            unstable = functional.hessian(self._base).likely_index() if request.uses_default else 0
        self.functional = functional = functional.rescaled(self._base)
        self.system = InterpolatedSystem(functional) if interpolated else functional
        self._interpolated = self.system if isinstance(self.system, InterpolatedSystem) else None
        request = request.completed(unstable)
        quadratic = functional.hessian(self._base, principal=True)
        clusters = request.clusters(*self._eigenvalues(quadratic, request))
        chosen = np.concatenate(clusters)
        self.clusters = [group - chosen[0] for group in clusters]
        values, modes = quadratic.eigenpairs(chosen[-1] + 1 + OPTIONS.beyond)
        self._quadratic = quadratic.matrix
        self._values, self.others = values[chosen], np.delete(values, chosen)
        self._other_rows = functional.mass @ np.delete(modes, chosen, axis=0)
        self._modes = self._oriented(modes[chosen])
        self._rows = functional.mass @ self._modes
        self.subspace: SubspaceEnergy
        if functional.density.semilinear and not (nonlinear or functional.integrals.long_range):
            self.subspace = self._tabulated()
        else:
            data = (
                positive_shift(functional.scales.mass_term, values),
                functional,
                self._base,
                self._modes,
            )
            self.subspace = AssembledSubspace(self._values, *data)

    def projected(self, field: Field) -> tuple[Array, float]:
        v = self.functional.variation(field, "combination")
        return dot(self._comm, self._rows, v), l2_norm(self.functional, v)

    def extend_all(self, guesses: list[Array], report: Report) -> list[Extended]:
        results: list[Extended] = []
        for guess in guesses:
            report(len(results) / len(guesses), f"guess {len(results) + 1} of {len(guesses)}")
            results.append(extend(self.subspace, guess, self, self._base + guess @ self._modes))
        return results

    def map[T, R](self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        return [function(item) for item in items]

    def coefficients(self, x: Array) -> Array:
        return dot(self._comm, self._rows, x - self._base)

    def outside(self, residual: Array) -> Array:
        return residual - dot(self._comm, self._modes, residual) @ self._rows

    def penalty_term(self, x: Array, penalty: Penalty) -> Array:
        functional, (a, b, excess, rows) = self.functional, self._low_rank_form(penalty)
        rest = x - self._base - self.coefficients(x) @ self._modes
        sparse = a * (self._quadratic @ rest) + b * (functional.mass @ rest)
        return self.outside(sparse - excess * dot(self._comm, rows, rest) @ rows)

    def penalised_solver(self, x: Array, weight: float, penalty: Penalty) -> Solve:
        """The penalty is sparse plus a term of low rank, for which Woodbury's formula solves."""
        functional, (a, b, excess, rows) = self.functional, self._low_rank_form(penalty)
        hessian = functional.hessian(x)
        jacobian = self._interpolated.jacobian(x) if self._interpolated else hessian.matrix
        shifted = jacobian.plus(weight * a, self._quadratic)
        shifted = shifted.plus(weight * b, functional.mass)
        solve = (self._interpolated or hessian).solver_for(shifted)
        responses, excess = solve(rows), weight * excess
        coupling = np.eye(len(rows)) - excess[:, None] * dot(self._comm, rows, responses)

        def corrected(residual: Array) -> Array:
            first = solve(residual)
            along = excess * dot(self._comm, rows, first)
            return first + np.linalg.solve(coupling, along) @ responses

        return corrected

    def _low_rank_form(self, penalty: Penalty) -> tuple[float, float, Array, Array]:
        """The a, b, e and rows r with which the penalty is a Q + b M - Σ e r rᵀ."""
        if not penalty.magnitude:
            return 1.0, -penalty.shift, self._values - penalty.shift, self._rows
        below = self._other_rows[self.others < penalty.shift]
        excess = penalty.magnitude * np.repeat([1.0, 2.0], [len(self._rows), len(below)])
        return 0.0, penalty.magnitude, excess, np.vstack([self._rows, below])

    def _eigenvalues(
        self, quadratic: ElementHessian, request: EigenspaceRequest
    ) -> tuple[Array, Array]:
        """The eigenvalues through the requested cluster, and bounds on their errors."""
        errors: list[float] = []
        count = int(request.modes or quadratic.inertia(request.eigenvalue or 0.0) or 0) + 4
        while count <= OPTIONS.max_chosen:
            values, modes = quadratic.eigenpairs(count)
            for value, mode in zip(values[len(errors) :], modes[len(errors) :], strict=True):
                errors.append(OPTIONS.safety * quadratic.error(value, mode))
            sizes = values + positive_shift(self.functional.scales.mass_term, values)
            capped = np.minimum(errors, OPTIONS.max_error * sizes)
            if request.is_covered(values, capped) or count >= quadratic.size:
                return values, capped
            count += count // 2
        raise ValueError(
            f"The eigenspace lies beyond the limit of {OPTIONS.max_chosen} eigenfunctions, or the "
            "mesh is too coarse to separate it from its neighbours."
        )

    def _tabulated(self) -> TabulatedSubspace:
        functional, problem = self.functional, self.functional.problem
        density, cells = functional.density, slice(owned_cells(problem.mesh))
        degree = min(density.quadrature_degree, 2 * problem.degree + 2)
        points, weights = quadrature(problem.mesh, degree)

        def values(x: Array, variation: bool) -> Array:
            function = functional.space.to_function(x, variation=variation)
            return values_in_cells(function, cells, points).reshape(problem.components, -1)

        def flat(value: Array) -> Array:
            return value.reshape(*value.shape[:-2], weights.size) if np.ndim(value) else value

        inputs = {terminal: flat(value) for terminal, value in problem.terms.inputs(points).items()}
        inputs[density.u] = values(self._base, False).reshape(*density.u.ufl_shape, weights.size)
        table = np.array([values(mode, True) for mode in self._modes])
        load = dot(self._comm, self._modes, functional.quadratic.of(self._base))
        data = density, table, weights.ravel(), inputs, load, self._comm
        return TabulatedSubspace(self._values, functional.scales.mass_term, *data)

    def _oriented(self, modes: Array) -> Array:
        """The modes, positive near one corner, whatever signs the eigensolver gave them."""
        functional, (low, high) = self.functional, self.functional.space.corners
        slope = _DECAY / np.where(high > low, high - low, 1.0)
        scales = np.linspace(1, 0.6, functional.problem.components)[:, None]
        weight = functional.variation(
            lambda x: scales * np.exp(-slope @ (x - low[:, None])), "a weight"
        )
        return modes * np.copysign(1, dot(self._comm, modes, functional.mass @ weight))[:, None]
