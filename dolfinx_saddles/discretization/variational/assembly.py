"""Assembly of a statement's forms on one mesh. Everything here is collective."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ...algebra.memo import Memo
from ...algebra.operators import Operator
from ...algebra.saddle_point import DualBlock
from ...energy.expressions import Expression, multiplied_out
from ...energy.variational.statement import Statement
from ...energy.variational.terms import FormTerms
from ...geometry.cells import owned_cells, quadrature
from ...geometry.functions import new_function, shared_space
from ...support.errors import UnsuitedError
from ...support.parallel import Array, anywhere, dot, total
from ..elements.forms import compiled_form
from ..elements.layout import Assembled, Layout
from ..integrals import NOT_TWICE_DIFFERENTIABLE
from . import forms
from .space import Dofs, FormSpace

Definition = Callable[[Statement], ufl.Form]

# A sum below this fraction of its terms is rounding.
_CANCELLED = 1e-11


class BoundForms:
    """The forms on one mesh, which serve for all values of the parameters.

    Attributes:
        dual_block: The analysis of the dual unknowns, once it has been made.
    """

    def __init__(self, terms: FormTerms) -> None:
        self._terms, self.statement, space = terms, terms.statement, terms.space
        self.layout = Layout(space, terms.fixed.reshape(-1, space.dofmap.bs))
        self.dofs, self._mesh = Dofs(terms), space.mesh
        self._data: dict[Expression, Any] = dict(terms.functions)
        self._data |= {key: fem.Constant(space.mesh, v) for key, v in terms.constants.items()}
        self._domains: dict[fem.IntegralType, list[tuple[int, Array]]] = {}
        for number, region in terms.regions.items():
            entities = number, region.entities(space.mesh)
            self._domains.setdefault(fem.IntegralType[region.kind], []).append(entities)
        self._forms: dict[Definition, fem.Form] = {}
        self.dual_block: DualBlock | None = None

    @cached_property
    def cell_volumes(self) -> Array:
        """The measure of each owned cell."""
        return quadrature(self._mesh, 1)[1].sum(axis=1)

    def __call__(self, definition: Definition, values: Mapping[Expression, Any]) -> fem.Form:
        """A form, after giving placeholders these values; functions get arrays of dofs."""
        for placeholder, value in values.items():
            target = self.data(placeholder)
            (target.x.array if isinstance(target, fem.Function) else target.value)[...] = value
        if definition not in self._forms:
            compiled = self.statement.compiled
            if anywhere(self._terms.comm, definition not in compiled):
                form = multiplied_out(definition(self.statement))
                compiled[definition] = compiled_form(self._terms.comm, form)
            form = compiled[definition].ufl_form
            spaces = [self.space_of(argument.ufl_element()) for argument in form.arguments()]
            data = [
                {t: self.data(t) for t in own} for own in (form.coefficients(), form.constants())
            ]
            mesh, domains = self._mesh, self._domains
            self._forms[definition] = fem.create_form(
                compiled[definition], spaces, mesh, domains, *data
            )
        return self._forms[definition]

    def data(self, placeholder: Expression) -> Any:
        """The Function or Constant of a placeholder; it is zero at first."""
        if placeholder not in self._data and isinstance(placeholder, ufl.Coefficient):
            self._data[placeholder] = new_function(self.space_of(placeholder.ufl_element()))
        elif placeholder not in self._data:
            self._data[placeholder] = fem.Constant(self._mesh, np.zeros(placeholder.ufl_shape))
        return self._data[placeholder]

    def space_of(self, element: Any) -> fem.FunctionSpace:
        """The space of an element on this mesh; for that of u, the problem's own."""
        if element == self._terms.space.ufl_element():
            return self._terms.space
        return self.dofs.kept(shared_space(self._mesh, element))


class FormIntegrals:
    """The energy and its derivatives at given values of the parameters.

    Args:
        like: The integrals at other values, which lend the mass matrix if that stays the same.
    """

    def __init__(
        self, terms: FormTerms, bound: BoundForms, space: FormSpace, like: "FormIntegrals | None"
    ) -> None:
        self.terms, self.bound, self.space, self.statement = terms, bound, space, terms.statement
        self.comm, self.length, self.layout = terms.comm, space.length, bound.layout
        self._parameters = {terms.placeholders[k]: v for k, v in terms.parameters.items()}
        self._values, self._gradients = Memo[float](self.comm), Memo[Array](self.comm)
        if like is not None and not terms.parameters_in_conditions_or_mass:
            self.l2_product, self.mass = like.l2_product, like.mass

    def form(
        self,
        definition: Definition,
        u: Array | None,
        values: Mapping[Expression, Any] | None = None,
    ) -> fem.Form:
        """A form at the state with the dof values `u`."""
        state = {} if u is None else {self.statement.u: u}
        return self.bound(definition, {**self._parameters, **state, **(values or {})})

    def scalar(self, *arguments: Any) -> float:
        """The value of a functional; the arguments are those of `form`."""
        return float(total(self.comm, fem.assemble_scalar(self.form(*arguments))))

    def vector(self, *arguments: Any) -> Array:
        """This rank's contributions to a linear form, ghost entries included."""
        form = self.form(*arguments)
        nodes, block = form.function_spaces[0].dofmap.index_map, form.function_spaces[0].dofmap.bs
        return fem.assemble_vector(np.zeros((nodes.size_local + nodes.num_ghosts) * block), form)

    def matrix(self, *arguments: Any, lift: Array | None = None) -> Assembled:
        """The matrix of a bilinear form on the unknowns."""
        self.layout.take_sparsity(self.bound(forms.hessian, {}))
        return self.layout.assemble(self.form(*arguments), lift)

    def value(self, x: Array) -> float:
        """L(u)."""
        return self._values(lambda x: self.scalar(forms.energy, self.space.dofs(x)), x)

    def is_defined(self, x: Array) -> bool:
        """Whether a state lies in the domain of the energy, as det F > 0 for log det F."""
        return not self.statement.has_restricted_domain or math.isfinite(self.value(x))

    def gradient(self, x: Array) -> Array:
        """L'(u); NaN where L itself is not defined."""
        return self._gradients(self._gradient, x).copy()

    def _gradient(self, x: Array) -> Array:
        if not self.is_defined(x):
            return np.full(self.length, np.nan)
        return self.layout.restrict(self.vector(forms.gradient, self.space.dofs(x)))

    def hessian(self, u: Array, multipliers: Array | tuple[()] = ()) -> Operator:
        """L''(u) - Σ m G''(u), for the dof values `u`."""
        weights = {forms.second_weights(self.statement): self.padded(multipliers)}
        matrix = self.matrix(forms.hessian, u, weights)
        if anywhere(self.comm, ~np.isfinite(matrix.diagonal())):
            raise UnsuitedError(NOT_TWICE_DIFFERENTIABLE)
        return matrix

    def padded(self, weights: Array | tuple[()], last: float = 0.0) -> Array:
        """The value of a placeholder for weights of the constraints; there may be none."""
        return np.append(weights if len(weights) else np.zeros(len(self.terms.targets)), last)

    def moduli(self, u: Array) -> Array:
        """The mean second derivatives by the jet on each owned cell; zero where not finite."""
        size, volumes = len(self.statement.order), self.bound.cell_volumes
        sums = self.vector(forms.moduli, u).reshape(-1, size, size)[self._cell_dofs]
        sums /= volumes[:, None, None]
        return np.where(np.isfinite(sums), sums, 0.0)

    def jet_product(self, tensor: Array, lift: Array | None = None) -> Assembled:
        """The matrix of ∫ jet(w) · T jet(v), for a matrix T on each owned cell."""
        values = self.bound.data(forms.jet_matrix(self.statement)).x.array
        values.reshape(-1, *tensor.shape[1:])[self._cell_dofs] = tensor
        used, count = tensor.any(axis=0), len(self.statement.is_dual)
        coupled = anywhere(self.comm, (used & ~np.eye(len(used), dtype=bool))[:count])
        definition = forms.jet_product if coupled else forms.separate_jet_product
        return self.matrix(definition, None, lift=lift)

    @cached_property
    def _cell_dofs(self) -> Array:
        tensors = self.bound.space_of(forms.jet_matrix(self.statement).ufl_element())
        return tensors.dofmap.list[: owned_cells(tensors.mesh), 0]

    def weighted_l2_product(self, weights: Array) -> Assembled:
        """The L² product with a weight for each component."""
        values = {forms.component_weights(self.statement): weights}
        return self.matrix(forms.l2_product, None, values, lift=self.space.lift)

    @cached_property
    def l2_product(self) -> Assembled:
        """The L² product of the primal fields."""
        return self.weighted_l2_product(1.0 - self.statement.is_dual)

    @cached_property
    def mass(self) -> Assembled:
        """The inner product of the eigenproblem."""
        if self.statement.mass is None:
            return self.l2_product
        mass = self.matrix(forms.user_mass, None, lift=self.space.lift)
        v, w = np.random.default_rng(self.comm.rank).standard_normal((2, self.length))
        (vv, vw), (wv, _) = dot(self.comm, np.array([v, w]), mass @ np.array([v, w]))
        diagonal, is_dual = mass.diagonal(), self.space.is_dual
        wrong = np.where(is_dual, diagonal != 0, ~(diagonal > 0))
        if anywhere(self.comm, wrong) or not abs(vw - wv) < _CANCELLED * vv:
            raise ValueError(
                "mass must be symmetric and positive definite on the whole domain, and must not "
                "contain the dual fields."
            )
        return mass

    # What `IntegralConstraints` needs.

    @property
    def stated_constraints(self) -> Statement:
        return self.statement

    @property
    def constraint_targets(self) -> Array:
        parameters, targets = self.terms.parameters, self.terms.targets.values()
        return np.array([parameters[v] if isinstance(v, str) else v for v in targets])

    def constraint_integrals(self, x: Array) -> tuple[Array, Array]:
        u, count = self.space.dofs(x), len(self.terms.targets)
        values, rows = np.empty(count), np.empty((count, self.length))
        for i, unit in enumerate(np.eye(count, count + 1)):
            weights = {forms.constraint_weights(self.statement): unit}
            values[i] = self.scalar(forms.constraint_value, u, weights)
            rows[i] = self.layout.restrict(vector := self.vector(forms.constraint_gradient, u))
            # The boundary conditions may fix an integral; rounding is no gradient.
            free, overall = total(self.comm, [np.abs(rows[i]).sum(), np.abs(vector).sum()])
            rows[i] *= free > _CANCELLED * overall
        return values, rows
