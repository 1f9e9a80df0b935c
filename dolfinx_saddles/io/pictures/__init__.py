"""One call that draws any result."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx.mesh import Mesh

from ...branches.results.branch import Branch, Diagram, branches_of
from ...energy.problem import Problem
from ...results import Landscape, Spectrum, Transition
from ...support.errors import boolean, one_of
from ...support.files import PathLike, checked_path, prepare
from ...support.parallel import collectively, ranks_of
from ...support.progress import logger
from ..states import check_mesh, checked_history, legible, states_in, states_of
from .choices import pictured
from .samples import Sample, sample_mesh, sample_state

_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")


def plot(
    thing: Any,
    path: PathLike | None = None,
    *,
    mesh: bool = False,
    title: str | None = None,
    by: str | None = None,
    backend: str | None = None,
) -> Any:
    """Draw `thing`. Collective: rank 0 gathers the data and draws.

    Args:
        thing: A critical point, a `Function`, a flow, a list of these, a mesh, a `Problem`, a
            `Spectrum`, a history, a `Landscape`, a `Transition`, a `Branch` or a `Diagram`.
        path: The file to write, such as a `.png` or `.pdf`. Without it the picture appears in
            the notebook or in a window, or else in a new file that standard error names.
        mesh: Whether to show the mesh of a field too.
        title: Plain text to put above the picture.
        by: The vertical axis. For a landscape `"index"`, the default, or `"energy"`; for branches
            any column of their history, by default `"norm"`.
        backend: `"matplotlib"` or `"pyvista"`. The default is PyVista for one field or mesh in
            3D, if it can render here, and Matplotlib for everything else.

    Returns:
        A Matplotlib figure or a PyVista plotter on rank 0, and `None` on the other ranks.
    """
    file = None if path is None else checked_path(path, _SUFFIXES)
    mesh = boolean("mesh", mesh)
    title = None if title is None else legible(title)
    if isinstance(thing, Branch | Diagram):
        columns = branches_of(thing)[0].history
        by = one_of("by", by or ("parameter" if "second" in columns else "norm"), columns)
    else:
        by = one_of("by", "index" if by is None else by, ("index", "energy"))
    if backend is not None:
        one_of("backend", backend, ("matplotlib", "pyvista"))
    if backend == "pyvista" and isinstance(
        thing, Mapping | Landscape | Transition | Branch | Diagram
    ):
        raise ValueError("PyVista draws only fields and meshes; leave out backend for a graph.")
    if isinstance(thing, Mapping):
        return _plot_history(thing, file, title)

    if isinstance(thing, Mesh | Problem):
        domain = thing if isinstance(thing, Mesh) else thing.mesh
        check_mesh(domain)
        comm, samples = ranks_of(domain), [sample_mesh(domain)]
    else:
        if isinstance(thing, Branch | Diagram):
            shown = pictured(branches_of(thing), by)
            states = [state for branch, row in shown for state in states_in(branch, [row])]
        else:
            states = states_of(thing, "a mesh, a Problem or a history")
        comm = ranks_of(states[0].u.function_space.mesh)
        samples = [sample_state(state, wires=mesh, among=len(states)) for state in states]
    picture = None
    with collectively(comm):
        if comm.rank == 0:
            from .delivery import deliver

            if file is not None:
                prepare(file)
            picture = deliver(_draw(thing, samples, title, by, backend, file), file)
    return picture


def _draw(
    thing: Any,
    samples: list[Sample],
    title: str | None,
    by: str,
    backend: str | None,
    file: Path | None,
) -> Any:
    from . import delivery, diagrams, figures, landscapes, scenes

    if isinstance(thing, Branch | Diagram):
        return diagrams.diagram_figure(branches_of(thing), samples, by, title)
    if isinstance(thing, Landscape):
        return landscapes.landscape_figure(thing, samples, by, title)
    if isinstance(thing, Transition):
        return landscapes.transition_figure(thing, samples, title)
    several = isinstance(thing, list | tuple | Spectrum)
    if backend == "pyvista" or (backend is None and not several and samples[0].dim == 3):
        obstacle = scenes.obstacle()
        if obstacle is None:
            return scenes.scene(samples, title, on_screen=delivery.wants_window(file))
        if backend == "pyvista":
            raise RuntimeError(f'{obstacle} Or use backend="matplotlib".')
        logger.info("Drawing with Matplotlib. %s", obstacle)
    return figures.gallery(samples, title) if several else figures.portrait(samples[0], title)


def _plot_history(history: Mapping[str, Any], file: Path | None, title: str | None) -> Any:
    """A bare history has no communicator to wait on, so each caller writes the same file."""
    table, first = checked_history(history), MPI.COMM_WORLD.rank == 0
    if not ({"t", "cells"} & table.keys() and table.keys() - {"t", "cells"}):
        raise ValueError('A history needs a column "t" or "cells", and another to draw against it.')
    if file is None and not first:
        return None
    from .delivery import deliver
    from .histories import history_figure

    if file is not None:
        prepare(file)
    figure = deliver(history_figure(table, title), file)
    return figure if first else None
