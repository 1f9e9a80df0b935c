"""The constant from which a discretization measures u, so that no size depends on an offset of u.

A state x stands for u = origin + P x + lift, where the lift holds the Dirichlet data less the
origin. Replacing u by u + c in a problem and its guess moves the origin by c and leaves x as it is.
"""

import math

from mpi4py import MPI

import numpy as np

from ..energy.problem import Problem
from ..energy.variational.terms import FormTerms
from ..geometry.cells import is_nodal_element
from ..geometry.fields import Field, interpolate
from ..geometry.subspaces import dof_components, interpolate_subspaces
from ..support.parallel import Array, anywhere, largest


def origin_of(problem: Problem, field: Field, name: str, *, constrained: bool = True) -> Array:
    """The origin of each component of u. Collective.

    It is the midrange of the component's Dirichlet data, else its prescribed mean, else the
    midrange of `field`.

    Args:
        name: The name of the field, for error messages.
        constrained: Whether the problem's `mean` applies.
    """
    origin = _midrange_origin(problem, field, name, constrained)
    for sub in problem.data.nodal.unit:
        # Sizes are those of unit vectors, unless all that is known is one of them.
        is_one_vector = math.isclose(np.linalg.norm(origin[sub.components]), 1, rel_tol=1e-12)
        origin[sub.components] *= is_one_vector and anywhere(problem.data.comm, problem.data.fixed)
    return origin


def _midrange_origin(problem: Problem, field: Field, name: str, constrained: bool) -> Array:
    if isinstance(problem.data, FormTerms):
        return _origin_of_form(problem.data, field, name)
    boundary, comm = problem.terms.boundary, problem.terms.comm
    origin = _midranges(comm, boundary.values, boundary.fixed)
    if not (unknown := np.isnan(origin)).any():
        return origin
    if constrained and problem.mean is not None:
        return np.where(unknown, problem.mean, origin)
    try:
        values = interpolate(field, problem.function_space, name).reshape(boundary.values.shape)
    except ValueError:
        # A spectral grid may avoid a singular vertex; any other fault recurs with the state.
        return np.where(unknown, 0.0, origin)
    return np.where(unknown, _midranges(comm, values, np.ones(values.shape, bool)), origin)


def _origin_of_form(terms: FormTerms, field: Field, name: str) -> Array:
    """`origin_of` for the primal Lagrange components of a form; zero for all others."""
    statement, components = terms.statement, dof_components(terms.space)
    dofs = interpolate_subspaces(field, terms.space, name, statement.dual)
    values = np.where(terms.fixed, terms.dirichlet_values, dofs)
    origin = np.zeros(len(statement.is_dual))
    for sub in (sub for sub in statement.primal if is_nodal_element(sub.element)):
        for c in range(len(origin))[sub.components]:
            own = components == c
            own &= terms.fixed | (not anywhere(terms.comm, terms.fixed & own))
            origin[c] = _midranges(terms.comm, values[:, None], own[:, None])[0]
    return origin


def _midranges(comm: MPI.Intracomm, values: Array, chosen: Array) -> Array:
    """(max + min) / 2 of the chosen entries of each column; NaN for a column that has none."""
    columns = [v[c] for v, c in zip(values.T, chosen.T, strict=True)]
    return np.array([largest(comm, v) / 2 - largest(comm, -v) / 2 for v in columns])
