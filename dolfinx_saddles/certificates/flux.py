"""An equilibrated flux: a Raviart-Thomas field near ∇w whose divergence is near the force.

The proof needs only that its normal components are continuous, which the last step here ensures
whatever the solver has left. All else serves to make the residual's bound small.
"""

from collections.abc import Callable
from typing import NamedTuple

import basix
import numpy as np
import scipy.linalg

from ..algebra.petsc_options import PetscOptions
from ..support.parallel import Array, deliver, fetch
from .simplices import Batch, Facets, Piecewise, Simplices


class Space:
    """Raviart-Thomas functions on the reference cell; those of the sides come first.

    Attributes:
        each: How many belong to a side.
        rule: A quadrature that is exact for their products.
        values: Theirs at its points, with shape (component, point, function).
        scalars: An orthonormal basis of their divergences, as an element.
        divergences: Theirs in that basis, one column a function.
    """

    def __init__(self, simplices: Simplices, degree: int) -> None:
        self.degree, self._cell, self._dim = degree, simplices.cell, simplices.dim
        families, variants = basix.ElementFamily, basix.LagrangeVariant
        if self._dim == 1:
            element = basix.create_element(families.P, self._cell, degree, variants.gll_warped)
        else:
            element = basix.create_element(families.RT, self._cell, degree, variants.legendre)
        self.each = len(element.entity_dofs[self._dim - 1][0])
        self.rule = rule = simplices.rule(2 * degree)
        table = element.tabulate(1, rule.points)
        self.values = np.ascontiguousarray(np.moveaxis(table[0], 2, 0))
        self.scalars = basix.create_element(
            families.P, self._cell, degree - 1, variants.legendre, discontinuous=True
        )
        tests = rule.values(self.scalars).T * rule.weights
        self.divergences = tests @ np.einsum("dqnd->qn", table[1:])

    @property
    def outward(self) -> Array:
        """For each side 1 if its functions measure the flux that leaves the cell, else -1."""
        if self._dim == 1:
            return np.array([-1.0, 1.0])
        normals = basix.cell.facet_normals(self._cell), basix.cell.facet_outward_normals(self._cell)
        return np.sign(np.sum(normals[0] * normals[1], axis=1))


class Flux(NamedTuple):
    """A field in the coordinates y, as a row of coefficients for each cell."""

    simplices: Simplices
    space: Space
    rows: Array

    def values(self, batch: Batch) -> Array:
        """By Piola's map; the batch must have the space's own rule."""
        assert batch.rule is self.space.rule
        jacobians = self.simplices.jacobians[batch.cells]
        rows = self.rows[batch.cells] / np.linalg.det(jacobians)[:, None]
        return np.einsum("cyr,rcq->ycq", jacobians, rows @ self.space.values.swapaxes(1, 2))

    @property
    def divergence(self) -> Piecewise:
        """That by y."""
        rows = self.rows @ self.space.divergences.T
        return Piecewise(
            self.space.scalars, rows / np.linalg.det(self.simplices.jacobians)[:, None]
        )


def equilibrated(
    simplices: Simplices,
    w: Piecewise,
    force: Callable[[Batch], Array],
    force_degree: int,
    options: PetscOptions,
) -> Flux:
    """The field nearest to ∇w among those whose divergence is the force's projection. Collective.

    The cells must be `ordered`. Each solves for itself, and multipliers on the facets join them.
    """
    # One degree more makes the bound nearly exact.
    space = Space(simplices, w.degree + 1)
    facets, sides = simplices.facets, space.each * (simplices.dim + 1)
    orientations = np.sign(np.linalg.det(simplices.jacobians))
    signs = orientations[:, None] * np.repeat(space.outward, space.each)
    alone, responses, free = _cellwise(simplices, space, w, force, force_degree, signs)

    blocks = signs[..., None] * (free[:sides] @ responses)
    solvers = simplices.solvers(space.each * facets.length, options)
    solve = solvers.direct(facets.matrix((blocks + blocks.swapaxes(1, 2)) / 2))
    jumps = _summed(facets, space.each, signs * alone[:, :sides])
    multipliers = _spread(facets, space.each, solve(jumps))
    rows = alone - (responses @ multipliers[..., None])[..., 0] @ free.T

    means = _spread(facets, space.each, _summed(facets, space.each, rows[:, :sides]) / 2)
    rows[:, :sides] = np.where(facets.unknowns(space.each) >= 0, means, rows[:, :sides])
    return Flux(simplices, space, rows)


def _cellwise(
    simplices: Simplices,
    space: Space,
    w: Piecewise,
    force: Callable[[Batch], Array],
    force_degree: int,
    signs: Array,
) -> tuple[Array, Array, Array]:
    """Each cell's best field by itself; what each multiplier takes from it, in terms of the fields
    without divergence; and those as columns.
    """
    rule, values, moments = space.rule, space.values, space.divergences
    free, lifting = scipy.linalg.null_space(moments), np.linalg.pinv(moments)
    tests = (values @ free).swapaxes(1, 2) * rule.weights
    products, pulls = tests[:, None] @ values, np.sum(tests @ rule.slopes(w.element), axis=0).T

    determinants = np.linalg.det(simplices.jacobians)
    alone = np.empty((simplices.count, len(free)))
    for batch in simplices.batches(force_degree + space.degree):
        projected = force(batch) * batch.rule.weights @ batch.rule.values(space.scalars)
        alone[batch.cells] = determinants[batch.cells, None] * projected @ lifting.T

    responses = np.empty((simplices.count, free.shape[1], signs.shape[1]))
    for batch in simplices.batches(2 * space.degree):
        cells = batch.cells
        jacobians, sizes = simplices.jacobians[cells], np.abs(determinants[cells])
        mass = np.tensordot(jacobians.swapaxes(1, 2) @ jacobians / sizes[:, None, None], products)
        right = np.sign(determinants[cells, None]) * (w.rows[cells] @ pulls)
        right -= (mass @ alone[cells, :, None])[..., 0]
        joints = signs[cells, None] * free[: signs.shape[1]].T
        solved = np.linalg.solve(mass @ free, np.concatenate([right[..., None], joints], axis=2))
        alone[cells] += solved[..., 0] @ free.T
        responses[cells] = solved[..., 1:]
    return alone, responses, free


def _summed(facets: Facets, each: int, rows: Array) -> Array:
    """For the unknowns that this rank owns, the sum of their two cells' entries."""
    unknowns, length = facets.unknowns(each), each * facets.length
    inner = unknowns >= 0
    places, entries = deliver(facets.comm, length, unknowns[inner], rows[inner])
    return np.bincount(places, entries, length).astype(float)


def _spread(facets: Facets, each: int, owned: Array) -> Array:
    """For each cell the values of its unknowns, and zero on the boundary."""
    unknowns = facets.unknowns(each)
    rows = np.zeros(unknowns.shape)
    rows[unknowns >= 0] = fetch(facets.comm, owned, unknowns[unknowns >= 0])
    return rows
