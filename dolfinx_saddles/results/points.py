"""Critical points and their spectra."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from ..energy.problem import Problem
from ..geometry.sampling import SAME_MESH, Sampler
from ..geometry.series import Series
from ..geometry.subspaces import nodal_parts
from ..support.parallel import Array, collectively, ranks_of

History = dict[str, Array]


@dataclass(frozen=True, eq=False)
class CriticalPoint:
    """A solution of E'(u) = 0.

    Attributes:
        u: The solution, on the final mesh.
        problem: The problem on that mesh; `None` after `load` without a problem.
        energy: E(u).
        index: The number of Hessian eigenvalues that are negative beyond their errors; `None` if
            it was not computed.
        nullity: The number of eigenvalues that the discretization cannot tell from zero.
        eigenvalues: The lowest eigenvalues, ascending, through the first positive one.
        estimate: The error indicator, in the energy norm.
        history: A table with one row per mesh.
        counted: Whether the inertia of the Hessian on the final discretization confirms the index.
        multipliers: For each constraint G by name, the Lagrange multiplier m in E'(u) = Σ m G'(u).
        unresolved: How many of the `nullity` eigenvalues no symmetry of the problem or event of a
            branch explains. Their signs are unknown, so the true index may be higher by as many.
        active: With `bounds`, a function like `u` that is one on the contact set and else zero.
        series: The spectral series that `u` interpolates, if any; no part of the API.
    """

    u: fem.Function = field(repr=False)
    problem: Problem = field(repr=False)
    energy: float
    index: int | None
    nullity: int | None
    eigenvalues: Array = field(repr=False)
    estimate: float
    history: History = field(repr=False)
    series: Series | None = field(default=None, repr=False)
    counted: bool = False
    multipliers: dict[str, float] = field(default_factory=dict, repr=False)
    unresolved: int | None = None
    active: fem.Function | None = field(default=None, repr=False)

    def __call__(self, points: Any) -> Array:
        """Values at points of shape (3, n): shape (n,), or (components, n) for a vector.

        Collective; each rank may ask for its own points. A point outside the domain raises.
        """
        return values_at(self.u, self.series, points)


def values_at(u: fem.Function, series: Series | None, points: Any) -> Array:
    """The values of a function, or of the series that it interpolates, at a user's points."""
    mesh = u.function_space.mesh
    with collectively(ranks_of(mesh)):
        given = np.asarray(points, dtype=float)
        if given.ndim != 2 or len(given) not in (3, mesh.geometry.dim):
            raise ValueError(f"points must have shape (3, n), not {given.shape}.")
        if not np.isfinite(given).all():
            raise ValueError("points contain NaN or infinite coordinates.")
        points = np.pad(given, ((0, 3 - len(given)), (0, 0)))
        if series is not None:
            return series(points)
    values = Sampler(mesh, SAME_MESH).shared(nodal_parts(u), points)
    return values if u.ufl_shape else values[0]


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The lowest eigenpairs of E''(u) with respect to the L² inner product.

    Attributes:
        values: The eigenvalues, ascending.
        modes: The eigenfunctions, orthonormal in L².
        index: The number of all eigenvalues that are negative beyond their errors, listed or not.
        nullity: The number of eigenvalues that the discretization cannot tell from zero.
        counted: Whether the inertia of the Hessian on this mesh confirms the index.
        unresolved: How many of the `nullity` eigenvalues no symmetry of the problem explains.
    """

    values: Array
    modes: list[fem.Function] = field(repr=False)
    index: int
    nullity: int
    counted: bool = False
    unresolved: int | None = None
