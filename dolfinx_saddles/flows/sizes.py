"""The sizes to which the flows' tolerances are relative. Everything here is collective.

A flow's origin suits its first state, but the mean of u may then go anywhere. So a state is
measured by its fluctuation about its present mean, and the mean counts only while it moves. A
component with Dirichlet data is measured from the origin, which is their midrange. |u| itself
serves only to bound rounding errors.
"""

import math

import numpy as np

from ..discretization.split import SplitEnergy
from ..support.parallel import Array

# A fluctuation below this fraction of |u| has lost half of its digits, and is not resolved.
_UNRESOLVED = 1e-8
# The relative rounding errors of a sum over all cells, and of one term of the potential.
_SUM_ROUNDING, _TERM_ROUNDING = 1e-13, 1e-15


def fluctuation(functional: SplitEnergy, x: Array) -> float:
    """The L² norm of u less its mean, or in a component with Dirichlet data less the origin."""
    return math.sqrt(
        abs(functional.mass.square(x - functional.free_means(x) @ functional.space.constants()))
    )


def mean_norm(functional: SplitEnergy, x: Array) -> float:
    """The L² norm of the constant that `fluctuation` leaves out of a state or a variation."""
    return float(np.linalg.norm(functional.free_means(x))) * math.sqrt(functional.volume)


def motion(functional: SplitEnergy, x: Array, speed: float, elapsed: float) -> float:
    """The L² distance of the mean from the origin, or if less what it covers at its present speed
    in the elapsed time. That vanishes for a mean that is conserved or has come to rest.
    """
    return min(mean_norm(functional, x), speed * elapsed)


def quickest_rate(functional: SplitEnergy, x: Array, curvature: float, moved: float) -> float:
    """The larger of |F''| and the fluctuation's Rayleigh quotient, for the mobility one.

    A mean that has only begun to move keeps its speed for a time of about the inverse of that.

    Args:
        moved: The L² norm, not zero, of a step of the mean; a fluctuation far below it is ignored.
    """
    energy = math.hypot(functional.deviation(x), lowest_wave(functional) * moved)
    return max(curvature, (energy / math.hypot(fluctuation(functional, x), moved)) ** 2)


def magnitude(functional: SplitEnergy, x: Array) -> float:
    """A bound on the L² norm of u itself, to which rounding errors are proportional."""
    return (float(np.abs(functional.space.origin).max()) + functional.space.peak(x)) * math.sqrt(
        functional.volume
    )


def least_resolved(functional: SplitEnergy, x: Array) -> float:
    """The L² norm below which a fluctuation may be rounding, and needs no mesh."""
    return _UNRESOLVED * magnitude(functional, x)


def lowest_wave(functional: SplitEnergy) -> float:
    """The energy norm over the L² norm, for a wave as long as the domain."""
    return math.sqrt(functional.least_diffusion) / math.dist(*functional.space.corners)


def energy_rounding(functional: SplitEnergy, energy: float, curvature: float) -> float:
    """A bound on the rounding error of an energy whose potential has this curvature.

    Written as a polynomial in u, a potential has terms of the size F'' u², which cancel.
    """
    terms = curvature * float(functional.space.origin @ functional.space.origin) * functional.volume
    return _SUM_ROUNDING * abs(energy) + _TERM_ROUNDING * terms
