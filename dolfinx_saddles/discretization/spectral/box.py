"""The box and the conditions on its faces, if a problem suits the spectral discretization."""

from typing import NamedTuple

import numpy as np
from dolfinx.mesh import compute_midpoints

from ...energy.dirichlet import is_constant_data
from ...energy.fourth_order import bending_components
from ...energy.problem import Problem
from ...geometry.cells import bounding_box, quadrature
from ...support.parallel import Array, anywhere, total
from .axes import Ends
from .splitting import splitting_of

# A mesh file's coordinates have about this relative precision.
_EXACT = 1e-9


class Box(NamedTuple):
    """A box along the axes.

    Attributes:
        corners: The lowest and the highest corner.
        pieces: For each axis and end, the index of the Dirichlet piece there, or -1.
    """

    corners: Array
    ends: tuple[Ends, ...]
    pieces: Array

    @property
    def sides(self) -> Array:
        """The length along each axis."""
        return self.corners[1] - self.corners[0]


def box_of(problem: Problem) -> Box:
    """The problem's box; a `ValueError` names what does not fit. Collective."""
    mesh, comm, density = problem.mesh, problem.terms.comm, problem.terms.density
    dim = mesh.topology.dim
    corners = np.array(bounding_box(mesh))[:, :dim]
    volume = total(comm, quadrature(mesh, 2)[1].sum())
    filled = abs(volume - np.prod(corners[1] - corners[0])) <= _EXACT * volume
    _require("a domain that is a box along the axes", mesh.geometry.dim == dim and filled)
    _require("an energy without a surface term", not density.surfaces)
    pieces = _pieces(problem, corners)
    if density.is_fourth_order or problem.long_range is not None:
        what = "second derivatives" if density.is_fourth_order else "long_range"
        _require(f"periodic or no-flux faces for {what}, and no dirichlet", (pieces < 0).all())
    if density.is_fourth_order:
        need = "normal_derivative=0 on all faces that are not periodic"
        _require(need, _has_zero_slopes(problem))
    fixed, oblique = (pieces >= 0).tolist(), splitting_of(problem).is_oblique
    ends = (Ends(a, b, axis in problem.periodic, oblique) for axis, (a, b) in enumerate(fixed))
    return Box(corners, tuple(ends), pieces)


def _has_zero_slopes(problem: Problem) -> bool:
    terms = problem.terms
    prescribed = terms.boundary.prescribed(terms.boundary.slopes)
    lacking = anywhere(terms.comm, ~prescribed[:, bending_components(terms.density)])
    return not lacking and all(is_constant_data(g) and not g for g in terms.arguments.data())


def _pieces(problem: Problem, corners: Array) -> Array:
    mesh, boundary, comm = problem.mesh, problem.terms.boundary, problem.terms.comm
    dim, given = mesh.topology.dim, [facets for facets, _ in boundary.pieces]
    facets = np.unique(np.concatenate([boundary.no_flux, *given])).astype(np.int32)
    x = (compute_midpoints(mesh, dim - 1, facets)[:, :dim] - corners[0]) / (corners[1] - corners[0])
    faces = np.stack([x.T < _EXACT, x.T > 1 - _EXACT], axis=1)
    inner_facets = anywhere(comm, ~faces.any(axis=(0, 1)))
    _require("a domain that is a box, with no slit and no condition inside", not inner_facets)
    mixed = anywhere(comm, boundary.fixed != boundary.fixed[:, :1])
    mixed = mixed or any(anywhere(comm, np.isin(own, boundary.no_flux)) for own in given)
    _require("the same kind of condition for all components", not mixed)
    last = np.full(len(facets), -1)
    for number, own in enumerate(given):
        last[np.isin(facets, own)] = number
    counts = total(comm, np.array([(faces & (last == i)).sum(-1) for i in range(-1, len(given))]))
    _require("one condition on each whole face of the box", ((counts > 0).sum(axis=0) <= 1).all())
    return counts.argmax(axis=0) - 1


def _require(need: str, met: object) -> None:
    if not met:
        raise ValueError(
            f"The spectral discretization needs {need}. Leave out spectral to use finite elements."
        )
