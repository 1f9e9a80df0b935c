"""The metric of a gradient flow on finite elements. Everything here is collective.

A component with a constant mobility m that is neither conserved nor coupled has G = M / m. For the
others K⁻¹ is dense or does not exist, so their potential μ is an unknown too. The Newton step δ is

    [ H + D M / τ   -Bᵀ ] [δ]     [ E'(u) + D M (u - b) / τ ]
    [     -B        -τK ] [μ] = - [       -B (u - b)        ]

where D holds those 1 / m, and B is the mass matrix between μ and u. The potential of a conserved
component has no Dirichlet condition, so that nothing flows through the boundary.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from ...algebra.gmres import PreconditionedGMRES
from ...algebra.linear import BorderedSolver
from ...algebra.operators import Operator
from ...algebra.saddle_point import SaddlePointSolvers
from ...algebra.tangents import TangentSpace
from ...energy.expressions import Expression
from ...energy.mobility import Mobility
from ...geometry.subspaces import dof_components
from ...support.errors import ConvergenceError
from ...support.parallel import Array, anywhere, dot, total
from ..dissipation import Correction, Dissipation, Residual, StepEquations
from .sparse import SparseDiscretization
from .step_preconditioners import StepBlocks, StepPreconditioner


@dataclass(frozen=True)
class _Onsager:
    """The definition of the form of K: ∫ Σ m ∇v · ∇w where conserved, and ∫ Σ m v w elsewhere."""

    mobility: Expression
    conserved: tuple[bool, ...]

    def __call__(self, statement: Any) -> ufl.Form:
        trial, test = ufl.TrialFunction(statement.space), ufl.TestFunction(statement.space)
        v, w = ([f[at] if at else f for at in np.ndindex(f.ufl_shape)] for f in (trial, test))
        v, w = (
            [ufl.grad(f) if c else f for f, c in zip(fs, self.conserved, strict=True)]
            for fs in (v, w)
        )
        pairs = np.argwhere(np.equal.outer(self.conserved, self.conserved)).tolist()
        integrand = sum(self.mobility[a, b] * ufl.inner(v[b], w[a]) for a, b in pairs)
        if isinstance(integrand, ufl.classes.Zero):
            raise ValueError("mobility must be positive.")
        # A mobility that varies is not worth more points than a quadratic one.
        most = 4 * statement.u.ufl_element().embedded_superdegree
        degree = min(ufl.algorithms.estimate_total_polynomial_degree(integrand), most)
        return integrand * ufl.dx(domain=statement.domain, degree=degree)


class ElementDissipation(Dissipation[SparseDiscretization]):
    """The matrices live on the *full* unknowns, which include the dofs with Dirichlet data."""

    def __init__(self, functional: SparseDiscretization, mobility: Mobility) -> None:
        super().__init__(functional, mobility)
        if any(self.conserved[sub.components].any() for sub in functional.problem.data.nodal.unit):
            raise ValueError("A field of unit length cannot be conserved; leave out conserved.")
        space, self.comm = functional.problem.function_space, functional.comm
        self._full = full = functional.space.layout.without_dirichlet(space)
        self.is_free = full.select(functional.space.layout.numbers.ravel()) >= 0
        self.component = full.select(dof_components(space))
        self.mass = functional.mass
        self.full_mass = (
            self.mass if full is functional.space.layout else full.assemble(functional.mass_form())
        )
        is_nodal = total(self.comm, functional.space.constants().sum(axis=1)) > 0
        constants = np.diag(1.0 * is_nodal)[:, self.component]
        self._full_weights = self.full_mass @ constants
        self.weights = self._full_weights[:, self.is_free]
        self.volumes = total(self.comm, np.vecdot(self._full_weights, constants))

        diagonal = [row[c] for c, row in enumerate(mobility.entries)]
        plain = [not isinstance(m, list) and m > 0 for m in diagonal]
        plain = np.array(plain) & ~self.conserved & ~mobility.coupled.any(axis=1)
        self._inverses = np.array(
            [1 / m if p else 0.0 for m, p in zip(diagonal, plain, strict=True)]
        )
        self.is_mixed = ~plain & ~self.at_equilibrium
        self.has_potential = self.is_mixed[self.component]
        self.has_potential &= self.is_free | self.conserved[self.component]
        self.coupling = self._block(self.full_mass, self.has_potential, self.is_free)
        self._onsager: Operator | None = None
        self.preconditioner = StepPreconditioner(functional, self._has_uniform_blocks(functional))
        self.dual = getattr(functional.solvers, "dual", None)
        self.has_potentials = bool(self.is_mixed.any())
        self.is_floating = total(self.comm, constants @ ~self.is_free) == 0

    def _has_uniform_blocks(self, functional: SparseDiscretization) -> bool:
        """Whether the step's matrix resembles one with constant coefficients."""
        held = anywhere(self.comm, self.has_potential & ~self.is_free)
        simple = self.mobility.constant is not None and not self.mobility.coupled.any()
        simple = (
            simple and not functional.solvers.only_direct and functional.problem.long_range is None
        )
        return simple and functional.is_mildly_nonlinear and not (held or self.at_equilibrium.any())

    def boundary_values(self, functional: SparseDiscretization) -> Array:
        if (lift := functional.space.lift) is None:
            return np.zeros(np.count_nonzero(~self.is_free))
        return self._full.select(lift)[~self.is_free]

    def boundary_integrals(self, functional: SparseDiscretization) -> Array:
        weights = self._full_weights[:, ~self.is_free]
        return dot(self.comm, weights, self.boundary_values(functional))

    def stiffnesses(self, functional: SparseDiscretization) -> Array:
        own, count = functional.space.component, len(self.conserved)
        matrices = functional.scales.metric_matrix, self.mass
        stiff, mass = total(
            self.comm, np.array([np.bincount(own, m.diagonal(), count) for m in matrices])
        )
        return np.where(mass > 0, stiff / mass, 0.0)

    def linearized(
        self,
        functional: SparseDiscretization,
        x: Array,
        residual: Residual,
        multipliers: Array,
        border: Array,
        tau: float,
        damping: float,
    ) -> "_ElementEquations":
        hessian = functional.second_derivative(x, multipliers)
        roots = np.sqrt(self._inverses / tau + damping * self.at_equilibrium)[self.component]
        constraints, tangents, coupling = functional.constraints, TangentSpace(), self.coupling
        if constraints.is_nodal:
            force = self.force(residual, roots)
            tangents, curvature = (
                constraints.tangent_space(x, force),
                constraints.curvature(x, force),
            )
            hessian = hessian if curvature is None else hessian.plus_diagonal(curvature)
            coupling = coupling and tangents.after_projection(coupling)
        matrix = hessian
        if not self.is_mixed.all():
            matrix = hessian.plus(1.0, self.mass.scaled(roots[self.is_free]))
        if isinstance(functional.solvers, SaddlePointSolvers):
            matrix = functional.solvers.pinned(matrix)
        if tangents.codimension:
            diagonal = np.abs(matrix.diagonal()) + functional.scales.metric_matrix.diagonal()
            matrix = tangents.restricted(matrix, diagonal)
        held = self.weights[self.conserved & self.at_equilibrium]
        blocks = StepBlocks(
            hessian,
            matrix,
            coupling,
            self._onsager_at(functional, x),
            tau,
            roots[self.is_free] ** 2,
        )
        self.preconditioner.update(self, functional, x, blocks)
        return _ElementEquations(
            self, blocks, roots, tangents, np.vstack([border, held]), len(border)
        )

    def change_of(self, residual: Residual) -> Array:
        """u - b on the full unknowns."""
        change = np.zeros(len(self.is_free))
        change[self.is_free] = residual.change
        if residual.boundary_change is not None:
            change[~self.is_free] = residual.boundary_change
        return change

    def force(self, residual: Residual, roots: Array) -> Array:
        """The first row of the residual: E'(u) + D M (u - b) / τ - Bᵀμ, for D / τ = `roots`²."""
        force = residual.gradient
        if not self.is_mixed.all():
            force = (
                force
                + (roots * (self.full_mass @ (roots * self.change_of(residual))))[self.is_free]
            )
        if self.coupling is not None and residual.potential is not None:
            force = force - self.coupling.transposed(residual.potential)
        return force

    def _onsager_at(self, functional: SparseDiscretization, x: Array) -> Operator | None:
        if self.is_mixed.any() and (self._onsager is None or self.mobility.constant is None):
            # Entries of one, scaled afterwards, let all constant mobilities share a compiled form.
            mobility, scale = self.mobility, np.ones(len(self.conserved))
            expression = mobility.expression(functional.problem)
            if (constant := mobility.constant) is not None and not mobility.coupled.any():
                expression = ufl.as_matrix(np.eye(len(scale)).tolist())
                scale = np.sqrt(np.diag(constant))
            form = functional.bilinear_form(_Onsager(expression, tuple(mobility.conserved)), x)
            whole = self._full.assemble(form).scaled(scale[self.component])
            if anywhere(self.comm, ~np.isfinite(whole.diagonal())):
                raise ConvergenceError("the mobility is NaN or infinite.")
            self._onsager = self._block(whole, self.has_potential, self.has_potential)
        return self._onsager

    def _block(self, matrix: Operator, rows: Array, columns: Array) -> Operator | None:
        return matrix.block(rows, columns) if self.is_mixed.any() else None

    @cached_property
    def potential_mass(self) -> Operator:
        """The mass matrix of the potentials."""
        return self.full_mass.block(self.has_potential, self.has_potential)

    @cached_property
    def gmres(self) -> PreconditionedGMRES:
        """The iteration for δ and μ together."""
        leading, options = int(self.is_free.sum()), self.preconditioner.options
        return PreconditionedGMRES(
            self.comm, leading + int(self.has_potential.sum()), leading, options
        )


class _ElementEquations(StepEquations):
    def __init__(
        self,
        owner: ElementDissipation,
        blocks: StepBlocks,
        roots: Array,
        tangents: TangentSpace,
        border: Array,
        count: int,
    ) -> None:
        self._owner, self._blocks, self._roots, self._count = owner, blocks, roots, count
        self.hessian, self._length = blocks.hessian, border.shape[1]
        self._tangents, border = tangents, tangents.project(border)
        self._inverse = inverse = owner.preconditioner.inverse
        self._is_exact, self._bordered = owner.preconditioner.is_exact, None
        negative = owner.preconditioner.negative
        if len(border):
            rows = np.pad(border, ((0, 0), (0, int(owner.has_potential.sum()))))
            self._bordered = BorderedSolver(owner.comm, inverse, rows)
            negative -= int(np.sum(np.linalg.eigvalsh(self._bordered.schur) <= 0))
        self.is_indefinite = self._is_exact and negative > 0

    def solve(self, residual: Residual, rtol: float) -> Correction:
        owner, blocks, length = self._owner, self._blocks, self._length
        right, potential = -self._tangents.project(owner.force(residual, self._roots)), np.empty(0)
        if owner.dual is not None:
            right = owner.dual.compatible(right)
        if blocks.coupling is not None and blocks.onsager is not None:
            moved = (owner.full_mass @ owner.change_of(residual))[owner.has_potential]
            potential = 0 * moved if residual.potential is None else residual.potential
            moved += blocks.tau * (blocks.onsager @ potential)
            right = np.append(right, moved)
        z = self._solved(right, rtol)
        multipliers = np.empty(0)
        if self._bordered and self._count:
            multipliers = -self._bordered.multipliers(self._inverse(right - blocks @ z))
        step = z[:length] if owner.dual is None else owner.dual.normalized(z[:length])
        return Correction(
            self._tangents.project(step), potential + z[length:], multipliers[: self._count]
        )

    def _solved(self, right: Array, rtol: float) -> Array:
        owner, inverse = self._owner, self._bordered or self._inverse
        if self._is_exact:
            return inverse(right)
        units = owner.preconditioner.units

        def operator(y: Array) -> Array:
            return inverse(self._blocks @ (units * y)) / units

        try:
            return units * owner.gmres(operator, inverse(right) / units, rtol)
        finally:
            owner.preconditioner.record(owner.gmres.iterations)
