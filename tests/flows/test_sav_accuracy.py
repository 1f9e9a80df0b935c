"""What `tol` achieves in unstable flows, and when a flow warns."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from examples import WORLD, circle, double_well, nucleation, square
from scipy.integrate import solve_ivp

import dolfinx_saddles as ds

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.chatty]


def line(n):
    return mesh.create_unit_interval(WORLD, n)


@pytest.mark.parallel
def test_harmonics_that_outgrow_their_wave():
    # Finite differences with SciPy's BDF at rtol=1e-7 give the energy 0.1620.
    problem = ds.Problem(line(100), double_well, diffusion=1e-3, degree=2)
    u0 = lambda x: np.cos(2 * np.pi * x[0]) / 10  # noqa: E731
    flow = ds.SAVFlow(problem, u0, dt=1e-6, conserved=True, tol=1e-3).run(0.1)
    assert flow.energy == pytest.approx(0.1620, rel=2e-3)


@pytest.mark.slow
def test_a_seed_just_above_the_critical_radius():
    # PFHub 8a with 1.01 critical radii: the area is 154.1 at t = 100.
    problem = ds.Problem(
        square(20, 0, 20, diagonal=mesh.DiagonalType.crossed), nucleation, degree=2
    )

    def error(tol):
        seed = lambda x: (1 - np.tanh((np.hypot(x[0], x[1]) - 5.05) / 2**0.5)) / 2  # noqa: E731
        flow = ds.SAVFlow(problem, seed, dt=0.2, tol=tol).run(100.0)
        return abs(4 * flow.history["mass"][-1] / 154.1 - 1)

    assert error(1e-3) < min(0.02, error(1e-2) / 2)


@pytest.mark.parametrize("scheme", ["cn", "bdf2"])
def test_a_faint_instability_beneath_a_slow_motion(scheme):
    problem = ds.Problem(line(4), lambda u, x: u[0] ** 2 / 200 + double_well(u[1], x), components=2)
    flow = ds.SAVFlow(problem, (1.0, 1e-9), dt=0.01, tol=1e-3, scheme=scheme).run(21)
    assert flow.u.x.array[1] == pytest.approx((1 + 1e18 * np.exp(-42)) ** -0.5, rel=0.02)


def test_an_instability_that_defeats_the_control_is_reported():
    def potential(u, x):
        return u[0] ** 2 / 2 + double_well(u[1], x) + u[0] * u[1] / 10

    def velocity(_, u):
        return -u[0] - u[1] / 10, u[1] - u[1] ** 3 - u[0] / 10

    # Backwards in time from the saddle at zero lies the watershed between the two wells.
    towards = np.linalg.eigh([[1, 0.1], [0.1, -1]])[1][:, 1]
    start = solve_ivp(velocity, (0, -14), 1e-6 * towards, rtol=1e-12, atol=1e-20).y[:, -1]
    problem = ds.Problem(line(2), potential, components=2)
    with pytest.warns(RuntimeWarning, match="instability has amplified"):
        flow = ds.SAVFlow(problem, tuple(start), dt=0.1, tol=1e-3).run(14)
    assert abs(flow.u.x.array[1]) > 0.05


@pytest.mark.parametrize("tol", [1e-1, 1e-3, 1e-5])
@pytest.mark.parametrize("conserved", [False, True])
@pytest.mark.slow
def test_a_stable_flow_does_not_warn(tol, conserved):
    problem = ds.Problem(line(20), double_well, diffusion=0.05)
    flow = ds.SAVFlow(problem, ds.random_field(0.9, 0.2), dt=0.1, conserved=conserved, tol=tol)
    assert np.ptp(flow.run(100).u.x.array) < 1e-2


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["euler", "cn", "bdf2"])
def test_one_step_that_is_far_too_long_warns(scheme):
    problem = ds.ginzburg_landau(square(40), 0.02, components=1)
    disc = lambda x: np.tanh((0.3 - np.hypot(x[0] - 0.5, x[1] - 0.5)) / 0.02)  # noqa: E731
    with pytest.warns(RuntimeWarning, match="too long|drift"):
        ds.SAVFlow(problem, disc, dt=1.0, scheme=scheme).step()


def test_a_fixed_step_that_resolves_the_flow_does_not_warn():
    assert ds.SAVFlow(*circle(1 / 4, 16), dt=5e-3).run(1.0).energy < 1e-6


@pytest.mark.parametrize("conserved", [False, True])
@pytest.mark.parametrize("temperature", [0.5, 0.3])
@pytest.mark.slow
def test_the_step_grows_at_a_steady_state_of_a_logarithmic_potential(conserved, temperature):
    def flory_huggins(u, x):
        entropy = (1 + u) * ufl.ln(1 + u) + (1 - u) * ufl.ln(1 - u)
        return temperature * entropy / 2 - u**2 / 2

    problem = ds.Problem(line(100), flory_huggins, diffusion=2e-3, degree=2)
    u0 = lambda x: np.cos(np.pi * x[0]) / 2  # noqa: E731
    flow = ds.SAVFlow(problem, u0, dt=1e-4, conserved=conserved, tol=1e-3).run(1e4)
    binodal = flow.u.x.array.max()
    assert np.tanh(binodal / temperature) == pytest.approx(binodal, abs=1e-4)
    assert flow.dt > 100


@pytest.mark.parametrize("scheme", ["cn", "bdf2"])
def test_the_stabilization_does_not_hold_back_a_state_that_has_softened(scheme):
    problem = ds.Problem(line(2), lambda u, x: u**2 / 2 + u**4 / 4)
    flow = ds.SAVFlow(problem, 10.0, dt=1e-3, tol=1e-3, scheme=scheme).run(6)
    assert flow.u.x.array == pytest.approx((1.01 * np.exp(12) - 1) ** -0.5, rel=0.02)


def test_rounding_on_thin_cells_is_no_rise_of_the_energy():
    strip = mesh.create_rectangle(WORLD, [[0, 0], [1, 1e-5]], [40, 1])
    problem = ds.Problem(strip, double_well, diffusion=0.015, degree=2)
    flow = ds.SAVFlow(problem, lambda x: np.cos(np.pi * x[0]), dt=0.01, conserved=False, tol=1e-3)
    assert flow.run(20).energy == pytest.approx(ds.newton(problem, flow).energy, rel=1e-3)
    assert len(flow.history["t"]) < 300
