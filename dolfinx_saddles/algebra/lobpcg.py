"""Improves a block of eigenvectors without a factorisation.

This is Knyazev's method ("Toward the optimal preconditioned eigensolver"). SLEPc's version stops
on a Euclidean residual, which says little on a graded mesh; this one uses the dual norm.
"""

import numpy as np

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

    The rows of `start` must be independent. An eigenvalue's relative error is about `tol`².
    """
    comm, count = metric.comm, len(start)
    # Each block carries its images, so that only new directions are multiplied.
    block = np.stack([start, matrix @ start, mass @ start])
    search = block[:, :0]
    for step in range(steps + 1):
        basis = np.concatenate([block, search], axis=1)
        values, coefficients = ritz(*(dot(comm, basis[0], image) for image in basis[1:]))
        values, coefficients = values[:count], coefficients[:count]
        block, momentum = coefficients @ basis, coefficients[:, count:] @ search
        residuals = block[1] - values[:, None] * block[2]
        corrections = metric.riesz(residuals)
        if step < 2:
            sizes = total(comm, np.einsum("ij,ij->i", block[0], metric.matrix @ block[0]))
        errors = np.abs(total(comm, np.einsum("ij,ij->i", residuals, corrections)))
        active = errors > tol**2 * np.minimum(sizes, np.abs(values) + sizes.min())
        if not active[:wanted].any():
            return values, block[0], True
        if step == steps:
            break
        new = corrections[active]
        search = np.stack([new, matrix @ new, mass @ new])
        if step:
            search = np.concatenate([search, momentum[:, active]], axis=1)
        search -= dot(comm, search[0], block[2]) @ block
    return values, block[0], False


def ritz(stiffness: Array, gram: Array) -> tuple[Array, Array]:
    """Rayleigh-Ritz in a basis that may be nearly dependent; coefficients come as rows."""
    scale = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), np.inf))
    weights, directions = np.linalg.eigh(scale[:, None] * gram * scale)
    keep = weights > _DEPENDENT * weights[-1]
    orthonormal = scale[:, None] * directions[:, keep] / np.sqrt(weights[keep])
    values, vectors = np.linalg.eigh(orthonormal.T @ stiffness @ orthonormal)
    return values, (orthonormal @ vectors).T
