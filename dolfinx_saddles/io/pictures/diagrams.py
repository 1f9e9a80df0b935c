"""Bifurcation diagrams, with small pictures of some states. Lengths are inches."""

import itertools
import math
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from ...branches.branch import Branch
from ..states import legible
from .choices import abscissa, pictured
from .fields import COLOURS, INK, Scale
from .figures import PLAIN, sheet, shown, thumbnail
from .samples import Sample

_LEFT, _BOTTOM, _WIDTH, _HEIGHT, _PITCH, _ROWS = 0.9, 0.6, 5.6, 4.2, 1.1, 4
_MARKS = {"fold": ("o", "fold"), "branch": ("s", "branch point")}
_LABELS = {"norm": "energy norm of u", "max": "max |u|"}
# A span of this factor gets a logarithmic axis, and the legend lists so many indices.
_DECADES, _LISTED = 30, 10


def diagram_figure(
    branches: list[Branch], samples: list[Sample], by: str, title: str | None
) -> Any:
    """Stable parts are solid and others dashed, each in the colour of its index."""
    columns = math.ceil(len(samples) / _ROWS)
    width = _LEFT + _WIDTH + 0.3 + _PITCH * columns
    height = _BOTTOM + _HEIGHT + (0.95 if title else 0.6)
    figure, canvas = sheet(width, height, title)
    box = _LEFT / width, _BOTTOM / height, _WIDTH / width, _HEIGHT / height
    ax = figure.add_axes(box)
    indices = _curves(ax, branches, by)
    handles = [Line2D([], [], label=f"index {i}", **_style(i)) for i in indices[:_LISTED]]
    for kind, (marker, label) in _MARKS.items():
        places = [
            (abscissa(branch)[row], branch.history[by][row])
            for branch in branches
            for row, record in enumerate(branch.records)
            if record.event is not None and record.event.kind == kind
        ]
        if places:
            style = {"ms": 5, "mfc": "white", "mec": INK, "zorder": 4, "clip_on": False}
            handles += ax.plot(*zip(*places, strict=True), marker, label=label, **style)
    _decorate(ax, branches[0], by, handles)
    for k, ((branch, row), sample) in enumerate(zip(pictured(branches, by), samples, strict=True)):
        letter, place = chr(ord("a") + k), (abscissa(branch)[row], branch.history[by][row])
        colour = _style(branch.history["index"][row])["color"]
        ax.plot(*place, ".", color=colour, ms=7, zorder=3, clip_on=False)
        ax.annotate(letter, place, (4, 3), textcoords="offset points", fontsize=9, color=colour)
        x = _LEFT + _WIDTH + 0.3 + _PITCH * (k // _ROWS + 0.45)
        y = _BOTTOM + _HEIGHT - _PITCH * (k % _ROWS + 0.35)
        thumbnail(canvas, x, y, 0.8, sample, _scale(sample))
        text = f"{letter}: max {branch.history['max'][row]:.3g}"
        canvas.text(x, y - 0.44, text, ha="center", va="top", fontsize=7, color=colour)
    return figure


def _curves(ax: Any, branches: list[Branch], by: str) -> list[int]:
    """Draw the stretches of one index, and list the indices."""
    drawn: set[tuple[Any, ...]] = set()
    for branch in branches:
        x, y, index = abscissa(branch), branch.history[by], branch.history["index"]
        # An event's own index leaves out its kernel, so a step has that of its other end.
        plain = np.array([record.event is None for record in branch.records])
        steps = np.where(plain[:-1], index[:-1], index[1:]) if len(x) > 1 else index
        start = 0
        for value, run in itertools.groupby(steps.tolist()):
            stop = start + len(list(run))
            # Mirror images lie on top of each other, where their dashes would fill the gaps.
            ends = sorted(f"{x[i]:.3g} {y[i]:.3g}" for i in (start, min(stop, len(x) - 1)))
            key = value, *ends, f"{y[start : stop + 1].max():.2g}"
            if key not in drawn:
                ax.plot(x[start : stop + 1], y[start : stop + 1], **_style(value))
            drawn.add(key)
            start = stop
    return sorted({key[0] for key in drawn})


def _decorate(ax: Any, branch: Branch, by: str, handles: list[Any]) -> None:
    first, last = branch.course.parameters[0], branch.course.parameters[-1]
    if last.high > _DECADES * last.low > 0:
        ax.set_xscale("log")
    ax.set_xlabel(legible(last.name), **PLAIN)
    ax.set_ylabel(legible((_LABELS | {"parameter": first.name}).get(by, by)), **PLAIN)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(which="both", labelsize=8)
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1.01), "borderaxespad": 0}
    ax.legend(handles=handles, ncols=6, frameon=False, fontsize=8, columnspacing=1.1, **place)


def _style(index: int) -> dict[str, Any]:
    if not index:
        return {"color": INK, "ls": "-", "lw": 1.8}
    return {"color": COLOURS[(index - 1) % len(COLOURS)], "ls": "--", "lw": 1.3}


def _scale(sample: Sample) -> Scale:
    """Its own, so that a faint state shows its shape; for a field in 2D or 3D, about zero."""
    scale = Scale.of([shown(sample)])
    if sample.dim == 1 or sample.components > 1:
        return scale
    top = max(-scale.low, scale.high)
    return Scale(-top, top)
