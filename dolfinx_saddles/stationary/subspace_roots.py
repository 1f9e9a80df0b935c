"""Step 2 of search extension: as many roots as can be found on a small eigenspace."""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np
import scipy.optimize

from ..discretization.modal import Subspace
from ..errors import ConvergenceError
from ..parallel import Array
from .roots import find_root


def all_roots(space: Subspace, clusters: list[Array], seed: int, most: int) -> list[Array]:
    """The nonzero roots, in an order that does not depend on how they were found.

    Newton's method starts from each cluster's sign patterns, then from random directions until
    those have long brought nothing new. A start that repeats a root is run again, deflated.
    """
    found = _Found(space)
    for direction in _sign_patterns(len(space.eigenvalues), clusters):
        for start in ray_roots(space, direction):
            found.try_from(start, deflate=True)
    random, misses = np.random.default_rng(seed), 0
    while misses < 60 + len(found.roots) and len(found.roots) <= most:
        direction = random.standard_normal(len(space.eigenvalues))
        if misses % 3:
            chosen = random.choice(len(clusters), misses % 3)
            direction *= np.isin(
                np.arange(len(direction)), np.concatenate([clusters[i] for i in chosen])
            )
        typical = (
            max((np.linalg.norm(root) for root in found.roots), default=0) or space.volume**0.5
        )
        scaled = direction * random.uniform(0.1, 1.5) * typical / np.linalg.norm(direction)
        starts = ray_roots(space, direction) or [scaled]
        new = [found.try_from(start, deflate=misses % 4 == 0) for start in starts]
        misses = 0 if any(new) else misses + 1
    roots = [root for root in found.roots if root.any()]
    if len(roots) > most:
        warnings.warn(
            f"The search stopped at max_guesses={most} roots; there are more.", stacklevel=4
        )
    return sorted(roots[:most], key=lambda root: _rounded(space, root))


def ray_roots(space: Subspace, direction: Array) -> list[Array]:
    """The first few points of a ray at which the energy is stationary along it."""
    unit = direction * space.volume**0.5 / np.linalg.norm(direction)

    def slope(t: float) -> float:
        return float(space.gradient(t * unit) @ unit)

    roots: list[Array] = []
    previous = 0.0, 0.0
    with np.errstate(all="ignore"):
        for t in 2.0 ** np.r_[-62:-6:8, -6:8, 8:70:8]:
            if not np.isfinite(value := slope(t)) or len(roots) == 3:
                break
            if value * previous[1] < 0:
                roots.append(scipy.optimize.brentq(slope, previous[0], t, rtol=1e-3) * unit)
            previous = t, value
    return roots


class _Found:
    def __init__(self, space: Subspace) -> None:
        self._space, zero = space, np.zeros(len(space.eigenvalues))
        self.roots = [] if space.gradient(zero).any() else [zero]
        self._families: list[float] = []

    def try_from(self, start: Array, *, deflate: bool) -> bool:
        """Whether Newton's method gives a new root."""
        for known in ([], self.roots) if deflate else ([],):
            nearest = sorted(known, key=lambda root: np.linalg.norm(root - start))[:8]
            try:
                root = find_root(
                    self._space, start, 1e-11, known=nearest, max_steps=20, persist=False
                ).x
            except ConvergenceError:
                continue
            if self._add(root):
                # Most potentials are even, and then this costs one evaluation.
                self.try_from(-root, deflate=False)
                return True
        return False

    def _add(self, root: Array) -> bool:
        space = self._space
        size = max(np.linalg.norm(x) for x in (root, *self.roots))
        if any(np.linalg.norm(root - x) <= 1e-5 * size for x in self.roots):
            return False
        # A continuous symmetry gives whole circles of roots, of which one is enough.
        bends = np.abs(np.linalg.eigvalsh(space.hessian(root)))
        if bends.min() <= 1e-7 * np.max(space.eigenvalues + space.mass_term):
            energy = space.energy(root)
            if np.isclose(self._families, energy, rtol=1e-6, atol=1e-12 * size**2).any():
                return False
            self._families.append(energy)
        self.roots.append(root)
        return True


def _sign_patterns(size: int, clusters: list[Array]) -> Iterator[Array]:
    for cluster in clusters:
        for signs in itertools.islice(itertools.product((0, 1, -1), repeat=len(cluster)), 1, None):
            direction = np.zeros(size)
            direction[cluster] = signs
            yield direction


def _rounded(space: Subspace, root: Array) -> tuple[float, ...]:
    return float(f"{space.energy(root):.7e}"), *np.round(-root / np.linalg.norm(root), 5)
