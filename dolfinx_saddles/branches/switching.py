"""Switching at a branch point: a solution on each curve that leaves it. All is collective."""

from collections.abc import Iterator

import numpy as np

from ..stationary.neighbours import canonical
from ..support.errors import ConvergenceError
from ..support.parallel import Array, dot
from ..support.progress import logger
from .directions import Model
from .events import LEVEL
from .singular import reduction_at
from .soft import Footing
from .station import Station, solution_near

# The distance at which the force is sampled, as a share of each unit,
_RADIUS = 0.12
# and so near that the kernel's eigenvalues go only this share of the way to the next ones.
_OF_THE_GAP = 0.2
# Each pass across the kernel gains about a digit; a radius is halved so often at most.
_PASSES, _MOST_HALVINGS = 3, 20
# The multiples of that distance at which a direction is tried: further out where the mesh has
# split the event, and further in where the branch bends at once.
_FURTHER, _NEARER = (1, 1.5, 2.2, 3.3, 5, 7.5, 11), (0.3, 0.1, 0.03)
# A solution is clear of that splitting if its eigenvalues are this many times as large,
_CLEAR = 1.5
# and it belongs to a direction if it lies within this share of the distance.
_NEAR = 0.25
# Directions with parameters that agree to so many digits of the radius are ordered by their shape.
_DIGITS = 2


class Fork:
    """A branch point, and the model of the equations near it.

    Args:
        share: Of the usual distance at which the model is fitted.

    Attributes:
        directions: One row for each half of each curve, the one that is known among them.
    """

    def __init__(self, event: Station, share: float) -> None:
        self._event, self._family = event, event.family
        self._reduction, kernel = reduction_at(event), event.soft.kernel
        space = event.soft.state.space
        self._basis = np.vstack(list(canonical(space, 0 * kernel.values, kernel.vectors)))
        axes = np.vstack([self._family.direction(self._basis), event.tangent])
        self._axes = share * self._scaled(axes)
        self._model = Model(self._force, kernel.number)
        roots = self._model.roots()
        self.directions = roots[np.lexsort(-np.round(roots, _DIGITS).T)]

    def seed(self, direction: Array) -> Station:
        """A solution in one direction, which faces away from the event."""
        doubtful = None
        for distance, root in self._along(direction):
            try:
                station = self._solution(root)
            except ConvergenceError as error:
                logger.debug("A direction fails at the distance %g. %s", distance, error)
                continue
            if self.is_clear(station):
                return station
            doubtful = station if distance >= 1 else doubtful or station
        if doubtful is None:
            raise ConvergenceError("Newton's method finds no solution in that direction.")
        return doubtful

    def _along(self, direction: Array) -> Iterator[tuple[float, Array]]:
        for distances in (_FURTHER, _NEARER):
            root = direction
            for distance in distances:
                start = root * distance / np.linalg.norm(root)
                (root,), (converged,) = self._model.solved(start[None])
                root = root if converged else start
                yield distance, root

    def _solution(self, root: Array) -> Station:
        family, event = self._family, self._event
        guess, chord = self._across(root), root @ self._axes
        # Amplitudes tell the curves apart, and the parameter follows; but for the known curve.
        shift = root[:-1] @ self._axes[:-1]
        normal = shift if np.linalg.norm(root[:-1]) > _NEAR * np.linalg.norm(root) else chord
        neutral = np.vstack([event.soft.neutral.vectors, self._model.flat(root) @ self._basis])
        others = np.vstack([self._basis, event.soft.others.vectors])
        footing = Footing(family, neutral, self._basis[:0], others)
        station = solution_near(footing, guess, normal, 2 * family.length(chord), inherit=False)
        moved = station.place - event.place
        found = np.linalg.lstsq(
            [[family.product(a, b) for b in self._axes] for a in self._axes],
            [family.product(axis, moved) for axis in self._axes],
        )[0]
        if not station.soft.neutral.number and (
            np.linalg.norm((found - root)[:-1]) > _NEAR * np.linalg.norm(root)
        ):
            raise ConvergenceError("Newton's method has left the direction.")
        turned = station.tangent[-1] * moved[-1] < 0 and abs(moved[-1]) > LEVEL * family.units[-1]
        if turned or not 0 <= station.soft.index - event.soft.index <= len(self._basis):
            raise ConvergenceError("Another event lies between.")
        return station

    def is_clear(self, station: Station) -> bool:
        """Whether a seed is beyond where the mesh's splitting of the event shapes the curves."""
        others = station.soft.others
        values = others.values[station.soft.shares(others, self._basis) >= 0.5]
        return bool((np.abs(values) >= _CLEAR * np.ptp(self._event.soft.kernel.values)).all())

    def _scaled(self, axes: Array) -> Array:
        """The axes, each as long as its radius."""
        soft, family = self._event.soft, self._family
        gap = min(np.min(np.abs(soft.others.values), initial=np.inf), soft.kernel.sizes.min())
        rate = np.abs(soft.rates(self._basis, axes[-1])).max()
        reach = min(_RADIUS, _OF_THE_GAP * gap / rate if rate else np.inf)
        radius = _RADIUS * family.units[0]
        for _ in range(_MOST_HALVINGS):
            scaled = axes * np.append([radius] * len(self._basis), reach)[:, None]
            try:
                ends = np.vstack([np.eye(len(axes)), -np.eye(len(axes))])
                forces = [self._force(end, scaled) for end in ends]
                if np.abs(forces).max() <= _OF_THE_GAP * gap * radius:
                    break
            except ConvergenceError:
                reach /= 2
            radius /= 2
        return scaled

    def _across(self, point: Array, axes: Array | None = None) -> Array:
        """The place with these amplitudes and parameter that solves all other equations."""
        family = self._family
        place = self._event.place + point @ (self._axes if axes is None else axes)
        for _ in range(_PASSES):
            state = family.state(place)
            place = state.place - family.direction(self._reduction.solve(state.gradient))
        return place

    def _force(self, point: Array, axes: Array | None = None) -> Array:
        gradient = self._family.state(self._across(point, axes)).gradient
        return dot(self._family.comm, self._basis, gradient)
