"""The landscapes' side of the benchmarks, called as `cases.py` is."""

import json
import sys
import time
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from timing import timed

import dolfinx_saddles as ds

WORLD = MPI.COMM_WORLD


def double_well(u, x):
    return (1 - u**2) ** 2 / 4


def periodic(n, degree, **options):
    def solve(n, diffusion):
        square = mesh.create_unit_square(WORLD, n, n)
        problem = ds.Problem(
            square, double_well, diffusion=diffusion, periodic=(0, 1), degree=degree
        )
        return ds.landscape(problem, **options)

    solve(3, 0.02)
    found, seconds = timed(lambda: solve(n, 0.01))
    return {"seconds": seconds, "energies": [w.energy for w in found.points]}


def chain(index, dirichlet):
    """Chafee and Infante's problem, between the branch points at which zero has this index."""

    def solve(index):
        waves = index - 0.5 if dirichlet is None else index + 0.5
        line, diffusion = mesh.create_unit_interval(WORLD, 96), (np.pi * waves) ** -2
        problem = ds.Problem(line, double_well, diffusion=diffusion, degree=2, dirichlet=dirichlet)
        with warnings.catch_warnings(action="ignore"):
            return ds.landscape(problem)

    solve(2)
    start = time.process_time()
    found = solve(index)
    seconds = time.process_time() - start
    signs = np.sign([w((np.arange(400)[None] + 0.5) / 400) for w in found.points[1:]])
    kinds = [[int(np.count_nonzero(np.diff(own))), int(own[0])] for own in signs]
    return {"seconds": seconds, "kinds": sorted(kinds)}


def square_well(epsilon, n):
    """The planar nematic device of Luo, Majumdar and Erban."""

    def ramp(t):
        return np.clip(np.minimum(t, 1 - t) / (3 * epsilon), 0, 1)

    return ds.Problem(
        mesh.create_unit_square(WORLD, n, n, diagonal=mesh.DiagonalType.crossed),
        lambda q, x: (ufl.dot(q, q) - 1) ** 2 / epsilon**2,
        diffusion=2.0,
        components=2,
        degree=2,
        dirichlet=lambda x: np.array([ramp(x[0]) - ramp(x[1]), 0 * x[0]]),
    )


def diagonal_state(x):
    """A director that turns by a right angle from the side walls to the others."""
    a, b = np.clip(x[:2], 1e-9, 1 - 1e-9)
    sides, others = 1 / a + 1 / (1 - a), 1 / b + 1 / (1 - b)
    twice = np.pi * sides / (sides + others)
    return np.array([np.cos(twice), np.sin(twice)])


def nematic():
    """The minima of the square well and the saddles between them, beside one minimum."""
    with warnings.catch_warnings(action="ignore"):
        ds.landscape(square_well(0.06, 3), max_index=0)
    problem = square_well(0.06, 8)
    one = min(timed(lambda: ds.minimize(problem, diagonal_state))[1] for _ in range(5))
    found, seconds = timed(lambda: ds.landscape(problem, max_index=1))
    indices = [w.index for w in found.points]
    return {"seconds": seconds, "one": one, "counts": [indices.count(0), indices.count(1)]}


if __name__ == "__main__":
    result = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    if WORLD.rank == 0:
        print(json.dumps(result))
