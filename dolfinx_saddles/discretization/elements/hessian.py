"""The Hessian on finite elements, and which of its eigenvalues the mesh can tell from zero."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...algebra.eigen import ACCURATE, Eigenproblem
from ...algebra.operators import Operator
from ...algebra.solvers import Solvers
from ...geometry.fields import Field
from ...support.parallel import Array, dot, largest, root_sum

if TYPE_CHECKING:
    from . import FiniteElements

# An eigenvalue's error is about its squared indicator over this.
EFFECTIVITY = 16.0

# The rest are shares of a mode's squared energy norm, which is the size of its eigenvalue's terms.
# An eigenvalue above this share has its sign on any mesh that shows the mode.
_CLEAR = 0.1
# One below this share and below its estimated error is zero; a larger one gets a second opinion.
_SOFT = 1e-3
# That error is taken this many times, since the indicator misses the error of the state.
_CAUTION = 6
# Soft modes make the state's error this many times its residual, but it counts only up to a share.
_ALGEBRAIC, _MOST_ALGEBRAIC = 30, 3e-3
# A state with a smaller relative residual is meant as a critical point.
_CRITICAL = 1e-3
# What the solvers' precision leaves of a zero eigenvalue, and what rounding in the matrix does.
_PRECISION, _ROUNDING = 1e-8, 2e-15
# Newton's steps from one degree's solution to the next one's.
_ENRICHING_STEPS = 3


class ElementHessian:
    """Provides `Hessian`, for a matrix that is the quadratic part plus `tangent` times F''."""

    def __init__(self, space: "FiniteElements", x: Array, matrix: Operator, tangent: float = 1.0):
        self._space, self._x, self._matrix, self._tangent = space, x, matrix, tangent
        self.size, self.counted = space.size - len(space.held), space.solvers.affordable

    def __matmul__(self, v: Array) -> Array:
        return self._matrix @ v

    def count(self, shift: float) -> int | None:
        return self._eigenproblem.count(shift)

    def likely_negative(self) -> int:
        return self._eigenproblem.likely_negative()

    def lowest(
        self, k: int, tol: float = ACCURATE, near: tuple[float, Array] | None = None
    ) -> tuple[Array, Array]:
        return self._eigenproblem.lowest(k, tol, near)

    def indicators(self, value: float, mode: Array) -> tuple[Array, Array]:
        """An eigenpair's squared indicators, from the cells and from their facets."""
        space = self._space
        source = space.multiplier(self @ mode - value * (space.mass @ mode))
        u, w = space.dofs(self._x), space.layout.expand(mode)
        return space.estimator.residuals(u, w, tangent=self._tangent, rate=-value, source=source)

    def error(self, value: float, mode: Array) -> float:
        """An eigenvalue's estimated error."""
        return root_sum(self._space.comm, np.add(*self.indicators(value, mode))) ** 2 / EFFECTIVITY

    def signs(self, values: Array, modes: Array, field: Field = None) -> list[int]:
        """Where an indicator leaves doubt, elements of the next degree decide."""
        signs: list[int | None] = []
        for value, mode in zip(values, modes, strict=True):
            signs.append(self._sign(value, mode))
            if signs[-1] == 1:
                break
        if None in signs:
            values = values[: len(signs)]
            better = self._enriched(values, modes, [not sign for sign in signs], field)
            told = np.sign(values) * (np.abs(better) > np.abs(better - values))
            signs = [int(t) if sign is None else sign for sign, t in zip(signs, told, strict=True)]
        return [sign or 0 for sign in signs]

    def _sign(self, value: float, mode: Array) -> int | None:
        space, distance = self._space, abs(value)
        quadratic = dot(space.comm, mode, space.quadratic @ mode)
        if distance <= self._noise(value, mode, quadratic):
            return 0
        if distance >= _CLEAR * (size := quadratic + space.mass_term):
            return int(np.sign(value))
        error = _CAUTION * self.error(value, mode)
        algebraic = min(_ALGEBRAIC * (self._residual or 0.0), _MOST_ALGEBRAIC) * size
        if distance <= max(min(error, _SOFT * size), algebraic):
            return 0
        return None if distance <= error else int(np.sign(value))

    def _noise(self, value: float, mode: Array, quadratic: float) -> float:
        """What rounding and the state's residual leave of an eigenvalue that is zero.

        Only the curvature where the mode lives counts, however stiff the potential is elsewhere.
        """
        space, components = self._space, self._space.problem.components
        entries = np.abs(space.quadratic.diagonal())
        bends = np.abs(self._matrix.diagonal() - space.quadratic.diagonal())
        beside = np.repeat(bends.reshape(-1, components).sum(axis=1), components)
        own, coupled, rounded = dot(
            space.comm, np.array([bends, beside, entries + beside]), mode**2
        )
        noise = _PRECISION * (abs(quadratic) + own) + _ROUNDING * rounded
        if noise < abs(value) <= _PRECISION * coupled and self._residual:
            # The error of a stiff component may be all of a soft one's curvature.
            better = self._x - space.metric.riesz(space.gradient(self._x))
            noise += _ALGEBRAIC * abs(
                dot(space.comm, mode, space.jacobian(better) @ mode - self @ mode)
            )
        return float(noise)

    def _enriched(self, values: Array, modes: Array, soft: list[bool], field: Field) -> Array:
        """The same eigenvalues with elements of the next degree."""
        coarse = self._space
        space = coarse.alike(coarse.problem.replace(degree=coarse.problem.degree + 1))

        def lifted(mode: Array) -> Array:
            return space.variation(coarse.function(mode, variation=True), "a mode")

        x = space.state(coarse.function(self._x) if field is None else field, "u")
        if self._residual is not None:
            # Follow the critical point, but not along modes that it may slide on for ever.
            rows = [space.mass @ lifted(mode) for mode in modes[np.flatnonzero(soft)]]
            held = np.vstack([space.held, *rows])
            solvers = Solvers(space.layout.factors, space.size, space.options, held)
            riesz = solvers.preconditioner(space.metric_matrix)
            for _ in range(_ENRICHING_STEPS):
                x = x - solvers.indefinite(space.jacobian(x), riesz)(space.gradient(x))
        return space.hessian(x).lowest(len(values), near=(values[0], lifted(modes[0])))[0]

    @cached_property
    def _residual(self) -> float | None:
        """The relative residual, if it is small enough for the state to be meant as critical."""
        residual = self._space.metric.dual_norm(self._space.gradient(self._x))
        size = self._space.norm(self._x)
        return residual / (size or 1.0) if residual <= _CRITICAL * size else None

    @cached_property
    def _eigenproblem(self) -> Eigenproblem:
        space = self._space
        local = (self._matrix.diagonal() - space.quadratic.diagonal()) / space.mass.diagonal()
        least = space.terms.least_reaction - largest(space.comm, -local)
        return Eigenproblem(space, self._matrix, least)
