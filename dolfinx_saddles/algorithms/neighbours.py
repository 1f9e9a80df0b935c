"""The searches that lead from a critical point to others, downward and upward in index."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.functional import Functional
from ..core.states import random_variation
from ..support.parallel import Array, dot
from .acceptance import Solution
from .families import slide_down
from .history import Iterate
from .iterations.lbfgs import Arrived, lbfgs, never
from .iterations.rays import departure
from .iterations.saddle_dynamics import saddle_dynamics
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
        slide: The steps along an unresolved mode, as fractions of the amplitude of u. They move an
            interface or a defect by a few widths, which is more than a mesh's period of pinning.
        descent_steps: The limit on L-BFGS steps towards a minimum. A descent that needs more is
            on a plateau.
    """

    tilt: float = 0.4
    multiple: float = 0.02
    weakest: float = 2.0
    slide: tuple[float, ...] = (0.02, 0.05, 0.12, *[0.25] * 14)
    descent_steps: int = 400


OPTIONS = SearchOptions()


class Search(NamedTuple):
    """A search that leaves a critical point `root` along `direction`.

    Attributes:
        modes: The first ascent directions of saddle dynamics; their number is the index sought.
    """

    root: Array
    direction: Array
    modes: Array

    def tilted(self) -> list["Search"]:
        """The search turned either way towards its last ascent direction, to break a symmetry."""
        tilts = [sign * OPTIONS.tilt * mode for mode in self.modes[-1:] for sign in (1, -1)]
        return [self._replace(direction=self.direction + tilt) for tilt in tilts]

    def run(self, functional: Functional, arrived: Arrived = never) -> Iterate:
        """The critical point that saddle dynamics, or for index 0 a descent, reaches."""
        start, amplitude = departure(functional, self.root, self.direction)
        if not (index := len(self.modes)):
            return lbfgs(functional, start, 0.0, OPTIONS.descent_steps, arrived)
        return saddle_dynamics(
            functional, start, index, modes=self.modes, amplitude=amplitude, arrived=arrived
        )


def downward(functional: Functional, root: Array, morse: Morse) -> list[Search]:
    """Searches for the next lower index, along the unstable modes and sums within eigenspaces."""
    if (index := morse.index) > len(morse.modes):
        return []
    unstable = directions(functional, morse.values[:index], morse.modes[:index])
    return [downward_along(functional, root, morse, each, index - 1) for each in unstable]


def downward_along(
    functional: Functional, root: Array, morse: Morse, direction: Array, index: int
) -> Search:
    """The search for a lower `index` that descends along one unstable direction.

    It ascends along the lowest of the other unstable modes.
    """
    unstable = morse.modes[: morse.index]
    along = dot(functional.comm, unstable, functional.mass @ direction)
    others = np.eye(len(along)) - np.outer(along, along) / (along @ along)
    replaced = np.flatnonzero(np.abs(along) >= np.abs(along).max() / 2)[-1]
    basis = np.linalg.qr(np.delete(others, replaced, axis=1))[0]
    return Search(root, direction, basis.T[:index] @ unstable)


def upward(functional: Functional, root: Array, morse: Morse, count: int) -> list[Search]:
    """Searches for the next higher index, along the lowest `count` stable modes."""
    lowest = slice(morse.index + morse.nullity, morse.index + morse.nullity + count)
    stable = directions(functional, morse.values[lowest], morse.modes[lowest])
    return [upward_along(root, morse, each) for each in stable]


def upward_along(root: Array, morse: Morse, direction: Array) -> Search:
    """The search that ascends along a stable direction and along all unstable modes."""
    return Search(root, direction, np.vstack([morse.modes[: morse.index], direction]))


def sideways(functional: Functional, solution: Solution, direction: Array) -> Search | None:
    """A search for a lower point of the same index, if the energy falls along a null mode."""
    x, morse = solution.x, solution.spectrum
    lower = slide_down(functional, x, solution.row, morse.null_modes, direction, OPTIONS.slide)
    return None if lower is None else Search(lower, lower - x, morse.modes[: morse.index])


def unstable_eigenspaces(functional: Functional, morse: Morse) -> list[range]:
    """The positions of the unstable modes, by eigenspace; the last holds only the weakest."""
    values = morse.values[: morse.index]
    weakest = morse.index - _weakest(values)
    ends = sorted({0, *_gaps(functional, values, morse.modes[: morse.index]), weakest, morse.index})
    return [range(a, b) for a, b in itertools.pairwise(ends)]


def lowest_stable_modes(morse: Morse, count: int) -> list[range]:
    """The positions of the first `count` stable modes, in two groups: the weakest, and the rest."""
    first = morse.index + morse.nullity
    middle = first + _weakest(morse.values[first : first + count])
    return [range(first, middle), range(middle, first + count)]


def canonical_bases(functional: Functional, values: Array, modes: Array) -> Iterator[Array]:
    """The eigenspaces, each in a basis that depends on neither the eigensolver nor the ranks.

    The basis diagonalises the multiplication by a fixed weight.
    """
    orientation = functional.mass @ random_variation(functional, 0)
    for rows in np.split(modes, _gaps(functional, values, modes)):
        scaled = np.array([functional.space.weighted(row) for row in rows])
        weighted = dot(functional.comm, functional.mass @ rows, scaled)
        rows = np.linalg.eigh(weighted + weighted.T)[1].T @ rows
        yield rows * np.copysign(1, dot(functional.comm, rows, orientation))[:, None]


def directions(functional: Functional, values: Array, modes: Array) -> Iterator[Array]:
    """Plus and minus each mode, and each sum and difference of two within an eigenspace."""
    for rows in canonical_bases(functional, values, modes) if len(values) else ():
        mixed = [a + sign * b for a, b in itertools.combinations(rows, 2) for sign in (1, -1)]
        if len(rows) > 2:
            mixed.append(rows.sum(axis=0))
        for direction in (*rows, *mixed):
            yield from (direction, -direction)


def _weakest(values: Array) -> int:
    """The number of the weakest modes."""
    return int(np.sum(np.abs(values) <= OPTIONS.weakest * np.abs(values).min(initial=np.inf)))


def _gaps(functional: Functional, values: Array, modes: Array) -> list[int]:
    """The positions at which a new eigenspace begins."""
    sizes = functional.metric.squared_norms(modes)
    return [int(i) + 1 for i in np.flatnonzero(np.diff(values) > OPTIONS.multiple * sizes[1:])]
