"""`plot`: a picture of any result."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx.mesh import Mesh

from ..energy.problem import Problem
from ..support.errors import boolean, integer, one_of
from ..support.files import PathLike, checked_path, prepare
from ..support.parallel import ranks_of
from ..support.progress import logger
from .pictures.samples import Sample, sample_mesh, sample_state
from .ranks import on_root
from .result_types import result_type, states_of
from .states import check_mesh, checked_history, legible

_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")


def plot(
    thing: Any,
    path: PathLike | None = None,
    *,
    mesh: bool = False,
    title: str | None = None,
    by: str | None = None,
    subspace: int | tuple[int, ...] | None = None,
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
        subspace: What to draw of a mixed function: `i` for `W.sub(i)`, or `(i, j)` for
            `W.sub(i).sub(j)`. The default is every subspace of one state, and the first of several.
        backend: `"matplotlib"` or `"pyvista"`. The default is PyVista for one state or mesh in
            3D, if it can render here, and Matplotlib for everything else.

    Returns:
        A Matplotlib figure or a PyVista plotter on rank 0, and `None` on the other ranks.
    """
    file = None if path is None else checked_path(path, _SUFFIXES)
    mesh = boolean("mesh", mesh)
    title = None if title is None else legible(title)
    kind = result_type(thing)
    by = kind.vertical_axis(thing, by)
    numbers = () if subspace is None else subspace if isinstance(subspace, tuple) else (subspace,)
    within = tuple(integer("subspace", number, least=0) for number in numbers)
    if backend is not None:
        one_of("backend", backend, ("matplotlib", "pyvista"))
    if backend == "pyvista" and (kind.has_graph or isinstance(thing, Mapping)):
        raise ValueError("PyVista draws only fields and meshes; leave out backend for a graph.")
    if isinstance(thing, Mapping):
        return _plot_history(thing, file, title)

    if isinstance(thing, Mesh | Problem):
        domain = thing if isinstance(thing, Mesh) else thing.mesh
        check_mesh(domain)
        comm, samples, single = ranks_of(domain), [sample_mesh(domain)], True
    else:
        states = states_of(thing, "a mesh, a Problem or a history", by)
        comm, single = ranks_of(states[0].u.function_space.mesh), kind.single
        parts = states[0].parts(within) if single else [state.parts(within)[0] for state in states]
        samples = [sample_state(part, wireframe=mesh, among=len(parts)) for part in parts]

    def draw() -> Any:
        if kind.has_graph:
            return kind.graph(thing, samples, by, title)
        return _draw_fields(samples, single, title, backend, file)

    return on_root(comm, _output, draw, file)


def _output(draw: Callable[[], Any], file: Path | None) -> Any:
    """Check that the file can be written before drawing, and then write or show the picture."""
    from .pictures.output import write_or_show

    if file is not None:
        prepare(file)
    return write_or_show(draw(), file)


def _draw_fields(
    samples: list[Sample], single: bool, title: str | None, backend: str | None, file: Path | None
) -> Any:
    from .pictures import figures, output, scenes

    if backend == "pyvista" or (backend is None and single and samples[0].dim == 3):
        reason = scenes.why_unavailable()
        if reason is None:
            return scenes.scene(samples, title, single=single, on_screen=output.wants_window(file))
        if backend == "pyvista":
            raise RuntimeError(f'{reason} Or use backend="matplotlib".')
        logger.info("Drawing with Matplotlib. %s", reason)
    return figures.field_figure(samples, title) if single else figures.gallery(samples, title)


def _plot_history(history: Mapping[str, Any], file: Path | None, title: str | None) -> Any:
    """Plot a bare history. It has no communicator, so every caller writes the same file."""
    table, first = checked_history(history), MPI.COMM_WORLD.rank == 0
    if not ({"t", "cells"} & table.keys() and table.keys() - {"t", "cells"}):
        raise ValueError('A history needs a column "t" or "cells", and another to draw against it.')
    if file is None and not first:
        return None
    from .pictures.histories import history_figure

    figure = _output(lambda: history_figure(table, title), file)
    return figure if first else None
