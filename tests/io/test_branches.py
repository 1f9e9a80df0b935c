"""Branches and diagrams in files and pictures."""

import csv
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from dolfinx import fem, mesh
from examples import SELF, WORLD, bratu, events_of, line, pitchforks, places_of, taller_than
from pytest import approx

import dolfinx_saddles as ds

pytestmark = pytest.mark.parallel


def chain(comm=WORLD, k=0.5):
    return pitchforks(line(16, 0, np.pi, comm), k, dirichlet=0.0)


@pytest.fixture(scope="module")
def diagram():
    measures = {'=mass, "$u$"': lambda u, x: u}
    return ds.bifurcation_diagram(chain(), 0.0, "k", (0.5, 1.5), measures=measures)


def assert_same(a, b):
    assert (a.ends, events_of(a), places_of(a)) == (b.ends, events_of(b), places_of(b))
    assert {k: list(v) for k, v in a.history.items()} == {k: list(v) for k, v in b.history.items()}


@pytest.mark.parametrize("comm", [WORLD, SELF], ids=["same ranks", "one rank"])
@pytest.mark.costly
def test_a_diagram_loads_and_solves(diagram, comm, shared_path):
    ds.save(shared_path / "first.h5", diagram)
    bare = ds.load(shared_path / "first.h5")
    with pytest.raises(ValueError, match="without its problem"):
        bare.at(1.2)
    ds.save(shared_path / "again.h5", bare)
    problem = chain(comm, k=7.0)
    loaded = ds.load(shared_path / "again.h5", problem)
    for a, b in zip(loaded.branches, diagram.branches, strict=True):
        assert_same(a, b)
    assert len(loaded.events) == 1 and loaded.events[0].point.nullity == 1
    points = loaded.at(1.2)
    assert [w.energy for w in points] == approx([w.energy for w in diagram.at(1.2)])
    assert points[1].u.function_space is problem.function_space
    with pytest.raises(ValueError, match="different problem"):
        ds.load(shared_path / "again.h5", problem.replace(diffusion=2.0))


def tagged_bratu(comm):
    domain = line(4, comm=comm)
    ends = mesh.locate_entities_boundary(domain, 0, lambda x: x[0] < 2)
    weight = fem.Function(fem.functionspace(domain, ("DG", 0)))
    weight.x.array[:] = 2.0
    plain = bratu(domain)
    return plain.replace(
        potential=lambda u, x, lam, weight: weight * plain.potential(u, x, lam),
        facet_tags=mesh.meshtags(domain, 0, ends, 7),
        dirichlet={7: 0.0},
        parameters={"weight": weight},
    )


@pytest.mark.costly
def test_an_adaptive_branch_and_its_event(shared_path):
    problem, path = tagged_bratu(WORLD), shared_path / "branch.h5"
    branch = ds.continuation(problem, 0.0, "lam", (0, 2), stop=taller_than(3), tol=1e-3)
    ds.save(path, branch)
    loaded = ds.load(path, tagged_bratu(SELF))
    assert_same(loaded, branch)
    assert [w.energy for w in loaded.at(1.6)] == approx([w.energy for w in branch.at(1.6)])
    curve = ds.track(loaded.events[0], "reaction", (0, 2))
    assert 2 * curve.history["parameter"][-1] == approx(4.226930383276, abs=1e-5)
    ds.save(path, branch.events[0])
    assert ds.load(path).point.energy == branch.events[0].point.energy


def test_a_branch_of_format_2_solves():
    problem = bratu(line(6))
    old = ds.load(Path(__file__).parent / "data" / "format_2_branch.h5", problem)
    lower, upper = old.at(3.2)
    assert (lower.index, upper.index) == (0, 1)
    assert lower.energy == approx(ds.newton(problem.replace(parameters={"lam": 3.2}), 0.0).energy)


def test_exports(diagram, shared_path):
    ds.export(shared_path / "diagram.csv", diagram)
    ds.export(shared_path / "branch.pvd", diagram.branches[1])
    rows = list(csv.DictReader((shared_path / "diagram.csv").read_text().splitlines()))
    history = diagram.branches[1].history
    for name, column in history.items():
        # An apostrophe keeps a spreadsheet from taking a name for a formula.
        header = "'" + name if name.startswith("=") else name
        assert [float(row[header]) for row in rows if row["branch"] == "1"] == list(column)
    entries = ElementTree.parse(shared_path / "branch.pvd").findall("*/DataSet")
    assert len(entries) == len(history["energy"])


def test_the_picture(diagram, shared_path):
    by = list(diagram.branches[0].history)[-1]
    figure = ds.plot(diagram, shared_path / "diagram.png", by=by)
    with pytest.raises(ValueError, match="by must be one of"):
        ds.plot(diagram, by="height")
    if WORLD.rank == 0:
        axes = figure.axes[1]
        lines = [line for line in axes.lines if line.get_linestyle() != "None"]
        assert [line.get_linestyle() for line in lines] == ["-", "--", "-", "-"]
        assert axes.get_ylabel() == by and len(figure.axes) > 4
        labels = [text.get_text() for text in axes.get_legend().get_texts()]
        assert labels == ["index 0", "index 1", "branch point"]
