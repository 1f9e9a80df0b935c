"""Constraints at the nodes, together with any integral constraints. All is collective."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ...algebra.linear import BorderedSolver, Solve
from ...algebra.retraction import multipliers, retract
from ...algebra.tangents import SphereTangents, TangentSpace, at_nodes, from_nodes
from ...energy.nodal import nodes_of
from ...support.parallel import Array, anywhere, dot, largest
from ..constraints import ConstraintIntegrals, IntegralConstraints
from .layout import NodalUnknowns

# A vector below this fraction of the longest has no direction.
_NO_LENGTH = 1e-12


class NodalConstraints(IntegralConstraints, ABC):
    """A set of values for each node. Integral constraints then count as nonlinear."""

    is_nodal = True

    def __init__(
        self,
        integrals: ConstraintIntegrals,
        space: NodalUnknowns,
        inverse_mass: Callable[[], Solve],
        smoother: Callable[[], Solve],
    ) -> None:
        super().__init__(integrals, True, inverse_mass, smoother)
        self._space, self.is_nonlinear = space, True
        self._set_up(space)

    @abstractmethod
    def _free_part(self, x: Array, v: Array) -> Array:
        """The part of vectors along which `nearest` follows unknowns that leave `x` either way."""

    def gradients(self, x: Array) -> Array:
        return self.evaluate(x)[1] if self.names else np.empty((0, len(x)))

    def multipliers(self, x: Array, residual: Array, riesz: Solve) -> Array:
        rows = self._free_part(x, self.gradients(x))
        found = multipliers(self._comm, rows, self._free_part(x, riesz(rows)), residual)
        return found if np.isfinite(found).all() else super().multipliers(x, residual, riesz)

    def retract(self, x: Array, riesz: Solve) -> Array:
        return (
            self.meeting(x, self.targets, self.evaluate, riesz) if self.names else self.nearest(x)
        )

    def meeting(
        self,
        x: Array,
        targets: Array,
        integrals: Callable[[Array], tuple[Array, Array]],
        riesz: Solve,
    ) -> Array:
        def evaluate(y: Array) -> tuple[Array, Array]:
            values, rows = integrals(self.nearest(y))
            return values, self._derivative(y, rows)

        if anywhere(self._comm, np.isnan(x := self.nearest(x))):
            return x
        met = retract(
            self._comm, x, targets, evaluate, lambda rows: self._free_part(x, riesz(rows))
        )
        if anywhere(self._comm, np.isnan(met)):
            # The free nodes cannot meet the integrals, so others have to leave their bounds.
            met = retract(self._comm, x, targets, evaluate, riesz)
        return self.nearest(met)

    def impose(self, x: Array, riesz: Solve, name: str) -> Array:
        met = self.retract(x, riesz if self._has_derivatives else lambda r: self._inverse_mass(r))
        if not math.isfinite(dot(self._comm, met, met)):
            raise ValueError(
                f"The constraints {self.names} cannot be met near {name} within the bounds or at "
                "unit length. Check their values, or give a field that nearly meets them."
            )
        return met

    @abstractmethod
    def _set_up(self, space: NodalUnknowns) -> None:
        """Read the nodes' sets from the problem of a space."""

    def _derivative(self, y: Array, v: Array) -> Array:
        """The derivative of `nearest` at any unknowns, applied to vectors."""
        return self._free_part(self.nearest(y), v)


class UnitLength(NodalConstraints):
    """|u| = 1 at each node. The states form a product of spheres.

    The retraction normalises. With the multiplier λ = u · E'(u) of each node, the Riemannian
    Hessian is E''(u) - λ on the tangent space; see Absil, Mahony and Sepulchre, "Optimization
    algorithms on matrix manifolds", chapter 5.
    """

    def _set_up(self, space: NodalUnknowns) -> None:
        data, self._origin = space.problem.data, space.origin[space.component]
        positions = np.full(len(data.fixed), -1)
        positions[space.layout.select(np.arange(len(positions)))] = np.arange(len(self._origin))
        parts = [nodes_of(data.space, sub)[0] for sub in data.nodal.unit]
        width, nodes, radii = max(dofs.shape[1] for dofs in parts), [], []
        for dofs in (dofs[(positions[dofs] >= 0).any(axis=1)] for dofs in parts):
            padding = (0, 0), (0, width - dofs.shape[1])
            nodes.append(np.pad(positions[dofs], padding, constant_values=-1))
            # Dirichlet data for some components leave a smaller sphere to the others.
            radii.append(1 - np.sum((data.dirichlet_values * data.fixed)[dofs] ** 2, axis=1))
        self._nodes, self._radii = np.vstack(nodes), np.sqrt(np.concatenate(radii))[:, None]
        self._is_unit = self._spread(np.ones(self._nodes.shape)) > 0

    def nearest(self, x: Array) -> Array:
        u = self._vectors(x)
        u *= self._radii / np.linalg.norm(u, axis=1, keepdims=True)
        return np.where(self._is_unit, self._spread(u) - self._origin, x)

    def impose(self, x: Array, riesz: Solve, name: str) -> Array:
        lengths = np.linalg.norm(self._vectors(x), axis=1)
        if anywhere(self._comm, lengths <= _NO_LENGTH * largest(self._comm, lengths)):
            raise ValueError(
                f"{name} has zero length at a node, so unit_length gives it no direction there. "
                "Give a field that vanishes nowhere. If refinement has put a node on a point "
                "defect, move the defect of the guess off the mesh's lines of symmetry."
            )
        return super().impose(x, riesz, name)

    def tangential(self, x: Array, force: Array) -> Array:
        return self._free_part(x, force)

    def tangent_space(self, x: Array, force: Array) -> TangentSpace:
        return self._tangents(x)

    def ascents_across(
        self, functional: Any, states: Array, gradients: Array, tangents: Array
    ) -> Array:
        rows = zip(states, gradients, functional.metric.matrix @ tangents, strict=True)
        return np.array([self._across(x, g, row, functional.metric.riesz) for x, g, row in rows])

    def _across(self, x: Array, gradient: Array, row: Array, riesz: Solve) -> Array:
        """The ascent within the tangent space that is orthogonal to a row."""
        border = np.vstack([self.gradients(x), row])
        return BorderedSolver(self._comm, self._tangents(x).confined(riesz), border)(gradient)

    def curvature(self, x: Array, force: Array) -> Array | None:
        along = np.vecdot(self._vectors(x), at_nodes(self._nodes, force))[:, None]
        return self._spread(np.broadcast_to(-along / self._radii**2, self._nodes.shape))

    def _free_part(self, x: Array, v: Array) -> Array:
        return self._tangents(x).project(v)

    def _tangents(self, x: Array) -> SphereTangents:
        u = self._vectors(x)
        normals = self._spread(u / np.linalg.norm(u, axis=1, keepdims=True))
        return SphereTangents(self._comm, self._nodes, normals)

    def _vectors(self, x: Array) -> Array:
        return at_nodes(self._nodes, x + self._origin)

    def _spread(self, values: Array) -> Array:
        return from_nodes(self._nodes, values, len(self._origin))
