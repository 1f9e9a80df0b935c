"""What pictures and exports share: the states in a thing, and their values and names."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..branches.results.branch import Branch, Diagram, branches_of
from ..branches.results.record import Event
from ..geometry.cells import basis, cell_dofs, is_nodal, total_cells, values_in_cells
from ..results import Certificate, CriticalPoint, History, Landscape, Spectrum, Transition
from ..support.parallel import Array
from .canvas import shown

# XML cannot hold these characters, and no font draws them.
_ILLEGIBLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# A basis function below this is zero but for rounding, which may be that of single precision.
_VANISHING = 1e-5


@dataclass(frozen=True)
class State:
    """A function, and the numbers that are known about it, such as its energy."""

    u: fem.Function
    facts: dict[str, float]

    @property
    def name(self) -> str:
        # DOLFINx calls every unnamed function "f".
        return "u" if self.u.name in ("f", "") else legible(self.u.name)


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


def is_flow(thing: Any) -> bool:
    """Whether `thing` has what is needed of a flow."""
    return all(hasattr(thing, name) for name in ("t", "u", "energy", "run"))


def states_of(thing: Any, others: str) -> list[State]:
    """The states in a result; `others` names what else the caller takes. Collective."""
    if isinstance(thing, Spectrum):
        pairs = zip(thing.modes, thing.values, strict=True)
        states = [_state(mode, eigenvalue=value) for mode, value in pairs]
    elif isinstance(thing, Branch | Diagram):
        states = list(states_along(thing))
    elif isinstance(thing, Transition):
        rows = zip(thing.path, thing.energies, thing.arclength, strict=True)
        states = [_state(u, energy=energy, arclength=length) for u, energy, length in rows]
    else:
        items = thing.points if isinstance(thing, Landscape) else thing
        states = []
        for item in items if isinstance(items, list | tuple) else [items]:
            item = item.point if isinstance(item, Event | Certificate) else item
            if isinstance(item, CriticalPoint):
                states.append(_state(item.u, energy=item.energy, index=item.index))
            elif is_flow(item):
                states.append(_state(item.u, t=item.t, energy=item.energy))
            elif isinstance(item, fem.Function):
                states.append(_state(item))
            else:
                raise TypeError(
                    f"Cannot show {type(item).__name__}. Give a result, a flow, a Function, "
                    f"a list of states, or {others}."
                )
    if not states:
        raise ValueError(f"The {type(thing).__name__} is empty; give at least one state.")
    comms = [state.u.function_space.mesh.comm for state in states]
    if any(MPI.Comm.Compare(comm, comms[0]) not in (MPI.IDENT, MPI.CONGRUENT) for comm in comms):
        raise ValueError("The states live on different communicators; show them apart.")
    return states


def states_along(thing: Branch | Diagram) -> Iterator[State]:
    """Those of all rows, one at a time, as their meshes may be too many to hold. Collective."""
    for number, branch in enumerate(branches_of(thing)):
        yield from states_in(branch, range(len(branch.records)), branch=number)


def states_in(branch: Branch, rows: Sequence[int], /, **facts: float) -> Iterator[State]:
    """Those of some rows of a branch. Collective."""
    names = [name for name in ("parameter", "second", "energy", "index") if name in branch.history]
    for row, u in zip(rows, branch.functions(rows), strict=True):
        yield _state(u, **{name: branch.history[name][row] for name in names}, **facts)


def _state(u: fem.Function, **facts: float | None) -> State:
    if not is_nodal(u.function_space) or np.iscomplexobj(u.x.array):
        raise TypeError("Only real Lagrange and DG functions can be shown; interpolate into one.")
    if u.function_space.dofmap.bs != math.prod(u.ufl_shape):
        raise TypeError("A vector part of a mixed function cannot be shown; call its collapse().")
    check_mesh(u.function_space.mesh)
    u.x.scatter_forward()
    u = shown(u)
    return State(u, {name: float(value) for name, value in facts.items() if value is not None})


def check_mesh(mesh: Mesh) -> None:
    """Refuse a mesh that can be neither drawn nor exported."""
    if mesh.topology.cell_name() in ("point", "prism", "pyramid"):
        raise ValueError(f"Cannot show {mesh.topology.cell_name()} cells; use simplices or cubes.")
    if not total_cells(mesh):
        raise ValueError("The mesh has no cells, so there is nothing to show.")


def known_values(u: fem.Function, cells: Any, points: Array) -> Array:
    """`values_in_cells`, with NaN only where a value that is not finite takes part."""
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
