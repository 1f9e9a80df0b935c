"""Critical points with their images under a finite group, and the recognition of known ones."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

from ...core.adaptor import Row
from ...core.functional import Functional
from ...core.symmetry import Element, GroupAction, generated, inverse, product
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ..acceptance import Solution, accept
from ..families import energy_spread
from ..history import Iterate, solved_in_own_metric
from ..iterations.newton import find_root, nearby_or_equal_energy_root
from ..morse import Morse
from ..solution_set import SolutionSet
from .options import OPTIONS

OrbitKey = tuple[int, ...]


class AsymmetryError(Exception):
    """The image of a critical point is no such point, since the mesh lacks the symmetry."""


class ClassifiedPoint(NamedTuple):
    """A solution with its spectrum, and with the data by which states are compared to it.

    Attributes:
        size: Its norm in the metric.
        signature: Its `Distance.signature`.
        energy_tolerance: Its `energy_spread`.
    """

    solution: Solution
    size: float
    signature: Array
    energy_tolerance: float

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
    """The distinct images of a point under the group; the point itself comes first.

    Attributes:
        key: A name that is unique among the orbits of all ranks.
        where: For each element of the group, the position of its image among the points.
    """

    key: OrbitKey
    points: list[ClassifiedPoint]
    where: dict[Element, int]

    @property
    def morse(self) -> Morse:
        """The spectrum of the first point; the others have the same index."""
        return self.points[0].morse

    @cached_property
    def representatives(self) -> list[Element]:
        """For each point, an element that maps the first point to it."""
        some = {position: g for g, position in self.where.items()}
        return [some[position] for position in range(len(self.points))]


class OrbitPoint(NamedTuple):
    """The image under an element of the first point of the orbit with this key."""

    key: OrbitKey
    element: Element


class OrbitClassifier:
    """Recognises states, and makes the orbits of new ones. Everything here is collective."""

    def __init__(self, functional: Functional, solutions: SolutionSet, group: GroupAction) -> None:
        self.functional, self.distance, self.group = functional, solutions.distance, group
        self._solutions = solutions

    def near(
        self, x: Array, orbits: Iterable[Orbit], fraction: float, travelled: float
    ) -> OrbitPoint | None:
        """The known point that a state, or a translate of it, lies near to.

        Args:
            fraction: The distance, relative to the point's norm or to `travelled` if that is less.
            travelled: The state's distance from the start of its search, which no offset of u
                changes.
        """
        distance, size, signature = self.distance, self.functional.metric.norm(x), None
        for location, point in _points(orbits):
            if abs(size - point.size) < OPTIONS.same_size * point.size:
                signature = distance.signature(x) if signature is None else signature
                radius = fraction * min(travelled / point.size, 1)
                if distance.near(signature, point.signature, radius):
                    return location
        return None

    def beside(self, x: Array, orbits: Iterable[Orbit]) -> OrbitPoint | None:
        """The point whose continuous family a state has come to rest on."""
        energy = self.functional.value(x)
        for location, point in _points(orbits):
            same_energy = abs(energy - point.row.energy) <= point.energy_tolerance
            if same_energy and self._solutions.connects(point.solution, point.morse, x):
                return location
        return None

    def known(self, x: Array, orbits: Iterable[Orbit]) -> OrbitPoint | None:
        """The point that a root coincides with."""
        return _first(orbits, lambda own: self._solutions.coincide(own, x))

    def related(self, point: ClassifiedPoint, orbits: Iterable[Orbit]) -> OrbitPoint | None:
        """The point that is the same solution, up to a continuous symmetry."""
        return _first(orbits, lambda own: self._solutions.same(point.solution, own))

    def point(self, found: Iterate, min_positive: int = OPTIONS.upward_modes) -> ClassifiedPoint:
        """A root, accepted and with its index; `min_positive` is as for `classify`."""
        functional = self.functional
        own, found = solved_in_own_metric(functional, find_root, found)
        solution = accept(own, found).classified(own, min_positive=min_positive)
        size, signature = functional.metric.norm(solution.x), self.distance.signature(solution.x)
        spread = energy_spread(functional, solution.x, solution.row)
        return ClassifiedPoint(solution, size, signature, spread)

    def orbit(self, key: OrbitKey, first: ClassifiedPoint) -> Orbit:
        """The orbit of a point. Only one element of each coset of its stabiliser is applied."""
        identity = self.group.identity
        orbit = Orbit(key, [first], {identity: 0})
        stabiliser = {identity}
        images = {identity: first}
        for g in self.group.elements:
            if g in orbit.where:
                continue
            image = self._image(g, orbit)
            if isinstance(image, OrbitPoint):
                stabiliser = generated(stabiliser, product(inverse(image.element), g))
            else:
                images[g] = image
            orbit = Orbit(key, [], {})
            for representative, point in images.items():
                if representative not in orbit.where:
                    coset = (product(representative, h) for h in stabiliser)
                    orbit.where.update(dict.fromkeys(coset, len(orbit.points)))
                    orbit.points.append(point)
        return orbit

    def _image(self, g: Element, orbit: Orbit) -> OrbitPoint | ClassifiedPoint:
        functional, first = self.functional, orbit.points[0]
        x = self.group.image(g, first.x)
        is_translate = partial(self._solutions.is_translate, x=x)
        if location := self.known(x, [orbit]) or _first([orbit], is_translate):
            return location
        root: Iterate | None = Iterate(x, first.row.residual, first.row.steps)
        if not self.group.is_exact(g):
            fraction = OPTIONS.soft_image_radius if first.morse.nullity else OPTIONS.image_radius
            radius = OPTIONS.image_estimates * first.row.estimate + fraction * first.size
            root = nearby_or_equal_energy_root(functional, x, 0.0, radius)
        if root is None:
            raise AsymmetryError
        if location := self.known(root.x, [orbit]):
            return location
        try:
            point = self.point(root, min_positive=1)
        except ConvergenceError:
            raise AsymmetryError from None
        level = OPTIONS.image_level * max(first.size, point.size) ** 2
        allowed = first.row.estimate**2 + level + first.energy_tolerance
        same_energy = abs(point.row.energy - first.row.energy) <= allowed
        if not same_energy or point.morse.index != first.morse.index:
            raise AsymmetryError
        return self.related(point, [orbit]) or point


def _first(orbits: Iterable[Orbit], test: Callable[[Solution], bool]) -> OrbitPoint | None:
    return next((location for location, own in _points(orbits) if test(own.solution)), None)


def _points(orbits: Iterable[Orbit]) -> Iterator[tuple[OrbitPoint, ClassifiedPoint]]:
    for orbit in orbits:
        for g, point in zip(orbit.representatives, orbit.points, strict=True):
            yield OrbitPoint(orbit.key, g), point
