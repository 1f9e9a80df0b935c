"""Files for other programs: ParaView's formats, and histories as CSV."""

import csv
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np

from ...branches.results.branch import Branch, Diagram, branches_of
from ...support.files import PathLike, checked_path, prepare, replacing, resolved
from ...support.parallel import collectively, ranks_of
from ..states import (
    State,
    checked_history,
    distinct_names,
    is_flow,
    legible,
    states_along,
    states_of,
)
from .grids import Grid, sources, write_index

# Times this close are equal, as a restarted run may reach one by another sum of steps.
_SAME_TIME = 1e-13
# The signs that start a formula in a spreadsheet, also in their full-width forms.
_FORMULA = r"[-=+@\uff0d\uff1d\uff0b\uff20]"
# Control characters and line separators; and a semicolon before a formula, since that is the
# delimiter wherever the comma is the decimal mark.
_BREAKS_CELL = re.compile(rf'[\x00-\x1f\x7f-\x9f\u2028\u2029]|;(?=[\s"]*{_FORMULA})')
# A formula, a blank or byte order mark that may hide one, or a number, date, time or truth value.
_NOT_TEXT = re.compile(
    rf"{_FORMULA}|[\s\ufeff]|[$(.]?\d[-+\d\s.,:/%e)]*$|(true|false)$", re.IGNORECASE
)


def export(path: PathLike, thing: Any) -> None:
    """Write `thing` in the format that the extension names. Collective.

    Args:
        path: A `.pvd`, `.pvtu` or `.vtu` file for ParaView, or a `.csv` file. Missing folders
            are created.
        thing: For ParaView: a critical point, a `Function`, a list of them, a `Spectrum`, a
            `Landscape`, a `Transition`, a `Branch`, a `Diagram` or a flow. A flow adds its present
            state to the time series in a `.pvd` file, and removes the entries that are not
            earlier. For CSV: a history, something that has one, or a `Diagram`.
    """
    path = checked_path(path, (".pvd", ".pvtu", ".vtu", ".csv"))
    suffix = path.suffix.lower()
    if suffix == ".csv":
        return _export_history(path, thing)
    if suffix == ".pvd" and isinstance(thing, Branch | Diagram):
        return _export_series(path, branches_of(thing)[0].comm, states_along(thing), "u", None)
    states = states_of(thing, "a history with a .csv file")
    if suffix == ".pvd":
        # ParaView keeps its colouring from one entry to the next only if the name stays.
        name = states[0].name if len({state.name for state in states}) == 1 else "u"
        comm = ranks_of(states[0].u.function_space.mesh)
        return _export_series(path, comm, states, name, float(thing.t) if is_flow(thing) else None)
    if len({id(state.u.function_space.mesh) for state in states}) > 1:
        raise ValueError(f"The states lie on different meshes; use .pvd in place of {suffix}.")
    tags = [f"_{i}" for i in range(len(states))] if len(states) > 1 else [""]
    tagged = list(zip(states, tags, strict=True))
    grid = Grid(
        {state.name + tag: state.u for state, tag in tagged},
        {name + tag: value for state, tag in tagged for name, value in state.facts.items()},
    )
    return grid.write_vtu(path) if suffix == ".vtu" else _export_pieces(path, grid)


def _export_history(path: Path, thing: Any) -> None:
    if isinstance(thing, Mapping):
        # A bare history has no communicator to wait on, so each caller writes the same file.
        return _write_csv(path, thing)
    if isinstance(thing, Branch):
        comm, history = thing.comm, thing.history
    elif isinstance(thing, Diagram):
        comm = thing.branches[0].comm
        tables = [
            {"branch": np.full(len(branch.records), number)} | branch.history
            for number, branch in enumerate(thing.branches)
        ]
        history = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    elif hasattr(thing, "history") and hasattr(thing, "u"):
        comm, history = ranks_of(thing.u.function_space.mesh), thing.history
    else:
        raise TypeError(f"{type(thing).__name__} has no history for a CSV file; use .pvd.")
    with collectively(comm):
        if comm.rank == 0:
            _write_csv(path, history)


def _write_csv(path: Path, history: Mapping[str, Any]) -> None:
    table = checked_history(history)
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(distinct_names(history, _csv_text))
        writer.writerows(zip(*(column.tolist() for column in table.values()), strict=True))


def _csv_text(name: Any) -> str:
    """Escape a column's name so that it is one cell, which a spreadsheet reads as text."""
    text = _BREAKS_CELL.sub(
        lambda found: r"\x3b" if found[0] == ";" else ascii(found[0])[1:-1], legible(name)
    )
    return f"'{text}" if _NOT_TEXT.match(text) else text


def _export_pieces(path: Path, grid: Grid) -> None:
    """Write a `.pvtu` file, and remove the pieces of the one that it replaces."""
    old: list[Path] = []
    with collectively(grid.comm):
        if grid.comm.rank == 0:
            prepare(path)
            with suppress(FileNotFoundError, ElementTree.ParseError):
                pieces = ElementTree.parse(path).iterfind("*/Piece[@Source]")
                old = [resolved(path).parent / piece.attrib["Source"] for piece in pieces]
    with _renewing(grid.comm, path, old) as (folder, number):
        grid.write_pvtu(path, folder / f"{number:06d}")


def _export_series(
    path: Path, comm: MPI.Intracomm, states: Iterable[State], name: str, time: float | None
) -> None:
    """Add one state at `time` to the index, or replace the index by numbered states."""
    old: list[tuple[float, Path]] = []
    with collectively(comm):
        if comm.rank == 0:
            prepare(path)
            old = _read_index(path, needed=time is not None)
    cut = -math.inf if time is None else time - _SAME_TIME * abs(time)
    entries = [(when, file) for when, file in old if when < cut]
    dropped = [file for when, file in old if when >= cut]
    with _renewing(comm, path, dropped) as (folder, first):
        for position, state in enumerate(states):
            file = folder / f"{first + position:06d}.pvtu"
            Grid({name: state.u}, state.facts).write_pvtu(file, file.with_suffix(""))
            entries.append((position if time is None else time, file))
        with collectively(comm):
            if comm.rank == 0:
                times, files = zip(*entries, strict=True)
                index = ElementTree.Element("Collection")
                for when, source in zip(times, sources(path, files), strict=True):
                    ElementTree.SubElement(index, "DataSet", timestep=repr(when), file=source)
                write_index(path, index)


@contextmanager
def _renewing(comm: MPI.Intracomm, index: Path, dropped: list[Path]) -> Iterator[tuple[Path, int]]:
    """Yield the folder of an index and its first free number. Then remove the dropped entries.

    No file is overwritten, so whenever the process dies, an index names only whole files.
    """
    folder, names = Path(), []
    with collectively(comm):
        if comm.rank == 0:
            target = resolved(index)
            folder = target.with_name(f"{target.stem}_{index.suffix[1:]}")
            (source,) = sources(index, [folder])
            if legible(source) != source:
                raise ValueError(f"XML cannot hold the name {source!r}; choose a printable one.")
            folder.mkdir(exist_ok=True)
            names = os.listdir(folder)
    numbers = {_number(file.name) for file in dropped if file.parent == folder} - {-1}
    folder, first = comm.bcast((folder, 1 + max([-1, *numbers, *map(_number, names)])))
    try:
        yield folder, first
    except OSError:
        # What was written in vain would keep a full disk full.
        with suppress(OSError):
            for name in os.listdir(folder) if comm.rank == 0 else ():
                if _number(name) >= first:
                    (folder / name).unlink()
        raise
    with collectively(comm):
        for name in names:
            if _number(name) in numbers:
                (folder / name).unlink()


def _read_index(path: Path, *, needed: bool) -> list[tuple[float, Path]]:
    if not path.exists() or not path.stat().st_size:
        return []
    try:
        home, collection = resolved(path).parent, ElementTree.parse(path).find("Collection")
        if collection is None:
            raise ValueError("it has no Collection")
        entries = [entry.attrib for entry in collection.iterfind("DataSet")]
        return [(float(entry["timestep"]), home / entry["file"]) for entry in entries]
    except (ElementTree.ParseError, KeyError, ValueError) as error:
        if not needed:
            return []
        raise ValueError(
            f"'{path}' is not a ParaView time series ({error}); delete it or choose another name."
        ) from None


def _number(name: str) -> int:
    """The number of the entry that a file belongs to, or -1 if it is not named like ours."""
    match = re.fullmatch(r"(\d{6,})(\.pvtu|_\d+\.vtu)", name)
    return int(match[1]) if match else -1
