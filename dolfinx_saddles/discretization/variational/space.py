"""The free dofs of any function space as unknowns. Everything here is collective."""

from functools import cached_property

import basix
import numpy as np
from dolfinx import fem

from ...energy.problem import Problem
from ...energy.variational.conditions import dof_carriers
from ...energy.variational.terms import FormTerms
from ...geometry.cells import bounding_box, is_nodal, is_nodal_element, physical_points, total_cells
from ...geometry.fields import Field
from ...geometry.functions import new_function, shared_space
from ...geometry.subspaces import dof_components, interpolate_subspaces, unrolled_dofmap
from ...support.parallel import Array, anywhere, largest
from ..elements.layout import Layout, NodalUnknowns

# The wave vector of `Dofs.wave`, over the domain's size; no symmetry of a box keeps it.
_WAVE = np.array([1.0, 0.7, 0.4])


def pullback_power(element: basix.ufl._ElementBase, dim: int) -> int:
    """The k for which an element's basis functions have the size h^-k on a cell of diameter h."""
    powers = {"covariantPiola": 1, "contravariantPiola": dim - 1, "L2Piola": dim}
    powers |= {"doubleCovariantPiola": 2, "doubleContravariantPiola": 2 * dim - 2}
    return powers.get(element.map_type.name, 0)


class Dofs:
    """What each local dof of a problem's space stands for, ghosts included.

    Attributes:
        component: Its component; for an element such as Nédélec's, the first of its subspace.
        is_nodal: For each component, whether its dofs are its values at points.
        pinned: For each component, whether it has Dirichlet data somewhere.
    """

    def __init__(self, terms: FormTerms) -> None:
        self._space, self._statement = space, statement = terms.space, terms.statement
        self.component, self.corners = dof_components(space), np.array(bounding_box(space.mesh))
        self.diameter = float(np.linalg.norm(np.diff(self.corners, axis=0)))
        self.is_dual, count = statement.is_dual[self.component], len(statement.is_dual)
        self.is_nodal, self.pinned = np.zeros((2, count), dtype=bool)
        self._kept: dict[int, fem.FunctionSpace] = {}
        for sub in statement.subspaces:
            self.is_nodal[sub.components] = nodal = is_nodal_element(sub.element)
            for c in range(count)[sub.components]:
                own = self.component == (c if nodal else sub.components.start)
                self.pinned[c] = anywhere(terms.comm, terms.fixed & own)
            if sub.path:
                self.kept(shared_space(space.mesh, sub.element))

    def kept(self, space: fem.FunctionSpace) -> fem.FunctionSpace:
        """Return a space, which then stays in the cache of `shared_space`."""
        return self._kept.setdefault(id(space), space)

    @cached_property
    def points(self) -> Array:
        """Each dof's point, or the centre of the entity on which it lies, with shape (3, n)."""
        space, mesh = self._space, self._space.mesh
        if is_nodal(space):
            return np.repeat(space.tabulate_dof_coordinates(), space.dofmap.bs, axis=0).T
        points = np.zeros((3, len(self.component)))
        dofmap = unrolled_dofmap(space)
        cell = mesh.basix_cell()
        entities = [vertices for of_dim in basix.topology(cell) for vertices in of_dim]
        centres = np.array([basix.geometry(cell)[vertices].mean(axis=0) for vertices in entities])
        for sub in self._statement.subspaces:
            element, block = sub.element, sub.element.block_size
            nodal = is_nodal_element(element)
            reference = element.basix_element.points if nodal else centres[dof_carriers(element)]
            own = physical_points(mesh, slice(None), reference)
            points[:, dofmap[:, sub.dofs]] = np.repeat(own, block, axis=2)
        return points

    @cached_property
    def heights(self) -> Array:
        """About the maximum of each dof's basis function; zero for a dual one."""
        mesh, heights = self._space.mesh, np.ones(len(self.component))
        for sub in self._statement.subspaces:
            if power := pullback_power(sub.element, dim := mesh.topology.dim):
                dofmap = unrolled_dofmap(self._space)[:, sub.dofs]
                sizes = mesh.h(dim, np.arange(len(dofmap), dtype=np.int32))
                heights[dofmap] = sizes[:, None] ** -power
        return heights * ~self.is_dual

    @cached_property
    def wave(self) -> Array:
        """A primal field of height one at most, whose derivatives are nowhere zero."""
        # Each component has another direction, so that det ∇u is not zero either.
        low, components = self.corners[0], range(len(self.is_nodal))
        vectors = np.array([np.roll(_WAVE, c) / (1 + c // 3) for c in components])

        def field(x: Array) -> Array:
            return np.cos(0.2 + vectors @ (x - low[:, None]) / self.diameter)

        return self.interpolated(field, "a probe") * ~self.is_dual

    def interpolated(self, field: Field, name: str) -> Array:
        """The dof values of a field, which may leave out the dual subspaces."""
        return interpolate_subspaces(field, self._space, name, self._statement.dual)


class FormSpace(NodalUnknowns):
    """u = origin + P x + lift, where `layout` is P. Norms leave out the dual fields.

    Attributes:
        length: The number of unknowns on this rank.
        is_dual: Whether each of them is dual.
        lift: The primal Dirichlet data less the origin, as local dof values; `None` if zero.
        constant: The dof values of the origin.
    """

    def __init__(
        self, problem: Problem, terms: FormTerms, layout: Layout, dofs: Dofs, origin: Array
    ) -> None:
        self.problem, self.layout, self.origin, self._dofs = problem, layout, origin, dofs
        self.comm, self.component = terms.comm, layout.select(dofs.component)
        self.is_dual, self.length = layout.select(dofs.is_dual), len(self.component)
        self.size, self.cells = self.comm.allreduce(self.length), total_cells(problem.mesh)
        self.constant, self._name = origin[dofs.component], terms.name
        self._zero_state = np.where(terms.fixed, terms.dirichlet_values, self.constant)
        lift = (self._zero_state - self.constant) * ~dofs.is_dual
        self.lift = lift if anywhere(self.comm, lift) else None

    @property
    def corners(self) -> Array:
        return self._dofs.corners

    @cached_property
    def nodes(self) -> Array:
        return self.layout.select(self._dofs.points.T).T

    def dofs(self, x: Array, variation: bool = False) -> Array:
        """The local dof values of a state or a variation, ghosts included."""
        return self.layout.expand(x) + (0.0 if variation else self._zero_state)

    def unknowns(self, dofs: Array, variation: bool = False) -> Array:
        """The state or the variation with these local values at the free dofs."""
        return self.layout.select(dofs if variation else dofs - self.constant)

    def to_vector(self, field: Field, name: str, *, variation: bool = False) -> Array:
        return self.unknowns(self._dofs.interpolated(field, name), variation)

    def to_function(self, x: Array, *, variation: bool = False) -> fem.Function:
        u = new_function(self.problem.function_space, self._name)
        u.x.array[:] = self.dofs(x, variation)
        return u

    def multiplied(self, v: Array, weights: Array) -> Array:
        rows = np.broadcast_to(weights, (self.problem.components, self.length))
        return v * rows[self.component, np.arange(self.length)]

    def constants(self) -> Array:
        """Zero for a component whose dofs are not values."""
        return np.diag(1.0 * self._dofs.is_nodal)[:, self.component]

    def largest(self, x: Array) -> float:
        """With mixed or other elements, the largest value of a component."""
        if is_nodal(self.problem.function_space):
            return super().largest(x)
        return largest(self.comm, np.abs(self.dofs(x) * self._dofs.heights))

    def max_norm(self, v: Array) -> float:
        return largest(self.comm, np.abs(v * self._heights))

    def max_norms(self, v: Array) -> Array:
        components = range(self.problem.components)
        return np.array([self.max_norm(v * (self.component == c)) for c in components])

    def peak(self, x: Array) -> float:
        if self.lift is None:
            return self.max_norm(x)
        return largest(self.comm, np.abs((self.layout.expand(x) + self.lift) * self._dofs.heights))

    def oscillations(self, x: Array) -> Array:
        values, components = self.dofs(x) * self._dofs.heights, range(self.problem.components)
        columns = [values[self._dofs.component == c] for c in components]
        return np.array([max(largest(self.comm, c) + largest(self.comm, -c), 0.0) for c in columns])

    @cached_property
    def _heights(self) -> Array:
        return self.layout.select(self._dofs.heights)
