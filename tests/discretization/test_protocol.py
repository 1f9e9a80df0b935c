"""Finite elements and the spectral grid keep one protocol, so the methods run on either."""

import numpy as np
import pytest
from dolfinx import mesh
from examples import SELF, sine_gordon
from ufl.algorithms.analysis import extract_type
from ufl.classes import Power

import dolfinx_saddles as ds
from dolfinx_saddles.adaptivity.loop import AdaptiveRun
from dolfinx_saddles.adaptivity.plan import Plan
from dolfinx_saddles.algebra.options import Options
from dolfinx_saddles.discretization import discretize
from dolfinx_saddles.discretization.elements import forms
from dolfinx_saddles.discretization.spectral import Spectral
from dolfinx_saddles.discretization.states import l2_length, noise
from dolfinx_saddles.energy.expressions import multiplied_out
from dolfinx_saddles.stationary.saddle import settle_saddle


@pytest.fixture(params=["elements", "spectral"])
def space(request):
    problem, options = sine_gordon(6, 6, SELF, degree=3), Options.read("test_")
    return (
        discretize(problem, options)
        if request.param == "elements"
        else Spectral(problem, 20, options)
    )


def hill(x):
    return np.sin(x[0]) * np.sin(x[1])


def test_derivatives_and_solves_are_consistent(space):
    x, v, h = space.state(hill, "x") + noise(space, 1), noise(space, 2), 1e-5
    slope = (space.energy(x + h * v) - space.energy(x - h * v)) / (2 * h)
    change = (space.gradient(x + h * v) - space.gradient(x - h * v)) / (2 * h)
    assert space.gradient(x) @ v == pytest.approx(slope, rel=1e-6)
    assert space.metric.dual_norm(space.hessian(x) @ v - change) < 1e-8
    assert space.metric.norm(space.linearized(x)(change) - v) < 1e-2


def test_fields_and_norms(space):
    x = space.state(hill, "x")
    assert l2_length(space, x) == pytest.approx(np.pi / 2, rel=1e-3)
    assert space.norm(x) == pytest.approx(np.pi / 2**0.5, rel=1e-3)
    assert space.peak(x) == pytest.approx(np.abs(hill(space.nodes)).max(), rel=1e-9)
    squared = space.scaled(x, hill(space.nodes))
    assert l2_length(space, squared - space.state(lambda p: hill(p) ** 2, "x")) < 1e-6
    np.testing.assert_allclose(space.smoothed(space.mass @ x) * (1 + 4 * np.pi**2), x, atol=1e-2)


def test_eigenvalues_and_their_count(space):
    hessian = space.hessian(space.state(0.0, "x"))
    values, modes = hessian.lowest(4)
    np.testing.assert_allclose(values, [-4, -1, -1, 2], atol=1e-2)
    assert [hessian.count(shift) for shift in (-5, -2, 0, 3)] == [0, 1, 3, 4]
    assert (hessian.error_bounds(values, modes) < np.abs(values)).all() and hessian.counted


def test_saddle_dynamics(space):
    run = AdaptiveRun(space, space.state(0.0, "x"), Plan(space.problem), "")
    w = settle_saddle(run, 1, 300)
    assert (w.energy, w.index) == (pytest.approx(-1.18182226, rel=1e-2), 1)


def test_whole_powers_become_products_and_keep_their_values():
    def potential(u, x):
        return u**3 + u**4.0 + (1 + u**5) ** 7 + u**17 + (2 + u) ** 3.5 + u**-3

    problem, c, h = ds.Problem(mesh.create_unit_interval(SELF, 3), potential), -0.8, 1e-4
    space = discretize(problem, Options.read("test_"))
    x, one = space.state(c, "x"), space.state(1.0, "one")
    below, at, above = (potential(c + step, None) for step in (-h, 0, h))
    assert space.energy(x) == pytest.approx(at, rel=1e-13)
    assert space.gradient(x) @ one == pytest.approx((above - below) / (2 * h), rel=1e-5)
    assert space.hessian(x) @ one @ one == pytest.approx((above - 2 * at + below) / h**2, rel=1e-5)
    form = multiplied_out(forms.potential_energy(problem.terms.density))
    assert {float(p.ufl_operands[1]) for p in extract_type(form, Power)} == {-3, 2, 3.5, 17}
