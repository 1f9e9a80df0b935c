"""A polynomial gradient on the unit sphere of (a, λ), fitted by least squares, and its roots."""

import itertools

import numpy as np

from ...support.parallel import Array
from ..options import OPTIONS


def degree_for(count: int) -> int:
    """The degree of σ for a kernel of this dimension; a hexagon's anisotropy is of degree five."""
    return 5 if count <= 2 else 3


def sample_points(count: int) -> Array:
    """Points of the sphere, as rows, that determine the polynomial; they have few values of λ.

    In a plane the angles are uniform, so that no isotropic term is aliased to an anisotropic one.
    """
    degree = degree_for(count)
    if count == 1:
        directions = np.ones((1, 1))
    elif count == 2:
        angles = np.pi * (np.arange(degree + 1) + 0.3) / (degree + 1)
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        highest = len([*itertools.combinations_with_replacement(range(count), degree + 1)])
        directions = _random_directions(-(-3 * highest // (2 * count)), count)
    latitudes = np.pi * (np.arange(degree + 2) + 0.5) / (degree + 2)
    samples = itertools.product(latitudes, directions, (1, -1))
    return np.array([np.append(sign * np.sin(t) * d, np.cos(t)) for t, d, sign in samples])


class GradientPolynomial:
    """σ(a, λ) = ∂P/∂a for a polynomial P, on the sphere |a|² + λ² = 1.

    Attributes:
        misfit: The largest residual of the fit, relative to the largest value.
    """

    def __init__(self, points: Array, values: Array) -> None:
        self._count = count = values.shape[1]
        terms = itertools.combinations_with_replacement(range(count + 2), degree_for(count) + 1)
        powers = np.array([np.bincount(term, minlength=count + 2)[:-1] for term in terms])
        self._powers = powers[powers[:, :-1].any(axis=1)]
        table = np.concatenate([self._derivatives(points, i) for i in range(count)])
        self._coefficients = np.linalg.lstsq(table, values.T.ravel(), 1e-10)[0]
        self.misfit = float(np.abs(self(points) - values).max() / (np.abs(values).max() or 1.0))

    def __call__(self, points: Array) -> Array:
        """The values at rows of points."""
        slopes = [self._derivatives(points, i) for i in range(self._count)]
        return np.transpose(np.array(slopes) @ self._coefficients)

    def jacobians(self, points: Array) -> Array:
        """The derivatives along the sphere, with shape (point, equation, variable)."""
        pairs = itertools.product(range(self._count), range(self._count + 1))
        entries = [self._derivatives(points, *pair) @ self._coefficients for pair in pairs]
        whole = np.transpose(entries).reshape(len(points), self._count, -1)
        return whole - (whole @ points[:, :, None]) * points[:, None]

    def roots(self) -> Array:
        """The distinct roots that Newton's method finds from sign patterns and random starts."""
        size = self._count + 1
        patterns = itertools.islice(itertools.product((0.0, 1.0, -1.0), repeat=size), 1, 3**6)
        points = np.vstack([list(patterns), _random_directions(20 * size**2, size)])
        points, moving = on_sphere(points), np.arange(len(points))
        for _ in range(OPTIONS.root_steps):
            now = points[moving]
            values, jacobians = self(now), self.jacobians(now)
            steps = (np.linalg.pinv(jacobians, 1e-7) @ values[..., None])[..., 0]
            lengths = np.linalg.norm(steps, axis=1)
            steps /= np.maximum(lengths / OPTIONS.max_sphere_step, 1.0)[:, None]
            points[moving] = on_sphere(now - steps)
            if not len(moving := moving[lengths > OPTIONS.root_tolerance]):
                break
        points = np.delete(points, moving, axis=0)
        allowed = OPTIONS.root_tolerance * np.abs(self._coefficients).max()
        return distinct(points[np.linalg.norm(self(points), axis=1) <= allowed])

    def _derivatives(self, points: Array, *variables: int) -> Array:
        """A partial derivative of each monomial, with shape (point, monomial)."""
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


def on_sphere(points: Array) -> Array:
    """A point, or each row of them, scaled to length one."""
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


def distinct(points: Array) -> Array:
    """The rows that repeat no earlier one."""
    kept = points[:0]
    for point in points:
        if not (np.linalg.norm(kept - point, axis=1) <= OPTIONS.same_root).any():
            kept = np.vstack([kept, point])
    return kept


def _random_directions(number: int, size: int) -> Array:
    return on_sphere(np.random.default_rng(0).standard_normal((number, size)))
