"""The searches that lead from a critical point to others, downward and upward in index."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..adaptivity.loop import Iterate
from ..discretization.elements import FiniteElements
from ..parallel import Array, dot
from .dynamics import canonical, climb, departure
from .morse import Morse


class Search(NamedTuple):
    """Leave `root` along `direction` and climb along `modes`, as many as the goal's index."""

    root: Array
    direction: Array
    modes: Array

    def tilted(self) -> list["Search"]:
        """The same search, turned either way towards its highest climbing mode, so that no
        symmetry holds it.
        """
        last = self.modes[-1:]
        return [
            self._replace(direction=self.direction + s * mode) for mode in last for s in (0.4, -0.4)
        ]

    def run(
        self, space: FiniteElements, arrived: Callable[[Array], bool] = lambda _: False
    ) -> Iterate:
        """The point reached."""
        start, amplitude = departure(space, self.root, self.direction)
        return climb(
            space,
            start,
            len(self.modes),
            modes=self.modes,
            amplitude=amplitude,
            max_steps=80,
            arrived=arrived,
        )


def downward(space: FiniteElements, root: Array, morse: Morse, index: int) -> Iterator[Search]:
    """Searches for a lower `index`, along the unstable modes and sums within eigenspaces."""
    unstable = morse.modes[: morse.index]
    for direction in _directions(space, morse.values[: morse.index], unstable):
        # The other unstable modes go on climbing, the lowest first.
        along = dot(space.comm, unstable, space.mass @ direction)
        others = np.eye(len(along)) - np.outer(along, along) / (along @ along)
        basis = np.linalg.qr(others[:, np.arange(len(along)) != _last_large(along)])[0]
        yield Search(root, direction, basis.T[:index] @ unstable)


def upward(space: FiniteElements, root: Array, morse: Morse, count: int) -> Iterator[Search]:
    """Searches for the next higher index, along the lowest `count` stable modes."""
    stable = slice(morse.index + morse.nullity, morse.index + morse.nullity + count)
    if len(morse.values[stable]):
        for direction in _directions(space, morse.values[stable], morse.modes[stable]):
            yield Search(root, direction, np.vstack([morse.modes[: morse.index], direction]))


def _directions(space: FiniteElements, values: Array, modes: Array) -> Iterator[Array]:
    for rows in canonical(space, values, modes):
        mixed = [a + sign * b for a, b in itertools.combinations(rows, 2) for sign in (1, -1)]
        if len(rows) > 2:
            mixed.append(rows.sum(axis=0))
        for direction in (*rows, *mixed):
            yield from (direction, -direction)


def _last_large(along: Array) -> int:
    return int(np.flatnonzero(np.abs(along) >= 0.5 * np.abs(along).max())[-1])
