"""The bounds that decide whether an eigenvalue λ of a discrete Hessian can be told from zero.

Let s be the squared energy norm of the L²-normalised mode: the size of the terms that cancel in λ.
The bound is the sum of

- what rounding, the solvers' precision and the quadrature leave of a zero eigenvalue;
- the effect of the state's algebraic error, a multiple of its relative residual times s; and
- a multiple of the a posteriori estimate of λ's discretization error.

These are heuristic bounds; `certify` gives rigorous ones. If |λ| exceeds a fixed fraction of s, its
sign is accepted without the estimate. The estimate is pessimistic, so if it would make λ zero
although λ is not small beside s, λ is computed on a finer discretization, and the bound follows
from the saturation assumption.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..algebra.metric import Metric
from ..core.states import norm_scale
from ..geometry.fields import Field
from ..support.parallel import Array, dot
from .base import DiscreteHessian, Discretization


@dataclass(frozen=True)
class BoundOptions:
    """The tuning constants of the bounds on eigenvalues. Fractions are those of s.

    Attributes:
        resolved: An eigenvalue above this fraction has its sign wherever its mode is represented.
        small: One below this fraction, and within its estimate, is zero without a finer check.
        safety: The factor on the estimate.
        precision: The fraction that the solvers' precision leaves of a zero eigenvalue.
        rounding: The relative rounding error of a matrix entry.
        critical: A state with a smaller relative residual is meant as a critical point.
        solved: Up to this relative residual a state has its own norm as scale, however small.
        amplification: Soft modes make a state's error this multiple of its residual.
        max_algebraic: The effect of that error counts up to this fraction.
        saturation: The finer discretization leaves at most this part of an eigenvalue's error.
        accuracy: The relative accuracy to which an eigenvalue is computed there.
    """

    resolved: float = 0.1
    small: float = 1e-3
    safety: float = 6.0
    precision: float = 1e-8
    rounding: float = 2e-15
    critical: float = 1e-3
    solved: float = 1e-6
    amplification: float = 30.0
    max_algebraic: float = 3e-3
    saturation: float = 0.5
    accuracy: float = 0.05


class GalerkinHessian[F: Discretization](DiscreteHessian):
    """What the Hessians of all discretizations have in common. All methods are collective.

    Args:
        on_manifold: Whether variations are tangent to nonlinear constraints at `x`.
    """

    options = BoundOptions()

    def __init__(self, functional: F, x: Array, on_manifold: bool) -> None:
        self._functional, self._x, self._on_manifold = functional, x, on_manifold
        constraints = functional.constraints
        rows = constraints.names if on_manifold else constraints.linear_gradients
        self.size = functional.space.size - len(rows)

    @cached_property
    def metric(self) -> Metric:
        metric, constraints = self._functional.metric, self._functional.constraints
        return metric.bordered(constraints.gradients(self._x)) if self._on_manifold else metric

    def tangent(self, v: Array) -> Array:
        return super().tangent(v) if self._on_manifold else v

    def error_bounds(self, values: Array, modes: Array, field: Field = None) -> Array:
        intervals = []
        for value, mode in zip(values, modes, strict=True):
            intervals.append(self._bound_interval(value, mode))
            if value > intervals[-1][1]:
                break
        least, bounds = np.transpose(intervals)
        values = values[: len(bounds)]
        small = np.flatnonzero(np.abs(values) <= bounds)
        if (undecided := (np.abs(values) > least)[small]).any():
            accuracy = np.where(undecided, self.options.accuracy * np.abs(values[small]), np.inf)
            wanted = None if self._residual is None else accuracy
            finer = self._finer_eigenvalues(values[small], modes[small], field, wanted)
            towards_zero = np.sign(values[small]) * (values[small] - finer)
            bounds[small] = np.maximum(least[small], towards_zero / (1 - self.options.saturation))
        positive = np.flatnonzero(values > bounds)
        return bounds[: positive[0] + 1] if len(positive) else bounds

    def finer_eigenvalues(self, values: Array, modes: Array) -> Array:
        accuracy = np.full(len(values), self.options.accuracy * np.abs(values).max())
        return self._finer_eigenvalues(values, modes, None, accuracy)

    def _bound_interval(self, value: float, mode: Array) -> tuple[float, float]:
        """(lower, upper): λ is zero if |λ| ≤ lower, and nonzero if |λ| > upper.

        In between, the finer discretization decides.
        """
        options, scales = self.options, self._functional.scales
        quadratic = dot(self._functional.comm, mode, scales.principal @ mode)
        noise, size = self._noise(value, mode, quadratic), quadratic + scales.mode_mass_term
        if abs(value) <= noise:
            return noise, noise
        if abs(value) > noise + options.resolved * size:
            return noise, noise + options.resolved * size
        noise += min(options.amplification * (self._residual or 0.0), options.max_algebraic) * size
        error = options.safety * self.error(value, mode)
        return noise + min(error, options.small * size), noise + error

    @cached_property
    def _residual(self) -> float | None:
        """The state's relative residual; `None` if it is too large for a critical point."""
        functional, x = self._functional, self._x
        residual, size = functional.metric.dual_norm(functional.gradient(x)), functional.norm(x)
        if residual > self.options.solved * size:
            # At the origin, the norm is as much rounding as the residual.
            size = norm_scale(functional, x)
        return residual / (size or 1.0) if residual <= self.options.critical * size else None

    @abstractmethod
    def _noise(self, value: float, mode: Array, quadratic: float) -> float:
        """The first term of the bound, for a mode with a(φ, φ) = `quadratic`."""

    @abstractmethod
    def _finer_eigenvalues(
        self, values: Array, modes: Array, field: Field, accuracy: Array | None
    ) -> Array:
        """The eigenvalues on the finer discretization.

        Args:
            field: The function that the state interpolates, if that is known.
            accuracy: The error allowed in each; `None` if the state is no critical point.
        """
