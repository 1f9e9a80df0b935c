"""Files for other programs: ParaView's formats, and histories as CSV."""

import csv
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from ..parallel import collectively
from .output import (
    PathLike,
    State,
    checked_history,
    checked_path,
    is_flow,
    prepare,
    replacing,
    states_of,
)
from .vtk import Grid, write_index


def export(path: PathLike, thing: Any) -> None:
    """Write `thing` in the format that the extension names. Collective.

    Args:
        path: A `.pvd`, `.pvtu` or `.vtu` file for ParaView, or a `.csv` file. Missing folders
            are created.
        thing: For ParaView: a critical point, a `Function`, a list of them, a `Spectrum`, a
            `Landscape`, a `Transition` or a flow. A flow adds its present state to the time
            series in a `.pvd` file, and removes the entries that are not earlier. For CSV: a
            history, or something that has one.
    """
    path = checked_path(path, (".pvd", ".pvtu", ".vtu", ".csv"))
    suffix = path.suffix.lower()
    if suffix == ".csv":
        return _export_history(path, thing)
    states = states_of(thing, "a history with a .csv file")
    if suffix == ".pvd":
        return _export_series(path, states, float(thing.t) if is_flow(thing) else None)
    if len({id(state.u.function_space.mesh) for state in states}) > 1:
        raise ValueError(f"The states lie on different meshes; use .pvd in place of {suffix}.")
    tags = [f"_{i}" for i in range(len(states))] if len(states) > 1 else [""]
    tagged = list(zip(states, tags, strict=True))
    grid = Grid(
        {state.name + tag: state.u for state, tag in tagged},
        {name + tag: value for state, tag in tagged for name, value in state.facts.items()},
    )
    return grid.write_vtu(path) if suffix == ".vtu" else grid.write_pvtu(path, _folder(path))


def _export_history(path: Path, thing: Any) -> None:
    if isinstance(thing, Mapping):
        # A bare history has no communicator to wait on, so each caller writes the same file.
        return _write_csv(path, thing)
    if not (hasattr(thing, "history") and hasattr(thing, "u")):
        raise TypeError(f"{type(thing).__name__} has no history for a CSV file; use .pvd.")
    comm, history = thing.u.function_space.mesh.comm, thing.history
    with collectively(comm):
        if comm.rank == 0:
            _write_csv(path, history)


def _write_csv(path: Path, history: Mapping[str, Any]) -> None:
    table = checked_history(history)
    prepare(path)
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(table)
        writer.writerows(zip(*(column.tolist() for column in table.values()), strict=True))


def _export_series(path: Path, states: list[State], time: float | None) -> None:
    """Add one state at `time` to the index, or replace the index by numbered states."""
    comm, folder = states[0].u.function_space.mesh.comm, _folder(path)
    old: list[tuple[float, str]] = []
    with collectively(comm):
        if comm.rank == 0:
            prepare(path)
            old = _read_index(path, needed=time is not None)
    # New files get new numbers: whenever the process dies, the index names only whole files.
    first = comm.bcast(1 + max((_number(file) for _, file in old), default=-1))
    entries = [] if time is None else [e for e in old if e[0] < time - 1e-13 * abs(time)]
    dropped = {_number(file) for _, file in set(old) - set(entries)}
    # ParaView keeps its colouring from one entry to the next only if the name stays.
    name = states[0].name if len({state.name for state in states}) == 1 else "u"
    for position, state in enumerate(states):
        file = folder / f"{first + position:06d}.pvtu"
        Grid({name: state.u}, state.facts).write_pvtu(file, folder)
        entries.append((position if time is None else time, f"{folder.name}/{file.name}"))
    with collectively(comm):
        if comm.rank == 0:
            index = ElementTree.Element("Collection")
            for when, source in entries:
                ElementTree.SubElement(index, "DataSet", timestep=repr(when), file=source)
            write_index(path, index)
            for file in list(folder.iterdir()) if dropped else ():
                if _number(file.name) in dropped - {-1}:
                    file.unlink()


def _read_index(path: Path, *, needed: bool) -> list[tuple[float, str]]:
    if not path.exists():
        return []
    try:
        entries = ElementTree.parse(path).iterfind("Collection/DataSet")
        return [(float(entry.attrib["timestep"]), entry.attrib["file"]) for entry in entries]
    except (ElementTree.ParseError, KeyError, ValueError) as error:
        if not needed:
            return []
        raise ValueError(
            f"'{path}' is not a ParaView time series ({error}); delete it or choose another name."
        ) from None


def _folder(path: Path) -> Path:
    return path.with_name(f"{path.stem}_{path.suffix[1:]}")


def _number(file: str) -> int:
    """The number of the entry that a file belongs to, or -1 if it is not named like ours."""
    match = re.fullmatch(r"(\d{6,})(\.pvtu|_\d+\.vtu)", Path(file).name)
    return int(match[1]) if match else -1
