"""The SAV schemes against discrete identities, convergence rates and PFHub."""

import os
import signal

import numpy as np
import pytest
import ufl
from common.pfhub import spinodal_flow
from dolfinx import fem, mesh
from examples import SELF, WORLD, circle, double_well, grid, quartic, slope, square, values

import dolfinx_saddles as ds
from dolfinx_saddles.algebra import factors, linear

parallel = pytest.mark.parallel
SCHEMES = ["euler", "cn", "bdf2"]
PUBLISHED = {"relaxation": False, "stabilization": 0.0}
both_flows = pytest.mark.parametrize("conserved", [False, True])


def waves(x):
    return 0.3 + 0.5 * np.cos(x[0]) * np.cos(x[1])


def phase_field(n, comm=WORLD, **options):
    return ds.Problem(square(n, 0, np.pi, comm), double_well, **({"diffusion": 0.2} | options))


def pfhub(n, degree, **options):
    return spinodal_flow(square(n, 0, 200), degree, ds.SAVFlow, **options)


@both_flows
@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("cn", 2), ("bdf2", 2)])
def test_rates_in_time(conserved, scheme, order):
    problem, steps = phase_field(8), np.array([4e-3, 2e-3, 1e-3, 5e-4])
    ends = [
        ds.SAVFlow(problem, waves, dt=dt, conserved=conserved, scheme=scheme).run(0.2).u.x.array
        for dt in steps
    ]
    assert slope(steps[1:], np.linalg.norm(np.diff(ends, axis=0), axis=1)) == pytest.approx(
        order, abs=0.12
    )


@both_flows
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.slow
def test_rates_in_space(conserved, degree):
    x, h = grid(131, 0, np.pi), np.array([[1e-6], [0], [0]])

    def end(n, degree):
        flow = ds.SAVFlow(
            phase_field(n, degree=degree),
            waves,
            dt=0.01,
            conserved=conserved,
            scheme="bdf2",
            stabilization=1.0,
        ).run(0.1)
        return np.array([values(flow.u, x), values(flow.u, x + h)])

    sizes, reference = [12, 24, 48], end(32, 4)
    errors = np.array([end(n, degree) - reference for n in sizes])
    assert -slope(sizes, np.linalg.norm(errors[:, 0], axis=1)) == pytest.approx(
        degree + 1, abs=0.15
    )
    assert -slope(sizes, np.linalg.norm(np.diff(errors, axis=1), axis=(1, 2))) == pytest.approx(
        degree, abs=0.15
    )


@pytest.mark.filterwarnings("ignore:.*drift")
@both_flows
@pytest.mark.parametrize("scheme", ["euler", "cn"])
@pytest.mark.parametrize("seed", range(8))
def test_energy_identities(conserved, scheme, seed):
    dt, mobility, shift = 10.0 ** (seed - 4), 0.5 + seed, 1.0
    problem = phase_field(5, SELF, reaction=0.3 * (seed % 2), degree=1 + seed % 3 // 2)
    v, w = ufl.TrialFunction(problem.function_space), ufl.TestFunction(problem.function_space)
    mass, laplace = (
        fem.assemble_matrix(fem.form(a * ufl.dx)).to_dense()
        for a in (v * w, ufl.dot(ufl.grad(v), ufl.grad(w)))
    )
    quadratic = 0.2 * laplace + problem.reaction * mass
    flow = ds.SAVFlow(
        problem,
        ds.random_field(0.1, seed=seed),
        dt=dt,
        conserved=conserved,
        mobility=mobility,
        scheme=scheme,
        shift=shift,
        **PUBLISHED,
    )
    states = [flow.u.x.array.copy()]
    flow.run(5 * dt, lambda flow: states.append(flow.u.x.array.copy()))
    modified = flow.history["modified_energy"]
    quadratic_part = np.array([u @ quadratic @ u / 2 for u in states])
    r = (1 + flow.history["drift"]) * np.sqrt(flow.history["energy"] - quadratic_part + shift)
    np.testing.assert_allclose(modified, quadratic_part + r**2 - shift, atol=1e-10)
    # Crank-Nicolson starts with Euler steps.
    for n in range(2 * (scheme == "cn"), 5):
        change = states[n + 1] - states[n]
        moved = mass @ change
        lost = (
            moved
            @ (np.linalg.pinv(laplace, 1e-12) @ moved if conserved else change)
            / (mobility * dt)
        )
        if scheme == "euler":
            lost += change @ quadratic @ change / 2 + (r[n + 1] - r[n]) ** 2
        assert modified[n] - modified[n + 1] == pytest.approx(lost, abs=1e-9 * modified[0])
    if conserved:
        assert np.ptp(np.sum(states @ mass, axis=1)) < 1e-10


@pytest.mark.filterwarnings("ignore:.*drift")
@both_flows
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("dt", [1e-3, 0.1, 1e3])
def test_the_modified_energy_falls_with_the_defaults(conserved, scheme, dt):
    flow = ds.SAVFlow(
        phase_field(6), ds.random_field(seed=1), dt=dt, conserved=conserved, scheme=scheme
    )
    assert (np.diff(flow.run(20 * dt).history["modified_energy"][1:]) < 1e-10).all()


@pytest.mark.slow
def test_pfhub_1b_on_the_reference_mesh():
    flow = pfhub(200, 1, dt=0.05)
    energies = [flow.run(t).energy for t in (1, 5, 10, 20)]
    np.testing.assert_allclose(energies, [318.843, 317.022, 303.98, 210.76], rtol=2e-4)


@pytest.mark.slow
def test_pfhub_1b_converged():
    flow = pfhub(64, 3, dt=0.1)
    energies = [flow.run(t).energy for t in (0, 1, 5, 10, 20)]
    np.testing.assert_allclose(energies, [319.0433, 318.838, 317.018, 304.12, 209.43], rtol=1e-3)
    # One while the potential is concave, and one with the stabilization that its wells need.
    assert flow._state.splitting.solvers.setups == 2


@pytest.mark.slow
@pytest.mark.timeout(5400)
def test_pfhub_1b_over_four_decades():
    fixed, adaptive = pfhub(200, 1, dt=0.1), pfhub(200, 1, dt=0.1, tol=1e-3)
    for t in (100, 1000):
        assert adaptive.run(t).energy == pytest.approx(fixed.run(t).energy, rel=0.03)
    assert len(adaptive.run(10_000).history["t"]) < 5000
    assert (np.diff(adaptive.history["energy"]) < 0).all()


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.slow
def test_the_error_falls_with_tol(scheme):
    def run(**options):
        return ds.SAVFlow(phase_field(10), waves, conserved=True, **options).run(3)

    reference = run(dt=1e-3).u.x.array
    flows = [run(dt=0.1, tol=tol, scheme=scheme) for tol in (1e-3, 1e-5)]
    rough, fine = (np.abs(flow.u.x.array - reference).max() for flow in flows)
    assert fine < min(rough / 4, 3e-3)
    history = flows[0].history
    assert (np.diff(history["energy"]) <= 0).all()
    assert np.log2(history["dt"][1:-1] / 0.1) % 1 == pytest.approx(0)


@pytest.mark.slow
def test_the_shrinking_circle():
    flow = ds.SAVFlow(*circle(1 / 8, 64, degree=2), dt=1e-3)
    energies = [flow.run(t).energy for t in (0.1, 0.2, 0.3, 0.4)]
    np.testing.assert_allclose(energies, [42.330, 36.548, 29.606, 20.192], rtol=5e-3)


@parallel
@pytest.mark.parametrize(
    "options",
    [
        {"periodic": (0, 1)},
        {"components": 2},
        {"dirichlet": waves},
        {"diffusion": lambda x: 0.1 + x[0]},
    ],
)
@pytest.mark.parametrize("scheme", ["cn", pytest.param("bdf2", marks=pytest.mark.costly)])
def test_ranks_solvers_and_pauses_agree(options, scheme):
    def run(comm, stops, **more):
        problem = phase_field(8, comm, **options)
        u0 = ds.random_field(0.2, 0.3, components=problem.components)
        flow = ds.SAVFlow(
            problem, u0, dt=0.002, conserved="dirichlet" not in options, scheme=scheme, **more
        )
        return [flow.run(stop) for stop in stops][-1].history

    alone = run(SELF, [0.02])
    assert alone["t"][-1] == 0.02
    for history in (run(WORLD, [0.01, 0.02]), run(WORLD, [0.02], solver="iterative")):
        for name in alone:
            np.testing.assert_allclose(history[name], alone[name], rtol=1e-7, atol=1e-9)


@parallel
def test_a_distributed_factorisation_agrees(monkeypatch):
    monkeypatch.setattr(factors, "OPTIONS", factors.FactorOptions(replicated=0))
    shared, alone = (
        ds.SAVFlow(phase_field(8, comm), waves, dt=0.01, conserved=True).run(0.05)
        for comm in (WORLD, SELF)
    )
    assert shared.energy == pytest.approx(alone.energy, rel=1e-10)


def test_a_heat_wave_decays_exactly_through_odd_stops():
    problem = ds.Problem(mesh.create_interval(WORLD, 8, [0, np.pi]), lambda u, x: 0, degree=4)
    flow = ds.SAVFlow(problem, lambda x: np.cos(x[0]), dt=0.01, scheme="bdf2", mobility=2.0)
    for stop in (0.123, 0.1230001, 0.5):
        assert flow.run(stop).t == stop
    assert flow.energy == pytest.approx(np.pi / 4 * np.exp(-2), rel=1e-3)


@pytest.mark.parametrize("scheme", ["cn", "bdf2"])
def test_many_stops_within_one_step_keep_the_order(scheme):
    problem = ds.Problem(mesh.create_unit_interval(WORLD, 2), lambda u, x: 0, reaction=1.0)
    flow = ds.SAVFlow(problem, 1.0, dt=0.1, scheme=scheme)
    for stop in np.linspace(0.01, 1, 100):
        flow.run(stop)
    assert flow.u.x.array == pytest.approx(np.exp(-1), rel=2e-4)


@pytest.mark.slow
def test_iterations_do_not_grow_with_the_mesh(monkeypatch):
    counts, solve = [], linear.Solver._solve

    def counting(self, b, x):
        solve(self, b, x)
        counts[-1] = max(counts[-1], self.ksp.getIterationNumber())

    monkeypatch.setattr(linear.Solver, "_solve", counting)
    for n in (8, 16, 32):
        counts.append(0)
        problem = ds.Problem(mesh.create_unit_cube(WORLD, n, n, n), double_well, diffusion=0.01)
        ds.SAVFlow(problem, waves, dt=0.01, conserved=True, solver="iterative").step()
    assert 1 < max(counts) <= 1.4 * min(counts)


def test_a_long_step_warns_of_drift():
    with pytest.warns(RuntimeWarning, match="drift.*doubtful"):
        ds.SAVFlow(phase_field(8), waves, dt=5.0, conserved=True, **PUBLISHED).run(50)


@parallel
@pytest.mark.filterwarnings("ignore:.*drift")
@pytest.mark.parametrize(
    ("potential", "options", "cause"),
    [
        (quartic, {}, "below its shift"),
        (quartic, {"tol": 1e-3}, "below its shift"),
        (lambda u, x: double_well(u, x) - 1, {"shift": 0.9}, "below its shift"),
        (lambda u, x: ufl.sqrt(u), {}, "NaN"),
    ],
)
@pytest.mark.chatty
@pytest.mark.costly
def test_failure_keeps_the_last_good_state(potential, options, cause):
    flow = ds.SAVFlow(ds.Problem(square(3), potential), 0.5, dt=0.01, **options)
    with pytest.raises(ds.ConvergenceError, match=cause) as failure:
        flow.run(10)
    assert failure.value.last is flow
    assert 0 < flow.t == flow.history["t"][-1]
    assert np.isfinite(flow.u.x.array).all()


@parallel
def test_an_interrupt_on_one_rank_stops_all_after_the_step():
    def interrupt(flow):
        if WORLD.rank == 0 and len(flow.history["t"]) == 4:
            os.kill(os.getpid(), signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    flow = ds.SAVFlow(phase_field(4), waves, dt=0.1)
    with pytest.raises(KeyboardInterrupt):
        flow.run(1, interrupt)
    signal.signal(signal.SIGINT, previous)
    assert flow.t == pytest.approx(0.3)
    assert flow.run(1).energy == ds.SAVFlow(flow.problem, waves, dt=0.1).run(1).energy


@parallel
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"dt": 0}, "dt must be positive"),
        ({"mobility": -1}, "mobility must be positive"),
        ({"scheme": "rk4"}, "scheme must be"),
        ({"u0": np.nan}, "u0 contains NaN"),
        ({"shift": -100}, "below its shift"),
        ({"conserved": True}, "no-flux or periodic"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(ValueError, match=cause):
        ds.SAVFlow(phase_field(4, dirichlet=0.0), **({"u0": waves, "dt": 0.1} | options))
