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

# Values and ranges below this fraction of the largest value are a solver's noise.
NOISE = 1e-9
# A field has both signs if each reaches this fraction of max |u|; less is an overshoot.
SIGNED = 0.05


@dataclass(frozen=True)
class ColourScale:
    """The range of the colours, or in 1D of the vertical axis."""

    low: float
    high: float

    @classmethod
    def of(cls, samples: list[Sample]) -> "ColourScale":
        """A range for all the samples, with their components and magnitudes."""
        arrays = [a for sample in samples for a in (sample.interior.values, sample.interior.scalar)]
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

    def symmetric(self) -> "ColourScale":
        """The smallest range about zero that contains this one."""
        top = max(-self.low, self.high)
        return ColourScale(-top, top)

    @property
    def cmap(self) -> str:
        return "RdBu_r" if self.low == -self.high else "viridis"

    @property
    def mappable(self) -> Any:
        return ScalarMappable(Normalize(self.low, self.high), self.cmap)


def draw(ax: Any, sample: Sample, scale: ColourScale, *, arrows: int = 18) -> None:
    """Draw a field. A solid appears as three slices, moved to the back walls of its box."""
    interior = sample.interior
    if sample.is_graph:
        _graph(ax, interior, scale)
        return _mark_contact(ax, sample)
    if sample.dim == 3:
        walls = [views.section(interior, *plane) for plane in enumerate(views.focus(sample))]
        for axis, wall in enumerate(walls):
            wall.nodes[:, axis] = interior.points[:, axis].min()
        interior = joined(walls)
    if not sample.flat:
        interior = views.projected(interior)
    if sample.dim == 1:
        colours = scale.mappable.to_rgba(interior.scalar[interior.simplices].mean(axis=1))
        segments = interior.points[interior.simplices, :2]
        ax.add_collection(LineCollection(segments, colors=colours, lw=3))
    else:
        fill_triangles(ax, interior, scale)
    if sample.flat:
        _strokes(ax, sample.boundary.points[sample.boundary.simplices], INK, 0.6)
        _mark_contact(ax, sample)
        if sample.components == 2 or (sample.components == 3 and interior.is_unit):
            _arrows(ax, interior, arrows)
    elif sample.dim == 3:
        low, high = views.bounds(sample.interior.points)
        square = np.array([[0, 0, 0], [0, 1, 0], [0, 1, 1], [0, 0, 1], [0, 0, 0]])
        frames = np.array([np.where(np.roll(square, k, axis=1), high, low) for k in range(3)])
        _strokes(ax, frames @ views.CAMERA.T, FAINT, 0.5)
    frame(ax, interior.points)


def fill_triangles(ax: Any, patch: Patch, scale: ColourScale) -> None:
    """Fill triangles by their value or magnitude."""
    values = patch.scalar
    triangles = patch.simplices[np.isfinite(values)[patch.simplices].all(axis=1)]
    if len(triangles):
        style = {"shading": "gouraud", "cmap": scale.cmap, "norm": scale.mappable.norm}
        ax.tripcolor(*patch.points.T[:2], values, triangles=triangles, rasterized=True, **style)


def draw_mesh(ax: Any, sample: Sample, weight: float = 1.0) -> None:
    """Draw the cells, or in 3D the boundary facets."""
    assert sample.wireframe is not None
    wireframe = sample.wireframe
    width = weight * float(np.clip(25 / np.sqrt(len(wireframe) + 1), 0.12, 0.7))
    if sample.is_graph:
        vertices = np.unique(wireframe[..., 0])
        ax.plot(vertices, 0 * vertices, "|-", color=INK, lw=0.7, mew=width, clip_on=False)
        ax.set_yticks([])
        return
    wireframe = wireframe if sample.flat else wireframe @ views.CAMERA.T
    if sample.flat or sample.dim == 1:
        _strokes(ax, wireframe, INK, width)
    else:
        wireframe = wireframe[np.argsort(wireframe[..., 2].mean(axis=1))]
        spokes = wireframe - wireframe[:, :1]
        normals = np.cross(spokes[:, :-1], spokes[:, 1:]).sum(axis=1)
        light = np.abs(normals @ [0.2, 0.6, 0.77]) / np.linalg.norm(normals, axis=1)
        shades = np.outer(0.6 + 0.4 * light, [0.87, 0.92, 0.98])
        faces = PolyCollection(wireframe[..., :2], fc=shades, ec=INK, lw=width, joinstyle="round")
        ax.add_collection(faces).set_rasterized(len(wireframe) > 20_000)
    frame(ax, wireframe.reshape(-1, 3))


def add_zoom(ax: Any, sample: Sample, scale: ColourScale | None, window: views.Window) -> None:
    """Magnify a window of a flat field, or without `scale` of its mesh, in a far corner."""
    (low, high), (start, end) = window, views.bounds(sample.interior.points)
    x, y = np.where(low + high > start + end + 1e-3 * (end - start), 0.04, 0.58)[:2]
    inset = ax.inset_axes([x, y if y > 0.5 else 0.09, 0.38, 0.38])
    if scale is None and sample.wireframe is not None:
        close = sample.wireframe[views.overlapping(sample.wireframe, window)]
        draw_mesh(inset, replace(sample, wireframe=close))
    elif scale is not None:
        cropped = replace(sample, interior=views.cropped(sample.interior, window))
        draw(inset, cropped, scale, arrows=8)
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


def small_ticks(ax: Any) -> None:
    """Give the axes few and small ticks."""
    ax.tick_params(labelsize=8, length=2.5, color=FAINT)
    for axis in (ax.xaxis, ax.yaxis):
        if len(axis.get_ticklocs()):
            axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 2.5, 5, 10]))


def _graph(ax: Any, interior: Patch, scale: ColourScale) -> None:
    # Sorting whole segments keeps the two sides of a jump in order.
    x = interior.points[interior.simplices, 0]
    ends = np.take_along_axis(interior.simplices, np.argsort(x, axis=1), axis=1)
    nodes = interior.nodes[ends[np.argsort(x.sum(axis=1))].ravel()]
    for k, values in enumerate(nodes[:, 3:].T):
        ax.plot(nodes[:, 0], values, color=COLOURS[k % len(COLOURS)], lw=1.5)
    margin = 0.06 * (scale.high - scale.low)
    ax.set(xlim=(x.min(), x.max()), ylim=(scale.low - margin, scale.high + margin))


def _mark_contact(ax: Any, sample: Sample) -> None:
    """Hatch and outline the contact set; on an interval, shade it."""
    if (contact := sample.contact) is None or (values := contact.values.max(axis=1)).max() < 0.5:
        return
    if sample.is_graph:
        x = contact.points[contact.simplices[(values[contact.simplices] > 0.5).all(axis=1)], 0]
        spans = [(low, high - low) for low, high in np.sort(x, axis=1)]
        style = {"color": FAINT, "alpha": 0.3, "lw": 0, "antialiased": False, "zorder": 0}
        ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), **style)
    elif sample.dim == 2:
        grid = *contact.points.T[:2], contact.simplices, values
        ax.tricontourf(*grid, levels=[0.5, np.inf], colors="none", hatches=["///"]).set(
            edgecolor=FAINT, linewidth=0
        )
        if values.min() < 0.5:
            ax.tricontour(*grid, levels=[0.5], colors=COLOURS[1], linewidths=1.0)


def _strokes(ax: Any, lines: Array, colour: str, width: float) -> None:
    # Long paths with gaps draw far faster than many short ones, but Agg limits their length.
    gapped = np.pad(lines[..., :2], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    paths = [part.reshape(-1, 2) for part in np.array_split(gapped, 1 + len(lines) // 2000)]
    strokes = LineCollection(paths, colors=colour, lw=width, joinstyle="round", snap=False)
    ax.add_collection(strokes, autolim=False).set_rasterized(len(lines) > 20_000)


def _arrows(ax: Any, interior: Patch, count: int) -> None:
    points, longest = interior.points[:, :2], np.nan_to_num(interior.scalar, posinf=0).max()
    longest = 1.0 if interior.is_unit else longest
    spacing = np.ptp(points, axis=0).max() / count
    chosen = views.grid_subsample(points, spacing)
    if longest > 0 and len(chosen):
        # Matplotlib adds a vector to its position, so it must have the units of length.
        vectors = interior.values[chosen, :2] / longest * (0.85 * spacing)
        lengths = {"scale": 1, "scale_units": "xy", "angles": "xy"}
        style = {"color": "white", "ec": INK, "lw": 0.3, "pivot": "middle", "minlength": 0}
        ax.quiver(*points[chosen].T, *vectors.T, width=0.12 / max(count, 14), **lengths, **style)
