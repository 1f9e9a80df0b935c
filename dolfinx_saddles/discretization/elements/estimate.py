"""Residual indicators that stay reliable as the diffusion vanishes.

Their weights are those of (34) in Heid and Wihler, "Adaptive local minimax Galerkin methods for
variational problems", with h divided by the degree.
"""

from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from ...energy.density import Density, Expression
from ...energy.problem import Problem, transferred
from ...geometry.cells import facet_sides, owned_cells, physical_points, values_in_cells
from ...geometry.fields import field_values, varies
from ...geometry.functions import new_function
from ...geometry.rebalance import lacks_ghosts, rebalance
from ...support.parallel import Array
from .forms import Form, potential_measure

# A coefficient that jumps at a facet is taken this share of a cell inside it.
_INSIDE = 1e-7
# A cell's diameter over the d-th root of its Jacobian: √2 for a right triangle, √3 for a cube.
_DIAGONAL = 1.5


class Misfit(NamedTuple):
    """Some Dirichlet facets' cells, |g - u| at points on each, and the cells' diameters."""

    cells: Array
    gaps: Array
    diameters: Array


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
        self._u, self._w = (new_function(problem.function_space) for _ in range(2))
        nu = max(terms.least_reaction, 0.0)
        weights: dict[str, Any] = dict.fromkeys(("force", "tangent", "rate", "lag"), 0.0)
        source = np.zeros(problem.components)
        self._inside = Form(
            problem, _cell_form, self._cells, u=self._u, w=self._w, nu=nu, source=source, **weights
        )
        no_flux = facet_sides(mesh, terms.boundary.no_flux)
        self._jumps = Form(problem, _facet_form, self._cells, boundary=no_flux, w=self._w, nu=nu)

    def critical_point(self, u: Array, multiplier: Array | float) -> Array:
        """For the equation E'(u) = multiplier."""
        inside, jumps = self.residuals(u, u, force=1.0, source=multiplier)
        return inside + jumps + self.boundary_data(u)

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
                here = new_function(self._problem.function_space)
                here.x.array[:] = dofs
                dofs = self._move.function(here, function.function_space).x.array
            function.x.array[:] = dofs
        inside = self._inside.vector(
            force=force, tangent=tangent, rate=rate, lag=lag, source=source
        )
        return self._by_cell(inside), self._by_cell(self._jumps.vector())

    def boundary_data(self, u: Array) -> Array:
        """For what interpolation loses of Dirichlet data: diffusion/h ‖g - u‖² on each facet."""
        problem = self._problem
        squares = np.zeros(owned_cells(problem.mesh))
        for cells, misfit, diameters in boundary_misfit(problem, u):
            size = diameters ** (problem.mesh.topology.dim - 2) * problem.degree**2
            weight = problem.terms.least_diffusion * size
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
    """What the dof values `u` miss of the Dirichlet data."""
    mesh, dim, groups = problem.mesh, problem.mesh.topology.dim, []
    pieces = [(facets, field) for facets, field in problem.terms.boundary.pieces if varies(field)]
    if dim == 1 or not pieces:
        return []
    function = new_function(problem.function_space)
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
            data = field_values(
                field, x.reshape(3, -1), len(values), problem.terms.comm, "dirichlet"
            )
            misfit = np.linalg.norm(data.reshape(values.shape) - values, axis=0)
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
    inside = {density.x: density.x - _INSIDE * _size(density) * normal}
    weight = ufl.replace(_weight(density, nu) / ufl.sqrt(density.diffusion), inside) * cell
    flux = ufl.replace(density.diffusion, inside) * ufl.dot(ufl.grad(w), normal)
    jump = flux("+") + flux("-")
    degree = 2 * density.degree - (2 if density.domain.is_piecewise_linear_simplex_domain() else 0)
    inner, outer = ufl.dS(degree=degree), ufl.ds(1, degree=degree)
    return ufl.avg(weight) * ufl.inner(jump, jump) * inner + weight * ufl.inner(flux, flux) * outer
