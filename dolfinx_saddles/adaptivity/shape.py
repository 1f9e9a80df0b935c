"""Refinement for the error of the geometry. All is collective.

A state that is zero or constant has an energy and a mass that depend on the domain's volume, but
no residual that would show an error in it.
"""

from ..energy.problem import Problem
from ..energy.refinement import cells_after, refined, volume_errors
from ..support.errors import ConvergenceError
from ..support.parallel import Array, ranks_of, total
from .mark import dorfler

# Dörfler's fraction for an error of the geometry, which lies evenly along the boundary.
_THETA = 0.8


def misshapen(problem: Problem, allowed: float) -> Array | None:
    """The cells to refine if the volume's relative error may exceed `allowed`; else `None`."""
    if problem.shape is None:
        return None
    comm, (errors, volumes) = ranks_of(problem.mesh), volume_errors(problem)
    if total(comm, errors.sum()) <= allowed * total(comm, volumes.sum()):
        return None
    return dorfler(comm, errors, _THETA)


def well_shaped(problem: Problem, allowed: float, cell_limit: int) -> Problem:
    """The problem on a mesh that has the volume of its `shape` to this relative error."""
    while (marked := misshapen(problem, allowed)) is not None:
        if cells_after(problem, marked) > cell_limit:
            raise ConvergenceError(
                f"The shape needs more than cell_limit={cell_limit} cells at this tol. Raise tol, "
                "the degree or the limit."
            )
        problem = refined(problem, marked)[0]
    return problem
