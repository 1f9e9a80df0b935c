"""Python functions as PETSc matrices and preconditioners.

An exception that unwinds the C code of PETSc or SLEPc leaves vectors locked and work arrays checked
out. So a `Shell` catches it and makes the solver return, and `call_petsc` raises it afterwards.
"""

import weakref
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..support.parallel import Array, cancellation_point
from .indices import require_indices

_caught: ContextVar[list[BaseException]] = ContextVar("caught")


def call_petsc(solve: Callable[..., Any], *arguments: Any) -> None:
    """Call a PETSc or SLEPc solver, and raise the first exception of any of its shells."""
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


class Shell:
    """A function of NumPy arrays, for a solver that is run by `call_petsc`.

    Keep it for as long as PETSc uses it. PETSc refers to it only weakly, because PETSc objects that
    the function owns would leak if they were released while PETSc collects its garbage.

    Args:
        after_error: Replaces the function once any shell has raised. KSP returns at NaN.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        after_error: Callable[[Array], Array] = lambda x: x * np.nan,
    ) -> None:
        self.function, self.after_error = function, after_error

    def matrix(self, comm: MPI.Intracomm, length: int) -> PETSc.Mat:
        """The function as a square matrix, of which this rank owns `length` rows."""
        require_indices(comm, length)
        sizes = ((length, None), (length, None))
        return PETSc.Mat().createPython(sizes, _Context(self, comm), comm=comm).setUp()

    def precondition(self, ksp: PETSc.KSP) -> "Shell":
        """Make the function the preconditioner of `ksp`."""
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(_Context(self, ksp.comm.tompi4py()))
        return self


class _Context:
    def __init__(self, shell: Shell, comm: MPI.Intracomm) -> None:
        self._shell, self._comm = weakref.proxy(shell), comm

    def apply(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if not (caught := _caught.get(None)):
            try:
                cancellation_point(self._comm)
                y.array_w[:] = self._shell.function(x.array_r)
                return
            except BaseException as error:
                if caught is None:
                    raise
                caught.append(error)
        y.array_w[:] = self._shell.after_error(x.array_r)

    mult = apply
