"""An order of results that rounding does not decide."""

from collections.abc import Sequence

import numpy as np

# Energies that agree to this share are level: a solver's residual enters them squared.
LEVEL = 1e-9


def ascending(values: Sequence[float], tie: float = LEVEL) -> list[int]:
    """The order of the values; those within the share `tie` of the largest size keep theirs."""
    order = np.argsort(values, kind="stable")
    steps = np.diff(np.take(values, order)) > tie * np.max(np.abs(values), initial=0.0)
    return [int(i) for group in np.split(order, np.flatnonzero(steps) + 1) for i in sorted(group)]
