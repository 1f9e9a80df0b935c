"""Preconditioned conjugate gradients, for the two cases that PETSc's do not cover.

These are a block of right-hand sides with one block product a step, and truncation at a trust
region in any norm; see Steihaug, "The conjugate gradient method and trust regions in large scale
optimization".
"""

from collections.abc import Callable
from enum import Enum, auto

from mpi4py import MPI

import numpy as np

from ..support.parallel import Array, total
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
    """Solve operator(x) = b, or that system for each row of `b`. Collective.

    Along a direction p of negative curvature pᵀAp, one last step is taken with |pᵀAp| in its place.

    Args:
        rtol: The reduction of the residual, in the norm of the preconditioner.
        max_length: Given x and p, the largest t for which x + t p lies in the trust region.
    """

    def products(v: Array, w: Array) -> Array:
        return np.asarray(total(comm, np.vecdot(v, w)))[..., None]

    x, direction, residual = np.zeros_like(b), np.zeros_like(b), b.copy()
    first = previous = np.ones(1, dtype=b.dtype)
    for step in range(max_steps):
        squares = products(residual, descent := preconditioner(residual))
        first = first if step else np.abs(squares)
        if not (active := squares > rtol**2 * first).any():
            return x, Termination.CONVERGED
        squares = np.where(active, squares, 1.0)
        direction *= np.where(active, squares / previous, 0.0)
        direction += descent
        curvatures, previous = products(direction, image := operator(direction)), squares
        lengths = np.where(active, squares / np.where(curvatures, np.abs(curvatures), squares), 0.0)
        if max_length is not None and (longest := max_length(x, direction)) <= lengths.max():
            return x + longest * direction, Termination.TRUST_REGION
        x += lengths * direction
        residual -= lengths * image
        if not (curvatures[active] > 0).all():
            return x, Termination.NEGATIVE_CURVATURE
    return x, Termination.STEP_LIMIT
