"""Residual a posteriori error indicators that stay reliable as the diffusion d vanishes.

For an equation with the strong form -div σ + s = 0, the squared indicator of a cell K is

    η_K² = α² ‖s - div σ‖²_K + ½ Σ α / √d ‖[σ · n]‖²_F,    α = min(h / √d, 1 / √ν).

The sum runs over the interior and periodic facets F of K. A boundary facet without Dirichlet data
contributes its residual σ · n + S'(u) in full. h is the cell's diameter over the degree, and ν the
least reaction. These are the weights (34) of Heid and Wihler, "Adaptive local minimax Galerkin
methods for variational problems". UFL derives σ and s from the energy.

Throughout, `added` is the diffusion that a potential's gradient terms add to d, for each owned cell
and component.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from ...energy.density import Density
from ...energy.expressions import Expression
from ...energy.nodal import contact
from ...energy.problem import Problem, transferred
from ...geometry.cells import facet_rule, facet_sides, owned_cells, physical_points, values_in_cells
from ...geometry.functions import new_function, shared_space
from ...geometry.rebalance import lacks_ghosts, rebalance
from ...support.parallel import Array
from .boundary_indicators import PeriodicJumps, ShapeError
from .contact_indicators import cell_terms
from .forms import Form, constraint_sum, potential_measure, varied

# A coefficient that jumps at a facet is taken this fraction of a cell inside it.
_INSIDE = 1e-7
# A cell's diameter over the d-th root of its Jacobian: √2 for a right triangle, √3 for a cube.
_DIAGONAL = 1.5


class Misfit(NamedTuple):
    """For some Dirichlet facets: their cells, |g - u| at points on each, and the cells' sizes."""

    cells: Array
    gaps: Array
    diameters: Array


class LinearizedEquation(NamedTuple):
    """The coefficients of a linear equation for w, at a state u.

    With the quadratic part Q, the potential P, its principal part C and the constraints G, it is

        Q w + gradient P'(u) - sources · G'(u)
            + (hessian P''(u) - multipliers · G''(u) + principal C + mass M)(w - lag u) = 0.

    One compiled form thus serves critical points (w = u), eigenpairs and linearised time steps.
    """

    gradient: float = 0.0
    hessian: float = 0.0
    principal: float = 0.0
    mass: float = 0.0
    lag: float = 0.0
    sources: Array = np.empty(0)
    multipliers: Array = np.empty(0)


def _numbers(equation: LinearizedEquation, constraints: int) -> dict[str, Any]:
    """An equation's coefficients as the forms' constants; UFL has no vectors of length zero."""
    weights = np.zeros((2, constraints + 1))
    for row, given in zip(weights, equation[-2:], strict=True):
        row[: len(given)] = given
    scalars = equation.gradient, equation.hessian, equation.principal, equation.mass
    return {"scalars": np.array(scalars), "weights": weights}


class Estimator:
    """The squared indicators of the owned cells of one mesh, from dof values. Collective."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._move = problem, None
        if problem.terms.comm.size > 1 and lacks_ghosts(problem.mesh):
            # Jumps need both cells of a facet, so work on a copy of the mesh that has them.
            self._move = rebalance(problem.mesh)
            problem = transferred(problem, self._move)
        mesh, terms = problem.mesh, problem.terms
        self._cells = fem.functionspace(mesh, _constants(terms.density))
        self._sums = la.vector(self._cells.dofmap.index_map)
        # Most facet terms need w alone, and each function in them is copied for each facet.
        self._u, self._w, self._change = (new_function(problem.function_space) for _ in range(3))
        free = new_function(problem.function_space)
        free.x.array[:] = ~terms.boundary.fixed.ravel()
        self._count = len(terms.density.constraints)
        data = _numbers(LinearizedEquation(), self._count)
        self._added = None
        if terms.density.has_gradients:
            element = basix.ufl.element("DG", mesh.basix_cell(), 0, shape=(problem.components,))
            self._added = new_function(shared_space(mesh, element))
        data["added"] = 0.0 if self._added is None else self._added
        data |= {"u": self._u, "w": self._w, "change": self._change}
        if terms.long_range is not None:
            data["load"] = self._load = new_function(problem.function_space)
        data["nu"] = max(terms.least_reaction, 0.0)
        covered = np.concatenate([terms.boundary.no_flux[:0], *terms.boundary.surfaces])
        pieces = [*terms.boundary.surfaces, np.setdiff1d(terms.boundary.no_flux, covered)]
        sides = [facet_sides(mesh, facets) for facets in pieces]
        cell_form = _tangential_cell_form if terms.nodal.unit else _cell_form
        facet_form = _facet_form_with_contact if terms.nodal.bounds else _facet_form
        self._forms = (
            Form(problem, cell_form, self._cells, **data),
            Form(problem, facet_form, self._cells, sides=sides, free=free, **data),
        )
        self._ghosted, self._free, self._data = problem, free, data
        self._periodic = PeriodicJumps(problem, _periodic_form, data) if problem.periodic else None
        self._shape = ShapeError(self._problem) if problem.shape is not None else None

    def set_long_range(self, force: Array) -> None:
        """Give the dof values of the long-range term's σφ, for the next state or mode."""
        self._assign(self._load, force)

    def of_state(
        self, u: Array, added: Array, multipliers: Array, source: Array | None = None
    ) -> Array:
        """The indicators for E'(u) = Σ m G'(u) + source, after any `set_long_range`."""
        mass = 0.0 if source is None else -1.0
        equation = LinearizedEquation(gradient=1.0, mass=mass, sources=multipliers)
        if self._problem.bounds:
            inside, jumps = self._with_contact(u, equation, added, source)
        else:
            inside, jumps = self.residuals(u, u, equation, added, source)
        return inside + jumps + self.boundary_data(u, added)

    def _with_contact(
        self, u: Array, equation: LinearizedEquation, added: Array, source: Array | None
    ) -> tuple[Array, Array]:
        """The `residuals` of a state under bounds; on the boundary, contact counts as fixed."""
        problem, terms = self._problem, self._ghosted.terms
        self._assign(self._u, u)
        self._free.x.array[:] = ~terms.fixed * (1 - contact(terms.limits, self._u).x.array)
        jumps = self.residuals(u, u, equation, added, source)[1]
        form, cells = self._by_component
        entries = form.vector(**_numbers(equation, self._count)).reshape(-1, problem.components)
        squares = entries[cells.dofmap.list[: owned_cells(cells.mesh), 0]]
        if self._move is not None:
            squares = np.transpose([self._move.back(column) for column in squares.T])
        state = new_function(problem.function_space)
        state.x.array[:] = u
        return cell_terms(problem, state, squares, terms.diffusions + added), jumps

    @cached_property
    def _by_component(self) -> tuple[Form, fem.FunctionSpace]:
        cells = shared_space(self._ghosted.mesh, _by_component(self._ghosted.terms.density))
        return Form(self._ghosted, _component_form, cells, **self._data), cells

    def _assign(self, function: fem.Function, dofs: Array) -> None:
        if self._move is not None:
            here = new_function(self._problem.function_space)
            here.x.array[:] = dofs
            dofs = self._move.function(here, function.function_space).x.array
        function.x.array[:] = dofs

    def residuals(
        self,
        u: Array,
        w: Array,
        equation: LinearizedEquation,
        added: Array,
        change: Array | None = None,
    ) -> tuple[Array, Array]:
        """The cell and the facet terms for the dof values `u` and `w`.

        Args:
            change: Takes the place of w - lag u in the equation.
        """
        change = w - equation.lag * u if change is None else change
        for function, dofs in ((self._u, u), (self._w, w), (self._change, change)):
            self._assign(function, dofs)
        own = added
        if self._added is not None:
            count = owned_cells(self._cells.mesh)
            added = added if self._move is None else self._move.cell_data(added)[:count]
            places = self._added.function_space.dofmap.list[:count, 0]
            self._added.x.array.reshape(-1, added.shape[1])[places] = added
            self._added.x.scatter_forward()
        numbers = _numbers(equation, self._count)
        inside, jumps = (form.vector(**numbers) for form in self._forms)
        if self._periodic is not None:
            cells, squares = self._periodic.jumps(numbers)
            np.add.at(jumps, self._cells.dofmap.list[cells, 0], squares)
        inside, jumps = self._by_cell(inside), self._by_cell(jumps)
        return inside, jumps if self._shape is None else jumps + self._shape(w, own)

    def boundary_data(self, u: Array, added: Array) -> Array:
        """The indicators d / h ‖g - u‖²_F of the interpolation error of Dirichlet data g."""
        problem = self._problem
        squares = np.zeros(owned_cells(problem.mesh))
        for cells, misfit, diameters in boundary_misfit(problem, u):
            size = diameters ** (problem.mesh.topology.dim - 2) * problem.degree**2
            weight = (problem.terms.diffusions + added[cells]).min(axis=1) * size
            np.add.at(squares, cells, weight * (misfit**2).mean(axis=1))
        return squares

    def _by_cell(self, contributions: Array) -> Array:
        self._sums.array[:] = contributions
        self._sums.scatter_reverse(la.InsertMode.add)
        mesh = self._cells.mesh
        squares = self._sums.array[self._cells.dofmap.list[: owned_cells(mesh), 0]]
        if self._move is None:
            return squares
        return self._move.back(squares)


def boundary_misfit(problem: Problem, u: Array) -> list[Misfit]:
    """The interpolation error of the Dirichlet data, in a function with the dof values `u`."""
    mesh, dim, groups = problem.mesh, problem.mesh.topology.dim, []
    pieces = [piece for piece in problem.terms.boundary.pieces if piece[1].varies]
    if dim == 1 or not pieces:
        return []
    function = new_function(problem.function_space)
    function.x.array[:] = u
    for facets, datum in pieces:
        located = facet_sides(mesh, facets)
        for side in range(len(basix.topology(mesh.basix_cell())[dim - 1])):
            cells = located[(located[:, 1] == side) & (located[:, 0] < owned_cells(mesh)), 0]
            points = facet_rule(mesh, side, 2 * problem.degree + 4)[0]
            x = physical_points(mesh, cells, points)
            values = values_in_cells(function, cells, points)
            data, fixed = datum(x.reshape(3, -1))
            misfit = np.linalg.norm((data.reshape(values.shape) - values)[fixed], axis=0)
            groups.append(Misfit(cells, misfit, mesh.h(dim, cells)))
    return groups


def _constants(density: Density) -> basix.ufl._ElementBase:
    return basix.ufl.element("DG", density.element.cell_type, 0)


def _size(density: Density) -> Expression:
    """A cell's diameter over the degree; for a curved cell, from its volume."""
    domain = density.domain
    if domain.ufl_coordinate_element().degree == 1:
        return ufl.CellDiameter(domain) / density.degree
    side = abs(ufl.JacobianDeterminant(domain)) ** (1 / domain.topological_dimension)
    return _DIAGONAL * side / density.degree


@dataclass
class _StrongResidual:
    """The strong form -div(flux) + source = 0 of a `LinearizedEquation`, and its weights."""

    density: Density
    scalars: Expression
    weights: Expression
    added: Expression
    w: Expression
    change: Expression
    nu: Expression
    load: Expression | None = None

    def flux(self) -> Expression:
        """σ."""
        density, change = self.density, ufl.grad(self.change)
        flux = density.flux(self.w) + self._terms(density.by_gradient)
        if density.has_gradients:
            moduli = density.by_gradient(density.by_gradient(density.potential))
            inner, outer = ufl.indices(len(change.ufl_shape)), ufl.indices(len(change.ufl_shape))
            flux += self.scalars[2] * ufl.as_tensor(moduli[outer + inner] * change[inner], outer)
        return flux

    def source(self) -> Expression:
        """s."""
        terms = self._terms(self.density.by_value)
        terms = terms if self.load is None else terms + self.load
        return self.density.reaction * self.w + terms + self.scalars[3] * self.change

    def linearized(self, term: Expression) -> Expression:
        """A term of P'(u) and its derivative, with the coefficients `gradient` and `hessian`."""
        return self.scalars[0] * term + self.scalars[1] * varied(self.density, term, self.change)

    def alpha(self, diffusion: Expression) -> Expression:
        """α = min(h / √d, 1 / √ν)."""
        h = _size(self.density)
        return h / ufl.sqrt(ufl.max_value(diffusion, self.nu * h**2))

    def on_facets(self) -> tuple[Expression, list[Expression]]:
        """σ · n, and for each component the weight α / √d of its squared jump."""
        density = self.density
        # A coefficient may jump at a facet, so each side takes it from just inside its own cell.
        inside = {density.x: density.x - _INSIDE * _size(density) * density.normal}
        diffusions = _diffusions(density, self.added)
        weights = [ufl.replace(self.alpha(d) / ufl.sqrt(d), inside) for d in diffusions]
        return ufl.dot(ufl.replace(self.flux(), inside), density.normal), weights

    def _terms(self, derivative: Callable[[Expression], Expression]) -> Expression:
        density = self.density
        terms = self.linearized(derivative(density.potential))
        if not density.constraints:
            return terms
        first, second = (derivative(constraint_sum(density, self.weights[i, :])) for i in (0, 1))
        return terms - first - varied(density, second, self.change)


def _diffusions(density: Density, added: Expression) -> list[Expression]:
    """The scalar diffusion d of each component, gradient terms included.

    Of a matrix it takes the harmonic mean, since the softest direction decides an error.
    """
    given, shape = density.diffusion, density.diffusion.ufl_shape
    given = shape[0] / ufl.tr(ufl.inv(given)) if len(shape) == 2 else given
    own = [given[i] if len(shape) == 1 else given for i in range(density.components)]
    return [d + added[i] for i, d in enumerate(own)] if density.has_gradients else own


def _squared(weights: list[Expression], residual: Expression) -> Expression:
    parts = list(residual) if residual.ufl_shape else [residual]
    return sum(weight * part**2 for weight, part in zip(weights, parts, strict=True))


def _cell_form(density: Density, **terminals: Expression) -> ufl.Form:
    residual = _StrongResidual(density, **terminals)
    cell = ufl.TestFunction(ufl.FunctionSpace(density.domain, _constants(density)))
    weights = [residual.alpha(d) ** 2 for d in _diffusions(density, residual.added)]
    square = _squared(weights, residual.source() - ufl.div(residual.flux()))
    return square * cell * potential_measure(density)


def _by_component(density: Density) -> basix.ufl._ElementBase:
    return basix.ufl.element("DG", density.element.cell_type, 0, shape=(density.components,))


def _component_form(density: Density, **terminals: Expression) -> ufl.Form:
    """`_cell_form`, for each component apart."""
    residual = _StrongResidual(density, **terminals)
    cell = ufl.TestFunction(ufl.FunctionSpace(density.domain, _by_component(density)))
    diffusions = _diffusions(density, residual.added)
    weights = [residual.alpha(d) ** 2 * cell[i] for i, d in enumerate(diffusions)]
    square = _squared(weights, residual.source() - ufl.div(residual.flux()))
    return square * potential_measure(density)


def _tangential_cell_form(density: Density, **terminals: Expression) -> ufl.Form:
    """`_cell_form` at unit length, where the multiplier u · s + ∇u : σ bears the part along u."""
    residual, u = _StrongResidual(density, **terminals), density.u
    weights = ufl.as_tensor([residual.weights[1, :], 0 * residual.weights[1, :]])
    state = replace(residual, scalars=ufl.as_vector([1, 0, 0, 0]), weights=weights, w=u, change=u)
    multiplier = ufl.inner(u, state.source()) + ufl.inner(ufl.grad(u), state.flux())
    whole = residual.source() - ufl.div(residual.flux())
    whole -= residual.scalars[1] * multiplier * residual.change
    cell = ufl.TestFunction(ufl.FunctionSpace(density.domain, _constants(density)))
    alphas = [residual.alpha(d) ** 2 for d in _diffusions(density, residual.added)]
    square = _squared(alphas, whole - ufl.inner(whole, u) / ufl.inner(u, u) * u)
    return square * cell * potential_measure(density)


def _periodic_form(density: Density, **terminals: Expression) -> ufl.Form:
    flux, weights = _StrongResidual(density, **terminals).on_facets()
    test = ufl.TestFunction(ufl.FunctionSpace(density.domain, PeriodicJumps.element(density)))
    entries = ufl.as_vector([*(flux if flux.ufl_shape else [flux]), *weights, 1.0])
    return ufl.dot(entries, test) * ufl.ds(0, degree=2 * density.degree)


def _facet_form_with_contact(density: Density, **terminals: Expression) -> ufl.Form:
    return _facet_form(density, partly_free=True, **terminals)


def _facet_form(
    density: Density, free: Expression, partly_free: bool = False, **terminals: Expression
) -> ufl.Form:
    residual, domain = _StrongResidual(density, **terminals), density.domain
    cell = ufl.TestFunction(ufl.FunctionSpace(domain, _constants(density)))
    flux, weights = residual.on_facets()
    weights = [weight * cell for weight in weights]
    exact = domain.is_piecewise_linear_simplex_domain() and density.semilinear
    degree = 2 * density.degree - 2 * exact
    form = _squared([*map(ufl.avg, weights)], flux("+") + flux("-")) * ufl.dS(degree=degree)
    if density.components > 1 or partly_free:
        # A component with Dirichlet data on a facet has no condition on its flux there.
        parts = list(free) if free.ufl_shape else [free]
        weights = [weight * part**2 for weight, part in zip(weights, parts, strict=True)]
    for piece, surface in enumerate(density.surfaces):
        traction = residual.linearized(density.by_value(surface))
        form += _squared(weights, flux + traction) * ufl.ds(piece, degree=degree + 2)
    return form + _squared(weights, flux) * ufl.ds(len(density.surfaces), degree=degree)
