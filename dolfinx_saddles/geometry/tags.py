"""Mesh tags with named groups, and tags from values that are given cell by cell."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags

from ..support.internals import cpp_object
from ..support.parallel import Array
from .cells import facets_of_cells

UNTAGGED = np.iinfo(np.int64).min


class NamedTags(MeshTags):
    """DOLFINx tags whose groups may be called by name, as in the keys of `dirichlet`.

    An entity holds one value, so a group that overlaps others may span several values.

    Attributes:
        names: The value, or the values, that each name stands for. The group with number 3 is
            listed as `"#3"` if it is not simply the entities with value 3.
    """

    def __init__(self, tags: MeshTags, names: Mapping[str, int | Sequence[int]]) -> None:
        super().__init__(cpp_object(tags))
        self.names = dict(names)

    def find(self, value: Any) -> Array:
        """The local entities of the group with this name or number."""
        wanted = self.names.get(value if isinstance(value, str) else f"#{value}", value)
        if isinstance(wanted, str):
            return self.indices[:0]
        return self.indices[np.isin(self.values, wanted)]


def tags_from_cells(mesh: Mesh, dim: int, values: Array, dtype: Any) -> MeshTags:
    """Tags of cells or facets, from a row per local cell that may hold `UNTAGGED`. Collective."""
    entities = np.arange(len(values), dtype=np.int32)[:, None]
    if dim < mesh.topology.dim:
        entities = facets_of_cells(mesh)
    tagged = values != UNTAGGED
    indices, first = np.unique(entities[tagged], return_index=True)
    return meshtags(mesh, dim, indices, values[tagged][first].astype(dtype))
