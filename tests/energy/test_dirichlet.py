"""What a Dirichlet predicate holds, and the warning about what it leaves free."""

import numpy as np
import pytest
from dolfinx import mesh
from examples import WORLD, disc, line, square

import dolfinx_saddles as ds

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error:A predicate")]


def load(u, x):
    return -u


def wall(x):
    return np.isclose(x[0], 0)


def middle(x):
    return np.isclose(x[0], 0.5)


def beside_the_wall(x):
    return np.isclose(x[0], 1 / 6) & (abs(x[1] - 0.5) < 0.4)


def corner(x):
    return np.isclose(x[0], 1) & np.isclose(x[1], 1)


@pytest.mark.parametrize(
    ("domain", "extra", "place"),
    [
        (lambda: square(6), middle, "0.5, 0"),
        (lambda: square(6), corner, "1, 1"),
        (lambda: square(6), beside_the_wall, "0.166667, 0.166667"),
        (lambda: square(4, cell_type=mesh.CellType.quadrilateral), middle, "0.5, 0"),
        (lambda: line(6), middle, "0.5"),
        (lambda: mesh.create_unit_cube(WORLD, 2, 2, 2), corner, "1, 1, 0"),
    ],
)
def test_what_stays_free_gives_one_warning(domain, extra, place):
    dirichlet = {lambda x: wall(x) | extra(x): 0.0}
    with pytest.warns(UserWarning, match=rf"x = \({place}\).*facet_tags") as caught:
        problem = ds.Problem(domain(), load, degree=2, dirichlet=dirichlet)
    assert [warning.filename for warning in caught] == [__file__]
    assert ds.newton(problem, 0.0, morse=False).energy == pytest.approx(-1 / 6)


def test_only_a_new_statement_warns_again():
    problem = ds.Problem(square(4), load, dirichlet={wall: 0.0})
    with pytest.warns(UserWarning, match="stays free"):
        problem = problem.replace(dirichlet={lambda x: wall(x) | middle(x): 0.0})
    ds.newton(problem.replace(degree=2).replace(degree=1), 0.0, tol=0.2)


@pytest.mark.parametrize(
    "predicate",
    [
        lambda x: x[0] < 0.5,
        lambda x: x[0] <= 0,
        lambda x: x[0] + 0.3 * x[1] < -0.65,
        lambda x: np.full(x.shape[1], True),
        lambda x: 1 / np.hypot(x[0], x[1]) < 1.4,
    ],
)
def test_a_region_names_a_part_of_the_boundary_silently(predicate):
    for domain in (square(6, -1, 1), disc(3)):
        ds.Problem(domain, load, dirichlet={predicate: 0.0})


def test_tags_hold_an_interior_line():
    domain = square(6)
    tags = mesh.meshtags(domain, 1, mesh.locate_entities(domain, 1, middle), 1)
    dirichlet = {lambda x: wall(x) | middle(x): 0.0, 1: 0.0}
    problem = ds.Problem(domain, load, degree=2, dirichlet=dirichlet, facet_tags=tags)
    assert ds.newton(problem, 0.0).energy == pytest.approx(-5 / 192)
    refined = ds.newton(problem.replace(degree=1), 0.0, tol=0.3)
    assert refined([[0.5], [0.37]]) == pytest.approx(0, abs=1e-12)


def test_tags_hold_the_facets_at_a_vertex():
    domain = square(6)
    domain.topology.create_connectivity(0, 1)
    vertices = mesh.locate_entities(domain, 0, corner)
    facets = np.unique(mesh.compute_incident_entities(domain.topology, vertices, 0, 1))
    tags = mesh.meshtags(domain, 1, facets, 1)
    problem = ds.Problem(domain, load, dirichlet={wall: 0.0, 1: 2.0}, facet_tags=tags)
    assert ds.newton(problem, 0.0)([[1.0], [1.0]]) == pytest.approx(2)
