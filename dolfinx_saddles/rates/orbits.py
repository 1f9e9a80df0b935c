"""The L² volume of a state's orbit under the continuous symmetries. All is collective.

If the generators commute, the group is a torus, times the shifts of u. Choose as many generators as
the orbit has dimensions, each with the period one. They map the unit cube onto the orbit, with the
constant Jacobian √det(Gram matrix of the tangents), and cover it once for each element of the cube
that leaves the state invariant: three times for a pattern with three periods.

Shifts have no period. They move all states alike, so any length serves for them.
"""

import itertools
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np
import scipy.linalg

from ..algebra.ritz import row_dots
from ..discretization.base import Discretization
from ..geometry.sampling import OTHER_MESH, Sampler
from ..geometry.subspaces import nodal_parts
from ..support.parallel import Array, gathered
from ..symmetry.continuous import Generators

# Coefficients of generators agree to this relative accuracy.
_EQUAL = 1e-4
# An element leaves a state invariant if it changes it by less than this fraction of what others do.
_INVARIANT = 0.05
# Invariance is tested at about so many nodes.
_POINTS = 2000
# By the orbit's dimension, the largest prime factor that the number of periods may have.
_LARGEST_PRIME = {1: 251, 2: 61, 3: 13}

_IRRATIONAL = (math.sqrt(5) - 1) / 2

_NO_TORUS = (
    "The volume of this state's orbit is unknown: zero modes are integrated over for symmetries "
    "that commute, and for the rotations of a sphere. Break the others with a small term or a "
    "boundary condition."
)


class OrbitVolume:
    """The coordinates on the orbit of a state with `dimension` zero modes."""

    def __init__(self, functional: Discretization, x: Array, dimension: int) -> None:
        generators = functional.symmetry.generators
        matrices, gram = _matrices(generators), _gram(functional, generators, x)
        self._log_factor = 0.0
        if _commute(generators):
            shifts, angles = _periods(functional, generators)
            subsets = itertools.combinations(angles, max(dimension - len(shifts), 0))
            bases = [np.vstack([shifts, *subset]) for subset in subsets]
            if len(shifts) > dimension or not bases:
                raise ValueError(_NO_TORUS)
            basis = max(bases, key=lambda rows: np.linalg.det(rows @ gram @ rows.T))
            circles = basis[len(shifts) :]
        elif (len(generators), dimension) == (3, 2):
            # The orbit is a round sphere, whose area is the squared length of an equator over π.
            killing = -np.einsum("aij,bji->ab", matrices, matrices)
            basis = scipy.linalg.eigh(gram, killing)[1].T[::-1][:2]
            basis = basis * abs(_periods(functional, generators.combined(basis[:1]))[1][0, 0])
            circles, self._log_factor = basis[:1], -math.log(math.pi)
        else:
            raise ValueError(_NO_TORUS)
        self._basis, self._circles = generators.combined(basis), generators.combined(circles)

    def elements(self) -> Array:
        """A generic symmetry along each coordinate, as a linear map of the vector (x, u, 1)."""
        return scipy.linalg.expm(_IRRATIONAL * _matrices(self._basis))

    def log_covering_volume(self, functional: Discretization, x: Array) -> float:
        """The logarithm of the volume, with each point counted `multiplicity` times."""
        return self._log_factor + np.linalg.slogdet(_gram(functional, self._basis, x))[1] / 2

    def multiplicity(self, functional: Discretization, x: Array) -> int:
        """The order of the state's isotropy group within the torus of the coordinates.

        It is the product of those of the subgroups for each prime p. Their elements of the order
        pⁿ⁺¹ are among the p-th roots of those of the order pⁿ.
        """
        if not (dimension := len(self._circles)):
            return 1
        test, order = _IsotropyTest(functional, x, self._circles), 1
        primes = _primes(_LARGEST_PRIME.get(dimension, 5))
        digits = [np.indices([p] * dimension).reshape(dimension, -1).T for p in primes]
        # One evaluation serves for the first roots of all primes, and rules out nearly all.
        first = test.at_few_nodes(np.vstack([d / p for d, p in zip(digits, primes, strict=True)]))
        ends = np.cumsum([len(d) for d in digits])
        for p, own, passed in zip(primes, digits, np.split(first, ends[:-1]), strict=True):
            size, modulus, candidates = 1, p, _closed(own[passed], p)
            while len(candidates) > size:
                found = _closed(candidates[test.at_all_nodes(candidates / modulus)], modulus)
                if len(found) <= size:
                    break
                size, roots = len(found), (found[:, None] + modulus * own).reshape(-1, dimension)
                modulus *= p
                candidates = _closed(roots[test.at_few_nodes(roots / modulus)], modulus)
            order *= size
        return order


class _IsotropyTest:
    """Whether elements exp(θ · generators) map the graph of u to itself, at some nodes."""

    def __init__(self, functional: Discretization, x: Array, generators: Generators) -> None:
        space, self._matrices = functional.space, _matrices(generators)
        self._dim, self._periodic = generators.t.shape[1], _periodic(functional)
        self._corners, self._values = space.corners, _evaluator(functional, x)
        self._weights = _weights(functional)[:, None]
        nodes = gathered(functional.comm, np.ascontiguousarray(space.nodes.T))
        points = np.random.default_rng(0).permutation(np.unique(nodes, axis=0))[:_POINTS].T
        self._graph = np.vstack([points[: self._dim], self._values(points), np.ones(len(points.T))])
        # An irrational angle along each generator shows the nodes at which it changes u most.
        changes = self._changes(np.eye(len(generators)) * _IRRATIONAL, slice(None))
        self._tolerance = _INVARIANT * changes.max(axis=1).min()
        self._few = changes.argmax(axis=1)

    def at_few_nodes(self, angles: Array) -> Array:
        """A necessary condition, for each row of angles θ."""
        return self._changes(angles, self._few).max(axis=1) <= self._tolerance

    def at_all_nodes(self, angles: Array) -> Array:
        """The whole test, for each row of angles θ."""
        return self._changes(angles, slice(None)).max(axis=1) <= self._tolerance

    def _changes(self, angles: Array, nodes: Array | slice) -> Array:
        """max |u(x') - u'| over the components, for each element and image (x', u') of a node."""
        graph, (low, high) = self._graph[:, nodes], self._corners
        images = np.broadcast_to(graph, (len(angles), *graph.shape))
        for matrix, own in zip(self._matrices, angles.T, strict=True):
            distinct, which = np.unique(own, return_inverse=True)
            images = scipy.linalg.expm(distinct[:, None, None] * matrix)[which] @ images
        images = images.swapaxes(0, 1).reshape(len(graph), -1)
        points = np.pad(images[: self._dim], ((0, 3 - self._dim), (0, 0)))
        for axis in self._periodic:
            points[axis] = low[axis] + (points[axis] - low[axis]) % (high - low)[axis]
        changes = self._weights * np.abs(self._values(points) - images[self._dim : -1])
        return changes.max(axis=0).reshape(len(angles), graph.shape[1])


def _weights(functional: Discretization) -> Array:
    """The square root of each component's stiffness, with which their units cancel."""
    is_own = functional.space.component == np.arange(functional.problem.components)[:, None]
    v = is_own * np.random.default_rng(functional.comm.rank).choice([-1.0, 1.0], is_own.shape[1])
    masses = row_dots(functional.comm, v, functional.mass @ v)
    return np.sqrt(np.where(masses > 0, functional.metric.squared_norms(v) / masses, 0.0))


def _evaluator(functional: Discretization, x: Array) -> Callable[[Array], Array]:
    """The map from points to the values of u, with a row for each component."""
    if (series := functional.space.to_series(x)) is not None:
        return lambda points: np.atleast_2d(series(points))
    # A rotation takes the nodes of a polygon a little outside of it.
    sampler = Sampler(functional.problem.mesh, OTHER_MESH)
    parts = nodal_parts(functional.space.to_function(x))
    return lambda points: sampler.shared(parts, np.ascontiguousarray(points))


def _closed(elements: Array, modulus: int) -> Array:
    """The elements, in units of 1 / modulus, whose multiples are all among the elements.

    An element that is merely near to one of the isotropy group fails this.
    """
    kept = set(map(tuple, elements.tolist()))
    multiples = np.arange(modulus)[:, None]
    is_closed = [kept.issuperset(map(tuple, (multiples * e % modulus).tolist())) for e in elements]
    return elements[is_closed]


def _primes(largest: int) -> list[int]:
    return [n for n in range(2, largest + 1) if all(n % d for d in range(2, math.isqrt(n) + 1))]


def _periodic(functional: Discretization) -> list[int]:
    return list(functional.problem.periodic or ())


def _gram(functional: Discretization, generators: Generators, x: Array) -> Array:
    """The L² products of the tangents to the orbit."""
    return functional.volume * functional.symmetry.orbit_tangents(generators, x, x[None][:0])[0]


def _matrices(generators: Generators) -> Array:
    """The generators as linear maps of the vector (x, u, 1)."""
    g, (count, dim) = generators, generators.t.shape
    moved_x = g.W, np.zeros((count, dim, len(g.centre))), g.t - g.W @ g.middle[:dim]
    moved_u = g.C, g.B, g.b - g.B @ g.centre - g.C @ g.middle[:dim]
    return np.pad(np.hstack([np.dstack(moved_x), np.dstack(moved_u)]), ((0, 0), (0, 1), (0, 0)))


def _commute(generators: Generators) -> bool:
    """Whether all brackets vanish, in units in which each generator has entries of order one."""
    g, size = generators, np.abs(generators.t).max(initial=0.0) or 1.0
    scaled = Generators(
        g.t / size, g.W, g.b / g.amplitude, g.B, g.C * size / g.amplitude, 0 * g.middle,
        0 * g.centre, 1.0,
    )  # fmt: skip
    products = _matrices(scaled)[:, None] @ _matrices(scaled)
    return bool(np.abs(products - products.swapaxes(0, 1)).max() <= _EQUAL)


def _periods(functional: Discretization, generators: Generators) -> tuple[Array, Array]:
    """The combinations of commuting generators that are shifts, and a basis of period one."""
    rotations = np.array([*map(scipy.linalg.block_diag, generators.W, generators.B)])
    generic = np.tensordot(np.sqrt(np.arange(2, len(generators) + 2) + math.pi), rotations, 1)
    axes = np.linalg.eigh(1j * generic)[1]
    sides, periodic = np.diff(functional.space.corners, axis=0)[0], _periodic(functional)
    # The turns that each generator makes in unit time, about each axis and along periodic ones.
    about = np.einsum("ij,gik,kj->jg", axes.conj(), rotations, axes).imag / (2 * math.pi)
    turns = np.vstack([about, generators.t.T[periodic] / sides[periodic, None]])
    _, values, rows = np.linalg.svd(turns)
    rank = int(np.sum(values > _EQUAL))
    if not rank:
        return rows, rows[:0]
    chosen = scipy.linalg.qr(turns.T, pivoting=True)[2][:rank]
    ratios = turns @ (basis := np.linalg.pinv(turns[chosen]))
    fractions = [[Fraction(r).limit_denominator(12) for r in column] for column in ratios.T]
    if np.abs(np.array(fractions, dtype=float) - ratios.T).max() > _EQUAL:
        raise ValueError(_NO_TORUS)
    covers = [math.lcm(*(f.denominator for f in column)) for column in fractions]
    return rows[rank:], (basis * covers).T
