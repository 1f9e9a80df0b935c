"""A spectral state on a mesh that shows it, where its own gives only the box."""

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

# Quadratic cells, one for each mode, are finer than the eye; by dimension, at least and at most so
# many along an axis.
_DEGREE, _FEWEST, _MOST = 2, {1: 64, 2: 16, 3: 8}, {1: 4096, 2: 256, 3: 40}

# The states of one result share a mesh, for as long as their own lives.
_canvases: dict[tuple[int, Any], mesh.Mesh] = {}


def shown(u: fem.Function) -> fem.Function:
    """The function itself, unless it interpolates a series that its mesh hides. Collective."""
    if (series := series_of(u)) is None:
        return u
    own, dim = u.function_space.mesh, len(series.kinds)
    counts = tuple(np.clip(series.sizes, _FEWEST[dim], _MOST[dim]).tolist())
    degree = u.function_space.ufl_element().degree
    cubes = total_cells(own) / (math.factorial(dim) if own.ufl_cell().is_simplex else 1)
    if cubes * degree**dim >= math.prod(counts):
        return u
    if (key := (id(own), counts)) not in _canvases:
        _canvases[key] = _box(ranks_of(own), series.box, counts)
        weakref.finalize(own, _canvases.pop, key)
    canvas = _canvases[key]
    element = basix.ufl.element("Lagrange", canvas.basix_cell(), _DEGREE, shape=u.ufl_shape or None)
    fine = new_function(shared_space(canvas, element), u.name)
    fine.x.array[:] = interpolate(series, fine.function_space, "the solution")
    return fine


def _box(comm: Any, corners: Any, counts: tuple[int, ...]) -> mesh.Mesh:
    options = {"partitioner": cell_partitioner(comm)}
    if len(counts) == 1:
        return mesh.create_interval(comm, counts[0], corners[:, 0], **options)
    if len(counts) == 2:
        return mesh.create_rectangle(comm, corners, counts, mesh.CellType.quadrilateral, **options)
    return mesh.create_box(comm, corners, counts, mesh.CellType.hexahedron, **options)
