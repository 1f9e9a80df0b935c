"""Series for gradient terms and variable coefficients, against exact solutions and elements."""

import numpy as np
import pytest
import ufl
from examples import bump, line, square

import dolfinx_saddles as ds

pytestmark = pytest.mark.parallel


def slope_squared(u):
    return ufl.inner(ufl.grad(u), ufl.grad(u))


def test_scherks_surface():
    def exact(x):
        return np.log(np.cos(2 * x[1] - 1) / np.cos(2 * x[0] - 1)) / 2

    problem = ds.Problem(
        square(4), lambda u, x: ufl.sqrt(1 + slope_squared(u)), diffusion=0, dirichlet=exact
    )
    points = np.random.default_rng(0).random((2, 20))
    np.testing.assert_allclose(ds.minimize(problem, spectral=32)(points), exact(points), atol=1e-9)


def test_a_variable_diffusion_has_eulers_eigenvalues():
    problem = ds.Problem(line(4, 1, np.e), lambda u, x: 0 * u, diffusion=lambda x: x[0] ** 2)
    exact = 0.25 + (np.pi * np.arange(1, 4)) ** 2
    for changes, values in ({}, [0, *exact[:2]]), ({"dirichlet": 0.0}, exact):
        found = ds.spectrum(problem.replace(**changes), 0.0, 3, spectral=24)
        np.testing.assert_allclose(found.values, values, rtol=1e-10, atol=1e-9)


def test_a_natural_condition_that_cosines_lack():
    """The energy ½ (u' - 1)² + ½ u² has u' = 1 at both ends."""
    problem = ds.Problem(line(4, -1, 1), lambda u, x: -u.dx(0), reaction=1.0)
    w = ds.minimize(problem, spectral=16)
    assert w.energy == pytest.approx(-np.tanh(1), rel=1e-12)


@pytest.mark.parametrize("conditions", [{"dirichlet": 0.0}, {"periodic": (0, 1)}], ids=str)
def test_the_levels_of_a_rotating_oscillator(conditions):
    """They are 2n + |m| + 1 - Ω m, each twice, as the real and the imaginary part."""

    def potential(u, x):
        turned = x[0] * u.dx(1) - x[1] * u.dx(0)
        return -0.3 * (u[0] * turned[1] - u[1] * turned[0]) / 2

    options = {"diffusion": 0.5, "reaction": lambda x: ufl.dot(x, x) / 2, "components": 2}
    problem = ds.Problem(square(4, -6.5, 6.5), potential, **options, **conditions)
    values = ds.spectrum(problem, 0.0, 6, spectral=44).values
    np.testing.assert_allclose(values, np.repeat([1, 1.7, 2.3], 2), rtol=1e-6)


CASES = {
    "a full diffusion matrix": (
        {"diffusion": [[1, 0.3], [0.3, 0.5]], "reaction": lambda x: 1 + x[1]},
        lambda u, x: u**4 / 4 - ufl.cos(3 * x[0]) * u,
    ),
    "a constraint on the gradient": (
        {"dirichlet": 0.0, "constraints": {"c": (lambda u, x: slope_squared(u), 0.01)}},
        lambda u, x: u**4 - u,
    ),
    "a thin film": (
        {"diffusion": 0, "normal_derivative": 0, "mean": 0.0},
        lambda u, x: (slope_squared(u) - 1) ** 2 / 4 + 0.02 * ufl.div(ufl.grad(u)) ** 2,
    ),
    "a variable bending stiffness": (
        {"diffusion": 0, "normal_derivative": 0},
        lambda u, x: (
            (2 + ufl.cos(np.pi * x[0])) * (u + ufl.div(ufl.grad(u)) / 10) ** 2 - u**2 + u**4
        ),
    ),
}


@pytest.mark.chatty
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", CASES)
def test_a_series_agrees_with_elements(name):
    options, potential = CASES[name]
    problem = ds.Problem(square(8), potential, degree=4, **options)
    series = ds.minimize(problem, lambda x: bump(x) + np.cos(np.pi * x[0]), spectral=32)
    elements = ds.newton(problem, series)
    assert series.energy == pytest.approx(elements.energy, abs=elements.estimate**2 / 8)
    assert (series.index, series.nullity) == (elements.index, elements.nullity) == (0, 0)
    assert series.eigenvalues[0] == pytest.approx(elements.eigenvalues[0], rel=2e-3)


def test_a_nonlinear_diffusion_flows_alike_on_both():
    problem = ds.Problem(line(40), lambda u, x: u**2 * slope_squared(u), degree=3, mean=0.0)
    points = np.linspace(0, 1, 7)[None]
    series, elements = (
        ds.GradientFlow(problem, lambda x: np.cos(np.pi * x[0]), spectral=n).run(0.02)(points)
        for n in (24, None)
    )
    np.testing.assert_allclose(series, elements, atol=3e-4)


def test_the_sav_scheme_refuses_them():
    with pytest.raises(ValueError, match="GradientFlow takes any"):
        ds.SAVFlow(ds.Problem(line(4), lambda u, x: u.dx(0) ** 4), 0.0, dt=1.0, spectral=8)


def test_a_coefficient_with_a_kink():
    problem = ds.Problem(
        line(64), lambda u, x: -u, reaction=lambda x: 1 + abs(x[0] - 0.5), degree=2
    )
    series, elements = ds.minimize(problem, spectral=16), ds.minimize(problem)
    assert series.energy == pytest.approx(elements.energy, rel=1e-3)
