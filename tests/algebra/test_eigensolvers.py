"""Inertia and each eigensolver, on a discrete Laplacian with multiple eigenvalues."""

import numpy as np
import pytest
import scipy.linalg
from examples import WORLD
from matrices import Square, distributed, local, random

from dolfinx_saddles.algebra import eigen, factors, solvers
from dolfinx_saddles.algebra.eigen import Eigenproblem
from dolfinx_saddles.algebra.interior import nearest_zero
from dolfinx_saddles.algebra.lobpcg import lobpcg
from dolfinx_saddles.algebra.metric import Metric
from dolfinx_saddles.algebra.ritz import ritz
from dolfinx_saddles.algebra.shift_invert import ShiftInvert

pytestmark = pytest.mark.parallel
bordered = pytest.mark.parametrize("border", [0, 2])


def eigenproblem(p, least=-100.0):
    return Eigenproblem(p.matrix, p.mass, p.solvers, p.metric, p.noise, least, 1.0)


@bordered
@pytest.mark.parametrize("replicated", [0, 10_000])
def test_the_inertia_in_each_gap(monkeypatch, border, replicated):
    monkeypatch.setattr(factors, "OPTIONS", factors.FactorOptions(replicated=replicated))
    p = Square(5, 60.0, border)
    gaps = np.flatnonzero(np.diff(p.values) > 1e-6)
    shifts = [p.values[0] - 1, *(p.values[gaps] + p.values[gaps + 1]) / 2, p.values[-1] + 1]
    counts = [*map(ShiftInvert(p.matrix, p.mass, p.solvers).inertia, shifts)]
    assert counts == [0, *gaps + 1, p.size - border]


@bordered
@pytest.mark.parametrize("seed", range(3))
def test_the_inertia_of_a_matrix_that_needs_pivots(seed, border):
    a, rows = random(seed, 12, 12), random(seed + 9, border, 12)
    a = (a + a.T) * (1 - np.eye(12))
    z = scipy.linalg.null_space(rows) if border else np.eye(12)
    own = solvers.Solvers(factors.Factors(WORLD, 2), 12, Square(2).options, local(rows))
    count = own.counting(distributed(a, np.ones_like(a)))[1]
    assert count == np.sum(np.linalg.eigvalsh(z.T @ a @ z) <= 0)


@bordered
@pytest.mark.parametrize("n", [6, 14], ids=["dense", "slepc"])
@pytest.mark.parametrize("shift", [-200.0, 300.0], ids=["low shift", "high shift"])
def test_shift_and_invert_finds_all_copies(n, border, shift):
    p = Square(n, 60.0, border)
    solver = ShiftInvert(p.matrix, p.mass, p.solvers)
    for k in (1, 3, 10):
        p.assert_eigenpairs(*solver.eigenpairs(k, shift, 10.0), p.values[:k], 1e-10)


def test_shift_and_invert_finds_an_eigenvalue_of_high_multiplicity():
    values = np.concatenate([np.full(7, -1.0), np.arange(2.0, 191.0)])
    solver = ShiftInvert(distributed(np.diag(values)), distributed(np.eye(196)), Square(14).solvers)
    assert solver.eigenpairs(9, -2.0, 1.0)[0] == pytest.approx(values[:9])


@bordered
def test_lobpcg(border):
    p = Square(10, 60.0, border)
    start = p.metric.riesz(p.noise(0, 8))
    values, vectors, converged = lobpcg(p.matrix, p.mass, p.metric, start, 1e-6, wanted=6)
    assert converged
    p.assert_eigenpairs(values[:6], vectors[:6], p.values[:6], 1e-9)
    assert not lobpcg(p.matrix, p.mass, p.metric, start, 1e-6, steps=1)[2]


@bordered
def test_the_pairs_nearest_zero(border):
    p = Square(10, 110.0, border)
    values, vectors = nearest_zero(
        p.metric, p.solvers.counting(p.matrix)[0], p.mass, p.noise(0, 6), 4
    )
    p.assert_eigenpairs(values, vectors, np.sort(sorted(p.values, key=abs)[:4]), 1e-3)


@bordered
@pytest.mark.parametrize("counted", [True, False])
def test_the_lowest_pairs_with_and_without_a_count(monkeypatch, border, counted):
    if not counted:
        monkeypatch.setattr(solvers, "OPTIONS", solvers.SolverOptions(affordable_2d=0))
    p = Square(14, 60.0, border)
    values, vectors = eigenproblem(p).eigenpairs(4)
    p.assert_eigenpairs(values, vectors, p.values[:4], 1e-8)
    assert eigenproblem(p).inertia(0.0) == (np.sum(p.values < 0) if counted else None)
    # A guess that is the wrong eigenpair must not be returned.
    near = eigenproblem(p).eigenpairs(1, near=(values[3], vectors[3]))
    p.assert_eigenpairs(*near, p.values[:1], 1e-6)


def test_rayleigh_ritz_in_a_dependent_basis():
    p, basis = Square(4), random(0, 3, 16)
    expected = scipy.linalg.eigvalsh(basis @ p.A @ basis.T, basis @ p.M @ basis.T)
    basis = np.vstack([1e8 * basis[0], 1e-8 * basis[1], basis[2], basis.sum(axis=0), 0 * basis[0]])
    values, coefficients = ritz(basis @ p.A @ basis.T, basis @ p.M @ basis.T)
    p.assert_eigenpairs(values, local(coefficients @ basis), expected, 1e-10)


@pytest.mark.parametrize("hidden", [1e5, -5.0], ids=["inherited", "a mode that it lacks"])
def test_a_start_from_a_coarse_mesh(monkeypatch, hidden):
    """-u'' on 101 nodes, and one more unknown that is coupled to none and has no coarse parent."""
    monkeypatch.setattr(solvers, "OPTIONS", solvers.SolverOptions(small_2d=60))
    monkeypatch.setattr(eigen, "MOST_EIGENPAIRS", 10)
    n = 101
    laplace = n**2 * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))
    matrix, definite = (scipy.linalg.block_diag(laplace, last) for last in (hidden, abs(hidden)))
    hats = np.clip(1 - abs(np.arange(n + 1)[:, None] - np.arange(1, n, 2)) / 2, 0, 1)
    options, hierarchy = Square(2).options, [distributed(hats)]
    own = solvers.Solvers(factors.Factors(WORLD, 2), n + 1, options, local(matrix[:0]), hierarchy)
    metric = Metric(WORLD, distributed(definite), own.direct(distributed(definite)))
    mass = distributed(np.eye(n + 1), matrix)
    problem = Eigenproblem(distributed(matrix), mass, own, metric, None, 0.0, 1.0)
    assert problem.eigenpairs(3)[0] == pytest.approx(np.linalg.eigvalsh(matrix)[:3], rel=1e-6)
    assert (problem._coarse is None) == (hidden < 0)
