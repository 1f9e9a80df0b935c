"""The time levels of a multistep formula on another mesh. Everything here is collective.

Each mesh has its own discrete profile of an interface. An interpolant has that of the old mesh, and
would relax to the new one in a transient that only tiny steps resolve. So each level gets one step
towards its elliptic projection, the state with the same potential μ = M⁻¹E'(u) on the new mesh.
On a finer mesh that step is small and lowers the energy, unless μ is too rough to mean anything.
"""

import numpy as np

from ...core.adaptor import Transfer
from ...discretization.base import Discretization
from ...support.parallel import Array
from .corrector import Corrector
from .options import OPTIONS


def transferred_levels(
    levels: Array,
    functionals: list[tuple[Discretization, Discretization]],
    transfer: Transfer,
    corrector: Corrector,
) -> Array:
    """The levels on the new mesh, given the old and the new functional at the time of each."""
    first, riesz, result = functionals[0][0], None, list[Array]()
    present, is_smooth = transfer.state(levels[0]), True
    for level, (old, new) in zip(levels, functionals, strict=True):
        x = present + transfer.variation(level - levels[0])
        riesz = riesz or new.fitted(x).metric.riesz
        potential = transfer.variation(first.solve_mass(old.unconstrained_gradient(level)))
        projected = x + riesz(new.mass @ potential - new.unconstrained_gradient(x))
        projected = corrector.invariants.imposed(new, projected)
        x, energy = corrector.invariants.imposed(new, x), new.value(projected)
        if not result and new.space.cells > old.space.cells:
            change = new.space.max_norm(projected - x)
            is_small = change <= OPTIONS.projection * new.space.oscillations(x).max()
            is_smooth = bool(is_small and energy <= new.value(x))
        result.append(projected if is_smooth and np.isfinite(energy) else x)
    return np.array(result)
