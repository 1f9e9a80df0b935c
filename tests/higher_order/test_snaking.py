"""Continuation of energies with second derivatives: snakes and ladders, and buckling."""

import warnings

import numpy as np
import pytest
import ufl
from examples import line
from models import buckling, laplace, localized, plate

import dolfinx_saddles as ds

pytestmark = pytest.mark.parallel


def periodic_swift_hohenberg(periods, r):
    def potential(u, x, r):
        return (u + laplace(u)) ** 2 / 2 - r * u**2 / 2 - 0.6 * u**3 + u**4 / 4

    domain = line(6 * periods, -np.pi * periods, np.pi * periods)
    return plate(domain, potential, 5, periodic=(0,), parameters={"r": r})


@pytest.mark.parametrize("spectral", [None, 160])
def test_a_rung_is_no_translate_of_its_snake(spectral):
    problem = periodic_swift_hohenberg(12, -0.2)
    diagram = ds.bifurcation_diagram(problem, localized, "r", (-0.3, -0.2), spectral=spectral)
    _, rung = diagram.branches
    assert not diagram.unexplored
    assert set(rung.history["index"]) == {1}
    (pitchfork,) = rung.events
    assert (pitchfork.kind, pitchfork.parameter) == ("branch", pytest.approx(-0.251183, abs=1e-5))


def test_a_rung_has_no_fold_where_its_snake_has_one():
    def patch(x):
        return (0.2 + np.cos(x[0] + 4.5 * np.pi)) * (1 - np.tanh((abs(x[0]) - 5.5 * np.pi) / 2)) / 2

    problem = periodic_swift_hohenberg(18, -0.3)
    start = ds.saddle(problem, patch, 1, spectral=252)
    rung = ds.continuation(problem, start, "r", (-0.31, -0.2), spectral=252)
    (pitchfork,) = rung.events
    assert (pitchfork.kind, pitchfork.parameter) == ("branch", pytest.approx(-0.2592638))


def test_a_state_of_rounding_errors_is_not_called_unresolved():
    def potential(u, x, load):
        # The last term integrates to zero but for rounding, which is all that moves u[0].
        stretch = ufl.grad(u[0])[0]
        return buckling(u[1], x, load) + u[1] ** 4 + stretch**2 / 2 + load * stretch

    ends = {"dirichlet": 0.0, "normal_derivative": (None, 0.0)}
    beam = plate(line(11), potential, 4, components=2, parameters={"load": 30.0}, **ends)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        branch = ds.continuation(beam, 0.0, "load", (30, 50))
    assert 0 < branch.history["max"].max() < 1e-8
    assert [event.parameter for event in branch.events] == pytest.approx([4 * np.pi**2], rel=1e-4)


def test_an_event_of_a_coarse_mesh_is_called_unresolved():
    def potential(u, x, load):
        return buckling(u, x, load) - ufl.cos(8 * np.pi * x[0]) * u

    beam = plate(line(4), potential, 2, parameters={"load": 30.0}, dirichlet=0.0)
    with pytest.warns(UserWarning, match="The mesh does not resolve the solution"):
        ds.continuation(beam, 0.0, "load", (30, 80))
