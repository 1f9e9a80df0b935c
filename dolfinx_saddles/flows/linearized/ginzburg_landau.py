"""The Ginzburg-Landau energy, which for one component is Allen and Cahn's."""

from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from ...energy.expressions import Expression
from ...energy.problem import Problem
from ...support.errors import positive
from ...support.parallel import anywhere, largest

# The values of u, inside and outside the wells, at which a potential's derivative is compared.
_PROBED = 0.13, -0.31, 1.7, -4.1
# The relative precision of that comparison.
_ROUNDING = 1e-9


def ginzburg_landau(mesh: Mesh, epsilon: float, *, components: int = 2, **options: Any) -> Problem:
    """The problem with energy ∫ |∇u|²/2 + (|u|² - 1)²/(4ε²); `options` go to `Problem`."""
    parameters = {"epsilon": positive("epsilon", epsilon)}
    return Problem(mesh, _potential, components=components, parameters=parameters, **options)


def _potential(u: Expression, x: Expression, epsilon: Expression) -> Expression:
    return (ufl.inner(u, u) - 1) ** 2 / (4 * epsilon**2)


def epsilon_of(problem: Problem) -> float | None:
    """ε if the energy is Ginzburg and Landau's, however it was written. Collective."""
    if problem.diffusion != 1 or callable(problem.reaction) or not problem.terms.density.semilinear:
        return None
    density, x = problem.terms.density, problem.mesh.geometry.x.T
    inputs, direction = problem.terms.inputs_at(x), np.linspace(1, 2, problem.components)[:, None]
    ratios = []
    for size in _PROBED:
        u = size * direction
        derivative = density.pointwise(1)(
            inputs | {density.u: u if len(u) > 1 else u[0]}, x.shape[1:]
        )
        ratios.append((derivative + problem.reaction * u) / ((np.sum(u**2) - 1) * u))
    top = largest(problem.terms.comm, np.array(ratios))
    if not 0 < top < np.inf or anywhere(
        problem.terms.comm, np.array(ratios) < top * (1 - _ROUNDING)
    ):
        return None
    return top**-0.5
