"""Newton's method and deflation."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from examples import GROUND_STATE, SELF, bump, grid, lane_emden, line, square

import dolfinx_saddles as ds

pytestmark = pytest.mark.parallel


def bratu(strength):
    return ds.Problem(
        square(10),
        lambda u, x, s: -s * ufl.exp(u),
        dirichlet=0.0,
        degree=2,
        parameters={"s": strength},
    )


def test_adaptive():
    w = ds.newton(lane_emden(square(4), degree=3), lambda x: 6 * bump(x), tol=2e-3)
    assert (w.energy, w.index) == (pytest.approx(GROUND_STATE, rel=1e-5), 1)


def test_the_zero_solution_needs_no_refinement():
    w = ds.newton(lane_emden(square(4)), bump, tol=1e-6)
    assert (w.energy, w.index, len(w.history["cells"])) == (0, 0, 1)


@pytest.mark.parametrize(("strength", "options"), [(6.8, {}), (2.0, {}), (5.0, {"tol": 0.02})])
@pytest.mark.chatty
def test_both_bratu_solutions(strength, options):
    problem = bratu(strength)
    low = ds.newton(problem, 0.0, **options)
    high = ds.newton(problem, 0.0, avoid=[low], **options)
    assert (low.index, high.index) == (0, 1)
    assert (high(grid(5)) > low(grid(5))).all()
    pass_height = ds.minimax(high.problem, bump).energy
    assert high.energy == pytest.approx(pass_height, rel=1e-7)


def test_past_the_fold():
    with pytest.raises(ds.ConvergenceError, match="no solution") as failure:
        ds.newton(bratu(6.82), 0.0)
    assert failure.value.last.index is None


@pytest.mark.chatty
def test_three_allen_cahn_solutions():
    sides = {
        lambda x: np.isclose(x[0] * (1 - x[0]), 0): 1.0,
        lambda x: np.isclose(x[1] * (1 - x[1]), 0): -1.0,
    }
    problem = ds.Problem(
        square(32), lambda u, x: (1 - u**2) ** 2 / 0.16, diffusion=0.04, dirichlet=sides
    )
    found = []
    for _ in range(3):
        found.append(ds.newton(problem, 0.0, avoid=found))
    found.sort(key=lambda w: w(np.full((2, 1), 0.5))[0])
    assert [w.index for w in found] == [0, 1, 0]
    np.testing.assert_allclose([w(np.full((2, 1), 0.5))[0] for w in found], [-1, 0, 1], atol=0.2)


def test_a_guess_that_is_avoided():
    problem = lane_emden(square(8))
    assert ds.newton(problem, 0.0, avoid=[0.0]).energy > GROUND_STATE


def test_a_soft_response_to_a_weak_load_is_no_runaway():
    problem = ds.Problem(
        line(32, 0, np.pi),
        lambda u, x: -0.9 * u**2 / 2 - 1e-5 * u,
        dirichlet=0.0,
        degree=3,
    )
    root = 0.9**0.5
    middle = 1e-5 / 0.9 * (1 / np.cos(root * np.pi / 2) - 1)
    assert ds.newton(problem, 0.0)(np.array([[np.pi / 2], [0], [0]])) == pytest.approx(middle)


def test_the_options_of_snes_are_used_or_reported(capsys):
    interval = mesh.create_unit_interval(SELF, 8)
    problem = ds.Problem(interval, lambda u, x: -3 * ufl.exp(u), dirichlet=0.0)
    w = ds.newton(problem, 0.0, petsc_options={"snes_monitor": None})
    norms = [float(row.split()[-1]) for row in capsys.readouterr().out.splitlines()]
    assert len(norms) > w.history["steps"][0] > 2 and norms[-1] < 1e-9 * norms[0]
    with pytest.raises(ds.ConvergenceError, match="limit of steps"):
        ds.newton(problem, 0.0, petsc_options={"snes_max_it": 1})
    with pytest.warns(UserWarning, match="snes_type has no effect"):
        assert ds.newton(problem, 0.0, petsc_options={"snes_type": "newtontr"}).energy == w.energy
