"""Writes to a flow's state, and a new problem, restart it from there."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from examples import WORLD, double_well, integral, line, square

import dolfinx_saddles as ds

pytestmark = pytest.mark.parallel

FLOWS = {
    "cn": (ds.SAVFlow, {}),
    "bdf2": (ds.SAVFlow, {"scheme": "bdf2", "tol": 1e-3}),
    "spectral": (ds.SAVFlow, {"spectral": 8}),
    "adaptive": (ds.SAVFlow, {"tol": 1e-3, "adapt_mesh": True}),
    "linearized": (ds.LinearizedFlow, {}),
    "linearized adaptive": (ds.LinearizedFlow, {"tol": 2e-3}),
}
each_flow = pytest.mark.parametrize(("kind", "options"), FLOWS.values(), ids=FLOWS)


def relaxation(u, x, g):
    return u**2 / 2 - g * u


def front(x):
    return np.tanh(20 * (x[0] - 0.4))


@pytest.fixture(scope="module")
def problem():
    return ds.Problem(line(6), relaxation, parameters={"g": 0.0})


@each_flow
def test_a_write_is_honoured(problem, kind, options):
    flow = kind(problem, 0.0, dt=0.02, **options).run(0.02)
    (u := flow.u).x.array[:] = 1
    assert flow.run(1.02).u.x.array == pytest.approx(math.exp(-1), rel=0.02)
    assert flow.u is u
    assert flow.history["t"][flow.history["dt"] == 0].tolist() == [0, 0.02]


@each_flow
def test_a_callback_can_quench(problem, kind, options):
    def quench(flow):
        if flow.t == 0.02:
            flow.problem = problem.replace(parameters={"g": 1.0})

    flow = kind(problem, 0.5, dt=0.02, **options).run(0.02, quench).run(1.02)
    assert flow.u.x.array == pytest.approx(1 - 0.51 * math.exp(-1), rel=0.01)
    assert flow.problem.parameters["g"] == 1


@each_flow
def test_a_write_on_one_rank_is_saved_and_equals_a_new_flow(problem, kind, options, shared_path):
    flow = kind(problem, 0.5, dt=0.02, **options).run(0.1)
    if WORLD.rank == WORLD.size - 1:
        flow.u.x.array[: flow.u.function_space.dofmap.index_map.size_local] += 0.01
    (written := flow.u.copy()).x.scatter_forward()
    new = kind(problem, written, dt=flow.dt, **options).run(0.1)
    ds.save(shared_path / "flow.h5", flow)
    loaded = ds.load(shared_path / "flow.h5", problem)
    assert loaded.energy == flow.energy == pytest.approx(new.history["energy"][0], rel=1e-3)
    assert loaded.run(0.2).energy == pytest.approx(flow.run(0.2).energy, rel=1e-9)
    assert flow.energy == pytest.approx(new.energy, rel=1e-3 if "tol" in options else 1e-9)


@each_flow
def test_what_is_refused_loses_nothing(problem, kind, options):
    flow, twin = (kind(problem, 0.5, dt=0.02, **options).run(0.06) for _ in range(2))
    refused = [
        (TypeError, "must be a Problem", None),
        (ValueError, "2 component", ds.Problem(problem.mesh, double_well, components=2)),
        (ValueError, "constraints", problem.replace(constraints={"c": (lambda u, x: u, 1.0)})),
        (ValueError, "outside", problem.replace(mesh=line(6, 0, 2))),
    ]
    for error, cause, other in refused:
        with pytest.raises(error, match=cause):
            flow.problem = other
    if WORLD.rank == 0:
        flow.u.x.array[:] = np.nan
    with pytest.raises(ValueError, match="flow.u contains NaN"):
        flow.step()
    np.testing.assert_equal(flow.run(0.2).history, twin.run(0.2).history)


@pytest.mark.parametrize("stated_on", ["first", "present", "other"])
@pytest.mark.parametrize("kind", [ds.SAVFlow, ds.LinearizedFlow])
def test_an_adaptive_mesh_coarsens_after_a_quench(kind, stated_on):
    problem = ds.Problem(line(6), double_well, diffusion=1e-3)
    flow = kind(problem, front, dt=0.01, tol=1e-2, adapt_mesh=True).run(0.1)
    mesh, old = flow.problem.mesh, flow.problem if stated_on == "present" else problem
    flow.problem = old.replace(diffusion=10.0, mesh=line(5) if stated_on == "other" else old.mesh)
    assert (flow.problem.mesh is mesh) == (stated_on != "other")
    assert flow.run(1.0).history["cells"][-1] == (5 if stated_on == "other" else 6)
    flow.u = front
    assert flow.history["cells"][-1] > 12


@pytest.mark.parametrize("options", [{}, {"tol": 1e-2, "adapt_mesh": True}])
def test_a_conserved_flow_keeps_the_mass_that_it_is_given(options):
    problem = ds.Problem(line(24), double_well, diffusion=2e-3)
    flow = ds.SAVFlow(problem, front, dt=1e-5, conserved=True, **options).run(1e-4)
    flow.u.x.array[:] += 0.05
    with pytest.raises(ValueError, match="not dirichlet"):
        flow.problem = problem.replace(dirichlet=0.0)
    flow.problem = problem.replace(mesh=line(19))
    mass = flow.run(2e-4).history["mass"]
    assert mass[-1] == pytest.approx(mass[0] + 0.05, abs=1e-12)


def test_a_new_function_among_the_parameters_is_used_on_an_adaptive_mesh():
    g = fem.Function(fem.functionspace(domain := line(6), ("Lagrange", 1)))
    problem = ds.Problem(domain, relaxation, parameters={"g": g})
    flow = ds.SAVFlow(problem, front, dt=0.01, tol=1e-2, adapt_mesh=True).run(0.01)
    (g := g.copy()).x.array[:] = 2
    flow.problem = problem.replace(parameters={"g": g})
    assert flow.run(12.0).u.x.array == pytest.approx(2, rel=1e-2)


def test_a_new_problem_keeps_a_series_on_a_coarse_mesh():
    problem = ds.Problem(square(2), relaxation, parameters={"g": 0.0})
    flow = ds.SAVFlow(problem, lambda x: np.cos(3 * np.pi * x[0]), dt=1e-3, spectral=8)
    flow.problem = problem.replace(parameters={"g": 1.0})
    assert flow.energy == pytest.approx((9 * np.pi**2 + 1) / 4)


@pytest.mark.parametrize("kind", [ds.SAVFlow, ds.LinearizedFlow])
def test_a_flow_that_is_rescaled_after_each_step_becomes_steady(kind):
    def normalise(flow):
        flow.u.x.array[:] /= integral(flow.problem.mesh, flow.u**2 * ufl.dx) ** 0.5

    problem = ds.Problem(line(8), relaxation, parameters={"g": 0.0}, dirichlet=0.0, degree=2)
    flow = kind(problem, lambda x: x[0] ** 2 * (1 - x[0]), dt=0.01)
    assert flow.run(5.0, normalise, steady=1e-3).t < 1
    assert flow.energy == pytest.approx((np.pi**2 + 1) / 2, rel=1e-4)


def test_the_report_covers_the_time_since_a_restart():
    first = ds.ginzburg_landau(line(16), 0.5, components=1)
    second = ds.ginzburg_landau(first.mesh, 0.25, components=1)
    flow = ds.LinearizedFlow(first, front, dt=0.01, eigen_every=2).run(0.03)
    new = ds.LinearizedFlow(second, flow.u, dt=0.01, eigen_every=2).run(0.04)
    flow.problem = second
    assert flow.run(0.07).report().log_bound == pytest.approx(new.report().log_bound)
    assert "restart at t = 0.03" in str(flow.report())


def test_a_checkpoint_keeps_a_write(problem, shared_path):
    flow, path = ds.SAVFlow(problem, 0.5, dt=0.02), shared_path / "flow.h5"
    with ds.checkpointing(flow, path):
        flow.run(0.04).u.x.array[:] = 2
    data = ds.load(path)
    assert data.energy == pytest.approx(2)
    data.u.x.array[:] = 3
    with pytest.raises(ValueError, match="without its problem"):
        ds.save(path, data)
