"""The linear system of one implicit step of a flow, which a constant mobility leaves diagonal."""

import numpy as np

from ...algebra.linear import Solve
from ...support.parallel import Array
from ..split import ImplicitSystem
from .integrals import GridIntegrals
from .solves import ScaledKrylov


def implicit_solver(
    integrals: GridIntegrals, system: ImplicitSystem, mobility: Array | None, krylov: ScaledKrylov
) -> Solve:
    """The map from f to δ, where δ + step G (A δ + f) = 0; `mobility` is on the grid."""
    basis, grid = integrals.basis, integrals.grid
    diagonal = basis.eigenvalues + system.added * system.stabilizer.diagonal()
    rates = system.step * basis.laplace if system.conserved else system.step
    if mobility is None:
        response = -rates / (1 + rates * diagonal)
        return lambda f: response * f
    # A mobility counts as zero where an overshoot makes it negative.
    weight = system.step * np.maximum(mobility, 0.0)

    def diffused(mu: Array) -> Array:
        if system.conserved:
            return grid.diffused(weight, mu)
        return grid.analyse(weight * grid.synthesise(mu))

    weights = 1 + mobility.clip(0.0).mean() * rates * np.abs(diagonal)
    solve = krylov.solver(lambda v: v + diffused(diagonal * v), weights, np.empty((0, basis.size)))
    free = basis.laplace > 0 if system.conserved else True
    return lambda f: np.where(free, -solve(np.apply_along_axis(diffused, -1, f)), 0.0)
