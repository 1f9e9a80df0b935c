"""What `rate` refuses or warns of, and how its result prints and is stored."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dense_rates import tilted
from examples import line, square

import dolfinx_saddles as ds

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.costly,
    pytest.mark.filterwarnings("error::UserWarning"),
]


def switching(length, spectral=None, **options):
    problem = ds.Problem(line(12, 0, length), tilted(0), **options)
    return ds.transition(problem, 1.0, -1.0, spectral=spectral)


@pytest.fixture(scope="module")
def path():
    return switching(2)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"temperature": 0}, ValueError, "temperature must be positive"),
        ({"temperature": np.nan}, ValueError, "temperature must be finite"),
        ({"temperature": "cold"}, TypeError, "temperature must be a real number"),
        ({"cutoff": -1}, ValueError, "cutoff must be positive"),
        ({"cutoff": 0.5}, ValueError, "must exceed the modulus"),
        ({"mobility": 0}, ValueError, "mobility must be positive"),
        ({"conserved": True}, ValueError, "mean="),
        ({"cell_limit": 12}, ds.ConvergenceError, "has not converged"),
    ],
)
def test_bad_arguments(path, arguments, error, message):
    with pytest.raises(error, match=message):
        ds.rate(path, **{"temperature": 0.05} | arguments)


def test_results_of_other_kinds(path):
    with pytest.raises(TypeError, match="must be a Transition"):
        ds.rate(path.saddle, 0.1)
    with pytest.raises(TypeError, match="must be a Landscape"):
        ds.rate_matrix(path, 0.1)


def test_two_dimensions_need_a_cutoff():
    path = ds.transition(ds.Problem(square(3), tilted(0)), 1.0, -1.0)
    with pytest.raises(ValueError, match="needs a cutoff.*diverges"):
        ds.rate(path, 0.01)


def test_moduli_that_depend_on_the_state_need_one_in_1d():
    problem = ds.Problem(line(8, 0, 2), lambda u, x: tilted(0)(u, x) + (u * u.dx(0)) ** 2 / 2)
    path = ds.transition(problem, 1.0, -1.0)
    with pytest.raises(ValueError, match="needs a cutoff"):
        ds.rate(path, 0.01)
    # Both states are constant, with the diffusions 2 and 1.
    k2 = (np.pi / 2 * np.arange(10**6)) ** 2
    ratios = (2 * k2 + 2) * (k2 + 9) / (abs(k2 - 1) * (2 * k2 + 12))
    rate = ds.rate(path, 0.01, cutoff=10)
    assert rate.prefactor == pytest.approx(np.sqrt(ratios.prod()) / (2 * np.pi), rel=rate.error)


def test_such_moduli_have_no_rate_in_2d():
    def potential(u, x):
        return tilted(0)(u, x) + u**2 * ufl.grad(u) ** 2 / 100

    path = ds.transition(ds.Problem(square(3), potential), 1.0, -1.0)
    with pytest.raises(ValueError, match="No cutoff is enough"):
        ds.rate(path, 0.01, cutoff=10)


@pytest.mark.parametrize("spectral", [None, 32])
def test_the_mobility_must_have_the_symmetry_of_the_zero_modes(spectral):
    problem = ds.Problem(line(40, 0, 12), tilted(0.2), periodic=(0,))
    path = ds.transition(problem, 1.0, -1.0, spectral=spectral)
    with pytest.raises(ValueError, match="varies along its orbit"):
        ds.rate(path, 0.01, mobility=lambda u, x: 2 + ufl.cos(np.pi * x[0] / 6))
    slow, fast = (ds.rate(path, 0.01, mobility=m) for m in (1, lambda u, x: 1 + u**2))
    assert 1 < fast.value / slow.value < 2


def test_so_must_a_mobility_matrix():
    problem = ds.Problem(line(4), lambda u, x: u**2 * (1 - u**2) ** 2, components=2)
    path = ds.transition(problem, (0, 0), (1, 0))
    with pytest.raises(ValueError, match="varies along its orbit"):
        ds.rate(path, 0.001, mobility=(1, 10))


def test_two_soft_modes_add_up():
    # The integral of Berglund and Gentz shows the law to be 1.6 times too fast here.
    with pytest.warns(UserWarning, match="too near zero"):
        ds.rate(switching(6.1, 16, periodic=(0,)), 0.01)


def test_a_kink_whose_eigenvalue_only_finer_meshes_resolve():
    problem = ds.Problem(line(72, 0, 9), tilted(0), degree=2)
    rates = [ds.rate(ds.transition(problem, 1, -1, spectral=n), 1e-5) for n in (None, 64)]
    assert rates[0].prefactor == pytest.approx(rates[1].prefactor, rel=0.01)


def test_a_barrier_whose_error_matters():
    with pytest.warns(UserWarning, match="A barrier has the estimated error"):
        rate = ds.rate(switching(5), 1e-6)
    assert rate.barrier == pytest.approx(0.932981124, abs=rate.barrier_error)


def test_a_limit_on_the_cells_leaves_a_larger_error_and_a_warning(path):
    with pytest.warns(UserWarning, match="above tol=0.0001"):
        rate = ds.rate(path, 0.05, tol=1e-4, cell_limit=30)
    assert rate.prefactor == pytest.approx(0.57628175, rel=rate.error)


def test_a_low_barrier(path):
    with pytest.warns(UserWarning, match="only 2 times the temperature"):
        ds.rate(path, 0.25)
    assert ds.rate(path, 0.15).value > 0


@pytest.mark.parametrize("length", [3.13, 3.16])
def test_an_eigenvalue_near_zero_needs_a_low_temperature(length):
    path = switching(length, spectral=16)
    with pytest.warns(UserWarning, match="too near zero for the temperature"):
        ds.rate(path, 0.02)
    assert ds.rate(path, 1e-5).error <= 0.01


def test_a_bifurcation_is_refused():
    path = switching(3.0, spectral=16)
    problem = ds.Problem(line(12, 0, np.pi), tilted(0))
    saddle, minimum = (ds.newton(problem, u, spectral=16) for u in (0.0, 1.0))
    with pytest.raises(ValueError, match="near zero that no symmetry explains"):
        ds.rate(replace(path, saddle=saddle, saddles=[], minima=[minimum], problem=problem), 0.01)


def test_a_path_through_a_further_minimum():
    problem = ds.Problem(line(4), lambda u, x: -ufl.cos(u))
    with pytest.raises(ValueError, match="rate_matrix"):
        ds.rate(ds.transition(problem, 0.0, 4 * np.pi), 0.1)


def test_bounds_matter_only_where_they_are_active():
    assert ds.rate(switching(2, bounds=(-3, 3)), 0.05).prefactor == pytest.approx(0.57628, 1e-3)
    problem = ds.Problem(line(8, 0, 2), lambda u, x: -(u**2) / 2, bounds=(-1, 1))
    with pytest.raises(ValueError, match="bound is active"):
        ds.rate(ds.transition(problem, 1.0, -1.0), 0.05)


def test_a_component_that_cannot_move():
    problem = ds.Problem(line(4), lambda u, x: tilted(0)(u[0], x) + u[1] ** 2, components=2)
    with pytest.raises(ValueError, match="positive definite mobility"):
        ds.rate(ds.transition(problem, (1, 0), (-1, 0)), 0.01, mobility=(1, 0))


def test_a_tiny_rate_keeps_its_logarithm(path):
    rate = ds.rate(path, 1e-4)
    assert rate.value == 0
    assert rate.log_value == pytest.approx(np.log(0.57628175) - 5000, abs=1e-3)
    assert "1.942e-2172" in str(rate)


def test_the_parts_are_printed_and_multiply_to_the_rate(path):
    rate = ds.rate(path, 0.05, mobility=3)
    assert rate.growth_rate == pytest.approx(3)
    parts = rate.growth_rate / (2 * np.pi) * np.exp(rate.log_determinant_ratio / 2)
    assert rate.value == pytest.approx(parts * np.exp(-rate.barrier / 0.05))
    assert all(word in str(rate) for word in ("barrier", "prefactor", "growth", "determinant"))


@pytest.mark.parametrize("spectral", [None, 16])
def test_a_rate_and_its_transition_are_stored(shared_path, spectral):
    path = switching(2, spectral)
    rate, file = ds.rate(path, 1e-4, cutoff=7), shared_path / "result.h5"
    ds.save(file, rate)
    assert ds.load(file) == ds.load(file, path.saddle.problem) == rate
    ds.save(file, path)
    again = ds.rate(ds.load(file, path.saddle.problem), 1e-4, cutoff=7)
    assert again.log_value == pytest.approx(rate.log_value, abs=1e-6)
    with pytest.raises(ValueError, match="needs the problem"):
        ds.rate(ds.load(file), 1e-4)
