"""Refinement of curved, periodic and tensor meshes."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from examples import (
    SELF,
    TOWNES,
    WORLD,
    double_well,
    integral,
    lane_emden,
    line,
    octahedron,
    polygon,
    quartic,
    simplices,
    slope,
    square,
    to_the_unit_sphere,
)
from pytest import approx
from scipy.integrate import simpson, solve_bvp

import dolfinx_saddles as ds
from dolfinx_saddles.adaptivity.coarsen import coarsen
from dolfinx_saddles.algebra import solvers
from dolfinx_saddles.energy.refinement import refined
from dolfinx_saddles.geometry.cells import owned_cells, total_cells

pytestmark = pytest.mark.parallel

DISC = 10.9903539065
QUADRILATERAL = {"cell_type": mesh.CellType.quadrilateral}


def hill(x):
    return 1 - x[0] ** 2 - x[1] ** 2


def rate(w):
    return -slope(w.history["cells"][-4:], w.history["estimate"][-4:])


def size(domain):
    return integral(domain, 1 * ufl.dx(domain, degree=8))


@pytest.mark.chatty
@pytest.mark.parametrize(
    ("degree", "tol", "within"), [(1, 0.1, 1e-3), (2, 1e-2, 2e-5), (3, 1e-3, 1e-7)]
)
@pytest.mark.costly
def test_a_polygon_becomes_the_disc(degree, tol, within):
    problem = lane_emden(polygon(16), degree=degree, shape=to_the_unit_sphere)
    w = ds.minimax(problem, hill, tol=tol)
    assert (w.energy, w.index) == (approx(DISC, rel=within), 1)
    assert rate(w) > 0.9 * degree / 2


def test_multigrid_on_a_moving_boundary(monkeypatch):
    monkeypatch.setattr(solvers, "OPTIONS", solvers.SolverOptions(small_2d=200))
    w = ds.minimax(lane_emden(polygon(16), shape=to_the_unit_sphere), hill, max_cells=8000)
    assert w.energy == approx(DISC, rel=2e-3) and w.history["steps"][-3:].max() <= 6


def test_the_geometry_counts_where_the_solution_is_exact():
    problem = ds.Problem(polygon(8), lambda u, x: u**2 / 2 - u, shape=to_the_unit_sphere)
    assert ds.newton(problem, 0.0, tol=0.1).energy == approx(-np.pi / 2, rel=1e-3)


def test_an_octahedron_becomes_the_sphere():
    """The first harmonic has the eigenvalue 2, and the mean square 1/3."""
    problem = ds.Problem(
        octahedron(), lambda u, x: -u * x[2], reaction=1.0, shape=to_the_unit_sphere
    )
    w = ds.newton(problem, 0.0, tol=0.2, morse=False)
    assert w.energy == approx(-2 * np.pi / 9, rel=5e-3) and rate(w) == approx(0.5, rel=0.15)


@pytest.mark.slow
def test_allen_cahn_on_the_sphere():
    """The energy is that of the equation in the latitude, by collocation."""
    z = np.linspace(0, 1 - 1e-7, 2001)

    def equation(z, y):
        return [y[1] / (1 - z**2), 10 * (y[0] ** 3 - y[0])]

    guess = [np.tanh(2 * z), 2 * (1 - z**2) / np.cosh(2 * z) ** 2]
    u, flux = solve_bvp(
        equation, lambda a, b: [a[0], b[1]], z, guess, tol=1e-7, max_nodes=10**5
    ).sol(z)
    exact = 4 * np.pi * simpson(0.05 * flux**2 / (1 - z**2) + (1 - u**2) ** 2 / 4, x=z)
    for degree, tol, within in ((2, 1e-2, 2e-5), (3, 2e-3, 1e-6)):
        problem = ds.Problem(
            octahedron(), double_well, diffusion=0.1, degree=degree, shape=to_the_unit_sphere
        )
        w = ds.newton(problem, lambda x: np.tanh(2 * x[2]), tol=tol)
        assert (w.energy, w.index, w.nullity) == (approx(exact, rel=within), 1, 2)
        assert rate(w) == approx(degree / 2, rel=0.2)


def test_a_ball_and_a_disc_of_quadrilaterals_gain_their_volume():
    box = square(2, -(0.5**0.5), 0.5**0.5, **QUADRILATERAL)
    for domain, volume in ((octahedron(solid=True), 4 * np.pi / 3), (box, np.pi)):
        problem, errors = ds.Problem(domain, double_well, degree=2, shape=to_the_unit_sphere), []
        for _ in range(2):
            problem = refined(problem, np.ones(owned_cells(problem.mesh), dtype=bool))[0]
            errors.append(abs(size(problem.mesh) / volume - 1))
        assert errors[1] < errors[0] / 12 < 0.01


def annulus(radii):
    angles = np.pi / 8 * (2 * np.arange(8) + np.arange(len(radii))[:, None])
    points = np.array(radii)[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], axis=2)
    numbers = np.arange(8 * len(radii)).reshape(-1, 8)
    inner, outer = numbers[:-1], numbers[1:]
    after = np.roll(inner, -1, axis=1)
    cells = [(inner, after, outer), (after, outer, np.roll(outer, -1, axis=1))]
    return simplices(points.reshape(-1, 2), np.moveaxis(cells, 1, -1).reshape(-1, 3))


@pytest.mark.parametrize(("degree", "tol", "within"), [(1, 0.2, 2e-3), (3, 1e-2, 1e-5)])
@pytest.mark.costly
def test_a_hole_bulges_into_thin_cells_without_inverting_them(degree, tol, within):
    def inner(x):
        return np.isclose(np.hypot(x[0], x[1]), 1)

    def outer(x):
        return np.isclose(np.hypot(x[0], x[1]), 3)

    problem = ds.Problem(
        annulus([1, 1.09, 1.5, 3]),
        lambda u, x: 0 * u,
        degree=degree,
        dirichlet={inner: 1.0, outer: 0.0},
        shape={inner: to_the_unit_sphere, outer: lambda x: 3 * to_the_unit_sphere(x)},
    )
    w = ds.newton(problem, 0.0, tol=tol, morse=False)
    assert w.energy == approx(np.pi / np.log(3), rel=within)
    # A cell that is turned over would count twice.
    domain = w.problem.mesh
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    assert size(domain) == approx(integral(domain, ufl.dot(x, n) / 2 * ufl.ds(degree=8)), rel=1e-10)


@pytest.mark.parametrize(
    ("shape", "error", "message"),
    [
        (lambda x: 3 * to_the_unit_sphere(x), ValueError, "more than a cell"),
        (lambda x: x[0], ValueError, "like x"),
        (lambda x: x * np.nan, ValueError, "NaN"),
        (1.0, TypeError, "callable"),
        ({5: to_the_unit_sphere}, ValueError, "no facet_tags"),
    ],
)
def test_a_wrong_shape(shape, error, message):
    with pytest.raises(error, match=message):
        lane_emden(polygon(16), shape=shape)


def test_a_shaped_problem_is_replaced_and_stored(shared_path):
    def stated(comm, degree):
        domain = polygon(16, comm)
        load = fem.Function(fem.functionspace(domain, ("DG", 0)))
        load.x.array[:] = 1.0
        problem = ds.Problem(
            domain,
            lambda u, x, load: -load * u,
            dirichlet=0.0,
            degree=degree,
            parameters={"load": load},
            shape=to_the_unit_sphere,
        )
        load.x.array[:] = 4.0
        return problem.replace(parameters={"load": load})

    for degree in (1, 3):
        problem = stated(WORLD, degree)
        assert problem.replace(diffusion=2.0).mesh is problem.mesh
        w = ds.newton(problem, 0.0, max_cells=200, morse=False)
        assert w.energy == approx(-np.pi, rel=0.03 if degree == 1 else 1e-6)
        ds.save(shared_path / "disc.h5", w)
        loaded = ds.load(shared_path / "disc.h5", stated(SELF, degree))
        assert ds.newton(loaded.problem, loaded, morse=False).energy == approx(w.energy)
        with pytest.raises(ValueError, match="different problem"):
            other = problem.replace(shape=lambda x: 1.001 * to_the_unit_sphere(x))
            ds.load(shared_path / "disc.h5", other)


@pytest.mark.costly
def test_a_spike_on_a_periodic_face():
    problem = ds.Problem(
        square(4), quartic, diffusion=1e-6, reaction=1.0, periodic=(0, 1), degree=3
    )
    w = ds.minimax(
        problem,
        lambda x: np.exp(-30 * (np.minimum(x[0], 1 - x[0]) ** 2 + (x[1] - 0.5) ** 2)),
        tol=1e-2,
    )
    assert (w.energy, w.index) == (approx(TOWNES * 1e-6, rel=1e-4), 1)
    assert (w(np.array([[0, 1], [0.5, 0.5], [0, 0]])) > 1).all()


def cube(n, cell="tetrahedron"):
    return mesh.create_unit_cube(WORLD, n, n, n, getattr(mesh.CellType, cell))


@pytest.mark.parametrize(
    ("make", "degree"),
    [(lambda: line(6), 2), (lambda: square(6), 3), (lambda: cube(3), 1)],
    ids=["1D", "2D", "3D"],
)
def test_a_periodic_face_counts_as_any_other(make, degree):
    """Moving the load by whole cells moves the solution, and must not change its estimate."""
    domain = make()
    axes = range(domain.topology.dim)
    problem = ds.Problem(
        domain,
        lambda u, x, shift: (
            -u * ufl.exp(sum(ufl.cos(2 * np.pi * (x[i] - shift) + i) for i in axes))
        ),
        reaction=1.0,
        degree=degree,
        periodic=tuple(axes),
        parameters={"shift": 0.0},
    )
    a, b = (
        ds.newton(problem.replace(parameters={"shift": s}), 0.0, morse=False) for s in (0, 1 / 3)
    )
    assert a.estimate == approx(b.estimate, rel=1e-6)


@pytest.mark.parametrize("dim", [2, 3])
def test_periodic_faces_go_on_matching(dim):
    """Quadratic nodes pair up only if the edges do, which making a problem checks."""
    first = ds.Problem(
        square(3) if dim == 2 else cube(2), double_well, degree=2, periodic=range(dim)
    )
    problem, random = first, np.random.default_rng(WORLD.rank)
    for _ in range(7 - dim):
        problem = refined(problem, random.random(owned_cells(problem.mesh)) < 0.1)[0]
    assert total_cells(problem.mesh) > 4 * total_cells(first.mesh)
    u = fem.Function(problem.function_space)
    u.interpolate(lambda x: np.cos(2 * np.pi * x[0]))
    coarser = coarsen(first, u, 0.05)
    assert coarser is None or coarser.periodic == first.periodic


@pytest.mark.parametrize("periodic", [(), (0,)])
def test_quadrilaterals_refine_uniformly(periodic):
    domain = square(2, **QUADRILATERAL)
    walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    problem = ds.Problem(
        domain,
        lambda u, x: -u * ufl.sin(np.pi * x[1]) * ufl.cos(2 * np.pi * x[0]),
        degree=2,
        periodic=periodic,
        facet_tags=mesh.meshtags(domain, 1, walls, 3),
        dirichlet={3: 0.0},
    )
    w = ds.newton(problem, 0.0, tol=0.02, morse=False)
    assert w.energy == approx(-1 / (40 * np.pi**2), rel=3e-5)
    assert set(w.history["cells"][1:] / w.history["cells"][:-1]) == {4}


@pytest.mark.slow
def test_hexahedra_refine_uniformly():
    def load(u, x):
        return -u * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) * ufl.sin(np.pi * x[2])

    problem = ds.Problem(cube(2, "hexahedron"), load, dirichlet=0.0, quadrature_degree=4)
    w = ds.newton(problem, 0.0, tol=0.7, morse=False)
    assert w.energy == approx(-1 / (48 * np.pi**2), rel=2e-2) and w.history["cells"][-1] >= 512


@pytest.mark.costly
def test_the_energy_of_zero_and_the_mass_are_those_of_the_true_domain():
    problem = ds.Problem(polygon(6), double_well, shape=to_the_unit_sphere)
    assert ds.newton(problem, 0.0, tol=0.1, morse=False).energy == approx(np.pi / 4, rel=2.5e-3)
    flow = ds.SAVFlow(
        problem, lambda x: 1 + x[0] / 10, dt=0.01, conserved=True, tol=2e-2, adapt_mesh=True
    )
    assert flow.run(0.1).history["mass"] == approx(np.pi, rel=1e-2)
