"""A string of states that sinks into the minimum energy path between its ends."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ..cells import bounding_box
from ..discretization.eigen import Eigenproblem
from ..discretization.elements import FiniteElements
from ..parallel import Array, dot, largest, total
from ..progress import Report, silently
from .dynamics import canonical

# The unstable modes that first paths bow along; each costs two strings.
_BOWS = 2
_SAMPLES = np.linspace(0, 1, 41)[:, None]


class String:
    """Images that descend across the path, and are spread along it again after each step.

    Attributes:
        path: The images, one a row.
        energies: Their energies.
    """

    def __init__(self, space: FiniteElements, path: Array, images: int) -> None:
        self._space, self._pace = space, 0.7
        self._anchor: int | None = None
        self.path, self.energies = path, np.array([space.energy(x) for x in path])
        self._spread(images)

    def anchor(self, position: int, x: Array) -> None:
        """Put a saddle in place of an image, and keep it there."""
        self._anchor = position
        self.path[position], self.energies[position] = x, self._space.energy(x)

    def relax(self, steps: int, report: Report = silently) -> bool:
        """Iterate, and tell whether the images have come to rest."""
        space, metric, last = self._space, self._space.metric, None
        reach = 0.15 * largest(space.comm, np.ptp(self.path, axis=0))
        for step in range(steps):
            before = self.path
            gradients = np.array([space.gradient(x) for x in before[1:-1]])
            falls = -metric.riesz(gradients)
            # Differences towards the higher neighbour keep the string free of kinks.
            chords = np.diff(before, axis=0)
            rising = (self.energies[2:] > self.energies[:-2])[:, None]
            tangents = np.where(rising, chords[1:], chords[:-1])
            lengths = np.sqrt(self._products(tangents, metric.matrix @ tangents))
            slopes = self._products(gradients, tangents) / lengths
            falls += (slopes / lengths)[:, None] * tangents
            sizes = np.array([largest(space.comm, np.abs(fall)) for fall in falls])
            with np.errstate(divide="ignore"):
                paces = np.minimum.reduce(
                    [lengths / np.abs(slopes), reach / sizes, np.ones(len(sizes))]
                )
            moves = self._pace * paces[:, None] * falls
            if self._anchor is not None:
                moves[self._anchor - 1] = 0
            if last is not None:
                swing = self._products(moves, metric.matrix @ last).sum()
                self._pace = 0.7 * self._pace if swing < 0 else min(1.05 * self._pace, 1.0)
            last, self.path = moves, before + np.pad(moves, ((1, 1), (0, 0)))
            # First order is enough for the weights of the spacing.
            self.energies = self.energies + np.pad(self._products(gradients, moves) / 2, 1)
            self._spread(len(before))
            across = np.abs(self._products(gradients, falls))
            height = self.energies.max() - max(self.energies[0], self.energies[-1])
            scale = np.maximum(abs(height), np.abs(self.energies[1:-1] - self.energies.max()))
            report(step / steps, f"barrier {self.energies.max() - self.energies[0]:.6g}")
            moving = np.arange(1, len(before) - 1) != self._anchor
            if (across / scale)[moving].max() <= 2e-3:
                return True
        return False

    def _spread(self, images: int) -> None:
        """Equal steps in a length that counts more near the top, where a nucleus may be small."""
        chords = np.diff(self.path, axis=0)
        lengths = np.sqrt(self._products(chords, self._space.metric.matrix @ chords))
        top = self.energies.max()
        height = max(top - max(self.energies[0], self.energies[-1]), 1e-3 * np.ptp(self.energies))
        depth = (top - (self.energies[1:] + self.energies[:-1]) / 2) / (height or 1.0)
        arc = np.cumsum([0, *(lengths / (1 + depth) ** 0.75)])
        if self._anchor is None:
            targets = np.linspace(0, arc[-1], images)
        else:
            ends = [0, self._anchor, images - 1]
            targets = np.interp(np.arange(images), ends, arc[ends])
        place = np.interp(targets, arc, np.arange(len(arc)))
        left = np.minimum(place.astype(int), len(chords) - 1)
        self.path = self.path[left] + (place - left)[:, None] * chords[left]
        self.energies = np.array([self._space.energy(x) for x in self.path])

    def _products(self, a: Array, b: Array) -> Array:
        return total(self._space.comm, np.einsum("ij,ij->i", a, b))


def guided_path(space: FiniteElements, a: Array, middle: Array, b: Array) -> Array:
    """The path through a given state, without a symmetry that would hold it on a ridge."""
    s = _SAMPLES
    straight = np.where(s < 0.5, a + 2 * s * (middle - a), b + (2 - 2 * s) * (middle - b))
    return straight + 0.05 * _wobble(space, a, b)


def _wobble(space: FiniteElements, a: Array, b: Array) -> Array:
    return 0.02 * space.metric.norm(b - a) * np.sin(np.pi * _SAMPLES) * space.noise(0)


def bowed_paths(space: FiniteElements, a: Array, b: Array) -> Iterator[Array]:
    """The straight path, and arcs that go round its top along the most unstable modes there."""
    straight = a + _SAMPLES * (b - a)
    yield straight + _wobble(space, a, b)
    top = straight[np.argmax(np.nan_to_num([space.energy(x) for x in straight], nan=-np.inf))]
    values, modes = Eigenproblem(space, space.hessian(top), 1e-3).lowest(_BOWS + 2)
    chord = (b - a) / math.sqrt(dot(space.comm, b - a, space.mass @ (b - a)))
    radius = dot(space.comm, b - a, space.mass @ chord) / 2
    modes = np.vstack(list(canonical(space, values, modes)))[values < 0]
    overlaps = dot(space.comm, modes, space.mass @ chord)
    across = (modes - overlaps[:, None] * chord)[overlaps**2 < 0.5]
    for mode, sign in itertools.product(across[:_BOWS], (1, -1)):
        bow = sign * radius * np.sin(np.pi * _SAMPLES) * mode
        yield straight + bow + _wobble(space, a, b)


def front_paths(space: FiniteElements, a: Array, b: Array) -> Iterator[Array]:
    """Paths on which `b` grows from a corner or from the centre."""
    s, wobble = _SAMPLES, _wobble(space, a, b)
    low, high = bounding_box(space.problem.mesh)
    dim, shares = space.solvers.dim, np.ones((space.problem.components, 1))
    corners = [
        np.where([*far, 0, 0][:3], high, low) for far in itertools.product((0, 1), repeat=dim)
    ]
    width = 2 * np.sqrt(space.problem._least_diffusion / (space.curvature + space.floor))
    # The centre is a little off, so that its front is not symmetric either.
    for seed in (
        *corners[: 1 if space.problem.periodic else None],
        low + [0.49, 0.47, 0.48] * (high - low),
    ):
        distance = space.interpolant(
            lambda x, seed=seed: shares * np.linalg.norm(x - seed[:, None], axis=0)
        )
        near, far = -largest(space.comm, -distance), largest(space.comm, distance)
        radii = near - 2 * width + (far - near + 4 * width) * s**2
        blend = (1 + np.tanh((radii - distance) / width)) / 2
        blend = (blend - blend[0]) / (blend[-1] - blend[0])
        yield np.array([space.admissible(x) for x in a + blend * (b - a)]) + 0.05 * wobble
