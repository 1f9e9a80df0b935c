"""High-index saddle dynamics in the functional's metric, with a trust region. Collective.

For a saddle of index k, the flow ẋ = -(1 - 2 Σ vᵢ vᵢᵀ) ∇E ascends along the k lowest modes vᵢ and
descends along all others (Yin, Zhang and Zhang, "High-index optimization-based shrinking dimer
method for finding high-index saddle points"). Modes and steps are both taken in the metric, so the
number of steps does not grow with the mesh.

Steps are linearly implicit, and the inverse pseudo-time step is proportional to the residual, as in
pseudo-transient continuation. So an interface or a defect moves by a fixed part of its width every
few steps, however small the gradient that drives it is.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...algebra.conjugate_gradients import conjugate_gradients
from ...algebra.lobpcg import lobpcg
from ...core.functional import Functional
from ...core.hessian import Hessian
from ...core.states import max_norm_scale
from ...support.errors import ConvergenceError
from ...support.parallel import Array, anywhere, dot
from ..history import Iterate
from .lbfgs import Arrived, never
from .newton import nearby_or_equal_energy_root


@dataclass(frozen=True)
class DynamicsOptions:
    """The tuning constants of saddle dynamics.

    Residuals and steps are relative to the state's norm, and eigenvalues to the metric.

    Attributes:
        max_radius: The largest trust radius, as a fraction of the amplitude of u, in the maximum
            norm. Longer steps jump between basins.
        min_radius: The least one.
        reversal: The radius is halved if the cosine between two steps is below this.
        growth: Otherwise it grows by this factor.
        damping: The inverse pseudo-time step over the residual.
        max_damping: The largest inverse pseudo-time step.
        mode_tol: The residual of the modes over the root of the damping. Its square is the error
            of their eigenvalues, which the damping must exceed.
        first_mode_steps: The limit on LOBPCG iterations in the first step.
        mode_steps: The limit on them in later steps.
        cg_tol: Conjugate gradients stop at this fraction of their squared residual.
        cg_steps: The limit on their iterations.
        corrections: The limit on second-order corrections of a step.
        model_error: They end when the gradient is within this fraction of the predicted one.
        rest_step: The state is at rest if a step is shorter than this.
        newton_residual: Newton's method takes over at rest, below this residual. A larger residual
            of stiff modes can hide the gradient along a soft one.
        orbit_residual: It also takes over below this one if the step is along the orbit of a
            continuous symmetry, where only the mesh's error drives the state.
        newton_reach: How far Newton's method may move the state.
        least_norm: A state's norm counts as at least this fraction of the largest so far.
        runaway: A state of this many times the expected amplitude has diverged.
    """

    max_radius: float = 0.2
    min_radius: float = 0.01
    reversal: float = -0.5
    growth: float = 1.2
    damping: float = 0.3
    max_damping: float = 2e-3
    mode_tol: float = 0.3
    first_mode_steps: int = 40
    mode_steps: int = 4
    cg_tol: float = 3e-3
    cg_steps: int = 20
    corrections: int = 3
    model_error: float = 0.5
    rest_step: float = 2e-3
    newton_residual: float = 1e-5
    orbit_residual: float = 1e-3
    newton_reach: float = 0.3
    least_norm: float = 0.1
    runaway: float = 300


OPTIONS = DynamicsOptions()


def saddle_dynamics(
    functional: Functional,
    x: Array,
    index: int,
    rtol: float = 0.0,
    *,
    modes: Array | None = None,
    amplitude: float = 0.0,
    max_steps: int = 300,
    arrived: Arrived = never,
) -> Iterate:
    """The critical point that the dynamics of a positive index reach from `x`, finished by Newton.

    Symmetry can hold the dynamics at a point of another index.

    Args:
        modes: Guesses for the ascent directions.
        amplitude: The size of u at the goal, if it is larger than at `x`.
        arrived: Ends the search early, at a state for which it is true.
    """
    metric, options = functional.metric, OPTIONS
    if modes is None:
        # Most eigenvalues in the metric crowd near one, so noise would pass for an eigenvector.
        modes = functional.hessian(x).eigenpairs(index + 1)[1]
    peak = functional.space.peak
    amplitude = max(amplitude, peak(x)) if amplitude else max_norm_scale(functional, x)
    gradient, size, previous = functional.gradient(x), functional.norm(x), np.zeros_like(x)
    residual, radius, strictness = metric.dual_norm(gradient), options.max_radius, 1.0
    for steps in range(max_steps):
        size = max(size, norm := functional.norm(x))
        scale = max(norm, options.least_norm * size)
        damping = min(options.damping * residual / (scale or 1.0), options.max_damping)
        hessian = functional.hessian(x)
        start, tol = hessian.tangent(modes), options.mode_tol * math.sqrt(damping)
        iterations = options.mode_steps if steps else options.first_mode_steps
        values, modes, _ = lobpcg(
            hessian,
            hessian.metric.matrix,
            hessian.metric,
            start,
            tol,
            wanted=index,
            steps=iterations,
        )
        limit = radius * max(amplitude, peak(x))
        step = _step(functional, hessian, gradient, values[:index], modes[:index], limit, damping)
        length, unit = metric.norm(step), strictness * scale
        if length <= options.rest_step * unit:
            resting, solved = True, residual <= options.newton_residual * unit
        else:
            slow = residual <= options.orbit_residual * unit
            resting = solved = slow and len(functional.symmetry.tangent_modes(x, step[None])) > 0
        if resting and arrived(x, True):
            return Iterate(x, residual, steps)
        if solved:
            reach = options.newton_reach * size
            if root := nearby_or_equal_energy_root(functional, x, rtol, reach):
                return root._replace(steps=steps + root.steps)
            strictness /= 5
        new, new_gradient = _corrected(functional, hessian, x + step, gradient + hessian @ step)
        if anywhere(functional.comm, ~np.isfinite(new_gradient)):
            radius /= 4
            continue
        # The quadratic model is no guide to the radius: in a curved valley each step misses it by
        # far more than the gradient along the valley, and the next one mends that.
        overlap = dot(functional.comm, previous, metric.matrix @ step)
        if overlap < options.reversal * length * metric.norm(previous):
            radius = max(radius / 2, options.min_radius)
        else:
            radius = min(options.growth * radius, options.max_radius)
        x, gradient, previous = new, new_gradient, step
        residual = hessian.metric.dual_norm(gradient)
        if arrived(x, False):
            return Iterate(x, residual, steps)
        if peak(x) > options.runaway * amplitude:
            raise ConvergenceError(
                f"The saddle dynamics ran away, past every point of index {index}: there may be "
                "none near this guess. Try another.",
                x,
            )
    raise ConvergenceError(
        f"The saddle dynamics reached no point of index {index} in max_steps={max_steps} steps: "
        "there may be none near this guess. Try another guess, or raise max_steps.",
        x,
    )


def _corrected(
    functional: Functional, hessian: Hessian, x: Array, predicted: Array
) -> tuple[Array, Array]:
    """The end of a step after second-order corrections, and its gradient.

    A straight step leaves a curved valley, and on the wall the soft modes' curvature is wrong.
    Each correction is a Cauchy step towards the `predicted` gradient, and must come nearer to it.
    """
    metric, x = hessian.metric, functional.retract(x)
    gradient, allowed = functional.gradient(x), OPTIONS.model_error * metric.dual_norm(predicted)
    if anywhere(functional.comm, ~np.isfinite(gradient)):
        return x, gradient
    direction = metric.riesz(gradient - predicted)
    square = dot(functional.comm, gradient - predicted, direction)
    for _ in range(OPTIONS.corrections):
        if square <= allowed**2:
            break
        if not (curvature := dot(functional.comm, direction, hessian @ direction)) > 0:
            break
        trial = functional.retract(x - square / max(curvature, square) * direction)
        trial_gradient = functional.gradient(trial)
        if anywhere(functional.comm, ~np.isfinite(trial_gradient)):
            break
        direction = metric.riesz(trial_gradient - predicted)
        if not (smaller := dot(functional.comm, trial_gradient - predicted, direction)) < square:
            break
        x, gradient, square = trial, trial_gradient, smaller
    return x, gradient


def _step(
    functional: Functional,
    hessian: Hessian,
    gradient: Array,
    values: Array,
    modes: Array,
    limit: float,
    damping: float,
) -> Array:
    """The step within the trust region: uphill along the `modes`, and downhill across them.

    The descent is by truncated conjugate gradients on the quadratic model. The ascent is Newton's
    step, with |λ| in place of each eigenvalue. Modes of positive curvature get only what the
    descent leaves of the trust region. Otherwise they outrun it, and ascend the valley's wall
    instead of its floor.
    """
    comm, metric, max_norm = functional.comm, hessian.metric, functional.space.max_norm
    images = metric.matrix @ modes

    def across(residual: Array) -> Array:
        # Projecting on both sides keeps the descent off the modes even if `riesz` is inexact.
        v = metric.riesz(residual - dot(comm, modes, residual) @ images)
        return v - dot(comm, images, v) @ modes

    descent, _ = conjugate_gradients(
        comm,
        lambda v: hessian @ v + damping * (metric.matrix @ v),
        across,
        -gradient,
        math.sqrt(OPTIONS.cg_tol),
        OPTIONS.cg_steps,
        lambda step, direction: (limit - max_norm(step)) / max_norm(direction),
    )
    weights = dot(comm, modes, gradient) / (np.abs(values) + (damping or 1.0))
    ascent, left = np.zeros_like(gradient), max(limit - max_norm(descent), 0.0)
    for which, room in ((values <= 0, limit), (values > 0, left)):
        part = weights[which] @ modes[which]
        ascent += part * min(1.0, room / (max_norm(part) or 1.0))
    return descent + ascent
