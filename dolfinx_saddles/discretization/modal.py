"""Energies on the span of a few eigenfunctions of the quadratic part, for a pointwise potential."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from ..algorithms.extension.eigenspaces import SubspaceEnergy
from ..core.amplitude import nonlinear_amplitude
from ..energy.density import Density
from ..support.parallel import Array, anywhere, total

# A Gauss rule of so many points integrates F' to this relative error, unless it passes a pole.
_GAUSS_POINTS, _GAUSS_ERROR = 64, 0.05


class TabulatedSubspace(SubspaceEnergy):
    """The Galerkin energy from the eigenfunctions' values at quadrature points.

    Args:
        table: The values, with shape (eigenfunction, component, point).
        quadrature: The quadrature weights.
        inputs: `x` and the parameters at the points, and as `u` the state at zero coefficients.
        load: The quadratic part's gradient at that state.
        ranks: The ranks among which the points are distributed.
    """

    def __init__(
        self,
        eigenvalues: Array,
        mass_term: float,
        density: Density,
        table: Array,
        quadrature: Array,
        inputs: Mapping[Any, Any],
        load: Array,
        ranks: MPI.Intracomm,
    ) -> None:
        super().__init__(eigenvalues, mass_term)
        self._density, self._inputs, self._load, self._ranks = density, inputs, load, ranks
        self._table, self._quadrature = table, quadrature
        self._flat = table.reshape(len(table), -1)

    def leading(self, count: int) -> "TabulatedSubspace":
        values, table, load = self.eigenvalues[:count], self._table[:count], self._load[:count]
        data = self._density, table, self._quadrature, self._inputs, load, self._ranks
        return TabulatedSubspace(values, self.mass_term, *data)

    @cached_property
    def amplitude(self) -> float:
        unit = np.linspace(1, 0.5, len(self.eigenvalues))
        unit /= np.linalg.norm(unit)
        return nonlinear_amplitude(
            lambda t: float(unit @ self.hessian_matrix(t * unit) @ unit),
            float(unit**2 @ self.weights),
            float(np.linalg.norm(self.gradient(0 * unit))),
        )

    def is_genuine(self, x: Array) -> bool:
        """Whether the potential has no pole between zero and the extreme values of the state."""
        u, (points, weights) = self._density.u, np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        change = (x @ self._flat).reshape(math.prod(u.ufl_shape), -1)
        ends = np.empty(0, dtype=int)
        if change.size:
            ends = np.concatenate([change.argmin(axis=1), change.argmax(axis=1)])
        inputs = {k: v[..., ends, None] if np.ndim(v) else v for k, v in self._inputs.items()}
        chord = change[:, ends, None]

        def along(order: int, t: Array) -> Array:
            values = inputs[u] + (chord * t).reshape(*u.ufl_shape, len(ends), len(t))
            return self._density.pointwise(order)(inputs | {u: values}, (len(ends), len(t)))

        # Across a pole, the integral of F' differs from the change of F.
        slopes = (along(1, (points + 1) / 2) * chord).sum(axis=0)
        rise = np.diff(along(0, np.array([0.0, 1.0])))[:, 0]
        allowed = _GAUSS_ERROR * (np.abs(slopes) @ weights + np.abs(rise))
        return not anywhere(self._ranks, np.abs(slopes @ weights / 2 - rise) > allowed)

    def value(self, x: Array) -> float:
        potential = total(self._ranks, self._potential(0, x) @ self._quadrature)
        return float(x @ (self.eigenvalues * x / 2 + self._load) + potential)

    def gradient(self, x: Array) -> Array:
        local = self._flat @ (self._potential(1, x) * self._quadrature).ravel()
        return self.eigenvalues * x + self._load + total(self._ranks, local)

    def hessian_matrix(self, x: Array) -> Array:
        second, table = self._potential(2, x) * self._quadrature, self._table
        images = np.einsum("abp,kbp->kap", second, table) if second.ndim > 1 else second * table
        local = self._flat @ images.reshape(self._flat.shape).T
        return np.diag(self.eigenvalues) + total(self._ranks, local)

    def _potential(self, order: int, x: Array) -> Array:
        u, points = self._density.u, self._quadrature.shape
        values = self._inputs[u] + (x @ self._flat).reshape(u.ufl_shape + points)
        return self._density.pointwise(order)({**self._inputs, u: values}, points)
