"""The one front for sparse eigenproblems: it picks the method by size."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np

from ..support.errors import ConvergenceError
from ..support.parallel import Array
from .factors import Factors
from .lobpcg import lobpcg
from .metric import Metric
from .operators import Operator
from .shift_invert import ShiftInvert
from .solvers import Solvers

MOST_EIGENPAIRS = 500
# The relative residual of an iteration; an eigenvalue's error is its square.
ACCURATE = 1e-5

# Where nothing can count: the random vectors that look for modes which the others lack, and their
# steps, each of which about doubles such a mode.
_PROBES, _PROBING_STEPS = 2, 25
# Eigenvalues that fall by more than this share show that the coarse mesh was no guide.
_MOVED = 0.05
# The first shift lies this share below a bound for the spectrum,
_BELOW_BOUND = 0.05
# or this share below an earlier eigenvalue, which seldom moves so far in a time step.
_BELOW_EARLIER = 0.2
# A preconditioned iteration that needs more steps has met a cluster.
_MOST_STEPS = 1000


class Setting(Protocol):
    """What an eigenproblem needs besides its matrix; `Discretization` documents the members."""

    @property
    def mass(self) -> Operator: ...
    @property
    def solvers(self) -> Solvers: ...
    @property
    def metric(self) -> Metric: ...
    @property
    def floor(self) -> float: ...
    @property
    def random_force(self) -> Callable[[int], Array]: ...


class Eigenproblem:
    """A symmetric matrix against the L² product.

    Args:
        least: A likely lower bound for its eigenvalues.

    Attributes:
        counted: Whether inertia confirms that no eigenvalue is missed.
    """

    def __init__(self, setting: Setting, matrix: Operator, least: float) -> None:
        self._setting, self._solvers, self._matrix = setting, setting.solvers, matrix
        self._pencil = ShiftInvert(matrix, setting.mass, setting.solvers)
        self._scale = _BELOW_BOUND * abs(least) + setting.floor
        self._shift = least - self._scale
        self.size = self._solvers.size - len(self._solvers.border)
        self.counted, self._misled = self._solvers.affordable, False

    def eigenpairs(
        self, k: int, tol: float = ACCURATE, near: tuple[float, Array] | None = None
    ) -> tuple[Array, Array]:
        """The `k` lowest eigenvalues, and their L²-orthonormal vectors as rows.

        Args:
            tol: The relative residual at which an iteration stops, where one is used.
            near: The lowest eigenpair of a similar matrix.
        """
        if (k := min(k, self.size)) <= 0:
            return self._pencil.eigenpairs(0, self._shift, self._scale)
        if k > MOST_EIGENPAIRS:
            raise ValueError(f"{k} eigenpairs are more than the limit of {MOST_EIGENPAIRS}.")
        if near is None and (inherited := self._inherited(k, tol)) is not None:
            return inherited
        if self.counted and near is None:
            return self._pencil.eigenpairs(k, self._shift, self._scale)
        if self.counted and near is not None:
            scale = _BELOW_EARLIER * (self._scale / 2 + abs(near[0]))
            return self._pencil.eigenpairs(k, near[0] - scale, scale, near[1])
        known = [] if near is None else [near[1]]
        return self._iterate(self._probed(known, k), k, min(tol, ACCURATE))

    def inertia(self, shift: float) -> int | None:
        """The number of eigenvalues up to `shift`, if a factorisation is affordable."""
        return self._pencil.inertia(shift) if self.counted else None

    def likely_index(self) -> int:
        """A cheap guess at the number of negative eigenvalues."""
        return (self.inertia(0.0) or 0) if self._coarse is None else self._coarse.inertia(0.0)

    def _inherited(self, k: int, tol: float) -> tuple[Array, Array] | None:
        """A coarse mesh's eigenpairs, improved; `None` unless they are still the lowest."""
        if self._coarse is None or self._misled:
            return None
        rough, vectors = self._coarse.eigenpairs(k, self._shift, self._scale)
        for prolongation in self._solvers.hierarchy:
            vectors = prolongation @ vectors
        start = vectors if self.counted else self._probed(list(vectors), k)
        values, vectors = self._iterate(start, k, tol)
        scale = np.abs(rough).max() + self._setting.floor
        if self.counted:
            edge = just_below(values[-1], tol * scale)
            self._misled = self.inertia(edge) != np.sum(values <= edge)
        else:
            self._misled = (rough - values).max() > _MOVED * scale
        return None if self._misled else (values, vectors)

    def _probed(self, known: list[Array], k: int) -> Array:
        """The known vectors, and what a search for unstable modes makes of them and of noise.

        Against the metric those modes lie far from the rest of the spectrum, however small their
        support, so each step multiplies their share of the noise.
        """
        metric, seeds = self._setting.metric, range(k + _PROBES - len(known))
        start = np.array([*known, *(metric.riesz(self._setting.random_force(s)) for s in seeds)])
        _, found, _ = lobpcg(
            self._matrix, metric.matrix, metric, start, 0.0, wanted=k, steps=_PROBING_STEPS
        )
        return metric.orthonormal(np.vstack([found, start[:k]]))

    def _iterate(self, start: Array, k: int, tol: float) -> tuple[Array, Array]:
        mass, metric = self._setting.mass, self._setting.metric
        values, vectors, converged = lobpcg(
            self._matrix, mass, metric, start, tol, wanted=k, steps=_MOST_STEPS
        )
        if not converged:
            raise ConvergenceError(
                f"The eigensolver did not find the lowest {k} eigenvalues; they lie too close "
                "together for a mesh this large. Ask for fewer, or use a coarser mesh."
            )
        return values[:k], vectors[:k]

    @cached_property
    def _coarse(self) -> ShiftInvert | None:
        """The same problem on the coarsest mesh of the hierarchy, if that is small."""
        fine, border = self._solvers, self._solvers.border
        if not fine.hierarchy:
            return None
        for prolongation in reversed(fine.hierarchy):
            border = prolongation.transposed(border)
        size = fine.hierarchy[0].mat.size[1]
        solvers = Solvers(Factors(fine.comm, fine.dim), size, fine.options, border)
        if not solvers.small or size < 2 * MOST_EIGENPAIRS:
            return None
        pair = [self._matrix.mat, self._setting.mass.mat]
        for prolongation in reversed(fine.hierarchy):
            pair = [mat.ptap(prolongation.mat) for mat in pair]
        return ShiftInvert(Operator(pair[0]), Operator(pair[1]), solvers)


def just_below(value: float, error: float) -> float:
    """Where to count so as to confirm all eigenvalues below an iterated one, and all signs."""
    return max(value - error, value / 2) if value > 0 else value - error
