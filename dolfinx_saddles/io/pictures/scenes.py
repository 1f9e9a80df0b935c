"""Fields and meshes in PyVista, where it can render."""

import functools
import importlib.util
import math
import os
import subprocess
import sys
from contextlib import nullcontext
from typing import Any

import numpy as np

from . import views
from .fields import FAINT, INK, ColourScale
from .figures import caption
from .samples import Patch, Sample

_PROBE = """
import resource
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import pyvista
plotter = pyvista.Plotter(off_screen=True, window_size=(32, 32))
plotter.add_mesh(pyvista.Cube(), color="red")
raise SystemExit(int(plotter.screenshot().std() == 0))
"""
# The prefixes of variables with which a child process would take itself for this rank.
_LAUNCHER = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "HYDI_", "I_MPI_")


@functools.cache
def why_unavailable() -> str | None:
    """Why PyVista cannot render, or `None`. Without GL it aborts, so a child process tries."""
    if importlib.util.find_spec("pyvista") is None:
        return "PyVista is missing: pip install pyvista."
    env = {name: value for name, value in os.environ.items() if not name.startswith(_LAUNCHER)}
    try:
        command = [sys.executable, "-P", "-c", _PROBE]
        subprocess.run(command, env=env, input=b"", capture_output=True, timeout=90, check=True)
    except (OSError, subprocess.SubprocessError):
        return (
            "PyVista cannot render here. Install an OpenGL library that needs no screen, such as "
            "with: apt-get install libegl1."
        )
    return None


def scene(samples: list[Sample], title: str | None, *, single: bool, on_screen: bool) -> Any:
    """A view of each sample. The subspaces of a `single` state add views of spikes and the mesh."""
    import pyvista

    panels: list[tuple[Sample, Any, str]]
    panels = [(sample, _add_field, caption(sample)) for sample in samples if sample.components]
    if single and len(samples) > 1:
        panels = [(s, add, f"{s.name}:  {text}" if text else s.name) for s, add, text in panels]
    first, single = samples[0], single or len(samples) == 1
    for sample in samples if single and first.components and first.dim > 1 else ():
        if (window := views.spike_window(sample)) is not None:
            close = functools.partial(_add_field, window=window)
            panels.append((sample, close, f"view {np.max(window[1] - window[0]):.1e} wide"))
    if single and first.wireframe is not None:
        panels.append((first, _add_mesh, f"{first.cells:,} cells"))
    columns = len(panels) if len(panels) <= 3 else math.ceil(math.sqrt(len(panels)))
    rows, size = math.ceil(len(panels) / columns), min(900, 2400 // columns)
    # Without a screen VTK warns about X before it turns to EGL or OSMesa.
    with pyvista.vtk_verbosity("error") if hasattr(pyvista, "vtk_verbosity") else nullcontext():
        plotter = pyvista.Plotter(
            shape=(rows, columns),
            window_size=[size * columns, size * rows],
            off_screen=not on_screen,
            notebook=False,
            border=False,
        )
        plotter.set_background("white")
        for k, (sample, add, label) in enumerate(panels):
            plotter.subplot(*divmod(k, columns))
            add(plotter, sample)
            text = "\n".join(filter(None, [title, label] if k == 0 else [label]))
            plotter.add_text(_plain(text), position="upper_edge", font_size=size // 70, color=INK)
            if sample.flat:
                plotter.view_xy()
            else:
                plotter.view_vector(views.CAMERA[2], viewup=(0, 0, 1))
                plotter.camera.zoom(0.88)
                plotter.add_axes(color=INK)
    # PyVista's private list of open plotters would keep every picture of a long run in memory.
    registry = getattr(pyvista.plotting.plotter, "_ALL_PLOTTERS", {})
    registry.pop(getattr(plotter, "_id_name", None), None)
    return plotter


def _plain(text: str) -> str:
    """Escape $, which VTK reads as the start of a formula, and |, its column separator."""
    return text.replace("$", r"\$").replace("|", "¦")


def _grid(patch: Patch) -> Any:
    import pyvista

    kind = {2: 3, 3: 5, 4: 10}[patch.simplices.shape[1]]
    grid = pyvista.UnstructuredGrid({kind: patch.simplices}, np.array(patch.points, dtype=float))
    grid["value"] = patch.scalar
    return grid


def _add_field(plotter: Any, sample: Sample, window: Any = None) -> None:
    interior = sample.interior if window is None else views.cropped(sample.interior, window)
    grid, scale = _grid(interior), ColourScale.of([sample.magnitude()])
    colours = {"cmap": scale.cmap, "clim": (scale.low, scale.high), "show_scalar_bar": False}
    if sample.is_graph:
        grid.points[:, 1] = interior.scalar * 0.6 * grid.length / (scale.high - scale.low)
    if sample.dim < 3:
        actor = plotter.add_mesh(grid, lighting=not sample.flat, line_width=4, **colours)
    else:
        plotter.add_mesh(grid.outline(), color=FAINT)
        boundary = _grid(sample.boundary) if window is None else grid.outline()
        # Subdivided cells share no points, and smooth shading needs them to.
        levels = grid.contour(np.linspace(scale.low, scale.high, 8)[1:-1])
        actor = plotter.add_mesh(boundary, opacity=0.12 if levels.n_cells else 1.0, **colours)
        if levels.n_cells:
            levels = levels.clean(tolerance=1e-7, absolute=False)
            plotter.add_mesh(levels, opacity=0.5, smooth_shading=True, ambient=0.25, **colours)
    if sample.components == sample.dim > 1 and interior.scalar.max() > 0:
        spacing = np.ptp(interior.points, axis=0).max() / (18 if sample.dim == 2 else 7)
        chosen = views.grid_subsample(interior.points[:, : sample.dim], spacing)
        arrows = np.pad(interior.values[chosen], ((0, 0), (0, 3 - sample.dim)))
        magnification = 0.8 * spacing / interior.scalar.max()
        plotter.add_arrows(interior.points[chosen], arrows, magnification, color=INK)
    # PyVista shares one bar among all views that give the same title.
    name = _plain(sample.name if sample.components == 1 else f"magnitude of {sample.name}")
    name += " " * len(plotter.scalar_bars)
    place = {"position_x": 0.25, "position_y": 0.02, "width": 0.5, "height": 0.06}
    place |= {"label_font_size": 18, "title_font_size": 18}
    plotter.add_scalar_bar(name, mapper=actor.mapper, color=INK, fmt="%.3g", n_labels=2, **place)


def _add_mesh(plotter: Any, sample: Sample) -> None:
    import pyvista

    assert sample.wireframe is not None
    count, length, _ = sample.wireframe.shape
    lines = np.column_stack([np.full(count, length), np.arange(count * length).reshape(count, -1)])
    if sample.dim > 1:
        surface = _grid(sample.boundary if sample.dim == 3 else sample.interior)
        plotter.add_mesh(surface, color="#dde6f5", ambient=0.45, diffuse=0.6)
    edges = pyvista.PolyData(sample.wireframe.reshape(-1, 3), lines=lines.ravel())
    plotter.add_mesh(edges, color=INK, line_width=1.5)
