"""Formats that meshio reads, with its readers kept from printing, exiting and hanging."""

import contextlib
import io
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import meshio
import numpy as np
from meshio._helpers import reader_map  # meshio.read ends the process when a reader fails.

from ...support.errors import warn
from .blocks import Contents, Unreadable, damaged, reordered, tag_name, tagged
from .files import existing, extension, group_name, load, plain_copy
from .sides import group

_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "hexahedron": "hexahedron",
    "wedge": "prism",
    "pyramid": "pyramid",
}

# Text formats that end with a fixed word, and those whose readers stop wherever the file does.
_CLOSING_KEYWORDS = {"stl": b"endsolid", "permas": b"$fin", "nastran": b"enddata"}
_OPEN_ENDED = ("abaqus", "flac3d", "obj", "su2")

# What meshio would skip or misread silently: a pattern that finds it, and what it is.
_SKIPPED = {
    "ansys": (rb"^\s*\((20|30)?13\s*\(\s*[1-9a-f]", "cells that are given by their faces"),
    "nastran": (rb"^include\b|^cord[12][rcs]\b", "INCLUDE or a coordinate system"),
    "su2": (rb"^\s*nzone\s*=\s*(?!1\b)\d", "several zones"),
    "tecplot": (rb"^\s*zone\b(?s:.*)^\s*zone\b", "several zones"),
}
# Signs of the groups that meshio does not read.
_UNREAD_GROUPS = {
    "mdpa": rb"^\s*begin\s+submodelpart",
    "permas": rb"^\s*\$(eset|surface)",
    "stl": rb"^\s*endsolid(?s:.*)^\s*solid",
}


class _EofGuard:
    """A file that raises `EOFError` when a reader keeps reading at its end."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        if "b" not in options.get("mode", [*arguments, "r"][1]):
            options["errors"] = "replace"  # Comments come in any encoding.
        self._file, self._misses = open(*arguments, **options), 0  # noqa: SIM115

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def __enter__(self) -> "_EofGuard":
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def __iter__(self) -> Iterator[Any]:
        return iter(self._file)

    def __next__(self) -> Any:
        return next(self._file)

    def read(self, *size: int) -> Any:
        return self._counted(self._file.read(*size))

    def readline(self) -> Any:
        return self._counted(self._file.readline())

    def _counted(self, data: Any) -> Any:
        self._misses = 0 if data else self._misses + 1
        if self._misses > 100:
            raise EOFError("the file ends too soon")
        return data


@contextlib.contextmanager
def _guarded_files(reader: Any) -> Iterator[None]:
    """Make a reader open `_EofGuard` files: several loop for ever on a truncated one."""
    modules = [vars(sys.modules[name]) for name in (reader.__module__, "meshio._files")]
    for module in modules:
        module["open"] = _EofGuard
    try:
        yield
    finally:
        for module in modules:
            del module["open"]


def format_of(path: Path) -> str | None:
    """meshio's format for the file's extension."""
    kinds = meshio.extension_to_filetypes.get(extension(path), [])
    return next((kind for kind in kinds if kind in reader_map), None)


def read(path: Path, kind: str) -> Contents:
    """The contents of a file in one of meshio's formats."""
    _check_whole(path, kind)
    # TetGen's reader opens a second file, and a binary UGRID file may start with any bytes.
    data = path.read_bytes() if kind in ("tetgen", "ugrid") else load(path)
    if kind in ("ply", "stl") and b"\0" not in data:
        # These readers fail on blank lines at the end, and on comments that are not UTF-8.
        data = data.decode(errors="replace").rstrip().encode() + b"\n"
    with (
        plain_copy(path, data) as plain,
        _guarded_files(reader_map[kind]),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()) as printed,
        warnings.catch_warnings(action="ignore"),
    ):
        try:
            mesh = reader_map[kind](str(plain))
        except (Exception, SystemExit) as error:
            raise Unreadable(
                f"it is truncated or damaged, or uses a part of the format {kind} that meshio "
                f"lacks ({error!r}). Copy it again, or save it as .msh."
            ) from error
    # meshio only prints that it skips something. Its remark on SU2's names is dealt with below.
    for remark in " ".join(printed.getvalue().split()).split("Warning: "):
        if remark and "tags of string type" not in remark:
            warn(f"meshio says: {remark}")
    if kind == "flac3d":  # FLAC3D's sets number the cells across all blocks.
        starts = np.cumsum([0, *map(len, mesh.cells)])
        for key, parts in mesh.cell_sets.items():
            mesh.cell_sets[key] = [part - start for part, start in zip(parts, starts, strict=False)]
    contents = _contents(mesh)
    if kind == "su2":
        contents.names |= _su2_names(data, contents.dim - 1)
    return contents


def check_ending(path: Path, kind: str) -> None:
    """Look for the signs of truncation that a reader overlooks."""
    data = load(path)
    text = b"\0" not in data
    # meshio's pattern for WKT takes exponential time on unbalanced brackets.
    unbalanced = kind == "wkt" and data.count(b"(") != data.count(b")")
    if unbalanced or (text and _CLOSING_KEYWORDS.get(kind, b"") not in data[-65536:].lower()):
        raise damaged("its closing line is missing")
    if kind in _OPEN_ENDED and text:
        warn(
            f"the format {kind} does not mark its end, so a truncated file cannot be told from a "
            "whole one. Check the number of cells, or save the mesh as .msh."
        )
    elif text and data[-1:] in b"0123456789.":
        warn("it ends in a number with no line end, and may be truncated.")


def _check_whole(path: Path, kind: str) -> None:
    """Refuse a file of which meshio would read only some cells, and warn of groups it drops."""
    check_ending(path, kind)
    data, flags, skipped = load(path), re.IGNORECASE | re.MULTILINE, None
    if kind in _SKIPPED and re.search(_SKIPPED[kind][0], data, flags):
        skipped = _SKIPPED[kind][1]
    if kind == "cgns":
        with h5py.File(path, "r") as file:
            zone = set(file.get("Base/Zone1", ())) - {" data", "ZoneType"}
            bases = set(file.get("Base", ())) - {" data"}
        if bases != {"Zone1"} or zone != {"GridCoordinates", "GridElements"}:
            skipped = "zones or sections other than those that meshio writes"
    if kind == "tetgen":
        existing(path.with_suffix(".node"), "file of nodes")
        elements = load(existing(path.with_suffix(".ele"), "file of elements"))
        if re.sub(rb"#.*", b"", elements).split()[1:2] != [b"4"]:
            skipped = "cells of other than 4 nodes"
    if skipped:
        raise Unreadable(
            f"it has {skipped}, which is not supported in the format {kind}. Open it in Gmsh or "
            "ParaView, and save it as .msh or .vtu."
        )
    faces = kind == "tetgen" and path.with_suffix(".face").is_file()
    if faces or (kind in _UNREAD_GROUPS and re.search(_UNREAD_GROUPS[kind], data, flags)):
        warn(f"some groups of the format {kind} are not read. Save the mesh as .msh to keep them.")


def _su2_names(data: bytes, dim: int) -> dict[tuple[int, int], str]:
    """The names of SU2's markers, which meshio numbers by counting on from the previous one."""
    names, tag = {}, 0
    for marker in re.findall(rb"(?m)^\s*MARKER_TAG\s*=\s*(\S+)", data):
        tag = int(marker) if marker.isdigit() else tag + 1
        if not marker.isdigit():
            names[dim, tag] = group_name(marker)
    return names


def _contents(mesh: Any) -> Contents:
    contents = Contents(mesh.points, [])
    name = tag_name(mesh.cell_data, zeros=False)
    sets = {key: parts for key, parts in mesh.cell_sets.items() if not key.startswith("gmsh:")}
    if families := getattr(mesh, "cell_tags", None):
        # MED numbers each combination of groups, and calls it a family.
        for key in sorted(set().union(*families.values())):
            numbers = [number for number, groups in families.items() if key in groups]
            sets[key] = [np.flatnonzero(np.isin(p, numbers)) for p in mesh.cell_data["cell_tags"]]
        name = None
    last = max(int(part.max(initial=0)) for part in mesh.cell_data[name]) if name else 0
    for position, cells in enumerate(mesh.cells):
        shape = _SHAPES.get(cells.type.rstrip("0123456789"))
        if shape is None:
            raise Unreadable(f"it has {cells.type} cells. Mesh it with triangles or tetrahedra.")
        if not len(cells.data):
            continue
        nodes = reordered(shape, cells.data, "vtk")
        tags = None if name is None else mesh.cell_data[name][position]
        contents.blocks += tagged(shape, nodes, tags, 0 if name == "gmsh:physical" else None)
        for tag, (key, parts) in enumerate(sets.items(), last + 1):
            if position < len(parts) and parts[position] is not None and len(parts[position]):
                members = nodes[np.asarray(parts[position], dtype=int)]
                contents.blocks.append(group(shape, members, tag))
                contents.names[cells.dim, tag] = key
    for key, value in mesh.field_data.items():
        if name == "gmsh:physical" and np.shape(value) == (2,):
            contents.names[int(value[1]), int(value[0])] = key
    return contents
