"""Operations on the states and variations of any functional. All are collective."""

import math

import numpy as np

from ..support.parallel import Array, anywhere, dot
from .functional import Functional, System

# A step that is still too long at 2⁻⁴⁰ starts on the very edge of where the energy is defined.
_MOST_HALVINGS = 40
# A state within this fraction of the amplitude from the origin is too small to give a scale.
_AT_THE_ORIGIN = 1e-6


def random_variation(functional: Functional, seed: int) -> Array:
    """A smooth random variation, of length one in the metric."""
    smooth = functional.metric.riesz(functional.random_residual(seed))
    return smooth / functional.metric.norm(smooth)


def generic_weights(functional: Functional, modes: Array, seed: int = 0) -> Array:
    """Coefficients for a combination of modes that has no symmetry.

    They project fixed noise, so the combination does not depend on the basis of an eigenspace.
    """
    return dot(functional.comm, modes, functional.mass @ random_variation(functional, seed))


def max_norm_scale(functional: Functional, x: Array) -> float:
    """max |u - origin|; at the origin, the amplitude at which the energy becomes nonlinear."""
    peak = functional.space.peak(x)
    return peak if peak > _AT_THE_ORIGIN * functional.amplitude else functional.amplitude


def norm_scale(functional: Functional, x: Array) -> float:
    """The norm of a state; at the origin, that of a smooth state of the energy's amplitude."""
    if functional.space.peak(x) > _AT_THE_ORIGIN * functional.amplitude:
        return functional.norm(x)
    return functional.amplitude / functional.space.max_norm(random_variation(functional, 0))


def l2_norm(functional: Functional, v: Array) -> float:
    """√(vᵀ M v), for a variation."""
    return math.sqrt(abs(dot(functional.comm, v, functional.mass @ v)))


def is_admissible(system: System, x: Array) -> bool:
    """Whether a result of `retract` is a state, and not NaN."""
    return not anywhere(system.comm, np.isnan(x))


def vanishes_at_zero(system: System, length: int) -> bool:
    """Whether x = 0 is a state and an exact root; `length` counts this rank's unknowns."""
    zero = np.zeros(length)
    if anywhere(system.comm, system.gradient(zero)):
        return False
    return not anywhere(system.comm, system.retract(zero))


def admissible_step(system: System, x: Array, step: Array) -> Array:
    """A step from `x`, halved until it ends at a state at which the energy is defined."""
    for _ in range(_MOST_HALVINGS):
        if is_admissible(system, system.retract(x + step)):
            break
        step = step / 2
    return step


def finite_state(functional: Functional, field: object, name: str) -> Array:
    """The state of a user's field; a `ValueError` if the energy is not defined there."""
    return require_finite(functional, functional.state(field, name), name)


def require_finite(functional: Functional, x: Array, name: str) -> Array:
    """Return a state, or refuse it unless the energy and its derivative are defined there."""
    finite = math.isfinite(functional.value(x))
    if not finite or anywhere(functional.comm, ~np.isfinite(functional.gradient(x))):
        raise ValueError(
            f"The potential or its derivative is NaN or infinite at {name}. Check the potential, "
            "and keep u within its range."
        )
    return x
