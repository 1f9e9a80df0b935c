"""High-index saddle dynamics in the problem's inner product.

The flow climbs along the k lowest modes and descends along all others (Yin, Zhang and Zhang,
"High-index optimization-based shrinking dimer method for finding high-index saddle points").
Modes and steps are both taken in the metric, so the number of steps does not grow with the mesh.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..adaptivity.loop import Iterate
from ..cells import bounding_box
from ..discretization.eigen import Eigenproblem
from ..discretization.elements import FiniteElements
from ..discretization.lobpcg import lobpcg
from ..discretization.operators import Operator
from ..errors import ConvergenceError
from ..parallel import Array, anywhere, dot, largest
from .descent import minimise
from .peaks import first_summit
from .roots import nearby_root

# The inverse of the longest pseudo-time step, in units in which the metric has eigenvalue one.
_DAMPING = 2e-3
# No step changes u anywhere by more than this share of its amplitude.
_STRIDE = 0.12


def climb(
    space: FiniteElements,
    x: Array,
    index: int,
    rtol: float = 0.0,
    *,
    modes: Array | None = None,
    amplitude: float = 0.0,
    max_steps: int = 300,
    arrived: Callable[[Array], bool] = lambda _: False,
) -> Iterate:
    """The critical point that the dynamics of this index reach from `x`, finished by Newton.

    Symmetry can hold the dynamics at a point of another index.

    Args:
        modes: Guesses for the directions to climb along.
        amplitude: The size of u at the goal, if it is larger than at `x`.
        arrived: Ends the search early, at a state for which it is true.
    """
    if not index:
        return minimise(space, x, rtol, 5 * max_steps)
    metric, comm = space.metric, space.comm
    if modes is None:
        # Most eigenvalues in the metric crowd near one, so noise would pass for an eigenvector.
        modes = Eigenproblem(space, space.hessian(x), 1e-3).lowest(index + 1)[1]
    amplitude = max(amplitude, largest(comm, np.abs(space.dofs(x)))) or space.amplitude
    gradient, stride, size, goal = space.gradient(x), _STRIDE, space.norm(x), 2e-3
    damping = _DAMPING
    for steps in range(max_steps):
        hessian = space.hessian(x)
        bends, modes, _ = lobpcg(
            hessian, metric.matrix, metric, modes, 0.02, wanted=index, steps=4 if steps else 40
        )
        climbing, slopes = modes[:index], dot(comm, modes[:index], gradient)
        # Where a mode bends the wrong way, dividing by |λ| doubles the distance from its turn.
        up = slopes / (np.abs(bends[:index]) + damping) @ climbing
        limit = stride * max(amplitude, largest(comm, np.abs(x)))
        up *= min(1.0, limit / (largest(comm, np.abs(up)) or 1.0))
        step = up + _down(space, hessian, gradient, climbing, limit, damping)
        size = max(size, space.norm(x))
        if metric.norm(step) <= goal * max(space.norm(x), 0.1 * size):
            if root := nearby_root(space, x + step, rtol, 0.3 * size):
                return root._replace(steps=steps + root.steps)
            goal /= 5
        new_gradient, expected = space.gradient(x + step), hessian @ step
        if anywhere(comm, ~np.isfinite(new_gradient)):
            stride /= 4
            continue
        surprise = metric.dual_norm(new_gradient - gradient - expected)
        surprise /= metric.dual_norm(gradient) + metric.dual_norm(expected) or 1.0
        if surprise > 0.5:
            stride, damping = max(stride / 2, 0.01), min(3 * damping, 0.1)
        else:
            stride, damping = min(1.5 * stride, _STRIDE), max(damping / 2, _DAMPING)
        x, gradient = x + step, new_gradient
        if arrived(x):
            return Iterate(x, metric.dual_norm(gradient), steps)
        if largest(comm, np.abs(x)) > 300 * amplitude:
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


def _down(
    space: FiniteElements,
    hessian: Operator,
    gradient: Array,
    climbing: Array,
    limit: float,
    damping: float,
) -> Array:
    """Conjugate gradients on the quadratic model beside the climbing modes, cut off at `limit`."""
    comm, metric = space.comm, space.metric
    step, residual, direction, previous = np.zeros_like(gradient), -gradient, 0.0, 1.0
    for iteration in range(20):
        fall = metric.riesz(residual) - dot(comm, climbing, residual) @ climbing
        square = dot(comm, residual, fall)
        if not iteration:
            first = square
        if not square > max(0.003 * first, 0.0):
            break
        direction, previous = fall + square / previous * direction, square
        image = hessian @ direction + damping * (metric.matrix @ direction)
        bend = dot(comm, direction, image)
        length = square / (abs(bend) or square)
        room = (limit - largest(comm, np.abs(step))) / largest(comm, np.abs(direction))
        step = step + min(length, room) * direction
        if bend <= 0 or length >= room:
            break
        residual = residual - length * image
    return step


def departure(space: FiniteElements, root: Array, direction: Array) -> tuple[Array, float]:
    """A start on a ray from a critical point, clear of it, and the amplitude of u further on.

    Where the energy next turns along the ray gives the scale, even if the point is zero.
    """
    direction = direction / largest(space.comm, np.abs(direction))
    scale = largest(space.comm, np.abs(space.dofs(root))) or space.amplitude

    def slope(t: float) -> float:
        return float(dot(space.comm, space.gradient(root + t * direction), direction))

    sign = np.sign(slope(scale / 16))
    turn = first_summit(lambda t: sign * slope(t), scale, thorough=False) or scale / 2
    return root + 0.3 * turn * direction, largest(space.comm, np.abs(root + turn * direction))


def canonical(space: FiniteElements, values: Array, modes: Array) -> Iterator[Array]:
    """The eigenspaces, each in a basis that depends on neither the eigensolver nor the ranks.

    The basis diagonalises a fixed weight, so it follows a box's axes where the space allows.
    """
    gaps = np.diff(values) > 0.02 * np.diag(dot(space.comm, modes, space.metric.matrix @ modes))[1:]
    low, high = bounding_box(space.problem.mesh)
    middle, width = (low + high)[:, None] / 2, np.where(high > low, high - low, 1.0)[:, None]
    shares = np.arange(1.0, space.problem.components + 1)[:, None]
    weight = space.interpolant(lambda x: shares + [1, 0.37, 0.11] @ ((x - middle) / width) ** 2)
    noise = space.mass @ space.noise(0)
    for rows in np.split(modes, np.flatnonzero(gaps) + 1):
        weighted = dot(space.comm, space.mass @ rows, weight * rows)
        rows = np.linalg.eigh(weighted + weighted.T)[1].T @ rows
        yield rows * np.copysign(1, dot(space.comm, rows, noise))[:, None]
