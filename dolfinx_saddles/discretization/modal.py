"""Energies in the coefficients of eigenfunctions of the quadratic part, held whole by each rank."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np

from ..algebra.linear import Held, Solve
from ..algebra.metric import Metric
from ..algebra.operators import Action
from ..algebra.options import Options
from ..energy.density import Density
from ..support.errors import ConvergenceError
from ..support.parallel import Array, anywhere, total
from .amplitude import nonlinear_amplitude
from .protocol import System

# The relative residual that rounding leaves in a sum over a grid.
_ROUNDING = 3e-14
# So much of the metric keeps the Hessian of a symmetric problem from being exactly singular.
REGULARISED = 1e-12
# A Gauss rule of so many points integrates F' to this share, unless it passes a pole.
_ALONG, _MISSED = 64, 0.05


def diagonal_metric(weights: Array, held: Array | tuple[()] = ()) -> Metric:
    """The inner product with these weights, on the vectors that are orthogonal to some rows."""

    def inverse(residual: Array) -> Array:
        return residual / weights

    riesz = Held(MPI.COMM_SELF, inverse, np.asarray(held)) if len(held) else inverse
    return Metric(MPI.COMM_SELF, Action(lambda x: weights * x), riesz, held)


class Modal:
    """What Newton's method needs of a basis that is orthonormal in L² and diagonalises Q.

    Args:
        eigenvalues: Those of the quadratic part Q.
        mass_term: What makes them all positive.
    """

    comm = MPI.COMM_SELF

    def __init__(self, eigenvalues: Array, mass_term: float, options: Options) -> None:
        self.eigenvalues, self.mass_term, self.options = eigenvalues, mass_term, options
        self.metric = diagonal_metric(eigenvalues + mass_term)

    def norm(self, x: Array) -> float:
        """The energy norm."""
        return math.sqrt(abs(x @ (self.metric.matrix @ x)))

    def retracted(self, x: Array) -> Array:
        """Any coefficients are a state."""
        return x

    def solved(self, x: Array, residual: float, rtol: float) -> bool:
        """Whether a residual is within `rtol` of the state's size, or at rounding level."""
        return residual <= max(rtol, _ROUNDING) * self.norm(x)


class Small(System, Protocol):
    """The Galerkin equations on a few eigenfunctions, in their coefficients.

    Attributes:
        curved: Whether a constraint is not linear.
    """

    eigenvalues: Array
    mass_term: float
    curved: bool

    @property
    def amplitude(self) -> float:
        """The length of the coefficients at which the equations are no longer linear."""

    def leading(self, count: int) -> "Small":
        """The same equations on the first few of the eigenfunctions."""

    def energy(self, x: Array) -> float:
        """E(u), up to a constant."""

    def hessian(self, x: Array) -> Array:
        """E''(u)."""

    def is_reached(self, x: Array) -> bool:
        """Whether a root lies on this side of any pole, beyond which it stands for nothing."""


def dense_solver(basis: Modal, hessian: Array, damping: float) -> Solve:
    """The inverse of a small Hessian plus `damping` times the metric."""
    added = (damping + REGULARISED) * (basis.eigenvalues + basis.mass_term)
    try:
        inverse = np.linalg.inv(hessian + np.diag(added))
    except np.linalg.LinAlgError:
        raise ConvergenceError("The Hessian is singular.") from None
    return lambda residual: residual @ inverse.T


class Subspace(Modal):
    """Provides `Small` for a pointwise potential, from the values at quadrature points.

    Args:
        table: The values, with shape (eigenfunction, component, point).
        weights: The quadrature weights.
        inputs: `x` and the parameters at the points, and as `u` the state at zero coefficients.
        load: The quadratic part's gradient at that state.
        ranks: Those that share the points.
    """

    curved = False

    def __init__(
        self,
        density: Density,
        modes: Modal,
        table: Array,
        weights: Array,
        inputs: Mapping[Any, Any],
        load: Array,
        ranks: MPI.Intracomm,
    ) -> None:
        super().__init__(modes.eigenvalues, modes.mass_term, modes.options)
        self._density, self._inputs, self._load, self._ranks = density, inputs, load, ranks
        self._table, self._weights = table, weights
        self._flat = table.reshape(len(table), -1)

    def leading(self, count: int) -> "Subspace":
        basis = Modal(self.eigenvalues[:count], self.mass_term, self.options)
        table, load = self._table[:count], self._load[:count]
        return Subspace(self._density, basis, table, self._weights, self._inputs, load, self._ranks)

    @cached_property
    def amplitude(self) -> float:
        unit = np.linspace(1, 0.5, len(self.eigenvalues))
        unit /= np.linalg.norm(unit)
        stiffness = float(unit**2 @ (self.eigenvalues + self.mass_term))
        return nonlinear_amplitude(
            lambda t: float(unit @ self.hessian(t * unit) @ unit),
            stiffness,
            float(np.linalg.norm(self.gradient(0 * unit))),
        )

    def is_reached(self, x: Array) -> bool:
        """Whether no pole of the potential lies on the way from zero to the extremes of a state.

        Beyond one, quadrature finds roots that stand for nothing.
        """
        u, (shares, weights) = self._density.u, np.polynomial.legendre.leggauss(_ALONG)
        change = (x @ self._flat).reshape(math.prod(u.ufl_shape), -1)
        ends = np.empty(0, dtype=int)
        if change.size:
            ends = np.concatenate([change.argmin(axis=1), change.argmax(axis=1)])
        inputs = {k: v[..., ends, None] if np.ndim(v) else v for k, v in self._inputs.items()}
        way = change[:, ends, None]

        def along(order: int, t: Array) -> Array:
            values = inputs[u] + (way * t).reshape(*u.ufl_shape, len(ends), len(t))
            return self._density.pointwise(order)(inputs | {u: values}, (len(ends), len(t)))

        slopes = (along(1, (shares + 1) / 2) * way).sum(axis=0)
        rise = np.diff(along(0, np.array([0.0, 1.0])))[:, 0]
        missed = np.abs(slopes @ weights / 2 - rise) > _MISSED * (
            np.abs(slopes) @ weights + np.abs(rise)
        )
        return not anywhere(self._ranks, missed)

    def _project(self, values: Array) -> Array:
        """The L² products of the eigenfunctions with a function's values at the points."""
        return total(self._ranks, self._flat @ (values * self._weights).ravel())

    def energy(self, x: Array) -> float:
        potential = total(self._ranks, self._potential(0, x) @ self._weights)
        return float(x @ (self.eigenvalues * x / 2 + self._load) + potential)

    def gradient(self, x: Array) -> Array:
        return self.eigenvalues * x + self._load + self._project(self._potential(1, x))

    def hessian(self, x: Array) -> Array:
        bend = self._potential(2, x) * self._weights
        bent = np.einsum("abp,kbp->kap", bend, self._table) if bend.ndim > 1 else bend * self._table
        local = self._flat @ bent.reshape(self._flat.shape).T
        return np.diag(self.eigenvalues) + total(self._ranks, local)

    def linearized(self, x: Array, damping: float = 0.0) -> Solve:
        return dense_solver(self, self.hessian(x), damping)

    def _potential(self, order: int, x: Array) -> Array:
        u, points = self._density.u, self._weights.shape
        values = self._inputs[u] + (x @ self._flat).reshape(u.ufl_shape + points)
        return self._density.pointwise(order)({**self._inputs, u: values}, points)
