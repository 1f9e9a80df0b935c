"""The second derivative of an energy at one state. All methods are collective."""

from abc import ABC, abstractmethod
from typing import Any

from ..algebra.eigen import ACCURATE
from ..algebra.linear import Solve
from ..algebra.metric import Metric
from ..support.parallel import Array


class Hessian(ABC):
    """H = E''(x) on the variations at x, with the eigenproblem H φ = λ M φ.

    Attributes:
        size: The number of eigenvalues.
        counted: Whether a factorisation is affordable, so that the inertia confirms that
            `eigenpairs` misses none. A matrix-free Hessian knows this only after `eigenpairs`.
    """

    size: int
    counted: bool

    @property
    @abstractmethod
    def metric(self) -> Metric:
        """The functional's metric A, restricted to the variations at this state."""

    @abstractmethod
    def __matmul__(self, v: Array) -> Array:
        """H v."""

    @abstractmethod
    def solver(self, shift: float = 0.0) -> Solve:
        """A solver for H + shift A, regularised so that it is never exactly singular."""

    @abstractmethod
    def solve_if_definite(self, residual: Array, shift: float) -> Array | None:
        """(H + shift A)⁻¹ residual; `None` if that matrix proves not to be positive definite."""

    @abstractmethod
    def eigenpairs(self, k: int, tol: float = ACCURATE) -> tuple[Array, Array]:
        """The `k` lowest eigenvalues, and their M-orthonormal eigenvectors as rows."""

    @abstractmethod
    def inertia(self, shift: float) -> int | None:
        """The number of eigenvalues λ ≤ shift; `None` if a factorisation is unaffordable."""

    @abstractmethod
    def error_bounds(self, values: Array, modes: Array, field: Any = None) -> Array:
        """Bounds bᵢ on the errors of the lowest eigenvalues: λᵢ counts as zero if |λᵢ| ≤ bᵢ.

        Each need only be as sharp as that comparison requires, and the list may end with the first
        λᵢ > bᵢ. `field` is the function that the state interpolates, if that is known.
        """

    def likely_index(self) -> int:
        """A cheap guess at the number of negative eigenvalues."""
        return self.inertia(0.0) or 0

    def tangent(self, v: Array) -> Array:
        """The A-orthogonal projection of variations at a nearby state onto those at this one."""
        return self.metric.riesz(self.metric.matrix @ v) if len(self.metric.border) else v
