"""A string of states that sinks into the minimum energy path between its ends."""

import numpy as np

from ...discretization.protocol import Discretization
from ...discretization.states import is_state, shortened
from ...support.parallel import Array, total
from ...support.progress import Report, silently

# No image moves anywhere by more than this share of the path's amplitude.
_REACH = 0.15
# The step in the metric starts below one, shrinks by the same factor when the images swing, and
# grows back by the second.
_SHRINK, _GROW = 0.7, 1.05
# At rest, no image could lower its energy by more than this share of the barrier, or of its depth.
_AT_REST = 2e-3
# Images thin out like this power of their depth below the top, in barriers; a barrier counts as at
# least this share of the energy's range.
_THINNING, _LEAST_BARRIER = 0.75, 1e-3
# Halving the longest gap makes all short enough within twice as many steps as there are images.
_MOST_BISECTIONS = 2
# This share of a chord, brought back to curved constraints, is tangent to them.
_TANGENT = 1e-3


class String:
    """Images that descend across the path, and are spread along it again after each step.

    Attributes:
        path: The images, one a row.
        energies: Their energies.
    """

    def __init__(self, space: Discretization, path: Array, images: int) -> None:
        self._space, self._pace = space, _SHRINK
        self._anchor: int | None = None
        if space.curved:
            path = self._on_constraints(path, images)
        self.path, self.energies = path, np.array([space.energy(x) for x in path])
        self._spread(images)

    def anchor(self, position: int, x: Array) -> None:
        """Put a saddle in place of an image, and keep it there."""
        self._anchor = position
        self.path[position], self.energies[position] = x, self._space.energy(x)

    def relax(self, steps: int, report: Report = silently) -> bool:
        """Iterate, and tell whether the images have come to rest."""
        space, metric, last = self._space, self._space.metric, None
        reach = _REACH * max(space.peak(x - self.path[0], variation=True) for x in self.path)
        for step in range(steps):
            before = self.path
            gradients = np.array([space.gradient(x) for x in before[1:-1]])
            falls = -metric.riesz(gradients)
            # Differences towards the higher neighbour keep the string free of kinks.
            chords = np.diff(before, axis=0)
            rising = (self.energies[2:] > self.energies[:-2])[:, None]
            tangents = np.where(rising, chords[1:], chords[:-1])
            if space.curved:
                # A chord leaves the constraints, and the gradient could never lie along it.
                near = [space.retracted(x) for x in before[1:-1] + _TANGENT * tangents]
                tangents = (near - before[1:-1]) / _TANGENT
            lengths = np.sqrt(self._products(tangents, metric.matrix @ tangents))
            slopes = self._products(gradients, tangents) / lengths
            falls += (slopes / lengths)[:, None] * tangents
            sizes = np.array([space.peak(fall, variation=True) for fall in falls])
            paces = np.minimum(np.minimum(lengths / np.abs(slopes), reach / sizes), 1.0)
            # An image that has met its neighbour has no tangent, and waits to be spread.
            moves = np.nan_to_num(self._pace * paces[:, None] * falls)
            if self._anchor is not None:
                moves[self._anchor - 1] = 0
            if last is not None:
                swing = self._products(moves, metric.matrix @ last).sum()
                self._pace = _SHRINK * self._pace if swing < 0 else min(_GROW * self._pace, 1.0)
            moves = np.array(
                [shortened(space, x, v) for x, v in zip(before[1:-1], moves, strict=True)]
            )
            last, self.path = moves, before + np.pad(moves, ((1, 1), (0, 0)))
            # First order is enough for the weights of the spacing.
            self.energies = self.energies + np.pad(self._products(gradients, moves) / 2, 1)
            self._spread(len(before))
            across = np.abs(self._products(gradients, falls))
            height = self.energies.max() - max(self.energies[0], self.energies[-1])
            scale = np.maximum(abs(height), np.abs(self.energies[1:-1] - self.energies.max()))
            report(step / steps, f"barrier {self.energies.max() - self.energies[0]:.6g}")
            moving = np.arange(1, len(before) - 1) != self._anchor
            if (across / scale)[moving].max() <= _AT_REST:
                return True
        return False

    def _spread(self, images: int) -> None:
        """Equal steps in a length that counts more near the top, where a nucleus may be small."""
        chords = np.diff(self.path, axis=0)
        lengths = np.sqrt(self._products(chords, self._space.metric.matrix @ chords))
        top = self.energies.max()
        height = max(
            top - max(self.energies[0], self.energies[-1]), _LEAST_BARRIER * np.ptp(self.energies)
        )
        depth = (top - (self.energies[1:] + self.energies[:-1]) / 2) / (height or 1.0)
        arc = np.cumsum([0, *(lengths / (1 + depth) ** _THINNING)])
        if self._anchor is None:
            targets = np.linspace(0, arc[-1], images)
        else:
            ends = [0, self._anchor, images - 1]
            targets = np.interp(np.arange(images), ends, arc[ends])
        place = np.interp(targets, arc, np.arange(len(arc)))
        left = np.minimum(place.astype(int), len(chords) - 1)
        between = self.path[left] + (place - left)[:, None] * chords[left]
        nearest = self.path[np.rint(place).astype(int)]
        self.path = np.array([self._state(*pair) for pair in zip(between, nearest, strict=True)])
        self.energies = np.array([self._space.energy(x) for x in self.path])

    def _on_constraints(self, path: Array, images: int) -> Array:
        """Curved constraints bunch a straight path's images, so the gaps between are bisected."""
        space = self._space
        states = [x for x in map(space.retracted, path) if is_state(space, x)]
        for _ in range(_MOST_BISECTIONS * images):
            chords = np.diff(states, axis=0)
            lengths = np.sqrt(self._products(chords, space.metric.matrix @ chords))
            i = int(lengths.argmax())
            if lengths[i] <= lengths.sum() / images:
                break
            states.insert(i + 1, self._state(states[i] + chords[i] / 2, states[i]))
        return np.array(states)

    def _state(self, x: Array, instead: Array) -> Array:
        state = self._space.retracted(x)
        return (
            state if state is x or is_state(self._space, state) else self._space.retracted(instead)
        )

    def _products(self, a: Array, b: Array) -> Array:
        return total(self._space.comm, np.einsum("ij,ij->i", a, b))
