"""A flow's history, which grows by a row a step."""

from collections.abc import Mapping

import numpy as np

from ..results import History
from ..support.parallel import Array


class HistoryBuffer:
    """The columns of a history, with spare capacity so that a step costs no copy.

    Attributes:
        start: The row of the initial state, or of the last restart: the last with dt = 0.
    """

    def __init__(self, history: Mapping[str, Array] | None = None) -> None:
        self._columns = {name: np.array(column) for name, column in (history or {}).items()}
        self._rows = len(self._columns.get("t", ()))
        self.start = int(np.flatnonzero(self["dt"] == 0).max(initial=0)) if self._rows else 0

    @property
    def steps(self) -> int:
        """The number of steps since the last start."""
        return self._rows - 1 - self.start

    @property
    def t0(self) -> float:
        """The time of the last start."""
        return float(self["t"][self.start])

    def __len__(self) -> int:
        return self._rows

    def __getitem__(self, name: str) -> Array:
        view = self._columns[name][: self._rows]
        view.flags.writeable = False
        return view

    def history(self) -> History:
        """All columns, read-only."""
        return {name: self[name] for name in self._columns}

    def append(self, row: Mapping[str, float]) -> None:
        """Add a row. An interrupt midway leaves the history as it was."""
        for name, value in row.items():
            if (column := self._columns.get(name)) is None:
                column = np.empty(0, dtype=type(value))
            if self._rows == len(column):
                self._columns[name] = column = np.resize(column, 2 * self._rows + 64)
            column[self._rows] = value
        self.start = self.start if row["dt"] else self._rows
        self._rows += 1
