"""An order of results that rounding does not decide."""

from collections.abc import Sequence

import numpy as np

# Energies that agree to this fraction of their differences are level, and so are those that agree
# to the second of their size, which is rounding.
LEVEL, _ROUNDING = 1e-9, 1e-11


def ascending(values: Sequence[float], tie: float | None = None) -> list[int]:
    """The order of the values; those within `tie` of each other, or level, keep their order."""
    order = np.argsort(values, kind="stable")
    if tie is None:
        tie = LEVEL * np.ptp(values) + _ROUNDING * np.abs(values).max() if len(values) else 0.0
    steps = np.diff(np.take(values, order)) > tie
    return [int(i) for group in np.split(order, np.flatnonzero(steps) + 1) for i in sorted(group)]
