"""Each bound of the proof, against a value that is found without it."""

import itertools

import basix
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
import ufl
from dolfinx import fem, mesh
from examples import GROUND_STATE, SELF, WORLD, integral, lane_emden, line, square

import dolfinx_saddles as ds
from dolfinx_saddles.algebra.petsc_options import PetscOptions
from dolfinx_saddles.algebra.solvers import Solvers
from dolfinx_saddles.certificates import flux, gap, residual
from dolfinx_saddles.certificates.galerkin import Galerkin
from dolfinx_saddles.certificates.kantorovich import Majorant
from dolfinx_saddles.certificates.polynomial import Interval
from dolfinx_saddles.certificates.semilinear import SemilinearProblem
from dolfinx_saddles.certificates.simplices import Piecewise, Simplices
from dolfinx_saddles.certificates.sobolev import Embeddings, higher_terms

parallel = pytest.mark.parallel
OPTIONS = PetscOptions.read("test_")
DIFFUSION = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.3], [0.1, -0.3, 0.7]])


def box(dim, n, comm=WORLD):
    if dim == 3:
        return mesh.create_unit_cube(comm, n, n, n)
    return line(n, comm=comm) if dim == 1 else square(n, comm=comm)


def potential(u, x):
    return -(u**4) / 4 + (x[0] - 0.3) ** 2 * u**3 - 2 * x[0] * u


def rough(dim, degree=2):
    """A problem on a distorted mesh, and a state that is far from solving it."""
    domain = box(dim, {1: 7, 2: 3, 3: 2}[dim])
    x = domain.geometry.x
    x[:, :dim] += 0.08 * np.sin(5 * x[:, :dim] + 3 * x.sum(axis=1, keepdims=True))
    diffusion = 2.0 if dim == 1 else DIFFUSION[:dim, :dim]
    problem = ds.Problem(
        domain, potential, diffusion=diffusion, reaction=1.5, dirichlet=0.0, degree=degree
    )
    discretization = Galerkin(SemilinearProblem.of(problem), problem, OPTIONS)
    return discretization, discretization.state(ds.random_field(1.0, 2.0, seed=dim))


def richer(discretization, x, degree):
    fine = Galerkin(discretization.pde, discretization.problem.replace(degree=degree), OPTIONS)
    return fine, fine.state(discretization.function(x))


def bound_of(discretization, x):
    pde, cells = discretization.pde, discretization.simplices
    friedrichs = Embeddings(pde, cells).friedrichs
    return residual.residual(pde, cells, discretization.piecewise(x), friedrichs, OPTIONS).bound


@parallel
def test_energy_and_derivatives_are_those_of_the_problem():
    discretization, x = rough(2)
    u, place = discretization.function(x), ufl.SpatialCoordinate(discretization.problem.mesh)
    flow = ufl.dot(ufl.as_matrix(DIFFUSION[:2, :2]), ufl.grad(u))
    density = ufl.dot(flow, ufl.grad(u)) / 2 + 0.75 * u**2 + potential(u, place)

    def energy(x):
        w = discretization.piecewise(x)
        return residual.energy(discretization.pde, discretization.simplices, w)[0]

    assert energy(x) == pytest.approx(
        integral(discretization.problem.mesh, density * ufl.dx), rel=1e-12
    )
    v, h = discretization.state(ds.random_field(seed=9)), 1e-5
    slope = WORLD.allreduce(discretization.gradient(x) @ v)
    assert slope == pytest.approx((energy(x + h * v) - energy(x - h * v)) / (2 * h), rel=1e-7)


@parallel
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_residual_is_bounded_closely(dim):
    discretization, x = rough(dim)
    fine, same = richer(discretization, x, 5)
    nearly = fine.metric.dual_norm(fine.gradient(same))
    assert nearly < bound_of(discretization, x) < 1.1 * nearly


@parallel
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_careless_solver_spoils_neither_flux_nor_bound(dim, monkeypatch):
    discretization, x = rough(dim)
    fine, same = richer(discretization, x, 5)
    nearly, v = fine.metric.dual_norm(fine.gradient(same)), fine.state(ds.random_field(seed=5))
    monkeypatch.setattr(Solvers, "direct", lambda *_: np.sin)
    assert bound_of(discretization, x) > nearly

    # Integration by parts leaves nothing on the facets if the normal components are continuous.
    cells = Simplices(discretization.problem.mesh, discretization.pde.scaling, ordered=True)
    corners = basix.geometry(cells.cell)[cells.order]
    w = discretization.piecewise(x).within(corners)
    v = discretization.piecewise(discretization.state(fine.function(v)))
    field, v = flux.equilibrated(cells, w, lambda batch: batch.x[0], 1, OPTIONS), v.within(corners)
    parts = np.zeros(2)
    for batch in cells.batches(2 * field.space.degree):
        parts[0] += batch.integrals(np.sum(field.values(batch) * batch.gradient(v), axis=0)).sum()
        parts[1] += batch.integrals(batch.values(field.divergence) * batch.values(v)).sum()
    parts = WORLD.allreduce(parts)
    assert parts[0] == pytest.approx(-parts[1], rel=1e-10)


@pytest.mark.parametrize(("dim", "degree"), [(1, 8), (2, 5), (3, 3)])
def test_ranges_hold_between_the_nodes(dim, degree):
    discretization, x = rough(dim, degree)
    w, cells = discretization.piecewise(x), discretization.simplices
    polynomial = discretization.pde.potential
    ranges = polynomial.taylor(cells.bounds(w), cells.boxes, 4)
    for batch in cells.batches(30):
        u = batch.values(w)
        series = polynomial.taylor(u, batch.x, 4)
        moved = sum(a * 0.7**n for n, a in enumerate(series))
        np.testing.assert_allclose(moved, potential(u + 0.7, batch.x), atol=1e-10)
        for values, bounds in zip(series[:4], ranges, strict=False):
            assert (Interval.of(bounds).low[batch.cells, None] <= values).all()
            assert (Interval.of(bounds).high[batch.cells, None] >= values).all()


@pytest.mark.parametrize(("dim", "highest"), [(1, 400), (2, 368), (3, 100)])
def test_quadrature_is_exact_at_all_degrees(dim, highest):
    cells = Simplices(box(dim, 1, SELF), np.eye(dim))
    for degree in (*range(34), highest):
        rule = cells.rule(degree)
        for coordinate in (rule.points[:, 0], rule.points[:, -1], 1 - rule.points.sum(axis=1)):
            exact = 1 / np.prod(degree + 1.0 + np.arange(dim))
            error = abs(rule.weights @ coordinate**degree / exact - 1)
            assert error < (residual.ROUNDING / 2 if degree == highest else 1e-13)
        assert rule.weights.min() > 0


@pytest.mark.parametrize(("dim", "energy"), [(1, 15.75606001077), (2, GROUND_STATE), (3, 43.8)])
def test_sobolev_constants_are_above_the_best_and_near_them(dim, energy):
    """The ground state of -Δu = u³ attains the best C₄, which is (4 energy)^(-1/4)."""
    problem = lane_emden(box(dim, 2))
    pde = SemilinearProblem.of(problem)
    embeddings = Embeddings(pde, Simplices(problem.mesh, pde.scaling))
    assert embeddings.friedrichs == pytest.approx(1 / (np.pi * dim**0.5))
    assert 1 < embeddings(4) / (4 * energy) ** -0.25 < 1.2


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_hessian_drifts_no_more_than_is_allowed(dim):
    discretization, x = rough(dim)
    embeddings = Embeddings(discretization.pde, discretization.simplices)
    terms = higher_terms(
        discretization.pde, discretization.simplices, discretization.piecewise(x), embeddings
    )
    product, before = (a.mat[:, :] for a in (discretization.product, discretization.hessian(x)))
    for size, field in itertools.product((0.1, 30), (1.0, -1.0, ds.random_field(seed=1))):
        v = discretization.state(field)
        change = discretization.hessian(x + size * v / discretization.norm(v)).mat[:, :] - before
        bound = Majorant(1, terms).hessian_change(size)
        assert np.abs(scipy.linalg.eigvalsh(change, product)).max() < bound


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_interpolation_constant_holds_on_random_simplices(dim):
    cell = box(dim, 1, SELF).basix_cell()
    element = basix.create_element(basix.ElementFamily.P, cell, 6, basix.LagrangeVariant.gll_warped)
    points, weights = basix.make_quadrature(cell, 12)
    values, *slopes = element.tabulate(1, points)[..., 0]
    # The means on the sides vanish if those of the gradient and of div(x e) do.
    sums = [
        *slopes,
        dim * values + sum(x[:, None] * s for x, s in zip(points.T, slopes, strict=True)),
    ]
    free = scipy.linalg.null_space(weights @ np.array(sums))
    regular = np.linalg.cholesky((np.eye(dim) + 1) / 2)
    ratios = []
    for edges in [regular, *np.random.default_rng(0).standard_normal((40, dim, dim))]:
        corners = np.vstack([np.zeros(dim), edges])
        gradients = np.tensordot(np.linalg.inv(edges), np.array(slopes) @ free, 1)
        stiffness = sum(g.T * weights @ g for g in gradients)
        largest = scipy.linalg.eigvalsh((values @ free).T * weights @ (values @ free), stiffness)[
            -1
        ]
        ratios.append(largest**0.5 / gap.interpolation_constants(corners[None])[0])
    assert 0.9 < max(ratios) <= 1


def test_the_constant_of_the_regular_tetrahedron_follows_from_lius():
    """C² ≤ that of Crouzeix-Raviart elements on its parts + (Liu's constant · their diameter)²."""
    n, faces, cells = 12, {}, []
    # Kuhn's simplices of the grid that lie in n ≥ x ≥ y ≥ z ≥ 0.
    for start, order in itertools.product(np.ndindex(n, n, n), itertools.permutations(range(3))):
        path = np.cumsum([start, *np.eye(3, dtype=int)[list(order)]], axis=0)
        if (np.diff(path) <= 0).all():
            cells.append(-np.diff(path, prepend=n, append=0))
    sides = [
        [faces.setdefault(tuple(cell.sum(axis=0) - vertex), len(faces)) for vertex in cell]
        for cell in cells
    ]
    corners = (
        np.array(cells) / n @ np.vstack([np.zeros(3), np.linalg.cholesky((np.eye(3) + 1) / 2)])
    )
    slopes = -3 * np.linalg.inv(np.concatenate([corners, np.ones((n**3, 4, 1))], axis=2))[:, :3]
    places = np.repeat(sides, 4), np.tile(sides, 4).ravel()
    stiffness, mass = (
        scipy.sparse.csc_array((blocks.ravel(), places))
        for blocks in (
            slopes.swapaxes(1, 2) @ slopes,
            np.tile(9 * np.eye(4) - 1, (n**3, 1, 1)) / 20,
        )
    )
    # A penalty in place of zero means on the four sides can only lower the eigenvalue.
    means = scipy.sparse.csc_array(np.array(list(faces)) == 0) / n**2
    pencil = stiffness + 1e8 * means @ means.T, 4, mass, 0.0
    lowest = scipy.sparse.linalg.eigsh(*pencil, return_eigenvectors=False).min()
    diameter = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max()
    bound = np.sqrt(1 / lowest + (gap.INTERPOLATION[3] * diameter) ** 2)
    assert 0.97 < bound / gap.REGULAR_TETRAHEDRON < 0.999


@parallel
@pytest.mark.parametrize(("dim", "sizes"), [(1, (4, 40)), (2, (3, 24)), (3, (3, 8))])
def test_eigenvalues_are_enclosed(dim, sizes):
    """At zero, with F = -k u²/2, they are 1 - k/λ for the Laplacian's λ."""
    k = (dim + 1.0) * np.pi**2
    first, second = 1 - k / (dim * np.pi**2), 1 - k / ((dim + 3) * np.pi**2)
    for n in sizes:
        problem = ds.Problem(box(dim, n), lambda u, x: -k * u**2 / 2, dirichlet=0.0)
        discretization = Galerkin(SemilinearProblem.of(problem), problem, OPTIONS)
        zero = Piecewise.of(fem.Function(problem.function_space))
        form = gap.CrouzeixRaviartBound(discretization.pde, discretization.simplices, zero, OPTIONS)
        count = form.count(1.0001 * second)
        assert count is None or count > dim
        mode = discretization.piecewise(
            discretization.state(lambda x: np.sin(np.pi * x[:dim]).prod(axis=0))
        )
        upper = gap.rayleigh_ritz_bound(discretization.pde, discretization.simplices, zero, [mode])
        assert upper > first
    assert form.count(0.3 * second) == 1
    assert upper < 0.7 * first


def test_the_radii_are_kantorovichs_for_a_constant_lipschitz_bound():
    delta, inverse, lipschitz = 6.4e-4, 4.8, 0.68
    majorant = Majorant(1 / inverse, {3: lipschitz / 6})
    a = 2 * inverse**2 * lipschitz * delta
    assert delta / majorant.max_residual() == pytest.approx(a)
    expected = (1 + np.array([-1, 1]) * np.sqrt(1 - a)) / (inverse * lipschitz)
    assert majorant.radii(delta) == pytest.approx(expected)
