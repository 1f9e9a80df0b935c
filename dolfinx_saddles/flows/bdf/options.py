"""The settings of a `GradientFlow`, and the tuning constants of its scheme."""

from dataclasses import dataclass

from ...energy.mobility import Mobility


@dataclass(frozen=True)
class BDFSettings:
    """The user's arguments, which are stored with a flow."""

    tol: float
    mobility: Mobility
    time: str | None
    adapt_mesh: bool
    cell_limit: int
    spectral: int | None


@dataclass(frozen=True)
class BDFOptions:
    """The tuning constants of the scheme.

    Attributes:
        max_ratios: For each order from 1 on, the most by which a step may exceed the last. Larger
            ratios would make the formula unstable.
        local_factor, local_power: A step's relative error may be local_factor tol^local_power. The
            steps of order 5 are proportional to its sixth root, so their errors sum to a multiple
            of tol.
        rounding: An error is always accepted below this fraction of the largest |u - origin| so
            far, plus `origin_rounding` times |origin|.
        energy_rounding: The relative rounding error of the energy's terms.
        first_step: The default first step, and `max_first_step` the longest, as a fraction of the
            time in which the potential's curvature could amplify a mode.
        linear_rtol: The relative error of a linear solve. The predictor amplifies it thirtyfold.
        linear_range: One Newton step suffices if it changes the matrix by this fraction of its
            softest mode.
        newton_error: Otherwise it leaves this fraction of the error that a step may have,
        dual_error: and with dual fields this fraction of |u|, so that their equations hold.
        max_newton_steps: A step that needs more iterations is shortened.
        max_halvings: The limit on halving a correction that leaves the domain of the energy.
        equilibration_steps: The limit on the iterations that find the first equilibrium.
        equilibrium_error: The relative length of the last of them.
        growth_interval: The growth rate is estimated once in so many steps,
        growth_ratio: and whenever the step has grown by this factor.
        growth_steps: The limit on the inverse iterations of one estimate.
        growth_rtol: Their error in σ τ, and the relative one of their linear solves.
        growth_noise: The fraction of noise that is added to the growing mode each time.
        growth_factor: A step's relative error in that mode may be this multiple of tol.
        mesh_factor: The estimate η of degree p aims at that of the energy's relative error
            (mesh_factor tol)^(2p / (p + 1)), for which the L² error is about tol.
        drift: That error is also below mesh_factor tol / (1 + drift L), after a path of the
            relative length L,
        crossing: which counts up to this multiple of ‖∇u‖ / k‖u - ū‖ - 1, with the lowest
            wavenumber k.
        projection: The most that a new mesh's elliptic projection may change, of the range of u.
        quick: An instability is quick at this fraction of the typical rate,
        amplification: and gives a warning once it has amplified a mesh's errors by this factor.
        coarsening_rise: A coarser mesh may undo this fraction of the next step's loss of energy.
    """

    max_ratios: tuple[float, ...] = (2.0, 2.0, 1.6, 1.35, 1.15)
    local_factor: float = 0.2
    local_power: float = 1.2
    rounding: float = 1e-11
    origin_rounding: float = 3e-14
    energy_rounding: float = 1e-12
    first_step: float = 0.01
    max_first_step: float = 0.2
    linear_rtol: float = 6e-3
    linear_range: float = 0.03
    newton_error: float = 0.1
    dual_error: float = 1e-12
    max_newton_steps: int = 10
    max_halvings: int = 12
    equilibration_steps: int = 200
    equilibrium_error: float = 1e-7
    growth_interval: int = 20
    growth_ratio: float = 1.5
    growth_steps: int = 4
    growth_rtol: float = 0.05
    growth_noise: float = 0.1
    growth_factor: float = 1.0
    mesh_factor: float = 0.4
    drift: float = 4.0
    crossing: float = 2.0
    projection: float = 0.1
    quick: float = 0.2
    amplification: float = 100.0
    coarsening_rise: float = 0.3


OPTIONS = BDFOptions()
