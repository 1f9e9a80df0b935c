"""Saddle dynamics, landscapes and transition paths."""

import json
from types import SimpleNamespace

import networkx
import numpy as np
import pytest
import ufl
from common.hexagon import CORNERS, ORDER, along_the_walls, hexagon
from dolfinx import mesh
from examples import (
    SELF,
    WORLD,
    assert_sine_gordon,
    double_well,
    grid,
    nucleation,
    simplices,
    sine_gordon,
    square,
    values,
)
from scipy.spatial import ConvexHull

import dolfinx_saddles as ds
from dolfinx_saddles.algebra.petsc_options import PetscOptions
from dolfinx_saddles.algorithms.families import on_one_family
from dolfinx_saddles.algorithms.iterations.lbfgs import lbfgs
from dolfinx_saddles.algorithms.landscape.faces import closed_cells
from dolfinx_saddles.algorithms.morse import classify
from dolfinx_saddles.discretization.factory import discretize

pytestmark = pytest.mark.chatty

parallel = pytest.mark.parallel
BARRIER = 3.6379642


def mixed_modes(x):
    return np.sin(x[0]) * np.sin(2 * x[1]) + 0.8 * np.sin(2 * x[0]) * np.sin(x[1])


@pytest.mark.parametrize(
    ("index", "energy"),
    [(0, -79.7466), (1, -28.7610), pytest.param(2, -24.7531, marks=parallel), (3, -6.0119)],
)
def test_saddle_of_each_index_from_zero(index, energy):
    w = ds.saddle(sine_gordon(11, 6), 0.0, index, tol=0.03)
    assert (w.energy, w.index) == (pytest.approx(energy, rel=1e-3), index)


def test_an_index_that_no_point_has():
    with pytest.raises(ds.ConvergenceError, match="index 3"):
        ds.saddle(sine_gordon(4, 6), mixed_modes, 3)


@parallel
@pytest.mark.parametrize("guess", [0.0, -3.0])
def test_a_saddle_from_below_a_minimum(guess):
    line = mesh.create_unit_interval(WORLD, 32)
    bratu = ds.Problem(line, lambda u, x: -3 * ufl.exp(u), dirichlet=0.0, degree=2)
    assert ds.saddle(bratu, guess, 1)(np.array([[0.5]])) == pytest.approx(1.97527, abs=1e-5)


def test_steps_do_not_grow_with_the_mesh():
    steps = [
        ds.saddle(sine_gordon(11, n, degree=1), mixed_modes, 2).history["steps"][0]
        for n in (8, 16, 32, 64)
    ]
    assert max(steps) <= 1.5 * min(steps)


@pytest.mark.parametrize(
    ("kappa", "index"),
    [pytest.param(6, 3, marks=parallel), pytest.param(11, 6, marks=pytest.mark.slow)],
)
def test_sine_gordon(kappa, index):
    result = ds.landscape(sine_gordon(kappa))
    top, *others = result.points
    assert (top.energy, top.index) == (0, index)
    assert_sine_gordon(others, kappa, 0.05)
    assert (result.euler_characteristic, result.budget_exhausted) == (1, False)
    assert networkx.is_weakly_connected(result.to_networkx())
    assert all(result.points[a].index > result.points[b].index for a, b in result.edges)
    assert json.loads(result.to_json())["edges"] == [list(edge) for edge in result.edges]


def test_flows_from_a_saddle_end_at_the_minima_of_its_edges():
    problem, x = sine_gordon(6, 8), grid(6, 0, np.pi)
    result = ds.landscape(problem)
    source = next(i for i, w in enumerate(result.points) if w.index == 1)
    saddle, ends = result.points[source], set()
    for sign in (1, -1):
        pushed = saddle.u.copy()
        pushed.x.array[:] += 0.05 * sign * ds.spectrum(problem, saddle).modes[0].x.array
        end = ds.newton(problem, ds.SAVFlow(problem, pushed, dt=0.05).run(np.inf, steady=1e-3))
        ends |= {i for i, w in enumerate(result.points) if np.allclose(w(x), end(x), atol=1e-6)}
    assert ends == {b for a, b in result.edges if a == source}
    assert len(ends) == 2


@pytest.mark.slow
def test_upward_from_a_minimum():
    result = ds.landscape(sine_gordon(6, 8), lambda x: 3 * np.sin(x[0]) * np.sin(x[1]))
    assert_sine_gordon(result.points[1:], 6, 0.03)


@parallel
@pytest.mark.slow
def test_translates_are_one_point():
    result = ds.landscape(
        ds.Problem(square(12), double_well, diffusion=0.02, periodic=(0, 1), degree=2)
    )
    assert [(w.index, w.nullity) for w in result.points] == [
        (5, 0),
        (2, 2),
        (1, 1),
        (1, 1),
        (0, 0),
        (0, 0),
    ]
    expected = [0.25, 0.24493493, 0.24256603, 0.24256603, 0, 0]
    np.testing.assert_allclose([w.energy for w in result.points], expected, atol=5e-5)
    assert result.euler_characteristic is None


@parallel
def test_a_kink_slides_to_its_translates_but_not_to_its_negative():
    line = mesh.create_unit_interval(WORLD, 120)
    functional = discretize(
        ds.Problem(line, double_well, diffusion=5e-4, degree=2), PetscOptions.read("a")
    )
    here, there = (
        lbfgs(functional, functional.state(lambda x, c=c: np.tanh(30 * (x[0] - c)), "u"), 1e-7).x
        for c in (0.35, 0.6)
    )
    functional = functional.fitted(here)
    soft, distance = classify(functional, here).modes[:1], functional.symmetry.distance()
    assert on_one_family(functional, here, soft, there, distance)
    assert not on_one_family(functional, here, soft, -here, distance)


@pytest.mark.parametrize("spectral", [None, 32])
def test_the_phases_of_a_constant_on_a_ring_are_one_point(spectral):
    def potential(u, x):
        return (1 - ufl.inner(u, u)) ** 2 / 4

    ring = mesh.create_interval(WORLD, 40, [0.0, 8.0])
    problem = ds.Problem(ring, potential, components=2, periodic=(0,))
    result = ds.landscape(problem, (0, 0), spectral=spectral, budget=200)
    assert [w.index for w in result.points] == [6, 3, 2, 2, 0]
    assert not result.budget_exhausted


@pytest.mark.slow
def test_a_kink_and_its_negative_are_two_points():
    problem = ds.Problem(
        mesh.create_unit_interval(WORLD, 60), double_well, diffusion=3e-3, degree=2
    )
    points = ds.landscape(problem, lambda x: np.cos(3 * np.pi * x[0]), budget=100).points
    kinks = [w for w in points if w.energy == pytest.approx(2 / 3 * 6e-3**0.5, rel=1e-3)]
    assert sorted(round(w(np.zeros((1, 1)))[0]) for w in kinks) == [-1, 1]
    assert all(w.nullity == 1 for w in kinks)


def chafee_infante(index):
    """Zero has this index, and below it lie two solutions with each smaller number of kinks."""
    line, diffusion = mesh.create_unit_interval(WORLD, 96), (np.pi * (index + 0.5)) ** -2
    return ds.Problem(line, double_well, diffusion=diffusion, degree=2, dirichlet=0.0)


@parallel
@pytest.mark.slow
def test_kinks_are_followed_however_weakly_they_attract():
    found = ds.landscape(chafee_infante(8))
    assert [w.index + w.unresolved for w in found.points] == [8, *np.repeat(range(8), 2)[::-1]]
    chain = {(a, b) for a in range(13) for b in range(1, 15) if (b + 1) // 2 == (a + 1) // 2 + 1}
    assert chain <= set(found.edges)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The Hessian is singular")
def test_a_chain_of_25_points():
    x = (np.arange(400)[None] + 0.5) / 400
    signs = np.sign([w(x) for w in ds.landscape(chafee_infante(12)).points[1:]])
    found = zip(np.count_nonzero(np.diff(signs), axis=1), signs[:, 0], strict=True)
    assert sorted(found) == [(kinks, sign) for kinks in range(12) for sign in (-1, 1)]


@pytest.mark.parametrize(("sides", "closed"), [("0123", True), ("012", False), ("02", False)])
def test_a_cell_is_closed_once_all_its_faces_are_known(sides, closed):
    """A square: the maximum 8, the saddles 4 to 7 on its sides, and the minima in its corners."""
    spectra = [SimpleNamespace(index=point // 4, unresolved=0) for point in range(9)]
    edges = [(4 + side, (side + end) % 4) for side in range(4) for end in (0, 1)]
    edges += [(8, 0), *((8, 4 + int(side)) for side in sides)]
    assert (8 in closed_cells(spectra, edges)) == closed


@parallel
def test_a_circle_of_states_is_one_point():
    line = mesh.create_unit_interval(WORLD, 16)
    result = ds.landscape(ds.Problem(line, double_well, diffusion=0.05, degree=2, components=2))
    assert [(w.index, w.nullity) for w in result.points] == [(4, 0), (2, 1), (0, 1)]


def test_a_circle_of_uniform_states_on_a_ring_is_one_point():
    ring = mesh.create_interval(WORLD, 12, [0, 3])
    result = ds.landscape(ds.Problem(ring, double_well, periodic=(0,), degree=2, components=2))
    assert [(w.index, w.nullity) for w in result.points] == [(2, 0), (0, 1)]


def test_the_budget_ends_a_search_aloud():
    with pytest.warns(UserWarning, match="budget of 3"):
        result = ds.landscape(sine_gordon(6, 8), budget=3)
    assert result.budget_exhausted
    assert 1 < len(result.points) <= 4


@pytest.mark.slow
def test_the_nucleus_in_a_corner():
    result = ds.transition(ds.Problem(square(24, 0, 100), nucleation, degree=2), 0.0, 1.0, tol=0.03)
    assert result.barrier == pytest.approx(BARRIER / 4, rel=1e-3)
    corners = result.saddle(np.array([[0, 0, 100, 100], [0, 100, 0, 100]]))
    np.testing.assert_allclose(np.sort(corners), [0, 0, 0, 0.994908], atol=1e-3)
    assert len(result.path) == len(result.energies)
    assert np.sum(np.diff(np.sign(np.diff(result.energies))) != 0) == 1


@pytest.mark.parametrize(("n", "side"), [(32, 100), (24, 24)])
@pytest.mark.slow
def test_the_whole_nucleus_from_a_centred_seed(n, side):
    def seed(x):
        return 0.5 - 0.5 * np.tanh((np.hypot(x[0] - side / 2, x[1] - side / 2) - 5) / 2**0.5)

    w = ds.saddle(ds.Problem(square(n, 0, side), nucleation, degree=2), seed, 1, tol=0.03)
    assert (w.energy, w.index) == (pytest.approx(BARRIER, rel=1e-3), 1)


@parallel
def test_a_kink_is_the_barrier_in_one_dimension():
    barriers = [
        ds.transition(
            ds.Problem(mesh.create_unit_interval(comm, 40), double_well, diffusion=0.01, degree=2),
            -1.0,
            1.0,
        ).barrier
        for comm in (WORLD, SELF)
    ]
    assert barriers[0] == pytest.approx(barriers[1], rel=1e-8)
    assert barriers[0] == pytest.approx(2 * 2**0.5 / 3 * 0.1, rel=1e-4)


@pytest.mark.slow
def test_a_dumbbell_has_one_path_either_way():
    box = mesh.create_rectangle(WORLD, [[0, 0], [2.4, 1]], [24, 10])
    cells = np.arange(box.topology.index_map(2).size_local, dtype=np.int32)
    x, y, _ = mesh.compute_midpoints(box, 2, cells).T
    inside = (x < 1) | (abs(y - 0.5) < 0.1) | ((x > 1.6) & (y < 0.8))
    problem = ds.Problem(mesh.create_submesh(box, 2, cells[inside])[0], double_well, diffusion=0.02)
    there, back = ds.transition(problem, -1.0, 1.0), ds.transition(problem, 1.0, -1.0)
    np.testing.assert_allclose(there.energies, back.energies[::-1], atol=1e-9)
    assert [w.index for w in there.saddles + there.minima] == [1, 1, 0, 0, 0]
    assert there.barrier == pytest.approx(back.barrier)
    # A straight interface across the larger lobe has this energy.
    assert there.barrier == pytest.approx(2 / 3 * 0.04**0.5, rel=0.05)


@parallel
def test_a_washboard_has_all_its_wells_and_crests():
    line = mesh.create_unit_interval(WORLD, 4)
    result = ds.transition(ds.Problem(line, lambda u, x: -ufl.cos(u) - u / 10), 0.0, 6 * np.pi)
    wells = np.arcsin(0.1) + 2 * np.pi * np.arange(4)
    crests = wells[:-1] + np.pi - 2 * np.arcsin(0.1)
    for points, places in ((result.minima, wells), (result.saddles, crests)):
        np.testing.assert_allclose([w(np.zeros((1, 1)))[0] for w in points], places, rtol=1e-7)
        assert all(np.isclose(result.energies, w.energy).any() for w in points)
    assert (result.saddle, len(result.path)) == (result.saddles[0], 24)


def nematic_well(epsilon, n):
    """That of Luo, Majumdar and Erban, "Multistability in planar liquid crystal wells"."""

    def ramp(t):
        return np.clip(np.minimum(t, 1 - t) / (3 * epsilon), 0, 1)

    return ds.Problem(
        square(n, diagonal=mesh.DiagonalType.crossed),
        lambda q, x, epsilon: (ufl.dot(q, q) - 1) ** 2 / epsilon**2,
        parameters={"epsilon": epsilon},
        diffusion=2.0,
        components=2,
        degree=2,
        dirichlet=lambda x: np.array([ramp(x[0]) - ramp(x[1]), 0 * x[0]]),
    )


@pytest.mark.parametrize(
    ("angles", "energy"),
    [
        ((0.5, 0.5, 0, 0), 77.96),
        ((0.5, 0.5, 1, 1), 77.96),
        ((0.5, 0.5, 1, 0), 86.6),
        ((0.5, 0.5, 0, 1), 86.6),
        ((1.5, 0.5, 1, 1), 86.6),
        ((0.5, 1.5, 1, 1), 86.6),
    ],
)
def test_the_six_minima_of_a_nematic_well(angles, energy):
    def blended(x):
        a, b = np.clip(x[:2], 1e-9, 1 - 1e-9)
        weights = 1 / np.array([a, 1 - a, b, 1 - b])
        twice = 2 * np.pi * (np.array(angles) @ weights) / weights.sum(axis=0)
        return np.array([np.cos(twice), np.sin(twice)])

    w = ds.saddle(nematic_well(0.02, 8), blended, 0, tol=0.06)
    assert (w.energy, w.index) == (pytest.approx(energy, rel=1e-3), 0)


@pytest.mark.slow
def test_nematic_states_turn_through_a_third():
    result = ds.transition(nematic_well(0.06, 10), (0.0, 1.0), (0.0, -1.0))
    assert [w.energy for w in result.saddles] == pytest.approx([63.757] * 2, abs=1e-3)
    assert [w.index for w in result.minima] == [0, 0, 0]


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_defects_of_a_hexagon_move_one_after_the_other():
    """The mesh pins a path on which both move at once, over a saddle of index 2."""

    def defects_in(*corners):
        def harmonic(x):
            z, turns = 0.999 * (x[0] + 1j * x[1]), [1 / 3 - (k in corners) for k in range(1, 6)]
            seen = np.angle((CORNERS[1:, None] - z) / (CORNERS[:-1, None] - z) / 1j ** (1 / 3))
            angle = 2 * np.cumsum([2 / 3, *turns]) @ seen
            return ORDER * np.array([np.cos(angle), np.sin(angle)])

        return harmonic

    problem = ds.Problem(
        hexagon(14),
        lambda q, x: 600 * (ufl.dot(q, q) - ORDER**2) ** 2 / 4,
        components=2,
        degree=2,
        dirichlet=along_the_walls,
    )
    result = ds.transition(problem, defects_in(0, 3), defects_in(1, 4))
    points, energies = result.saddles + result.minima, [30.372, 30.372, 28.899, 30.321, 28.899]
    assert [w.energy for w in points] == pytest.approx(energies, abs=1e-3)
    assert [(w.index, w.nullity) for w in points] == [(1, 0)] * 2 + [(0, 0)] * 3


@pytest.mark.parametrize(
    ("a", "b", "cause"), [(0.9, 1.1, "same minimum"), (0.0, 1.0, "local minimum")]
)
def test_ends_that_are_no_two_minima(a, b, cause):
    with pytest.raises(ValueError, match=cause):
        ds.transition(ds.Problem(square(4), double_well), a, b)


@parallel
def test_a_conserved_flow_ends_at_a_minimum_with_its_mean():
    problem = ds.Problem(square(12), double_well, diffusion=0.01, degree=2)
    flow = ds.SAVFlow(
        problem, lambda x: 0.2 + 0.5 * np.cos(np.pi * x[0]), dt=0.01, conserved=True, tol=0.01
    )
    flow.run(np.inf, steady=1e-5)
    w = ds.newton(problem.replace(mean=0.2), flow)
    assert (w.index, w.nullity) == (0, 0)
    np.testing.assert_allclose(w(grid(9)), values(flow.u, grid(9)), atol=1e-3)
    assert ds.spectrum(problem, w).values[0] < w.eigenvalues[0] / 10
    adapted = ds.newton(problem.replace(mean=0.2), w, tol=0.02)
    assert adapted(grid(64)).mean() == pytest.approx(0.2, abs=1e-4)


@pytest.mark.slow
def test_each_family_on_an_irregular_sphere_is_one_point():
    # The mesh tilts each family of rotated states a little, so that searches creep along it.
    turns = np.arange(120) + 0.5
    height, angle = 1 - turns / 60, np.pi * (1 + 5**0.5) * turns
    ring = np.sqrt(1 - height**2) * np.exp(1j * angle)
    points = np.column_stack([ring.real, ring.imag, height])
    sphere = simplices(points, ConvexHull(points).simplices)
    found = ds.landscape(ds.Problem(sphere, double_well, diffusion=0.1, degree=2))
    # Below the mixture: ± the zonal harmonic of degree 2, the sectoral one, two caps, the phases.
    kinds = [(9, 0), (6, 2), (6, 2), (4, 3), (1, 2), (0, 0), (0, 0)]
    assert [(w.index, w.nullity) for w in found.points] == kinds
    assert {(0, 1), (0, 2), (1, 3), (2, 3), (3, 4), (4, 5), (4, 6)} <= set(found.edges)
