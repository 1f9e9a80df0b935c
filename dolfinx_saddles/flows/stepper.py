"""The interface between a time discretization and the control of its steps and meshes."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from ..core.adaptor import Transfer
from ..discretization.base import Discretization
from ..support.parallel import Array


@dataclass(frozen=True)
class FlowState:
    """The discrete solution at one time. A scheme's subclass adds what else its next step needs.

    Attributes:
        x: The unknowns of `functional`, and `energy` its value there.
        dt: The step size to try next. A step that ends at a requested time may be shorter.
        transfer_error: The error, in the scheme's own measure, of the changes of mesh since the
            last step.
    """

    functional: Discretization
    x: Array
    energy: float
    t: float
    dt: float
    transfer_error: float = field(default=0.0, kw_only=True)


class TimeStep[S: FlowState](NamedTuple):
    """A step of size `dt`, which may yet be rejected.

    Attributes:
        error: The local error estimate over its tolerance, so that at most 1 is acceptable.
        details: Intermediate results, which only the scheme itself reads.
        proposal: The size for the next attempt, from a scheme that chooses its own order. If the
            step is rejected, that attempt is made from `start`.
    """

    start: S
    end: S
    dt: float
    error: float
    details: Any = None
    proposal: float | None = None


class TimeStepper[S: FlowState](Protocol):
    """A time discretization with a local error estimate. Its methods are collective.

    Attributes:
        order: The q for which the estimate is O(dt^q); for a scheme of order p it is p + 1.
    """

    order: int

    def step(self, state: S, dt: float) -> TimeStep[S]:
        """A step from `state`, which stays valid; `ConvergenceError` if the step fails."""

    def transfer(self, state: S, transfer: Transfer) -> S:
        """The state on another mesh; `ConvergenceError` if the energy is not defined there."""
