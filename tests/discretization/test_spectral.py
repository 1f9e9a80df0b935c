"""`spectral` in the stationary methods: each kind of axis, against exact and reference values."""

import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import mesh
from examples import (
    GROUND_STATE,
    WORLD,
    assert_sine_gordon,
    bratu,
    bump,
    disc,
    double_well,
    grid,
    lane_emden,
    line,
    pitchforks,
    sine_gordon,
    square,
    taller_than,
)

import dolfinx_saddles as ds
from dolfinx_saddles.algebra.petsc_options import PetscOptions
from dolfinx_saddles.core.states import random_variation
from dolfinx_saddles.discretization.spectral.functional import Spectral
from dolfinx_saddles.io.result_types import states_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
parallel = pytest.mark.parallel


def nothing(u, x):
    return 0 * ufl.inner(u, u)


def at(axis, value):
    return lambda x: np.isclose(x[axis], value)


def cube():
    return mesh.create_unit_cube(WORLD, 1, 1, 1)


@parallel
@pytest.mark.parametrize("modes", [16, 90])
@pytest.mark.parametrize(
    ("conditions", "across"),
    [
        ({}, [0, 1, 4]),
        ({"periodic": (0,)}, [0, 4, 4]),
        ({"dirichlet": {at(0, 0): 0.0, at(0, 1): 0.0}}, [1, 4, 9]),
        ({"dirichlet": {at(0, 0): 0.0}}, [0.25, 2.25, 6.25]),
        ({"dirichlet": {at(0, 1): 0.0}}, [0.25, 2.25, 6.25]),
    ],
)
def test_the_spectrum_of_a_rectangle(conditions, across, modes):
    domain = mesh.create_rectangle(WORLD, [[0, 1], [1, 3]], [2, 2])
    problem = ds.Problem(domain, nothing, diffusion=[[1, 0], [0, 3]], reaction=-5.0, **conditions)
    exact = np.sort(np.pi**2 * np.add.outer(across, 3 * np.arange(5) ** 2 / 4).ravel()) - 5
    found = ds.spectrum(problem, 0.0, 5, spectral=modes)
    np.testing.assert_allclose(found.values, exact[:5], atol=1e-8)
    assert (found.index, found.counted) == (np.sum(exact < 0), True)


@pytest.mark.parametrize("seed", range(6))
def test_derivatives_of_random_energies(seed):
    rng, dim, m = np.random.default_rng(seed), seed % 3 + 1, seed % 2 + 1
    a, b, c = rng.uniform(0.5, 2, 3)
    problem = ds.Problem(
        [line(2), square(2), cube()][dim - 1],
        lambda u, x: a * ufl.inner(u, u) ** 2 + ufl.sin(b * x[0] + (u[0] if m > 1 else u)),
        diffusion=rng.uniform(0.5, 2, m).tolist() if m > 1 else c,
        components=m,
        periodic=(dim - 1,) * (dim > 1),
        dirichlet={at(0, 0): lambda x: np.tile(np.cos(2 * np.pi * x[dim - 1]), (m, 1))},
        constraints={"g": (lambda u, x: ufl.inner(u, u), 2.0)} if seed > 2 else None,
    )
    functional = Spectral(problem, 8, PetscOptions.read("test_"))
    x, h = functional.state(lambda p: np.tile(1 + p[0], (m, 1)).squeeze(), "u"), 1e-5
    hessian = functional.hessian(x)
    v, w = (hessian.tangent(random_variation(functional, i)) for i in (1, 2))
    ahead, behind = (functional.retract(x + sign * h * v) for sign in (1, -1))
    slope = (functional.value(ahead) - functional.value(behind)) / (2 * h)
    assert functional.gradient(x) @ v == pytest.approx(slope, rel=1e-5)
    change = (functional.gradient(ahead) - functional.gradient(behind)) / (2 * h)
    assert w @ (hessian @ v) == pytest.approx(w @ change, rel=1e-4)
    solve, negative = hessian.factorize()
    np.testing.assert_allclose(solve(hessian @ v), v, atol=1e-7 * np.abs(v).max())
    assert negative == hessian.inertia(0.0) == np.sum(hessian.eigenpairs(12)[0] < 0)


@parallel
def test_lane_emden_by_each_method():
    problem = lane_emden(square(2))
    w = ds.minimax(problem, bump, spectral=32)
    assert (w.energy, w.index, w.counted) == (pytest.approx(GROUND_STATE, rel=1e-12), 1, True)
    assert w(np.full((2, 1), 0.5)) == pytest.approx(6.62325318, abs=1e-7)
    assert ds.saddle(problem, bump, 1, spectral=24).energy == pytest.approx(GROUND_STATE)
    other = ds.newton(problem, w, avoid=[0.0, w], spectral=32)
    assert np.abs(other(grid(5)) - w(grid(5))).max() > 1


def test_the_estimate_is_the_error():
    problem, points = lane_emden(square(1)), (4, 12, 16, 24)
    exact = Spectral(problem, 48, PetscOptions.read("test_"))
    reference = exact.state(ds.minimax(problem, bump, spectral=48), "u")
    with pytest.warns(UserWarning, match="spectral=4 does not resolve"):
        found = [ds.minimax(problem, bump, spectral=n) for n in points]
    errors = [exact.norm(exact.state(w, "u") - reference) for w in found]
    np.testing.assert_allclose([w.estimate for w in found], errors, rtol=0.3)


@parallel
def test_tol_raises_the_modes():
    w = ds.minimax(lane_emden(square(2)), bump, spectral=8, tol=1e-6)
    assert w.estimate <= 1e-6 * w.history["norm"][-1]
    assert w.energy == pytest.approx(GROUND_STATE, rel=1e-11)


def test_an_index_beyond_the_modes_warns():
    problem = ds.Problem(line(2), double_well, diffusion=1e-4)
    with pytest.warns(UserWarning, match="does not resolve"):
        ds.newton(problem, 0.0, spectral=16)
    assert ds.newton(problem, 0.0, spectral=16, tol=1e-3).index == 32


def test_aliasing_is_far_below_the_error_of_the_cut():
    """The energy of a solution is that of its series, and so lies above the true minimum."""
    problem = ds.Problem(line(2), double_well, diffusion=1e-3, mean=0.0)
    fine = Spectral(problem, 200, PetscOptions.read("test_"))
    for n in (32, 48):
        w = ds.saddle(problem, lambda x: x[0] - 0.5, 0, spectral=n)
        cut = w.energy - 2 / 3 * 2e-3**0.5
        assert abs(fine.value(fine.state(w, "u")) - w.energy) < 0.01 * cut


@parallel
def test_a_kink_between_fixed_values():
    problem = ds.Problem(line(3, -4, 5), double_well, dirichlet=lambda x: np.tanh(x[0] / 2**0.5))
    x = np.linspace(-4, 5, 7)[None]
    w = ds.newton(problem, lambda x: np.tanh(x[0]), spectral=80)
    np.testing.assert_allclose(w(x), np.tanh(x[0] / 2**0.5), atol=1e-8)


def test_data_that_vary_on_the_faces_of_a_cube():
    def exact(x):
        return np.exp(2**0.5 * x[0]) * np.sin(x[1]) * np.cos(x[2])

    w = ds.newton(ds.Problem(cube(), nothing, dirichlet=exact), 0.0, spectral=12)
    x = np.random.default_rng(0).random((3, 9))
    np.testing.assert_allclose(w(x), exact(x), atol=1e-9)


@parallel
def test_a_condensate_of_given_norm():
    problem = ds.Problem(
        line(3, -16, 16),
        lambda u, x: x[0] ** 2 * u**2 / 2 + 200 * u**4,
        constraints={"norm": (lambda u, x: u**2, 1.0)},
        periodic=(0,),
    )
    w = ds.saddle(problem, lambda x: np.exp(-(x[0] ** 2) / 9), 0, spectral=192)
    assert (w.energy, w.multipliers["norm"]) == pytest.approx(
        (21.360069696, 35.577460889), rel=1e-8
    )


def test_a_vector_that_winds():
    problem = ds.Problem(
        line(2, 0, 2 * np.pi), double_well, diffusion=0.1, components=2, periodic=(0,)
    )
    w = ds.newton(problem, lambda x: np.array([np.cos(x[0]), np.sin(x[0])]), spectral=16)
    assert (w.energy, w.index, w.nullity) == (pytest.approx(np.pi / 2 * (1 - 0.81)), 0, 1)


def test_a_held_mean_takes_out_the_constant_mode():
    problem = ds.Problem(square(2), double_well, diffusion=0.03, mean=0.2)
    exact = 0.03 * np.pi**2 * np.array([1, 1, 2, 4]) - 0.88
    found = ds.spectrum(problem, 0.0, 4, spectral=24)
    np.testing.assert_allclose(found.values, exact, atol=1e-9)
    assert found.index == 3


@parallel
def test_the_barrier_of_a_kink():
    """The saddle is an elliptic sine with a quarter period of half the interval."""
    m = 0.9
    length = 2 * scipy.special.ellipk(m) * (1 + m) ** 0.5
    found = ds.transition(ds.Problem(line(3, 0, length), double_well), -1.0, 1.0, spectral=24)
    assert abs(found.saddle(np.zeros((1, 1)))) == pytest.approx((2 * m / (1 + m)) ** 0.5, rel=1e-6)
    assert (found.saddle.index, found.barrier) == (1, pytest.approx(found.saddle.energy))


@parallel
def test_sine_gordon_up_to_an_index():
    found = ds.landscape(sine_gordon(6, 2), spectral=24)
    assert_sine_gordon(found.points[1:], 6, 1e-6)


@pytest.mark.parametrize("mean", [None, 0.0])
def test_search_extension_with_cosines(mean):
    problem = ds.Problem(line(2), double_well, diffusion=0.05, mean=mean)
    found = ds.search_extension(problem, modes=3, spectral=24)
    expected = ds.landscape(problem, spectral=24).points[1:]
    assert sorted((w.index, round(w.energy, 9)) for w in found) == sorted(
        (w.index, round(w.energy, 9)) for w in expected
    )


@parallel
def test_a_branch_is_followed_saved_and_solved_again(shared_path):
    problem = bratu(line(3), degree=1)
    branch = ds.continuation(
        problem,
        0.0,
        "lam",
        (0, 4),
        stop=taller_than(3),
        spectral=32,
        measures={"slope": lambda u, x: u.dx(0) ** 2},
    )
    assert [event.parameter for event in branch.events] == pytest.approx([3.513830719125], rel=1e-9)
    np.testing.assert_allclose(branch.history["slope"], branch.history["norm"] ** 2, atol=1e-9)
    ds.save(shared_path / "branch.h5", branch)
    _, upper = ds.load(shared_path / "branch.h5", problem).at(3.0)
    assert upper(np.full((1, 1), 0.5)) == pytest.approx(1.97527, abs=1e-5)


def test_a_diagram_on_a_ring():
    problem = pitchforks(line(2, 0, 2 * np.pi), periodic=(0,))
    diagram = ds.bifurcation_diagram(problem, 0.0, "k", (0.5, 2), spectral=16)
    assert [(e.parameter, e.multiplicity) for e in diagram.events] == [(pytest.approx(1), 2)]
    assert sorted((w.index, w.nullity) for w in diagram.at(1.5)) == [(1, 1), (3, 0)]


@parallel
def test_results_outlive_the_mesh_that_gave_the_box(shared_path):
    problem = lane_emden(square(2))
    w = ds.minimax(problem, bump, spectral=24)
    modes = ds.spectrum(problem, w, 1, spectral=24)
    for name, thing in {"point": w, "spectrum": modes}.items():
        ds.save(shared_path / f"{name}.h5", thing)
    back, mode = ds.load(shared_path / "point.h5"), ds.load(shared_path / "spectrum.h5").modes[0]
    np.testing.assert_array_equal(back(grid(4)), w(grid(4)))
    fine = lane_emden(square(8), degree=3)
    assert ds.newton(fine, back).history["steps"][0] <= 4
    assert ds.minimax(fine, mode).energy == pytest.approx(GROUND_STATE, rel=1e-3)
    (shown,) = states_of(back, "")
    assert shown.u.function_space.dofmap.index_map.size_global > 24**2
    back.u.x.array[:] = 0
    assert not states_of(back.u, "")[0].u.x.array.any()


@parallel
@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        (
            {"potential": lambda u, x: ufl.inner(ufl.grad(u), ufl.grad(u)) ** 2, "diffusion": 0},
            {},
            "degenerate",
        ),
        ({"dirichlet": None, "surface": lambda u, x, n: u**2}, {}, "surface term"),
        ({"long_range": 1.0}, {}, "no dirichlet"),
        ({"dirichlet": {lambda x: (x[0] == 0) & (x[1] < 0.6): 0.0}}, {}, "each whole face"),
        ({"potential": nothing, "components": 2, "dirichlet": (0.0, None)}, {}, "all components"),
        ({}, {"spectral": 2}, "at least 3"),
        ({}, {"spectral": 600}, "limit in 2D"),
        ({}, {"max_cells": 100}, "max_cells is for finite elements"),
    ],
)
def test_refusals(changes, options, cause):
    with pytest.raises(ValueError, match=cause):
        ds.newton(lane_emden(square(2)).replace(**changes), 0.0, **{"spectral": 8} | options)


def test_a_disc_is_no_box():
    with pytest.raises(ValueError, match="a box"):
        ds.newton(lane_emden(disc(1)), 0.0, spectral=8)
