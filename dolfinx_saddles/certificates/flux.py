"""An equilibrated flux: a Raviart-Thomas field σ near ∇w, with div σ near the source cw + F'(w).

The proof needs only σ ∈ H(div), which the final averaging ensures whatever the solver's error.
Everything else serves to make the bound on the residual small.
"""

from collections.abc import Callable
from typing import NamedTuple

import basix
import numpy as np
import scipy.linalg

from ..algebra.petsc_options import PetscOptions
from ..support.parallel import Array, deliver, fetch
from .simplices import CellBatch, Facets, Piecewise, Simplices, symmetrised

Source = Callable[[CellBatch], Array]


class RaviartThomas:
    """The Raviart-Thomas basis on the reference cell; the facets' functions come first.

    Attributes:
        per_facet: The number of basis functions on each facet.
        rule: A quadrature that is exact for products of basis functions.
        values: The basis at the rule's points, with shape (component, point, function).
        scalars: A discontinuous element with an orthonormal basis, which spans the divergences.
        divergences: The divergences in that basis, with one column per function.
    """

    def __init__(self, simplices: Simplices, degree: int) -> None:
        self.degree, self._cell, self._dim = degree, simplices.cell, simplices.dim
        families, variants = basix.ElementFamily, basix.LagrangeVariant
        if self._dim == 1:
            element = basix.create_element(families.P, self._cell, degree, variants.gll_warped)
        else:
            element = basix.create_element(families.RT, self._cell, degree, variants.legendre)
        self.per_facet = len(element.entity_dofs[self._dim - 1][0])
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
    space: RaviartThomas
    rows: Array

    def values(self, batch: CellBatch) -> Array:
        """The values by the Piola map; the batch must use the space's own rule."""
        assert batch.rule is self.space.rule
        jacobians = self.simplices.jacobians[batch.cells]
        rows = self.rows[batch.cells] / np.linalg.det(jacobians)[:, None]
        return np.einsum("cyr,rcq->ycq", jacobians, rows @ self.space.values.swapaxes(1, 2))

    @property
    def divergence(self) -> Piecewise:
        """The divergence with respect to y."""
        rows = self.rows @ self.space.divergences.T
        determinants = np.linalg.det(self.simplices.jacobians)
        return Piecewise(self.space.scalars, rows / determinants[:, None])


def equilibrated(
    simplices: Simplices, w: Piecewise, source: Source, source_degree: int, options: PetscOptions
) -> Flux:
    """Minimise ‖σ - ∇w‖ subject to div σ = the projection of the source. Collective.

    The mixed problem is hybridised: local solves on the cells are coupled by Lagrange multipliers
    on the facets. The simplices must be `ordered`.
    """
    # One degree more makes the bound nearly exact.
    space = RaviartThomas(simplices, w.degree + 1)
    facets, per_facet = simplices.facets, space.per_facet
    sides = per_facet * (simplices.dim + 1)
    orientations = np.sign(np.linalg.det(simplices.jacobians))
    signs = orientations[:, None] * np.repeat(space.outward, per_facet)
    local, responses, kernel = _cellwise(simplices, space, w, source, source_degree, signs)

    blocks = signs[..., None] * (kernel[:sides] @ responses)
    solvers = simplices.solvers(per_facet * facets.length, options)
    solve = solvers.direct(facets.matrix(symmetrised(blocks)))
    jumps = _facet_sums(facets, per_facet, signs * local[:, :sides])
    multipliers = _facet_values(facets, per_facet, solve(jumps))
    rows = local - (responses @ multipliers[..., None])[..., 0] @ kernel.T

    means = _facet_values(facets, per_facet, _facet_sums(facets, per_facet, rows[:, :sides]) / 2)
    rows[:, :sides] = np.where(facets.unknowns(per_facet) >= 0, means, rows[:, :sides])
    return Flux(simplices, space, rows)


def _cellwise(
    simplices: Simplices,
    space: RaviartThomas,
    w: Piecewise,
    source: Source,
    source_degree: int,
    signs: Array,
) -> tuple[Array, Array, Array]:
    """Solve the local problems of the hybridised method.

    Returns:
        Each cell's minimiser for zero multipliers; its change with each multiplier, in a basis of
            the divergence-free fields; and that basis, as columns.
    """
    rule, values, moments = space.rule, space.values, space.divergences
    kernel, lifting = scipy.linalg.null_space(moments), np.linalg.pinv(moments)
    tests = (values @ kernel).swapaxes(1, 2) * rule.weights
    products, loads = tests[:, None] @ values, np.sum(tests @ rule.derivatives(w.element), axis=0).T

    determinants = np.linalg.det(simplices.jacobians)
    local = np.empty((simplices.count, len(kernel)))
    for batch in simplices.batches(source_degree + space.degree):
        projected = source(batch) * batch.rule.weights @ batch.rule.values(space.scalars)
        local[batch.cells] = determinants[batch.cells, None] * projected @ lifting.T

    responses = np.empty((simplices.count, kernel.shape[1], signs.shape[1]))
    for batch in simplices.batches(2 * space.degree):
        cells = batch.cells
        jacobians, sizes = simplices.jacobians[cells], np.abs(determinants[cells])
        mass = np.tensordot(jacobians.swapaxes(1, 2) @ jacobians / sizes[:, None, None], products)
        right = np.sign(determinants[cells, None]) * (w.rows[cells] @ loads)
        right -= (mass @ local[cells, :, None])[..., 0]
        couplings = signs[cells, None] * kernel[: signs.shape[1]].T
        columns = np.concatenate([right[..., None], couplings], axis=2)
        solved = np.linalg.solve(mass @ kernel, columns)
        local[cells] += solved[..., 0] @ kernel.T
        responses[cells] = solved[..., 1:]
    return local, responses, kernel


def _facet_sums(facets: Facets, per_facet: int, rows: Array) -> Array:
    """For each owned facet unknown, the sum of the entries of its two cells."""
    unknowns, length = facets.unknowns(per_facet), per_facet * facets.length
    inner = unknowns >= 0
    places, entries = deliver(facets.comm, length, unknowns[inner], rows[inner])
    return np.bincount(places, entries, length).astype(float)


def _facet_values(facets: Facets, per_facet: int, owned: Array) -> Array:
    """For each cell the values of its unknowns, and zero on the boundary."""
    unknowns = facets.unknowns(per_facet)
    rows = np.zeros(unknowns.shape)
    rows[unknowns >= 0] = fetch(facets.comm, owned, unknowns[unknowns >= 0])
    return rows
