"""Affine simplices, on which polynomials are integrated exactly and bounded."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

from petsc4py import PETSc

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from ..algebra.factors import Factors
from ..algebra.indices import require_indices
from ..algebra.operators import Operator
from ..algebra.petsc_options import PetscOptions
from ..algebra.solvers import Solvers
from ..geometry.cells import (
    basis,
    basis_gradients,
    bounding_box,
    cell_dofs,
    cell_nodes,
    facets_of_cells,
    owned_cells,
)
from ..geometry.packing import global_numbers
from ..geometry.transfer import MeshTransfer
from ..support.errors import ConvergenceError
from ..support.parallel import Array, collectively, fetch, largest, ranks_of, root_sum
from .polynomial import Interval

EPSILON = float(np.finfo(float).eps)
# The relative error that a cell's geometry may have; the margin of the constants is ten times this.
_MAX_DISTORTION = 1e-8
# The number of quadrature points in a batch.
_BATCH = 200_000
# The degrees up to which Basix has Xiao and Gimbutas's rules, which need the fewest points.
_TABULATED = {basix.CellType.triangle: 30, basix.CellType.tetrahedron: 15}


class Piecewise(NamedTuple):
    """A polynomial on each owned cell, as a row of coefficients in a Basix element."""

    element: Any
    rows: Array

    @classmethod
    def of(cls, u: fem.Function) -> "Piecewise":
        """Take the owned cells' coefficients of a scalar Lagrange function."""
        space, cells = u.function_space, slice(owned_cells(u.function_space.mesh))
        return cls(space.element.basix_element, cell_dofs(u, cells)[..., 0])

    @property
    def degree(self) -> int:
        return int(self.element.degree)

    def within(self, corners: Array) -> "Piecewise":
        """Restrict each polynomial to the simplex with these vertices in the reference cell."""
        kinds, kind = np.unique(corners, axis=0, return_inverse=True)
        rows, weights = np.empty_like(self.rows), barycentric(self.element.points)
        for i, vertices in enumerate(kinds):
            cells = kind.ravel() == i
            rows[cells] = self.rows[cells] @ basis(self.element, weights @ vertices).T
        return Piecewise(self.element, rows)

    def transferred(self, transfer: MeshTransfer) -> "Piecewise":
        """Transfer the function to a refined mesh. Collective."""
        assert transfer.corners is not None
        cells = slice(owned_cells(transfer.new))
        parents = Piecewise(self.element, transfer.cell_data(self.rows)[cells])
        return parents.within(transfer.corners[cells])


class Simplices:
    """The geometry of a mesh's owned cells. Creating it is collective.

    Args:
        scaling: The matrix S in y = S x. Lengths and gradients are taken in y, and measures in x.
        ordered: Put each cell's vertices in the order of their global numbers, so that two cells
            parametrise a common facet alike.

    Attributes:
        order: The permutation of each cell's vertices from the mesh's own order.
        corners: The x of each cell's vertices.
        jacobians: The derivatives of y by the reference coordinates.
        measures: Each cell's measure over that of the reference cell.
        diameters: Each cell's longest edge.
        distortion: A bound on the relative error of each cell's geometry.
    """

    def __init__(self, mesh: Mesh, scaling: Array, *, ordered: bool = False) -> None:
        self.mesh, self.comm, self.cell = mesh, ranks_of(mesh), mesh.basix_cell()
        self.dim = dim = mesh.topology.dim
        self.count, self.scaling = owned_cells(mesh), scaling
        vertices = mesh.topology.connectivity(dim, 0).array.reshape(-1, dim + 1)[: self.count]
        self.order = np.broadcast_to(np.arange(dim + 1), vertices.shape)
        if ordered:
            self.order = np.argsort(global_numbers(mesh.topology.index_map(0))[vertices], axis=1)
        nodes = cell_nodes(mesh, slice(self.count))[..., :dim]
        self.corners = np.take_along_axis(nodes, self.order[..., None], axis=1)
        edges = self.corners[:, 1:] - self.corners[:, :1]
        self.jacobians = scaling @ edges.swapaxes(1, 2)
        with collectively(self.comm):
            self.inverses = np.linalg.inv(self.jacobians)
        self.measures = np.abs(np.linalg.det(edges))
        self.volumes = self.measures / math.factorial(dim)
        between = (self.corners[:, :, None] - self.corners[:, None]) @ scaling
        self.diameters = np.linalg.norm(between, axis=3).max(axis=(1, 2))
        self.distortion = self._distortion()
        self._rules: dict[int, QuadratureRule] = {}

    def _distortion(self) -> Array:
        """Bound the relative rounding error in each cell's ∫ |∇v|² and measure. Collective.

        The bound comes from the residuals of `inverses` and `measures`. The rounding of
        coordinates, relative to the domain's size, is added, since refinement rounds new vertices.

        Raises:
            ConvergenceError: If the error is too large for the margins of the proof.
        """
        edges, dim = self.corners[:, 1:] - self.corners[:, :1], self.dim
        terms = np.abs(self.scaling) @ np.abs(edges).swapaxes(1, 2) @ np.abs(self.inverses)
        residual = np.abs(self.jacobians @ self.inverses - np.eye(dim)) + 4 * EPSILON * terms
        # Leibniz's formula for the determinant.
        orders = np.array(list(itertools.permutations(range(dim))))
        signs = np.linalg.det(np.eye(dim)[orders])
        products = edges[:, np.arange(dim), orders].prod(axis=2) * signs
        measure = np.abs(np.abs(products.sum(axis=1)) - self.measures)
        measure += 8 * EPSILON * np.abs(products).sum(axis=1)
        shape = 3 * np.linalg.norm(residual, axis=(1, 2)) + 2 * measure / self.measures
        low, high = np.array(bounding_box(self.mesh))[:, :dim]
        position = EPSILON * float(np.max(np.maximum(-low, high) / (high - low)))
        causes = {
            "a cell is too flat. Use a mesh without slivers": largest(self.comm, shape),
            "the domain is too far from the origin for its size. Move it there": position,
        }
        for cause, error in causes.items():
            if not error <= _MAX_DISTORTION:
                raise ConvergenceError(
                    f"Rounding changes the geometry by up to {error:.1e}, but the proof allows "
                    f"{_MAX_DISTORTION:.0e}: {cause}."
                )
        return shape + position

    def gradient_rounding(self, u: Piecewise) -> float:
        """The margin for the L² error of a computed gradient. Collective.

        In a small or thin cell the gradient is a difference of nearly equal values.
        """
        derivatives = np.abs(self.rule(2 * u.degree).derivatives(u.element)).sum(axis=2).max()
        sizes = np.abs(u.rows).max(axis=1) * np.linalg.norm(self.inverses, axis=(1, 2))
        return float(8 * EPSILON * derivatives * root_sum(self.comm, self.volumes * sizes**2))

    def rule(self, degree: int) -> "QuadratureRule":
        """The quadrature that is exact for polynomials of this degree."""
        if degree not in self._rules:
            self._rules[degree] = QuadratureRule(self.cell, degree)
        return self._rules[degree]

    def batches(self, degree: int) -> Iterator["CellBatch"]:
        """Iterate over the cells in batches, with a quadrature that is exact for `degree`."""
        rule = self.rule(degree)
        size = max(_BATCH // len(rule.weights), 1)
        for start in range(0, self.count, size):
            yield CellBatch(self, slice(start, start + size), rule)

    def bounds(self, u: Piecewise) -> Interval:
        """Enclose a function on each cell by its least and largest Bernstein coefficient."""
        weights, degree = barycentric(u.element.points), u.degree
        columns = [
            math.factorial(degree)
            / math.prod(map(math.factorial, powers))
            * (weights**powers).prod(axis=1)
            for powers in itertools.product(range(degree + 1), repeat=self.dim + 1)
            if sum(powers) == degree
        ]
        coefficients = u.rows @ basis(u.element, u.element.points).T @ np.linalg.inv(columns)
        return Interval(coefficients.min(axis=1), coefficients.max(axis=1))

    @property
    def boxes(self) -> list[Interval]:
        """The bounds of each coordinate on each cell."""
        return [Interval(x.min(axis=0), x.max(axis=0)) for x in self.corners.T]

    def solvers(self, length: int, options: PetscOptions) -> Solvers:
        """The linear solvers for matrices of which this rank owns `length` rows. Collective."""
        size = self.comm.allreduce(length)
        return Solvers(Factors(self.comm, self.dim), size, options, np.empty((0, length)))

    @cached_property
    def facets(self) -> "Facets":
        """The inner facets. Collective."""
        topology = self.mesh.topology
        own = facets_of_cells(self.mesh)[: self.count]
        topology.create_connectivity(self.dim - 1, self.dim)
        entries = topology.index_map(self.dim - 1)
        inner = np.ones(entries.size_local, dtype=bool)
        inner[exterior_facet_indices(topology)] = False
        length = int(inner.sum())
        numbers = np.where(inner, np.cumsum(inner) - 1 + (self.comm.exscan(length) or 0), -1)
        numbers = np.append(numbers, fetch(self.comm, numbers, entries.ghosts))
        # Basix numbers a facet as the vertex opposite, or in one dimension as the vertex it is.
        return Facets(self.comm, numbers[np.take_along_axis(own, self.order, axis=1)], length)


class Facets(NamedTuple):
    """The numbering of the interior facets.

    Attributes:
        numbers: The global number of each facet of each owned cell, or -1 on the boundary.
        length: How many of the numbers this rank owns.
    """

    comm: Any
    numbers: Array
    length: int

    def unknowns(self, per_facet: int) -> Array:
        """Each cell's unknowns, with `per_facet` on each facet; negative on the boundary."""
        numbers = per_facet * self.numbers[..., None] + np.arange(per_facet)
        return numbers.reshape(len(numbers), per_facet * self.numbers.shape[1])

    def matrix(self, blocks: Array) -> Operator:
        """Assemble symmetric element matrices on the interior facets. Collective."""
        per_facet = blocks.shape[1] // self.numbers.shape[1]
        return assembled(self.comm, self.unknowns(per_facet), per_facet * self.length, blocks)


def symmetrised(blocks: Array) -> Array:
    """The symmetric part of each element matrix."""
    return (blocks + blocks.swapaxes(1, 2)) / 2


def assembled(comm: Any, unknowns: Array, length: int, blocks: Array) -> Operator:
    """Assemble symmetric element matrices, omitting negative unknowns. Collective."""
    require_indices(comm, length, blocks.size)
    unknowns, width = unknowns.astype(PETSc.IntType), unknowns.shape[1]
    mat = PETSc.Mat().create(comm)
    mat.setSizes(((length, None),) * 2)
    mat.setType("aij")
    mat.setPreallocationCOO(np.repeat(unknowns, width), np.tile(unknowns, width).ravel())
    mat.setValuesCOO(blocks.ravel())
    # A copy would keep the tables of the coordinate format, which are larger than the matrix.
    lean = PETSc.Mat().createAIJ(mat.getSizes(), csr=mat.getValuesCSR(), comm=comm)
    mat.destroy()
    lean.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    lean.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    return Operator(lean)


class QuadratureRule:
    """A quadrature with positive weights on the reference cell, and a cache of basis tables."""

    def __init__(self, cell: basix.CellType, degree: int) -> None:
        # Basix's default has negative weights at some low degrees.
        kinds = basix.QuadratureType
        kind = kinds.xiao_gimbutas if 0 < degree <= _TABULATED.get(cell, 0) else kinds.gauss_jacobi
        self.points, self.weights = basix.make_quadrature(cell, degree, kind)
        self._tables: dict[tuple[Any, int], tuple[Any, Array]] = {}

    def values(self, element: Any) -> Array:
        """An element's basis at the points, with shape (point, function)."""
        return self._table(basis, element)

    def derivatives(self, element: Any) -> Array:
        """The reference gradients of a basis, with shape (direction, point, function)."""
        return self._table(basis_gradients, element)

    def _table(self, tabulate: Any, element: Any) -> Array:
        # The element is kept, so that no other gets its id.
        if (key := (tabulate, id(element))) not in self._tables:
            self._tables[key] = element, np.ascontiguousarray(tabulate(element, self.points))
        return self._tables[key][1]


class CellBatch:
    """Some cells with a quadrature. Values have the shape (cell, point), after any components."""

    def __init__(self, simplices: Simplices, cells: slice, rule: QuadratureRule) -> None:
        self._simplices, self.cells, self.rule = simplices, cells, rule
        self.weights = simplices.measures[cells, None] * rule.weights

    @cached_property
    def x(self) -> Array:
        """The coordinates of the quadrature points."""
        corners = np.moveaxis(self._simplices.corners[self.cells], 2, 0)
        return corners @ barycentric(self.rule.points).T

    def values(self, u: Piecewise) -> Array:
        """A function's values at the quadrature points."""
        return u.rows[self.cells] @ self.rule.values(u.element).T

    def gradient(self, u: Piecewise) -> Array:
        """A function's gradient with respect to y at the quadrature points."""
        derivatives = u.rows[self.cells] @ self.rule.derivatives(u.element).swapaxes(1, 2)
        return np.einsum("cry,rcq->ycq", self._simplices.inverses[self.cells], derivatives)

    def integrals(self, values: Array | float) -> Array:
        """The integral over each cell of values at the quadrature points."""
        return np.sum(self.weights * values, axis=1)


def barycentric(points: Array) -> Array:
    """The barycentric coordinates of reference points, with shape (point, vertex)."""
    return np.column_stack([1 - points.sum(axis=1), points])
