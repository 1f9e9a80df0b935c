"""How fine a grid must be to show the problem's data: the parts of its densities that vary in x.

No grid can tell what lies between its own points, so each is put to a sample test: its multilinear
interpolant of the data is compared with their values at points in every cell of the mesh.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import basix
import numpy as np
import scipy.ndimage
import ufl
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives, expand_indices, strip_variables
from ufl.algorithms.analysis import extract_type

from ...energy.density import Density
from ...energy.expressions import Expression, depends_on, in_terminals
from ...geometry.cells import cell_nodes, owned_cells, quadrature, total_cells
from ...geometry.pointwise import Pointwise
from ...geometry.series import LEGENDRE
from ...support.parallel import Array, largest, ranks_of, total
from .basis import points_in
from .integrals import GridIntegrals

# However coarse the mesh, it is sampled at about so many points along an axis, by dimension.
_LEAST_SAMPLES = {1: 1024, 2: 128, 3: 24}


@dataclass(frozen=True)
class DataOptions:
    """The tuning constants of the test whether a grid resolves the data.

    Attributes:
        uniform_rtol: The interpolant may be off by this fraction of the data's range.
        l1_rtol: At a jump or a pole, it may instead miss this fraction of their deviation in L¹.
        rounding: Data that vary by less than this fraction of their size are constant.
        max_points: The limit on the points of a grid.
        max_gauss_points: The limit along an axis with a Gauss rule, whose transform is a dense
            matrix.
    """

    uniform_rtol: float = 0.02
    l1_rtol: float = 0.5
    rounding: float = 1e-12
    max_points: int = 2**22
    max_gauss_points: int = 2**13


OPTIONS = DataOptions()

# UFL's expansions take longer than a small solve.
_data: WeakKeyDictionary[Density, tuple[set[int], list[Pointwise]]] = WeakKeyDictionary()


class DataGrid(NamedTuple):
    """The points along each axis that the data need.

    Attributes:
        resolves: False if even the largest grid misses most of some datum.
    """

    counts: tuple[int, ...]
    resolves: bool = True


def data_grid(integrals: GridIntegrals) -> DataGrid:
    """Double the points of a quadrature until the data pass the sample test. Collective."""
    terms, basis = integrals.terms, integrals.basis
    mesh, comm, density, box = terms.space.mesh, terms.comm, terms.density, basis.box
    dim, (axes, data) = mesh.topology.dim, _data_of(density)
    varying = np.array([axis in axes for axis in range(dim)])
    if not varying.any():
        return DataGrid((1,) * dim)
    state = {density.u: basis.origin if density.u.ufl_shape else basis.origin[0]}

    def values(inputs: dict[Expression, Array]) -> Array:
        shape = inputs[density.x].shape[1:]
        found = np.array([datum(inputs | state, shape) for datum in data])
        return np.where(np.isfinite(found), found, 0.0)

    least = math.ceil(_LEAST_SAMPLES[dim] / total_cells(mesh) ** (1 / dim))
    divisions = max(density.degree, least) + dim
    equispaced = basix.LatticeType.equispaced
    inputs = terms.inputs(basix.create_lattice(mesh.basix_cell(), divisions, equispaced, False))
    samples, places = values(inputs), ((inputs[density.x][:dim].T - box.corners[0]) / box.sides).T
    tops, bottoms = (np.array([largest(comm, sign * s) for s in samples]) for sign in (1, -1))
    allowed = OPTIONS.uniform_rtol * (tops + bottoms) + OPTIONS.rounding * np.maximum(tops, bottoms)

    gauss = np.array(basis.kinds) == LEGENDRE
    lines, inputs = integrals.grid.lines, integrals.inputs
    while True:
        counts, on_grid = np.array([*map(len, lines)]), values(inputs)
        errors = np.abs(samples - _interpolated(lines, on_grid, places))
        failed = np.flatnonzero([largest(comm, error) for error in errors] > allowed)
        found = DataGrid(tuple(counts.tolist()))
        if not len(failed):
            return found
        doubled = np.where(varying, 2 * counts, 1)
        too_many = np.prod(np.maximum(doubled, integrals.grid.shape)) > OPTIONS.max_points
        last = too_many or (doubled[gauss] > OPTIONS.max_gauss_points).any()
        if last or (counts >= divisions * box.sides / _least_widths(mesh))[varying].all():
            volumes = quadrature(mesh, 1)[1].sum(axis=1)
            pairs = [(errors[i], np.abs(samples[i] - np.median(on_grid[i]))) for i in failed]
            missed, deviation = total(comm, np.array(pairs).sum(axis=-1) @ volumes).T
            if (resolves := bool((missed <= OPTIONS.l1_rtol * deviation).all())) or last:
                return found._replace(resolves=resolves)
        lines = [(np.arange(n) + 0.5) / n for n in doubled]
        inputs = terms.inputs_at(points_in(box, lines))


def _data_of(density: Density) -> tuple[set[int], list[Pointwise]]:
    """The axes along which the densities vary, and the functions to sample."""
    if density not in _data:
        axes, u = density.varies_along(), density.u
        coefficients = (
            e[at] if at else e
            for e in (density.diffusion, density.reaction)
            for at in np.ndindex(e.ufl_shape)
        )
        whole = [density.potential, *density.constraints.values(), *coefficients] if axes else []
        expanded = (expand_indices(strip_variables(expand_derivatives(e))) for e in whole)
        parts = dict.fromkeys(part for e in expanded for part in _data_in(e, u))
        # The whole densities show data that are neither factors nor terms, as in exp(u - x²).
        data = (in_terminals(e, density.jet) for e in (*parts, *whole))
        _data[density] = axes, [Pointwise(e, density.jet[1:]) for e in data]
    return _data[density]


def _data_in(expression: Expression, u: Expression) -> Iterator[Expression]:
    """The largest parts of a scalar that vary in x but do not depend on u."""
    if depends_on(expression, u):
        for operand in expression.ufl_operands:
            yield from _data_in(operand, u)
    elif extract_type(expression, (ufl.Coefficient, ufl.SpatialCoordinate)):
        condition = isinstance(expression, ufl.classes.Condition)
        yield ufl.conditional(expression, 1.0, 0.0) if condition else expression


def _least_widths(mesh: Mesh) -> Array:
    """The least extent of a cell along each axis. Collective."""
    nodes = cell_nodes(mesh, slice(owned_cells(mesh)))[..., : mesh.topology.dim]
    return -np.array([largest(ranks_of(mesh), -width) for width in np.ptp(nodes, axis=1).T])


def _interpolated(lines: Sequence[Array], fields: Array, places: Array) -> Array:
    """The multilinear interpolants of fields on a grid, extrapolated to the faces of the box."""

    def extended(values: Array) -> Array:
        return np.pad(values, 1, "reflect", reflect_type="odd")

    axes = zip(places, lines, strict=True)
    indices = [np.interp(s, extended(line), np.arange(len(line) + 2)) for s, line in axes]
    return np.array([scipy.ndimage.map_coordinates(extended(f), indices, order=1) for f in fields])
