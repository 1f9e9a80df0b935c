"""The one place that knows the integrals that a problem holds, its mean among them."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Protocol

from mpi4py import MPI

import numpy as np

from ..algebra.linear import Solve
from ..algebra.manifold import combination, multipliers, retract
from ..energy import expressions
from ..energy.terms import Terms
from ..support.parallel import Array, dot


class HeldIntegrals(Protocol):
    """What a discretization says of them; `length` counts this rank's unknowns."""

    @property
    def comm(self) -> MPI.Intracomm: ...
    @property
    def terms(self) -> Terms: ...
    @property
    def length(self) -> int: ...
    @property
    def volume(self) -> float: ...

    def constraint_integrals(self, x: Array) -> tuple[Array, Array]:
        """The integrals that are held, and their gradients as rows."""


class Constraints:
    """Everything here is collective.

    Linear constraints have fixed gradients, `held`, to which every variation is orthogonal. If one
    is not linear, all are `curved`: their gradients are those at a state, to which steps return.

    Args:
        inverse_mass: Makes the solver for the L² product, and `smoother` that for (1 - L²Δ).
    """

    def __init__(
        self,
        integrals: HeldIntegrals,
        active: bool,
        inverse_mass: Callable[[], Solve],
        smoother: Callable[[], Solve] | None = None,
    ) -> None:
        self._integrals, self._comm, density = integrals, integrals.comm, integrals.terms.density
        self._solvers = inverse_mass, smoother or inverse_mass
        self.names = list(density.constraints) if active else []
        self.curved = bool(self.names) and not density.linear_constraints
        self._last: tuple[Array | None, tuple[Array, Array]] = None, (np.empty(0), np.empty(0))

    @cached_property
    def held(self) -> Array:
        """The rows that every variation is orthogonal to."""
        if self.curved or not self.names:
            return np.empty((0, self._integrals.length))
        return self._independent(self._at(np.zeros(self._integrals.length))[1])

    def rows(self, x: Array) -> Array:
        """The constraints' gradients at a state."""
        return self._at(x)[1] if self.curved else self.held

    def multipliers(self, x: Array, residual: Array, riesz: Solve) -> Array:
        """What the constraints absorb of a residual; `riesz` is the metric's."""
        if not self.names:
            return np.empty(0)
        rows = self.rows(x)
        return multipliers(self._comm, rows, riesz(rows) if self.curved else rows, residual)

    def restored(self, x: Array, riesz: Solve) -> Array:
        """A state near `x` that meets them, or NaN."""
        return retract(self._comm, x, self.targets, self._at, riesz)

    def state(self, x: Array, riesz: Solve, name: str) -> Array:
        """A field's unknowns, changed so as to meet them. L² keeps its shape: it adds a constant
        for a mean, and scales for a norm.
        """
        if not self.names:
            return x
        if not self.curved:
            gram = dot(self._comm, self.held, self._normals)
            return x - combination(gram, self._at(x)[0] - self.targets) @ self._normals
        met = self.restored(x, riesz if self._rough else self._inverse_mass)
        if not math.isfinite(dot(self._comm, met, met)):
            self._independent(self.rows(x), name)
            raise ValueError(
                f"The constraints {self.names} cannot be met near {name}. Check their values, or "
                "give a field that nearly meets them."
            )
        self._independent(self.rows(met), name)
        return met

    def variation(self, v: Array) -> Array:
        """`v` without its part along the gradients of linear constraints, in L²."""
        if not len(self.held):
            return v
        return v - multipliers(self._comm, self._normals, self.held, v) @ self._normals

    def _independent(self, rows: Array, name: str = "any state") -> Array:
        if np.isnan(combination(dot(self._comm, rows, rows), np.ones(len(rows)))).any():
            raise ValueError(
                f"The constraints {self.names} are dependent at {name}, or one has no gradient "
                "there, as when the boundary conditions fix it. Leave one out, or start elsewhere."
            )
        return rows

    def _at(self, x: Array) -> tuple[Array, Array]:
        if x is not self._last[0]:
            self._last = x, self._integrals.constraint_integrals(x)
        return self._last[1]

    @cached_property
    def targets(self) -> Array:
        """The values at which the integrals are held."""
        return self._integrals.terms.targets(self._integrals.volume)

    @cached_property
    def _inverse_mass(self) -> Solve:
        return self._solvers[0]()

    @cached_property
    def _normals(self) -> Array:
        """The directions in which states and variations are made to meet linear constraints."""
        return (self._solvers[1]() if self._rough else self._inverse_mass)(self.held)

    @cached_property
    def _rough(self) -> bool:
        """Whether a constraint holds derivatives, so that its gradient is no function in L²."""
        density = self._integrals.terms.density
        return any(expressions.order(g, density.u) for g in density.constraints.values())
