"""A landscape's symmetries, its limits, and the ranks that share its searches."""

import itertools
import time

import networkx
import numpy as np
import pytest
from dolfinx import fem
from examples import SELF, WORLD, assert_sine_gordon, double_well, line, sine_gordon, square

import dolfinx_saddles as ds
from dolfinx_saddles.algebra.petsc_options import PetscOptions
from dolfinx_saddles.core import symmetry
from dolfinx_saddles.discretization.factory import discretize, discretize_about
from dolfinx_saddles.support.scheduling import parallel_map
from dolfinx_saddles.symmetry import finite
from dolfinx_saddles.symmetry.action import FieldAction, Subgroup

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
parallel = pytest.mark.parallel


def kinds(found):
    return [(w.index, w.nullity) for w in found.points]


@parallel
@pytest.mark.parametrize("spectral", [None, 12])
@pytest.mark.parametrize(
    ("changes", "start", "order"),
    [
        ({}, 0.0, 16),
        ({"components": 2}, 0.0, 64),
        ({"potential": lambda u, x: double_well(u, x) + 1e-6 * u}, 0.0, 8),
        ({"potential": lambda u, x: double_well(u - 3, x)}, 3.0, 16),
        ({"potential": lambda u, x: double_well(u, x) + (x[0] - 0.5) * u}, 0.0, 4),
        ({"diffusion": [[0.1, 0], [0, 0.2]]}, 0.0, 8),
    ],
)
@pytest.mark.costly
def test_the_group_that_is_found(changes, start, order, spectral):
    problem = ds.Problem(square(8), double_well, diffusion=0.1, degree=2).replace(**changes)
    functional, x = discretize_about(problem, start, "u", PetscOptions.read("test_"), spectral)
    elements = FieldAction(
        functional.fitted(x),
        functional.space,
        finite.finite_group(functional.space, functional.amplitude),
        Subgroup.ALL,
    ).elements
    assert len(elements) == order
    assert {symmetry.product(a, b) for a in elements for b in elements} == set(elements)


def test_images_compose_as_their_elements():
    problem = ds.Problem(square(1), double_well, components=2)
    functional = discretize(problem, PetscOptions.read("test_"), 6)
    group = FieldAction(
        functional,
        functional.space,
        finite.finite_group(functional.space, functional.amplitude),
        Subgroup.ALL,
    )
    x = functional.random_residual(1)
    for a, b in itertools.product(group.elements[::7], group.elements[::9]):
        twice = group.image(a, group.image(b, x))
        np.testing.assert_allclose(group.image(symmetry.product(a, b), x), twice, atol=1e-12)
        assert symmetry.product(a, symmetry.inverse(a)) == group.identity


def direct_edges(found):
    """Without those that repeat a longer path, which depend on rounding."""
    return set(networkx.transitive_reduction(found.to_networkx()).edges)


def test_symmetry_changes_neither_points_nor_edges(monkeypatch):
    problem = sine_gordon(6, 1)
    found = ds.landscape(problem, spectral=16)
    monkeypatch.setattr(finite.InvarianceTest, "is_invariant", lambda *_: False)
    plain = ds.landscape(problem, spectral=16)
    x = np.random.default_rng(0).uniform(0, np.pi, (2, 5))
    same = [
        [np.allclose(a(x), b(x), atol=1e-6) for b in plain.points].index(True) for a in found.points
    ]
    assert sorted(same) == list(range(11))
    assert {(same[a], same[b]) for a, b in direct_edges(found)} == direct_edges(plain)


@parallel
@pytest.mark.parametrize("kappa", [6, 11])
def test_saddles_on_a_ring_lead_to_their_two_neighbours_alone(kappa):
    """A double eigenvalue gives a ring of eight points; other searches reach them via a minimum."""
    found = ds.landscape(sine_gordon(kappa, 2), spectral=16)
    x = np.random.default_rng(0).uniform(0, np.pi, (2, 400))
    values, top = np.array([w(x) for w in found.points]), found.points[0].index
    for high in range(1, 5):
        ends = {b for a, b in found.edges if a == high and found.points[b].index == top - 2}
        nearest = 5 + np.argsort(np.linalg.norm(values[5:9] - values[high], axis=1))[:2]
        assert ends == set(nearest)


def test_a_false_symmetry_is_found_out(monkeypatch):
    problem = ds.Problem(line(2), lambda u, x: double_well(u, x) + 0.05 * u, diffusion=0.05)
    expected = ds.landscape(problem, spectral=24)
    monkeypatch.setattr(finite.InvarianceTest, "is_invariant", lambda *_: True)
    found = ds.landscape(problem, spectral=24)
    assert [w.energy for w in found.points] == pytest.approx([w.energy for w in expected.points])
    assert len(found.edges) == len(expected.edges)


@parallel
def test_the_periodic_double_well():
    problem = ds.Problem(square(3), double_well, diffusion=0.01, periodic=(0, 1))
    found = ds.landscape(problem, spectral=20)
    assert kinds(found) == [(9, 0), (6, 2), (5, 1), (5, 1), (2, 2), (1, 1), (1, 1), (0, 0), (0, 0)]
    # A diagonal wave has half the wavelength squared, and so the energies of twice the diffusion.
    assert [w.energy for w in found.points[1:3]] == pytest.approx([0.24493493, 0.24256603], 1e-6)


@parallel
@pytest.mark.parametrize(("most", "count"), [(0, 2), (1, 6), (2, 10)])
def test_max_index(most, count):
    found = ds.landscape(sine_gordon(11, 2), spectral=24, max_index=most)
    expected = [-24.75313] * 4 + [-28.76095] * 4 + [-79.74656] * 2
    assert [w.energy for w in found.points] == pytest.approx(expected[-count:], rel=1e-4)
    assert found.budget_exhausted


def test_a_limit_that_leaves_nothing_out():
    found = ds.landscape(sine_gordon(6, 1), spectral=20, max_index=3, seconds=1e3)
    assert_sine_gordon(found.points[1:], 6, 1e-4)
    assert not found.budget_exhausted


@parallel
def test_seconds_end_a_search_after_its_low_points(monkeypatch):
    """The clock ticks once each time it is read."""
    ticks = itertools.count()
    monkeypatch.setattr("dolfinx_saddles.algorithms.landscape.search.monotonic", ticks.__next__)
    with pytest.warns(UserWarning, match="seconds.*incomplete"):
        found = ds.landscape(sine_gordon(11, 2), spectral=20, seconds=400 // WORLD.size)
    assert found.budget_exhausted
    assert [w.index for w in found.points].count(0) == 2
    assert len(found.points) < 21


@parallel
def test_ranks_that_share_the_searches_find_what_one_does():
    def found(comm):
        domain = line(16, comm=comm)
        weight = fem.Function(fem.functionspace(domain, ("P", 1)))
        weight.interpolate(lambda x: 1 + x[0])
        problem = ds.Problem(
            domain,
            lambda u, x, a: a * double_well(u, x),
            diffusion=0.04,
            degree=2,
            parameters={"a": weight},
            dirichlet={lambda x: x[0] == 0: weight},
        )
        return problem, ds.landscape(problem)

    (problem, together), (_, alone) = found(WORLD), found(SELF)
    x = np.linspace(0, 1, 9)[None]
    np.testing.assert_allclose([w(x) for w in together.points], [w(x) for w in alone.points], 1e-6)
    assert direct_edges(together) == direct_edges(alone)
    assert all(w.problem is problem for w in together.points)


@parallel
def test_shared_jobs_are_each_done_once_and_fail_on_all_ranks():
    def work(job):
        time.sleep(0.002 * (job % 3))
        return 1 / job

    assert parallel_map(WORLD, work, range(1, 12)) == [1 / job for job in range(1, 12)]
    with pytest.raises(ZeroDivisionError):
        parallel_map(WORLD, work, [3, 2, 1, 0, 5])


@pytest.mark.parametrize("options", [{"max_index": -1}, {"max_index": 1.5}, {"seconds": 0}])
def test_bad_limits(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ds.landscape(sine_gordon(6, 2), **options)
