"""The choice of the states that get a thumbnail in a diagram, which is equal on all ranks."""

import numpy as np

from ...branches.results.branch import Branch
from ...support.parallel import Array

# The number of thumbnails of a single branch; each further branch adds one.
_BASE_COUNT = 6
_MAX_COUNT = 12
# Markers that are this fraction of the axes apart do not overlap.
_APART = 0.06


def curve_of(branch: Branch, by: str) -> Array:
    """A branch's points in the diagram: the parameter that runs through the span, and `by`."""
    abscissa = branch.history["second" if "second" in branch.history else "parameter"]
    return np.column_stack([abscissa, branch.history[by]]).astype(float)


def thumbnail_rows(branches: list[Branch], by: str) -> list[tuple[Branch, int]]:
    """Choose rows by farthest-point sampling of the diagram, preferring new branches."""
    rows = [(b, row) for b in branches for row in range(len(b.records))]
    points = np.vstack([curve_of(branch, by) for branch in branches])
    points = np.nan_to_num(points / np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1))
    owners = np.array([branches.index(branch) for branch, _ in rows])
    # States that are zero, or nearly so, show nothing.
    sizes = np.concatenate([branch.history["max"] for branch in branches])
    distance = np.where(sizes > _APART * sizes.max(), 1.0 + sizes / (sizes.max() or 1.0), _APART)
    chosen: list[int] = []
    wanted = min(_MAX_COUNT, _BASE_COUNT + len(branches) - 1)
    while len(chosen) < wanted and distance.max() >= _APART:
        unvisited = ~np.isin(owners, owners[chosen]) & (distance > _APART)
        scores = distance * unvisited if unvisited.any() else distance
        chosen.append(int(np.argmax(np.round(scores, 6))))
        distance = np.minimum(distance, np.linalg.norm(points - points[chosen[-1]], axis=1))
        if distance.max() <= _APART:
            break
    return [rows[i] for i in sorted(chosen)]
