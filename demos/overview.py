# %% [markdown]
# # The picture in the README
#
# The solution landscape of -Δu = κ sin u on a square at κ = 6, and the bifurcation diagram of the
# same equation in κ. `--quick` takes a coarse mesh and a short span.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from common import choose
from dolfinx.mesh import DiagonalType, create_rectangle
from PIL import Image

import dolfinx_saddles as ds

n, last = choose((12, 11.5), quick=(4, 6.0))
corners = [[0, 0], [np.pi, np.pi]]
problem = ds.Problem(
    create_rectangle(MPI.COMM_WORLD, corners, [n, n], diagonal=DiagonalType.crossed),
    lambda u, x, kappa: kappa * (ufl.cos(u) - 1),
    dirichlet=0.0,
    degree=2,
    parameters={"kappa": 6.0},
)
landscape = ds.landscape(problem)
diagram = ds.bifurcation_diagram(problem, 0.0, "kappa", (1, last), max_step=0.25)
ds.plot(landscape, "output/overview_landscape.png", title="The landscape of −Δu = 6 sin u")
ds.plot(diagram, "output/overview_diagram.png", title="The bifurcation diagram of −Δu = κ sin u")

# %% [markdown]
# The two plots are joined side by side.

# %%
if MPI.COMM_WORLD.rank == 0:
    height = 900
    parts = [Image.open(f"output/overview_{name}.png") for name in ("landscape", "diagram")]
    left, right = (part.resize((height * part.width // part.height, height)) for part in parts)
    picture = Image.new("RGB", (left.width + right.width, height))
    picture.paste(left)
    picture.paste(right, (left.width, 0))
    picture.save("output/overview.png")
