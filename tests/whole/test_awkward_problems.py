"""Problems at the edge of what the methods assume, where a wrong answer could pass unseen."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from examples import WORLD, double_well, quartic, square
from scipy.special import ellipk

import dolfinx_saddles as ds

FLOWS = [ds.SAVFlow, ds.LinearizedFlow]


def line(n=32, length=1.0):
    return mesh.create_interval(WORLD, n, [0, length])


@pytest.mark.parametrize("flow", FLOWS)
def test_growth_from_a_uniform_state_is_followed(flow):
    problem = ds.Problem(line(4), lambda u, x: double_well(u - 0.5, x))
    end = flow(problem, 0.501, dt=0.5, tol=1e-3).run(7).u.x.array
    assert end == pytest.approx(0.5 + (1 + (1e6 - 1) * np.exp(-14)) ** -0.5, abs=0.04)


def test_a_step_that_would_turn_an_instability_round():
    flow = ds.LinearizedFlow(ds.Problem(line(), double_well, diffusion=0.01), 0.01, dt=1.5)
    with pytest.raises(ds.ConvergenceError, match="too long"):
        flow.step()


@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize("u0", [0.0, 1e-9])
def test_the_first_step_from_nothing_is_controlled(flow, u0):
    end = flow(ds.Problem(line(4), lambda u, x: -u, reaction=1.0), u0, dt=1, tol=1e-3).run(1)
    assert end.u.x.array == pytest.approx(1 - np.exp(-1), abs=5e-3)


def test_a_shift_that_the_scan_misjudges_is_raised():
    flow = ds.SAVFlow(ds.Problem(line(), lambda u, x: -100 * u, dirichlet=0.0), 0.0, dt=0.005).run(
        2
    )
    assert flow.u.x.array.max() == pytest.approx(12.5, rel=1e-4)
    assert (np.diff(flow.history["modified_energy"]) < 1e-9).all()


def test_a_force_that_fades_at_infinity_is_no_solution():
    with pytest.raises(ds.ConvergenceError, match="run away"):
        ds.newton(ds.Problem(line(), lambda u, x: -ufl.exp(u)), 0.0)


def test_a_tiny_domain():
    w = ds.newton(ds.Problem(line(4, 1e-4), double_well), 0.8)
    assert w.u.x.array == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("strength", [1e-16, 1e16])
def test_solutions_of_extreme_size(strength):
    problem = ds.Problem(
        line(),
        lambda u, x, a: a * quartic(u, x),
        dirichlet=0.0,
        degree=3,
        parameters={"a": strength},
    )
    found = [*ds.search_extension(problem, modes=1), ds.saddle(problem, 0.0, 1)]
    assert [w.energy * strength for w in found] == pytest.approx([4 / 3 * ellipk(0.5) ** 4] * 3)


def test_minimax_does_not_return_an_unstable_base():
    problem = ds.Problem(line(64), quartic, reaction=-15.0, dirichlet=0.0)
    with pytest.raises(ds.ConvergenceError, match="local minimum as base"):
        ds.minimax(problem, lambda x: np.sin(2 * np.pi * x[0]))


def test_a_uniform_state_with_its_own_dirichlet_value():
    problem = ds.Problem(line(), double_well, diffusion=0.01, dirichlet=1.0)
    for result in (
        ds.newton(problem, 0.9),
        ds.saddle(problem, 0.9, 0, tol=1e-2),
        ds.LinearizedFlow(problem, 1.0, dt=0.01, tol=1e-2).run(1),
    ):
        assert result.u.x.array == pytest.approx(1, abs=1e-5)


def test_a_diffusion_that_jumps():
    problem = ds.Problem(
        square(4),
        lambda u, x: 0,
        diffusion=lambda x: ufl.conditional(x[0] < 0.5, 1.0, 10.0),
        dirichlet={lambda x: np.isclose(x[0] * (1 - x[0]), 0): lambda x: x[0]},
    )
    w = ds.newton(problem, 0.0, tol=1e-6)
    assert (w.energy, len(w.history["cells"])) == (pytest.approx(10 / 11), 1)


def test_a_barrier_whose_top_is_flat():
    result = ds.transition(ds.Problem(line(100), double_well, diffusion=0.004, degree=2), 1.0, -1.0)
    assert result.barrier == pytest.approx(2 / 3 * 0.008**0.5, rel=1e-4)
