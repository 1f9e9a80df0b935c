"""Whole diagrams, against counts of solutions that are known; and events in two parameters."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from examples import (
    WORLD,
    assert_sine_gordon,
    bratu,
    double_well,
    events_of,
    line,
    pitchforks,
    places_of,
    simplices,
    sine_gordon,
    square,
    taller_than,
)
from pytest import approx

import dolfinx_saddles as ds
from dolfinx_saddles.geometry.cells import owned_cells
from dolfinx_saddles.geometry.splitting import refine

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def indices(points):
    return sorted(w.index for w in points)


def assert_sine_gordon_diagram(diagram, tolerance):
    assert len(diagram.branches) == 11 and not diagram.unexplored
    assert [event.multiplicity for event in diagram.events] == [1, 2, 1, 2]
    for kappa, index in ((4, 1), (6, 3), (11, 6)):
        zero, *others = diagram.at(kappa)
        assert (zero.index, zero.energy) == (index, 0)
        assert_sine_gordon(others, kappa, tolerance)


@pytest.mark.parallel
@pytest.mark.chatty
@pytest.mark.costly
@pytest.mark.slow
def test_sine_gordon():
    diagram = ds.bifurcation_diagram(sine_gordon(1.0, 10), 0.0, "kappa", (1, 11.5))
    assert_sine_gordon_diagram(diagram, 0.1)
    assert len(diagram.at(diagram.events[1].parameter)) == 3


@pytest.mark.slow
@pytest.mark.parallel
def test_sine_gordon_with_tol():
    problem = sine_gordon(1.0, 4, degree=3)
    diagram = ds.bifurcation_diagram(problem, 0.0, "kappa", (1, 11.5), tol=1e-2)
    assert_sine_gordon_diagram(diagram, 1e-3)
    assert places_of(diagram) == approx([2, 5, 8, 10], abs=1e-4)


@pytest.mark.parallel
@pytest.mark.costly
def test_the_freedericksz_pitchfork():
    problem = ds.Problem(
        line(32),
        lambda u, x, h: (1 + ufl.sin(u) ** 2) * u.dx(0) ** 2 / 2 - h**2 * ufl.sin(u) ** 2 / 2,
        diffusion=0,
        dirichlet=0.0,
        degree=3,
        parameters={"h": 0.0},
    )
    diagram = ds.bifurcation_diagram(problem, 0.0, "h", (0, 5))
    assert len(diagram.branches) == 2 and places_of(diagram) == approx([np.pi], abs=1e-9)
    assert [w.energy for w in diagram.at(5)] == approx([0, -1.9949155385, -1.9949155385])


def test_a_transcritical_point():
    problem = ds.Problem(
        line(16, 0, np.pi),
        lambda u, x, k: u**3 / 3 - k * u**2 / 2,
        dirichlet=0.0,
        degree=3,
        parameters={"k": 0.5},
    )
    diagram = ds.bifurcation_diagram(problem, 0.0, "k", (0.5, 2))
    assert [[w.index for w in diagram.at(k)] for k in (0.6, 1.5)] == [[0, 1], [1, 0]]
    # The branch leaves with the slope that the first mode's cube gives.
    (w,) = diagram.branches[1].at(1.001)
    assert w(np.array([[np.pi / 2], [0], [0]])) == approx(1e-3 * 3 * np.pi / 8, rel=1e-3)


@pytest.mark.slow
def test_branches_that_return_are_followed_once():
    problem = ds.Problem(line(24), double_well, diffusion=0.04, mean=-0.9, degree=3)
    diagram = ds.bifurcation_diagram(problem, -0.9, "mean", (-0.9, 0.9))
    edge = ((1 - 0.04 * np.pi**2) / 3) ** 0.5
    assert places_of(diagram.branches[0]) == approx([-edge, edge])
    assert [branch.ends[0] for branch in diagram.branches[1:]] == ["closed a loop"]
    assert indices(diagram.at(0.0)) == [0, 0, 1]


@pytest.mark.slow
def test_secondary_branches_on_a_mesh_without_symmetry():
    domain = square(16)
    x = domain.geometry.x[:, :2]
    inner = (x * (1 - x)).min(axis=1) > 1e-9
    x[inner] += ds.random_field(0.0, 1 / 64, components=2)(domain.geometry.x.T).T[inner]
    problem = ds.Problem(
        domain,
        lambda u, x, lam: 10 * (u**2 / 2 - lam * ufl.exp(u)),
        degree=2,
        parameters={"lam": 0.1},
    )
    diagram = ds.bifurcation_diagram(problem, 0.0, "lam", (0.1, 0.5))
    assert len(diagram.branches) == 12 and not diagram.unexplored
    # The square's symmetry, which the mesh lacks, shows in the numbers of equal energies.
    energies = np.array([w.energy for w in diagram.at(0.12)])
    copies = np.isclose(energies[:, None], energies, rtol=1e-3).sum(axis=1)
    assert len(energies) == 24 and set(copies) == {1, 2, 4, 8}


def test_a_secondary_branch():
    """With u₀² = k and u₁ = 0, the second component turns unstable at k = 2."""
    problem = ds.Problem(
        line(4),
        lambda u, x, k: (u[0] ** 2 - k) ** 2 / 4 + (2 - u[0] ** 2) * u[1] ** 2 / 2 + u[1] ** 4,
        components=2,
        diffusion=100.0,
        parameters={"k": -1.0},
    )
    diagram = ds.bifurcation_diagram(problem, (0.0, 0.0), "k", (-1, 3))
    assert places_of(diagram) == approx([0, 2, 2], abs=1e-8)
    assert indices(diagram.at(3)) == [0, 0, 0, 0, 1, 1, 1]


@pytest.mark.parallel
@pytest.mark.chatty
@pytest.mark.parametrize(
    ("length", "options"),
    [(2 * np.pi, {"periodic": (0,)}), (np.pi, {"components": 2, "dirichlet": (0.0, 0.0)})],
    ids=["translation", "phase"],
)
@pytest.mark.costly
def test_a_continuous_symmetry(length, options):
    problem = pitchforks(line(16, 0, length), **options)
    diagram = ds.bifurcation_diagram(problem, 0.0, "k", (0.5, 2))
    assert events_of(diagram) == [("branch", 2)] and places_of(diagram) == approx([1], rel=1e-6)
    _, circle = diagram.branches
    assert "symmetry" in circle.ends[0] and set(circle.history["nullity"][1:]) == {1}
    (w,) = circle.at(1.01)
    # Landau's expansion, for the mode sin x.
    assert (w.energy / length, w.nullity) == (approx(-1e-4 / 6, rel=1e-2), 1)


@pytest.mark.slow
def test_the_periodic_square():
    problem = ds.Problem(square(12), double_well, diffusion=0.04, periodic=(0, 1), degree=2)
    points = ds.bifurcation_diagram(problem, 0.0, "diffusion", (0.02, 0.04)).at(0.02)
    assert sorted((w.index, w.nullity) for w in points) == [(1, 1), (1, 1), (2, 2), (5, 0)]


def carrier(diffusion):
    return ds.Problem(
        line(40, -1, 1),
        lambda y, x: -(1 - x[0] ** 2) * y**2 - y**3 / 3 + y,
        diffusion=diffusion,
        dirichlet=0.0,
        degree=3,
    )


@pytest.mark.slow
def test_carrier():
    diagram = ds.bifurcation_diagram(carrier(0.25), 0.0, "diffusion", (0.04, 0.25), deflate=True)
    assert [len(diagram.at(epsilon**2)) for epsilon in (0.5, 0.3, 0.2)] == [2, 4, 8]


@pytest.mark.parallel
@pytest.mark.costly
def test_the_budget_and_what_it_leaves():
    problem = pitchforks(line(16, 0, np.pi), dirichlet=0.0)
    with pytest.warns(UserWarning, match="budget of 2"):
        diagram = ds.bifurcation_diagram(problem, 0.0, "k", (0.5, 5), budget=2)
    assert diagram.budget_exhausted and len(diagram.branches) == 2
    assert "k = 4.0000" in diagram.unexplored[1]


def test_ctrl_c_keeps_the_diagram():
    def interrupt(row):
        if row["max"] > 0.5:
            raise KeyboardInterrupt

    problem = pitchforks(line(16, 0, np.pi), dirichlet=0.0)
    with pytest.warns(UserWarning, match="Ctrl-C"):
        diagram = ds.bifurcation_diagram(problem, 0.0, "k", (0.5, 5), stop=interrupt)
    assert len(diagram.branches) == 2 and len(diagram.events) == 2
    assert not diagram.budget_exhausted


@pytest.mark.parallel
@pytest.mark.costly
def test_tracking_a_fold():
    (fold,) = ds.continuation(bratu(line(32)), 0.0, "lam", (0, 8), stop=taller_than(2)).events
    curve = ds.track(fold, "reaction", (0, 2))
    assert (curve.history["second"][-1], curve.history["nullity"][-1]) == (2, 1)
    assert curve.history["parameter"][-1] == approx(4.226930383276, abs=1e-9)
    (w,) = curve.at(1.0)
    assert w.problem.reaction == 1 and ds.spectrum(w.problem, w).values[0] == approx(0, abs=1e-7)
    for name, error in (("lam", "second parameter"), ("kappa", "no parameter")):
        with pytest.raises(ValueError, match=error):
            ds.track(fold, name, (0, 8))


def test_tracking_a_branch_point():
    problem = pitchforks(line(16, 0, np.pi), dirichlet=0.0)
    (event,) = ds.continuation(problem, 0.0, "k", (0.5, 2)).events
    history = ds.track(event, "diffusion", (0.5, 3)).history
    assert history["parameter"] == approx(history["second"], rel=1e-8)


def test_tracking_through_a_cusp():
    problem = ds.Problem(
        line(4),
        lambda u, x, a, b: u**4 / 4 - a * u**2 / 2 - b * u,
        diffusion=100.0,
        parameters={"a": 1.0, "b": -1.0},
    )
    curve = ds.track(ds.continuation(problem, -1.3, "b", (-1, 1)).events[0], "a", (-1, 2))
    a, b = curve.history["second"], curve.history["parameter"]
    assert 4 * a**3 == approx(27 * b**2, abs=1e-8) and b[0] == approx(-b[-1])
    assert places_of(curve) == approx([0], abs=1e-8)


def test_a_branch_point_that_unfolds_cannot_be_tracked():
    problem = ds.Problem(
        line(4),
        lambda u, x, a, b: u**4 / 4 - a * u**2 / 2 - b * u,
        diffusion=100.0,
        parameters={"a": -1.0, "b": 0.0},
    )
    (event,) = ds.continuation(problem, 0.0, "a", (-1, 1)).events
    with pytest.warns(UserWarning, match="unfolds"):
        curve = ds.track(event, "b", (0, 1))
    assert curve.history["second"].max() < 1e-4


@pytest.mark.slow
def test_a_secondary_point_close_behind_a_primary_one():
    def potential(u, x, k):
        quartic = (u[0] ** 4 + u[1] ** 4) / 4 + 0.6 * u[0] ** 2 * u[1] ** 2
        return 0.003 * u[1] ** 2 / 2 - k * ufl.dot(u, u) / 2 + quartic

    problem = ds.Problem(
        line(32, 0, np.pi), potential, components=2, dirichlet=0.0, parameters={"k": 0.9}
    )
    diagram = ds.bifurcation_diagram(problem, 0.0, "k", (0.9, 1.2))
    # By the amplitude equations, the mixed states begin six times the gap after the first.
    assert np.subtract(places_of(diagram), places_of(diagram)[0]) == approx(
        [0, 0.003, 0.018, 0.018], abs=2e-4
    )
    assert indices(diagram.at(1.2)) == [0, 0, 0, 0, 1, 1, 1, 1, 2]


def test_a_fold_close_beside_a_transcritical_point():
    plain = pitchforks(line(16, 0, np.pi), dirichlet=0.0)
    problem = plain.replace(potential=lambda u, x, k: plain.potential(u, x, k) - 0.01 * u**3)
    diagram = ds.bifurcation_diagram(problem, 0.0, "k", (0.5, 1.5))
    assert places_of(diagram) == approx([1 - (0.08 / np.pi) ** 2 / 3, 1], abs=1e-6)


def test_stop_leaves_neither_gaps_nor_copies():
    problem = pitchforks(line(16, 0, np.pi), dirichlet=0.0)
    for stop in (taller_than(0.05), lambda row: row["index"] > 0):
        diagram = ds.bifurcation_diagram(problem, 0.0, "k", (0.5, 1.2), stop=stop)
        assert len(diagram.branches) == 2 and indices(diagram.at(1.001)) == [0, 0, 1]


@pytest.mark.slow
def test_tol_finds_the_modes_that_the_first_mesh_lacks():
    problem = pitchforks(line(2, 0, np.pi), dirichlet=0.0, degree=2)
    branch = ds.continuation(problem, 0.0, "k", (0.5, 26), tol=0.05)
    assert places_of(branch) == approx([1, 4, 9, 16, 25], rel=1e-3)


@pytest.mark.slow
def test_a_triangle_is_no_disc():
    domain = simplices([[0, 0], [1, 0], [0.5, 0.75**0.5]], [[0, 1, 2]])
    for _ in range(3):
        domain = refine(domain, np.ones(owned_cells(domain), dtype=bool)).new
    diagram = ds.bifurcation_diagram(pitchforks(domain, 100.0, dirichlet=0.0), 0.0, "k", (100, 200))
    assert indices(diagram.at(200)) == [1] * 6 + [2] * 6 + [3]


def test_an_eigenvalue_that_crosses_zero_with_no_slope():
    """The eigenvalue of zero is -p³, and the constants ±p^(3/2) branch off."""
    problem = ds.Problem(
        line(4), lambda u, x, p: -(p**3) * u**2 / 2 + u**4 / 4, parameters={"p": -1.0}
    )
    diagram = ds.bifurcation_diagram(problem, 0.0, "p", (-1, 1.1))
    assert events_of(diagram) == [("branch", 1)] and places_of(diagram) == approx([0], abs=3e-3)
    assert [w.energy for w in diagram.at(0.5)] == approx([0, -(0.5**6) / 4, -(0.5**6) / 4])


def quintic(k, e):
    """Constants solve u⁴ - e u² = k."""
    return ds.Problem(
        line(4),
        lambda u, x, k, e: -k * u**2 / 2 - e * u**4 / 4 + u**6 / 6,
        parameters={"k": k, "e": e},
    )


def test_two_folds_close_beside_a_pitchfork():
    diagram = ds.bifurcation_diagram(quintic(-1.0, 0.02), 0.0, "k", (-1, 1))
    assert places_of(diagram) == approx([-1e-4, -1e-4, 0], abs=1e-10)
    assert indices(diagram.at(-5e-5)) == [0, 0, 0, 1, 1]


@pytest.mark.parametrize("seed", range(3))
def test_such_folds_are_found_from_any_start_on_the_side_branch(seed):
    e, u = 10 ** np.random.default_rng(seed).uniform([-1.7, -0.3], [-0.5, 0])
    branch = ds.continuation(quintic(u**4 - e * u**2, e), u, "k", (-1, 1))
    assert places_of(branch) == approx([-(e**2) / 4, 0, -(e**2) / 4], abs=1e-10)


@pytest.mark.parametrize(
    ("start", "span", "e", "expected"),
    [(0.0, (-1, 1), -1.0, [0]), (-1.0, (-1, 0), 1.0, [-0.25, -0.25, 0])],
    ids=["start", "end"],
)
def test_a_branch_point_at_the_start_or_the_end(start, span, e, expected):
    diagram = ds.bifurcation_diagram(quintic(start, e), 0.0, "k", span)
    assert len(diagram.branches) == 2 and places_of(diagram) == approx(expected, abs=1e-9)


@pytest.mark.slow
def test_a_series_solves_everywhere_on_its_branches():
    box = mesh.create_rectangle(WORLD, [[-2 * np.pi, -np.pi], [2 * np.pi, np.pi]], [2, 1])
    problem = quintic(0.0, 1.0).replace(mesh=box, dirichlet=0.0)
    diagram = ds.bifurcation_diagram(problem, 0.0, "k", (-0.2, 0.9), spectral=24)
    energies = sorted(w.energy for w in diagram.at(0.6))
    assert energies == approx([-9.499, -9.499, -4.101, -4.101, 0], abs=1e-3)


@pytest.mark.slow
def test_the_triple_point_of_a_cube():
    """Branches leave along the 3 axes, 6 face diagonals and 4 space diagonals of the kernel."""
    problem = pitchforks(mesh.create_unit_cube(WORLD, 1, 1, 1), 55.0, dirichlet=0.0, degree=1)
    diagram = ds.bifurcation_diagram(problem, 0.0, "k", (55, 62), spectral=8)
    assert events_of(diagram) == [("branch", 3)]
    assert indices(diagram.at(62)) == [1] * 6 + [2] * 12 + [3] * 8 + [4]
