"""Saving, loading and checkpointing."""

import dataclasses
import faulthandler
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

import dolfinx_saddles as ds
from dolfinx_saddles.geometry.cells import total_cells
from dolfinx_saddles.geometry.partition import distributed_mesh
from dolfinx_saddles.geometry.tags import NamedTags
from dolfinx_saddles.io import checkpoints
from dolfinx_saddles.io.archive import container
from dolfinx_saddles.results import Guess, Solutions

WORLD = MPI.COMM_WORLD
HERE = Path(__file__).parent
POINTS = np.array([[0.13, 0.52, 0.87], [0.71, 0.33, 0.45], [0.0, 0.0, 0.0]])
parallel, costly = pytest.mark.parallel, pytest.mark.costly
serial = pytest.mark.skipif(WORLD.size > 1, reason="starts processes, or edits files")


def well(u, x, depth):
    return depth * (u**2 - 1) ** 2 / 4


def start(x):
    return 0.1 + 0.5 * np.cos(np.pi * x[0]) * np.cos(2 * np.pi * x[1])


def square(comm=WORLD, n=4, **changes):
    arguments = {"potential": well, "diffusion": 0.05, "parameters": {"depth": 1.0}} | changes
    return ds.Problem(meshes.create_unit_square(comm, n, n), **arguments)


def point(problem, field=start):
    u = fem.Function(problem.function_space, name="u")
    u.interpolate(field)
    history = {"energy": np.array([1.5]), "cells": np.array([7])}
    return ds.CriticalPoint(u, problem, 1.5, None, None, np.empty(0), np.nan, history)


def values(u):
    return ds.CriticalPoint(u, None, 0.0, None, None, np.empty(0), 0.0, {})(POINTS)


def assert_same_run(flow, unbroken, tol=1e-8):
    assert flow.history.keys() == unbroken.history.keys()
    for name, column in unbroken.history.items():
        assert flow.history[name].dtype == column.dtype
        loose = 1e-2 if name in ("Lambda", "eta_eigen") else tol
        np.testing.assert_allclose(flow.history[name], column, loose, tol, err_msg=name)
    np.testing.assert_allclose(values(flow.u), values(unbroken.u), atol=tol)


@pytest.fixture(scope="module")
def fewer():
    """All ranks but the last, and the last alone."""
    return WORLD.Split(int(WORLD.rank == WORLD.size - 1))


@parallel
@pytest.mark.parametrize("tol", [None, 1e-3])
@pytest.mark.parametrize("conserved", [False, True])
@pytest.mark.parametrize(
    "scheme", [pytest.param("euler", marks=costly), pytest.param("cn", marks=costly), "bdf2"]
)
def test_sav_flow_resumes_on_other_ranks(shared_path, fewer, scheme, conserved, tol):
    path = shared_path / "un été" / "flow é.h5"
    options = {"dt": 1e-3, "scheme": scheme, "conserved": conserved, "tol": tol}
    unbroken = ds.SAVFlow(square(fewer), start, **options).run(0.005)
    if WORLD.size == 1 or WORLD.rank < WORLD.size - 1:
        ds.save(path, unbroken)
    WORLD.Barrier()
    unbroken.run(0.012)
    for problem in (square(WORLD), square(MPI.COMM_SELF)):
        flow = ds.load(path, problem)
        assert flow.problem is problem
        assert_same_run(flow.run(0.012), unbroken)


@parallel
@pytest.mark.parametrize("tol", [None, 0.02])
def test_linearized_flow_resumes(shared_path, fewer, tol):
    path, again = shared_path / "flow.h5", shared_path / "again.h5"
    options = {"unused": Path("a"), "ksp_rtol": np.float64(1e-12)}
    unbroken = ds.LinearizedFlow(square(), start, dt=0.02, tol=tol, petsc_options=options).run(0.06)
    ds.save(path, unbroken)
    data = ds.load(path)
    assert (data.t, data.dt, data.energy) == (unbroken.t, unbroken.dt, unbroken.energy)
    assert data.problem is None and str(data.report()) == str(unbroken.report())
    with pytest.raises(ValueError, match="without its problem"):
        data.step()
    ds.save(again, data)
    problem = square(fewer)
    flow = ds.load(again, problem)
    assert (flow.problem is problem) == (tol is None)
    flow.run(0.12), unbroken.run(0.12)
    if tol is None:
        assert_same_run(flow, unbroken)
    assert flow.energy == pytest.approx(unbroken.energy, rel=0.02)


@parallel
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
@pytest.mark.parametrize("n", [1, 3])
def test_every_cell_in_another_numbering(shared_path, monkeypatch, cell, n):
    monkeypatch.setattr(container, "_BLOCK_BYTES", 1000)
    kind = meshes.CellType[cell]
    if cell == "interval":
        whole = meshes.create_unit_interval(MPI.COMM_SELF, n)
    elif cell in ("triangle", "quadrilateral"):
        whole = meshes.create_unit_square(MPI.COMM_SELF, n, n, kind)
    else:
        whole = meshes.create_unit_cube(MPI.COMM_SELF, n, n, n, kind)

    def field(x):
        return np.array([np.sin(3 * x[0] + x[1]), np.exp(x[2] - x[1] * x[0])])

    def problem(order):
        count = None if WORLD.rank == 0 else 0
        cells = whole.geometry.dofmaps[0][::order, ::order][:count].astype(np.int64)
        x = whole.geometry.x[:count, : whole.geometry.dim]
        element = basix.ufl.element("Lagrange", cell, 1, shape=(x.shape[1],))
        mesh = distributed_mesh(WORLD, cells, element, x)
        return ds.Problem(mesh, lambda u, x: ufl.exp(u[0] * x[0]), components=2, degree=3)

    ds.save(shared_path / "w.h5", point(problem(1), field))
    other = problem(-1)
    placed, data = ds.load(shared_path / "w.h5", other), ds.load(shared_path / "w.h5")
    assert placed.problem is other and placed.u.function_space is other.function_space
    for w in (placed, data):
        x = w.u.function_space.tabulate_dof_coordinates().T
        np.testing.assert_allclose(w.u.x.array, field(x).T.ravel(), atol=1e-12)
        assert w.index is None and np.isnan(w.estimate)


@parallel
def test_curved_and_periodic(shared_path):
    data = ds.read_mesh(HERE / "meshes" / "triangle6_41_ascii.msh")
    curved = square().replace(
        mesh=data.mesh, degree=3, facet_tags=data.facet_tags, dirichlet={"wall": start}
    )
    for problem in (curved, square(periodic=(0, 1))):
        w = point(problem)
        ds.save(shared_path / "w.h5", w)
        loaded = ds.load(shared_path / "w.h5", problem)
        assert loaded.problem is problem
        np.testing.assert_allclose(loaded.u.x.array, w.u.x.array, atol=1e-13)


def tagged(comm=WORLD, side=0.0, jump=2.0):
    mesh = meshes.create_unit_square(comm, 4, 4)
    facets = meshes.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], side))
    tags = NamedTags(meshes.meshtags(mesh, 1, facets, 3), {"wall": (3, 4), "é": 3})
    load = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    load.interpolate(lambda x: np.where(x[1] < 0.5, 1.0, jump))
    return ds.Problem(
        mesh,
        lambda u, x, load: u**4 / 4 - load * u,
        parameters={"load": load},
        facet_tags=tags,
        dirichlet={"wall": 0.0},
    )


@parallel
def test_refined_result_keeps_tags_and_parameters(shared_path, fewer):
    path = shared_path / "w.h5"
    w = ds.newton(tagged(), 0.0, max_cells=60)
    ds.save(path, w)
    ds.save(path, ds.load(path))
    loaded = ds.load(path, tagged(fewer))
    assert total_cells(loaded.problem.mesh) == total_cells(w.problem.mesh) > 32
    assert loaded.u.function_space is loaded.problem.function_space
    assert loaded.problem.facet_tags.names == {"wall": (3, 4), "é": 3}
    assert (loaded.energy, loaded.index, loaded.estimate) == (w.energy, w.index, w.estimate)
    assert ds.newton(loaded.problem, loaded).energy == pytest.approx(w.energy, rel=1e-10)
    for other in (tagged(side=1.0), tagged(jump=2.1)):
        with pytest.raises(ValueError, match="different problem"):
            ds.load(path, other)


@parallel
def test_collections(shared_path):
    path, problem = shared_path / "all.h5", square()
    a, b, fine = point(problem), point(problem, lambda x: x[0]), point(square(n=6))

    def back(thing, given=None):
        ds.save(path, thing)
        return ds.load(path, given)

    assert back([]) == []
    points = back([a, fine, b])
    assert points[0].u.function_space is points[2].u.function_space
    np.testing.assert_allclose(points[1](POINTS), fine(POINTS))
    graph = ds.Landscape([a, b], [(0, 1)], None, True)
    assert back(graph, problem).to_json() == graph.to_json()
    found = back(Solutions([a], [Guess(np.ones(2), None, "diverged")], np.arange(2.0)))
    assert found.guesses[0].failure == "diverged" and found.eigenvalues.tolist() == [0, 1]
    spectrum = back(ds.Spectrum(np.array([-1.0, 2.0]), [a.u, b.u], 1, 0), problem)
    assert spectrum.modes[1].function_space is problem.function_space and spectrum.index == 1
    route = back(ds.Transition(fine, 0.5, [a.u, b.u], np.ones(2), np.arange(2.0)), problem)
    assert route.path[0].function_space is problem.function_space and route.barrier == 0.5
    assert total_cells(route.saddle.problem.mesh) == 72
    with pytest.raises(ValueError, match="saved with no problem"):
        back(dataclasses.replace(a, problem=None), problem)
    with pytest.raises(TypeError, match="Cannot save Function"):
        ds.save(path, [a, a.u])


@parallel
def test_spectral_series(shared_path):
    mesh = meshes.create_unit_interval(WORLD, 8)
    problem = ds.Problem(mesh, lambda u, x: -(u**4) / 4, dirichlet=0.0)
    found = ds.search_extension(problem, eigenvalue=np.pi**2, spectral=24)
    ds.save(shared_path / "found.h5", found)
    loaded, x = ds.load(shared_path / "found.h5", problem), POINTS[:1]
    assert len(loaded.guesses) == len(found.guesses) and loaded[0].series is not None
    np.testing.assert_array_equal(loaded[0](x), found[0](x))


@parallel
def test_only_the_same_problem_is_accepted(shared_path):
    path, problem = shared_path / "w.h5", square(dirichlet=0.0)
    ds.save(path, point(problem))
    wide = meshes.create_rectangle(WORLD, [[0, 0], [1.001, 1]], [4, 4])
    quadrilaterals = meshes.create_unit_square(WORLD, 4, 4, meshes.CellType.quadrilateral)
    for changes in (
        {"potential": lambda u, x, depth: well(u, x, depth) + 1e-6 * u**3},
        {"potential": lambda u, x, depth: ufl.inner(u, u), "components": 2},
        {"parameters": {"depth": 1.000001}},
        {"diffusion": 0.051},
        {"reaction": 0.1},
        {"degree": 2},
        {"dirichlet": 1e-6},
        {"dirichlet": None},
        {"periodic": (0,)},
        {"mean": 0.0},
        {"mesh": wide},
        {"mesh": quadrilaterals},
    ):
        with pytest.raises(ValueError, match="different problem"):
            ds.load(path, problem.replace(**changes))
    rewritten = problem.replace(
        potential=lambda u, x: (u**4 + 1) / 4,
        parameters={},
        reaction=-1.0,
        diffusion=lambda x: 0.05,
        dirichlet=lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]),
    )
    assert ds.load(path, rewritten).problem is rewritten
    ds.save(path, ds.SAVFlow(problem, 0.0, dt=0.01))
    with pytest.raises(ValueError, match="depends on its reaction"):
        ds.load(path, rewritten)


@parallel
def test_potential_with_the_gradient_of_a_parameter(shared_path):
    problem = square()
    c = point(problem).u
    problem = problem.replace(potential=lambda u, x, c: c.dx(0) * u**2, parameters={"c": c})
    ds.save(shared_path / "w.h5", point(problem))
    assert ds.load(shared_path / "w.h5", problem).problem is problem
    with pytest.raises(ValueError, match="different problem"):
        ds.load(shared_path / "w.h5", problem.replace(reaction=1.0))


@parallel
@pytest.mark.parametrize(
    ("harm", "message"),
    [
        ("cut", "truncated"),
        ("values", "checksum"),
        ("manifest", "checksum"),
        ("newer", "newer format 4"),
        ("foreign", "not a file that"),
        ("missing", "no file"),
    ],
)
def test_bad_files(shared_path, harm, message):
    path = shared_path / "flow.h5"
    if WORLD.rank == 0 and harm != "missing":
        whole = (HERE / "data" / "format_1.h5").read_bytes()
        path.write_bytes(whole)
        with h5py.File(path, "w" if harm == "foreign" else "r+") as file:
            if harm == "values":
                file["functions/0"][-1] += 1e-9
            if harm == "manifest":
                file["manifest"][40] ^= 1
            if harm == "newer":
                file.attrs["format_version"] = 4
        if harm == "cut":
            path.write_bytes(whole[:-100])
    with pytest.raises(FileNotFoundError if harm == "missing" else ValueError, match=message):
        ds.load(path)


@parallel
def test_format_1_still_resumes():
    problem = square(dirichlet=start)
    unbroken = ds.SAVFlow(problem, start, dt=0.01, scheme="bdf2").run(0.03)
    flow = ds.load(HERE / "data" / "format_1.h5", problem)
    assert flow.t == 0.03 and flow.problem is problem
    # Loosely, as the defaults of a new flow may change while those in the file stay.
    assert flow.run(0.06).energy == pytest.approx(unbroken.run(0.06).energy, rel=1e-3)


@parallel
@pytest.mark.parametrize(
    ("name", "flow", "options"),
    [("sav", ds.SAVFlow, {"conserved": True}), ("linearized", ds.LinearizedFlow, {})],
)
@pytest.mark.chatty
def test_controlled_flows_of_format_1_resume(shared_path, name, flow, options):
    # Saved again without its problem, a file of an older format becomes one of the newest.
    ds.save(shared_path / "again.h5", ds.load(HERE / "data" / f"format_1_{name}.h5"))
    unbroken = flow(square(), start, dt=1e-3, tol=1e-2, **options).run(0.2)
    for path in (HERE / "data" / f"format_1_{name}.h5", shared_path / "again.h5"):
        loaded = ds.load(path, square())
        assert loaded.t == 0.1
        assert loaded.run(0.2).energy == pytest.approx(unbroken.energy, rel=5e-3)


@parallel
def test_a_transition_of_format_1_opens():
    old = ds.load(HERE / "data" / "format_1_transition.h5", square())
    assert (old.saddles, old.minima, old.saddle.counted) == ([old.saddle], [], False)
    assert (len(old.path), old.saddle.index) == (5, 1)
    assert old.barrier == pytest.approx(ds.newton(square(), old.saddle).energy)


@parallel
def test_results_of_format_2_open_with_what_is_known_of_unresolved(shared_path):
    for name in ("landscape", "spectrum", "branch"):
        ds.save(shared_path / f"{name}.h5", ds.load(HERE / "data" / f"format_2_{name}.h5"))
    for stem in (str(HERE / "data" / "format_2_"), f"{shared_path}/"):
        points = ds.load(f"{stem}landscape.h5").points
        kinds = [(w.index, w.nullity, w.unresolved) for w in points]
        assert kinds == [(3, 0, 0), (1, 1, None), (0, 0, 0), (0, 0, 0)]
        assert points[0].energy == pytest.approx(0.25) and "norm" in points[0].history
        assert ds.load(f"{stem}spectrum.h5").unresolved == 0
        (fold,) = ds.load(f"{stem}branch.h5").events
        assert (fold.parameter, fold.point.unresolved) == (pytest.approx(3.5138, abs=1e-3), None)


@parallel
def test_unresolved_is_kept(shared_path):
    problem = ds.Problem(square().mesh, lambda u, x: u**4)
    for thing in (ds.newton(problem, 0.0), ds.spectrum(problem, 0.0, 2)):
        ds.save(shared_path / "flat.h5", thing)
        assert ds.load(shared_path / "flat.h5").unresolved == thing.unresolved == 1


@parallel
def test_all_points_of_a_transition_are_kept(shared_path):
    line = meshes.create_unit_interval(WORLD, 4)
    problem = ds.Problem(line, lambda u, x: -ufl.cos(u) + u / 10)
    ds.save(shared_path / "path.h5", saved := ds.transition(problem, 0.0, 4 * np.pi, images=9))
    loaded = ds.load(shared_path / "path.h5", problem)
    assert loaded.saddle is loaded.saddles[1]
    assert [(w.energy, w.index, w.counted) for w in loaded.saddles + loaded.minima] == [
        (w.energy, index, True)
        for w, index in zip(saved.saddles + saved.minima, [1, 1, 0, 0, 0], strict=True)
    ]


@parallel
@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM, signal.SIGINT])
def test_signal_to_one_rank_saves_and_stops_all(shared_path, number):
    flow, before = ds.SAVFlow(square(), start, dt=0.01), signal.getsignal(number)
    if number == signal.SIGINT and not WORLD.allreduce(callable(before), MPI.LAND):
        pytest.skip("Ctrl-C is ignored in the background")

    def send(flow):
        if len(flow.history["t"]) == 3 and WORLD.rank == WORLD.size - 1:
            signal.raise_signal(number)

    stop = KeyboardInterrupt if number == signal.SIGINT else SystemExit
    with pytest.raises(stop) as caught, ds.checkpointing(flow, shared_path / "flow.h5"):
        flow.run(1.0, send)
    assert stop is KeyboardInterrupt or caught.value.code == 75
    assert ds.load(shared_path / "flow.h5").t == flow.t == pytest.approx(0.02)
    assert signal.getsignal(number) is before and not flow.observers


@parallel
def test_when_checkpoints_are_written(shared_path, monkeypatch):
    path, flow = shared_path / "flow.h5", ds.SAVFlow(square(), start, dt=0.01)
    with ds.checkpointing(flow, path, every=0):
        flow.step()
        assert ds.load(path).t == flow.t
    with ds.checkpointing(flow, path):
        flow.step()
        assert ds.load(path).t < flow.t
    assert ds.load(path).t == flow.t
    for error in (ds.ConvergenceError, KeyboardInterrupt, ZeroDivisionError):
        with pytest.raises(error), ds.checkpointing(flow, path):
            flow.step()
            raise error("stop")
        assert (ds.load(path).t == flow.t) == (error is not ZeroDivisionError)
    if WORLD.size > 1:
        # Rank 0 gives up waiting while the others are held in a call that it has not reached.
        monkeypatch.setattr(checkpoints, "_VOTE_TIMEOUT", 0.1)
        error = RuntimeError if WORLD.rank else KeyboardInterrupt
        with pytest.raises(error), ds.checkpointing(flow, path):
            if WORLD.rank == 0:
                raise KeyboardInterrupt
            WORLD.Barrier()
        if WORLD.rank == 0:
            WORLD.Barrier()
        assert ds.load(path).t < flow.t


@serial
def test_kill_while_saving_keeps_the_last_file(tmp_path):
    path = tmp_path / "flow.h5"
    path.write_bytes(whole := (HERE / "data" / "format_1.h5").read_bytes())
    script = (
        "from mpi4py import MPI; import os, sys, time, dolfinx_saddles as ds\n"
        "flow = ds.load(sys.argv[1])\n"
        "os.fsync = lambda _: time.sleep(60)\n"
        "ds.save(sys.argv[1], flow)"
    )
    with subprocess.Popen([sys.executable, "-c", script, path]) as child:
        while child.poll() is None and len(os.listdir(tmp_path)) == 1:
            time.sleep(1e-3)
        child.kill()
    assert child.returncode == -signal.SIGKILL
    assert path.read_bytes() == whole and ds.load(path).t == 0.03


@serial
@pytest.mark.slow
def test_demo_is_stopped_and_resumes(tmp_path):
    demo = [HERE.parents[1] / "demos" / "restartable.py", "--quick"]
    script = (
        "from mpi4py import MPI; import os, runpy, signal, sys, dolfinx_saddles as ds\n"
        "run, stop = ds.SAVFlow.run, lambda _: os.kill(os.getpid(), signal.SIGUSR1)\n"
        "ds.SAVFlow.run = lambda flow, until: run(flow, until, stop)\n"
        "runpy.run_path(sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", script, *demo], cwd=tmp_path).returncode == 75
    text = subprocess.check_output([sys.executable, *demo], cwd=tmp_path, text=True)
    assert "Starting at t = 1e-06" in text and "Finished at t = 0.02 " in text


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_handlers_that_python_does_not_know_are_restored(shared_path):
    def caught():
        return [
            line for line in Path("/proc/self/status").read_text().split("\n") if "SigCgt" in line
        ]

    flow = ds.SAVFlow(square(), start, dt=0.01)
    faulthandler.register(signal.SIGTERM, file=sys.__stderr__)
    try:
        before = caught()
        with ds.checkpointing(flow, shared_path / "flow.h5"):
            pass
        assert caught() == before
    finally:
        faulthandler.unregister(signal.SIGTERM)


WRITERS = {
    "h5": ds.save,
    "csv": ds.export,
    "vtu": ds.export,
    "pvtu": ds.export,
    "pvd": ds.export,
    "pdf": lambda path, flow: ds.plot(flow.u.function_space.mesh, path),
    "gif": lambda path, flow: ds.animate(flow, flow.t + flow.dt, path),
}


@pytest.fixture(scope="module")
def short_flow():
    return ds.SAVFlow(square(), start, dt=0.01)


def contents(folder):
    WORLD.Barrier()
    found = {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}
    WORLD.Barrier()
    return found


@parallel
@pytest.mark.parametrize("kind", WRITERS)
def test_writers_follow_links_and_keep_modes(shared_path, short_flow, kind):
    link, target = shared_path / f"link.{kind}", shared_path / "elsewhere" / "target"
    if WORLD.rank == 0:
        link.symlink_to("elsewhere/target")
    WRITERS[kind](link, short_flow)
    assert contents(shared_path)[target]
    if WORLD.rank == 0:
        target.write_bytes(b"")
        target.chmod(0o640)
    WRITERS[kind](link, short_flow)
    assert link.is_symlink() and target.stat().st_size and target.stat().st_mode & 0o777 == 0o640


@parallel
@pytest.mark.parametrize("kind", [kind for kind in WRITERS if kind != "gif"])
def test_a_full_disk_changes_nothing(shared_path, short_flow, kind):
    path, limits = shared_path / f"flow.{kind}", resource.getrlimit(resource.RLIMIT_FSIZE)
    WRITERS[kind](path, short_flow)
    before = contents(shared_path)
    for room in (10, min(map(len, before.values())) // 2):
        with pytest.raises(OSError):
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
            try:
                WRITERS[kind](path, short_flow)
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert contents(shared_path) == before


@parallel
def test_what_is_no_plain_file_is_left_alone(shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    if WORLD.rank == 0:
        os.mkfifo("pipe")
        os.symlink("loop", "loop")
    for name in ("pipe", "loop"):
        with pytest.raises(OSError, match=name):
            ds.save(name, [])
    assert Path("pipe").is_fifo() and Path("loop").is_symlink()
    ds.save("~no such user.h5", [])
    # The superuser may write to anything, so a mode would not do.
    monkeypatch.setattr(os, "access", lambda path, _: Path(path).is_dir())
    with pytest.raises(PermissionError, match="write-protected"):
        ds.save("~no such user.h5", [])


@parallel
def test_what_a_file_cannot_hold_is_refused(shared_path):
    path, problem = shared_path / "w.h5", square()
    w, mesh = point(problem), problem.mesh
    facets = meshes.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
    tags = meshes.meshtags(mesh, 1, facets, np.full(len(facets), 1.5))
    part = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (2,)))).sub(1)
    for thing, error, message in [
        (point(problem.replace(facet_tags=tags)), ValueError, "whole numbers"),
        (dataclasses.replace(w, history={"note": np.array(["a"])}), TypeError, "of numbers"),
        (dataclasses.replace(w, history={"count": 1}), TypeError, "of numbers"),
        (ds.Spectrum(np.ones(1), [part], 0, 0), TypeError, "collapse"),
    ]:
        with pytest.raises(error, match=message):
            ds.save(path, thing)
    assert not contents(shared_path)


@parallel
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("value", [np.nan, 1e180])
def test_a_state_that_blew_up_is_kept(shared_path, value):
    problem = square()
    w = point(problem, lambda x: np.where(x[0] > 0.9, value, x[0]))
    ds.save(shared_path / "w.h5", w)
    np.testing.assert_array_equal(ds.load(shared_path / "w.h5", problem).u.x.array, w.u.x.array)


@parallel
def test_stale_ghosts_do_not_spoil_a_file(shared_path):
    problem = square()
    w, owned = point(problem), problem.function_space.dofmap.index_map.size_local
    w.u.x.array[owned:] = 7.0
    ds.save(shared_path / "w.h5", w)
    loaded = ds.load(shared_path / "w.h5", problem)
    np.testing.assert_allclose(loaded(POINTS), point(problem)(POINTS))


@parallel
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("side", [1e-8, 1e6])
def test_symmetric_tags_are_told_apart(shared_path, cell, side):
    def problem(n, axis):
        if cell == "triangle":
            mesh = meshes.create_unit_square(WORLD, n, n)
        else:
            mesh = meshes.create_unit_cube(WORLD, n, n, n, meshes.CellType[cell])
        dim, x = mesh.topology.dim - 1, mesh.geometry.x
        ends = meshes.locate_entities_boundary(mesh, dim, lambda x: abs(x[axis] - 0.5) > 0.49)
        if cell == "hexahedron":
            # Faces that are no parallelograms.
            x[:, 2] *= 1 + 0.5 * x[:, 0] + 0.5 * x[:, 1]
        x *= side
        tags = meshes.meshtags(mesh, dim, ends, 1)
        return ds.Problem(mesh, lambda u, x: u**4, facet_tags=tags, dirichlet={1: 0.0})

    ds.save(shared_path / "w.h5", w := point(problem(3, 0)))
    loaded = ds.load(shared_path / "w.h5", problem(2, 0))
    assert total_cells(loaded.problem.mesh) == total_cells(w.problem.mesh)
    with pytest.raises(ValueError, match="another part of the boundary"):
        ds.load(shared_path / "w.h5", problem(2, 1))


def on_triangles(points, cells, **changes):
    count = None if WORLD.rank == 0 else 0
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    mesh = distributed_mesh(WORLD, np.array(cells)[:count], element, np.array(points)[:count])
    return ds.Problem(mesh, lambda u, x: u**4, **changes)


@parallel
def test_domains_of_equal_area_and_inertia_are_told_apart(shared_path):
    points = np.array([[0.0, 0], [1, 1], [-1, 1], [-1, -1], [1, -1], [1, 1]])
    fan = [[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 1]]
    ds.save(shared_path / "w.h5", point(on_triangles(points[:5], fan)))
    turned = on_triangles(points[:5] @ [[0.8, 0.6], [-0.6, 0.8]], fan)
    slit = on_triangles(points, [*fan[:3], [0, 4, 5]])
    for other in (turned, slit):
        with pytest.raises(ValueError, match="another domain"):
            ds.load(shared_path / "w.h5", other)


@parallel
def test_a_domain_far_from_the_origin_is_recognised(shared_path):
    whole = meshes.create_unit_square(MPI.COMM_SELF, 3, 3).geometry
    x, cells = 1e4 + 1e-3 * whole.x[:, :2], whole.dofmaps[0].astype(np.int64)
    saved, same = (on_triangles(x, c, degree=2, dirichlet=0.0) for c in (cells, cells[::-1, ::-1]))
    ds.save(shared_path / "w.h5", point(saved))
    assert ds.load(shared_path / "w.h5", same).problem is same
    with pytest.raises(ValueError, match="diffusion"):
        ds.load(shared_path / "w.h5", same.replace(diffusion=1.00001))


@parallel
def test_a_state_of_zero_does_not_hide_small_parameters(shared_path):
    problem = square(potential=lambda u, x, a: (u**2 - a**2) ** 2, parameters={"a": 1e-12})
    ds.save(shared_path / "w.h5", point(problem, lambda x: 0 * x[0]))
    assert ds.load(shared_path / "w.h5", problem).problem is problem
    with pytest.raises(ValueError, match="a was 1e-12"):
        ds.load(shared_path / "w.h5", problem.replace(parameters={"a": 2e-12}))


@parallel
@pytest.mark.parametrize("error", [ds.ConvergenceError, KeyboardInterrupt])
def test_a_stop_from_the_callback_is_saved(shared_path, short_flow, monkeypatch, error):
    def stop(flow):
        os.chdir(shared_path.parent)
        raise error("stop")

    monkeypatch.chdir(shared_path)
    with pytest.raises(error), ds.checkpointing(short_flow, "flow.h5"):
        short_flow.run(short_flow.t + 1, stop)
    assert ds.load(shared_path / "flow.h5").t == short_flow.t


@parallel
def test_a_signal_saves_nested_blocks(shared_path, short_flow):
    outer = ds.SAVFlow(square(), start, dt=0.02)
    with (
        pytest.raises(SystemExit),
        ds.checkpointing(outer, shared_path / "outer.h5"),
        ds.checkpointing(short_flow, shared_path / "inner.h5"),
    ):
        outer.step()
        signal.raise_signal(signal.SIGTERM)
        short_flow.step()
    assert ds.load(shared_path / "outer.h5").t == 0.02
    assert ds.load(shared_path / "inner.h5").t == short_flow.t
