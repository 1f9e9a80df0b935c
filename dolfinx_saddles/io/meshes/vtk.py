"""VTK's unstructured grids, old and new, in one piece or many, through VTK's own readers."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import (
    vtkLogger,
    vtkObject,
    vtkOutputWindow,
    vtkStringOutputWindow,
    vtkVersion,
)
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkIOLegacy import vtkDataSetReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from ...support.errors import warn
from ...support.parallel import Array
from .blocks import Block, Contents, Unreadable, damaged, reordered, tag_name, tagged
from .files import existing, extension, load, plain_copy, xml_root
from .pieces import joined
from .vtk_checks import check_legacy, check_xml

# VTK's cell types, and how many nodes each has; Lagrange cells have any number.
_TYPES: dict[str, dict[int, int | None]] = {
    "point": {1: 1, 2: None},
    "interval": {3: 2, 4: 2, 21: 3, 35: 4, 68: None},
    "triangle": {5: 3, 6: 3, 7: 3, 22: 6, 34: 7, 69: None},
    "quadrilateral": {7: 4, 8: 4, 9: 4, 23: 8, 28: 9, 70: None},
    "tetrahedron": {10: 4, 24: 10, 71: None},
    "hexahedron": {11: 8, 12: 8, 25: 20, 29: 27, 72: None},
    "prism": {13: 6, 26: 15, 32: 18, 73: None},
    "pyramid": {14: 5, 27: 13},
}
_IN_DOLFINX_ORDER = (8, 11)  # Pixels and voxels.
_DUPLICATE_CELL, _HIDDEN_CELL = 1, 32  # Bits of vtkGhostType.
_NODE_NUMBERS = ("GlobalNodeIds", "GlobalNodeId", "GlobalPointIds", "vtkOriginalPointIds")

# Types that meshio writes into legacy files under names that VTK does not know.
_MESHIO_INTEGERS = {
    b"int8": b"char",
    b"uint8": b"unsigned_char",
    b"int16": b"short",
    b"uint16": b"unsigned_short",
    b"int32": b"int",
    b"uint32": b"unsigned_int",
}


def read(path: Path) -> Contents:
    """The mesh of a `.vtk`, `.vtu` or `.pvtu` file, or of the last step of a `.pvd` file."""
    if extension(path) != ".pvd":
        return _contents(_grids(path))
    steps: dict[float, list[Path]] = {}
    for entry in xml_root(path).iter("DataSet"):
        file = path.parent / entry.attrib["file"].replace("\\", "/")
        steps.setdefault(float(entry.get("timestep") or 0), []).append(file)
    if not steps:
        raise Unreadable("it lists no files. Write a mesh or a function into it.")

    def step(time: float) -> Contents:
        return _contents([grid for file in steps[time] for grid in _grids(file)])

    last = step(max(steps))
    if len(steps) > 1 and not np.array_equal(step(min(steps)).points, last.points):
        warn(
            f"its mesh changes from step to step, and that of the last of {len(steps)} was read. "
            f"For another, read that step's own file, such as {steps[min(steps)][0]}."
        )
    return last


def _grids(path: Path) -> list[Any]:
    """A vtkUnstructuredGrid for each piece."""
    kind = extension(existing(path, "piece"))
    if kind == ".pvtu":
        sources = [piece.attrib["Source"] for piece in xml_root(path).iter("Piece")]
        files = [existing(path.parent / name.replace("\\", "/"), "piece") for name in sources]
        return [grid for file in files for grid in _xml_grids(file)]
    return [_legacy_grid(path)] if kind == ".vtk" else _xml_grids(path)


def _xml_grids(path: Path) -> list[Any]:
    check_xml(data := load(path), path.name)
    grids = []
    with plain_copy(path, data) as plain, _errors_raised(path):
        reader = vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(plain))
        reader.UpdateInformation()
        for piece in range(count := reader.GetNumberOfPieces()):
            reader.UpdatePiece(piece, count, 0)
            grids.append(reader.GetOutput().NewInstance())
            grids[-1].DeepCopy(reader.GetOutput())
    return grids


def _legacy_grid(path: Path) -> Any:
    check_legacy(data := load(path))
    for alias, name in _MESHIO_INTEGERS.items():
        data = data.replace(b" vtktype" + alias, b" " + name)
    with plain_copy(path, data) as plain, _errors_raised(path):
        reader = vtkDataSetReader()
        reader.SetFileName(str(plain))
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
        reader.Update()
    grid = reader.GetOutput()
    if grid is None:
        raise damaged("it has no DATASET")
    if grid.IsA("vtkUnstructuredGrid"):
        return grid
    converter = vtkAppendFilter()
    converter.SetOutputPointsPrecision(converter.DOUBLE_PRECISION)
    converter.AddInputData(grid)
    with _errors_raised(path):
        converter.Update()
    return converter.GetOutput()


@contextlib.contextmanager
def _errors_raised(path: Path) -> Iterator[None]:
    """Raise VTK's error messages, which it would print before going on with partial data."""
    window, previous = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    verbosity, shown = vtkLogger.GetCurrentVerbosityCutoff(), vtkObject.GetGlobalWarningDisplay()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    vtkObject.GlobalWarningDisplayOn()
    try:
        yield
    finally:
        vtkObject.SetGlobalWarningDisplay(shown)
        vtkLogger.SetStderrVerbosity(verbosity)
        vtkOutputWindow.SetInstance(previous)
    if report := window.GetOutput():
        text = report if isinstance(report, str) else report.decode(errors="replace")
        # The first line names a place in VTK's source.
        first = text.strip().split("\n")[:2][-1].split("): ", 1)[-1]
        raise damaged(f"VTK says of {path.name}: {first.strip()}")


def _arrays(data: Any) -> dict[str, Array]:
    arrays = (data.GetArray(index) for index in range(data.GetNumberOfArrays()))
    return {a.GetName(): vtk_to_numpy(a) for a in arrays if a and not a.IsA("vtkBitArray")}


def _contents(grids: list[Any]) -> Contents:
    grids = [grid for grid in grids if grid.GetNumberOfCells()]
    if not grids:
        return Contents(np.empty((0, 3)), [])
    data: dict[str, list[Array]] = {}
    for grid in grids:
        for key, values in _arrays(grid.GetCellData()).items():
            data.setdefault(key, []).append(values)
    name = tag_name(data, zeros=False)
    has_ghosts = ((flags & _DUPLICATE_CELL).any() for flags in data.get("vtkGhostType", []))
    if len(grids) == 1 and any(has_ghosts):
        warn(
            "it has ghost cells, so it is one piece of a larger mesh. Read the .pvtu file for all."
        )
    dropped = _HIDDEN_CELL | (_DUPLICATE_CELL if len(grids) > 1 else 0)
    pieces = [Contents(_points(grid), _blocks(grid, name, dropped)) for grid in grids]
    contents = joined(pieces, _node_numbers(grids))
    for key, value in _arrays(grids[0].GetFieldData()).items():
        if name == "gmsh:physical" and value.size == 2:
            contents.names[int(value.flat[1]), int(value.flat[0])] = key
    return contents


def _points(grid: Any) -> Array:
    if grid.GetPoints() is None:
        raise damaged("it has cells but no points")
    return vtk_to_numpy(grid.GetPoints().GetData())


def _node_numbers(grids: list[Any]) -> Array | None:
    numbers = []
    for grid in grids:
        arrays, marked = _arrays(grid.GetPointData()), grid.GetPointData().GetGlobalIds()
        names = [marked.GetName()] if marked else [key for key in _NODE_NUMBERS if key in arrays]
        if not names:
            return None
        numbers.append(arrays[names[0]])
    return np.concatenate(numbers)


def _blocks(grid: Any, name: str | None, dropped: int) -> list[Block]:
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray()).astype(np.int64)
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).astype(np.int64)
    renamed = (vtkVersion.GetVTKMajorVersion(), vtkVersion.GetVTKMinorVersion()) >= (9, 6)
    types = vtk_to_numpy(grid.GetCellTypes() if renamed else grid.GetCellTypesArray())
    data, sizes = _arrays(grid.GetCellData()), np.diff(offsets)
    if any(len(values) != len(sizes) for values in (types, *data.values())):
        raise damaged("its cells and their data differ in number")
    degrees = data.get("HigherOrderDegrees", np.ones((len(sizes), 3)))
    if np.ptp(degrees[types == 70, :2], axis=1).any() or np.ptp(degrees[types == 72], axis=1).any():
        raise Unreadable("its cells' degree differs by direction. Write them with one degree.")
    kept = (types != 0) & (data.get("vtkGhostType", np.uint8(0)) & dropped == 0)
    kinds = sizes * 256 + types  # A cell's type is one byte.
    blocks = []
    for kind in np.unique(kinds[kept]).tolist():
        size, code = divmod(kind, 256)
        chosen = np.flatnonzero(kept & (kinds == kind))
        shape, rows = _shape(code, size), nodes[offsets[chosen, None] + np.arange(size)]
        rows = rows if code in _IN_DOLFINX_ORDER else reordered(shape, rows, "vtk")
        tags = data[name][chosen] if name in data else None
        blocks += tagged(shape, rows, tags, 0 if name == "gmsh:physical" else None)
    return blocks


def _shape(code: int, size: int) -> str:
    for shape, sizes in _TYPES.items():
        if code in sizes and sizes[code] in (size, None):
            return shape
    raise Unreadable(
        f"it has cells of VTK's type {code} with {size} nodes, which are not supported. In "
        "ParaView, apply Tetrahedralize and save the result as .vtu."
    )
