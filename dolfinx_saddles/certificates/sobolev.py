"""Explicit Sobolev constants, ‖v‖_p ≤ C_p ‖v‖ on H¹₀, and bounds on the higher terms of E."""

import math

import numpy as np

from ..support.parallel import Array, largest, total
from .polynomial import Interval
from .semilinear import CRITICAL_EXPONENT, SemilinearProblem
from .simplices import Piecewise, Simplices

# The first zero of the radial eigenfunction of the unit ball, rounded down; and the ball's volume.
_BALLS = {1: (math.pi / 2, 2.0), 2: (2.404825557, math.pi), 3: (math.pi, 4 * math.pi / 3)}
# Every exponent gives a bound; these multiples of the least admissible one are tried.
_EXPONENT_FACTORS = (1, 9 / 8, 4 / 3, 3 / 2, 2, 4, 8)


class Embeddings:
    """Embedding constants for any open set with the domain's measure and bounding box.

    Creating them is collective.

    Attributes:
        friedrichs: C₂ = (λ + c)^-½, for a lower bound λ on the first Dirichlet eigenvalue.
    """

    def __init__(self, pde: SemilinearProblem, simplices: Simplices) -> None:
        self._dim, self._reaction, comm = simplices.dim, pde.reaction, simplices.comm
        self._jacobian = math.sqrt(np.linalg.det(pde.diffusion))
        self._volume = total(comm, simplices.volumes.sum()) / self._jacobian
        y = (simplices.corners @ simplices.scaling).reshape(-1, self._dim).T
        of_box = sum((math.pi / (largest(comm, c) + largest(comm, -c))) ** 2 for c in y)
        zero, ball = _BALLS[self._dim]
        # Faber and Krahn: no set of the same measure has a lower first eigenvalue than the ball.
        of_ball = zero**2 * (ball / self._volume) ** (2 / self._dim)
        self.friedrichs = 1 / math.sqrt(max(of_box, of_ball) + self._reaction)

    def __call__(self, p: float) -> float:
        """C_p = C₂^θ C_P^(1 - θ) for p > 2, where 1/p = θ/2 + (1 - θ)/P, at the best P tried."""
        bounds = []
        for high in [math.inf] if self._dim == 1 else self.exponents(p):
            theta = (1 / p - 1 / high) / (1 / 2 - 1 / high)
            constant = self._uniform() if self._dim == 1 else self._talenti(high)
            bounds.append(self.friedrichs**theta * constant ** (1 - theta))
        return min(bounds)

    def exponents(self, least: float) -> list[float]:
        """The exponents to try, from `least` up to at most the critical one."""
        most = CRITICAL_EXPONENT if self._dim == 3 else math.inf
        return [min(least * factor, most) for factor in _EXPONENT_FACTORS]

    def _uniform(self) -> float:
        """C_∞ in one dimension, where v² ≤ |Ω|/4 ∫ v'² and v² ≤ (∫ v² ∫ v'²)^½."""
        square = self._volume / 4
        if self._reaction:
            square = min(square, 1 / (2 * math.sqrt(self._reaction)))
        return math.sqrt(square / self._jacobian)

    def _talenti(self, p: float) -> float:
        """Talenti's best constant from W^(1,q) to L^p, and Hölder's inequality from q to 2."""
        n, gamma = self._dim, math.gamma
        q = n * p / (n + p)
        gammas = gamma(1 + n / 2) * gamma(n) / (gamma(n / q) * gamma(1 + n - n / q))
        factor = n ** (-1 / q) / math.sqrt(math.pi) * ((q - 1) / (n - q)) ** (1 - 1 / q)
        best = factor * gammas ** (1 / n)
        return best * self._volume ** (1 / q - 1 / 2) * self._jacobian ** (1 / p - 1 / 2)


def higher_terms(
    pde: SemilinearProblem, simplices: Simplices, w: Piecewise, embeddings: Embeddings
) -> dict[int, float]:
    """For each n ≥ 3 a bound b_n with |∫ a_n v₁ ⋯ v_n| ≤ b_n ‖v₁‖ ⋯ ‖v_n‖. Collective.

    Here F(w + v) = Σ a_n vⁿ. Hölder's inequality gives b_n = ‖a_n‖_r C_pⁿ with 1/r + n/p = 1.
    """
    potential, terms = pde.potential, {}
    series = potential.taylor(simplices.bounds(w), simplices.boxes, potential.degree(1, of_x=0))
    for n, coefficient in enumerate(series[3:], start=3):
        sizes = np.broadcast_to(Interval.of(coefficient).size, simplices.count)
        exponents = embeddings.exponents(n)
        terms[n] = min(_norm(simplices, sizes, 1 - n / p) * embeddings(p) ** n for p in exponents)
    return terms


def _norm(simplices: Simplices, sizes: Array, inverse: float) -> float:
    """The L^r norm of a function that is constant on each cell, for 1/r = `inverse`."""
    top = largest(simplices.comm, sizes)
    if not (inverse and top):
        return top
    integral = total(simplices.comm, simplices.volumes @ (sizes / top) ** (1 / inverse))
    return top * integral**inverse
