"""Deferral of Ctrl-C to points at which all ranks can stop together.

Python raises `KeyboardInterrupt` wherever the signal finds it. A finaliser would discard it, a
callback would pass it into PETSc, the form compiler would leave its lock behind, and a cache could
stay half updated. So while a solver runs, the interrupt of any signal handler is only recorded.
It is raised at the next cancellation point, which is a sum over the ranks (`parallel.total`), or at
the latest when the solver returns. A second one is raised at once.
"""

import functools
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

_SIGNALS = tuple(signal.valid_signals())


class _InterruptState:
    """The state of the outermost block that records interrupts.

    Attributes:
        pending: The signals whose `KeyboardInterrupt` is yet to be raised.
        deferred: Whether cancellation points are disabled.
        open: Whether the block still runs.
    """

    def __init__(self) -> None:
        self.pending: list[int] = []
        self.deferred, self.open = False, True
        self._sigints = 0

    def handle(self, handler: Callable[..., Any], number: int, frame: FrameType | None) -> None:
        """Run a signal's own handler, and record the first interrupt instead of raising it."""
        self._sigints += number == signal.SIGINT
        try:
            handler(number, frame)
        except KeyboardInterrupt:
            self.pending.append(number)
            if len(self.pending) > 1 or self._sigints > 1 or not self.open:
                raise


_scope: ContextVar[_InterruptState | None] = ContextVar("scope", default=None)


@contextmanager
def _recording() -> Iterator[_InterruptState]:
    if (scope := _scope.get()) is not None and scope.open:
        yield scope
        return
    scope, replaced = _InterruptState(), []
    try:
        # Python runs signal handlers in the main thread only.
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if callable(handler := signal.getsignal(number)):
                    replaced.append((number, handler, functools.partial(scope.handle, handler)))
                    signal.signal(number, replaced[-1][2])
        _scope.set(scope)
        yield scope
    except KeyboardInterrupt:
        scope.pending.clear()
        raise
    finally:
        try:
            for number, handler, ours in replaced:
                if signal.getsignal(number) is ours:
                    signal.signal(number, handler)
        finally:
            scope.open = False
        # This also replaces the error of a compiler that the same Ctrl-C has killed.
        if scope.pending:
            raise KeyboardInterrupt from None


def interruptible[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Let Ctrl-C end a function only at a cancellation point, or as it returns."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with _recording():
            return function(*args, **kwargs)

    return wrapped


@contextmanager
def deferred_interrupt() -> Iterator[list[int]]:
    """Disable the cancellation points of a block, and yield this rank's pending interrupts.

    The block may poll them between its steps. Unless it clears them, they are raised after it.
    """
    with _recording() as scope:
        before, scope.deferred = scope.deferred, True
        try:
            yield scope.pending
        finally:
            scope.deferred = before


def interrupt_due() -> bool:
    """Whether a cancellation point must raise `KeyboardInterrupt`, as far as this rank knows."""
    scope = _scope.get()
    return scope is not None and bool(scope.pending) and scope.open and not scope.deferred
