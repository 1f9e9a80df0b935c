"""`minimize` against exact minima, on the problems that defeat a plain Newton or descent method."""

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from examples import bratu, bump, double_well, integral, lane_emden, line, square

import dolfinx_saddles as ds
from dolfinx_saddles.algebra import solvers

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
parallel = pytest.mark.parallel

GUESSES = {
    "zero": 0.0,
    "plateau": 1.0,
    "huge": lambda x: 1e4 * np.sin(np.pi * x[0]),
    "tiny": lambda x: -1e-9 * np.sin(np.pi * x[0]),
    "noise": ds.random_field(seed=1),
}


def torsion(domain, p, regularised=0.0, **options):
    return ds.Problem(
        domain,
        lambda u, x, p, e: (e + ufl.dot(ufl.grad(u), ufl.grad(u))) ** (p / 2) / p - u,
        diffusion=0,
        parameters={"p": p, "e": regularised},
        **({"dirichlet": 0.0} | options),
    )


def obstacle(domain, penalty):
    return ds.Problem(
        domain,
        lambda u, x, k: 8 * u + k * ufl.max_value(-0.5 - u, 0) ** 2 / 2,
        dirichlet=0.0,
        degree=2,
        parameters={"k": penalty},
    )


def kind(w):
    return w.index, w.nullity, w.unresolved


@pytest.mark.parametrize("guess", GUESSES)
@pytest.mark.parametrize("p", [1.2, 1.5, 4.0, 11.0])
def test_the_p_laplacian_from_any_guess(p, guess):
    w, q = ds.minimize(torsion(line(40), p, degree=2), GUESSES[guess]), p / (p - 1)
    # The flux is 1/2 - x, so E = -∫ |1/2 - x|^q / q.
    assert w.energy == pytest.approx(-(0.5**q) / (q * (q + 1)), rel=1e-5)
    assert kind(w) == (0, 0, 0)


@parallel
@pytest.mark.parametrize("offset", [0.0, 300.0])
def test_torsion_is_the_same_by_every_method(offset):
    problem = torsion(square(8), 1.5, dirichlet=offset)
    methods = ds.minimize, ds.newton, lambda *given: ds.saddle(*given, 0)
    for method in methods:
        w = method(problem, lambda x: offset + bump(x))
        # SciPy's L-BFGS gives this on the same mesh.
        assert (w.energy + offset, *kind(w)) == (pytest.approx(-0.002341, abs=1e-6), 0, 0, 0)
    assert ds.minimize(problem, offset).energy == pytest.approx(w.energy, abs=1e-10)


@parallel
@pytest.mark.parametrize("guess", [1.0, 20.0])
@pytest.mark.parametrize("p", [1.2, 1.5])
def test_a_constant_guess_without_dirichlet_data(p, guess):
    """The stiffness of a constant is that of the surface term, beside an infinite one."""
    problem = torsion(line(32), p, degree=2, dirichlet=None, surface=lambda u, x, n: u**2 / 2)
    q = p / (p - 1)
    for method in (ds.minimize, ds.newton) if p == 1.5 else (ds.minimize,):
        w = method(problem, guess)
        assert (w.energy, *kind(w)) == (pytest.approx(-(0.5**q) / (q * (q + 1)) - 0.25), 0, 0, 0)


def test_a_constant_minimum_of_a_singular_energy():
    problem = ds.Problem(line(16), lambda u, x: (u.dx(0) ** 2) ** 0.75 + u**2 / 2, diffusion=0)
    for guess in (0.0, lambda x: 1 + np.sin(9 * x[0])):
        w = ds.minimize(problem, guess)
        assert (w.energy, w.eigenvalues[0]) == pytest.approx((0, 1), abs=1e-5)


def test_a_plateau_that_rounding_leaves_open_warns():
    problem = ds.Problem(
        line(32),
        lambda u, x: (u.dx(0) ** 2) ** 5.5 / 11 - ufl.conditional(x[0] < 0.5, u, 0),
        diffusion=0,
        dirichlet={lambda x: x[0] < 1e-9: 0.0},
    )
    with pytest.warns(UserWarning, match="do not determine u"):
        assert ds.minimize(problem, lambda x: x[0]).unresolved == 16


def test_torsion_is_refined():
    w = ds.saddle(torsion(square(8), 1.5), bump, 0, tol=0.1)
    assert w.estimate <= 0.1 * w.history["deviation"][-1]
    assert (np.diff(w.history["energy"]) < 0).all() and -0.0026 < w.energy < -0.0025


def test_a_regularised_degenerate_energy_from_zero():
    problem = torsion(square(10), 11.0, 1e-8)
    assert ds.saddle(problem, 0.0, 0).energy == pytest.approx(ds.minimize(problem, bump).energy)


@pytest.mark.parametrize(("p", "k", "guess"), [(1.5, 1, 1.0), (10.0, 2, "wave")])
def test_eigenvalues_of_the_p_laplacian(p, k, guess):
    problem = ds.Problem(
        line(64),
        lambda u, x: (u.dx(0) * u.dx(0)) ** (p / 2),
        diffusion=0,
        degree=2,
        dirichlet=0.0,
        constraints={"size": (lambda u, x: abs(u) ** p, 1.0)},
    )
    w = ds.saddle(problem, guess if k == 1 else lambda x: np.sin(2 * np.pi * x[0]), k - 1)
    exact = (p - 1) * (2 * np.pi * k / (p * np.sin(np.pi / p))) ** p
    assert w.energy == pytest.approx(exact, rel=1e-6 if k == 1 else 1e-3)


@parallel
@pytest.mark.chatty
@pytest.mark.parametrize(("penalty", "guess"), [(1e7, 0.0), (1e8, -5.0), (1e8, -0.5 - 1e-9)])
def test_a_stiff_obstacle(penalty, guess):
    """The last guess lies just inside the penalty, where every Newton correction is tiny."""
    exact = 8 * np.sqrt(2) / 6 - 4
    w = ds.saddle(obstacle(line(64), penalty), guess, 0)
    assert (w.energy, w.index) == (pytest.approx(exact, abs=5e-6), 0)


def test_a_stiff_obstacle_is_refined():
    w = ds.minimize(obstacle(line(8), 1e8), tol=1e-3)
    assert w.energy == pytest.approx(8 * np.sqrt(2) / 6 - 4, abs=2e-6)


@pytest.mark.parametrize("guess", [(1.0, 0.0), (0.0, 0.0)])
def test_a_stiff_penalty_on_a_circle(guess):
    problem = ds.Problem(line(4), lambda u, x: 1e8 * double_well(u, x) - 5 * u[1], components=2)
    w = ds.minimize(problem, guess)
    np.testing.assert_allclose(w([[0.3]])[:, 0], [0, 1], atol=1e-6)


@parallel
@pytest.mark.parametrize("spectral", [None, 12])
@pytest.mark.parametrize("guess", [0.0, lambda x: x[0] - 0.5, 1e8])
def test_saddles_are_left_and_far_guesses_lose_no_digits(guess, spectral):
    problem = ds.Problem(square(6), double_well, diffusion=0.02, degree=2)
    w = ds.minimize(problem, guess, spectral=spectral)
    np.testing.assert_allclose(np.abs(w.u.x.array), 1, atol=1e-8)
    assert (w.energy, *kind(w)) == (pytest.approx(0, abs=1e-12), 0, 0, 0)


@pytest.mark.parametrize(
    ("coefficients", "guess", "least"),
    [
        ((1, 1, 0), 0.0, -27 / 256),
        ((0, -1, 1), 0.0, -4 / 27),
        ((0, 1, 0), 1.0, 0.0),
        ((1, 1, 0), 1.0, -27 / 256),
    ],
)
def test_a_singular_hessian_is_neither_a_minimum_nor_a_failure(coefficients, guess, least):
    problem = ds.Problem(
        line(10),
        lambda u, x, a, b, c: a * u**3 + b * u**4 + c * u**6,
        parameters=dict(zip("abc", map(float, coefficients), strict=True)),
    )
    assert ds.minimize(problem, guess).energy == pytest.approx(least, abs=1e-12)


def test_the_minimum_is_the_one_beside_the_guess():
    w = ds.minimize(ds.Problem(line(10), lambda u, x: -100 * ufl.cos(u)), 1.5)
    np.testing.assert_allclose(w.u.x.array, 0, atol=1e-8)
    assert ds.minimize(lane_emden(square(6)), lambda x: 3 * bump(x)).energy == 0


@parallel
@pytest.mark.parametrize("spectral", [None, 48])
def test_a_logarithmic_potential_with_a_mean(spectral):
    def flory_huggins(u, x):
        return 200 * (u * ufl.ln(u) + (1 - u) * ufl.ln(1 - u) + 3 * u * (1 - u))

    problem = ds.Problem(line(30), flory_huggins, degree=3, mean=0.5)
    w = ds.minimize(problem, 0.5, spectral=spectral)
    binodal = scipy.optimize.brentq(lambda u: np.log(u / (1 - u)) + 3 * (1 - 2 * u), 0.01, 0.3)
    np.testing.assert_allclose(np.sort(w([[0.0, 1.0]])), [binodal, 1 - binodal], atol=1e-4)
    assert kind(w) == (0, 0, 0)


def test_a_hessian_that_is_infinite_at_the_guess():
    problem = ds.Problem(line(20), lambda u, x: abs(u) ** 1.5 - u)
    np.testing.assert_allclose(ds.minimize(problem).u.x.array, 4 / 9, rtol=1e-7)


@parallel
@pytest.mark.parametrize("options", [{}, {"spectral": 8, "tol": 1e-6}])
def test_an_excited_state_on_a_sphere_descends_to_the_ground_state(options):
    size = {"size": (lambda u, x: u**2, 1.0)}
    problem = ds.Problem(line(12), lambda u, x: u**2, dirichlet=0.0, degree=4, constraints=size)
    w = ds.minimize(problem, lambda x: np.sin(2 * np.pi * x[0]), **options)
    assert w.energy == pytest.approx(np.pi**2 / 2 + 1, rel=1e-8)
    assert w.multipliers["size"] == pytest.approx(w.energy, rel=1e-8)


@parallel
@pytest.mark.chatty
def test_conjugate_gradients_find_what_a_factorisation_does(monkeypatch):
    problems = (
        ds.Problem(square(8), double_well, diffusion=0.02, mean=0.1),
        obstacle(square(5), 1e6),
    )
    problems = problems[0], problems[1].replace(dirichlet=-0.4)
    expected = [ds.minimize(problem, bump).energy for problem in problems]
    monkeypatch.setattr(solvers, "OPTIONS", solvers.SolverOptions(small_2d=10, affordable_2d=10))
    assert [ds.minimize(problem, bump).energy for problem in problems] == pytest.approx(expected)


@parallel
@pytest.mark.chatty
@pytest.mark.parametrize("penalty", [1e6, 1e8])
@pytest.mark.parametrize("as_form", [False, True])
def test_iterated_eigenvalues_beside_a_penalty_are_those_of_a_factorisation(
    as_form, penalty, monkeypatch
):
    problem = obstacle(square(16), penalty).replace(dirichlet=-0.4, degree=1)
    u = ds.minimize(problem, bump).u
    if as_form:
        space = u.function_space
        density = ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 + 8 * u
        density += fem.Constant(space.mesh, penalty) * ufl.max_value(-0.5 - u, 0) ** 2 / 2
        edges = mesh.locate_entities_boundary(space.mesh, 1, lambda x: np.isfinite(x[0]))
        held = fem.dirichletbc(-0.4, fem.locate_dofs_topological(space, 1, edges), space)
        problem = ds.Problem.from_form(density * ufl.dx, u, [held])
    expected = ds.spectrum(problem, u, k=2)
    monkeypatch.setattr(solvers, "OPTIONS", solvers.SolverOptions(small_2d=10, affordable_2d=10))
    found = ds.spectrum(problem, u, k=2)
    assert expected.counted and not found.counted
    assert found.values == pytest.approx(expected.values, rel=1e-6)


def test_iterated_modes_keep_a_mean(monkeypatch):
    """The constant has a lower eigenvalue than all modes, so it must not grow from rounding."""
    problem = ds.Problem(square(8), double_well, diffusion=0.02, mean=0.1)
    expected = ds.spectrum(problem, lambda x: 0.1 + bump(x) / 2).values
    monkeypatch.setattr(solvers, "OPTIONS", solvers.SolverOptions(small_2d=10, affordable_2d=10))
    found = ds.spectrum(problem, lambda x: 0.1 + bump(x) / 2)
    np.testing.assert_allclose(found.values, expected, atol=1e-4)
    assert max(abs(integral(problem.mesh, mode * ufl.dx)) for mode in found.modes) < 1e-10


def test_the_users_solver_is_taken():
    problem = ds.Problem(square(6), double_well, diffusion=0.02)
    for options in ({"pc_type": "jacobi"}, {"pc_type": "lu"}):
        assert ds.minimize(problem, 0.1, petsc_options=options).energy == pytest.approx(
            0, abs=1e-12
        )


@parallel
@pytest.mark.parametrize(
    ("problem", "guess"),
    [
        (lambda: ds.Problem(line(10), lambda u, x: -u), 0.0),
        (lambda: lane_emden(square(6)), lambda x: 20 * bump(x)),
        (lambda: bratu(line(10), 4.0), 0.0),
        (lambda: ds.Problem(line(10), lambda u, x: ufl.exp(-u)), 0.0),
    ],
)
def test_an_energy_without_a_minimum_says_so(problem, guess):
    with pytest.raises(ds.ConvergenceError, match="falls without bound") as raised:
        ds.minimize(problem(), guess)
    assert raised.value.last.index is None


def test_limits_and_bad_input():
    problem = obstacle(line(64), 1e8)
    with pytest.raises(ds.ConvergenceError, match="max_steps=2 "):
        ds.minimize(problem, max_steps=2)
    with pytest.raises(ValueError, match="max_steps"):
        ds.minimize(problem, max_steps=0)
    with pytest.raises(ValueError, match="NaN or infinite at guess"):
        ds.minimize(ds.Problem(line(4), lambda u, x: u * ufl.ln(u)), -1.0)


@pytest.mark.parametrize("guess", [2.0, lambda x: 1 + x[0]])
def test_a_quadratic_energy_without_dirichlet_data_has_its_minimum_at_zero(guess):
    w = ds.minimize(ds.Problem(line(8), lambda u, x: u**2 / 2), guess)
    assert (w.energy, w.index, w.nullity) == (0, 0, 0)
