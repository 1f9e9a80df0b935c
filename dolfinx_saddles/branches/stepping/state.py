"""A point of a curve with all that the next step needs of it."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...algebra.linear import Solve
from ...support.parallel import Array
from ..options import OPTIONS
from .bordered import DeflatedSolver
from .eigenspace import CriticalEigenspace, Modes
from .system import ExtendedSystem


class WarmStart(NamedTuple):
    """What the corrector takes from a nearby point.

    Attributes:
        symmetry: The symmetry modes, as rows.
        modes: The other eigenpairs nearest zero, of which `kernel` is a mask.
    """

    system: ExtendedSystem
    symmetry: Array
    modes: Modes
    kernel: Array

    @classmethod
    def cold(cls, system: ExtendedSystem) -> "WarmStart":
        """A start that knows no modes."""
        none, empty = np.empty((0, len(system.mass.diagonal()))), np.empty(0)
        return cls(system, none, Modes(empty, none, empty, empty), empty > 0)

    @classmethod
    def of(cls, eigenspace: CriticalEigenspace) -> "WarmStart":
        """The start that an eigenspace gives."""
        symmetry = eigenspace.symmetry.vectors
        return cls(eigenspace.system, symmetry, eigenspace.modes, eigenspace.kernel)

    def eigenspace_at(self, point: Array) -> tuple[CriticalEigenspace, Solve]:
        """The eigenspace at a nearby point, from these modes as guesses, and a solver for H."""
        guesses = np.vstack([self.symmetry, self.modes.vectors])
        return CriticalEigenspace.of(self.system, point, guesses, len(self.symmetry))

    @property
    def deflated(self) -> Modes:
        """The modes along which the Hessian is nearly singular."""
        limit = OPTIONS.deflated_eigenvalue * self.modes.scales
        return self.modes.take(self.kernel | (np.abs(self.modes.values) <= limit))


@dataclass(frozen=True)
class ContinuationState:
    """A solution on a curve.

    Attributes:
        tangent: The unit tangent (dx/ds, dλ/ds), in the direction of travel.
        rates: The derivative dμ/ds of each eigenvalue in `eigenspace.modes`.
        kind: "fold" or "branch" at an event, and else empty.
        solvers: The factorised Jacobian, unless nearly singular, until the next step takes it.
    """

    eigenspace: CriticalEigenspace
    tangent: Array
    rates: Array
    kind: str = ""
    solvers: list[DeflatedSolver] = field(default_factory=list)

    @property
    def system(self) -> ExtendedSystem:
        """The equations, fitted to this point."""
        return self.eigenspace.system

    @property
    def point(self) -> Array:
        """The unknowns and the parameters."""
        return self.eigenspace.at.point

    @property
    def warm_start(self) -> WarmStart:
        """What the corrector needs in order to solve nearby."""
        return WarmStart.of(self.eigenspace)

    def keeps_contact_at(self, point: Array) -> bool:
        """Whether another point has this contact set. Without bounds it is not evaluated."""
        at = self.eigenspace.at
        return at.functional.constraints.is_smooth or self.system.evaluate(point).has_contact_of(at)

    @property
    def slope(self) -> float:
        """The dimensionless dλ/ds."""
        return float(self.tangent[-1] / self.system.units[-1])

    @property
    def parameter_direction(self) -> int:
        """The sign of dλ/ds, which can be zero only where the Hessian is singular."""
        is_zero = abs(self.slope) <= OPTIONS.zero_eigenvalue
        return 0 if is_zero and not self.eigenspace.modes.signs.all() else int(np.sign(self.slope))

    @property
    def noise(self) -> float:
        """The energy norm below which a variation of the state may be the solvers' error."""
        system, scales = self.system, self.eigenspace.modes.scales
        return float(OPTIONS.min_length * system.units[0] * np.sqrt(scales.min()))

    def as_event(self, kind: str, kernel: Array) -> "ContinuationState":
        """The state as an event, whose kernel is a mask of the eigenspace's modes."""
        return replace(self, eigenspace=self.eigenspace.with_kernel(kernel), kind=kind)

    def reversed(self) -> "ContinuationState":
        """The state for travel in the other direction."""
        return replace(self, tangent=-self.tangent, rates=-self.rates)
