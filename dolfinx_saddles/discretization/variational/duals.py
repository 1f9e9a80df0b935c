"""The manifold ∂L/∂p = 0 of a problem with dual fields p. Everything here is collective.

Let K = [[H, Bᵀ], [B, -C]] be the Hessian of L, and A the metric. The retraction is the chord method
with the matrix N = [[A, Bᵀ], [B, -C / ε]], in two stages:

1. The solution (n, m) for the right-hand side (0, ∂L/∂p) gives the correction (n, m / ε). It solves
   the dual equations with the least change, in a norm in which u costs 1 / ε times as much as p. So
   an electric potential follows u, while incompressibility moves u along the normals A⁻¹ Bᵀ.
2. The solution (v, q) for (∂L/∂u, 0) gives the correction (0, q) of the multipliers. After it, the
   gradient A⁻¹ ∂L/∂u = v is tangent to the manifold.

A nearly incompressible material, with C far below ε B A⁻¹ Bᵀ, is thus treated like an
incompressible one, whose searches converge as quickly. That decides only their paths: the equations
and the eigenproblem always have the true C.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...algebra.linear import BorderedSolver, Solve
from ...algebra.operators import Operator
from ...algebra.retraction import multipliers
from ...algebra.saddle_point import DualBlock, SaddlePointSolvers
from ...algebra.solvers import Solvers
from ...support.errors import ConvergenceError, UnsuitedError, warn
from ...support.parallel import Array, anywhere, dot
from ..constraints import IntegralConstraints
from .assembly import FormIntegrals
from .scales import FormScales

_CONTRADICTION = (
    "The equations of the dual fields contradict the Dirichlet data: those change the volume of an "
    "incompressible body, or leave a net source without an outlet."
)


@dataclass(frozen=True)
class DualRetractionOptions:
    """The tuning constants of the retraction. Sizes are relative to the state, or the amplitude.

    Attributes:
        epsilon: The ε of the matrix N.
        rtol: The error that is left, which must not show in difference quotients.
        rounding: Corrections below this that no longer contract are rounding errors.
        linear_rtol: The relative residual of an iterative solve with N.
        contraction: N is factorised anew unless each correction is this fraction of the last.
        normal_part: The multipliers are fitted until the gradient's normal part is below this
            fraction of its tangent part.
        max_steps: The limit on the corrections of the first stage,
        max_fits: and of the second.
        max_halvings: The limit on halving a correction.
        incompatible: The net flux, relative to the gross one, that passes for the error of
            interpolating Dirichlet data.
        noticeable: Above this there is a warning.
    """

    epsilon: float = 0.01
    rtol: float = 1e-14
    rounding: float = 1e-10
    linear_rtol: float = 1e-5
    contraction: float = 0.1
    normal_part: float = 0.1
    max_steps: int = 40
    max_fits: int = 15
    max_halvings: int = 8
    incompatible: float = 1e-2
    noticeable: float = 1e-5


OPTIONS = DualRetractionOptions()


def with_metric(
    hessian: Operator, metric: Operator, is_dual: Array, factor: float = 1.0
) -> Operator:
    """[[A, Bᵀ], [B, -factor C]], from K and A."""
    matrix = hessian.plus(-1.0, hessian.scaled(1.0 - is_dual)).plus(1.0, metric)
    return matrix if factor == 1 else matrix.plus(factor - 1, hessian.scaled(1.0 * is_dual))


class DualConstraints(IntegralConstraints):
    """The equations of the dual fields, together with any integral constraints.

    Args:
        solvers: Those for definite matrices of all unknowns.
        amplitude: The size of u at which the energy becomes nonlinear.
    """

    def __init__(
        self, integrals: FormIntegrals, scales: FormScales, solvers: Solvers, amplitude: float
    ) -> None:
        super().__init__(integrals, True, lambda: scales.metric.riesz)
        self._forms, self._scales, self._plain, self.is_nonlinear = integrals, scales, solvers, True
        self._is_dual, self._amplitude = integrals.space.is_dual, amplitude
        self._last: bytes | None = None

    @cached_property
    def solvers(self) -> SaddlePointSolvers:
        """The solvers for matrices like K. The first call refuses an unstable problem."""
        bound, part, norms = self._forms.bound, self._scales.part, self._scales.norms
        if (block := bound.dual_block) is None or bound.statement.has_parameters_in_compliance:
            hessian, constants = self._forms.hessian(part.states[0]), self._dual_constants()
            weights = self._forms.weighted_l2_product(1.0 * bound.statement.is_dual) @ constants
            block = DualBlock(self._is_dual, hessian, norms, constants, weights)
        solvers = SaddlePointSolvers(self._plain, block, norms)
        if bound.dual_block is None:
            solvers.require_stable(self._normal_matrix(hessian))
            bound.dual_block = block
        return solvers

    def retract(self, x: Array, riesz: Solve) -> Array:
        # A problem that is unstable is refused here; any other failure is that of this state.
        _ = self.solvers
        try:
            return self._retracted(x, riesz)
        except ConvergenceError:
            return np.full_like(x, np.nan)

    def impose(self, x: Array, riesz: Solve, name: str) -> Array:
        try:
            x = self._retracted(x, riesz)
        except UnsuitedError:
            raise
        except ConvergenceError as error:
            raise UnsuitedError(
                f"The equations of the dual fields cannot be met near {name}. {error} Give a field "
                "that nearly meets them, or approach the load by continuation."
            ) from None
        if (excess := self._incompatibility(x, self._size(x))) > OPTIONS.noticeable:
            warn(
                f"{_CONTRADICTION} The excess, {excess:.0e} of the flux, is spread over the domain."
            )
        return x

    def _size(self, x: Array) -> float:
        # The origin is part of the field whose rounding errors the residual has.
        part, origin = self._scales.part, float(np.abs(self._forms.space.origin).max())
        return part.norm(x) + (self._amplitude + origin) * part.unit_norm

    def _retracted(self, x: Array, riesz: Solve) -> Array:
        if not anywhere(self._comm, x.tobytes() != self._last):
            return x
        block, size = self.solvers.dual, self._size(x)
        x = self._fitted(self._restored(block.normalized(x), size), size, riesz)
        if self._incompatibility(x, size) > OPTIONS.incompatible:
            raise UnsuitedError(f"{_CONTRADICTION} Correct them, or free a part of the boundary.")
        self._last = x.tobytes()
        return x

    def _incompatibility(self, x: Array, size: float) -> float:
        """The net flux of the data over the gross one, in the equations of the free constants."""
        if not len(kernel := self.solvers.dual.kernel):
            return 0.0
        assert self._scales.normal_solver is not None
        residual, hessian = self._forms.gradient(x), self._scales.normal_solver[1]
        zero = self._forms.space.unknowns(0 * self._forms.space.constant)
        of_the_data = residual - hessian @ ((x - zero) * ~self._is_dual)
        net = dot(self._comm, kernel, residual)
        gross = dot(self._comm, abs(kernel), abs(of_the_data))
        rounding = OPTIONS.rounding * size * np.array([*map(self._scales.part.dual_norm, kernel)])
        return float(np.max(np.maximum(np.abs(net) - rounding, 0.0) / (gross + rounding)))

    def _restored(self, x: Array, size: float) -> Array:
        """Stage 1, damped by the natural monotonicity test."""
        fresh = self._scales.normal_solver is None
        if fresh:
            self._factorise(x)
        step, length = self._correction(x)
        for _ in range(OPTIONS.max_steps):
            if not math.isfinite(length):
                break
            if length <= OPTIONS.rtol * size:
                return x - step
            following, shorter = self._correction(x - step)
            if not shorter <= OPTIONS.contraction * length and length <= OPTIONS.rounding * size:
                return x - step
            for _ in range(OPTIONS.max_halvings if fresh else 0):
                if shorter < length:
                    break
                step = step / 2
                following, shorter = self._correction(x - step)
            if shorter <= OPTIONS.contraction * length:
                x, step, length, fresh = x - step, following, shorter, False
                continue
            if fresh and not shorter < length:
                break
            x, fresh = x - step if shorter < length else x, True
            self._factorise(x)
            step, length = self._correction(x)
        raise ConvergenceError("The corrections do not contract, or the energy is not defined.")

    def _correction(self, x: Array) -> tuple[Array, float]:
        """The correction of stage 1, and its length."""
        assert self._scales.normal_solver is not None
        (solve, hessian), residual = self._scales.normal_solver, self._forms.gradient(x)
        if anywhere(self._comm, ~np.isfinite(residual)):
            return residual, math.inf
        step = solve(residual * self._is_dual)
        if isinstance(solve, BorderedSolver):
            excess = self.evaluate(x)[0] - self.targets
            step = step + np.linalg.solve(solve.schur, excess) @ solve.responses
        change = step * (self._is_dual & ~self.solvers.dual.is_multiplier) / OPTIONS.epsilon
        square = self._scales.metric.norm(step) ** 2 + abs(
            dot(self._comm, change, hessian @ change)
        )
        return np.where(self._is_dual, change, step), math.sqrt(square)

    def _fitted(self, x: Array, size: float, riesz: Solve) -> Array:
        """Stage 2. It stagnates along fields with C near ε B A⁻¹ Bᵀ, which need no fit."""
        previous, is_primal, may_be_stale = math.inf, ~self._is_dual, True

        def norm(residual: Array) -> float:
            return math.sqrt(abs(dot(self._comm, residual, riesz(residual))))

        for _ in range(OPTIONS.max_fits):
            assert self._scales.normal_solver is not None
            (solve, hessian), gradient = self._scales.normal_solver, self._forms.gradient(x)
            if anywhere(self._comm, ~np.isfinite(residual := gradient * is_primal)):
                raise ConvergenceError("The energy is not defined there.")
            if self.names:
                rows = self.gradients(x)
                residual -= multipliers(self._comm, rows, riesz(rows), residual) @ rows
            change = (step := solve(residual)) * self._is_dual
            normal, tangent = norm(image := hessian @ change), self._scales.metric.norm(step)
            if not max(OPTIONS.normal_part * tangent, OPTIONS.rtol * size) < normal < previous / 2:
                break
            mismatch = norm(gradient - image - self._forms.gradient(x - change))
            rounding = OPTIONS.rounding * (size + self._scales.part.dual_norm(x))
            if mismatch > max(OPTIONS.contraction * normal, rounding) and may_be_stale:
                self._factorise(x)
                previous, may_be_stale = math.inf, False
                continue
            x, previous = x - change, normal
            if anywhere(self._comm, image * self._is_dual):
                x = self._restored(x, size)
        return x

    def _factorise(self, x: Array) -> None:
        # A factorisation that is released lends its symbolic part to the next.
        self._scales.normal_solver = None
        hessian = self._forms.hessian(self._forms.space.dofs(x))
        solvers, matrix = self.solvers.bordered(self.gradients(x)), self._normal_matrix(hessian)
        self._scales.normal_solver = solvers.solver(matrix, OPTIONS.linear_rtol), hessian

    def _normal_matrix(self, hessian: Operator) -> Operator:
        return with_metric(hessian, self._scales.metric_matrix, self._is_dual, 1 / OPTIONS.epsilon)

    def _dual_constants(self) -> Array:
        """The constants of the dual components that have no Dirichlet data, as rows."""
        dofs = self._forms.bound.dofs
        space = self._forms.space
        is_dual = self._forms.statement.is_dual
        constants = space.constants()
        for c in np.flatnonzero(is_dual & ~dofs.pinned & ~dofs.is_nodal):
            constants[c] = space.to_vector(np.eye(len(is_dual))[c], "a constant", variation=True)
        return constants[is_dual & ~dofs.pinned]
