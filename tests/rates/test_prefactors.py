"""Prefactors against reference values, exact formulas and dense computations."""

from itertools import chain, islice

import basix.ufl
import numpy as np
import pytest
import ufl
from dense_rates import no_flux_prefactor, periodic_nucleus, tilted, uniform_prefactor
from dolfinx import fem, mesh
from examples import WORLD, line, square

import dolfinx_saddles as ds
from dolfinx_saddles.rates import limit

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]

COLD = 1e-3
ELEMENTS_AND_SERIES = pytest.mark.parametrize("spectral", [None, 48])


def assert_prefactor(rate, exact, slack=1e-4):
    """The error is below 1%, and no larger than its estimate."""
    assert rate.error <= 0.01
    assert rate.prefactor == pytest.approx(exact, rel=min(rate.error + slack, 0.01))


@ELEMENTS_AND_SERIES
@pytest.mark.parametrize(
    ("length", "h", "barrier", "prefactor"),
    [(2, 0, 0.5, 0.57628175), (5, 0, 0.932981124, 0.25913), (12, 0.1, 0.568944630, 0.53537)],
)
@pytest.mark.chatty
def test_the_double_well_on_an_interval(length, h, barrier, prefactor, spectral):
    problem = ds.Problem(line(6 * length, 0, length), tilted(h))
    rate = ds.rate(ds.transition(problem, 1.0, -1.0, spectral=spectral), 0.01)
    assert_prefactor(rate, prefactor)
    assert rate.barrier == pytest.approx(barrier, abs=max(rate.barrier_error, 1e-8))
    assert rate.value == pytest.approx(prefactor * np.exp(-barrier / 0.01), rel=0.01)


@pytest.mark.parametrize(
    ("sides", "cutoff", "degree", "spectral"),
    [
        ((2, 1.5), 10, 1, None),
        ((2.8, 1), 100, 2, None),
        ((2, 1.5), 100, 1, 16),
        pytest.param((1, 1.2, 1.5), 10, 1, 8, marks=pytest.mark.costly),
        pytest.param((1, 1.2, 1.5), 10, 1, None, marks=pytest.mark.slow),
    ],
)
@pytest.mark.chatty
def test_a_uniform_saddle_in_a_box(sides, cutoff, degree, spectral):
    create = mesh.create_rectangle if len(sides) == 2 else mesh.create_box
    domain = create(WORLD, [0 * np.array(sides), sides], [4] * len(sides))
    path = ds.transition(ds.Problem(domain, tilted(0), degree=degree), 1, -1, spectral=spectral)
    rate = ds.rate(path, 0.02, cutoff=cutoff)
    assert_prefactor(rate, uniform_prefactor(sides, cutoff))
    assert rate.barrier == pytest.approx(np.prod(sides) / 4)


def test_a_refined_transition_and_a_cutoff_in_1d():
    path = ds.transition(ds.Problem(line(8, 0, 5), tilted(0), degree=2), 1, -1, tol=1e-3)
    assert_prefactor(ds.rate(path, COLD), 0.25913)
    path = ds.transition(ds.Problem(line(8, 0, 2), tilted(0)), 1, -1)
    assert_prefactor(ds.rate(path, COLD, cutoff=5, tol=1e-4), uniform_prefactor([2], 5), 1e-6)


def half_wave(sign):
    return lambda x: sign * 0.7 * np.cos(np.pi * x[0] / 4)


@ELEMENTS_AND_SERIES
@pytest.mark.parametrize("conserved", [False, True])
@pytest.mark.parametrize("mobility", [3.0, "varying"])
@pytest.mark.chatty
def test_a_fixed_mean_and_a_mobility(spectral, conserved, mobility):
    problem = ds.Problem(line(24, 0, 4), tilted(0), mean=0.0)
    path = ds.transition(problem, half_wave(1), half_wave(-1), spectral=spectral)
    exact = ds.newton(problem, path.minima[0], spectral=48)

    def m(u, x):
        return 3.0 + 0 * x[0] if mobility == 3.0 else 1 + x[0] + u**2

    def parts(x, k, table):
        laplace, ones = table * k**2 @ table.T, np.ones(len(x))
        slopes = np.sin(np.outer(x, k)) * k * np.sqrt(2 / len(x))
        onsager = np.diag(m(0, [x]))
        if conserved:
            onsager = table @ slopes.T @ onsager @ slopes @ table.T
        minimum = laplace + np.diag(3 * exact(x[None]) ** 2 - 1)
        return minimum, laplace - np.diag(ones), onsager, (ones, ones)

    rate = ds.rate(path, COLD, conserved=conserved, mobility=3.0 if mobility == 3.0 else m)
    assert_prefactor(rate, no_flux_prefactor(4, parts, 160), 1e-3)


@ELEMENTS_AND_SERIES
@pytest.mark.parametrize("mobility", [[[2, 0.5], [0.5, 1]], (2, np.inf)])
@pytest.mark.chatty
def test_two_components_with_a_mobility_matrix(spectral, mobility):
    def potential(u, x):
        return tilted(0)(u[0], x) + (u[1] - u[0] / 2) ** 2 / 2

    problem = ds.Problem(line(12, 0, 2), potential, components=2)
    path = ds.transition(problem, (1, 0.5), (-1, -0.5), spectral=spectral)
    matrix = np.array(mobility) if np.ndim(mobility) == 2 else np.diag([2, 1e6])

    def parts(x, k, table):
        def hessian(curvature):
            local = [[curvature + 0.25, -0.5], [-0.5, 1]]
            return np.kron(np.eye(2), np.diag(k**2)) + np.kron(local, np.eye(len(k)))

        return hessian(2), hessian(-1), np.kron(matrix, np.eye(len(k))), ([], [])

    assert_prefactor(ds.rate(path, COLD, mobility=mobility), no_flux_prefactor(2, parts, 80), 1e-3)


@ELEMENTS_AND_SERIES
@pytest.mark.chatty
def test_a_nonlinear_constraint(spectral):
    # On the sphere ∫ u² = 1, the Rayleigh quotient's minima are ± the first cosine, and its lowest
    # saddles ± the second. The eigenvalues on the tangent spaces are the gaps between the others.
    constraints = {"norm": (lambda u, x: u**2, 1.0)}
    problem = ds.Problem(line(16, 0, np.pi), lambda u, x: 0 * u, constraints=constraints)
    through = {"guess": lambda x: np.cos(x[0]), "spectral": spectral}
    rate = ds.rate(ds.transition(problem, 1.0, -1.0, **through), COLD)
    # The product of n² / (n² - 1) from n = 2 on is 2.
    assert_prefactor(rate, np.sqrt(2) / (2 * np.pi))
    assert rate.barrier == pytest.approx(0.5, rel=1e-4)


@pytest.mark.chatty
def test_a_wall_in_a_field_of_unit_length_has_the_rate_of_its_angle():
    domain, field = line(30, 0, 6), 0.2

    def direction(angle):
        return lambda x: np.array([np.cos(angle(x)), np.sin(angle(x))])

    def wall(x):
        return np.pi / 2 + 0.8 * np.cos(np.pi * x[0] / 6)

    vector = ds.Problem(
        domain, lambda m, x: m[1] ** 2 / 2 + field * m[0], components=2, unit_length=True
    )
    angle = ds.Problem(domain, lambda t, x: ufl.sin(t) ** 2 / 2 + field * ufl.cos(t))
    path = ds.transition(vector, (1, 0), (-1, 0), guess=direction(wall))
    exact = ds.rate(ds.transition(angle, 0.0, np.pi, spectral=48), COLD, tol=1e-4)
    assert_prefactor(ds.rate(path, COLD), exact.prefactor)


@pytest.mark.chatty
def test_a_uniaxial_magnet_has_browns_rate():
    length, temperature = 1.0, 0.01
    problem = ds.Problem(
        line(8, 0, length), lambda m, x: -(m[2] ** 2) / 2, components=3, unit_length=True
    )
    rate = ds.rate(ds.transition(problem, (0, 0, 1), (0, 0, -1), guess=(1, 0, 0)), temperature)
    # Brown's rate for one spin, times the factor of the spin waves.
    waves = np.sinh(length) / length / np.sqrt(np.sin(length) / length)
    assert rate.zero_modes == (0, 1)
    assert_prefactor(rate, np.sqrt(length / (2 * np.pi * temperature)) * waves)


@pytest.mark.parametrize("spectral", [None, 64])
@pytest.mark.chatty
def test_a_nucleus_on_a_ring(spectral):
    length, temperature = 16.0, 0.02
    problem = ds.Problem(line(64, 0, length), tilted(0.15), periodic=(0,), degree=2)
    path = ds.transition(problem, 1.0, -1.0, spectral=spectral)
    saddle, well = ds.newton(problem, path.saddle, spectral=96), path.minima[0]([[0.0]])[0]
    rate = ds.rate(path, temperature)
    assert rate.zero_modes == (0, 1)
    assert_prefactor(rate, periodic_nucleus(saddle, well, length, temperature, 1, 301), 1e-3)


@pytest.mark.parametrize("spectral", [pytest.param(None, marks=pytest.mark.slow), 32])
@pytest.mark.costly
def test_a_nucleus_in_a_periodic_square(spectral):
    length, temperature, cutoff = 14.0, 0.05, 3.0
    problem = ds.Problem(square(16, 0, length), tilted(0.25), periodic=(0, 1), degree=2)
    path = ds.transition(problem, 1.0, -1.0, spectral=spectral)
    saddle, well = ds.newton(problem, path.saddle, spectral=48), path.minima[0]([[0], [0]])[0]
    rate = ds.rate(path, temperature, cutoff=cutoff)
    assert rate.zero_modes == (0, 2)
    exact = periodic_nucleus(saddle, well, length, temperature, 2, 25, cutoff)
    assert_prefactor(rate, exact, 5e-3)


@pytest.mark.costly
def test_a_nucleus_on_a_coarse_periodic_mesh():
    """Its singular Hessian delays pivots on multigrid's coarsest level, most of all on 3 ranks."""
    problem = ds.Problem(square(12, 0, 14), tilted(0.25), periodic=(0, 1))
    path = ds.transition(problem, 1.0, -1.0)
    saddle, well = ds.newton(problem, path.saddle, spectral=48), path.minima[0]([[0], [0]])[0]
    exact = periodic_nucleus(saddle, well, 14, 0.05, 2, 25, 3.0)
    assert_prefactor(ds.rate(path, 0.05, cutoff=3.0), exact, 5e-3)


@pytest.mark.chatty
def test_a_zero_mode_that_only_coarse_levels_have(monkeypatch):
    """The extrapolation starts again, with the same result as without those levels."""

    def ring(depth):
        def potential(u, x):
            return tilted(0.15)(u, x) + depth * ufl.cos(np.pi * x[0] / 8) * u

        return ds.Problem(line(64, 0, 16), potential, periodic=(0,), degree=2)

    path = ds.transition(ring(-0.002), 1.0, lambda x: 1 - 2 / np.cosh((x[0] - 8) / 4) ** 2)
    pinned, free, levels = ds.rate(path, 1e-4), ring(0.0), limit.levels

    def free_at_first(problem, *others):
        return chain(islice(levels(free, *others), 2), levels(problem, *others))

    monkeypatch.setattr(limit, "levels", free_at_first)
    rate = ds.rate(path, 1e-4)
    assert rate.zero_modes == (0, 0)
    assert rate.prefactor == pytest.approx(pinned.prefactor, rel=0.01)


@pytest.mark.costly
def test_the_error_of_a_barrier_at_a_reentrant_corner():
    """Uniform refinement has a lower order there than adaptive refinement, the reference."""
    whole = square(8, 0, 1.6)
    kept = mesh.locate_entities(whole, 2, lambda x: np.minimum(x[0], x[1]) < 0.8 + 1e-9)
    corner = mesh.locate_entities(whole, 2, lambda x: np.minimum(x[0], x[1]) > 0.8 - 1e-9)
    domain = mesh.create_submesh(whole, 2, np.setdiff1d(kept, corner))[0]
    problem = ds.Problem(domain, lambda u, x: 25 * tilted(0)(u, x), degree=2, dirichlet=0.0)
    path = ds.transition(problem, 1.0, -1.0)
    top, low = (ds.newton(problem, point, tol=3e-3) for point in (path.saddle, path.minima[0]))
    with pytest.warns(UserWarning, match="A barrier has the estimated error"):
        rate = ds.rate(path, 0.02, cutoff=100)
    error = abs(rate.barrier - (top.energy - low.energy))
    assert error < rate.barrier_error < 10 * error


@ELEMENTS_AND_SERIES
@pytest.mark.chatty
def test_second_derivatives(spectral):
    def potential(u, x):
        return u.dx(0).dx(0) ** 2 / 20 + tilted(0)(u, x)

    problem = ds.Problem(line(8, 0, 2), potential, degree=3, normal_derivative=0.0)
    rate = ds.rate(ds.transition(problem, 1.0, -1.0, spectral=spectral), COLD)
    assert_prefactor(rate, uniform_prefactor([2], None, lambda k2: k2 + k2**2 / 10))


@ELEMENTS_AND_SERIES
@pytest.mark.chatty
def test_a_long_range_term(spectral):
    problem = ds.Problem(line(16, 0, 2), tilted(0), long_range=3.0)
    rate = ds.rate(ds.transition(problem, 1.0, -1.0, spectral=spectral), COLD)
    exact = uniform_prefactor([2], None, lambda k2: k2 + 3 / np.where(k2 > 0, k2, np.inf))
    assert_prefactor(rate, exact)


@pytest.mark.costly
def test_a_form_and_one_with_a_dual_field():
    domain = line(12, 0, 2)
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    plain = ds.Problem.from_form((u.dx(0) ** 2 / 2 + tilted(0)(u, None)) * ufl.dx, u)
    assert_prefactor(ds.rate(ds.transition(plain, 1.0, -1.0), COLD), 0.57628175)

    element = basix.ufl.element("Lagrange", "interval", 1)
    w = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element([element, element])))
    v, q = ufl.split(w)
    # The maximum over q adds v² / 2, which restores the double well.
    density = v.dx(0) ** 2 / 2 + tilted(0)(v, None) - v**2 / 2 + q * v - q**2 / 2
    path = ds.transition(ds.Problem.from_form(density * ufl.dx, w, dual=[1]), (1, 1), (-1, -1))
    assert_prefactor(ds.rate(path, COLD, cutoff=5), uniform_prefactor([2], 5))
    with pytest.raises(ValueError, match="dual fields needs a cutoff"):
        ds.rate(path, COLD)
