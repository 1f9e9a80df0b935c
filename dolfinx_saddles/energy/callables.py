"""The user's callables, each of which gets the parameters that its signature names."""

import inspect
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import ufl

_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


class Signature(NamedTuple):
    """A callable's arguments after its leading ones: those it must get, and those it may."""

    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    any_name: bool = False

    def among(self, names: Iterable[str]) -> list[str]:
        """The names that it takes."""
        return [n for n in names if self.any_name or n in self.required or n in self.optional]


def is_plain_callable(value: Any) -> bool:
    """Whether it is a function, and not a field or a UFL expression that can be called."""
    is_field = isinstance(value, ufl.core.expr.Expr) or hasattr(value, "u")
    return callable(value) and not is_field


def signature(function: Any, leading: int) -> Signature:
    """What follows the first `leading` arguments; nothing, for what is no plain callable."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return Signature()
    if not is_plain_callable(function):
        return Signature()
    positional = [a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
    named = [a for a in arguments if a.kind in _NAMED and a not in positional[:leading]]
    return Signature(
        required=tuple(a.name for a in named if a.default is a.empty),
        optional=tuple(a.name for a in named if a.default is not a.empty),
        any_name=any(a.kind is a.VAR_KEYWORD for a in arguments),
    )


def any_takes(fields: Iterable[Any], names: Collection[str]) -> bool:
    """Whether one of some fields is a callable of x that takes one of these parameters."""
    return any(signature(field, 1).among(names) for field in fields if callable(field))


def wanted(name: str, function: Any, leading: int, parameters: Iterable[str]) -> list[str]:
    """The parameters to call it with, unless it requires one that does not exist."""
    taken = signature(function, leading)
    names = taken.among(parameters)
    if missing := [needed for needed in taken.required if needed not in names]:
        raise TypeError(f"{name} takes {missing[0]}, which is not among the parameters.")
    return names
