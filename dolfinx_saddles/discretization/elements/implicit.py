"""The linear system of one implicit step of a flow.

A conserved flow has it in the mixed form

    M δ + step K μ = 0,    M μ = A δ + f

with the mass matrix M, the Laplacian K and the implicit part A of the energy.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from petsc4py import PETSc

import numpy as np
import scipy.sparse
import ufl

from ...algebra.indices import require_indices
from ...algebra.linear import Solve
from ...algebra.operators import Operator, from_sparse
from ...algebra.shell import Shell
from ...algebra.solvers import complex_solver
from ...energy.density import Density
from ...energy.expressions import Expression
from ...support.parallel import Array, total
from ..split import ImplicitSystem
from .forms import potential_measure

if TYPE_CHECKING:
    from .functional import FiniteElements

# The roots a below must be complex by this margin, since the solve divides by their gap.
_COMPLEX = 0.99
# The relative residual of the iteration, and so of the mass before its correction.
_ITERATED = 1e-10
# Up to this ratio of a diagonal to that of the mass term, smoothed aggregates save no iteration.
_MOSTLY_MASS = 20


def implicit_solver(
    functional: "FiniteElements",
    system: ImplicitSystem,
    mobility: Expression | None,
    x: Array | None,
) -> Solve:
    """The map f → δ. A mobility weights K, which in the L² flow is then a mass matrix."""
    assert isinstance(system.stabilizer, Operator)
    step, solvers = system.step, functional.solvers
    # A degenerate mobility defeats the iteration's preconditioner.
    by_size = solvers.direct_pays or (solvers.affordable and mobility is not None)
    direct = system.solver == "direct" if system.solver else by_size
    implicit = functional.quadratic.plus(system.added, system.stabilizer)
    if mobility is not None:
        form = functional.integrals.form(_MobilityForm(mobility, system.conserved), 2, x)
        weighted = functional.space.layout.assemble(form())
        return _mixed(functional, implicit, weighted, step, direct, uniform=False)
    if not system.conserved:
        matrix = implicit.plus(1 / step, functional.mass)
        if direct:
            inverse = solvers.direct(matrix, often=True)
        else:
            inverse = _multigrid(functional, matrix, 1 / step + system.added, exact=True)
        return lambda f: -inverse(f)
    laplace, problem = functional.integrals.matrix(laplace=1), functional.problem
    # Whether A is a multiple of K plus one of M.
    constant = isinstance(problem.diffusion, float) and isinstance(problem.reaction, float)
    uniform = constant and functional.density.semilinear
    if direct and uniform and functional.comm.size == 1 and not functional.petsc_options.values:
        # With A = d K + q M, eliminating μ leaves (M + a K) M⁻¹ (M + ā K) for these roots a.
        half = step * (problem.reaction + system.added) / 2
        if half**2 < _COMPLEX * step * problem.diffusion:
            root = complex(half, math.sqrt(step * problem.diffusion - half**2))
            solve = complex_solver(functional.mass, root, laplace)
            return lambda f: step / root.imag * solve(f).imag
    return _mixed(functional, implicit, laplace, step, direct, uniform=uniform)


@dataclass(frozen=True)
class _MobilityForm:
    """The form of the weighted K. A mobility counts as zero where it overshoots below that."""

    mobility: Expression
    conserved: bool

    def __call__(self, density: Density) -> ufl.Form:
        v, w = ufl.TrialFunction(density.space), ufl.TestFunction(density.space)
        product = ufl.inner(ufl.grad(v), ufl.grad(w)) if self.conserved else ufl.inner(v, w)
        return ufl.max_value(self.mobility, 0.0) * product * potential_measure(density)


def _mixed(
    functional: "FiniteElements",
    implicit: Operator,
    laplace: Operator,
    step: float,
    direct: bool,
    uniform: bool,
) -> Solve:
    ratio = functional.problem.diffusion
    if not uniform:
        traces = _traces(functional, implicit, laplace)
        ratio = abs(traces[0]) / traces[1] if traces[1] else 1.0
    # With μ = scale ν, the two diagonal blocks are of one size.
    scale = math.sqrt(ratio / step)
    system = _MixedSystem(functional, laplace, implicit, step * scale, 1 / scale)
    solver = system.factorised() if direct else system.iterative()

    def solve(f: Array) -> Array:
        right = np.zeros((*f.shape[:-1], 2 * f.shape[-1]))
        right[..., 0::2] = -f / scale
        return solver(right)[..., 0::2]

    return solve


class _MixedSystem(NamedTuple):
    """The symmetric matrix [[a A, -M], [-M, -k K]], with each node's two unknowns side by side."""

    functional: "FiniteElements"
    laplace: Operator
    implicit: Operator
    k: float
    a: float

    def factorised(self) -> Solve:
        """The LDLᵀ factorisation."""
        functional, laplace, implicit, k, a = self
        starts, columns, m = functional.mass.mat.getValuesCSR()
        shape = (2 * functional.space.length, 2 * functional.space.size)
        require_indices(functional.comm, shape[0], 4 * len(m))
        entries = [a * implicit.mat.getValuesCSR()[2], -m, -m, -k * laplace.mat.getValuesCSR()[2]]
        blocks = np.column_stack(entries).reshape(-1, 2, 2)
        rows = scipy.sparse.bsr_array((blocks, columns, starts), shape=shape).tocsr()
        matrix = from_sparse(functional.comm, rows, shape[0], 2)
        matrix.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return functional.solvers.direct(matrix)

    def iterative(self) -> Solve:
        """GMRES with the square block preconditioner, which takes two multigrid cycles.

        The iteration count does not grow with the mesh; see Axelsson, Boyanova, Kronbichler,
        Neytcheva and Wu, "Numerical and computational efficiency of solvers for two-phase
        problems".
        """
        (functional, laplace, implicit, k, a), mass = self, self.functional.mass
        first = _multigrid(functional, mass.plus(k, laplace))
        same = not (a * implicit.mat - k * laplace.mat).norm() > _ITERATED * k * laplace.mat.norm()
        second = first if same else _multigrid(functional, mass.plus(a, implicit))

        def multiply(x: Array) -> Array:
            delta, nu = x[0::2], x[1::2]
            rows = a * (implicit @ delta) - mass @ nu, -(mass @ delta) - k * (laplace @ nu)
            return np.column_stack(rows).ravel()

        def precondition(r: Array) -> Array:
            difference = second(r[0::2] - r[1::2])
            nu = first(-r[1::2] - mass @ difference)
            return np.column_stack([difference + nu, nu]).ravel()

        shell = Shell(multiply)
        mat = shell.matrix(functional.comm, 2 * functional.space.length)
        return functional.solvers.krylov(mat, "gmres", precondition, _ITERATED, shell, often=True)


def _multigrid(
    functional: "FiniteElements", matrix: Operator, weight: float = 1.0, *, exact: bool = False
) -> Solve:
    """Multigrid for the sum of a stiffness matrix and `weight` times the mass matrix."""
    own, mass = _traces(functional, matrix, functional.mass)
    plain = own <= _MOSTLY_MASS * weight * mass
    return functional.solvers.multigrid(matrix, exact=exact, plain=plain)


def _traces(functional: "FiniteElements", *matrices: Operator) -> Array:
    return total(functional.comm, np.array([matrix.diagonal().sum() for matrix in matrices]))
