"""The directions in which searches leave a point, one for each class under its symmetries."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ...core.functional import Functional
from ...core.states import admissible_step, is_admissible, max_norm_scale
from ...support.parallel import Array, dot
from ..neighbours import directions
from .options import OPTIONS
from .orbits import Orbit, OrbitClassifier, OrbitKey


class TaskKind(Enum):
    """Where the searches of a task go."""

    DIRECT = auto()
    """Straight down to a low index, with no edge."""
    UP = auto()
    """Along a stable mode to the next higher index, with no edge."""
    DOWN = auto()
    """Along an unstable mode to a lower index; only these give edges."""
    SIDEWAYS = auto()
    """Along an unresolved mode, to the same index, with no edge."""


class SearchTask(NamedTuple):
    """A direction from the first point of the orbit with this key, towards the index `goal`.

    Attributes:
        require_index: Whether only that index will do, so that the direction gets noise to break
            symmetries.
        tilt: For a repetition of a downward search, which of `Search.tilted` it is.
    """

    kind: TaskKind
    key: OrbitKey
    direction: Array
    goal: int
    require_index: bool
    tilt: int | None = None


def distinct_directions(classifier: OrbitClassifier, orbit: Orbit, modes: range) -> list[Array]:
    """The directions along the modes at these positions, less their images. Collective."""
    functional, distance, group = classifier.functional, classifier.distance, classifier.group
    point, morse = orbit.points[0], orbit.morse
    which = slice(modes.start, modes.stop)
    stabiliser = [g for g, position in orbit.where.items() if not position]
    found: list[Array] = []
    seen = np.empty(0)
    for direction in directions(functional, morse.values[which], morse.modes[which]):
        # A translation must take the point along, so it is compared with the direction as one.
        whole = distance.translates
        x = point.x + _step(functional, point.x, direction) * direction if whole else direction
        own = distance.signature(x)
        if not found or not distance.near_any(own, seen, OPTIONS.same_direction):
            found.append(direction)
            images = (group.image(g, x, variation=not whole) for g in stabiliser)
            seen = np.array([*seen, *map(distance.signature, images)])
    return found


def is_energy_constant_between(
    functional: Functional, x: Array, a: Array, b: Array, allowed: float
) -> bool:
    """Whether the energy beside `x` is constant as direction `a` turns into `b`. Collective.

    It is if a continuous symmetry that fixes `x` maps one to the other.
    """
    (aa, ab), (_, bb) = dot(functional.comm, pair := np.array([a, b]), functional.mass @ pair)
    if ab < -(1 - OPTIONS.same_direction) * np.sqrt(aa * bb):
        return False
    length, energies = _step(functional, x, a) * np.sqrt(aa), []
    for fraction in OPTIONS.turning_samples:
        weights = np.array([1 - fraction, fraction]) / np.sqrt([aa, bb])
        weights *= length / np.sqrt(weights @ [[aa, ab], [ab, bb]] @ weights)
        state = functional.retract(x + weights @ pair)
        energies.append(functional.value(state) if is_admissible(functional, state) else np.nan)
    return bool(np.ptp(energies) <= allowed)


def _step(functional: Functional, x: Array, direction: Array) -> float:
    """The multiple of a direction that has the amplitude of the state, as far as E is defined."""
    peak = functional.space.max_norm(direction)
    step = admissible_step(functional, x, max_norm_scale(functional, x) / peak * direction)
    return functional.space.max_norm(step) / peak
