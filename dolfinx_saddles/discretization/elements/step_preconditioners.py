"""Preconditioners for the matrix of dissipation.py, each kept for many steps. All is collective.

One is the LDLᵀ factorisation of an earlier matrix. The other needs only two problems of Helmholtz's
type. With the principal part A of the energy and a number s for each component, it is

    [ A + s M   -Bᵀ - A / s ]
    [   -B          -τK     ]

whose Schur complement is the product (M + s τK) M⁻¹ (M + A / s). For constant coefficients the
preconditioned eigenvalues lie in [1/2, 1] whatever the mesh and the step are; compare Axelsson,
Boyanova, Kronbichler, Neytcheva and Wu, "Numerical and computational efficiency of solvers for
two-phase problems".
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...algebra.factors import Factors
from ...algebra.linear import Solve
from ...algebra.operators import Operator
from ...algebra.saddle_point import SaddlePointSolvers
from ...algebra.solvers import Solvers
from ...support.parallel import Array, anywhere, total
from .sparse import SparseDiscretization

if TYPE_CHECKING:
    from .dissipation import ElementDissipation


@dataclass(frozen=True)
class PreconditionerOptions:
    """The tuning constants of `StepPreconditioner`.

    Attributes:
        always_factorised: Up to this many unknowns, and in 1D, each matrix is factorised.
        setup_cost: A new preconditioner costs about so many iterations. It is made once the old
            one has needed so many more than at first.
        max_ratio: Or once the step has changed by this factor.
        mostly_mass: Up to this ratio of a diagonal to that of its mass term, an incomplete
            factorisation is as good as a complete one.
        inner_rtol: The relative residual of an inner iteration for dual fields.
    """

    always_factorised: int = 2000
    setup_cost: int = 12
    max_ratio: float = 8.0
    mostly_mass: float = 40.0
    inner_rtol: float = 1e-8


OPTIONS = PreconditionerOptions()


class StepBlocks(NamedTuple):
    """The matrix [[primal, -couplingᵀ], [-coupling, -τ onsager]], or just its first block.

    Attributes:
        inertia: The multiple of the mass matrix that `primal` has beyond `hessian`, by unknown.
    """

    hessian: Operator
    primal: Operator
    coupling: Operator | None
    onsager: Operator | None
    tau: float
    inertia: Array

    def __matmul__(self, z: Array) -> Array:
        if self.coupling is None or self.onsager is None:
            return self.primal @ z
        step, potential = z[: len(self.inertia)], z[len(self.inertia) :]
        first = self.primal @ step - self.coupling.transposed(potential)
        return np.append(first, -(self.coupling @ step) - self.tau * (self.onsager @ potential))

    def assembled(self) -> Operator:
        """The whole as one sparse matrix."""
        if self.coupling is None or self.onsager is None:
            return self.primal
        return self.primal.bordered(-self.coupling.mat, -self.tau * self.onsager.mat)


class StepPreconditioner:
    """Chooses one of the two, and renews it when that pays.

    Args:
        uniform: Whether the matrices resemble one with constant coefficients.

    Attributes:
        inverse: The preconditioner.
        is_exact: Whether it is a factorisation of the last matrix,
        negative: and then the number of negative eigenvalues of G / τ + H.
        units: The size of each unknown, relative to that of u.
    """

    inverse: Solve
    units: Array

    def __init__(self, functional: SparseDiscretization, uniform: bool) -> None:
        self.options, self._uniform = functional.petsc_options, uniform
        self._comm, self._dim = functional.comm, functional.solvers.dim
        self._factors = [Factors(self._comm, self._dim) for _ in range(2)]
        self.is_exact, self.negative, self._each_time = False, 0, True
        self._tau, self._fewest, self._excess = math.nan, math.inf, 0.0

    def record(self, iterations: int) -> None:
        """Count the iterations that a solve has needed."""
        self._fewest = min(self._fewest, iterations)
        self._excess += iterations - (1 if self._is_factorisation else self._fewest)

    def update(
        self,
        owner: "ElementDissipation",
        functional: SparseDiscretization,
        x: Array,
        blocks: StepBlocks,
    ) -> None:
        """Make sure that the preconditioner suits a matrix."""
        self.is_exact = False
        near = 1 / OPTIONS.max_ratio <= blocks.tau / self._tau <= OPTIONS.max_ratio
        if near and self._excess < OPTIONS.setup_cost and not self._each_time:
            return
        # A factorisation that is released lends its symbolic part to the next.
        vars(self).pop("inverse", None)
        self._tau, self._fewest, self._excess = math.nan, math.inf, 0.0
        fit = _ConstantCoefficients(owner, functional.rescaled(x), blocks)
        self.units = np.append(np.ones(len(x)), fit.of_potentials)
        whole = self._solvers(0, len(self.units))
        self._each_time = self._dim == 1 or whole.size <= OPTIONS.always_factorised
        affordable = whole.affordable or functional.solvers.only_direct
        self._is_factorisation = self._each_time or (affordable and not self._uniform)
        if self.options.values.get("pc_type", "cholesky") != "cholesky":
            self._each_time = self._is_factorisation = False
        if self._is_factorisation:
            self._factorise(
                whole, blocks, owner.dual.count if owner.dual else 0, functional.space.size
            )
        else:
            self.inverse = self._block_inverse(owner, functional, blocks, fit)
        self._tau = blocks.tau

    def _solvers(self, which: int, length: int, near_kernel: Array | tuple[()] = ()) -> Solvers:
        size, none = self._comm.allreduce(length), np.empty((0, length))
        return Solvers(self._factors[which], size, self.options, none, (), near_kernel)

    def _factorise(self, whole: Solvers, blocks: StepBlocks, duals: int, unknowns: int) -> None:
        units = self.units
        solve, count = whole.counting(blocks.assembled().scaled(units))
        self.inverse = lambda r: units * solve(units * r)
        self.is_exact, self.negative = True, count - duals - (whole.size - unknowns)

    def _block_inverse(
        self,
        owner: "ElementDissipation",
        functional: SparseDiscretization,
        blocks: StepBlocks,
        fit: "_ConstantCoefficients",
    ) -> Solve:
        solvers, length = functional.solvers, len(blocks.inertia)
        if isinstance(solvers, SaddlePointSolvers):
            is_mixed = owner.is_mixed[functional.space.component]
            matrix = blocks.primal.plus(1.0, owner.mass.scaled(np.sqrt(fit.of_unknowns * is_mixed)))
            first = solvers.solver(matrix, OPTIONS.inner_rtol)
        else:
            matrix = fit.principal.plus(1.0, owner.mass.scaled(np.sqrt(fit.of_unknowns)))
            own = self._solvers(0, length, solvers.near_kernel)
            first = _helmholtz(own, matrix, fit.of_unknowns * owner.mass.diagonal())
        if (coupling := blocks.coupling) is None or blocks.onsager is None:
            return first
        s = fit.of_potentials
        other = owner.potential_mass.plus(blocks.tau, blocks.onsager.scaled(np.sqrt(s)))
        other = other.scaled(np.sqrt(s))
        same = (
            length == len(s) and other.is_close_to(matrix)
            if owner.is_mixed.all() and self._uniform
            else False
        )
        second = (
            first
            if same
            else _helmholtz(self._solvers(1, len(s)), other, s * owner.potential_mass.diagonal())
        )
        masks = owner.has_potential[owner.is_free], owner.is_free[owner.has_potential]
        inside, among = (slice(None) if mask.all() else mask for mask in masks)

        def inverse(r: Array) -> Array:
            step = first(r[..., :length])
            scaled = second(-s * (r[..., length:] + coupling @ step))
            step[..., inside] += scaled[..., among]
            return np.append(step, s * scaled, axis=-1)

        return inverse


def _helmholtz(solvers: Solvers, matrix: Operator, of_mass: Array) -> Solve:
    """A preconditioner for a stiffness matrix plus a mass matrix, whose diagonal is `of_mass`."""
    if "pc_type" in solvers.options.values:
        return solvers.multigrid(matrix)
    if not anywhere(solvers.comm, matrix.diagonal() > OPTIONS.mostly_mass * of_mass):
        return solvers.incomplete(matrix)
    return (
        solvers.direct(matrix, definite=True) if solvers.direct_pays else solvers.multigrid(matrix)
    )


class _ConstantCoefficients:
    """The number s of each component, from the traces of the matrices.

    Attributes:
        principal: A.
        of_unknowns: s for each unknown of u, and `of_potentials` for each one of μ.
    """

    def __init__(
        self, owner: "ElementDissipation", functional: SparseDiscretization, blocks: StepBlocks
    ) -> None:
        scales, own, count = functional.scales, functional.space.component, len(owner.conserved)
        assert isinstance(scales.principal, Operator)
        self.principal = scales.principal
        of_potentials = owner.component[owner.has_potential]

        def mean(diagonal: Array, components: Array, mass: Operator) -> Array:
            sums = [np.bincount(components, d, count) for d in (diagonal, mass.diagonal())]
            return np.nan_to_num(np.divide(*total(owner.comm, np.array(sums, dtype=float))))

        stiffness = mean(diagonal := self.principal.diagonal(), own, owner.mass)
        curvature = mean(np.abs(blocks.hessian.diagonal() - diagonal), own, owner.mass)
        curvature += scales.mode_mass_term
        s = curvature + mean(blocks.inertia * owner.mass.diagonal(), own, owner.mass)
        if blocks.onsager is not None:
            onsager = blocks.tau * mean(
                blocks.onsager.diagonal(), of_potentials, owner.potential_mass
            )
            conserved = np.maximum(curvature, np.sqrt(stiffness / onsager))
            mixed = np.where(owner.conserved, conserved, curvature + 1 / onsager)
            s = np.where(owner.is_mixed, np.where(onsager > 0, mixed, stiffness), s)
        self.of_unknowns, self.of_potentials = s[own], s[of_potentials]
