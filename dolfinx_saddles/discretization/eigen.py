"""The one front for eigenproblems on finite elements: it picks the method by size."""

from functools import cached_property

import numpy as np

from ..errors import ConvergenceError
from ..parallel import Array, largest
from .elements import FiniteElements
from .lobpcg import lobpcg
from .operators import Operator
from .shift_invert import Pencil
from .solvers import Solvers

MOST_EIGENPAIRS = 500

# Where nothing can count: the random vectors that look for modes which the others lack, and their
# steps, each of which about doubles such a mode.
_PROBES, _PROBING_STEPS = 2, 25
# Eigenvalues that fall by more than this share show that the coarse mesh was no guide.
_MOVED = 0.05


class Eigenproblem:
    """A symmetric matrix, the quadratic part plus a term without derivatives, against L².

    Args:
        tol: The relative residual at which an iteration stops, where one is used.
    """

    def __init__(self, space: FiniteElements, matrix: Operator, tol: float = 1e-5) -> None:
        self._space, self._matrix, self._tol = space, matrix, tol
        self._pencil = Pencil(matrix, space.mass, space.solvers)
        self.size = space.size - len(space.held)
        self._misled = False

    def lowest(self, k: int, near: tuple[float, Array] | None = None) -> tuple[Array, Array]:
        """The `k` lowest eigenvalues, and their L²-orthonormal vectors as rows.

        Args:
            near: The lowest eigenpair of a similar matrix.
        """
        k = min(k, self.size)
        if k > MOST_EIGENPAIRS:
            raise ValueError(f"{k} eigenpairs are more than the limit of {MOST_EIGENPAIRS}.")
        space = self._space
        if near is None and (inherited := self._inherited(k)) is not None:
            return inherited
        if space.solvers.affordable:
            shift, scale = self._bottom
            if near is not None:
                scale = 0.1 * scale + 0.2 * abs(near[0])
                shift = near[0] - scale
            return self._pencil.lowest(k, shift, scale, None if near is None else near[1])
        known = np.empty((0, space.length)) if near is None else near[1][None]
        noise = [space.noise(seed) for seed in range(len(known), k + _PROBES)]
        values, vectors = self._iterate(
            self._probed(np.vstack([known, *noise]), k), k, min(self._tol, 1e-5)
        )
        return values[:k], vectors[:k]

    def count(self, shift: float) -> int | None:
        """The number of eigenvalues up to `shift`, if a factorisation is affordable."""
        return self._pencil.count(shift) if self._space.solvers.affordable else None

    def likely_negative(self) -> int:
        """A cheap guess at the number of negative eigenvalues."""
        return (self.count(0.0) or 0) if self._coarse is None else self._coarse.count(0.0)

    def _inherited(self, k: int) -> tuple[Array, Array] | None:
        """A coarse mesh's eigenpairs, improved; `None` unless they are still the lowest."""
        space = self._space
        if self._coarse is None or self._misled:
            return None
        rough, vectors = self._coarse.lowest(k, *self._bottom)
        for prolongation in space.solvers.hierarchy:
            vectors = prolongation @ vectors
        if not space.solvers.affordable:
            noise = [space.noise(seed) for seed in range(_PROBES)]
            vectors = self._probed(np.vstack([vectors, *noise]), k)
        values, vectors = (part[:k] for part in self._iterate(vectors, k))
        scale = np.abs(rough).max() + space.floor
        if space.solvers.affordable:
            # The iteration's values lie above the true ones, by less than this margin.
            edge = values[-1] - self._tol * scale
            edge = max(edge, values[-1] / 2) if values[-1] > 0 else edge
            self._misled = self.count(edge) != np.sum(values <= edge)
        else:
            self._misled = (rough - values).max() > _MOVED * scale
        return None if self._misled else (values, vectors)

    def _probed(self, start: Array, k: int) -> Array:
        """The first `k` rows of `start`, and all of them after a search for unstable modes.

        Against the metric those modes lie far from the rest of the spectrum, however small their
        support, so each step multiplies their share of the noise.
        """
        metric = self._space.metric
        found = lobpcg(self._matrix, metric.matrix, metric, start, 0.0, steps=_PROBING_STEPS)[1]
        return metric.orthonormal(np.vstack([found, start[:k]]))

    def _iterate(self, start: Array, k: int, tol: float | None = None) -> tuple[Array, Array]:
        space = self._space
        values, vectors, converged = lobpcg(
            self._matrix, space.mass, space.metric, start, tol or self._tol, wanted=k, steps=1000
        )
        if not converged:
            raise ConvergenceError(
                f"The eigensolver did not find the lowest {k} eigenvalues; they lie too close "
                "together for a mesh this large. Ask for fewer, or use a coarser mesh."
            )
        return values, vectors

    @cached_property
    def _bottom(self) -> tuple[float, float]:
        """A likely lower bound for the spectrum, and the size of the terms that set it."""
        space = self._space
        local = (self._matrix.diagonal() - space.quadratic.diagonal()) / space.mass.diagonal()
        least = space.problem._least_reaction - largest(space.comm, -local)
        scale = 0.05 * abs(least) + space.floor
        return least - scale, scale

    @cached_property
    def _coarse(self) -> Pencil | None:
        """The same problem on the coarsest mesh of the hierarchy, if that is small."""
        space = self._space
        if not space.solvers.hierarchy:
            return None
        held = space.held
        for prolongation in reversed(space.solvers.hierarchy):
            held = prolongation.transposed(held)
        size = space.solvers.hierarchy[0].mat.size[1]
        solvers = Solvers(space.comm, space.solvers.dim, size, space.options, held)
        if not solvers.small or size < 2 * MOST_EIGENPAIRS:
            return None
        pair = [self._matrix.mat, space.mass.mat]
        for prolongation in reversed(space.solvers.hierarchy):
            pair = [mat.ptap(prolongation.mat) for mat in pair]
        return Pencil(Operator(pair[0]), Operator(pair[1]), solvers)
