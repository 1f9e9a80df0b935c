"""How a discretization is refined until it meets a tolerance. All methods are collective."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from ..support.parallel import Array
from .functional import Functional


class Row(NamedTuple):
    """What was computed on one mesh; the fields are the columns of a result's `history`.

    Attributes:
        estimate: The error estimate η, in the energy norm.
        norm: The energy norm of u.
        residual: The dual norm of E'(u).
        steps: The solver's iterations.
        deviation: The energy norm of u less a constant. The goal is η ≤ tol deviation.
    """

    cells: int
    unknowns: int
    energy: float
    estimate: float
    norm: float
    residual: float
    steps: int
    deviation: float

    @classmethod
    def relative(cls, functional: Functional, estimate: float) -> "Row":
        """A row for an estimate that is already relative, such as that of an eigenfunction."""
        return cls(functional.space.cells, functional.space.size, 0.0, estimate, 1.0, 0.0, 0, 1.0)


class Transfer[F: Functional](Protocol):
    """The functional on a refined mesh, and the prolongation to that mesh."""

    @property
    def functional(self) -> F: ...

    def state(self, x: Array) -> Array:
        """A state of the coarse mesh as one of the fine mesh."""

    def variation(self, v: Array) -> Array:
        """A variation of the coarse mesh as one of the fine mesh."""


class Adaptor[F: Functional]:
    """Keeps the discretization as it is. A subclass marks and refines a mesh.

    Attributes:
        adaptive: Whether it ever refines.
    """

    adaptive = False

    def progress(self, row: Row) -> float:
        """The fraction of the cells that the goal needs which a mesh has; 1 or more at the goal."""
        return 1.0

    def refine(self, functional: F, indicators: Array, rows: list[Row]) -> Transfer[F] | None:
        """Mark and refine by squared indicators; `None` if the last of the rows meets the goal."""
        return None

    def recentred(self, functional: F, x: Array) -> tuple[F, Array] | None:
        """The functional with its origin near a state, and that state, if accuracy requires it."""
        return None


def adaptive_loop[F: Functional](
    adaptor: Adaptor[F],
    solve_and_estimate: Callable[[], tuple[F, Array, Row]],
    carry: Callable[[Transfer[F]], None],
    rows: list[Row],
) -> None:
    """Solve, estimate, mark and refine, until the adaptor's goal is met.

    Args:
        solve_and_estimate: Gives the present functional, the squared indicators and their row.
        carry: Takes the caller's states to the next mesh.
        rows: Receives the row of each mesh.
    """
    while True:
        functional, indicators, row = solve_and_estimate()
        rows.append(row)
        if (transfer := adaptor.refine(functional, indicators, rows)) is None:
            return
        carry(transfer)
