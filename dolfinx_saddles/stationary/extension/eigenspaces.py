"""Step 1 of search extension: which eigenfunctions of the quadratic part to search among."""

from dataclasses import dataclass, replace

import numpy as np

from ...support.errors import finite, integer
from ...support.parallel import Array

MOST_MODES = 64
# An eigenvalue that a user quotes has about this relative precision.
_QUOTED = 1e-4
# Eigenvalues within this share are one, however accurate the mesh.
_ROUNDING = 1e-9


def default_modes(unstable: int) -> int:
    """The unstable modes and a few more, which shape the solutions; the roots grow like 3^modes."""
    return min(unstable + 4, 12)


@dataclass
class Request:
    """One eigenvalue's eigenspace, or the first few modes."""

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
    def is_open(self) -> bool:
        """Whether it leaves the choice to the method."""
        return self.eigenvalue is None and self.modes is None

    def completed(self, unstable: int) -> "Request":
        """The request with its default, from the number of unstable modes at u = 0."""
        return (
            replace(self, modes=default_modes(unstable), defaulted=True) if self.is_open else self
        )

    def covered(self, values: Array, errors: Array) -> bool:
        """Whether ascending eigenvalues reach surely beyond what is asked for."""
        last = _clusters(values, errors)[-1][0]
        if self.eigenvalue is None:
            return bool(last >= (self.modes or 0))
        return bool(values[last] - self._slack(errors)[last] > self.eigenvalue)

    def clusters(self, values: Array, errors: Array) -> list[Array]:
        """The positions of the chosen eigenvalues, in groups that count as one eigenvalue."""
        groups = _clusters(values, errors)
        if self.eigenvalue is None:
            chosen = [group for group in groups if group[0] < (self.modes or 0)]
        else:
            distance = np.abs(values - self.eigenvalue)
            # Galerkin eigenvalues lie above the true ones.
            nearest = np.argmin(np.abs(values - errors / 3 - self.eigenvalue))
            chosen = [group for group in groups if nearest in group]
            if (distance > self._slack(errors))[chosen[0]].all():
                near = sorted(groups, key=lambda group: distance[group].min())[:3]
                raise ValueError(
                    f"{self.eigenvalue:g} is no eigenvalue of the quadratic part. The nearest are "
                    + ", ".join(f"{value:.6g}" for value in sorted(values[g[0]] for g in near))
                    + "."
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

    def _slack(self, errors: Array) -> Array:
        return errors + _QUOTED * abs(self.eigenvalue or 0.0)


def _patterns(clusters: list[Array]) -> int:
    return sum(3 ** len(cluster) - 1 for cluster in clusters)


def _clusters(values: Array, errors: Array) -> list[Array]:
    """Eigenvalues belong together if a mesh's error could have split them."""
    reach = np.maximum(errors[1:], errors[:-1]) / 3 + _ROUNDING * np.abs(values).max()
    return np.split(np.arange(len(values)), np.flatnonzero(np.diff(values) > reach) + 1)
