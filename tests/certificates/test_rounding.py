"""Meshes on which rounding could falsify a certificate, and the bounds that prevent it."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
from dolfinx import mesh
from examples import WORLD, lane_emden, line

import dolfinx_saddles as ds
from dolfinx_saddles.certificates import inertia
from dolfinx_saddles.certificates.simplices import Simplices

parallel = pytest.mark.parallel


def with_thin_cells(h, dim=1, angle=0.0):
    """The unit interval or square, with a cell or a column of cells of this width."""
    domain = line(17) if dim == 1 else mesh.create_unit_square(WORLD, 17, 6)
    x, lines = domain.geometry.x, np.sort(np.append(np.linspace(0, 1, 17), 0.375 + h))
    x[:, 0] = lines[np.rint(17 * x[:, 0]).astype(int)]
    x[:, :2] = x[:, :2] @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    return domain


def zero(domain, f, degree=1):
    """u = 0 has index 1 if f > 1, and K = 1 / |1 - f|."""
    problem = ds.Problem(
        domain,
        lambda u, x, k: -(u**4) / 4 - k * u**2 / 2,
        parameters={"k": f * domain.topology.dim * np.pi**2},
        dirichlet=0.0,
        degree=degree,
    )
    return ds.newton(problem, 0.0, morse=False)


@parallel
@pytest.mark.parametrize(("f", "degree"), [(0.998, 1), (1.002, 3)])
@pytest.mark.parametrize("h", [1e-6, 1e-10, 3e-12, 6e-13, 1e-13, 1e-14])
def test_a_tiny_cell_gives_a_true_certificate_or_is_named(h, f, degree):
    try:
        certificate = ds.certify(zero(with_thin_cells(h), f, degree))
    except ds.ConvergenceError as error:
        assert h < 1e-10 and "tiny or thin cell" in str(error)
    else:
        assert certificate.index == (f > 1)
        assert certificate.constants["inverse"] >= 1 / abs(1 - f)


@parallel
def test_slivers_are_bounded_or_refused():
    certificate = ds.certify(zero(with_thin_cells(1e-6, 2, 0.6), 0.9))
    assert certificate.index == 0
    assert 10 < certificate.constants["inverse"] < 20
    with pytest.raises(ds.ConvergenceError, match="too flat"):
        ds.certify(zero(with_thin_cells(1e-10, 2, 0.6), 0.9))


@parallel
def test_a_distant_origin_is_bounded_or_refused():
    assert ds.certify(zero(line(16, 1e6, 1e6 + 1), 0.998)).constants["inverse"] > 500
    with pytest.raises(ds.ConvergenceError, match="too far from the origin"):
        ds.certify(zero(line(16, 1e10, 1e10 + 1), 0.998))


def test_the_energy_is_enclosed_beside_a_tiny_cell():
    problem = lane_emden(with_thin_cells(1e-7), degree=3)
    low, high = ds.certify(ds.newton(problem, lambda x: 3.7 * np.sin(np.pi * x[0]))).energy
    assert low < 15.75606001077 < high < low + 1e-6


@parallel
@pytest.mark.parametrize("metis", [True, False])
def test_the_count_is_confirmed_only_if_it_is_true(metis, monkeypatch):
    """With unit blocks [[1 - s, -1], [-1, 1 - s]] the eigenvalues are 2 - 2 cos(kπ/n) - 2s."""
    if not metis:
        monkeypatch.setattr(inertia, "has_package", lambda _: False)
    cells = Simplices(line(50), np.eye(1))
    for offset, true in ((-1e-13, False), (0.0, False), (1e-13, True)):
        s = 1 - np.cos(3 * np.pi / 50) - offset
        matrix = cells.facets.matrix(np.tile([[1 - s, -1], [-1, 1 - s]], (cells.count, 1, 1)))
        assert inertia.confirms_inertia(matrix, 2) == true


def test_the_backward_error_is_bounded_in_exact_arithmetic():
    """A + diag(e) ⪰ L D Lᵀ ⪰ A - diag(e), so the pivots' count lies between their counts."""

    def exact_count(matrix, shift):
        rows = np.vectorize(Fraction)(matrix) + np.diag([*map(Fraction, shift)])
        for k in range(len(rows)):
            rows[k + 1 :] -= np.outer(rows[k + 1 :, k] / rows[k, k], rows[k])
        return np.sum(np.diag(rows) <= 0)

    random, miscounted = np.random.default_rng(0), 0
    for _ in range(20):
        # Of rank 5 but for rounding, indefinite, and badly scaled.
        factor = random.standard_normal((8, 5)) * 10 ** random.uniform(-6, 6, (8, 1))
        matrix = factor * [1, 1, 1, -1, -1] @ factor.T
        matrix = (matrix + matrix.T) / 2
        if (factors := inertia.factorised(scipy.sparse.csr_array(matrix), "COLAMD")) is not None:
            count, error = np.sum(factors[0] <= 0), factors[1]
            assert exact_count(matrix, error) <= count <= exact_count(matrix, -error)
            miscounted += count != exact_count(matrix, 0 * error)
    assert miscounted
