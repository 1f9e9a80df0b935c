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
from ..errors import ConvergenceError, guarded, integer
from ..fields import Field
from ..parallel import Array, dot, total
from ..problem import Problem
from ..results import CriticalPoint, Spectrum

# An eigenvalue's error is about its squared indicator over this.
EFFECTIVITY = 16.0
# Beyond this index, eigenvalues are counted but not all computed.
_LISTED = 200


@guarded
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
    space = FiniteElements(problem, Options.read(petsc_options_prefix, petsc_options))
    x = space.state(u, "u")
    space.require_finite(x, "u")
    space.fit_metric(x)
    morse = Morse(space, x, k=k, field=u)
    modes = [space.function(mode, variation=True) for mode in morse.modes[:k]]
    return Spectrum(morse.values[:k], modes, morse.index, morse.nullity, morse.counted)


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
        self._hessian = space.hessian(x)
        pencil = Eigenproblem(space, self._hessian, tol)
        self.counted = space.solvers.affordable
        negative = pencil.likely_negative()
        if negative > _LISTED and self.counted:
            self.values, self.modes = pencil.lowest(max(k, 6))
            rounding = 1e-9 * abs(self.values[0])
            self.index = pencil.count(-rounding) or 0
            self.nullity = (pencil.count(rounding) or 0) - self.index
            return
        k = max(k, min(beyond + negative, MOST_EIGENPAIRS))
        while True:
            self.values, self.modes = pencil.lowest(k)
            signs = self._signs()
            if k >= pencil.size or (1 in signs and signs.index(1) + beyond <= k):
                break
            if k >= MOST_EIGENPAIRS:
                raise ConvergenceError(f"None of the lowest {k} eigenvalues is surely positive.")
            k = min(k + max(2, k // 2), MOST_EIGENPAIRS)
        self.index, self.nullity = signs.count(-1), signs.count(0)

    def of(self, run: AdaptiveRun) -> CriticalPoint:
        """The result of the run whose state this describes."""
        return run.result(
            index=self.index,
            nullity=self.nullity,
            eigenvalues=self.values,
            counted=self.counted,
        )

    def _signs(self) -> list[int]:
        """The eigenvalues' signs, through the first that is clearly positive.

        Those beyond it play no part, so it does not matter how many were computed.
        """
        if self.values[-1] <= 0 and len(self.values) < self._space.size - len(self._space.held):
            return []
        signs: list[int | None] = []
        for value, mode in zip(self.values, self.modes, strict=True):
            signs.append(self._sign(value, mode))
            if signs[-1] == 1:
                break
        if None in signs:
            values = self.values[: len(signs)]
            better = self._enriched(np.flatnonzero([not sign for sign in signs]), len(signs))
            told = np.sign(values) * (np.abs(better) > np.abs(better - values))
            signs = [int(t) if sign is None else sign for sign, t in zip(signs, told, strict=True)]
        return [sign or 0 for sign in signs]

    def _sign(self, value: float, mode: Array) -> int | None:
        """0 if the eigenvalue is smaller than its error, and `None` if that is in doubt."""
        space, distance = self._space, abs(value)
        size = mode_sizes(space, mode[None])[0]
        if distance <= self._rounding(mode):
            return 0
        if distance >= 0.1 * size:
            return int(np.sign(value))
        self._estimator = self._estimator or Estimator(space)
        squares = self._estimator.eigenpair(self._x, value, mode)
        error = 6 * root_sum(space, squares) ** 2 / EFFECTIVITY
        # Soft modes make the state's error larger than its residual.
        algebraic = min(30 * (self._residual or 0.0), 3e-3) * size
        if distance <= max(min(error, 1e-3 * size), algebraic):
            return 0
        return None if distance <= error else int(np.sign(value))

    def _rounding(self, mode: Array) -> float:
        """What rounding and the solvers' precision leave of an eigenvalue that is zero."""
        space = self._space
        quadratic, mass = space.quadratic.diagonal(), space.mass.diagonal()
        potential = np.abs(self._hessian.diagonal() - quadratic).sum()
        curvature = total(space.comm, potential) / total(space.comm, mass.sum())
        terms = abs(dot(space.comm, mode, space.quadratic @ mode)) + curvature
        return float(1e-8 * terms + 1e-15 * dot(space.comm, mode**2, np.abs(quadratic)))

    @cached_property
    def _residual(self) -> float | None:
        """The relative residual, if it is small enough for the state to be meant as critical."""
        residual = self._space.metric.dual_norm(self._space.gradient(self._x))
        size = self._space.norm(self._x)
        return residual / (size or 1.0) if residual <= 1e-3 * size else None

    def _enriched(self, soft: Array, count: int) -> Array:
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
        first = space.variation(coarse.function(self.modes[0], variation=True), "a mode")
        return Eigenproblem(space, space.hessian(x)).lowest(count, (self.values[0], first))[0]


def mode_sizes(space: FiniteElements, modes: Array) -> Array:
    """The squared energy norm of each L²-normalised mode: the scale of its eigenvalue's terms."""
    return np.diag(dot(space.comm, modes, space.quadratic @ modes)) + space.mass_term


def classify(run: AdaptiveRun) -> Morse:
    """The spectrum at a run's state; its eigenvalues need be no better than the mesh."""
    return Morse(run.space, run.x, estimator=run.estimator, tol=3e-3)
