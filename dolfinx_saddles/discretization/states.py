"""What every method does with states and variations, on any discretization. All is collective."""

import math

import numpy as np

from ..geometry.fields import Field
from ..support.parallel import Array, anywhere, dot
from .protocol import Discretization, System

# A step that is still too long at 2⁻⁴⁰ starts on the very edge of where the energy is defined.
_MOST_HALVINGS = 40
# A state within this fraction of the amplitude from the origin is too small to give a scale.
_AT_THE_ORIGIN = 1e-6


def noise(space: Discretization, seed: int) -> Array:
    """A smooth random variation of length one."""
    smooth = space.metric.riesz(space.random_force(seed))
    return smooth / space.metric.norm(smooth)


def height(space: Discretization, x: Array) -> float:
    """max |u - origin|; at the origin, the distance at which the energy becomes nonlinear."""
    peak = space.peak(x)
    return peak if peak > _AT_THE_ORIGIN * space.amplitude else space.amplitude


def extent(space: Discretization, x: Array) -> float:
    """The norm of u - origin; at the origin, that of the smallest states which are nonlinear."""
    if space.peak(x) > _AT_THE_ORIGIN * space.amplitude:
        return space.norm(x)
    return space.amplitude / space.peak(noise(space, 0), variation=True)


def l2_length(space: Discretization, v: Array) -> float:
    """The L² norm of a variation."""
    return math.sqrt(abs(dot(space.comm, v, space.mass @ v)))


def is_state(system: System, x: Array) -> bool:
    """Whether `retracted` has found one."""
    return not anywhere(system.comm, np.isnan(x))


def shortened(system: System, x: Array, step: Array) -> Array:
    """A step from `x`, halved until it ends at a state at which the energy is defined."""
    for _ in range(_MOST_HALVINGS):
        end = x + step
        if (state := system.retracted(end)) is end or is_state(system, state):
            break
        step = step / 2
    return step


def beyond(x: Array, behind: Array, share: float) -> Array:
    """`x`, moved on by this share of its distance from `behind`."""
    moved = x - behind
    moved *= share
    moved += x
    return moved


def finite_state(space: Discretization, field: Field, name: str) -> Array:
    """The state of a field, unless the energy is not defined there."""
    x = space.state(field, name)
    if not math.isfinite(space.energy(x)) or anywhere(space.comm, ~np.isfinite(space.gradient(x))):
        raise ValueError(
            f"The potential or its derivative is NaN or infinite at {name}. Check the potential, "
            "and keep u within its range."
        )
    return x
