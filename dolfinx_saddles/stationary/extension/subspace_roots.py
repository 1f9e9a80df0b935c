"""Step 2 of search extension: as many roots as can be found on a small eigenspace."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.optimize

from ...discretization.modal import Small
from ...support.errors import ConvergenceError, warn
from ...support.parallel import Array
from ..iterations.roots import find_root
from ..ordering import ascending

# Where a ray is sampled, in units of the amplitude at which the equations become nonlinear. A
# root that has just bifurcated is far smaller, and one of a slowly growing potential far larger.
_SAMPLED = 2.0 ** np.r_[-28:-4:8, -4:10, 10:60:8]
# Random starts end once this many more than there are roots have brought nothing new.
_PATIENCE = 25
# Roots closer than this share of their length are one.
_SAME = 1e-5
# A root whose Hessian has an eigenvalue below this share of the largest lies on a whole circle.
_DEGENERATE = 1e-7
# A mirror image has a relative residual below this, also on a mesh that lacks the mirror.
_MIRRORED = 1e-2
# The members of such a circle have one energy, to this share.
_FAMILY = 1e-6
# A ray gives so many starts, each located to this share; later turns belong to higher modes.
_ON_A_RAY, _LOCATED = 3, 1e-3
# A start that is no good fails soon, and only the nearest roots would draw it back.
_MOST_STEPS, _DEFLATED = 20, 8
# The relative residual of a guess, so that equal guesses have equal coefficients.
PRECISION = 1e-11


def all_roots(space: Small, clusters: list[Array], seed: int, most: int) -> list[Array]:
    """The nonzero roots, in an order that does not depend on how they were found.

    The clusters are let in one by one, and the roots on a few are starts for those on more. So a
    search on more modes holds the whole of a search on fewer.
    """
    random, roots = np.random.default_rng(seed), list[Array]()
    for count, cluster in enumerate(clusters, start=1):
        found = _Found(space.leading(cluster[-1] + 1))
        for root in roots:
            found.try_from(np.pad(root, (0, len(cluster))), deflate=False)
        for direction in _sign_patterns(cluster):
            for start in ray_roots(found.space, direction) if found.count <= most else ():
                found.try_from(start, deflate=True)
        misses = 0
        while misses < _PATIENCE + len(found.roots) and found.count <= most:
            starts = _random_starts(found, clusters[:count], random)
            new = [found.try_from(start, deflate=misses % 4 == 0) for start in starts]
            misses = 0 if any(new) else misses + 1
        roots = found.roots
    roots = [root for root in roots if root.any()]
    if len(roots) > most:
        warn(f"The search stopped at max_guesses={most} roots; there are more.")
    roots = sorted(roots[:most], key=lambda root: tuple(np.round(-root / np.linalg.norm(root), 5)))
    return [roots[i] for i in ascending([space.energy(root) for root in roots])]


def ray_roots(space: Small, direction: Array) -> list[Array]:
    """The first few points of a ray at which the energy is stationary along it; or the point
    at which it meets a curved constraint.
    """
    unit = direction * space.amplitude / np.linalg.norm(direction)

    if space.curved:
        return [x for x in [space.retracted(unit)] if np.isfinite(x).all()]

    def slope(t: float) -> float:
        return float(space.gradient(t * unit) @ unit)

    roots: list[Array] = []
    previous = 0.0, 0.0
    for t in _SAMPLED:
        if not np.isfinite(value := slope(t)) or len(roots) == _ON_A_RAY:
            break
        if np.sign(value) * np.sign(previous[1]) < 0:
            roots.append(scipy.optimize.brentq(slope, previous[0], t, xtol=_LOCATED * t) * unit)
        previous = t, value
    return roots


class _Found:
    def __init__(self, space: Small) -> None:
        self.space, zero = space, np.zeros(len(space.eigenvalues))
        self.roots = [] if space.gradient(zero).any() else [zero]
        self._families: list[float] = []

    @property
    def count(self) -> int:
        """The roots other than zero."""
        return sum(bool(root.any()) for root in self.roots)

    def try_from(self, start: Array, *, deflate: bool) -> bool:
        """Whether Newton's method gives a new root; one that repeats a root may be deflated."""
        for known in ([], self.roots) if deflate else ([],):
            nearest = sorted(known, key=lambda root: np.linalg.norm(root - start))[:_DEFLATED]
            try:
                root = find_root(
                    self.space,
                    start,
                    PRECISION,
                    known=nearest,
                    max_steps=_MOST_STEPS,
                    persist=False,
                ).x
            except ConvergenceError:
                continue
            if self._add(root):
                self._try_images(root)
                return True
        return False

    def _try_images(self, root: Array) -> None:
        """Most potentials are even, and a mirror turns the modes that symmetric roots lack."""
        self.try_from(-root, deflate=False)
        space, lacking = self.space, {tuple(abs(x) <= _SAME * abs(x).max()) for x in self.roots}
        for turned in sorted(lacking):
            image = np.where(turned, -root, root)
            new = not self._knows(image)
            if new and space.metric.dual_norm(space.gradient(image)) <= _MIRRORED * space.norm(
                image
            ):
                self.try_from(image, deflate=False)

    def _knows(self, root: Array) -> bool:
        distances = np.linalg.norm(np.reshape(self.roots, (-1, len(root))) - root, axis=1)
        return bool((distances <= _SAME * max(np.linalg.norm(root), self.space.amplitude)).any())

    def _add(self, root: Array) -> bool:
        space, size = self.space, max(np.linalg.norm(root), self.space.amplitude)
        if self._knows(root) or not space.is_reached(root):
            return False
        # A continuous symmetry gives whole circles of roots, of which one is enough.
        stiffest = np.max(space.eigenvalues + space.mass_term)
        if np.abs(np.linalg.eigvalsh(space.hessian(root))).min() <= _DEGENERATE * stiffest:
            energy, scale = space.energy(root), stiffest * size**2
            if np.isclose(self._families, energy, rtol=_FAMILY, atol=_FAMILY**2 * scale).any():
                return False
            self._families.append(energy)
        self.roots.append(root)
        return True


def _sign_patterns(cluster: Array) -> Iterator[Array]:
    for signs in itertools.islice(itertools.product((0, 1, -1), repeat=len(cluster)), 1, None):
        yield np.pad(np.array(signs, dtype=float), (cluster[0], 0))


def _random_starts(
    found: _Found, clusters: list[Array], random: np.random.Generator
) -> list[Array]:
    """On a ray in some of the clusters; or between two roots, where a saddle may part them."""
    space, roots = found.space, found.roots
    sizes = [len(cluster) for cluster in clusters]
    used = np.repeat(random.permutation(len(clusters)) <= random.integers(len(clusters)), sizes)
    direction = random.standard_normal(sum(sizes)) * used
    direction /= np.linalg.norm(direction)
    if len(roots) > 1 and random.random() < 0.5:
        a, b = (roots[i] for i in random.choice(len(roots), 2, replace=False))
        return [a + random.random() * (b - a) + np.linalg.norm(b - a) / 2 * direction]
    typical = max(space.amplitude, *(np.linalg.norm(root) for root in roots), 0.0)
    return ray_roots(space, direction) or [random.uniform(0.1, 1.5) * typical * direction]
