# %% [markdown]
# # A manufactured solution: PFHub benchmark 7
#
# A source drives the Allen-Cahn equation so that a wavy interface is its exact solution. The error
# at t = 8 shows the order of quadratic elements, which is 3, and that of the time steps, up to 5.
#
# The benchmark is from NIST's Phase Field Community Hub. `--quick` stops early, on coarse meshes.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from common import choose, say
from dolfinx.mesh import create_rectangle
from matplotlib.figure import Figure

import dolfinx_saddles as ds

KAPPA = 4e-4


def interface(x, t, math=np):
    """The exact solution; `math` is NumPy or UFL."""
    height = 0.25 + 0.0075 * t * math.sin(8 * np.pi * x[0])
    height += 0.03 * math.sin(22 * np.pi * x[0] + 0.0625 * np.pi * t)
    return (1 - math.tanh((x[1] - height) / np.sqrt(2 * KAPPA))) / 2


def potential(u, x, t):
    """The double well, less u times the source that makes `interface` a solution."""
    exact = interface(x, time := ufl.variable(t), ufl)
    source = ufl.diff(exact, time) + 4 * exact * (exact - 1) * (exact - 0.5)
    return u**2 * (1 - u) ** 2 - u * (source - KAPPA * ufl.div(ufl.grad(exact)))


until = choose(8.0, quick=2.0)
points = np.random.default_rng(0).uniform(size=(2, 20_000)) * [[1], [0.5]]


def solve(n, tol):
    """The flow on 2n by n squares."""
    mesh = create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 0.5]], [2 * n, n])
    problem = ds.Problem(
        mesh,
        potential,
        diffusion=KAPPA,
        dirichlet=lambda x: 1 - 2 * x[1],
        periodic=(0,),
        parameters={"t": 0.0},
        degree=2,
        quadrature_degree=6,
    )
    return ds.GradientFlow(problem, lambda x: interface(x, 0.0), time="t", tol=tol).run(until)


def distance(flow, values):
    """The L² norm of a difference, by the Monte Carlo method."""
    return np.sqrt(0.5 * np.mean((flow(points) - values) ** 2))


# %% [markdown]
# The error in space needs a small `tol`. That in time is taken against a run on the same mesh.

# %%
sizes = choose([48, 68, 96], quick=[32, 48])
in_space = [distance(solve(n, 1e-5), interface(points, until)) for n in sizes]
reference = solve(24, 1e-9)(points)
flows = [solve(24, tol) for tol in (1e-5, 1e-6, 1e-7)]
steps, in_time = [len(f.history["t"]) - 1 for f in flows], [distance(f, reference) for f in flows]

figure, orders = Figure(figsize=(8, 3.4), layout="constrained"), {}
curves = {"space": (sizes, in_space, "cells across"), "time": (steps, in_time, "steps")}
for axes, (name, (counts, errors, label)) in zip(
    figure.subplots(1, 2), curves.items(), strict=True
):
    orders[name] = -np.polyfit(np.log(counts), np.log(errors), 1)[0]
    say(
        f"Order in {name}: {orders[name]:.2f}, with errors from {errors[0]:.1e} to {errors[-1]:.1e}"
    )
    axes.loglog(counts, errors, "o-")
    axes.set(xlabel=label, ylabel="L² error", title=f"Order {orders[name]:.1f} in {name}")
    axes.set_xticks(counts, counts)
    axes.set_xticks([], minor=True)

ds.plot(solve(sizes[0], 1e-3), "output/pfhub_7.png", title="PFHub 7")
if MPI.COMM_WORLD.rank == 0:
    figure.savefig("output/pfhub_7_orders.png")
