"""Laplace's approximation of the Gibbs measure about a critical point. All is collective.

A point with k zero modes has the weight Z exp(-E / T), where up to a factor that all points share

    Z = (volume of its orbit) (2πT)^(-k/2) / √|det H|.

The determinant is the product of the other eigenvalues of H φ = λ M φ on the constraints' tangent
space. A cutoff c divides it by that of all λ + c (Pauli and Villars).
"""

import math
from typing import NamedTuple

import numpy as np

from ..algorithms.morse import Morse
from ..core.states import is_admissible, norm_scale
from ..discretization.base import Discretization
from ..support.errors import ConvergenceError
from ..support.parallel import Array, dot

# Taylor coefficients are taken from a displacement of this fraction of the state's norm.
_DISPLACEMENT = 0.01
# So many stable modes of each point are tested for anharmonicity.
STABLE_MODES = 4


def log_determinant(
    functional: Discretization, x: Array, morse: Morse, cutoff: float | None
) -> float:
    """log |det H| at a point whose null modes are all those of a symmetry."""
    own, other = functional.hessian(x).determinants(morse.null_modes, cutoff)
    if other.negative:
        raise ValueError(
            f"cutoff={cutoff} must exceed the modulus of the saddle's negative eigenvalue, "
            f"{-morse.values[0]:.4g}, and should lie far above it."
        )
    if own.negative != morse.index:
        raise ConvergenceError(
            f"The Hessian has {own.negative} negative pivot(s) at a point of index {morse.index}."
        )
    return own.logarithm - other.logarithm


class SoftMode(NamedTuple):
    """The energy λ a² / 2 + cubic a³ + quartic a⁴ along a mode, with all others relaxed.

    Attributes:
        position: That of the mode among the point's eigenpairs.
    """

    position: int
    cubic: float
    quartic: float

    def anharmonicity(self, value: float, temperature: float) -> float:
        """The higher terms over T at the thermal amplitude a = √(T / |λ|).

        They weigh as in the first correction to Laplace's approximation, which is thrice this.
        """
        square = temperature / abs(value)
        of_cubic = 2.5 * self.cubic**2 * square**3 / temperature**2
        return abs(self.quartic) * square**2 / temperature + of_cubic


def soft_modes(functional: Discretization, x: Array, morse: Morse) -> list[SoftMode]:
    """The expansions along the unstable and the softest stable modes, by central differences.

    One Newton step relaxes the other modes, as in a Lyapunov-Schmidt reduction to fourth order.
    """
    comm, hessian, energy = functional.comm, functional.hessian(x), functional.value(x)
    solve, expansions = hessian.solver(), []
    stable = range(morse.index + morse.nullity, len(morse.values))[:STABLE_MODES]
    for position in (*range(morse.index), *stable):
        mode = morse.modes[position]
        fixed, image = np.vstack([mode, morse.null_modes]), hessian @ mode
        step = _DISPLACEMENT * norm_scale(functional, x) / functional.metric.norm(mode)
        excesses = []
        for a in step, -step:
            if not is_admissible(functional, y := functional.retract(x + a * mode)):
                break
            force = functional.gradient(y) - a * image
            force = force - dot(comm, fixed, force) @ (functional.mass @ fixed)
            harmonic = a**2 * dot(comm, mode, image) / 2
            relaxed = functional.value(y) - dot(comm, force, solve(force)) / 2
            excesses.append(float(relaxed - energy - harmonic))
        if len(excesses) == 2 and math.isfinite(sum(excesses)):
            odd, even = (excesses[0] - excesses[1]) / 2, sum(excesses) / 2
            expansions.append(SoftMode(position, odd / step**3, even / step**4))
    return expansions
