"""Graphs with a thumbnail of each state: landscapes and transition paths. Lengths are inches."""

from typing import Any

import numpy as np
from matplotlib.patches import FancyArrowPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from ...results import Landscape, Transition
from ...support.parallel import Array
from .fields import COLOURS, FAINT, INK, ColourScale
from .figures import add_colourbar, displayed_data, figure_with_canvas, style_graph, thumbnail
from .samples import Sample

# The side of a thumbnail.
_SIZE = 0.72
# The least distance between the centres of thumbnails.
_PITCH = 1.05
# The margins for the labels and for the colour bar.
_LEFT, _RIGHT = 1.0, 0.95
# Energies, and their differences, below this fraction of the largest are rounding.
_ROUNDING = 1e-12
_LABEL = {"ha": "center", "fontsize": 7, "bbox": {"fc": "white", "ec": "none", "pad": 0.6}}


def landscape_figure(
    landscape: Landscape, samples: list[Sample], by: str, title: str | None
) -> Any:
    """The points in rows of one index, or at the height of their energy."""
    index = np.array([w.index or 0 for w in landscape.points])
    energy = np.array([w.energy for w in landscape.points])
    noise = _ROUNDING * np.abs(energy).max()
    levels, tier = np.unique(index, return_inverse=True)
    if by == "index":
        x, y = _rows(tier, energy, landscape.edges), 1.7 * tier
    else:
        if np.ptp(energy) <= noise:
            energy = np.full(len(energy), energy[0])
        stretch = max(5.0, 1.8 * len(levels)) / (np.ptp(energy) or np.inf)
        y = stretch * (energy - energy.min())
        x = _side_by_side(y)
    x, y = x - x.min() + _LEFT + 0.6, y + 0.8
    width, top = x.max() + 0.5 + _RIGHT, y.max() + 0.55
    figure, canvas = figure_with_canvas(width, top + (0.45 if title else 0.05), title)
    if by == "index":
        for k, level in enumerate(levels):
            canvas.text(0.2, y[tier == k][0], f"index {level}", va="center", color=_colour(k))
    else:
        _energy_axis(canvas, energy, y)
    centres = np.column_stack([x, y])
    scale = ColourScale.of([displayed_data(sample) for sample in samples])
    for a, b in landscape.edges:
        style = {"arrowstyle": "-|>", "mutation_scale": 7, "lw": 0.8, "alpha": 0.75}
        arrow = FancyArrowPatch(path=_edge(centres, a, b), color=_colour(tier[a]), **style)
        canvas.add_artist(arrow)
    for k, sample in enumerate(samples):
        thumbnail(canvas, x[k], y[k], _SIZE, sample, scale)
        rounded = 0 if abs(energy[k]) < noise else energy[k]
        text = f"E = {rounded:.5g}" if by == "index" else f"index {index[k]}"
        label = f"{k}: {text}".replace(" -", " −")
        canvas.text(x[k], y[k] - _SIZE / 2 - 0.035, label, va="top", **_LABEL)
    _legend(canvas, samples, scale, y.mean(), min(2.4, top - 0.6))
    return figure


def transition_figure(transition: Transition, samples: list[Sample], title: str | None) -> Any:
    """The energy along the path, under a strip of its states that includes the highest."""
    length, energy = np.asarray(transition.arclength), np.asarray(transition.energies)
    peak, width, height = int(np.argmax(energy)), 8.2, 4.75 + (0.4 if title else 0.0)
    sides = np.linspace(0, peak, 4), np.linspace(peak, len(energy) - 1, 4)
    chosen = np.unique(np.concatenate(sides).round().astype(int))
    figure, canvas = figure_with_canvas(width, height, title)
    ax = figure.add_axes((0.9 / width, 0.55 / height, 6.4 / width, 2.8 / height), fc="none")
    ax.plot(length, energy, "o-", color=COLOURS[0], ms=3, lw=1.5)
    ax.plot(length[peak], transition.saddle.energy, "*", color=COLOURS[1], ms=12)
    ax.axhline(energy[0], color=FAINT, lw=0.7, ls="--")
    ends = (length[peak], transition.saddle.energy), (length[peak], energy[0])
    ax.annotate("", *ends, arrowprops={"arrowstyle": "<->", "color": COLOURS[1], "shrinkB": 6})
    ax.legend(ax.lines[1:2], [f"saddle, barrier {transition.barrier:.6g}"], frameon=False)
    ax.set(xlabel="length along the path", ylabel="energy")
    style_graph(ax)
    scale = ColourScale.of([displayed_data(sample) for sample in samples])
    for place, k in enumerate(chosen):
        x = 0.9 + 6.4 * (place + 0.5) / len(chosen)
        thumbnail(canvas, x, 4.2, 0.82, samples[k], scale)
        link = {"arrowstyle": "-", "color": COLOURS[1] if k == peak else FAINT, "lw": 0.6}
        point = (length[k], energy[k])
        ax.annotate("", point, (x, 3.79), textcoords=canvas.transData, arrowprops=link, zorder=0)
    _legend(canvas, samples, scale, 4.2, 0.82)
    return figure


def _colour(tier: int) -> str:
    return COLOURS[(tier - 1) % len(COLOURS)]


def _legend(
    canvas: Any, samples: list[Sample], scale: ColourScale, y: float, length: float
) -> None:
    if not samples[0].is_graph:
        box = (canvas.get_xlim()[1] - 0.75, y - length / 2, 0.1, length)
        add_colourbar(canvas.figure, scale, cax=canvas.inset_axes(box, transform=canvas.transData))


def _rows(tier: Array, energy: Array, edges: list[tuple[int, int]]) -> Array:
    """Positions within the rows, by the barycentre heuristic, which reduces edge crossings."""
    links = 1e-3 * np.eye(len(tier))
    for a, b in edges:
        links[a, b] = links[b, a] = 1
    x, widest = np.zeros(len(tier)), int(np.bincount(tier).max())
    for sweep in range(8):
        for k in range(tier.max() + 1):
            row = np.flatnonzero(tier == k)
            barycentres = links @ x / links.sum(axis=1) if sweep else energy
            pitch = _PITCH * min(1.6, max(widest, 5) / len(row))
            order = row[np.argsort(barycentres[row], kind="stable")]
            x[order] = pitch * (np.arange(len(row)) - (len(row) - 1) / 2)
    return x


def _side_by_side(y: Array) -> Array:
    """From the top down, give each point the free place that is closest to the middle."""
    x = np.full(len(y), np.inf)
    places = 1.4 * np.array(sorted(range(-len(y), len(y) + 1), key=abs))
    for point in np.argsort(-y, kind="stable"):
        near = np.abs(y - y[point]) < _PITCH
        centred = places - 0.7 * (near.sum() % 2 == 0)
        x[point] = centred[np.argmax((np.abs(centred[:, None] - x[near]) > _PITCH).all(axis=1))]
    return x


def _energy_axis(canvas: Any, energy: Array, y: Array) -> None:
    low, high = energy.min(), energy.max()
    ticks = [e for e in MaxNLocator(8).tick_values(low, high) if low <= e <= high]
    for tick in ticks if high > low else [low]:
        level = np.interp(tick, [low, high], [y.min(), y.max()])
        ends = [_LEFT, canvas.get_xlim()[1] - _RIGHT]
        canvas.plot(ends, [level, level], color="#e6e9ed", lw=0.6, zorder=0)
        label = f"{tick:.6g}".replace("-", "−")
        canvas.text(_LEFT - 0.06, level, label, ha="right", va="center", fontsize=8, color=INK)
    canvas.text(0.15, (y.min() + y.max()) / 2, "energy", rotation=90, va="center")


def _edge(centres: Array, a: int, b: int) -> Any:
    """The straightest arc from one thumbnail to another that passes behind the fewest others."""
    s = np.linspace(0, 1, 200)[:, None]
    start, end = centres[a], centres[b]
    if start[1] - end[1] > 1.2:
        # Leave under the label and arrive on top, fanned out by direction.
        fan = 0.3 * np.tanh((end[0] - start[0]) / 3)
        start, end = np.add(start, [fan, -_SIZE / 2 - 0.1]), np.add(end, [-fan, _SIZE / 2])
    chord = end - start
    normal = np.array([chord[1], -chord[0]]) / (np.linalg.norm(chord) or 1)
    bulges = np.array([0, 0.3, -0.3, 0.55, -0.55, 0.8, -0.8])[:, None, None]
    arcs = start + s * chord + 4 * s * (1 - s) * bulges * normal
    # A point's box includes the label under it.
    half_box = np.add(_SIZE / 2, [0.03, 0.1])
    behind = (np.abs(arcs[:, :, None] - centres + [0, 0.07]) < half_box).all(axis=3)
    best = np.argmin(np.delete(behind, [a, b], axis=2).any(axis=1).sum(axis=1))
    free = ~behind[best][:, [a, b]].any(axis=1)
    return Path(arcs[best][free] if free.sum() > 1 else arcs[best])
