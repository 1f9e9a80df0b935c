"""Search extension against series solutions and the tables of Liu, Xie and Yuan."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from examples import (
    SELF,
    WORLD,
    assert_sine_gordon,
    grid,
    integral,
    lane_emden,
    quartic,
    sine_gordon,
    slope,
    square,
)
from numpy.polynomial import legendre
from scipy.special import ellipk

import dolfinx_saddles as ds
from dolfinx_saddles.algebra.petsc_options import PetscOptions
from dolfinx_saddles.algorithms.extension.eigenspaces import EigenspaceRequest
from dolfinx_saddles.algorithms.extension.homotopies import Penalty
from dolfinx_saddles.algorithms.iterations import homotopy
from dolfinx_saddles.core.states import random_variation
from dolfinx_saddles.discretization.factory import discretize
from dolfinx_saddles.support.parallel import dot

parallel = pytest.mark.parallel
pytestmark = [pytest.mark.filterwarnings("ignore:spectral=.* does not resolve"), pytest.mark.chatty]

LANE_EMDEN = {
    2: [(3.82623275808, 1)] * 2,
    5: [(19.78422111600, 2)] * 4 + [(21.72172330154, 3)] * 4,
    8: [(61.21972412934, 4)] * 2,
    10: [(71.92880504365, 5)] * 4 + [(79.13688446398, 5)] * 2 + [(94.54705157476, 8)] * 2,
}


def box(n=2, comm=WORLD, **options):
    return lane_emden(square(n, 0, np.pi, comm, **options))


@parallel
@pytest.mark.parametrize("eigenvalue", LANE_EMDEN)
def test_lane_emden(eigenvalue):
    found = ds.search_extension(box(), eigenvalue=eigenvalue, spectral=72)
    assert [(w.energy, w.index) for w in found] == [
        (pytest.approx(energy, abs=1e-8), index) for energy, index in LANE_EMDEN[eigenvalue]
    ]
    assert all(w.counted for w in found)
    assert sorted(guess.solution for guess in found.guesses) == list(range(len(found)))


@pytest.mark.parametrize("eigenvalue", [5, 10])
def test_lane_emden_on_elements(eigenvalue):
    found = ds.search_extension(box(16).replace(degree=2), eigenvalue=eigenvalue)
    assert [(w.energy, w.index) for w in found] == [
        (pytest.approx(energy, rel=4e-3), index) for energy, index in LANE_EMDEN[eigenvalue]
    ]


def errors(w, reference):
    """L² and H¹ norms of a difference of Legendre series on (0, π)², by Parseval."""
    a, b = reference.series.coefficients.copy(), w.series.coefficients
    a[: len(b), : len(b)] -= b

    def squared(c):
        return np.sum(c**2 / np.outer(np.arange(len(c)) + 0.5, np.arange(c.shape[1]) + 0.5))

    l2 = squared(a) * np.pi**2 / 4
    return np.sqrt(
        [l2, l2 + squared(legendre.legder(a, axis=0)) + squared(legendre.legder(a, axis=1))]
    )


@pytest.mark.parametrize(
    ("eigenvalue", "combination", "table"),
    [
        (
            2,
            [1],
            {
                8: (4.2857e-2, 2.8632e-1),
                16: (7.8021e-5, 2.8138e-3),
                24: (3.6199e-7, 2.8109e-5),
                32: (1.9073e-9, 2.4095e-7),
                40: (1.0339e-11, 2.0338e-9),
                48: (1.2248e-13, 1.5095e-11),
            },
        ),
        (
            5,
            [1, 1],
            {
                20: (9.2365e-4, 4.2015e-2),
                30: (8.1137e-6, 8.9500e-4),
                40: (6.9518e-8, 1.6794e-5),
                50: (7.1984e-10, 2.4773e-7),
                60: (9.9249e-12, 3.2591e-9),
                70: (4.9298e-13, 4.4562e-11),
            },
        ),
    ],
)
def test_errors_are_within_the_papers_tables(eigenvalue, combination, table):
    def solve(degree):
        return ds.search_extension(
            box(), eigenvalue=eigenvalue, spectral=degree, combination=combination
        )[0]

    reference = solve(100)
    for degree, published in table.items():
        w = solve(degree)
        measured = errors(w, reference)
        assert (measured <= np.maximum(published, 1e-12)).all(), (degree, measured)
        assert w.estimate == pytest.approx(measured[1], rel=0.7, abs=1e-11)


@parallel
def test_rates_of_interpolated_bilinear_elements():
    exact = ds.search_extension(box(), eigenvalue=2, spectral=32, combination=[1])[0]
    sizes, norms, x, h = [8, 16, 32], [], grid(96, 0, np.pi), np.array([[1e-5], [0], [0]])
    for n in sizes:
        problem = box(n, cell_type=mesh.CellType.quadrilateral)
        w = ds.search_extension(problem, eigenvalue=2, combination=[1], interpolated=True)[0]
        error, shifted = w(x) - exact(x), w(x + h) - exact(x + h)
        norms.append(
            np.pi * np.sqrt([np.mean(error**2), 2 * np.mean((shifted - error) ** 2) / 1e-10])
        )
    assert [slope(sizes, column) for column in np.transpose(norms)] == pytest.approx(
        [-2, -1], abs=0.13
    )


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2))])
@pytest.mark.parametrize("kappa", [1, 4, 6, 11])
def test_sine_gordon(kappa, seed):
    assert_sine_gordon(
        ds.search_extension(sine_gordon(kappa, 2), modes=10, spectral=40, seed=seed), kappa, 2e-7
    )


@pytest.mark.parametrize("kappa", [1, 4, pytest.param(6, marks=parallel), 11])
@pytest.mark.slow
def test_sine_gordon_on_elements(kappa):
    assert_sine_gordon(
        ds.search_extension(sine_gordon(kappa, 16), modes=10, seed=kappa), kappa, 0.02
    )


@pytest.mark.parametrize(
    ("kappa", "count", "rows"),
    [
        (
            9,
            12,
            [
                [6.0381, 0, 0, 0, 0.819, 0.819, 0, 0, 0, 0],
                [0, 3.9257, 0, 0, 0, 0, 0, 0.4159, 0, 0],
                [0, -2.574, 2.574, 0, 0, 0, -0.1543, 0.1543, -0.2076, 0.2076],
            ],
        ),
        (
            11,
            20,
            [
                [0, 0, 0, 0, 1.0306, -1.0306, 0, 0, 0, 0],
                [-0.0739, 0, 0, 0, 1.0039, 1.0039, 0, 0, 0, 0],
            ],
        ),
    ],
)
@pytest.mark.slow
def test_coefficients_of_table_4(kappa, count, rows):
    found = ds.search_extension(sine_gordon(kappa, 2), modes=10, spectral=24)
    assert len(found) == count == len(ds.search_extension(sine_gordon(kappa, 12), modes=10))
    for row in rows:
        assert min(np.abs(guess.coefficients - row).max() for guess in found.guesses) < 1e-4


FIGURES = {
    50: [(0, 0, 1), (0, 1, 0), (-1, 0, 1), (1, 1, 1), (1, -1, 1), (-1, 1, 1)],
    65: [(0, 0, 0, 1), (0, 0, 1, 0), (0, 1, 1, 0)],
}


@pytest.mark.slow
def test_high_modes_tile_the_ground_states_of_their_cells():
    u_17, u_55 = (
        ds.search_extension(box(), eigenvalue=50, spectral=80, combination=c)[0]
        for c in FIGURES[50][:2]
    )
    strip = lane_emden(mesh.create_rectangle(SELF, [[0, 0], [np.pi, np.pi / 7]], [14, 2]), degree=3)
    cell = ds.minimax(strip, lambda x: np.exp(-9 * (x[0] - np.pi / 2) ** 2), tol=2e-3)
    assert u_17.energy == pytest.approx(7 * cell.energy, rel=1e-5)
    assert u_55.energy == pytest.approx(625 * LANE_EMDEN[2][0][0], rel=1e-6)


@pytest.mark.slow
@pytest.mark.timeout(1800)
@pytest.mark.parametrize(("eigenvalue", "guesses"), [(50, 26), (65, 80)])
def test_whole_eigenspaces_and_the_papers_figures(eigenvalue, guesses):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = ds.search_extension(box(), eigenvalue=eigenvalue, spectral=96)
    assert len(found.guesses) == guesses
    assert all(guess.solution is not None or guess.failure for guess in found.guesses)
    positions = set()
    for signs in FIGURES[eigenvalue]:
        guess = next(g for g in found.guesses if (np.sign(g.coefficients.round(6)) == signs).all())
        positions.add(guess.solution)
        finer = ds.search_extension(box(), eigenvalue=eigenvalue, spectral=128, combination=signs)[
            0
        ]
        assert finer.energy == pytest.approx(found[guess.solution].energy, rel=1e-4)
        assert finer.estimate < found[guess.solution].estimate / 5
    assert len(positions) == len(FIGURES[eigenvalue])


@pytest.mark.slow
def test_one_and_three_dimensions():
    line = ds.search_extension(
        lane_emden(mesh.create_unit_interval(WORLD, 2)), eigenvalue=4 * np.pi**2, spectral=60
    )
    assert [(w.energy, w.index) for w in line] == [
        (pytest.approx(64 / 3 * ellipk(0.5) ** 4), 2)
    ] * 2
    cube = lane_emden(mesh.create_unit_cube(WORLD, 8, 8, 8), degree=3)
    w = ds.search_extension(cube, modes=1, spectral=24)[0]
    assert (w.energy, w.index) == (
        pytest.approx(ds.newton(cube, w, morse=False).energy, rel=3e-3),
        1,
    )


def test_a_force_that_is_not_zero_on_the_boundary():
    problem = ds.Problem(square(8), lambda u, x: -(3 + x[0]) * ufl.exp(u), dirichlet=0.0, degree=4)
    spectral, elements = (ds.search_extension(problem, modes=1, spectral=n) for n in (40, None))
    assert [w.index for w in spectral] == [0, 1]
    assert [w.energy for w in spectral] == pytest.approx([w.energy for w in elements], rel=1e-4)


@pytest.mark.parametrize(
    "options", [{"modes": 4}, {"modes": 6}, {"modes": 8}, {}, {"spectral": 60}]
)
@pytest.mark.slow
def test_more_modes_lose_none_of_carriers_solutions(options):
    # Shooting finds 8 at ε = 0.2.
    problem = ds.Problem(
        mesh.create_interval(WORLD, 60, [-1, 1]),
        lambda y, x: -(1 - x[0] ** 2) * y**2 - y**3 / 3 + y,
        diffusion=0.04,
        dirichlet=0.0,
        degree=3,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Of .* guesses")
        found = ds.search_extension(problem, **options)
    assert [w.index for w in found] == [0, 1, 1, 2, 2, 3, 3, 4]


# The eigenvalues are those of Trefethen and Betcke, "Computed eigenmodes of planar regions".
@pytest.mark.parametrize(("eigenvalue", "humps"), [(29.5215, 4), (44.9485, 4)])
def test_high_eigenvalues_of_the_l_shape(eigenvalue, humps):
    whole = square(16, -1, 1)
    cells = mesh.locate_entities(whole, 2, lambda x: (x[0] < 1e-9) | (x[1] > -1e-9))
    middles = mesh.compute_midpoints(whole, 2, cells)
    shape = mesh.create_submesh(whole, 2, cells[(middles[:, 0] < 0) | (middles[:, 1] > 0)])[0]
    w, negative = ds.search_extension(lane_emden(shape, degree=2), eigenvalue=eigenvalue)
    assert w.energy == pytest.approx(negative.energy)
    # Every solution has E = ∫ u⁴/4, and an unstable mode for each of its nodal domains.
    assert w.energy == pytest.approx(integral(shape, w.u**4 / 4 * ufl.dx), rel=1e-8)
    assert w.index >= humps


@parallel
@pytest.mark.parametrize("modes", [1, 3])
def test_no_solution_lies_beyond_a_pole(modes):
    # Shooting gives the two deflections of this membrane.
    line = mesh.create_unit_interval(WORLD, 30)
    problem = ds.Problem(line, lambda u, x: -1 / (1 - u), dirichlet=0.0, degree=2)
    found = ds.search_extension(problem, modes=modes)
    assert [w(np.array([[0.5]]))[0] for w in found] == pytest.approx([0.170, 0.651], abs=1e-3)


def test_a_combination_given_as_a_field():
    found = ds.search_extension(
        box(), eigenvalue=10, spectral=48, combination=lambda x: np.sin(x[0]) * np.sin(3 * x[1])
    )
    assert found[0].energy == pytest.approx(71.92880504365, rel=1e-7)
    assert np.sign(found[0](np.array([[3, 3, 3], [1, 3, 5]]) * np.pi / 6)).tolist() == [1, -1, 1]


def test_guesses_that_lead_nowhere_are_reported(monkeypatch):
    monkeypatch.setattr(homotopy, "OPTIONS", homotopy.HomotopyOptions(max_steps=2))
    with pytest.warns(UserWarning, match="2 led nowhere"):
        found = ds.search_extension(box(), eigenvalue=2, spectral=16)
    assert [bool(guess.failure) for guess in found.guesses] == [True, True]


@parallel
@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        ({}, {"eigenvalue": 6}, "no eigenvalue.* 2, 5, 8"),
        ({"degree": 3}, {"eigenvalue": 6.5, "spectral": None}, "no eigenvalue"),
        ({}, {"modes": 1, "eigenvalue": 2}, "not both"),
        ({}, {"modes": 1000}, "limit is 64"),
        ({}, {"eigenvalue": 1105, "spectral": 100}, "dimension 8.*max_guesses=1000"),
        ({}, {"modes": 1, "spectral": 10**5}, "limit in 2D is N = 512"),
        ({}, {"eigenvalue": 50, "spectral": 6}, "does not resolve"),
        ({"mean": 1.0}, {"modes": 1}, "a mean only without dirichlet"),
        ({"diffusion": lambda x: 1 + x[0]}, {"modes": 1}, "diagonalise all terms"),
    ],
)
def test_refusals(changes, options, cause):
    with pytest.raises(ValueError, match=cause):
        ds.search_extension(box(4).replace(**changes), **({"spectral": 24} | options))


def test_a_domain_that_is_no_box():
    domain = square(4)
    domain.geometry.x[:, 0] += domain.geometry.x[:, 1]
    with pytest.raises(ValueError, match="box"):
        ds.search_extension(ds.Problem(domain, quartic, dirichlet=0.0), modes=1, spectral=16)


@parallel
@pytest.mark.parametrize("penalty", [Penalty(6.5), Penalty(9.0, magnitude=3.0)])
def test_a_penalty_on_elements_has_its_eigenvalues_and_its_solver(penalty):
    problem = lane_emden(square(6, 0, np.pi), degree=4)
    search = discretize(problem, PetscOptions.read("test_")).eigenbasis(
        EigenspaceRequest(5.0, None, 10, True),
        False,
    )
    functional = search.system
    for i, j in [(1, 1), (1, 2), (2, 2), (3, 1)]:
        mode = functional.variation(lambda x, i=i, j=j: np.sin(i * x[0]) * np.sin(j * x[1]), "mode")
        value = dot(WORLD, search.penalty_term(mode, penalty), mode) / (np.pi / 2) ** 2
        expected = 0 if i**2 + j**2 == 5 else penalty.eigenvalues(i**2 + j**2)
        assert value == pytest.approx(expected, abs=0.01)
    x, v = random_variation(functional, 0), random_variation(functional, 1)
    image = functional.hessian(x).matrix @ v + 0.7 * search.penalty_term(v, penalty)
    np.testing.assert_allclose(search.penalised_solver(x, 0.7, penalty)(image), v, atol=1e-6)
