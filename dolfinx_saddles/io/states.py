"""What plots and exports have in common: states with scalar data, names and history tables."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..geometry.cells import basis, cell_dofs, total_cells, values_in_cells
from ..geometry.subspaces import split, subspaces
from ..results import History
from ..support.parallel import Array
from .spectral_display import resolved_for_display

# XML cannot hold these characters, and no font draws them.
_ILLEGIBLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# A basis function below this is zero but for rounding, which may be that of single precision.
_VANISHING = 1e-5


@dataclass(frozen=True)
class DisplayState:
    """A function of any element to be shown, with scalar data such as its energy.

    `contact` is a function like `u` that marks the contact set of bounds.
    """

    u: fem.Function
    name: str
    scalars: dict[str, float]
    is_subspace: bool = False
    contact: fem.Function | None = None

    def parts(self, within: tuple[int, ...] = ()) -> list["DisplayState"]:
        """A state for each subspace, with a name such as "u_1" if `u` is mixed. Collective.

        Args:
            within: Keep only the subspaces of `W.sub(i).sub(j)`, for the path (i, j).
        """
        paths = [sub.path for sub in subspaces(self.u.function_space)]
        contacts = [None] * len(paths) if self.contact is None else split(self.contact)
        parts = [
            DisplayState(u, "_".join(map(str, (self.name, *p))), self.scalars, bool(p), contact)
            for u, p, contact in zip(split(self.u), paths, contacts, strict=True)
            # A space that is not mixed is its own subspace 0.
            if (p or (0,))[: len(within)] == within
        ]
        if not parts:
            given, *known = (p[0] if len(p) == 1 else p or 0 for p in (within, *paths))
            raise ValueError(f"{self.name} has no subspace {given}; give one of {known}.")
        return parts

    def fields(self, tag: str = "") -> dict[str, fem.Function]:
        """The functions that a ParaView file gets, by their names with a tag. Collective."""
        parts = self.parts()
        contacts = {f"{p.name}{tag}_active": p.contact for p in parts if p.contact is not None}
        return {part.name + tag: part.u for part in parts} | contacts


def legible(text: Any) -> str:
    """The text, with control characters spelled as in Python."""
    return _ILLEGIBLE.sub(lambda found: ascii(found[0])[1:-1], str(text))


def distinct_names(names: Iterable[Any], escape: Callable[[Any], str]) -> list[str]:
    """Escape names; one that thereby becomes equal to another gets a suffix such as " (2)"."""
    pairs = [(name, escape(name)) for name in names]
    taken, result = {text for name, text in pairs if text == name}, []
    for name, text in pairs:
        candidate, number = text, 1
        while text != name and candidate in taken:
            number += 1
            candidate = f"{text} ({number})"
        taken.add(candidate)
        result.append(candidate)
    return result


def display_state(u: fem.Function, **scalars: float | None) -> DisplayState:
    """Check that a function can be shown, and attach the scalars that are known. Collective."""
    if np.iscomplexobj(u.x.array):
        raise TypeError("Only real functions can be shown; interpolate a real or imaginary part.")
    if any(sub.element.is_quadrature for sub in subspaces(u.function_space)):
        raise TypeError("A quadrature element has no values between its points; project it first.")
    check_mesh(u.function_space.mesh)
    u.x.scatter_forward()
    known = {name: float(value) for name, value in scalars.items() if value is not None}
    # DOLFINx calls every unnamed function "f".
    name = "u" if u.name in ("f", "") else legible(u.name)
    return DisplayState(resolved_for_display(u), name, known)


def check_mesh(mesh: Mesh) -> None:
    """Refuse a mesh that can be neither drawn nor exported."""
    if mesh.topology.cell_name() in ("point", "prism", "pyramid"):
        raise ValueError(f"Cannot show {mesh.topology.cell_name()} cells; use simplices or cubes.")
    if not total_cells(mesh):
        raise ValueError("The mesh has no cells, so there is nothing to show.")


def known_values(u: fem.Function, cells: Any, points: Array) -> Array:
    """Evaluate like `values_in_cells`, with NaN only where a non-finite dof contributes."""
    if np.isfinite(u.x.array).all():
        return values_in_cells(u, cells, points)
    table, dofs = basis(u.function_space.element.basix_element, points), cell_dofs(u, cells)
    unknown = ~np.isfinite(dofs)
    values = table @ np.where(unknown, 0, dofs)
    values[(np.abs(table) > _VANISHING) @ unknown] = np.nan
    return np.moveaxis(values, 2, 0)


def checked_history(history: Mapping[str, Any]) -> History:
    """Return the history as arrays, or refuse it unless it is a table of numbers."""
    refusal = "A history must be a dict of one-dimensional columns of real numbers."
    names = distinct_names(history, legible)
    try:
        table = dict(zip(names, map(np.asarray, history.values()), strict=True))
    except ValueError:
        raise TypeError(refusal) from None
    if any(column.ndim != 1 or column.dtype.kind not in "biuf" for column in table.values()):
        raise TypeError(refusal)
    if not table or len({len(column) for column in table.values()}) > 1:
        raise ValueError("A history must have at least one column, and all equally long.")
    return table
