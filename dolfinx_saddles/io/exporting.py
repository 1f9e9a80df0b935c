"""`export`: files for ParaView, and histories as CSV."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..support.files import PathLike, checked_path
from ..support.parallel import ranks_of
from .csv_files import write_csv
from .paraview.collections import write_pvd, write_pvtu
from .paraview.grids import VtkGrid
from .ranks import on_root
from .result_types import result_type, states_of


def export(path: PathLike, thing: Any) -> None:
    """Write `thing` in the format that the extension names. Collective.

    A mixed function `u` becomes an array for each subspace: `u_0`, `u_1` and so on.

    Args:
        path: A `.pvd`, `.pvtu` or `.vtu` file for ParaView, or a `.csv` file. Missing folders
            are created.
        thing: For ParaView: a critical point, a `Function`, a list of them, a `Spectrum`, a
            `Landscape`, a `Transition`, a `Branch`, a `Diagram` or a flow. A flow adds its current
            state to the time series in a `.pvd` file, and removes the entries that are not
            earlier. For CSV: a history, something that has one, or a `Diagram`.
    """
    path = checked_path(path, (".pvd", ".pvtu", ".vtu", ".csv"))
    suffix, kind = path.suffix.lower(), result_type(thing)
    if suffix == ".csv" and isinstance(thing, Mapping):
        # A bare history has no communicator to wait on, so each caller writes the same file.
        return write_csv(path, thing)
    if suffix == ".csv":
        comm, history = kind.history(thing)
        return on_root(comm, write_csv, path, history)
    if suffix == ".pvd" and kind.streamed:
        return write_pvd(path, kind.comm(thing), kind.states(thing), None)
    states = states_of(thing, "a history with a .csv file")
    if suffix == ".pvd":
        # ParaView keeps its colouring from one entry to the next only if the name stays.
        if len({state.name for state in states}) > 1:
            states = [replace(state, name="u") for state in states]
        comm = ranks_of(states[0].u.function_space.mesh)
        return write_pvd(path, comm, states, float(thing.t) if kind.time_dependent else None)
    if len({id(state.u.function_space.mesh) for state in states}) > 1:
        raise ValueError(f"The states lie on different meshes; use .pvd in place of {suffix}.")
    tags = [f"_{i}" for i in range(len(states))] if len(states) > 1 else [""]
    tagged = list(zip(states, tags, strict=True))
    scalars = {name + tag: v for state, tag in tagged for name, v in state.scalars.items()}
    functions = {name: u for state, tag in tagged for name, u in state.fields(tag).items()}
    grid = VtkGrid(functions, scalars)
    return grid.write_vtu(path) if suffix == ".vtu" else write_pvtu(path, grid)
