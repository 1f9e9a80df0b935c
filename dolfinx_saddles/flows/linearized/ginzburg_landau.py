"""The Ginzburg-Landau energy, which for one component is Allen and Cahn's."""

from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from ...discretization.elements.functional import FiniteElements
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


def epsilon_of(functional: FiniteElements) -> float | None:
    """ε if the energy is Ginzburg and Landau's, however it was written. Collective."""
    problem = functional.problem
    if problem.diffusion != 1 or callable(problem.reaction) or not functional.density.semilinear:
        return None
    ratios = []
    for size in _PROBED:
        u = size * np.linspace(1, 2, problem.components)[:, None]
        derivative = functional.potential_at_nodes(1, u) + problem.reaction * u
        ratios.append(derivative / ((np.sum(u**2) - 1) * u))
    top = largest(functional.comm, np.array(ratios))
    differs = anywhere(functional.comm, np.array(ratios) < top * (1 - _ROUNDING))
    return top**-0.5 if 0 < top < np.inf and not differs else None
