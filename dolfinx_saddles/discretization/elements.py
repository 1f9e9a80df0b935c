"""A problem's energy as a function of its free finite element unknowns."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..cells import bounding_box, total_cells
from ..errors import UnsuitedError
from ..fields import Field, interpolate, random_field
from ..functions import new_function
from ..parallel import Array, anywhere, dot, largest, total
from ..problem import Problem, require_problem
from . import forms
from .amplitude import nonlinear_amplitude
from .constraints import Constraints, Quadratic
from .forms import Form
from .metric import Metric
from .operators import Operator
from .options import Options
from .solvers import Solve, Solvers

# The relative residual that counts as solver precision.
PRECISION = 1e-10


class FiniteElements:
    """Energy, gradient and Hessian on one mesh. Everything here is collective.

    A *state* x stands for the function P x + lift, and has the problem's mean if that is held.
    A *variation* is a difference of states.

    Args:
        hold_mean: Whether the problem's `mean`, if it has one, applies.

    Attributes:
        length: The number of unknowns on this rank; `size` counts those of all ranks.
        hierarchy: The prolongations from coarser meshes up to this one, for multigrid.
        curvature: The typical size of F'', which `metric` includes as a mass term.
    """

    def __init__(self, problem: Problem, options: Options, *, hold_mean: bool = True) -> None:
        self.problem, self.options = require_problem(problem), options
        self.comm = problem._comm
        PETSc.garbage_cleanup(self.comm)
        self.constraints = Constraints(problem)
        self.length = len(self.constraints.free) * problem.components
        self.size = self.comm.allreduce(self.length)
        self.cells = total_cells(problem.mesh)
        self.holds_mean = hold_mean and problem.mean is not None
        if self.size <= self.holds_mean * problem.components:
            raise ValueError("The mesh has no free unknowns; refine it or raise the degree.")
        self.hierarchy: Sequence[Operator] = ()
        self.curvature = 0.0
        self._u = new_function(problem.function_space)
        self._last: tuple[Array | None, float] = None, 0.0
        self._forms: dict[forms.Definition, Form] = {}

    def interpolant(self, field: Field, name: str = "a field") -> Array:
        """A field's values at the free unknowns."""
        return self.constraints.select(interpolate(field, self.problem.function_space, name))

    def state(self, field: Field, name: str) -> Array:
        """The state that interpolates a field."""
        return self.admissible(self.interpolant(field, name))

    def variation(self, field: Field, name: str) -> Array:
        """The variation that interpolates a field."""
        return self.admissible(self.interpolant(field, name), variation=True)

    def random_force(self, seed: int) -> Array:
        """White noise as a residual. It depends on neither the ranks nor the unit of length."""
        field = random_field(seed=seed, components=self.problem.components)
        low, high = bounding_box(self.problem.mesh)
        values = self.interpolant(lambda x: field(1 + (x - low[:, None]) / np.max(high - low)))
        return np.sqrt(self.mass.diagonal()) * values

    def noise(self, seed: int) -> Array:
        """A smooth random variation of length one."""
        smooth = self.metric.riesz(self.random_force(seed))
        return smooth / self.metric.norm(smooth)

    def admissible(self, x: Array, *, variation: bool = False) -> Array:
        """`x` plus the constant that gives it the held mean; for a variation, mean zero."""
        if not self.holds_mean:
            return x
        rows, wanted = self._means
        excess = dot(self.comm, rows, x) - (0 if variation else wanted)
        return x - excess / total(self.comm, rows.sum(axis=1)) @ self.constants()

    def constants(self) -> Array:
        """For each component, the unknowns that are one in it and zero in the others."""
        return np.tile(np.eye(self.problem.components), len(self.constraints.free))

    def dofs(self, x: Array) -> Array:
        """The local dof values of a state."""
        values = self.constraints.expand(x)
        return values if self.constraints.homogeneous else values + self.constraints.lift

    def function(self, x: Array, *, variation: bool = False) -> fem.Function:
        """A state, or a variation, as a new DOLFINx function."""
        u = new_function(self.problem.function_space)
        u.x.array[:] = self.constraints.expand(x) if variation else self.dofs(x)
        return u

    def matrix(self, **weights: float) -> Quadratic:
        """A weighted sum of the terms `diffusion`, `reaction`, `laplace` and `mass`."""
        weights = dict.fromkeys(("diffusion", "reaction", "laplace", "mass"), 0.0) | weights
        return self.constraints.assemble(self._form(forms.quadratic_form, 2, **weights)(**weights))

    @cached_property
    def quadratic(self) -> Quadratic:
        """The energy's quadratic part."""
        return self.matrix(diffusion=1, reaction=1)

    @cached_property
    def mass(self) -> Quadratic:
        """The L² product."""
        return self.matrix(mass=1)

    def potential(self, x: Array) -> float:
        """∫ F(u). States are never changed in place, so the last one's value can be kept."""
        if x is not self._last[0]:
            self._u.x.array[:] = self.dofs(x)
            local = fem.assemble_scalar(self._form(forms.potential_energy, 0)())
            self._last = x, float(total(self.comm, local))
        return self._last[1]

    def force(self, x: Array) -> Array:
        """The gradient of `potential`."""
        self._u.x.array[:] = self.dofs(x)
        return self.constraints.restrict(self._form(forms.potential_gradient, 1).vector())

    def stiffening(self, x: Array) -> Operator:
        """The Hessian of `potential`."""
        self._u.x.array[:] = self.dofs(x)
        matrix = self.constraints.assemble(self._form(forms.potential_hessian, 2)())
        if anywhere(self.comm, ~np.isfinite(matrix.diagonal())):
            raise UnsuitedError(
                "The potential's second derivative is NaN or infinite at this state. Write the "
                "potential so that it is twice differentiable, also where u = 0."
            )
        return matrix

    def energy(self, x: Array) -> float:
        """E(u)."""
        return self.quadratic.square(x) / 2 + self.potential(x)

    def gradient(self, x: Array) -> Array:
        """E'(u), less the Lagrange multiplier of a held mean."""
        gradient = self.quadratic.of(x) + self.force(x)
        return gradient - self.multiplier(gradient) @ self.held if self.holds_mean else gradient

    def hessian(self, x: Array) -> Operator:
        """E''(u)."""
        return self.stiffening(x).plus(1.0, self.quadratic)

    def linearized(self, x: Array, damping: float = 0.0) -> Solve:
        """A solver for the Hessian plus `damping` times the metric; it is never singular."""
        return self.inverse(self.hessian(x).plus(damping + 1e-11, self.metric_matrix))

    jacobian = hessian

    def inverse(self, matrix: Operator) -> Solve:
        """A solver for a matrix like the Hessian."""
        return self.solvers.indefinite(matrix, self.metric.riesz)

    def require_finite(self, x: Array, name: str) -> None:
        """Refuse a state at which the potential is not defined."""
        if not math.isfinite(self.potential(x)) or anywhere(self.comm, ~np.isfinite(self.force(x))):
            raise ValueError(
                f"The potential or its derivative is NaN or infinite at {name}. Check the "
                "potential, and keep u within its range."
            )

    @cached_property
    def held(self) -> Array:
        """The rows that every variation is orthogonal to."""
        return self._means[0] if self.holds_mean else np.empty((0, self.length))

    def multiplier(self, residual: Array) -> Array:
        """For each component, the constant that the held mean absorbs of a residual."""
        if not self.holds_mean:
            return np.zeros(self.problem.components)
        return dot(self.comm, self.held, residual) / total(self.comm, (self.held**2).sum(axis=1))

    def integrals(self, x: Array) -> Array:
        """∫ u, for each component."""
        weights = self._weights
        return total(
            self.comm, (weights * self.dofs(x)).reshape(-1, self.problem.components).sum(0)
        )

    @cached_property
    def volume(self) -> float:
        """The measure of the domain."""
        return float(total(self.comm, self._weights.sum())) / self.problem.components

    @cached_property
    def solvers(self) -> Solvers:
        """The linear solvers for this mesh."""
        dim = self.problem.mesh.topology.dim
        return Solvers(self.comm, dim, self.size, self.options, self.held, self.hierarchy)

    @cached_property
    def floor(self) -> float:
        """An eigenvalue that the domain's size alone accounts for: diffusion / diameter²."""
        low, high = bounding_box(self.problem.mesh)
        return float(self.problem._least_diffusion / np.sum((high - low) ** 2))

    @cached_property
    def amplitude(self) -> float:
        """The size of u at which the energy is no longer quadratic, for states that are zero."""
        unit = np.linspace(1, 0.5, self.problem.components) @ self.constants()
        square = dot(self.comm, unit, self.mass @ unit)

        def bend(t: float) -> float:
            try:
                return float(dot(self.comm, unit, self.stiffening(t * unit) @ unit) / square)
            except UnsuitedError:
                return math.inf

        force = abs(dot(self.comm, unit, self.gradient(0 * unit))) / square
        return nonlinear_amplitude(bend, self.floor + abs(self.problem._least_reaction), force)

    @cached_property
    def mass_term(self) -> float:
        """What the quadratic part needs added to its reaction to be an inner product."""
        # With other Dirichlet data than zero, a constant state would have no size.
        pinned = anywhere(self.comm, self.problem._boundary.fixed) and self.constraints.homogeneous
        return max((0.0 if pinned else self.floor) - self.problem._least_reaction, 0.0)

    def norm(self, x: Array) -> float:
        """The energy norm of a state, which `tol` refers to."""
        added = self.mass_term and self.mass_term * self.mass.square(x)
        return math.sqrt(abs(self.quadratic.square(x) + added))

    def extent(self, x: Array) -> float:
        """The norm of a state; for zero, that of the smallest states which are not linear."""
        if size := self.norm(x):
            return size
        return self.amplitude / largest(self.comm, np.abs(self.noise(0)))

    def fit_metric(self, *states: Array) -> None:
        """Include the potential's curvature at some states, which may dwarf the quadratic part."""
        stiffness = max(
            total(self.comm, np.abs(self.stiffening(x).diagonal()).sum()) for x in states
        )
        self.curvature = stiffness and stiffness / total(self.comm, self.mass.diagonal().sum())
        vars(self).pop("metric", None)
        vars(self).pop("metric_matrix", None)

    @cached_property
    def metric(self) -> Metric:
        """The inner product that preconditions every stationary method."""
        matrix = self.metric_matrix
        return Metric(self.comm, matrix, self.solvers.preconditioner(matrix))

    def solved(self, x: Array, residual: float, rtol: float) -> bool:
        """Whether a residual is within `rtol` of the state's size, or as small as it can get."""
        size = min(self.norm(x), self.metric.norm(x) or math.inf)
        if residual <= max(rtol, PRECISION) * size:
            return True
        if residual > 1e-6 * size:
            return False
        noise = np.random.default_rng(self.comm.rank).standard_normal(self.length)
        return residual <= self.metric.dual_norm(1e-15 * noise * x * self.metric_matrix.diagonal())

    @cached_property
    def metric_matrix(self) -> Operator:
        """The matrix of `metric`."""
        # On a tiny domain the floor dwarfs the potential, and would hide its force on constants.
        surplus = self.mass_term - max(-self.problem._least_reaction, 0.0)
        kept = (
            min(surplus, max(100 * self.curvature, 1e-8 * surplus)) if self.curvature else surplus
        )
        weight = self.mass_term - surplus + kept + self.curvature
        return self.quadratic.plus(weight, self.mass) if weight else self.quadratic

    @cached_property
    def _weights(self) -> Array:
        """This rank's share of the integral of each local basis function."""
        return self._form(forms.integral, 1).vector()

    @cached_property
    def _means(self) -> tuple[Array, Array]:
        """Rows C and values c such that the mean is held if C x = c."""
        rows = self.constants() * self.constraints.restrict(self._weights)
        wanted = self.volume * np.array(self.problem.mean)
        return rows, wanted - self.integrals(np.zeros(self.length))

    def _form(self, definition: forms.Definition, rank: int, **numbers: Any) -> Form:
        if definition not in self._forms:
            spaces = [self.problem.function_space] * rank
            self._forms[definition] = Form(self.problem, definition, *spaces, u=self._u, **numbers)
        return self._forms[definition]
