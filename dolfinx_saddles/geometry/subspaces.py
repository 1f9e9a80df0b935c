"""Functions of any element, mixed or not, as lists of functions of simple elements. Collective."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from ..support.parallel import Array, ranks_of
from .cells import cell_dofs, is_nodal, is_nodal_element
from .fields import Field, field_values, interpolate, unwrapped, varies
from .functions import from_cell_dofs, new_function, shared_space
from .transfer import MeshTransfer


class Subspace(NamedTuple):
    """A subspace that is not itself mixed; a space that is not mixed has just one.

    Attributes:
        path: It is `W.sub(i).sub(j)` for the path (i, j).
        dofs: Its part of the dofs of a cell, with blocks unrolled.
        components: Its part of the flattened value of a function.
    """

    path: tuple[int, ...]
    element: Any
    dofs: slice
    components: slice

    @property
    def size(self) -> int:
        """The number of its components."""
        return int(self.components.stop - self.components.start)


def subspaces(space: ufl.FunctionSpace) -> tuple[Subspace, ...]:
    """The subspaces of a space, in the order of their dofs."""
    return _subspaces(space.ufl_element(), space.ufl_domain().ufl_coordinate_element())


@cache
def _subspaces(element: Any, geometry: Any) -> tuple[Subspace, ...]:
    domain, found = ufl.Mesh(geometry, 0), list[Subspace]()
    pending: list[tuple[tuple[int, ...], Any]] = [((), element)]
    dofs = components = slice(0, 0)
    while pending:
        path, own = pending.pop(0)
        if own.is_mixed:
            pending[:0] = [((*path, i), sub) for i, sub in enumerate(own.sub_elements)]
            continue
        size = ufl.FunctionSpace(domain, own).value_size
        dofs = slice(dofs.stop, dofs.stop + own.dim)
        components = slice(components.stop, components.stop + size)
        found.append(Subspace(path, own, dofs, components))
    return tuple(found)


def has_basis(space: fem.FunctionSpace) -> bool:
    """Whether no subspace has a quadrature element or the real element."""
    return not any(sub.element.is_quadrature or sub.element.is_real for sub in subspaces(space))


def unrolled_dofmap(space: fem.FunctionSpace) -> Array:
    """For each local cell, the positions of its dofs in a function's array."""
    nodes, block = space.dofmap.list, space.dofmap.bs
    return (block * nodes[:, :, None] + np.arange(block)).reshape(
        len(nodes), nodes.shape[1] * block
    )


def dof_components(space: fem.FunctionSpace) -> Array:
    """The component of each local dof; unless its element is nodal, the first of its subspace."""
    nodes, block = space.dofmap.index_map, space.dofmap.bs
    count = nodes.size_local + nodes.num_ghosts
    if is_nodal(space):
        return np.tile(np.arange(block), count)
    components, dofmap = np.zeros(count * block, dtype=int), unrolled_dofmap(space)
    for sub in subspaces(space):
        entries = np.arange(sub.element.dim) % sub.size if is_nodal_element(sub.element) else 0
        components[dofmap[:, sub.dofs]] = sub.components.start + entries
    return components


def split(u: fem.Function) -> list[fem.Function]:
    """A new function for each subspace, named like "w_1"; `u` itself if it is not mixed."""
    space = u.function_space
    if len(space.component()):
        return split(u.collapse())
    if not space.ufl_element().is_mixed:
        return [u]
    u.x.scatter_forward()
    dofs, parts = cell_dofs(u, slice(None))[:, :, 0], []
    for sub in subspaces(space):
        own, name = shared_space(space.mesh, sub.element), "_".join(map(str, (u.name, *sub.path)))
        values = dofs[:, sub.dofs].reshape(*own.dofmap.list.shape, own.dofmap.bs)
        parts.append(from_cell_dofs(own, values, name))
    return parts


def joined(space: fem.FunctionSpace, parts: Sequence[fem.Function], name: str) -> fem.Function:
    """The function that `split` would take apart into these."""
    u, dofmap = new_function(space, name), unrolled_dofmap(space)
    for sub, part in zip(subspaces(space), parts, strict=True):
        u.x.array[dofmap[:, sub.dofs]] = part.x.array[unrolled_dofmap(part.function_space)]
    return u


def cell_orientations(space: fem.FunctionSpace) -> Array | None:
    """How each local cell's entities are oriented; `None` if no dof depends on that."""
    if not space.element.needs_dof_transformations:
        return None
    space.mesh.topology.create_entity_permutations()
    return np.array(space.mesh.topology.get_cell_permutation_info())


def reoriented(u: fem.Function, orientations: Array | None) -> fem.Function:
    """The function that the dofs of `u` stand for on a copy of its mesh with other orientations."""
    if orientations is None:
        return u
    parts, own = split(u), cell_orientations(u.function_space)
    for part in parts:
        if (element := part.function_space.element).needs_dof_transformations:
            dofs, block = cell_dofs(part, slice(None)), part.function_space.dofmap.bs
            element.Tt_apply(dofs.reshape(-1), orientations.astype(np.uint32), block)
            element.Tt_inv_apply(dofs.reshape(-1), own, block)
            part.x.array.reshape(-1, block)[part.function_space.dofmap.list] = dofs
    return joined(u.function_space, parts, u.name)


def as_nodal(u: fem.Function) -> fem.Function:
    """A function that is not mixed, as a Lagrange function; exact on affine cells."""
    space, element = u.function_space, u.ufl_element()
    if is_nodal(space):
        return u
    if element.is_quadrature:
        raise TypeError(f"{u.name} has values only at quadrature points; project it first.")
    if element.is_symmetric:
        return as_nodal(_full_tensor(u))
    cell, shape = space.mesh.basix_cell(), u.ufl_shape or None
    broken = basix.ufl.element(
        "DG", cell, element.embedded_superdegree, shape=shape, dtype=element.dtype
    )
    nodal = new_function(shared_space(space.mesh, broken), u.name)
    u.x.scatter_forward()
    nodal.interpolate(u)
    return nodal


def _full_tensor(u: fem.Function) -> fem.Function:
    """A symmetric tensor with all its entries stored, since DOLFINx cannot interpolate from it."""
    # The lower triangle is stored, row by row.
    low, high = np.sort(np.indices(u.ufl_shape).reshape(2, -1), axis=0)
    dofs = cell_dofs(u, slice(None))[:, :, high * (high + 1) // 2 + low]
    full = basix.ufl.blocked_element(u.ufl_element().sub_elements[0], u.ufl_shape)
    return from_cell_dofs(shared_space(u.function_space.mesh, full), dofs, u.name)


def nodal_parts(u: fem.Function) -> list[fem.Function]:
    """A Lagrange function, continuous or not, for each subspace."""
    return [as_nodal(part) for part in split(u)]


def transferred_function(
    transfer: MeshTransfer, u: fem.Function, space: fem.FunctionSpace | None = None
) -> fem.Function:
    """`MeshTransfer.function` for any element."""
    space = space or shared_space(transfer.new, u.ufl_element())
    parts = []
    for sub, part in zip(subspaces(space), nodal_parts(u), strict=True):
        moved = transfer.function(part, shared_space(transfer.new, part.ufl_element()))
        parts.append(_interpolated(moved, shared_space(transfer.new, sub.element), u.name))
    return joined(space, parts, u.name)


def interpolate_subspaces(
    field: Field, space: fem.FunctionSpace, name: str, optional: Sequence[Subspace] = ()
) -> Array:
    """`interpolate` for any space. A tuple may also hold a field for each subspace.

    Args:
        optional: Subspaces that the field may leave out. They are then zero.
    """
    field, subs = unwrapped(field), subspaces(space)
    if isinstance(field, fem.Function) and field.function_space is space:
        return interpolate(field, space, name)
    if is_nodal(space) and (not isinstance(field, fem.Function) or is_nodal(field.function_space)):
        return interpolate(field, space, name)
    required = [sub for sub in subs if sub not in optional]
    fields = dict.fromkeys(subs, 0.0) | _by_subspace(field, space, (subs, required), name)
    parts = [_interpolated(fields[s], shared_space(space.mesh, s.element), name) for s in subs]
    return joined(space, parts, name).x.array


def _by_subspace(
    field: Field, space: fem.FunctionSpace, choices: Sequence[Sequence[Subspace]], name: str
) -> dict[Subspace, Field]:
    """A field for each subspace, of the first choice of subspaces that the whole field fits."""
    sources = split(field) if isinstance(field, fem.Function) else field
    listed = isinstance(sources, list | tuple)
    # Plain numbers are read by component, which for scalar subspaces is the same.
    for subs in choices if listed and not all(map(np.isscalar, sources)) else ():
        if len(sources) == len(subs) and all(map(_may_be_field_of, sources, subs)):
            return dict(zip(subs, sources, strict=True))
    comm, errors = ranks_of(space.mesh), []
    parts = [as_nodal(part) for part in sources] if isinstance(field, fem.Function) else []

    def values(x: Array, count: int) -> Array:
        if sum(sizes := [part.function_space.dofmap.bs for part in parts]) != count:
            return field_values(parts[0] if parts else field, x, count, comm, name)
        return np.vstack(
            [field_values(u, x, n, comm, name) for u, n in zip(parts, sizes, strict=True)]
        )

    for subs in choices if varies(field) else reversed(choices):
        ends = np.cumsum([sub.size for sub in subs])
        try:
            values(space.mesh.geometry.x[:1].T, ends[-1])
        except ValueError as error:
            # The exception would keep this frame, and so the mesh, in a reference cycle.
            errors.append(str(error))
            continue
        rows = {sub: slice(end - sub.size, end) for sub, end in zip(subs, ends, strict=True)}
        return {s: _Rows(lambda x, n=ends[-1]: values(x, n), own) for s, own in rows.items()}
    raise ValueError(errors[0])


class _Rows(NamedTuple):
    """Some components of a collective function of points."""

    values: Any
    rows: slice


def _may_be_field_of(field: Field, sub: Subspace) -> bool:
    field = unwrapped(field)
    if isinstance(field, fem.Function):
        return bool(field.function_space.value_size == sub.size)
    return varies(field) or np.size(field) in (1, sub.size)


def _interpolated(field: Field, space: fem.FunctionSpace, name: str) -> fem.Function:
    """A field in a space that is not mixed."""
    u, field = new_function(space, name), unwrapped(field)
    if (element := space.ufl_element()).is_symmetric:
        full = basix.ufl.blocked_element(element.sub_elements[0], u.ufl_shape)
        dofs = cell_dofs(_interpolated(field, shared_space(space.mesh, full), name), slice(None))
        lower = np.ravel_multi_index(np.tril_indices(u.ufl_shape[0]), u.ufl_shape)
        return from_cell_dofs(space, dofs[:, :, lower], name)
    if isinstance(field, fem.Function) and field.function_space.mesh is space.mesh:
        field.x.scatter_forward()
        if not (is_nodal(space) and is_nodal(field.function_space)):
            u.interpolate(as_nodal(field) if field.ufl_element().is_symmetric else field)
            u.x.scatter_forward()
            return u
    field = as_nodal(field) if isinstance(field, fem.Function) else field
    if is_nodal(space) and not isinstance(field, _Rows):
        u.x.array[:] = interpolate(field, space, name)
    elif is_nodal(space):
        u.x.array[:] = field.values(space.tabulate_dof_coordinates().T)[field.rows].T.ravel()
    else:
        if not isinstance(field, _Rows):
            given, comm = field, ranks_of(space.mesh)
            field = _Rows(
                lambda x: field_values(given, x, space.value_size, comm, name), slice(None)
            )
        u.interpolate(lambda x: np.array(field.values(x)[field.rows]))
        u.x.scatter_forward()
    return u
