"""A problem's energy as a function of its free finite element unknowns."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ...algebra.linear import Solve
from ...algebra.metric import Metric
from ...algebra.operators import Operator
from ...algebra.options import Options
from ...algebra.solvers import Solvers
from ...energy.problem import Problem
from ...geometry.cells import bounding_box, diameter, total_cells
from ...geometry.fields import Field, interpolate, random_field
from ...geometry.functions import new_function
from ...support.errors import UnsuitedError
from ...support.parallel import Array, anywhere, dot, largest, total
from ..amplitude import nonlinear_amplitude
from . import forms
from .estimate import Estimator
from .forms import Form
from .hessian import ElementHessian
from .implicit import implicit_solver
from .layout import Assembled, Layout

# The relative residual that counts as solver precision.
_PRECISION = 1e-10
# Above this relative residual it is not worth a solve to ask whether rounding is the limit.
_NEAR_ROUNDING = 1e-6
# The relative error that rounding leaves in an entry of the state.
_ROUNDING = 1e-15
# So much of the metric keeps the Hessian of a symmetric problem from being exactly singular.
_REGULARISED = 1e-11
# On a tiny domain the floor would hide the potential's force on constants, so the metric takes
# at most this multiple of the curvature instead; but to stay regular, this share of the floor.
_FLOOR_CAP, _FLOOR_KEPT = 100, 1e-8


class FiniteElements:
    """Provides `Split`, which documents the members. A state x stands for P x + lift.

    Args:
        hold_mean: Whether the problem's `mean`, if it has one, applies.
        hierarchy: The prolongations from coarser meshes up to this one, for multigrid.
        curvature: The typical size of F'', which the metric includes as a mass term. `None`
            asks for the product (29) of Heid and Wihler instead.

    Attributes:
        length: The number of unknowns on this rank.
        lift: The local dof values of the state x = 0; `None` if they are zero on all ranks.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        layout: Layout,
        *,
        hold_mean: bool = True,
        hierarchy: Sequence[Operator] = (),
        curvature: float | None = 0.0,
    ) -> None:
        self.problem, self.options, self.layout = problem, options, layout
        self.terms, self.comm = problem.terms, problem.terms.comm
        PETSc.garbage_cleanup(self.comm)
        self.length = len(layout.free) * problem.components
        self.size, self.cells = self.comm.allreduce(self.length), total_cells(problem.mesh)
        self._holds_mean = hold_mean and problem.mean is not None
        if self.size <= self._holds_mean * problem.components:
            raise ValueError("The mesh has no free unknowns; refine it or raise the degree.")
        lift = self.terms.boundary.values.ravel()
        self.lift = lift if anywhere(self.comm, lift) else None
        self._hierarchy, self._curvature = hierarchy, curvature
        self._u = new_function(problem.function_space)
        self._last: tuple[Array | None, float] = None, 0.0
        self._forms: dict[forms.Definition, Form] = {}

    def alike(
        self, problem: Problem, layout: Layout | None = None, hierarchy: Sequence[Operator] = ()
    ) -> "FiniteElements":
        """The discretization of a related problem, with the same options and kind of metric."""
        return FiniteElements(
            problem,
            self.options,
            layout or Layout(problem.terms),
            hold_mean=self._holds_mean,
            hierarchy=hierarchy,
            curvature=self._curvature,
        )

    # The energy.

    def energy(self, x: Array) -> float:
        return self.quadratic.square(x) / 2 + self.potential(x)

    def gradient(self, x: Array) -> Array:
        gradient = self.quadratic.of(x) + self.force(x)
        return gradient - self.multiplier(gradient) @ self.held if self._holds_mean else gradient

    def jacobian(self, x: Array) -> Operator:
        """The Hessian's matrix."""
        return self.stiffening(x).plus(1.0, self.quadratic)

    def hessian(self, x: Array) -> ElementHessian:
        return ElementHessian(self, x, self.jacobian(x))

    def linearized(self, x: Array, damping: float = 0.0) -> Solve:
        return self.inverse(self.jacobian(x).plus(damping + _REGULARISED, self.metric_matrix))

    def inverse(self, matrix: Operator) -> Solve:
        """A solver for a matrix like the Hessian."""
        return self.solvers.indefinite(matrix, lambda residual: self.metric.riesz(residual))

    def implicit(self, step: float, added: float, conserved: bool, solver: str | None) -> Solve:
        direct = solver == "direct" if solver else self.solvers.favour_direct
        return implicit_solver(self, step, added, conserved, direct)

    def estimate(self, x: Array) -> Array:
        multiplier = (
            self.multiplier(self.quadratic.of(x) + self.force(x)) if self._holds_mean else 0.0
        )
        return self.estimator.critical_point(self.dofs(x), multiplier)

    def potential(self, x: Array) -> float:
        # States are never changed in place, so the last one's value can be kept.
        if x is not self._last[0]:
            self._u.x.array[:] = self.dofs(x)
            local = fem.assemble_scalar(self._form(forms.potential_energy, 0)())
            self._last = x, float(total(self.comm, local))
        return self._last[1]

    def force(self, x: Array) -> Array:
        self._u.x.array[:] = self.dofs(x)
        return self.layout.restrict(self._form(forms.potential_gradient, 1).vector())

    def stiffening(self, x: Array) -> Operator:
        """The Hessian of `potential`."""
        self._u.x.array[:] = self.dofs(x)
        matrix = self.layout.assemble(self._form(forms.potential_hessian, 2)())
        if anywhere(self.comm, ~np.isfinite(matrix.diagonal())):
            raise UnsuitedError(
                "The potential's second derivative is NaN or infinite at this state. Write the "
                "potential so that it is twice differentiable, also where u = 0."
            )
        return matrix

    def matrix(
        self,
        *,
        diffusion: float = 0.0,
        reaction: float = 0.0,
        laplace: float = 0.0,
        mass: float = 0.0,
    ) -> Assembled:
        """A weighted sum of the energy's two quadratic terms and of their unweighted versions."""
        weights = {"diffusion": diffusion, "reaction": reaction, "laplace": laplace, "mass": mass}
        form = self._form(forms.quadratic_form, 2, **weights)
        return self.layout.assemble(form(**weights), self.lift)

    @cached_property
    def quadratic(self) -> Assembled:
        return self.matrix(diffusion=1, reaction=1)

    @cached_property
    def estimator(self) -> Estimator:
        """The residual indicators."""
        return Estimator(self.problem)

    @cached_property
    def solvers(self) -> Solvers:
        """The linear solvers."""
        return Solvers(self.layout.factors, self.size, self.options, self.held, self._hierarchy)

    # Inner products and scales.

    @cached_property
    def mass(self) -> Assembled:
        return self.matrix(mass=1)

    @cached_property
    def floor(self) -> float:
        """An eigenvalue that the domain's size alone accounts for: diffusion / diameter²."""
        return self.terms.least_diffusion / diameter(self.problem.mesh) ** 2

    @cached_property
    def mass_term(self) -> float:
        """What the quadratic part needs added to its reaction to be an inner product."""
        # With other Dirichlet data than zero, a constant state would have no size.
        pinned = anywhere(self.comm, self.terms.boundary.fixed) and self.lift is None
        return max((0.0 if pinned else self.floor) - self.terms.least_reaction, 0.0)

    def norm(self, x: Array) -> float:
        added = self.mass_term and self.mass_term * self.mass.square(x)
        return math.sqrt(abs(self.quadratic.square(x) + added))

    def fitted(self, *states: Array) -> Self:
        return self._with_curvature(max(self.curvature(self.stiffening(x)) for x in states))

    def published(self) -> Self:
        """The same, with the product (29) as its metric, which is solved with exactly."""
        return self._with_curvature(None)

    def curvature(self, stiffening: Operator) -> float:
        """The mean size of F''."""
        summed = total(self.comm, np.abs(stiffening.diagonal()).sum())
        return summed and summed / total(self.comm, self.mass.diagonal().sum())

    @cached_property
    def metric(self) -> Metric:
        invert = self.solvers.definite if self._curvature is None else self.solvers.preconditioner
        return Metric(self.comm, self.metric_matrix, invert(self.metric_matrix))

    @cached_property
    def metric_matrix(self) -> Operator:
        """The matrix of `metric`."""
        if (curvature := self._curvature) is None:
            return self.matrix(diffusion=1, mass=self.terms.least_reaction + self.mass_term)
        floor = kept = self.mass_term - max(-self.terms.least_reaction, 0.0)
        if curvature:
            kept = min(floor, max(_FLOOR_CAP * curvature, _FLOOR_KEPT * floor))
        weight = self.mass_term - floor + kept + curvature
        return self.quadratic.plus(weight, self.mass) if weight else self.quadratic

    def solved(self, x: Array, residual: float, rtol: float) -> bool:
        size = min(self.norm(x), self.metric.norm(x) or math.inf)
        if residual <= max(rtol, _PRECISION) * size:
            return True
        if residual > _NEAR_ROUNDING * size:
            return False
        errors = _ROUNDING * x * np.random.default_rng(self.comm.rank).standard_normal(self.length)
        return residual <= self.metric.dual_norm(errors * self.metric_matrix.diagonal())

    def smoothed(self, residual: Array) -> Array:
        return self._smoother(residual)

    @property
    def small(self) -> bool:
        return self.solvers.small

    @property
    def width(self) -> float:
        return math.sqrt(self.terms.least_diffusion / ((self._curvature or 0.0) + self.floor))

    @cached_property
    def amplitude(self) -> float:
        unit = np.linspace(1, 0.5, self.problem.components) @ self.constants()
        square = dot(self.comm, unit, self.mass @ unit)

        def bend(t: float) -> float:
            try:
                return float(dot(self.comm, unit, self.stiffening(t * unit) @ unit) / square)
            except UnsuitedError:
                return math.inf

        force = abs(dot(self.comm, unit, self.gradient(0 * unit))) / square
        return nonlinear_amplitude(bend, self.floor + abs(self.terms.least_reaction), force)

    # Fields in and out.

    def state(self, field: Field, name: str) -> Array:
        return self.admissible(self._interpolant(field, name))

    def variation(self, field: Field, name: str) -> Array:
        """The variation that interpolates a field."""
        return self.admissible(self._interpolant(field, name), variation=True)

    def dofs(self, x: Array) -> Array:
        """The local dof values of a state."""
        return self.layout.expand(x) if self.lift is None else self.layout.expand(x) + self.lift

    def function(self, x: Array, *, variation: bool = False) -> fem.Function:
        u = new_function(self.problem.function_space)
        u.x.array[:] = self.layout.expand(x) if variation else self.dofs(x)
        return u

    def series(self, x: Array) -> None:
        return None

    def peak(self, x: Array, *, variation: bool = False) -> float:
        return largest(self.comm, np.abs(x if variation or self.lift is None else self.dofs(x)))

    @cached_property
    def nodes(self) -> Array:
        return self.problem.function_space.tabulate_dof_coordinates()[self.layout.free].T

    def scaled(self, v: Array, weights: Array) -> Array:
        by_node = v.reshape(-1, self.problem.components) * np.atleast_2d(weights).T
        return self.admissible(by_node.ravel(), variation=True)

    def random_force(self, seed: int) -> Array:
        low, high = bounding_box(self.problem.mesh)
        field = random_field(seed=seed, components=self.problem.components)
        values = field(1 + (self.nodes - low[:, None]) / np.max(high - low))
        return np.sqrt(self.mass.diagonal()) * values.T.ravel()

    # The mean.

    def constants(self) -> Array:
        return np.tile(np.eye(self.problem.components), len(self.layout.free))

    def integrals(self, x: Array) -> Array:
        by_node = (self._weights * self.dofs(x)).reshape(-1, self.problem.components)
        return total(self.comm, by_node.sum(axis=0))

    @cached_property
    def volume(self) -> float:
        return float(total(self.comm, self._weights.sum())) / self.problem.components

    @cached_property
    def held(self) -> Array:
        """The rows that every variation is orthogonal to."""
        if not self._holds_mean:
            return np.empty((0, self.length))
        return self.constants() * self.layout.restrict(self._weights)

    def admissible(self, x: Array, *, variation: bool = False) -> Array:
        """`x` plus the constant that gives it the held mean; for a variation, mean zero."""
        if not self._holds_mean:
            return x
        excess = dot(self.comm, self.held, x)
        if not variation:
            excess = self.integrals(x) - self.volume * np.array(self.problem.mean)
        return x - excess / total(self.comm, self.held.sum(axis=1)) @ self.constants()

    def multiplier(self, residual: Array) -> Array:
        """For each component, the constant that the held mean absorbs of a residual."""
        if not self._holds_mean:
            return np.zeros(self.problem.components)
        return dot(self.comm, self.held, residual) / total(self.comm, (self.held**2).sum(axis=1))

    def _with_curvature(self, curvature: float | None) -> Self:
        twin = copy.copy(self)
        stale = ("metric", "metric_matrix")
        twin.__dict__ = {k: v for k, v in vars(self).items() if k not in stale} | {
            "_curvature": curvature
        }
        return twin

    def _interpolant(self, field: Field, name: str) -> Array:
        return self.layout.select(interpolate(field, self.problem.function_space, name))

    @cached_property
    def _smoother(self) -> Solve:
        return self.solvers.definite(self.matrix(laplace=diameter(self.problem.mesh) ** 2, mass=1))

    @cached_property
    def _weights(self) -> Array:
        """This rank's share of the integral of each local basis function."""
        return self._form(forms.integral, 1).vector()

    def _form(self, definition: forms.Definition, rank: int, **numbers: Any) -> Form:
        if definition not in self._forms:
            spaces = [self.problem.function_space] * rank
            self._forms[definition] = Form(self.problem, definition, *spaces, u=self._u, **numbers)
        return self._forms[definition]
