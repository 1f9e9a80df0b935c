"""VTK's XML files for unstructured grids.

DOLFINx's writer is not used: it keeps the unevenly spaced nodes of degree 3 and above, which VTK
takes for evenly spaced ones, and it does not escape names.
"""

import base64
import os
import sys
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk

from ...geometry.cells import geometry_element, is_nodal, owned_cells, physical_points
from ...geometry.functions import new_function, shared_space
from ...geometry.subspaces import as_nodal
from ...support.files import prepare, replacing, resolved, write_at, write_through
from ...support.parallel import Array, collectively, ranks_of
from ..ranks import on_root
from ..states import known_values

# VTK's numbers for the linear cell and for the Lagrange cell of any degree.
_CELL_TYPES = {
    "interval": (3, 68),
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
}
_NUMBER_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}


class VtkGrid:
    """Named functions on one mesh, and named scalars, as a VTK unstructured grid. Collective.

    No function may be mixed. The cells have the highest degree of all the elements, and share
    their nodes only if all are continuous, so that no function loses accuracy to another.
    """

    def __init__(self, functions: Mapping[str, fem.Function], scalars: Mapping[str, float]) -> None:
        mesh = next(iter(functions.values())).function_space.mesh
        given = [u.function_space.ufl_element() for u in functions.values()]
        degree = max(geometry_element(mesh).degree, *(own.embedded_superdegree for own in given))
        element = basix.ufl.element(
            "Lagrange",
            mesh.basix_cell(),
            degree,
            lagrange_variant=basix.LagrangeVariant.equispaced,
            discontinuous=any(own.discontinuous or own not in ufl.H1 for own in given),
            dtype=mesh.geometry.x.dtype,
        )
        cells = slice(owned_cells(mesh))
        dofmap = fem.functionspace(mesh, element).dofmap
        dofs = dofmap.list[cells]
        used, first, nodes = np.unique(dofs.ravel(), return_index=True, return_inverse=True)
        order = np.argsort(cell_perm_vtk(mesh.topology.cell_type, element.dim))
        reference = element.basix_element.points

        def at_nodes(values: Array) -> Array:
            rows = values.reshape(len(values), dofs.size)[:, first].T.astype(float)
            return np.pad(rows, ((0, 0), (0, int(len(values) == 2))))

        self.comm = ranks_of(mesh)
        self._points = at_nodes(physical_points(mesh, cells, reference))
        nodal = {name: _interpolant(u, element) for name, u in functions.items()}
        known = {name: known_values(u, cells, reference) for name, u in nodal.items()}
        self._values = {name: at_nodes(values) for name, values in known.items()}
        if self.comm.size > 1:
            # Otherwise a reader must join the pieces by position, and would close a slit.
            self._values["GlobalNodeIds"] = dofmap.index_map.local_to_global(used)[:, None]
        self._cells = nodes.reshape(dofs.shape)[:, order].astype(np.int64)
        self._type = _CELL_TYPES[mesh.topology.cell_name()][degree > 1]
        self._scalars = scalars

    def write_vtu(self, path: Path) -> None:
        """Write one file, into which all ranks write their pieces concurrently."""
        comm = self.comm
        with ExitStack() as stack:
            name = comm.bcast(on_root(comm, stack.enter_context, replacing(path)))
            with collectively(comm):
                text = self._text(start=comm.rank == 0, end=comm.rank == comm.size - 1)
            offset = comm.exscan(len(text)) or 0
            with collectively(comm):
                write_at(name, offset, text)
            with collectively(comm):
                stack.close()

    def write_pvtu(self, path: Path, stem: Path) -> None:
        """Write one file per rank, named after `stem`, and then their index to `path`."""

        def piece(rank: int) -> Path:
            return stem.with_name(f"{stem.name}_{rank}.vtu")

        counts = self.comm.gather(len(self._cells))
        with collectively(self.comm):
            if len(self._cells):
                prepare(own := piece(self.comm.rank))
                write_through(own, self._text(start=True, end=True))
        with collectively(self.comm):
            if self.comm.rank == 0:
                grid = Element("PUnstructuredGrid", GhostLevel="0")
                grid.append(self._field_data())
                self._add_nodes(grid, "P")
                for source in sources(path, map(piece, np.flatnonzero(counts).tolist())):
                    SubElement(grid, "Piece", Source=source)
                write_index(path, grid)

    def _text(self, *, start: bool, end: bool) -> bytes:
        parts = []
        if start:
            # From 2.1 on, VTK reads high-order hexahedra in today's node order. meshio refuses
            # such versions, so only these cells ask for one.
            version = "2.2" if self._type == _CELL_TYPES["hexahedron"][1] else "1.0"
            parts.append(_opening("UnstructuredGrid", version) + b"<UnstructuredGrid>")
            parts.append(tostring(self._field_data()) if self._scalars else b"")
        count, width = self._cells.shape
        if count:
            sizes = {"NumberOfPoints": str(len(self._points)), "NumberOfCells": str(count)}
            piece = Element("Piece", sizes)
            self._add_nodes(piece, "")
            cells = SubElement(piece, "Cells")
            _add_array(cells, "connectivity", self._cells.ravel())
            _add_array(cells, "offsets", width * np.arange(1, count + 1, dtype=np.int64))
            _add_array(cells, "types", np.full(count, self._type, np.uint8))
            parts.append(tostring(piece))
        if end:
            parts.append(b"</UnstructuredGrid></VTKFile>\n")
        return b"".join(parts)

    def _add_nodes(self, parent: Element, prefix: str) -> None:
        _add_array(SubElement(parent, f"{prefix}Points"), "Points", self._points, prefix)
        name, values = next(iter(self._values.items()))
        role = {1: {"Scalars": name}, 3: {"Vectors": name}}.get(values.shape[1], {})
        data = SubElement(parent, f"{prefix}PointData", role)
        for name, values in self._values.items():
            _add_array(data, name, values[:, 0] if values.shape[1] == 1 else values, prefix)

    def _field_data(self) -> Element:
        data = Element("FieldData")
        for name, value in self._scalars.items():
            _add_array(data, name, np.array([value])).set("NumberOfTuples", "1")
        return data


def sources(index: Path, files: Iterable[Path]) -> list[str]:
    """The names of files in an index: relative, unless the index is a link to another folder."""
    home = resolved(index.parent)
    prefix = os.path.join(home, "") if resolved(index).parent == home else ""
    return [str(file).removeprefix(prefix) for file in files]


def write_index(path: Path, content: Element) -> None:
    """Atomically write a file that refers to others."""
    indent(content)
    with replacing(path) as draft:
        write_through(draft, _opening(content.tag, "1.0") + tostring(content) + b"\n</VTKFile>\n")


def _interpolant(u: fem.Function, element: Any) -> fem.Function:
    """A Lagrange function that equals `u` at the nodes of a scalar element, on any cells."""
    if is_nodal(u.function_space):
        return u
    blocked = basix.ufl.blocked_element(element, u.ufl_shape) if u.ufl_shape else element
    nodal = new_function(shared_space(u.function_space.mesh, blocked))
    nodal.interpolate(as_nodal(u) if u.ufl_element().is_symmetric else u)
    return nodal


def _opening(kind: str, version: str) -> bytes:
    return (
        f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="{version}" '
        f'byte_order="{sys.byteorder.title()}Endian" header_type="UInt64">\n'
    ).encode()


def _add_array(parent: Element, name: str, values: Array, prefix: str = "") -> Element:
    """Add an array, or with the prefix "P" only its declaration."""
    array = SubElement(parent, f"{prefix}DataArray", type=_NUMBER_TYPES[values.dtype.name])
    array.set("Name", name)
    if values.ndim == 2:
        array.set("NumberOfComponents", str(values.shape[1]))
    if not prefix:
        array.set("format", "binary")
        header = np.uint64(values.nbytes).tobytes()
        array.text = base64.b64encode(header + values.tobytes()).decode()
    return array
