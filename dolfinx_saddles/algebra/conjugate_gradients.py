"""Preconditioned conjugate gradients, for the two cases that PETSc's do not cover.

These are a block of right-hand sides with one block product a step, and truncation at a trust
region in any norm; see Steihaug, "The conjugate gradient method and trust regions in large scale
optimization".
"""

from collections.abc import Callable
from enum import Enum, auto

from mpi4py import MPI

import numpy as np

from ..support.parallel import Array, dot
from .linear import Solve


class Termination(Enum):
    """Why the iteration has ended."""

    CONVERGED = auto()
    NEGATIVE_CURVATURE = auto()
    TRUST_REGION = auto()
    STEP_LIMIT = auto()


def conjugate_gradients(
    comm: MPI.Intracomm,
    operator: Callable[[Array], Array],
    preconditioner: Solve,
    b: Array,
    rtol: float,
    max_steps: int,
    max_length: Callable[[Array, Array], float] | None = None,
) -> tuple[Array, Termination]:
    """Solve operator(x) = b. Collective.

    Along a direction p of negative curvature pᵀAp, one last step is taken with |pᵀAp| in its place.

    Args:
        rtol: The reduction of the residual, in the norm of the preconditioner.
        max_length: Given x and p, the largest t for which x + t p lies in the trust region.
    """
    x, residual, direction = np.zeros_like(b), b.copy(), preconditioner(b).copy()
    square = first = float(dot(comm, residual, direction))
    for _ in range(max_steps):
        if not square > rtol**2 * abs(first):
            return x, Termination.CONVERGED
        curvature = float(dot(comm, direction, image := operator(direction)))
        length = square / abs(curvature or square)
        if max_length is not None and (longest := max_length(x, direction)) <= length:
            return x + longest * direction, Termination.TRUST_REGION
        x += length * direction
        if not curvature > 0:
            return x, Termination.NEGATIVE_CURVATURE
        residual -= length * image
        previous, square = square, float(dot(comm, residual, descent := preconditioner(residual)))
        direction *= square / previous
        direction += descent
    return x, Termination.STEP_LIMIT


def conjugate_gradients_by_rows(
    operator: Callable[[Array], Array], preconditioner: Solve, b: Array, rtol: float, max_steps: int
) -> tuple[Array, Termination]:
    """Solve operator(x) = b for each row of `b`, on one rank, with one block product a step."""
    x, residual, direction = np.zeros_like(b), b.copy(), preconditioner(b)
    squares = np.vecdot(residual, direction)[:, None]
    goals = rtol**2 * np.abs(squares)
    for _ in range(max_steps):
        if not (active := squares > goals).any():
            return x, Termination.CONVERGED
        curvatures = np.vecdot(direction, image := operator(direction))[:, None]
        if not (curvatures[active] > 0).all():
            return x, Termination.NEGATIVE_CURVATURE
        lengths = active * squares / np.where(active, curvatures, 1.0)
        x += lengths * direction
        residual -= lengths * image
        descent, previous = preconditioner(residual), np.where(active, squares, 1.0)
        squares = np.vecdot(residual, descent)[:, None]
        direction = descent + active * squares / previous * direction
    return x, Termination.STEP_LIMIT
