"""Bifurcation diagrams, with small pictures of some states. Lengths are inches."""

import itertools
import math
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from ...branches.results.branch import Branch
from ...support.parallel import Array
from ..states import legible
from .fields import COLOURS, INK, ColourScale
from .figures import PLAIN, displayed_data, figure_with_canvas, style_graph, thumbnail
from .samples import Sample
from .selection import curve_of, thumbnail_rows

# The margins and the size of the axes.
_LEFT, _BOTTOM, _WIDTH, _HEIGHT = 0.9, 0.6, 5.6, 4.2
# The distance between the centres of thumbnails.
_PITCH = 1.1
_THUMBNAILS_PER_COLUMN = 4
_MARKS = {"fold": ("o", "fold"), "branch": ("s", "branch point")}
_LABELS = {"norm": "energy norm of u", "max": "max |u|"}
# A span whose ends differ by this factor gets a logarithmic axis.
_LOG_RATIO = 30
_MAX_LEGEND_INDICES = 10
# Curves within this fraction of the axes from each other look like one.
_COVERED = 0.005


def diagram_figure(
    branches: list[Branch], samples: list[Sample], by: str, title: str | None
) -> Any:
    """Draw stable parts solid and unstable ones dashed, coloured by Morse index."""
    columns = math.ceil(len(samples) / _THUMBNAILS_PER_COLUMN)
    width = _LEFT + _WIDTH + 0.3 + _PITCH * columns
    height = _BOTTOM + _HEIGHT + (0.95 if title else 0.6)
    figure, canvas = figure_with_canvas(width, height, title)
    box = _LEFT / width, _BOTTOM / height, _WIDTH / width, _HEIGHT / height
    ax = figure.add_axes(box)
    indices = _curves(ax, branches, by)[:_MAX_LEGEND_INDICES]
    handles = [Line2D([], [], label=f"index {i}", **_style(i)) for i in indices]
    for kind, (marker, label) in _MARKS.items():
        places = [
            curve_of(branch, by)[row]
            for branch in branches
            for row, record in enumerate(branch.records)
            if record.event is not None and record.event.kind == kind
        ]
        if places:
            style = {"ms": 5, "mfc": "white", "mec": INK, "zorder": 4, "clip_on": False}
            handles += ax.plot(*zip(*places, strict=True), marker, label=label, **style)
    _decorate(ax, branches[0], by, handles)
    rows = thumbnail_rows(branches, by)
    for k, ((branch, row), sample) in enumerate(zip(rows, samples, strict=True)):
        letter, place = chr(ord("a") + k), tuple(curve_of(branch, by)[row])
        colour = _style(branch.history["index"][row])["color"]
        ax.plot(*place, ".", color=colour, ms=7, zorder=3, clip_on=False)
        halo = [withStroke(linewidth=2.5, foreground="white")]
        style = {"textcoords": "offset points", "fontsize": 9, "path_effects": halo}
        ax.annotate(letter, place, (-8, 4), color=colour, **style)
        x = _LEFT + _WIDTH + 0.3 + _PITCH * (k // _THUMBNAILS_PER_COLUMN + 0.45)
        y = _BOTTOM + _HEIGHT - _PITCH * (k % _THUMBNAILS_PER_COLUMN + 0.35)
        thumbnail(canvas, x, y, 0.8, sample, _scale(sample))
        largest = branch.history["max"][row]
        if sample.is_subspace:
            largest = np.abs(sample.interior.values).max()
        text = f"{letter}: max {largest:.3g}"
        canvas.text(x, y - 0.44, text, ha="center", va="top", fontsize=7, color=colour)
    return figure


def _curves(ax: Any, branches: list[Branch], by: str) -> list[int]:
    """Draw each segment of constant index, and return the indices that occur."""
    curves = [curve_of(branch, by) for branch in branches]
    extent = np.ptp(np.vstack(curves), axis=0)
    drawn: dict[int, list[Array]] = {}
    for branch, curve in zip(branches, curves, strict=True):
        index = branch.history["index"]
        # The index at an event omits the kernel, so a step from it takes that of its other end.
        regular = np.array([record.event is None for record in branch.records])
        steps = np.where(regular[:-1], index[:-1], index[1:]) if len(index) > 1 else index
        segments, start = zip(steps.tolist(), np.cumsum(~regular), strict=False), 0
        for (value, _), run in itertools.groupby(segments):
            points = curve[start : (start := start + len(list(run))) + 1]
            # Mirror images lie on top of each other, where their dashes would fill the gaps.
            outline = _resampled(points / np.where(extent > 0, extent, 1.0))
            others = drawn.setdefault(value, [])
            if not any(np.abs(outline - other).max() <= _COVERED for other in others):
                ax.plot(*points.T, **_style(value))
                others += [outline, outline[::-1]]
    return sorted(drawn)


def _resampled(points: Array) -> Array:
    """A few points at even distances along a curve."""
    along = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))
    return np.column_stack([np.interp(np.linspace(0, along[-1], 7), along, c) for c in points.T])


def _decorate(ax: Any, branch: Branch, by: str, handles: list[Any]) -> None:
    first, last = branch.continuation.parameters[0], branch.continuation.parameters[-1]
    if last.high > _LOG_RATIO * last.low > 0:
        ax.set_xscale("log")
    ax.set_xlabel(legible(last.name), **PLAIN)
    ax.set_ylabel(legible((_LABELS | {"parameter": first.name}).get(by, by)), **PLAIN)
    style_graph(ax)
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1.01), "borderaxespad": 0}
    ax.legend(handles=handles, ncols=6, frameon=False, fontsize=8, columnspacing=1.1, **place)


def _style(index: int) -> dict[str, Any]:
    if not index:
        return {"color": INK, "ls": "-", "lw": 1.8}
    return {"color": COLOURS[(index - 1) % len(COLOURS)], "ls": "--", "lw": 1.3}


def _scale(sample: Sample) -> ColourScale:
    """A scale for one thumbnail alone; symmetric about zero for a scalar field in 2D or 3D."""
    scale = ColourScale.of([displayed_data(sample)])
    return scale if sample.dim == 1 or sample.components > 1 else scale.symmetric()
