"""Mesh tags that know the names of their values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx.mesh import MeshTags

from ..support.internals import core
from ..support.parallel import Array


class NamedTags(MeshTags):
    """DOLFINx tags whose groups may be called by name, as in the keys of `dirichlet`.

    An entity holds one value, so a group that overlaps others may span several values.

    Attributes:
        names: The value, or the values, that each name stands for. The group with number 3 is
            listed as `"#3"` if it is not simply the entities with value 3.
    """

    def __init__(self, tags: MeshTags, names: Mapping[str, int | Sequence[int]]) -> None:
        super().__init__(core(tags))
        self.names = dict(names)

    def find(self, value: Any) -> Array:
        """The local entities of the group with this name or number."""
        wanted = self.names.get(value if isinstance(value, str) else f"#{value}", value)
        if isinstance(wanted, str):
            return self.indices[:0]
        return self.indices[np.isin(self.values, wanted)]
