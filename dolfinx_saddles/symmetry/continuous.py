"""The continuous symmetries of a problem, from the infinitesimal criterion of invariance.

A generator moves x by ξ = t + W (x - m), W antisymmetric, and u by η = b + B (u - c) + C (x - m).
This covers translations and rotations of space, phases, rotations of the components, and the rigid
motions of an elastic body. It leaves a density L invariant if

    ∂L/∂x · ξ + ∂L/∂u · η + ∂L/∂∇u : (B ∇u + C - ∇u W) = 0

for all (x, u, ∇u), with a like term for ∇∇u; see Olver, "Applications of Lie groups to differential
equations", chapter 4. That is linear in the generator, as is the invariance of the domain and of
its boundary data. So the generators are the null space of these conditions, which are sampled at
random points.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem

from ..energy.problem import Problem
from ..energy.space import SampledSpace
from ..energy.terms import Terms
from ..geometry.subspaces import dof_components
from ..support.parallel import Array, total
from .densities import (
    Integrand,
    Jet,
    integrands_of,
    interior_points,
    least_squares_residual,
    mean_targets,
    random_jet,
)
from .domain import Domain

# The tolerance of the normalised conditions on the densities and the Dirichlet data.
_INVARIANT = 1e-7
# The tolerance of those on the domain, whose coordinates may have single precision.
_TANGENT = 1e-5
# The step of the central differences of Dirichlet data, as a fraction of the domain.
_STEP = 1e-6

_cache: WeakKeyDictionary[Terms, "Generators"] = WeakKeyDictionary()


@dataclass(frozen=True)
class Generators:
    """A basis of the Lie algebra; the first axis of each coefficient counts the generators.

    Attributes:
        middle: The point m, and `centre` the value c, of the formulas above.
        amplitude: About how far each generator moves a state that it does not leave invariant.
        translations: The axes along which the translation of x alone is a symmetry.
    """

    t: Array
    W: Array
    b: Array
    B: Array
    C: Array
    middle: Array
    centre: Array
    amplitude: float
    translations: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.t)

    def combined(self, weights: Array, translations: tuple[int, ...] = ()) -> "Generators":
        """The linear combinations with the rows of `weights` as coefficients."""
        coefficients = self.t, self.W, self.b, self.B, self.C
        t, W, b, B, C = (np.tensordot(weights, c, 1) for c in coefficients)
        return replace(self, t=t, W=W, b=b, B=B, C=C, translations=translations)

    def xi(self, x: Array) -> Array:
        """The velocity of points of shape (3, n), with shape (generator, dim, n)."""
        return self.t[..., None] + self.W @ self._offsets(x)

    def eta(self, x: Array, u: Array) -> Array:
        """The velocity of values, with shape (generator, components, n)."""
        return self.b[..., None] + self.B @ (u - self.centre[:, None]) + self.C @ self._offsets(x)

    def _offsets(self, x: Array) -> Array:
        return (x - self.middle[:, None])[: self.t.shape[1]]


def generators_of(space: SampledSpace, amplitude: Callable[[], float]) -> Generators:
    """The generators of a problem's continuous symmetries, cached for each problem."""
    if (terms := space.problem.terms) not in _cache:
        _cache[terms] = establish_generators(space.problem, space.origin, amplitude())
    return _cache[terms]


def adopt_generators(problem: Problem, generators: Generators) -> None:
    """Give a copy of a problem the generators that all ranks have established for the original."""
    _cache[problem.terms] = generators


def orbit_tangents(
    space: SampledSpace, generators: Generators, x: Array, modes: Array
) -> tuple[Array, Array]:
    """`FieldSymmetry.orbit_tangents`, by quadrature of the tangents η - ∇u ξ. Collective."""
    samples, components = space.samples(fine=True), space.problem.components
    volumes = samples.volumes.ravel()
    roots = np.sqrt(volumes / total(space.comm, volumes.sum()))
    points = samples.inputs[space.problem.terms.density.x].reshape(3, len(roots))
    u = samples.values(x).reshape(components, len(roots))
    gradient = samples.gradients(x).reshape(components, generators.t.shape[1], len(roots))
    advected = np.einsum("cdn,gdn->gcn", gradient, generators.xi(points))
    tangents = generators.eta(points, u) - advected
    fields = [samples.values(x + mode).reshape(u.shape) - u for mode in _rescaled(space, x, modes)]
    rows = (np.array([*tangents, *fields]) * roots).reshape(len(tangents) + len(modes), u.size)
    gram, count = total(space.comm, rows @ rows.T), len(tangents)
    return gram[:count, :count], gram[:count, count:] / np.sqrt(np.diag(gram)[count:])


def _rescaled(space: SampledSpace, x: Array, modes: Array) -> list[Array]:
    """The modes, scaled so that adding them to the state loses no digits."""
    size = space.peak(x) + np.abs(space.origin).max() or 1.0
    return [size / space.max_norm(mode) * mode for mode in modes]


def establish_generators(problem: Problem, centre: Array, amplitude: float) -> Generators:
    """The generators, tested at values of u of about `amplitude` from `centre`. Collective."""
    domain = Domain(problem)
    basis = _all_generators(problem, domain, centre, amplitude)
    geometric = list(_geometric_conditions(problem, domain, basis, amplitude))
    tangent = _null_space(geometric, len(basis), _TANGENT)
    candidates = basis.combined(tangent)
    try:
        data = problem, domain, candidates, amplitude
        conditions = [*_density_conditions(*data), *_dirichlet_conditions(*data)]
        conditions += _slope_conditions(*data)
    except ValueError:
        # What cannot be evaluated cannot be shown to be invariant.
        return basis.combined(tangent[:0])
    weights = _null_space(conditions, len(candidates), _INVARIANT) @ tangent
    # The translations come first among all generators.
    missing = 1 - (weights**2).sum(axis=0)
    return basis.combined(weights, tuple(a for a in problem.periodic if missing[a] < _INVARIANT))


def _all_generators(
    problem: Problem, domain: Domain, centre: Array, amplitude: float
) -> Generators:
    """A basis of all motions, each of which moves x by about the domain or u by the amplitude."""
    dim, m = problem.mesh.geometry.dim, problem.components
    planes = list(itertools.combinations(range(dim), 2))
    counts = np.cumsum([dim, len(planes), m, m * m, m * dim])
    t, angles, b, B, C = np.split(np.eye(counts[-1]), counts[:-1], axis=1)
    W = np.zeros((counts[-1], dim, dim))
    for (i, j), angle in zip(planes, angles.T, strict=True):
        W[:, i, j], W[:, j, i] = -angle, angle
    component_maps, shears = B.reshape(-1, m, m), C.reshape(-1, m, dim) * amplitude / domain.size
    t, b = t * domain.size, b * amplitude
    return Generators(t, W, b, component_maps, shears, domain.middle, centre, amplitude)


def _geometric_conditions(
    problem: Problem, domain: Domain, basis: Generators, amplitude: float
) -> Iterator[Array]:
    """Blocks of conditions, one column a generator, for the domain to be invariant."""
    dim = basis.t.shape[1]
    for points, normals in domain.tangency_conditions():
        across = np.einsum("nxy,gyn->nxg", normals[:, :dim, :dim], basis.xi(points.T))
        yield across.reshape(-1, len(basis)) / (domain.size * np.sqrt(len(points)))
    for axis in problem.periodic:
        yield basis.W[:, :, axis].T
        yield basis.C[:, :, axis].T * domain.size / amplitude
    if problem.terms.nodal:
        yield nodal_conditions(problem, basis, domain.size)
    functions = [t for t, value in problem.terms.values.items() if isinstance(value, fem.Function)]
    if functions and any(map(integrands_of(problem).depend_on, functions)):
        yield basis.t.T / domain.size
        yield basis.W.reshape(len(basis), -1).T


def nodal_conditions(problem: Problem, generators: Generators, size: float) -> Array:
    """Conditions, one column a generator, for the bounds or the unit length to be invariant.

    A bounded component must not move. Nor must x, if a bound may depend on it. Collective.
    """
    g, data, parts = generators, problem.data, []
    shift, shear = (g.b - g.B @ g.centre) / g.amplitude, g.C * size / g.amplitude
    for own in (sub.components for sub in data.nodal.unit):
        inside = np.isin(range(problem.components), range(problem.components)[own])
        rotation = g.B[:, own][:, :, own]
        parts += [shift[:, own], shear[:, own], rotation + rotation.swapaxes(1, 2)]
        parts.append(g.B[:, own][:, :, ~inside])
    if data.nodal.bounds:
        limited = dof_components(data.space)[np.isfinite(data.limits).any(axis=0)]
        bounded = total(data.comm, np.bincount(limited, minlength=problem.components)) > 0
        parts += [shift[:, bounded], shear[:, bounded], g.B[:, bounded]]
        parts += [g.t / size, g.W] * data.nodal.varies
    return np.hstack([part.reshape(len(g), -1) for part in parts]).T


def _density_conditions(
    problem: Problem, domain: Domain, generators: Generators, amplitude: float
) -> Iterator[Array]:
    """Blocks of conditions for the energy and the constraints to be invariant.

    The energy may change by a function of x alone and by multiples of the constraints, which have
    no influence on its critical points. The constraints may change into each other.
    """
    integrands, x = integrands_of(problem), interior_points(problem)
    jets = [random_jet(problem, x, generators.centre, amplitude, seed) for seed in (1, 2)]
    parameters = problem.terms.inputs_at(x)
    defects = np.array([[g(jet, parameters) for g in integrands.constraints] for jet in jets])
    defects = defects.reshape(2, -1, x.shape[1]) - mean_targets(problem)[:, None]
    first, second = (_lie_derivative(integrands.energy, generators, j, parameters) for j in jets)
    yield _normalised(first - second, np.abs(first) + np.abs(second), (defects[0] - defects[1]).T)
    if problem.long_range is not None:
        # That term is invariant under added constants and rotations of the components.
        yield (generators.B + generators.B.swapaxes(1, 2)).reshape(len(generators), -1).T
        yield generators.C.reshape(len(generators), -1).T * domain.size / amplitude
    for integrand in integrands.constraints:
        rates = _lie_derivative(integrand, generators, jets[0], parameters)
        yield _normalised(rates, np.abs(rates), defects[0].T)
    for integrand in integrands.level_sets:
        slope = integrand.derivatives(jets[0], parameters).x
        sizes = domain.size * np.linalg.norm(slope, axis=0)[:, None]
        yield _normalised(_lie_derivative(integrand, generators, jets[0], parameters), sizes)
    for number, integrand in enumerate(integrands.surfaces):
        x = _repeated(domain.vertices[domain.surface == number].reshape(-1, 3).T)
        jet = random_jet(problem, x, generators.centre, amplitude, 1)
        parameters = problem.terms.inputs_at(x)
        slope = np.abs(integrand.derivatives(jet, parameters).u * (jet.u.T - generators.centre).T)
        rates = _lie_derivative(integrand, generators, jet, parameters)
        yield _normalised(rates, np.hstack([np.abs(rates), slope.T]))


def _lie_derivative(
    integrand: Integrand, generators: Generators, jet: Jet, parameters: dict
) -> Array:
    """The derivative of an integrand along each generator, with shape (point, generator)."""
    by, B, C, W = integrand.derivatives(jet, parameters), generators.B, generators.C, generators.W
    symmetric = by.hessian + by.hessian.swapaxes(1, 2)
    return (
        np.einsum("dn,gdn->ng", by.x, generators.xi(jet.x))
        + np.einsum("cn,gcn->ng", by.u, generators.eta(jet.x, jet.u))
        + np.einsum("cdn,edn,gce->ng", by.gradient, jet.gradient, B, optimize=True)
        + np.einsum("cdn,gcd->ng", by.gradient, C)
        - np.einsum("cdn,cen,ged->ng", by.gradient, jet.gradient, W, optimize=True)
        + np.einsum("dn,en,gde->ng", by.normal, jet.normal, W, optimize=True)
        + np.einsum("cdfn,edfn,gce->ng", by.hessian, jet.hessian, B, optimize=True)
        - np.einsum("cdfn,cefn,ged->ng", symmetric, jet.hessian, W, optimize=True)
    )


def _dirichlet_conditions(
    problem: Problem, domain: Domain, generators: Generators, amplitude: float
) -> Iterator[Array]:
    """Blocks of conditions η = ∇g ξ for each fixed component, whatever the free ones are."""
    facets = np.flatnonzero(domain.in_piece.any(axis=0))
    if not len(facets):
        return
    x = _repeated(domain.vertices[facets].reshape(-1, 3).T)
    facets = _repeated(np.repeat(facets, domain.vertices.shape[1]))
    data = domain.dirichlet_values(facets, x)
    u = np.where(np.isnan(data), random_jet(problem, x, generators.centre, amplitude, 1).u, data)
    values = partial(domain.dirichlet_values, facets)
    rates = generators.eta(x, u) - _advected(values, x, generators, domain.size)
    sizes = np.broadcast_to(amplitude + np.abs(u.T - generators.centre).max(axis=1), u.shape)
    fixed = ~np.isnan(data)
    yield rates[:, fixed].T / (sizes[fixed, None] * np.sqrt(fixed.sum()))


def _slope_conditions(
    problem: Problem, domain: Domain, generators: Generators, amplitude: float
) -> Iterator[Array]:
    """Blocks of conditions B g + C n = ∇g ξ, for each prescribed normal derivative g."""
    facets = np.flatnonzero(domain.in_slope.any(axis=0))
    if not len(facets):
        return
    facets, dim = _repeated(facets), generators.t.shape[1]
    x, values = domain.midpoints[:, facets], partial(domain.slope_values, facets)
    fixed = ~np.isnan(data := values(x))
    size = amplitude / domain.size + np.abs(data[fixed]).max(initial=0.0)
    slopes = np.where(fixed, data, size * np.random.default_rng(0).standard_normal(data.shape))
    rates = generators.B @ slopes - _advected(values, x, generators, domain.size)
    across = np.einsum("gcd,nde->egcn", generators.C, domain.normal_spaces[facets, :dim, :dim])
    for block in (rates, *across):
        yield block[:, fixed].T / (size * np.sqrt(fixed.sum()))


def _advected(
    values: Callable[[Array], Array], x: Array, generators: Generators, size: float
) -> Array | float:
    """∇g ξ for boundary data g, by central differences."""
    xi, step = generators.xi(x), _STEP * size
    if np.abs(xi).max(initial=0.0) <= _TANGENT * size:
        return 0.0
    units = enumerate(np.eye(3)[: xi.shape[1], :, None])
    return sum(
        (values(x + step * e) - values(x - step * e)) / (2 * step) * xi[:, None, i]
        for i, e in units
    )


def _repeated(points: Array) -> Array:
    """Tile points along the last axis to at least 100, so that u is sampled at enough values."""
    return np.tile(points, -(-100 // max(points.shape[-1], 1)))


def _normalised(rates: Array, sizes: Array, span: Array | None = None) -> Array:
    """Scale each row by its largest size, and project out the columns of `span`."""
    scale = sizes.max(axis=1, initial=0.0)[:, None]
    span = rates[:, :0] if span is None else span
    with np.errstate(invalid="ignore", divide="ignore"):
        rates, span = rates / scale, span / scale
    defined = np.isfinite(rates).all(axis=1) & np.isfinite(span).all(axis=1)
    return least_squares_residual(rates[defined], span[defined])


def _null_space(blocks: list[Array], unknowns: int, tolerance: float) -> Array:
    """An orthonormal basis, as rows, of the vectors that meet all conditions."""
    if not unknowns:
        return np.empty((0, 0))
    matrix = np.vstack([*blocks, np.zeros((unknowns, unknowns))])
    _, singular_values, rows = np.linalg.svd(matrix, full_matrices=False)
    return rows[singular_values <= tolerance]
