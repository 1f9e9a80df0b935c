"""`DirichletBC`s in a form that follows refinement. Everything here is collective.

A `DirichletBC` knows only its dofs. The entities that it stands for are inferred from these: a
facet of the boundary is fixed if all the dofs of its closure are. Any other fixed dofs are taken as
points, lines, interior facets or cells, by the same rule.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import exterior_facet_indices

from ...geometry import entities
from ...geometry.cells import cell_nodes, facet_sides
from ...geometry.functions import new_function
from ...geometry.subspaces import subspaces, transferred_function, unrolled_dofmap
from ...geometry.transfer import MeshTransfer
from ...support.internals import cpp_object
from ...support.parallel import Array, anywhere, ranks_of


@dataclass(frozen=True, eq=False)
class Condition:
    """One `DirichletBC`.

    Attributes:
        fixed: Whether it applies to each local dof, ghosts included.
        value: The name of a parameter, or a function in `space` that has its values there.
        inherited: The `masks`, if they come from a coarser mesh.
    """

    space: fem.FunctionSpace
    fixed: Array
    value: str | fem.Function
    inherited: Array | None = None

    @classmethod
    def of(cls, bc: Any, space: fem.FunctionSpace, parameters: Mapping[str, Any]) -> "Condition":
        """Read a user's condition; `parameters` are the Constants by name."""
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(f"bcs must be a list of DirichletBCs, but has a {type(bc).__name__}.")
        if not cpp_object(space).contains(bc.function_space):
            raise ValueError(
                "A DirichletBC belongs to another space than that of u. For a subspace, locate the "
                "dofs with (W.sub(i), V) for the collapsed V, and give W.sub(i) to dirichletbc."
            )
        value = new_function(space)
        listed, values = np.zeros((2, len(value.x.array)))
        listed[bc.dof_indices()[0]] = 1
        bc.set(values)
        # A rank that touches a facet only at a vertex may lack that dof in its list.
        counts, sums = (summed_over_ranks(space, row) for row in (listed, values))
        if anywhere(ranks_of(space.mesh), ~np.isfinite(sums)):
            raise ValueError("A DirichletBC has NaN or infinite values.")
        if not anywhere(ranks_of(space.mesh), counts):
            raise ValueError("A DirichletBC has no dofs. Check its marker, or its tag.")
        value.x.array[:] = np.where(listed, values, sums / np.maximum(counts, 1))
        value.x.scatter_forward()
        names = (name for name, constant in parameters.items() if cpp_object(constant) is bc.g)
        return cls(space, counts > 0, next(names, value))

    @property
    def masks(self) -> Array:
        """The fixed entities, for each local cell and each scalar field of the space."""
        return self._inference[0] if self.inherited is None else self.inherited

    @property
    def follows_entities(self) -> bool:
        """Whether the `masks` account for all its dofs, which those of DG elements do not."""
        return not anywhere(ranks_of(self.space.mesh), self.dofs_in(self.space) != self.fixed)

    @property
    def is_ambiguous(self) -> bool:
        """Whether it fixes all vertices of a cell or an interior face, and no dof tells more.

        That may be a fixed region, or only the corner where two fixed lines meet.
        """
        return self.inherited is None and anywhere(ranks_of(self.space.mesh), self._inference[1])

    @cached_property
    def _inference(self) -> tuple[Array, tuple[bool, ...]]:
        fields = _scalar_fields(self.space)
        columns, ambiguous = zip(*(self._inferred(*field) for field in fields), strict=True)
        return np.column_stack(columns), ambiguous

    def dofs_in(self, space: fem.FunctionSpace, masks: Array | None = None) -> Array:
        """The local dofs on the fixed entities, in a space with subspaces of any degree."""
        masks, cell = self.masks if masks is None else masks, space.mesh.basix_cell()
        flags = np.zeros(_length(space))
        cells = np.flatnonzero(masks.any(axis=1))
        for own, (dofmap, carriers) in zip(masks.T, _scalar_fields(space), strict=True):
            flags[dofmap[cells][entities.to_flags(cell, own[cells])[:, carriers]]] = 1
        return summed_over_ranks(space, flags) > 0

    def transferred(self, transfer: MeshTransfer, space: fem.FunctionSpace) -> "Condition":
        """The condition in a space on a mesh that descends from its own."""
        masks, value = entities.transferred_masks(transfer, self.masks), self.value
        if isinstance(value, fem.Function):
            value = transferred_function(transfer, value, space)
        fixed = self.dofs_in(space, masks)
        return dataclasses.replace(self, space=space, fixed=fixed, value=value, inherited=masks)

    def _inferred(self, dofmap: Array, carriers: Array) -> tuple[Array, bool]:
        """The masks of a field whose dofs lie on the `carriers`, and whether they are ambiguous."""
        mesh, masks = self.space.mesh, np.zeros(len(dofmap), dtype=np.int32)
        cells = np.flatnonzero(self.fixed[dofmap].any(axis=1))
        if not anywhere(ranks_of(mesh), len(cells)):
            return masks, False
        contains = entities.closures(mesh.basix_cell())
        closure = contains[:, carriers]
        facets = self._fixed_facets(dofmap, closure)
        on_facets = np.zeros(len(self.fixed))
        on_facets[dofmap[facets[0]][closure[facets[1]]]] = 1
        elsewhere = self.fixed & (summed_over_ranks(self.space, on_facets) == 0)
        flags = ~(~self.fixed[dofmap[cells]] @ closure.T) & (elsewhere[dofmap[cells]] @ closure.T)
        edges, faces = (entities.first_bit(mesh.basix_cell(), dim) for dim in (1, 2))
        ambiguous = carriers.max() < edges and flags[:, faces:].any()
        flags[np.searchsorted(cells, facets[0]), facets[1]] = True
        masks[cells] = entities.to_masks(flags @ contains)
        return masks, bool(ambiguous)

    def _fixed_facets(self, dofmap: Array, closure: Array) -> tuple[Array, Array]:
        """The fixed facets of the boundary, as their cells and their bits in these."""
        mesh, dim = self.space.mesh, self.space.mesh.topology.dim
        mesh.topology.create_connectivity(dim - 1, dim)
        cells, sides = facet_sides(mesh, exterior_facet_indices(mesh.topology)).T
        bits = entities.first_bit(mesh.basix_cell(), dim - 1) + sides
        dofs, own = dofmap[cells], closure[bits]
        fixed = own.any(axis=1) & ~(own & ~self.fixed[dofs]).any(axis=1)
        if dim < 3:
            return cells[fixed], bits[fixed]

        def around(chosen: Array, values: Array) -> Array:
            """For each facet and dof, the sum of values over the chosen facets at that dof."""
            weights = np.broadcast_to(values[:, None], own.shape)[own & chosen[:, None]]
            sums = np.bincount(dofs[own & chosen[:, None]], weights, len(self.fixed))
            return summed_over_ranks(self.space, sums)[dofs] * own

        # Where two fixed faces meet a free one, all vertices of its corner triangle are fixed.
        # Unlike a fixed facet, that triangle lies in a plane with free facets alone.
        normals = _normals(mesh, cells, sides)
        products = [normals[:, i] * normals[:, j] for i in range(3) for j in range(3)]
        parallel: list[Any] = [
            sum(around(which, p) * p[:, None] for p in products) for which in (fixed, ~fixed)
        ]
        shared = ((around(fixed, np.ones(len(cells))) > 1) | ~own).all(axis=1)
        fixed &= ~(shared & (parallel[0].max(axis=1) < 1.5) & (parallel[1].max(axis=1) > 0.5))
        return cells[fixed], bits[fixed]


def summed_over_ranks(space: fem.FunctionSpace, contributions: Array) -> Array:
    """For each local dof, the sum of the contributions of all ranks that have it."""
    if ranks_of(space.mesh).size == 1:
        return contributions
    vector = new_function(space).x
    vector.array[:] = contributions
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.copy()


def dof_carriers(element: Any) -> Array:
    """For each node of an element that is not mixed, the bit of the entity on which it lies."""
    scalar = element.sub_elements[0] if element.sub_elements else element
    by_entity = [dofs for of_dim in scalar.entity_dofs for dofs in of_dim]
    carriers = np.empty(scalar.dim, dtype=int)
    for bit, dofs in enumerate(by_entity):
        carriers[dofs] = bit
    return carriers


def _scalar_fields(space: fem.FunctionSpace) -> Iterator[tuple[Array, Array]]:
    """The dofmap and the `dof_carriers` of each entry of each subspace's blocks."""
    dofmap = unrolled_dofmap(space)
    for sub in subspaces(space):
        block = sub.element.block_size
        for entry in range(block):
            yield dofmap[:, sub.dofs][:, entry::block], dof_carriers(sub.element)


def _length(space: fem.FunctionSpace) -> int:
    nodes = space.dofmap.index_map
    return int((nodes.size_local + nodes.num_ghosts) * space.dofmap.bs)


def _normals(mesh: Any, cells: Array, sides: Array) -> Array:
    """Unit normals, of either sign, of facets of a mesh in three dimensions."""
    vertices = np.array(basix.topology(mesh.basix_cell())[2])[sides, :3]
    a, b, c = np.moveaxis(cell_nodes(mesh, cells)[np.arange(len(cells))[:, None], vertices], 1, 0)
    normals = np.cross(b - a, c - a)
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)
