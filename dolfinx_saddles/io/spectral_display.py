"""Display of a spectral solution on a mesh that resolves it, where its own is too coarse."""

import math
import weakref
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem, mesh

from ..geometry.cells import total_cells
from ..geometry.fields import interpolate
from ..geometry.functions import new_function, shared_space
from ..geometry.partition import cell_partitioner
from ..geometry.series import series_of
from ..support.parallel import ranks_of

# Quadratic cells, one per mode, resolve a series better than the eye does.
_DEGREE = 2
# By dimension, the least number of cells along an axis.
_MIN_CELLS = {1: 64, 2: 16, 3: 8}
# By dimension, the largest number of cells along an axis.
_MAX_CELLS = {1: 4096, 2: 256, 3: 40}

# The states of one result share a display mesh, for as long as their own mesh lives.
_display_meshes: dict[tuple[int, Any], mesh.Mesh] = {}


def resolved_for_display(u: fem.Function) -> fem.Function:
    """Return `u`, or its series on a finer mesh if its own mesh is too coarse. Collective."""
    if (series := series_of(u)) is None:
        return u
    own, dim = u.function_space.mesh, len(series.kinds)
    counts = tuple(np.clip(series.sizes, _MIN_CELLS[dim], _MAX_CELLS[dim]).tolist())
    degree = u.function_space.ufl_element().degree
    cubes = total_cells(own) / (math.factorial(dim) if own.ufl_cell().is_simplex else 1)
    if cubes * degree**dim >= math.prod(counts):
        return u
    if (key := (id(own), counts)) not in _display_meshes:
        _display_meshes[key] = _box(ranks_of(own), series.box, counts)
        weakref.finalize(own, _display_meshes.pop, key)
    display_mesh = _display_meshes[key]
    cell = display_mesh.basix_cell()
    element = basix.ufl.element("Lagrange", cell, _DEGREE, shape=u.ufl_shape or None)
    fine = new_function(shared_space(display_mesh, element), u.name)
    fine.x.array[:] = interpolate(series, fine.function_space, "the solution")
    return fine


def _box(comm: Any, corners: Any, counts: tuple[int, ...]) -> mesh.Mesh:
    options = {"partitioner": cell_partitioner(comm)}
    if len(counts) == 1:
        return mesh.create_interval(comm, counts[0], corners[:, 0], **options)
    if len(counts) == 2:
        return mesh.create_rectangle(comm, corners, counts, mesh.CellType.quadrilateral, **options)
    return mesh.create_box(comm, corners, counts, mesh.CellType.hexahedron, **options)
