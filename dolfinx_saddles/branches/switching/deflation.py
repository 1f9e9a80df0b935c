"""Solutions on no known branch, by deflation and by searches of the landscape. All is collective.

After Farrell, Beentjes and Birkisson, "The computation of disconnected bifurcation diagrams".
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from ...algorithms.acceptance import accept
from ...algorithms.iterations.newton import KNOWN, find_root, nearby_root
from ...algorithms.iterations.rays import departure
from ...algorithms.morse import DIRECTION_TOL, classify
from ...algorithms.neighbours import downward, upward
from ...core.states import is_admissible
from ...discretization.base import Discretization
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ..options import OPTIONS
from ..problem import ContinuationProblem
from ..stepping.state import ContinuationState


def searched_values(problem: ContinuationProblem) -> dict[float, bool]:
    """The values of the parameter to search, and for each whether the search is thorough.

    They are evenly spaced, or by equal factors if the span keeps off zero.
    """
    parameter, count = problem.parameter, OPTIONS.deflation_values
    spaced = np.geomspace if parameter.low * parameter.high > 0 else np.linspace
    values = spaced(parameter.low, parameter.high, count).tolist()
    return {value: i % (count // 2) == 0 for i, value in enumerate(values)}


def root_on(functional: Discretization, state: ContinuationState) -> Array:
    """A known solution on the mesh of a search."""
    _, own, x, _ = state.eigenspace.at
    if own.problem.mesh is functional.problem.mesh:
        return x
    x = functional.state(own.space.to_function(x), "a solution")
    root = nearby_root(functional, x, 0.0, OPTIONS.transfer_radius * functional.metric.norm(x))
    return x if root is None else root.x


def candidates(
    source: ContinuationState, known: Sequence[Array], *, thorough: bool
) -> Iterator[Array]:
    """Solutions other than the known ones, from near one of them; `known` may grow meanwhile.

    A thorough search adds saddle dynamics, which costs ten times as much as deflation.
    """
    _, functional, root, _ = source.eigenspace.at
    count, steps, norm = OPTIONS.deflation_modes, OPTIONS.deflation_steps, functional.metric.norm

    def is_known(x: Array) -> bool:
        return any(norm(x - y) <= KNOWN * norm(y) for y in known)

    morse = classify(functional, root, min_positive=count // 2, tol=DIRECTION_TOL)
    softest = morse.modes[np.argsort(np.abs(morse.values), kind="stable")[:count]]
    starts = [departure(functional, root, sign * v)[0] for v in softest for sign in (1, -1)]
    # Many energies are nearly even, and then the negative is near a solution that no mode leads to.
    for start in (*starts, functional.project(-root), functional.project(0 * root)):
        if is_admissible(functional, start) and not is_known(start):
            with suppress(ConvergenceError):
                new = find_root(functional, start, known=[*known], max_steps=steps, persist=False)
                yield accept(functional, new).x
    searches = upward(functional, root, morse, count // 2)[:count]
    searches += downward(functional, root, morse)[:count]
    for search in searches if thorough else ():
        with suppress(ConvergenceError):
            if not is_known(x := search.run(functional, lambda x, _: is_known(x)).x):
                yield accept(functional, find_root(functional, x)).x
