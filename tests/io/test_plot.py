"""Pictures are checked by their pixels and their text. They need no GL library."""

import os
import subprocess
import sys
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import matplotlib
import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as meshes
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

from dolfinx_saddles import Problem, animate, export, plot
from dolfinx_saddles.geometry.partition import cell_partitioner
from dolfinx_saddles.io.pictures import scenes
from dolfinx_saddles.io.pictures.interactive import scene_html
from dolfinx_saddles.results import CriticalPoint, Landscape, Spectrum, Transition

pytestmark = pytest.mark.chatty

COMM = MPI.COMM_WORLD
CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def box(cell="triangle", n=1):
    options = {"partitioner": cell_partitioner(COMM)}
    if cell == "interval":
        return meshes.create_unit_interval(COMM, n, **options)
    if cell in ("triangle", "quadrilateral"):
        return meshes.create_unit_square(COMM, n, n, meshes.CellType[cell], **options)
    return meshes.create_unit_cube(COMM, n, n, n, meshes.CellType[cell], **options)


def function(mesh, values=lambda x: x[0], element=("Lagrange", 1), name=None):
    u = fem.Function(fem.functionspace(mesh, element), name=name)
    u.interpolate(values)
    return u


def point(u, energy=1.0, index=1):
    return CriticalPoint(u, None, energy, index, 0, np.zeros(1), 0.0, {})


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def colour_at(path, ax, x, y):
    image = Image.open(path).convert("RGB")
    right, up = (ax.transData - ax.figure.transFigure).transform((x, y))
    return np.array(image.getpixel((int(right * image.width), int((1 - up) * image.height)))) / 255


def viridis(share):
    return pytest.approx(matplotlib.colormaps["viridis"](float(share))[:3], abs=0.04)


class Drift:
    """A flow u = x + t, on a new mesh after each step."""

    def __init__(self):
        self.times = []
        self._move(0.0)

    def _move(self, t):
        self.times.append(t)
        self.t, self.energy = t, -t
        self.u = function(box(n=len(self.times)), lambda x: x[0] + t)

    def run(self, until, callback):
        while self.t < until:
            self._move(min(self.t + 0.15, until))
            callback(self)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.costly
def test_high_degree_shows_inside_a_cell(shared_path, cell):
    # Zero at every vertex. With one or two cells, some ranks have none.
    u = function(box(cell), lambda x: 6.75 * x[0] ** 2 * (1 - x[0]), ("Lagrange", 3))
    path = shared_path / "new" / "u.png"
    figure = plot(point(u, 37.7634), path, mesh=True, backend="matplotlib")
    assert path.exists()
    assert (figure is None) == (COMM.rank > 0)
    if figure is None:
        return
    assert "E = 37.7634,  index 1" in texts(figure)
    if cell == "interval":
        x, y = figure.axes[0].lines[0].get_data()
        assert len(x) > 50
        assert y == pytest.approx(6.75 * x**2 * (1 - x))
    else:
        ax = figure.axes[0 if cell in CELLS[:3] else 2]
        for x in (0.2, 0.5, 0.9):
            assert colour_at(path, ax, x, 0.37) == viridis(6.75 * x**2 * (1 - x))
    assert not pyplot.get_fignums()


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "tetrahedron"])
def test_vectors_and_meshes(shared_path, cell):
    mesh = box(cell, 2)
    u = function(mesh, lambda x: [x[0], -x[0]], ("Lagrange", 1, (2,)), name="$v_{$")
    figure = plot(u, shared_path / "u.png", title=r"$\oops^$", backend="matplotlib")
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    grid = plot(Problem(mesh, lambda u, x: u**4), shared_path / "mesh.svg", backend="matplotlib")
    if COMM.rank == 0:
        assert r"$\oops^$" in texts(figure)
        assert any("$v_{$" in text for text in texts(figure))
        assert f"{cells} cells" in texts(grid)


def test_a_curved_cell_bulges(shared_path):
    nodes = np.array([[0, 0], [1, 0], [0, 1], [0.7, 0.7], [0, 0.5], [0.5, 0]])
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    mesh = meshes.create_mesh(COMM, np.arange(6).reshape(1, 6), element, nodes)
    ax = plot(function(mesh, element=("Lagrange", 2)), shared_path / "u.png").axes[0]
    assert colour_at(shared_path / "u.png", ax, 0.65, 0.65) == viridis(0.65)
    assert colour_at(shared_path / "u.png", ax, 0.75, 0.75) == pytest.approx(1)


@pytest.mark.parallel
def test_only_a_spike_is_magnified(shared_path):
    mesh, path = box(n=40), shared_path / "u.png"
    mesh.geometry.x[:, :2] = 0.5 + 0.5 * np.sinh(20 * mesh.geometry.x[:, :2] - 10) / np.sinh(10)
    spike = function(mesh, lambda x: np.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 1e-8))
    smooth, figure = plot(function(mesh), path), plot(spike, path)
    if COMM.rank == 0:
        assert not any(text.startswith("view") for text in texts(smooth))
        inset = figure.axes[0].child_axes[0]
        assert 2e-4 < np.ptp(inset.get_xlim()) < 2e-3
        assert colour_at(path, inset, 0.5, 0.5)[:2].min() > 0.8


@pytest.mark.parallel
@pytest.mark.costly
def test_galleries(shared_path):
    u = function(box())
    gallery = plot([point(u, k, k % 3) for k in range(80)], shared_path / "all.png")
    modes = plot(Spectrum(np.array([-2.5, 4.0]), [u, u], 1, 0), shared_path / "modes.pdf")
    if COMM.rank == 0:
        assert {f"E = {k},  index {k % 3}" for k in range(80)} <= set(texts(gallery))
        assert {"λ = −2.5", "λ = 4"} <= set(texts(modes))


@pytest.mark.parallel
@pytest.mark.parametrize("by", ["index", "energy"])
@pytest.mark.costly
def test_landscape_thumbnails_do_not_overlap(shared_path, by):
    u, indices = function(box()), [3] + [2] * 8 + [1] * 8 + [0] * 4
    points = [point(u, index + 1e-9 * k, index) for k, index in enumerate(indices)]
    edges = [(a, b) for a, b in np.ndindex(21, 21) if indices[a] == indices[b] + 1]
    figure = plot(Landscape(points, edges, 1, False), shared_path / "graph.png", by=by)
    if COMM.rank == 0:
        canvas, *thumbnails = figure.axes
        boxes = [ax.get_position() for ax in thumbnails]
        assert len(canvas.patches) == len(edges)
        assert [one.count_overlaps(boxes) for one in boxes] == [1] * 21
        assert all(boxes[a].y0 > boxes[b].y1 for a, b in edges)


def test_transition(shared_path):
    u, s = function(box("interval")), np.linspace(0, 1, 11)
    path = Transition(point(u, 0.25), 0.25, [u] * 11, s * (1 - s), s)
    figure = plot(path, shared_path / "path.png")
    assert figure.axes[1].lines[0].get_ydata() == pytest.approx(s * (1 - s))
    assert "saddle, barrier 0.25" in texts(figure)


@pytest.mark.parallel
def test_histories(shared_path):
    even, cells = np.linspace(0, 1, 5000), np.array([10, 100, 1000])
    decades = np.r_[0, np.geomspace(1e-5, 1, 30)]
    for history, expected in [
        ({"cells": cells, "estimate": 1 / cells}, ("log", "log", "estimate")),
        ({"t": even, "energy": -even, "Lambda": np.nan * even}, ("linear", "linear", "energy")),
        ({"t": decades, "energy": -decades}, ("log", "linear", "energy")),
    ]:
        figure = plot(history, shared_path / "history.png")
        if COMM.rank == 0:
            (ax,) = figure.axes
            assert (ax.get_xscale(), ax.get_yscale(), ax.get_ylabel()) == expected


@pytest.mark.parallel
def test_headless_plots_get_new_names(shared_path, monkeypatch, capsys):
    monkeypatch.chdir(shared_path)
    monkeypatch.setattr("dolfinx_saddles.io.pictures.output.wants_window", lambda _: False)
    plot(box("interval"))
    plot(box("interval"))
    assert sorted(os.listdir()) == ["plot-2.png", "plot.png"]
    assert ("plot-2.png" in capsys.readouterr().err) == (COMM.rank == 0)


@pytest.mark.parallel
def test_errors_reach_every_rank(shared_path):
    u = function(box())
    (shared_path / "file").touch()
    with pytest.raises(OSError, match="file"):
        plot(u, shared_path / "file" / "u.png")
    with pytest.raises(ValueError, match="Unknown extension"):
        plot(u, "u.xyz")
    with pytest.raises(ValueError, match="by must be"):
        plot(u, by="size")
    with pytest.raises(TypeError, match="Cannot show int"):
        plot([u, 3])
    with pytest.raises(TypeError, match="quadrature"):
        plot(
            fem.Function(
                fem.functionspace(box(), basix.ufl.quadrature_element("triangle", degree=2))
            )
        )


@pytest.mark.parallel
def test_a_crashing_gl_library_does_no_harm(shared_path, monkeypatch):
    monkeypatch.setattr(scenes, "_PROBE", "import os; os.kill(os.getpid(), 9)")
    monkeypatch.setattr(scenes, "why_unavailable", scenes.why_unavailable.__wrapped__)
    mesh = box("tetrahedron")
    assert isinstance(plot(mesh, shared_path / "u.png"), Figure) == (COMM.rank == 0)
    with pytest.raises(RuntimeError, match="install"):
        plot(mesh, shared_path / "u.png", backend="pyvista")


@pytest.mark.parallel
@pytest.mark.costly
def test_solids_go_to_pyvista_if_it_renders(shared_path):
    u = function(box("hexahedron", 4), lambda x: x[0] - 0.5)
    picture = plot(u, shared_path / "u.png", mesh=True, title="$x^$")
    if COMM.rank == 0:
        assert isinstance(picture, Figure) == (scenes.why_unavailable() is not None)
        red, _, blue = np.array(Image.open(shared_path / "u.png").convert("RGB"), dtype=int).T
        assert np.mean(red > blue + 20) > 0.005
        assert np.mean(blue > red + 20) > 0.005


@pytest.mark.parallel
def test_animation_leaves_the_steps_alone(shared_path):
    flow = Drift()
    film = animate(flow, 1.0, shared_path / "flow.gif", frames=3)
    assert flow.times == pytest.approx([*np.arange(7) * 0.15, 1.0])
    with Image.open(film) as gif:
        assert gif.n_frames == 3
    assert "data:image/gif" in film._repr_html_()
    with pytest.raises(ValueError, match="later"):
        animate(flow, 0.5, shared_path / "flow.gif")
    with pytest.raises(OSError, match="flow.gif"):
        animate(flow, 2.0, shared_path / "flow.gif" / "inner.gif")
    assert flow.t == 1.0


def test_jupyter_shows_each_plot_once():
    nbclient, v4 = pytest.importorskip("nbclient"), pytest.importorskip("nbformat").v4
    start = "from dolfinx_saddles import plot; h = {'t': [0, 1], 'energy': [1, 0]}"
    cells = [start, "plot(h)", "figure = plot(h)", "figure", "for _ in 'ab': plot(h)"]
    notebook = v4.new_notebook(cells=[v4.new_code_cell(cell) for cell in cells])
    nbclient.NotebookClient(notebook, timeout=120).execute()
    assert [len(cell.outputs) for cell in notebook.cells[1:]] == [1, 1, 1, 2]
    assert all("image/png" in out.data for cell in notebook.cells[1:] for out in cell.outputs)


def test_a_scene_for_a_notebook_keeps_text_as_text_and_the_still_picture_as_it_was(shared_path):
    pytest.importorskip("trame_vtk")
    if obstacle := scenes.why_unavailable():
        pytest.skip(obstacle)
    u = function(box("tetrahedron", 2), lambda x: 1 + 2 * x[0])
    u.name = "<i>u"
    plotter = plot(u, shared_path / "u.png", title="<script>$|")
    plotter.render()
    before, (legend, viewer) = plotter.screenshot(), scene_html(plotter).split("<iframe")
    assert "&lt;script&gt;$|" in legend and "&lt;i&gt;u: 1 <span" in legend
    assert len(scene_html(plotter)) == pytest.approx(len(legend + viewer), abs=500)
    assert "OfflineLocalView" in viewer and "<script" not in viewer
    plotter.render()
    np.testing.assert_array_equal(plotter.screenshot(), before)


def test_importing_loads_no_graphics():
    code = (
        "import sys, dolfinx_saddles.io.plotting, dolfinx_saddles.io.animation;"
        "assert not {'matplotlib', 'pyvista', 'PIL'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


def test_arrows_do_not_depend_on_units(shared_path):
    def arrows(side, size):
        mesh = box()
        u = function(mesh, lambda x: size * (1 + x[:2]), ("Lagrange", 1, (2,)))
        mesh.geometry.x[:] *= side
        quiver = plot([u], shared_path / "u.png").axes[1].collections[-1]
        return np.array([path.vertices for path in quiver.get_paths()])

    assert arrows(2.0**20, 1e-12) == pytest.approx(arrows(1.0, 1.0), abs=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("side", [1e-14, 1e6])
def test_slices_meet_the_peak_in_any_units(shared_path, side):
    mesh = box("hexahedron", 2)
    u = function(mesh, lambda x: 1.0 * np.isclose(x.T, [0, 0.5, 1]).all(axis=1))
    mesh.geometry.x[:] *= side
    figure = plot(u, shared_path / "u.png", backend="matplotlib")
    if COMM.rank == 0:
        titles = ["u at x = 0", f"u at y = {side / 2:.4g}", f"u at z = {side:.4g}"]
        assert [ax.get_title() for ax in figure.axes] == titles


@pytest.mark.parallel
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_state_that_blew_up_shows_what_is_left(shared_path):
    mesh, path = box(n=2), shared_path / "u.png"
    broken = function(mesh, lambda x: np.where(x[0] > 0.9, np.inf, x[0]))
    huge = function(mesh, lambda x: 1e200 * x[[0, 2]], ("Lagrange", 1, (2,)))
    figure = plot([broken, huge], path)
    if COMM.rank == 0:
        assert {"0 to 0.5", "0 to 1e+200"} <= set(texts(figure))
        assert colour_at(path, figure.axes[1], 0.25, 0.4) == viridis(0.5)
        assert colour_at(path, figure.axes[1], 0.75, 0.4) == pytest.approx(1)


def test_control_characters_in_a_title_are_spelled_out(shared_path):
    figure = plot(box("interval"), shared_path / "u.svg", title="\alpha \udc80")
    assert "\\x07lpha \\udc80" in texts(figure)
    assert ElementTree.parse(shared_path / "u.svg").getroot().tag.endswith("svg")


def test_energies_equal_but_for_rounding_are_level(shared_path):
    u = function(box("interval"))
    graph = Landscape([point(u, 0.3, 0), point(u, 0.1 + 0.2, 0)], [], 2, False)
    _, one, other = plot(graph, shared_path / "graph.png", by="energy").axes
    assert one.get_position().y0 == other.get_position().y0


def test_far_more_frames_than_steps(shared_path):
    with Image.open(animate(Drift(), 0.1, shared_path / "flow.gif", frames=10_000)) as gif:
        assert gif.n_frames == 2


@pytest.mark.parallel
def test_no_pickles_pass_through_a_mesh_communicator(shared_path, monkeypatch):
    # They attach a lock to it, on which a mesh that is freed during an exception would hang.
    class Guarded(MPI.Intracomm):
        allgather = allreduce = bcast = gather = None

    w = CriticalPoint(function(box("interval")), None, 0.0, 0, 0, np.zeros(1), 0.0, {"t": [0]})
    own = meshes.Mesh.comm.fget
    monkeypatch.setattr(meshes.Mesh, "comm", property(lambda mesh: Guarded(own(mesh))))
    plot(w, shared_path / "u.png", mesh=True)
    for kind in ("csv", "vtu", "pvtu", "pvd"):
        export(shared_path / f"u.{kind}", w)
    assert len(list(shared_path.glob("u.*"))) == 5
