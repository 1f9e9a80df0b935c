"""Recording signals within a block, and restoring their handlers afterwards."""

import ctypes
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

# More than a `struct sigaction` takes on any platform.
_ACTION_BYTES = 1024


@contextmanager
def recorded_signals() -> Iterator[list[int]]:
    """Yield a list that collects SIGUSR1, SIGTERM and Ctrl-C. A second Ctrl-C is obeyed at once."""
    received: list[int] = []

    def record(number: int, _: Any) -> None:
        received.append(number)
        if number == signal.SIGINT and received.count(number) > 1:
            raise KeyboardInterrupt

    with ExitStack() as stack:
        # Python lets no other thread handle signals.
        if threading.current_thread() is threading.main_thread():
            stack.enter_context(_handled(signal.SIGUSR1, record))
            stack.enter_context(_handled(signal.SIGTERM, record))
            if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                stack.enter_context(_handled(signal.SIGINT, record))
        yield received


@contextmanager
def _handled(number: int, handler: Callable[[int, Any], None]) -> Iterator[None]:
    # Python does not know of the handlers that PETSc and MPI install, so C must put them back.
    sigaction, action = ctypes.CDLL(None).sigaction, ctypes.create_string_buffer(_ACTION_BYTES)
    known = sigaction(int(number), None, action) == 0
    previous = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, signal.SIG_DFL if previous is None else previous)
        if known:
            sigaction(int(number), action, None)
