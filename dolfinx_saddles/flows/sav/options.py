"""The arguments of `SAVFlow`, and its tuning constants."""

from dataclasses import dataclass

from ...energy.formula import Formula


@dataclass(frozen=True)
class SAVSettings:
    """The checked arguments of `SAVFlow`. Their names are part of the file format.

    Attributes:
        stabilization: `None` if it is chosen for each step size.
        formula: A mobility that depends on u or x; `mobility` is then 1.
    """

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


@dataclass(frozen=True)
class SAVOptions:
    """The tuning constants of the steps, the splitting, the error estimates and the warnings.

    Attributes:
        cached_solvers: The number of step sizes that keep their factorisation.
        relaxation_budget: The fraction of the dissipated energy that relaxation may use.
        short_step: After a step that is cut to this fraction of the last, its start is dropped from
            the time levels, since extrapolation from two close levels is ill conditioned.

        curvature_safety: The stabilization is chosen for this multiple of the largest F''.
        curvature_iterations: The steps of LOBPCG for the largest curvature of gradient terms.
        slow_growth: A concave potential needs no stabilization while dt times the growth rate is
            below this, since u cannot then reach a well unnoticed.
        min_explicit: The shift is raised when E₁ falls to this fraction of its first value.
        max_raises: A step that has tripled E₁ so often in this way is blowing up.
        overshoot: The shift allows for u up to this multiple of the distance to the wells.
        depth_tie: Wells whose depths differ by less than this fraction count as equal.
        far_depth_tie: That fraction in the first scan, so that a periodic F gets a near well.

        splitting_weight: The factor on the splitting error. The predictor-corrector difference
            overestimates the truncation error by about as much.
        growth_tolerance: The fraction of tol for the growth error, which adds up over many steps.
        rise_error: The error ratio of a step that raises the energy; 2 halves it once.
        decayed: Errors are relative to at least this fraction of the largest norm so far.
        stationary: A first step below this fraction of the norm counts as no motion.
        cold_iterations: The steps of CG or LOBPCG when there is no earlier result to start from.
        cg_reduction: The relative residual at which CG stops.
        mode_noise: The weight with which noise and the step are added to the least stable mode, so
            that a new instability is noticed.

        max_drift: The flow warns if |r / √E₁ - 1| exceeds this.
        max_rise: The flow warns if the energy rises by this fraction of its fall so far.
        rise_roundings: A rise below this multiple of the energy's rounding error is ignored.
        max_step_error: The flow warns of a fixed step with this splitting or growth error.
        max_global_error: The flow warns of a global error above this multiple of tol^(2/3).
        nonlinear_error: A global error above this warns at once, since its linearisation fails.
    """

    cached_solvers: int = 4
    relaxation_budget: float = 0.95
    short_step: float = 0.2

    curvature_safety: float = 1.15
    curvature_iterations: int = 15
    slow_growth: float = 0.25
    min_explicit: float = 0.1
    max_raises: int = 20
    overshoot: float = 2
    depth_tie: float = 1e-3
    far_depth_tie: float = 0.1

    splitting_weight: float = 6
    growth_tolerance: float = 0.1
    rise_error: float = 2.0
    decayed: float = 1e-6
    stationary: float = 1e-9
    cold_iterations: int = 20
    cg_reduction: float = 0.03
    mode_noise: float = 1e-3

    max_drift: float = 0.01
    max_rise: float = 1e-3
    rise_roundings: float = 100
    max_step_error: float = 0.05
    max_global_error: float = 2.0
    nonlinear_error: float = 0.1


OPTIONS = SAVOptions()
