"""Steps 3 and 5 of search extension: from a root on a few eigenfunctions to a solution.

The paper leaves the continuation open, so these curves are not its own.
"""

from typing import NamedTuple, Protocol

import numpy as np

from ...algebra.linear import Solve
from ...discretization.modal import Small
from ...discretization.protocol import System
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ..iterations.homotopy import Homotopy, follow

Outcome = tuple[Array, int] | str
"""A solution and the steps it took, or why there is none."""

# Each gap of the spectrum that is tried costs a hopeless guess one more curve.
MOST_GAPS = 4
# So does each level penalty; they are tried at the first pivots only.
_LEVELS = 3
# Eigenvalues closer than this share may be one that a mesh has split.
_GAP = 0.02
# A solution belongs to a guess if its part in the small eigenspace has this cosine with it; the
# nearest other sign pattern of two modes has 0.71.
_FAITHFUL = 0.75
# A term of a unit guess above the first size is part of its shape. If a solution keeps less than
# the second share of one, the third is taken off its cosine, which makes it unfaithful.
_MAIN, _MISSING, _PENALTY = 0.3, 0.1, 0.5
# A part below this share of the guess is nothing of it.
_NOTHING = 1e-4


class Penalty(NamedTuple):
    """What holds back the other eigenfunctions: Q - `pivot`; or, with a `level`, that much for each
    of them, with the same sign.
    """

    pivot: float
    level: float = 0.0

    def on(self, eigenvalues: Array) -> Array:
        """Its eigenvalues, where Q has these."""
        gaps = eigenvalues - self.pivot
        return self.level * np.sign(gaps) if self.level else gaps


class Complement(Protocol):
    """A system, and the quadratic part Q on all eigenfunctions but the few that are searched."""

    @property
    def system(self) -> System: ...

    @property
    def others(self) -> Array:
        """The lowest of their eigenvalues."""

    def coefficients(self, x: Array) -> Array:
        """A state's part on the searched eigenfunctions."""

    def outside(self, residual: Array) -> Array:
        """The residual's part on the other eigenfunctions."""

    def force(self, x: Array, penalty: Penalty) -> Array:
        """The penalty times the state's part on them."""

    def penalised(self, x: Array, weight: float, penalty: Penalty) -> Solve:
        """A solver for the Jacobian of the system plus `weight` times `force`."""


class Extension(Homotopy):
    """Lets the other eigenfunctions into a root on a few of them, gradually.

    Their equations are s r(x) + (1 - s) penalty x = 0, so those below the pivot stay unstable
    and those above it stable. With Q less the root's own eigenvalue, and for a power law, the
    curve is the branch that bifurcates from the eigenspace, which keeps the root's shape.
    """

    first, least = 1e-4, 1e-5

    def __init__(self, complement: Complement, start: Array, penalty: Penalty) -> None:
        self.system, self.start = complement.system, start
        self._complement, self._penalty = complement, penalty

    def at(self, x: Array, s: float) -> tuple[Array, Array, Solve]:
        """The same, with the other equations divided by s, which makes the Jacobian symmetric."""
        complement, weight = self._complement, (1 - s) / s
        gradient, force = self.system.gradient(x), complement.force(x, self._penalty)
        rate = (complement.outside(gradient) - force) / s
        return gradient + weight * force, rate, complement.penalised(x, weight, self._penalty)


def _penalties(small: Small, guess: Array, others: Array) -> list[Penalty]:
    """About the guess's own eigenvalue, and then in each of the next gaps of the spectrum.

    How many `others` a large solution makes unstable is not known beforehand, so each number is
    tried, up to the eigenvalue that the potential's curvature along the guess could overcome.
    Level penalties come last: they hold the nearest eigenfunctions, which fold most curves, harder.
    """
    own = float(guess @ (small.eigenvalues * guess) / (guess @ guess))
    top = own - guess @ small.hessian(guess) @ guess / (guess @ guess)
    above = np.sort(others[others > own])
    gaps = np.flatnonzero(
        (np.diff(above) > _GAP * (above[1:] + small.mass_term)) & (above[:-1] < top)
    )
    pivots = [own, *((above[gaps] + above[gaps + 1]) / 2)[:MOST_GAPS]]
    levels = [Penalty(pivot, own + small.mass_term) for pivot in pivots[:_LEVELS]]
    return [*(Penalty(pivot) for pivot in pivots), *levels]


def extend(small: Small, guess: Array, complement: Complement, start: Array) -> Outcome:
    """The first solution whose part in the small eigenspace is like the guess, else the likest.

    A curve may fold back to s = 0, and then another may not. All are smooth, so where they end
    depends neither on rounding nor, once they are resolved, on the discretization.
    """
    best: Outcome = ""
    # On a curved constraint the other eigenfunctions would change the multipliers as well.
    penalties = [] if small.curved else _penalties(small, guess, complement.others)
    highest, curves = -np.inf, [Extension(complement, start, penalty) for penalty in penalties]
    for curve in (*curves, Homotopy(complement.system, start)):
        try:
            solution = follow(curve)
        except ConvergenceError as error:
            best = best or str(error)
            continue
        part = complement.coefficients(solution[0])
        if np.linalg.norm(part) <= _NOTHING * np.linalg.norm(guess):
            best = best or "It led to a solution that has nothing of the guess."
        elif (cosine := _likeness(part, guess)) > highest:
            best, highest = solution, cosine
            if highest >= _FAITHFUL:
                break
    return best


def _likeness(part: Array, guess: Array) -> float:
    """The cosine of their angle; less, if one of the guess's main terms has gone missing."""
    part, guess = part / (np.linalg.norm(part) or 1.0), guess / np.linalg.norm(guess)
    main = np.abs(guess) > _MAIN
    return float(part @ guess - _PENALTY * (part[main] / guess[main] < _MISSING).any())
