"""The library's side of the work-precision curves, called as `cases.py` is.

Like the baselines, each case counts CPU time from the making of the mesh to the final state.
"""

import json
import sys
import time

from mpi4py import MPI

import numpy as np
from baselines.flow_etdrk4 import CASES, PROBES
from dolfinx import geometry, mesh

import dolfinx_saddles as ds


def solve(domain, case, until, **options):
    def potential(u, x):
        return case["height"] * ((u - case["centre"]) ** 2 - case["width"] ** 2) ** 2

    flow = ds.SAVFlow(
        ds.Problem(domain, potential, diffusion=case["diffusion"]),
        lambda x: case["start"](x[0], x[1]),
        conserved=case["conserved"],
        mobility=case["mobility"],
        **options,
    )
    return flow.run(until)


def report(flow, side, began):
    seconds, domain = time.process_time() - began, flow.problem.mesh
    points = np.array([[x, y, 0] for x in side * PROBES for y in side * PROBES])
    near = geometry.compute_collisions_points(geometry.bb_tree(domain, 2, padding=1e-9), points)
    cells = geometry.compute_colliding_cells(domain, near, points)
    values = flow.u.eval(points, cells.array[cells.offsets[:-1]])
    return {"seconds": seconds, "probes": values.reshape(len(PROBES), -1).tolist()}


def on_a_box(name, steps=100_000, **options):
    """A case of `flow_etdrk4.py` with `spectral`. With `tol`, `steps` gives the first step."""
    case = CASES[name]

    def through_the_probes():
        """A mesh with a vertex at each probe, where `flow.u` equals the series."""
        ticks = case["side"] * np.array([0, *PROBES, 1])
        domain = mesh.create_unit_square(MPI.COMM_SELF, len(ticks) - 1, len(ticks) - 1)
        x = domain.geometry.x[:, :2]
        x[:] = ticks[np.rint(x * (len(ticks) - 1)).astype(int)]
        return domain

    dt = case["until"] / steps
    solve(through_the_probes(), case, dt, dt=dt, **options)
    began = time.process_time()
    flow = solve(through_the_probes(), case, case["until"], dt=dt, **options)
    return report(flow, case["side"], began)


def on_elements(dt):
    """PFHub 1b to t = 20, on the mesh of `cahn_hilliard_imex.py`."""
    case = CASES["pfhub"]

    def square(n):
        return mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [case["side"]] * 2], [n, n])

    solve(square(4), case, dt, dt=dt)
    began = time.process_time()
    return report(solve(square(200), case, 20.0, dt=dt), case["side"], began)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
