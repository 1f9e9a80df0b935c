"""Progress on standard error, from rank 0; detail goes to the `dolfinx_saddles` logger."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from mpi4py import MPI

from tqdm import tqdm

Report = Callable[[float, str], None]
"""Takes the fraction that is done, and a status."""

logger = logging.getLogger("dolfinx_saddles")

# A batch job's log gets a line this often, in seconds, and none from a shorter run.
_LOG_INTERVAL = 15.0


def log_fallback(what: str) -> None:
    """Record in the log that an algorithm has failed, and now tries something else."""
    logger.debug("Fall-back: %s.", what)


def silently(fraction: float, status: str) -> None:
    """A `Report` that shows nothing."""


@contextmanager
def progress(comm: MPI.Intracomm, title: str) -> Iterator[Report]:
    """Yield a report: a bar for a person who watches, and plain lines for a log. Not collective."""
    if comm.rank:
        yield silently
        return
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    live = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    display: AbstractContextManager[Report] = _bar(title) if live else nullcontext(_lines(title))
    with display as show:

        def report(fraction: float, status: str) -> None:
            logger.info("%s: %s", title, status)
            show(min(max(fraction, 0.0), 0.99), status)

        yield report


@contextmanager
def _bar(title: str) -> Iterator[Report]:
    with tqdm(
        desc=title,
        total=1.0,
        leave=False,
        miniters=0,
        delay=0.5,
        mininterval=0.2,
        bar_format="{desc} {percentage:3.0f}%|{bar:20}| {elapsed}{postfix}",
    ) as meter:

        def show(fraction: float, status: str) -> None:
            meter.set_postfix_str(status, refresh=False)
            meter.update(fraction - meter.n)

        yield show


def _lines(title: str) -> Report:
    start = shown = time.monotonic()

    def show(fraction: float, status: str) -> None:
        nonlocal shown
        if time.monotonic() - shown >= _LOG_INTERVAL and sys.stderr is not None:
            shown = time.monotonic()
            elapsed = tqdm.format_interval(shown - start)
            print(f"{title} {fraction:.0%} {elapsed}, {status}", file=sys.stderr, flush=True)

    return show
