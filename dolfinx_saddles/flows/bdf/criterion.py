"""The accuracy that a `GradientFlow` asks of its mesh. Everything here is collective."""

from dataclasses import dataclass
from typing import Self

from ...support.parallel import dot
from ..remeshing import CoarseningTolerances
from ..residual_criterion import ResidualCriterion
from ..stepper import FlowState
from .options import OPTIONS, BDFSettings
from .stepper import BDFState


@dataclass
class FieldCriterion(ResidualCriterion):
    """The residual criterion, with a bound at which the L² error is proportional to tol.

    Attributes:
        is_dissipative: Whether the energy must not rise.
    """

    is_dissipative: bool = True

    @classmethod
    def of(cls, settings: BDFSettings, degree: int, t0: float) -> Self:
        """The criterion for elements of a degree, in a flow that has started at the time `t0`."""
        tol = (OPTIONS.mesh_factor * settings.tol) ** (2 * degree / (degree + 1))
        return cls(tol, settings.tol, t0, is_dissipative=settings.time is None)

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
