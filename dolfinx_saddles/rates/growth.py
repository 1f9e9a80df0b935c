"""The growth rate of a flow at a saddle. Everything here is collective.

It is the one positive σ with H w = -σ G w, for the flow's metric G. Inverse iteration with the
matrix G / τ + H of an implicit step finds it, and converges quickly once τ is just below 1 / σ.
"""

import numpy as np
import ufl

from ..discretization.base import Discretization
from ..discretization.dissipation import Dissipation, Residual, StepEquations
from ..energy.mobility import ROUNDING, Mobility
from ..flows.bdf.invariants import Invariants
from ..support.errors import ConvergenceError
from ..support.parallel import Array, dot

# With τσ at this value, each iteration gains a factor of 25 in σ.
_SHIFT = 0.8
# The relative accuracy of the solves, and the change of σ at which the iteration ends.
_RTOL = 1e-5
_MOST_STEPS = 200
# The relative change of a mobility under a symmetry that counts as none.
_INVARIANT = 1e-3


def require_ergodic(functional: Discretization, mobility: Mobility, x: Array) -> None:
    """Refuse a flow with an invariant that is none of the problem's constraints.

    Its minima, saddles and determinants would not be those of the problem.
    """
    moving = np.flatnonzero(~np.array(mobility.at_equilibrium))
    is_singular = any(mobility.entries[c][c] == 0 for c in moving)
    if not is_singular and (matrix := mobility.constant) is not None:
        block = matrix[np.ix_(moving, moving)]
        scaled = block / np.sqrt(np.outer(block.diagonal(), block.diagonal()))
        is_singular = np.linalg.eigvalsh(scaled)[0] <= ROUNDING
    if is_singular:
        raise ValueError(
            "A rate needs a positive definite mobility, so that the noise moves every component. "
            "State what cannot move as a parameter of the problem."
        )
    if conserved := sum(mobility.conserved):
        invariants = Invariants(functional, functional.dissipation(mobility), x, None)
        if np.sum(~invariants.is_independent) < conserved:
            raise ValueError(
                "A conserved flow keeps the mean of u, so its minima and saddles are those at a "
                "given mean. Give the problem mean=..., or for a single component its integral "
                "among the constraints, and search again."
            )


def require_invariant(
    functional: Discretization, mobility: Mobility, x: Array, elements: Array
) -> None:
    """Refuse a mobility with which σ would vary along the orbit of a saddle.

    Args:
        elements: Generic symmetries, as linear maps of the vector (x, u, 1).
    """
    problem, symbols = functional.problem, functional.problem.data.symbols
    dim, constant = problem.mesh.geometry.dim, mobility.constant
    parts = [np.diag(1.0 * np.array(f)) for f in (mobility.conserved, mobility.at_equilibrium)]
    for element in elements:
        rotation = element[dim:-1, dim:-1]
        is_kept = all(
            np.abs(rotation @ m - m @ rotation).max() <= _INVARIANT * np.abs(m).max()
            for m in parts + ([] if constant is None else [constant])
        )
        if is_kept and constant is None:
            matrix, u = mobility.expression(problem), symbols.u
            graph = [*symbols.x, *(u if u.ufl_shape else [u]), 1.0]
            image = [*(ufl.as_matrix(element[:-1].tolist()) * ufl.as_vector(graph))]
            moved = {symbols.x: ufl.as_vector(image[:dim])}
            moved[u] = ufl.as_vector(image[dim:]) if u.ufl_shape else image[dim]
            turn = ufl.as_matrix(rotation.tolist())
            change = ufl.replace(matrix, moved) * turn - turn * matrix
            excess = ufl.inner(change, change) - _INVARIANT**2 * ufl.inner(matrix, matrix)
            has_fields = any(f is not u for f in ufl.algorithms.extract_coefficients(matrix))
            moves_x = not np.allclose(element[:dim], np.eye(dim, len(element)), 0.0, ROUNDING)
            is_kept = functional.integral(excess, x) <= 0 and not (has_fields and moves_x)
        if not is_kept:
            raise ValueError(
                "The saddle has zero modes of a symmetry that the mobility or conserved lacks, so "
                "its growth rate varies along its orbit. Make them symmetric too, or break the "
                "symmetry of the energy."
            )


def growth_rate(
    functional: Discretization,
    mobility: Mobility,
    x: Array,
    unstable: tuple[float, Array],
    guess: float | None,
) -> float:
    """σ at a saddle whose Hessian has one `unstable` eigenpair; `guess` is σ on another mesh."""
    value, mode = unstable
    matrix = mobility.constant
    is_local = not any(mobility.conserved)
    if is_local and matrix is not None and (matrix == matrix[0, 0] * np.eye(len(matrix))).all():
        return float(-value * matrix[0, 0])
    dissipation = functional.dissipation(mobility)
    tau = _SHIFT / guess if guess else _SHIFT / dissipation.typical_scales(functional, x).rate
    iteration = _InverseIteration(functional, dissipation, x)
    force, rate = functional.mass @ mode, 0.0
    for _ in range(_MOST_STEPS):
        try:
            before, (force, rate) = rate, iteration.step(force, tau)
        except ConvergenceError:
            tau /= 3
            continue
        if rate * tau < _SHIFT / 2:
            tau *= 2
        elif abs(rate - before) <= _RTOL * rate:
            return rate
    raise ConvergenceError(
        "The flow's growth rate at the saddle does not converge. Check that the mobility is "
        "positive there."
    )


class _InverseIteration:
    def __init__(self, functional: Discretization, dissipation: Dissipation, x: Array) -> None:
        self._functional, self._dissipation, self._x = functional, dissipation, x
        self._rows = functional.constraints.gradients(x)
        self._border = self._rows[Invariants(functional, dissipation, x, None).is_independent]
        self._equations: tuple[float, StepEquations] | None = None

    def step(self, force: Array, tau: float) -> tuple[Array, float]:
        """From G w, that of the next iterate to any scale, and its quotient -wᵀHw / wᵀGw."""
        comm, equations = self._functional.comm, self._linearized(tau)
        force = force / np.sqrt(dot(comm, force, force))
        force, curvature, metric = equations.inverse_iteration(comm, force, self._rows, _RTOL)
        if equations.is_indefinite or not 0 <= -min(curvature, 0.0) < metric:
            raise ConvergenceError("The step is longer than the time of growth.")
        return force, float(-curvature / (metric * tau))

    def _linearized(self, tau: float) -> StepEquations:
        if self._equations is None or self._equations[0] != tau:
            functional, x, dissipation = self._functional, self._x, self._dissipation
            residual, damping = Residual(functional.force(x), 0 * x), dissipation.least_damping
            data = residual, functional.multipliers(x), self._border, tau, damping(functional)
            self._equations = tau, dissipation.linearized(functional, x, *data)
        return self._equations[1]
