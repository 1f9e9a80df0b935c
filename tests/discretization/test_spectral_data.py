"""`spectral` notices data that vary in x between the points of its grid, and only those."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from examples import double_well, line, square

import dolfinx_saddles as ds
from dolfinx_saddles.discretization.spectral import data

pytestmark = [pytest.mark.filterwarnings("error:.*does not resolve"), pytest.mark.parallel]

WIDTH = 0.005
# With spectral=16 the first lies midway between two grid points, and the second next to one.
CENTRES = (0.5, 0.52)


def peak(x, x0, width=WIDTH):
    return ufl.exp(-(((x[0] - x0) / width) ** 2)) / width


def well(u, x, x0):
    return u**2 / 2 + u**4 - 2 * u**2 * peak(x, x0)


def unresolved(category=UserWarning):
    return pytest.warns(category, match="spectral=16 does not resolve")


@pytest.mark.parametrize("cells", [2, 400])
@pytest.mark.parametrize("x0", CENTRES)
def test_a_narrow_well(x0, cells):
    problem = ds.Problem(line(cells), well, degree=2, parameters={"x0": x0})
    with unresolved():
        ds.newton(problem, 0.0, spectral=16)
    with unresolved():
        ds.spectrum(problem, 0.0, spectral=16)
    w = ds.newton(problem, 0.0, spectral=16, tol=1e-3)
    assert (w.index, w.nullity, w.counted) == (1, 0, True)
    assert w.eigenvalues[0] == pytest.approx(-12.5, abs=0.05)


@pytest.mark.parametrize("conditions", [{"dirichlet": 0.0}, {"periodic": (0,)}])
def test_a_narrow_well_with_other_functions(conditions):
    problem = ds.Problem(line(400), well, degree=2, parameters={"x0": 0.53}, **conditions)
    exact = ds.newton(problem, 0.0)
    with unresolved():
        ds.newton(problem, 0.0, spectral=16)
    w = ds.newton(problem, 0.0, spectral=16, tol=1e-3)
    assert w.index == exact.index == 1
    assert w.eigenvalues[0] == pytest.approx(exact.eigenvalues[0], abs=0.05)


@pytest.mark.parametrize(
    "potential",
    [
        lambda u, x: (1 + 1000 * (x[0] - 0.5) ** 2 - 4 * peak(x, 0.5)) * u**2 / 2,
        lambda u, x: ufl.conditional(abs(x[0] - 0.5) < WIDTH, -400 * u**2, u**2),
        lambda u, x: u**2 - 400 * ufl.exp(u**2 - ((x[0] - 0.5) / WIDTH) ** 2),
    ],
    ids=["in a trap", "square", "no factor"],
)
def test_other_wells_between_the_points(potential):
    with unresolved():
        ds.newton(ds.Problem(line(400), potential), 0.0, spectral=16)


def test_a_weak_well_leaves_no_wrong_sign():
    problem = ds.Problem(line(400), lambda u, x: (0.025 - 0.025 * peak(x, 0.5)) * u**2 / 2)
    rough = ds.newton(problem, 0.0, spectral=16)
    assert (rough.index, rough.nullity) == (0, 1)
    assert ds.newton(problem, 0.0, spectral=16, tol=1e-3).index == 1


@pytest.mark.parametrize("morse", [True, False])
def test_a_narrow_load(morse):
    def loaded(u, x):
        return -(ufl.max_value(1 - ((x[0] - 0.5) / 0.01) ** 2, 0) ** 2) * u * 15 / 0.16

    problem = ds.Problem(line(400), loaded, reaction=1.0)
    with unresolved():
        ds.newton(problem, 0.0, spectral=16, morse=morse)
    w = ds.newton(problem, 0.0, spectral=16, tol=1e-2, morse=morse)
    # Green's function of -u'' + u, since the load's integral is one.
    assert w(np.zeros((1, 1))) == pytest.approx(0.5 / np.sinh(0.5), rel=1e-2)


def test_a_flow_with_a_narrow_load():
    problem = ds.Problem(line(400), lambda u, x: u**2 / 2 - peak(x, 0.5) * u)
    with unresolved(RuntimeWarning):
        ds.SAVFlow(problem, 1.0, dt=0.01, spectral=16).run(0.2)


def test_a_parameter_that_lives_on_one_node():
    domain = square(96)
    depth = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    depth.interpolate(lambda x: 2 * 96**2 * np.isclose(x[:2], 0.5).all(axis=0))
    problem = ds.Problem(domain, lambda u, x, v: (1 - v) * u**2 / 2, parameters={"v": depth})
    with unresolved():
        ds.newton(problem, 0.0, spectral=16)


def test_data_that_no_grid_shows(monkeypatch):
    monkeypatch.setattr(data, "OPTIONS", data.DataOptions(max_points=64))
    problem = ds.Problem(line(400), well, parameters={"x0": 0.5})
    with pytest.raises(ds.ConvergenceError, match="narrow features"):
        ds.newton(problem, 0.0, spectral=16, tol=1e-3)


def test_a_graded_mesh_shows_a_well_that_is_narrower_than_its_mean_cell():
    rod = line(100, -1, 1)
    rod.geometry.x[:, 0] **= 5
    problem = ds.Problem(rod, lambda u, x: (1 - 4 * peak(x, 0.0, 2e-5)) * u**2 / 2)
    with unresolved():
        ds.newton(problem, 0.0, spectral=16)


@pytest.mark.parametrize("conditions", [{}, {"dirichlet": 0.0}])
@pytest.mark.parametrize("cells", [2, 40])
def test_smooth_data_need_no_more_modes(cells, conditions):
    def potential(u, x):
        return (1 + x[0] ** 2 + ufl.sin(3 * x[1])) * double_well(u, x)

    problem = ds.Problem(square(cells), potential, diffusion=0.1, **conditions)
    assert ds.newton(problem, 0.0, spectral=16, tol=1e-8).series.modes == 16
    ds.spectrum(problem, 0.0, spectral=16)
    ds.SAVFlow(problem, 0.5, dt=0.01, spectral=16).run(0.2)
