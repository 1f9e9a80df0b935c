"""Residual indicators that stay reliable as the diffusion vanishes.

Their weights are those of (34) in Heid and Wihler, "Adaptive local minimax Galerkin methods for
variational problems", with h divided by the degree.
"""

from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from ..cells import facet_sides, owned_cells, physical_points, values_in_cells
from ..density import Density, Expression
from ..discretization.elements import FiniteElements
from ..discretization.forms import Form, potential_measure
from ..fields import field_values, varies
from ..parallel import Array, total
from .rebalance import lacks_ghosts, rebalance


class Estimator:
    """Squared indicators on the owned cells of one mesh. Everything here is collective."""

    def __init__(self, space: FiniteElements) -> None:
        self._space, problem = space, space.problem
        self._move = None
        if space.comm.size > 1 and lacks_ghosts(problem.mesh):
            # Jumps need both cells of a facet, so work on a copy of the mesh that has them.
            self._move = rebalance(problem.mesh)
            problem = self._move.problem(problem)
        mesh = problem.mesh
        self._cells = fem.functionspace(mesh, _constants(problem._density))
        self._sums = la.vector(self._cells.dofmap.index_map)
        self._u, self._w = (fem.Function(problem.function_space) for _ in range(2))
        nu = max(problem._least_reaction, 0.0)
        terms: dict[str, Any] = dict.fromkeys(("force", "tangent", "rate", "lag"), 0.0)
        source = np.zeros(problem.components)
        self._inside = Form(
            problem, _cell_form, self._cells, u=self._u, w=self._w, nu=nu, source=source, **terms
        )
        no_flux = facet_sides(mesh, problem._boundary.no_flux)
        self._jumps = Form(problem, _facet_form, self._cells, boundary=no_flux, w=self._w, nu=nu)

    def critical_point(self, x: Array) -> Array:
        """For the equation E'(u) = 0."""
        space = self._space
        source: Array | float = 0.0
        if space.holds_mean:
            source = space.multiplier(space.quadratic.of(x) + space.force(x))
        dofs = space.dofs(x)
        inside, jumps = self.residuals(dofs, dofs, force=1.0, source=source)
        return inside + jumps + self.boundary_data(dofs)

    def eigenpair(self, x: Array, value: float, mode: Array, *, tangent: float = 1.0) -> Array:
        """For an eigenpair of the Hessian at `x`; with `tangent=0`, of the quadratic part."""
        space = self._space
        source: Array | float = 0.0
        if space.holds_mean:
            matrix = space.hessian(x) if tangent else space.quadratic
            source = space.multiplier(matrix @ mode - value * (space.mass @ mode))
        w = space.constraints.expand(mode)
        parts = self.residuals(space.dofs(x), w, tangent=tangent, rate=-value, source=source)
        return np.add(*parts)

    def residuals(
        self,
        u: Array,
        w: Array,
        *,
        force: float = 0.0,
        tangent: float = 0.0,
        rate: float = 0.0,
        lag: float = 0.0,
        source: Array | float = 0.0,
    ) -> tuple[Array, Array]:
        """The cell and the facet terms, for the dof values `u` and `w`, of the equation

        -div(diffusion ∇w) + reaction w + force F'(u) + (tangent F''(u) + rate)(w - lag u) = source.
        """
        for function, dofs in ((self._u, u), (self._w, w)):
            if self._move is not None:
                here = fem.Function(self._space.problem.function_space)
                here.x.array[:] = dofs
                dofs = self._move.function(here, function.function_space).x.array
            function.x.array[:] = dofs
        inside = self._inside.vector(
            force=force, tangent=tangent, rate=rate, lag=lag, source=source
        )
        return self._by_cell(inside), self._by_cell(self._jumps.vector())

    def boundary_data(self, u: Array) -> Array:
        """For what interpolation loses of Dirichlet data: diffusion/h ‖g - u‖² on each facet."""
        problem = self._space.problem
        squares = np.zeros(owned_cells(problem.mesh))
        for cells, misfit, diameters in boundary_misfit(self._space, u):
            size = diameters ** (problem.mesh.topology.dim - 2) * problem.degree**2
            weight = problem._least_diffusion * size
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


def boundary_misfit(space: FiniteElements, u: Array) -> list[tuple[Array, Array, Array]]:
    """For groups of Dirichlet facets: their cells, |g - u| at points on them, and cell sizes."""
    problem, groups = space.problem, []
    mesh, dim = problem.mesh, problem.mesh.topology.dim
    pieces = [(facets, field) for facets, field in problem._boundary.pieces if varies(field)]
    if dim == 1 or not pieces:
        return []
    function = fem.Function(problem.function_space)
    function.x.array[:] = u
    vertices, kind = basix.geometry(mesh.basix_cell()), basix.cell.subentity_types
    on_facet = basix.make_quadrature(kind(mesh.basix_cell())[dim - 1][0], 2 * problem.degree + 4)[0]
    for facets, field in pieces:
        located = facet_sides(mesh, facets)
        for side, corners in enumerate(basix.topology(mesh.basix_cell())[dim - 1]):
            cells = located[(located[:, 1] == side) & (located[:, 0] < owned_cells(mesh)), 0]
            origin = vertices[corners[0]]
            points = origin + on_facet @ (vertices[corners[1:dim]] - origin)
            x, values = (
                physical_points(mesh, cells, points),
                values_in_cells(function, cells, points),
            )
            data = field_values(field, x.reshape(3, -1), len(values), space.comm, "dirichlet")
            misfit = np.linalg.norm(data.reshape(values.shape) - values, axis=0)
            groups.append((cells, misfit, mesh.h(dim, cells)))
    return groups


def root_sum(space: FiniteElements, squares: Array) -> float:
    """The global indicator, from the cells' squares."""
    return float(np.sqrt(total(space.comm, squares.sum())))


def _constants(density: Density) -> basix.ufl._ElementBase:
    return basix.ufl.element("DG", density.element.cell_type, 0)


def _size(density: Density) -> Expression:
    """A cell's diameter over the degree; for a curved cell, from its volume."""
    domain = density.domain
    if domain.ufl_coordinate_element().degree == 1:
        return ufl.CellDiameter(domain) / density.degree
    side = abs(ufl.JacobianDeterminant(domain)) ** (1 / domain.topological_dimension)
    return 1.5 * side / density.degree


def _weight(density: Density, nu: Expression) -> Expression:
    """α = min(h / √diffusion, 1 / √ν)."""
    h = _size(density)
    return h / ufl.sqrt(ufl.max_value(density.diffusion, nu * h**2))


def _cell_form(
    density: Density,
    w: Expression,
    nu: Expression,
    source: Expression,
    force: Expression,
    tangent: Expression,
    rate: Expression,
    lag: Expression,
) -> ufl.Form:
    change = w - lag * density.u
    residual = (
        -ufl.div(density.diffusion * ufl.grad(w))
        + density.reaction * w
        + force * density.derivative(1)
        + tangent * (density.derivative(2) * change)
        + rate * change
        - (source if w.ufl_shape else source[0])
    )
    cell = ufl.TestFunction(ufl.FunctionSpace(density.domain, _constants(density)))
    squared = _weight(density, nu) ** 2 * ufl.inner(residual, residual)
    return squared * cell * potential_measure(density)


def _facet_form(density: Density, w: Expression, nu: Expression) -> ufl.Form:
    cell = ufl.TestFunction(ufl.FunctionSpace(density.domain, _constants(density)))
    normal = ufl.FacetNormal(density.domain)
    # The diffusion may jump at a facet, so each side takes it from just inside its own cell.
    inside = {density.x: density.x - 1e-7 * _size(density) * normal}
    weight = ufl.replace(_weight(density, nu) / ufl.sqrt(density.diffusion), inside) * cell
    flux = ufl.replace(density.diffusion, inside) * ufl.dot(ufl.grad(w), normal)
    jump = flux("+") + flux("-")
    degree = 2 * density.degree - (2 if density.domain.is_piecewise_linear_simplex_domain() else 0)
    inner, outer = ufl.dS(degree=degree), ufl.ds(1, degree=degree)
    return ufl.avg(weight) * ufl.inner(jump, jump) * inner + weight * ufl.inner(flux, flux) * outer
