"""Paths to start a string from. None has a symmetry that would hold it on a ridge."""

import itertools
from collections.abc import Iterator

import numpy as np

from ...discretization.protocol import Discretization
from ...discretization.states import l2_length, noise
from ...support.parallel import Array, dot, largest
from ..morse import ROUGH
from ..neighbours import canonical

_SAMPLES = np.linspace(0, 1, 41)[:, None]
# The unstable modes that first paths bow along; each costs two strings.
_BOWS = 2
# Noise of this share of a path's length breaks its symmetry; one with a shape needs less.
_WOBBLE, _FAINT_WOBBLE = 0.02, 0.001
# The centre is a little off, so that its front is not symmetric either.
_CENTRE = np.array([0.49, 0.47, 0.48])


def guided_path(space: Discretization, a: Array, middle: Array, b: Array) -> Array:
    """The path through a given state."""
    s = _SAMPLES
    straight = np.where(s < 0.5, a + 2 * s * (middle - a), b + (2 - 2 * s) * (middle - b))
    return straight + _wobble(space, a, b, _FAINT_WOBBLE)


def bowed_paths(space: Discretization, a: Array, b: Array) -> Iterator[Array]:
    """The straight path, and arcs that go round its top along the most unstable modes there."""
    straight, wobble = a + _SAMPLES * (b - a), _wobble(space, a, b, _WOBBLE)
    yield straight + wobble
    states = [space.retracted(x) for x in straight]
    top = states[np.argmax(np.nan_to_num([space.energy(x) for x in states], nan=-np.inf))]
    values, modes = space.hessian(top).lowest(_BOWS + 2, ROUGH)
    length = l2_length(space, b - a)
    chord = (b - a) / length
    modes = np.vstack(list(canonical(space, values, modes)))[values < 0]
    overlaps = dot(space.comm, modes, space.mass @ chord)
    across = (modes - overlaps[:, None] * chord)[overlaps**2 < 0.5]
    for mode, sign in itertools.product(across[:_BOWS], (1, -1)):
        yield straight + sign * length / 2 * np.sin(np.pi * _SAMPLES) * mode + wobble


def front_paths(space: Discretization, a: Array, b: Array) -> Iterator[Array]:
    """Paths on which `b` grows from a corner or from the centre."""
    problem, width, wobble = space.problem, 2 * space.width, _wobble(space, a, b, _FAINT_WOBBLE)
    low, high = space.corners
    sides = itertools.product((0, 1), repeat=problem.mesh.topology.dim)
    corners = [np.where([*far, 0, 0][:3], high, low) for far in sides]
    for seed in (*corners[: 1 if problem.periodic else None], low + _CENTRE * (high - low)):
        distance = np.linalg.norm(space.nodes - seed[:, None], axis=0)
        near, far = -largest(space.comm, -distance), largest(space.comm, distance)
        radii = near - 2 * width + (far - near + 4 * width) * _SAMPLES**2
        blend = (1 + np.tanh((radii - distance) / width)) / 2
        blend = (blend - blend[0]) / (blend[-1] - blend[0])
        yield np.array([a + space.scaled(b - a, weights) for weights in blend]) + wobble


def _wobble(space: Discretization, a: Array, b: Array, share: float) -> Array:
    return share * space.metric.norm(b - a) * np.sin(np.pi * _SAMPLES) * noise(space, 0)
