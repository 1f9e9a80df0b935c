"""Initial paths for a string. None has a symmetry that would keep it on a ridge."""

import itertools
from collections.abc import Iterator

import numpy as np

from ...core.functional import Functional
from ...core.states import l2_norm, random_variation
from ...support.parallel import Array, dot
from ..morse import DIRECTION_TOL
from ..neighbours import canonical_bases

SAMPLES = np.linspace(0, 1, 41)[:, None]
# The unstable modes that first paths bow along; each costs two strings.
_BOWS = 2
# Noise of this fraction of a path's length breaks its symmetry; one with a shape needs less.
_NOISE, _FAINT_NOISE = 0.02, 0.001


def guided_path(functional: Functional, a: Array, middle: Array, b: Array) -> Array:
    """The path through a given state."""
    s = SAMPLES
    straight = np.where(s < 0.5, a + 2 * s * (middle - a), b + (2 - 2 * s) * (middle - b))
    return straight + perturbation(functional, a, b)


def bowed_paths(functional: Functional, a: Array, b: Array) -> Iterator[Array]:
    """The straight path, and arcs that go round its top along the most unstable modes there."""
    straight, noise = a + SAMPLES * (b - a), perturbation(functional, a, b, _NOISE)
    yield straight + noise
    states = [functional.retract(x) for x in straight]
    top = states[np.argmax(np.nan_to_num([functional.value(x) for x in states], nan=-np.inf))]
    values, modes = functional.hessian(top).eigenpairs(_BOWS + 2, DIRECTION_TOL)
    length = l2_norm(functional, b - a)
    chord = (b - a) / length
    modes = np.vstack(list(canonical_bases(functional, values, modes)))[values < 0]
    overlaps = dot(functional.comm, modes, functional.mass @ chord)
    across = (modes - overlaps[:, None] * chord)[overlaps**2 < 0.5]
    for mode, sign in itertools.product(across[:_BOWS], (1, -1)):
        yield straight + sign * length / 2 * np.sin(np.pi * SAMPLES) * mode + noise


def perturbation(functional: Functional, a: Array, b: Array, size: float = _FAINT_NOISE) -> Array:
    """Noise for the states of a path from `a` to `b`, of a size relative to its length."""
    envelope = size * functional.metric.norm(b - a) * np.sin(np.pi * SAMPLES)
    return envelope * random_variation(functional, 0)
