"""The arguments of `LinearizedFlow`, and its tuning constants."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LinearizedSettings:
    """The checked arguments of `LinearizedFlow`. Their names are part of the file format."""

    tol: float | None
    adapt_mesh: bool
    adapt_dt: bool
    published: bool
    eigen_every: int
    eigen_tol: float | None
    min_dt: float
    cell_limit: int
    epsilon: float | None


@dataclass(frozen=True)
class LinearizedOptions:
    """The tuning constants of the step, of its relative tolerances, and of the eigenvalue Λ.

    The *growth* of a step δ is dt times its growth rate, -dt δ·E''δ / δ·Mδ.

    Attributes:
        solver_tolerance: The relative residual of conjugate gradients.
        reuse_steps: A mesh that has lasted so many steps gets a factorisation with faster solves.
        unstable_growth: A step with more growth fails, since at 1 it reverses the mode.

        max_growth: The tolerance for the growth is at most this.
        growth_weight: The tolerance for the growth, as a multiple of tol.
        time_weight: The relative tolerance for η_t, as a multiple of tol.
        coarsening_weight: The relative tolerance for the L² error of coarsening, as a multiple of
            tol. The three weights balance these errors with that of the mesh.
        resting_mean: A mean that comes to rest counts with this fraction of ‖ū - c‖.
        from_zero: A first trial step of this multiple of the state's norm sets the norms instead.
        max_rise: The flow warns if the energy rises by this fraction of its fall so far.

        eigen_residual: The tolerance of the general eigensolver; the error of Λ is its square.
        forecast_safety: The margin of an extrapolated eigenvalue over the last one's error.
        margin_decay: The margin is at least this fraction of the last, in case that was luck.
        min_margin, first_margin: The least and the first margin, relative to the eigenvalue.
    """

    solver_tolerance: float = 1e-8
    reuse_steps: int = 10
    unstable_growth: float = 0.8

    max_growth: float = 0.5
    growth_weight: float = 30
    time_weight: float = 8
    coarsening_weight: float = 0.5
    resting_mean: float = 1e-3
    from_zero: float = 10
    max_rise: float = 1e-2

    eigen_residual: float = 1e-4
    forecast_safety: float = 2
    margin_decay: float = 0.5
    min_margin: float = 1e-4
    first_margin: float = 0.2


OPTIONS = LinearizedOptions()
