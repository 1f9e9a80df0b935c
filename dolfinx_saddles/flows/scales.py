"""The norms to which the flows' tolerances are relative. Everything here is collective.

The origin c of a flow suits its first state, but the mean ū may then go anywhere. So a state is
measured by its fluctuation u - ū, and the mean counts only while it moves. A component with
Dirichlet data has ū = c, their midrange. |u| itself serves only to bound rounding errors.
"""

import math

import numpy as np

from ..discretization.base import Discretization
from ..support.parallel import Array
from .stepper import TimeStep

# A fluctuation below this fraction of |u| has lost half of its digits.
_NOISE_FLOOR = 1e-8
# The relative rounding error of a sum over all cells.
_SUM_ROUNDING = 1e-13
# The relative rounding error of one term of the potential.
_TERM_ROUNDING = 1e-15


def fluctuation(functional: Discretization, x: Array) -> float:
    """‖u - ū‖ in L²."""
    constant = functional.free_means(x) @ functional.space.constants()
    return math.sqrt(abs(functional.mass.square(x - constant)))


def mean_norm(functional: Discretization, x: Array) -> float:
    """‖ū - c‖ in L² for a state; the norm of the mean for a variation."""
    return float(np.linalg.norm(functional.free_means(x))) * math.sqrt(functional.volume)


def mean_speed(step: TimeStep) -> float:
    """‖dū/dt‖ in L² over a step."""
    return mean_norm(step.end.functional, step.end.x - step.start.x) / step.dt


def mean_displacement(step: TimeStep, t0: float) -> float:
    """min(‖ū - c‖, ‖dū/dt‖ (t - t0)) after a step: zero for a mean that is conserved or at rest."""
    return min(mean_norm(step.end.functional, step.end.x), mean_speed(step) * (step.end.t - t0))


def solution_norm(step: TimeStep, t0: float) -> float:
    """The L² size of u after a step: its fluctuation and the displacement of its mean together."""
    return math.hypot(fluctuation(step.end.functional, step.end.x), mean_displacement(step, t0))


def fastest_rate(functional: Discretization, x: Array, curvature: float, mean_step: float) -> float:
    """The larger of |F''| and the Rayleigh quotient of u - ū: an inverse time, for mobility one.

    Args:
        mean_step: The L² norm, not zero, of a step of ū. A fluctuation far below it is ignored.
    """
    energy = math.hypot(functional.deviation(x), lowest_wavenumber(functional) * mean_step)
    return max(curvature, (energy / math.hypot(fluctuation(functional, x), mean_step)) ** 2)


def magnitude(functional: Discretization, x: Array) -> float:
    """An upper bound on ‖u‖ in L², to which rounding errors are proportional."""
    largest = float(np.abs(functional.space.origin).max()) + functional.space.peak(x)
    return largest * math.sqrt(functional.volume)


def noise_floor(functional: Discretization, x: Array) -> float:
    """The L² norm below which a fluctuation may be rounding error."""
    return _NOISE_FLOOR * magnitude(functional, x)


def lowest_wavenumber(functional: Discretization) -> float:
    """√diffusion / diameter: the energy norm over the L² norm for a wave as long as the domain."""
    return math.sqrt(functional.least_diffusion) / math.dist(*functional.space.corners)


def energy_rounding(functional: Discretization, energy: float, curvature: float) -> float:
    """A bound on the rounding error of an energy whose potential has |F''| = `curvature`.

    Written as a polynomial in u, a potential has terms of the size F'' u², which cancel.
    """
    terms = curvature * float(functional.space.origin @ functional.space.origin) * functional.volume
    return _SUM_ROUNDING * abs(energy) + _TERM_ROUNDING * terms
