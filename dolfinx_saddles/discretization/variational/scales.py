"""The energy norm, the metric and the amplitude of a form. Everything here is collective."""

import math
from collections.abc import Sequence
from functools import cache, cached_property, partial

import numpy as np

from ...algebra.linear import Solve
from ...algebra.metric import Metric
from ...algebra.operators import Operator
from ...algebra.saddle_point import on_block
from ...algebra.scalar import sign_changes
from ...algebra.solvers import Solvers
from ...core.amplitude import mass_weight, nonlinear_amplitude
from ...support.parallel import Array, dot, largest, total
from ..elements.layout import Assembled
from ..elements.moduli import OPTIONS
from . import forms
from .assembly import FormIntegrals
from .estimate import HierarchicalEstimator
from .moduli import JetProduct, ModuliAverages

# Moduli beyond these come only from the regularisation of |∇u| at zero.
_DEGENERATE, _SINGULAR = 1e-45, 1e45
# The binary exponents of the amplitudes at which a degenerate energy is probed.
_EXPONENTS = range(-60, 61, 4)
# A mass matrix on facets is below this multiple of its diagonal, for all common elements.
_FACET_BOUND = 8.0
# Up to this many unknowns a few solves repay the factorisation that solves quickest.
_QUICKLY_FACTORISED = 5000


class PrincipalPart:
    """The inner product of moduli.py at some states, plus the facet terms of the Hessian.

    Args:
        states: Local dof values.
        moduli: The moduli at these, if they are known.
    """

    def __init__(
        self, integrals: FormIntegrals, states: Sequence[Array], moduli: Sequence[Array] = ()
    ) -> None:
        self.integrals, self.states, self._moduli = integrals, states, moduli
        self._statement, self._dofs = integrals.statement, integrals.bound.dofs
        volumes, diameter = integrals.bound.cell_volumes, self._dofs.diameter
        self.averages = ModuliAverages(self._statement, integrals.comm, volumes, diameter)
        self.volume = float(total(integrals.comm, volumes.sum()))

    @cached_property
    def product(self) -> JetProduct:
        """T, with a mass term that gives constants a norm; far less of one for a pinned field."""
        moduli, self._moduli = self._moduli or [*map(self.integrals.moduli, self.states)], ()
        self.averages.require_convex(moduli[0])
        product = self.averages.product(self._regular(moduli))
        if self._is_degenerate(product):
            product = self.averages.product([self.integrals.moduli(self._balanced())])
        # What remains without stiffness has only facet terms, or a second derivative of zero here.
        sizes = product.derivatives + product.values
        values = product.values + np.where(sizes > 0, 0.0, sizes.max() or 1.0)
        floor = product.derivatives * np.where(self._dofs.pinned, OPTIONS.softest, 1.0)
        count = np.arange(len(sizes))
        product.tensor[:, count, count] += floor + values - product.values
        return product._replace(values=values)

    @property
    def stiffness(self) -> Array:
        """For each component, the size of the form for functions of the domain's scale."""
        return np.where((own := self.product.derivatives) > 0, own, self.product.values)

    @property
    def is_computed(self) -> bool:
        """Whether `product` has been asked for."""
        return "product" in vars(self)

    @property
    def unit_norm(self) -> float:
        """About the energy norm of a smooth primal field of height one."""
        return math.sqrt(self.volume * self.stiffness[~self._statement.is_dual].min())

    @cached_property
    def estimator(self) -> HierarchicalEstimator:
        """The estimator of the error in this norm."""
        return HierarchicalEstimator(self.integrals, self.product.tensor)

    @cached_property
    def cell_matrix(self) -> Assembled:
        """The form of T, in the dual fields too."""
        return self.integrals.jet_product(self.product.tensor, self.integrals.space.lift)

    @cached_property
    def facet_matrix(self) -> Operator | None:
        """The facet terms in the primal fields; where one is negative, a bound on its modulus."""
        if not any(
            self._statement.degree_in(i.integrand()) > 1 for i in self._statement.other_integrals
        ):
            return None
        whole = self.integrals.matrix(forms.facet_hessian, self.states[0])
        matrix = whole.scaled(1.0 - self.integrals.space.is_dual)
        if not math.isfinite(largest(self.integrals.comm, np.abs(diagonal := matrix.diagonal()))):
            return None
        return matrix.plus_diagonal(_FACET_BOUND * np.maximum(-diagonal, 0.0))

    @cached_property
    def matrix(self) -> Operator:
        """The whole form on the primal fields."""
        matrix: Operator = self.cell_matrix
        if self._statement.dual:
            matrix = matrix.scaled(1.0 - self.integrals.space.is_dual)
        return matrix if self.facet_matrix is None else matrix.plus(1.0, self.facet_matrix)

    def norm(self, x: Array) -> float:
        """The energy norm of u - origin."""
        x = x * ~self.integrals.space.is_dual if self._statement.dual else x
        facets = self.facet_matrix and dot(self.integrals.comm, x, self.facet_matrix @ x)
        return math.sqrt(abs(self.cell_matrix.square(x) + (facets or 0.0)))

    def dual_norm(self, x: Array) -> float:
        """The norm of the dual fields."""
        if not self._statement.dual:
            return 0.0
        p = x * self.integrals.space.is_dual
        return math.sqrt(abs(dot(self.integrals.comm, p, self.cell_matrix @ p)))

    def amplitude(self) -> float:
        """The distance from the origin at which the energy or a dual's equation is not linear."""
        integrals, space, comm = self.integrals, self.integrals.space, self.integrals.comm
        wave, is_dual = self._dofs.wave, self._dofs.is_dual
        weights = np.random.default_rng(0).uniform(0.5, 1.5, space.problem.components)
        stiffness = float(np.mean(self.stiffness[~self._statement.is_dual]))

        def action(t: float) -> Array:
            u = space.constant + t * wave
            if self._statement.has_restricted_domain and math.isnan(
                0 * integrals.scalar(forms.energy, u)
            ):
                return np.full_like(wave, np.nan)
            return integrals.vector(
                forms.hessian_action, u, {forms.direction(self._statement): wave}
            )

        first = action(0.0) if self._statement.dual else 0 * wave
        # A sum over the dual rows needs no communication between the cells of two ranks.
        test = (
            is_dual
            * weights[self._dofs.component]
            * (2 + np.cos(self._dofs.points.sum(axis=0) / self._dofs.diameter))
            if self._statement.dual
            else first
        )
        coupling = abs(total(comm, first @ test)) or math.inf

        def curvature(t: float) -> float:
            own = action(t)
            primal, change = total(comm, [own @ wave, (own - first) @ test])
            return float(primal / self.volume + stiffness * abs(change) / coupling)

        slope = (
            abs(total(comm, integrals.vector(forms.gradient, space.constant) @ wave)) / self.volume
        )
        slope = max(
            slope if math.isfinite(slope) else 0.0, stiffness * space.peak(np.zeros(space.length))
        )
        return nonlinear_amplitude(curvature, stiffness, slope)

    def _regular(self, moduli: Sequence[Array]) -> Sequence[Array]:
        """For an energy with roots of ∇u, the moduli at states whose gradient is nowhere zero."""
        if not self._statement.has_gradient_roots:
            return moduli
        return [self.integrals.moduli(self.with_ramp(u, OPTIONS.metric_ramp)) for u in self.states]

    def with_ramp(self, u: Array, fraction: float) -> Array:
        """Dof values plus a smooth function whose height is a fraction of their oscillation."""
        comm, values = self.integrals.comm, (u - self.integrals.space.constant) * self._dofs.heights
        height = fraction * (largest(comm, values) + largest(comm, -values))
        return u + (height + OPTIONS.rounding * largest(comm, np.abs(values))) * self._dofs.wave

    def _is_degenerate(self, product: JetProduct) -> bool:
        """Whether a component's highest derivatives have no stiffness, or an infinite one."""
        statement = self._statement
        sizes = (product.derivatives + product.values)[~statement.is_dual]
        return bool(((sizes < _DEGENERATE) | (sizes > _SINGULAR)).any()) or (
            not statement.has_fixed_moduli and not product.derivatives.max() > _DEGENERATE
        )

    def _balanced(self) -> Array:
        """The first critical point of the energy along the wave from the state, if there is one."""
        integrals, u, wave = self.integrals, self.states[0], self._dofs.wave

        def slope(sign: int, exponent: float) -> float:
            gradient = integrals.vector(forms.gradient, u + sign * 2.0**exponent * wave)
            return float(total(integrals.comm, gradient @ wave))

        for sign in (1, -1):
            for change in sign_changes(partial(slope, sign), _EXPONENTS):
                return u + sign * 2.0 ** change.root(1e-6) * wave
        return u + wave


class FormScales:
    """The metric: the principal part, plus a mass term for each component's curvature.

    Args:
        solvers: Those for definite matrices of the primal unknowns.

    Attributes:
        normal_solver: The factorisation that duals.py has last made with this metric.
    """

    mode_mass_term = 0.0

    def __init__(self, part: PrincipalPart, curvatures: Array, solvers: Solvers) -> None:
        self.part, self.curvatures, self._solvers = part, curvatures, solvers
        self._integrals, self._primal = part.integrals, ~part.integrals.statement.is_dual
        self.normal_solver: tuple[Solve, Operator] | None = None

    @property
    def principal(self) -> Operator:
        """The matrix of the energy norm."""
        return self.part.matrix

    @cached_property
    def floor(self) -> float:
        """The scale of the principal part's lowest eigenvalues."""
        return float(self.part.stiffness[self._primal].min()) / self.density

    @cached_property
    def density(self) -> float:
        """The ratio of the mass form to the L² product, for a smooth variation."""
        integrals = self._integrals
        if integrals.statement.mass is None:
            return 1.0
        v = self.bump()
        return float(
            np.divide(
                *(dot(integrals.comm, v, m @ v) for m in (integrals.mass, integrals.l2_product))
            )
        )

    @cached_property
    def metric_matrix(self) -> Operator:
        """A."""
        return self._with_mass_terms(curved=True)

    def matrix_without_curvature(self) -> Operator:
        """A less its mass terms for the typical |∂²F/∂u²|."""
        return self._with_mass_terms(curved=False)

    def _with_mass_terms(self, *, curved: bool) -> Operator:
        integrals, product, matrix = self._integrals, self.part.product, self.part.matrix
        floors = product.derivatives * ~integrals.bound.dofs.pinned
        excess = np.maximum(self.curvatures - product.values, 0.0)
        weights = np.array([mass_weight(f, 0.0, c) for f, c in zip(floors, excess, strict=True)])
        weights = (weights - floors - (0.0 if curved else excess))[integrals.space.component]
        for sign in (1, -1):
            if largest(integrals.comm, sign * weights) > 0:
                roots = np.sqrt(np.maximum(sign * weights, 0.0))
                matrix = matrix.plus(sign, integrals.l2_product.scaled(roots))
        return matrix

    @cached_property
    def norms(self) -> Operator:
        """A, with the inner product of the dual fields as the second diagonal block."""
        dual = self.part.cell_matrix.scaled(1.0 * self._integrals.space.is_dual)
        return self.metric_matrix.plus(1.0, dual)

    @cached_property
    def metric(self) -> Metric:
        """The inner product that preconditions every stationary method."""
        solvers = self._solvers
        matrix = self.metric_matrix
        is_primal = ~self._integrals.space.is_dual
        invert = partial(solvers.preconditioner, often=solvers.size <= _QUICKLY_FACTORISED)
        # The solver is made when it is first used: shift-and-invert never needs it.
        solver = cache(lambda: on_block(invert, matrix, is_primal))
        return Metric(solvers.comm, matrix, lambda residual: solver()(residual), solvers.border)

    def inverse(self, matrix: Operator, *, mass: bool = False) -> Solve:
        """An exact solver for a definite matrix of the primal unknowns, without any constraints."""
        solvers = self._solvers.bordered(self._solvers.border[:0])
        invert = solvers.well_conditioned if mass else solvers.definite
        return on_block(invert, matrix, ~self._integrals.space.is_dual)

    def bump(self) -> Array:
        """A smooth variation of height one, whatever the boundary conditions are."""
        space, wave = self._integrals.space, self._integrals.bound.dofs.wave
        bump = self.inverse(self.principal)(self._integrals.l2_product @ space.unknowns(wave, True))
        return bump / space.max_norm(bump)
