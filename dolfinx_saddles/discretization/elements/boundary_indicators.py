"""The parts of the estimate that forms cannot see: jumps across periodic faces, and the distance
from the true shape. Everything here is collective.
"""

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
from ...geometry.curving import slivers
from ...geometry.functions import shared_space
from ...geometry.periodic import in_unit_box, matching, on_faces
from ...support.parallel import Array, fetch
from .forms import Definition, Form

# A squared indicator is about this many times the error of the energy that it stands for.
_EFFECTIVITY = 16


class PeriodicJumps:
    """The periodic faces. Each facet's flux is projected to its nodes, and sent to its partner.

    Args:
        definition: The form with the moments of the fluxes, of their weights, and of one.
    """

    def __init__(self, problem: Problem, definition: Definition, data: dict[str, Any]) -> None:
        mesh, self._comm, self._count = problem.mesh, problem.terms.comm, problem.components
        self._space = space = shared_space(mesh, self.element(problem.terms.density))
        located, element = (
            facet_sides(mesh, problem.terms.boundary.wrapped),
            space.element.basix_element,
        )
        self._groups, places, masses = [], [], []
        for side, nodes in enumerate(
            problem.function_space.element.basix_element.entity_closure_dofs[-2]
        ):
            chosen = located[located[:, 1] == side]
            form = Form(problem, definition, space, sides=[chosen], **data)
            self._groups.append((form, space.dofmap.list[chosen[:, 0]][:, nodes]))
            places.append(
                np.moveaxis(physical_points(mesh, chosen[:, 0], element.points[nodes]), 0, 2)
            )
            points, weights = facet_rule(mesh, side, 2 * problem.degree)
            table = basis(element, points)[:, nodes]
            masses.append(
                np.broadcast_to(table.T * weights @ table, (len(chosen), *[len(nodes)] * 2))
            )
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
        """That of the moments, with the nodes of u's own."""
        variant, shape = (
            density.element.basix_element.lagrange_variant,
            (2 * density.components + 1,),
        )
        return basix.ufl.element(
            "DG", density.element.cell_type, density.degree, variant, shape=shape
        )

    def jumps(self, numbers: dict[str, Any]) -> tuple[Array, Array]:
        """The facets' cells, and their halves of the squared indicators."""
        count = self._count
        moments = np.concatenate(
            [
                form.vector(**numbers).reshape(-1, 2 * count + 1)[nodes]
                for form, nodes in self._groups
            ]
        )
        areas, weights = moments[:, :, -1].sum(axis=1), moments[:, :, count:-1].sum(axis=1)
        fluxes = np.linalg.solve(self._masses, moments[:, :, :count]) / areas[:, None, None]
        theirs = fetch(self._comm, fluxes, self._partners)
        jumps = fluxes + np.take_along_axis(theirs, self._order[:, :, None], axis=1)
        squares = np.einsum("fic,fij,fjc,fc->f", jumps, self._masses, jumps, weights)
        return self._cells, self._paired * squares / 2


class ShapeError:
    """What it costs that the mesh has only nearly the true shape.

    A gap δ acts like an error of δ ∇u in the boundary's data. It also adds or cuts off volume, and
    with that energy, in proportion to its mean.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, mesh = problem, problem.mesh
        cells = np.arange(owned_cells(mesh), dtype=np.int32)
        self._sizes, self._diameter = mesh.h(mesh.topology.dim, cells), diameter(mesh)
        lost, squares = slivers(mesh, problem.terms.boundary.shape)
        shares = _EFFECTIVITY * lost + problem.degree**2 * squares
        self._cells = np.flatnonzero(shares)
        self._volumes = (shares * quadrature(mesh, 1)[1].sum(axis=1))[self._cells]

    def __call__(self, dofs: Array, added: Array) -> Array:
        """The squared indicators for a function; `added` is the diffusion of gradient terms."""
        problem, cells = self._problem, self._cells
        values = dofs.reshape(-1, problem.components)[problem.function_space.dofmap.list[cells]]
        slopes, heights = (
            np.ptp(values, axis=1) / self._sizes[cells, None],
            np.abs(values).max(axis=1),
        )
        diffusions = problem.terms.diffusions + added[cells]
        densities = diffusions * (slopes**2 + (heights / self._diameter) ** 2)
        densities += max(problem.terms.least_reaction, 0.0) * heights**2
        squares = np.zeros(len(self._sizes))
        squares[cells] = self._volumes * densities.sum(axis=1)
        return squares
