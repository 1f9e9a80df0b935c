"""Hierarchical a posteriori error indicators, which need no strong form. All is collective.

The residual r is tested with the basis functions φ of the next degree, and

    η² = safety Σ r(φ)² / a(φ, φ),

with the inner product a of moduli.py. As r vanishes on the problem's own space, one step of
Jacobi's method measures it, up to constants. Each term is divided among the cells as a(φ, φ) is.
See Bank and Smith, "A posteriori error estimates based on hierarchical bases".
"""

from collections.abc import Callable
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from ...energy.nodal import contact, nodes_of
from ...energy.variational.conditions import summed_over_ranks
from ...energy.variational.terms import FormTerms
from ...geometry.cells import basis_gradients, cell_nodes, dual_basis, geometry_element, owned_cells
from ...geometry.subspaces import interpolate_subspaces, subspaces, unrolled_dofmap
from ...support.parallel import Array
from . import forms
from .assembly import FormIntegrals
from .space import pullback_power

# This makes η about as pessimistic as the residual estimate of a problem with a potential, so that
# `tol` means the same for both.
_SAFETY = 40.0
# An interpolant of ones is within this of one.
_ROUNDING = 1e-9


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

    def __call__(
        self, contributions: Array, confine: Callable[[Any, Array], Array] | None = None
    ) -> Array:
        """The indicators, from this rank's contributions to a residual in the enriched space.

        Args:
            confine: Given that space and the corrections, makes them meet the nodes' constraints.
        """
        corrections = summed_over_ranks(self._space, contributions) / self._diagonal
        if confine is not None:
            corrections = np.where(np.isinf(self._diagonal), 0.0, confine(self._space, corrections))
        return _SAFETY * np.einsum("ci,ci->c", corrections[self._dofmap] ** 2, self._energies)


def confined(
    terms: FormTerms,
    u: fem.Function,
    space: fem.FunctionSpace,
    corrections: Array,
    *,
    of_mode: bool,
) -> Array:
    """Corrections, which are to be subtracted, within the bounds or tangent to the unit sphere.

    See Kornhuber and Zou, "Efficient and reliable hierarchical error estimates for the
    discretization error of elliptic obstacle problems".
    """
    values = interpolate_subspaces(u, space, "u")
    for sub, own in zip(subspaces(terms.space), subspaces(space), strict=True):
        if sub in terms.nodal.unit:
            dofs = nodes_of(space, own)[0]
            normals = values[dofs] / np.linalg.norm(values[dofs], axis=1, keepdims=True)
            corrections[dofs] -= np.vecdot(corrections[dofs], normals)[:, None] * normals
    if not terms.nodal.bounds:
        return corrections
    in_contact = interpolate_subspaces(contact(terms.limits, u), space, "u") > 1 - _ROUNDING
    if of_mode:
        return np.where(in_contact, 0.0, corrections)
    low, high = terms.nodal.at_dofs(space, terms.parameter_values)
    # In contact u belongs on the bound, which it may miss between its own nodes.
    nearer = np.where(values - low < high - values, low, high)
    corrections = np.where(in_contact & np.isfinite(nearer), values - nearer, corrections)
    return values - np.clip(values - corrections, low, high)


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
