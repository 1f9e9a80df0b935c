"""Eigensolvers return what exists, or raise `ConvergenceError`, whatever the size and the rank."""

import numpy as np
import pytest
from examples import WORLD

import dolfinx_saddles as ds
from dolfinx_saddles.algebra import solvers
from dolfinx_saddles.algebra.eigen import Eigenproblem
from dolfinx_saddles.algebra.factors import Factors
from dolfinx_saddles.algebra.interior import nearest_zero
from dolfinx_saddles.algebra.lanczos import lowest_eigenpair
from dolfinx_saddles.algebra.lobpcg import lobpcg
from dolfinx_saddles.algebra.metric import Metric
from dolfinx_saddles.algebra.operators import from_rows
from dolfinx_saddles.algebra.petsc_options import PetscOptions

pytestmark = pytest.mark.parallel


class Diagonal:
    """The eigenvalues 1, 2, ..., n, less the `border` first ones. The last rank owns no unknown."""

    def __init__(self, n, border=0):
        parts = [*np.array_split(np.arange(n), max(WORLD.size - 1, 1)), np.arange(0)]
        self.n, self.owned = n, parts[WORLD.rank]
        self.values = np.arange(1.0, n + 1)
        self.matrix, self.mass = self.operator(self.values), self.operator(np.ones(n))
        rows = np.eye(border, n)[:, self.owned]
        self.solvers = solvers.Solvers(Factors(WORLD, 2), n, PetscOptions.read("test_"), rows)
        self.metric = Metric(
            WORLD, self.matrix, lambda r: r * (self.owned >= border) / (self.owned + 1)
        )

    def operator(self, diagonal):
        return from_rows(WORLD, self.owned[:, None], diagonal[self.owned, None], len(self.owned), 1)

    def random(self, seed, *rows):
        return np.random.default_rng(seed).standard_normal((*rows, self.n))[..., self.owned]

    def eigenproblem(self, matrix):
        return Eigenproblem(matrix, self.mass, self.solvers, self.metric, self.random, 0.0, 1.0)

    def spoiled(self, entry):
        return self.operator(np.append(self.values[:-1], entry))


@pytest.fixture(params=["counted", "iterated"])
def method(request, monkeypatch):
    if request.param == "iterated":
        monkeypatch.setattr(solvers, "OPTIONS", solvers.SolverOptions(affordable_2d=-1))


@pytest.mark.parametrize(
    ("n", "border"), [(0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (3, 0), (200, 1)]
)
@pytest.mark.parametrize("k", [0, 1, 5])
def test_at_most_as_many_pairs_as_free_unknowns_come_back(method, n, border, k):
    problem = Diagonal(n, border)
    values, vectors = problem.eigenproblem(problem.matrix).eigenpairs(k)
    assert values == pytest.approx(problem.values[border:][:k])
    assert vectors.shape == (len(values), len(problem.owned))


@pytest.mark.parametrize("n", [2, 200])
@pytest.mark.parametrize("entry", [np.nan, np.inf, -np.inf])
def test_a_matrix_that_is_not_finite_has_no_eigenvalues(method, n, entry):
    problem = Diagonal(n)
    with np.errstate(all="ignore"), pytest.raises(ds.ConvergenceError, match="not finite"):
        problem.eigenproblem(problem.spoiled(entry)).eigenpairs(2)


def test_lobpcg_replaces_dependent_vectors():
    problem = Diagonal(30)
    start = problem.random(0, 2)[[0, 1, 1]]
    values, _, converged = lobpcg(problem.matrix, problem.mass, problem.metric, start, 1e-6)
    assert converged
    assert values == pytest.approx([1, 2, 3])


@pytest.mark.parametrize("factor", [0.0, 1.0])
def test_lobpcg_refuses_a_basis_of_too_low_a_rank(factor):
    problem = Diagonal(2)
    with pytest.raises(ds.ConvergenceError):
        lobpcg(problem.matrix, problem.mass, problem.metric, factor * problem.random(0, 3), 1e-6)


@pytest.mark.parametrize(("n", "rows"), [(0, 3), (1, 3), (2, 3), (2, 0)])
def test_the_pairs_nearest_zero_are_at_most_all(n, rows):
    problem = Diagonal(n)
    start = problem.random(0, rows)
    values, _ = nearest_zero(problem.metric, problem.metric.riesz, problem.mass, start, 3)
    assert values == pytest.approx(problem.values[:rows])


def test_an_inverse_that_is_not_finite_has_no_pairs_near_zero():
    problem = Diagonal(5)
    with pytest.raises(ds.ConvergenceError, match="not finite"):
        nearest_zero(problem.metric, lambda b: b * np.nan, problem.mass, problem.random(0, 3), 2)


@pytest.mark.parametrize("n", [1, 2])
def test_the_lowest_pair_of_a_tiny_matrix_is_followed(n):
    problem = Diagonal(n)
    mode = None
    for _ in range(2):
        value, mode = lowest_eigenpair(problem.solvers, problem.matrix, problem.mass, 1, 0.1, mode)
        assert value == pytest.approx(1)
