"""`checkpointing`: saving a flow periodically, on a scheduler's signal, and when it stops."""

import math
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..flows.flow import Flow
from ..support.errors import ConvergenceError, finite
from ..support.files import PathLike, checked_path, prepare
from ..support.parallel import ranks_of
from .ranks import on_root
from .signals import recorded_signals
from .storage import save

# EX_TEMPFAIL of sysexits.h, which asks to be run again.
_TRY_AGAIN = 75
# The seconds that a rank with an exception waits for the others to have one too.
_VOTE_TIMEOUT = 10.0
# MPI may still write to the buffers of a vote that some rank never joined.
_unfinished: list[Any] = []


@contextmanager
def checkpointing(flow: Flow, path: PathLike, every: float = 600.0) -> Iterator[None]:
    """Save a flow while the block advances it, and at the end of the block. Collective.

    If SIGUSR1 or SIGTERM reaches any rank, the flow is saved after its current step, and all ranks
    raise `SystemExit(75)`. On Ctrl-C or a `ConvergenceError` its last good state is saved, and the
    exception passes on. Any other exception leaves the last checkpoint as it is.

    Args:
        every: The seconds of wall time between checkpoints; 0 for every step, `math.inf` for none.
    """
    if not isinstance(flow, Flow):
        raise TypeError(f"flow must be a flow, such as a GradientFlow, not {type(flow).__name__}.")
    if every != math.inf and finite("every", every) < 0:
        raise ValueError(f"every is a number of seconds and must not be negative, but is {every}.")
    # The block may change the working directory.
    path, comm = checked_path(path).absolute(), ranks_of(flow.u.function_space.mesh)
    on_root(comm, prepare, path)
    # A communicator of its own, as other ranks may be inside a step when one leaves the block.
    exits = comm.Dup()
    # Under another handler, already the first Ctrl-C may interrupt any statement.
    deferred = signal.getsignal(signal.SIGINT) in (signal.default_int_handler, signal.SIG_IGN)
    with recorded_signals() as signals:
        observer = _CheckpointObserver(comm, path, every, signals, len(flow.history["t"]))
        flow.observers.append(observer)
        try:
            yield
        except BaseException as error:
            wanted = _is_orderly(error) and not observer.stopped
            # A second Ctrl-C is not deferred: it may come between two messages, or in a commit.
            twice = signals.count(signal.SIGINT) > 1
            abrupt = isinstance(error, KeyboardInterrupt) and (twice or not deferred)
            rows = len(flow.history["t"])
            inconsistent = (twice and comm.size > 1) or (abrupt and rows != observer.rows)
            if _unanimous(exits, wanted and not inconsistent, rows, _VOTE_TIMEOUT):
                save(path, flow)
            elif wanted:
                error.add_note(f"The ranks did not stop at one step, so '{path}' was not updated.")
            raise
        else:
            if not _unanimous(exits, True, len(flow.history["t"]), math.inf):
                raise RuntimeError(f"Another rank failed, so '{path}' was not updated.")
            observer(flow, last=True)
        finally:
            flow.observers.remove(observer)


def _is_orderly(error: BaseException) -> bool:
    """Whether an exception leaves a flow worth saving; `SystemExit` is from a nested block."""
    requeued = isinstance(error, SystemExit) and error.code == _TRY_AGAIN
    return requeued or isinstance(error, KeyboardInterrupt | ConvergenceError)


class _CheckpointObserver:
    """Decides after each step, on all ranks alike, whether to save and whether to stop."""

    def __init__(
        self, comm: MPI.Intracomm, path: Path, every: float, signals: list[int], rows: int
    ) -> None:
        self._comm, self._path, self._every, self._signals = comm, path, every, signals
        self._saved = time.monotonic()
        self.rows, self.stopped = rows, False

    def __call__(self, flow: Flow, last: bool = False) -> None:
        self.rows = len(flow.history["t"])
        due = last or time.monotonic() - self._saved >= self._every
        due, ended, interrupted = self._poll(due)
        if due or ended or interrupted:
            save(self._path, flow)
            self._saved = time.monotonic()
            # A signal may have come during the save.
            _, ended, interrupted = self._poll(False)
        self.stopped = ended or interrupted
        if ended:
            raise SystemExit(_TRY_AGAIN)
        if interrupted:
            raise KeyboardInterrupt(f"The flow stands at t = {flow.t}, saved in '{self._path}'.")

    def _poll(self, due: bool) -> list[bool]:
        signals = set(self._signals)
        flags = np.array([due, bool(signals - {signal.SIGINT}), signal.SIGINT in signals], np.intc)
        self._comm.Allreduce(MPI.IN_PLACE, flags, MPI.MAX)
        return [bool(flag) for flag in flags]


def _unanimous(comm: MPI.Intracomm, willing: bool, step: int, timeout: float) -> bool:
    """Whether all ranks arrive within `timeout`, willing and at the same step. Frees `comm`."""
    deadline = time.monotonic() + timeout
    arrival = comm.Ibarrier()
    while not (met := arrival.Test()) and time.monotonic() < deadline:
        time.sleep(1e-3)
    # A rank that gave up still casts its vote, so that a latecomer does not save alone.
    votes = np.array([met and willing, step, -step], dtype=np.int64)
    count = comm.Iallreduce(MPI.IN_PLACE, votes, MPI.MIN)
    if not met:
        _unfinished.append((comm, arrival, count, votes))
        return False
    count.Wait()
    comm.Free()
    return bool(votes[0] and votes[1] == -votes[2])
