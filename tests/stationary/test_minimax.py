"""The local minimax method against reference values and convergence rates."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, jit, mesh
from examples import GROUND_STATE, SELF, TOWNES, WORLD, bump, lane_emden, nucleation, slope, square
from scipy.spatial import Delaunay
from scipy.special import ellipk

import dolfinx_saddles as ds
from dolfinx_saddles.algebra import solvers

parallel = pytest.mark.parallel


def henon(domain, **options):
    return ds.Problem(
        domain, lambda u, x: -(ufl.dot(x, x) ** 4.5) * u**4 / 4, dirichlet=0.0, degree=3, **options
    )


def corner(x):
    return np.exp(-10 * (x[0] ** 2 + x[1] ** 2))


def spike(epsilon, **options):
    return lane_emden(square(4), diffusion=epsilon, reaction=1.0, **({"degree": 3} | options))


@pytest.mark.parametrize(
    ("problem", "guess", "energy"),
    [
        pytest.param(lambda: lane_emden(square(4), degree=3), bump, GROUND_STATE, marks=parallel),
        pytest.param(lambda: henon(square(4, -1, 1)), bump, 44.52709, marks=parallel),
        (lambda: henon(square(4), reaction=1.0), bump, 46.209853),
        (lambda: henon(square(4), reaction=1.0, diffusion=1e-3), bump, 4.8981474e-4),
        (lambda: spike(1e-8), bump, TOWNES * 1e-8),
        (lambda: spike(1e-3, dirichlet=None), corner, TOWNES * 1e-3 / 4),
        (lambda: spike(1e-8, dirichlet=None), corner, TOWNES * 1e-8 / 4),
    ],
)
def test_ground_states(problem, guess, energy):
    w = ds.minimax(problem(), guess, tol=2e-3)
    assert w.energy == pytest.approx(energy, rel=1e-5)
    assert w.index == 1
    assert w.estimate <= 2e-3 * w.history["norm"][-1]


def test_the_disc():
    sides = 1024
    angles = 2 * np.pi * np.arange(sides) / sides
    rings = [(1 - 0.006 * (2**k - 1)) * np.exp(1j * angles[:: 2**k]) for k in range(8)]
    points = np.concatenate([*rings, [0]]).view(float).reshape(-1, 2)
    element = basix.ufl.element("P", "triangle", 1, shape=(2,))
    disc = mesh.create_mesh(SELF, Delaunay(points).simplices, element, points)
    w = ds.minimax(lane_emden(disc, degree=3), lambda x: 1 - x[0] ** 2 - x[1] ** 2, tol=5e-3)
    assert (w.energy, w.index) == (pytest.approx(10.9903539065, rel=1e-4), 1)
    assert w(np.zeros((3, 1)))[0] == pytest.approx(3.57390098, rel=1e-3)


def test_symmetry_is_kept_on_request():
    w = ds.minimax(henon(square(8, -1, 1, diagonal=mesh.DiagonalType.crossed)), bump, escape=False)
    assert w.index >= 4
    assert w.energy > 4 * 44.5


@parallel
@pytest.mark.chatty
def test_support():
    problem = lane_emden(square(4, 0, np.pi), degree=3)
    ground = ds.minimax(problem, lambda x: bump(x / np.pi), tol=3e-3)
    w = ds.minimax(problem, lambda x: np.sin(x[0]) * np.sin(2 * x[1]), support=[ground], tol=3e-3)
    assert (w.energy, w.index) == (pytest.approx(19.784221116, rel=1e-5), 2)
    assert w.eigenvalues[0] == pytest.approx(-12.890533, rel=1e-4)


def test_a_dependent_support_allows_no_higher_index():
    problem = lane_emden(square(6, 0, np.pi), degree=2)
    ground = ds.minimax(problem, lambda x: bump(x / np.pi))

    def of_index_four(x):
        return np.sin(2 * x[0]) * np.sin(2 * x[1])

    assert ds.minimax(problem, of_index_four, support=[ground] * 3).index == 2


def test_henon_has_a_second_solution():
    problem = henon(square(4), reaction=1.0)
    first = ds.minimax(problem, bump, tol=5e-3)
    second = ds.minimax(problem, bump, support=[first], tol=5e-3)
    assert second.index == 2
    assert second.energy > 2 * first.energy
    assert ds.newton(second.problem, second).energy == pytest.approx(second.energy, rel=1e-7)


def test_around_a_minimum_other_than_zero():
    def shifted(u, x):
        return -((u - 2) ** 4) / 4

    problem = ds.Problem(square(4), shifted, dirichlet=2.0, degree=3)
    w = ds.minimax(problem, lambda x: 2 + bump(x), base=2.0, tol=2e-3)
    assert w.energy == pytest.approx(GROUND_STATE, rel=1e-5)


@pytest.mark.slow
def test_a_bounded_potential():
    problem = ds.Problem(square(8, 0, 25), nucleation, degree=2)
    w = ds.minimax(problem, lambda x: 1 - np.tanh(np.hypot(x[0], x[1]) - 8), tol=0.01)
    assert (w.energy, w.index) == (pytest.approx(3.6379642 / 4, rel=1e-4), 1)


def test_a_vector_field_has_its_rotation_as_nullity():
    problem = ds.Problem(
        square(4), lambda u, x: -(ufl.dot(u, u) ** 2) / 4, dirichlet=0.0, components=2, degree=2
    )
    w = ds.minimax(problem, lambda x: (bump(x), x[0] * bump(x)), tol=0.02)
    assert (w.energy, w.index, w.nullity) == (pytest.approx(GROUND_STATE, rel=1e-4), 1, 1)


def test_one_dimension():
    problem = lane_emden(mesh.create_unit_interval(WORLD, 2), degree=2)
    w = ds.minimax(problem, 1.0, tol=1e-4)
    # u = 2√2 K cn(2K x - K | 1/2)
    assert w.energy == pytest.approx(4 / 3 * ellipk(0.5) ** 4, rel=1e-7)


@pytest.mark.parametrize("method", ["lbfgs", "published"])
@pytest.mark.parametrize("epsilon", [1.0, 1e-3, 1e-8])
@pytest.mark.slow
def test_rate_with_linear_elements(epsilon, method):
    history = ds.minimax(
        spike(epsilon, degree=1), bump, max_cells=15_000, morse=False, method=method
    ).history
    late = history["cells"] > 3000
    assert slope(history["cells"][late], history["estimate"][late]) == pytest.approx(-0.5, abs=0.1)


@pytest.mark.parametrize(("dim", "degree", "cells"), [(2, 2, 5000), (3, 1, 60_000)])
@pytest.mark.slow
def test_rate_with_other_elements(dim, degree, cells):
    domain = square(4) if dim == 2 else mesh.create_unit_cube(WORLD, 4, 4, 4)
    history = ds.minimax(
        lane_emden(domain, degree=degree), 1.0, max_cells=cells, morse=False
    ).history
    late = history["cells"] > cells / 8
    rate = slope(history["cells"][late], history["estimate"][late])
    assert rate == pytest.approx(-degree / dim, rel=0.2)


def test_the_published_method_finds_the_same_point_in_more_steps():
    problem = lane_emden(square(8))
    default, published = (ds.minimax(problem, bump, method=m) for m in ("lbfgs", "published"))
    assert published.energy == pytest.approx(default.energy, rel=1e-12)
    assert published.history["steps"] > default.history["steps"]


def test_uniform_refinement():
    w = ds.minimax(lane_emden(square(4)), bump, max_cells=600, uniform=True)
    assert w.history["cells"].tolist() == [32, 128, 512, 2048]


@parallel
def test_multigrid_agrees_with_factorisation(monkeypatch):
    direct = ds.minimax(lane_emden(square(8)), bump, max_cells=20_000, uniform=True)
    monkeypatch.setattr(solvers, "OPTIONS", solvers.SolverOptions(small_2d=2000))
    iterative = ds.minimax(lane_emden(square(8)), bump, max_cells=20_000, uniform=True)
    assert iterative.energy == pytest.approx(direct.energy, rel=1e-5)
    np.testing.assert_allclose(iterative.eigenvalues, direct.eigenvalues, rtol=2e-3)


@parallel
@pytest.mark.parametrize("n", [1, 4])
def test_ranks_agree_also_if_one_has_no_cells(n):
    shared, alone = (
        ds.minimax(lane_emden(square(n, comm=comm), degree=2), bump, tol=0.03)
        for comm in (WORLD, SELF)
    )
    np.testing.assert_array_equal(shared.history["cells"], alone.history["cells"])
    assert shared.energy == pytest.approx(alone.energy, rel=1e-9)
    assert len(set(WORLD.allgather((shared.energy, shared.index, shared.estimate)))) == 1


def test_no_form_compiles_after_the_first_mesh(monkeypatch):
    monkeypatch.setattr("dolfinx_saddles.discretization.elements.forms._loaded", {})
    events = []
    for module, name in ((jit, "ffcx_jit"), (mesh, "refine")):
        original = getattr(module, name)
        monkeypatch.setattr(
            module, name, lambda *a, f=original, n=name, **k: events.append(n) or f(*a, **k)
        )
    ds.minimax(spike(1e-4, degree=1), bump, max_cells=3000)
    assert set(events[events.index("refine") :]) == {"refine"}
    assert "ffcx_jit" in events


@parallel
@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"guess": 0.0}, ValueError, "guess is zero"),
        ({"support": [lambda x: 3 * bump(x)]}, ValueError, "inside the span of the support"),
        ({"guess": lambda x: np.where(x[0] > 0.9, np.nan, 1)}, ValueError, "guess contains NaN"),
        ({"guess": lambda x: x[:2]}, ValueError, "wrong shape"),
        ({"tol": -1}, ValueError, "tol must be positive"),
        ({"method": "bb"}, ValueError, "method must be"),
        ({"max_cells": 10**10}, ValueError, "limit"),
        ({"tol": 1e-9}, ds.ConvergenceError, "unreachable.*cell_limit"),
        ({"tol": 0.1, "cell_limit": 500}, ds.ConvergenceError, "cell_limit=500"),
        ({"tol": 0.1, "max_cells": 500}, ds.ConvergenceError, "max_cells=500"),
        ({"max_steps": 2}, ds.ConvergenceError, "max_steps"),
        (
            {"petsc_options": {"pc_type": "none", "ksp_max_it": 1}},
            ds.ConvergenceError,
            "linear solver",
        ),
    ],
)
def test_failures_name_their_cause(options, error, cause):
    with pytest.raises(error, match=cause):
        ds.minimax(lane_emden(square(6)), **({"guess": bump} | options))


@parallel
def test_a_potential_without_a_peak():
    with pytest.raises(ds.ConvergenceError, match="no peak"):
        ds.minimax(ds.Problem(square(4), lambda u, x: u**4, dirichlet=0.0), bump)


def test_a_failure_keeps_the_best_state():
    with pytest.raises(ds.ConvergenceError) as failure:
        ds.minimax(lane_emden(square(4)), bump, tol=1e-9)
    assert isinstance(failure.value.last.u, fem.Function)
    assert failure.value.last.energy == pytest.approx(GROUND_STATE, rel=0.02)
