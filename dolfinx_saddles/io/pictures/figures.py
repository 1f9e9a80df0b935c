"""Matplotlib figures of one state, and of many."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ...support.parallel import Array
from . import views
from .fields import (
    FAINT,
    NOISE,
    SIGNED,
    ColourScale,
    add_zoom,
    draw,
    draw_mesh,
    fill_triangles,
    frame,
    small_ticks,
)
from .samples import Patch, Sample

# Titles and names are the user's text, in which $ and _ mean themselves.
PLAIN = {"parse_math": False, "usetex": False}

_SYMBOLS = {"t": "t =", "energy": "E =", "index": "index", "eigenvalue": "λ ="}


def new_figure(width: float, height: float, title: str | None) -> Any:
    """A figure that pyplot does not know, and so never keeps alive."""
    figure = Figure(figsize=(width, height), layout="compressed")
    figure.get_layout_engine().set(w_pad=0.09, h_pad=0.07)
    if title:
        figure.suptitle(title, fontsize=11, **PLAIN)
    return figure


def caption(sample: Sample) -> str:
    """The scalar data of a state, or the size of a mesh, as text."""
    if not sample.components:
        return f"{sample.cells:,} cells"
    scalars = [f"{_SYMBOLS[k]} {v:.6g}" for k, v in sample.scalars.items() if k in _SYMBOLS]
    return ",  ".join(scalars).replace(" -", " −")


def style_graph(ax: Any) -> None:
    """Remove the top and right spines of a graph, and make its tick labels small."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(which="both", labelsize=8)


def add_colourbar(figure: Any, scale: ColourScale, **where: Any) -> None:
    """A slim colour bar."""
    bar = figure.colorbar(scale.mappable, **where)
    bar.outline.set_linewidth(0.5)
    bar.ax.tick_params(labelsize=8, length=2)


def field_figure(
    samples: list[Sample],
    title: str | None,
    scales: list[ColourScale] | None = None,
    through: list[Array] | None = None,
) -> Any:
    """One state or mesh, with a panel for each component. In 3D, slices `through` a point.

    `samples`, `scales` and `through` have an entry for each subspace.
    """
    sample = samples[0]
    title = caption(sample) if title is None else title
    if sample.is_graph:
        return _line_figure(samples, title, scales or [ColourScale.of([s]) for s in samples])
    fields = [(i, field) for i, part in enumerate(samples) for field in _panel_fields(part)]
    solid, meshed = sample.dim == 3, sample.wireframe is not None
    zoomed = fields and (solid or sample.flat)
    windows = [views.spike_window(part) if zoomed else None for part in samples]
    panels = len(fields) + meshed
    rows, columns = (len(fields), 3 + meshed) if solid and fields else _grid(panels, 4)
    extent = np.ptp(sample.interior.points, axis=0)
    ratio = np.clip(extent[1] / extent[0], 0.2, 1.5) if sample.flat else 1.0
    width = 4.2 if columns == 1 else 3.1
    figure = new_figure((width + 1.1 - 0.5 * solid) * columns, (width * ratio + 0.9) * rows, title)
    grid = figure.add_gridspec(rows, columns)
    for k, (i, field) in enumerate(fields):
        own, window = scales[i] if scales else ColourScale.of([field.magnitude()]), windows[i]
        if solid:
            axes = [figure.add_subplot(grid[k, axis]) for axis in range(3)]
            _slices(axes, field, own, through[i] if through else views.focus(samples[i]), window)
            ax = axes[-1]
        else:
            ax = _panel(figure, grid[k], sample, field.name)
            draw(ax, field, own)
            if window is not None:
                add_zoom(ax, field, own, window)
        add_colourbar(figure, own, cax=ax.inset_axes([1.04, 0, 0.04, 1]))
    if meshed:
        place = grid[:, -1] if solid else grid[len(fields)]
        ax = _panel(figure, place, sample, f"{sample.cells:,} cells" if fields else "")
        draw_mesh(ax, sample)
        if not solid and (window := next(filter(None, windows), None)):
            add_zoom(ax, sample, None, window)
    return figure


def gallery(samples: list[Sample], title: str | None) -> Any:
    """Many states, each on a colour scale of its own, which is written under it."""
    rows, columns = _grid(len(samples), max(4, math.ceil(1.1 * math.sqrt(len(samples)))))
    size = 2.1 if columns <= 5 else 1.6
    # Placed by hand, since a layout engine takes seconds for this many axes.
    top = 0.45 if title else 0.05
    figure, canvas = figure_with_canvas(size * columns, (size + 0.3) * rows + top, title)
    scales = [ColourScale.of([displayed_data(sample)]) for sample in samples]
    signed = any(scale.low < -SIGNED * abs(scale.high) for scale in scales)
    for k, (sample, scale) in enumerate(zip(samples, scales, strict=True)):
        if signed and sample.dim > 1:
            scale = scale.symmetric()
        x, y = size * (k % columns + 0.5), (size + 0.3) * (rows - k // columns - 0.5)
        ax = thumbnail(canvas, x, y, size - 0.2, sample, scale)
        if sample.flat and (window := views.spike_window(sample)) is not None:
            add_zoom(ax, sample, scale, window)
        style = {"ha": "center", "fontsize": 4 * size + 1, **PLAIN}
        canvas.text(x, y + size / 2 - 0.05, caption(sample) or sample.name, va="bottom", **style)
        canvas.text(x, y - size / 2 + 0.06, _span(sample), va="top", color="#66707a", **style)
    return figure


def figure_with_canvas(width: float, height: float, title: str | None) -> tuple[Any, Any]:
    """A figure, and invisible axes that cover it and measure in inches."""
    figure = new_figure(width, height, title)
    figure.set_layout_engine("none")
    if title:
        figure.suptitle(title, y=1 - 0.12 / height, fontsize=11, **PLAIN)
    canvas = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(0, height))
    canvas.set_axis_off()
    return figure, canvas


def displayed_data(sample: Sample) -> Sample:
    """The data that a thumbnail's scale must cover: all components in 1D, else the magnitude."""
    return sample if sample.is_graph else sample.magnitude()


def thumbnail(
    canvas: Any, x: float, y: float, size: float, sample: Sample, scale: ColourScale
) -> Any:
    """A small picture without ticks, centred on a point of the canvas."""
    width, height = canvas.figure.get_size_inches()
    box = np.array([x - size / 2, y - size / 2, size, size]) / [width, height, width, height]
    ax = canvas.figure.add_axes(box, xticks=[], yticks=[])
    draw(ax, sample, scale, arrows=8)
    if sample.is_graph:
        ax.spines[:].set(color=FAINT, linewidth=0.6)
    else:
        ax.set_axis_off()
        for outline in ax.collections[1:2]:
            outline.set_clip_on(False)
        if sample.flat and sample.wireframe is not None:
            # Dark lines would vanish on the dark ends of a colour map.
            ax.add_patch(Rectangle((0, 0), 1, 1, transform=ax.transAxes, fc="w", alpha=0.5))
            draw_mesh(ax, sample, weight=0.5)
    return ax


def _span(sample: Sample) -> str:
    """The range of a thumbnail's known values."""
    values = displayed_data(sample).interior.values
    values = values[np.isfinite(values)]
    if not values.size:
        return "NaN"
    ends = (0 if abs(v) < NOISE * np.abs(values).max() else v for v in (values.min(), values.max()))
    return " to ".join(f"{end:.3g}".replace("-", "−") for end in ends)


def _grid(panels: int, widest: int) -> tuple[int, int]:
    rows = math.ceil(panels / widest)
    return rows, math.ceil(panels / rows)


def _panel_fields(sample: Sample) -> list[Sample]:
    """The components of a field, and for a plane vector field also the whole, with its arrows."""
    count = sample.components
    if sample.interior.is_unit and sample.flat:
        return [replace(sample, name=f"{sample.name}[2], with the other components as arrows")]
    fields = [sample] if count == 1 else [sample.component(k) for k in range(count)]
    if count == 2 and sample.flat:
        fields.append(replace(sample, name=f"|{sample.name}|"))
    return fields


def _panel(figure: Any, place: Any, sample: Sample, name: str) -> Any:
    ax = figure.add_subplot(place)
    ax.set_title(name, fontsize=9, **PLAIN)
    ax.spines[:].set(color=FAINT, linewidth=0.5)
    small_ticks(ax)
    if not sample.flat:
        ax.set_axis_off()
    return ax


def _slices(
    axes: list[Any], field: Sample, scale: ColourScale, through: Array, window: Any
) -> None:
    for axis, ax in enumerate(axes):
        order = [*(k for k in range(3) if k != axis), axis]
        cut = views.section(field.interior, axis, through[axis])
        cut = replace(cut, nodes=cut.nodes[:, [*order, 3]])
        fill_triangles(ax, cut, scale)
        frame(ax, field.interior.points[:, order])
        small_ticks(ax)
        ax.set(xlabel="xyz"[order[0]], ylabel="xyz"[order[1]])
        title = f"{field.name} at {'xyz'[axis]} = {through[axis] + 0.0:.4g}"
        ax.set_title(title, fontsize=9, **PLAIN)
        if window is not None and window[0][axis] <= through[axis] <= window[1][axis]:
            cut.nodes[:, 2] = through[axis]
            no_boundary = Patch(cut.nodes, cut.simplices[:0, :2])
            plane = replace(field, dim=2, interior=cut, boundary=no_boundary)
            add_zoom(ax, plane, scale, (window[0][order], window[1][order]))


def _line_figure(samples: list[Sample], title: str, scales: list[ColourScale]) -> Any:
    fields, meshed = [s for s in samples if s.components], samples[0].wireframe is not None
    heights = [3.2 if len(fields) == 1 else 2.0] * len(fields) + [0.4] * meshed
    figure = new_figure(5.6, sum(heights) + 0.8, title)
    axes = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for ax, sample, scale in zip(axes, fields, scales, strict=False):
        draw(ax, sample, scale)
        ax.set_ylabel(sample.name, **PLAIN)
        if sample.components > 1:
            ax.legend(range(sample.components), title="component", frameon=False)
        if (window := views.spike_window(sample)) is not None:
            add_zoom(ax, sample, scale, window)
    if meshed:
        draw_mesh(axes[-1], samples[0])
        axes[-1].spines["left"].set_visible(False)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        small_ticks(ax)
    axes[-1].set_xlabel("x")
    return figure
