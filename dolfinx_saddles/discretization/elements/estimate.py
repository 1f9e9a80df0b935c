"""Residual indicators that stay reliable as the diffusion vanishes.

Their weights are those of (34) in Heid and Wihler, "Adaptive local minimax Galerkin methods for
variational problems", with h divided by the degree.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from ...energy.density import Density
from ...energy.expressions import Expression
from ...energy.problem import Problem, transferred
from ...geometry.cells import facet_rule, facet_sides, owned_cells, physical_points, values_in_cells
from ...geometry.functions import new_function, shared_space
from ...geometry.rebalance import lacks_ghosts, rebalance
from ...support.parallel import Array, anywhere, total
from .boundary_indicators import PeriodicJumps, ShapeError
from .forms import Form, constraint_sum, potential_measure, varied

# A coefficient that jumps at a facet is taken this share of a cell inside it.
_INSIDE = 1e-7
# A cell's diameter over the d-th root of its Jacobian: √2 for a right triangle, √3 for a cube.
_DIAGONAL = 1.5
# A function that lives on at most this share of the nodes repays forms on its cells alone.
_LOCAL = 0.6


class Misfit(NamedTuple):
    """Some Dirichlet facets' cells, |g - u| at points on each, and the cells' diameters."""

    cells: Array
    gaps: Array
    diameters: Array


class LinearizedEquation(NamedTuple):
    """With Q the quadratic part, P the rest of the energy, and G the held integrals:

    Q w + force P'(u) - sources · G'(u)
        + (tangent P''(u) - multipliers · G''(u) + principal P's moduli + rate)(w - lag u) = 0.
    """

    gradient: float = 0.0
    hessian: float = 0.0
    principal: float = 0.0
    mass: float = 0.0
    lag: float = 0.0
    sources: Array = np.empty(0)
    multipliers: Array = np.empty(0)

    @property
    def is_homogeneous(self) -> bool:
        """Whether its residual vanishes where w does."""
        return not (self.gradient or self.lag or np.any(self.sources))


def _numbers(equation: LinearizedEquation, constraints: int) -> dict[str, Any]:
    """The equation as the forms take it; UFL has no vectors of length zero."""
    weights = np.zeros((2, constraints + 1))
    for row, given in zip(weights, equation[-2:], strict=True):
        row[: len(given)] = given
    scalars = equation.gradient, equation.hessian, equation.principal, equation.mass
    return {"scalars": np.array(scalars), "weights": weights}


class Estimator:
    """Squared indicators on the owned cells of one mesh, from dof values. All is collective."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._move = problem, None
        if problem.terms.comm.size > 1 and lacks_ghosts(problem.mesh):
            # Jumps need both cells of a facet, so work on a copy of the mesh that has them.
            self._move = rebalance(problem.mesh)
            problem = transferred(problem, self._move)
        mesh, terms = problem.mesh, problem.terms
        self._cells = fem.functionspace(mesh, _constants(terms.density))
        self._sums = la.vector(self._cells.dofmap.index_map)
        # Most facet terms need w alone, and each function that they hold is copied for each facet.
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
        data["nu"] = max(terms.least_reaction, 0.0)
        covered = np.concatenate([terms.boundary.no_flux[:0], *terms.boundary.surfaces])
        pieces = [*terms.boundary.surfaces, np.setdiff1d(terms.boundary.no_flux, covered)]
        sides = [facet_sides(mesh, facets) for facets in pieces]
        self._bind = (
            partial(Form, problem, _cell_form, self._cells, **data),
            partial(Form, problem, _facet_form, self._cells, sides=sides, free=free, **data),
        )
        self._everywhere = [bind() for bind in self._bind]
        self._local: tuple[Array, list[Form]] | None = None
        self._periodic = PeriodicJumps(problem, _periodic_form, data) if problem.periodic else None
        self._shape = ShapeError(self._problem) if problem.shape is not None else None

    def critical_point(self, u: Array, multipliers: Array, added: Array) -> Array:
        """For the equation E'(u) = Σ m G'(u)."""
        inside, jumps = self.residuals(
            u, u, LinearizedEquation(gradient=1.0, sources=multipliers), added
        )
        return inside + jumps + self.boundary_data(u, added)

    def with_source(self, u: Array, source: Array, added: Array) -> Array:
        """For the equation E'(u) = source."""
        inside, jumps = self.residuals(
            u, u, LinearizedEquation(gradient=1.0, mass=-1.0), added, change=source
        )
        return inside + jumps + self.boundary_data(u, added)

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
            added: For each owned cell and component, the diffusion that gradient terms amount to.
            change: Takes the place of w - lag u in the equation.
        """
        change = w - equation.lag * u if change is None else change
        for function, dofs in ((self._u, u), (self._w, w), (self._change, change)):
            if self._move is not None:
                here = new_function(self._problem.function_space)
                here.x.array[:] = dofs
                dofs = self._move.function(here, function.function_space).x.array
            function.x.array[:] = dofs
        own = added
        if self._added is not None:
            count = owned_cells(self._cells.mesh)
            added = added if self._move is None else self._move.cell_data(added)[:count]
            places = self._added.function_space.dofmap.list[:count, 0]
            self._added.x.array.reshape(-1, added.shape[1])[places] = added
            self._added.x.scatter_forward()
        numbers = _numbers(equation, self._count)
        forms = self._where_w_lives() if equation.is_homogeneous else self._everywhere
        inside, jumps = (form.vector(**numbers) for form in forms)
        if self._periodic is not None:
            cells, squares = self._periodic.jumps(numbers)
            np.add.at(jumps, self._cells.dofmap.list[cells, 0], squares)
        inside, jumps = self._by_cell(inside), self._by_cell(jumps)
        return inside, jumps if self._shape is None else jumps + self._shape(w, own)

    def boundary_data(self, u: Array, added: Array) -> Array:
        """For what interpolation loses of Dirichlet data: diffusion/h ‖g - u‖² on each facet."""
        problem = self._problem
        squares = np.zeros(owned_cells(problem.mesh))
        for cells, misfit, diameters in boundary_misfit(problem, u):
            size = diameters ** (problem.mesh.topology.dim - 2) * problem.degree**2
            weight = (problem.terms.diffusions + added[cells]).min(axis=1) * size
            np.add.at(squares, cells, weight * (misfit**2).mean(axis=1))
        return squares

    def _where_w_lives(self) -> list[Form]:
        """The forms, on the cells where w is not zero if those are few."""
        comm, space = self._problem.terms.comm, self._w.function_space
        lives = self._w.x.array.reshape(-1, self._problem.components).any(axis=1)
        if total(comm, np.count_nonzero(lives) - _LOCAL * len(lives)) > 0:
            return self._everywhere
        if self._local is None or anywhere(comm, lives != self._local[0]):
            cells = np.flatnonzero(lives[space.dofmap.list].any(axis=1)).astype(np.int32)
            self._local = lives, [bind(cells=cells) for bind in self._bind]
        return self._local[1]

    def _by_cell(self, contributions: Array) -> Array:
        self._sums.array[:] = contributions
        self._sums.scatter_reverse(la.InsertMode.add)
        mesh = self._cells.mesh
        squares = self._sums.array[self._cells.dofmap.list[: owned_cells(mesh), 0]]
        if self._move is None:
            return squares
        return self._move.back(squares)


def boundary_misfit(problem: Problem, u: Array) -> list[Misfit]:
    """What the dof values `u` miss of the Dirichlet data."""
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
            x, values = (
                physical_points(mesh, cells, points),
                values_in_cells(function, cells, points),
            )
            data, held = datum(x.reshape(3, -1))
            misfit = np.linalg.norm((data.reshape(values.shape) - values)[held], axis=0)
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


class _Residual:
    """The strong form of an `LinearizedEquation`, which UFL derives: -div(flux) + source = 0."""

    def __init__(
        self,
        density: Density,
        w: Expression,
        change: Expression,
        scalars: Expression,
        weights: Expression,
    ) -> None:
        self._density, self._w, self._change, self._weights = density, w, change, weights
        self._gradient, self._hessian, self._principal, self._mass = scalars

    def flux(self, inside: dict[Expression, Expression] | None = None) -> Expression:
        """With `inside`, the coordinates are replaced by those."""
        density, change = self._density, ufl.grad(self._change)
        flux = density.flux(self._w) + self._terms(density.by_gradient)
        if density.has_gradients:
            moduli = density.by_gradient(density.by_gradient(density.potential))
            inner, outer = ufl.indices(len(change.ufl_shape)), ufl.indices(len(change.ufl_shape))
            flux += self._principal * ufl.as_tensor(moduli[outer + inner] * change[inner], outer)
        return flux if inside is None else ufl.replace(flux, inside)

    def source(self) -> Expression:
        density = self._density
        return (
            density.reaction * self._w + self._terms(density.by_value) + self._mass * self._change
        )

    def traction(self, surface: Expression) -> Expression:
        return self._linearised(self._density.by_value(surface), self._gradient, self._hessian)

    def _terms(self, derivative: Callable[[Expression], Expression]) -> Expression:
        density = self._density
        terms = self._linearised(derivative(density.potential), self._gradient, self._hessian)
        if not density.constraints:
            return terms
        sources, held = (derivative(constraint_sum(density, self._weights[i, :])) for i in (0, 1))
        return terms - sources - varied(density, held, self._change)

    def _linearised(
        self, term: Expression, gradient: Expression, hessian: Expression
    ) -> Expression:
        return gradient * term + hessian * varied(self._density, term, self._change)


def _diffusions(density: Density, added: Expression) -> list[Expression]:
    """For each component, one number for the diffusion and the gradient terms together.

    Of a matrix it takes the harmonic mean, since the softest direction decides an error.
    """
    given, shape = density.diffusion, density.diffusion.ufl_shape
    given = shape[0] / ufl.tr(ufl.inv(given)) if len(shape) == 2 else given
    own = [given[i] if len(shape) == 1 else given for i in range(density.components)]
    return [d + added[i] for i, d in enumerate(own)] if density.has_gradients else own


def _weight(density: Density, diffusion: Expression, nu: Expression) -> Expression:
    """α = min(h / √diffusion, 1 / √ν)."""
    h = _size(density)
    return h / ufl.sqrt(ufl.max_value(diffusion, nu * h**2))


def _squared(weights: list[Expression], residual: Expression) -> Expression:
    parts = list(residual) if residual.ufl_shape else [residual]
    return sum(weight * part**2 for weight, part in zip(weights, parts, strict=True))


def _cell_form(
    density: Density,
    scalars: Expression,
    weights: Expression,
    added: Expression,
    w: Expression,
    change: Expression,
    nu: Expression,
) -> ufl.Form:
    residual = _Residual(density, w, change, scalars, weights)
    cell = ufl.TestFunction(ufl.FunctionSpace(density.domain, _constants(density)))
    squares = [_weight(density, d, nu) ** 2 for d in _diffusions(density, added)]
    return (
        _squared(squares, residual.source() - ufl.div(residual.flux()))
        * cell
        * potential_measure(density)
    )


def _on_facets(
    density: Density, residual: _Residual, added: Expression, nu: Expression
) -> tuple[Expression, list[Expression]]:
    """The normal flux, and for each component the weight of its squared jump."""
    # A coefficient may jump at a facet, so each side takes it from just inside its own cell.
    inside = {density.x: density.x - _INSIDE * _size(density) * density.normal}
    diffusions = _diffusions(density, added)
    shares = [ufl.replace(_weight(density, d, nu) / ufl.sqrt(d), inside) for d in diffusions]
    return ufl.dot(residual.flux(inside), density.normal), shares


def _periodic_form(
    density: Density,
    scalars: Expression,
    weights: Expression,
    added: Expression,
    w: Expression,
    change: Expression,
    nu: Expression,
) -> ufl.Form:
    flux, shares = _on_facets(density, _Residual(density, w, change, scalars, weights), added, nu)
    test = ufl.TestFunction(ufl.FunctionSpace(density.domain, PeriodicJumps.element(density)))
    entries = ufl.as_vector([*(flux if flux.ufl_shape else [flux]), *shares, 1.0])
    return ufl.dot(entries, test) * ufl.ds(0, degree=2 * density.degree)


def _facet_form(
    density: Density,
    free: Expression,
    scalars: Expression,
    weights: Expression,
    added: Expression,
    w: Expression,
    change: Expression,
    nu: Expression,
) -> ufl.Form:
    residual, domain = _Residual(density, w, change, scalars, weights), density.domain
    cell = ufl.TestFunction(ufl.FunctionSpace(domain, _constants(density)))
    flux, shares = _on_facets(density, residual, added, nu)
    shares = [share * cell for share in shares]
    exact = domain.is_piecewise_linear_simplex_domain() and density.semilinear
    degree = 2 * density.degree - 2 * exact
    form = _squared([ufl.avg(share) for share in shares], flux("+") + flux("-")) * ufl.dS(
        degree=degree
    )
    if density.components > 1:
        # A component that is held on a facet has no condition on its flux there.
        shares = [share * free[i] ** 2 for i, share in enumerate(shares)]
    for piece, surface in enumerate(density.surfaces):
        form += _squared(shares, flux + residual.traction(surface)) * ufl.ds(
            piece, degree=degree + 2
        )
    return form + _squared(shares, flux) * ufl.ds(len(density.surfaces), degree=degree)
