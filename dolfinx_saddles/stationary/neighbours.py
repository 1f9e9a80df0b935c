"""The searches that lead from a critical point to others, downward and upward in index."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..adaptivity.record import Iterate
from ..discretization.protocol import Discretization
from ..discretization.states import noise
from ..support.parallel import Array, dot
from .acceptance import Solution
from .families import slide_down
from .iterations.descent import Arrived, lbfgs, never
from .iterations.dynamics import saddle_dynamics
from .iterations.rays import departure
from .morse import Morse


@dataclass(frozen=True)
class SearchOptions:
    """The tuning constants of the searches that leave a critical point.

    Attributes:
        tilt: A direction is turned by this fraction of another, to break a symmetry.
        multiple: Eigenvalues within this fraction of their modes' squared norm may be a multiple
            one that the mesh has split.
        weakest: The weakest modes have at most this multiple of the least absolute eigenvalue. They
            are not mixed with others, however small all are.
        axis_weights: For the basis of an eigenspace; each is unlike the others and their sums.
        slide: The steps along an unresolved mode, as fractions of the amplitude of u. They move an
            interface or a defect by a few widths, which is more than a mesh's period of pinning.
        descent_steps: The limit on L-BFGS steps towards a minimum. A descent that needs more is
            on a plateau.
    """

    tilt: float = 0.4
    multiple: float = 0.02
    weakest: float = 2.0
    axis_weights: tuple[float, ...] = (1, 0.37, 0.11)
    slide: tuple[float, ...] = (0.02, 0.05, 0.12, *[0.25] * 14)
    descent_steps: int = 400


_OPTIONS = SearchOptions()


class Search(NamedTuple):
    """Leave `root` along `direction` and climb along `modes`, as many as the goal's index."""

    root: Array
    direction: Array
    modes: Array

    def tilted(self) -> list["Search"]:
        """The same search, turned either way towards its highest climbing mode, so that no
        symmetry holds it.
        """
        tilts = [sign * _OPTIONS.tilt * mode for mode in self.modes[-1:] for sign in (1, -1)]
        return [self._replace(direction=self.direction + tilt) for tilt in tilts]

    def run(self, space: Discretization, arrived: Arrived = never) -> Iterate:
        """The point reached."""
        start, amplitude = departure(space, self.root, self.direction)
        if not len(self.modes):
            return lbfgs(space, start, 0.0, _OPTIONS.descent_steps, arrived)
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


def sideways(space: Discretization, solution: Solution, direction: Array) -> Search | None:
    """A search for a lower point of the same index, if the energy falls along a null mode."""
    morse = solution.spectrum
    lower = slide_down(space, solution.x, solution.row, morse.null_modes, direction, _OPTIONS.slide)
    return None if lower is None else Search(lower, lower - solution.x, morse.modes[: morse.index])


def unstable_eigenspaces(space: Discretization, morse: Morse) -> list[range]:
    """The positions of the unstable modes, by eigenspace; the last holds only the weakest."""
    values = morse.values[: morse.index]
    weakest = morse.index - _weakest(values)
    ends = sorted({0, *_gaps(space, values, morse.modes[: morse.index]), weakest, morse.index})
    return [range(a, b) for a, b in itertools.pairwise(ends)]


def lowest_stable_modes(morse: Morse, count: int) -> list[range]:
    """The positions of so many stable modes: those of the weakest, and those of the rest."""
    first = morse.index + morse.nullity
    middle = first + _weakest(morse.values[first : first + count])
    return [range(first, middle), range(middle, first + count)]


def canonical(space: Discretization, values: Array, modes: Array) -> Iterator[Array]:
    """The eigenspaces, each in a basis that depends on neither the eigensolver nor the ranks.

    The basis diagonalises a fixed weight, so it follows a box's axes where the space allows.
    """
    low, high = space.corners
    middle, width = (low + high)[:, None] / 2, np.where(high > low, high - low, 1.0)[:, None]
    shares = np.arange(1.0, space.problem.components + 1)[:, None]
    weight = shares + np.array(_OPTIONS.axis_weights) @ ((space.nodes - middle) / width) ** 2
    orientation = space.mass @ noise(space, 0)
    for rows in np.split(modes, _gaps(space, values, modes)):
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


def _weakest(values: Array) -> int:
    """The number of the weakest modes."""
    return int(np.sum(np.abs(values) <= _OPTIONS.weakest * np.abs(values).min(initial=np.inf)))


def _gaps(space: Discretization, values: Array, modes: Array) -> list[int]:
    """The positions at which a new eigenspace begins."""
    sizes = np.diag(dot(space.comm, modes, space.metric.matrix @ modes))
    return [int(i) + 1 for i in np.flatnonzero(np.diff(values) > _OPTIONS.multiple * sizes[1:])]
