"""SAV flows on meshes that refine and coarsen."""

import numpy as np
import pytest
from examples import SELF, WORLD, circle, double_well, line, square
from pytest import approx

import dolfinx_saddles as ds

# When the thin layer vanishes is sensitive on any mesh, of which the flow rightly warns.
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*an instability")


def two_layers(x):
    """The thinner one dissolves into the thicker."""
    distance = np.minimum(np.abs(x[0] - 0.3) - 0.1, np.abs(x[0] - 0.7) - 0.025)
    return -np.tanh(distance / 0.015)


def ripening(n, comm=WORLD, scheme="cn", **options):
    problem = ds.Problem(line(n, comm=comm), double_well, diffusion=1e-4, degree=2, periodic=(0,))
    return ds.SAVFlow(problem, two_layers, dt=1e-5, conserved=True, scheme=scheme, **options)


def assert_sound(flow, tol):
    history = flow.history
    assert np.abs(history["mass"] - history["mass"][0]).max() < 1e-10
    assert history["transfer"].max() <= tol * history["energy"][0]
    # At a steady state the energy moves by the rounding of the shifted potential.
    assert (np.diff(history["energy"]) <= history["transfer"][1:] + 1e-11).all()


@pytest.mark.parallel
@pytest.mark.chatty
@pytest.mark.parametrize("scheme", ["cn", "bdf2"])
@pytest.mark.costly
def test_a_layer_dissolves(scheme):
    flow = ripening(4, scheme=scheme, tol=3e-3, adapt_mesh=True).run(20.0)
    assert_sound(flow, 3e-3)
    # Two interfaces are left, each with the energy √(8 diffusion / 9).
    assert flow.energy == approx(2 * (8e-4 / 9) ** 0.5, rel=3e-3)
    changes = np.diff(flow.history["cells"])
    assert changes.min() < 0 < changes.max() and flow.history["cells"][-1] < 60


def test_the_error_falls_with_tol():
    exact = ripening(400, tol=1e-5).run(0.05).energy
    errors = [
        abs(ripening(4, tol=t, adapt_mesh=True).run(0.05).energy / exact - 1) for t in (1e-2, 1e-4)
    ]
    assert errors[0] < 2e-2 and errors[1] < 2e-4


@pytest.mark.parallel
@pytest.mark.chatty
def test_the_shrinking_circle():
    problem, u0 = circle(1 / 8, 4, degree=2)
    flow = ds.SAVFlow(problem, u0, dt=1e-4, tol=3e-3, adapt_mesh=True)
    assert [flow.run(t).energy for t in (0.1, 0.3)] == approx([42.330, 29.606], rel=1e-2)
    assert flow.run(0.8).history["cells"][-1] < flow.history["cells"].max() / 4


@pytest.mark.parallel
@pytest.mark.chatty
@pytest.mark.costly
def test_a_checkpoint_resumes(shared_path):
    flow = ripening(4, tol=3e-3, adapt_mesh=True).run(0.02)
    ds.save(shared_path / "flow.h5", flow)
    resumed = ds.load(shared_path / "flow.h5", ripening(4, SELF).problem).run(20.0)
    assert_sound(resumed, 3e-3)
    assert resumed.energy == approx(flow.run(20.0).energy, rel=3e-3)
    assert resumed.history["cells"][-1] < resumed.history["cells"].max()


def test_noise_keeps_its_mesh_until_it_is_smooth():
    problem = ds.Problem(square(12), double_well, diffusion=0.01, degree=2)
    noise = ds.random_field(0.0, 0.1)
    with pytest.warns(RuntimeWarning, match="u0 is rough"):
        flow = ds.SAVFlow(problem, noise, dt=1e-3, tol=1e-2, adapt_mesh=True)
    fixed = ds.SAVFlow(problem, noise, dt=1e-3, tol=1e-2).run(2.0)
    assert flow.run(2.0).energy == approx(fixed.energy, rel=1e-3)
    assert flow.history["cells"].max() < 2000


def test_what_cannot_be_met():
    with pytest.raises(ValueError, match="needs tol"):
        ripening(4, adapt_mesh=True)
    problem = ds.Problem(line(8), double_well, diffusion=1e-5, degree=2)
    flow = ds.SAVFlow(
        problem,
        lambda x: np.cos(np.pi * x[0]) / 10,
        dt=0.01,
        tol=1e-3,
        adapt_mesh=True,
        cell_limit=12,
    )
    with pytest.raises(ds.ConvergenceError, match="cell_limit=12"):
        flow.run(20.0)
    assert flow.t > 0 and flow.problem.function_space is flow.u.function_space


@pytest.mark.parametrize(
    ("u0", "dirichlet", "interfaces"), [(lambda x: np.sign(x[0] - 0.37), None, 1), (0.0, 1.0, 0)]
)
def test_a_jump_in_the_data_does_not_spoil_the_end(u0, dirichlet, interfaces):
    problem = ds.Problem(line(4), double_well, diffusion=1e-3, degree=2, dirichlet=dirichlet)
    with pytest.warns(RuntimeWarning, match="u0 is rough"):
        flow = ds.SAVFlow(problem, u0, dt=1e-3, tol=1e-3, adapt_mesh=True)
    assert flow.run(30.0).energy == approx(interfaces * (8e-3 / 9) ** 0.5, abs=6e-5)


def test_a_drop_between_the_coarse_nodes_is_found():
    def drop(x):
        return np.tanh((np.hypot(x[0] - 0.3, x[1] - 0.6) - 0.03) / (2e-5**0.5))

    problem = ds.Problem(square(4), double_well, diffusion=1e-5, degree=2)
    flow = ds.SAVFlow(problem, drop, dt=1e-3, tol=1e-3, adapt_mesh=True)
    assert flow.energy == approx(2 * np.pi * 0.03 * (8e-5 / 9) ** 0.5, rel=0.05)
