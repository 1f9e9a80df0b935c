"""Bounds on the eigenvalues θ of E''(w) v = θ v against the energy's inner product.

Conforming functions show that some lie below -γ, and Crouzeix-Raviart elements that no more than
those lie below γ. All is collective.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import basix
import numpy as np
import scipy.linalg

from ..algebra.petsc_options import PetscOptions
from ..support.parallel import Array, anywhere, total
from .inertia import confirms_inertia
from .polynomial import Interval
from .residual import ROUNDING, products, relative_margin
from .simplices import EPSILON, Piecewise, Simplices, barycentric
from .statement import Statement

# ‖e‖ ≤ C diameter ‖∇e‖ on a simplex if e has mean zero on each side. In one dimension this is
# Wirtinger's inequality; the others are from Liu, "A framework of verified eigenvalue bounds for
# self-adjoint differential operators".
INTERPOLATION = {1: 1 / math.pi, 2: 0.1893, 3: 0.3804}
# The same for the regular tetrahedron with edges of length one. The tests derive it from Liu's.
REGULAR_TETRAHEDRON = 0.152


def highest_in_span(
    statement: Statement, simplices: Simplices, w: Piecewise, modes: Sequence[Piecewise]
) -> float:
    """The largest Rayleigh quotient in the span of k functions: k eigenvalues are no higher."""
    potential, gram = statement.potential, products(statement, simplices, modes)
    bends, margins = np.zeros_like(gram), _bend_margins(statement, simplices, w)
    degree = max(potential.degree(w.degree) - 2 * w.degree, 0) + 2 * modes[0].degree
    for batch in simplices.batches(degree):
        bend = 2 * potential.taylor(batch.values(w), batch.x, 2)[2] + margins[batch.cells, None]
        rows = np.array([batch.values(v).ravel() for v in modes])
        bends += rows * (batch.weights * bend).ravel() @ rows.T
    bent = scipy.linalg.eigvalsh(total(simplices.comm, bends), gram)[-1]
    # A norm in the span exceeds the computed one by this fraction at most.
    noise = math.hypot(*map(simplices.cancellation, modes))
    error = noise / math.sqrt(scipy.linalg.eigvalsh(gram)[0])
    error += relative_margin(statement, simplices)
    return float(1 + bent / (1 + error) ** 2)


def _bend_margins(statement: Statement, simplices: Simplices, w: Piecewise) -> Array:
    """For each cell, the margin for rounding in F''(w), from the sizes of its terms."""
    x = [side.size for side in simplices.boxes]
    half = statement.potential.taylor(simplices.bounds(w).size, x, 2, absolute=True)[2]
    return 2 * half * (ROUNDING + simplices.distortion)


class LowerForm:
    """A matrix that has at least as many eigenvalues up to zero as E''(w) has below γ.

    Attributes:
        bend: The bounds of F''(w) on each cell.
        reach: The square of each cell's interpolation constant.
    """

    def __init__(
        self, statement: Statement, simplices: Simplices, w: Piecewise, options: PetscOptions
    ) -> None:
        self._solvers = simplices.solvers(simplices.facets.length, options)
        self._statement, self._simplices, self._w = statement, simplices, w
        half = statement.potential.taylor(simplices.bounds(w), simplices.boxes, 2)[2]
        self._margins = _bend_margins(statement, simplices, w)
        self.bend = 2 * Interval.of(half) + Interval(-self._margins, self._margins)
        self.reach = interpolation_constants(simplices.corners @ simplices.stretch) ** 2

    def strain(self, gap: float) -> Array:
        """For each cell a number that must be below one for the bound to hold at this γ."""
        return -self._weight(gap).low * self.reach / (1 - gap)

    def count(self, gap: float) -> int | None:
        """The least count below γ = `gap` that rounding allows; `None` if the cells are too large.

        It guides the search, and proves nothing.
        """
        if anywhere(self._simplices.comm, ~(self.strain(gap) < 1)):
            return None
        blocks, rounding = self._blocks(gap)
        return self._solvers.counting(self._simplices.facets.matrix(blocks + rounding))[1]

    def confirms(self, gap: float, count: int) -> bool:
        """Whether at most `count` eigenvalues of the Hessian provably lie below γ = `gap`."""
        if anywhere(self._simplices.comm, ~(self.strain(gap) < 1)):
            return False
        blocks, rounding = self._blocks(gap)
        return confirms_inertia(self._simplices.facets.matrix(blocks - rounding), count)

    def _blocks(self, gap: float) -> tuple[Array, Array]:
        """The cells' matrices, and semidefinite ones that bound their errors and the assembly's."""
        share, weight = 1 - gap, self._weight(gap)
        stiffness, mass, bent = self._matrices
        # What the interpolation error can take from the weight m is m² / (β + m), convex in m.
        beta = share / self.reach
        loss = np.maximum(*(m**2 / (beta + m) for m in (weight.low, weight.high)))
        varying = (share * self._statement.reaction - loss)[:, None, None] * mass + bent
        # Or it leaves βm / (β + m), which rises with m: the better choice in a coarse stiff cell.
        least = beta * weight.low / (beta + weight.low)
        even = least[:, None, None] * mass
        better = np.einsum("cii->c", even - varying) > 0
        blocks = share * stiffness + np.where(better[:, None, None], even, varying)
        simplices, sides = self._simplices, np.eye(blocks.shape[1])
        distortion = simplices.distortion + 2 * self._statement.stretch_error
        # A slope sums dim terms of at most dim ‖J⁻¹‖ each. With the products and sums that follow,
        # an entry is rounded fewer than 20 times by ε/2, and a row has dim + 1 entries.
        slopes = simplices.dim * np.linalg.norm(np.abs(simplices.inverses).sum(axis=1), axis=1)
        entries = 10 * EPSILON * len(sides) * simplices.volumes * slopes**2
        sizes = self.bend.size + self._statement.reaction + np.where(better, np.abs(least), loss)
        lower_order = (ROUNDING + distortion) * sizes + self._margins
        diagonal = share * entries + lower_order * np.einsum("cii->c", mass)
        rounding = share * distortion[:, None, None] * stiffness + diagonal[:, None, None] * sides
        return _symmetric(blocks), _symmetric(rounding)

    def _weight(self, gap: float) -> Interval:
        """The m in E''(w)(v, v) - γ ‖v‖² = ∫ (1 - γ) |∇v|² + m v²."""
        return self.bend + (1 - gap) * self._statement.reaction

    @cached_property
    def _matrices(self) -> tuple[Array, Array, Array]:
        """Each cell's ∫ ∇φ · ∇ψ, ∫ φ ψ and ∫ F''(w) φ ψ."""
        simplices, potential, w = self._simplices, self._statement.potential, self._w
        ends = _linear_functions(simplices.dim, basix.geometry(simplices.cell))
        slopes = (ends[1:] - ends[:1]).T @ simplices.inverses
        stiffness = simplices.volumes[:, None, None] * (slopes @ slopes.swapaxes(1, 2))
        mass, bent = np.zeros((2, *stiffness.shape))
        for batch in simplices.batches(max(potential.degree(w.degree) - 2 * w.degree, 0) + 2):
            table = _linear_functions(simplices.dim, batch.rule.points)
            pairs = table[:, :, None] * table[:, None]
            bend = 2 * potential.taylor(batch.values(w), batch.x, 2)[2]
            mass[batch.cells] = np.tensordot(batch.weights, pairs, 1)
            bent[batch.cells] = np.tensordot(batch.weights * bend, pairs, 1)
        return stiffness, mass, bent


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


def _symmetric(blocks: Array) -> Array:
    return (blocks + blocks.swapaxes(1, 2)) / 2


def _linear_functions(dim: int, points: Array) -> Array:
    """At reference points, those with mean one on one side and mean zero on the others."""
    return barycentric(points) if dim == 1 else 1 - dim * barycentric(points)
