"""Step 1 of search extension: which eigenfunctions of the quadratic part to search among."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ...core.dense import DenseFunctional
from ...core.functional import Functional, System
from ...support.errors import finite, integer
from ...support.parallel import Array
from ...support.progress import Report
from ..history import Iterate

MOST_MODES = 64
# An eigenvalue that a user quotes has about this relative precision.
_USER_RTOL = 1e-4
# Eigenvalues within this fraction are one, however accurate the mesh.
_ROUNDING = 1e-9
# The bound on an eigenvalue's error is typically this multiple of the error.
_OVERESTIMATE = 3


class SubspaceEnergy(DenseFunctional):
    """The energy on the span of a few eigenfunctions, as a function of their coefficients.

    Args:
        eigenvalues: Those of the quadratic part; the eigenfunctions are orthonormal in L².
        mass_term: A shift that makes them all positive.

    Attributes:
        is_constrained: Whether the coefficients are subject to a nonlinear constraint.
    """

    precision, is_constrained = 3e-14, False

    def __init__(self, eigenvalues: Array, mass_term: float) -> None:
        super().__init__(eigenvalues + mass_term)
        self.eigenvalues, self.mass_term = eigenvalues, mass_term

    @abstractmethod
    def leading(self, count: int) -> "SubspaceEnergy":
        """The energy on the span of the first `count` eigenfunctions."""

    @abstractmethod
    def is_genuine(self, x: Array) -> bool:
        """Whether a critical point is no artefact of the quadrature."""


def positive_shift(mass_term: float, eigenvalues: Array) -> float:
    """A `mass_term` for these eigenvalues, which terms of a lower order may have made negative."""
    lowest = float(eigenvalues.min())
    return mass_term if lowest + mass_term > 0 else mass_term - 2 * lowest


class Eigenbasis[F: Functional](Protocol):
    """The requested eigenfunctions on one discretization. All methods are collective."""

    @property
    def functional(self) -> F:
        """The energy, in whose unknowns the solutions are given."""

    @property
    def system(self) -> System:
        """The equations that they solve: the energy's own, or those with F'(u) interpolated."""

    @property
    def subspace(self) -> SubspaceEnergy:
        """The energy on the span of the eigenfunctions."""

    @property
    def clusters(self) -> list[Array]:
        """The positions of the eigenfunctions of each eigenvalue."""

    def projected(self, field: Any) -> tuple[Array, float]:
        """A field's coefficients in the eigenfunctions, and its L² norm."""

    def extend_all(self, guesses: list[Array], report: Report) -> list[Iterate | str]:
        """The result of `homotopies.extend` for each critical point of the subspace."""

    def map[T, R](self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """A function's values, with the items divided among the ranks if each can work alone."""


@dataclass
class EigenspaceRequest:
    """The eigenspace of one eigenvalue, or the span of the first few modes.

    Attributes:
        enumerated: Whether all sign patterns are to be tried, and not one given combination.
        defaulted: Whether `modes` is a default, which may be lowered to meet `max_guesses`.
    """

    eigenvalue: float | None
    modes: int | None
    max_guesses: int
    enumerated: bool
    defaulted: bool = False

    def __post_init__(self) -> None:
        if self.eigenvalue is not None and self.modes is not None:
            raise ValueError("Give eigenvalue or modes, not both.")
        if self.eigenvalue is not None:
            finite("eigenvalue", self.eigenvalue)
        elif self.modes is not None and integer("modes", self.modes) > MOST_MODES:
            raise ValueError(
                f"modes={self.modes} is too many to search: the limit is {MOST_MODES}. Search one "
                "eigenvalue at a time."
            )

    @property
    def uses_default(self) -> bool:
        """Whether the user has named neither an eigenvalue nor a number of modes."""
        return self.eigenvalue is None and self.modes is None

    def completed(self, unstable: int) -> "EigenspaceRequest":
        """The request with its default, from the number of unstable modes at u = 0."""
        if not self.uses_default:
            return self
        # The unstable modes and a few more, which shape the solutions; the roots grow like 3^modes.
        return replace(self, modes=min(unstable + 4, 12), defaulted=True)

    def is_covered(self, values: Array, errors: Array) -> bool:
        """Whether ascending eigenvalues reach surely beyond what is asked for."""
        last = _clusters(values, errors)[-1][0]
        if self.eigenvalue is None:
            return bool(last >= (self.modes or 0))
        return bool(values[last] - self._tolerances(errors)[last] > self.eigenvalue)

    def clusters(self, values: Array, errors: Array) -> list[Array]:
        """The positions of the chosen eigenvalues, in groups that count as one eigenvalue."""
        groups = _clusters(values, errors)
        if self.eigenvalue is None:
            chosen = [group for group in groups if group[0] < (self.modes or 0)]
        else:
            distance = np.abs(values - self.eigenvalue)
            # Galerkin eigenvalues lie above the true ones.
            nearest = np.argmin(np.abs(values - errors / _OVERESTIMATE - self.eigenvalue))
            chosen = [group for group in groups if nearest in group]
            if (distance > self._tolerances(errors))[chosen[0]].all():
                near = sorted(groups, key=lambda group: distance[group].min())[:3]
                listed = ", ".join(f"{value:.6g}" for value in sorted(values[g[0]] for g in near))
                raise ValueError(
                    f"{self.eigenvalue:g} is no eigenvalue of the quadratic part. The nearest are "
                    f"{listed}."
                )
        while self.defaulted and len(chosen) > 1 and _patterns(chosen) > self.max_guesses:
            chosen.pop()
        patterns = _patterns(chosen)
        if self.enumerated and patterns > self.max_guesses:
            raise ValueError(
                f"An eigenspace of dimension {max(map(len, chosen))} is too large to enumerate: "
                f"{patterns} sign patterns pass the limit max_guesses={self.max_guesses}. Raise "
                "it, follow one combination, or refine a mesh that blurs distinct eigenvalues."
            )
        return chosen

    def _tolerances(self, errors: Array) -> Array:
        return errors + _USER_RTOL * abs(self.eigenvalue or 0.0)


def _patterns(clusters: list[Array]) -> int:
    return sum(3 ** len(cluster) - 1 for cluster in clusters)


def _clusters(values: Array, errors: Array) -> list[Array]:
    """Eigenvalues belong together if a mesh's error could have split them."""
    reach = np.maximum(errors[1:], errors[:-1]) / _OVERESTIMATE + _ROUNDING * np.abs(values).max()
    return np.split(np.arange(len(values)), np.flatnonzero(np.diff(values) > reach) + 1)
