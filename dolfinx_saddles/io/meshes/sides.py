"""Facets that a file names by an element and a side number, or by their nodes."""

import numpy as np

from ...support.parallel import Array
from .blocks import Block
from .cleaning import row_labels

FACET_SHAPES = {
    "interval": "point",
    "triangle": "interval",
    "quadrilateral": "interval",
    "tetrahedron": "triangle",
    "hexahedron": "quadrilateral",
}

# DOLFINx's number for each side, in the order in which a format counts them.
_PLANE = {"interval": (0, 1), "triangle": (2, 0, 1), "quadrilateral": (0, 2, 3, 1)}
ABAQUS_SIDES = _PLANE | {"tetrahedron": (3, 2, 0, 1), "hexahedron": (0, 5, 1, 3, 4, 2)}
EXODUS_SIDES = _PLANE | {"tetrahedron": (2, 0, 1, 3), "hexahedron": (1, 3, 4, 2, 0, 5)}


def on_boundary(facets: Array) -> Array:
    """Which rows of `all_facets` belong to one cell only."""
    labels = row_labels(facets)
    return np.bincount(labels)[labels] == 1


def group(shape: str, nodes: Array, tag: int) -> Block:
    """Elements that all have one tag."""
    return Block(shape, nodes, np.full(len(nodes), tag, np.int32))
