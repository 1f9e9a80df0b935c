"""Identification of points on the opposite faces of a box. Everything here is collective."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from ..support.parallel import Array, Exchange, ranks_of
from .cells import bounding_box

# Points closer than this fraction of the box's side coincide.
TOLERANCE = 1e-8
# Points are hashed to ranks by thin slabs with this normal, which is skew to any mesh.
_SLAB_NORMAL = 997 * np.array([0.7548776662, 0.5698402910, 0.4142135624])


def in_unit_box(mesh: Mesh, x: Array) -> Array:
    """Points, one a row, with the mesh's bounding box scaled to the unit cube."""
    low, high = bounding_box(mesh)
    return (x - low) / np.where(high > low, high - low, 1.0)


def on_faces(unit: Array, axes: Sequence[int]) -> tuple[Array, Array]:
    """Whether points of the unit cube lie on the lower, and the upper, face of each axis."""
    wrapped = np.isin(np.arange(3), axes)
    return (unit < TOLERANCE) & wrapped, (unit > 1 - TOLERANCE) & wrapped


def originals(
    mesh: Mesh, x: Array, entries: Any, axes: Sequence[int]
) -> tuple[Array, Array] | None:
    """Pair the local points on upper faces with their periodic images on lower ones.

    Args:
        entries: The index map of the points `x`.

    Returns:
        The local numbers of the former and the global numbers of the latter, or `None` if the faces
            do not match.
    """
    comm, unit = ranks_of(mesh), in_unit_box(mesh, x)
    owned, first = entries.size_local, entries.local_range[0]
    lower, upper = on_faces(unit, axes)
    copies = np.flatnonzero(upper.any(axis=1))
    offered = np.flatnonzero((lower.any(axis=1) & ~upper.any(axis=1))[:owned])
    numbers = matching(comm, unit[offered], offered + first, unit[copies] - upper[copies])
    balance = comm.allreduce((upper.astype(int) - lower)[:owned].sum(axis=0))
    return None if balance.any() or comm.allreduce(int(np.sum(numbers < 0))) else (copies, numbers)


def matching(comm: MPI.Intracomm, offered: Array, numbers: Array, sought: Array) -> Array:
    """For each `sought` point of the unit cube, the number of the `offered` one there, or -1."""
    margin = TOLERANCE * _SLAB_NORMAL.sum()
    below, above = (_rank(comm, offered, shift) for shift in (-margin, margin))
    rows = np.append(np.arange(len(offered)), np.flatnonzero(below != above))
    offers = Exchange(comm, np.append(below, above[below != above]))
    places, numbers = offers.send(offered[rows]), offers.send(numbers[rows].astype(np.int64))
    queries = Exchange(comm, _rank(comm, sought, 0.0))
    nearest = KDTree(places).query(queries.send(sought), distance_upper_bound=TOLERANCE)[1]
    return queries.answer(np.append(numbers, -1)[nearest])


def _rank(comm: MPI.Intracomm, points: Array, shift: float) -> Array:
    return np.floor(points @ _SLAB_NORMAL + shift).astype(np.int64) % comm.size
