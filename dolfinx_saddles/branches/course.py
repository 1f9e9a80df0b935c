"""What is followed, and how: all that a branch needs in order to solve again later."""

import functools
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..adaptivity.modes import refuse_with_spectral
from ..algebra.options import Options
from ..discretization import discretize
from ..discretization.amplitude import nonlinear_amplitude
from ..discretization.protocol import Varying
from ..discretization.states import is_state, l2_length, noise, shortened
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

# This share of the curvature near the start stays in the metric, wherever the branch goes.
_KEPT = 0.03
# It is taken with the parameter and the state changed by this share too.
_BESIDE = 0.1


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
    spectral: int | None = None

    def __post_init__(self) -> None:
        if self.spectral is not None:
            refuse_with_spectral(tol=self.tol, max_cells=self.max_cells, cell_limit=self.cell_limit)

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
        return discretize(with_numbers(problem, self.named(values)), self.options, self.spectral)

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
        """Taken beside the start, where the problem may be linear, or F'' may vanish."""
        last = self.parameters[-1]
        room = max(last.low - last.start, last.high - last.start, key=abs) / 2
        shift = math.copysign(min(abs(room), _BESIDE * abs(last.start) or math.inf), room)
        with suppress(ValueError, ConvergenceError):
            inside = space.varied({last.name: last.start + shift})
            if is_state(inside, moved := inside.settled(x)):
                space, x = inside.fitted(moved), moved
        space = space.fitted(x, space.retracted(x + shortened(space, x, _BESIDE * x)))
        swell = space.smoothed(space.mass @ noise(space, 0))
        swell /= l2_length(space, swell) / math.sqrt(space.volume)

        def bend(t: float) -> float:
            moved = space.retracted(x + t * swell)
            with suppress(ConvergenceError):
                if is_state(space, moved):
                    return float(dot(space.comm, swell, space.hessian(moved) @ swell))
            return math.inf

        stiffness = space.metric.norm(swell) ** 2
        size = math.sqrt(abs(space.mass.square(x)) / space.volume)
        force = stiffness * size or abs(dot(space.comm, swell, space.gradient(x)))
        amplitude = nonlinear_amplitude(bend, stiffness, force)
        # A curved constraint takes back most of a long step.
        amplitude = min(amplitude, size) if space.curved and size else amplitude
        near = space.retracted(x + shortened(space, x, amplitude * swell))
        return Floors(amplitude, _KEPT * space.fitted(near, least=space.curvature).curvature)
