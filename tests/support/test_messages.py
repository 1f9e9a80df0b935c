"""What reaches the user: options, errors, warnings and logs."""

import warnings
from contextlib import contextmanager

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from examples import WORLD, bump, double_well, lane_emden, sine_gordon, square

import dolfinx_saddles as ds
from dolfinx_saddles.support import progress

parallel = pytest.mark.parallel


@contextmanager
def command_line(prefix, options):
    database = PETSc.Options(prefix)
    for name, value in options.items():
        database[name] = value
    try:
        yield
    finally:
        for name in options:
            del database[name]


def flow_energy(conserved, **options):
    problem = ds.Problem(square(8), double_well, diffusion=0.05)
    return ds.SAVFlow(problem, bump, dt=1e-3, conserved=conserved, **options).run(5e-3).energy


SOLVERS = {
    "sav_": lambda **options: flow_energy(False, **options),
    "conserved_": lambda **options: flow_energy(True, petsc_options_prefix="conserved_", **options),
    "minimax_": lambda **options: ds.minimax(lane_emden(square(8)), bump, **options).energy,
    "newton_": lambda **options: ds.newton(sine_gordon(4, 6), 2.0, **options).energy,
    "spectrum_": lambda **options: ds.spectrum(sine_gordon(4, 8), 1.0, **options).values[-1],
    "linearized_": lambda **options: (
        ds.LinearizedFlow(lane_emden(square(8)), bump, dt=0.01, **options).run(0.03).energy
    ),
}


def outcome(solve, **options):
    try:
        return solve(**options)
    except (ValueError, ds.ConvergenceError) as error:
        return type(error)


@parallel
@pytest.mark.parametrize("prefix", SOLVERS)
@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "gamg"},
        {"pc_type": "lu"},
        {"pc_type": "jacobi", "ksp_type": "preonly"},
        {"pc_type": "no_such"},
        {"inertia_pc_type": "jacobi"},
    ],
)
@pytest.mark.chatty
@pytest.mark.costly
def test_the_database_acts_as_petsc_options_do(prefix, options):
    solve = SOLVERS[prefix]
    given = outcome(solve, petsc_options=options)
    with command_line(prefix, options):
        assert outcome(solve) == given
    assert given in (ValueError, ds.ConvergenceError, pytest.approx(solve(), rel=1e-7))
    if options == {"pc_type": "gamg"} and prefix != "conserved_":
        assert isinstance(given, float)


AWKWARD = {
    "overflow": lambda u, x: -ufl.exp(u**2),
    "logarithm": lambda u, x: u * ufl.ln(u) - 30 * u**2,
    "cusp": lambda u, x: -(abs(u) ** 1.5),
    "pole": lambda u, x: -1 / (1 - u) ** 2,
    "nothing": lambda u, x: 0 * u,
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("dirichlet", [None, 0.5])
def test_no_bare_error_or_warning_escapes(name, dirichlet):
    problem = ds.Problem(mesh.create_unit_interval(WORLD, 8), AWKWARD[name], dirichlet=dirichlet)
    calls = [
        lambda: ds.newton(problem, 0.7),
        lambda: ds.newton(problem, 20.0, avoid=[0.5], max_steps=10),
        lambda: ds.minimax(problem, 0.9, base=0.4, max_steps=50),
        lambda: ds.saddle(problem, 0.6, 1, max_steps=20),
        lambda: ds.landscape(problem, 0.6, budget=4),
        lambda: ds.transition(problem, 0.1, 0.9, max_steps=5),
        lambda: ds.search_extension(problem, modes=1),
        lambda: ds.spectrum(problem, 0.0),
        lambda: ds.SAVFlow(problem, 0.7, dt=0.3).run(3),
        lambda: ds.LinearizedFlow(problem, 0.7, dt=0.3).run(3).report(),
    ]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for call in calls:
            try:
                call()
            except (ValueError, ds.ConvergenceError) as error:
                assert not isinstance(error, np.linalg.LinAlgError)
                assert str(error).endswith((".", ")")), error
    assert [w.message for w in caught if not str(w.message).endswith(".")] == []


def test_more_steps_are_advised_only_if_the_limit_was_reached():
    convex = ds.Problem(mesh.create_unit_interval(WORLD, 8), lambda u, x: u**4 - u, dirichlet=0.0)
    with pytest.raises(ds.ConvergenceError, match="index 1") as failure:
        ds.saddle(convex, 0.0, 1)
    assert "max_steps" not in str(failure.value)
    with pytest.raises(ds.ConvergenceError, match="raise max_steps"):
        ds.saddle(sine_gordon(11, 6), bump, 2, max_steps=1)


def test_replace_keeps_the_parameters_that_the_potential_requires():
    def keywords(u, x, **p):
        return p["a"] * u**4 + p["b"] * u

    for potential in (lambda u, x, a, b: a * u**4 + b * u, keywords):
        problem = ds.Problem(square(2), potential, parameters={"a": 2.0, "b": 3.0})
        assert problem.replace(parameters={"a": 1}).parameters == {"a": 1.0, "b": 3.0}
    assert problem.replace(potential=lambda u, x, a: a * u, parameters={"a": 1}).parameters == {
        "a": 1.0
    }


def test_replace_warns_of_a_parameter_that_falls_back_to_its_default():
    problem = ds.Problem(square(2), lambda u, x, a, b=1.0: a * b * u, parameters={"a": 2, "b": 3})
    with pytest.warns(UserWarning, match="no value for b") as caught:
        assert problem.replace(parameters={"a": 1}).parameters == {"a": 1.0}
    assert caught[0].filename == __file__


def test_a_batch_log_gets_plain_lines(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LOG_INTERVAL", 0.0)
    ds.minimax(lane_emden(square(4)), bump, max_cells=200)
    log = capsys.readouterr().err
    assert log.count("minimax") == log.count("\n") > 2
    assert "\r" not in log
    assert "  " not in log
