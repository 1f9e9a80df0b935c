"""The other formats, through meshio, whose readers are kept from printing, exiting and hanging."""

import contextlib
import gzip
import io
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from meshio._helpers import reader_map  # meshio.read ends the process when a reader fails.

from .blocks import Block, Contents, Unreadable, damaged, reordered, tag_name, tagged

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
_SHAPES |= {f"VTK_LAGRANGE_{shape.upper()}": shape for shape in _SHAPES.values()}
_SHAPES["VTK_LAGRANGE_CURVE"] = "interval"

# Text formats that end with a fixed word, and those whose readers stop wherever the file does.
_LAST_WORDS = {"stl": b"endsolid", "permas": b"$fin", "nastran": b"enddata"}
_OPEN_ENDED = ("abaqus", "flac3d", "obj", "su2")


class _Finite:
    """A file that raises when a reader keeps asking for more at its end."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._file, self._misses = open(*arguments, **options), 0  # noqa: SIM115

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def __enter__(self) -> "_Finite":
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
def _finite_files(reader: Any) -> Iterator[None]:
    """Several readers loop for ever on a truncated file, and not all accept an open one."""
    modules = [vars(sys.modules[name]) for name in (reader.__module__, "meshio._files")]
    for module in modules:
        module["open"] = _Finite
    try:
        yield
    finally:
        for module in modules:
            del module["open"]


def formats_of(path: Path) -> list[str]:
    """meshio's formats for the file's extension."""
    name = path.name.lower()
    known = meshio.extension_to_filetypes.items()
    found = [kind for ending, kinds in known if name.endswith(ending) for kind in kinds]
    return [kind for kind in found if kind in reader_map]


def read(path: Path, kind: str) -> Contents:
    """The contents of a file in one of meshio's formats."""
    _check_ending(path, kind)
    with (
        _finite_files(reader_map[kind]),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        try:
            mesh = reader_map[kind](str(path))
        except ImportError as error:
            raise Unreadable(f"the format {kind} needs {error.name}. Install it.") from error
        except (Exception, SystemExit) as error:
            raise Unreadable(
                f"it is truncated or damaged, or uses a part of the format {kind} that meshio "
                f"lacks ({error!r}). Copy it again, or save it as .msh."
            ) from error
    for cells in mesh.cells:
        # meshio leaves the middle node of these lines between their ends.
        if kind == "abaqus" and cells.type == "line3":
            cells.data = cells.data[:, [0, 2, 1]]
    return _contents(mesh)


def _check_ending(path: Path, kind: str) -> None:
    """Look for the signs of truncation that meshio overlooks."""
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        data = gzip.decompress(data)
    text = b"\0" not in data
    # meshio's pattern for WKT takes exponential time on unbalanced brackets.
    unbalanced = kind == "wkt" and data.count(b"(") != data.count(b")")
    if unbalanced or (text and _LAST_WORDS.get(kind, b"") not in data[-65536:].lower()):
        raise damaged("its closing line is missing")
    if kind in _OPEN_ENDED and text:
        warnings.warn(
            f"the format {kind} does not mark its end, so a truncated file cannot be told from a "
            "whole one. Check the number of cells, or save the mesh as .msh.",
            stacklevel=1,
        )
    elif text and data[-1:] in b"0123456789.":
        warnings.warn("it ends in a number with no line end, and may be truncated.", stacklevel=1)


def _contents(mesh: Any) -> Contents:
    contents = Contents(mesh.points, [])
    name = tag_name(mesh.cell_data)
    # Many writers fill in zeros where they have no tags.
    if name is not None and not any(part.any() for part in mesh.cell_data[name]):
        name = None
    sets = {key: parts for key, parts in mesh.cell_sets.items() if not key.startswith("gmsh:")}
    if families := getattr(mesh, "cell_tags", None):
        # MED numbers each combination of groups, and calls it a family.
        for group in sorted(set().union(*families.values())):
            numbers = [number for number, groups in families.items() if group in groups]
            sets[group] = [np.flatnonzero(np.isin(p, numbers)) for p in mesh.cell_data["cell_tags"]]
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
                contents.blocks.append(Block(shape, members, np.full(len(members), tag, np.int32)))
                contents.names[cells.dim, tag] = key
    for key, value in mesh.field_data.items():
        if name == "gmsh:physical" and np.shape(value) == (2,):
            contents.names[int(value[1]), int(value[0])] = key
    return contents
