"""Whether a problem suits the spectral discretization."""

import numpy as np

from ...energy.problem import Problem
from ...geometry.cells import bounding_box, quadrature
from ...support.parallel import Array, anywhere, total

# A mesh file's coordinates have about this relative precision.
_EXACT = 1e-9


def box_of(problem: Problem) -> Array:
    """The domain's corners, after checking that the discretization suits the problem."""
    mesh, boundary, comm = problem.mesh, problem.terms.boundary, problem.terms.comm
    dim = mesh.topology.dim
    box = np.array(bounding_box(mesh))[:, :dim]
    volume = total(comm, quadrature(mesh, 2)[1].sum())
    x = problem.function_space.tabulate_dof_coordinates()[:, :dim]
    on_faces = (np.abs(x[:, None] - box) <= _EXACT * (box[1] - box[0])).any(axis=(1, 2))
    flawed = {
        "a domain that is a box along the axes": mesh.geometry.dim != dim
        or abs(volume / np.prod(box[1] - box[0]) - 1) > _EXACT,
        "dirichlet=0 on the whole boundary and nowhere else": bool(problem.periodic)
        | anywhere(comm, len(boundary.no_flux) or (boundary.fixed[:, 0] != on_faces).any())
        | anywhere(comm, boundary.values),
        "a scalar field": problem.components > 1,
        "numbers as diffusion and reaction (a varying reaction can go into the potential)": (
            not isinstance(problem.diffusion, float) or callable(problem.reaction)
        ),
        "no mean or other constraints": bool(problem.terms.density.constraints),
        "a potential without gradients, and no surface term": not problem.terms.density.semilinear,
    }
    for need, flaw in flawed.items():
        if flaw:
            raise ValueError(
                f"The spectral discretization needs {need}. Leave out spectral to use finite "
                "elements."
            )
    return box
