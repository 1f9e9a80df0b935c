"""SAV flows with `spectral`."""

import numpy as np
import pytest
from common.pfhub import spinodal_flow
from examples import double_well, grid, line, slope, square

import dolfinx_saddles as ds

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
parallel = pytest.mark.parallel
PFHUB = {1: 318.838, 5: 317.018, 10: 304.12, 20: 209.43}


def waves(x):
    return 0.1 + 0.4 * np.cos(2 * np.pi * x[0]) * np.cos(2 * np.pi * x[1])


@parallel
def test_pfhub():
    flow = spinodal_flow(square(2, 0, 200), 1, ds.SAVFlow, dt=0.25, spectral=96)
    assert [flow.run(t).energy for t in PFHUB] == pytest.approx([*PFHUB.values()], rel=1e-3)
    assert np.ptp(flow.history["mass"]) < 1e-12 * flow.history["mass"][0]
    assert (np.diff(flow.history["modified_energy"]) < 0).all()


def test_a_rough_tolerance_coarsens_in_few_steps():
    flow = spinodal_flow(square(1, 0, 200), 1, ds.SAVFlow, dt=0.25, spectral=96, tol=0.1)
    assert flow.run(100).energy == pytest.approx(129.888, rel=5e-3)
    assert len(flow.run(300).history["t"]) < 200


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("cn", 2), ("bdf2", 2)])
@pytest.mark.parametrize("conditions", [{}, {"periodic": (0, 1)}, {"dirichlet": 0.1}])
def test_the_order_in_time(scheme, order, conditions):
    problem, counts = ds.Problem(square(1), double_well, diffusion=0.05, **conditions), (20, 40, 80)

    def u0(x):
        return 0.1 + 0.9 * (np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])) ** 4

    flows = [ds.SAVFlow(problem, u0, dt=0.5 / n, scheme=scheme, spectral=16) for n in counts]
    energies = [flow.run(0.5).energy for flow in flows]
    assert -slope(counts[:2], np.abs(np.diff(energies))) == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize("conserved", [False, True])
def test_a_mobility_that_varies(conserved):
    """Against a constant one, where it is constant; and against its own laws, where it is not."""
    problem = ds.Problem(square(1), double_well, diffusion=0.01, periodic=(0,))
    options = {"dt": 1e-3, "conserved": conserved, "spectral": 24, "stabilization": 2.0}
    flows = [
        ds.SAVFlow(problem, waves, mobility=mobility, **options).run(5e-3)
        for mobility in (0.5, lambda u, x: 0.5 + 0 * u, lambda u, x: 1 - u**2)
    ]
    assert flows[1].energy == pytest.approx(flows[0].energy, rel=1e-10)
    history = flows[2].history
    assert (np.diff(history["modified_energy"]) < 0).all()
    assert conserved == (np.ptp(history["mass"]) < 1e-14)


def test_a_vector_turns_into_its_length():
    problem = ds.Problem(line(2), double_well, components=2)
    flow = ds.SAVFlow(problem, (0.3, 0.4), dt=0.01, spectral=4, tol=1e-4).run(1.0)
    length = (1 + 3 * np.exp(-2.0)) ** -0.5
    np.testing.assert_allclose(flow.u.x.array.reshape(-1, 2)[0], [0.6 * length, 0.8 * length], 1e-3)


def test_too_few_modes_warn_but_noise_does_not():
    problem = ds.Problem(line(2), double_well, diffusion=2e-4)
    noise = ds.random_field(0.0, 0.1)
    ds.SAVFlow(problem, noise, dt=0.05, spectral=128).run(10)
    with pytest.warns(RuntimeWarning, match="spectral=24 does not resolve"):
        ds.SAVFlow(problem, noise, dt=0.05, spectral=24).run(10)


@parallel
def test_a_checkpoint_resumes_with_all_modes(shared_path):
    problem = ds.Problem(square(2), double_well, diffusion=0.01)
    flow = ds.SAVFlow(problem, waves, dt=1e-3, conserved=True, spectral=24, tol=1e-2).run(0.02)
    ds.save(shared_path / "flow.h5", flow)
    resumed = ds.load(shared_path / "flow.h5", problem).run(0.05)
    np.testing.assert_allclose(resumed.history["energy"], flow.run(0.05).history["energy"], 1e-10)
    ends = [ds.newton(problem.replace(mean=0.1), each, spectral=32) for each in (flow, resumed.u)]
    np.testing.assert_allclose(ends[0](grid(3)), ends[1](grid(3)), atol=1e-8)


def test_a_callback_sees_each_state():
    seen, problem = [], ds.Problem(line(2), double_well)
    flow = ds.SAVFlow(problem, 0.5, dt=0.1, spectral=4)
    flow.run(0.3, lambda flow: seen.append(flow.u.x.array[0]))
    assert seen == pytest.approx(flow.history["mass"][1:])


def test_a_mesh_cannot_be_adapted():
    with pytest.raises(ValueError, match="adapt_mesh is for finite elements"):
        ds.SAVFlow(
            ds.Problem(line(2), double_well), 0.5, dt=1, spectral=8, tol=0.1, adapt_mesh=True
        )
