"""Values of finite element functions at arbitrary points, wherever their cells live."""

import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh

from ..support.parallel import (
    Array,
    Exchange,
    anywhere,
    collectively,
    gathered,
    largest,
    permanent_comm,
    ranks_of,
)
from ..support.progress import logger
from .cells import (
    BATCH,
    affine_frames,
    basis,
    basis_gradients,
    cell_dofs,
    cell_nodes,
    dual_basis,
    geometry_element,
    is_simplex,
    owned_cells,
    total_cells,
)
from .packing import PackedMesh, global_numbers, unpacked_function

# How far outside its cell a point may lie and still be inside, in reference coordinates.
_ROUNDING = 1e-7
# The first search pads the bounding boxes by this fraction of the largest cell.
_PADDING = 1e-10
# The most Gauss-Newton steps that invert the map of a curved cell.
_PULL_BACK_STEPS = 12
# The length of the last of those steps, in reference coordinates.
_PULL_BACK_TOLERANCE = 1e-9
# A rank is overloaded if it receives this multiple of the points that any rank asks for.
_OVERLOAD = 4

# The `slack` for points that are meant to lie in the mesh, as on a curved boundary.
SAME_MESH = 0.05
# The `slack` for the nodes of another mesh, whose polygon may approximate the same curved domain.
OTHER_MESH = 0.5

_Read = Callable[[Array, Array], list[Array]]


class _Trees(NamedTuple):
    """The bounding box trees of this rank's cells and of the ranks."""

    cells: geometry.BoundingBoxTree
    ranks: geometry.BoundingBoxTree


class Sampler:
    """Evaluates functions on one mesh at arbitrary points.

    Unlike DOLFINx's non-matching interpolation, it raises for a point that it cannot find, and has
    no absolute tolerance.

    Args:
        slack: How far outside the mesh a point may lie, as a fraction of the nearest cell.
    """

    def __init__(self, mesh: Mesh, slack: float) -> None:
        self._mesh, self._slack, self._comm = mesh, slack, ranks_of(mesh)
        self._cells = np.arange(owned_cells(mesh), dtype=np.int32)
        self._size = largest(self._comm, mesh.h(mesh.topology.dim, self._cells))
        self._trees: dict[float, _Trees] = {}

    def __call__(self, functions: Sequence[fem.Function], points: Array) -> Array:
        """The values at points (3, n), one row per component of `functions`. Collective."""
        return self.with_cells(functions, points)[0]

    def shared(self, functions: Sequence[fem.Function], points: Array) -> Array:
        """Evaluate at points that are probably equal on all ranks. Collective.

        If they are, each rank locates a part of them; otherwise every rank would query the owner of
        each point's cell.
        """
        comm = self._comm
        digest = hashlib.sha256(points.tobytes()).digest() if comm.size > 1 else None
        if digest is None or anywhere(comm, digest != comm.bcast(digest)):
            return self(functions, points)
        ends = points.shape[1] * np.arange(comm.size + 1) // comm.size
        mine = self(functions, points[:, ends[comm.rank] : ends[comm.rank + 1]])
        values = np.empty((points.shape[1], len(mine)))
        comm.Allgatherv(np.ascontiguousarray(mine.T), [values, np.diff(ends) * len(mine)])
        return values.T

    def with_cells(self, functions: Sequence[fem.Function], points: Array) -> tuple[Array, Array]:
        """The values at points, and the global number of each point's cell. Collective."""
        if self._is_overloaded(points):
            logger.debug("A few ranks would receive most points; copying the mesh to all ranks.")
            return self._from_a_copy(functions, points)

        def read(cells: Array, reference: Array) -> list[Array]:
            return [_evaluate(f, cells, reference) for f in functions]

        values = self._query(read, sum(f.function_space.dofmap.bs for f in functions), points)
        return values[:, 1:].T, values[:, 0].astype(np.int64)

    def stencils(self, space: fem.FunctionSpace, points: Array) -> tuple[Array, Array]:
        """For each point, the global numbers of the nodes that give its value, and the weights."""
        numbers, nodes = global_numbers(space.dofmap.index_map), space.dofmap.list

        def read(cells: Array, reference: Array) -> list[Array]:
            return [numbers[nodes[cells]], basis(space.element.basix_element, reference)]

        found, weights = np.hsplit(self._query(read, 2 * nodes.shape[1], points)[:, 1:], 2)
        return found.astype(np.int64), weights

    def _is_overloaded(self, points: Array) -> bool:
        """Whether the points of many ranks lie in the cells of few, on a mesh that is small."""
        comm = self._comm
        if comm.size <= _OVERLOAD:
            return False
        limit = _OVERLOAD * comm.allreduce(points.shape[1], MPI.MAX)
        if total_cells(self._mesh) > limit:
            return False
        ranks = _collisions(self._padded_trees(_PADDING * self._size).ranks, points.T)[1]
        return anywhere(comm, Exchange(comm, ranks).arriving > limit)

    def _from_a_copy(self, functions: Sequence[fem.Function], points: Array) -> tuple[Array, Array]:
        """Evaluate on a copy of the whole mesh on each rank, instead of sending the points."""
        comm, packed = self._comm, PackedMesh.of(self._mesh).whole(self._comm)
        dofs = [gathered(comm, cell_dofs(f, self._cells)) for f in functions]
        alone = permanent_comm(MPI.COMM_SELF)
        with collectively(comm):
            mesh = packed.unpacked(alone)
            copies = [unpacked_function(mesh, *pair) for pair in zip(functions, dofs, strict=True)]
            values, cells = Sampler(mesh, self._slack).with_cells(copies, points)
        return values, np.asarray(mesh.topology.original_cell_index)[cells]

    def _query(self, read: _Read, width: int, points: Array) -> Array:
        """A row per point: the global number of its cell, then `width` values from `read`."""
        comm = self._comm
        values, distances = self._sample(read, width, points.T, _PADDING * self._size)
        outside = np.flatnonzero(distances > _ROUNDING)
        if anywhere(comm, len(outside)):
            padding = self._slack * self._size
            missed = points.T[outside]
            values[outside], distances[outside] = self._sample(read, width, missed, padding)
        with collectively(comm):
            if (distances > self._slack).any():
                point = points[: self._mesh.geometry.dim, np.argmax(distances)]
                raise ValueError(
                    f"The point {point.tolist()} lies outside the mesh of the function that is "
                    "evaluated there. Use points, and functions, of the same domain."
                )
        return values

    def _sample(
        self, read: _Read, width: int, points: Array, padding: float
    ) -> tuple[Array, Array]:
        trees = self._padded_trees(padding)
        asked, ranks = _collisions(trees.ranks, points)
        exchange = Exchange(self._comm, ranks)
        received = exchange.send(points[asked])
        first = self._mesh.topology.index_map(self._mesh.topology.dim).local_range[0]
        answers = np.full((len(received), 2 + width), np.inf)
        with collectively(self._comm):
            for start in range(0, len(received) if len(self._cells) else 0, BATCH):
                batch = received[start : start + BATCH]
                found, cells, reference, distance = self._locate(trees.cells, batch)
                columns = read(cells, reference)
                answers[start + found] = np.column_stack([distance, first + cells, *columns])
        answers = exchange.answer(answers)
        best = _argmin_by_group(asked, answers[:, 0])
        result = np.full((len(points), 2 + width), np.inf)
        result[asked[best]] = answers[best]
        return result[:, 1:], result[:, 0]

    def _padded_trees(self, padding: float) -> _Trees:
        if padding not in self._trees:
            mesh = self._mesh
            cells = geometry.bb_tree(mesh, mesh.topology.dim, padding=padding, entities=self._cells)
            self._trees[padding] = _Trees(cells, cells.create_global_tree(self._comm))
        return self._trees[padding]

    def _locate(
        self, tree: geometry.BoundingBoxTree, points: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The points near a cell, their best cells, reference coordinates and distances."""
        which, cells = _collisions(tree, points)
        reference, distance = self._pull_back(cells, points[which])
        best = _argmin_by_group(which, distance)
        return which[best], cells[best], reference[best], distance[best]

    def _pull_back(self, cells: Array, points: Array) -> tuple[Array, Array]:
        """Reference coordinates, and how far they lie outside the cell."""
        mesh, dim = self._mesh, self._mesh.topology.dim
        if geometry_element(mesh).dim == dim + 1 and dim == mesh.geometry.dim:
            frames = self._frames[cells]
            reference = np.einsum("pdx,px->pd", frames[:, 1:], points - frames[:, 0])
            distance = np.zeros(len(cells))
        else:
            reference, distance = _gauss_newton(mesh, cells, points)
        far_side = [sum(reference.T) - 1] if is_simplex(mesh) else reference.T - 1
        return reference, np.maximum.reduce([distance, *-reference.T, *far_side])

    @cached_property
    def _frames(self) -> Array:
        return affine_frames(self._mesh)


def _collisions(tree: geometry.BoundingBoxTree, points: Array) -> tuple[Array, Array]:
    """The pairs of a point's index and a box that contains the point."""
    boxes = geometry.compute_collisions_points(tree, np.ascontiguousarray(points))
    return np.repeat(np.arange(len(points)), np.diff(boxes.offsets)), boxes.array


def _argmin_by_group(groups: Array, values: Array) -> Array:
    """For each group that occurs, the position of one of its least values."""
    least = np.full(groups.max(initial=-1) + 1, np.inf)
    np.minimum.at(least, groups, values)
    minima = np.flatnonzero(values == least[groups])
    chosen = np.full(len(least), -1)
    chosen[groups[minima]] = minima
    return chosen[chosen >= 0]


def _evaluate(function: fem.Function, cells: Array, reference: Array) -> Array:
    table = basis(function.function_space.element.basix_element, reference)
    return np.einsum("pn,pnc->pc", table, cell_dofs(function, cells))


def _gauss_newton(mesh: Mesh, cells: Array, points: Array) -> tuple[Array, Array]:
    """Invert the cells' maps; return reference coordinates and relative residuals."""
    element = geometry_element(mesh)
    reference = np.tile(basix.geometry(mesh.basix_cell()).mean(axis=0), (len(cells), 1))
    if not len(cells):
        return reference, np.empty(0)
    nodes = cell_nodes(mesh, cells) - points[:, None]
    for _ in range(_PULL_BACK_STEPS):
        tangents = basis_gradients(element, reference).swapaxes(0, 1) @ nodes
        offset = (basis(element, reference)[:, None] @ nodes).swapaxes(1, 2)
        step = dual_basis(tangents) @ offset
        reference = np.clip(reference - step[:, :, 0], -1.0, 2.0)
        if np.abs(step).max() < _PULL_BACK_TOLERANCE:
            break
    offset = np.einsum("pn,pnx->px", basis(element, reference), nodes)
    return reference, np.linalg.norm(offset, axis=1) / np.linalg.norm(tangents, axis=(1, 2))
