"""Tests marked `parallel` also run under mpiexec, where every rank runs the same tests."""

import signal
import sys
from pathlib import Path

from mpi4py import MPI

import pytest
from dolfinx import jit

# The tests compile a thousand forms and use each only briefly.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O1", "-g0", "-w"], "")
# A shell starts its background jobs with Ctrl-C ignored, and some tests send one.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def shared_path(tmp_path):
    """An empty folder that is the same on all ranks."""
    yield Path(MPI.COMM_WORLD.bcast(str(tmp_path)))
    MPI.COMM_WORLD.Barrier()


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if MPI.COMM_WORLD.rank > 0:
        config.pluginmanager.get_plugin("terminalreporter")._tw.write = lambda *_, **__: None


def pytest_runtest_logreport(report):
    # The other ranks may be waiting for this one, and would do so for ever.
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(f"\nFAILED {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__, flush=True)
        MPI.COMM_WORLD.Abort(1)
