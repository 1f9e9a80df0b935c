"""A problem's first mesh, curved to its `shape`. Everything here is collective."""

import dataclasses
from types import MappingProxyType

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..geometry.cells import geometry_element
from ..geometry.curving import ON_SHAPE, curve, displacement, gaps, transferred_parts, with_degree
from ..geometry.transfer import MeshTransfer
from ..support.internals import cpp_object
from ..support.parallel import anywhere, ranks_of, require_communicators
from .arguments import Arguments
from .boundary import BoundaryFacets
from .callables import REGION
from .materials import region_function, tags_of


def curved_to_shape(arguments: Arguments) -> tuple[Arguments, MeshTransfer | None]:
    """The arguments on a mesh curved to their `shape`, and the transfer if that mesh is new."""
    if arguments.shape is None:
        return arguments, None
    mesh, comm, pieces = arguments.mesh, ranks_of(arguments.mesh), BoundaryFacets(arguments).shape()
    nodes = mesh.geometry.dofmaps[0]
    sizes = mesh.h(mesh.topology.dim, np.arange(len(nodes), dtype=np.int32))
    moves = displacement(mesh, pieces)[nodes].max(axis=1) / sizes
    far = [np.linalg.norm(g.offsets, axis=0) > sizes[g.cells, None] for g in gaps(mesh, pieces)]
    if anywhere(comm, (moves > 1).any() or any(part.any() for part in far)):
        raise ValueError(
            "shape moves the mesh's boundary by more than a cell, so it is not that of this mesh. "
            "Check its size and its centre; for a part of the boundary, give a dict."
        )
    # On a surface every cell has the geometry's error, which therefore needs a higher order.
    surface = mesh.topology.dim < mesh.geometry.dim
    needed = arguments.degree + surface * min(arguments.degree - 1, 2)
    degree = max(needed, geometry_element(mesh).degree)
    if degree == geometry_element(mesh).degree and not anywhere(comm, moves > ON_SHAPE):
        return arguments, None
    require_communicators(comm)
    transfer = with_degree(mesh, degree)
    curve(transfer.new, transferred_parts(transfer, pieces))
    moved = dataclasses.replace(arguments, mesh=transfer.new)
    return transferred_arguments(moved, transfer), transfer


def transferred_arguments(arguments: Arguments, transfer: MeshTransfer) -> Arguments:
    """The arguments, with their functions and tags transferred from the old mesh to the new."""
    parameters, tags = dict(arguments.parameters or {}), arguments.facet_tags
    for name, value in parameters.items():
        if isinstance(value, fem.Function) and value.function_space.mesh is transfer.old:
            parameters[name] = transfer.function(value)
    topology = cpp_object(transfer.old.topology)
    if isinstance(tags, MeshTags) and cpp_object(tags).topology is topology:
        tags = transfer.facet_tags(tags)
    if (
        isinstance(cells := arguments.cell_tags, MeshTags)
        and cpp_object(cells).topology is topology
    ):
        parameters[REGION] = transfer.function(region_function(transfer.old, cells))
        arguments = dataclasses.replace(arguments, cell_tags=tags_of(parameters[REGION], cells))
    return dataclasses.replace(arguments, parameters=MappingProxyType(parameters), facet_tags=tags)
