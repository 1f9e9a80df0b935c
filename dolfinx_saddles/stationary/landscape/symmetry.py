"""The reflections and swaps, of the axes and of the components, that leave an energy as it is."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from enum import Enum

import numpy as np

from ...discretization.protocol import Discretization
from ...discretization.states import l2_length, noise, shortened
from ...support.parallel import Array

Element = tuple[int, ...]
"""A signed permutation of the axes followed by the components: entry i is ±(j + 1) if the new
coordinate i is ± the old coordinate j.
"""

# An element is tried on smooth states of these multiples of the amplitude at which E is nonlinear.
_TRIED = (0.7, 3.0)
# Their energies must agree to this share of their terms, which is rounding; and on a mesh that the
# element does not keep, to so many times the share that interpolation changes them by.
_ROUNDING, _INTERPOLATED = 1e-10, 2
# That share is the largest of so many draws, since one may be small by chance.
_DRAWS = 3
# Trying an element costs an energy, and using it an image of each direction; more are not worth it.
_MOST_ELEMENTS = 400
# Sides of the bounding box that agree to this share may be swapped.
_EQUAL = 1e-3


def product(a: Element, b: Element) -> Element:
    """First `b`, and then `a`."""
    return tuple(b[i - 1] if i > 0 else -b[-i - 1] for i in a)


def inverse(a: Element) -> Element:
    """The element that undoes it."""
    places = sorted(range(len(a)), key=lambda i: abs(a[i]))
    return tuple(i + 1 if a[i] > 0 else -i - 1 for i in places)


def generated(group: Iterable[Element], added: Element) -> set[Element]:
    """The smallest group that holds a group and one more element."""
    old = list(group)
    whole, fresh = set(old), [added]
    while fresh:
        if (element := fresh.pop()) not in whole:
            coset = [product(element, h) for h in old]
            whole.update(coset)
            fresh += [product(each, added) for each in coset]
    return whole


class Trust(Enum):
    """The elements that are taken, by the share of an energy that interpolation may change."""

    ALL = 1.0
    EXACT = _ROUNDING
    NONE = -1.0


class Symmetries:
    """The group that seems to keep a problem, if not its mesh. Everything here is collective.

    Args:
        start: A critical point. If it is uniform, u may be reflected about it as well as about 0.

    Attributes:
        elements: The identity comes first.
    """

    def __init__(self, space: Discretization, start: Array, trust: Trust) -> None:
        problem, self._space = space.problem, space
        self._dim, self._components = problem.mesh.geometry.dim, problem.components
        low, high = space.corners[:, : self._dim]
        self._middle, self._sides = (low + high)[:, None] / 2, high - low
        self._readers: dict[Element, Callable[[Array, bool], Array]] = {}
        self.identity = tuple(range(1, self._dim + self._components + 1))
        self._probes = [self._probe(start, seed, size) for seed, size in enumerate(_TRIED)]
        self._rough = [noise(space, seed) for seed in range(_DRAWS)]
        self._errors = {axes: self._error(axes) for axes in self._motions()}
        motions = [axes for axes, error in self._errors.items() if error <= trust.value]
        groups = [(self._group(motions, centre), centre) for centre in self._centres(start)]
        group, self._centre = max(groups, key=lambda pair: len(pair[0]))
        self.elements = sorted(group, key=lambda g: (g != self.identity, not self.is_exact(g), g))

    def is_exact(self, g: Element) -> bool:
        """Whether an element keeps the discretization, so that images need no correction."""
        return self._errors[g[: self._dim]] <= _ROUNDING

    def image(self, g: Element, x: Array, *, variation: bool = False) -> Array:
        """What an element makes of a state, or of a variation."""
        return x if g == self.identity else self._image(g, x, self._centre, variation)

    def _image(self, g: Element, x: Array, centre: Array, variation: bool = False) -> Array:
        values, offset = self._reader(g[: self._dim])(x, variation), centre * (not variation)
        mixing = np.array(g[self._dim :])
        turned = np.sign(mixing)[:, None] * (values - offset)[np.abs(mixing) - self._dim - 1]
        return self._space.of_values(turned + offset, variation=variation)

    def _reader(self, axes: Element) -> Callable[[Array, bool], Array]:
        if axes not in self._readers:
            back, points = np.array(inverse(axes)), self._space.nodes.copy()
            offsets = (points[: self._dim] - self._middle)[np.abs(back) - 1]
            points[: self._dim] = self._middle + np.sign(back)[:, None] * offsets
            self._readers[axes] = self._space.reader(points)
        return self._readers[axes]

    def _probe(self, start: Array, seed: int, size: float) -> Array:
        space = self._space
        smooth = space.metric.riesz(space.mass @ noise(space, seed))
        step = size * space.amplitude / space.peak(smooth, variation=True) * smooth
        return space.retracted(start + shortened(space, start, step))

    def _motions(self) -> Iterator[Element]:
        for axes in _signed_permutations(self._dim, 0):
            swapped = self._sides[np.abs(axes) - 1]
            if np.abs(swapped - self._sides).max() <= _EQUAL * self._sides.max():
                yield axes

    def _error(self, axes: Element) -> float:
        """The share by which interpolation changes the L² norms of some rough variations, which
        bounds what it does to the energy of a smooth one; infinite if the domain is not kept.
        """
        space, g, zero = self._space, axes + self.identity[self._dim :], np.zeros((1, 1))
        try:
            images = [self._image(g, v, zero, variation=True) for v in self._rough]
        except ValueError:
            return math.inf
        pairs = zip(images, self._rough, strict=True)
        return max(abs(l2_length(space, image) / l2_length(space, v) - 1) for image, v in pairs)

    def _centres(self, start: Array) -> list[Array]:
        space, zero = self._space, np.zeros((self._components, 1))
        samples = space.samples()
        sums = np.append(
            (samples.values(start) * samples.volumes).reshape(self._components, -1).sum(axis=1),
            samples.volumes.sum(),
        )
        *integrals, volume = space.comm.allreduce(sums)
        mean = np.array(integrals)[:, None] / volume
        return [zero, mean] if np.abs(mean).max() > _ROUNDING * space.amplitude else [zero]

    def _group(self, motions: list[Element], centre: Array) -> set[Element]:
        group = {self.identity}
        refused: set[Element] = set()
        for axes, mixing in itertools.product(motions, self._mixings(len(motions))):
            if (g := axes + mixing) in group or g in refused:
                continue
            larger = generated(group, g) if self._keeps(g, centre) else set()
            if larger and not larger & refused and all(h[: self._dim] in motions for h in larger):
                group = larger
            else:
                refused.update(product(g, h) for h in group)
        return group

    def _mixings(self, motions: int) -> list[Element]:
        m, same = self._components, self.identity[self._dim :]
        if motions * 2**m * math.factorial(m) <= _MOST_ELEMENTS:
            return list(_signed_permutations(m, self._dim))
        if motions * 2**m <= _MOST_ELEMENTS:
            return list(itertools.product(*((i, -i) for i in same)))
        return [same, tuple(-i for i in same)]

    def _keeps(self, g: Element, centre: Array) -> bool:
        space, share = self._space, _ROUNDING + _INTERPOLATED * self._errors[g[: self._dim]]
        with suppress(ValueError):
            return all(
                abs(space.energy(self._image(g, x, centre)) - (energy := space.energy(x)))
                <= share * space.metric.norm(x) ** 2 + _ROUNDING * abs(energy)
                for x in self._probes
            )
        return False


def _signed_permutations(count: int, first: int) -> Iterator[Element]:
    for order in itertools.permutations(range(first + 1, first + count + 1)):
        yield from itertools.product(*((i, -i) for i in order))
