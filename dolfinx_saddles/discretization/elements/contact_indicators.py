"""The residual estimator under bounds, which leaves out the force of contact. All is collective.

In a cell that touches a bound ψ, a residual r can move u by no more than its distance from ψ. So
its part of the energy's error is at most ‖r‖ ‖u - ψ‖, which vanishes in full contact. A bound that
is curved adds its own interpolation error. Compare Nochetto, Siebert and Veeser, "Fully localized
a posteriori error estimators and barrier sets for contact problems".
"""

import basix
import numpy as np
from dolfinx import fem

from ...energy.nodal import contact
from ...energy.problem import Problem
from ...geometry.cells import cell_dofs, owned_cells, physical_points, quadrature, values_in_cells
from ...support.parallel import Array
from .boundary_indicators import EFFECTIVITY


def cell_terms(problem: Problem, u: fem.Function, squares: Array, diffusions: Array) -> Array:
    """The squared indicators of the owned cells, without their facets' terms.

    Args:
        squares: Those of the residual, and `diffusions` the diffusion, by cell and component.
    """
    mesh, terms, cells = problem.mesh, problem.terms, slice(owned_cells(problem.mesh))
    sizes = mesh.h(mesh.topology.dim, np.arange(cells.stop, dtype=np.int32)) / problem.degree
    # The squared energy norm of a bump of height one in a cell.
    bumps = diffusions * (quadrature(mesh, 1)[1].sum(axis=1) / sizes**2)[:, None]
    nodes, values = problem.function_space.dofmap.list[cells], cell_dofs(u, cells)
    distances = np.abs(terms.limits.reshape(2, -1, problem.components)[:, nodes] - values)
    gaps = np.sqrt(np.mean(distances**2, axis=2)).min(axis=0)
    touches = cell_dofs(contact(terms.limits, u), cells).any(axis=1)
    limited = EFFECTIVITY * np.sqrt(squares * bumps) * gaps
    squares = np.where(touches, np.fmin(squares, limited), squares)
    if terms.nodal.varies:
        squares = squares + EFFECTIVITY * bumps * _violations(problem, u) ** 2
    return squares.sum(axis=1)


def _violations(problem: Problem, u: fem.Function) -> Array:
    """The root mean square by which u passes the bounds between the nodes of each cell."""
    mesh, terms, cells = problem.mesh, problem.terms, slice(owned_cells(problem.mesh))
    # The points include some on the facets, since a bound may hold on the boundary alone.
    lattice = basix.LatticeType.equispaced
    points = basix.create_lattice(mesh.basix_cell(), 2 * problem.degree + 3, lattice, True)
    values, x = values_in_cells(u, cells, points), physical_points(mesh, cells, points)
    limits = terms.nodal.limits(terms.space, terms.parameter_values, x.reshape(3, -1))
    low, high = limits.reshape(2, *values.shape)
    return np.sqrt(np.mean((values - np.clip(values, low, high)) ** 2, axis=2)).T
