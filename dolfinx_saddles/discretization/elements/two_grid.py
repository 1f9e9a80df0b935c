"""A two-grid estimate of small eigenvalues, with elements of the next degree as the fine space.

An eigenvalue's error is the sum of its mode's Galerkin error and of E‴(u)[φ, φ, δu], where δu is
the state's error. For a symmetry the two cancel, so both are computed: Newton's method corrects the
state, and one step of inverse iteration the modes. No eigenproblem is solved on the fine space, and
a Rayleigh quotient's error is the square of its mode's, so the linear solves may be rough.

The Newton steps are not left to `find_root`. That measures residuals in the metric, whose assembly
and solver on the fine space would cost more than all else, and it cannot stop as soon as the
eigenvalues are accurate enough.
"""

from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np
import ufl
from dolfinx import fem, la

from ...algebra.linear import BorderedSolver, Solve
from ...algebra.operators import Action, Linear, Operator, from_rows
from ...algebra.retraction import multipliers
from ...algebra.ritz import ritz
from ...algebra.shell import Shell
from ...energy.density import Density
from ...energy.expressions import Expression
from ...geometry.cells import basis
from ...geometry.fields import Field
from ...geometry.functions import new_function
from ...support.parallel import Array, anywhere, dot
from ...support.progress import log_fallback
from ..base import Discretization
from . import forms

if TYPE_CHECKING:
    from .functional import FiniteElements

# The most steps of Newton's method, which starts from the solution on the coarse space.
_NEWTON_STEPS = 3
# The relative residual of an iterative solve.
_LINEAR_RTOL = 1e-2
# Where the Hessian's diagonal vanishes, Jacobi's method takes this fraction of the coarse metric's.
_LEAST_DIAGONAL = 1e-3
# A basis function's value below this is zero.
_ROUNDING = 1e-12


class FineSpace(Protocol):
    """A finer discretization, with the few operations that `two_grid_eigenvalues` needs."""

    @property
    def functional(self) -> Discretization: ...

    @property
    def prolongation(self) -> Linear: ...

    def mass(self, v: Array) -> Array:
        """The mass matrix times a variation."""

    def gradient(self, x: Array) -> Array:
        """E'(u)."""

    def linearized(self, x: Array, border: Array) -> tuple[Linear, Solve]:
        """The Hessian at `x`, and its inverse on the variations that are orthogonal to `border`.

        Both are valid until the next call.
        """


def two_grid_eigenvalues(fine: FineSpace, u: Field, modes: Array, accuracy: Array | None) -> Array:
    """The Hessian's eigenvalues on the fine space, ascending, for modes with small eigenvalues.

    They are zeros if the fine space has no state of the shape of `u`, and so confirms no sign.

    Args:
        u: The state.
        modes: Orthonormal variations of the coarse space, as rows.
        accuracy: If `u` stands for a critical point, that is corrected until a further step would
            move each eigenvalue by less than this. Corrections are orthogonal to the modes, along
            which the Hessian is nearly singular.
    """
    functional, comm = fine.functional, fine.functional.comm
    try:
        x = functional.state(u, "u")
    except ValueError:
        # Between opposite unit vectors u vanishes, so a coarse state need not be a fine one.
        log_fallback("eigenvalues within their estimate are zero, since u is no finer state")
        return np.zeros(len(modes))
    modes = np.array([*map(functional.constraints.project_variation, fine.prolongation @ modes)])
    border, last = np.array([*map(fine.mass, modes)]), None
    for step in range(_NEWTON_STEPS + 1):
        hessian, solve = fine.linearized(x, border)
        if accuracy is None or step == _NEWTON_STEPS:
            break
        correction = solve(fine.gradient(x))
        length = np.sqrt(dot(comm, correction, fine.mass(correction)))
        quotients = np.diag(dot(comm, modes, hessian @ modes))
        # An eigenvalue moves in proportion to the length of a step.
        if not length or (last and (abs(quotients - last[0]) * length / last[1] <= accuracy).all()):
            break
        if anywhere(comm, np.isnan(corrected := functional.retract(x - correction))):
            break
        x, last = corrected, (quotients, length)
    if functional.constraints.is_nodal:
        modes = functional.hessian(x).tangent(modes)
    elif functional.constraints.is_nonlinear and functional.constraints.names:
        rows = functional.constraints.gradients(x)
        normals = functional.metric.riesz(rows)
        modes = np.array([v - multipliers(comm, normals, rows, v) @ normals for v in modes])
    modes = modes - solve(hessian @ modes)
    gram = dot(comm, modes, np.array([*map(fine.mass, modes)]))
    return ritz(dot(comm, modes, hessian @ modes), gram)[0]


class WholeFunctional:
    """A finer discretization as a `FineSpace`, by its own Hessian."""

    def __init__(self, functional: Discretization, prolongation: Linear) -> None:
        self.functional, self.prolongation = functional, prolongation

    def mass(self, v: Array) -> Array:
        return self.functional.mass @ v

    def gradient(self, x: Array) -> Array:
        return self.functional.gradient(x)

    def linearized(self, x: Array, border: Array) -> tuple[Linear, Solve]:
        hessian = self.functional.hessian(x)
        return hessian, BorderedSolver(self.functional.comm, hessian.solver(), border)


def next_degree(coarse: "FiniteElements") -> FineSpace:
    """The problem with elements of the next degree, as a fine space."""
    functional = coarse.on_mesh_of(coarse.integrals.next_degree)
    prolongation = degree_prolongation(coarse, functional)
    is_one_form = not (coarse.density.is_fourth_order or coarse.integrals.long_range)
    if is_one_form and not coarse.constraints.is_nodal:
        return _NextDegree(coarse, functional, prolongation)
    return WholeFunctional(functional, prolongation)


class _NextDegree:
    """The problem at the next degree, which assembles no other matrix than its Hessian.

    In 3D a matrix has 15 times the entries of a coarse one, and costs more than a solve with it.
    """

    def __init__(
        self, coarse: "FiniteElements", functional: "FiniteElements", prolongation: Operator
    ) -> None:
        self._coarse, self.functional, self.prolongation = coarse, functional, prolongation
        functions = functional.problem.function_space
        self._v = new_function(functions)
        self._mass = self.functional.integrals.bound(_mass_action, functions, v=self._v)

    def mass(self, v: Array) -> Array:
        self._v.x.array[:] = self.functional.space.layout.expand(v)
        return self.functional.space.layout.restrict(self._mass.vector())

    def gradient(self, x: Array) -> Array:
        form = self.functional.integrals.form(_gradient, 1, x)
        return self.functional.space.layout.restrict(form.vector())

    def linearized(self, x: Array, border: Array) -> tuple[Linear, Solve]:
        functional, layout = self.functional, self.functional.space.layout
        weights = functional.multipliers(x) if functional.constraints.is_nonlinear else np.zeros(1)
        form = functional.integrals.form(_hessian, 2, x, weights=weights)(weights=weights)
        rows = np.vstack([functional.constraints.gradients(x), border])
        if functional.solvers.direct_pays:
            matrix = layout.assemble(form)
            solve = functional.solvers.direct(functional.regularised(matrix))
            return matrix, BorderedSolver(functional.comm, solve, rows)
        # Each rank keeps the contributions of its own cells, which spares a distributed matrix.
        self._local.data[:] = 0
        local = fem.assemble_matrix(self._local, form).to_scipy(ghosted=True)
        unused = local.shape[1] - local.shape[0]

        def product(v: Array) -> Array:
            if v.ndim == 2:
                return np.array([*map(product, v)])
            return layout.restrict(local @ np.pad(layout.expand(v), (0, unused)))

        jacobi = np.maximum(np.abs(layout.restrict(local.diagonal())), self._least_diagonal)

        def additive_schwarz(residual: Array) -> Array:
            smooth = self._coarse.metric.riesz(self.prolongation.transposed(residual))
            return residual / jacobi + self.prolongation @ smooth

        shell = Shell(product)
        preconditioner = BorderedSolver(functional.comm, additive_schwarz, rows)
        mat = shell.matrix(functional.comm, functional.space.length)
        solve = functional.solvers.krylov(mat, "gmres", preconditioner, _LINEAR_RTOL, shell)
        return Action(product), solve

    @cached_property
    def _local(self) -> la.MatrixCSR:
        return fem.create_matrix(self.functional.integrals.form(_hessian, 2, None)())

    @cached_property
    def _least_diagonal(self) -> Array:
        diagonal = self._coarse.scales.metric_matrix.diagonal()
        return _LEAST_DIAGONAL * np.abs(self.prolongation @ diagonal)


def degree_prolongation(coarse: "FiniteElements", higher: "FiniteElements") -> Operator:
    """The embedding of variations into a space of higher degree on the same mesh."""
    fine, layout = higher.problem.function_space, higher.space.layout
    source, nodes = coarse.problem.function_space, fine.dofmap.list
    table = basis(source.element.basix_element, fine.element.interpolation_points)
    table[np.abs(table) < _ROUNDING] = 0.0
    # Any one cell that has a node gives its value.
    position = np.empty(len(layout.numbers), dtype=np.int64)
    position[nodes.ravel()] = np.arange(nodes.size)
    cells, local = np.divmod(position[layout.node], nodes.shape[1])
    columns = coarse.space.layout.numbers[source.dofmap.list[cells], layout.component[:, None]]
    return from_rows(coarse.comm, columns, table[local], coarse.space.length, 1)


def _quadratic(density: Density, v: Expression) -> ufl.Form:
    w = ufl.TestFunction(density.space)
    # Apart from the reaction, the diffusion takes a quadrature of lower degree.
    reaction = density.reaction * ufl.inner(v, w) * forms.potential_measure(density)
    return ufl.inner(density.flux(v), ufl.grad(w)) * ufl.dx + reaction


def _mass_action(density: Density, v: Expression) -> ufl.Form:
    return ufl.inner(v, ufl.TestFunction(density.space)) * ufl.dx


def _gradient(density: Density) -> ufl.Form:
    return _quadratic(density, density.u) + forms.potential_gradient(density)


def _hessian(density: Density, weights: Expression) -> ufl.Form:
    """E''(u), less these multiples of the constraints' second derivatives."""
    form = _quadratic(density, ufl.TrialFunction(density.space)) + forms.potential_hessian(density)
    return form if density.linear_constraints else form - forms.constraint_hessian(density, weights)
