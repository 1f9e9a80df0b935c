"""The free nodal values of a Lagrange field as unknowns. Everything here is collective."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from dolfinx import fem

from ...energy.problem import Problem
from ...energy.space import SampledSpace, Samples
from ...geometry.cells import (
    bounding_box,
    gradients_in_cells,
    quadrature,
    total_cells,
    values_in_cells,
)
from ...geometry.fields import Field, interpolate
from ...geometry.functions import new_function
from ...geometry.sampling import SAME_MESH, Sampler
from ...support.parallel import Array, anywhere, fetch, largest
from .layout import Layout, NodalUnknowns


class LagrangeSpace(NodalUnknowns, SampledSpace):
    """u = origin + P x + lift, where `layout` is P.

    Attributes:
        length: The number of unknowns on this rank.
        lift: The Dirichlet data less the origin, as local dof values; `None` if that is zero.
        zero_state: The dof values of u for x = 0; `None` if they are zero.
    """

    def __init__(self, problem: Problem, layout: Layout, origin: Array) -> None:
        self.problem, self.layout, self.origin = problem, layout, origin
        self.comm, boundary = problem.terms.comm, problem.terms.boundary
        self.component, self.length = layout.component, len(layout.node)
        self.size, self.cells = self.comm.allreduce(self.length), total_cells(problem.mesh)
        lift = np.where(boundary.fixed, boundary.values - origin, 0.0).ravel()
        self.zero_state = self.lift = lift if anywhere(self.comm, lift) else None
        if origin.any():
            self.zero_state = np.where(boundary.fixed, boundary.values, origin).ravel()

    @cached_property
    def fixed_components(self) -> list[bool]:
        """Whether each component has Dirichlet data somewhere."""
        return [anywhere(self.comm, column) for column in self.problem.terms.boundary.fixed.T]

    @cached_property
    def corners(self) -> Array:
        return np.array(bounding_box(self.problem.mesh))

    @cached_property
    def nodes(self) -> Array:
        return self.problem.function_space.tabulate_dof_coordinates()[self.layout.node].T

    def dofs(self, x: Array, variation: bool = False) -> Array:
        """The local dof values of a state or a variation, ghosts included."""
        dofs = self.layout.expand(x)
        return dofs if variation or self.zero_state is None else dofs + self.zero_state

    def unknowns(self, dofs: Array, variation: bool = False) -> Array:
        """The state or the variation with these local dof values at the free nodes."""
        return self.layout.select(dofs) - (0.0 if variation else self.origin[self.component])

    def to_vector(self, field: Field, name: str, *, variation: bool = False) -> Array:
        return self.unknowns(interpolate(field, self.problem.function_space, name), variation)

    def to_function(self, x: Array, *, variation: bool = False) -> fem.Function:
        u = new_function(self.problem.function_space)
        u.x.array[:] = self.dofs(x, variation)
        return u

    def evaluator(self, points: Array) -> Callable[[Array, bool], Array]:
        space, components = self.problem.function_space, self.problem.components
        numbers, weights = Sampler(space.mesh, SAME_MESH).stencils(space, points)

        def evaluate(x: Array, variation: bool) -> Array:
            owned = self.dofs(x, variation).reshape(-1, components)
            around = fetch(self.comm, owned[: space.dofmap.index_map.size_local], numbers.ravel())
            return np.einsum("pn,pnc->cp", weights, around.reshape(*numbers.shape, components))

        return evaluate

    def multiplied(self, v: Array, weights: Array) -> Array:
        return v * self.from_values(weights, variation=True)

    def samples(self, *, fine: bool = False) -> Samples:
        mesh, u = self.problem.mesh, new_function(self.problem.function_space)
        points, volumes = quadrature(mesh, 2 * self.problem.degree + 2 if fine else 1)

        def values(x: Array) -> Array:
            u.x.array[:] = self.dofs(x)
            return values_in_cells(u, slice(len(volumes)), points)

        def gradients(x: Array) -> Array:
            u.x.array[:] = self.dofs(x)
            return gradients_in_cells(u, slice(len(volumes)), points)[:, : mesh.geometry.dim]

        return Samples(self.problem.terms.inputs(points), volumes, values, gradients, False)

    def constants(self) -> Array:
        return np.eye(self.problem.components)[:, self.component]

    def max_norm(self, v: Array) -> float:
        return largest(self.comm, np.abs(v))

    def max_norms(self, v: Array) -> Array:
        components = range(self.problem.components)
        return np.array([self.max_norm(v * (self.component == c)) for c in components])

    def peak(self, x: Array) -> float:
        return self.max_norm(x if self.lift is None else self.layout.expand(x) + self.lift)

    def oscillations(self, x: Array) -> Array:
        columns = self.dofs(x).reshape(-1, self.problem.components).T
        return np.array([largest(self.comm, own) + largest(self.comm, -own) for own in columns])
