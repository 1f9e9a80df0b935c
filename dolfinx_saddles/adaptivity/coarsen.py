"""Coarsening, which DOLFINx lacks: refine the coarsest mesh anew, only as far as needed."""

import math

import basix
import numpy as np
from dolfinx import fem

from ..discretization.base import Discretization
from ..energy.callables import is_plain_callable
from ..energy.problem import Problem, convergence_order
from ..energy.refinement import refined
from ..energy.variational.terms import FormTerms
from ..geometry.cells import (
    is_nodal,
    owned_cells,
    physical_points,
    quadrature,
    total_cells,
    values_in_cells,
)
from ..geometry.fields import Field, field_values
from ..geometry.functions import shared_space
from ..geometry.sampling import OTHER_MESH, Sampler
from ..geometry.subspaces import split, subspaces
from ..support.parallel import Array, deliver, ranks_of, root_sum, total

# Coarsening gives up once the new mesh has this fraction of the present cells.
_MAX_CELL_RATIO = 0.95
# Cells below this fraction of the mean allowed squared error are left out of equidistribution.
_NEGLIGIBLE = 1e-3
# A coarse mesh is also sampled at about so many points, for features that quadrature misses.
_SAMPLES = 100_000
# The samples replace the quadrature on cells where they give this multiple of its squared error.
_MISSED = 10


def coarsen(coarse: Problem, u: fem.Function, tol: float) -> Problem | None:
    """`coarse` refined until interpolation keeps `u` within `tol` in L². Collective.

    The error is integrated on the mesh of `u`, so no feature can slip between coarse nodes.
    Returns `None` if that mesh is already about as small.
    """
    comm, fine = ranks_of(coarse.mesh), u.function_space.mesh
    owned = slice(owned_cells(fine))
    reference, weights = quadrature(fine, 2 * coarse.degree - 1)
    points = physical_points(fine, owned, reference).reshape(3, -1)
    dual = coarse.data.statement.dual if isinstance(coarse.data, FormTerms) else ()
    parts = [
        v for v, sub in zip(split(u), subspaces(u.function_space), strict=True) if sub not in dual
    ]
    exact = np.concatenate([values_in_cells(part, owned, reference) for part in parts])
    exact, sample, problem = exact.reshape(len(exact), -1), Sampler(fine, OTHER_MESH), coarse
    while total_cells(problem.mesh) < _MAX_CELL_RATIO * total_cells(fine):
        mesh = problem.mesh
        interpolants = [fem.Function(shared_space(mesh, part.ufl_element())) for part in parts]
        for part, new in zip(parts, interpolants, strict=True):
            nodes = new.function_space.tabulate_dof_coordinates().T
            new.x.array[:] = sample([part], nodes).T.ravel()
        values, parents = Sampler(mesh, OTHER_MESH).with_cells(interpolants, points)
        squares = weights.ravel() * np.sum((values - exact) ** 2, axis=0)
        if math.sqrt(total(comm, squares.sum())) <= tol:
            return problem
        # One sum a cell, since a coarse cell may hold the points of many ranks.
        parents, which = np.unique(parents, return_inverse=True)
        sums = np.bincount(which, squares).astype(float)  # of no points, they are integers
        errors = np.bincount(
            *deliver(comm, owned_cells(mesh), parents, sums), minlength=owned_cells(mesh)
        )
        # All cells above the equidistributed error are refined at once: one round for each level.
        active = comm.allreduce(int(np.sum(errors > _NEGLIGIBLE * tol**2 / total_cells(fine))))
        problem = refined(problem, errors > tol**2 / active)[0]
    return None


def excess_cell_ratio(functional: Discretization, squares: Array, excess: float) -> float:
    """The number of cells divided by that of an optimal mesh for the tolerance. Collective.

    The optimal mesh equidistributes the indicators. `excess` is the ratio estimate / tolerance.
    """
    dim, order = functional.problem.mesh.topology.dim, 2 * convergence_order(functional.problem)
    parts = squares * (excess / (root_sum(functional.comm, squares) or 1.0)) ** 2
    fewest = total(functional.comm, np.sum(parts ** (dim / (dim + order)))) ** (1 + dim / order)
    return float(functional.space.cells / max(fewest, 1e-30))


def interpolation_errors(functional: Discretization, x: Array, field: Field) -> Array:
    """The squared L² distance between a state and a field, on each owned cell. Collective."""
    mesh, u = functional.problem.mesh, functional.space.to_function(x)
    if not is_nodal(u.function_space):
        # A mixed space is left to the residual estimate.
        return np.zeros(owned_cells(mesh))
    reference, weights = quadrature(mesh, 2 * functional.problem.degree + 2)
    squares = _distances(u, field, reference, weights)
    side = round((_SAMPLES / functional.space.cells) ** (1 / mesh.topology.dim))
    if not is_plain_callable(field) or side**mesh.topology.dim <= _MISSED * len(reference):
        return squares
    lattice = basix.create_lattice(mesh.basix_cell(), side, basix.LatticeType.equispaced, False)
    sampled = _distances(u, field, lattice, weights.sum(axis=1, keepdims=True) / len(lattice))
    return np.where(sampled > _MISSED * squares, sampled, squares)


def _distances(u: fem.Function, field: Field, reference: Array, weights: Array) -> Array:
    mesh = u.function_space.mesh
    owned = slice(owned_cells(mesh))
    values = values_in_cells(u, owned, reference)
    if getattr(getattr(field, "u", field), "function_space", None) is u.function_space:
        exact = values_in_cells(getattr(field, "u", field), owned, reference)
    else:
        points = physical_points(mesh, owned, reference).reshape(3, -1)
        exact = field_values(field, points, len(values), ranks_of(mesh), "u0").reshape(values.shape)
    return np.sum(weights * np.sum((values - exact) ** 2, axis=0), axis=1)
