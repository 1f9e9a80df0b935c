"""Step 2 of search extension: as many critical points as can be found on a small subspace.

Newton's method, with deflation, starts from the rays of the sign patterns within each eigenspace,
and from random rays, which mix the eigenspaces.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...algebra.scalar import sign_changes
from ...support.errors import ConvergenceError, warn
from ...support.parallel import Array
from ..iterations.newton import find_root
from ..ordering import ascending
from .eigenspaces import SubspaceEnergy

# Where a ray is sampled, in units of the amplitude at which the equations become nonlinear. A
# root that has just bifurcated is far smaller, and one of a slowly growing potential far larger.
_SAMPLED = 2.0 ** np.r_[-28:-4:8, -4:10, 10:60:8]
# The relative residual of a guess, so that equal guesses have equal coefficients.
PRECISION = 1e-11


@dataclass(frozen=True)
class RootSearchOptions:
    """The tuning constants of the search for all roots on a subspace.

    Attributes:
        patience: Random starts end once so many more than there are roots have found nothing new.
        same_root: Roots within this relative distance are one.
        degenerate: A root lies on a continuous family if its Hessian has an eigenvalue below this
            fraction of the largest.
        same_energy: The roots of one family have one energy, to this relative error.
        image_residual: The mirror image of a root has a relative residual below this, even on a
            mesh without that symmetry.
        starts_per_ray: The stationary points of a ray that are starts; later ones belong to higher
            modes.
        ray_rtol: Their relative accuracy.
        max_steps: The limit on Newton steps from a start.
        deflation_period: Of the random starts, one in so many is repeated with deflation.
        deflated_roots: The number of nearest roots that are deflated.
    """

    patience: int = 25
    same_root: float = 1e-5
    degenerate: float = 1e-7
    same_energy: float = 1e-6
    image_residual: float = 1e-2
    starts_per_ray: int = 3
    ray_rtol: float = 1e-3
    max_steps: int = 20
    deflation_period: int = 4
    deflated_roots: int = 8


OPTIONS = RootSearchOptions()


def all_roots(subspace: SubspaceEnergy, clusters: list[Array], seed: int, most: int) -> list[Array]:
    """The nonzero roots by rising energy; the search stops once it has found more than `most`.

    The clusters are let in one by one, and the roots on a few are starts for those on more. So a
    search on more modes includes the whole of a search on fewer.
    """
    random, roots = np.random.default_rng(seed), list[Array]()
    for count, cluster in enumerate(clusters, start=1):
        found = _RootSet(subspace.leading(cluster[-1] + 1))
        for root in roots:
            found.try_from(np.pad(root, (0, len(cluster))), deflate=False)
        for direction in _sign_patterns(cluster):
            for start in ray_roots(found.subspace, direction) if found.count <= most else ():
                found.try_from(start, deflate=True)
        misses = 0
        while misses < OPTIONS.patience + len(found.roots) and found.count <= most:
            starts = _random_starts(found, clusters[:count], random)
            deflate = misses % OPTIONS.deflation_period == 0
            new = [found.try_from(start, deflate=deflate) for start in starts]
            misses = 0 if any(new) else misses + 1
        roots = found.roots
    roots = [root for root in roots if root.any()]
    if len(roots) > most:
        warn(f"The search stopped at max_guesses={most} roots; there are more.")
    roots = sorted(roots[:most], key=lambda root: tuple(np.round(-root / np.linalg.norm(root), 5)))
    return [roots[i] for i in ascending([subspace.value(root) for root in roots])]


def ray_roots(subspace: SubspaceEnergy, direction: Array) -> list[Array]:
    """The first points of a ray where the energy is stationary along it, or meets a constraint."""
    unit = direction * subspace.amplitude / np.linalg.norm(direction)

    if subspace.is_constrained:
        return [x for x in [subspace.retract(unit)] if np.isfinite(x).all()]

    def slope(t: float) -> float:
        value = float(subspace.gradient(t * unit) @ unit)
        return value if np.isfinite(value) else np.nan

    changes = itertools.islice(sign_changes(slope, _SAMPLED), OPTIONS.starts_per_ray)
    return [change.root(OPTIONS.ray_rtol * change.high) * unit for change in changes]


class _RootSet:
    def __init__(self, subspace: SubspaceEnergy) -> None:
        self.subspace, zero = subspace, np.zeros(len(subspace.eigenvalues))
        self.roots = [] if subspace.gradient(zero).any() else [zero]
        self._families: list[float] = []

    @property
    def count(self) -> int:
        """The number of roots other than zero."""
        return sum(bool(root.any()) for root in self.roots)

    def try_from(self, start: Array, *, deflate: bool) -> bool:
        """Whether Newton's method gives a new root; one that repeats a root may be deflated."""
        newton = partial(find_root, self.subspace, max_steps=OPTIONS.max_steps, persist=False)
        for known in ([], self.roots) if deflate else ([],):
            nearest = sorted(known, key=lambda root: np.linalg.norm(root - start))
            try:
                root = newton(start, PRECISION, known=nearest[: OPTIONS.deflated_roots]).x
            except ConvergenceError:
                continue
            if self._add(root):
                self._try_images(root)
                return True
        return False

    def _try_images(self, root: Array) -> None:
        """Try -root, and the root with the coefficients negated that vanish in another root.

        Most potentials are even, and a symmetric root lacks just the modes that a reflection
        negates.
        """
        self.try_from(-root, deflate=False)
        subspace = self.subspace
        zero_masks = {tuple(abs(x) <= OPTIONS.same_root * abs(x).max()) for x in self.roots}
        for mask in sorted(zero_masks):
            if not self._knows(image := np.where(mask, -root, root)):
                residual = subspace.metric.dual_norm(subspace.gradient(image))
                if residual <= OPTIONS.image_residual * subspace.norm(image):
                    self.try_from(image, deflate=False)

    def _knows(self, root: Array) -> bool:
        distances = np.linalg.norm(np.reshape(self.roots, (-1, len(root))) - root, axis=1)
        size = max(np.linalg.norm(root), self.subspace.amplitude)
        return bool((distances <= OPTIONS.same_root * size).any())

    def _add(self, root: Array) -> bool:
        subspace, size = self.subspace, max(np.linalg.norm(root), self.subspace.amplitude)
        if self._knows(root) or not subspace.is_genuine(root):
            return False
        # A continuous symmetry gives whole circles of roots, of which one is enough.
        stiffest = np.max(subspace.weights)
        softest = np.abs(np.linalg.eigvalsh(subspace.hessian_matrix(root))).min()
        if softest <= OPTIONS.degenerate * stiffest:
            energy, scale, rtol = subspace.value(root), stiffest * size**2, OPTIONS.same_energy
            if np.isclose(self._families, energy, rtol=rtol, atol=rtol**2 * scale).any():
                return False
            self._families.append(energy)
        self.roots.append(root)
        return True


def _sign_patterns(cluster: Array) -> Iterator[Array]:
    for signs in itertools.islice(itertools.product((0, 1, -1), repeat=len(cluster)), 1, None):
        yield np.pad(np.array(signs, dtype=float), (cluster[0], 0))


def _random_starts(
    found: _RootSet, clusters: list[Array], random: np.random.Generator
) -> list[Array]:
    """Starts on a random ray in some of the clusters, or between two roots."""
    subspace, roots = found.subspace, found.roots
    sizes = [len(cluster) for cluster in clusters]
    used = np.repeat(random.permutation(len(clusters)) <= random.integers(len(clusters)), sizes)
    direction = random.standard_normal(sum(sizes)) * used
    direction /= np.linalg.norm(direction)
    if len(roots) > 1 and random.random() < 0.5:
        a, b = (roots[i] for i in random.choice(len(roots), 2, replace=False))
        return [a + random.random() * (b - a) + np.linalg.norm(b - a) / 2 * direction]
    typical = max([subspace.amplitude, *(np.linalg.norm(root) for root in roots)])
    return ray_roots(subspace, direction) or [random.uniform(0.1, 1.5) * typical * direction]
