"""The linear system of one implicit step of a flow. A conserved flow has it in mixed form,

    M δ + step K μ = 0,    M μ = A δ + f

with the mass matrix M, the Laplacian K and the implicit part A of the energy.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from petsc4py import PETSc

import numpy as np
import scipy.sparse
import ufl

from ...algebra.indices import require_indices
from ...algebra.linear import Solve, Solver
from ...algebra.operators import Operator
from ...algebra.shell import Shell
from ...algebra.solvers import complex_solver
from ...energy.density import Density
from ...energy.expressions import Expression
from ...support.parallel import Array, total
from ..split import ImplicitSystem
from .forms import potential_measure

if TYPE_CHECKING:
    from .functional import FiniteElements

# The roots of the quartic must be complex by this margin, since the solve divides by their gap.
_COMPLEX = 0.99
# The relative residual of the iteration, and so of the mass before its correction.
_ITERATED = 1e-10
# Up to this ratio of its diagonal to the mass's, smoothed aggregates save no iteration.
_MOSTLY_MASS = 20


def implicit_solver(
    functional: "FiniteElements",
    system: ImplicitSystem,
    mobility: Expression | None,
    x: Array | None,
) -> Solve:
    """The map from f to δ. With a mobility, K is weighted by it, and for the L² flow is M so."""
    assert isinstance(system.stabilizer, Operator)
    step, solvers = system.step, functional.solvers
    # A degenerate mobility defeats the iteration's preconditioner.
    by_size = solvers.direct_pays or (solvers.affordable and mobility is not None)
    direct = system.solver == "direct" if system.solver else by_size
    implicit = functional.quadratic.plus(system.added, system.stabilizer)
    if mobility is not None:
        form = functional.integrals.form(_Mobility(mobility, system.conserved), 2, x)
        return _mixed(
            functional,
            implicit,
            functional.space.layout.assemble(form()),
            step,
            direct,
            weighted=True,
        )
    if not system.conserved:
        matrix = implicit.plus(1 / step, functional.mass)
        if direct:
            inverse = solvers.direct(matrix, often=True)
        else:
            inverse = _multigrid(functional, matrix, 1 / step + system.added, exact=True)
        return lambda f: -inverse(f)
    laplace, problem = functional.integrals.matrix(laplace=1), functional.problem
    if (
        direct
        and _is_uniform(functional)
        and functional.comm.size == 1
        and not functional.petsc_options.values
    ):
        # With A = d K + q M, eliminating μ leaves (M + a K) M⁻¹ (M + ā K) for these roots a.
        half = step * (problem.reaction + system.added) / 2
        if half**2 < _COMPLEX * step * problem.diffusion:
            root = complex(half, math.sqrt(step * problem.diffusion - half**2))
            solve = complex_solver(functional.mass, root, laplace)
            return lambda f: step / root.imag * solve(f).imag
    return _mixed(functional, implicit, laplace, step, direct, weighted=False)


@dataclass(frozen=True)
class _Mobility:
    """The definition of K. A mobility counts as zero where an overshoot makes it negative."""

    mobility: Expression
    conserved: bool

    def __call__(self, density: Density) -> ufl.Form:
        v, w = ufl.TrialFunction(density.space), ufl.TestFunction(density.space)
        product = ufl.inner(ufl.grad(v), ufl.grad(w)) if self.conserved else ufl.inner(v, w)
        return ufl.max_value(self.mobility, 0.0) * product * potential_measure(density)


def _is_uniform(functional: "FiniteElements") -> bool:
    """Whether the implicit part is a multiple of K plus one of M."""
    numbers = functional.problem.diffusion, functional.problem.reaction
    return functional.density.semilinear and all(isinstance(c, float) for c in numbers)


def _mixed(
    functional: "FiniteElements",
    implicit: Operator,
    laplace: Operator,
    step: float,
    direct: bool,
    *,
    weighted: bool,
) -> Solve:
    ratio = functional.problem.diffusion
    if not _is_uniform(functional) or weighted:
        sums = total(
            functional.comm, np.array([implicit.diagonal().sum(), laplace.diagonal().sum()])
        )
        ratio = abs(sums[0]) / sums[1] if sums[1] else 1.0
    # With μ = scale ν, the two off-diagonal blocks are of one size.
    scale = math.sqrt(ratio / step)
    blocks = (functional.mass, laplace, implicit, step * scale, 1 / scale)
    solver = _factorised(functional, *blocks) if direct else _iterative(functional, *blocks)

    def respond(f: Array) -> Array:
        right = np.zeros((*f.shape[:-1], 2 * f.shape[-1]))
        right[..., 0::2] = -f / scale
        return solver(right)[..., 0::2]

    return respond


def _factorised(
    functional: "FiniteElements",
    mass: Operator,
    laplace: Operator,
    implicit: Operator,
    k: float,
    a: float,
) -> Solve:
    """The symmetric matrix [[a A, -M], [-M, -k K]], with each node's two unknowns side by side."""
    starts, columns, m = mass.mat.getValuesCSR()
    require_indices(functional.comm, 2 * functional.space.length, 4 * len(m))
    entries = [a * implicit.mat.getValuesCSR()[2], -m, -m, -k * laplace.mat.getValuesCSR()[2]]
    blocks = np.column_stack(entries).reshape(-1, 2, 2)
    sizes = ((2 * functional.space.length, 2 * functional.space.size),) * 2
    shape = (2 * functional.space.length, 2 * functional.space.size)
    rows = scipy.sparse.bsr_array((blocks, columns, starts), shape=shape).tocsr()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    mat = PETSc.Mat().createAIJ(sizes, bsize=2, csr=csr, comm=functional.comm)
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return functional.solvers.direct(Operator(mat))


def _multigrid(
    functional: "FiniteElements", matrix: Operator, weight: float = 1.0, *, exact: bool = False
) -> Solve:
    """Multigrid for the sum of a stiffness matrix and `weight` times the mass matrix."""
    sums = total(
        functional.comm, np.array([matrix.diagonal().sum(), functional.mass.diagonal().sum()])
    )
    return functional.solvers.multigrid(
        matrix, exact=exact, plain=sums[0] <= _MOSTLY_MASS * weight * sums[1]
    )


def _iterative(
    functional: "FiniteElements",
    mass: Operator,
    laplace: Operator,
    implicit: Operator,
    k: float,
    a: float,
) -> Solver:
    """GMRES with the square block preconditioner of Axelsson, Boyanova, Kronbichler, Neytcheva and
    Wu ("Numerical and computational efficiency of solvers for two-phase problems").

    Two multigrid cycles apply it, and the iteration count does not grow with the mesh.
    """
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
    matrix = shell.matrix(functional.comm, 2 * functional.space.length)
    return functional.solvers.krylov(matrix, "gmres", precondition, _ITERATED, shell, often=True)
