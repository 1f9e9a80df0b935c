"""The algorithms on functionals of a few lines of NumPy.

The critical points of the Müller-Brown potential are those of Müller and Brown, "Location of saddle
points and minimum energy paths by a constrained simplex optimization procedure".
"""

import itertools

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.spatial
from pytest import approx

from dolfinx_saddles.algorithms.adaptive import AdaptiveRun
from dolfinx_saddles.algorithms.deflation import NewtonSolver
from dolfinx_saddles.algorithms.iterations.homotopy import Homotopy, follow
from dolfinx_saddles.algorithms.landscape.search import LandscapeSearch
from dolfinx_saddles.algorithms.minimax.local_minimax import LocalMinimax, quasi_newton
from dolfinx_saddles.algorithms.minimum import local_minimum
from dolfinx_saddles.algorithms.saddle import find_saddle
from dolfinx_saddles.algorithms.string.path import PathSearch, joined
from dolfinx_saddles.core.dense import DenseFunctional

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MINIMA = np.array([[-0.558, 1.442, -146.70], [-0.050, 0.467, -80.77], [0.623, 0.028, -108.17]])
SADDLES = np.array([[-0.822, 0.624, -40.66], [0.212, 0.293, -72.25]])


class MullerBrown(DenseFunctional):
    """Σ A exp(½ (x - c)ᵀ Q (x - c))."""

    A = np.array([-200, -100, -170, 15])
    c = np.array([[1, 0], [0, 0.5], [-0.5, 1.5], [-1, 1]])
    Q = np.array([[-2, 0, 0, -20], [-2, 0, 0, -20], [-13, 11, 11, -13], [1.4, 0.6, 0.6, 1.4]])
    Q = Q.reshape(4, 2, 2)

    def __init__(self):
        super().__init__(weights=np.full(2, 1000.0))

    def terms(self, x):
        slopes = np.einsum("kij,kj->ki", self.Q, x - self.c)
        return self.A * np.exp(np.vecdot(slopes, x - self.c) / 2), slopes

    def value(self, x):
        return self.terms(x)[0].sum()

    def gradient(self, x):
        return np.dot(*self.terms(x))

    def hessian_matrix(self, x):
        values, slopes = self.terms(x)
        return np.tensordot(values, self.Q + slopes[:, :, None] * slopes[:, None], 1)


class Wells(DenseFunctional):
    """Σ (x² - 1)² / 4 + tilt · x, whose critical points are products of those along each axis."""

    def __init__(self, tilt):
        super().__init__(weights=np.full(len(tilt), 2.0))
        self.tilt = tilt

    def value(self, x):
        return np.sum((x**2 - 1) ** 2) / 4 + self.tilt @ x

    def gradient(self, x):
        return x**3 - x + self.tilt

    def hessian_matrix(self, x):
        return np.diag(3 * x**2 - 1)


@pytest.fixture(autouse=True)
def quiet_overflow():
    with np.errstate(all="ignore"):
        yield


def assert_is(solution, point, index):
    assert solution.x == approx(point[:2], abs=1e-3)
    assert solution.row.energy == approx(point[2], abs=1e-2)
    assert (solution.morse.index, solution.morse.nullity) == (index, 0)


@pytest.mark.parametrize(("guess", "which"), [((-0.8, 1.1), 0), ((-0.2, 0.5), 1), ((1.0, 0.2), 2)])
def test_minima(guess, which):
    assert_is(local_minimum(AdaptiveRun(MullerBrown(), np.array(guess)), 100), MINIMA[which], 0)


@pytest.mark.parametrize(("guess", "which"), [((-0.6, 0.6), 0), ((0.3, 0.1), 1)])
def test_saddles(guess, which):
    assert_is(find_saddle(AdaptiveRun(MullerBrown(), np.array(guess)), 1, 300), SADDLES[which], 1)


def test_minimax_from_the_middle_minimum():
    functional = MullerBrown()
    base = local_minimum(AdaptiveRun(functional, MINIMA[1, :2]), 100).x
    method = LocalMinimax(functional, base, [], quasi_newton(200), max_steps=200)
    assert_is(method.saddle(AdaptiveRun(functional, MINIMA[2, :2])), SADDLES[1], 1)


def test_deflation_finds_all_five_points_from_one_guess():
    found = []
    for _ in range(5):
        run = AdaptiveRun(MullerBrown(), np.array([0.1, 0.4]))
        found.append(run.solve(NewtonSolver([solution.x for solution in found])))
    expected = np.sort([*MINIMA[:, 2], *SADDLES[:, 2]])
    assert sorted(solution.row.energy for solution in found) == approx(expected, abs=1e-2)


def test_the_path_passes_both_saddles_and_follows_the_gradient():
    functional = MullerBrown()
    a, b = (local_minimum(AdaptiveRun(functional, x[:2]), 100).x for x in MINIMA[[0, 2]])
    segments = PathSearch(functional, images=30, max_steps=400).segments(a, b)
    assert [segment.failure for segment in segments] == ["", ""]
    for segment, saddle in zip(segments, SADDLES, strict=True):
        assert_is(segment.saddle, saddle, 1)
    assert segments[0].string.path[-1] == approx(MINIMA[1, :2], abs=1e-3)

    # The exact path is that of steepest descent from each saddle.
    exact = []
    for segment, sign in itertools.product(segments, (1, -1)):
        start = segment.saddle.x + sign * 1e-3 * segment.saddle.morse.modes[0]
        flow = scipy.integrate.solve_ivp(
            lambda t, x: -functional.gradient(x), (0, 0.1), start, max_step=5e-5
        )
        exact += [*flow.y.T]
    path = joined(segments, 30)[0]
    assert scipy.spatial.KDTree(exact).query(path)[0].max() < 0.05


def test_the_landscape_is_a_chain():
    graph = LandscapeSearch(budget=200)(MullerBrown(), [MINIMA[0, :2]])
    energies = [round(point.row.energy, 2) for point in graph.points()]
    edges = {(energies[a], energies[b]) for a, b in graph.edges()}
    assert edges == {(-40.66, -146.70), (-40.66, -80.77), (-72.25, -80.77), (-72.25, -108.17)}
    assert (len(energies), graph.euler_characteristic(), graph.stop) == (5, 1, None)


@pytest.mark.parametrize("seed", range(3))
def test_all_27_points_of_three_tilted_wells(seed):
    tilt = np.random.default_rng(seed).uniform(-0.2, 0.2, 3)
    exact = np.array([*itertools.product(*(np.roots([1, 0, -1, t]).real for t in tilt))])
    points = LandscapeSearch(budget=1000)(Wells(tilt), [tilt]).points()
    distances, which = scipy.spatial.KDTree(exact).query([point.x for point in points])
    assert sorted(which) == list(range(27)) and distances.max() < 1e-6
    assert [p.morse.index for p in points] == [np.sum(3 * exact[i] ** 2 < 1) for i in which]


def test_the_newton_homotopy_passes_a_minimum_of_the_residual():
    # x³ - x + 1 has one root, and its modulus a local minimum at 1 / √3.
    root = follow(Homotopy(Wells(np.array([1.0])), np.array([1.5]))).x
    assert root == approx(scipy.optimize.brentq(lambda x: x**3 - x + 1, -2, -1), abs=1e-9)
