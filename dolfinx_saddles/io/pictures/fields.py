"""One sample on one pair of Matplotlib axes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from ...support.parallel import Array
from . import views
from .samples import Patch, Sample, joined

INK, FAINT = "#222831", "#9aa3ad"
COLOURS = ("#2166ac", "#c8432f", "#1b9e77", "#e69f00", "#7b4fa3", "#666666")

# Values and ranges below this share of the largest value are a solver's noise.
NOISE = 1e-9
# A field has both signs if each reaches this share of the largest value; less is an overshoot.
SIGNED = 0.05


@dataclass(frozen=True)
class Scale:
    """The range of the colours, or in 1D of the vertical axis."""

    low: float
    high: float

    @classmethod
    def of(cls, samples: list[Sample]) -> "Scale":
        """A range for all the samples, with their components and magnitudes."""
        arrays = [a for sample in samples for a in (sample.body.values, sample.body.scalar)]
        low = min(float(a.min(initial=np.inf, where=np.isfinite(a))) for a in arrays)
        high = max(float(a.max(initial=-np.inf, where=np.isfinite(a))) for a in arrays)
        top = max(-low, high)
        if top <= 0:
            return cls(-1.0, 1.0)
        low, high = (0.0 if abs(end) < NOISE * top else end for end in (low, high))
        if min(-low, high) > SIGNED * top:
            return cls(-top, top)
        # Rounding errors in a uniform state must not fill the scale.
        return cls(low, high) if high - low > NOISE * top else cls(min(low, 0.0), max(high, 0.0))

    @property
    def cmap(self) -> str:
        return "RdBu_r" if self.low == -self.high else "viridis"

    @property
    def mappable(self) -> Any:
        return ScalarMappable(Normalize(self.low, self.high), self.cmap)


def draw(ax: Any, sample: Sample, scale: Scale, *, arrows: int = 18) -> None:
    """Draw a field. A solid appears as three slices, moved to the back walls of its box."""
    body = sample.body
    if sample.dim == 1 and sample.flat:
        return _graph(ax, body, scale)
    if sample.dim == 3:
        walls = [views.section(body, *plane) for plane in enumerate(views.focus(sample))]
        for axis, wall in enumerate(walls):
            wall.nodes[:, axis] = body.points[:, axis].min()
        body = joined(walls)
    if not sample.flat:
        body = views.projected(body)
    if sample.dim == 1:
        colours = scale.mappable.to_rgba(body.scalar[body.simplices].mean(axis=1))
        ax.add_collection(LineCollection(body.points[body.simplices, :2], colors=colours, lw=3))
    else:
        paint(ax, body, scale)
    if sample.flat:
        _strokes(ax, sample.skin.points[sample.skin.simplices], INK, 0.6)
        if sample.components == 2:
            _arrows(ax, body, arrows)
    elif sample.dim == 3:
        low, high = views.bounds(sample.body.points)
        square = np.array([[0, 0, 0], [0, 1, 0], [0, 1, 1], [0, 0, 1], [0, 0, 0]])
        frames = np.array([np.where(np.roll(square, k, axis=1), high, low) for k in range(3)])
        _strokes(ax, frames @ views.CAMERA.T, FAINT, 0.5)
    frame(ax, body.points)


def paint(ax: Any, patch: Patch, scale: Scale) -> None:
    """Fill triangles by their value or magnitude."""
    values = patch.scalar
    triangles = patch.simplices[np.isfinite(values)[patch.simplices].all(axis=1)]
    if len(triangles):
        ax.tripcolor(
            *patch.points.T[:2],
            values,
            triangles=triangles,
            shading="gouraud",
            cmap=scale.cmap,
            norm=scale.mappable.norm,
            rasterized=True,
        )


def draw_mesh(ax: Any, sample: Sample, weight: float = 1.0) -> None:
    """Draw the cells, or in 3D the boundary facets."""
    assert sample.wires is not None
    wires = sample.wires
    width = weight * float(np.clip(25 / np.sqrt(len(wires) + 1), 0.12, 0.7))
    if sample.flat and sample.dim == 1:
        vertices = np.unique(wires[..., 0])
        ax.plot(vertices, 0 * vertices, "|-", color=INK, lw=0.7, mew=width, clip_on=False)
        ax.set_yticks([])
        return
    if sample.flat or sample.dim == 1:
        wires = wires if sample.flat else wires @ views.CAMERA.T
        _strokes(ax, wires, INK, width)
    else:
        wires = wires @ views.CAMERA.T
        wires = wires[np.argsort(wires[..., 2].mean(axis=1))]
        normals = np.cross(wires[:, :-1] - wires[:, :1], wires[:, 1:] - wires[:, :1]).sum(axis=1)
        light = np.abs(normals @ [0.2, 0.6, 0.77]) / np.linalg.norm(normals, axis=1)
        shades = np.outer(0.6 + 0.4 * light, [0.87, 0.92, 0.98])
        faces = PolyCollection(wires[..., :2], fc=shades, ec=INK, lw=width, joinstyle="round")
        ax.add_collection(faces).set_rasterized(len(wires) > 20_000)
    frame(ax, wires.reshape(-1, 3))


def add_zoom(ax: Any, sample: Sample, scale: Scale | None, window: tuple[Array, Array]) -> None:
    """Magnify a window of a flat field, or without `scale` of its mesh, in a far corner."""
    (low, high), (start, end) = window, views.bounds(sample.body.points)
    x, y = np.where(low + high > start + end + 1e-3 * (end - start), 0.04, 0.58)[:2]
    inset = ax.inset_axes([x, y if y > 0.5 else 0.09, 0.38, 0.38])
    if scale is None and sample.wires is not None:
        close = sample.wires[views.overlapping(sample.wires, window)]
        draw_mesh(inset, replace(sample, wires=close))
    elif scale is not None:
        draw(inset, replace(sample, body=views.cropped(sample.body, window)), scale, arrows=8)
    inset.set(xlim=(low[0], high[0]), xticks=[], yticks=[])
    if sample.dim == 2:
        inset.set_ylim(low[1], high[1])
    colour = "#e8590c"
    inset.spines[:].set(color=colour, linewidth=1.2)
    label = {"fc": "white", "ec": "none", "pad": 1, "alpha": 0.85}
    inset.set_xlabel(f"view {high[0] - low[0]:.1e} wide", fontsize=7, labelpad=3, bbox=label)
    if sample.dim == 2:
        ax.plot(*(low + high)[:2] / 2, "s", ms=7, mfc="none", mec=colour, clip_on=False)


def frame(ax: Any, points: Array) -> None:
    """Fit the axes to the points, at equal scales."""
    low, high = views.bounds(points)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")


def tidy(ax: Any) -> None:
    """Few and small ticks."""
    ax.tick_params(labelsize=8, length=2.5, color=FAINT)
    for axis in (ax.xaxis, ax.yaxis):
        if len(axis.get_ticklocs()):
            axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 2.5, 5, 10]))


def _graph(ax: Any, body: Patch, scale: Scale) -> None:
    # Sorting whole segments keeps the two sides of a jump in order.
    x = body.points[body.simplices, 0]
    ends = np.take_along_axis(body.simplices, np.argsort(x, axis=1), axis=1)
    nodes = body.nodes[ends[np.argsort(x.sum(axis=1))].ravel()]
    for k, values in enumerate(nodes[:, 3:].T):
        ax.plot(nodes[:, 0], values, color=COLOURS[k % len(COLOURS)], lw=1.5)
    margin = 0.06 * (scale.high - scale.low)
    ax.set(xlim=(x.min(), x.max()), ylim=(scale.low - margin, scale.high + margin))


def _strokes(ax: Any, lines: Array, colour: str, width: float) -> None:
    # Long paths with gaps draw far faster than many short ones, but Agg limits their length.
    gapped = np.pad(lines[..., :2], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    paths = [part.reshape(-1, 2) for part in np.array_split(gapped, 1 + len(lines) // 2000)]
    strokes = LineCollection(paths, colors=colour, lw=width, joinstyle="round", snap=False)
    ax.add_collection(strokes, autolim=False).set_rasterized(len(lines) > 20_000)


def _arrows(ax: Any, body: Patch, count: int) -> None:
    points, longest = body.points[:, :2], np.nan_to_num(body.scalar, posinf=0).max()
    spacing = np.ptp(points, axis=0).max() / count
    chosen = views.spread(points, spacing)
    if longest > 0 and len(chosen):
        # Matplotlib adds a vector to its position, so it must have the units of length.
        vectors = body.values[chosen] / longest * (0.85 * spacing)
        lengths = {"scale": 1, "scale_units": "xy", "angles": "xy"}
        style = {
            "color": "white",
            "ec": INK,
            "lw": 0.3,
            "pivot": "middle",
            "width": 0.12 / max(count, 14),
        }
        ax.quiver(*points[chosen].T, *vectors.T, minlength=0, **lengths, **style)
