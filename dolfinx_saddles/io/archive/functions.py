"""Meshes, functions and facet tags as arrays that do not depend on the ranks. All collective."""

from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from ...geometry.cells import owned_cells
from ...geometry.functions import new_function
from ...geometry.packing import (
    PackedMesh,
    by_cell,
    cell_numbers,
    node_numbers,
    owned_values,
    tags_by_side,
    unpacked_tags,
)
from ...geometry.series import Series, attach_series, series_of
from ...geometry.subspaces import cell_orientations, has_basis, reoriented
from ...geometry.tags import NamedTags
from ...support.internals import cpp_object
from ...support.parallel import anywhere, fetch
from ..ranks import same_ranks
from .container import Entry, Reader, Writer
from .elements import element_from_json, element_to_json


class FunctionWriter:
    """Writes each mesh, space and function once, and returns its position in the manifest."""

    def __init__(self, file: Writer) -> None:
        self.file = file
        self._seen: dict[str, dict[int, Any]] = {"meshes": {}, "spaces": {}, "functions": {}}
        file.manifest |= {table: [] for table in self._seen}

    def function(self, u: fem.Function) -> int:
        if not isinstance(u, fem.Function) or not has_basis(u.function_space):
            raise TypeError("Only functions with a basis, such as Lagrange's, can be saved.")
        if len(u.function_space.component()) or np.iscomplexobj(u.x.array):
            raise TypeError("Only whole, real functions can be saved; call collapse() on a part.")
        number, new = self._number("functions", u)
        if new:
            entry = {"name": u.name, "space": self._space(u.function_space)}
            entry["values"] = self.file.split(f"functions/{number}", owned_values(u))
            entry["series"] = write_series(self.file, f"series/{number}", series_of(u))
            self.file.manifest["functions"].append(entry)
        return number

    def tags(self, name: str, mesh: Mesh, tags: MeshTags) -> Entry:
        if anywhere(self.file.comm, tags.values % 1 != 0):
            raise ValueError("Only facet_tags with whole numbers can be saved; number the groups.")
        return {
            "sides": self.file.split(name, tags_by_side(mesh, tags)),
            "dtype": tags.values.dtype.name,
            "names": getattr(tags, "names", None),
        }

    def _space(self, space: fem.FunctionSpace) -> int:
        element = element_to_json(space.ufl_element())
        entry: Entry = {"mesh": self._mesh(space.mesh), "element": element}
        # Equal spaces on one mesh may number their nodes differently.
        number, new = self._number("spaces", cpp_object(space))
        if new:
            entry["cells"] = self.file.split(f"spaces/{number}", cell_numbers(space))
            if (orientations := cell_orientations(space)) is not None:
                owned = orientations[: owned_cells(space.mesh)]
                entry["orientations"] = self.file.split(f"orientations/{number}", owned)
            self.file.manifest["spaces"].append(entry)
        return number

    def _mesh(self, mesh: Mesh) -> int:
        number, new = self._number("meshes", cpp_object(mesh))
        if new:
            if not same_ranks(mesh.comm, self.file.comm):
                raise ValueError("The states live on different communicators; save them apart.")
            entry = write_packed_mesh(self.file, f"meshes/{number}", PackedMesh.of(mesh))
            self.file.manifest["meshes"].append(entry)
        return number

    def _number(self, table: str, item: Any) -> tuple[int, bool]:
        """An object's position in a table, and whether it is new. The table keeps it alive."""
        seen = self._seen[table]
        new = id(item) not in seen
        return seen.setdefault(id(item), (len(seen), item))[0], new


def read_functions(file: Reader) -> list[fem.Function]:
    """All functions of a file, on new meshes that are evenly partitioned and have ghosts."""
    packed = (read_packed_mesh(file, entry) for entry in file.manifest["meshes"])
    meshes = [mesh.unpacked(file.comm) for mesh in packed]
    spaces = []
    for entry in file.manifest["spaces"]:
        space = fem.functionspace(meshes[entry["mesh"]], element_from_json(entry["element"]))
        stored = entry.get("orientations")
        orientations = None if stored is None else by_cell(space.mesh, file.split(stored))
        spaces.append((space, node_numbers(space, file.split(entry["cells"])), orientations))
    functions = []
    for entry in file.manifest["functions"]:
        space, saved, orientations = spaces[entry["space"]]
        u, series = new_function(space, entry["name"]), read_series(file, entry.get("series"))
        u.x.array[:] = fetch(file.comm, file.split(entry["values"]), saved).ravel()
        functions.append(attach_series(reoriented(u, orientations), series))
    return functions


def write_series(file: Writer, name: str, series: Series | None) -> Entry | None:
    """Write a series; its coefficients may stack several along a first axis."""
    if series is None:
        return None
    coefficients = file.shared(name, series.coefficients)
    return {"box": series.box, "coefficients": coefficients, "kinds": series.kinds}


def read_series(file: Reader, entry: Entry | None) -> Series | None:
    """Read what `write_series` wrote."""
    if entry is None:
        return None
    return Series(np.array(entry["box"]), file.shared(entry["coefficients"]), tuple(entry["kinds"]))


def read_tags(file: Reader, mesh: Mesh, entry: Entry) -> MeshTags:
    """Facet tags, on a mesh that `read_functions` made."""
    tags = unpacked_tags(mesh, file.split(entry["sides"]), entry["dtype"])
    if entry["names"] is None:
        return tags
    names = entry["names"].items()
    return NamedTags(tags, {name: tuple(v) if isinstance(v, list) else v for name, v in names})


def write_packed_mesh(file: Writer, name: str, mesh: PackedMesh) -> Entry:
    """Write a packed mesh, and return its entry."""
    return {
        "element": element_to_json(mesh.element),
        "cells": file.split(f"{name}/cells", mesh.cells),
        "points": file.split(f"{name}/points", mesh.points),
    }


def read_packed_mesh(file: Reader, entry: Entry) -> PackedMesh:
    """Read what `write_packed_mesh` wrote."""
    cells, points = file.split(entry["cells"]), file.split(entry["points"])
    return PackedMesh(element_from_json(entry["element"]), cells, points)
