"""Baseline: PFHub 1b with py-pde's explicit finite differences. Prints one JSON line."""

import argparse
import json
import time

import numpy as np
import pde

parser = argparse.ArgumentParser()
parser.add_argument("--n", type=int, default=400)
parser.add_argument("--t-end", type=float, default=20.0)
args = parser.parse_args()

h = 200 / args.n
grid = pde.CartesianGrid([[0, 200], [0, 200]], args.n)
x, y = np.moveaxis(grid.cell_coords, -1, 0)
waves = (
    np.cos(0.105 * x) * np.cos(0.11 * y)
    + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
    + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y)
)
state = pde.ScalarField(grid, 0.5 + 0.01 * waves)
equation = pde.PDE(
    {"c": "5 * laplace(10 * (c - 0.3) * (0.7 - c) * (1 - 2 * c) - 2 * laplace(c))"},
    bc={"derivative": 0},
)
# Just inside the stability limit, which the shortest wave in the stiffest phase sets.
dt = 1 / np.ceil(1.02 * 5 * (2 * (8 / h**2) ** 2 + 1.6 * 8 / h**2) / 2)
stepper = pde.solvers.EulerSolver(equation, adaptive=False).make_stepper(state, dt)
stepper(state.copy(), 0.0, dt)  # Compile before the clock starts.

start, now, energies = time.perf_counter(), 0.0, {}
for stop in (t for t in (1, 5, 10, 20) if t <= args.t_end):
    now, c = stepper(state, now, stop), state.data
    slopes = np.sum(np.diff(c, axis=0) ** 2) + np.sum(np.diff(c, axis=1) ** 2)
    energies[stop] = float(h**2 * np.sum(5 * (c - 0.3) ** 2 * (0.7 - c) ** 2) + slopes)
print(json.dumps({"energies": energies, "seconds": time.perf_counter() - start}))
