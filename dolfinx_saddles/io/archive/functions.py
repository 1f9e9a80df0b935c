"""Meshes, functions and facet tags as arrays that do not depend on the ranks. All collective."""

from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from ...geometry.cells import is_nodal
from ...geometry.functions import new_function
from ...geometry.packing import (
    PackedMesh,
    cell_numbers,
    node_numbers,
    owned_values,
    tags_by_side,
    unpacked_tags,
)
from ...geometry.series import Series, remember, series_of
from ...geometry.tags import NamedTags
from ...support.internals import core
from ...support.parallel import anywhere, fetch
from .container import Entry, Reader, Writer


def describe(element: Any) -> Entry:
    """A UFL element as JSON data."""
    scalar = element.basix_element
    return {
        "family": scalar.family.name,
        "cell": scalar.cell_type.name,
        "degree": scalar.degree,
        "lagrange_variant": scalar.lagrange_variant.name,
        "dpc_variant": scalar.dpc_variant.name,
        "discontinuous": scalar.discontinuous,
        "shape": list(element.reference_value_shape),
    }


def described(entry: Entry) -> Any:
    """The element of such data."""
    return basix.ufl.element(
        basix.ElementFamily[entry["family"]],
        basix.CellType[entry["cell"]],
        entry["degree"],
        lagrange_variant=basix.LagrangeVariant[entry["lagrange_variant"]],
        dpc_variant=basix.DPCVariant[entry["dpc_variant"]],
        discontinuous=entry["discontinuous"],
        shape=tuple(entry["shape"]) or None,
    )


class FunctionWriter:
    """Writes each mesh, space and function once, and returns its position in the manifest."""

    def __init__(self, file: Writer) -> None:
        self.file = file
        self._seen: dict[str, list[Any]] = {"meshes": [], "spaces": [], "functions": []}
        file.manifest |= {table: [] for table in self._seen}

    def function(self, u: fem.Function) -> int:
        if not isinstance(u, fem.Function) or not is_nodal(u.function_space):
            raise TypeError("Only Lagrange and DG functions can be saved; interpolate into one.")
        if len(u.function_space.component()) or np.iscomplexobj(u.x.array):
            raise TypeError("Only whole, real functions can be saved; call collapse() on a part.")
        number, new = self._number("functions", id(u))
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
        entry: Entry = {"mesh": self._mesh(space.mesh), "element": describe(space.ufl_element())}
        # Equal spaces on one mesh may number their nodes differently.
        number, new = self._number("spaces", id(core(space)))
        if new:
            entry["cells"] = self.file.split(f"spaces/{number}", cell_numbers(space))
            self.file.manifest["spaces"].append(entry)
        return number

    def _mesh(self, mesh: Mesh) -> int:
        number, new = self._number("meshes", id(core(mesh)))
        if new:
            if MPI.Comm.Compare(mesh.comm, self.file.comm) not in (MPI.IDENT, MPI.CONGRUENT):
                raise ValueError("The states live on different communicators; save them apart.")
            entry = write_mesh(self.file, f"meshes/{number}", PackedMesh.of(mesh))
            self.file.manifest["meshes"].append(entry)
        return number

    def _number(self, table: str, key: int) -> tuple[int, bool]:
        seen = self._seen[table]
        if key in seen:
            return seen.index(key), False
        seen.append(key)
        return len(seen) - 1, True


def read_functions(file: Reader) -> list[fem.Function]:
    """All functions of a file, on new meshes that are evenly partitioned and have ghosts."""
    meshes = [read_mesh(file, entry).unpacked(file.comm) for entry in file.manifest["meshes"]]
    spaces = []
    for entry in file.manifest["spaces"]:
        space = fem.functionspace(meshes[entry["mesh"]], described(entry["element"]))
        spaces.append((space, node_numbers(space, file.split(entry["cells"]))))
    functions = []
    for entry in file.manifest["functions"]:
        space, saved = spaces[entry["space"]]
        functions.append(new_function(space, entry["name"]))
        functions[-1].x.array[:] = fetch(file.comm, file.split(entry["values"]), saved).ravel()
        remember(functions[-1], read_series(file, entry.get("series")))
    return functions


def write_series(file: Writer, name: str, series: Series | None) -> Entry | None:
    """The entry of a series; its coefficients may hold several, along a first axis."""
    if series is None:
        return None
    coefficients = file.shared(name, series.coefficients)
    return {"box": series.box, "coefficients": coefficients, "kinds": series.kinds}


def read_series(file: Reader, entry: Entry | None) -> Series | None:
    """The series of an entry."""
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


def write_mesh(file: Writer, name: str, mesh: PackedMesh) -> Entry:
    """The entry of a mesh."""
    return {
        "element": describe(mesh.element),
        "cells": file.split(f"{name}/cells", mesh.cells),
        "points": file.split(f"{name}/points", mesh.points),
    }


def read_mesh(file: Reader, entry: Entry) -> PackedMesh:
    """The mesh of an entry."""
    cells, points = file.split(entry["cells"]), file.split(entry["points"])
    return PackedMesh(described(entry["element"]), cells, points)
