"""Views of a sample: its peak, a window around a spike, slices and projections."""

import numpy as np

from ...support.parallel import Array
from .samples import Patch, Sample

# The lowest and the highest corner of a box.
Window = tuple[Array, Array]

# Rows: right, up, and towards an observer who stands where x, y and z are all large.
CAMERA = np.array([[-0.574, 0.819, 0.0], [-0.346, -0.242, 0.906], [0.742, 0.520, 0.423]])

# Differences below this fraction of the values, or of the domain, are rounding.
_ROUNDING = 1e-10
# Points above this prominence are as good as the peak.
_SUMMIT = 0.99
# A spike ends where its prominence falls to this.
_FLANK = 0.4
# Prominent points within this fraction of the domain belong to the same spike.
_NEARBY = 0.03
# A spike whose radius is below this fraction of the domain covers too few pixels to be seen.
_NARROW = 0.01
# A radius below this fraction of the domain is that of a jump between two large cells.
_JUMP = 1e-12
# Nodes within this fraction of the domain from a plane lie in it.
_IN_PLANE = 1e-11

# For each number of corners above the plane, sorted last: the edges that it cuts, by triangle.
_CUTS = [
    (1, [[0, 3], [1, 3], [2, 3]]),
    (2, [[0, 2], [0, 3], [1, 3]]),
    (2, [[0, 2], [1, 3], [1, 2]]),
    (3, [[0, 1], [0, 2], [0, 3]]),
]


def bounds(points: Array) -> Window:
    """The lowest and the highest corner of a box around the points."""
    return points.min(axis=0), points.max(axis=0)


def _prominence(interior: Patch) -> Array:
    """How far each node's value is from the background, where 1 is the farthest."""
    # Large simplices make up the background, however many small ones a spike has.
    simplices = interior.simplices[:: 1 + len(interior.simplices) // 100_000]
    sizes = np.ptp(interior.points[simplices], axis=1).max(axis=1) ** (simplices.shape[1] - 1)
    values = np.nan_to_num(interior.values, posinf=0, neginf=0)
    background = np.average(values[simplices].mean(axis=1), axis=0, weights=sizes)
    distance = np.abs(values - background).max(axis=1, initial=0)
    if distance.max() <= _ROUNDING * np.abs(values).max(initial=0):
        return np.ones_like(distance)
    return distance / distance.max()


def _peak(points: Array, prominence: Array) -> Array:
    """The most prominent point; of nearly equal ones, the closest to the centre."""
    top, (low, high) = points[prominence > _SUMMIT], bounds(points)
    noise = _ROUNDING * np.max(high - low)
    # Symmetric states tie, and the choice must depend neither on rounding nor on the cells' order.
    distance = np.linalg.norm(top - (low + high) / 2, axis=1)
    top = top[distance <= distance.min() + noise]
    for axis in range(3):
        top = top[top[:, axis] >= top[:, axis].max() - noise]
    return np.where(np.abs(top[0]) < _IN_PLANE * (high - low), 0.0, top[0])


def focus(sample: Sample) -> Array:
    """The point that slices pass through."""
    return _peak(sample.interior.points, _prominence(sample.interior))


def spike_window(sample: Sample) -> Window | None:
    """A box around the peak, if that is too narrow to be seen in the whole domain."""
    points, prominence = sample.interior.points, _prominence(sample.interior)
    peak, (low, high) = _peak(points, prominence), bounds(points)
    distance, size = np.abs(points - peak).max(axis=1), (high - low).max()
    flank = distance[prominence <= _FLANK].min(initial=size)
    radius = max(flank, distance[(prominence > _FLANK) & (distance < _NEARBY * size)].max())
    if not _JUMP * size < radius < _NARROW * size:
        return None
    return np.maximum(peak - 4 * radius, low), np.minimum(peak + 4 * radius, high)


def overlapping(shapes: Array, window: Window) -> Array:
    """Which shapes, given as (shape, point, coordinate), may reach into the window."""
    return ((shapes.max(axis=1) >= window[0]) & (shapes.min(axis=1) <= window[1])).all(axis=1)


def cropped(patch: Patch, window: Window) -> Patch:
    """The simplices that may reach into the window."""
    kept = patch.simplices[overlapping(patch.points[patch.simplices], window)]
    used, numbers = np.unique(kept, return_inverse=True)
    return Patch(patch.nodes[used], numbers.reshape(kept.shape))


def section(patch: Patch, axis: int, level: float) -> Patch:
    """The triangles in which a coordinate plane cuts tetrahedra."""
    along = patch.points[:, axis]
    # Nodes in the plane count as below it, so on the boundary "above" must point inwards.
    height = (along - level) * (1 if 2 * level < along.min() + along.max() else -1)
    height[np.abs(height) < _IN_PLANE * np.ptp(along)] = 0
    above = (height > 0)[patch.simplices].sum(axis=1)
    triangles = []
    for count, edges in _CUTS:
        cut = patch.simplices[above == count]
        ends = np.take_along_axis(cut, np.argsort(height[cut], axis=1), axis=1)[:, edges]
        a, b = ends[..., 0], ends[..., 1]
        weight = (height[a] / (height[a] - height[b]))[..., None]
        triangles.append((1 - weight) * patch.nodes[a] + weight * patch.nodes[b])
    corners = np.concatenate(triangles)
    # Triangles that have collapsed to an edge would still be drawn, as streaks.
    distinct = (corners[..., :3] != np.roll(corners[..., :3], 1, axis=1)).any(axis=2).all(axis=1)
    nodes = corners[distinct].reshape(-1, patch.nodes.shape[1])
    return Patch(nodes, np.arange(len(nodes)).reshape(-1, 3))


def projected(patch: Patch) -> Patch:
    """The patch as the camera sees it, with its simplices from back to front."""
    points = patch.points @ CAMERA.T
    order = np.argsort(points[patch.simplices, 2].sum(axis=1))
    return Patch(np.column_stack([points, patch.values]), patch.simplices[order])


def grid_subsample(points: Array, spacing: float) -> Array:
    """The numbers of the points that are closest to the middles of the boxes of a grid."""
    boxes, within = np.divmod((points - points.min(axis=0)) / spacing, 1)
    offset = np.abs(within - 0.5).max(axis=1)
    order = np.argsort(offset)[: np.count_nonzero(offset < 0.45)]
    return order[np.unique(boxes[order], axis=0, return_index=True)[1]]
