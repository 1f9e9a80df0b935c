"""How solvers fail, and the checks that refuse bad arguments before they start."""

import math
import numbers
from collections.abc import Collection
from typing import Any


class ConvergenceError(RuntimeError):
    """A solver did not reach what was asked of it. Raised on every rank.

    Attributes:
        last: The best state so far: an unconverged `CriticalPoint`, a flow at its last good
            step, or `None` if the solver had no state yet.
    """

    def __init__(self, message: str, last: Any = None) -> None:
        super().__init__(message)
        self.last = last


def finite(name: str, value: Any) -> float:
    """Return `value` as a float, or refuse it unless it is a finite real number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not NaN or infinite: got {value}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return `value` as a float, or refuse it unless it is finite and above zero."""
    if finite(name, value) <= 0:
        raise ValueError(f"{name} must be positive, not {value}.")
    return float(value)


def integer(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int, or refuse it unless it is a whole number from `least` up."""
    if finite(name, value) != int(value) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value}.")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value`, or refuse it unless it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value
