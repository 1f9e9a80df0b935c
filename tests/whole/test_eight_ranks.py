"""Every method on 8 ranks, which may share cores, against 1 rank. The tests run this file."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from examples import (
    bratu,
    bump,
    circle,
    double_well,
    grid,
    lane_emden,
    line,
    pitchforks,
    places_of,
    square,
    taller_than,
)

import dolfinx_saddles as ds

WORLD = MPI.COMM_WORLD
# Waiting ranks must leave the cores to the others.
OVERSUBSCRIBED = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "300",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def facts(*points):
    return [number for w in points for number in (w.energy, w.index, w.nullity)]


def well(domain, **options):
    return ds.Problem(domain, double_well, diffusion=0.04, degree=2, **options)


def spectrum():
    problem = well(mesh.create_unit_cube(WORLD, 3, 3, 3), periodic=(0, 1, 2))
    found = ds.spectrum(problem, ds.random_field(0.0, 0.1), 3)
    return [*found.values, found.index]


def minimax():
    w = ds.minimax(lane_emden(square(4), degree=2), bump, max_cells=60)
    return [*facts(w), w.estimate, *w(grid(3))]


def minimize():
    """From a saddle, and with a constraint."""
    return facts(ds.minimize(well(square(3), mean=0.0), 0.0, max_cells=40))


def newton():
    """Periodic and adaptive, from a guess that leaves most ranks without a cell."""
    problem = ds.Problem(square(4), lambda u, x: u**4 - u * x[0] * x[1] ** 2, periodic=(0, 1))
    guess = fem.Function(fem.functionspace(square(1), ("P", 3)))
    guess.interpolate(lambda x: 0.3 + x[0] ** 3 / 10)
    w = ds.newton(problem, guess, max_cells=60)
    return [*facts(w), w.estimate, *w.history["cells"]]


def search_extension():
    problem = lane_emden(line(12), degree=2)
    return facts(*ds.search_extension(problem, modes=1), *ds.search_extension(problem, spectral=16))


def saddle():
    return facts(ds.saddle(well(line(12), mean=0.1), lambda x: np.cos(np.pi * x[0]), 0))


def landscape():
    problem = well(line(12))
    return facts(*ds.landscape(problem).points, *ds.landscape(problem, spectral=16).points)


def transition():
    found = ds.transition(well(line(12)), -1.0, 1.0, images=7)
    return [*facts(found.saddle), found.barrier]


def rates():
    problem = ds.Problem(line(8, 0, 2), lambda u, x: (1 - u**2) ** 2 / 4)
    rate = ds.rate(ds.transition(problem, 1.0, -1.0), 0.05)
    return [rate.prefactor, *ds.rate_matrix(ds.landscape(problem), 0.05).log_rates[0, 1:]]


def continuation_and_track():
    branch = ds.continuation(bratu(line(8)), 0.0, "lam", (0, 8), stop=taller_than(1.5))
    curve = ds.track(branch.events[0], "reaction", (0, 0.5))
    return [*places_of(branch), curve.history["parameter"][-1]]


def bifurcation_diagram():
    diagram = ds.bifurcation_diagram(
        pitchforks(line(8, 0, np.pi), dirichlet=0.0), 0.0, "k", (0.5, 1.5)
    )
    return [*places_of(diagram), *sorted(w.energy for w in diagram.at(1.4))]


def certify():
    proof = ds.certify(ds.newton(lane_emden(square(6), degree=3), lambda x: 6.6 * bump(x)))
    return [proof.index, *proof.energy, proof.constants["residual"], proof.constants["distance"]]


def sav_flow():
    problem, noise = well(square(4), periodic=(0,)), ds.random_field(0.0, 0.3)
    flows = [
        ds.SAVFlow(problem, noise, dt=1e-3, conserved=True, solver=solver)
        for solver in ("direct", "iterative")
    ]
    flows.append(ds.SAVFlow(problem, bump, dt=1e-3, tol=0.02, adapt_mesh=True))
    return [flow.run(3e-3).energy for flow in flows]


def gradient_flow():
    problem, noise = well(square(4), periodic=(0,)), ds.random_field(0.0, 0.3)
    flow = ds.GradientFlow(problem, noise, conserved=True, tol=1e-7)
    return [flow.run(t).energy for t in (1e-3, 3e-3)]


def linearized_flow():
    history = ds.LinearizedFlow(*circle(1 / 4, 16), dt=0.01).run(0.05).history
    return [*history["energy"], *history["Lambda"]]


def coarsening():
    """Which of two equal edges is split depends on the partition, so only the ends agree."""
    flow = ds.LinearizedFlow(*circle(1 / 2, 2), dt=0.05, tol=0.05, adapt_dt=False).run(3.0)
    cells = flow.history["cells"]
    return [cells[-1], cells.max() > 4 * cells[-1], round(flow.history["Lambda"][-1], 2)]


def files():
    problem = well(square(4))
    flow = ds.SAVFlow(problem, bump, dt=0.01)
    with ds.checkpointing(flow, "flow.h5"):
        ds.animate(flow, 0.02, "flow.gif", frames=2)
    w = ds.newton(problem, 0.9)
    ds.save("w.h5", w)
    ds.plot(w, "w.png")
    found = [ds.load("flow.h5", problem).run(0.03).energy, *facts(ds.load("w.h5", problem))]
    for name in ("u.vtu", "u.pvtu", "u.pvtu", "u.pvd"):
        ds.export(name, flow)
        domain = ds.read_mesh(name, WORLD).mesh
        found += [domain.topology.index_map(dim).size_global for dim in (0, 2)]
    return found


METHODS = {
    method.__name__: method
    for method in (
        spectrum,
        minimax,
        minimize,
        newton,
        search_extension,
        saddle,
        landscape,
        transition,
        rates,
        continuation_and_track,
        bifurcation_diagram,
        certify,
        gradient_flow,
        sav_flow,
        linearized_flow,
        coarsening,
        files,
    )
}


def results(name, ranks, folder):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    # With mpi4py's own main, an error on one rank ends all.
    command = [mpiexec, "-n", str(ranks), sys.executable, "-m", "mpi4py", __file__, name]
    # A child must not take itself for a rank of this process's MPI job.
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI_COMM"))}
    paths = {"PYTHONPATH": os.pathsep.join(sys.path), "MPIEXEC_TIMEOUT": "600"}
    output = subprocess.check_output(command, env=kept | OVERSUBSCRIBED | paths, cwd=folder)
    return json.loads(output.splitlines()[-1])


@pytest.mark.slow
@pytest.mark.timeout(1300)
@pytest.mark.parametrize("name", METHODS)
def test_eight_ranks_agree_with_one(name, tmp_path):
    (alone,), shared = (results(name, ranks, tmp_path) for ranks in (1, 8))
    assert len(alone) > 1
    assert shared == [shared[0]] * 8
    np.testing.assert_allclose(shared[0], alone, rtol=1e-6, atol=1e-9)


def test_no_public_function_is_left_out():
    text = Path(__file__).read_text() + Path(sys.modules["examples"].__file__).read_text()
    results_only = {"Branch", "CriticalPoint", "Diagram", "Event", "Landscape", "Spectrum"}
    results_only.add("Rate")
    called = set(ds.__all__) - results_only - {"Certificate", "Transition", "ConvergenceError"}
    assert [name for name in called if f"ds.{name}(" not in text] == []


if __name__ == "__main__":
    found = WORLD.gather([float(number) for number in METHODS[sys.argv[1]]()])
    if WORLD.rank == 0:
        print(json.dumps(found))
