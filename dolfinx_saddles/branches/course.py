"""What is followed, and how: all that a branch needs in order to solve again later."""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.options import Options
from ..discretization import discretize
from ..discretization.protocol import Varying, noise, shortened
from ..energy.problem import Problem, with_numbers
from ..support.errors import ConvergenceError
from ..support.parallel import Array, dot
from .family import Family, Floors
from .parameter import Parameter
from .singular import event_near
from .soft import Footing, soft_at
from .station import Station, solution_near

Reach = Callable[[Footing, Array, Array, float], Station]
"""From a guess to the curve, across a normal, for a step of some length."""

# The curvature near the start is taken this share of the amplitude away; this much of it stays.
_NEAR, _KEPT = 0.3, 0.03


@dataclass(frozen=True)
class Course:
    """`continuation` documents the options.

    Attributes:
        problem: On the first mesh; `None` after `load` without one.
        parameters: The last is the one that runs through its span.
        tracked: The kind of event that is followed, if not all solutions are.
    """

    problem: Problem | None
    parameters: tuple[Parameter, ...]
    options: Options
    tol: float | None
    max_cells: int | None
    cell_limit: int | None
    floors: Floors = Floors()  # noqa: RUF009
    tracked: str = ""

    @property
    def reach(self) -> Reach:
        """The corrector for its curve."""
        return functools.partial(event_near, self.tracked) if self.tracked else solution_near

    @property
    def multiplicity(self) -> int:
        """The number of modes in the kernel all along the curve."""
        return int(bool(self.tracked))

    def family(self, space: Varying, place: Array) -> Family:
        """The equations near a place, whose parameters `space` has."""
        return Family(space, self.parameters, self.floors, place)

    def space(self, problem: Problem, values: Iterable[float]) -> Varying:
        """The discretization of the problem, on any mesh, at these values of the parameters."""
        return discretize(with_numbers(problem, self.named(values)), self.options)

    def named(self, values: Iterable[float]) -> dict[str, float]:
        """Values of the parameters, by name."""
        return {p.name: value for p, value in zip(self.parameters, values, strict=True)}

    def measured(self, space: Varying, x: Array) -> "Course":
        """The same with the sizes of u and of the parameters, as they are at a solution."""
        place = np.append(x, [parameter.start for parameter in self.parameters])
        course = replace(self, floors=self._floors(space, x))
        family = course.family(space, place)
        soft, _ = soft_at(family, family.state(place), Footing.bare(family))
        modes, parameters = soft.others, []
        for i, parameter in enumerate(self.parameters):
            drift, rate = family.slope(soft.state, i)
            moved = family.length(family.direction(family.unknowns(drift)))
            forces = dot(family.comm, modes.vectors, rate) / family.units[0]
            rates = np.diag(soft.rates(modes.vectors, drift))
            change = max(np.max(np.abs([forces, rates]) / modes.sizes), moved)
            parameters.append(parameter.with_effect(1 / change if change else math.inf))
        return replace(course, parameters=tuple(parameters))

    def _floors(self, space: Varying, x: Array) -> Floors:
        """Taken inside the span, since at an end such as zero the problem may be linear."""
        last = self.parameters[-1]
        value = last.start or (last.low + last.high) / 2 or last.high / 2
        try:
            space = space.varied({last.name: value}).fitted(x)
        except (ValueError, ConvergenceError):
            space = space.fitted(x)
        ripple = noise(space, 0)
        ripple *= _NEAR * space.amplitude / space.peak(ripple, variation=True)
        near = space.fitted(x, x + shortened(space, x, ripple))
        return Floors(space.amplitude, _KEPT * near.curvature)
