"""High-index saddle dynamics in the problem's inner product.

The flow climbs along the k lowest modes and descends along all others (Yin, Zhang and Zhang,
"High-index optimization-based shrinking dimer method for finding high-index saddle points").
Modes and steps are both taken in the metric, so the number of steps does not grow with the mesh.
"""

from typing import NamedTuple

import numpy as np

from ...adaptivity.record import Iterate
from ...algebra.lobpcg import lobpcg
from ...discretization.protocol import Discretization, Hessian
from ...discretization.states import height
from ...support.errors import ConvergenceError
from ...support.parallel import Array, anywhere, dot
from .descent import Arrived, lbfgs, never
from .roots import level_root

# The modes need only be roughly right: to this residual, in so many steps at first and later.
_MODE_TOL, _FIRST_MODE_STEPS, _MODE_STEPS = 0.02, 40, 4
# So does the descent beside them: this share of its squared residual, or so many iterations.
_DESCENT_TOL, _DESCENT_STEPS = 0.003, 20
# Newton's method is tried once a step is below this share of the state, which counts as no less
# than a share of the largest so far, and may move by a share of that.
_HANDOVER, _FADED, _NEWTON_REACH = 2e-3, 0.1, 0.3
# It is also tried after so many steps with a residual below this share: they creep along a family
# of solutions that only the mesh's error tilts.
_CREEPS, _CREEPING = 3, 1e-3
# A state of this many times the expected amplitude has run away.
_RUNAWAY = 300
# A step whose gradient misses the linear model by this share was too long.
_SURPRISING = 0.5


class _Pace(NamedTuple):
    """The share of its amplitude by which u may change anywhere in a step, and the inverse of the
    pseudo-time step, in units in which the metric has eigenvalue one.
    """

    stride: float
    damping: float

    def after(self, surprise: float) -> "_Pace":
        if surprise > _SURPRISING:
            return _Pace(
                max(self.stride / 2, _SLOWEST.stride), min(3 * self.damping, _SLOWEST.damping)
            )
        return _Pace(
            min(1.5 * self.stride, _FASTEST.stride), max(self.damping / 2, _FASTEST.damping)
        )


# Faster steps jump between basins, and slower ones never arrive.
_FASTEST, _SLOWEST = _Pace(0.12, 2e-3), _Pace(0.01, 0.1)


def climb(
    space: Discretization,
    x: Array,
    index: int,
    rtol: float = 0.0,
    *,
    modes: Array | None = None,
    amplitude: float = 0.0,
    max_steps: int = 300,
    arrived: Arrived = never,
) -> Iterate:
    """The critical point that the dynamics of this index reach from `x`, finished by Newton.

    Symmetry can hold the dynamics at a point of another index.

    Args:
        modes: Guesses for the directions to climb along.
        amplitude: The size of u at the goal, if it is larger than at `x`.
        arrived: Ends the search early, at a state for which it is true.
    """
    if not index:
        return lbfgs(space, x, rtol, 5 * max_steps, arrived)
    metric = space.metric
    if modes is None:
        # Most eigenvalues in the metric crowd near one, so noise would pass for an eigenvector.
        modes = space.hessian(x).lowest(index + 1)[1]
    amplitude = max(amplitude, space.peak(x)) if amplitude else height(space, x)
    gradient, size, handover, pace = space.gradient(x), space.norm(x), _HANDOVER, _FASTEST
    residual, creeps = metric.dual_norm(gradient), 0
    for steps in range(max_steps):
        hessian, effort = space.hessian(x), _MODE_STEPS if steps else _FIRST_MODE_STEPS
        bends, modes, _ = lobpcg(
            hessian,
            metric.matrix,
            hessian.metric,
            hessian.tangent(modes),
            _MODE_TOL,
            wanted=index,
            steps=effort,
        )
        limit = pace.stride * max(amplitude, space.peak(x))
        step = _up(space, bends[:index], gradient, modes[:index], limit, pace.damping)
        step = step + _down(space, hessian, gradient, modes[:index], limit, pace.damping)
        size = max(size, space.norm(x))
        scale = max(space.norm(x), _FADED * size)
        creeps = creeps + 1 if residual <= _CREEPING * scale else 0
        if metric.norm(step) <= handover * scale or creeps == _CREEPS:
            if arrived(x + step, True):
                return Iterate(x + step, residual, steps)
            if root := level_root(space, x + step, rtol, _NEWTON_REACH * size):
                return root._replace(steps=steps + root.steps)
            handover /= 5
        new = space.retracted(x + step)
        new_gradient, expected = space.gradient(new), hessian @ step
        if anywhere(space.comm, ~np.isfinite(new_gradient)):
            pace = pace._replace(stride=pace.stride / 4)
            continue
        dual_norm = hessian.metric.dual_norm
        missed = dual_norm(new_gradient - gradient - expected)
        pace = pace.after(missed / (residual + dual_norm(expected) or 1.0))
        x, gradient, residual = new, new_gradient, dual_norm(new_gradient)
        if arrived(x, False):
            return Iterate(x, residual, steps)
        if space.peak(x) > _RUNAWAY * amplitude:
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


def _up(
    space: Discretization,
    bends: Array,
    gradient: Array,
    climbing: Array,
    limit: float,
    damping: float,
) -> Array:
    """Where a mode bends the wrong way, dividing by |λ| doubles the distance from its turn."""
    up = dot(space.comm, climbing, gradient) / (np.abs(bends) + damping) @ climbing
    return up * min(1.0, limit / (space.peak(up, variation=True) or 1.0))


def _down(
    space: Discretization,
    hessian: Hessian,
    gradient: Array,
    climbing: Array,
    limit: float,
    damping: float,
) -> Array:
    """Conjugate gradients on the quadratic model beside the climbing modes, cut off at `limit`."""
    comm, metric = space.comm, hessian.metric
    step, residual, direction = np.zeros_like(gradient), -gradient, np.zeros_like(gradient)
    first = previous = 1.0
    for iteration in range(_DESCENT_STEPS):
        fall = metric.riesz(residual) - dot(comm, climbing, residual) @ climbing
        square = dot(comm, residual, fall)
        first = first if iteration else square
        if not square > max(_DESCENT_TOL * first, 0.0):
            break
        direction, previous = fall + square / previous * direction, square
        image = hessian @ direction + damping * (metric.matrix @ direction)
        bend = dot(comm, direction, image)
        length = square / (abs(bend) or square)
        room = (limit - space.peak(step, variation=True)) / space.peak(direction, variation=True)
        step = step + min(length, room) * direction
        if bend <= 0 or length >= room:
            break
        residual = residual - length * image
    return step
