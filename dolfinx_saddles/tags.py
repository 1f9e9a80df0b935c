"""Mesh tags that know the names of their values."""

from collections.abc import Mapping

from dolfinx.mesh import MeshTags


class NamedTags(MeshTags):
    """DOLFINx tags whose values may be called by name, as in the keys of `dirichlet`.

    Attributes:
        names: The tag value that each name stands for.
    """

    def __init__(self, tags: MeshTags, names: Mapping[str, int]) -> None:
        super().__init__(tags._cpp_object)
        self.names = dict(names)
