"""Branch points that a mesh unfolds or splits, because it lacks a symmetry of the problem.

Everything here is collective.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...support.errors import ConvergenceError
from ...support.parallel import Array, root_sum
from ..stepping.eigenspace import CriticalEigenspace
from ..stepping.state import ContinuationState, WarmStart
from .detection import EigenvalueModel
from .kernel_action import KernelAction
from .location import augmented_root

# An error in a force is about the product of the state's indicator and the root of the
# eigenvalue's error, over this.
_EFFECTIVITY = 4.0


def unfolded_on(first: ContinuationState, last: ContinuationState) -> Iterator[CriticalEigenspace]:
    """The unfolded branch points beside a step, where a small eigenvalue has a local minimum."""
    small, both = first.system.options.small_eigenvalue, (first.eigenspace, last.eigenspace)
    if not any((np.abs(end.modes.values) <= small * end.modes.scales).any() for end in both):
        return
    model = EigenvalueModel(first, last)
    for which in np.flatnonzero(model.minima):
        ends = (first, which), (last, model.partners[which])
        state, mode = min(ends, key=lambda end: abs(end[0].eigenspace.modes.values[end[1]]))
        modes = state.eigenspace.modes
        kernel = np.arange(modes.number) == mode
        if abs(modes.values[mode]) <= small * modes.scales[mode]:
            yield from unfolded_near(state.eigenspace.with_kernel(kernel))


def unfolded_near(near: CriticalEigenspace) -> Iterator[CriticalEigenspace]:
    """The centre of an unfolded branch point with this kernel, if the mesh may be its cause.

    The centre solves the problem but for a force on its kernel, and lies on no branch.
    """
    try:
        root = augmented_root(WarmStart.of(near), near.at.point, "branch", 1.0)
    except ConvergenceError:
        return
    eigenspace, options = root.eigenspace, near.system.options
    _, functional, x, _ = eigenspace.at
    error = max(map(eigenspace.error, np.flatnonzero(eigenspace.kernel).tolist()))
    residual_norm = (
        root_sum(functional.comm, functional.error_indicators(x)) * math.sqrt(error) / _EFFECTIVITY
    )
    mesh_imperfection = residual_norm / (eigenspace.system.units[0] * root.solver.scale)
    if root.is_unfolded and root.imperfection <= mesh_imperfection + options.multiple_eigenvalue:
        yield eigenspace


def clusters(eigenspace: CriticalEigenspace, error_factor: float) -> list[Array]:
    """Masks, by size, of the kernel together with eigenvalues that lie close to it.

    Those are within `error_factor` times their errors of zero, and far nearer it than the next.
    """
    modes, separation = eigenspace.modes, eigenspace.system.options.separation
    order = np.argsort(np.abs(modes.values), kind="stable")
    moduli, masks = np.abs(modes.values[order]), [eigenspace.kernel]
    limits = separation * np.minimum(moduli[1:], modes.scales[order][:-1])
    separated = np.flatnonzero(moduli[:-1] <= limits)
    for i, which in enumerate(order[: separated.max(initial=-1) + 1]):
        if eigenspace.kernel[which]:
            continue
        if moduli[i] > error_factor * eigenspace.error(which):
            break
        if i in separated:
            masks.append(eigenspace.kernel | modes.nearest_zero(i + 1))
    return masks


def true_multiplicity(eigenspace: CriticalEigenspace) -> int:
    """The multiplicity of a branch point's eigenvalue before the mesh has split it.

    Eigenvalues count as one if a continuous symmetry turns their modes into each other. They also
    do if on a finer discretization they agree within half of the change to that, which by the
    saturation assumption bounds their error there.
    """
    widest = clusters(eigenspace, math.inf)[-1]
    action = KernelAction(eigenspace, eigenspace.modes.vectors[widest])
    least = action.invariant_dimension(eigenspace.kernel[widest])
    for mask in clusters(eigenspace, eigenspace.system.options.error_factor)[::-1]:
        values, vectors, *_ = eigenspace.modes.take(mask)
        if len(values) <= least:
            break
        finer = eigenspace.hessian.finer_eigenvalues(values, vectors)
        if np.ptp(finer) <= np.abs(finer - values).max() / 2:
            return len(values)
    return least
