"""Improves a block of eigenvectors without a factorisation.

This is Knyazev's method ("Toward the optimal preconditioned eigensolver"). SLEPc's version stops
on a Euclidean residual, which says little on a graded mesh; this one uses the dual norm.
"""

import numpy as np

from ..support.errors import ConvergenceError
from ..support.parallel import Array, dot, total
from .metric import Metric
from .operators import Linear

# Directions with less than this share of the Gram matrix would keep too few digits.
_DEPENDENT = 1e-10


def lobpcg(
    matrix: Linear,
    mass: Linear,
    metric: Metric,
    start: Array,
    tol: float,
    *,
    wanted: int | None = None,
    steps: int = 500,
) -> tuple[Array, Array, bool]:
    """The lowest eigenvalues, their vectors as rows, and whether the first `wanted` met `tol`.

    An eigenvalue's relative error is about `tol`². Where the rows of `start` are numerically
    dependent, search directions replace them; fewer pairs may come back, but all that are `wanted`.

    Raises:
        ConvergenceError: If the basis has too low a rank for that, or is not finite.
    """
    comm, count = metric.comm, len(start)
    wanted = count if wanted is None else wanted
    # A smaller residual is rounding noise, and steps along it would ruin the block.
    tol = max(tol, _DEPENDENT)
    if not count and not wanted:
        return np.empty(0), start, True
    # Each block carries its images, so that only new directions are multiplied.
    block = np.stack([start, matrix @ start, mass @ start])
    search, sizes = block[:, :0], np.empty(0)
    if len(rows := metric.border):
        duals = np.linalg.solve(dot(comm, rows, rows), rows)
        normals = np.stack([duals, matrix @ duals, mass @ duals])
    for step in range(steps + 1):
        if len(rows):
            # Rounding leaves the constraints, and would grow if a lower eigenvalue lies outside.
            block, search = (v - dot(comm, v[0], rows) @ normals for v in (block, search))
        basis = np.concatenate([block, search], axis=1)
        values, coefficients = ritz(*(dot(comm, basis[0], image) for image in basis[1:]))
        values, coefficients = values[:count], coefficients[:count]
        block, momentum = coefficients @ basis, coefficients[:, block.shape[1] :] @ search
        residuals = block[1] - values[:, None] * block[2]
        corrections = metric.riesz(residuals)
        if step < 2 or len(sizes) != len(values):
            sizes = total(comm, np.einsum("ij,ij->i", block[0], metric.matrix @ block[0]))
        errors = np.abs(total(comm, np.einsum("ij,ij->i", residuals, corrections)))
        active = ~(errors <= tol**2 * np.minimum(sizes, np.abs(values) + sizes.min()))
        converged = not active[:wanted].any()
        if converged or step == steps:
            break
        new = corrections[active]
        search = np.stack([new, matrix @ new, mass @ new])
        if step:
            search = np.concatenate([search, momentum[:, active]], axis=1)
        overlaps = dot(comm, search[0], block[2])
        search -= overlaps @ block
        # What cancellation leaves of a vector in the block's span does not match its images.
        squares = total(comm, np.einsum("ij,ij->i", search[0], search[2]))
        search[:, squares <= _DEPENDENT**2 * np.sum(overlaps**2, axis=1)] = 0.0
    if len(values) < wanted:
        raise ConvergenceError(
            f"The eigensolver's basis has only {len(values)} independent vectors of {wanted}: the "
            "Hessian is too ill-conditioned at this state. Try another guess."
        )
    return values, block[0], converged


def ritz(stiffness: Array, gram: Array) -> tuple[Array, Array]:
    """Rayleigh-Ritz in a basis that may be nearly dependent; coefficients come as rows.

    There is one pair for each independent direction, and `ConvergenceError` if there is none.
    """
    if not (np.isfinite([stiffness, gram]).all() and (np.diag(gram) > 0).any()):
        raise ConvergenceError(
            "The eigensolver broke down: the Hessian is not finite at this state, or leaves no "
            "direction free."
        )
    scale = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), np.inf))
    weights, directions = np.linalg.eigh(scale[:, None] * gram * scale)
    keep = weights > _DEPENDENT * weights[-1]
    orthonormal = scale[:, None] * directions[:, keep] / np.sqrt(weights[keep])
    values, vectors = np.linalg.eigh(orthonormal.T @ stiffness @ orthonormal)
    return values, (orthonormal @ vectors).T
