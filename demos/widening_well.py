# %% [markdown]
# # Bifurcations of a nematic well
#
# A narrow well has one state, in which the order parameter vanishes on both diagonals. As the well
# widens, two diagonal states bifurcate from it. The four rotated states appear later, from a branch
# that is itself unstable. The width is measured in correlation lengths. For this model, see
# Robinson, Luo, Farrell, Erban and Majumdar, "From molecular to continuum modelling of bistable
# liquid crystal devices".
#
# `--quick` takes a coarse mesh and ends after the first branch points.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from common import choose, say
from dolfinx.mesh import DiagonalType, create_unit_square

import dolfinx_saddles as ds


def along_the_walls(x):
    """The molecules lie along each wall, and lose their order towards the corners."""
    ramps = np.clip(np.minimum(x, 1 - x) / 0.25, 0, 1)
    return np.array([ramps[0] - ramps[1], 0 * x[0]])


n, widest = choose((8, 7.5), quick=(4, 4.0))
problem = ds.Problem(
    create_unit_square(MPI.COMM_WORLD, n, n, diagonal=DiagonalType.crossed),
    lambda q, x, width: width**2 * (ufl.dot(q, q) - 1) ** 2,
    diffusion=2.0,
    components=2,
    degree=2,
    dirichlet=along_the_walls,
    parameters={"width": 2.0},
)
diagram = ds.bifurcation_diagram(
    problem, (0.0, 0.0), "width", (2, widest), measures={"order": lambda q, x: ufl.dot(q, q)}
)
stable = [w for w in diagram.at(widest) if w.index == 0]
say(f"The diagonal states appear at the width {diagram.events[0].parameter:.4f}.")
say(f"{len(diagram.branches)} branches; at the width {widest}, {len(stable)} states are stable.")
ds.plot(diagram, "output/widening_well.png", by="order", title="A nematic well as it widens")
