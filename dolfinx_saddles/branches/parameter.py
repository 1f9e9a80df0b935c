"""A number of a problem that varies: where it may go, and how much of a change matters."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from ..energy.callables import any_takes
from ..energy.problem import Problem
from ..support.errors import finite

_OWN = ("diffusion", "reaction", "mean")
# A change counts as large at this multiple of the way already gone, or of the distance from zero.
_REACH = 3.0
# A parameter with no effect at the start may have one later, so its unit is at most so many spans.
_MOST_SPANS = 10
# Within this share of the span a value is at its end: the rounding of a user's sum.
_AT_THE_END = 1e-12


@dataclass(frozen=True)
class Parameter:
    """A parameter, or "diffusion", "reaction" or "mean".

    Attributes:
        start: The problem's own value.
        effect: The change that alters the equations at the start by about their own size.
    """

    name: str
    start: float
    low: float
    high: float
    effect: float

    @classmethod
    def of(cls, problem: Problem, name: Any, span: Any) -> "Parameter":
        """The checked parameter."""
        start = value_of(problem, name)
        if not isinstance(span, tuple | list | np.ndarray) or len(span) != 2:
            raise TypeError(f"span must be a pair of numbers such as (0, 8), not {span!r}.")
        low, high = sorted(finite("An end of span", end) for end in span)
        if low == high:
            raise ValueError(f"span must have two different ends, not {low:g} twice.")
        if not low - _AT_THE_END * (high - low) <= start <= high + _AT_THE_END * (high - low):
            raise ValueError(
                f"The problem has {name} = {start:g}, outside the span ({low:g}, {high:g}). Widen "
                "the span, or replace the value in the problem."
            )
        needs_diffusion = not problem.terms.density.has_gradients
        own_diffusion = name == "diffusion" and name not in problem.parameters
        if own_diffusion and (low < 0 or (needs_diffusion and not low)):
            raise ValueError(f"The span reaches diffusion = {low:g}, but that must stay positive.")
        return cls(name, min(max(start, low), high), low, high, high - low)

    @classmethod
    def free(cls, problem: Problem, name: str) -> "Parameter":
        """One that has no span."""
        start = value_of(problem, name)
        return cls(name, start, -math.inf, math.inf, abs(start) or 1.0)

    @property
    def width(self) -> float:
        """That of the span."""
        return self.high - self.low

    def with_effect(self, effect: float) -> "Parameter":
        """The same, once its effect has been measured."""
        return replace(self, effect=min(effect, _MOST_SPANS * self.effect))

    def unit(self, value: float) -> float:
        """The change that counts as one at this value; in a span of many decades, a factor."""
        unit = max(self.effect, _REACH * abs(value - self.start))
        return min(unit, _REACH * abs(value)) if self.low * self.high > 0 else unit

    def inward(self, value: float) -> float:
        """The unit, with the sign that leads away from the nearer end."""
        return self.unit(value) * (-1 if self.high - value < value - self.low else 1)

    def holds(self, value: float) -> bool:
        """Whether the span does."""
        return self.low <= value <= self.high

    def end(self, towards: float) -> float:
        """The end that a change of this sign leads to."""
        return self.high if towards > 0 else self.low


def value_of(problem: Problem, name: Any) -> float:
    """The problem's value of a number that can be varied."""
    if not isinstance(name, str):
        raise TypeError(f"parameter must be a name such as 'lam', not {type(name).__name__}.")
    values = {own: getattr(problem, own) for own in _OWN} | dict(problem.parameters)
    if name not in values:
        numbers = ", ".join(repr(k) for k, value in values.items() if isinstance(value, float))
        raise ValueError(f"The problem has no parameter {name!r}. Its numbers are {numbers}.")
    if isinstance(values[name], fem.Function):
        raise ValueError(
            f"The parameter {name} is a Function, and only a number can be varied. Multiply the "
            "function by a second parameter, and vary that."
        )
    if values[name] is None:
        raise ValueError("The problem holds no mean that could be varied; give it mean=...")
    if not isinstance(values[name], float):
        raise ValueError(
            f"The problem's {name} is no single number. Write it with one of the parameters, as a "
            "callable or a constraint, and vary that."
        )
    arguments = problem.terms.arguments
    if name in problem.parameters and any_takes(arguments.shapes(), [name]):
        raise ValueError(
            f"{name} changes the shape, and a branch cannot move its mesh. Map the domain to a "
            "fixed one, so that the parameter enters the energy."
        )
    if name in problem.parameters and any_takes(arguments.keys(), [name]):
        raise ValueError(
            f"{name} decides where a boundary condition holds, which changes in jumps on a mesh. "
            "Let the condition's data depend on it instead."
        )
    return float(values[name])
