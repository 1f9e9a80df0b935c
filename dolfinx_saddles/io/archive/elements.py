"""UFL elements as JSON data."""

import math
from typing import Any

import basix
import basix.ufl
import numpy as np

from .container import Entry

# Two builds of Basix may differ in the last digits of the tables of a custom element.
_DIGITS = 11


def element_to_json(element: Any) -> Entry:
    """Describe an element; the description of one with tables is equal only by `same_element`."""
    if element.is_mixed:
        return {"mixed": [element_to_json(sub) for sub in element.sub_elements]}
    scalar = element.basix_element
    entry = {
        "family": scalar.family.name,
        "cell": scalar.cell_type.name,
        "degree": scalar.degree,
        "lagrange_variant": scalar.lagrange_variant.name,
        "dpc_variant": scalar.dpc_variant.name,
        "discontinuous": scalar.discontinuous,
        "shape": list(element.reference_value_shape) if element.sub_elements else [],
    }
    if element.is_symmetric:
        # A symmetric n-by-n matrix has n (n + 1) / 2 entries.
        entry |= {"symmetric": True, "shape": [math.isqrt(2 * element.block_size)] * 2}
    if scalar.family == basix.ElementFamily.custom:
        entry["custom"] = _definition(scalar)
    return entry


def element_from_json(entry: Entry) -> Any:
    """Rebuild an element."""
    if "mixed" in entry:
        return basix.ufl.mixed_element([element_from_json(sub) for sub in entry["mixed"]])
    cell, discontinuous = basix.CellType[entry["cell"]], entry["discontinuous"]
    if "custom" in entry:
        scalar = _custom_element(cell, entry["custom"], discontinuous)
    else:
        scalar = basix.ufl.element(
            basix.ElementFamily[entry["family"]],
            cell,
            entry["degree"],
            lagrange_variant=basix.LagrangeVariant[entry["lagrange_variant"]],
            dpc_variant=basix.DPCVariant[entry["dpc_variant"]],
            discontinuous=discontinuous,
        )
    shape, symmetry = tuple(entry["shape"]), entry.get("symmetric")
    return basix.ufl.blocked_element(scalar, shape, symmetry) if shape else scalar


def same_element(a: Any, b: Any) -> bool:
    """Whether two elements have the same dofs and basis."""
    return bool(_rounded(element_to_json(a)) == _rounded(element_to_json(b)))


def _rounded(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: _rounded(value) for key, value in data.items()}
    if isinstance(data, list):
        return [_rounded(value) for value in data]
    return round(data, _DIGITS) if isinstance(data, float) else data


def _definition(scalar: Any) -> Entry:
    """The arguments of Basix's `custom_element`, which also makes enriched elements."""

    def table(array: Any) -> Entry:
        return {"shape": list(array.shape), "values": array.ravel().tolist()}

    return {
        "value_shape": list(scalar.value_shape),
        "wcoeffs": table(scalar.wcoeffs),
        "x": [[table(array) for array in of_dim] for of_dim in scalar.x],
        "M": [[table(array) for array in of_dim] for of_dim in scalar.M],
        "derivatives": scalar.interpolation_nderivs,
        "map": scalar.map_type.name,
        "sobolev_space": scalar.sobolev_space.name,
        "degrees": [scalar.embedded_subdegree, scalar.embedded_superdegree],
        "polyset": scalar.polyset_type.name,
    }


def _custom_element(cell: basix.CellType, entry: Entry, discontinuous: bool) -> Any:
    def array(table: Entry) -> Any:
        return np.reshape(np.array(table["values"], dtype=float), table["shape"])

    x, M = ([[array(table) for table in of_dim] for of_dim in entry[key]] for key in "xM")
    return basix.ufl.custom_element(
        cell,
        entry["value_shape"],
        array(entry["wcoeffs"]),
        x,
        M,
        entry["derivatives"],
        basix.MapType[entry["map"]],
        basix.SobolevSpace[entry["sobolev_space"]],
        discontinuous,
        *entry["degrees"],
        basix.PolysetType[entry["polyset"]],
    )
