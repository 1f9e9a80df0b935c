"""Functions of mixed spaces and of other elements are shown as a field for each subspace."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import blocked_element, element, enriched_element, mixed_element
from dolfinx import fem
from dolfinx import mesh as meshes
from matplotlib.text import Text
from PIL import Image

import dolfinx_saddles as ds
from dolfinx_saddles.io.pictures import figures, samples, scenes
from dolfinx_saddles.results import CriticalPoint, Landscape, Spectrum, Transition

pyvista = pytest.importorskip("pyvista")
pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD

P1, DG0 = element("P", "triangle", 1), element("DG", "triangle", 0)
VECTOR = element("P", "triangle", 2, shape=(2,))
MINI = blocked_element(enriched_element([P1, element("Bubble", "triangle", 3)]), (2,))


@pytest.fixture(autouse=True)
def coarse_samples(monkeypatch):
    monkeypatch.setattr(samples, "_SMOOTH_SIMPLICES", {1: 20, 2: 200, 3: 200})


def square():
    return meshes.create_unit_square(COMM, 3, 2)


def mixed(mesh, elements, *fields, name=None):
    u = fem.Function(fem.functionspace(mesh, mixed_element(elements)), name=name)
    for k, field in enumerate(fields):
        u.sub(k).interpolate(field)
    return u


def swirl(x):
    return np.array([-(x[1] ** 2), x[0] * x[1]])


def taylor_hood(mesh, pressure=100.0):
    return mixed(mesh, [VECTOR, P1], swirl, lambda x: pressure * (1 + x[0]))


def point(u, index=1):
    return CriticalPoint(u, None, 1.0, index, 0, np.zeros(1), 0.0, {})


def read(path):
    data = pyvista.read(path)
    return data[0] if path.suffix == ".pvd" else data


def arrays(grid):
    return [name for name in grid.point_data if name != "GlobalNodeIds"]


def panels(figure):
    """The title of each panel, or thumbnail, and the upper end of its colour scale."""
    coloured = [ax for ax in figure.axes if ax.collections and ax.get_label() != "<colorbar>"]
    return [(ax.get_title(), ax.collections[0].norm.vmax) for ax in coloured]


@pytest.mark.parametrize("suffix", [".vtu", ".pvtu", ".pvd"])
def test_a_continuous_field_stays_exact_beside_one_that_jumps(shared_path, suffix):
    u = mixed(square(), [VECTOR, DG0], swirl, lambda x: x[0] > 1 / 3, name="w")
    ds.export(path := shared_path / f"w{suffix}", point(u))
    grid = read(path)
    assert arrays(grid) == ["w_0", "w_1"]
    assert grid["w_0"].T[:2] == pytest.approx(swirl(grid.points.T), abs=1e-13)
    nodes = grid.cell_connectivity.reshape(12, 6)
    assert ((grid.points[nodes, 0].mean(axis=1) > 1 / 3) == grid["w_1"][nodes].T).all()


def test_nested_subspaces_and_states_are_numbered(shared_path):
    u = mixed(square(), [mixed_element([P1, VECTOR]), P1], name="w")
    u.sub(0).sub(1).interpolate(swirl)
    for thing, names in [
        (u, ["w_0_0", "w_0_1", "w_1"]),
        (u.sub(0), ["w_0_0", "w_0_1"]),
        (u.sub(0).sub(1), ["w_0_1"]),
        ([u, u], ["w_0_0_0", "w_0_1_0", "w_1_0", "w_0_0_1", "w_0_1_1", "w_1_1"]),
    ]:
        ds.export(shared_path / "w.vtu", thing)
        grid = read(shared_path / "w.vtu")
        assert arrays(grid) == names
        values = grid[next(name for name in names if name.startswith("w_0_1"))]
        assert values.T[:2] == pytest.approx(swirl(grid.points.T), abs=1e-13)
    figure = ds.plot(u, shared_path / "w.png", subspace=(0, 0))
    assert figure is None or [title for title, _ in panels(figure)] == ["w_0_0"]


@pytest.mark.parametrize(
    ("own", "field"),
    [
        (element("N1curl", "triangle", 3), swirl),
        (element("RT", "triangle", 1), lambda x: 1 + x[:2]),
        (element("CR", "triangle", 1), lambda x: x[:1] - x[1]),
        (MINI, lambda x: x[:2]),
        (element("P", "triangle", 1, shape=(2, 2), symmetry=True), lambda x: x[[0, 1, 1, 2]]),
    ],
    ids=["Nedelec", "RT", "CR", "MINI", "symmetric"],
)
def test_other_elements(shared_path, own, field):
    u = fem.Function(fem.functionspace(square(), own))
    u.interpolate(field)
    ds.export(shared_path / "u.vtu", u)
    grid = read(shared_path / "u.vtu")
    exact = field(grid.points.T)
    assert np.atleast_2d(grid["u"].T)[: len(exact)] == pytest.approx(exact, abs=1e-12)
    figure = ds.plot([u], shared_path / "u.png")
    if figure is not None:
        assert panels(figure)[0][1] == pytest.approx(np.linalg.norm(exact, axis=0).max())


def test_a_symmetric_tensor_has_the_entries_that_ufl_gives_it(shared_path):
    own = element("DG", "tetrahedron", 0, shape=(3, 3), symmetry=True)
    u = mixed(meshes.create_unit_cube(COMM, 2, 1, 1), [own, element("P", "tetrahedron", 1)])
    u.x.array[u.function_space.dofmap.list[:, :6]] = np.arange(6.0)
    ds.export(shared_path / "u.vtu", u)
    entries = fem.Expression(ufl.split(u)[0], np.zeros((1, 3)))
    exact = entries.eval(u.function_space.mesh, np.zeros(1, np.int32))
    assert read(shared_path / "u.vtu")["u_0"] - exact.ravel() == pytest.approx(0, abs=1e-13)


def test_a_piola_map_is_exact_at_the_nodes_of_cells_that_are_not_affine(shared_path):
    mesh = meshes.create_unit_square(COMM, 2, 2, meshes.CellType.quadrilateral)
    mesh.geometry.x[:, 0] *= 1 + mesh.geometry.x[:, 1]
    elements = [element("RTCF", "quadrilateral", 1), element("Q", "quadrilateral", 3)]
    u = mixed(mesh, elements, swirl)
    ds.export(shared_path / "u.vtu", u)
    grid = read(shared_path / "u.vtu")
    nodes, flux = grid.cell_connectivity.reshape(4, 16), u.sub(0).collapse()
    for cell, corners in enumerate(mesh.geometry.x[mesh.geometry.dofmaps[0]]):
        distances = np.linalg.norm(grid.points[nodes].mean(axis=1) - corners.mean(axis=0), axis=1)
        own = nodes[distances.argmin()]
        exact = flux.eval(grid.points[own], np.full(16, cell), tol=1e-13)
        assert grid["u_0"][own, :2] == pytest.approx(exact, abs=1e-10)


def test_one_state_has_panels_for_every_subspace(shared_path):
    u, path = taylor_hood(square()), shared_path / "u.png"
    whole, pressure = ds.plot(point(u), path), ds.plot(u, path, subspace=1)
    if COMM.rank == 0:
        titles, tops = zip(*panels(whole), strict=True)
        assert titles == ("u_0[0]", "u_0[1]", "|u_0|", "u_1")
        assert tops == pytest.approx([0, 1, np.sqrt(2), 200])
        assert panels(pressure) == panels(whole)[3:]
    with pytest.raises(ValueError, match=r"no subspace 2; give one of \[0, 1\]"):
        ds.plot(u, path, subspace=2)
    with pytest.raises(ValueError, match="subspace must be an integer"):
        ds.plot(u, path, subspace=-1)


def test_a_solid_has_slices_or_a_view_of_every_subspace(shared_path, monkeypatch):
    elements = [element("P", "tetrahedron", 1), element("DG", "tetrahedron", 1)]
    u = mixed(meshes.create_unit_cube(COMM, 2, 1, 1), elements, lambda x: x[0], lambda x: 5 * x[1])
    figure = ds.plot(u, shared_path / "u.png", backend="matplotlib")
    if figure is not None:
        found = [(title[:3], round(top, 9)) for title, top in panels(figure)]
        assert found == [("u_0", 1)] * 3 + [("u_1", 5)] * 3
    # A scene is built without rendering, which needs a GL library.
    monkeypatch.setattr(scenes, "why_unavailable", lambda: None)
    monkeypatch.setattr("dolfinx_saddles.io.pictures.output.write_or_show", lambda scene, _: scene)
    plotter = ds.plot(u, shared_path / "u.png", mesh=True)
    if plotter is not None:
        assert [name.strip() for name in list(plotter.scalar_bars.keys())] == ["u_0", "u_1"]
        assert len(plotter.renderers) == 3


@pytest.mark.parametrize(("subspace", "top"), [(None, np.sqrt(2)), (1, 200)])
def test_many_states_show_one_subspace(shared_path, subspace, top):
    u, numbers = taylor_hood(square()), np.array([0.0, 1.0])
    for thing in (
        Spectrum(numbers, [u, u], 0, 0),
        Landscape([point(u), point(u, 0)], [(0, 1)], 0, False),
        Transition(point(u), 1.0, [u, u], numbers, numbers),
    ):
        figure = ds.plot(thing, shared_path / "u.png", subspace=subspace)
        if figure is not None:
            assert [high for _, high in panels(figure)] == pytest.approx([top, top])


def test_each_subspace_keeps_its_scale_in_an_animation(shared_path, monkeypatch):
    u = mixed(meshes.create_unit_interval(COMM, 4), [element("P", "interval", 1)] * 2)
    u.sub(0).interpolate(lambda x: x[0])

    def run(until, callback):
        flow.t = until
        u.sub(1).interpolate(lambda x: 100 * x[0])
        callback(flow)

    flow, drawn, draw = SimpleNamespace(t=0.0, u=u, energy=0.0, run=run), [], figures.field_figure
    monkeypatch.setattr(figures, "field_figure", lambda *a: drawn.append(draw(*a)) or drawn[-1])
    assert Image.open(ds.animate(flow, 1.0, shared_path / "u.gif")).n_frames == 2
    for figure in drawn:
        assert [ax.get_ylabel() for ax in figure.axes] == ["u_0", "u_1"]
        assert [ax.get_ylim()[1] for ax in figure.axes] == pytest.approx([1.06, 106])


def test_a_branch_of_a_form(shared_path):
    mesh = meshes.create_unit_interval(COMM, 4)
    w = mixed(mesh, [element("P", "interval", 1)] * 2)
    load, target = fem.Constant(mesh, 1.0), ufl.as_vector([1, 3])
    energy = (ufl.grad(w) ** 2 / 2 + w**2 / 2 - load * ufl.dot(target, w)) * ufl.dx
    problem = ds.Problem.from_form(energy, w, parameters={"load": load})
    branch = ds.continuation(problem, (1.0, 3.0), "load", (1.0, 1.1))
    ds.export(shared_path / "branch.pvd", branch)
    grid = read(shared_path / "branch.pvd")
    assert np.column_stack([grid["u_0"], grid["u_1"] / 3]) == pytest.approx(1)
    figure = ds.plot(branch, shared_path / "branch.png", subspace=0)
    if figure is not None:
        assert any(text.get_text().startswith("a: max 1") for text in figure.findobj(Text))
