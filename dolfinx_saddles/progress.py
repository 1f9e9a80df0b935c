"""Progress on standard error, from rank 0; detail goes to the `dolfinx_saddles` logger."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from tqdm import tqdm

logger = logging.getLogger("dolfinx_saddles")

# A batch job's log gets a line this often, in seconds, and none from a shorter run.
_LOG_INTERVAL = 15.0


@contextmanager
def progress(comm: MPI.Intracomm, title: str) -> Iterator[Callable[[float, str], None]]:
    """Yield `report(fraction done, status)`. Not collective."""
    live = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    bar = "{desc} {percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"
    with tqdm(
        desc=title,
        total=1.0,
        disable=comm.rank != 0,
        leave=False,
        miniters=0,
        delay=0.5 if live else _LOG_INTERVAL,
        mininterval=0.2 if live else _LOG_INTERVAL,
        bar_format=bar if live else "{desc} {percentage:3.0f}% {elapsed}{postfix}\n",
    ) as meter:

        def report(fraction: float, status: str) -> None:
            if comm.rank == 0:
                logger.info("%s: %s", title, status)
                meter.set_postfix_str(status, refresh=False)
                meter.update(min(max(fraction, 0.0), 0.999) - meter.n)

        yield report
