"""Hierarchical a posteriori error indicators, which need no strong form. All is collective.

The residual r is tested with the basis functions φ of the next degree, and

    η² = safety Σ r(φ)² / a(φ, φ),

with the inner product a of moduli.py. As r vanishes on the problem's own space, one step of
Jacobi's method measures it, up to constants. Each term is divided among the cells as a(φ, φ) is.
See Bank and Smith, "A posteriori error estimates based on hierarchical bases".
"""

from typing import Any

import basix
import numpy as np

from ...energy.variational.conditions import summed_over_ranks
from ...geometry.cells import basis_gradients, cell_nodes, dual_basis, geometry_element, owned_cells
from ...geometry.subspaces import subspaces, unrolled_dofmap
from ...support.parallel import Array
from . import forms
from .assembly import FormIntegrals
from .space import pullback_power

# This makes η about as pessimistic as the residual estimate of a problem with a potential, so that
# `tol` means the same for both.
_SAFETY = 40.0


class HierarchicalEstimator:
    """The squared indicators of the owned cells of one mesh, for the matrices T of moduli.py."""

    def __init__(self, integrals: FormIntegrals, tensor: Array) -> None:
        terms, bound, mesh = integrals.terms, integrals.bound, integrals.terms.space.mesh
        self._space = space = bound.space_of(forms.enriched(terms.space.ufl_element()))
        self._dofmap = unrolled_dofmap(space)[: owned_cells(mesh)]
        self._energies = _basis_energies(integrals, tensor, space)
        nodes = space.dofmap.index_map
        length = (nodes.size_local + nodes.num_ghosts) * space.dofmap.bs
        sums = np.bincount(self._dofmap.ravel(), self._energies.ravel(), length).astype(float)
        self._diagonal = summed_over_ranks(space, sums)
        for condition in terms.conditions:
            self._diagonal[condition.dofs_in(space)] = np.inf

    def __call__(self, contributions: Array) -> Array:
        """The indicators, from this rank's contributions to a residual in the enriched space."""
        corrections = summed_over_ranks(self._space, contributions) / self._diagonal
        return _SAFETY * np.einsum("ci,ci->c", corrections[self._dofmap] ** 2, self._energies)


def _basis_energies(integrals: FormIntegrals, tensor: Array, space: Any) -> Array:
    """About a(φ, φ) on each owned cell, for each of its basis functions."""
    statement, mesh, volumes = integrals.statement, space.mesh, integrals.bound.cell_volumes
    cell, dim = mesh.basix_cell(), mesh.topology.dim
    centre = basix.geometry(cell).mean(axis=0, keepdims=True)
    tangents = basis_gradients(geometry_element(mesh), centre)[:, 0] @ cell_nodes(
        mesh, slice(len(volumes))
    )
    # The factor by which a derivative's mean square exceeds that on the reference cell.
    stretch = np.sum(dual_basis(tangents) ** 2, axis=(1, 2)) / dim
    diagonal, parts = np.einsum("cii->ci", tensor), []
    for sub in subspaces(space):
        element, block = sub.element, sub.element.block_size
        squares = _reference_squares(element, statement.order.max())
        energies = np.zeros((len(volumes), squares.shape[1], block))
        for entry, order in np.ndindex(block, len(squares)):
            components = np.arange(sub.components.start, sub.components.stop)
            components = components[entry : entry + 1] if block == sub.size else components
            if (own := np.isin(statement.component, components) & (statement.order == order)).any():
                factor = volumes * stretch ** (order + pullback_power(element, dim))
                energies[:, :, entry] += np.outer(
                    diagonal[:, own].mean(axis=1) * factor, squares[order]
                )
        parts.append(energies.reshape(len(volumes), element.dim))
    return np.hstack(parts)


def _reference_squares(element: Any, highest: int) -> Array:
    """The mean squares of the basis functions and of their derivatives, by order and function."""
    scalar, cell = element.basix_element, element.cell_type
    points, weights = basix.make_quadrature(cell, 2 * scalar.embedded_superdegree)
    squares = np.einsum(
        "dqnv,q->dn", scalar.tabulate(highest, points) ** 2, weights / weights.sum()
    )
    ends = [len(scalar.tabulate(order, points[:1])) for order in range(highest)]
    return np.array([rows.sum(axis=0) for rows in np.split(squares, ends)])
