"""The linearised flow against Bartels's examples and series solutions."""

import resource

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from examples import SELF, WORLD, circle, grid, slope, square, values

import dolfinx_saddles as ds
from dolfinx_saddles.geometry.cells import owned_cells

parallel = pytest.mark.parallel


def vortices(flow):
    """The centres and degrees of the grid squares around which u winds."""
    x = grid(60, -1, 1)
    u = values(flow.u, x)
    z = (u[0] + 1j * u[1]).reshape(60, 60)
    ring = [z[:-1, :-1], z[:-1, 1:], z[1:, 1:], z[1:, :-1]]
    winding = np.round(sum(np.angle(ring[(i + 1) % 4] / ring[i]) for i in range(4)) / (2 * np.pi))
    centres = x[:2].reshape(2, 60, 60)[:, :-1, :-1] + 1 / 60
    return centres[:, winding != 0].T, winding[winding != 0]


@pytest.mark.slow
def test_the_shrinking_circle():
    flow = ds.LinearizedFlow(
        *circle(1 / 8, 8, degree=2), dt=1e-3, tol=3e-4, eigen_every=0, adapt_dt=False
    )
    for t, energy, lowest in [
        (0.1, 42.330, -0.9655),
        (0.2, 36.548, -1.3105),
        (0.3, 29.606, -2.0487),
        (0.4, 20.192, -4.944),
    ]:
        assert flow.run(t).energy == pytest.approx(energy, rel=0.01)
        assert ds.spectrum(flow.problem, flow, k=1).values[0] == pytest.approx(lowest, rel=0.05)
    while flow.u.x.array.max() > 0:
        flow.step()
    assert flow.t == pytest.approx(0.4736, abs=0.005)


@pytest.mark.slow
def test_lambda_peaks_like_the_inverse_square_of_epsilon():
    epsilons, peaks = [1 / 4, 1 / 8, 1 / 16], []
    for epsilon in epsilons:
        flow = ds.LinearizedFlow(
            *circle(epsilon, 8, degree=2), dt=1e-3, tol=5e-3, eigen_every=2
        ).run(0.75)
        history, report = flow.history, flow.report()
        peaks.append(np.nanmax(history["Lambda"]))
        [(start, end)] = report.topological_changes
        assert 0.3 < start <= history["t"][np.nanargmax(history["Lambda"])] <= end < 0.55
        assert not report.condition_holds
        assert report.log_sharp_growth < report.log_growth / 4
        assert "of no use" in str(report)
    assert slope(epsilons, peaks) == pytest.approx(-2, abs=0.15)
    assert history["cells"][-1] == 128 < history["cells"].max() / 5
    assert np.nanmin(history["Lambda"]) == pytest.approx(-512, rel=1e-3)


@pytest.mark.slow
def test_a_vortex_moves_to_the_origin():
    for epsilon in (1 / 4, 1 / 8):

        def u0(x, epsilon=epsilon):
            s = np.minimum(1 - np.abs(x[:2]).max(axis=0), 0.25)
            blend, offset = 1 - 48 * s**2 + 128 * s**3, x[:2] - 0.25
            outer = x[:2] / np.maximum(np.hypot(x[0], x[1]), 0.5)
            return blend * outer + (1 - blend) * offset / np.sqrt(
                np.sum(offset**2, axis=0) + epsilon**2
            )

        problem = ds.ginzburg_landau(square(8, -1, 1), epsilon, dirichlet=u0, degree=2)
        flow = ds.LinearizedFlow(problem, u0, dt=1e-3, tol=1e-3, eigen_every=4).run(2.5)
        [centre], [degree] = vortices(flow)
        assert (np.linalg.norm(centre) < 0.04, degree) == (True, 1)
        assert np.nanmax(flow.history["Lambda"][flow.history["t"] > 0.05]) < 3
        assert flow.report().indicators["boundary"] > 0


@pytest.mark.slow
def test_a_double_vortex_splits():
    def u0(x):
        z = (x[0] + 1j * x[1]) ** 2 / (x[0] ** 2 + x[1] ** 2 + 1 / 64)
        return z.real, z.imag

    problem = ds.ginzburg_landau(square(8, -1, 1), 1 / 8, dirichlet=u0, degree=2)
    flow = ds.LinearizedFlow(problem, u0, dt=1e-3, tol=5e-3, eigen_every=3).run(1.0)
    centres, degrees = vortices(flow)
    assert degrees.tolist() == [1, 1]
    assert np.linalg.norm(centres[0] - centres[1]) > 0.7
    rate = flow.history["Lambda"]
    assert np.nanmax(rate) > 20
    assert flow.report().covered
    assert flow.report().topological_changes[0][1] < 0.7
    assert np.nanmax(rate[flow.history["t"] > 0.7]) < 3


def smooth(n, dt, **options):
    problem = ds.ginzburg_landau(square(n, 0, np.pi), 0.5, components=1)
    return ds.LinearizedFlow(
        problem, lambda x: 0.2 + np.cos(x[0]) * np.cos(x[1]) / 2, dt=dt, **options
    ).run(0.2)


@pytest.mark.slow
def test_rates_of_the_indicators_and_the_error():
    x, sizes, steps = grid(31, 0, np.pi), [8, 16, 32], [0.02, 0.01, 0.005]
    in_space = [smooth(n, 0.02) for n in sizes]
    in_time = [smooth(8, dt, eigen_every=0) for dt in steps]
    assert slope(sizes, [f.report().indicators["space"] for f in in_space]) == pytest.approx(
        -1, abs=0.1
    )
    assert slope(sizes, [f.history["eta_eigen"][-1] for f in in_space]) == pytest.approx(
        -1, abs=0.15
    )
    for name, rate in (("time", 1), ("linearization", 2)):
        assert slope(steps, [f.report().indicators[name] for f in in_time]) == pytest.approx(
            rate, abs=0.1
        )
    for flows, reference, scale, rate in (
        (in_space, smooth(128, 0.02, eigen_every=0), sizes, -2),
        (in_time, smooth(8, 2e-4, eigen_every=0), steps, 1),
    ):
        errors = [np.linalg.norm(values(f.u, x) - values(reference.u, x)) for f in flows]
        assert slope(scale, errors) == pytest.approx(rate, abs=0.15)


@pytest.mark.slow
def test_the_error_falls_with_tol():
    problem, u0 = circle(1 / 4, 32, degree=3)
    x = grid(41, -2, 2)
    reference = values(ds.SAVFlow(problem, u0, dt=1e-3).run(0.2).u, x)
    tols = [1e-2, 2.5e-3, 6.25e-4]
    flows = [
        ds.LinearizedFlow(*circle(1 / 4, 4), dt=1e-3, tol=tol, eigen_every=0).run(0.2)
        for tol in tols
    ]
    errors = [np.sqrt(np.mean((values(flow.u, x) - reference) ** 2)) for flow in flows]
    assert slope(tols, errors) == pytest.approx(1, abs=0.3)
    assert (np.array(errors) < np.array(tols)).all()


@pytest.mark.parametrize("adapt_mesh", [False, True])
@pytest.mark.parametrize("adapt_dt", [False, True])
@pytest.mark.parametrize(("control", "tol"), [("relative", 0.01), ("published", 4.0)])
@pytest.mark.slow
def test_the_four_variants(adapt_mesh, adapt_dt, control, tol):
    flow = ds.LinearizedFlow(
        *circle(1 / 2, 8),
        dt=0.0025,
        tol=tol,
        control=control,
        adapt_mesh=adapt_mesh,
        adapt_dt=adapt_dt,
        eigen_every=0,
    )
    history = flow.run(0.1).history
    assert (history["cells"].max() > 128) == adapt_mesh
    assert (np.ptp(history["dt"][1:]) > 0) == adapt_dt
    if control == "published" and adapt_mesh:
        assert history["eta_space"].max() <= tol / 2**2
        assert history["eta_coarsening"].max() <= tol


def test_the_eigenvalue_on_its_own_mesh():
    problem = ds.ginzburg_landau(square(4, 0, np.pi), 1.0, components=1, dirichlet=0.0)
    rough, fine = (
        ds.LinearizedFlow(problem, 0.0, dt=0.1, eigen_tol=tol).run(0.2) for tol in (None, 0.01)
    )
    assert abs(rough.history["Lambda"][-1] + 1) > 0.1
    assert fine.history["Lambda"][-1] == pytest.approx(-1, abs=0.01)
    assert fine.history["cells"][-1] == 32


def test_a_bound_that_holds():
    problem = ds.ginzburg_landau(square(2), 1.0, components=1)
    flow = ds.LinearizedFlow(problem, 0.999, dt=1e-3).run(0.01)
    report = flow.report()
    exact = 1 / np.sqrt(1 + (0.999**-2 - 1) * np.exp(-0.02))
    assert report.condition_holds
    assert report.useful
    assert 0 < (flow.u.x.array.max() - exact) ** 2 / 2 < np.exp(report.log_bound)


def test_any_potential_in_three_dimensions():
    problem = ds.Problem(
        mesh.create_unit_cube(WORLD, 2, 2, 2),
        lambda u, x: ufl.cosh(u),
        dirichlet={lambda x: np.isclose(x[0], 0): 0.0},
    )
    flow = ds.LinearizedFlow(
        problem, lambda x: 1e-2 * np.sin(np.pi * x[0] / 2), dt=0.01, tol=0.01
    ).run(0.1)
    corner = values(flow.u, np.ones((3, 1)))
    assert corner == pytest.approx(1e-2 * np.exp(-0.1 * (1 + np.pi**2 / 4)), rel=0.03)
    assert "does not cover" in str(flow.report())


@parallel
@pytest.mark.parametrize(("tol", "agreement"), [(None, 1e-7), (0.02, 0.02)])
def test_ranks_agree(tol, agreement):
    shared, alone = (
        ds.LinearizedFlow(*circle(1 / 4, 8, comm), dt=0.01, tol=tol, eigen_every=5).run(0.35)
        for comm in (WORLD, SELF)
    )
    assert shared.energy == pytest.approx(alone.energy, rel=agreement)
    assert shared.history["Lambda"][0] == pytest.approx(alone.history["Lambda"][0], rel=1e-6)
    assert shared.run(1.5).history["cells"][-1] == 128
    assert (shared.history["eta_coarsening"] > 0).any() == bool(tol)


@parallel
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tol": 1e-9, "adapt_mesh": False, "min_dt": 1e-6}, "min_dt"),
        ({"tol": 0.02, "cell_limit": 300}, "cell_limit=300"),
        ({"dt": 10.0}, "too long"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*u0 is resolved")
def test_limits_end_a_run_at_its_last_good_state(options, cause):
    flow = ds.LinearizedFlow(
        circle(1 / 8, 8)[0], lambda x: 0.3 * np.cos(2 * x[0]), **({"dt": 0.01} | options)
    )
    with pytest.raises(ds.ConvergenceError, match=cause) as failure:
        flow.run(100)
    assert failure.value.last is flow
    assert flow.energy == flow.history["energy"][-1]


@parallel
@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_memory_and_communicators_last_for_thousands_of_meshes():
    flow = ds.LinearizedFlow(*circle(1 / 2, 4), dt=1e-5, tol=0.05, adapt_dt=False, eigen_every=10)
    peaks = []
    flow.step()
    for _ in range(2500):
        # Each step finds a mesh that is finer than it needs, and rebuilds it.
        everywhere = np.ones(owned_cells(flow.problem.mesh))
        refinement = flow._state.functional.refine(everywhere)
        flow._state = flow._stepper.transfer(flow._state, refinement)
        finer, flow._remesher.waste = refinement.functional.space.cells, np.inf
        flow.step()
        assert flow.history["cells"][-1] < finer
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    assert peaks[-1] < 1.05 * peaks[500]
