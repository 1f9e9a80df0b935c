"""The searches that lead from a critical point to others, downward and upward in index."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..adaptivity.record import Iterate
from ..discretization.protocol import Discretization
from ..discretization.states import noise
from ..support.parallel import Array, dot
from .iterations.descent import Arrived, never
from .iterations.dynamics import saddle_dynamics
from .iterations.rays import departure
from .morse import Morse

# A tilt by this share breaks a symmetry, and keeps the direction.
_TILT = 0.4
# Eigenvalues within this share of their modes' squared norm may be one that the mesh has split.
_MULTIPLE = 0.02
# A weight for each axis, unlike the others and their sums.
_UNLIKE = np.array([1, 0.37, 0.11])


class Search(NamedTuple):
    """Leave `root` along `direction` and climb along `modes`, as many as the goal's index."""

    root: Array
    direction: Array
    modes: Array

    def tilted(self) -> list["Search"]:
        """The same search, turned either way towards its highest climbing mode, so that no
        symmetry holds it.
        """
        tilts = [sign * _TILT * mode for mode in self.modes[-1:] for sign in (1, -1)]
        return [self._replace(direction=self.direction + tilt) for tilt in tilts]

    def run(self, space: Discretization, arrived: Arrived = never) -> Iterate:
        """The point reached."""
        start, amplitude = departure(space, self.root, self.direction)
        return saddle_dynamics(
            space,
            start,
            len(self.modes),
            modes=self.modes,
            amplitude=amplitude,
            arrived=arrived,
        )


def downward(space: Discretization, root: Array, morse: Morse, index: int) -> Iterator[Search]:
    """Searches for a lower `index`, along the unstable modes and sums within eigenspaces."""
    for direction in directions(space, morse.values[: morse.index], morse.modes[: morse.index]):
        yield downward_along(space, root, morse, direction, index)


def downward_along(
    space: Discretization, root: Array, morse: Morse, direction: Array, index: int
) -> Search:
    """That along one direction. The other unstable modes go on climbing, the lowest first."""
    unstable = morse.modes[: morse.index]
    along = dot(space.comm, unstable, space.mass @ direction)
    others = np.eye(len(along)) - np.outer(along, along) / (along @ along)
    replaced = np.flatnonzero(np.abs(along) >= np.abs(along).max() / 2)[-1]
    basis = np.linalg.qr(np.delete(others, replaced, axis=1))[0]
    return Search(root, direction, basis.T[:index] @ unstable)


def upward(space: Discretization, root: Array, morse: Morse, count: int) -> Iterator[Search]:
    """Searches for the next higher index, along the lowest `count` stable modes."""
    stable = slice(morse.index + morse.nullity, morse.index + morse.nullity + count)
    for direction in directions(space, morse.values[stable], morse.modes[stable]):
        yield Search(root, direction, np.vstack([morse.modes[: morse.index], direction]))


def canonical(space: Discretization, values: Array, modes: Array) -> Iterator[Array]:
    """The eigenspaces, each in a basis that depends on neither the eigensolver nor the ranks.

    The basis diagonalises a fixed weight, so it follows a box's axes where the space allows.
    """
    sizes = np.diag(dot(space.comm, modes, space.metric.matrix @ modes))
    gaps = np.flatnonzero(np.diff(values) > _MULTIPLE * sizes[1:])
    low, high = space.corners
    middle, width = (low + high)[:, None] / 2, np.where(high > low, high - low, 1.0)[:, None]
    shares = np.arange(1.0, space.problem.components + 1)[:, None]
    weight = shares + _UNLIKE @ ((space.nodes - middle) / width) ** 2
    orientation = space.mass @ noise(space, 0)
    for rows in np.split(modes, gaps + 1):
        scaled = np.array([space.scaled(row, weight) for row in rows])
        weighted = dot(space.comm, space.mass @ rows, scaled)
        rows = np.linalg.eigh(weighted + weighted.T)[1].T @ rows
        yield rows * np.copysign(1, dot(space.comm, rows, orientation))[:, None]


def directions(space: Discretization, values: Array, modes: Array) -> Iterator[Array]:
    """Either way along some modes, and along sums and differences within their eigenspaces."""
    for rows in canonical(space, values, modes) if len(values) else ():
        mixed = [a + sign * b for a, b in itertools.combinations(rows, 2) for sign in (1, -1)]
        if len(rows) > 2:
            mixed.append(rows.sum(axis=0))
        for direction in (*rows, *mixed):
            yield from (direction, -direction)
