"""The directions in which searches leave a point, each once whatever symmetry repeats it."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ...discretization.protocol import Discretization
from ...discretization.states import height, is_state, shortened
from ...support.parallel import Array, dot
from ..neighbours import directions
from .orbits import Orbit, Surveyor

# Directions within this share are one: the mesh's error in a mode, and far less than their angles.
_ALIKE = 0.1
# A way from one direction to another is tried at these shares of it.
_ALONG = (0.0, 0.37, 0.71, 1.0)


class Kind(Enum):
    """How a route is followed."""

    SCOUT = auto()
    """Straight down to a low index, with no edge."""
    UP = auto()
    DOWN = auto()
    SIDEWAYS = auto()
    """Along an unresolved mode, to the same index, with no edge."""


class Route(NamedTuple):
    """A direction from the first point of the orbit with this key, towards the index `goal`.

    Attributes:
        intent: Whether only that index will do, so that no symmetry may hold the search elsewhere.
        tilt: Which of its `tilted` searches it is, if it is a descent's second thought.
    """

    kind: Kind
    key: tuple[int, ...]
    direction: Array
    goal: int
    intent: bool
    tilt: int | None = None


def distinct_directions(surveyor: Surveyor, orbit: Orbit, modes: range) -> list[Array]:
    """Along the modes at these positions in the spectrum. Collective."""
    space, distance, group = surveyor.space, surveyor.distance, surveyor.group
    point, morse = orbit.points[0], orbit.morse
    which = slice(modes.start, modes.stop)
    kept = [g for g, position in orbit.where.items() if not position]
    found: list[Array] = []
    seen = np.empty(0)
    for direction in directions(space, morse.values[which], morse.modes[which]):
        # A translation must take the point along, so it is compared with the direction as one.
        whole = distance.translates
        x = point.x + _step(space, point.x, direction) * direction if whole else direction
        own = distance.signature(x)
        if not found or not distance.near_any(own, seen, _ALIKE):
            found.append(direction)
            images = [distance.signature(group.image(g, x, variation=not whole)) for g in kept]
            seen = np.array([*seen, *images])
    return found


def level_between(space: Discretization, x: Array, a: Array, b: Array, allowed: float) -> bool:
    """Whether turning one direction into another keeps the energy along them, as a continuous
    symmetry of the point would. Collective.
    """
    (aa, ab), (_, bb) = dot(space.comm, pair := np.array([a, b]), space.mass @ pair)
    if ab < -(1 - _ALIKE) * np.sqrt(aa * bb):
        return False
    length, energies = _step(space, x, a) * np.sqrt(aa), []
    for share in _ALONG:
        weights = np.array([1 - share, share]) / np.sqrt([aa, bb])
        weights *= length / np.sqrt(weights @ [[aa, ab], [ab, bb]] @ weights)
        state = space.retracted(x + weights @ pair)
        energies.append(space.energy(state) if is_state(space, state) else np.nan)
    return bool(np.ptp(energies) <= allowed)


def _step(space: Discretization, x: Array, direction: Array) -> float:
    """A multiple of the direction that is as large as the point, or else makes E nonlinear."""
    peak = space.peak(direction, variation=True)
    step = shortened(space, x, height(space, x) / peak * direction)
    return space.peak(step, variation=True) / peak
