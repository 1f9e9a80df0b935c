"""The fastest growth rate of a perturbation, by inverse iteration. Everything here is collective.

An implicit step that is too long damps an unstable mode, and no error estimate sees a mode that is
still small. So a perturbation w is carried along, with w ← (G / τ + H)⁻¹ G w / τ. That amplifies a
mode of the growth rate σ by 1 / (1 - σ τ), so the fastest prevails as the steps grow towards 1 / σ.
Its Rayleigh quotient -wᵀHw / wᵀGw is a lower bound for the largest σ.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...discretization.dissipation import TOO_LONG
from ...support.errors import ConvergenceError
from ...support.parallel import Array, dot
from .corrector import Corrector, StepSolution
from .options import OPTIONS


@dataclass(frozen=True)
class Growth:
    """The state of that iteration.

    Attributes:
        force: G w, to any scale; `None` at first.
        rate: The Rayleigh quotient.
        tau: The step of the last iteration, and `age` the number of steps since.
    """

    force: Array | None = None
    rate: float = 0.0
    tau: float = 0.0
    age: int = 0

    def after(
        self, corrector: Corrector, noise: Array, solution: StepSolution, tau: float
    ) -> "Growth":
        """The estimate after a step, with one more iteration if that is due."""
        if solution.equations.is_indefinite:
            raise ConvergenceError(TOO_LONG)
        if self.age + 1 < OPTIONS.growth_interval and tau < OPTIONS.growth_ratio * self.tau:
            return replace(self, age=self.age + 1)
        comm, rate = corrector.comm, self.rate
        force = noise / math.sqrt(dot(comm, noise, noise))
        if self.force is not None:
            length = math.sqrt(dot(comm, self.force, self.force))
            force = OPTIONS.growth_noise * force + self.force / (length or 1.0)
        for _ in range(OPTIONS.growth_steps):
            before, (force, rate) = rate, _iterated(corrector, solution, force, tau)
            # A quotient that still rises may be on its way to a positive rate.
            if abs(rate - before) * tau <= OPTIONS.growth_rtol * max(-before * tau, 1.0):
                break
        return Growth(force, rate, max(tau, self.tau / OPTIONS.growth_ratio))


def _iterated(
    corrector: Corrector, solution: StepSolution, force: Array, tau: float
) -> tuple[Array, float]:
    """G w for the next iterate w, and the Rayleigh quotient of that."""
    rows = np.vstack([corrector.invariants.mass_rows, solution.border])
    force, curvature, metric = solution.equations.inverse_iteration(
        corrector.comm, force, rows, OPTIONS.growth_rtol
    )
    return force, float(-curvature / (metric * tau)) if metric > 0 else 0.0
