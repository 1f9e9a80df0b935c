"""A critical point with its images under the symmetries, and how a state is recognised as one."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...adaptivity.record import Iterate, Row, confirmed, describe
from ...discretization.protocol import Discretization
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ..families import level_of, slides_to
from ..iterations.roots import find_root, level_root
from ..likeness import Likeness
from ..morse import Morse, morse_at
from .symmetry import Element, Symmetries, generated, inverse, product

# The stable modes that upward searches take; barriers along higher ones are seldom the next.
UPWARD = 3
# A state within this share of the largest point's size from a point is that point, also for zero.
_SAME = 1e-5
# Newton's method may move an image by so many times the estimate, or by this share of its size;
# by the third if a soft mode lets it slide.
_CORRECTED, _NEAR, _SLIDING = 2, 0.02, 0.3
# The energies of two images agree to their squared estimate, and to this share of their size.
_LEVEL = 1e-6
# Translates have the same size to this share, which spares most comparisons.
_SAME_SIZE = 0.1


class AsymmetryError(Exception):
    """The image of a critical point is none, so that what seemed a symmetry is not."""


class Point(NamedTuple):
    """A critical point; `size` is its length in the metric."""

    x: Array
    size: float
    signature: Array
    morse: Morse
    row: Row

    @property
    def level(self) -> float:
        """How much the energy may vary along its family."""
        return level_of(self.row.energy, self.row.estimate, self.row.norm)


@dataclass(frozen=True, eq=False)
class Orbit:
    """The distinct images of a point, which comes first.

    Attributes:
        key: Tells it from all others, also when another rank has found it.
        where: For each element of the group, the position of its image.
    """

    key: tuple[int, ...]
    points: list[Point]
    where: dict[Element, int]

    @property
    def morse(self) -> Morse:
        """That of its first point; the others have the same index."""
        return self.points[0].morse

    @cached_property
    def leaders(self) -> list[Element]:
        """For each point, an element that gives it."""
        some = {position: g for g, position in self.where.items()}
        return [some[position] for position in range(len(self.points))]


class Place(NamedTuple):
    """The image under an element of the first point of the orbit with this key."""

    key: tuple[int, ...]
    element: Element


class Surveyor:
    """Recognises states, and makes the orbits of new ones. Everything here is collective."""

    def __init__(self, space: Discretization, likeness: Likeness, group: Symmetries) -> None:
        self.space, self.likeness, self.group = space, likeness, group

    def near(self, x: Array, orbits: Iterable[Orbit], share: float) -> Place | None:
        """The point that a state, or a translate, lies within this share of."""
        likeness, size, signature = self.likeness, self.space.metric.norm(x), None
        for place, point in _points(orbits):
            if abs(size - point.size) <= _SAME_SIZE * point.size:
                signature = likeness.signature(x) if signature is None else signature
                if likeness.near(signature, point.signature, share):
                    return place
        return None

    def beside(self, x: Array, orbits: Iterable[Orbit]) -> Place | None:
        """The point whose continuous family a state has come to rest on."""
        energy = self.space.energy(x)
        for place, point in _points(orbits):
            level = abs(energy - point.row.energy) <= point.level
            if level and point.morse.nullity and self._reaches(point, x):
                return place
        return None

    def known(self, x: Array, orbits: Sequence[Orbit]) -> Place | None:
        """The point that a critical point is, but for a translation."""
        space, signature = self.space, self.likeness.signature(x)
        scale = max((orbit.points[0].row.norm for orbit in orbits), default=0.0)
        size = space.metric.norm(x)
        for place, point in _points(orbits):
            if abs(size - point.size) <= _SAME_SIZE * point.size + _SAME * scale and (
                space.metric.norm(x - point.x) <= _SAME * scale
                or self.likeness.same(signature, point.signature)
            ):
                return place
        return None

    def related(self, point: Point, orbits: Iterable[Orbit]) -> Place | None:
        """The point that stands for its family, if a continuous symmetry gives it one."""
        return next((p for p, other in _points(orbits) if self._slides(point, other)), None)

    def point(self, found: Iterate) -> Point:
        """A root with its index."""
        own, found = confirmed(self.space, find_root, found)
        x, morse = found.x, morse_at(own, found.x, beyond=UPWARD)
        size, signature = self.space.metric.norm(x), self.likeness.signature(x)
        return Point(x, size, signature, morse, describe(own, found))

    def orbit(self, key: tuple[int, ...], first: Point) -> Orbit:
        """Each element is tried only if those before it have not told where it leads."""
        identity = self.group.identity
        orbit, kept, images = Orbit(key, [first], {identity: 0}), {identity}, {identity: first}
        for g in self.group.elements:
            if g in orbit.where:
                continue
            image = self._image(g, orbit)
            if isinstance(image, Place):
                kept = generated(kept, product(inverse(image.element), g))
            else:
                images[g] = image
            orbit = Orbit(key, [], {})
            for leader, point in images.items():
                if leader not in orbit.where:
                    orbit.where.update((product(leader, h), len(orbit.points)) for h in kept)
                    orbit.points.append(point)
        return orbit

    def _image(self, g: Element, orbit: Orbit) -> Place | Point:
        space, first = self.space, orbit.points[0]
        x, exact = self.group.image(g, first.x), self.group.is_exact(g)
        if place := self.known(x, [orbit]):
            return place
        residual = space.metric.dual_norm(space.gradient(x))
        if exact and (residual <= 2 * first.row.residual or space.solved(x, residual, 0.0)):
            modes = [self.group.image(g, mode, variation=True) for mode in first.morse.modes]
            morse = dataclasses.replace(first.morse, modes=np.array(modes))
            point = first._replace(x=x, signature=self.likeness.signature(x), morse=morse)
            return self.related(point, [orbit]) or point
        share = _SLIDING if first.morse.nullity else _NEAR
        reach = _CORRECTED * first.row.estimate + share * first.size
        if (root := level_root(space, x, 0.0, reach)) is None:
            raise AsymmetryError
        if place := self.known(root.x, [orbit]):
            return place
        try:
            point = self.point(root)
        except ConvergenceError:
            raise AsymmetryError from None
        allowed = first.row.estimate**2 + _LEVEL * first.size**2
        level = abs(point.row.energy - first.row.energy) <= allowed
        if not level or point.morse.index != first.morse.index:
            raise AsymmetryError
        return self.related(point, [orbit]) or point

    def _slides(self, point: Point, other: Point) -> bool:
        morse = point.morse
        same_kind = (other.morse.index, other.morse.nullity) == (morse.index, morse.nullity)
        return same_kind and morse.nullity > 0 and self._reaches(point, other.x)

    def _reaches(self, point: Point, x: Array) -> bool:
        morse = point.morse
        soft = morse.modes[morse.index : morse.index + morse.nullity]
        return slides_to(self.space, point.x, soft, x, self.likeness)


def _points(orbits: Iterable[Orbit]) -> Iterator[tuple[Place, Point]]:
    for orbit in orbits:
        for g, point in zip(orbit.leaders, orbit.points, strict=True):
            yield Place(orbit.key, g), point
