"""Readers of mesh files."""

from .reading import MeshData, read_mesh

__all__ = ["MeshData", "read_mesh"]
