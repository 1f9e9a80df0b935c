"""The error indicators that no form can express: periodic jumps and the geometric error."""

from typing import Any

import basix
import basix.ufl
import numpy as np

from ...energy.density import Density
from ...energy.problem import Problem
from ...geometry.cells import (
    basis,
    diameter,
    facet_rule,
    facet_sides,
    owned_cells,
    physical_points,
    quadrature,
)
from ...geometry.curving import geometric_errors
from ...geometry.functions import shared_space
from ...geometry.periodic import in_unit_box, matching, on_faces
from ...support.parallel import Array, fetch
from .forms import Definition, Form

# A squared indicator is about this many times the error in the energy, or in an eigenvalue.
EFFECTIVITY = 16.0


class PeriodicJumps:
    """The jumps of the normal flux across periodic faces. Collective.

    Each facet's flux is projected in L² onto its nodes, and sent to the opposite facet.

    Args:
        definition: The form of the moments of the fluxes, of their weights, and of one.
    """

    def __init__(self, problem: Problem, definition: Definition, data: dict[str, Any]) -> None:
        mesh, self._comm, self._count = problem.mesh, problem.terms.comm, problem.components
        self._space = space = shared_space(mesh, self.element(problem.terms.density))
        located = facet_sides(mesh, problem.terms.boundary.wrapped)
        element, own = space.element.basix_element, problem.function_space.element.basix_element
        self._groups, places, masses = [], [], []
        for side, nodes in enumerate(own.entity_closure_dofs[-2]):
            chosen = located[located[:, 1] == side]
            form = Form(problem, definition, space, sides=[chosen], **data)
            self._groups.append((form, space.dofmap.list[chosen[:, 0]][:, nodes]))
            x = physical_points(mesh, chosen[:, 0], element.points[nodes])
            places.append(np.moveaxis(x, 0, 2))
            points, weights = facet_rule(mesh, side, 2 * problem.degree)
            table = basis(element, points)[:, nodes]
            masses.append(np.tile(table.T * weights @ table, (len(chosen), 1, 1)))
        self._cells = located[np.argsort(located[:, 1], kind="stable"), 0]
        self._masses, unit = np.concatenate(masses), in_unit_box(mesh, np.concatenate(places))
        lower, upper = (on.all(axis=1, keepdims=True) for on in on_faces(unit, problem.periodic))
        opposite = unit + lower - upper
        numbers = np.arange(len(unit)) + (self._comm.exscan(len(unit)) or 0)
        partners = matching(self._comm, unit.mean(axis=1), numbers, opposite.mean(axis=1))
        # Linear elements need only the vertices to match, and then a facet may have no partner.
        self._paired, self._partners = partners >= 0, np.where(partners >= 0, partners, numbers)
        theirs = fetch(self._comm, unit, self._partners)
        self._order = np.abs(opposite[:, :, None] - theirs[:, None]).sum(axis=3).argmin(axis=2)

    @staticmethod
    def element(density: Density) -> Any:
        """The discontinuous element that takes the moments; it has the nodes of u's element."""
        cell, variant = density.element.cell_type, density.element.basix_element.lagrange_variant
        shape = (2 * density.components + 1,)
        return basix.ufl.element("DG", cell, density.degree, variant, shape=shape)

    def jumps(self, numbers: dict[str, Any]) -> tuple[Array, Array]:
        """The facets' cells, and their halves of the squared indicators."""
        count, width = self._count, 2 * self._count + 1
        parts = [form.vector(**numbers).reshape(-1, width)[nodes] for form, nodes in self._groups]
        moments = np.concatenate(parts)
        areas, weights = moments[:, :, -1].sum(axis=1), moments[:, :, count:-1].sum(axis=1)
        fluxes = np.linalg.solve(self._masses, moments[:, :, :count]) / areas[:, None, None]
        theirs = fetch(self._comm, fluxes, self._partners)
        jumps = fluxes + np.take_along_axis(theirs, self._order[:, :, None], axis=1)
        squares = np.einsum("fic,fij,fjc,fc->f", jumps, self._masses, jumps, weights)
        return self._cells, self._paired * squares / 2


class ShapeError:
    """The indicators for a mesh that only approximates the problem's `shape`. Collective.

    A gap δ acts like an error δ ∇u in the boundary data. It also adds or cuts off volume, and so
    energy, in proportion to its mean.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, mesh = problem, problem.mesh
        cells = np.arange(owned_cells(mesh), dtype=np.int32)
        self._sizes, self._diameter = mesh.h(mesh.topology.dim, cells), diameter(mesh)
        lost, squares = geometric_errors(mesh, problem.terms.boundary.shape)
        fractions = EFFECTIVITY * lost + problem.degree**2 * squares
        self._cells = np.flatnonzero(fractions)
        self._volumes = (fractions * quadrature(mesh, 1)[1].sum(axis=1))[self._cells]

    def __call__(self, dofs: Array, added: Array) -> Array:
        """The squared indicators for a function; `added` is the diffusion of gradient terms."""
        problem, cells = self._problem, self._cells
        values = dofs.reshape(-1, problem.components)[problem.function_space.dofmap.list[cells]]
        slopes = np.ptp(values, axis=1) / self._sizes[cells, None]
        heights = np.abs(values).max(axis=1)
        diffusions = problem.terms.diffusions + added[cells]
        densities = diffusions * (slopes**2 + (heights / self._diameter) ** 2)
        densities += max(problem.terms.least_reaction, 0.0) * heights**2
        squares = np.zeros(len(self._sizes))
        squares[cells] = self._volumes * densities.sum(axis=1)
        return squares
