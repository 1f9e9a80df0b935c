"""The action of a finite group on the states of a discretization."""

import math
from collections.abc import Callable
from enum import Enum

from ..discretization.protocol import Discretization
from ..discretization.states import l2_length, noise
from ..support.parallel import Array
from .finite import Element, FiniteGroup, generated, inverse, permuted

# Interpolation changes a norm by no more than this fraction if a motion maps the mesh to itself.
_ROUNDING = 1e-10
# That fraction is the largest of so many draws, since one may be small by chance.
_DRAWS = 3


class Subgroup(Enum):
    """Which elements act, by the fraction of a norm that interpolating an image may change."""

    ALL = 1.0
    OF_THE_MESH = _ROUNDING
    TRIVIAL = -1.0


class GroupAction:
    """Maps states to their images. Everything here is collective.

    Attributes:
        elements: The identity comes first, and then those that map the mesh to itself.
    """

    def __init__(self, space: Discretization, group: FiniteGroup, subgroup: Subgroup) -> None:
        problem, self._space, self._centre = space.problem, space, group.centre[:, None]
        self._dim = dim = problem.mesh.geometry.dim
        self._middle = space.corners[:, :dim].mean(axis=0)[:, None]
        self._readers: dict[Element, Callable[[Array, bool], Array]] = {}
        self.identity = tuple(range(1, dim + problem.components + 1))
        rough = [noise(space, seed) for seed in range(_DRAWS)]
        motions = sorted({g[:dim] for g in group.elements})
        self._errors = {axes: self._error(axes, rough) for axes in motions}
        kept = {g for g in group.elements if self._errors[g[:dim]] <= subgroup.value}
        # On an irregular mesh, two motions may stay within it although their product does not.
        closed = {self.identity}
        for g in sorted(kept, key=self._rank):
            if g not in closed and (larger := generated(closed, g)) <= kept:
                closed = larger
        self.elements = sorted(closed, key=self._rank)

    def is_exact(self, g: Element) -> bool:
        """Whether an element maps the discretization to itself, so that images are solutions."""
        return self._errors[g[: self._dim]] <= _ROUNDING

    def image(self, g: Element, x: Array, *, variation: bool = False) -> Array:
        """What an element makes of a state, or of a variation."""
        if g == self.identity:
            return x
        values, centre = self._reader(g[: self._dim])(x, variation), self._centre * (not variation)
        turned = permuted(g[self._dim :], values - centre, self._dim)
        return self._space.of_values(turned + centre, variation=variation)

    def _rank(self, g: Element) -> tuple[bool, bool, Element]:
        return g != self.identity, not self.is_exact(g), g

    def _reader(self, axes: Element) -> Callable[[Array, bool], Array]:
        if axes not in self._readers:
            points = self._space.nodes.copy()
            offsets = permuted(inverse(axes), points[: self._dim] - self._middle)
            points[: self._dim] = self._middle + offsets
            self._readers[axes] = self._space.reader(points)
        return self._readers[axes]

    def _error(self, axes: Element, rough: list[Array]) -> float:
        """The fraction by which interpolation changes L² norms; infinite if it leaves the mesh."""
        space, g = self._space, axes + self.identity[self._dim :]
        try:
            images = [self.image(g, v, variation=True) for v in rough]
        except ValueError:
            return math.inf
        pairs = zip(images, rough, strict=True)
        return max(abs(l2_length(space, image) / l2_length(space, v) - 1) for image, v in pairs)
