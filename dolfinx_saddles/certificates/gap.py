"""Bounds on the eigenvalues θ of E''(w) v = θ v in the energy inner product. All is collective.

By the Rayleigh-Ritz principle, m conforming functions show that m eigenvalues are at most -γ.
Crouzeix-Raviart elements give lower bounds, and show that at most m eigenvalues are below γ.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import basix
import numpy as np
import scipy.linalg

from ..algebra.petsc_options import PetscOptions
from ..support.errors import ConvergenceError
from ..support.parallel import Array, anywhere, total
from .inertia import confirms_inertia
from .polynomial import Interval
from .residual import ROUNDING, products, relative_margin
from .semilinear import SemilinearProblem
from .simplices import EPSILON, Piecewise, Simplices, barycentric, symmetrised

# ‖e‖ ≤ C diameter ‖∇e‖ on a simplex if e has mean zero on each side. In one dimension this is
# Wirtinger's inequality; the others are from Liu, "A framework of verified eigenvalue bounds for
# self-adjoint differential operators".
INTERPOLATION = {1: 1 / math.pi, 2: 0.1893, 3: 0.3804}
# The constant C of the regular tetrahedron with unit edges. The tests derive it from Liu's.
REGULAR_TETRAHEDRON = 0.152
# The least γ that is accepted, which is far above the margin for its rounding.
_MIN_GAP = 1e-5


def require_gap(gap: float) -> None:
    """Refuse an eigenvalue that is too near zero to be distinguished from it."""
    if not gap >= _MIN_GAP:
        raise ConvergenceError(
            f"The Hessian must be invertible, but an eigenvalue in the energy norm is only "
            f"{max(gap, 0.0):.1e} from zero, where {_MIN_GAP:.0e} is needed: the solution has "
            "nullity, or nearly so. Move away from the fold or branch point."
        )


def rayleigh_ritz_bound(
    pde: SemilinearProblem, simplices: Simplices, w: Piecewise, modes: Sequence[Piecewise]
) -> float:
    """The largest Rayleigh quotient on the span of k modes, which bounds θ_k from above."""
    potential, gram = pde.potential, products(pde, simplices, modes)
    weighted_mass, margins = np.zeros_like(gram), _d2f_margins(pde, simplices, w)
    degree = max(potential.degree(w.degree) - 2 * w.degree, 0) + 2 * modes[0].degree
    for batch in simplices.batches(degree):
        d2f = 2 * potential.taylor(batch.values(w), batch.x, 2)[2] + margins[batch.cells, None]
        rows = np.array([batch.values(v).ravel() for v in modes])
        weighted_mass += rows * (batch.weights * d2f).ravel() @ rows.T
    largest_ratio = scipy.linalg.eigvalsh(total(simplices.comm, weighted_mass), gram)[-1]
    # A norm in the span exceeds the computed one by this fraction at most.
    noise = math.hypot(*map(simplices.gradient_rounding, modes))
    error = noise / math.sqrt(scipy.linalg.eigvalsh(gram)[0])
    error += relative_margin(pde, simplices)
    return float(1 + largest_ratio / (1 + error) ** 2)


def _d2f_margins(pde: SemilinearProblem, simplices: Simplices, w: Piecewise) -> Array:
    """For each cell, the margin for rounding in F''(w), from the sizes of its terms."""
    x = [side.size for side in simplices.boxes]
    half = pde.potential.taylor(simplices.bounds(w).size, x, 2, absolute=True)[2]
    return 2 * half * (ROUNDING + simplices.distortion)


class CrouzeixRaviartBound:
    """A matrix with at least as many eigenvalues up to zero as E''(w) has below γ.

    Split v = Πv + e with the Crouzeix-Raviart interpolant, so that ‖e‖ ≤ C_T ‖∇e‖ on each cell T.
    Put β = (1 - γ)/C_T² and μ = F''(w) + (1 - γ) c. If β + μ > 0, minimising over e gives

        E''(w)(v, v) - γ ‖v‖² ≥ Σ_T ∫_T (1 - γ) |∇Πv|² + βμ/(β + μ) (Πv)².

    Attributes:
        d2f: An enclosure of F''(w) on each cell.
        squared_constants: C_T² for each cell.
    """

    def __init__(
        self, pde: SemilinearProblem, simplices: Simplices, w: Piecewise, options: PetscOptions
    ) -> None:
        self._solvers = simplices.solvers(simplices.facets.length, options)
        self._pde, self._simplices, self._w = pde, simplices, w
        half = pde.potential.taylor(simplices.bounds(w), simplices.boxes, 2)[2]
        self._margins = _d2f_margins(pde, simplices, w)
        self.d2f = 2 * Interval.of(half) + Interval(-self._margins, self._margins)
        self.squared_constants = interpolation_constants(simplices.corners @ simplices.scaling) ** 2

    def coarseness(self, gap: float) -> Array:
        """-min μ/β on each cell, which must be below one for the bound to hold at γ = `gap`."""
        return -self._mu(gap).low * self.squared_constants / (1 - gap)

    def count(self, gap: float) -> int | None:
        """The least count below γ = `gap` that rounding allows; `None` if the cells are too large.

        This count guides the search, and proves nothing.
        """
        if anywhere(self._simplices.comm, ~(self.coarseness(gap) < 1)):
            return None
        blocks, rounding = self._blocks(gap)
        return self._solvers.counting(self._simplices.facets.matrix(blocks + rounding))[1]

    def confirms(self, gap: float, count: int) -> bool:
        """Whether at most `count` eigenvalues of the Hessian provably lie below γ = `gap`."""
        if anywhere(self._simplices.comm, ~(self.coarseness(gap) < 1)):
            return False
        blocks, rounding = self._blocks(gap)
        return confirms_inertia(self._simplices.facets.matrix(blocks - rounding), count)

    def _blocks(self, gap: float) -> tuple[Array, Array]:
        """The element matrices, and semidefinite bounds on their rounding and assembly errors."""
        complement, mu = 1 - gap, self._mu(gap)
        stiffness, mass, weighted_mass = self._matrices
        # βμ/(β + μ) = μ - μ²/(β + μ), and the last term is convex in μ: largest at an end.
        beta = complement / self.squared_constants
        loss = np.maximum(*(end**2 / (beta + end) for end in (mu.low, mu.high)))
        coefficient = complement * self._pde.reaction - loss
        varying = coefficient[:, None, None] * mass + weighted_mass
        # βμ/(β + μ) also rises with μ. Its least value is the better bound in a coarse stiff cell.
        least = beta * mu.low / (beta + mu.low)
        constant = least[:, None, None] * mass
        better = np.einsum("cii->c", constant - varying) > 0
        blocks = complement * stiffness + np.where(better[:, None, None], constant, varying)
        simplices, sides = self._simplices, np.eye(blocks.shape[1])
        distortion = simplices.distortion + 2 * self._pde.scaling_error
        # A derivative sums dim terms of at most dim ‖J⁻¹‖ each. With the operations that follow,
        # an entry is rounded fewer than 20 times by ε/2, and a row has dim + 1 entries.
        derivatives = simplices.dim * np.linalg.norm(np.abs(simplices.inverses).sum(axis=1), axis=1)
        entries = 10 * EPSILON * len(sides) * simplices.volumes * derivatives**2
        sizes = self.d2f.size + self._pde.reaction + np.where(better, np.abs(least), loss)
        lower_order = (ROUNDING + distortion) * sizes + self._margins
        diagonal = complement * entries + lower_order * np.einsum("cii->c", mass)
        rounding = (
            complement * distortion[:, None, None] * stiffness + diagonal[:, None, None] * sides
        )
        return symmetrised(blocks), symmetrised(rounding)

    def _mu(self, gap: float) -> Interval:
        """An enclosure of the μ in E''(w)(v, v) - γ ‖v‖² = ∫ (1 - γ) |∇v|² + μ v²."""
        return self.d2f + (1 - gap) * self._pde.reaction

    @cached_property
    def _matrices(self) -> tuple[Array, Array, Array]:
        """Each cell's ∫ ∇φ · ∇ψ, ∫ φ ψ and ∫ F''(w) φ ψ."""
        simplices, potential, w = self._simplices, self._pde.potential, self._w
        ends = _crouzeix_raviart_basis(simplices.dim, basix.geometry(simplices.cell))
        derivatives = (ends[1:] - ends[:1]).T @ simplices.inverses
        stiffness = simplices.volumes[:, None, None] * (derivatives @ derivatives.swapaxes(1, 2))
        mass, weighted_mass = np.zeros((2, *stiffness.shape))
        for batch in simplices.batches(max(potential.degree(w.degree) - 2 * w.degree, 0) + 2):
            table = _crouzeix_raviart_basis(simplices.dim, batch.rule.points)
            pairs = table[:, :, None] * table[:, None]
            d2f = 2 * potential.taylor(batch.values(w), batch.x, 2)[2]
            mass[batch.cells] = np.tensordot(batch.weights, pairs, 1)
            weighted_mass[batch.cells] = np.tensordot(batch.weights * d2f, pairs, 1)
        return stiffness, mass, weighted_mass


def interpolation_constants(corners: Array) -> Array:
    """For each simplex, a C with ‖e‖ ≤ C ‖∇e‖ if e has mean zero on each side."""
    dim = corners.shape[2]
    first, second = np.triu_indices(dim + 1, 1)
    edges = corners[:, first] - corners[:, second]
    general = INTERPOLATION[dim] * np.linalg.norm(edges, axis=2).max(axis=1)
    if dim < 3:
        return general
    # The edges e of the regular one have Σ e eᵀ = 2 I, so this is the norm of the map from it.
    stretches = np.sqrt(np.linalg.eigvalsh(edges.swapaxes(1, 2) @ edges)[:, -1] / 2)
    return np.minimum(general, REGULAR_TETRAHEDRON * stretches)


def _crouzeix_raviart_basis(dim: int, points: Array) -> Array:
    """The Crouzeix-Raviart basis at reference points: mean one on one facet, zero on the rest."""
    return barycentric(points) if dim == 1 else 1 - dim * barycentric(points)
