"""The roots of a function of one variable, such as the slope of an energy along a ray."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import scipy.optimize


class SignChange(NamedTuple):
    """An interval over which a function changes sign; `end` is its value at `high`."""

    function: Callable[[float], float]
    low: float
    high: float
    end: float

    def root(self, xtol: float) -> float:
        """The root by Brent's method. A gap in the function's domain counts as beyond the root."""

        def defined(t: float) -> float:
            return self.end if math.isnan(value := self.function(t)) else value

        return float(scipy.optimize.brentq(defined, self.low, self.high, xtol=xtol))


def sign_changes(
    function: Callable[[float], float], samples: Iterable[float]
) -> Iterator[SignChange]:
    """The changes of sign between ascending samples, as far as the first value that is NaN."""
    low, sign = 0.0, 0.0
    for t in samples:
        if math.isnan(value := function(t)):
            return
        if sign * value < 0:
            yield SignChange(function, low, t, value)
        if value:
            low, sign = t, math.copysign(1, value)
