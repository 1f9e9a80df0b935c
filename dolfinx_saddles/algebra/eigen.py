"""The lowest eigenpairs of a sparse problem A φ = λ M φ, by the method that suits its size.

- On a large mesh that refines a small one, LOBPCG improves the small one's eigenvectors.
- Otherwise `ShiftInvert` is used if a factorisation is affordable,
- and if not, LOBPCG from random vectors.

Wherever a factorisation is affordable, its inertia confirms that no eigenvalue is missed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..support.errors import ConvergenceError
from ..support.parallel import Array
from ..support.progress import log_fallback
from .factors import Factors
from .lobpcg import lobpcg
from .metric import Metric
from .operators import Operator
from .shift_invert import ShiftInvert
from .solvers import Solvers

MOST_EIGENPAIRS = 500
# The default relative residual of an eigenvector. Its eigenvalue's error is the square.
ACCURATE = 1e-5


@dataclass(frozen=True)
class EigenOptions:
    """The tuning constants of the choice of an eigensolver and its start.

    Attributes:
        below_bound: The first shift lies this fraction below a lower bound for the spectrum,
        below_guess: or this fraction below the lowest eigenvalue of a similar matrix.
        probes: Without a count, so many random vectors look for modes that the others lack,
        probing_steps: in so many steps, each of which about doubles such a mode.
        max_drop: Without a count, the coarse mesh is distrusted if an eigenvalue falls by this
            fraction of the largest modulus.
        max_steps: The limit on the steps of LOBPCG.
    """

    below_bound: float = 0.05
    below_guess: float = 0.2
    probes: int = 2
    probing_steps: int = 25
    max_drop: float = 0.05
    max_steps: int = 1000


OPTIONS = EigenOptions()


@dataclass
class Eigenproblem:
    """A φ = λ M φ on the null space of the border of `solvers`. Collective.

    Attributes:
        metric: The preconditioner of LOBPCG.
        noise: Gives white noise as a residual, for a seed.
        least: A likely lower bound for the eigenvalues.
        floor: A positive eigenvalue scale, for the case that `least` is zero.
    """

    matrix: Operator
    mass: Operator
    solvers: Solvers
    metric: Metric
    noise: Callable[[int], Array]
    least: float
    floor: float

    def __post_init__(self) -> None:
        self._direct = ShiftInvert(self.matrix, self.mass, self.solvers)
        self._scale = OPTIONS.below_bound * abs(self.least) + self.floor
        self._shift, self._counted = self.least - self._scale, self.solvers.affordable

    def eigenpairs(
        self, k: int, tol: float = ACCURATE, near: tuple[float, Array] | None = None
    ) -> tuple[Array, Array]:
        """The `k` lowest eigenvalues, and their M-orthonormal vectors as rows.

        Args:
            tol: The relative residual at which LOBPCG stops.
            near: The lowest eigenpair of a similar matrix.
        """
        k = limited(k, self.solvers.dimension)
        if k > 0 and near is None and (pairs := self._from_coarse_mesh(k, tol)) is not None:
            return pairs
        if k > 0 and not self._counted:
            start = self._probed([] if near is None else [near[1]], k)
            return self._lobpcg(start, k, min(tol, ACCURATE))
        if near is None:
            return self._direct.eigenpairs(k, self._shift, self._scale)
        scale = OPTIONS.below_guess * (self._scale / 2 + abs(near[0]))
        return self._direct.eigenpairs(k, near[0] - scale, scale, near[1])

    def inertia(self, shift: float) -> int | None:
        """The number of eigenvalues λ ≤ shift; `None` if a factorisation is unaffordable."""
        return self._direct.inertia(shift) if self._counted else None

    def likely_index(self) -> int:
        """A cheap guess at the number of negative eigenvalues."""
        return (self._coarse or self).inertia(0.0) or 0

    def _from_coarse_mesh(self, k: int, tol: float) -> tuple[Array, Array] | None:
        """The coarse mesh's eigenpairs, improved; `None` unless they are still the lowest."""
        if self._coarse is None:
            return None
        coarse, vectors = self._coarse.eigenpairs(k, self._shift, self._scale)
        for prolongation in self.solvers.hierarchy:
            vectors = prolongation @ vectors
        start = vectors if self._counted else self._probed(list(vectors), k)
        values, vectors = self._lobpcg(start, k, tol)
        scale, last = np.abs(coarse).max() + self.floor, values[-1]
        if self._counted:
            # Just below the last eigenvalue, but above zero if that is, to confirm all signs.
            level = max(last - tol * scale, last / 2 if last > 0 else -np.inf)
            missed = self.inertia(level) != np.sum(values <= level)
        else:
            missed = (coarse - values).max() > OPTIONS.max_drop * scale
        if not missed:
            return values, vectors
        log_fallback("an eigensolve without the coarse mesh, which lacks a mode")
        self._coarse = None
        return None

    def _probed(self, known: list[Array], k: int) -> Array:
        """A start for LOBPCG: the known vectors, and low modes of A against the metric.

        In that problem the unstable modes lie far from the rest of the spectrum, however small
        their support, so a few steps bring them out of random vectors.
        """
        metric, seeds = self.metric, range(k + OPTIONS.probes - len(known))
        start = np.array([*known, *(metric.riesz(self.noise(seed)) for seed in seeds)])
        steps = OPTIONS.probing_steps
        found = lobpcg(self.matrix, metric.matrix, metric, start, 0.0, wanted=k, steps=steps)[1]
        return metric.orthonormal(np.vstack([found, start[:k]]))

    def _lobpcg(self, start: Array, k: int, tol: float) -> tuple[Array, Array]:
        values, vectors, converged = lobpcg(
            self.matrix, self.mass, self.metric, start, tol, wanted=k, steps=OPTIONS.max_steps
        )
        if not converged:
            raise ConvergenceError(
                f"The eigensolver did not find the lowest {k} eigenvalues; they lie too close "
                "together for a mesh this large. Ask for fewer, or use a coarser mesh."
            )
        return values[:k], vectors[:k]

    @cached_property
    def _coarse(self) -> ShiftInvert | None:
        """The Galerkin projection onto the coarsest mesh of the hierarchy, if that is small."""
        fine, border = self.solvers, self.solvers.border
        if not fine.hierarchy or self.matrix.shells:
            return None
        for prolongation in reversed(fine.hierarchy):
            border = prolongation.transposed(border)
        size = fine.hierarchy[0].mat.size[1]
        solvers = Solvers(Factors(fine.comm, fine.dim), size, fine.options, border)
        if not solvers.small or size < 2 * MOST_EIGENPAIRS:
            return None
        pair = [self.matrix.mat, self.mass.mat]
        for prolongation in reversed(fine.hierarchy):
            pair = [mat.ptap(prolongation.mat) for mat in pair]
        return ShiftInvert(Operator(pair[0]), Operator(pair[1]), solvers)


def limited(k: int, size: int) -> int:
    """The number of eigenpairs to compute if `k` of `size` are wanted; it must be affordable."""
    if (k := min(k, size)) > MOST_EIGENPAIRS:
        raise ValueError(f"{k} eigenpairs are more than the limit of {MOST_EIGENPAIRS}.")
    return k
