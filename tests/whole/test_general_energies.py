"""Gradient terms, surface terms and constraints, against exact values and series."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from examples import GROUND_STATE, WORLD, bump, disc, double_well, quartic, slope, square
from scipy.optimize import brentq
from scipy.special import ellipe, ellipk

import dolfinx_saddles as ds
from dolfinx_saddles.algebra.petsc_options import PetscOptions
from dolfinx_saddles.discretization.factory import discretize

parallel = pytest.mark.parallel


def line(n, low=0.0, high=1.0):
    return mesh.create_interval(WORLD, n, [low, high])


def gradient_squared(u):
    return ufl.inner(ufl.grad(u), ufl.grad(u))


def catenoid(n=16):
    def area(u, x, length):
        return u * ufl.sqrt(length**2 + u.dx(0) ** 2)

    return ds.Problem(
        line(n, -1, 1), area, diffusion=0, dirichlet=1.0, degree=3, parameters={"length": 0.5}
    )


@parallel
def test_both_catenoids():
    stable = ds.saddle(catenoid(), 1.0, 0, tol=1e-3)
    neck = ds.saddle(catenoid(), lambda x: 0.3 + 0.7 * x[0] ** 2, 1, tol=1e-3)
    assert (stable.energy, stable.index) == (pytest.approx(0.9536241067, rel=1e-7), 0)
    assert (neck.energy, neck.index) == (pytest.approx(1.0895198947, rel=1e-7), 1)


def freedericksz():
    def energy(u, x, h):
        return (1 + ufl.sin(u) ** 2) * u.dx(0) ** 2 / 2 - h**2 * ufl.sin(u) ** 2 / 2

    return ds.Problem(line(24), energy, diffusion=0, dirichlet=0.0, degree=3, parameters={"h": 5})


@parallel
@pytest.mark.chatty
@pytest.mark.costly
def test_a_freedericksz_cell_by_every_method():
    problem, tilted = freedericksz(), -1.9949155385
    points = ds.landscape(problem).points
    assert [(w.energy, w.index) for w in points] == [(0, 1), *[(pytest.approx(tilted), 0)] * 2]
    assert abs(points[1](np.array([[0.5]]))[0]) == pytest.approx(1.01514245, rel=1e-5)
    assert ds.transition(problem, *points[1:]).barrier == pytest.approx(-tilted)
    assert [w.energy for w in ds.search_extension(problem, modes=2)] == pytest.approx([tilted] * 2)
    np.testing.assert_allclose(
        ds.spectrum(problem, 0.0, 2).values, np.pi**2 * np.array([1, 4]) - 25, rtol=1e-6
    )


@pytest.mark.parametrize(
    ("domain", "energy"),
    [pytest.param(lambda: line(8), 64.85526398, marks=parallel), (lambda: disc(3), 13.05173724)],
)
@pytest.mark.costly
def test_the_ground_state_of_the_p_laplacian(domain, energy):
    def density(u, x):
        return ufl.sqrt(gradient_squared(u)) ** 3 / 3 - u**6 / 6

    problem = ds.Problem(domain(), density, diffusion=0, dirichlet=0.0, degree=3)
    centre = 0.5 if problem.mesh.topology.dim == 1 else 0.0
    w = ds.minimax(
        problem, lambda x: 1 - 4 ** (2 * centre) * ((x[0] - centre) ** 2 + x[1] ** 2), tol=3e-3
    )
    assert (w.energy, w.index) == (pytest.approx(energy, rel=1e-5), 1)


@parallel
def test_a_nonlinear_surface_term():
    problem = ds.Problem(
        disc(3), lambda u, x: 0, reaction=1.0, degree=3, surface=lambda u, x, n: -(u**4) / 4
    )
    w = ds.newton(problem, 0.6)
    assert (w.energy, w.index, w.nullity) == (pytest.approx(0.3130031619, rel=1e-5), 3, 0)


@parallel
def test_a_robin_eigenvalue():
    problem = ds.Problem(square(6), lambda u, x: 0, degree=3, surface=lambda u, x, n: 3 * u**2 / 2)
    assert ds.spectrum(problem, 0.0, 1).values[0] == pytest.approx(7.8129579615, rel=1e-6)


@parallel
@pytest.mark.parametrize("diffusion", [[[4, 0], [0, 1]], lambda x: ufl.as_matrix([[4, 0], [0, 1]])])
@pytest.mark.chatty
def test_a_diffusion_matrix(diffusion):
    strip = mesh.create_rectangle(WORLD, [[0, 0], [2, 1]], [4, 4])
    problem = ds.Problem(strip, quartic, diffusion=diffusion, dirichlet=0.0, degree=3)
    w = ds.minimax(problem, lambda x: bump(x * [[0.5], [1], [1]]), tol=3e-3)
    assert (w.energy, w.index) == (pytest.approx(2 * GROUND_STATE, rel=1e-5), 1)


def condensate(domain, strength, **options):
    return ds.Problem(
        domain,
        lambda u, x, g: ufl.dot(x, x) * u**2 / 2 + g * u**4,
        parameters={"g": strength, "atoms": 1.0},
        constraints={"norm": (lambda u, x: u**2, "atoms")},
        dirichlet=0.0,
        **({"degree": 3} | options),
    )


@parallel
@pytest.mark.chatty
def test_a_condensate_and_its_dark_soliton():
    problem = condensate(line(32, -16, 16), 200.0)
    ground = ds.saddle(problem, lambda x: np.exp(-(x[0] ** 2)), 0, tol=1e-3)
    dark = ds.saddle(problem, lambda x: np.tanh(x[0]) * np.exp(-(x[0] ** 2) / 50), 1, tol=1e-3)
    for w, energy, multiplier, index in (
        (ground, 21.360069696, 35.577460889, 0),
        (dark, 22.077702337, 36.288108779, 1),
    ):
        assert (w.energy, w.multipliers["norm"]) == pytest.approx((energy, multiplier), rel=1e-6)
        assert (w.index, w.nullity) == (index, 0)


def test_a_condensate_in_two_dimensions():
    w = ds.saddle(condensate(square(8, -8, 8), 100.0), 1.0, 0, tol=1e-2)
    assert (w.energy, w.multipliers["norm"]) == pytest.approx((5.462457922, 8.068883603), rel=1e-5)


@parallel
@pytest.mark.costly
def test_magnetic_eigenvalues():
    def kinetic(u, x):
        a = 5 * ufl.as_vector([-x[1], x[0]])
        real, imaginary = ufl.grad(u[0]) + a * u[1], ufl.grad(u[1]) - a * u[0]
        return (ufl.dot(real, real) + ufl.dot(imaginary, imaginary)) / 2

    problem = ds.Problem(square(12, -0.5, 0.5), kinetic, diffusion=0, components=2, degree=3)
    expected = np.repeat([3.43416387, 5.39948034, 13.58477891], 2)
    np.testing.assert_allclose(ds.spectrum(problem, 0.0).values, expected, rtol=1e-5)


def anchored(n, degree):
    """Gradient terms, a surface term, a constraint and a partly held side, all smooth."""
    return ds.Problem(
        square(n),
        lambda u, x: ufl.sqrt(1 + gradient_squared(u)) + gradient_squared(u) / 4 - x[0] * u[0],
        diffusion=0,
        components=2,
        degree=degree,
        surface=lambda u, x, n: (ufl.dot(u, u) - 1) ** 2 / 4 + u[1] * x[1],
        constraints={"norm": (lambda u, x: ufl.dot(u, u), 0.7)},
    )


@pytest.mark.parametrize("degree", [pytest.param(1, marks=parallel), 2])
@pytest.mark.slow
def test_the_estimate_falls_at_the_optimal_rate(degree):
    w = ds.saddle(anchored(3, degree), (0.5, -0.5), 0, max_cells=2500 // degree**2)
    cells, estimate, energy = (w.history[name] for name in ("cells", "estimate", "energy"))
    assert -slope(cells[-5:], estimate[-5:]) == pytest.approx(degree / 2, rel=0.15)
    # The energy's error is the square of the state's, so the estimate tracks the true error.
    assert slope(estimate[1:-4], energy[1:-4] - energy[-1]) == pytest.approx(2, rel=0.25)


def test_steps_do_not_grow_with_the_mesh():
    def density(u, x):
        return (1 + u**2 / 50) * gradient_squared(u) / 2 - u**6 / 60

    problems = [ds.Problem(square(n), density, diffusion=0, dirichlet=0.0) for n in (12, 48)]
    for solve in (ds.minimax, lambda problem, guess: ds.saddle(problem, guess, 1)):
        coarse, fine = (solve(p, lambda x: 3 * bump(x)).history["steps"][0] for p in problems)
        assert fine <= 1.3 * coarse + 2


@parallel
@pytest.mark.costly
def test_the_gradient_term_may_move_into_the_potential():
    usual = ds.Problem(square(6), quartic, dirichlet=0.0, degree=2)
    moved = usual.replace(potential=lambda u, x: gradient_squared(u) / 2 - u**4 / 4, diffusion=0)
    a, b = (ds.minimax(problem, bump) for problem in (usual, moved))
    assert (b.energy, b.estimate, b.index) == (
        pytest.approx(a.energy),
        pytest.approx(a.estimate),
        1,
    )


@parallel
def test_a_free_component_contracts_by_poissons_ratio():
    def hooke(u, x):
        strain = ufl.sym(ufl.grad(u))
        return ufl.inner(strain, strain) + ufl.tr(strain) ** 2

    rollers = {
        lambda x: np.isclose(x[0], 0): (0.0, None),
        lambda x: np.isclose(x[0], 1): (0.1, None),
        lambda x: np.isclose(x[1], 0): (None, 0.0),
    }
    w = ds.newton(ds.Problem(square(3), hooke, diffusion=0, components=2, dirichlet=rollers), 0.0)
    assert w(np.array([[1.0], [1.0], [0.0]])).ravel() == pytest.approx([0.1, -0.05])
    assert (w.energy, w.estimate, w.index) == (pytest.approx(0.015), pytest.approx(0, abs=1e-9), 0)


@parallel
@pytest.mark.parametrize("solve", [ds.newton, lambda problem, u: ds.saddle(problem, u, 0)])
@pytest.mark.costly
def test_steps_back_away_from_a_negative_volume(solve):
    # A bar under a heavy load, whose stretch J solves J - 1/J = -30.
    problem = ds.Problem(
        line(8),
        lambda u, x: (1 + u.dx(0)) ** 2 / 2 - ufl.ln(1 + u.dx(0)),
        diffusion=0,
        dirichlet={lambda x: np.isclose(x[0], 0): 0.0},
        surface=lambda u, x, n: 30 * u,
    )
    assert solve(problem, 0.0)(np.array([[1.0]]))[0] == pytest.approx(226**0.5 - 16)


@parallel
@pytest.mark.parametrize("solve", [ds.newton, lambda p, u: ds.landscape(p, u).points[0]])
@pytest.mark.chatty
@pytest.mark.costly
def test_a_stiff_guess_does_not_loosen_the_tolerance(solve):
    problem = ds.Problem(
        line(8), lambda u, x: ufl.exp(u.dx(0) ** 2) - u, diffusion=0, dirichlet=0.0
    )
    w = solve(problem, lambda x: 2 * np.sin(np.pi * x[0]))
    assert w.energy == pytest.approx(ds.newton(problem, 0.0).energy, rel=1e-10)


@parallel
@pytest.mark.parametrize("moved", [False, True])
@pytest.mark.parametrize("soft", ["direction", "layer"])
@pytest.mark.slow
def test_the_estimate_bounds_the_error_where_the_body_is_soft(soft, moved):
    def diffusion(x):
        if soft == "layer":
            return ufl.conditional(ufl.lt(x[1], 0.5), 1e-4, 1.0) * ufl.Identity(2)
        return ufl.as_matrix([[1, 0], [0, 1e-4]])

    def potential(u, x):
        return (ufl.dot(diffusion(x) * ufl.grad(u), ufl.grad(u)) / 2 if moved else 0) - u

    walls = {lambda x: np.isclose(x[1] * (1 - x[1]), 0): 0.0}
    problem = ds.Problem(square(8), potential, diffusion=0 if moved else diffusion, dirichlet=walls)
    w, exact = (ds.newton(problem.replace(degree=p), 0.0, morse=False) for p in (1, 2))
    assert 1 < w.estimate / (2 * (w.energy - exact.energy)) ** 0.5 < 10


@parallel
def test_a_surface_term_leaves_fixed_facets_alone():
    def surface(u, x, n):
        return u**2

    problem = ds.Problem(square(4), double_well, dirichlet={lambda x: np.isclose(x[0], 0): 1.0})
    a, b = (
        ds.newton(problem.replace(surface=s), 1.0)
        for s in (surface, {lambda x: x[0] > -1: surface})
    )
    assert (a.energy, a.estimate) == pytest.approx((b.energy, b.estimate))


def test_a_state_without_an_index_warns():
    problem = ds.Problem(line(6), lambda u, x: (u.dx(0) ** 2 - 1) ** 2, diffusion=0, dirichlet=0.0)
    for method in (ds.newton, ds.spectrum):
        with pytest.warns(UserWarning, match="index is infinite"):
            method(problem, 0.0)


@parallel
def test_only_plain_walls_make_translates_alike():
    def alike(bottom):
        problem = ds.Problem(square(8), quartic, periodic=[0], dirichlet={bottom: 0.0})
        functional = discretize(problem, PetscOptions.read("test_", None))
        distance = functional.symmetry.distance()
        a, b = (
            distance.signature(
                functional.state(lambda x, s=s: x[1] * np.sin(2 * np.pi * x[0] + s), "u")
            )
            for s in (0, np.pi / 2)
        )
        return distance.near(a, b, 0.05)

    assert alike(lambda x: np.isclose(x[1], 0))
    assert not alike(lambda x: np.isclose(x[1], 0) & (abs(x[0] - 0.5) < 0.3))


def sphere():
    """The critical points of a Rayleigh quotient are the eigenfunctions."""
    norm = {"norm": (lambda u, x: u**2, 1.0)}
    return ds.Problem(line(8), lambda u, x: 0, dirichlet=0.0, degree=4, constraints=norm)


def levels(points):
    return sorted((w.index, round(2 * w.energy / np.pi**2, 3)) for w in points)


def test_search_extension_starts_where_a_constraint_has_no_gradient():
    assert levels(ds.search_extension(sphere(), modes=1)) == [(0, 1), (0, 1)]


@parallel
@pytest.mark.chatty
@pytest.mark.slow
def test_every_method_on_a_sphere():
    problem, expected = sphere(), [(0, 1), (0, 1), (1, 4), (1, 4), (2, 9), (2, 9)]
    assert levels(ds.search_extension(problem, modes=3)) == expected
    top = ds.newton(problem, lambda x: np.sin(3 * np.pi * x[0]) + x[0] / 9)
    assert top.multipliers == {"norm": pytest.approx(top.energy)}
    np.testing.assert_allclose(
        ds.spectrum(problem, top, 3).values / np.pi**2, [-8, -5, 7], rtol=1e-4
    )
    assert levels(ds.landscape(problem, top).points) == expected
    with pytest.raises(ValueError, match="saddle"):
        ds.minimax(problem, 1.0)


@pytest.mark.slow
def test_the_way_between_opposite_points_of_a_sphere():
    assert ds.transition(sphere(), 1.0, -1.0).barrier == pytest.approx(1.5 * np.pi**2, rel=1e-6)


def test_an_elastica_with_two_constraints():
    ends = {"across": (lambda u, x: ufl.cos(u), 0.7), "up": (lambda u, x: ufl.sin(u), 0.0)}
    problem = ds.Problem(line(12), lambda u, x: 0, degree=3, constraints=ends)
    # The constraints have no gradient at the straight state, near which this guess lies.
    w = ds.saddle(problem, lambda x: 0.01 * np.cos(np.pi * x[0]), 0)
    m = brentq(lambda m: 2 * ellipe(m) / ellipk(m) - 1.7, 0.0, 0.9)
    assert w.multipliers == pytest.approx({"across": -4 * ellipk(m) ** 2, "up": 0}, abs=1e-5)


@parallel
def test_a_mean_is_a_constraint():
    def kink(x):
        return np.tanh(8 * (x[0] - 0.4))

    held = ds.Problem(line(24), double_well, diffusion=0.01, degree=2, mean=0.2)
    stated = held.replace(mean=None, constraints={"mean": (lambda u, x: u, 0.2)})
    a, b = (ds.newton(problem, kink) for problem in (held, stated))
    assert (a.energy, a.multipliers["mean"]) == pytest.approx((b.energy, b.multipliers["mean"]))
    less, more = (ds.newton(held.replace(mean=m), a).energy for m in (0.199, 0.201))
    assert a.multipliers["mean"] == pytest.approx((more - less) / 0.002, rel=1e-3)


@parallel
def test_translates_of_a_soliton_are_avoided():
    ring = ds.Problem(line(40, 0, 8), quartic, reaction=1.0, degree=3, periodic=[0])

    def soliton(centre):
        return lambda x: 2**0.5 / np.cosh(x[0] - centre)

    first = ds.newton(ring, soliton(4))
    translate = ds.newton(ring, soliton(3), avoid=[first], orbits=False)
    assert translate.energy == pytest.approx(first.energy)
    other = ds.newton(ring, soliton(3), avoid=[first])
    middle = np.linspace(0, 8, 50)[None]
    assert other.energy != pytest.approx(first.energy, rel=1e-3) or other(middle).max() < 0


def square_of(u, x):
    return u**2


@parallel
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"potential": lambda u, x: ufl.div(ufl.grad(u)) ** 2}, "second derivatives"),
        ({"diffusion": [[1, 2], [2, 1]]}, "symmetric and positive|symmetric positive"),
        ({"diffusion": [[1, 0.5], [0, 1]]}, "symmetric and positive|symmetric positive"),
        ({"diffusion": lambda x: ufl.as_matrix([[1, 0], [0, x[0] - 0.9]])}, "positive"),
        ({"diffusion": 0}, "diffusion"),
        ({"surface": {7: lambda u, x, n: u**2}}, "surface"),
        ({"surface": lambda u, x, n: u.dx(0)}, "derivatives"),
        ({"constraints": {"a": (square_of, 1), "b": (lambda u, x: 2 * u**2, 2)}}, "dependent"),
        ({"constraints": {"a": (lambda u, x: u, 1)}, "mean": 2}, "dependent"),
        ({"constraints": {"a": (square_of, -1)}}, "cannot be met"),
        ({"constraints": {"a": (square_of, "atoms")}}, "atoms"),
        ({"constraints": {"a": (lambda u, x: u.dx(0), 0)}, "dirichlet": 0.0, "degree": 2}, "fix"),
        ({"parameters": {"unused": 1.0}}, "unused"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        ds.newton(ds.Problem(square(3), **({"potential": quartic} | arguments)), 1.0)


@parallel
@pytest.mark.costly
def test_a_stored_result_knows_its_surface_terms_and_constraints(shared_path):
    problem, path = anchored(3, 1), shared_path / "anchored.h5"
    w = ds.saddle(problem, (0.5, -0.5), 0, max_cells=40)
    ds.save(path, w)
    for back in (ds.load(path), ds.load(path, problem)):
        assert (back.energy, back.multipliers) == (w.energy, w.multipliers)
    for change in (
        {"surface": lambda u, x, n: (ufl.dot(u, u) - 1) ** 2 / 4 + u[1] * x[0]},
        {"surface": None},
        {"constraints": {"norm": (lambda u, x: ufl.dot(u, u), 0.8)}},
        {"constraints": {"norm": (lambda u, x: ufl.dot(u, u) + u[0], 0.7)}},
        {"constraints": None},
    ):
        with pytest.raises(ValueError, match=next(iter(change))[:7]):
            ds.load(path, problem.replace(**change))
