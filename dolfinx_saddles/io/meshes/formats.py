"""The choice of a reader by a file's format, for a mesh or for further tags."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from ...support.errors import warn
from . import abaqus, dolfin, exodus, meshio_formats, msh, xdmf
from .blocks import Block, Contents, Unreadable, damaged, vertices_of
from .cleaning import all_facets, rows_in
from .files import extension, load
from .pieces import tags_conflict, tags_on
from .sides import FACET_SHAPES

_XDMF = (".xdmf", ".xmf")
_VTK = (".vtk", ".vtu", ".pvtu", ".pvd")
_EXODUS = (".e", ".exo", ".ex2", ".exii", ".g", ".gen")

# The remedy for files that are often taken for readable meshes.
_IN_PARAVIEW = "In ParaView, apply Merge Blocks or Append Datasets and save the result as .vtu."
_REMEDIES = {
    **dict.fromkeys((".vtp", ".vts", ".vtr", ".vti", ".vtm", ".pvtp", ".vtkhdf"), _IN_PARAVIEW),
    **dict.fromkeys((".geo", ".step", ".stp", ".iges", ".brep"), "Mesh this geometry in Gmsh."),
    ".h5": "Read the .xdmf file that goes with it.",
    ".zip": "Unpack it.",
}


def read(path: Path, tag_files: Collection[Path] = ()) -> Contents:
    """Read the contents of a file with the reader for its format."""
    kind = extension(path)
    if not load(path, 1) and not load(path):
        raise damaged("it is empty")
    if load(path, 64).startswith(b"version https://git-lfs"):
        raise Unreadable("it is a Git LFS pointer, not the mesh. Run 'git lfs pull'.")
    if msh.is_gmsh(path):
        return msh.read(path)
    if kind in _XDMF:
        return xdmf.read(path)
    if kind in _EXODUS:
        return exodus.read(path)
    if kind == ".xml":
        return dolfin.read(path, tag_files)
    if kind == ".inp":
        meshio_formats.check_ending(path, "abaqus")
        return abaqus.read(path)
    if kind in _VTK:
        from . import vtk  # Loading VTK takes a while, and most programs never need it.

        if kind == ".vtk":
            meshio_formats.check_ending(path, "vtk")
        return vtk.read(path)
    if name := meshio_formats.format_of(path):
        return meshio_formats.read(path, name)
    remedy = _REMEDIES.get(kind, "Save the mesh as .msh, .xdmf or .vtu.")
    raise Unreadable(f"the extension {kind!r} is not that of a supported mesh format. {remedy}")


def add_tags(mesh: Contents, cells: Block, path: Path) -> None:
    """Add the tags in a further file to a mesh, whose distinct cells are given."""
    if dolfin.holds_tags(path):
        other = Contents(np.empty((0, 3)), dolfin.read_tags(path, cells))
    else:
        other = xdmf.read(path, tags_only=True) if extension(path) in _XDMF else read(path)
    blocks = tags_on(mesh, other)
    if not any(block.dim >= cells.dim - 1 for block in blocks):
        raise Unreadable(
            "it has no tags of cells or facets. Write them as integer cell data called 'cell_tags'."
        )
    for dim, shape in ((cells.dim, cells.shape), (cells.dim - 1, FACET_SHAPES[cells.shape])):
        if given := [block for block in blocks if min(block.dim, cells.dim) == dim]:
            known = cells.vertices if dim == cells.dim else all_facets(cells)
            same_shape = all(block.shape == shape for block in given)
            if not (same_shape and rows_in(vertices_of(given), known).all()):
                raise Unreadable(
                    "it tags elements that are neither cells nor facets of the mesh. Write both "
                    "from one mesh; in Gmsh, embed curves and surfaces in the domain."
                )
    if tags_conflict(mesh.blocks, blocks):
        warn(
            f"the tags in {path.name} share elements or numbers with earlier ones. Groups with one "
            "number were joined, and overlaps have values of their own: see tags.names."
        )
    mesh.blocks += blocks
    mesh.names |= other.names
