"""Bounds on the values at the nodes. Everything here is collective.

A solution has E'(u) = 0 at the nodes between the bounds, and a force that presses each other node
against its bound. The residual is E'(u) without such forces, and the retraction cuts u off.

A step in the metric A cannot simply be cut off, since A couples the nodes. So the steepest descent
is the minimum of E'(u) v + ½ vᵀ A v within the bounds. Its active set foretells that of the
solution, however many cells away the free boundary still is, and Newton's method then solves on
the other nodes. See Bertsekas, "Projected Newton methods for optimization problems with simple
constraints", and Lin and Moré, "Newton's method for large bound-constrained optimization problems".
"""

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ...algebra.memo import Memo
from ...algebra.obstacle import ObstacleSolver
from ...algebra.tangents import InactiveSet, TangentSpace
from ...core.constraints import NewtonModel
from ...support.parallel import Array, anywhere, dot, largest
from .layout import NodalUnknowns
from .nodal import NodalConstraints

if TYPE_CHECKING:
    from .sparse import SparseDiscretization


@dataclass(frozen=True)
class ContactOptions:
    """The thresholds of contact. Distances are relative to max |u - origin|.

    Attributes:
        rounding: A node at this distance from a bound is put on it.
        weak: A node at this distance may touch it, and a force may be zero if it is this fraction
            of that which would change u by its own size.
    """

    rounding: float = 1e-14
    weak: float = 1e-8


OPTIONS = ContactOptions()


class Bounds(NodalConstraints):
    """low ≤ u ≤ high. An *active set* has -1 for an unknown at the lower bound, 1 at the upper.

    Attributes:
        held: An active set that is imposed in place of the bounds, which makes them equations.
    """

    is_smooth = False

    def _set_up(self, space: NodalUnknowns) -> None:
        limits, origin = space.problem.data.limits, space.origin[space.component]
        self._low, self._high = (space.layout.select(row) - origin for row in limits)
        self._descents: list[tuple[ObstacleSolver, Memo[tuple[Array, Array]]]] = []

    def holding(self, active: Array | None) -> Self:
        twin = copy.copy(self)
        twin.held = active
        return twin

    def nearest(self, x: Array) -> Array:
        if self.held is not None:
            return np.where(self.held, np.where(self.held < 0, self._low, self._high), x)
        near = self._rounding(x)
        x = np.where(x <= self._low + near, self._low, x)
        return np.where(x >= self._high - near, self._high, x)

    def tangential(self, x: Array, force: Array) -> Array:
        return np.where(self._pressed(x, force), 0.0, force)

    def tangent_space(self, x: Array, force: Array) -> TangentSpace:
        return InactiveSet(self._comm, self._pressed(x, force) != 0)

    def critical_cone(self, functional: Any, x: Array) -> tuple[Array, Array] | None:
        force, peak = functional.force(x), self._space.peak(x)
        near, stiffness = OPTIONS.weak * peak + self._rounding(x), functional.scales.metric_matrix
        touching = (x >= self._high - near).astype(np.int8) - (x <= self._low + near)
        softest = functional.curvature + functional.scales.floor
        least = self._rounding(x) * stiffness.diagonal()
        least += OPTIONS.weak * peak * softest * functional.mass.diagonal()
        pressed = touching * (-touching * force > least)
        fixed = (self._high - self._low <= 2 * near).astype(np.int8)
        if not anywhere(self._comm, pressed != touching):
            return None
        return touching | fixed, pressed | fixed

    def active_set(self, functional: Any, x: Array) -> Array | None:
        return self._descent(functional, x)[1]

    def ascent(self, functional: Any, x: Array, gradient: Array) -> Array:
        if self.held is None:
            return self._descent(functional, x)[0]
        return functional.hessian(x).metric.riesz(gradient)

    def ascents_across(
        self, functional: Any, states: Array, gradients: Array, tangents: Array
    ) -> Array:
        rows = zip(states, functional.metric.matrix @ tangents, strict=True)
        return np.array([self._minimum(functional, x, row)[0] for x, row in rows])

    def residual_norm(self, functional: Any, x: Array, gradient: Array) -> float:
        return float(functional.metric.norm(self.ascent(functional, x, gradient)))

    def slope(self, functional: Any, x: Array, gradient: Array, direction: Array) -> float:
        blocked = ((x <= self._low) & (direction < 0)) | ((x >= self._high) & (direction > 0))
        return float(dot(self._comm, functional.force(x), direction * ~blocked))

    def newton_model(self, functional: Any, x: Array, gradient: Array) -> NewtonModel:
        if self.held is not None:
            return super().newton_model(functional, x, gradient)
        ascent, active = self._descent(functional, x)
        hessian = functional.with_active_set(active).hessian(x)
        return NewtonModel(hessian, functional.force(x) - hessian.matrix @ ascent, ascent)

    def _descent(self, functional: "SparseDiscretization", x: Array) -> tuple[Array, Array]:
        """The ascent, and the active set at the end of the step against it."""
        return self._for(functional)[1](lambda x: self._minimum(functional, x), x)

    def _minimum(
        self, functional: "SparseDiscretization", x: Array, *across: Array
    ) -> tuple[Array, Array]:
        force, border = functional.force(x), np.vstack([self.gradients(x), *across])
        if anywhere(self._comm, ~np.isfinite(force)):
            return force, np.zeros(len(x), dtype=np.int8)
        limits, guess = (self._low - x, self._high - x), self._pressed(x, force)
        step, active = self._for(functional)[0](-force, limits, border, guess, self._rounding(x))
        return -step, active

    def _for(
        self, functional: "SparseDiscretization"
    ) -> tuple[ObstacleSolver, Memo[tuple[Array, Array]]]:
        """The solver for a functional's metric, and its last results."""
        matrix = functional.scales.metric_matrix
        if not self._descents or self._descents[0][0].matrix is not matrix:
            self._descents[:] = [(ObstacleSolver(matrix, functional.solvers), Memo(self._comm, 2))]
        return self._descents[0]

    def _pressed(self, x: Array, force: Array) -> Array:
        """The active set of the unknowns that a force presses against their bounds."""
        if self.held is not None:
            return self.held
        upper = (x >= self._high) & ((force < 0) | (self._low == self._high))
        return upper.astype(np.int8) - ((x <= self._low) & (force > 0) & ~upper)

    def _free_part(self, x: Array, v: Array) -> Array:
        return v * ((self._low < x) & (x < self._high) if self.held is None else self.held == 0)

    def _derivative(self, y: Array, v: Array) -> Array:
        return v * ((self._low <= y) & (y <= self._high) if self.held is None else self.held == 0)

    def _rounding(self, x: Array) -> float:
        size = max(largest(self._comm, np.abs(x[np.isfinite(x)])), 0.0)
        return OPTIONS.rounding * (size + float(np.abs(self._space.origin).max()))
