"""Exceptions in Python functions that PETSc and SLEPc call.

An exception that unwinds their C code leaves vectors locked and work arrays checked out. So it is
caught in the callback, the solver is made to return, and the exception is raised after that.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from petsc4py import PETSc

_caught: ContextVar[list[BaseException]] = ContextVar("caught")


def call_petsc(solve: Callable[..., Any], *arguments: Any) -> None:
    """Call a PETSc or SLEPc solver, and raise the first exception of any of its `callback`s."""
    caught: list[BaseException] = []
    token = _caught.set(caught)
    try:
        solve(*arguments)
    except (PETSc.Error, SystemError) as error:
        # A signal handler can raise as a callback is entered, before its `try`.
        if isinstance(error.__cause__, KeyboardInterrupt):
            caught.append(error.__cause__)
        if not caught:
            raise
    finally:
        _caught.reset(token)
    if caught:
        # The traceback refers to the list, which must not close a cycle.
        del caught[1:]
        raise caught.pop()


def callback[**P, R](function: Callable[P, R], fallback: Callable[P, R]) -> Callable[P, R]:
    """Wrap a function for a solver that is run by `call_petsc`.

    Args:
        fallback: Answers instead once any callback has raised, so that the solver ends soon.
    """

    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        if (caught := _caught.get(None)) is None:
            return function(*args, **kwargs)
        if not caught:
            try:
                return function(*args, **kwargs)
            except BaseException as error:
                caught.append(error)
        return fallback(*args, **kwargs)

    return wrapped
