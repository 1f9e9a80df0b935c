"""The lowest eigenpair from a good guess for its eigenvalue, by shift-and-invert Lanczos.

One factorisation gives both the inertia, which proves that no lower eigenvalue is missed, and the
solves. Two to four of those suffice; SLEPc's set-up and first cycle take half as long again.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..support.parallel import Array, dot
from ..support.progress import logger
from .linear import Solve
from .operators import Operator
from .solvers import Solvers


@dataclass(frozen=True)
class LanczosOptions:
    """The tuning constants of `lowest_eigenpair`.

    Attributes:
        residual: The relative residual of the inverted problem; the eigenvalue's is its square.
        max_steps: A shift that needs more Lanczos steps is too far from a cluster.
        noise: The weight of noise in the start vector, which must contain every mode.
        margin_growth: The factor on the margin after a shift above two eigenvalues.
        max_shifts: The number of shifts that are tried.
    """

    residual: float = 1e-4
    max_steps: int = 40
    noise: float = 0.01
    margin_growth: float = 4
    max_shifts: int = 8


OPTIONS = LanczosOptions()


def lowest_eigenpair(
    solvers: Solvers,
    matrix: Operator,
    mass: Operator,
    guess: float,
    margin: float,
    start: Array | None = None,
    seed: int = 0,
) -> tuple[float, Array] | None:
    """The lowest λ of A w = λ M w and its normalised w; `None` for a poor guess. Collective.

    Args:
        margin: The likely error of the guess. The first shift is guess - margin.
        start: An approximation to w.
    """
    roots = np.sqrt(mass.diagonal())
    b = roots * np.random.default_rng([seed, solvers.comm.rank]).standard_normal(len(roots))
    if start is not None:
        b = OPTIONS.noise * b + mass @ start
    for _ in range(OPTIONS.max_shifts):
        solve, below = solvers.counting(matrix.plus(margin - guess, mass), scaled=False)
        if below < 2:
            pair = _lanczos(solvers.comm, solve, mass, b, below=bool(below))
            return pair and (guess - margin + pair[0], pair[1])
        logger.debug("The shift %g lies above %d eigenvalues.", guess - margin, below)
        del solve  # The next factorisation then reuses its symbolic part.
        margin *= OPTIONS.margin_growth
    return None


def _lanczos(
    comm: MPI.Intracomm, solve: Solve, mass: Operator, b: Array, *, below: bool
) -> tuple[float, Array] | None:
    """The eigenpair next above zero, or next `below` it, of the matrix that `solve` inverts."""
    basis, images = np.empty((2, OPTIONS.max_steps, len(b)))
    projected, new = np.zeros((OPTIONS.max_steps, OPTIONS.max_steps)), solve(b)
    image = mass @ new
    length = np.sqrt(dot(comm, new, image))
    for k in range(1, OPTIONS.max_steps + 1):
        if not 0 < length < np.inf:
            break
        basis[k - 1], images[k - 1] = new / length, image / length
        new = solve(images[k - 1])
        # Gram-Schmidt twice, since nearly all of the vector cancels.
        for _ in range(2):
            overlaps = dot(comm, images[:k], new)
            new -= overlaps @ basis[:k]
            projected[k - 1, :k] += overlaps
        image = mass @ new
        length = np.sqrt(abs(dot(comm, new, image)))
        inverses, columns = np.linalg.eigh(projected[:k, :k])
        inverse, column = inverses[below - 1], columns[:, below - 1]
        if (inverse < 0) == below and length * abs(column[-1]) <= OPTIONS.residual * abs(inverse):
            # The last solve has already improved the Ritz vector.
            vector = column @ basis[:k] + column[-1] / inverse * new
            return 1 / inverse, vector / np.hypot(1, length * column[-1] / inverse)
    return None
