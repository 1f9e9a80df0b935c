"""The accuracy that a `GradientFlow` asks of its mesh. Everything here is collective."""

from dataclasses import dataclass

from ..remeshing import CoarseningTolerances
from ..residual_criterion import ResidualCriterion
from ..stepper import FlowState
from .options import BDFSettings


@dataclass
class FieldCriterion(ResidualCriterion):
    """The residual criterion, with the tolerance at which the L² error is proportional to tol."""

    @classmethod
    def of(cls, settings: BDFSettings, degree: int, t0: float) -> "FieldCriterion":
        return cls(settings.tol ** (2 * degree / (degree + 1)), t0)

    def coarsening_tolerances(self, state: FlowState, dt: float) -> CoarseningTolerances | None:
        return super().coarsening_tolerances(state, dt)
