"""The action of a finite group on the states of a discretization."""

import math
from collections.abc import Callable
from enum import Enum

from ..core.functional import Functional
from ..core.states import l2_norm, random_variation
from ..core.symmetry import Element, GroupAction, generated, inverse
from ..energy.space import SampledSpace
from ..support.parallel import Array
from .finite import FiniteGroup, permuted

# Interpolation changes a norm by no more than this fraction if a motion maps the mesh to itself.
_ROUNDING = 1e-10
# The change is the largest over so many random variations, since one may be small by chance.
_SAMPLES = 3


class Subgroup(Enum):
    """Which elements act. The value bounds the relative change of norms under interpolation."""

    ALL = 1.0
    OF_THE_MESH = _ROUNDING
    TRIVIAL = -1.0


class FieldAction(GroupAction):
    """(g u)(x) = g u(g⁻¹ x), by interpolation. Everything here is collective."""

    def __init__(
        self, functional: Functional, space: SampledSpace, group: FiniteGroup, subgroup: Subgroup
    ) -> None:
        self._functional = functional
        problem, self._space, self._centre = space.problem, space, group.centre[:, None]
        self._dim = dim = problem.mesh.geometry.dim
        self._middle = space.corners[:, :dim].mean(axis=0)[:, None]
        self._evaluators: dict[Element, Callable[[Array, bool], Array]] = {}
        self.identity = tuple(range(1, dim + problem.components + 1))
        samples = [random_variation(functional, seed) for seed in range(_SAMPLES)]
        motions = sorted({g[:dim] for g in group.elements})
        self._errors = {axes: self._error(axes, samples) for axes in motions}
        kept = {g for g in group.elements if self._errors[g[:dim]] <= subgroup.value}
        # On an irregular mesh, two motions may meet the bound although their product does not.
        closed = {self.identity}
        for g in sorted(kept, key=self._sort_key):
            if g not in closed and (larger := generated(closed, g)) <= kept:
                closed = larger
        self.elements = tuple(sorted(closed, key=self._sort_key))

    def is_exact(self, g: Element) -> bool:
        return self._errors[g[: self._dim]] <= _ROUNDING

    def image(self, g: Element, x: Array, *, variation: bool = False) -> Array:
        if g == self.identity:
            return x
        values = self._evaluator(g[: self._dim])(x, variation)
        centre = self._centre * (not variation)
        mapped = permuted(g[self._dim :], values - centre, self._dim)
        image = self._space.from_values(mapped + centre, variation=variation)
        if variation:
            return self._functional.constraints.project_variation(image)
        return self._functional.project(image)

    def _sort_key(self, g: Element) -> tuple[bool, bool, Element]:
        return g != self.identity, not self.is_exact(g), g

    def _evaluator(self, axes: Element) -> Callable[[Array, bool], Array]:
        if axes not in self._evaluators:
            points = self._space.nodes.copy()
            offsets = permuted(inverse(axes), points[: self._dim] - self._middle)
            points[: self._dim] = self._middle + offsets
            self._evaluators[axes] = self._space.evaluator(points)
        return self._evaluators[axes]

    def _error(self, axes: Element, samples: list[Array]) -> float:
        """The relative change of L² norms under a motion; infinite if it leaves the mesh."""
        functional, g = self._functional, axes + self.identity[self._dim :]
        try:
            images = [self.image(g, v, variation=True) for v in samples]
        except ValueError:
            return math.inf
        pairs = zip(images, samples, strict=True)
        ratios = [l2_norm(functional, image) / l2_norm(functional, v) for image, v in pairs]
        return max(abs(ratio - 1) for ratio in ratios)
