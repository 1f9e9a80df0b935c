"""The subdomains of integrals such as `dx(1)` and `ds(2)`, in a form that follows refinement."""

from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import Mesh, MeshTags

from ...geometry.cells import facets_of_cells, owned_cells
from ...geometry.entities import masks_of, members
from ...geometry.packing import global_numbers, marked_anywhere
from ...support.internals import cpp_object
from ...support.parallel import Array, anywhere, ranks_of

MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS", "vertex": "dP"}
MEASURES["ridge"] = "dr"


class Region(NamedTuple):
    """The entities that an integral covers.

    Attributes:
        kind: UFL's integral type.
        masks: As in geometry/entities.py. An interior facet is marked on its "+" side alone.
    """

    kind: str
    masks: Array

    @classmethod
    def of(cls, mesh: Mesh, kind: str, data: Any, number: int) -> "Region":
        """The region of a measure's `subdomain_data` with this number. Collective."""
        name, dim = f"{MEASURES[kind]}({number})", _dimension(mesh, kind)
        if data is None:
            raise ValueError(
                f"{name} has no subdomain_data, so it would be zero. Make the measure with "
                f"ufl.Measure({MEASURES[kind]!r}, domain=mesh, subdomain_data=tags)."
            )
        if isinstance(data, MeshTags):
            if cpp_object(data).topology is not cpp_object(mesh.topology):
                raise ValueError(f"The tags of {name} belong to another mesh.")
            if data.dim != dim:
                raise ValueError(f"{name} needs tags of dimension {dim}, not {data.dim}.")
        domains = dict(get_integration_domains(fem.IntegralType[kind], data, [number]))
        width = {"cell": 1, "interior_facet": 4}.get(kind, 2)
        rows = np.array(domains.get(number, ()), dtype=np.int32).reshape(-1, width)
        if not anywhere(ranks_of(mesh), len(rows)):
            raise ValueError(f"{name} covers nothing: no such entity has the tag {number}.")
        return cls(
            kind, masks_of(mesh, dim, rows[:, 0], rows[:, 1] if width > 1 else 0 * rows[:, 0])
        )

    def entities(self, mesh: Mesh) -> Array:
        """This rank's integration entities, as DOLFINx takes them. Collective."""
        topology, dim = mesh.topology, _dimension(mesh, self.kind)
        cells, local = members(mesh, dim, self.masks)
        owned = cells < owned_cells(mesh)
        if self.kind == "cell":
            return cells[owned]
        if self.kind == "exterior_facet":
            return np.column_stack([cells, local])[owned].ravel()
        topology.create_connectivity(topology.dim, dim)
        topology.create_connectivity(dim, topology.dim)
        of_cells, entries = topology.connectivity(topology.dim, dim), topology.index_map(dim)
        entities = of_cells.array[of_cells.offsets[cells] + local]
        if self.kind == "interior_facet":
            cells, local, facets = (
                a[entities < entries.size_local] for a in (cells, local, entities)
            )
            links = topology.connectivity(dim, topology.dim)
            others = (
                links.array[links.offsets[facets]] + links.array[links.offsets[facets] + 1] - cells
            )
            sides = np.argmax(facets_of_cells(mesh)[others] == facets[:, None], axis=1)
            return np.column_stack([cells, local, others, sides]).astype(np.int32).ravel()
        # Several cells, on several ranks, may have marked one vertex or edge.
        numbers, count = global_numbers(entries), entries.size_local
        marked = marked_anywhere(ranks_of(mesh), count, numbers[entities], numbers[:count])
        chosen = np.flatnonzero(marked).astype(np.int32)
        return fem.compute_integration_domains(fem.IntegralType[self.kind], topology, chosen)


def _dimension(mesh: Mesh, kind: str) -> int:
    codimension = {"cell": 0, "ridge": 2, "vertex": mesh.topology.dim}.get(kind, 1)
    return int(mesh.topology.dim - codimension)
