"""The equations F(x, λ) = 0 on one mesh, and their derivatives by the parameters.

A *point* is the extended vector (x, λ): a rank's unknowns, followed by the values of the
parameters, which all ranks hold. Directions have the same form. Everything here is collective.

Derivatives by a parameter are difference quotients, because a parameter may enter where UFL cannot
differentiate: in the NumPy callables of Dirichlet data, or in the value of a constraint.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...core.states import is_admissible
from ...discretization.base import Discretization
from ...support.errors import ConvergenceError
from ...support.parallel import Array, anywhere, dot
from ..options import OPTIONS
from ..problem import ContinuationProblem

# A difference stencil returns to a few values of the parameters again and again.
_CACHED = 8
_UNDEFINED = "The energy is not defined there, or a constraint cannot be met."


class Evaluation(NamedTuple):
    """A point that meets the constraints, its discretization, its unknowns and its residual."""

    point: Array
    functional: Discretization
    x: Array
    residual: Array

    def has_contact_of(self, other: "Evaluation") -> bool:
        """Whether the same bounds hold at a point of the same mesh, or there are none."""
        own, theirs = self.functional.constraints.held, other.functional.constraints.held
        return own is None or not anywhere(self.functional.comm, own != theirs)


class ExtendedSystem:
    """The equations near one point, to which the metric and the scaled norm are fitted.

    The norm is ‖(v, δλ)‖² = ‖v‖²_L² / U² + (δλ / Λ)², so it depends on neither mesh nor units.

    Args:
        functional: The discretization with the parameters of `point`.
        fitted_at: The nearby point to which its metric is fitted, if that is to stay.

    Attributes:
        rms: The root mean square of u - origin, but no less than the problem's amplitude.
        units: U, which is the L² norm of a constant of that size, and Λ for each parameter.
    """

    def __init__(
        self,
        problem: ContinuationProblem,
        functional: Discretization,
        point: Array,
        fitted_at: Array | None = None,
    ) -> None:
        self.problem, self.comm = problem, functional.comm
        self._count, self.mass = len(problem.parameters), functional.mass
        x, values = self.unknowns(point), self.values(point)
        if fitted_at is None:
            functional = functional.fitted(x, least=problem.minimum_scales.curvature)
        self.functional = functional
        self._fitted_at = point if fitted_at is None else fitted_at
        self._functionals = {values: self.functional}
        mean_square = abs(functional.mass.square(x)) / functional.volume
        self.rms = max(math.sqrt(mean_square), problem.minimum_scales.amplitude)
        own = [p.unit(value) for p, value in zip(problem.parameters, values, strict=True)]
        self.units = np.array([self.rms * math.sqrt(functional.volume), *own])

    def near(self, point: Array) -> "ExtendedSystem":
        """The system fitted to another point."""
        point, functional = self.admissible(point)
        moved = point - self._fitted_at
        # The metric costs an assembly, and only needs the right order of magnitude.
        kept = abs(self.difference_step(point, moved, 0.5)) >= 1 if self.length(moved) else True
        return ExtendedSystem(self.problem, functional, point, self._fitted_at if kept else None)

    def unknowns(self, point: Array) -> Array:
        """The part x of a point or a direction, or of each row of a block of them."""
        return point[..., : point.shape[-1] - self._count]

    def values(self, point: Array) -> tuple[float, ...]:
        """The part λ of a point or a direction."""
        return tuple(point[len(point) - self._count :].tolist())

    def direction(self, variation: Array) -> Array:
        """A variation, or each row of a block of them, as a direction at fixed parameters."""
        return np.concatenate([variation, np.zeros((*variation.shape[:-1], self._count))], axis=-1)

    def product(self, a: Array, b: Array) -> float:
        """The scaled inner product of two directions."""
        states = dot(self.comm, self.unknowns(a), self.mass @ self.unknowns(b))
        terms = np.append(states, np.multiply(self.values(a), self.values(b)))
        return float(terms @ self.units**-2)

    def length(self, direction: Array) -> float:
        """The scaled norm of a direction."""
        return math.sqrt(abs(self.product(direction, direction)))

    def angle(self, a: Array, b: Array) -> float:
        """The angle between two directions."""
        cosine = self.product(a, b) / (self.length(a) * self.length(b) or math.inf)
        return math.acos(np.clip(cosine, -1, 1))

    def admissible(
        self, point: Array, near: Evaluation | None = None
    ) -> tuple[Array, Discretization]:
        """A nearby point that meets the constraints, and the discretization with its parameters.

        Bounds become equations on the contact set that a solution nearby is likely to have, so
        that Newton's method is the active set method. Difference quotients keep that of `near`.

        Raises:
            ConvergenceError: If there is none, or the energy is not defined there.
        """
        values = self.values(point)
        try:
            functional, x = self.discretization(values), self.unknowns(point)
            if near is not None:
                functional = functional.with_active_set(near.functional.constraints.held)
            elif not functional.constraints.is_smooth:
                functional = functional.with_active_set(None)
                if is_admissible(functional, x := functional.project(x)):
                    functional = functional.with_active_set(functional.active_set(x))
            x = functional.project(x)
        except ValueError as error:
            raise ConvergenceError(str(error)) from None
        if not is_admissible(functional, x):
            raise ConvergenceError(_UNDEFINED)
        return np.append(x, values), functional

    def evaluate(self, point: Array, near: Evaluation | None = None) -> Evaluation:
        """The residual at the `admissible` point."""
        point, functional = self.admissible(point, near)
        residual = functional.gradient(x := self.unknowns(point))
        if anywhere(self.comm, ~np.isfinite(residual)):
            raise ConvergenceError(_UNDEFINED)
        return Evaluation(point, functional, x, residual)

    def parameter_derivative(self, at: Evaluation, which: int, order: int) -> tuple[Array, Array]:
        """A direction with δλ = 1 that keeps the constraints, and the derivative of F along it.

        Without constraints this is ∂F/∂λ. It is a one-sided difference of order 1 or 2.
        """
        value = self.values(at.point)[which]
        step = OPTIONS.difference_step * self.problem.parameters[which].difference_unit(value)
        step = (value + step) - value
        axis = np.append(np.zeros(len(at.x)), np.eye(self._count)[which])
        dx, rate = np.zeros(len(at.x)), np.zeros(len(at.x))
        for multiple, weight in ((1, 2.0), (2, -0.5)) if order == 2 else ((1, 1.0),):
            moved = self.evaluate(at.point + multiple * step * axis, at)
            dx += weight / step * (moved.x - at.x)
            rate += weight / step * (moved.residual - at.residual)
        return self.direction(dx) + axis, rate

    def second_derivative(self, at: Evaluation, a: Array, b: Array | None = None) -> Array:
        """F''[a, b] for two directions, or F''[a, a] without `b`, by central differences."""
        fraction, pair = OPTIONS.second_difference_step, (a, a if b is None else b)
        steps = [abs(self.difference_step(at.point, v, fraction)) for v in pair]
        u, v = steps[0] * pair[0], steps[1] * pair[1]

        def even_part(step: Array) -> Array:
            ahead, behind = (self.evaluate(at.point + s * step, at) for s in (1, -1))
            return ahead.residual + behind.residual

        if b is None:
            return (even_part(u) - 2 * at.residual) / math.prod(steps)
        return (even_part(u + v) - even_part(u - v)) / (4 * math.prod(steps))

    def difference_step(self, point: Array, direction: Array, fraction: float) -> float:
        """The multiple of a direction that has this length and leads into the span."""
        along = direction[-1] / self.problem.parameter.difference_unit(point[-1])
        return math.copysign(fraction / max(self.length(direction), abs(along)), along)

    def discretization(self, values: Iterable[float]) -> Discretization:
        """The discretization with other values of the parameters."""
        values = tuple(values)
        if values not in self._functionals:
            if not np.isfinite(values).all():
                raise ConvergenceError("A parameter is no longer finite.")
            if len(self._functionals) > _CACHED:
                del self._functionals[list(self._functionals)[1]]
            self._functionals[values] = self.functional.with_parameters(self.problem.named(values))
        return self._functionals[values]
