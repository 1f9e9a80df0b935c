"""Finite elements and the spectral grid keep one protocol, so the methods run on either."""

import numpy as np
import pytest
from dolfinx import mesh
from examples import SELF, sine_gordon
from ufl.algorithms.analysis import extract_type
from ufl.classes import Power

import dolfinx_saddles as ds
from dolfinx_saddles.adaptivity.adaptor import MeshAdaptor
from dolfinx_saddles.algebra.petsc_options import PetscOptions
from dolfinx_saddles.algorithms.adaptive import AdaptiveRun
from dolfinx_saddles.algorithms.saddle import find_saddle
from dolfinx_saddles.core.states import l2_norm, random_variation
from dolfinx_saddles.discretization.elements import forms
from dolfinx_saddles.discretization.factory import discretize
from dolfinx_saddles.discretization.spectral.functional import Spectral
from dolfinx_saddles.energy.expressions import multiplied_out


@pytest.fixture(params=["elements", "spectral"])
def functional(request):
    problem, options = sine_gordon(6, 6, SELF, degree=3), PetscOptions.read("test_")
    return (
        discretize(problem, options)
        if request.param == "elements"
        else Spectral(problem, 20, options)
    )


def hill(x):
    return np.sin(x[0]) * np.sin(x[1])


def test_derivatives_and_solves_are_consistent(functional):
    x = functional.state(hill, "x") + random_variation(functional, 1)
    v = random_variation(functional, 2)
    h = 1e-5
    slope = (functional.value(x + h * v) - functional.value(x - h * v)) / (2 * h)
    change = (functional.gradient(x + h * v) - functional.gradient(x - h * v)) / (2 * h)
    assert functional.gradient(x) @ v == pytest.approx(slope, rel=1e-6)
    assert functional.metric.dual_norm(functional.hessian(x) @ v - change) < 1e-8
    assert functional.metric.norm(functional.linearized(x)(change) - v) < 1e-2


def test_fields_and_norms(functional):
    x = functional.state(hill, "x")
    assert l2_norm(functional, x) == pytest.approx(np.pi / 2, rel=1e-3)
    assert functional.norm(x) == pytest.approx(np.pi / 2**0.5, rel=1e-3)
    assert functional.space.peak(x) == pytest.approx(
        np.abs(hill(functional.space.nodes)).max(), rel=1e-9
    )
    squared = functional.space.multiplied(x, hill(functional.space.nodes))
    assert l2_norm(functional, squared - functional.state(lambda p: hill(p) ** 2, "x")) < 1e-6
    np.testing.assert_allclose(
        functional.symmetry.smoothed(functional.mass @ x) * (1 + 4 * np.pi**2), x, atol=1e-2
    )


def test_eigenvalues_and_their_count(functional):
    hessian = functional.hessian(functional.state(0.0, "x"))
    values, modes = hessian.eigenpairs(4)
    np.testing.assert_allclose(values, [-4, -1, -1, 2], atol=1e-2)
    assert [hessian.inertia(shift) for shift in (-5, -2, 0, 3)] == [0, 1, 3, 4]
    assert (hessian.error_bounds(values, modes) < np.abs(values)).all() and hessian.counted


def test_saddle_dynamics(functional):
    run = AdaptiveRun(functional, functional.state(0.0, "x"), MeshAdaptor(functional.problem), "")
    w = find_saddle(run, 1, 300)
    assert (w.row.energy, w.morse.index) == (pytest.approx(-1.18182226, rel=1e-2), 1)


def test_whole_powers_become_products_and_keep_their_values():
    def potential(u, x):
        return u**3 + u**4.0 + (1 + u**5) ** 7 + u**17 + (2 + u) ** 3.5 + u**-3

    problem, c, h = ds.Problem(mesh.create_unit_interval(SELF, 3), potential), -0.8, 1e-4
    functional = discretize(problem, PetscOptions.read("test_"))
    x, one = functional.state(c, "x"), functional.state(1.0, "one")
    below, at, above = (potential(c + step, None) for step in (-h, 0, h))
    assert functional.value(x) == pytest.approx(at, rel=1e-13)
    assert functional.gradient(x) @ one == pytest.approx((above - below) / (2 * h), rel=1e-5)
    assert functional.hessian(x) @ one @ one == pytest.approx(
        (above - 2 * at + below) / h**2, rel=1e-5
    )
    form = multiplied_out(forms.potential_energy(problem.terms.density))
    assert {float(p.ufl_operands[1]) for p in extract_type(form, Power)} == {-3, 2, 3.5, 17}
