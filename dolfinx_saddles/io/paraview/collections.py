"""Index files, `.pvtu` and `.pvd`, which stay valid if the process dies while writing them."""

import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

from ...support.files import prepare, resolved
from ...support.parallel import collectively
from ..ranks import on_root
from ..states import DisplayState, legible
from .grids import VtkGrid, sources, write_index

# Times this close are equal, as a restarted run may reach one by another sum of steps.
_SAME_TIME = 1e-13


def write_pvtu(path: Path, grid: VtkGrid) -> None:
    """Write a `.pvtu` file, and remove the pieces of the one that it replaces."""
    old = on_root(grid.comm, _read_pvtu, path) or []
    with _replacing_entries(grid.comm, path, old) as (folder, number):
        grid.write_pvtu(path, folder / f"{number:06d}")


def write_pvd(
    path: Path, comm: MPI.Intracomm, states: Iterable[DisplayState], time: float | None
) -> None:
    """Append one state at `time` to a `.pvd` file, or without a time replace all its states."""
    old = on_root(comm, _read_pvd, path, time is not None) or []
    cut = -math.inf if time is None else time - _SAME_TIME * abs(time)
    entries = [(when, file) for when, file in old if when < cut]
    dropped = [file for when, file in old if when >= cut]
    with _replacing_entries(comm, path, dropped) as (folder, first):
        for position, state in enumerate(states):
            file = folder / f"{first + position:06d}.pvtu"
            functions = state.fields()
            VtkGrid(functions, state.scalars).write_pvtu(file, file.with_suffix(""))
            entries.append((position if time is None else time, file))
        on_root(comm, _write_collection, path, entries)


def _write_collection(path: Path, entries: list[tuple[float, Path]]) -> None:
    times, files = zip(*entries, strict=True)
    index = ElementTree.Element("Collection")
    for when, source in zip(times, sources(path, files), strict=True):
        ElementTree.SubElement(index, "DataSet", timestep=repr(when), file=source)
    write_index(path, index)


@contextmanager
def _replacing_entries(
    comm: MPI.Intracomm, index: Path, dropped: list[Path]
) -> Iterator[tuple[Path, int]]:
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
        # Remove the incomplete entries, which would keep a full disk full.
        with suppress(OSError):
            for name in os.listdir(folder) if comm.rank == 0 else ():
                if _number(name) >= first:
                    (folder / name).unlink()
        raise
    with collectively(comm):
        for name in names:
            if _number(name) in numbers:
                (folder / name).unlink()


def _read_pvtu(path: Path) -> list[Path]:
    """Check that a `.pvtu` file can be replaced, and list its pieces."""
    prepare(path)
    try:
        pieces = ElementTree.parse(path).iterfind("*/Piece[@Source]")
    except (FileNotFoundError, ElementTree.ParseError):
        return []
    return [resolved(path).parent / piece.attrib["Source"] for piece in pieces]


def _read_pvd(path: Path, needed: bool) -> list[tuple[float, Path]]:
    """Check that a `.pvd` file can be replaced, and list its entries; damage raises if `needed`."""
    prepare(path)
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
