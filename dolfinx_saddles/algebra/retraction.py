"""Lagrange multipliers of constraints G(x) = c, and the retraction onto them. All is collective."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..support.parallel import Array, dot
from .linear import Solve


@dataclass(frozen=True)
class RetractionOptions:
    """The tuning constants of the retraction.

    Attributes:
        rtol: A constraint is met if its residual is below this fraction of its terms, which is the
            rounding error of a long sum.
        max_steps: Far from a quadratic constraint, each Newton step only halves the state.
        max_halvings: The limit on halving a step, which is far too long where G' nearly vanishes.
        dependent: Gradients are dependent if their scaled Gram matrix has a smaller eigenvalue.
    """

    rtol: float = 1e-13
    max_steps: int = 80
    max_halvings: int = 40
    dependent: float = 1e-10


OPTIONS = RetractionOptions()


def solve_gram(gram: Array, products: Array) -> Array:
    """Solve with a small Gram matrix, scaled to a unit diagonal; NaN if it is singular."""
    scale = np.sqrt(np.abs(np.diag(gram)))
    scaled = gram / scale / scale[:, None]
    finite = np.isfinite(scaled).all()
    if not finite or np.abs(np.linalg.eigvalsh(scaled)).min() < OPTIONS.dependent:
        return np.full(len(gram), np.nan)
    return np.linalg.solve(scaled, products / scale) / scale


def multipliers(comm: MPI.Intracomm, rows: Array, normals: Array, residual: Array) -> Array:
    """The m for which `residual` - m @ `rows` is orthogonal to `normals`; `rows` holds G'."""
    return solve_gram(dot(comm, normals, rows), dot(comm, normals, residual))


def largest_terms(comm: MPI.Intracomm, rows: Array, x: Array) -> Array:
    """‖G'‖ ‖x‖, which bounds the terms of G in any orthonormal basis, such as a series' grid."""
    return np.sqrt(dot(comm, rows, rows).diagonal() * dot(comm, x, x))


def retract(
    comm: MPI.Intracomm,
    x: Array,
    targets: Array,
    evaluate: Callable[[Array], tuple[Array, Array]],
    riesz: Solve,
) -> Array:
    """A state near `x` with G = `targets`, or NaN if the damped Gauss-Newton method finds none.

    Each step is the shortest one, in the metric, that meets the linearised constraints.

    Args:
        evaluate: Gives G, and G' as rows.
        riesz: The inverse of the metric.
    """
    values, rows = evaluate(x)
    for _ in range(OPTIONS.max_steps):
        terms = np.abs(targets) + dot(comm, np.abs(rows), np.abs(x))
        if not np.isfinite([values, terms]).all():
            break
        if (np.abs(values - targets) <= OPTIONS.rtol * terms).all():
            return x
        normals = riesz(rows)
        gram = dot(comm, rows, normals)
        coefficients = solve_gram(gram, values - targets)
        if not np.isfinite(coefficients).all():
            break
        # A step that overshoots may land on another component of the manifold, far away.
        distance, step = abs(coefficients @ (values - targets)), coefficients @ normals
        if (np.abs(values - targets) <= OPTIONS.rtol * largest_terms(comm, rows, x)).all():
            return x - step
        for _ in range(OPTIONS.max_halvings):
            values, rows = evaluate(moved := x - step)
            if abs(solve_gram(gram, values - targets) @ (values - targets)) < distance:
                break
            step = step / 2
        else:
            break
        x = moved
    return np.full_like(x, np.nan)
