"""The user's callables, each of which gets the parameters that its signature names."""

import inspect
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import ufl

# The parameter that holds the cell tags. Only a callable that names it gets it.
REGION = "_region"
_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


class Signature(NamedTuple):
    """The required and the optional arguments of a callable, after its leading ones."""

    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    any_name: bool = False

    def among(self, names: Iterable[str]) -> list[str]:
        """The members of `names` that the callable accepts."""
        named = self.required + self.optional
        return [n for n in names if n in named or (self.any_name and n != REGION)]


def is_plain_callable(value: Any) -> bool:
    """Whether a value is a Python function, and not a callable field or UFL expression."""
    is_field = isinstance(value, ufl.core.expr.Expr) or hasattr(value, "u")
    return callable(value) and not is_field


def signature(function: Any, leading: int) -> Signature:
    """The arguments after the first `leading`; empty unless `function` is a plain callable."""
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
    """Whether any of the fields is a callable of x that accepts one of these parameters."""
    return any(signature(field, 1).among(names) for field in fields if callable(field))


def bound_parameters(
    name: str, function: Any, leading: int, parameters: Iterable[str]
) -> list[str]:
    """The parameters to pass to a callable; a `TypeError` if it requires an unknown one."""
    taken = signature(function, leading)
    names = taken.among(parameters)
    if missing := [needed for needed in taken.required if needed not in names]:
        raise TypeError(f"{name} takes {missing[0]}, which is not among the parameters.")
    return names
