"""The solutions on a ring that is almost the orbit of a symmetry. Everything here is collective."""

from collections.abc import Iterator

import numpy as np

from ..stationary.iterations.arclength import correct, last_axis
from ..support.errors import ConvergenceError
from ..support.parallel import dot
from .soft import soft_at
from .station import PRECISION, Solutions, Station, solution_near

# A step along the ring, in units of length: some twelve lie between a hexagon's like solutions.
_STEP = 0.08
# A ring is seldom longer than this many steps; an interface that crosses a domain is no ring.
_MOST_STEPS = 200
# A mode that is this stiff beside its size has left the valley.
_STIFF = 0.1


def around(start: Station) -> Iterator[Station]:
    """The other solutions along the valley of the softest mode, at the same parameter."""
    family, axis = start.family, last_axis(start.place) * np.sign(start.tangent[-1])
    softest = np.argmin(np.abs(start.soft.others.values))
    mode, footing = start.soft.others.vectors[softest], start.soft.footing
    place, force, stride = start.place, 0.0, _STEP * family.units[0]
    for steps in range(_MOST_STEPS):
        held = footing._replace(neutral=np.vstack([footing.neutral, mode]))
        guess = place + stride * family.direction(mode)
        state = family.state(correct(Solutions(held), guess, axis, 1.0, PRECISION).place)
        soft, _ = soft_at(family, state, footing, solved=False)
        products = dot(family.comm, soft.others.vectors, family.mass @ mode)
        nearest = np.argmax(np.abs(products))
        mode, footing = np.sign(products[nearest]) * soft.others.vectors[nearest], soft.footing
        closed = steps > 2 and family.length(state.place - start.place) <= _STEP
        if closed or abs(soft.others.values[nearest]) > _STIFF * soft.others.sizes[nearest]:
            return
        before, force = force, dot(family.comm, mode, state.gradient)
        if before * force < 0:
            guess = place + before / (before - force) * (state.place - place)
            yield solution_near(footing, guess, axis, 1.0)
        place = state.place
    raise ConvergenceError(f"It does not close in {_MOST_STEPS} steps.")
