"""What pictures and exports share: the states in a thing, and files that appear whole."""

import os
import uuid
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from ..cells import is_nodal
from ..results import CriticalPoint, History, Landscape, Spectrum, Transition

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class State:
    """A function, and the numbers that are known about it, such as its energy."""

    u: fem.Function
    facts: dict[str, float]

    @property
    def name(self) -> str:
        # DOLFINx calls every unnamed function "f".
        return "u" if self.u.name in ("f", "") else str(self.u.name)


def is_flow(thing: Any) -> bool:
    """Whether `thing` has what is needed of a flow."""
    return all(hasattr(thing, name) for name in ("t", "u", "energy", "run"))


def states_of(thing: Any, others: str) -> list[State]:
    """The states in a result; `others` names what else the caller takes. Collective."""
    if isinstance(thing, Spectrum):
        pairs = zip(thing.modes, thing.values, strict=True)
        states = [_state(mode, eigenvalue=value) for mode, value in pairs]
    elif isinstance(thing, Transition):
        rows = zip(thing.path, thing.energies, thing.arclength, strict=True)
        states = [_state(u, energy=energy, arclength=length) for u, energy, length in rows]
    else:
        items = thing.points if isinstance(thing, Landscape) else thing
        states = []
        for item in items if isinstance(items, list | tuple) else [items]:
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
    return states


def _state(u: fem.Function, **facts: float | None) -> State:
    if not is_nodal(u.function_space) or np.iscomplexobj(u.x.array):
        raise TypeError("Only real Lagrange and DG functions can be shown; interpolate into one.")
    u.x.scatter_forward()
    return State(u, {name: float(value) for name, value in facts.items() if value is not None})


def checked_history(history: Mapping[str, Any]) -> History:
    """Return the history as arrays, or refuse it unless it is a table of numbers."""
    table = {str(name): np.asarray(column) for name, column in history.items()}
    if any(column.ndim != 1 or column.dtype.kind not in "biuf" for column in table.values()):
        raise TypeError("A history must be a dict of one-dimensional columns of real numbers.")
    if not table or len({len(column) for column in table.values()}) > 1:
        raise ValueError("A history must have at least one column, and all equally long.")
    return table


def checked_path(path: Any, suffixes: Collection[str]) -> Path:
    """Return `path`, or refuse it unless it has one of the extensions."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, not {type(path).__name__}.")
    if Path(path).suffix.lower() not in suffixes:
        raise ValueError(f"Unknown extension in '{path}'; use one of {', '.join(suffixes)}.")
    return Path(path).expanduser()


def prepare(path: Path) -> None:
    """Create the file's folder, and fail before any long work if it cannot be written."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_dir():
        raise IsADirectoryError(f"'{path}' is a folder; give the name of a file.")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"The folder of '{path}' is not writable; choose another.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name to write to, which then replaces `path` in one step."""
    draft = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield draft
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
