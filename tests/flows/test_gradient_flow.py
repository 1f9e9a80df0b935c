"""`GradientFlow` against exact solutions, and against SciPy's Radau method on a cosine grid."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import ufl
from dolfinx import mesh
from examples import WORLD, line, square
from pytest import approx

import dolfinx_saddles as ds

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
parallel = pytest.mark.parallel
both = pytest.mark.parametrize("spectral", [pytest.param(None, marks=parallel), 48])

N = 48
GRID = (np.arange(N) + 0.5) / N
POINTS = np.array([GRID])
_ANALYSIS = np.linalg.inv(np.cos(np.pi * np.outer(GRID, np.arange(N))))
# The derivative of an even function; that of an odd one is minus its transpose.
SLOPE = -np.sin(np.pi * np.outer(GRID, np.arange(N))) * np.pi * np.arange(N) @ _ANALYSIS


def radau(force, diffusion, mobility, conserved, u0, until):
    """The flow on (0, 1); `force` is F', and `mobility` gives a matrix at each point."""
    first = np.atleast_2d(u0(POINTS))

    def velocity(_, flat):
        u = flat.reshape(first.shape)
        mu = np.reshape(diffusion, (-1, 1)) * u @ SLOPE.T @ SLOPE + force(u)
        m = np.array([[entry + 0 * GRID for entry in row] for row in mobility(u)])
        flux, decay = (np.einsum("abi,bi->ai", m, v) for v in (mu @ SLOPE.T, mu))
        return -np.where(np.reshape(conserved, (-1, 1)), flux @ SLOPE, decay).ravel()

    run = scipy.integrate.solve_ivp(
        velocity, (0, until), first.ravel(), "Radau", rtol=1e-8, atol=1e-10
    )
    return run.y[:, -1].reshape(first.shape).squeeze()


def well(u, x):
    return (u**2 - 1) ** 2 / 4


def waves(x):
    return 0.1 + 0.3 * np.cos(2 * np.pi * x[0]) + 0.1 * np.cos(3 * np.pi * x[0])


def two_waves(x):
    return np.array([waves(x), 0.5 * np.cos(np.pi * x[0])])


def distance(flow, values, points=POINTS):
    return np.linalg.norm(flow(points) - values) / np.linalg.norm(values - values.mean())


def assert_dissipative(flow, *kept):
    history = flow.history
    assert np.diff(history["energy"]).max() <= 1e-13 * np.abs(history["energy"]).max()
    for name in kept:
        assert np.ptp(history[name]) < 1e-12


@both
@pytest.mark.parametrize("conserved", [False, True])
def test_the_error_falls_in_proportion_to_tol(conserved, spectral):
    problem, until = ds.Problem(line(48), well, diffusion=0.01, degree=4), 0.3 if conserved else 5
    exact = radau(lambda u: u**3 - u, 0.01, lambda u: [[1]], conserved, waves, until)
    for tol in (1e-3, 1e-4, 1e-5):
        flow = ds.GradientFlow(problem, waves, tol=tol, conserved=conserved, spectral=spectral)
        assert distance(flow.run(until), exact) < 2 * tol
        assert flow.t == until and len(flow.history["t"]) < 200
        assert_dissipative(flow, *["mass"] * conserved)
    assert flow.history["order"].max() == 5


def coupled(u, x):
    return well(u[0], x) + u[1] ** 2 + 0.5 * u[0] ** 2 * u[1]


def coupled_force(u):
    return np.array([u[0] ** 3 - u[0] + u[0] * u[1], 2 * u[1] + 0.5 * u[0] ** 2])


SYSTEMS = {
    "one of each": ((True, False), (0.5, 2.0), lambda u: [[0.5, 0], [0, 2]]),
    "at equilibrium": ((True, False), (1, math.inf), lambda u: [[1, 0], [0, 1e8]]),
    "conserved at equilibrium": ((False, True), (5, math.inf), lambda u: [[5, 0], [0, 1e6]]),
    "cross diffusion": (True, [[1, 0.4], [0.4, 0.5]], lambda u: [[1, 0.4], [0.4, 0.5]]),
    "singular": (True, np.array([[1, -1], [-1, 1]]), lambda u: [[1, -1], [-1, 1]]),
    "coupled relaxation": (False, [[5, 2], [2, 3]], lambda u: [[5, 2], [2, 3]]),
    "varying matrix": (
        True,
        lambda u, x: [[1 + u[1] ** 2, u[0] / 2], [u[0] / 2, 1]],
        lambda u: [[1 + u[1] ** 2, u[0] / 2], [u[0] / 2, 1]],
    ),
    "varying, at equilibrium": (
        False,
        (lambda u, x: 3 + 2 * u[0], math.inf),
        lambda u: [[3 + 2 * u[0], 0], [0, 1e8]],
    ),
}


@both
@pytest.mark.parametrize("name", SYSTEMS)
def test_two_components(name, spectral):
    conserved, mobility, matrix = SYSTEMS[name]
    problem = ds.Problem(line(24), coupled, diffusion=(0.02, 0.05), components=2, degree=3)
    flow = ds.GradientFlow(
        problem, two_waves, conserved=conserved, mobility=mobility, spectral=spectral
    )
    exact = radau(coupled_force, (0.02, 0.05), matrix, conserved, two_waves, 0.1)
    assert distance(flow.run(0.1), exact) < 3e-4
    assert_dissipative(flow, *(f"mass_{c}" for c in np.flatnonzero(np.broadcast_to(conserved, 2))))


@both
def test_a_degenerate_mobility_with_a_logarithmic_potential(spectral):
    def mixing(u, x):
        return 0.3 * ((1 + u) * ufl.ln(1 + u) + (1 - u) * ufl.ln(1 - u)) - u**2 / 2

    problem = ds.Problem(line(32), mixing, diffusion=0.004, degree=3)
    options = {"conserved": True, "mobility": lambda u, x: 1 - u**2, "spectral": spectral}
    flow = ds.GradientFlow(problem, waves, **options).run(0.5)
    exact = radau(
        lambda u: 0.6 * np.arctanh(u) - u, 0.004, lambda u: [[1 - u[0] ** 2]], True, waves, 0.5
    )
    assert np.abs(exact).max() > 0.85 and distance(flow, exact) < 3e-4
    assert_dissipative(flow, "mass")


@both
def test_a_conserved_flow_with_dirichlet_data_keeps_its_mass(spectral):
    k = scipy.optimize.brentq(lambda k: np.tan(k) - np.tanh(k), 3.5, 4.5)

    def mode(x):
        return 2 + np.cos(k * (2 * x[0] - 1)) / np.cos(k) - np.cosh(k * (2 * x[0] - 1)) / np.cosh(k)

    problem = ds.Problem(line(24), lambda u, x: 0 * u, dirichlet=2.0, degree=4)
    flow = ds.GradientFlow(problem, mode, conserved=True, spectral=spectral).run(2 / (2 * k) ** 4)
    assert distance(flow, 2 + (mode(POINTS) - 2) * np.exp(-2)) < 2e-4
    assert_dissipative(flow, "mass")


@both
@pytest.mark.parametrize("conserved", [False, True])
def test_a_source_and_boundary_data_that_depend_on_time(conserved, spectral):
    """The solution is sin(t) cos(πx)."""

    def potential(u, x, t):
        shape, mu = ufl.cos(np.pi * x[0]), -ufl.cos(t) / (np.pi**2 if conserved else 1)
        return u**4 / 4 - u * ((np.pi**2 * ufl.sin(t) - mu) * shape + (ufl.sin(t) * shape) ** 3)

    def exact(x, t):
        return np.sin(t) * np.cos(np.pi * x[0])

    problem = ds.Problem(line(12), potential, dirichlet=exact, parameters={"t": 1.0}, degree=4)
    flow = ds.GradientFlow(
        problem, lambda x: exact(x, 1), conserved=conserved, time="t", spectral=spectral
    )
    assert flow.t == 1 and distance(flow.run(8), exact(POINTS, 8)) < 2e-4
    assert flow.problem.parameters["t"] == 8 and len(flow.history["t"]) < 120
    assert not conserved or np.abs(flow.history["mass"]).max() < 1e-12


def condensate(domain):
    def potential(u, x):
        return 200 * (x[0] - 0.5) ** 2 * u**2 + 20 * u**4

    return ds.Problem(
        domain, potential, dirichlet=0.0, degree=3, constraints={"norm": (lambda u, x: u**2, 1.0)}
    )


@both
def test_the_normalised_flow_of_a_condensate_ends_at_its_ground_state(spectral):
    problem, norms = condensate(line(24)), []

    def guess(x):
        return x[0] ** 2 * (1 - x[0])

    points, weights = np.polynomial.legendre.leggauss(60)
    points = (np.arange(24)[:, None] + (points + 1) / 2).reshape(1, -1) / 24
    flow = ds.GradientFlow(problem, guess, spectral=spectral)
    flow.run(
        math.inf, lambda f: norms.append(f(points) ** 2 @ np.tile(weights, 24) / 48), steady=1e-7
    )
    ground = ds.minimize(problem, guess, spectral=spectral)
    assert flow.energy == approx(ground.energy, rel=1e-11) and distance(flow, ground(POINTS)) < 1e-7
    assert norms == approx(np.ones(len(norms)), abs=1e-11)
    assert_dissipative(flow)


@both
def test_the_normalised_heat_flow_is_the_heat_flow_rescaled(spectral):
    def heat(x, t):
        modes = np.exp(-(np.pi**2) * t), 5 * np.exp(-9 * np.pi**2 * t)
        return (modes[0] * np.sin(np.pi * x[0]) + modes[1] * np.sin(3 * np.pi * x[0])) / np.hypot(
            *modes
        )

    problem = ds.Problem(
        line(24),
        lambda u, x: 0 * u,
        dirichlet=0.0,
        degree=4,
        constraints={"norm": (lambda u, x: u**2, 0.5)},
    )
    flow = ds.GradientFlow(problem, lambda x: heat(x, 0), spectral=spectral).run(0.03)
    assert distance(flow, heat(POINTS, 0.03)) < 3e-4


@both
@pytest.mark.parametrize("conserved", [False, True])
def test_a_mean_holds_a_drop_that_would_vanish(conserved, spectral):
    problem = ds.Problem(line(48), well, diffusion=0.004, mean=-0.4, degree=3)

    def drop(x):
        return np.cos(np.pi * x[0])

    flow = ds.GradientFlow(problem, drop, conserved=conserved, spectral=spectral).run(1e6)
    assert flow.history["mass"] == approx(-0.4, abs=1e-12) and len(flow.history["t"]) < 400
    assert flow.energy == approx(ds.minimize(problem, drop, spectral=spectral).energy, rel=1e-7)


@both
@pytest.mark.parametrize("dt", [None, 1e3])
def test_a_tiny_perturbation_of_a_uniform_state_grows_at_its_rate(dt, spectral):
    problem = ds.Problem(line(24), well, diffusion=0.01, degree=3)
    flow = ds.GradientFlow(
        problem, lambda x: 1e-9 * np.cos(np.pi * x[0]), dt=dt, spectral=spectral
    ).run(10)
    assert distance(flow, 1e-9 * np.exp(10 - 0.1 * np.pi**2) * np.cos(np.pi * GRID)) < 1e-3


@both
def test_a_saddle_point_is_left_at_the_right_time(spectral):
    problem = ds.Problem(line(32), well, diffusion=0.02, degree=3)
    saddle = ds.newton(problem, lambda x: np.cos(np.pi * x[0]), spectral=spectral)
    spectrum = ds.spectrum(problem, saddle, 1, spectral=spectral)
    mode = ds.GradientFlow(problem, spectrum.modes[0], spectral=spectral)(POINTS)
    rate = -spectrum.values[0]
    flow = ds.GradientFlow(problem, saddle, dt=1e6, spectral=spectral)
    flow.u.x.array[:] += 1e-7 * spectrum.modes[0].x.array
    start = flow(POINTS)
    flow.run(7 / rate)
    assert (flow(POINTS) - start) @ mode / (mode @ mode) == approx(
        1e-7 * np.expm1(7), rel=0.01 if not spectral else 0.3
    )


@both
def test_a_growing_mode_is_not_stepped_over_behind_a_slow_one(spectral):
    """The second component is unstable and tiny, while the first allows steps of ten or more."""
    problem = ds.Problem(
        line(16), lambda u, x: -(u[1] ** 2) / 2, diffusion=(1e-3, 1e-3), components=2, degree=3
    )
    flow = ds.GradientFlow(
        problem, lambda x: [np.cos(np.pi * x[0]), 1e-12 + 0 * x[0]], spectral=spectral
    )
    flow.run(12)
    assert flow.history["dt"].max() < 0.7
    assert flow.history["mass_1"][-1] == approx(1e-12 * np.exp(12), rel=0.05)


@both
@pytest.mark.parametrize("start", [-1.0, 0.0, 0.3])
def test_uniform_states_take_few_steps(start, spectral):
    problem = ds.Problem(line(16), well, diffusion=0.01)
    flow = ds.GradientFlow(problem, start, spectral=spectral).run(1e9)
    assert flow(POINTS) == approx(np.sign(start), abs=1e-9) and len(flow.history["t"]) < 250


@both
@pytest.mark.parametrize("data", ["noise", "jump"])
def test_rough_data_need_no_tuning(data, spectral):
    problem = ds.Problem(line(64), well, diffusion=0.004, degree=2)
    u0 = ds.random_field(seed=1) if data == "noise" else lambda x: np.sign(x[0] - 0.31) * 0.9
    coarse, fine = (
        ds.GradientFlow(problem, u0, tol=tol, conserved=True, spectral=spectral).run(0.2)
        for tol in (1e-4, 1e-6)
    )
    assert distance(coarse, fine(POINTS)) < 3e-4 and len(coarse.history["t"]) < 400
    assert_dissipative(coarse, "mass")


def test_a_source_drives_a_state_from_zero():
    problem = ds.Problem(line(24), lambda u, x: -u * ufl.sin(np.pi * x[0]), dirichlet=0.0, degree=3)
    flow = ds.GradientFlow(problem, 0.0).run(0.1)
    assert distance(flow, -np.expm1(-0.1 * np.pi**2) / np.pi**2 * np.sin(np.pi * GRID)) < 3e-4
    assert len(flow.history["t"]) < 80


def test_blow_up_ends_with_an_error_at_its_time():
    flow = ds.GradientFlow(ds.Problem(line(4), lambda u, x: -(u**4) / 4), 1.0)
    with pytest.raises(ds.ConvergenceError, match="last good state"):
        flow.run(1)
    assert flow.t == approx(0.5, rel=1e-3)


@parallel
@pytest.mark.parametrize("conserved", [False, True])
def test_elements_with_iterations_agree_with_a_series(conserved):
    def u0(x):
        return waves(x) * np.cos(np.pi * x[1])

    points = np.random.default_rng(0).uniform(size=(2, 200))
    problem = ds.Problem(square(24), well, diffusion=0.02, degree=2)
    until = 0.05 if conserved else 2
    flow, series = (
        ds.GradientFlow(problem, u0, conserved=conserved, spectral=n).run(until) for n in (None, 32)
    )
    assert distance(flow, series(points), points) < 1e-3
    assert flow.energy == approx(series.energy, rel=1e-5)
    assert_dissipative(flow, *["mass"] * conserved)


@pytest.mark.parametrize("periodic", [(), (0, 1, 2), (1,)])
@pytest.mark.parametrize("modes", [8, 9])
def test_a_wave_on_a_brick_decays_at_its_rate(periodic, modes):
    brick = mesh.create_box(WORLD, [[0, 0, 0], [1, 2, 3]], [2, 2, 2])
    problem = ds.Problem(brick, lambda u, x: 5 * u**2, periodic=periodic)

    def wave(x):
        return np.cos(2 * np.pi * x[0]) * np.cos(np.pi * x[1]) * np.cos(2 * np.pi * x[2] / 3)

    k2, points = np.pi**2 * (5 + 4 / 9), np.random.default_rng(0).uniform(size=(3, 50))
    flow = ds.GradientFlow(problem, wave, conserved=True, spectral=modes).run(1 / (k2 * (k2 + 10)))
    assert distance(flow, wave(points) / np.e, points) < 2e-4 and len(flow.history["t"]) < 40
