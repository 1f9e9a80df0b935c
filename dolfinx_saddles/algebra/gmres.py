"""GMRES for systems that change from one solve to the next. Everything here is collective."""

import math
from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..support.parallel import Array
from .linear import Solver, krylov_method
from .petsc_options import PetscOptions
from .shell import Shell

# A step that needs more iterations is better shortened.
_MOST_ITERATIONS = 300
# No residual falls below this fraction of the first.
_ROUNDING = 1e-14

_Reason = PETSc.KSP.ConvergedReason


class PreconditionedGMRES:
    """Solves P⁻¹A z = P⁻¹b, until the residual is small against the leading entries of z.

    The others are auxiliary unknowns, whose size says nothing of the accuracy that is needed.

    Args:
        length: The number of unknowns on this rank, of which `leading` count.
    """

    def __init__(
        self, comm: MPI.Intracomm, length: int, leading: int, options: PetscOptions
    ) -> None:
        self._shell, self._test = Shell(np.negative), _Test(comm, leading)
        ksp = krylov_method(self._shell.matrix(comm, length), "gmres")
        ksp.pc.setType("none")
        ksp.setTolerances(max_it=_MOST_ITERATIONS)
        ksp.setConvergenceTest(self._test)
        self._solver = Solver(ksp, options.only("ksp_"), {}).exact()

    @property
    def iterations(self) -> int:
        """The number of iterations of the last solve."""
        return int(self._solver.ksp.getIterationNumber())

    def __call__(self, operator: Callable[[Array], Array], right: Array, rtol: float) -> Array:
        """The solution, given the product with P⁻¹A and the vector P⁻¹b."""
        self._shell.function, self._test.rtol = operator, rtol
        try:
            return self._solver(right)
        finally:
            self._shell.function = np.negative


class _Test:
    def __init__(self, comm: MPI.Intracomm, leading: int) -> None:
        self._comm, self._leading, self.rtol = comm, leading, _ROUNDING

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        if not iteration:
            self._first = self._size = norm
        if not math.isfinite(norm):
            return int(_Reason.DIVERGED_NANORINF)
        if norm <= _ROUNDING * self._first:
            return int(_Reason.CONVERGED_RTOL)
        if norm > self.rtol * self._size:
            return int(_Reason.ITERATING)
        leading = ksp.buildSolution().array_r[: self._leading]
        self._size = math.sqrt(self._comm.allreduce(leading @ leading))
        # A leading part that is still zero must not end the tests.
        converged, self._size = norm <= self.rtol * self._size, self._size or self._first
        return int(_Reason.CONVERGED_RTOL if converged else _Reason.ITERATING)
