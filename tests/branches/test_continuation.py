"""Single branches: their events against exact values, their ends, and bad input."""

import gc
import signal
import tracemalloc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from examples import (
    WORLD,
    bratu,
    disc,
    double_well,
    events_of,
    line,
    pitchforks,
    places_of,
    sine_gordon,
    square,
    taller_than,
)
from pytest import approx
from scipy.optimize import brentq

import dolfinx_saddles as ds
from dolfinx_saddles.algebra import solvers

SPAN, STOP = "reached the end of the span", "stop returned true"
FOLD, BRANCH = ("fold", 1), ("branch", 1)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def bratu_branch(domain, height=2, **options):
    return ds.continuation(bratu(domain), 0.0, "lam", (0, 8), stop=taller_than(height), **options)


def uniform(potential, **parameters):
    """With no flux on a short interval, constants are all the solutions."""
    return ds.Problem(line(4), potential, diffusion=100.0, degree=3, parameters=parameters)


@pytest.mark.parallel
def test_bratu_on_an_interval():
    branch = bratu_branch(line(32), 6, measures={"slope": lambda u, x: u.dx(0) ** 2})
    history, (fold,) = branch.history, branch.events
    assert (fold.kind, fold.parameter) == ("fold", approx(3.513830719125, abs=1e-9))
    assert (fold.point.index, fold.point.nullity, fold.point.counted) == (0, 1, True)
    assert fold.point.eigenvalues[0] == approx(0, abs=1e-8)
    assert branch.ends == (SPAN, STOP) and history["max"][-2] <= 6 < history["max"][-1]
    assert list(history["index"]) == list(history["max"] > 1.1869)
    assert history["slope"] == approx(history["norm"] ** 2)
    # The solutions are 2 log(cosh t / cosh(t (2x - 1))), where λ cosh² t = 8 t².
    roots = [brentq(lambda t: 3 * np.cosh(t) ** 2 - 8 * t**2, *ends) for ends in ((0, 1), (1, 3))]
    points = branch.at(3.0)
    assert [w.index for w in points] == [0, 1] and points[1].problem.parameters["lam"] == 3.0
    middle = np.array([[0.5], [0], [0]])
    assert [w(middle)[0] for w in points] == approx(2 * np.log(np.cosh(roots)), abs=1e-7)
    counts = [len(branch.at(fold.parameter + shift)) for shift in (-1e-9, 0, 1e-9)]
    assert counts == [2, 1, 0]


def test_bratu_on_the_disc():
    assert places_of(bratu_branch(disc(4))) == approx([2.0], abs=1e-5)


@pytest.mark.parallel
@pytest.mark.chatty
@pytest.mark.costly
def test_bratu_on_the_square_with_tol():
    branch = bratu_branch(square(4), tol=2e-3)
    assert places_of(branch) == approx([6.808124422584], abs=1e-6)
    assert (branch.history["estimate"] <= 2e-3 * branch.history["norm"]).all()
    lower = branch.at(5.0)[0]
    assert lower.estimate <= 2e-3 * lower.history["norm"][-1]


@pytest.mark.parallel
@pytest.mark.costly
def test_the_mesh_coarsens_and_makes_no_event():
    """An interface widens until it vanishes at a pitchfork, and then its negative sharpens."""
    problem = ds.Problem(line(4), double_well, diffusion=0.01, degree=3)
    branch = ds.continuation(
        problem, lambda x: np.tanh(7 * (0.5 - x[0])), "diffusion", (0.01, 0.2), tol=1e-4
    )
    assert events_of(branch) == [BRANCH] and places_of(branch) == approx([np.pi**-2], rel=1e-7)
    cells = branch.history["cells"]
    assert cells[branch.history["nullity"] == 1] < 0.8 * min(cells[0], cells[-1])


@pytest.mark.parallel
@pytest.mark.chatty
def test_events_that_the_mesh_splits_are_one():
    branch = ds.continuation(sine_gordon(6.0), 0.0, "kappa", (1, 11.5))
    assert [event.multiplicity for event in branch.events] == [1, 2, 1, 2]
    assert places_of(branch) == approx([2, 5, 8, 10], rel=1e-3)
    history = branch.history
    assert (history["parameter"][0], history["parameter"][-1]) == (1, 11.5)
    assert sorted(set(history["index"])) == [0, 1, 3, 4, 6]


def test_a_fold_and_branch_points_on_the_constants():
    problem = ds.Problem(
        square(6),
        lambda u, x, lam: 10 * (u**2 / 2 - lam * ufl.exp(u)),
        degree=3,
        parameters={"lam": 0.0},
    )
    branch = ds.continuation(problem, 0.0, "lam", (0, 0.5), stop=taller_than(3.5))
    heights = 1 + np.pi**2 / 10 * np.arange(3)
    assert events_of(branch) == [FOLD, ("branch", 2), BRANCH]
    assert places_of(branch) == approx(heights * np.exp(-heights), abs=1e-5)


def test_the_catenoid():
    problem = ds.Problem(
        line(32, -1, 1),
        lambda u, x, L: u * ufl.sqrt(L**2 + u.dx(0) ** 2),
        diffusion=0,
        dirichlet=1.0,
        degree=3,
        parameters={"L": 0.5},
    )
    branch = ds.continuation(problem, 1.0, "L", (0.4, 1))
    assert events_of(branch) == [FOLD] and places_of(branch) == approx([0.6627434193], abs=1e-9)
    assert [w.energy for w in branch.at(0.5)] == approx([0.9536241067, 1.0895198947], abs=1e-7)


@pytest.mark.parallel
@pytest.mark.costly
def test_a_closed_loop():
    problem = uniform(lambda u, x, p: u**3 / 3 + (p**2 - 1) * u, p=0.0)
    branch = ds.continuation(problem, 1.0, "p", (-2, 2))
    assert branch.ends == ("closed a loop",) * 2 and places_of(branch) == approx([1, -1])
    assert branch.history["parameter"] ** 2 + branch.history["max"] ** 2 == approx(1)
    assert [w.index for w in branch.at(0.0)] == [0, 1]
    fold = branch.events[0].point
    again = ds.continuation(fold.problem, fold, "p", (-2, 2))
    assert places_of(again) == approx([1, -1]) and len(again.at(0.999)) == 2


def test_a_narrow_hysteresis_is_not_stepped_over():
    problem = uniform(lambda u, x, b: u**4 / 4 - 1e-3 * u**2 / 2 - b * u, b=-1.0)
    branch = ds.continuation(problem, -1.0, "b", (-1, 1))
    assert places_of(branch) == approx(np.array([1, -1]) * (4e-9 / 27) ** 0.5, rel=1e-6)


def test_eigenvalues_that_cross_in_opposite_directions():
    problem = ds.Problem(
        line(16, 0, np.pi),
        lambda u, x, k: -(1 + k) * u[0] ** 2 / 2 - (1.001 - k) * u[1] ** 2 / 2,
        components=2,
        dirichlet=(0.0, 0.0),
        degree=3,
        parameters={"k": -0.5},
    )
    branch = ds.continuation(problem, (0.0, 0.0), "k", (-0.5, 0.5))
    assert places_of(branch) == approx([0, 0.001], abs=1e-8)


def test_an_imperfection_of_the_problem_is_followed():
    problem = pitchforks(line(32, 0, np.pi), dirichlet=0.0)
    tilted = problem.replace(potential=lambda u, x, k: problem.potential(u, x, k) - 1e-5 * u)
    branch = ds.continuation(tilted, 0.0, "k", (0.5, 2))
    assert not branch.events and not branch.history["index"].any()
    assert branch.history["max"][-1] > 1


@pytest.mark.parametrize("span", [(0, 1e6), (3.5138, 3.5139)])
def test_the_span_may_be_of_any_width(span):
    branch = ds.continuation(bratu(line(32), span[0]), 0.0, "lam", span, stop=taller_than(2))
    assert places_of(branch) == approx([3.513830719125], abs=1e-9)


def test_a_start_at_a_fold():
    (fold,) = bratu_branch(line(32)).events
    branch = ds.continuation(fold.point.problem, fold.point, "lam", (3, 4))
    assert places_of(branch) == approx([fold.parameter], abs=1e-10)
    assert sorted(w.index for w in branch.at(3.0)) == [0, 1]


@pytest.mark.parallel
@pytest.mark.costly
def test_boundary_data_as_the_parameter():
    """u = b + v makes this Bratu's problem with λ = exp(b)."""
    problem = bratu(line(32), 1.0).replace(
        dirichlet=lambda x, b: b + 0 * x[0], parameters={"b": 0.0}
    )
    branch = ds.continuation(problem, 0.0, "b", (0, 2))
    assert np.exp(places_of(branch)) == approx([3.513830719125], abs=1e-8)


@pytest.mark.parallel
@pytest.mark.costly
def test_a_norm_as_the_parameter():
    """A constant of square n is unstable once 2 n passes the first eigenvalue."""
    problem = ds.Problem(
        line(16),
        lambda u, x: -(u**4) / 4,
        degree=3,
        constraints={"mu": (lambda u, x: u**2 / 2, "half")},
        parameters={"half": 1.0},
    )
    branch = ds.continuation(problem, 1.0, "half", (1, 4))
    assert places_of(branch) == approx([np.pi**2 / 4], rel=1e-7)
    assert branch.history["mu"] == approx(-2 * branch.history["parameter"])


def test_a_lone_interface_is_followed_where_its_eigenvalue_vanishes():
    problem = ds.Problem(line(100), double_well, diffusion=0.02, degree=3)
    start = lambda x: np.cos(np.pi * x[0])  # noqa: E731
    branch = ds.continuation(problem, start, "diffusion", (1e-3, 0.02))
    assert not branch.events and branch.ends == (SPAN, SPAN)
    assert branch.history["energy"][-1] == approx((8e-3 / 9) ** 0.5, rel=1e-6)


def test_without_factorisations(monkeypatch):
    expected = bratu_branch(square(6))
    monkeypatch.setattr(solvers, "OPTIONS", solvers.SolverOptions(small_2d=50, affordable_2d=50))
    (fold,) = bratu_branch(square(6)).events
    assert fold.parameter == approx(expected.events[0].parameter, abs=1e-7)
    assert not fold.point.counted


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "end"),
    [
        ({}, "grows without bound"),
        ({"max_points": 5}, "max_points"),
        ({"tol": 1e-4, "max_cells": 40}, "unreachable"),
    ],
)
@pytest.mark.costly
def test_a_branch_that_cannot_go_on_keeps_its_points(options, end):
    with pytest.warns(UserWarning, match=end):
        branch = ds.continuation(bratu(line(16)), 0.0, "lam", (0, 8), **options)
    assert end in branch.ends[1] and len(branch.history["energy"]) >= 5
    assert branch.at(0.2)[0].index == 0


def test_a_potential_that_ends():
    problem = uniform(lambda u, x, p: u**2 / 2 - ufl.sqrt(p) * u, p=1.0)
    with pytest.warns(UserWarning, match="cannot go on"):
        branch = ds.continuation(problem, 1.0, "p", (-1, 1))
    assert branch.history["max"] ** 2 == approx(branch.history["parameter"], abs=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("how", ["signal", "exception"])
def test_ctrl_c_loses_nothing(how):
    def interrupt(row):
        if row["parameter"] > 2 and WORLD.rank == WORLD.size - 1:
            if how == "exception":
                raise KeyboardInterrupt
            signal.raise_signal(signal.SIGINT)

    with pytest.warns(UserWarning, match="Ctrl-C"):
        branch = ds.continuation(bratu(line(16)), 0.0, "lam", (0, 8), stop=interrupt)
    assert branch.history["parameter"][-2] <= 2 < branch.history["parameter"][-1]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        (("lambda", (0, 8)), {}, ValueError, "no parameter 'lambda'.*'lam'"),
        (("lam", (1, 8)), {}, ValueError, "outside the span"),
        (("weight", (0, 8)), {}, ValueError, "is a Function"),
        (("mean", (0, 1)), {}, ValueError, "constrains no mean"),
        (("diffusion", (0, 2)), {}, ValueError, "stay positive"),
        (("lam", (0, np.inf)), {}, ValueError, "finite"),
        (("lam", (0, 0)), {}, ValueError, "different ends"),
        (("lam", 8), {}, TypeError, "pair"),
        (("lam", np.array(3.0)), {}, TypeError, "pair"),
        (("diffusion", (1, 1 + 1e-15)), {}, ValueError, "too narrow"),
        (("lam", (0, 8)), {"spectral": 10**30}, ValueError, "too much memory"),
        (("lam", (0, 8)), {"stop": 6}, TypeError, "stop must be"),
        (("lam", (0, 8)), {"stop": lambda row: row["height"]}, KeyError, "height"),
        (("lam", (0, 8)), {"measures": {"max": lambda u, x: u}}, ValueError, "another name"),
        (("lam", (0, 8)), {"tol": -1.0}, ValueError, "positive"),
    ],
)
def test_bad_input(arguments, options, error, message):
    plain = bratu(line(8))
    weight = fem.Function(plain.function_space)
    problem = plain.replace(
        potential=lambda u, x, lam, weight: -(lam + weight) * ufl.exp(u),
        parameters={"weight": weight},
    )
    with pytest.raises(error, match=message):
        ds.continuation(problem, 0.0, *arguments, **options)


def test_no_start():
    with pytest.raises(ds.ConvergenceError, match="no start at lam = 5"):
        ds.continuation(bratu(line(8), 5.0), 0.0, "lam", (0, 8))


@pytest.mark.slow
@pytest.mark.timeout(1200)
@pytest.mark.parallel
def test_5000_points_cost_their_vectors():
    problem = bratu(line(1000))
    tracemalloc.start()
    branch = ds.continuation(problem, 0.0, "lam", (0, 3), max_step=5.9e-4)
    gc.collect()
    held = WORLD.allreduce(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert len(branch.history["energy"]) > 5000
    assert held < 1.2 * 8 * 3001 * len(branch.history["energy"])


@pytest.mark.slow
@pytest.mark.parallel
def test_more_meshes_than_communicators(shared_path):
    """A narrow source moves along, and the mesh with it."""
    problem = ds.Problem(
        line(8),
        lambda u, x, c: u**2 / 2 - u * ufl.exp(-(((x[0] - c) / 0.003) ** 2)),
        diffusion=1e-6,
        degree=2,
        parameters={"c": 0.125},
    )
    branch = ds.continuation(problem, 0.0, "c", (0.125, 0.9), tol=1e-2)
    assert np.count_nonzero(np.diff(branch.history["cells"])) > 250
    ds.save(shared_path / "branch.h5", branch)
    (w,) = ds.load(shared_path / "branch.h5", problem).at(0.5)
    assert w.energy == approx(branch.history["energy"][0], rel=1e-3)
