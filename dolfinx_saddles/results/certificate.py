"""The result of `certify`, and its printed form."""

import math
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

from .points import CriticalPoint


@dataclass(frozen=True, eq=False)
class Certificate:
    """Proven statements about an exact solution near `point`, with distances in the energy norm.

    Rounding errors are covered by margins, not by interval arithmetic. `print` shows the constants
    of the proof.

    Attributes:
        radius: An upper bound on the distance from `point` to the exact solution.
        unique: The radius of a ball about `point` that contains no other solution. It is below
            `radius` only if `point` is too inaccurate to isolate the solution.
        index: The exact solution's Morse index; its nullity is zero.
        energy: An interval that contains the exact solution's energy.
        point: The solution that was given; for a spectral one its interpolant; or a better
            approximation, if the `radius` that was asked for needed one.
        constants: The constants of the proof, by name.
    """

    radius: float
    unique: float
    index: int
    energy: tuple[float, float]
    point: CriticalPoint = field(repr=False)
    constants: dict[str, float] = field(repr=False)

    def __str__(self) -> str:
        def up(name: str) -> str:
            return _rounded(self.constants[name], ROUND_CEILING)

        def down(value: float) -> str:
            return _rounded(value, ROUND_FLOOR)

        others = f"no other lies within {down(self.unique)}."
        if self.unique < self.radius:
            enough = self.constants["outer"] / 3
            others += f" For a ball that holds it alone, ask for radius={enough:.1g}."
        low, high = self.energy
        digits = 2 + math.ceil(math.log10(max(-low, high) / (high - low))) if high > low else 1
        ends = f"{_rounded(low, ROUND_FLOOR, digits)}, {_rounded(high, ROUND_CEILING, digits)}"
        degree, cells, counting = (self.constants[k] for k in ("degree", "cells", "counting_cells"))
        lines = [
            f"A true solution lies within {_rounded(self.radius, ROUND_CEILING)} of the point in "
            f"the energy norm, and {others}",
            f"It has Morse index {self.index} and an energy in [{ends}].",
            f"  residual                 δ ≤ {up('residual')} (degree {degree}, {cells} cells)",
            f"  Hessian's inverse        K ≤ {up('inverse')} (counted on {counting} cells)",
            f"  Lipschitz constant       L ≤ {up('lipschitz')}",
            f"  Kantorovich's ratio      a ≤ {up('ratio')}, which must be below 1",
            f"  Friedrichs's constant   C₂ ≤ {up('friedrichs')}",
            f"  radii of the theorem     r ≤ {up('inner')}, ρ ≥ {down(self.constants['outer'])}",
            f"  distance to the point    d ≤ {up('distance')}",
            "Rounding errors are not enclosed; the constants have a margin for them.",
        ]
        return "\n".join(lines)


def _rounded(value: float, direction: str, digits: int = 3) -> str:
    """Format a bound with directed rounding, so that the text is still a bound."""
    return f"{Context(max(digits, 1), direction).create_decimal_from_float(float(value)):g}"
