"""The arguments of `SAVFlow`, checked. Their names are part of the file format."""

from dataclasses import dataclass

from ...energy.formula import Formula


@dataclass(frozen=True)
class SAVSettings:
    """`stabilization` is `None` if it follows the step; `formula` is a mobility that varies."""

    conserved: bool
    mobility: float
    scheme: str
    tol: float | None
    relaxation: bool
    stabilization: float | None
    solver: str | None
    first_dt: float
    formula: Formula = None
    adapt_mesh: bool = False
    cell_limit: int = 0
    spectral: int | None = None
