"""Which of several ways from a guess gives the solution that belongs to it."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..errors import ConvergenceError
from ..parallel import Array
from .continuation import Way

Outcome = tuple[Array, int] | str
"""A solution and the steps it took, or why there is none."""

# A solution belongs to a guess if its part in the small eigenspace has this cosine with it.
_FAITHFUL = 0.75


def ascending(values: Sequence[float], tie: float) -> list[int]:
    """The order of the values; those within the share `tie` of the largest size keep theirs."""
    order = np.argsort(values, kind="stable")
    steps = np.diff(np.take(values, order)) > tie * np.max(np.abs(values), initial=0.0)
    return [int(i) for group in np.split(order, np.flatnonzero(steps) + 1) for i in sorted(group)]


def most_faithful(ways: Iterable[Way], guess: Array, project: Callable[[Array], Array]) -> Outcome:
    """The first solution whose part in the small eigenspace is like the guess, else the likest."""
    best: Outcome = ""
    highest = -np.inf
    for way in ways:
        try:
            solution = way()
        except ConvergenceError as error:
            best = best or str(error)
            continue
        part = project(solution[0])
        if np.linalg.norm(part) <= 1e-4 * np.linalg.norm(guess):
            best = best or "It led to a solution that has nothing of the guess."
        elif (cosine := _likeness(part, guess)) > highest:
            best, highest = solution, cosine
            if highest >= _FAITHFUL:
                break
    return best


def _likeness(part: Array, guess: Array) -> float:
    """The cosine of their angle; less, if one of the guess's main terms has gone missing."""
    part, guess = part / (np.linalg.norm(part) or 1.0), guess / np.linalg.norm(guess)
    main = np.abs(guess) > 0.3
    return float(part @ guess - 0.5 * (part[main] / guess[main] < 0.1).any())
