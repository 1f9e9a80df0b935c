"""The directions in which branches leave a branch point: the roots of a small polynomial model.

The model is an energy, fitted to the force on the kernel at a finite distance, so it assumes no
order of contact. Its variables are the kernel's amplitudes and the parameter, each over its radius.
"""

import itertools
from collections.abc import Callable

import numpy as np

from ..support.parallel import Array

# The force's degree: a hexagon's anisotropy needs five, and a larger kernel can afford three.
_DEGREE, _DEGREE_IF_DOUBLE = 3, 5
# Samples for each coefficient, and their least distance from the event.
_SAMPLES, _INNER = 1.4, 0.6
# Random starts for each pair of variables, besides at most so many sign patterns.
_STARTS, _PATTERNS = 20, 729
# Newton's steps on the sphere, their longest, and the force that counts as zero.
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
        terms = itertools.combinations_with_replacement(range(count + 2), degree + 1)
        powers = np.array([np.bincount(term, minlength=count + 2)[:-1] for term in terms])
        self._powers = powers = powers[powers[:, :-1].any(axis=1)]
        parities = np.bincount(2 * (powers[:, :-1].sum(axis=1) % 2) + powers[:, -1] % 2)
        points = self._sphere(int(_SAMPLES * parities.max() / count) + 2)
        points *= self._random.uniform(_INNER, 1.0, (len(points), 1))
        # With all four signs, no term of higher degree passes for one that a symmetry forbids.
        signs = [np.append([a] * count, p) for a in (1, -1) for p in (1, -1)]
        points = np.concatenate([points * sign for sign in signs])
        forces = np.array([force(point) for point in points])
        table = np.concatenate([self._derivatives(points, i) for i in range(count)])
        fitted = np.linalg.lstsq(table, forces.T.ravel())[0] * (powers.sum(axis=1) > 2)
        self._coefficients = fitted / (np.abs(fitted).max() or 1.0)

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
        points, moving = points.copy(), np.arange(len(points))
        for _ in range(_STEPS):
            now = points[moving]
            radii = np.linalg.norm(now, axis=1)[:, None]
            inverses = np.linalg.pinv(np.concatenate([self._jacobians(now), now[:, None]], axis=1))
            steps = np.einsum("pvf,pf->pv", inverses[:, :, :-1], forces := self._forces(now))
            lengths = np.linalg.norm(steps, axis=1)[:, None] / radii
            now = now - steps / np.maximum(lengths / _LONGEST, 1.0)
            unsolved = np.linalg.norm(forces, axis=1) > _CONVERGED
            moving = moving[unsolved]
            points[moving] = (now * radii / np.linalg.norm(now, axis=1)[:, None])[unsolved]
            if not len(moving):
                break
        return points, ~np.isin(np.arange(len(points)), moving)

    def flat(self, point: Array) -> Array:
        """The combinations of the kernel's modes along which a root may slide, as rows."""
        jacobian = self._jacobians(point[None])[0]
        on_sphere = np.vstack([jacobian[:, :-1] / (np.abs(jacobian).max() or 1.0), point[:-1]])
        _, stiffness, axes = np.linalg.svd(on_sphere, full_matrices=False)
        return axes[stiffness < _FLAT]

    def _forces(self, points: Array) -> Array:
        slopes = [self._derivatives(points, i) for i in range(self._count)]
        return np.transpose(np.array(slopes) @ self._coefficients)

    def _jacobians(self, points: Array) -> Array:
        """With the shape (point, force, variable)."""
        pairs = itertools.product(range(self._count), range(self._count + 1))
        bends = [self._derivatives(points, *pair) @ self._coefficients for pair in pairs]
        return np.transpose(bends).reshape(len(points), self._count, -1)

    def _derivatives(self, points: Array, *variables: int) -> Array:
        """Those of each monomial."""
        powers, factors = self._powers.copy(), np.ones(len(self._powers))
        for i in variables:
            factors *= powers[:, i]
            powers[:, i] = np.maximum(powers[:, i] - 1, 0)
        present = factors > 0
        table = points[:, :, None] ** np.arange(powers.max() + 1)
        values = np.zeros((len(points), len(powers)))
        columns = [table[:, i, column] for i, column in enumerate(powers[present].T)]
        values[:, present] = factors[present] * np.prod(columns, axis=0)
        return values

    def _sphere(self, number: int) -> Array:
        points = self._random.standard_normal((number, self._count + 1))
        return points / np.linalg.norm(points, axis=1)[:, None]
