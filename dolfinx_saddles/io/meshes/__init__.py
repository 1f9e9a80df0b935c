"""Readers of mesh files."""

from .reading import read_mesh

__all__ = ["read_mesh"]
