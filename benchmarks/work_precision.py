"""Work-precision curves of flows: the time of a run, set-up included, against its error.

The reference is the limit of short steps in the same space, so this is the error of the time steps.
"""

from itertools import pairwise

import numpy as np
from baselines.flow_etdrk4 import CASES
from harness import OUTPUT, case, require, row
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

OURS = "GradientFlow"
MODES, ERRORS = (64, 128, 256), (1e-3, 1e-4, 1e-5)
ON_ELEMENTS = {
    "pfhub to t = 20, P1 on 200²": {
        "name": "pfhub",
        "until": 20.0,
        "n": 200,
        "degree": 1,
        "error": "energy_error",
        "goal": 5e-4,
        "tolerances": [0.1, 3e-2, 1e-2, 3e-3, 1e-3],
        "steps": [60, 80, 100, 120, 160],
        "shifts": [0.0],
        "fine": [1e-4, 1e-5],
    },
    "ripening, P2 on 64²": {
        "name": "ripening",
        "until": 4.0,
        "n": 64,
        "degree": 2,
        "error": "field_error",
        "goal": 1e-2,
        "tolerances": [0.1, 3e-2, 1e-2, 3e-3, 1e-3],
        "steps": [500, 1000, 1400, 2000, 4000],
        "shifts": [1.5],
        "fine": [1e-4, 1e-5],
    },
}


def time_to_reach(curve, error):
    """Return the least time that gives this error, interpolated in logarithms; inf if none."""
    times = [seconds for own, seconds in curve if own <= error]
    for (first, early), (second, late) in pairwise(np.log(curve)):
        if np.inf > first > np.log(error) > second:
            times.append(np.exp(np.interp(np.log(error), [second, first], [late, early])))
    return min(times, default=np.inf)


def compare(work, result, error):
    """Print our time over the best script's, at one error."""
    uncertainty = result["uncertainty"]
    require(uncertainty < error / 5, f"{work}: the reference is only good to {uncertainty:.1e}.")
    times = {label: time_to_reach(curve, error) for label, curve in result["curves"].items()}
    best = min(seconds for label, seconds in times.items() if label != OURS)
    detail = "; ".join(f"{label}: {t:.3g} s" for label, t in times.items() if t < np.inf)
    row(f"{work}, error {error:g}, over the best script", times[OURS] / best, detail)


def draw(panels, columns, name):
    rows = len(panels) // columns
    figure = Figure(figsize=(9, 3.3 * rows), layout="constrained")
    for ax, (title, curves) in zip(
        figure.subplots(rows, columns).flat, panels.items(), strict=True
    ):
        for label, curve in curves.items():
            points = np.array([point for point in curve if point[0] < 1]).reshape(-1, 2)
            if len(points):
                ax.loglog(*points.T, "o-" if label == OURS else "s--", label=label)
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.set(title=title, xlabel="relative error", ylabel="seconds")
        ax.grid(alpha=0.3)
        ax.legend(frameon=False)
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / name, dpi=100)


def flows():
    panels = {}
    for modes in MODES:
        for name in CASES:
            title = f"{name}, {modes}² modes"
            result = case("on_a_box", script="flow_cases.py", name=name, modes=modes)()
            for error in ERRORS:
                compare(title, result, error)
            if modes == MODES[1]:
                panels[title] = result["curves"]
    draw(panels, 2, "work_precision.png")


def flows_on_elements():
    panels = {}
    for title, options in ON_ELEMENTS.items():
        result = case("on_elements", script="flow_cases.py", **options)()
        compare(title, result, options["goal"])
        panels[title] = result["curves"]
    draw(panels, 2, "work_precision_on_elements.png")
