"""The sizes to which the flows' tolerances are relative. Everything here is collective.

A flow's origin suits its first state, but the mean of u may then go anywhere. So a state is
measured by its fluctuation about its present mean, and the mean counts only while it moves. A
component with Dirichlet data is measured from the origin, which is their midrange. |u| itself
serves only to bound rounding errors.
"""

import math

import numpy as np

from ..discretization.protocol import Split
from ..support.parallel import Array

# A fluctuation below this fraction of |u| has lost half of its digits, and is not resolved.
_UNRESOLVED = 1e-8
# The relative rounding errors of a sum over all cells, and of one term of the potential.
_SUM_ROUNDING, _TERM_ROUNDING = 1e-13, 1e-15


def fluctuation(space: Split, x: Array) -> float:
    """The L² norm of u less its mean, or in a component with Dirichlet data less the origin."""
    return math.sqrt(abs(space.mass.square(x - space.free_means(x) @ space.constants())))


def mean_norm(space: Split, x: Array) -> float:
    """The L² norm of the constant that `fluctuation` leaves out of a state or a variation."""
    return float(np.linalg.norm(space.free_means(x))) * math.sqrt(space.volume)


def motion(space: Split, x: Array, speed: float, elapsed: float) -> float:
    """The L² distance of the mean from the origin, or if less what it covers at its present speed
    in the elapsed time. That vanishes for a mean that is conserved or has come to rest.
    """
    return min(mean_norm(space, x), speed * elapsed)


def quickest_rate(space: Split, x: Array, curvature: float, moved: float) -> float:
    """The larger of |F''| and the fluctuation's Rayleigh quotient, for the mobility one.

    A mean that has only begun to move keeps its speed for a time of about the inverse of that.

    Args:
        moved: The L² norm, not zero, of a step of the mean; a fluctuation far below it is ignored.
    """
    energy = math.hypot(space.deviation(x), lowest_wave(space) * moved)
    return max(curvature, (energy / math.hypot(fluctuation(space, x), moved)) ** 2)


def magnitude(space: Split, x: Array) -> float:
    """A bound on the L² norm of u itself, to which rounding errors are proportional."""
    return (float(np.abs(space.origin).max()) + space.peak(x)) * math.sqrt(space.volume)


def least_resolved(space: Split, x: Array) -> float:
    """The L² norm below which a fluctuation may be rounding, and needs no mesh."""
    return _UNRESOLVED * magnitude(space, x)


def lowest_wave(space: Split) -> float:
    """The energy norm over the L² norm, for a wave as long as the domain."""
    return math.sqrt(space.least_diffusion) / math.dist(*space.corners)


def energy_rounding(space: Split, energy: float, curvature: float) -> float:
    """A bound on the rounding error of an energy whose potential has this curvature.

    Written as a polynomial in u, a potential has terms of the size F'' u², which cancel.
    """
    terms = curvature * float(space.origin @ space.origin) * space.volume
    return _SUM_ROUNDING * abs(energy) + _TERM_ROUNDING * terms
