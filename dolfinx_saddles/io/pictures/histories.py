"""A history's columns against time, or against the number of cells."""

import math
from typing import Any

import numpy as np

from ...results import History
from ...support.parallel import Array
from .fields import COLOURS
from .figures import PLAIN, new_figure, style_graph

# Columns whose names start alike share a panel; the flag asks for a logarithmic axis.
_FLOW = [
    ("energy", ("energy", "modified_energy"), False),
    ("error indicators", ("eta_", "estimate"), True),
    ("dt", ("dt",), True),
    ("cells", ("cells",), False),
    ("mass", ("mass",), False),
    ("drift", ("drift",), False),
    ("Lambda", ("Lambda",), False),
]
_STATIONARY = [("estimate", ("estimate",), True), ("energy", ("energy",), False)]
# The time axis is logarithmic if the times span this factor,
_LOG_RATIO = 1e3
# and their median is below this fraction of the last.
_EARLY = 0.2
# Steps that agree to this relative tolerance are equal.
_CONSTANT = 1e-9


def history_figure(history: History, title: str | None) -> Any:
    """A panel for each group of columns that has something to show."""
    abscissa = "t" if "t" in history else "cells"
    x, panels = history[abscissa], []
    for label, starts, log in _FLOW if abscissa == "t" else _STATIONARY:
        matching = (name for name in history if name.startswith(starts))
        names = [name for name in matching if _worth_drawing(name, history[name], log)]
        panels += [(label, names, log)] if names else []
    panels = panels or [(name, [name], False) for name in history if name != abscissa]
    columns = len(panels) if len(panels) <= 3 else math.ceil(len(panels) / 2)
    rows = math.ceil(len(panels) / columns)
    figure = new_figure(3.7 * columns + 0.6, 2.7 * rows + 0.5, title)
    # Evenly spaced times also span decades if there are many, but then most are late.
    later = x[x > 0]
    decades = len(later) > 2 and later[-1] > _LOG_RATIO * later[0]
    decades = decades and np.median(later) < _EARLY * later[-1]
    for k, (label, names, log) in enumerate(panels):
        ax = figure.add_subplot(rows, columns, k + 1)
        for j, name in enumerate(names):
            known = np.isfinite(history[name]) & ((history[name] > 0) | (not log))
            known &= (x > 0) | (not decades)
            style = {"marker": "o" if known.sum() <= 40 else "", "ms": 3.5, "lw": 1.4}
            style["ls"] = "--" if name == "modified_energy" else "-"
            ax.plot(x[known], history[name][known], color=COLOURS[j % len(COLOURS)], **style)
        if len(later) and (decades or abscissa == "cells"):
            ax.set_xscale("log")
        if log:
            ax.set_yscale("log")
        if len(names) > 1:
            for text in ax.legend(ax.lines, names, frameon=False, fontsize=8).get_texts():
                text.set(**PLAIN)
        ax.set_xlabel(abscissa)
        ax.set_ylabel(label if len(names) > 1 else names[0], **PLAIN)
        style_graph(ax)
        ax.grid(color="#e6e9ed", lw=0.6)
    return figure


def _worth_drawing(name: str, column: Array, log: bool) -> bool:
    """Whether a column has values to draw; a constant mesh size or step needs no panel."""
    known = column[np.isfinite(column) & ((column > 0) | (not log))]
    if name in ("cells", "dt") and len(known):
        # The last step is cut short to land on the final time.
        return not np.allclose(known[:-1] if name == "dt" else known, known[0], _CONSTANT, 0)
    return len(known) > 0
