"""Which states of a bifurcation diagram get a picture; all ranks choose alike."""

import numpy as np

from ...branches.results.branch import Branch
from ...support.parallel import Array

# The pictures of one branch alone, and the most of a diagram.
_OF_ONE, _MOST = 6, 12
# Marks this far apart, as a share of the axes, do not cover each other.
_APART = 0.06


def abscissa(branch: Branch) -> Array:
    """The values of the parameter that runs through the span."""
    return branch.history["second" if "second" in branch.history else "parameter"]


def pictured(branches: list[Branch], by: str) -> list[tuple[Branch, int]]:
    """Rows that lie far apart in the diagram, and on as many branches as can be told apart."""
    rows = [(b, row) for b in branches for row in range(len(b.records))]
    points = np.column_stack(
        [
            np.concatenate(c)
            for c in zip(*((abscissa(b), b.history[by]) for b in branches), strict=True)
        ]
    ).astype(float)
    points = np.nan_to_num(points / np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1))
    owners = np.array([branches.index(branch) for branch, _ in rows])
    # A state of zero shows nothing, and neither does one beside it.
    sizes = np.concatenate([branch.history["max"] for branch in branches])
    room = np.where(sizes > _APART * sizes.max(), 1.0 + sizes / (sizes.max() or 1.0), _APART)
    chosen: list[int] = []
    while len(chosen) < min(_MOST, _OF_ONE + len(branches) - 1) and room.max() >= _APART:
        fresh = ~np.isin(owners, owners[chosen]) & (room > _APART)
        chosen.append(int(np.argmax(np.round(room * fresh if fresh.any() else room, 6))))
        room = np.minimum(room, np.linalg.norm(points - points[chosen[-1]], axis=1))
        if room.max() <= _APART:
            break
    return [rows[i] for i in sorted(chosen)]
