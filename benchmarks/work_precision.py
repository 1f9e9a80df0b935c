"""Work-precision curves of flows: the time of a run, set-up included, against its field error.

The error is the relative l² distance to a reference at 16 x 16 points, at the final time. The
reference is the limit of short steps in the same space, so this is the error of the time steps.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from baselines.flow_etdrk4 import CASES
from harness import OUTPUT, case, once, require, row
from matplotlib.figure import Figure

MODES = 128
# Each curve must come this near the reference, or a comparison at equal error would mean nothing.
ACCURATE = 1e-2
# The exponential scheme needs far more steps to time the sudden end of a drop.
ETDRK4_STEPS = {"ripening": (1600, 6400, 12_800)}


class Curve(NamedTuple):
    label: str
    is_ours: bool
    errors: np.ndarray
    seconds: np.ndarray

    def time_to_reach(self, error):
        """Return the least time that gives this error, interpolated in logarithms; inf if none."""
        times = [*self.seconds[self.errors <= error], np.inf]
        points = np.log([self.errors, self.seconds]).T
        for (first, early), (second, late) in pairwise(points):
            if first > np.log(error) > second:
                times.append(np.exp(np.interp(np.log(error), [second, first], [late, early])))
        return min(times)


def distance(result, reference, origin):
    probes, exact = np.array(result["probes"]), np.array(reference["probes"])
    return np.linalg.norm(probes - exact) / np.linalg.norm(exact - origin)


def curve(label, results, reference, origin):
    errors = np.array([distance(result, reference, origin) for result in results])
    require(errors.min() < ACCURATE, f"{label} comes no nearer than {errors.min():.1e}.")
    seconds = np.array([result["seconds"] for result in results])
    return Curve(label, label.startswith("SAVFlow"), errors, seconds)


def compare(work, curves, uncertainty):
    """Print our time over the best script's, at the least error that both sides reach."""
    sides = [[c for c in curves if c.is_ours == ours] for ours in (True, False)]
    error = max(min(c.errors.min() for c in side) for side in sides)
    require(uncertainty < error / 10, f"{work}: the reference is only good to {uncertainty:.1e}.")
    ours, theirs = (min((c.time_to_reach(error), c.label) for c in side) for side in sides)
    detail = f"error {error:.1e}; {ours[1]}: {ours[0]:.3g} s; {theirs[1]}: {theirs[0]:.3g} s"
    row(f"{work}, over the best script", ours[0] / theirs[0], detail)


def box_curves(name):
    """Return the curves on cosine modes, and the uncertainty of their reference."""

    def bdf(tol):
        return once("baselines/flow_bdf.py", name, "--tol", tol, "--n", MODES)

    def etdrk4(steps):
        return once("baselines/flow_etdrk4.py", name, "--steps", steps, "--n", MODES)

    def sav(**options):
        return case("on_a_box", script="flow_cases.py", name=name, spectral=MODES, **options)()

    reference, origin = bdf(1e-8), CASES[name]["centre"]
    runs = {
        "SAVFlow, tol": [sav(tol=tol) for tol in (1e-2, 1e-3, 1e-4)],
        "flow_bdf.py": [bdf(tol) for tol in (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)],
        "flow_etdrk4.py": [etdrk4(n) for n in ETDRK4_STEPS.get(name, (100, 200, 400, 1600))],
    }
    if name != "ripening":
        runs["SAVFlow, fixed step"] = [sav(steps=steps) for steps in (500, 2000, 8000)]
    curves = [curve(label, results, reference, origin) for label, results in runs.items()]
    return curves, distance(bdf(1e-7), reference, origin)


def element_curves():
    """Return the curves for P1 on one mesh, and the uncertainty of their reference."""

    def imex(dt):
        return once("baselines/cahn_hilliard_imex.py", "--dt", dt)

    def extrapolated(coarse, fine):
        return {"probes": (4 * np.array(fine["probes"]) - coarse["probes"]) / 3}

    once("baselines/cahn_hilliard_imex.py", "--n", 4)
    scripts = [imex(dt) for dt in (0.25, 0.125, 0.0625, 0.03125)]
    reference, origin = extrapolated(*scripts[-2:]), CASES["pfhub"]["centre"]
    ours = [case("on_elements", script="flow_cases.py", dt=dt)() for dt in (0.25, 0.125, 0.0625)]
    curves = [
        curve("SAVFlow, fixed step", ours, reference, origin),
        curve("cahn_hilliard_imex.py", scripts, reference, origin),
    ]
    return curves, distance(extrapolated(*scripts[-3:-1]), reference, origin)


def draw(panels, path):
    figure = Figure(figsize=(11, 6.6), layout="constrained")
    *axes, spare = figure.subplots(2, 3).ravel()
    lines = {}
    for ax, (title, curves) in zip(axes, panels.items(), strict=True):
        for each in curves:
            colour = f"C{[*lines, each.label].index(each.label)}"
            style = "o-" if each.is_ours else "s--"
            (lines[each.label],) = ax.loglog(each.errors, each.seconds, style, color=colour)
        ax.set(title=title, xlabel="relative field error", ylabel="seconds")
        ax.grid(alpha=0.3)
    spare.axis("off")
    spare.legend(lines.values(), lines.keys(), loc="center", frameon=False)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)


def flows():
    panels = {}
    for name in (*CASES, None):
        title = f"{name}, {MODES}² modes" if name else "pfhub to t = 20, P1 on 200²"
        panels[title], uncertainty = box_curves(name) if name else element_curves()
        compare(title, panels[title], uncertainty)
    draw(panels, OUTPUT / "work_precision.png")
