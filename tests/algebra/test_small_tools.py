"""The retraction onto constraints, sign changes along a ray, and the memo."""

import math

import numpy as np
import pytest
from examples import WORLD
from matrices import gathered, local, random

from dolfinx_saddles.algebra.memo import Memo
from dolfinx_saddles.algebra.retraction import multipliers, retract, solve_gram
from dolfinx_saddles.algebra.scalar import sign_changes

parallel = pytest.mark.parallel


def square_and_sum(x):
    full = gathered(x)
    return np.array([full @ full, full.sum()]), np.array([2 * x, np.ones_like(x)])


@parallel
@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
def test_the_retraction_onto_a_circle_is_the_nearest_point(size):
    x = size * random(0, 9)
    moved = retract(WORLD, local(x), np.array([4.0, 0.0]), square_and_sum, lambda r: r)
    expected = 2 * (x - x.mean()) / np.linalg.norm(x - x.mean())
    np.testing.assert_allclose(gathered(moved), expected, rtol=1e-7)


@parallel
@pytest.mark.parametrize(
    ("x", "square"), [(random(0, 9), -1.0), (np.ones(9), 4.0), (np.full(9, np.nan), 4.0)]
)
def test_no_retraction_to_an_empty_set_or_with_dependent_gradients(x, square):
    moved = retract(WORLD, local(x), np.array([square, 0.0]), square_and_sum, lambda r: r)
    assert np.isnan(moved).all()


@parallel
def test_multipliers_are_a_least_squares_fit_in_any_units():
    rows, residual, units = random(0, 2, 9), random(1, 9), np.array([1e-12, 1e12])
    scaled = local(units[:, None] * rows)
    expected = np.linalg.lstsq(rows.T, residual)[0] / units
    np.testing.assert_allclose(multipliers(WORLD, scaled, scaled, local(residual)), expected)
    assert np.isnan(solve_gram(np.ones((2, 2)), np.ones(2))).all()


def test_sign_changes_bracket_each_root():
    changes = list(sign_changes(math.sin, range(11)))
    assert [change.root(1e-12) for change in changes] == pytest.approx(np.pi * np.arange(1, 4))
    assert [change.end > 0 for change in changes] == [False, True, False]


def test_a_zero_at_a_sample_is_a_change_only_if_the_sign_changes():
    assert not list(sign_changes(lambda t: (t - 2) ** 2, range(5)))
    (change,) = sign_changes(lambda t: t - 2, range(5))
    assert (change.low, change.high, change.root(1e-12)) == (1, 3, pytest.approx(2))


def test_sign_changes_where_the_function_is_undefined():
    assert not list(sign_changes(lambda t: math.nan if t == 1 else t - 2.5, range(5)))
    (change,) = sign_changes(lambda t: math.nan if 0.3 < t < 0.9 else t - 0.5, (0, 1))
    assert change.root(1e-9) == pytest.approx(0.3)


class Counted:
    calls = 0

    def __call__(self, x):
        self.calls += 1
        return WORLD.allreduce(x.sum())


@parallel
def test_a_memo_compares_values_and_forgets_the_oldest():
    memo, f, x = Memo(WORLD, 2), Counted(), np.ones(3)
    assert (memo(f, x), memo(f, x.copy()), f.calls) == (3 * WORLD.size, 3 * WORLD.size, 1)
    x *= 2
    assert (memo(f, x), memo(f, x / 2), f.calls) == (6 * WORLD.size, 3 * WORLD.size, 2)
    assert (memo(f, 0 * x), memo(f, x / 2), f.calls) == (0, 3 * WORLD.size, 4)


@parallel
def test_all_ranks_evaluate_anew_if_one_has_a_new_vector():
    memo, f, x = Memo(WORLD), Counted(), np.zeros(3)
    memo(f, x)
    x[0] = WORLD.rank == WORLD.size - 1
    assert (memo(f, x), f.calls) == (1, 2)
