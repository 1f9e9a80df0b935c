"""Both flows with a diffusion matrix, gradient terms, surface terms and a varying mobility."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from examples import WORLD, double_well, grid, slope, square, values

import dolfinx_saddles as ds

pytestmark = pytest.mark.chatty

parallel = pytest.mark.parallel


def wave(x):
    return 0.1 + 0.5 * np.cos(np.pi * x[0]) * np.cos(np.pi * x[1])


def wetting(u, x, n):
    return -0.03 * (u - u**3 / 3)


def faceted(u, x):
    return double_well(u, x) + 0.002 * (u.dx(0) ** 4 + u.dx(1) ** 2 * (1 + u**2))


KINDS = {
    "matrix": {"potential": double_well, "diffusion": [[0.02, 0.005], [0.005, 0.01]]},
    "surface": {"potential": double_well, "diffusion": 0.01, "surface": wetting},
    "gradient": {"potential": faceted, "diffusion": 0.005},
}


@parallel
@pytest.mark.parametrize("conserved", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.costly
def test_the_modified_energy_falls_and_mass_is_kept(kind, conserved):
    problem = ds.Problem(square(8), **KINDS[kind])
    mobility = (lambda u, x: 1 - u**2) if conserved else 1.0
    flow = ds.SAVFlow(problem, wave, dt=1e-3, tol=3e-3, conserved=conserved, mobility=mobility)
    history = flow.run(0.3).history
    assert np.diff(history["modified_energy"]).max() < 0
    assert history["energy"][-1] == pytest.approx(history["modified_energy"][-1], rel=1e-2)
    assert not conserved or np.ptp(history["mass"]) < 1e-10


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_the_two_flows_agree_and_end_at_a_minimum(kind):
    problem = ds.Problem(square(8), **KINDS[kind])
    sav = ds.SAVFlow(problem, wave, dt=0.01, tol=1e-4).run(1.0)
    linearized = ds.LinearizedFlow(problem, wave, dt=0.01).run(1.0)
    np.testing.assert_allclose(values(sav.u, grid(5)), values(linearized.u, grid(5)), atol=5e-3)
    report = linearized.report()
    assert not report.covered and "does not cover" in str(report)
    assert sav.run(60.0).energy == pytest.approx(ds.newton(problem, sav).energy, abs=1e-6)


@parallel
@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("cn", 2), ("bdf2", 2)])
@pytest.mark.slow
def test_the_order_with_a_mobility_and_a_gradient_term(scheme, order):
    problem = ds.Problem(mesh.create_unit_interval(WORLD, 12), faceted_line, diffusion=0, degree=2)
    options = {"conserved": True, "mobility": lambda u, x: 1 - u**2, "scheme": scheme}
    points, steps = (
        np.array([[0.1, 0.3, 0.8]]) * [[1], [0], [0]],
        np.array([1e-3, 5e-4, 2.5e-4, 1.25e-4]),
    )
    ends = [values(ds.SAVFlow(problem, wave, dt=dt, **options).run(0.02).u, points) for dt in steps]
    changes = np.linalg.norm(np.diff(ends, axis=0), axis=1)
    assert slope(steps[1:], changes) == pytest.approx(order, abs=0.3)


def faceted_line(u, x):
    return double_well(u, x) + 0.02 * (1 + u**2) * u.dx(0) ** 2


def test_a_mobility_of_u_gives_the_porous_medium_equation():
    # u_t = (u u_x)_x has Barenblatt's solution; the small diffusion makes it a valid problem.
    def barenblatt(x, t=1.0):
        return np.maximum(1 - x[0] ** 2 / (6 * t ** (2 / 3)), 0) / t ** (1 / 3)

    line = mesh.create_interval(WORLD, 200, [-5, 5])
    problem = ds.Problem(line, lambda u, x: 0, diffusion=1e-4, reaction=1.0)
    flow = ds.SAVFlow(problem, barenblatt, dt=0.01, conserved=True, mobility=lambda u, x: u)
    points = np.array([[0.0, 1.0, 2.0, 4.0]]) * [[1], [0], [0]]
    np.testing.assert_allclose(values(flow.run(1.0).u, points), barenblatt(points, 2.0), atol=2e-3)


@parallel
@pytest.mark.slow
def test_an_adaptive_flow_decays_at_the_robin_eigenvalue():
    problem = ds.Problem(
        square(3),
        lambda u, x: ufl.dot(ufl.grad(u), ufl.grad(u)) / 2,
        diffusion=0,
        surface=lambda u, x, n: 3 * u**2 / 2,
        degree=2,
    )
    flow = ds.LinearizedFlow(problem, 1.0, dt=5e-3, tol=0.03, adapt_dt=False).run(0.1)
    before = flow.energy
    # Each of ten implicit steps divides the mode by 1 + λ dt.
    factor = (before / flow.run(0.15).energy) ** (1 / 20)
    assert (factor - 1) / 5e-3 == pytest.approx(7.81296, rel=5e-3)


@parallel
def test_a_flow_with_a_mobility_resumes(shared_path):
    problem = ds.Problem(square(6), faceted, diffusion=0.005, surface=wetting)
    flow = ds.SAVFlow(
        problem, wave, dt=1e-4, tol=3e-3, conserved=True, mobility=lambda u, x: 1 - u**2
    )
    ds.save(shared_path / "flow.h5", flow.run(0.05))
    resumed = ds.load(shared_path / "flow.h5", problem)
    assert resumed.run(0.1).energy == pytest.approx(flow.run(0.1).energy, rel=1e-10)


@parallel
@pytest.mark.parametrize("flow", [ds.SAVFlow, ds.LinearizedFlow])
def test_backward_diffusion_warns(flow):
    line = mesh.create_unit_interval(WORLD, 12)
    problem = ds.Problem(line, lambda u, x: (u.dx(0) ** 2 - 1) ** 2 / 4, diffusion=0)
    with pytest.warns(RuntimeWarning, match="ill posed"):
        flow(problem, wave, dt=1e-5)
    with warnings.catch_warnings(action="error"):
        flow(problem.replace(diffusion=1.1), wave, dt=1e-5).step()


@pytest.mark.parametrize("flow", [ds.SAVFlow, ds.LinearizedFlow])
def test_constraints_are_refused(flow):
    problem = ds.Problem(square(3), double_well, constraints={"norm": (lambda u, x: u**2, 1.0)})
    with pytest.raises(ValueError, match="GradientFlow does"):
        flow(problem, 1.0, dt=0.1)
