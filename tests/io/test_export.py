"""Exported files are read back by VTK and compared with exact polynomials."""

import csv
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import dolfinx.mesh
import meshio
import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as meshes

from dolfinx_saddles.geometry.partition import distributed_mesh
from dolfinx_saddles.io.exporting import export
from dolfinx_saddles.io.meshes import read_mesh
from dolfinx_saddles.io.paraview import collections, grids
from dolfinx_saddles.results import CriticalPoint, Landscape, Spectrum, Transition

pyvista = pytest.importorskip("pyvista")
pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD


def box(cell, n=2, comm=COMM):
    kind = meshes.CellType[cell]
    if cell == "interval":
        return meshes.create_unit_interval(comm, n)
    if cell in ("triangle", "quadrilateral"):
        return meshes.create_unit_square(comm, n, n, kind)
    return meshes.create_unit_cube(comm, n, n, n, kind)


def function(mesh, values, element=("Lagrange", 1), name=None):
    u = fem.Function(fem.functionspace(mesh, element), name=name)
    u.interpolate(values)
    return u


def level(value, n=2, comm=COMM):
    return function(box("triangle", n, comm), lambda x: value + 0 * x[0])


def point(u, energy=1.0, index=1, history=None):
    return CriticalPoint(u, None, energy, index, 0, np.zeros(1), 0.0, history or {})


def flow_at(t, value, n=2, comm=COMM):
    return SimpleNamespace(t=t, u=level(value, n, comm), energy=-t, run=None)


def inside(grid, name):
    """Positions and values, by VTK's shape functions, at an uneven point of each cell."""
    from vtkmodules.vtkCommonCore import reference

    positions, values = [], []
    for k in range(grid.n_cells):
        cell, x = grid.GetCell(k), [0.0] * 3
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.13, 0.29, 0.41], x, weights)
        positions.append(x)
        values.append(weights @ grid[name][[cell.GetPointId(j) for j in range(len(weights))]])
    return np.transpose(positions), np.transpose(values)


def series(path):
    reader = pyvista.get_reader(path)
    for time in reader.time_values:
        reader.set_active_time_value(time)
        yield time, reader.read()[0]


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_polynomials_are_exact_between_the_nodes(shared_path, cell, degree):
    def exact(x):
        return (0.3 + x[0] - 0.7 * x[1] + 0.4 * x[2]) ** degree

    mesh = box(cell)
    u = function(mesh, exact, ("Lagrange", degree))
    for name in ("u.vtu", "u.pvtu"):
        export(shared_path / name, point(u, energy=0.1))
        grid = pyvista.read(shared_path / name)
        x, values = inside(grid, "u")
        assert grid.n_cells == mesh.topology.index_map(mesh.topology.dim).size_global
        assert values == pytest.approx(exact(x), abs=1e-11)
        assert grid.field_data["energy"][0] == 0.1


def test_curved_cells_stay_curved(shared_path):
    nodes = np.array([[0, 0], [1, 0], [0, 1], [0.7, 0.7], [0, 0.5], [0.5, 0]])
    cells = np.arange(6).reshape(1, 6)[: COMM.rank == 0]
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    mesh = distributed_mesh(COMM, cells, element, nodes[: 6 * len(cells)])
    export(shared_path / "u.vtu", function(mesh, lambda x: x[0]))
    grid = pyvista.read(shared_path / "u.vtu")
    assert grid.n_cells == 1
    assert np.abs(grid.points - [0.7, 0.7, 0]).sum(axis=1).min() < 1e-14


def test_vectors_are_padded_and_names_stay_text(shared_path):
    name, path = 'a<b> & "ψ"', shared_path / "new folder" / "é & ü.PVTU"
    export(path, function(box("triangle"), lambda x: x[:2], ("Lagrange", 2, (2,)), name))
    grid = pyvista.read(path, force_ext=".pvtu")
    assert np.allclose(grid[name], grid.points)


def test_jumps_survive(shared_path):
    export(shared_path / "u.vtu", function(box("interval"), lambda x: x[0], ("DG", 0)))
    assert sorted(pyvista.read(shared_path / "u.vtu")["u"]) == [0.25, 0.25, 0.75, 0.75]


def test_meshio_reads_a_file(shared_path):
    path = shared_path / f"{COMM.rank}.vtu"
    export(path, function(box("triangle", comm=MPI.COMM_SELF), lambda x: x[1]))
    data = meshio.read(path)
    assert np.allclose(data.point_data["u"], data.points[:, 1])


def test_several_states(shared_path):
    states, path = [level(3.0, n=1), level(4.0, n=3)], shared_path / "all.pvd"
    points, numbers = [point(u) for u in states], np.array([-1.0, 2.0])
    for thing in (
        points,
        Spectrum(numbers, states, 1, 0),
        Landscape(points, [(0, 1)], 0, False),
        Transition(points[0], 1.0, states, numbers, numbers),
    ):
        export(path, thing)
        found = [(time, grid.n_cells, grid["u"].mean()) for time, grid in series(path)]
        assert np.allclose(found, [(0, 2, 3), (1, 18, 4)])
    assert len(list(shared_path.rglob("*.pvtu"))) == 2
    with pytest.raises(ValueError, match="different meshes"):
        export(shared_path / "all.vtu", states)


def test_modes_share_a_file(shared_path):
    mesh = box("triangle")
    modes = [function(mesh, lambda x, k=k: x[k]) for k in range(2)]
    export(shared_path / "modes.vtu", Spectrum(np.array([-1.0, 2.0]), modes, 1, 0))
    grid = pyvista.read(shared_path / "modes.vtu")
    assert np.allclose(np.column_stack([grid["u_0"], grid["u_1"]]), grid.points[:, :2])
    assert grid.field_data["eigenvalue_1"][0] == 2


def test_a_restart_on_one_rank_replaces_later_entries(shared_path):
    path = shared_path / "run.pvd"
    for k in range(4):
        export(path, flow_at(0.1 * k, k, n=k + 1))
    if COMM.rank == 0:
        export(path, flow_at(0.2, 7.0, comm=MPI.COMM_SELF))
    COMM.Barrier()
    found = [(time, grid.n_cells, grid["u"].mean()) for time, grid in series(path)]
    assert np.allclose(found, [(0, 2, 0), (0.1, 8, 1), (0.2, 8, 7)])
    assert len(list(shared_path.rglob("*.pvtu"))) == 3


def test_a_failed_export_leaves_the_series_whole(shared_path, monkeypatch):
    def disk_full(*_):
        raise OSError("disk full")

    path = shared_path / "run.pvd"
    export(path, flow_at(1.0, 1.0))
    monkeypatch.setattr(collections, "write_index", disk_full)
    with pytest.raises(OSError, match="disk full"):
        export(path, flow_at(1.0, 2.0))
    assert len(ElementTree.parse(path).findall(".//DataSet")) == 1
    assert [grid["u"].mean() for _, grid in series(path)] == pytest.approx([1.0])


@pytest.mark.parametrize("suffix", [".vtu", ".pvtu"])
def test_exporting_again_shows_the_old_state_or_the_new_at_any_moment(
    shared_path, monkeypatch, suffix
):
    path, seen = shared_path / f"u{suffix}", []
    export(path, level(1.0, n=3))

    def watched(function):
        def call(*arguments):
            result = function(*arguments)
            # Only rank 0 replaces or removes files, so none vanishes while it reads.
            if COMM.rank == 0:
                grid = pyvista.read(path)
                seen.append((grid.n_cells, *np.unique(grid["u"].round(9))))
            return result

        return call

    for name in ("write_at", "write_through"):
        monkeypatch.setattr(grids, name, watched(getattr(grids, name)))
    for name in ("replace", "unlink"):
        monkeypatch.setattr(Path, name, watched(getattr(Path, name)))
    export(path, level(2.0, n=4))
    assert set(COMM.bcast(seen)) == {(18, 1), (32, 2)}


@pytest.mark.parametrize(("suffix", "writer"), [(".vtu", "write_at"), (".pvtu", "write_through")])
def test_one_full_disk_leaves_the_old_state(shared_path, monkeypatch, suffix, writer):
    def disk_full(*_):
        raise OSError("disk full")

    path = shared_path / f"u{suffix}"
    export(path, level(1.0, n=3))
    before = set(shared_path.rglob("*"))
    if COMM.rank == COMM.size - 1:
        monkeypatch.setattr(grids, writer, disk_full)
    with pytest.raises(OSError, match="disk full"):
        export(path, level(2.0, n=4))
    COMM.Barrier()
    assert pyvista.read(path)["u"] == pytest.approx(1)
    assert set(shared_path.rglob("*")) == before


def test_csv_keeps_every_digit(shared_path):
    history = {"cells": np.array([2, 2**60 + 1]), "a, b": np.array([np.pi * 1e-300, np.nan])}
    for name, thing in (("a.csv", history), ("b.csv", point(level(0.0), history=history))):
        export(shared_path / name, thing)
        header, first, second = csv.reader((shared_path / name).read_text().splitlines())
        assert header == ["cells", "a, b"]
        assert float(first[1]) == np.pi * 1e-300
        assert second == [str(2**60 + 1), "nan"]


def test_csv_names_stay_text_and_distinct(shared_path):
    escaped = {
        "a\rb": r"a\rb (2)",
        "a\nb\x85\u2028": r"a\nb\x85\u2028",
        "\x07": r"\x07 (2)",
        "\t=1": r"\t=1",
        "=1+1": "'=1+1 (2)",
        "a;=1": r"a\x3b=1",
    } | {name: f"'{name}" for name in ("+u", "-u", "@u", " =1", "\uff1d1", "1e5", "1/2", "TRUE")}
    kept = [r"a\rb", r"\x07", "'=1+1", 'a "b", c', '"=1"', "|u|", "2nd", "u-v; w", "λ"]
    history = {name: [i] for i, name in enumerate([*escaped, *kept])}
    export(shared_path / "a.csv", point(level(0.0), history=history))
    header, row = csv.reader((shared_path / "a.csv").read_text("utf-8").splitlines())
    assert header == [*escaped.values(), *kept]
    assert row == [str(i) for i in range(len(history))]


def test_errors_reach_every_rank(shared_path):
    u, obstacle = level(0.0), shared_path / "file.pvd"
    if COMM.rank == 0:
        obstacle.write_text("not XML")
    COMM.Barrier()
    for path, thing, error, message in [
        ("u.xyz", u, ValueError, "Unknown extension.*pvd"),
        ("u.pvd", "text", TypeError, "str"),
        ("u.pvd", [], ValueError, "empty"),
        ("u.csv", u, TypeError, "no history"),
        ("u.csv", {"a": [1], "b": [1, 2]}, ValueError, "equally long"),
        ("file.pvd", flow_at(0.0, 0.0), ValueError, "not a ParaView time series"),
        *[(f"file.pvd/u.{kind}", u, OSError, "file.pvd") for kind in ("vtu", "pvtu", "pvd")],
    ]:
        with pytest.raises(error, match=message):
            export(shared_path / path, thing)


@pytest.mark.parametrize("kind", ["pvd", "pvtu"])
def test_an_index_opens_by_its_link_and_by_its_name(shared_path, kind):
    link, target = shared_path / f"link.{kind}", shared_path / "scratch" / f"run.{kind}"
    export(target, flow_at(0.0, 1.0))
    assert str(shared_path) not in target.read_text()
    if COMM.rank == 0:
        link.symlink_to(target)
    COMM.Barrier()
    export(link, flow_at(1.0, 2.0))
    for path in (link, target):
        if kind == "pvd":
            assert [grid["u"].mean() for _, grid in series(path)] == pytest.approx([1, 2])
        else:
            assert pyvista.read(path)["u"] == pytest.approx(2)


@pytest.mark.parametrize("kind", ["pvd", "pvtu"])
def test_a_renamed_index_keeps_its_data(shared_path, kind):
    path, kept = shared_path / f"run.{kind}", shared_path / f"kept.{kind}"
    export(path, level(1.0))
    if COMM.rank == 0:
        path.rename(kept)
    export(path, level(2.0))
    export(path, level(3.0))
    grid = pyvista.read(kept)
    assert (grid[0] if kind == "pvd" else grid)["u"] == pytest.approx(1)


def test_fewer_ranks_leave_no_stale_pieces(shared_path):
    export(shared_path / "u.pvtu", level(1.0, n=4))
    if COMM.rank == 0:
        export(shared_path / "u.pvtu", level(2.0, comm=MPI.COMM_SELF))
    COMM.Barrier()
    assert len(list(shared_path.rglob("*.vtu"))) == 1


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_lost_value_spares_its_neighbours(shared_path, value):
    export(
        shared_path / "u.vtu", function(box("triangle"), lambda x: np.where(x[0] > 0.9, value, 1))
    )
    grid = pyvista.read(shared_path / "u.vtu")
    np.testing.assert_allclose(grid["u"], np.where(grid.points[:, 0] > 0.9, np.nan, 1))


def test_control_characters_are_spelled_out(shared_path):
    export(shared_path / "u.vtu", function(box("interval"), lambda x: x[0], name="\beta"))
    assert pyvista.read(shared_path / "u.vtu").point_data.keys()[0] == "\\x08eta"


def test_what_cannot_be_exported_is_refused(shared_path):
    mesh, other = box("triangle"), shared_path / "other.pvd"
    if COMM.rank == 0:
        other.write_text("<notes/>")
    parts = [
        basix.ufl.element("P", "triangle", 1),
        basix.ufl.quadrature_element("triangle", degree=2),
    ]
    mixed = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(parts)))
    empty = meshes.create_submesh(mesh, 2, np.empty(0, np.int32))[0]
    for path, thing, error, message in [
        ("u.vtu", mixed, TypeError, "quadrature"),
        ("u.vtu", function(box("prism"), lambda x: x[0]), ValueError, "prism"),
        ("u.vtu", function(empty, lambda x: x[0]), ValueError, "no cells"),
        ("u.csv", {"a": [[1], [1, 2]]}, TypeError, "columns"),
        ("\beta.pvd", level(0.0), ValueError, "printable"),
        ("other.pvd", flow_at(0.0, 0.0), ValueError, "not a ParaView time series"),
    ]:
        with pytest.raises(error, match=message):
            export(shared_path / path, thing)
    if COMM.size > 1:
        with pytest.raises(ValueError, match="different communicators"):
            export(shared_path / "u.pvd", [level(0.0), level(0.0, comm=MPI.COMM_SELF)])
    assert list(shared_path.iterdir()) == [other]


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", [".vtu", ".pvtu"])
def test_a_slit_between_ranks_reads_back_open(shared_path, suffix):
    mine = slice(0 if MPI.COMM_WORLD.rank else None)
    points = np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [1, 0]], dtype=float)
    cells = np.array([[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 5]])
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    slit = dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells[mine], element, points[mine])
    export(shared_path / f"u{suffix}", function(slit, lambda x: x[0]))
    assert read_mesh(shared_path / f"u{suffix}").mesh.topology.index_map(0).size_global == 6
