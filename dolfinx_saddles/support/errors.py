"""The exceptions of the solvers, and the validation of scalar arguments."""

import functools
import math
import numbers
import os
import warnings
from collections.abc import Callable, Collection
from typing import Any

from petsc4py import PETSc

import numpy as np

from .interrupts import interruptible

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class ConvergenceError(RuntimeError):
    """A solver did not reach what was asked of it. Raised on every rank.

    Attributes:
        last: The best state so far: an unconverged `CriticalPoint`, a flow at its last good
            step, or `None` if the solver had no state yet.
    """

    def __init__(self, message: str, last: Any = None) -> None:
        super().__init__(message)
        self.last = last


class UnsuitedError(ConvergenceError, ValueError):
    """A solver fails because the problem does not suit it, which is both kinds of error."""


class UnreachableError(ConvergenceError):
    """A tolerance would take more cells or modes than are allowed."""


def guarded[**P, R](solver: Callable[P, R]) -> Callable[P, R]:
    """Decorate a public function: silence NumPy, and map breakdowns to `ConvergenceError`.

    Trial states routinely overflow, and solvers test for that themselves. The function also becomes
    `interruptible`.
    """

    @functools.wraps(solver)
    def guard(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            with np.errstate(all="ignore"):
                return solver(*args, **kwargs)
        except (np.linalg.LinAlgError, OverflowError, PETSc.Error) as error:
            raise ConvergenceError(
                "The arithmetic broke down: a matrix is singular, or numbers have overflowed. "
                f"Check that the potential is smooth and finite near this state. ({error})"
            ) from error

    return interruptible(guard)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points to the user's line, and not into the package."""
    warnings.warn(message, category, skip_file_prefixes=(_PACKAGE,))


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
    whole = finite(name, value).is_integer() and value == int(value)
    if not whole or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value}.")
    return int(value)


def boolean(name: str, value: Any) -> bool:
    """Return `value` as a bool, or refuse it unless it is one, NumPy's included, or 0 or 1."""
    if not isinstance(value, numbers.Integral | np.bool_) or value not in (0, 1):
        raise TypeError(f"{name} must be a single True or False, not {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value`, or refuse it unless it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value
