# %% [markdown]
# # Bratu's problem under an obstacle
#
# -Δu = λ exp(u) on a square has no solution beyond its fold. Under the cone u ≤ 1 + 5|x| the
# unstable branch cannot blow up: it turns again, and three solutions lie between the two folds.
# The example is from Conrad, Herbin and Mittelmann, by way of defcon's gallery.
#
# `--quick` takes a coarse mesh, and stops after the first fold.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from common import choose, say
from dolfinx.mesh import DiagonalType, create_rectangle

import dolfinx_saddles as ds

n, highest = choose((100, np.inf), quick=(20, 2.5))
mesh = create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [n, n], diagonal=DiagonalType.crossed)
problem = ds.Problem(
    mesh,
    lambda u, x, lam: -lam * ufl.exp(u),
    dirichlet=0.0,
    bounds=(None, lambda x: 1 + 5 * np.hypot(x[0], x[1])),
    parameters={"lam": 0.0},
)
branch = ds.continuation(problem, 0.0, "lam", (0, 2.2), stop=lambda row: row["max"] > highest)

# %%
folds = [event.parameter for event in branch.events if event.kind == "fold"]
solutions = branch.at(choose(1.9, quick=2.0))
say("Folds at", ", ".join(f"{value:.4f}" for value in folds))

ds.plot(branch, "output/bratu_obstacle_branch.png")
ds.plot(solutions, "output/bratu_obstacle.png", title="Solutions, with their contact sets hatched")
