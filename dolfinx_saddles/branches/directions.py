"""The directions in which branches leave a branch point: the roots of a small polynomial model.

The model is fitted to the force on the kernel at a finite distance, so it assumes no order of
contact. Its variables are the kernel's amplitudes and then the parameter, each over its radius.
"""

import itertools
from collections.abc import Callable

import numpy as np

from ..support.parallel import Array

# Anisotropy first shows at the fifth degree on a hexagon; a larger kernel can afford only cubics.
_DEGREE, _DEGREE_IF_DOUBLE = 3, 5
# Samples for each coefficient, and their least distance from the event.
_SAMPLES, _INNER = 1.4, 0.6
# Random starts for each pair of variables, besides at most so many sign patterns.
_STARTS, _PATTERNS = 40, 729
# Newton's steps on the sphere, their longest, and the last that counts as converged.
_STEPS, _LONGEST, _CONVERGED = 60, 0.3, 1e-9
# Roots this near are one.
_SAME = 1e-2
# A direction in which the force changes by less than this share of the most may be a symmetry's.
_FLAT = 0.03


class Model:
    """The force of the perfect problem: what the mesh adds at the event itself is left out."""

    def __init__(self, force: Callable[[Array], Array], count: int) -> None:
        self._count, self._random = count, np.random.default_rng(0)
        degree = _DEGREE_IF_DOUBLE if count == 2 else _DEGREE
        terms = itertools.combinations_with_replacement(range(count + 2), degree)
        powers = np.array([np.bincount(term, minlength=count + 2)[:-1] for term in terms])
        points = self._sphere(int(_SAMPLES * len(powers) / 4) + 2)
        points *= self._random.uniform(_INNER, 1.0, (len(points), 1))
        # With all four signs, no term of higher degree passes for one that a symmetry forbids.
        signs = [np.append([a] * count, p) for a in (1, -1) for p in (1, -1)]
        points = np.concatenate([points * sign for sign in signs])
        forces = np.array([force(point) for point in points])
        fitted = np.linalg.lstsq(_monomials(points, powers), forces)[0]
        nonlinear = powers.sum(axis=1) > 1
        self._powers, self._coefficients = powers[nonlinear], fitted[nonlinear]

    def roots(self) -> Array:
        """The points of the unit sphere at which the force vanishes, as rows."""
        signs = itertools.product((0.0, 1.0, -1.0), repeat=self._count + 1)
        patterns = np.array(list(itertools.islice(signs, 1, _PATTERNS)))
        starts = np.vstack([patterns, self._sphere(_STARTS * (self._count + 1) ** 2)])
        points, converged = self.solved(starts / np.linalg.norm(starts, axis=1)[:, None])
        distinct = points[:0]
        for point in points[converged]:
            if not (np.linalg.norm(distinct - point, axis=1) <= _SAME).any():
                distinct = np.vstack([distinct, point])
        return distinct

    def solved(self, points: Array) -> tuple[Array, Array]:
        """Newton's method on the sphere of each point; and whether it has converged."""
        radii = np.linalg.norm(points, axis=1)[:, None]
        scale = np.abs(self._coefficients).max() or 1.0
        for _ in range(_STEPS):
            force = _monomials(points, self._powers) @ self._coefficients / scale
            matrix = np.concatenate([self._jacobians(points) / scale, points[:, None]], axis=1)
            steps = (np.linalg.pinv(matrix, _CONVERGED)[:, :, :-1] @ force[:, :, None])[:, :, 0]
            lengths = np.linalg.norm(steps, axis=1)[:, None] / radii
            points = points - steps / np.maximum(lengths / _LONGEST, 1.0)
            points *= radii / np.linalg.norm(points, axis=1)[:, None]
            if (lengths <= _CONVERGED).all():
                break
        return points, np.linalg.norm(force, axis=1) <= _CONVERGED

    def flat(self, point: Array) -> Array:
        """The combinations of the kernel's modes along which a root may slide, as rows."""
        jacobian = self._jacobians(point[None])[0]
        on_sphere = np.vstack([jacobian[:, :-1] / (np.abs(jacobian).max() or 1.0), point[:-1]])
        _, stiffness, axes = np.linalg.svd(on_sphere, full_matrices=False)
        return axes[stiffness < _FLAT]

    def _jacobians(self, points: Array) -> Array:
        columns = []
        for axis in np.eye(self._count + 1, dtype=int):
            slopes = _monomials(points, np.maximum(self._powers - axis, 0)) * (self._powers @ axis)
            columns.append(slopes @ self._coefficients)
        return np.stack(columns, axis=2)

    def _sphere(self, number: int) -> Array:
        points = self._random.standard_normal((number, self._count + 1))
        return points / np.linalg.norm(points, axis=1)[:, None]


def _monomials(points: Array, powers: Array) -> Array:
    table = points[:, :, None] ** np.arange(powers.max() + 1)
    return np.prod([table[:, i, column] for i, column in enumerate(powers.T)], axis=0)
