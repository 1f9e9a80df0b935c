"""How the continuous symmetries that fix a branch point act on the amplitudes of its kernel."""

import math

import numpy as np
import scipy.linalg

from ...support.parallel import Array
from ..options import OPTIONS
from ..stepping.eigenspace import CriticalEigenspace


class KernelAction:
    """The antisymmetric matrices G by which those symmetries' generators move a: da = G a.

    Creating it is collective.

    Args:
        basis: The kernel's orthonormal modes, as rows.
    """

    def __init__(self, eigenspace: CriticalEigenspace, basis: Array) -> None:
        (_, functional, x, _), system, count = eigenspace.at, eigenspace.system, len(basis)
        self._matrices = np.empty((0, count, count))
        if count < 2 or not len(generators := system.problem.generators(functional)):
            return
        modes, size = np.vstack([basis, eigenspace.symmetry.vectors]), system.units[0]
        own, *moved = (
            functional.symmetry.orbit_tangents(generators, state, modes)[1]
            for state in (x, *(x + size * basis))
        )
        matrices = np.moveaxis((moved - own)[..., :count], 0, -1) / system.rms
        if eigenspace.symmetry.number:
            matrices = np.tensordot(scipy.linalg.null_space(own[:, count:].T).T, matrices, 1)
        rows = (matrices - matrices.swapaxes(1, 2)).reshape(-1, count**2) / 2
        _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
        self._matrices = math.sqrt(2) * axes[sizes > OPTIONS.min_rotation].reshape(-1, count, count)

    def invariant_dimension(self, chosen: Array) -> int:
        """The dimension of the least invariant subspace that contains some of the basis's modes."""
        # The sum of the generators' squares couples a mode to all that they turn it into.
        coupled = np.square(self._matrices).sum(axis=0) > OPTIONS.min_rotation**2
        for _ in chosen:
            chosen = chosen | coupled[chosen].any(axis=0)
        return int(chosen.sum())

    def tangents(self, amplitudes: Array) -> Array:
        """An orthonormal basis, as rows, of the tangent space to the orbit of some amplitudes."""
        _, sizes, axes = np.linalg.svd(self._matrices @ amplitudes, full_matrices=False)
        return axes[sizes > OPTIONS.same_orbit]

    def representatives(self, points: Array) -> Array:
        """One row (a, λ) for each orbit; Gauss-Newton steps along the orbits identify them."""
        if not len(self._matrices):
            return points
        kept = []
        while len(points):
            kept.append(target := points[0])
            points = points[1:]
            moved = points[:, :-1]
            for _ in range(OPTIONS.orbit_steps):
                tangents = np.einsum("gij,pj->pig", self._matrices, moved)
                inverses = np.linalg.pinv(tangents, OPTIONS.min_rotation)
                angles = (inverses @ (target[:-1] - moved)[..., None])[..., 0]
                lengths = np.linalg.norm(angles, axis=1, keepdims=True)
                angles /= np.maximum(lengths / OPTIONS.max_sphere_step, 1.0)
                turns, term = np.tensordot(angles, self._matrices, 1), moved
                for order in range(1, 5):
                    term = (turns @ term[..., None])[..., 0] / order
                    moved = moved + term
            gaps = np.column_stack([moved, points[:, -1]]) - target
            points = points[np.linalg.norm(gaps, axis=1) > OPTIONS.same_orbit]
        return np.array(kept).reshape(-1, self._matrices.shape[1] + 1)
