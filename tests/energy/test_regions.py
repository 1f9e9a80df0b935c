"""Materials by region, with `cell_tags`."""

import numpy as np
import pytest
from dolfinx import mesh
from examples import line, square
from pytest import approx

import dolfinx_saddles as ds
from dolfinx_saddles.geometry.tags import NamedTags

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


def halves(domain, cut=0.5):
    dim = domain.topology.dim
    cells = mesh.locate_entities(domain, dim, lambda x: x[0] < 2)
    values = 1 + (mesh.compute_midpoints(domain, dim, cells)[:, 0] > cut)
    return NamedTags(
        mesh.meshtags(domain, dim, cells, values.astype(np.int32)), {"soft": 1, "hard": 2}
    )


def layered(domain, cut=0.5, **options):
    defaults = {"diffusion": {"soft": 1.0, "hard": lambda x, d: d}, "dirichlet": 0.0, "degree": 2}
    defaults |= {"cell_tags": halves(domain, cut), "parameters": {"d": 3.0, "f": 8.0}}
    return ds.Problem(domain, {"soft": lambda u, x, f: -f * u, 2: 0}, **defaults | options)


def test_two_materials_in_series():
    """-(D u')' = f on the left half has u(½) = f / (8 (1 + d))."""
    problem = layered(line(4))
    assert dict(problem.parameters) == {"d": 3.0, "f": 8.0} and set(problem.potential) == {
        "soft",
        2,
    }
    middle = np.array([[0.5]])
    assert ds.minimize(problem)(middle) == approx(0.25)
    assert ds.minimize(problem.replace(parameters={"d": 1.0}))(middle) == approx(0.5)
    assert ds.continuation(problem, 0.0, "d", (3, 7)).at(7)[0](middle) == approx(0.125)


def test_regions_follow_refinement_and_storage(shared_path):
    options = {
        "degree": 1,
        "reaction": {1: 0.0, 2: 2.0},
        "diffusion": {1: 1.0, 2: [[3, 0], [0, 1]]},
    }
    options["parameters"] = {"f": 8.0}
    point = ds.minimize(layered(square(2), **options), tol=0.3)
    fine, tags = point.problem.mesh, point.problem.cell_tags
    assert len(point.history["cells"]) > 2 and tags.names == {"soft": 1, "hard": 2}
    assert np.array_equal(tags.values, halves(fine).values)
    ds.save(path := shared_path / "point.h5", point)
    loaded = ds.load(path, layered(square(2), **options))
    assert ds.newton(loaded.problem, loaded).energy == approx(point.energy, rel=1e-6)
    with pytest.raises(ValueError, match="different problem"):
        ds.load(path, layered(square(4), 0.75, **options))


def test_bad_regions():
    domain = line(4)
    tags = halves(domain)
    part = mesh.meshtags(domain, 1, tags.find(1), 1)
    for potential, cell_tags, kind, message in [
        ({1: 0, 2: 0}, None, ValueError, "needs cell_tags"),
        ({"soft": 0}, tags, ValueError, "potential has no entry for the region 'hard'"),
        ({1: 0}, part, ValueError, "no entry for the cells without a tag"),
        ({1: 0, 2: 0, "firm": 0}, tags, ValueError, "cell_tags has: soft, hard, 1, 2"),
        ({1: 0, 2: lambda u, x, k: k * u}, tags, TypeError, "takes k, which is not among"),
        ({1: 0, 2: 0}, halves(line(4)), ValueError, "another mesh"),
    ]:
        with pytest.raises(kind, match=message):
            ds.Problem(domain, potential, cell_tags=cell_tags)


def test_a_series_refuses_regions():
    with pytest.raises(ValueError, match="Leave out spectral"):
        ds.minimize(layered(line(4), diffusion=1.0, parameters={"f": 8.0}), spectral=16)
