"""Solutions on no known branch, by deflation and by searches of the landscape. All is collective.

After Farrell, Beentjes and Birkisson, "The computation of disconnected bifurcation diagrams".
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from ...discretization.protocol import Varying
from ...discretization.states import is_state
from ...stationary.acceptance import accept
from ...stationary.iterations.rays import departure
from ...stationary.iterations.roots import KNOWN, find_root, nearby_root
from ...stationary.morse import ROUGH, classify
from ...stationary.neighbours import downward, upward
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ..problem import ContinuationProblem
from ..stepping.state import ContinuationState

# A known solution from another mesh may stand for a root within this fraction of its size.
_ANOTHER_MESH = 0.5


def searched_values(problem: ContinuationProblem) -> dict[float, bool]:
    """The values of the parameter to search, and for each whether the search is thorough.

    They are evenly spaced, or by equal factors if the span keeps off zero.
    """
    parameter, count = problem.parameter, problem.options.deflation_values
    spaced = np.geomspace if parameter.low * parameter.high > 0 else np.linspace
    values = spaced(parameter.low, parameter.high, count).tolist()
    return {value: i % (count // 2) == 0 for i, value in enumerate(values)}


def root_on(space: Varying, state: ContinuationState) -> Array:
    """A known solution on the mesh of a search."""
    _, own, x, _ = state.eigenspace.at
    if own.problem.mesh is space.problem.mesh:
        return x
    x = space.state(own.function(x), "a solution")
    root = nearby_root(space, x, 0.0, _ANOTHER_MESH * space.metric.norm(x))
    return x if root is None else root.x


def candidates(
    source: ContinuationState, known: Sequence[Array], *, thorough: bool
) -> Iterator[Array]:
    """Solutions other than the known ones, from near one of them; `known` may grow meanwhile.

    A thorough search adds saddle dynamics, which costs ten times as much as deflation.
    """
    (_, space, root, _), options = source.eigenspace.at, source.system.options
    count = options.deflation_modes

    def is_known(x: Array) -> bool:
        return any(space.metric.norm(x - y) <= KNOWN * space.metric.norm(y) for y in known)

    morse = classify(space, root, beyond=count // 2, tol=ROUGH)
    softest = np.argsort(np.abs(morse.values), kind="stable")[:count]
    starts = [
        departure(space, root, sign * mode)[0] for mode in morse.modes[softest] for sign in (1, -1)
    ]
    # Many energies are nearly even, and then the negative is near a solution that no mode leads to.
    for start in (*starts, space.settled(-root), space.settled(0 * root)):
        if is_state(space, start) and not is_known(start):
            with suppress(ConvergenceError):
                root_near_start = find_root(
                    space,
                    start,
                    known=list(known),
                    max_steps=options.deflation_steps,
                    persist=False,
                )
                yield accept(space, root_near_start).x
    searches = list(upward(space, root, morse, count // 2))[:count]
    if 0 < morse.index <= len(morse.modes):
        searches += list(downward(space, root, morse, morse.index - 1))[:count]
    for search in searches if thorough else ():
        with suppress(ConvergenceError):
            if not is_known(x := search.run(space, lambda x, _: is_known(x)).x):
                yield accept(space, find_root(space, x)).x
