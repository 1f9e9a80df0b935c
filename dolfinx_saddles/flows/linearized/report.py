"""The a posteriori bound of Theorem 2.1 in Bartels's paper, evaluated from a flow's history."""

import math
from dataclasses import dataclass

import numpy as np

from ...results import History
from ...support.parallel import Array

# The paper derives c_2, c_3 and c_4, and leaves the others open. The formulas here have 1 in their
# place, which they are not known to be.
_NAMES = "c_Cl", "c_EV", "c_D", "c_1", "c_2", "c_3", "c_4", "c_5", "c_6"
CONSTANTS = dict.fromkeys(_NAMES, 1) | {"c_2": 8, "c_3": 10, "c_4": 2}

# Λ passes this fraction of the largest |F''|, and so 1 / (4ε²), only when the topology changes.
_TOPOLOGICAL = 1 / 8


@dataclass(frozen=True)
class ErrorReport:
    """The error bound of Theorem 2.1 for a run. Printing it gives a summary in words.

    Logarithms are natural, and NaN where the theory does not apply or Λ is missing.

    Attributes:
        covered: Whether the energy is Ginzburg and Landau's with ε ≤ 1, as the theorem needs.
        indicators: Each indicator's L² norm in time, and the L² error of the initial datum.
        eta: The combination η of those in (2.6).
        log_bound: The logarithm of the bound on ½ sup ‖e‖² + ε² ∫ ‖∇e‖² dt.
        condition_holds: Whether η is small enough for (2.7), without which there is no bound.
        useful: Whether (2.7) holds, and the bound is smaller than the solution.
        log_growth: The logarithm of the theorem's factor exp(c₂ (1 + sup κ) T).
        log_sharp_growth: That logarithm with ∫ max(Λ, 0) dt in place of T sup κ.
        topological_changes: The intervals in which Λ passes 1/8 of the largest |F''|.
        constants: The values that were used.
        remarks: The limitations of these statements.
    """

    covered: bool
    indicators: dict[str, float]
    eta: float
    log_bound: float
    condition_holds: bool
    useful: bool
    log_growth: float
    log_sharp_growth: float
    topological_changes: list[tuple[float, float]]
    constants: dict[str, int]
    remarks: list[str]

    def __str__(self) -> str:
        changes = ", ".join(f"[{a:.4g}, {b:.4g}]" for a, b in self.topological_changes)
        lines = {
            "Indicators": ", ".join(f"{k} {v:.3g}" for k, v in self.indicators.items()),
            "Bound": f"exp({self.log_bound:.4g}), with η = {self.eta:.3g}",
            "Condition (2.7)": "holds" if self.condition_holds else "does not hold",
            "Growth factor": f"exp({self.log_growth:.4g}) in the theorem; "
            f"exp({self.log_sharp_growth:.4g}) from the integral of max(Λ, 0)",
            "Topological changes": changes or "none signalled",
            "Constants": ", ".join(f"{k} = {v}" for k, v in self.constants.items()),
        }
        table = [f"{name + ':':21}{text}" for name, text in lines.items()]
        return "\n".join(table + self.remarks)


def error_report(history: History, epsilon: float | None, initial_error: float) -> ErrorReport:
    """Evaluate the theorem; `epsilon` is `None` for an energy that it does not cover."""
    t, dt, curvature = history["t"], history["dt"], history["max_curvature"]
    duration = t[-1] - t[0]
    names = ("space", "time", "coarsening", "linearization", "boundary")
    indicators = {name: math.sqrt(dt @ history[f"eta_{name}"] ** 2) for name in names}
    known, covered = np.isfinite(history["Lambda"]), epsilon is not None and epsilon <= 1
    remarks, eta, changes = [], math.nan, []
    log_bound = log_growth = log_sharp = log_allowed = math.nan
    if known.any():
        rate = np.interp(t, t[known], history["Lambda"][known])
        residual = np.interp(t, t[known], history["eta_eigen"][known])
        uncertainty = residual * np.sqrt(np.maximum(curvature - rate, 0))
        kappa = np.maximum(rate + uncertainty, 0)
        kappa[1:] = np.maximum(kappa[1:], kappa[:-1]) + history["Lambda_correction"][1:]
        log_growth = CONSTANTS["c_2"] * (1 + kappa.max()) * duration
        log_sharp = CONSTANTS["c_2"] * (duration + np.trapezoid(np.maximum(rate, 0), t))
        changes = _intervals(t, rate > _TOPOLOGICAL * curvature.max())
    if known.any() and epsilon is not None and covered:
        eta = _eta(history, epsilon, kappa, initial_error)
        log_bound = _log(4 * eta**2) + log_growth
        size = history["max_u"].max() + history["boundary_max"].max()
        denominator = 8 * math.sqrt(2) * CONSTANTS["c_3"] * (2 * epsilon**2 * duration + 1) * size
        log_allowed = 4 * math.log(epsilon) - _log(denominator) - 1.5 * log_growth
    holds = bool(_log(eta) <= log_allowed)
    useful = holds and log_bound < 2 * _log(history["max_u"].max())
    if not covered:
        remarks.append(
            "The theory does not cover this energy: it needs diffusion 1, (|u|² - 1)²/(4ε²) "
            "with ε ≤ 1, and no other term. The indicators still guide the mesh and the step, "
            "but bound nothing."
        )
    elif not known.any():
        remarks.append("Λ was not computed, so there is no bound.")
    elif not useful:
        cause = "it is larger than the solution"
        if not holds:
            cause = f"its condition needs η ≤ exp({log_allowed:.4g})"
        remarks.append(f"The bound is of no use for this run: {cause}. Compare with a finer run.")
    else:
        remarks.append("The bound is not guaranteed: c_Cl, c_EV, c_D and c_5 were set to 1.")
    if known.any() and not known.all():
        remarks.append("Λ was not computed at every step; a peak in between would be missed.")
    return ErrorReport(
        covered=covered,
        indicators=indicators | {"initial": initial_error},
        eta=eta,
        log_bound=float(log_bound),
        condition_holds=holds,
        useful=bool(useful),
        log_growth=float(log_growth),
        log_sharp_growth=float(log_sharp),
        topological_changes=changes,
        constants=dict(CONSTANTS),
        remarks=remarks,
    )


def _eta(history: History, epsilon: float, kappa: Array, initial_error: float) -> float:
    """(2.6), with Lemma 6.1 for the residual and Proposition 3.2 for the boundary data."""
    e2, w2 = epsilon**2, history["boundary_l2"] ** 2
    residual = sum(history[f"eta_{k}"] for k in ("space", "time", "coarsening", "linearization"))
    boundary = (
        (e2 + 2 * (1 - e2) * kappa + 3 + history["max_curvature"] ** 2 / 2) * w2
        + history["max_u"] * history["boundary_max"] * w2 / e2
        + 3 / e2 * ((1 - e2) ** 2 + 5 / 9) * history["eta_boundary"] ** 2
    )
    integrand = residual**2 / e2 + CONSTANTS["c_4"] * boundary + 3 * w2
    return math.sqrt(2 * initial_error**2 + history["dt"] @ integrand)


def _intervals(t: Array, inside: Array) -> list[tuple[float, float]]:
    edges = np.flatnonzero(np.diff(inside, prepend=False, append=False))
    return [(float(t[a]), float(t[b - 1])) for a, b in zip(edges[::2], edges[1::2], strict=True)]


def _log(value: float) -> float:
    return -math.inf if value == 0 else math.log(value)
