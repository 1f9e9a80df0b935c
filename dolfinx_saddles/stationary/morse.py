"""The Hessian's spectrum, and which of its eigenvalues are negative, zero or positive."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ..adaptivity.estimate import Estimator, root_sum
from ..adaptivity.loop import AdaptiveRun
from ..discretization.eigen import MOST_EIGENPAIRS, Eigenproblem
from ..discretization.elements import FiniteElements
from ..discretization.options import Options
from ..discretization.solvers import Solvers
from ..errors import ConvergenceError, integer
from ..fields import Field
from ..parallel import Array, dot
from ..problem import Problem
from ..results import CriticalPoint, Spectrum

# An eigenvalue's error is about its squared indicator over this.
EFFECTIVITY = 16.0
# Beyond this index, eigenvalues are counted but not all computed.
_LISTED = 200


def spectrum(
    problem: Problem,
    u: Field,
    k: int = 6,
    *,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "spectrum_",
) -> Spectrum:
    """The `k` lowest eigenpairs of E''(u) against the L² product, with index and nullity.

    Collective. A mesh with fewer than `k` unknowns gives all it has.

    Args:
        u: Any field; it is interpolated on the problem's mesh.
        k: At most 500. Index and nullity count all eigenvalues, whatever `k` is.
    """
    k = integer("k", k)
    space = FiniteElements(problem, Options(petsc_options_prefix, petsc_options))
    x = space.state(u, "u")
    space.require_finite(x, "u")
    space.fit_metric(x)
    morse = Morse(space, x, k=k, field=u)
    modes = [space.function(mode, variation=True) for mode in morse.modes[:k]]
    return Spectrum(morse.values[:k], modes, morse.index, morse.nullity)


class Morse:
    """The lowest eigenpairs at a state, at least through the first that is surely positive.

    An eigenvalue counts as zero if it is smaller than its own error. Where the indicator of its
    eigenpair leaves doubt, elements of the next degree decide.

    Args:
        beyond: How many positive eigenvalues are wanted.
        field: What `x` interpolates, if that is known.
        tol: For the eigensolver on large meshes.
    """

    def __init__(
        self,
        space: FiniteElements,
        x: Array,
        *,
        k: int = 1,
        beyond: int = 1,
        field: Field = None,
        estimator: Estimator | None = None,
        tol: float = 1e-5,
    ) -> None:
        self._space, self._x, self._field, self._estimator = space, x, field, estimator
        pencil = Eigenproblem(space, space.hessian(x), tol)
        negative = pencil.count(0.0)
        if negative is not None and negative > _LISTED:
            self.values, self.modes = pencil.lowest(max(k, 6))
            rounding = 1e-9 * abs(self.values[0])
            self.index = pencil.count(-rounding) or 0
            self.nullity = (pencil.count(rounding) or 0) - self.index
            return
        k = max(k, beyond + (1 if negative is None else negative))
        while True:
            self.values, self.modes = pencil.lowest(k)
            if self.values[-1] > 0 or k >= pencil.size:
                zero = self._zeros()
                if (
                    not zero[-beyond:].any() and self.values[-beyond:].min() > 0
                ) or k >= pencil.size:
                    break
            if k >= MOST_EIGENPAIRS:
                raise ConvergenceError(f"None of the lowest {k} eigenvalues is surely positive.")
            k = min(k + max(2, k // 2), MOST_EIGENPAIRS)
        self.index, self.nullity = int(np.sum((self.values < 0) & ~zero)), int(zero.sum())

    def of(self, run: AdaptiveRun) -> CriticalPoint:
        """The result of the run whose state this describes."""
        return run.result(index=self.index, nullity=self.nullity, eigenvalues=self.values)

    def _zeros(self) -> Array:
        space, distance = self._space, np.abs(self.values)
        sizes = mode_sizes(space, self.modes)
        zero = distance <= 1e-8 * (sizes + distance.max())
        doubtful = np.zeros_like(zero)
        for i in np.flatnonzero(~zero & (distance < 0.1 * sizes)):
            self._estimator = self._estimator or Estimator(space)
            squares = self._estimator.eigenpair(self._x, self.values[i], self.modes[i])
            error = 6 * root_sum(space, squares) ** 2 / EFFECTIVITY
            # Soft modes make the state's error larger than its residual.
            algebraic = min(30 * (self._residual or 0.0), 3e-3) * sizes[i]
            zero[i] = distance[i] <= max(min(error, 1e-3 * sizes[i]), algebraic)
            doubtful[i] = not zero[i] and distance[i] <= error
        if doubtful.any():
            better = self._enriched(zero | doubtful)
            zero |= doubtful & (np.abs(better) <= np.abs(better - self.values))
        return zero

    @cached_property
    def _residual(self) -> float | None:
        """The relative residual, if it is small enough for the state to be meant as critical."""
        residual = self._space.metric.dual_norm(self._space.gradient(self._x))
        size = self._space.norm(self._x)
        return residual / (size or 1.0) if residual <= 1e-3 * size else None

    def _enriched(self, soft: Array) -> Array:
        """The same eigenvalues with elements of the next degree."""
        coarse, problem = self._space, self._space.problem
        finer = problem.replace(degree=problem.degree + 1)
        space = FiniteElements(finer, coarse.options, hold_mean=coarse.holds_mean)
        space.curvature = coarse.curvature
        x = space.state(coarse.function(self._x) if self._field is None else self._field, "u")
        if self._residual is not None:
            # Follow the critical point, but not along modes that it may slide on for ever.
            modes = [coarse.function(mode, variation=True) for mode in self.modes[soft]]
            rows = [space.mass @ space.variation(mode, "a mode") for mode in modes]
            held = np.vstack([space.held, *rows])
            solvers = Solvers(space.comm, coarse.solvers.dim, space.size, space.options, held)
            riesz = solvers.preconditioner(space.metric_matrix)
            for _ in range(3):
                x = x - solvers.indefinite(space.hessian(x), riesz)(space.gradient(x))
        return Eigenproblem(space, space.hessian(x)).lowest(len(self.values))[0]


def mode_sizes(space: FiniteElements, modes: Array) -> Array:
    """The squared energy norm of each L²-normalised mode: the scale of its eigenvalue's terms."""
    return np.diag(dot(space.comm, modes, space.quadratic @ modes)) + space.mass_term


def classify(run: AdaptiveRun) -> Morse:
    """The spectrum at a run's state; its eigenvalues need be no better than the mesh."""
    return Morse(run.space, run.x, estimator=run.estimator, tol=3e-3)
