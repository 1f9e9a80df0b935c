"""The Newton-Kantorovich theorem, through a majorant in the distance t from the approximation."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

# The number of bisection steps, which find a distance to the last digit.
_BISECTION_STEPS = 60


@dataclass(frozen=True)
class Majorant:
    """The function γt - G(t) with G(t) = Σ n b_n tⁿ⁻¹, which is concave for t ≥ 0.

    Attributes:
        gap: γ = 1/K, where K ≥ ‖E''(w)⁻¹‖; no eigenvalue of E''(w) is nearer to zero.
        terms: For each n ≥ 3, the bound b_n on the term of degree n in E(w + v).
    """

    gap: float
    terms: Mapping[int, float]

    def hessian_change(self, t: float) -> float:
        """g(t) = G'(t), which bounds ‖E''(w + v) - E''(w)‖ for ‖v‖ ≤ t."""
        return sum(n * (n - 1) * b * t ** (n - 2) for n, b in self.terms.items())

    def least_residual(self, t: float) -> float:
        """γt - G(t), a lower bound on ‖E'(w)‖ if a solution lies at the distance t."""
        return self.gap * t - sum(n * b * t ** (n - 1) for n, b in self.terms.items())

    @cached_property
    def maximiser(self) -> float:
        """The t at which g(t) = γ, and thus γt - G(t) is largest."""
        # Here one term of g alone has reached γ.
        beyond = [(self.gap / b) ** (1 / (n - 2)) for n, b in self.terms.items() if b]
        if not beyond:
            return math.inf
        return _bisect(lambda t: self.hessian_change(t) < self.gap, 0.0, min(beyond))

    def max_residual(self, radius: float = math.inf) -> float:
        """The maximum of γt - G(t) for t ≤ radius; a smaller δ proves a solution in the ball."""
        t = min(radius, self.maximiser)
        return self.least_residual(t) if math.isfinite(t) else math.inf

    def radii(self, residual: float) -> tuple[float, float]:
        """The roots r < ρ of γt - G(t) = δ, for a residual δ below `max_residual()`."""
        if math.isinf(self.maximiser):
            return residual / self.gap, math.inf

        def excluded(t: float) -> bool:
            return self.least_residual(t) >= residual

        # By concavity, `least_residual` lies above its chord from zero.
        inner = _bisect(excluded, self.maximiser * residual / self.max_residual(), 0.0)
        outer = 2 * self.maximiser
        while excluded(outer):
            outer *= 2
        return inner, _bisect(excluded, self.maximiser, outer)


def _bisect(condition: Callable[[float], bool], inside: float, outside: float) -> float:
    """Bisect from `inside`, where a condition holds, and return the last point where it does.

    Unlike a general root finder, this errs to a known side, as a bound must.
    """
    for _ in range(_BISECTION_STEPS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if condition(middle) else (inside, middle)
    return inside
