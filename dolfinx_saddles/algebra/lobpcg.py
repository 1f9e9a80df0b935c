"""The lowest eigenpairs of A φ = λ M φ without a factorisation, by LOBPCG.

See Knyazev, "Toward the optimal preconditioned eigensolver". SLEPc's version stops on a Euclidean
residual, which says little on a graded mesh; this one uses the dual norm of the metric.
"""

import numpy as np

from ..support.errors import ConvergenceError
from ..support.parallel import Array, dot
from .metric import Metric
from .operators import Linear
from .ritz import DEPENDENT, ritz, row_dots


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

    If the rows of `start` are numerically dependent, search directions replace them. Fewer pairs
    may then come back, but at least the `wanted` ones.

    Args:
        metric: Its Riesz map is the preconditioner, and its border constrains the vectors.
        tol: The relative residual. An eigenvalue's relative error is about its square.

    Raises:
        ConvergenceError: If the basis has too low a rank, or is not finite.
    """
    comm, count = metric.comm, len(start)
    wanted = count if wanted is None else wanted
    # A smaller residual is rounding noise, and steps along it would ruin the block.
    tol = max(tol, DEPENDENT)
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
            # Errors in the constraints would grow if A has a lower eigenvalue without them.
            block, search = (v - dot(comm, v[0], rows) @ normals for v in (block, search))
        basis = np.concatenate([block, search], axis=1)
        values, coefficients = ritz(*(dot(comm, basis[0], image) for image in basis[1:]))
        values, coefficients = values[:count], coefficients[:count]
        block, previous = coefficients @ basis, coefficients[:, block.shape[1] :] @ search
        residuals = block[1] - values[:, None] * block[2]
        corrections = metric.riesz(residuals)
        if step < 2 or len(sizes) != len(values):
            sizes = row_dots(comm, block[0], metric.matrix @ block[0])
        errors = np.abs(row_dots(comm, residuals, corrections))
        active = ~(errors <= tol**2 * np.minimum(sizes, np.abs(values) + sizes.min()))
        converged = not active[:wanted].any()
        if converged or step == steps:
            break
        new = corrections[active]
        search = np.stack([new, matrix @ new, mass @ new])
        if step:
            search = np.concatenate([search, previous[:, active]], axis=1)
        overlaps = dot(comm, search[0], block[2])
        search -= overlaps @ block
        # What cancellation leaves of a vector in the block's span does not match its images.
        squares = row_dots(comm, search[0], search[2])
        search[:, squares <= DEPENDENT**2 * np.sum(overlaps**2, axis=1)] = 0.0
    if len(values) < wanted:
        raise ConvergenceError(
            f"The eigensolver's basis has only {len(values)} independent vectors of {wanted}: the "
            "Hessian is too ill-conditioned at this state. Try another guess."
        )
    return values, block[0], converged
