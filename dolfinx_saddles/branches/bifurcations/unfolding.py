"""Branch points that a mesh unfolds or splits, because it lacks a symmetry of the problem.

Everything here is collective.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...support.errors import ConvergenceError
from ...support.parallel import Array, root_sum
from ..options import OPTIONS
from ..stepping.eigenspace import CriticalEigenspace
from ..stepping.state import WarmStart
from .kernel_action import KernelAction
from .location import augmented_root


def unfolded_near(near: CriticalEigenspace) -> Iterator[CriticalEigenspace]:
    """The centre of an unfolded branch point with this kernel, if the mesh may be its cause.

    The centre solves the problem up to a residual in its kernel, and lies on no branch.
    """
    try:
        root = augmented_root(WarmStart.of(near), near.at.point, "branch", 1.0)
    except ConvergenceError:
        return
    eigenspace = root.eigenspace
    _, functional, x, _ = eigenspace.at
    error = max(map(eigenspace.error, np.flatnonzero(eigenspace.kernel).tolist()))
    estimate = root_sum(functional.comm, functional.error_indicators(x))
    residual_norm = estimate * math.sqrt(error) / OPTIONS.effectivity
    mesh_imperfection = residual_norm / (eigenspace.system.units[0] * root.solver.scale)
    if root.is_unfolded and root.imperfection <= mesh_imperfection + OPTIONS.multiple_eigenvalue:
        yield eigenspace


def clusters(eigenspace: CriticalEigenspace, error_factor: float) -> list[Array]:
    """Masks, by size, of the kernel together with eigenvalues that lie close to it.

    Those are within `error_factor` times their errors of zero, and far nearer it than the next.
    """
    modes, separation = eigenspace.modes, OPTIONS.separation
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
    for mask in clusters(eigenspace, OPTIONS.error_factor)[::-1]:
        values, vectors, *_ = eigenspace.modes.take(mask)
        if len(values) <= least:
            break
        finer = eigenspace.hessian.finer_eigenvalues(values, vectors)
        if np.ptp(finer) <= np.abs(finer - values).max() / 2:
            return len(values)
    return least
