"""Meshes, functions and facet tags as arrays that do not depend on the ranks. All collective."""

from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import GhostMode, Mesh, MeshTags, create_cell_partitioner, create_mesh, meshtags

from ...geometry.cells import facets_of_cells, is_nodal, owned_cells
from ...geometry.functions import new_function
from ...geometry.tags import NamedTags
from ...support.internals import core
from ...support.parallel import Array, anywhere, fetch, require_communicators
from .container import Entry, Reader, Writer

_UNTAGGED = np.iinfo(np.int64).min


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


def _element(entry: Entry) -> Any:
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
            dofmap = u.function_space.dofmap
            values = u.x.array.reshape(-1, dofmap.bs)[: dofmap.index_map.size_local]
            entry = {"name": u.name, "space": self._space(u.function_space)}
            entry["values"] = self.file.split(f"functions/{number}", values)
            self.file.manifest["functions"].append(entry)
        return number

    def tags(self, name: str, mesh: Mesh, tags: MeshTags) -> Entry:
        if anywhere(self.file.comm, tags.values % 1 != 0):
            raise ValueError("Only facet_tags with whole numbers can be saved; number the groups.")
        around, facets = facets_of_cells(mesh), mesh.topology.index_map(tags.dim)
        values = np.full(facets.size_local + facets.num_ghosts, _UNTAGGED)
        values[tags.indices] = tags.values
        return {
            "sides": self.file.split(name, values[around[: owned_cells(mesh)]]),
            "dtype": tags.values.dtype.name,
            "names": getattr(tags, "names", None),
        }

    def _space(self, space: fem.FunctionSpace) -> int:
        entry: Entry = {"mesh": self._mesh(space.mesh), "element": describe(space.ufl_element())}
        # Equal spaces on one mesh may number their nodes differently.
        number, new = self._number("spaces", id(core(space)))
        if new:
            cells = _numbers(space.dofmap.index_map)[space.dofmap.list[: owned_cells(space.mesh)]]
            entry["cells"] = self.file.split(f"spaces/{number}", cells)
            self.file.manifest["spaces"].append(entry)
        return number

    def _mesh(self, mesh: Mesh) -> int:
        number, new = self._number("meshes", id(core(mesh)))
        if new:
            if MPI.Comm.Compare(mesh.comm, self.file.comm) not in (MPI.IDENT, MPI.CONGRUENT):
                raise ValueError("The states live on different communicators; save them apart.")
            geometry, nodes = mesh.geometry, mesh.geometry.index_map()
            cells = _numbers(nodes)[geometry.dofmaps[0][: owned_cells(mesh)]]
            points = geometry.x[: nodes.size_local, : geometry.dim]
            entry = {
                "element": describe(mesh.ufl_domain().ufl_coordinate_element()),
                "cells": self.file.split(f"meshes/{number}/cells", cells),
                "points": self.file.split(f"meshes/{number}/points", points),
            }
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
    meshes = [_read_mesh(file, entry) for entry in file.manifest["meshes"]]
    spaces = []
    for entry in file.manifest["spaces"]:
        space = fem.functionspace(meshes[entry["mesh"]], _element(entry["element"]))
        nodes = space.dofmap.index_map
        saved = np.zeros(nodes.size_local + nodes.num_ghosts, dtype=np.int64)
        saved[space.dofmap.list] = _by_cell(file, space.mesh, entry["cells"])
        spaces.append((space, saved))
    functions = []
    for entry in file.manifest["functions"]:
        space, saved = spaces[entry["space"]]
        functions.append(new_function(space, entry["name"]))
        functions[-1].x.array[:] = fetch(file.comm, file.split(entry["values"]), saved).ravel()
    return functions


def read_tags(file: Reader, mesh: Mesh, entry: Entry) -> MeshTags:
    """Facet tags, on a mesh that `read_functions` made."""
    sides = _by_cell(file, mesh, entry["sides"])
    tagged = sides != _UNTAGGED
    indices, first = np.unique(facets_of_cells(mesh)[tagged], return_index=True)
    values = sides[tagged][first].astype(entry["dtype"])
    tags = meshtags(mesh, mesh.topology.dim - 1, indices, values)
    if entry["names"] is None:
        return tags
    names = entry["names"].items()
    return NamedTags(tags, {name: tuple(v) if isinstance(v, list) else v for name, v in names})


def _read_mesh(file: Reader, entry: Entry) -> Mesh:
    require_communicators(file.comm)
    cells, points = file.split(entry["cells"]), file.split(entry["points"])
    partitioner = create_cell_partitioner(GhostMode.shared_facet, 2)
    return create_mesh(file.comm, cells, _element(entry["element"]), points, partitioner)


def _by_cell(file: Reader, mesh: Mesh, entry: Entry) -> Array:
    return fetch(file.comm, file.split(entry), np.array(mesh.topology.original_cell_index))


def _numbers(nodes: Any) -> Array:
    return np.concatenate([np.arange(*nodes.local_range), nodes.ghosts]).astype(np.int64)
