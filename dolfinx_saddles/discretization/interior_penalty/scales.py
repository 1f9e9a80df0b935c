"""The energy norm and the metric of the interior penalty method. Everything here is collective.

Their principal part is that of a potential with gradient terms, plus ∫ ∇∇v : C ∇∇w with the
bending moduli C of the first state, plus the penalty.
"""

import math
from functools import cached_property

import basix.ufl
import numpy as np
import ufl

from ...algebra.linear import Solve
from ...algebra.operators import Operator
from ...energy import expressions
from ...energy.density import Density
from ...energy.expressions import Expression
from ...energy.fourth_order import bending_entries, bending_moduli, require_convex
from ...geometry.cells import owned_cells
from ...geometry.functions import new_function, shared_space
from ...support.errors import ConvergenceError
from ...support.parallel import Array, dot, total
from ..elements import forms
from ..elements.layout import Assembled
from ..elements.moduli import mean_curvature, moduli_function, stiffness
from ..elements.scales import ElementScales
from .integrals import PenaltyIntegrals, add_facets

# The smoothest modes are well apart, and an order of magnitude is enough.
_POWER_STEPS = 3


class PenaltyScales(ElementScales):
    """Scales in which the bending moduli add a term of fourth order to the diffusion.

    Attributes:
        finer: The same scales at the next degree, once an error has been estimated.
    """

    _integrals: PenaltyIntegrals
    finer: "PenaltyScales | None" = None

    @cached_property
    def stiffnesses(self) -> tuple[Array, Array | float]:
        facets, density = self._integrals.facets, self._terms.density
        moduli = bending_moduli(density, facets.inputs(self._states[0]), facets.traces.bounds.shape)
        bendings = np.zeros(density.components)
        if not (count := total(self._comm, len(moduli))):
            raise ValueError("A potential with second derivatives needs more than one cell.")
        require_convex(self._comm, density, moduli)
        means = total(self._comm, np.einsum("pii->i", moduli)) / count
        for entry, mean in zip(bending_entries(density), means, strict=True):
            if entry.axes[0] == entry.axes[1]:
                bendings[entry.component] += mean / density.x.ufl_shape[0]
        return self._terms.diffusions + self.moduli.by_component(density.components), bendings

    @cached_property
    def diffusions(self) -> Array:
        added = self.least_diffusion * (np.asarray(self.stiffnesses[1]) > 0)
        return self.moduli.softest(self._problem.components) + added

    @cached_property
    def principal(self) -> Assembled:
        integrals, x, _ = self._integrals, self._states[0], self.stiffnesses
        lower = stiffness(integrals, self.moduli.cells, quadratic=1.0)
        cells = integrals.layout.assemble(integrals.form(_bending, 2, x)(), integrals.space.lift)
        jumps, load, offset = integrals.facets.penalty_form(x)
        zero = np.zeros(integrals.length)
        load, offset = load + lower.of(zero) + cells.of(zero), offset + lower.square(zero)
        return Assembled(
            add_facets(lower.plus(1.0, cells), jumps).mat, load, offset + cells.square(zero)
        )

    @cached_property
    def rounding(self) -> float:
        """ε max vᵀD v / vᵀA v, for the metric A with its diagonal D, by the power method.

        That is the relative error which rounding the entries of A may leave in the energy of any
        variation (Demmel, "On floating point errors in Cholesky"). It grows like h⁻⁴.
        """
        diagonal, v = np.abs(self.metric_matrix.diagonal()), self.uniform()
        size = math.dist(*self._space.corners)
        # The slope keeps a constraint on the mean from removing all of it.
        v = v * (1 + (self._space.nodes.T - self._space.corners[0]).sum(axis=1) / size)
        for _ in range(_POWER_STEPS):
            try:
                v = self.metric.riesz(diagonal * v / math.sqrt(dot(self._comm, v, diagonal * v)))
            except ConvergenceError:
                return math.inf
        return float(np.finfo(float).eps) * math.sqrt(dot(self._comm, v, diagonal * v))

    def cell_squares(self, dofs: Array) -> Array:
        """The squared energy norm of a function with these local dofs, on each owned cell."""
        integrals, mesh, x = self._integrals, self._problem.mesh, self._states[0]
        v, cells = new_function(self._problem.function_space), shared_space(mesh, ("DG", 0))
        v.x.array[:] = dofs
        data = {
            "moduli": moduli_function(integrals, self.moduli.cells),
            "mass": self.mode_mass_term,
        }
        integrals.set_state(x, 0.0)
        squares = integrals.bound(_cell_squares, cells, v=v, **data).vector()
        squares = np.abs(squares[cells.dofmap.list[: owned_cells(mesh), 0]])
        return squares + integrals.facets.penalty_squares(x, dofs)

    def _with_surface(self, mass: float, surface: float) -> Operator:
        added = stiffness(self._integrals, 0 * self.moduli.mean, mass=mass, surface=surface)
        return self.principal.plus(1.0, added)

    def _bump_smoother(self) -> Solve:
        # The kinks that a smoother of second order leaves would have most of the energy.
        mass = self.mode_mass_term + self.floor + mean_curvature(self._integrals, self._states[0])
        return self._solvers.definite(self.principal.plus(mass, self._integrals.mass))


def _bending_product(density: Density, v: Expression, w: Expression) -> Expression:
    """∇∇v : C ∇∇w."""
    first = expressions.partial_derivative(density.potential, density.jet, 2)
    moment = ufl.inner(first, ufl.grad(ufl.grad(v)))
    return ufl.inner(expressions.partial_derivative(moment, density.jet, 2), ufl.grad(ufl.grad(w)))


def _bending(density: Density) -> ufl.Form:
    v, w = ufl.TrialFunction(density.space), ufl.TestFunction(density.space)
    return _bending_product(density, v, w) * forms.potential_measure(density)


def _cell_squares(
    density: Density, v: Expression, moduli: Expression, mass: Expression
) -> ufl.Form:
    element = basix.ufl.element("DG", density.element.cell_type, 0)
    cell = ufl.TestFunction(ufl.FunctionSpace(density.domain, element))
    slopes = ufl.as_vector([ufl.grad(v)[at] for at in np.ndindex(ufl.grad(v).ufl_shape)])
    square = _bending_product(density, v, v) + ufl.inner(moduli * slopes, slopes)
    square += ufl.inner(density.flux(v), ufl.grad(v)) + (density.reaction + mass) * ufl.inner(v, v)
    return square * cell * ufl.dx(domain=density.domain, degree=2 * density.degree)
