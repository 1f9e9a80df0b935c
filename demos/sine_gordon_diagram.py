# %% [markdown]
# # The bifurcation diagram of the sine-Gordon equation
#
# On the square (0, π)², the index of u = 0 increases at each κ = m² + n². At the double points
# κ = 5 and 10 four curves bifurcate, along the axes and the diagonals of the kernel. The mesh
# has less symmetry than the square and splits those points, but each still counts as one.
#
# `--quick` ends after the first branch point.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from common import choose, say
from dolfinx.mesh import create_rectangle

import dolfinx_saddles as ds

problem = ds.Problem(
    create_rectangle(MPI.COMM_WORLD, [[0, 0], [np.pi, np.pi]], [12, 12]),
    lambda u, x, kappa: kappa * (ufl.cos(u) - 1),
    dirichlet=0.0,
    degree=2,
    parameters={"kappa": 1.0},
)
last = choose(11.5, quick=4)
diagram = ds.bifurcation_diagram(problem, 0.0, "kappa", (1, last))
for event in diagram.events:
    say(f"Branch point at κ = {event.parameter:.3f}, of multiplicity {event.multiplicity}")
say(f"{len(diagram.at(last))} solutions at κ = {last}")
ds.plot(diagram, "output/sine_gordon_diagram.png")
