"""ParaView's own `pvpython` reads each kind of export. Run as a script, this file writes them."""

import json
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from examples import bratu, disc, double_well, line, square, taller_than
from programs import ENVIRONMENT, program

import dolfinx_saddles as ds

CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
DEGREES, SUFFIXES = (1, 3), ("vtu", "pvtu", "pvd")


def polynomial(x, degree):
    return (0.3 + x[0] - 0.7 * x[1] + 0.4 * x[2]) ** degree


def interpolant(domain, element, values):
    u = fem.Function(fem.functionspace(domain, element), name="u")
    u.interpolate(values)
    return u


def write_exports():
    """Write the files, and return the numbers that they should hold."""
    for cell in CELLS:
        kind = mesh.CellType[cell]
        if cell in CELLS[3:]:
            domain = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2, kind)
        else:
            domain = line(4) if cell == "interval" else square(3, cell_type=kind)
        for degree in DEGREES:
            u = interpolant(domain, ("P", degree), lambda x, p=degree: polynomial(x, p))
            for suffix in SUFFIXES:
                ds.export(f"{cell}{degree}.{suffix}", u)
    ds.export("curved.vtu", interpolant(disc(2), ("P", 4, (2,)), lambda x: x[:2]))

    well = ds.Problem(line(24), double_well, diffusion=0.05, degree=2)
    flow = ds.SAVFlow(well, lambda x: np.cos(np.pi * x[0]), dt=0.1)
    ds.export("flow.pvd", flow)
    flow.run(0.3, lambda flow: ds.export("flow.pvd", flow))
    ds.export("flow.csv", flow)
    spectrum, graph = ds.spectrum(well, 0.0, 3), ds.landscape(well)
    path = ds.transition(well, -1.0, 1.0)
    branch = ds.continuation(bratu(line(8)), 0.0, "lam", (0, 4), stop=taller_than(2))
    ds.export("modes.pvtu", spectrum)
    for name, thing in {
        "spectrum": spectrum,
        "graph": graph,
        "path": path,
        "branch": branch,
    }.items():
        ds.export(f"{name}.pvd", thing)
    return {
        "flow": ("energy", flow.history["energy"].tolist()),
        "spectrum": ("eigenvalue", spectrum.values.tolist()),
        "graph": ("index", [w.index for w in graph.points]),
        "path": ("arclength", list(path.arclength)),
        "branch": ("parameter", branch.history["parameter"].tolist()),
    }


@pytest.fixture(scope="module", params=[1, 3], ids=lambda ranks: f"{ranks} ranks")
def exports(request, tmp_path_factory):
    """What ParaView reads from each file, and what the writer says they hold."""
    pvpython = program("pvpython", "install ParaView, for example from conda-forge")
    folder, here = tmp_path_factory.mktemp("exports"), Path(__file__).parent
    writer = ["mpiexec", "-n", str(request.param), sys.executable, __file__]
    paths = {"PYTHONPATH": f"{here.parent}:{ENVIRONMENT.get('PYTHONPATH', '')}"}
    expected = subprocess.check_output(writer, cwd=folder, env=ENVIRONMENT | paths, text=True)
    names = [file.name for file in folder.iterdir() if file.is_file()]
    reader = [pvpython, here / "read_with_paraview.py", *names]
    done = subprocess.run(reader, cwd=folder, env=ENVIRONMENT, text=True, capture_output=True)
    assert done.returncode == 0 and "ERR" not in done.stderr, done.stderr
    return json.loads(done.stdout.splitlines()[-1]), json.loads(expected.splitlines()[-1])


@pytest.mark.parametrize("cell", CELLS)
def test_polynomials_are_exact_between_the_nodes(exports, cell):
    for degree in DEGREES:
        for suffix in SUFFIXES:
            (grid,) = exports[0][f"{cell}{degree}.{suffix}"]
            assert len(grid["x"]) == dict(zip(CELLS, (4, 18, 9, 48, 8), strict=True))[cell]
            exact = polynomial(np.transpose(grid["x"]), degree)
            np.testing.assert_allclose(grid["values"]["u"], exact, atol=1e-11)


def test_a_vector_on_curved_cells(exports):
    (grid,) = exports[0]["curved.vtu"]
    assert len(grid["x"]) == 24
    np.testing.assert_allclose(grid["values"]["u"], grid["x"], atol=1e-11)


@pytest.mark.parametrize("name", ["flow", "spectrum", "graph", "path", "branch"])
def test_a_series_has_every_state_with_its_data(exports, name):
    key, numbers = exports[1][name]
    assert [step["data"][key][0] for step in exports[0][f"{name}.pvd"]] == numbers


def test_times_tables_and_several_arrays(exports):
    read, expected = exports
    assert [step["time"] for step in read["flow.pvd"]] == pytest.approx([0, 0.1, 0.2, 0.3])
    assert read["flow.csv"]["energy"] == pytest.approx(expected["flow"][1], rel=1e-14)
    assert {"u_0", "u_1", "u_2"} <= set(read["modes.pvtu"][0]["values"])


if __name__ == "__main__":
    numbers = write_exports()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(numbers))
