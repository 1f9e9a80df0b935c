"""Solutions on no known branch, by deflation and by searches of the landscape. All is collective.

After Farrell, Beentjes and Birkisson, "The computation of disconnected bifurcation diagrams".
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from ..discretization.protocol import Varying
from ..discretization.states import is_state
from ..stationary.iterations.rays import departure
from ..stationary.iterations.roots import KNOWN, find_root
from ..stationary.morse import ROUGH, classify
from ..stationary.neighbours import downward, upward
from ..support.errors import ConvergenceError
from ..support.parallel import Array
from .parameter import Parameter

# The values of the parameter that are searched; a branch that lies between two can be missed.
_VALUES = 7
# Deflation starts along so many modes about zero, and gives up after so many steps.
_MODES, _MOST_STEPS = 4, 25
# Saddle dynamics costs ten times as much; it climbs along so many modes, in so many searches.
_UPWARD, _MOST_SEARCHES = 2, 4


def searched_values(parameter: Parameter) -> dict[float, bool]:
    """Evenly spaced over the span, or if that keeps off zero, by equal factors. The ends and the
    middle get a thorough search.
    """
    spaced = np.geomspace if parameter.low * parameter.high > 0 else np.linspace
    values = spaced(parameter.low, parameter.high, _VALUES).tolist()
    return {value: i % (_VALUES // 2) == 0 for i, value in enumerate(values)}


def candidates(
    space: Varying, root: Array, known: Sequence[Array], *, thorough: bool
) -> Iterator[Array]:
    """Solutions other than the known ones, from near one of them; `known` may grow meanwhile."""

    def is_known(x: Array) -> bool:
        return any(space.metric.norm(x - y) <= KNOWN * space.metric.norm(y) for y in known)

    morse = classify(space, root, beyond=_UPWARD, tol=ROUGH)
    softest = np.argsort(np.abs(morse.values), kind="stable")[:_MODES]
    starts = [
        departure(space, root, sign * mode)[0] for mode in morse.modes[softest] for sign in (1, -1)
    ]
    # Many energies are nearly even, and then the negative is near a solution that no mode leads to.
    for start in (*starts, space.settled(-root), space.settled(0 * root)):
        if is_state(space, start) and not is_known(start):
            with suppress(ConvergenceError):
                yield find_root(
                    space, start, known=list(known), max_steps=_MOST_STEPS, persist=False
                ).x
    searches = list(upward(space, root, morse, _UPWARD))[:_MOST_SEARCHES]
    if 0 < morse.index <= len(morse.modes):
        searches += list(downward(space, root, morse, morse.index - 1))[:_MOST_SEARCHES]
    for search in searches if thorough else ():
        with suppress(ConvergenceError):
            if not is_known(x := search.run(space, lambda x, _: is_known(x)).x):
                yield find_root(space, x).x
