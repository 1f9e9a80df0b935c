"""Bounds: exact solutions, SciPy's bounded minimiser, branches, flows, files and bad input."""

import math

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from examples import SELF, WORLD, line, square
from pytest import approx

import dolfinx_saddles as ds
from dolfinx_saddles.algebra import obstacle, solvers

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
parallel = pytest.mark.parallel
# The energy of `string`, and where it meets the floor.
ENERGY, EDGE = 4 * 2**0.5 / 3 - 4, 2**0.5 / 4


def string(domain, load=8.0, **options):
    options = {"dirichlet": 0.0, "bounds": (-0.5, None)} | options
    return ds.Problem(domain, lambda u, x: load * u, **options)


def string_as_form(domain, degree=1, load=8.0):
    space, dim = fem.functionspace(domain, ("P", degree)), domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    dofs = fem.locate_dofs_topological(space, dim - 1, mesh.exterior_facet_indices(domain.topology))
    u, floor = fem.Function(space), fem.Constant(domain, -0.5)
    energy, bc = (ufl.grad(u) ** 2 / 2 + load * u) * ufl.dx, fem.dirichletbc(0.0, dofs, space)
    return ds.Problem.from_form(energy, u, [bc], parameters={"floor": floor}, bounds=(floor, None))


def double_obstacle(domain, tilt=0.0, **options):
    return ds.Problem(domain, lambda u, x: (1 - u**2) / 2 - tilt * u, bounds=(-1, 1), **options)


def least(u):
    return min(WORLD.allgather(u.x.array.min(initial=np.inf)))


@parallel
@pytest.mark.chatty
@pytest.mark.parametrize("make", [string, string_as_form])
@pytest.mark.parametrize("method", [ds.minimize, ds.newton])
def test_a_string_on_a_floor(make, method):
    w = method(make(line(100), degree=2), 0.0)
    assert (w.energy, w.index, w.nullity) == (approx(ENERGY, abs=1e-6), 0, 0)
    assert least(w.u) == -0.5 and w.eigenvalues[0] == approx((np.pi / EDGE) ** 2, rel=2e-2)
    x = w.u.function_space.tabulate_dof_coordinates()[:, 0]
    clear = abs(abs(x - 0.5) - (0.5 - EDGE)) > 0.01
    assert np.array_equal(w.active.x.array[clear], (abs(x - 0.5) < 0.5 - EDGE)[clear])


@parallel
@pytest.mark.costly
@pytest.mark.parametrize("make", [string, string_as_form])
def test_tol_refines_outside_the_contact_set_alone(make):
    w = ds.minimize(make(square(4), degree=2, load=40.0), tol=3e-2)
    domain, history = w.problem.mesh, w.history
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    inside = abs(mesh.compute_midpoints(domain, 2, cells)[:, :2] - 0.5).max(axis=1) < 0.2
    assert WORLD.allreduce(inside.sum()) <= 40 < history["cells"][-1] / 10
    assert w.energy == approx(-12.4498, rel=3e-4) and history["steps"].max() <= 3


def test_tol_covers_a_curved_obstacle_that_the_first_nodes_miss():
    """The string leaves the parabola 1 - 4x² along its tangents through the ends."""
    problem = string(line(3, -1, 1), 0.0, bounds=(lambda x: 1 - 4 * x[0] ** 2, None))
    edge = 1 - 0.75**0.5
    exact = 64 * edge**3 / 3 + 64 * edge**2 * (1 - edge)
    assert ds.minimize(problem, tol=1e-2).energy == approx(exact, rel=2e-5)


def test_tol_finds_a_punch_between_two_nodes_of_the_boundary():
    def punch(x):
        return np.where(np.isclose(x[1], 0), 0.01 - (x[0] - 0.375) ** 2, -np.inf)

    def energy(n, **options):
        top = {lambda x: np.isclose(x[1], 1): 0.0}
        return ds.minimize(
            string(square(n), 0.0, dirichlet=top, bounds=(punch, None)), **options
        ).energy

    assert energy(4, tol=0.2) == approx(energy(128), rel=0.03)


def test_the_mesh_of_a_flow_follows_an_obstacle_that_arrives():
    def obstacle(x, t):
        return t - 0.2 - 20 * (x[0] - 0.37) ** 2

    problem = string(line(4), 0.0, bounds=(obstacle, None), parameters={"t": 0.0}, degree=2)
    flow = ds.GradientFlow(problem, 0.0, time="t", adapt_mesh=True, tol=1e-2).run(0.5)
    assert flow([[0.37]]) == approx(0.3, abs=1e-3)


@parallel
@pytest.mark.costly
def test_bounds_must_be_periodic_on_a_periodic_domain():
    problem = string(
        line(8), dirichlet=None, periodic=(0,), bounds=(lambda x: np.sin(2 * np.pi * x[0]), None)
    )
    assert least(ds.minimize(problem).u) > -1
    with pytest.raises(ValueError, match="periodic too"):
        problem.replace(bounds=(lambda x: x[0], None))


@pytest.mark.parametrize("iterative", [False, True])
def test_the_linear_solves_hardly_grow_with_the_mesh(iterative, monkeypatch):
    counts, solved = [], obstacle.ObstacleSolver._solved
    monkeypatch.setattr(
        obstacle.ObstacleSolver, "_solved", lambda *a: counts.append(1) or solved(*a)
    )
    if iterative:
        monkeypatch.setattr(
            solvers, "OPTIONS", solvers.SolverOptions(small_2d=50, affordable_2d=50)
        )
    w = ds.minimize(string(square(96), 20.0))
    assert w.energy == approx(-4.918, abs=1e-3) and w.history["steps"][0] <= 2 and len(counts) < 20


@parallel
@pytest.mark.costly
def test_the_interface_of_the_double_obstacle_is_half_a_sine_wave():
    w = ds.minimize(double_obstacle(line(400, -4, 4), mean=0.0), lambda x: x[0] / 4)
    x = np.linspace(-4, 4, 41)
    assert w.energy == approx(np.pi / 2, rel=1e-4) and w.multipliers["mean"] == approx(0, abs=1e-8)
    assert w([x]) == approx(np.sin(np.clip(x, -np.pi / 2, np.pi / 2)), abs=1e-3)
    # Without the mean it may be moved at no cost, which the mesh cannot resolve.
    free = ds.spectrum(w.problem.replace(mean=None), w)
    assert (free.index, free.nullity, free.unresolved) == (0, 1, 1)


def test_a_state_in_full_contact_is_a_minimum_without_modes():
    w = ds.minimize(double_obstacle(line(8)), 0.3)
    assert (w.index, w.nullity, len(w.eigenvalues), least(w.u), least(w.active)) == (0, 0, 0, 1, 1)


@pytest.mark.parametrize(("k", "doubtful"), [(0.5, 0), (5.0, 2)])
def test_contact_without_force_leaves_the_index_unresolved(k, doubtful):
    def potential(u, x, k):
        return u**4 / 4 - k * u**2 / 2

    problem = ds.Problem(
        line(32, 0, np.pi), potential, dirichlet=0.0, bounds=(0, None), parameters={"k": k}
    )
    w = ds.newton(problem, 0.0)
    assert (w.index, w.nullity, w.unresolved) == (0, doubtful, doubtful)
    assert (ds.minimize(problem, 0.0).energy < 0) == bool(doubtful)


def nucleus_barrier(tilt):
    """Half of the nucleus u = a cos x - tilt, which meets u = -1 with no slope at x = π."""
    return np.pi / 2 * (1 - tilt) ** 2


def test_the_saddle_between_two_obstacles():
    problem = double_obstacle(line(60, 0, 6), 0.3)
    path = ds.transition(problem, -1.0, 1.0, images=9)
    assert (path.barrier, path.saddle.index) == (approx(nucleus_barrier(0.3), rel=2e-3), 1)
    saddle = ds.saddle(problem, lambda x: 1.5 * np.exp(-(x[0] ** 2) / 4) - 1, 1)
    assert saddle.energy == approx(path.saddle.energy)


@pytest.mark.parametrize(("high", "energies"), [(1.0, [1.25, 0, 0]), (0.5, [1.25, 0.9375, 0])])
def test_a_landscape_has_only_the_symmetries_of_its_bounds(high, energies):
    problem = double_obstacle(line(20, 0, 2.5)).replace(bounds=(-1, high))
    assert [w.energy for w in ds.landscape(problem, 0.0).points] == approx(energies, abs=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_random_minima_agree_with_scipy(seed):
    """Convex energies by the midpoint rule, in random units and with a random origin."""
    random, n = np.random.default_rng(seed), 30
    load, wave, low, high = random.uniform([10, 3, -0.4, 0.1], [40, 12, -0.1, 0.4])
    unit, zero = 10 ** random.uniform(-6, 6), random.uniform(-100, 100)

    def potential(u, x, unit, zero, load, wave):
        w = u / unit - zero
        return w**4 + load * ufl.sin(wave * x[0]) * w

    def floor(x):
        return low * (1.2 + np.sin(5 * x))

    def energy(inner):
        u, x = np.pad(inner, 1), (np.arange(n) + 0.5) / n
        w = (u[1:] + u[:-1]) / 2
        return np.mean((n * np.diff(u)) ** 2 / 2 + w**4 + load * np.sin(wave * x) * w)

    limits = [(b, high) for b in floor(np.arange(1, n) / n)]
    options = {"ftol": 1e-15, "gtol": 1e-9, "maxfun": 10**5}
    expected = scipy.optimize.minimize(energy, np.zeros(n - 1), bounds=limits, options=options)
    problem = ds.Problem(
        line(n),
        potential,
        diffusion=unit**-2,
        dirichlet=unit * zero,
        bounds=(lambda x: unit * (zero + floor(x[0])), unit * (zero + high)),
        parameters={"unit": unit, "zero": zero, "load": load, "wave": wave},
        quadrature_degree=1,
    )
    for method in ds.minimize, ds.newton:
        assert method(problem, 0.0).energy == approx(expected.fun, abs=1e-8)


@parallel
@pytest.mark.costly
@pytest.mark.parametrize("form", [False, True])
def test_a_branch_follows_a_bound_that_moves_away(form):
    problem = string(line(40), bounds=("floor", None), parameters={"floor": -0.5})
    branch = ds.continuation(
        string_as_form(line(40)) if form else problem, 0.0, "floor", (-1.3, -0.2)
    )
    assert not branch.events and not branch.history["index"].any()
    depth = np.minimum(-branch.history["parameter"], 1.0)
    assert branch.history["energy"] == approx(16 / 3 * depth**1.5 - 8 * depth, abs=3e-3)


def test_a_ceiling_turns_the_unstable_branch_of_bratu_back():
    def bratu(u, x, lam):
        return -lam * ufl.exp(u)

    problem = ds.Problem(
        line(50), bratu, dirichlet=0.0, bounds=(None, 3.0), parameters={"lam": 0.0}
    )
    branch = ds.continuation(problem, 0.0, "lam", (0, 5))
    # The solution of height 3 has cosh θ = exp(3 / 2) and λ = 8 θ² exp(-3).
    corner = 8 * math.acosh(math.exp(1.5)) ** 2 * math.exp(-3)
    assert [e.kind for e in branch.events] == ["fold"] * 2
    assert [e.parameter for e in branch.events] == approx([3.513831, corner], rel=2e-3)
    assert [w.index for w in branch.at(3.0)] == [0, 1, 0]


@parallel
@pytest.mark.costly
def test_a_flow_falls_freely_and_then_rests_on_the_floor():
    flow = ds.GradientFlow(string(line(50)), 0.0, tol=1e-3)
    free = ds.GradientFlow(string(line(50), bounds=None), 0.0, tol=1e-5).run(0.05)
    assert flow.run(0.05).energy == approx(free.energy, rel=1e-3)
    flow.run(2.0, lambda flow: np.testing.assert_array_less(-0.5 - 1e-15, flow.u.x.array))
    assert flow.energy == approx(ds.minimize(flow.problem).energy, rel=1e-10)


@pytest.mark.slow
def test_the_folds_of_bratu_under_a_cone():
    crossed = mesh.DiagonalType.crossed
    problem = ds.Problem(
        mesh.create_rectangle(WORLD, [[-1, -1], [1, 1]], [100, 100], diagonal=crossed),
        lambda u, x, lam: -lam * ufl.exp(u),
        dirichlet=0.0,
        bounds=(None, lambda x: 1 + 5 * np.hypot(x[0], x[1])),
        parameters={"lam": 0.0},
    )
    branch = ds.continuation(problem, 0.0, "lam", (0, 2.2))
    upper, lower = (event.parameter for event in branch.events if event.kind == "fold")
    assert 2.038 <= upper <= 2.04 and 1.575 <= lower <= 1.58 and len(branch.at(1.9)) == 3


def test_the_deep_quench_limit_of_cahn_hilliard_keeps_its_mass():
    def start(x):
        return 0.2 + 0.1 * np.cos(np.pi * x[0] / 5)

    flow = ds.GradientFlow(double_obstacle(line(50, 0, 5)), start, conserved=True, tol=1e-2).run(
        300
    )
    assert flow.energy == approx(np.pi / 2, rel=1e-3) and np.abs(flow.u.x.array).max() <= 1
    assert np.ptp(flow.history["mass"]) < 1e-11 and np.diff(flow.history["energy"]).max() < 1e-12


@parallel
@pytest.mark.costly
@pytest.mark.parametrize("make", [string, string_as_form])
def test_files_and_pictures_keep_the_contact_set(make, shared_path):
    w = ds.minimize(problem := make(square(8), load=20.0))
    ds.save(path := shared_path / "w.h5", w)
    assert np.array_equal(ds.load(path, problem).active.x.array, w.active.x.array)
    assert ds.load(path, make(square(8, comm=SELF), load=20.0)).active.x.array.sum() > 0
    assert max(WORLD.allgather(ds.load(path).active.x.array.max())) == 1
    other = {"bounds": (-0.6, None)} if make is string else {"parameters": {"floor": -0.6}}
    with pytest.raises(ValueError, match="bounds differ"):
        ds.load(path, problem.replace(**other))
    ds.export(shared_path / "w.vtu", w)
    assert b"u_active" in (shared_path / "w.vtu").read_bytes()
    figure = ds.plot(w, shared_path / "w.png")
    assert WORLD.rank or any(
        getattr(c, "hatches", None) == ["///"] for c in figure.axes[0].collections
    )


@parallel
@pytest.mark.chatty
@pytest.mark.parametrize(
    ("bounds", "error", "message"),
    [
        ((lambda x: x[0] - 0.5, 0.2), ValueError, "bounds cross"),
        ((0.1, None), ValueError, "Dirichlet data violate"),
        (0.0, TypeError, "must be a pair"),
        ((math.nan, None), ValueError, "NaN"),
        (((0, 0), None), ValueError, "2 entries"),
        ((lambda x, depth: x[0], None), TypeError, "takes depth"),
    ],
)
def test_bad_bounds(bounds, error, message):
    with pytest.raises(error, match=message):
        string(line(6), bounds=bounds)


@pytest.mark.parametrize(
    "call",
    [
        lambda p: ds.minimax(p, 1.0),
        ds.search_extension,
        lambda p: ds.minimize(p, spectral=8),
        lambda p: ds.SAVFlow(p, 0.0, dt=0.1),
        lambda p: ds.LinearizedFlow(p, 0.0, dt=0.1),
        lambda p: ds.certify(ds.minimize(p)),
    ],
)
def test_other_methods_refuse_bounds(call):
    with pytest.raises(ValueError, match="bounds"):
        call(string(square(4)))
