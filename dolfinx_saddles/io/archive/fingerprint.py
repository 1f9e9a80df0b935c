"""Weighted sums that identify a problem, whatever the partition and the form of its expressions.

They are part of the format: a change here makes every earlier file look like another problem's.
Everything here is collective.
"""

from collections.abc import Callable
from functools import cache

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ...energy.boundary import facet_vertices
from ...energy.nodal import nodes_of
from ...energy.problem import Problem
from ...energy.variational.terms import FormTerms
from ...geometry.cells import bounding_box, is_nodal_element, owned_cells, values_in_cells
from ...geometry.pointwise import Pointwise
from ...geometry.subspaces import subspaces
from ...support.parallel import Array, anywhere, largest, total
from .container import Entry
from .form_fingerprint import form_fingerprint
from .probes import AssembledProbes

_SKEW = np.array([0.7548776662, 0.5698402910, 0.4142135624])
# Well above the rounding of long sums, and below any change that a user would make.
_RTOL = 1e-10
# Larger terms count as undefined, since their sum could overflow.
_HUGE = 1e200
# Dirichlet data such as sin(πx) vanish only up to rounding, so this fraction of max |u| is added to
# their size.
_DIRICHLET_FLOOR = 1e-3
# At a minimum the terms of a potential may cancel, so this fraction of the median size is added to
# each size.
_CANCELLATION_FLOOR = 1e-2
# The relative error of a computed coordinate, times the slope of the functions that sample it.
_COORDINATE_ROUNDING = 1e-14


def settings(problem: Problem) -> Entry:
    """The arguments that are plain data; `None` stands for a coefficient that varies."""
    named = {"diffusion": problem.diffusion, "reaction": problem.reaction}
    named |= {f"parameter {name}": value for name, value in problem.parameters.items()}
    mean, data = problem.mean, problem.data
    dual = [list(sub.path) for sub in data.statement.dual] if isinstance(data, FormTerms) else None
    optional: Entry = {"dual": dual, "bounds": bool(data.nodal.bounds) or None}
    optional["unit_length"] = [list(sub.path) for sub in data.nodal.unit] or None
    optional["long_range"] = None if problem.long_range is None else problem.terms.long_range
    return {name: value for name, value in optional.items() if value is not None} | {
        "degree": problem.degree,
        "components": problem.components,
        "periodic": list(problem.periodic),
        "mean": None if mean is None else np.broadcast_to(mean, problem.components).tolist(),
        "constraints": sorted(problem.constraints),
        "numbers": {name: v if isinstance(v, float) else None for name, v in named.items()},
    }


def inner_points(mesh: Mesh) -> Array:
    """Reference points that stay the same set however a cell's vertices are numbered."""
    corners = basix.geometry(mesh.basix_cell())
    return 0.6180339887 * corners + 0.3819660113 * corners.mean(axis=0)


@np.errstate(all="ignore")
def fingerprint(problem: Problem, u: fem.Function) -> Entry:
    """Weighted sums of the problem's data, each paired with the sum of its terms' sizes.

    The sums use fixed points, since UFL's quadrature degree depends on how the energy is written.
    """
    comm, mesh = problem.data.comm, problem.mesh
    low, high = bounding_box(mesh)

    def wave(x: Array, number: int) -> Array:
        phase = (np.moveaxis(x, 0, -1) - low) @ (_SKEW / np.where(high > low, high - low, 1.0))
        return np.sin((5.3 + 1.9 * number) * phase + number + 0.4)

    of_bounds = {"bounds": _of_bounds(problem, wave)} if problem.bounds else {}
    if isinstance(problem.data, FormTerms):
        return form_fingerprint(problem, u, wave) | of_bounds

    def waves(x: Array) -> Array:
        return np.array([wave(x, 1 + i) for i in range(problem.components)])

    def summed(x: Array, *terms: Array) -> list[float]:
        parts = [np.where(np.abs(term) < _HUGE, term, 0.0) * (1.5 + wave(x, 0)) for term in terms]
        sums = [sum(p.sum() for p in parts), sum(np.abs(p).sum() for p in parts)]
        return [float(value) for value in total(comm, sums)]

    points, density = inner_points(mesh), problem.terms.density
    inputs = problem.terms.inputs(points)
    x = inputs[density.x]
    # Off the lines of symmetry, where rounding would decide on which side of a jump a point lies.
    inputs[density.x] = x = x + 1e-3 * _SKEW[:, None, None] * np.ptp(x, axis=2, keepdims=True)
    diffusion = Pointwise(density.diffusion)(inputs, x.shape[1:])
    reaction = Pointwise(density.reaction)(inputs, x.shape[1:])
    state = values_in_cells(u, slice(owned_cells(mesh)), points)
    state = np.where(np.isfinite(state), state, 0.0)
    size = largest(comm, np.abs(state)) or 1.0
    ripple = waves(x)
    result: Entry = {"energy": [], "surface": [], "constraints": []} | of_bounds
    result["reaction"] = [summed(x, reaction)]
    entries = np.ndindex(density.diffusion.ufl_shape)
    result["diffusion"] = [summed(x, diffusion[at]) for at in entries]
    assembled = cache(lambda: AssembledProbes(problem, u, waves))
    # An energy with gradient terms may be defined only very near the state.
    nearest = [(1.0, 1e-3 * size, 0.0)] * density.has_gradients
    # The state, its neighbourhood, and ranges on which the usual potentials are defined.
    probes = [(1.0, 0.0, 0.0), (0.83, 0.07 * size, 0.0), (0.0, 1.3 * size, 0.0)]
    for probe in (*probes, (0.0, 0.4, 0.5), (0.0, 2.3, 0.0), *nearest):
        weight, amplitude, offset = probe
        values = weight * state + amplitude * ripple + offset
        terms = [reaction / 2 * np.sum(values**2, axis=0)]
        try:
            given = inputs | {density.u: values if len(values) > 1 else values[0]}
            terms.append(Pointwise(density.potential)(given, x.shape[1:]))
        except ValueError:
            # NumPy cannot evaluate a potential with a gradient.
            result["energy"].append(assembled().energy(probe))
        else:
            result["energy"].append(summed(x, *terms))
        if density.surfaces:
            result["surface"].append(assembled().surface(probe))
        if problem.constraints:
            result["constraints"] += assembled().constraints(probe)
    boundary, space = problem.terms.boundary, problem.function_space
    fixed = np.flatnonzero(boundary.fixed[: space.dofmap.index_map.size_local].any(axis=1))
    nodes, mask = space.tabulate_dof_coordinates()[fixed].T, boundary.fixed[fixed].T
    partial = anywhere(comm, ~mask)
    result["dirichlet_components"] = [summed(nodes, 1.0 * row) for row in mask] * partial
    result["dirichlet_nodes"] = [summed(nodes, np.ones(len(fixed)))]
    result["dirichlet_values"] = [summed(nodes, column) for column in boundary.values[fixed].T]
    if problem.normal_derivative is not None:
        result["normal_derivative"] = _of_slopes(problem, summed, size / float(np.max(high - low)))
    for pair in result["dirichlet_values"]:
        pair[1] += _DIRICHLET_FLOOR * size * result["dirichlet_nodes"][0][1]
    return result


def _of_slopes(
    problem: Problem, summed: Callable[..., list[float]], size: float
) -> list[list[float]]:
    """For each component, sums over the facets at which its normal derivative is prescribed."""
    boundary = problem.terms.boundary
    x = facet_vertices(problem.mesh, boundary.exterior).mean(axis=1).T
    values, is_given = np.zeros((2, problem.components, x.shape[1]))
    for facets, field in boundary.slopes:
        chosen = np.isin(boundary.exterior, facets)
        data, prescribed = field(x[:, chosen])
        block = np.ix_(prescribed, chosen)
        values[block], is_given[block] = data[prescribed], 1.0
    counts = [summed(x, row) for row in is_given]
    pairs = zip((summed(x, row) for row in values), counts, strict=True)
    return counts + [[own[0], own[1] + _DIRICHLET_FLOOR * size * n[1]] for own, n in pairs]


def _of_bounds(problem: Problem, wave: Callable[[Array, int], Array]) -> list[list[float]]:
    """For each bound and component, sums over the nodes at which it is finite."""
    data, sums = problem.data, []
    owned = data.space.dofmap.index_map.size_local * data.space.dofmap.bs
    for sub in (sub for sub in subspaces(data.space) if is_nodal_element(sub.element)):
        dofs, points = nodes_of(data.space, sub)
        weights = (dofs < owned) * (1.5 + wave(points, 0))[:, None]
        for limits in data.limits[:, dofs]:
            for values in np.isfinite(limits), np.where(np.isfinite(limits), limits, 0.0):
                pairs = np.array([values * weights, np.abs(values) * weights]).sum(axis=1).T
                sums += total(data.comm, np.ascontiguousarray(pairs)).tolist()
    return sums


def coordinate_error(mesh: Mesh) -> float:
    """The relative error that rounded coordinates cause in a sum; large far from the origin."""
    low, high = bounding_box(mesh)
    return _COORDINATE_ROUNDING * float(np.abs([low, high]).max() / np.max(high - low))


def agree(saved: list[list[float]], found: list[list[float]], noise: float) -> bool:
    """Whether two lists of sums are equal up to rounding; `noise` is the `coordinate_error`."""
    if len(saved) != len(found) or not saved:
        return saved == found
    (old, old_size), (new, new_size) = np.array(saved).T, np.array(found).T
    size = np.maximum(old_size, new_size)
    size += _CANCELLATION_FLOOR * np.median(size)
    return bool(np.all(np.abs(old - new) <= max(_RTOL, noise) * size))
