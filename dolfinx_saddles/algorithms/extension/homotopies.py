"""Steps 3 and 5 of search extension: from a root on a few eigenfunctions to a solution.

The paper enlarges the subspace step by step, and leaves the continuation open. Here one homotopy
lets all other eigenfunctions in at once. With r = E'(u), the projection Π onto the subspace and a
penalty operator B on its complement, it is

    Π r = 0,    s (1 - Π) r + (1 - s) B (1 - Π) u = 0,    0 < s ≤ 1.

For s → 0 the guess solves it, and at s = 1 it is E'(u) = 0.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ...algebra.linear import Solve
from ...core.functional import System
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ..history import Iterate
from ..iterations.homotopy import Homotopy, follow
from .eigenspaces import SubspaceEnergy

Extended = Iterate | str
"""A solution, or the reason why there is none."""


@dataclass(frozen=True)
class ExtensionOptions:
    """The tuning constants of the extension of a guess.

    Attributes:
        gaps: The number of gaps of the spectrum whose midpoints are tried as the shift μ.
        constant_penalties: For so many of the first shifts, B = c sign(Q - μ) is tried too.
        min_gap: Eigenvalues closer than this fraction may be one that a mesh has split.
        min_cosine: A solution belongs to a guess if its part in the subspace has this cosine with
            it. The nearest other sign pattern of two modes has 0.71.
        main_term: A coefficient of the normalised guess above this is part of its shape.
        missing_term: A solution that keeps less than this fraction of one has lost that shape,
        missing_penalty: and this much is taken off its cosine.
        negligible: A part in the subspace below this fraction of the guess is nothing of it.
    """

    gaps: int = 4
    constant_penalties: int = 3
    min_gap: float = 0.02
    min_cosine: float = 0.75
    main_term: float = 0.3
    missing_term: float = 0.1
    missing_penalty: float = 0.5
    negligible: float = 1e-4


OPTIONS = ExtensionOptions()


class Penalty(NamedTuple):
    """B = Q - μ, where Q is the quadratic part; or with a magnitude c, B = c sign(Q - μ).

    Along the homotopy, the eigenfunctions below the shift μ stay unstable, and those above it
    stable.
    """

    shift: float
    magnitude: float = 0.0

    def eigenvalues(self, of_q: Array) -> Array:
        """The eigenvalues of B for these eigenvalues of Q."""
        gaps = of_q - self.shift
        return self.magnitude * np.sign(gaps) if self.magnitude else gaps


class Complement(Protocol):
    """A system, with the splitting of its unknowns into the subspace and its complement."""

    @property
    def system(self) -> System: ...

    @property
    def others(self) -> Array:
        """The lowest eigenvalues of Q on the complement."""

    def coefficients(self, x: Array) -> Array:
        """Π u, as coefficients of the eigenfunctions."""

    def outside(self, residual: Array) -> Array:
        """(1 - Π) r, for a residual."""

    def penalty_term(self, x: Array, penalty: Penalty) -> Array:
        """B (1 - Π) u, as a residual."""

    def penalised_solver(self, x: Array, weight: float, penalty: Penalty) -> Solve:
        """A solver for the system's Jacobian plus weight B (1 - Π)."""


class Extension(Homotopy):
    """The homotopy for one penalty.

    If μ is the guess's own eigenvalue and the potential a power, its curve is the branch that
    bifurcates from the eigenspace, which keeps the shape of the guess.
    """

    first, least = 1e-4, 1e-5

    def __init__(self, complement: Complement, start: Array, penalty: Penalty) -> None:
        self.system, self.start = complement.system, start
        self._complement, self._penalty = complement, penalty

    def at(self, x: Array, s: float) -> tuple[Array, Array, Solve]:
        """G and its derivatives by s and x, all then divided by s on the complement.

        That makes the Jacobian symmetric.
        """
        complement, weight = self._complement, (1 - s) / s
        gradient, term = self.system.gradient(x), complement.penalty_term(x, self._penalty)
        rate = (complement.outside(gradient) - term) / s
        return gradient + weight * term, rate, complement.penalised_solver(x, weight, self._penalty)


def _penalties(subspace: SubspaceEnergy, guess: Array, others: Array) -> list[Penalty]:
    """The penalties to try: μ is the guess's Rayleigh quotient, and then the midpoints of gaps.

    It is not known how many of the `others` a large solution makes unstable. So each gap is tried,
    up to the eigenvalue that the potential's curvature along the guess could overcome. The
    penalties c sign(Q - μ) come last: they are stronger on the nearest eigenfunctions, which cause
    most folds.
    """
    rayleigh_quotient = float(guess @ (subspace.eigenvalues * guess) / (guess @ guess))
    highest = rayleigh_quotient - guess @ subspace.hessian_matrix(guess) @ guess / (guess @ guess)
    above = np.sort(others[others > rayleigh_quotient])
    wide = np.diff(above) > OPTIONS.min_gap * (above[1:] + subspace.mass_term)
    midpoints = ((above[:-1] + above[1:]) / 2)[wide & (above[:-1] < highest)]
    shifts = [rayleigh_quotient, *midpoints[: OPTIONS.gaps]]
    magnitude = rayleigh_quotient + subspace.mass_term
    constant = [Penalty(shift, magnitude) for shift in shifts[: OPTIONS.constant_penalties]]
    return [*map(Penalty, shifts), *constant]


def extend(
    subspace: SubspaceEnergy, guess: Array, complement: Complement, start: Array
) -> Extended:
    """The first solution whose part in the subspace resembles the guess, or else the most similar.

    The curve of one penalty may fold back to s = 0 where that of another does not. The Newton
    homotopy is tried last. Unlike a damped Newton iteration, a smooth curve has an end that does
    not jump under small changes of the discretization.
    """
    best: Extended = ""
    # Under a nonlinear constraint the other eigenfunctions would change the multipliers as well.
    penalties = [] if subspace.is_constrained else _penalties(subspace, guess, complement.others)
    highest, curves = -np.inf, [Extension(complement, start, penalty) for penalty in penalties]
    for curve in (*curves, Homotopy(complement.system, start)):
        try:
            solution = follow(curve)
        except ConvergenceError as error:
            best = best or str(error)
            continue
        part = complement.coefficients(solution.x)
        if np.linalg.norm(part) <= OPTIONS.negligible * np.linalg.norm(guess):
            best = best or "It led to a solution that has nothing of the guess."
        elif (cosine := _similarity(part, guess)) > highest:
            best, highest = solution, cosine
            if highest >= OPTIONS.min_cosine:
                break
    return best


def _similarity(part: Array, guess: Array) -> float:
    """The cosine of the angle between two sets of coefficients; less if a main term is missing."""
    part, guess = part / (np.linalg.norm(part) or 1.0), guess / np.linalg.norm(guess)
    main = np.abs(guess) > OPTIONS.main_term
    missing = (part[main] / guess[main] < OPTIONS.missing_term).any()
    return float(part @ guess - OPTIONS.missing_penalty * missing)
