"""States on which some integrals are held: their multipliers, and the way back to them."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..support.parallel import Array, dot
from .linear import Solve

# A constraint is met if its excess is below this share of its terms: rounding, in a long sum.
_MET = 1e-13
# Newton's method halves a quadratic constraint's state at each step, and then converges at once.
_MOST_STEPS = 80
# Near a state without a gradient, a step is too long by as much as the state is small.
_MOST_HALVINGS = 40
# Gradients whose scaled Gram matrix has an eigenvalue below this are dependent.
_DEPENDENT = 1e-10


def solve_gram(gram: Array, products: Array) -> Array:
    """The solution of a small system of Gram's, whatever the units of its rows; NaN if singular."""
    scale = np.sqrt(np.abs(np.diag(gram)))
    scaled = gram / scale / scale[:, None]
    if not np.isfinite(scaled).all() or np.abs(np.linalg.eigvalsh(scaled)).min() < _DEPENDENT:
        return np.full(len(gram), np.nan)
    return np.linalg.solve(scaled, products / scale) / scale


def multipliers(comm: MPI.Intracomm, rows: Array, normals: Array, residual: Array) -> Array:
    """The multiples of the constraints' gradients `rows` that leave of a residual only what is
    orthogonal to `normals`.
    """
    return solve_gram(dot(comm, normals, rows), dot(comm, normals, residual))


def retract(
    comm: MPI.Intracomm,
    x: Array,
    targets: Array,
    evaluate: Callable[[Array], tuple[Array, Array]],
    riesz: Solve,
) -> Array:
    """A state near `x` whose integrals have their targets, or NaN if Newton's method finds none.

    Args:
        evaluate: Gives the integrals and their gradients.
        riesz: Turns those into the directions to move in.
    """
    values, rows = evaluate(x)
    for _ in range(_MOST_STEPS):
        terms = np.abs(targets) + dot(comm, np.abs(rows), np.abs(x))
        if not np.isfinite([values, terms]).all():
            break
        if (np.abs(values - targets) <= _MET * terms).all():
            return x
        normals = riesz(rows)
        gram = dot(comm, rows, normals)
        coefficients = solve_gram(gram, values - targets)
        if not np.isfinite(coefficients).all():
            break
        # A step that overshoots may land on another sheet of the constraints, far away.
        distance, step = abs(coefficients @ (values - targets)), coefficients @ normals
        for _ in range(_MOST_HALVINGS):
            values, rows = evaluate(moved := x - step)
            if abs(solve_gram(gram, values - targets) @ (values - targets)) < distance:
                break
            step = step / 2
        else:
            break
        x = moved
    return np.full_like(x, np.nan)
