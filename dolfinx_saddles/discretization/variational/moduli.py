"""The inner product that an energy suggests: ∫ jet(w) · T jet(v), with a matrix T on each cell.

T comes from the *moduli*, the cell's mean of the second derivatives of the density by the jet. With
the primal entries of the jet first, they are [[G, bᵀ], [b, -C]].

- The primal block of T is |G| + Σ b_d b_dᵀ / c_d, summed over the dual entries d. The first term
  keeps the soft modes of an elastic body, and the materials of each region. The second is that of
  an augmented Lagrangian: it gives H(div) for a flux whose divergence is constrained.
- The dual block is diagonal, with c_d = C_dd + Σ b_dj² / σ_j, where σ_j is the stiffness of the
  component of entry j. This is the Schur complement for functions of the domain's scale.

The curvature ∂²F/∂u² of a field that has derivatives in the energy is left out, unless it is
coupled to those. scales.py adds its mean to the metric. All of this is collective.
"""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...energy.variational.statement import Statement
from ...support.parallel import Array, anywhere, total
from ..elements.moduli import OPTIONS


class JetProduct(NamedTuple):
    """T on each owned cell, and for each component two means over the domain.

    Attributes:
        derivatives: That of T's diagonal in the derivatives, for functions of the domain's scale.
        values: That of its entry for the values.
    """

    tensor: Array
    derivatives: Array
    values: Array


class ModuliAverages:
    """Averages and rescales moduli on one mesh.

    Args:
        volumes: The measure of each owned cell.
        diameter: The length by which derivatives are made comparable with values.
    """

    def __init__(
        self, statement: Statement, comm: MPI.Intracomm, volumes: Array, diameter: float
    ) -> None:
        self._statement, self._comm = statement, comm
        self._fractions = volumes / total(comm, volumes.sum())
        self._component, self._order = component, order = statement.component, statement.order
        self._is_dual, self._count = statement.is_dual[component], len(statement.is_dual)
        self._units = np.outer(diameter**-order, diameter**-order)
        # The mean over the entries of one order, summed over the orders of each component.
        alike = (component[:, None] == component) & (order[:, None] == order)
        self._averaging = alike / alike.sum(axis=1)
        self._summing = np.eye(self._count)[component] / alike.sum(axis=1)[:, None]

    def mean(self, cells: Array) -> Array:
        """The mean over the domain of an array with a row for each owned cell."""
        return total(self._comm, np.tensordot(self._fractions, cells, 1))

    def curvatures(self, moduli: Sequence[Array]) -> Array:
        """For each component the mean of |∂²F/∂u²|, at the state where that is largest."""
        diagonals = (np.abs(_diagonal(each)[:, : self._count]) for each in moduli)
        return np.max([self.mean(diagonal) for diagonal in diagonals], axis=0)

    def product(self, moduli: Sequence[Array]) -> JetProduct:
        """T for the moduli at some states."""
        scaled = [each * self._units for each in moduli]
        tensor = np.mean([*map(self._absolute, scaled)], axis=0)
        if not self._statement.has_fixed_moduli:
            tensor = (tensor + OPTIONS.mixing * self.mean(tensor)) / (1 + OPTIONS.mixing)
        if self._is_dual.any():
            self._add_duals(tensor, scaled[0])
        diagonal, is_derivative = _diagonal(tensor), self._order > 0
        stiffness = (diagonal * is_derivative) @ self._summing
        # No direction is without stiffness, nor any region.
        least = stiffness + OPTIONS.softest * self.mean(stiffness)
        diagonal += OPTIONS.softest * least[:, self._component] * is_derivative
        values = self.mean(diagonal[:, : self._count])
        diagonal[:, : self._count] += OPTIONS.softest * values
        return JetProduct(tensor / self._units, self.mean(stiffness), values)

    def _absolute(self, moduli: Array) -> Array:
        """|G|, taken after a diagonal scaling, so that it depends on no unit."""
        sizes, primal, is_value = self.mean(np.abs(moduli)), ~self._is_dual, self._order == 0
        sizes *= np.outer(primal, primal)
        squares = self._averaging @ np.diag(sizes)
        stiffness = ((np.diag(sizes) * ~is_value) @ self._summing)[self._component]
        couplings = np.divide(sizes**2, squares, out=0 * sizes, where=~is_value & (squares > 0))
        kept = sizes.any(axis=1) & ~(is_value & (stiffness > 0) & ~couplings.any(axis=1))
        squares = np.where(is_value, squares + stiffness + couplings.sum(axis=1), squares)
        squares = np.where(
            squares > 0, squares, np.where(stiffness > 0, stiffness, sizes.max(axis=1))
        )
        coupled = np.flatnonzero(kept & ((sizes - np.diag(np.diag(sizes))) @ kept > 0))
        result = np.zeros_like(moduli)
        _diagonal(result)[:] = np.abs(_diagonal(moduli)) * kept
        if len(coupled) and len(moduli):
            scaling = np.sqrt(np.outer(squares[coupled], squares[coupled]))
            blocks = moduli[:, coupled[:, None], coupled] / scaling
            # Most energies have constant moduli, and then one cell does for all.
            uniform = np.ptp(blocks, axis=0).max() <= OPTIONS.softest**2 * np.abs(blocks[0]).max()
            values, axes = np.linalg.eigh(blocks[:1] if uniform else blocks)
            blocks = axes * np.abs(values)[:, None] @ axes.swapaxes(1, 2)
            result[:, coupled[:, None], coupled] = blocks * scaling
        return result

    def _add_duals(self, tensor: Array, moduli: Array) -> None:
        dual = np.flatnonzero(self._is_dual)
        rows, own = moduli[:, dual] * ~self._is_dual, np.abs(_diagonal(moduli)) * self._is_dual

        def schur() -> Array:
            stiffness = _diagonal(tensor) @ self._summing
            stiffness = (stiffness + OPTIONS.softest * self.mean(stiffness))[:, self._component]
            inverse = np.divide(1, stiffness, out=0 * stiffness, where=stiffness > 0)
            return np.einsum("cdj,cj->cd", rows**2, inverse)

        compliance = (own @ self._summing)[:, self._component[dual]] + schur()
        inverse = np.divide(1, compliance, out=0 * compliance, where=compliance > 0)
        # A field that has no moduli of its own, as in a mixed plate, has a stiffness only now.
        lacking = self.mean(_diagonal(tensor)) @ self._summing == 0
        before = schur()
        tensor += np.einsum("cdi,cd,cdj->cij", rows, inverse, rows, optimize=True)
        terms = schur() if (lacking & ~self._statement.is_dual).any() else before
        tensor[:, dual, dual] = own[:, dual] + terms

    def require_convex(self, moduli: Array) -> None:
        """Refuse a subspace in which the energy is concave at every state, and that is not dual."""
        statement, diagonal = self._statement, _diagonal(moduli)
        for sub in statement.primal if len(statement.subspaces) > 1 else ():
            own = (sub.components.start <= self._component) & (
                self._component < sub.components.stop
            )
            present = own & (self.mean(np.abs(diagonal)) > 0)
            highest = diagonal[:, present & (self._order == self._order[present].max(initial=0))]
            concave = anywhere(self._comm, highest < 0) and not anywhere(self._comm, highest > 0)
            degrees = (statement.degree_in(i.integrand(), [sub]) for i in statement.cell_integrals)
            if concave and max(degrees) <= 2:
                raise ValueError(
                    f"The energy is concave in the subspace {sub.path[0]} of u, so its index would "
                    f"grow with the mesh. To maximise over it, give dual=({sub.path[0]},)."
                )


def _diagonal(matrices: Array) -> Array:
    """A writeable view of the diagonals."""
    return np.einsum("cii->ci", matrices)
