"""The basis functions and their derivatives on both sides of the facets. All is collective.

DOLFINx's integrals over interior facets know no periodic faces, and need ghost cells. So each
rank tabulates the sides of its own cells, and one of the two cells at a facet fetches the other's.
"""

from collections.abc import Iterable
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from ...algebra.operators import Operator, from_rows
from ...energy.expressions import Expression
from ...energy.terms import Terms
from ...geometry.cells import (
    cell_nodes,
    dual_basis,
    facets_of_cells,
    geometry_element,
    is_simplex,
    spanned_volumes,
    values_in_cells,
    vertex_basis,
)
from ...geometry.facets import side_numbers, side_vertices
from ...support.parallel import Array, anywhere, deliver, fetch
from ..elements.layout import Layout

# A coefficient that jumps at a facet is taken this fraction of the way to the cell's centre.
_INSIDE = 1e-7


class Traces:
    """Tables on the interior and periodic facets, and on those with a `normal_derivative`.

    The leading axes of each array are (facet, side, point). A boundary facet has its side twice.

    Args:
        derivatives: The axes of each derivative that is wanted, such as (), (0,) and (0, 1).

    Attributes:
        tables: For each of those, its values for the cell's basis functions.
        slopes: Likewise the outer normal derivative; zero on the second side of a boundary facet.
        normals: The outer normals, with the coordinates as the first axis.
        inputs: `x` and the parameters that are functions, for `Pointwise`.
        weights: The quadrature weights, by facet and point.
        shares: Each side's weight in an average, by facet and side: ½ and ½, or 1 and 0.
        bounds: The constant T of the trace inequality Σ ‖p‖²_F / T_F ≤ ‖p‖²_K, with the sum over
            all facets of a cell, for any second derivative p of a basis function.
        boundary: The positions of the boundary facets, `boundary_facets` their numbers in the
            mesh, and `boundary_points` their points, with shape (3, facet, point).
        columns: The unknowns of each cell, with shape (facet, side, component, node).
    """

    def __init__(
        self, terms: Terms, layout: Layout, derivatives: Iterable[tuple[int, ...]]
    ) -> None:
        self._space, self._comm, opposite = terms.space, terms.comm, layout.neighbours
        mesh, comm = terms.space.mesh, terms.comm
        assert opposite is not None
        numbers, facets = side_numbers(mesh), facets_of_cells(mesh)[: len(opposite)]
        partners = np.where(opposite >= 0, opposite, numbers).ravel()
        if anywhere(comm, fetch(comm, partners, partners) != numbers.ravel()):
            raise ValueError(
                "A potential with second derivatives needs a mesh in which at most two cells meet "
                "at a facet."
            )
        prescribed = np.concatenate([facets[:0, 0], *(own for own, _ in terms.boundary.slopes)])
        first = np.flatnonzero((opposite > numbers) | np.isin(facets, prescribed))
        self._sides = np.column_stack([numbers.ravel()[first], partners[first]])
        self._cells = self._sides // numbers.shape[1]
        is_inner = self._sides[:, 0] != self._sides[:, 1]
        self.shares = np.where(is_inner[:, None], 0.5, [1.0, 0.0])
        self.boundary = np.flatnonzero(~is_inner)
        self.boundary_facets = facets.ravel()[first[self.boundary]]

        own = _Sides(terms, _vertex_orders(terms, np.minimum(numbers.ravel(), partners)))
        self.tables = {axes: self._paired(own.derivative(axes)) for axes in derivatives}
        self.slopes = self._paired(own.slopes) * (self.shares > 0)[:, :, None, None]
        self.normals = np.moveaxis(self._paired(own.normals), -1, 0)
        self.weights, self.bounds = own.weights[first], self._paired(own.bounds)
        self.boundary_points = np.moveaxis(own.points[first[self.boundary]], -1, 0)
        self.inputs = {
            terminal: np.moveaxis(self._paired(values), -1, 0).reshape(*shape, *self.bounds.shape)
            for terminal, (shape, values) in own.inputs.items()
        }
        self.columns = self.of_cells(layout.numbers)
        self._length = len(layout.node)
        columns = self.columns.reshape(-1, 1)
        self._gather = from_rows(comm, columns, np.ones(columns.shape), self._length, 1)

    def of_cells(self, by_node: Array) -> Array:
        """An array with a row for each local node, in the shape of `columns`."""
        owned = self._space.dofmap.list[: self._space.mesh.topology.index_map(self._dim).size_local]
        return self.at_facets(by_node[owned].swapaxes(1, 2))

    def at_facets(self, by_cell: Array) -> Array:
        """An array with a row for each owned cell, by facet and side."""
        rows = fetch(self._comm, by_cell, self._cells.ravel())
        return rows.reshape(*self._cells.shape, *rows.shape[1:])

    def gathered(self, v: Array) -> Array:
        """The dof values of a variation, in the shape of `columns`."""
        return (self._gather @ v).reshape(self.columns.shape)

    def scattered(self, contributions: Array) -> Array:
        """The transpose of `gathered`."""
        return self._gather.transposed(contributions.ravel())

    def operator(self, rows: Array) -> Operator:
        """The matrix with these rows, whose axes are (facet, row) and the others of `columns`."""
        width = int(np.prod(self.columns.shape[1:]))
        columns = np.broadcast_to(self.columns[:, None], rows.shape).reshape(-1, width)
        return from_rows(self._comm, columns, rows.reshape(-1, width), self._length, 1)

    def by_cell(self, values: Array) -> Array:
        """For each owned cell, its `shares` of some values that belong to the facets."""
        count = self._space.mesh.topology.index_map(self._dim).size_local
        parts = (self.shares * values[:, None]).ravel()
        return np.bincount(*deliver(self._comm, count, self._cells.ravel(), parts), count)

    @property
    def _dim(self) -> int:
        return int(self._space.mesh.topology.dim)

    def _paired(self, by_side: Array) -> Array:
        rows = fetch(self._comm, by_side, self._sides.ravel())
        return rows.reshape(*self._sides.shape, *rows.shape[1:])


def _vertex_orders(terms: Terms, leaders: Array) -> Array:
    """For each owned side, its vertices in the order that they have in the side `leaders`."""
    vertices = side_vertices(terms.space.mesh)
    vertices = vertices.reshape(-1, *vertices.shape[2:])
    offsets = vertices - vertices.mean(axis=1, keepdims=True)
    theirs = fetch(terms.comm, offsets, leaders)
    return np.linalg.norm(theirs[:, :, None] - offsets[:, None], axis=3).argmin(axis=2)


class _Sides:
    """The tables of all sides of the owned cells, with the leading axes (side, point)."""

    def __init__(self, terms: Terms, orders: Array) -> None:
        mesh, density = terms.space.mesh, terms.density
        cell, self._dim, gdim = mesh.basix_cell(), mesh.topology.dim, mesh.geometry.dim
        corners, topology = basix.geometry(cell), np.array(basix.topology(cell)[-2])
        blend, weights = np.ones((1, 1)), np.ones(1)
        if self._dim > 1:
            kind = basix.cell.subentity_types(cell)[-2][0]
            points, weights = basix.make_quadrature(kind, 2 * density.degree)
            blend, weights = vertex_basis(kind, points), weights / weights.sum()
        cells, sides = np.divmod(np.arange(len(orders)), len(topology))
        # The points of two neighbours must agree, so each order of the vertices has its rule.
        vertices = np.take_along_axis(topology[sides], orders, axis=1)
        rules, which = np.unique(vertices, axis=0, return_inverse=True)
        reference, which = blend @ corners[rules], which.ravel()
        nodes = cell_nodes(mesh, cells)
        shapes = self._tabulated(geometry_element(mesh), reference, which)
        self._values, self._first, self._second = self._tabulated(
            terms.space.element.basix_element, reference, which
        )
        self.points, offsets = shapes[0] @ nodes, (nodes - nodes[:, :1])[:, :, :gdim]
        tangents = shapes[1] @ offsets[:, None]
        self._duals = dual_basis(tangents)
        self._gradients = self._duals.swapaxes(2, 3) @ self._first
        is_affine = geometry_element(mesh).dim == self._dim + 1
        if not is_affine:
            bent = shapes[2] @ offsets[:, None, None]
            self._second = self._second - bent @ self._gradients[:, :, None]

        outward = basix.cell.facet_outward_normals(cell)[sides]
        self.normals = np.einsum("st,sqtx->sqx", outward, self._duals)
        stretch = np.linalg.norm(self.normals, axis=2)
        self.normals /= stretch[:, :, None]
        self.slopes = np.einsum("sqx,sqxn->sqn", self.normals, self._gradients)
        areas = np.ones(len(topology))
        if self._dim > 1:
            edges = corners[topology[:, 1 : self._dim]] - corners[topology[:, :1]]
            areas = spanned_volumes(edges) * basix.cell.volume(kind)
        ratios = stretch * areas[sides, None]
        self.weights = weights * ratios * spanned_volumes(tangents)
        # See Warburton and Hesthaven, "On the constants in hp-finite element trace inverse
        # inequalities".
        k, constant = density.degree - 1 - is_affine, (density.degree + 1) ** 2
        constant = (k + 1) * (k + self._dim) / self._dim if is_simplex(mesh) else constant
        self.bounds = len(topology) * constant * ratios / basix.cell.volume(cell)

        inside = self.points + _INSIDE * (nodes.mean(axis=1, keepdims=True) - self.points)
        self.inputs: dict[Expression, tuple[tuple[int, ...], Array]] = {density.x: ((3,), inside)}
        for terminal, function in terms.values.items():
            if isinstance(function, fem.Function):
                values = np.zeros((*self.weights.shape, function.function_space.dofmap.bs))
                for i, rule in enumerate(reference):
                    own = values_in_cells(function, cells[which == i], rule)
                    values[which == i] = np.moveaxis(own, 0, 2)
                self.inputs[terminal] = function.ufl_shape, values

    def derivative(self, axes: tuple[int, ...]) -> Array:
        """A derivative of each basis function, with shape (side, point, function)."""
        if len(axes) < 2:
            return self._gradients[:, :, axes[0]] if axes else self._values
        first, second = (self._duals[..., axis] for axis in axes)
        return np.einsum("sqa,sqb,sqabn->sqn", first, second, self._second)

    def _tabulated(self, element: Any, reference: Array, which: Array) -> list[Array]:
        """A basis with its first and second derivatives on the reference cell, for each side."""
        dim, units = self._dim, np.eye(self._dim, dtype=int)
        table = element.tabulate(2, np.vstack([reference.reshape(-1, dim), np.zeros(dim)]))
        table = np.moveaxis(table[:, :-1, :, 0], 0, 1).reshape(
            *reference.shape[:2], *table.shape[::2]
        )
        first = [basix.index(*map(int, a)) for a in units]
        second = [[basix.index(*map(int, a + b)) for b in units] for a in units]
        return [table[:, :, places][which] for places in (0, first, second)]
