"""The parameter that is varied: its name, its span and its scale."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..energy.parameters import require_admissible, value_of
from ..energy.problem import Problem
from ..support.errors import finite

# The relative rounding error of a parameter's value that a user has computed.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Parameter:
    """One of a problem's `parameters`, or its "diffusion", "reaction", "mean" or "long_range".

    Attributes:
        start: The problem's own value.
        low, high: The ends of the span.
        scale: The change that alters the equations at the start by about their own size.
    """

    name: str
    start: float
    low: float
    high: float
    scale: float

    @classmethod
    def of(cls, problem: Problem, name: Any, span: Any) -> "Parameter":
        """Validate a parameter's name and span. Its scale is the span until it is measured."""
        start = value_of(problem, name)
        ends = span.tolist() if isinstance(span, np.ndarray) else span
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise TypeError(f"span must be a pair of numbers such as (0, 8), not {span!r}.")
        low, high = sorted(finite("An end of span", end) for end in ends)
        if low == high:
            raise ValueError(f"span must have two different ends, not {low:g} twice.")
        finite("The width of span", width := high - low)
        if width <= 100 * _ROUNDING * max(abs(low), abs(high)):
            raise ValueError(
                f"The span ({low!r}, {high!r}) is too narrow: its ends must differ within their "
                "first ten digits. Widen it, or make the distance from one end the parameter."
            )
        if not low - _ROUNDING * width <= start <= high + _ROUNDING * width:
            raise ValueError(
                f"The problem has {name} = {start:g}, outside the span ({low:g}, {high:g}). Widen "
                "the span, or replace the value in the problem."
            )
        require_admissible(problem, name, low)
        return cls(name, min(max(start, low), high), low, high, width)

    @classmethod
    def free(cls, problem: Problem, name: str) -> "Parameter":
        """A parameter without a span."""
        start = value_of(problem, name)
        return cls(name, start, -math.inf, math.inf, abs(start) or 1.0)

    @property
    def width(self) -> float:
        """The length of the span."""
        return self.high - self.low

    @property
    def generic(self) -> float:
        """A value inside the span at which a problem is unlikely to be linear or more symmetric."""
        room = max(self.low - self.start, self.high - self.start, key=abs)
        return self.start + (self.scale if math.isinf(room) else room) / math.e

    def unit(self, value: float) -> float:
        """The change Λ of arclength one at a value. It grows, so that a wide span is crossed."""
        return max(self.scale, abs(value - self.start))

    def difference_unit(self, value: float) -> float:
        """The unit of a difference quotient, signed so as to lead away from the nearer end.

        A parameter that keeps its sign, such as a diffusion, may be singular at zero.
        """
        unit = min(self.unit(value), abs(value) if self.low * self.high > 0 else math.inf)
        return -unit if self.high - value < value - self.low else unit

    def contains(self, value: float) -> bool:
        """Whether a value lies in the span."""
        return self.low <= value <= self.high

    def equal(self, a: float, b: float) -> bool:
        """Whether two values differ only by rounding."""
        return abs(a - b) <= _ROUNDING * min(self.width, self.unit(a)) + 2 * math.ulp(a)

    def end(self, towards: float) -> float:
        """The end of the span that a change of this sign leads to."""
        return self.high if towards > 0 else self.low
