"""The string method: a chain of states that relaxes to the minimum energy path between its ends.

See E, Ren and Vanden-Eijnden, "Simplified and improved string method for computing the minimum
energy paths in barrier-crossing events". Here gradients and lengths are those of the functional's
metric.
"""

from dataclasses import dataclass

import numpy as np

from ...core.functional import Functional
from ...core.states import admissible_step, is_admissible
from ...support.parallel import Array, total
from ...support.progress import Report, silently


@dataclass(frozen=True)
class StringOptions:
    """The tuning constants of the string method.

    Attributes:
        max_step: No image moves anywhere by more than this fraction of the path's amplitude.
        shrink: The first time step, and the factor by which it shrinks when the images oscillate.
        grow: The factor by which it grows otherwise, up to one.
        converged: The string is at rest if no image could lower its energy by more than this
            fraction of the barrier, or of its depth below the top.
        thinning: Images thin out like this power of their depth below the top, in barriers.
        min_barrier: There, a barrier counts as at least this fraction of the energy's range.
        bisections: The limit on bisections of a path on nonlinear constraints, for each image.
        tangent_step: This fraction of a chord, retracted to such constraints, is tangent to them.
    """

    max_step: float = 0.15
    shrink: float = 0.7
    grow: float = 1.05
    converged: float = 2e-3
    thinning: float = 0.75
    min_barrier: float = 1e-3
    bisections: int = 2
    tangent_step: float = 1e-3


OPTIONS = StringOptions()


class String:
    """Images that descend across the path, which is reparametrised after each step.

    Attributes:
        path: The images, one a row.
        energies: Their energies.
    """

    def __init__(self, functional: Functional, path: Array, images: int) -> None:
        self._functional, self._time_step = functional, OPTIONS.shrink
        self._fixed: int | None = None
        if functional.constraints.is_nonlinear:
            path = self._on_constraints(path, images)
        self.path, self.energies = path, np.array([functional.value(x) for x in path])
        self._reparametrise(images)

    def fix(self, position: int, x: Array) -> None:
        """Put a saddle in place of an image, and keep it there."""
        self._fixed = position
        self.path[position], self.energies[position] = x, self._functional.value(x)

    def relax(self, steps: int, report: Report = silently) -> bool:
        """Iterate, and tell whether the images have come to rest."""
        functional, metric, last = self._functional, self._functional.metric, None
        max_step = OPTIONS.max_step * max(
            functional.space.max_norm(x - self.path[0]) for x in self.path
        )
        for step in range(steps):
            before = self.path
            gradients = np.array([functional.gradient(x) for x in before[1:-1]])
            descents = -metric.riesz(gradients)
            # Differences towards the higher neighbour keep the string free of kinks.
            chords = np.diff(before, axis=0)
            rising = (self.energies[2:] > self.energies[:-2])[:, None]
            tangents = np.where(rising, chords[1:], chords[:-1])
            if functional.constraints.is_nonlinear:
                # A chord leaves the constraints, and the gradient could never lie along it.
                near = [
                    functional.retract(x) for x in before[1:-1] + OPTIONS.tangent_step * tangents
                ]
                tangents = (near - before[1:-1]) / OPTIONS.tangent_step
            lengths = np.sqrt(self._products(tangents, metric.matrix @ tangents))
            slopes = self._products(gradients, tangents) / lengths
            descents += (slopes / lengths)[:, None] * tangents
            sizes = np.array([functional.space.max_norm(descent) for descent in descents])
            limits = np.minimum(np.minimum(lengths / np.abs(slopes), max_step / sizes), 1.0)
            # An image that has met its neighbour has no tangent, and waits to be spread.
            moves = np.nan_to_num(self._time_step * limits[:, None] * descents)
            if self._fixed is not None:
                moves[self._fixed - 1] = 0
            if last is not None:
                overlap = self._products(moves, metric.matrix @ last).sum()
                self._time_step = (
                    OPTIONS.shrink * self._time_step
                    if overlap < 0
                    else min(OPTIONS.grow * self._time_step, 1.0)
                )
            moves = np.array(
                [
                    admissible_step(functional, x, v)
                    for x, v in zip(before[1:-1], moves, strict=True)
                ]
            )
            last, self.path = moves, before + np.pad(moves, ((1, 1), (0, 0)))
            # First order is enough for the weights of the spacing.
            self.energies = self.energies + np.pad(self._products(gradients, moves) / 2, 1)
            self._reparametrise(len(before))
            across = np.abs(self._products(gradients, descents))
            height = self.energies.max() - max(self.energies[0], self.energies[-1])
            scale = np.maximum(abs(height), np.abs(self.energies[1:-1] - self.energies.max()))
            report(step / steps, f"barrier {self.energies.max() - self.energies[0]:.6g}")
            moving = np.arange(1, len(before) - 1) != self._fixed
            if (across / scale)[moving].max() <= OPTIONS.converged:
                return True
        return False

    def _reparametrise(self, images: int) -> None:
        """Space the images equally in an arclength that is weighted towards the top of the path."""
        chords = np.diff(self.path, axis=0)
        lengths = np.sqrt(self._products(chords, self._functional.metric.matrix @ chords))
        top = self.energies.max()
        height = max(
            top - max(self.energies[0], self.energies[-1]),
            OPTIONS.min_barrier * np.ptp(self.energies),
        )
        depth = (top - (self.energies[1:] + self.energies[:-1]) / 2) / (height or 1.0)
        arc = np.cumsum([0, *(lengths / (1 + depth) ** OPTIONS.thinning)])
        if self._fixed is None:
            targets = np.linspace(0, arc[-1], images)
        else:
            ends = [0, self._fixed, images - 1]
            targets = np.interp(np.arange(images), ends, arc[ends])
        position = np.interp(targets, arc, np.arange(len(arc)))
        left = np.minimum(position.astype(int), len(chords) - 1)
        between = self.path[left] + (position - left)[:, None] * chords[left]
        nearest = self.path[np.rint(position).astype(int)]
        self.path = np.array([self._state(*pair) for pair in zip(between, nearest, strict=True)])
        self.energies = np.array([self._functional.value(x) for x in self.path])

    def _on_constraints(self, path: Array, images: int) -> Array:
        """A path retracted to nonlinear constraints, with the gaps that this opens bisected."""
        functional = self._functional
        states = [x for x in map(functional.retract, path) if is_admissible(functional, x)]
        for _ in range(OPTIONS.bisections * images):
            chords = np.diff(states, axis=0)
            lengths = np.sqrt(self._products(chords, functional.metric.matrix @ chords))
            i = int(lengths.argmax())
            if lengths[i] <= lengths.sum() / images:
                break
            states.insert(i + 1, self._state(states[i] + chords[i] / 2, states[i]))
        return np.array(states)

    def _state(self, x: Array, instead: Array) -> Array:
        state = self._functional.retract(x)
        return (
            state if is_admissible(self._functional, state) else self._functional.retract(instead)
        )

    def _products(self, a: Array, b: Array) -> Array:
        return total(self._functional.comm, np.einsum("ij,ij->i", a, b))
