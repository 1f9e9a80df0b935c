"""UFL expressions and series, against NumPy."""

import basix.ufl
import numpy as np
import pytest
import scipy.special
import ufl
from numpy.polynomial import legendre
from unit_boxes import interpolant, unit_box

from dolfinx_saddles.geometry import series
from dolfinx_saddles.geometry.pointwise import Pointwise
from dolfinx_saddles.geometry.series import COSINE, FOURIER, LEGENDRE, Series

DOMAIN = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
U = ufl.Coefficient(ufl.FunctionSpace(DOMAIN, basix.ufl.element("Lagrange", "triangle", 1)))
X, K = ufl.SpatialCoordinate(DOMAIN), ufl.Constant(DOMAIN)
VARIABLE = ufl.variable(X)


@pytest.mark.parametrize(
    ("expression", "formula"),
    [
        (K * U**4 - U**3 / 3 + U**2.5, lambda u, x: 1.5 * u**4 - u**3 / 3 + u**2.5),
        (U**2 * ufl.exp(U**2) + U**2, lambda u, x: u**2 * np.exp(u**2) + u**2),
        (ufl.ln(U) * ufl.tanh(X[1]), lambda u, x: np.log(u) * np.tanh(x[1])),
        (ufl.atan2(U, X[0]), lambda u, x: np.arctan2(u, x[0])),
        (ufl.bessel_J(1, U) + ufl.erf(U), lambda u, x: scipy.special.j1(u) + scipy.special.erf(u)),
        (
            ufl.conditional(ufl.And(U > 0.5, X[0] < 0), abs(X[1]), ufl.max_value(U, X[1])),
            lambda u, x: np.where((u > 0.5) & (x[0] < 0), abs(x[1]), np.maximum(u, x[1])),
        ),
        (
            ufl.outer(X, X) + U * ufl.Identity(2),
            lambda u, x: x[:, None] * x + u * np.eye(2)[:, :, None, None],
        ),
        (ufl.diff(VARIABLE[0] * VARIABLE[1] ** 2, VARIABLE), lambda u, x: x[1] * [x[1], 2 * x[0]]),
        (ufl.as_vector([K, 2.0]), lambda u, x: [1.5 + 0 * u, 2 + 0 * u]),
    ],
)
def test_pointwise_agrees_with_numpy_and_leaves_its_inputs(expression, formula):
    random = np.random.default_rng(0)
    u, x = random.uniform(0.1, 1, (4, 5)), random.standard_normal((2, 4, 5))
    inputs, function = {U: u.copy(), X: x.copy(), K: 1.5}, Pointwise(expression)
    for _ in range(2):
        values = function(inputs, u.shape)
        np.testing.assert_allclose(values, formula(u, x), rtol=1e-12)
        values[...] = np.nan


def test_pointwise_takes_a_terminal_as_zero_and_refuses_gradients():
    assert Pointwise(ufl.cos(U) + K, zeros=[U])({K: 2.0}, ()) == 3
    with pytest.raises(ValueError, match="Grad cannot be evaluated"):
        Pointwise(U.dx(0))


@pytest.mark.parametrize("kind", [LEGENDRE, COSINE, FOURIER])
def test_a_basis_is_orthogonal_and_has_its_derivatives(kind):
    points, weights = legendre.leggauss(40)
    s, size = (points + 1) / 2, 7
    values = series.table(kind, size, s)
    squares = 1 / (2 * np.arange(size) + 1) if kind == LEGENDRE else np.ones(size)
    np.testing.assert_allclose(values.T * weights / 2 @ values, np.diag(squares), atol=1e-13)
    differences = (series.table(kind, size, s + 1e-6) - series.table(kind, size, s - 1e-6)) / 2e-6
    np.testing.assert_allclose(series.table(kind, size, s, order=1), differences, atol=1e-6)


def product_series():
    """A series with one term on (1, 3) × (0, 1) × (-2, 2), and that term as a function of x."""
    coefficients = np.zeros((4, 5, 5))
    coefficients[2, 3, 4] = 1.5

    def formula(x):
        waves = np.cos(3 * np.pi * x[1]) * -np.sin(np.pi * (x[2] + 2))
        return 1.5 * (3 * (x[0] - 2) ** 2 - 1) * waves

    box = np.array([[1.0, 0, -2], [3, 1, 2]])
    return Series(box, coefficients, (LEGENDRE, COSINE, FOURIER)), formula


def test_a_series_at_scattered_points_and_on_a_grid():
    field, formula = product_series()
    low, high = field.box[:, :, None]
    scattered = low + (high - low) * np.random.default_rng(1).random((3, 50))
    np.testing.assert_allclose(field(scattered), formula(scattered), atol=1e-12)

    lines = [np.linspace(0, 1, n) for n in (4, 5, 6)]
    grid = low + (high - low) * np.reshape(np.meshgrid(*lines, indexing="ij"), (3, -1))
    np.testing.assert_allclose(field(grid), formula(grid), atol=1e-12)
    np.testing.assert_allclose(field.on(lines).ravel(), formula(grid), atol=1e-12)
    gradient = [formula(grid + 1e-30j * step[:, None]).imag * 1e30 for step in np.eye(3)]
    np.testing.assert_allclose(field.gradient_on(lines).reshape(3, -1), gradient, atol=1e-11)
    assert field.largest() == pytest.approx(3, rel=0.06)
    with pytest.raises(ValueError, match="outside the box"):
        field(high + 1e-6)


@pytest.mark.parallel
def test_a_function_loses_its_series_on_all_ranks_when_one_changes_it():
    u, field = interpolant(unit_box("interval"), lambda x: x[0]), product_series()[0]
    assert series.series_of(u) is None
    assert series.series_of(series.attach_series(u, field)) is field
    u.x.array[0] += u.function_space.mesh.comm.rank == 0
    assert series.series_of(u) is None
