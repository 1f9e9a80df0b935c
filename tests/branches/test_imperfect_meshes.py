"""Diagrams on meshes that lack a symmetry of the problem, and so split or unfold branch points."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from examples import WORLD, events_of, line, pitchforks, places_of, simplices
from pytest import approx
from scipy.spatial import ConvexHull, Delaunay

import dolfinx_saddles as ds

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def kinds(points):
    return sorted((w.index, w.nullity) for w in points)


def rectangle(cells, height, k):
    domain = mesh.create_rectangle(WORLD, [[0, 0], [1, height]], [cells, cells])
    return pitchforks(domain, k, dirichlet=0.0, degree=2)


def assert_explained(diagram):
    """Every change of index has its event, and every solution is listed once."""
    for branch in diagram.branches:
        marked = np.isin(branch.history["parameter"], places_of(branch))
        assert (marked[:-1] | marked[1:])[np.diff(branch.history["index"]) != 0].all()
    states = [w.u.x.array for w in diagram.at(diagram.branches[0].history["parameter"][-1])]
    gaps = [np.abs(a - b).max(initial=0.0) for i, a in enumerate(states) for b in states[:i]]
    assert all(WORLD.allreduce(gap) > 1e-3 for gap in gaps)


@pytest.mark.parallel
@pytest.mark.costly
def test_a_pitchfork_that_the_mesh_unfolds_leads_to_its_other_arms():
    """The secondary pitchforks near k = 53 become folds on branches that touch no other."""
    diagram = ds.bifurcation_diagram(rectangle(6, 1.03, 40.0), 0.0, "k", (40, 60))
    assert [kind for kind, _ in events_of(diagram)] == ["branch", "branch", "fold", "fold"]
    assert sorted(w.index for w in diagram.at(60)) == [1] * 4 + [2] * 4 + [3]
    assert_explained(diagram)


def test_a_single_branch_warns_of_a_pitchfork_that_the_mesh_unfolds():
    def across(x):
        return np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1] / 1.1)

    with pytest.warns(UserWarning, match="may have opened a branch point"):
        branch = ds.continuation(rectangle(6, 1.1, 49.0), across, "k", (49, 70))
    assert not branch.events and set(branch.history["index"]) == {2}


@pytest.mark.slow
@pytest.mark.parametrize("end", [62, 70])
def test_the_double_point_of_a_square(end):
    problem = rectangle(8, 1.0, 10.0)
    diagram = ds.bifurcation_diagram(problem, 0.0, "k", (10, end))
    assert events_of(diagram) == [("branch", 1), ("branch", 2)]
    expected = ds.landscape(problem.replace(parameters={"k": 60.0})).points
    assert len(expected) == 11 and kinds(points := diagram.at(60)) == kinds(expected)
    assert sorted(w.energy for w in points) == approx(sorted(w.energy for w in expected))
    assert_explained(diagram)


@pytest.mark.slow
def test_a_start_on_a_secondary_branch_finds_the_same_diagram():
    def across(x):
        return 4 * np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1])

    diagram = ds.bifurcation_diagram(rectangle(6, 1.0, 60.0), across, "k", (45, 60))
    assert events_of(diagram) == [("branch", 2)] and len(diagram.branches) == 5
    assert sorted(w.index for w in diagram.at(60)) == [1] * 4 + [2] * 4 + [3]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_a_double_point_has_its_eight_arms_however_it_is_split(seed):
    """Two coupled components, whose eigenvalues differ by any amount from rounding up."""
    random = np.random.default_rng(seed)
    gap = 10 ** random.uniform(-9, -2)

    def potential(u, x, k, gap, coupling):
        quartic = (u[0] ** 4 + u[1] ** 4) / 4 + 0.6 * u[0] ** 2 * u[1] ** 2
        return gap * u[1] ** 2 / 2 + coupling * u[0] * u[1] - k * ufl.dot(u, u) / 2 + quartic

    numbers = {"k": 0.5, "gap": gap, "coupling": gap * random.uniform(-0.3, 0.3) * (seed % 2)}
    problem = ds.Problem(
        line(8, 0, np.pi), potential, components=2, dirichlet=0.0, parameters=numbers
    )
    diagram = ds.bifurcation_diagram(problem, 0.0, "k", (0.5, 1.5))
    assert sorted(w.index for w in diagram.at(1.4)) == [0] * 4 + [1] * 4 + [2]
    assert_explained(diagram)


@pytest.mark.slow
def test_a_squeezed_beam_is_listed_once():
    def energy(u, x):
        F = ufl.Identity(2) + ufl.grad(u)
        swelling = ufl.ln(ufl.det(F))
        return 1e6 / 2.6 * (ufl.inner(F, F) / 2 - 1 - swelling + 0.75 * swelling**2) + 1000 * u[1]

    def squeeze(x, s):
        return np.array([-s * x[0], 0 * x[0]])

    problem = ds.Problem(
        mesh.create_rectangle(WORLD, [[0, 0], [1, 0.1]], [40, 4]),
        energy,
        diffusion=0,
        components=2,
        parameters={"s": 0.11},
        dirichlet={lambda x: np.isclose(abs(x[0] - 0.5), 0.5): squeeze},
    )
    diagram = ds.bifurcation_diagram(problem, lambda x: squeeze(x, 0.11), "s", (0.1, 0.2))
    energies = np.sort([w.energy for w in diagram.at(0.11)])
    assert len(energies) and (np.diff(energies) > 1e-6).all()
    assert_explained(diagram)


@pytest.mark.slow
def test_an_irregular_disc_has_one_branch_for_each_circle_of_solutions():
    rings = [i / 4 * np.exp(2j * np.pi * (np.arange(6 * i) / i + 0.3) / 6) for i in range(1, 5)]
    points = np.concatenate([[0], *rings]).view(float).reshape(-1, 2)
    points[:-24] += 0.025 * np.random.default_rng(0).standard_normal((len(points) - 24, 2))
    domain = simplices(points, Delaunay(points).simplices)
    problem = pitchforks(domain, 10.0, dirichlet=0.0, degree=2)
    diagram = ds.bifurcation_diagram(problem, 0.0, "k", (10, 29))
    # The squares of the first zeros of the Bessel functions of order 1 and 2.
    assert places_of(diagram) == approx([14.682, 26.375], rel=0.02)
    assert events_of(diagram) == [("branch", 2)] * 2
    assert kinds(diagram.at(29)) == [(1, 1), (3, 1), (5, 0)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("span", "multiplicity", "expected"),
    [((1, 4), 3, [(1, 2), (4, 0)]), ((4, 8), 5, [(4, 2), (6, 2), (9, 0)])],
)
def test_an_irregular_sphere_has_one_branch_for_each_orbit(span, multiplicity, expected):
    turns = np.arange(120) + 0.5
    height, angle = 1 - turns / 60, np.pi * (1 + 5**0.5) * turns
    ring = np.sqrt(1 - height**2) * np.exp(1j * angle)
    points = np.column_stack([ring.real, ring.imag, height])
    problem = ds.Problem(
        simplices(points, ConvexHull(points).simplices),
        lambda u, x, k, b: -k * u**2 / 2 + b * u**3 + u**4 / 4,
        degree=2,
        parameters={"k": float(span[0]), "b": 0.3 * (multiplicity == 5)},
    )
    diagram = ds.bifurcation_diagram(problem, 0.0, "k", span)
    assert events_of(diagram.branches[0]) == [("branch", multiplicity)]
    assert kinds(diagram.at(span[1])) == expected
