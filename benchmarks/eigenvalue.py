"""`LinearizedFlow` with Λ at every step and without, called as `cases.py` is."""

import json
import sys
import time

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import dolfinx_saddles as ds

WORLD = MPI.COMM_WORLD


def compared(start, n, until, **options):
    """The CPU times of both runs, which take turns so that a busy machine slows them alike."""
    start(4, dt=1e-4).step()
    flows, seconds = {}, {0: 0.0, 1: 0.0}
    for t in np.linspace(0, until, 7):
        for every in seconds:
            before = time.process_time()
            if every not in flows:
                flows[every] = start(n, eigen_every=every, **options)
            flows[every].run(t)
            seconds[every] += WORLD.allreduce(time.process_time() - before, MPI.MAX)
    flow = flows[1]
    return {
        "seconds": seconds[1],
        "without": seconds[0],
        "steps": len(flow.history["t"]) - 1,
        "unknowns": int(flow.history["unknowns"].max()),
        "peak": flow.history["Lambda"].max(),
        "error": abs(flow.history["Lambda"][-1] + ds.spectrum(flow.problem, flow, 1).values[0]),
    }


def square(n, half):
    return mesh.create_rectangle(WORLD, [[-half, -half], [half, half]], [n, n])


def circle(n, until=0.6, epsilon=1 / 16, degree=1, **options):
    """Bartels's Example 1, past the time at which the circle vanishes."""

    def start(n, **options):
        problem = ds.ginzburg_landau(square(n, 2), epsilon, components=1, degree=degree)
        u0 = lambda x: -np.tanh((np.hypot(x[0], x[1]) - 1) / epsilon)  # noqa: E731
        return ds.LinearizedFlow(problem, u0, **options)

    return compared(start, n, until, **options)


def vortex(n, until=2.5, epsilon=1 / 8, degree=1, **options):
    """His Example 2, as in `demos/moving_vortex.py`."""

    def outward(x):
        return x[:2] / np.maximum(np.hypot(x[0], x[1]), 1e-12)

    def u0(x):
        offset = x[:2] - 0.25
        inner = offset / np.sqrt(offset[0] ** 2 + offset[1] ** 2 + epsilon**2)
        s = np.minimum(4 * (1 - abs(x[:2]).max(axis=0)), 1)
        return outward(x) + (3 * s**2 - 2 * s**3) * (inner - outward(x))

    def start(n, **options):
        problem = ds.ginzburg_landau(square(n, 1), epsilon, dirichlet=outward, degree=degree)
        return ds.LinearizedFlow(problem, u0, **options)

    return compared(start, n, until, **options)


if __name__ == "__main__":
    result = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    if WORLD.rank == 0:
        print(json.dumps(result))
