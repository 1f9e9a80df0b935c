"""The energy of a function, and a bound on the dual norm of its derivative. All is collective."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import basix
import numpy as np

from ..algebra.petsc_options import PetscOptions
from ..support.parallel import Array, largest, root_sum, total
from .flux import equilibrated
from .semilinear import SemilinearProblem
from .simplices import CellBatch, Piecewise, Simplices

# The margin for rounding in a sum, relative to the sizes of its terms. It is far above the
# machine's ε, since the quadratures of the highest degrees have a fifth of this error.
ROUNDING = 1e-10


class ResidualBound(NamedTuple):
    """A bound δ on ‖E'(w)‖, its margin for rounding, and the cells' squared indicators."""

    bound: float
    margin: float
    squares: Array


def residual(
    pde: SemilinearProblem,
    simplices: Simplices,
    w: Piecewise,
    friedrichs: float,
    options: PetscOptions,
) -> ResidualBound:
    """Bound the dual norm ‖E'(w)‖ with an equilibrated flux σ, after Prager and Synge.

    Let e = cw + F'(w) - div σ have the mean ē on each cell T of diameter h. Then

        ‖E'(w)‖ ≤ (Σ_T (‖∇w - σ‖_T + h/π ‖e - ē‖_T)²)^½ + C₂ ‖ē‖,

    where C₂ = `friedrichs` bounds the L² norm by the energy norm.
    """
    potential, reaction, comm = pde.potential, pde.reaction, simplices.comm
    degree = max(potential.degree(w.degree) - w.degree, w.degree)

    def source(batch: CellBatch) -> Array:
        u = batch.values(w)
        return reaction * u + potential.taylor(u, batch.x, 1)[1]

    simplices = Simplices(simplices.mesh, simplices.scaling, ordered=True)
    w = w.within(basix.geometry(simplices.cell)[simplices.order])
    flux = equilibrated(simplices, w, source, degree, options)
    flux_errors, oscillations, means, sizes = np.zeros((4, simplices.count))
    for batch in simplices.batches(2 * flux.space.degree):
        gradient, u = batch.gradient(w), np.abs(batch.values(w))
        difference = gradient - flux.values(batch)
        flux_errors[batch.cells] = batch.integrals(np.sum(difference**2, axis=0))
        terms = reaction * u + potential.taylor(u, np.abs(batch.x), 1, absolute=True)[1]
        sizes[batch.cells] = batch.integrals(
            np.sum(gradient**2, axis=0) + (friedrichs * terms) ** 2
        )
    divergence = flux.divergence
    for batch in simplices.batches(2 * degree):
        defect = source(batch) - batch.values(divergence)
        means[batch.cells] = mean = batch.integrals(defect) / simplices.volumes[batch.cells]
        oscillations[batch.cells] = batch.integrals((defect - mean[:, None]) ** 2)
    # Payne and Weinberger's constant for a convex cell.
    squares = (np.sqrt(flux_errors) + simplices.diameters / math.pi * np.sqrt(oscillations)) ** 2
    relative = ROUNDING + pde.scaling_error + simplices.distortion
    margin = root_sum(comm, relative**2 * sizes) + simplices.gradient_rounding(w)
    mean_term = friedrichs * root_sum(comm, simplices.volumes * means**2)
    return ResidualBound(root_sum(comm, squares) + mean_term + margin, margin, squares)


def energy(pde: SemilinearProblem, simplices: Simplices, w: Piecewise) -> tuple[float, float]:
    """E(w), and the margin for its rounding."""
    potential, sums = pde.potential, np.zeros(2)
    for batch in simplices.batches(potential.degree(w.degree)):
        u = batch.values(w)
        sums[0] += batch.integrals(potential.taylor(u, batch.x, 0)[0]).sum()
        sizes = potential.taylor(abs(u), abs(batch.x), 0, absolute=True)[0]
        sums[1] += batch.integrals(sizes).sum()
    square, noise = products(pde, simplices, [w])[0, 0], simplices.gradient_rounding(w)
    value, size = total(simplices.comm, sums) + square / 2
    margin = relative_margin(pde, simplices) * size + noise * (math.sqrt(square) + noise)
    return float(value), float(margin)


def distance(pde: SemilinearProblem, simplices: Simplices, a: Piecewise, b: Piecewise) -> float:
    """‖a - b‖, with the margin for rounding."""
    sums = np.zeros(2)
    for batch in simplices.batches(2 * max(a.degree, b.degree)):
        first, second = (_weighted(pde, batch, u) for u in (a, b))
        sums += np.sum((first - second) ** 2), np.sum(first**2)
    gap, size = np.sqrt(total(simplices.comm, sums))
    noise = simplices.gradient_rounding(a) + simplices.gradient_rounding(b)
    return float(gap + relative_margin(pde, simplices) * size + noise)


def relative_margin(pde: SemilinearProblem, simplices: Simplices) -> float:
    """The margin for rounding in an integral over these cells, relative to its terms' sizes."""
    return ROUNDING + pde.scaling_error + largest(simplices.comm, simplices.distortion)


def products(pde: SemilinearProblem, simplices: Simplices, functions: Sequence[Piecewise]) -> Array:
    """The Gram matrix of functions in the energy inner product."""
    gram = np.zeros((len(functions), len(functions)))
    for batch in simplices.batches(2 * max(u.degree for u in functions)):
        rows = np.array([_weighted(pde, batch, u) for u in functions])
        gram += rows @ rows.T
    return total(simplices.comm, gram)


def _weighted(pde: SemilinearProblem, batch: CellBatch, u: Piecewise) -> Array:
    """A vector whose squared length is the cells' part of ‖u‖²."""
    parts = [*batch.gradient(u), math.sqrt(pde.reaction) * batch.values(u)]
    return (np.sqrt(batch.weights) * np.array(parts)).ravel()
