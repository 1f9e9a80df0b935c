"""Factorisations, bordered systems, the metric, conjugate gradients and options, against NumPy."""

import functools

from petsc4py import PETSc

import numpy as np
import pytest
from examples import WORLD
from matrices import Square, distributed, gathered, local, random

from dolfinx_saddles.algebra import solvers
from dolfinx_saddles.algebra.conjugate_gradients import (
    Termination,
    conjugate_gradients,
    conjugate_gradients_by_rows,
)
from dolfinx_saddles.algebra.factors import Factors
from dolfinx_saddles.algebra.linear import BorderedSolver, krylov_method
from dolfinx_saddles.algebra.metric import diagonal_metric
from dolfinx_saddles.algebra.operators import from_rows
from dolfinx_saddles.algebra.petsc_options import PetscOptions

pytestmark = pytest.mark.parallel


def constrained_solution(matrix, rows, b):
    system = np.block([[matrix, rows.T], [rows, np.zeros((len(rows),) * 2)]])
    return np.linalg.solve(system, np.pad(b.T, ((0, len(rows)), (0, 0))))[: len(matrix)].T


def test_a_bordered_solve():
    p, b = Square(5, 60.0, border=3), random(1, 2, 25)
    solve = BorderedSolver(WORLD, p.solvers.direct(p.matrix), local(p.B))
    expected = constrained_solution(p.A, p.B, b)
    np.testing.assert_allclose(gathered(solve(local(b))), expected, atol=1e-10)
    np.testing.assert_allclose(gathered(solve(local(b[0]))), expected[0], atol=1e-10)
    np.testing.assert_allclose(solve.schur, p.B @ np.linalg.solve(p.A, p.B.T), atol=1e-9)


@pytest.mark.parametrize("border", [0, 2])
@pytest.mark.parametrize("small", [20_000, 10], ids=["direct", "iterative"])
def test_definite_and_indefinite_systems(monkeypatch, small, border):
    options = solvers.SolverOptions(small_2d=small, affordable_2d=small)
    monkeypatch.setattr(solvers, "OPTIONS", options)
    p, b = Square(6, 90.0, border), random(1, 1, 36)
    stiffness, riesz, own = p.metric.matrix, p.metric.riesz, local(b[0])
    for matrix, x in [
        (p.K, riesz(own)),
        (p.M, p.solvers.well_conditioned(p.mass)(own)),
        (p.A, p.solvers.indefinite(p.matrix, riesz)(own)),
        (p.K + p.M, p.solvers.if_definite(stiffness.plus(1.0, p.mass), own, stiffness, riesz)),
    ]:
        np.testing.assert_allclose(gathered(x), constrained_solution(matrix, p.B, b)[0], atol=1e-5)
    assert p.solvers.if_definite(p.matrix, own, stiffness, riesz) is None


def test_only_an_unused_factorisation_is_overwritten():
    p, factorise, b = Square(5, 60.0), Factors(WORLD, 2), random(0, 25)
    first, second = factorise(p.matrix, p.options), factorise(p.mass, p.options)
    storage = first._ksp
    assert second._ksp is not storage
    np.testing.assert_allclose(p.A @ gathered(first(local(b))), b)
    del first
    third = factorise(p.metric.matrix, p.options)
    assert third._ksp is storage
    assert (third.inertia(), second.inertia()) == (0, 0)
    np.testing.assert_allclose(p.K @ gathered(third(local(b))), b)
    np.testing.assert_allclose(p.M @ gathered(second(local(b))), b)
    # One rank alone still refers to it.
    third = third if WORLD.rank == 0 else None
    assert factorise(p.matrix, p.options)._ksp is not storage


def test_repeated_columns_are_summed_and_negative_ones_dropped():
    owned = local(np.arange(6))
    columns = np.column_stack([owned, np.full_like(owned, -1), owned, (owned + 1) % 6])
    matrix = from_rows(
        WORLD, columns, np.tile([1.0, 9.0, 2.0, 4.0], (len(owned), 1)), len(owned), 1
    )
    x = random(0, 6)
    np.testing.assert_allclose(gathered(matrix @ local(x)), 3 * x + 4 * np.roll(x, -1))
    np.testing.assert_allclose(gathered(matrix.transposed(local(x))), 3 * x + 4 * np.roll(x, 1))


def test_the_norms_and_bases_of_a_metric():
    p, (x, y, z) = Square(5), random(0, 3, 25)
    assert p.metric.norm(local(x)) ** 2 == pytest.approx(x @ p.K @ x)
    assert p.metric.dual_norm(local(x)) ** 2 == pytest.approx(x @ np.linalg.solve(p.K, x))
    basis = p.metric.orthonormal(local(np.array([x, 1e-9 * y, x - y])))
    full, rest = gathered(basis), gathered(p.metric.complement(local(z), basis))
    np.testing.assert_allclose(full @ p.K @ full.T, np.eye(2), atol=1e-12)
    np.testing.assert_allclose(full[0], x / (x @ p.K @ x) ** 0.5)
    np.testing.assert_allclose(rest, z - z @ p.K @ full.T @ full)


def test_a_diagonal_metric_with_a_border():
    weights, rows, r = np.arange(1.0, 9.0), random(0, 2, 8), random(1, 1, 8)
    expected = constrained_solution(np.diag(weights), rows, r)
    np.testing.assert_allclose(diagonal_metric(weights, rows).riesz(r), expected)


def cg(p, b, steps=200, max_length=None):
    x, end = conjugate_gradients(
        WORLD, p.matrix.__matmul__, lambda r: r, local(b), 1e-12, steps, max_length
    )
    return gathered(x), end


def test_conjugate_gradients_for_a_block_of_unequal_rows():
    p, b = Square(6), random(0, 3, 36) * [[1.0], [0.0], [1e-20]]
    solve = functools.partial(conjugate_gradients_by_rows, lambda v: v @ p.A, np.copy, b, 1e-12)
    x, end = solve(200)
    assert end is Termination.CONVERGED
    np.testing.assert_allclose(x, np.linalg.solve(p.A, b.T).T, rtol=1e-8)
    assert cg(p, b[0])[0] == pytest.approx(x[0], rel=1e-8)
    assert solve(2)[1] is cg(p, b[0], steps=2)[1] is Termination.STEP_LIMIT


def test_conjugate_gradients_descend_along_negative_curvature():
    p, b = Square(6, 60.0), random(0, 36)
    x, end = cg(p, b)
    assert end is Termination.NEGATIVE_CURVATURE
    assert x @ b > 0 and x @ p.A @ x / 2 < x @ b


@pytest.mark.parametrize("fraction", [0.01, 0.9, 2.0])
def test_conjugate_gradients_stop_on_the_trust_region(fraction):
    p, b = Square(6), random(0, 36)
    length = np.linalg.norm(np.linalg.solve(p.A, b))

    def max_length(x, d):
        x, d = gathered(x), gathered(d)
        return np.roots([d @ d, 2 * x @ d, x @ x - (fraction * length) ** 2]).max()

    x, end = cg(p, b, max_length=max_length)
    assert end is (Termination.TRUST_REGION if fraction < 1 else Termination.CONVERGED)
    assert np.linalg.norm(x) == pytest.approx(min(fraction, 1) * length)


def test_the_argument_overrides_the_database_and_that_the_defaults():
    before = set(PETSc.Options().getAll())
    database = PETSc.Options("mine_")
    database["ksp_rtol"], database["ksp_max_it"], database["mass_ksp_max_it"] = 0.5, 7, 3
    try:
        options = PetscOptions.read("mine_", {"-KSP_rtol": 0.25})
    finally:
        for key in ("ksp_rtol", "ksp_max_it", "mass_ksp_max_it"):
            del database[key]
    assert options.given == {"ksp_rtol": 0.25}
    assert options.within("mass_").values == {"ksp_max_it": "3"}
    assert set(options.only("ksp_").values) == {"ksp_rtol", "ksp_max_it"}
    ksp = krylov_method(distributed(np.eye(4)).mat, "cg")
    with options.applied(ksp, {"ksp_max_it": 99, "pc_type": "jacobi"}):
        ksp.setUp()
    assert (ksp.rtol, ksp.max_it, ksp.pc.getType()) == (0.25, 7, "jacobi")
    assert set(PETSc.Options().getAll()) == before


def test_bad_options():
    with pytest.raises(ValueError, match="must be a name"):
        PetscOptions.read("two words")
    with pytest.raises(TypeError, match="must be a dict"):
        PetscOptions.read("test_", "-ksp_view")
    with pytest.raises(ValueError, match="PETSc refused"):
        Square(3, pc_type="no_such_type")
    p = Square(3, inertia_pc_type="lu")
    with pytest.raises(ValueError, match="can count eigenvalues"):
        p.solvers.counting(p.matrix)
