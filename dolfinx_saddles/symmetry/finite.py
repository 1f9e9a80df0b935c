"""The reflections and swaps, of the axes and of the components, that leave a problem invariant."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ..core.symmetry import Element, generated, product
from ..energy.space import SampledSpace
from ..support.parallel import Array
from .densities import (
    Jet,
    integrands_of,
    interior_points,
    least_squares_residual,
    mean_targets,
    random_jet,
)
from .domain import Domain

# Values that an element maps to each other agree to this relative precision.
_INVARIANT = 1e-9
# The size of a difference counts as at least this fraction of its terms, to allow for cancellation.
_CANCELLATION = 1e-3
# Each element costs an image of each search direction, so the group's order is limited to this.
_MOST_ELEMENTS = 400
# Sides of the bounding box that agree to this fraction may be swapped.
_EQUAL = 1e-3


class FiniteGroup(NamedTuple):
    """A group whose elements reflect x about the middle of its box, and u about `centre`."""

    elements: frozenset[Element]
    centre: Array


def permuted(entries: Element, rows: Array, first: int = 0) -> Array:
    """The rows after a signed permutation, whose entries count from `first` + 1."""
    return (np.sign(entries) * rows[np.abs(entries) - first - 1].T).T


def finite_group(space: SampledSpace, amplitude: float) -> FiniteGroup:
    """The largest group found that leaves densities, boundary conditions and domain invariant.

    Collective on all ranks of the problem, also with `spectral`.
    """
    problem = space.problem
    identity = tuple(range(1, problem.mesh.geometry.dim + problem.components + 1))
    try:
        test = InvarianceTest(space, amplitude)
    except ValueError:
        return FiniteGroup(frozenset([identity]), space.origin)
    groups = [FiniteGroup(_group(test, identity, centre), centre) for centre in test.centres()]
    return max(groups, key=lambda group: len(group.elements))


def _group(test: "InvarianceTest", identity: Element, centre: Array) -> frozenset[Element]:
    group, rejected, dim = {identity}, set[Element](), test.dim
    component_maps = _component_maps(identity[dim:], dim, len(test.motions))
    for axes, components in itertools.product(test.motions, component_maps):
        if (g := axes + components) in group or g in rejected:
            continue
        larger = generated(group, g) if test.is_invariant(g, centre) else set()
        if larger and not larger & rejected and all(h[:dim] in test.motions for h in larger):
            group = larger
        else:
            rejected.update(product(g, h) for h in group)
    return frozenset(group)


def _component_maps(same: Element, dim: int, motions: int) -> list[Element]:
    m = len(same)
    if motions * 2**m * math.factorial(m) <= _MOST_ELEMENTS:
        return list(_signed_permutations(m, dim))
    if motions * 2**m <= _MOST_ELEMENTS:
        return list(itertools.product(*((i, -i) for i in same)))
    return [same, tuple(-i for i in same)]


def _signed_permutations(count: int, first: int) -> Iterator[Element]:
    for order in itertools.permutations(range(first + 1, first + count + 1)):
        yield from itertools.product(*((i, -i) for i in order))


class _Image(NamedTuple):
    """The images of the interior and boundary sample points under a motion, with the data there."""

    x: Array
    parameters: dict[Any, Any]
    facets: Array
    boundary_x: Array
    boundary_parameters: dict[Any, Any]
    dirichlet: Array
    slopes: Array


class InvarianceTest:
    """Compares a problem's statement with its images, at random points. Collective.

    Attributes:
        motions: The signed permutations of the axes that map the boundary to itself.
    """

    def __init__(self, space: SampledSpace, amplitude: float) -> None:
        self._problem = problem = space.problem
        self._origin, self._amplitude = space.origin, amplitude
        self._integrands, self._domain = integrands_of(problem), Domain(problem)
        self._x, self._targets = interior_points(problem), mean_targets(problem)
        self._jets = [random_jet(problem, self._x, space.origin, amplitude, s) for s in (1, 2)]
        self.dim = dim = problem.mesh.geometry.dim
        count = len(self._domain.vertices)
        self._facets = np.tile(np.arange(count), -(-100 // (count or 1)))
        midpoints = self._domain.midpoints[:, self._facets]
        self._boundary_jet = random_jet(problem, midpoints, space.origin, amplitude, 3)
        images = {axes: self._image(axes) for axes in _signed_permutations(dim, 0)}
        self.motions = {axes: image for axes, image in images.items() if image is not None}
        self._identity = tuple(range(1, dim + 1))
        if self._identity not in self.motions:
            raise ValueError("The problem's data have no values at the sample points.")

    def centres(self) -> list[Array]:
        """Candidate centres for reflecting u: the origin, a least-squares fit, and zero."""
        own, (jet, _) = self.motions[self._identity], self._jets
        offsets = jet.u - self._origin[:, None]

        def odd_part(shift: Array) -> Array:
            centre = (self._origin + self._amplitude * shift)[:, None]
            flat = jet._replace(gradient=0 * jet.gradient, hessian=0 * jet.hessian)
            jets = (flat._replace(u=centre + s * offsets) for s in (1, -1))
            plus, minus = (self._integrands.energy(each, own.parameters) for each in jets)
            return plus - minus

        start = np.zeros(len(self._origin))
        sizes = np.abs(odd_part(start))
        # The widest samples decide, since each well is nearly even close to its bottom.
        usable = np.isfinite(sizes)
        scale = sizes[usable].max(initial=0.0) or 1.0

        def defects(shift: Array) -> Array:
            relative = odd_part(shift)[usable] / scale
            return np.append(np.nan_to_num(relative, nan=1.0, posinf=1.0, neginf=1.0), 0.0)

        fit = least_squares(defects, start, xtol=1e-15, ftol=1e-15, gtol=None, max_nfev=30)
        centres = [self._origin]
        for centre in (self._origin + self._amplitude * fit.x, start):
            if all(np.abs(centre - c).max() > _INVARIANT * self._amplitude for c in centres):
                centres.append(centre)
        return centres

    def is_invariant(self, g: Element, centre: Array) -> bool:
        """Whether an element, which reflects u about `centre`, leaves the problem invariant."""
        own, image = self.motions[self._identity], self.motions[g[: self.dim]]
        tests = self._preserves_nodes, self._preserves_boundary, self._preserves_densities
        return all(test(g, centre, own, image) for test in tests)

    def _preserves_nodes(self, g: Element, centre: Array, own: _Image, image: _Image) -> bool:
        """Whether the bounds, or the unit sphere, are mapped to themselves."""
        terms, components = self._problem.terms, g[self.dim :]
        close = partial(np.allclose, rtol=_INVARIANT, atol=_INVARIANT * self._amplitude)
        if terms.nodal.unit:
            return bool(close(permuted(components, centre, self.dim), centre))
        if not terms.nodal.bounds:
            return True
        old, new = (
            terms.nodal.limits(terms.space, terms.parameter_values, at.x) - centre[:, None]
            for at in (own, image)
        )
        return bool(close(np.sort([permuted(components, b, self.dim) for b in old], axis=0), new))

    def _preserves_densities(self, g: Element, centre: Array, own: _Image, image: _Image) -> bool:
        """Compare densities modulo functions of x and linear combinations of the constraints."""
        densities = self._integrands.energy, *self._integrands.constraints
        moved = [self._moved(g, centre, jet, image.x) for jet in self._jets]
        old, new = (
            np.array([[f(jet, at) for f in densities] for jet in jets])
            for jets, at in ((self._jets, own.parameters), (moved, image.parameters))
        )
        if (np.isfinite(old) != np.isfinite(new)).any():
            return False
        defined = np.isfinite(old).all(axis=(0, 1))
        old, new = old[..., defined], new[..., defined]
        before, after = old[0] - old[1], new[0] - new[1]
        sizes = np.abs(before[0]) + _CANCELLATION * np.abs(old[:, 0]).sum(axis=0)
        defects, new_defects = (values[0, 1:] - self._targets[:, None] for values in (old, new))
        return _vanishes(after[0] - before[0], sizes, before[1:]) and all(
            _vanishes(row, np.abs(row) + _CANCELLATION * np.abs(defects).max(initial=0.0), defects)
            for row in new_defects
        )

    def _preserves_boundary(self, g: Element, centre: Array, own: _Image, image: _Image) -> bool:
        components, offsets = g[self.dim :], own.dirichlet - centre[:, None]
        expected, found = permuted(components, offsets, self.dim), image.dirichlet - centre[:, None]
        size = self._amplitude + np.abs(np.nan_to_num(offsets)).max(initial=0.0)
        if not np.allclose(expected, found, rtol=0, atol=_INVARIANT * size, equal_nan=True):
            return False
        size = self._amplitude / self._domain.size + np.abs(np.nan_to_num(own.slopes)).max(
            initial=0
        )
        expected = permuted(components, own.slopes, self.dim)
        if not np.allclose(expected, image.slopes, rtol=0, atol=_INVARIANT * size, equal_nan=True):
            return False
        jet = self._boundary_jet
        old = self._surface_terms(jet, own)
        new = self._surface_terms(self._moved(g, centre, jet, image.boundary_x), image)
        return bool(np.allclose(old, new, rtol=_INVARIANT / _CANCELLATION, atol=0, equal_nan=True))

    def _surface_terms(self, jet: Jet, at: _Image) -> Array:
        values = np.zeros(len(at.facets))
        for number, integrand in enumerate(self._integrands.surfaces):
            own = self._domain.surface[at.facets] == number
            values[own] = integrand(jet, at.boundary_parameters)[own]
        return values

    def _moved(self, g: Element, centre: Array, jet: Jet, x: Array) -> Jet:
        axes, components = g[: self.dim], g[self.dim :]
        u = centre[:, None] + permuted(components, jet.u - centre[:, None], self.dim)
        turned = permuted(axes, jet.gradient.swapaxes(0, 1)).swapaxes(0, 1)
        bent = permuted(axes, permuted(axes, jet.hessian.swapaxes(0, 1)).swapaxes(0, 2))
        gradient, hessian = (
            permuted(components, d, self.dim) for d in (turned, bent.swapaxes(0, 1))
        )
        return Jet(x, u, gradient, permuted(axes, jet.normal), hessian)

    def _image(self, axes: Element) -> _Image | None:
        domain, terms, dim = self._domain, self._problem.terms, self.dim
        periodic = np.isin(np.arange(dim), self._problem.periodic)
        source = np.abs(axes) - 1
        unlike = np.abs(domain.sides[source] - domain.sides[:dim]).max() > _EQUAL * domain.size
        if unlike or (periodic[source] != periodic).any():
            return None

        def moved(points: Array) -> Array:
            middle = domain.middle[:dim, None]
            return np.vstack([middle + permuted(axes, points[:dim] - middle), points[dim:]])

        x, outer = moved(self._x), moved(self._boundary_jet.x)
        facets = domain.nearest_facets(outer) if len(self._facets) else self._facets
        if facets is not None:
            # Data that are functions have no values outside their domain.
            with suppress(ValueError):
                data = domain.dirichlet_values(facets, outer), domain.slope_values(facets, outer)
                return _Image(x, terms.inputs_at(x), facets, outer, terms.inputs_at(outer), *data)
        return None


def _vanishes(defects: Array, sizes: Array, span: Array) -> bool:
    """Whether the defects are a combination of the rows of `span`, within their precision."""
    sizes = np.where(sizes > 0, sizes, np.abs(defects).max(initial=0.0) or 1.0)
    left = least_squares_residual((defects / sizes)[:, None], (span / sizes).T)
    return bool(np.abs(left).max(initial=0.0) <= _INVARIANT)
