"""A critical point with its images under the symmetries, and how a state is recognised as one."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ...adaptivity.record import Iterate, Row, confirmed
from ...discretization.protocol import Discretization
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ...symmetry.action import GroupAction
from ...symmetry.finite import Element, generated, inverse, product
from ..acceptance import Solution, accept
from ..families import energy_spread
from ..iterations.roots import find_root, level_root
from ..morse import Morse
from ..solution_set import SolutionSet

# The stable modes that upward searches take; barriers along higher ones are seldom the next.
UPWARD = 3
# Newton's method may move an image by so many times the estimate, or by this share of its size;
# by the third if a soft mode lets it slide.
_CORRECTED, _NEAR, _SLIDING = 2, 0.02, 0.3
# The energies of two images agree to their squared estimate, and to this share of their size.
_LEVEL = 1e-6
# Translates have the same size to this share, which spares most comparisons.
_SAME_SIZE = 0.1


class AsymmetryError(Exception):
    """The image of a critical point is none, since the mesh lacks the problem's symmetry."""


class Point(NamedTuple):
    """A classified solution.

    Attributes:
        size: Its length in the metric.
        signature: What `Distance` compares of it.
        level: How much the energy may vary along its family.
    """

    solution: Solution
    size: float
    signature: Array
    level: float

    @property
    def x(self) -> Array:
        """The solution's state."""
        return self.solution.x

    @property
    def morse(self) -> Morse:
        """The lowest eigenpairs of the Hessian at the solution."""
        return self.solution.spectrum

    @property
    def row(self) -> Row:
        """The solution's energy, error estimate and residual."""
        return self.solution.row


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

    def __init__(self, space: Discretization, solutions: SolutionSet, group: GroupAction) -> None:
        self.space, self.distance, self.group = space, solutions.distance, group
        self._solutions = solutions

    def near(self, x: Array, orbits: Iterable[Orbit], fraction: float, way: float) -> Place | None:
        """The point that a state, or a translate, lies near to.

        The distance is a fraction of the point's size, or of the `way` that has led to the state
        if that is shorter: an offset of u must not widen it.
        """
        distance, size, signature = self.distance, self.space.metric.norm(x), None
        for place, point in _points(orbits):
            if abs(size - point.size) < _SAME_SIZE * point.size:
                signature = distance.signature(x) if signature is None else signature
                if distance.near(signature, point.signature, fraction * min(way / point.size, 1)):
                    return place
        return None

    def beside(self, x: Array, orbits: Iterable[Orbit]) -> Place | None:
        """The point whose continuous family a state has come to rest on."""
        energy = self.space.energy(x)
        for place, point in _points(orbits):
            level = abs(energy - point.row.energy) <= point.level
            if level and self._solutions.connects(point.solution, point.morse, x):
                return place
        return None

    def known(self, x: Array, orbits: Iterable[Orbit]) -> Place | None:
        """The point that a root coincides with."""
        coincide = self._solutions.coincide
        return next((p for p, own in _points(orbits) if coincide(own.solution, x)), None)

    def related(self, point: Point, orbits: Iterable[Orbit]) -> Place | None:
        """The point that is the same solution, up to a continuous symmetry."""
        same = self._solutions.same
        return next((p for p, own in _points(orbits) if same(point.solution, own.solution)), None)

    def point(self, found: Iterate, beyond: int = UPWARD) -> Point:
        """A root, accepted and with its index; `beyond` is as for `classify`."""
        space = self.space
        own, found = confirmed(space, find_root, found)
        solution = accept(own, found).classified(own, beyond=beyond)
        x, level = solution.x, energy_spread(space, solution.x, solution.row)
        return Point(solution, space.metric.norm(x), self.distance.signature(x), level)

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
        x = self.group.image(g, first.x)
        if place := self.known(x, [orbit]) or self._translate(x, orbit):
            return place
        root: Iterate | None = Iterate(x, first.row.residual, first.row.steps)
        if not self.group.is_exact(g):
            fraction = _SLIDING if first.morse.nullity else _NEAR
            root = level_root(
                space, x, 0.0, _CORRECTED * first.row.estimate + fraction * first.size
            )
        if root is None:
            raise AsymmetryError
        if place := self.known(root.x, [orbit]):
            return place
        try:
            point = self.point(root, beyond=1)
        except ConvergenceError:
            raise AsymmetryError from None
        allowed = first.row.estimate**2 + _LEVEL * max(first.size, point.size) ** 2 + first.level
        level = abs(point.row.energy - first.row.energy) <= allowed
        if not level or point.morse.index != first.morse.index:
            raise AsymmetryError
        return self.related(point, [orbit]) or point

    def _translate(self, x: Array, orbit: Orbit) -> Place | None:
        """The point of its own orbit that an image is a translate of."""
        is_translate = self._solutions.is_translate
        return next((p for p, own in _points([orbit]) if is_translate(own.solution, x)), None)


def _points(orbits: Iterable[Orbit]) -> Iterator[tuple[Place, Point]]:
    for orbit in orbits:
        for g, point in zip(orbit.leaders, orbit.points, strict=True):
            yield Place(orbit.key, g), point
