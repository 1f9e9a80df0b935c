"""The constant from which a discretization measures u, so that no size depends on an offset of u.

A state x stands for u = origin + P x + lift, where the lift holds the Dirichlet data less the
origin. Replacing u by u + c in a problem and its guess moves the origin by c and leaves x as it is.
"""

import numpy as np

from ..energy.problem import Problem
from ..geometry.fields import Field, interpolate
from ..support.parallel import Array, largest


def origin_of(problem: Problem, field: Field, name: str, *, constrained: bool = True) -> Array:
    """The origin of each component of u. Collective.

    It is the midrange of the component's Dirichlet data, else its prescribed mean, else the
    midrange of `field`.

    Args:
        name: The name of the field, for error messages.
        constrained: Whether the problem's `mean` applies.
    """
    boundary = problem.terms.boundary
    origin = _midranges(problem, boundary.values, boundary.fixed)
    if not (unknown := np.isnan(origin)).any():
        return origin
    if constrained and problem.mean is not None:
        return np.where(unknown, problem.mean, origin)
    try:
        values = interpolate(field, problem.function_space, name).reshape(boundary.values.shape)
    except ValueError:
        # A spectral grid may avoid a singular vertex; any other fault recurs with the state.
        return np.where(unknown, 0.0, origin)
    return np.where(unknown, _midranges(problem, values, np.ones(values.shape, bool)), origin)


def _midranges(problem: Problem, values: Array, chosen: Array) -> Array:
    """(max + min) / 2 of the chosen entries of each column; NaN for a column that has none."""
    comm, columns = problem.terms.comm, [v[c] for v, c in zip(values.T, chosen.T, strict=True)]
    return np.array([largest(comm, v) / 2 - largest(comm, -v) / 2 for v in columns])
