"""`GradientFlow` on adaptive meshes and with multigrid, in files, and with bad input."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from examples import SELF, WORLD, double_well, line, square
from pytest import approx

import dolfinx_saddles as ds
from dolfinx_saddles.algebra import solvers
from dolfinx_saddles.discretization.elements import step_preconditioners

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]
POINTS = np.array([(np.arange(400) + 0.37) / 400])


def waves(x):
    return 0.1 + 0.3 * np.cos(2 * np.pi * x[0]) + 0.1 * np.cos(3 * np.pi * x[0])


def distance(flow, other, points=POINTS):
    return np.sqrt(np.mean((flow(points) - other(points)) ** 2)) / other(points).std()


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("conserved", [False, True])
def test_tol_covers_the_error_of_an_adaptive_mesh(conserved, degree):
    problem = ds.Problem(line(4), double_well, diffusion=0.004, degree=degree)
    until = 0.1 if conserved else 4
    exact = ds.GradientFlow(problem, waves, conserved=conserved, spectral=128, tol=1e-7).run(until)
    for tol in (1e-2, 1e-3):
        flow = ds.GradientFlow(problem, waves, conserved=conserved, adapt_mesh=True, tol=tol).run(
            until
        )
        assert tol / 30 < distance(flow, exact) < 2 * tol
        assert np.diff(flow.history["energy"]).max() <= 0
        assert not conserved or np.ptp(flow.history["mass"]) < 1e-12


@pytest.mark.costly
def test_the_mesh_is_refined_beside_a_jump_while_that_smooths_out():
    """Nagumo's front; the mass is that of finite differences on a fine grid."""
    problem = ds.Problem(
        line(20, 0, 100), lambda u, x: u**2 * (u**2 - 5 * u / 3 + 0.5) / 4, degree=2
    )
    with pytest.warns(RuntimeWarning, match="rough"):
        flow = ds.GradientFlow(problem, lambda x: 1.0 * (x[0] < 10), adapt_mesh=True)
    assert flow.run(20).history["mass"][-1] == approx(16.4513, abs=5e-3)


@pytest.mark.costly
def test_a_pulled_front_on_an_adaptive_mesh_gives_a_warning():
    problem = ds.Problem(line(20, 0, 100), lambda u, x: u**3 / 3 - u**2 / 2, degree=2)
    flow = ds.GradientFlow(problem, lambda x: np.exp(-(x[0] ** 2)), adapt_mesh=True, tol=1e-3)
    with pytest.warns(RuntimeWarning, match="pulled front"):
        flow.run(15)


@pytest.mark.costly
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_field_that_is_far_from_its_norm_is_not_taken_for_rough():
    norm = {"norm": (lambda u, x: u**2, 1.0)}
    trap = ds.Problem(line(4, -6, 6), lambda u, x: (x[0] * u) ** 2 / 2, degree=2, constraints=norm)
    flow = ds.GradientFlow(trap, lambda x: 9 * np.exp(-(x[0] ** 2)), adapt_mesh=True, tol=1e-3)
    assert flow.run(math.inf, steady=1e-5).energy == approx(0.5, rel=1e-4)


@pytest.mark.costly
def test_the_mesh_follows_a_shrinking_circle_and_coarsens_after_it():
    problem = ds.Problem(square(4), double_well, diffusion=0.004, degree=2)

    def circle(x):
        return np.tanh((0.6 - np.hypot(x[0], x[1])) / np.sqrt(0.008))

    exact = ds.GradientFlow(problem, circle, spectral=64, tol=1e-6).run(30)
    flow = ds.GradientFlow(problem, circle, adapt_mesh=True, tol=5e-3).run(30)
    assert distance(flow, exact, np.random.default_rng(0).uniform(size=(2, 2000))) < 1e-2
    history = flow.run(80).history
    assert history["cells"][-1] < history["cells"].max() / 3
    assert np.diff(history["energy"]).max() <= 1e-14


@pytest.mark.costly
@pytest.mark.parametrize("conserved", [False, True])
def test_multigrid_keeps_the_iterations_bounded_in_3d(conserved, monkeypatch):
    monkeypatch.setattr(solvers, "OPTIONS", solvers.SolverOptions(small_3d=100, affordable_3d=100))
    monkeypatch.setattr(
        step_preconditioners,
        "OPTIONS",
        step_preconditioners.PreconditionerOptions(always_factorised=0),
    )
    counts, record = [], step_preconditioners.StepPreconditioner.record
    monkeypatch.setattr(
        step_preconditioners.StepPreconditioner,
        "record",
        lambda self, n: (counts.append(n), record(self, n)),
    )
    means, errors, points = [], [], np.random.default_rng(0).uniform(size=(3, 100))

    def u0(x):
        return 0.5 * np.prod(np.cos(np.pi * x), axis=0)

    for n in (6, 12):
        problem = ds.Problem(mesh.create_unit_cube(WORLD, n, n, n), double_well, diffusion=0.05)
        options, until = {"conserved": conserved, "tol": 1e-3}, 0.02 if conserved else 0.6
        flow = ds.GradientFlow(problem, u0, **options).run(until)
        errors.append(
            distance(flow, ds.GradientFlow(problem, u0, spectral=12, **options).run(until), points)
        )
        means.append(np.mean(counts))
        counts.clear()
    assert errors[1] < errors[0] / 3 and means[1] < min(1.5 * means[0], 12)


def forced(comm=WORLD, t=0.0):
    def potential(u, x, t):
        return double_well(u, x) - 0.2 * ufl.sin(t) * x[0] * u

    return ds.Problem(
        line(12, comm=comm),
        potential,
        diffusion=0.01,
        degree=2,
        dirichlet=lambda x, t: 0.4 * np.cos(t + 2 * x[0]),
        parameters={"t": t},
    )


def start(x):
    return 0.4 * np.cos(2 * x[0])


@pytest.mark.parametrize(
    "options",
    [
        {"conserved": True, "mobility": lambda u, x, t: 0.1 + t * u**2 / 10},
        {"spectral": 24},
        {"adapt_mesh": True, "tol": 1e-3},
    ],
)
def test_a_saved_flow_goes_on_as_it_would_have_on_other_ranks(shared_path, options):
    flow = ds.GradientFlow(forced(), start, time="t", **options).run(1.0)
    ds.save(path := shared_path / "flow.h5", flow)
    assert ds.load(path)(POINTS) == approx(flow(POINTS), abs=1e-12)
    flow.run(2.0)
    for comm in (WORLD, SELF):
        resumed = ds.load(path, forced(comm)).run(2.0)
        assert resumed(POINTS) == approx(flow(POINTS), abs=1e-6 if "tol" not in options else 1e-3)
        assert "tol" in options or resumed.history["t"] == approx(flow.history["t"], rel=1e-2)
    with pytest.raises(ValueError, match="diffusion"):
        ds.load(path, forced().replace(diffusion=0.02))


def test_checkpoints_and_exports(shared_path):
    problem = ds.Problem(line(16), double_well, diffusion=0.01, degree=2)
    flow = ds.GradientFlow(problem, waves, conserved=True)
    with ds.checkpointing(flow, shared_path / "flow.h5", every=1e-9):
        flow.run(0.01)
    assert ds.load(shared_path / "flow.h5", problem).energy == approx(flow.energy, rel=1e-14)
    ds.export(shared_path / "u.vtu", flow)
    assert (shared_path / "u.vtu").stat().st_size > 500


def test_a_restart_forgets_the_past_and_takes_the_new_mass():
    problem = ds.Problem(line(16), double_well, diffusion=0.01, degree=2)
    flow = ds.GradientFlow(problem, waves, conserved=True).run(0.05)
    flow.u = lambda x: -waves(x)
    fresh = ds.GradientFlow(problem, lambda x: -waves(x), conserved=True).run(0.05)
    assert distance(flow.run(0.1), fresh) < 2e-4
    assert flow.history["mass"][-1] == approx(-0.1, abs=1e-6)


def test_many_stops_cost_no_accuracy():
    problem = ds.Problem(line(16), double_well, diffusion=0.01, degree=2)
    flow, whole = (ds.GradientFlow(problem, waves, conserved=True, tol=tol) for tol in (1e-4, 1e-7))
    for t in (0.01, 0.01 + 1e-9, *np.linspace(0.02, 0.1, 17)):
        assert flow.run(t).t == t
    assert distance(flow, whole.run(0.1)) < 2e-4


@pytest.mark.parametrize("flow", [ds.GradientFlow, ds.SAVFlow, ds.LinearizedFlow])
def test_every_flow_gives_its_values_at_points(flow):
    made = flow(ds.Problem(line(4), double_well), lambda x: 2 * x[0], dt=0.1)
    assert made(POINTS) == approx(2 * POINTS[0])
    with pytest.raises(ValueError, match="outside"):
        made([[2.0]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0.5}, "tol must lie between"),
        ({"dt": -1}, "dt must be"),
        ({"conserved": (True,)}, "conserved has 1 entries"),
        ({"conserved": "yes"}, "conserved"),
        ({"mobility": -1}, "must be positive"),
        ({"mobility": 0}, "must be positive"),
        ({"mobility": math.nan}, "must be positive"),
        ({"mobility": "fast"}, "mobility must be a number"),
        ({"mobility": math.inf}, "there is no flow"),
        ({"mobility": (1, 2, 3)}, "mobility has 3 entries"),
        ({"mobility": [[1, 2], [2, 1]]}, "positive semidefinite"),
        ({"mobility": [[1, 0.1], [0.2, 1]]}, "symmetric"),
        ({"mobility": [[1, 0.1], [0.1]]}, "square"),
        ({"mobility": [[1, 0.1], [0.1, 1]], "conserved": (True, False)}, "can couple only"),
        ({"mobility": lambda u, x: u[0].dx(0) ** 2}, "derivatives"),
        ({"time": "t"}, "time must name a scalar parameter"),
        ({"adapt_mesh": True, "spectral": 8}, "for finite elements"),
        ({"cell_limit": 100}, "is for adapt_mesh"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ds.GradientFlow(ds.Problem(line(4), double_well, components=2), (0.5, 0.1), **options)


@pytest.mark.parametrize("spectral", [None, 8])
@pytest.mark.parametrize("entry", [0.2, 3.0])
def test_a_matrix_that_varies_is_checked_too(entry, spectral):
    def mobility(u, x):
        return [[1, 3.0 * u[0]], [entry * u[0], 1]]

    problem = ds.Problem(line(4), double_well, components=2)
    with pytest.raises(ValueError, match="symmetric and positive semidefinite"):
        ds.GradientFlow(problem, (0.5, 0.1), mobility=mobility, spectral=spectral).step()
