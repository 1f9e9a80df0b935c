"""Constraints on integrals, G(u) = ∫ g(u, x) dx = c, the mean among them. All is collective."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Protocol, Self

from mpi4py import MPI

import numpy as np

from ..algebra.linear import Solve
from ..algebra.memo import Memo
from ..algebra.retraction import multipliers, retract, solve_gram
from ..algebra.tangents import TangentSpace
from ..core.constraints import Constraints
from ..support.parallel import Array, dot


class ConstraintIntegrals(Protocol):
    """Evaluates the constraints on one discretization; `length` counts this rank's unknowns."""

    comm: MPI.Intracomm
    length: int

    @property
    def stated_constraints(self) -> "StatedConstraints": ...

    @property
    def constraint_targets(self) -> Array:
        """The values c."""

    def constraint_integrals(self, x: Array) -> tuple[Array, Array]:
        """The integrals G(u), and their gradients as rows."""


class StatedConstraints(Protocol):
    """What the constraints' expressions show."""

    @property
    def constraints(self) -> Mapping[str, Any]: ...

    @property
    def linear_constraints(self) -> bool:
        """Whether all of them are affine in u."""

    @property
    def constraints_have_derivatives(self) -> bool:
        """Whether the gradient of one is no function in L², as if it holds ∇u."""


class IntegralConstraints(Constraints):
    """The constraints of a problem. If one is nonlinear, all are treated as such.

    Args:
        active: Whether they apply at all.
        inverse_mass: Makes a solver for the L² product.
        smoother: Makes a solver for 1 - L²Δ, which is needed if a constraint holds derivatives.
    """

    def __init__(
        self,
        integrals: ConstraintIntegrals,
        active: bool,
        inverse_mass: Callable[[], Solve],
        smoother: Callable[[], Solve] | None = None,
    ) -> None:
        self._integrals = integrals
        self._comm = integrals.comm
        stated = integrals.stated_constraints
        self._solvers = inverse_mass, smoother or inverse_mass
        self.names = list(stated.constraints) if active else []
        self.is_nonlinear = bool(self.names) and not stated.linear_constraints
        self._memo = Memo[tuple[Array, Array]](self._comm)

    @cached_property
    def targets(self) -> Array:
        """The values c."""
        return self._integrals.constraint_targets

    @cached_property
    def linear_gradients(self) -> Array:
        """The gradients G' as rows if the constraints are linear, and otherwise no rows."""
        if self.is_nonlinear or not self.names:
            return np.empty((0, self._integrals.length))
        return self._independent(self.evaluate(np.zeros(self._integrals.length))[1])

    def gradients(self, x: Array) -> Array:
        """The gradients G'(u), as rows."""
        return self.evaluate(x)[1] if self.is_nonlinear else self.linear_gradients

    def multipliers(self, x: Array, residual: Array, riesz: Solve) -> Array:
        """The m for which residual - Σ m G'(u) is least; `riesz` inverts the metric."""
        rows = self.gradients(x)
        return multipliers(self._comm, rows, riesz(rows) if self.is_nonlinear else rows, residual)

    # What constraints at the nodes add. A `force` is E'(u) - Σ m G'(u).

    is_nodal = False
    held: Array | None = None

    def nearest(self, x: Array) -> Array:
        """The unknowns with each node's value moved to its set."""
        return x

    def meeting(
        self,
        x: Array,
        targets: Array,
        integrals: Callable[[Array], tuple[Array, Array]],
        riesz: Solve,
    ) -> Array:
        """A state near `x` whose `integrals`, given with their gradients, have these values."""
        return retract(self._comm, x, targets, integrals, riesz)

    def tangential(self, x: Array, force: Array) -> Array:
        """A force without the part that the nodes' constraints bear."""
        return force

    def tangent_space(self, x: Array, force: Array) -> TangentSpace:
        """The variations that those constraints allow."""
        return TangentSpace()

    def curvature(self, x: Array, force: Array) -> Array | None:
        """The diagonal that they add to the Hessian, if any."""
        return None

    def active_set(self, functional: Any, x: Array) -> Array | None:
        """The bounds that a solution near `x` is likely to be pressed against."""
        return None

    def critical_cone(self, functional: Any, x: Array) -> tuple[Array, Array] | None:
        """The bounds that are touched, and those that bear a force; `None` if these are alike."""
        return None

    def holding(self, active: Array | None) -> Self:
        """The constraints with such a set of bounds as equations, and without the other bounds."""
        return self

    # The integrals.

    def retract(self, x: Array, riesz: Solve) -> Array:
        if not self.is_nonlinear:
            return x
        return retract(self._comm, x, self.targets, self.evaluate, riesz)

    def project(self, x: Array) -> Array:
        if not len(rows := self.linear_gradients):
            return x
        excess = self.evaluate(x)[0] - self.targets
        return x - solve_gram(dot(self._comm, rows, self._normals), excess) @ self._normals

    def project_variation(self, v: Array) -> Array:
        if not len(rows := self.linear_gradients):
            return v
        return v - multipliers(self._comm, self._normals, rows, v) @ self._normals

    def impose(self, x: Array, riesz: Solve, name: str) -> Array:
        """The state nearest to any unknowns in L², which shifts for a mean and scales for a norm.

        Raises:
            ValueError: If there is none nearby, or the constraints are dependent there.
        """
        if not self.is_nonlinear:
            return self.project(x)
        met = self.retract(x, riesz if self._has_derivatives else self._inverse_mass)
        if not math.isfinite(dot(self._comm, met, met)):
            self._independent(self.gradients(x), name)
            raise ValueError(
                f"The constraints {self.names} cannot be met near {name}. Check their values, or "
                "give a field that nearly meets them."
            )
        self._independent(self.gradients(met), name)
        return met

    def _independent(self, rows: Array, name: str = "any state") -> Array:
        if np.isnan(solve_gram(dot(self._comm, rows, rows), np.ones(len(rows)))).any():
            raise ValueError(
                f"The constraints {self.names} are dependent at {name}, or one has no gradient "
                "there, as when the boundary conditions fix it. Leave one out, or start elsewhere."
            )
        return rows

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The integrals G(u), and their gradients as rows."""
        return self._memo(self._integrals.constraint_integrals, x)

    @cached_property
    def _inverse_mass(self) -> Solve:
        return self._solvers[0]()

    @cached_property
    def _normals(self) -> Array:
        """The directions in which states and variations are projected onto linear constraints."""
        riesz = self._solvers[1]() if self._has_derivatives else self._inverse_mass
        return riesz(self.linear_gradients)

    @property
    def _has_derivatives(self) -> bool:
        return self._integrals.stated_constraints.constraints_have_derivatives
