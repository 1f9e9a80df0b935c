"""The energy of a function, and a bound on the dual norm of its derivative. All is collective."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import basix
import numpy as np

from ..algebra.petsc_options import PetscOptions
from ..support.parallel import Array, largest, root_sum, total
from .flux import equilibrated
from .simplices import Batch, Piecewise, Simplices
from .statement import Statement

# The margin for rounding in a sum, as a share of its terms' sizes. It is far above the
# arithmetic's ε, since the quadratures of the highest degrees are off by a fifth of this.
ROUNDING = 1e-10


class Residual(NamedTuple):
    """A bound on ‖E'(w)‖, the margin for rounding within it, and the cells' squared parts."""

    bound: float
    margin: float
    squares: Array


def residual(
    statement: Statement,
    simplices: Simplices,
    w: Piecewise,
    friedrichs: float,
    options: PetscOptions,
) -> Residual:
    """By Prager and Synge's argument; `friedrichs` bounds the L² norm by the energy norm."""
    potential, reaction, comm = statement.potential, statement.reaction, simplices.comm
    degree = max(potential.degree(w.degree) - w.degree, w.degree)

    def force(batch: Batch) -> Array:
        u = batch.values(w)
        return reaction * u + potential.taylor(u, batch.x, 1)[1]

    simplices = Simplices(simplices.mesh, simplices.stretch, ordered=True)
    w = w.within(basix.geometry(simplices.cell)[simplices.order])
    flux = equilibrated(simplices, w, force, degree, options)
    misfits, oscillations, means, sizes = np.zeros((4, simplices.count))
    for batch in simplices.batches(2 * flux.space.degree):
        gradient, u = batch.gradient(w), np.abs(batch.values(w))
        misfits[batch.cells] = batch.integrals(np.sum((gradient - flux.values(batch)) ** 2, axis=0))
        terms = reaction * u + potential.taylor(u, np.abs(batch.x), 1, absolute=True)[1]
        sizes[batch.cells] = batch.integrals(
            np.sum(gradient**2, axis=0) + (friedrichs * terms) ** 2
        )
    divergence = flux.divergence
    for batch in simplices.batches(2 * degree):
        missed = force(batch) - batch.values(divergence)
        means[batch.cells] = mean = batch.integrals(missed) / simplices.volumes[batch.cells]
        oscillations[batch.cells] = batch.integrals((missed - mean[:, None]) ** 2)
    # Payne and Weinberger's constant for a convex cell.
    squares = (np.sqrt(misfits) + simplices.diameters / math.pi * np.sqrt(oscillations)) ** 2
    relative = ROUNDING + statement.stretch_error + simplices.distortion
    margin = root_sum(comm, relative**2 * sizes) + simplices.cancellation(w)
    bound = (
        root_sum(comm, squares) + friedrichs * root_sum(comm, simplices.volumes * means**2) + margin
    )
    return Residual(bound, margin, squares)


def energy(statement: Statement, simplices: Simplices, w: Piecewise) -> tuple[float, float]:
    """E(w), and the margin for its rounding."""
    potential, sums = statement.potential, np.zeros(2)
    for batch in simplices.batches(potential.degree(w.degree)):
        u = batch.values(w)
        sums[0] += batch.integrals(potential.taylor(u, batch.x, 0)[0]).sum()
        sums[1] += batch.integrals(
            potential.taylor(abs(u), abs(batch.x), 0, absolute=True)[0]
        ).sum()
    square, noise = products(statement, simplices, [w])[0, 0], simplices.cancellation(w)
    value, size = total(simplices.comm, sums) + square / 2
    margin = relative_margin(statement, simplices) * size + noise * (math.sqrt(square) + noise)
    return float(value), float(margin)


def distance(statement: Statement, simplices: Simplices, a: Piecewise, b: Piecewise) -> float:
    """‖a - b‖, with the margin for rounding."""
    sums = np.zeros(2)
    for batch in simplices.batches(2 * max(a.degree, b.degree)):
        first, second = (_weighted(statement, batch, u) for u in (a, b))
        sums += np.sum((first - second) ** 2), np.sum(first**2)
    gap, size = np.sqrt(total(simplices.comm, sums))
    noise = simplices.cancellation(a) + simplices.cancellation(b)
    return float(gap + relative_margin(statement, simplices) * size + noise)


def relative_margin(statement: Statement, simplices: Simplices) -> float:
    """The margin for rounding in an integral over these cells, relative to its terms' sizes."""
    return ROUNDING + statement.stretch_error + largest(simplices.comm, simplices.distortion)


def products(statement: Statement, simplices: Simplices, functions: Sequence[Piecewise]) -> Array:
    """The matrix of the inner products that belong to the energy norm."""
    gram = np.zeros((len(functions), len(functions)))
    for batch in simplices.batches(2 * max(u.degree for u in functions)):
        rows = np.array([_weighted(statement, batch, u) for u in functions])
        gram += rows @ rows.T
    return total(simplices.comm, gram)


def _weighted(statement: Statement, batch: Batch, u: Piecewise) -> Array:
    """A vector whose squared length is the cells' part of ‖u‖²."""
    parts = [*batch.gradient(u), math.sqrt(statement.reaction) * batch.values(u)]
    return (np.sqrt(batch.weights) * np.array(parts)).ravel()
