"""The accuracy that a `GradientFlow` asks of its mesh. Everything here is collective."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...discretization.base import Discretization
from ...discretization.dissipation import TypicalScales
from ...energy.problem import convergence_order
from ...support.parallel import Array, dot
from ..remeshing import CoarseningTolerances
from ..residual_criterion import ResidualCriterion
from ..scales import fluctuation, lowest_wavenumber
from ..stepper import FlowState, TimeStep
from .options import OPTIONS, BDFSettings
from .stepper import BDFState


@dataclass
class FieldCriterion(ResidualCriterion):
    """The residual criterion, with a bound at which the L² error is proportional to tol.

    The speed of an interface is off by the relative error of the energy, so the error of its
    position grows with the distance that it has moved. The bound falls with that distance.

    Attributes:
        is_dissipative: Whether the energy must not rise.
        path: The length of the path of u in L², relative to its variation.
        amplification: The logarithm of the factor by which the present quick instability has
            amplified perturbations more than the variation of u.
    """

    is_dissipative: bool = True
    path: float = 0.0
    amplification: float = 0.0
    _rate: float = 0.0
    _steps: int = 0

    @classmethod
    def of(cls, settings: BDFSettings, order: int, t0: float) -> Self:
        """The criterion for a `convergence_order`, in a flow that has started at the time `t0`."""
        self = cls(math.nan, settings.tol, t0, is_dissipative=settings.time is None)
        self.set_path(0.0, order)
        return self

    def follow(self, step: TimeStep[BDFState], typical: TypicalScales) -> None:
        """Add an accepted step to the path, and tighten the bound accordingly."""
        end, functional = step.end, step.end.functional
        if not self._steps % OPTIONS.growth_interval:
            self._rate = typical.rate * _bulk_instability(functional, end.x) / typical.curvature
        own = math.log(end.size / step.start.size) if end.size and step.start.size else math.inf
        excess = self.amplification + self._rate * step.dt - max(own, 0.0)
        self.amplification = max(excess, 0.0) * (self._rate > OPTIONS.quick * typical.rate)
        self._steps += 1
        moved = float(end.corrector.norms(end.x - step.start.x)) / (end.size or math.inf)
        # An interface crosses the domain once at most, and a smooth state has none.
        smooth = lowest_wavenumber(functional) * fluctuation(functional, end.x)
        crossing = max(functional.deviation(end.x) / (smooth or math.inf) - 1, 0.0)
        self.set_path(
            min(self.path + moved, OPTIONS.crossing * crossing),
            convergence_order(functional.problem),
        )

    def set_path(self, path: float, order: int) -> None:
        """Set `path`, and the relative error `tol` of the energy that it allows."""
        error = OPTIONS.mesh_factor * self.l2_tol
        self.path = path
        self.tol = min(error ** (2 * order / (order + 1)), error / (1 + OPTIONS.drift * path))

    def coarsening_tolerances(self, state: FlowState, dt: float) -> CoarseningTolerances | None:
        assert isinstance(state, BDFState)
        allowed, functional = super().coarsening_tolerances(state, dt), state.functional
        if allowed is None or len(state.lags) < 2:
            return None
        if not self.is_dissipative:
            return allowed
        velocity = (state.x - state.levels[1]) / state.lags[1]
        loss = -dt * dot(functional.comm, functional.gradient(state.x), velocity)
        return allowed._replace(transfer=OPTIONS.coarsening_rise * max(loss, 0.0), dissipative=True)


def _bulk_instability(functional: Discretization, x: Array) -> float:
    """Minus the Hessian's Rayleigh quotient for a smooth bump where the potential is concave."""
    if functional.dual_components or functional.constraints.names:
        return 0.0
    hessian, constants = functional.hessian(x), functional.space.constants()
    bump = functional.fitted(x).metric.riesz(np.maximum(-(hessian @ constants.sum(axis=0)), 0.0))
    curvature, square = dot(
        functional.comm, np.array([hessian @ bump, functional.mass @ bump]), bump
    )
    return float(-curvature / square) if square > 0 else 0.0
