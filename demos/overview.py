# %% [markdown]
# # The picture in the README
#
# The sine-Gordon landscape beside a spike on its adaptive mesh. Copy `output/overview.png` to
# `docs/images/` to renew the picture. `--quick` takes coarse meshes.

# %%
import sys

from mpi4py import MPI

import numpy as np
import ufl
from common import choose
from dolfinx.mesh import DiagonalType, create_rectangle, create_unit_square
from matplotlib.figure import Figure
from PIL import Image

import dolfinx_saddles as ds

# The spike is drawn from the arrays of a whole mesh, so one rank does everything.
comm = MPI.COMM_SELF
if MPI.COMM_WORLD.rank > 0:
    sys.exit()

n = choose(12, quick=4)
mesh = create_rectangle(comm, [[0, 0], [np.pi, np.pi]], [n, n], diagonal=DiagonalType.crossed)
landscape = ds.landscape(ds.Problem(mesh, lambda u, x: 6 * (ufl.cos(u) - 1), dirichlet=0, degree=2))
ds.plot(landscape, "output/overview_landscape.png", title="The landscape of −Δu = 6 sin u")

# %%
mesh = create_unit_square(comm, 4, 4)
problem = ds.Problem(mesh, lambda u, x: -(u**4) / 4, diffusion=6e-3, reaction=1.0, dirichlet=0.0)
spike = ds.minimax(
    problem,
    lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]),
    max_cells=choose(2500, quick=300),
)

space = spike.u.function_space
x, y, _ = space.tabulate_dof_coordinates().T
figure = Figure(figsize=(6.5, 7))
figure.suptitle("A mountain pass of −εΔu + u = u³, on its adaptive mesh", y=0.985, fontsize=11)
axes = figure.add_axes((0, 0, 1, 0.95), projection="3d", elev=24, azim=-52)
axes.plot_trisurf(
    x, y, space.dofmap.list, spike.u.x.array, cmap="OrRd", edgecolor="#30363d", linewidth=0.25
)
axes.set_box_aspect((1, 1, 1), zoom=1.15)
axes.set_axis_off()
figure.savefig("output/overview_spike.png", dpi=160)

# %% [markdown]
# Side by side at one height, and with a palette, which keeps the file small.

# %%
height = 760
parts = [Image.open(f"output/overview_{name}.png") for name in ("landscape", "spike")]
left, right = (part.resize((height * part.width // part.height, height)) for part in parts)
picture = Image.new("RGB", (left.width + right.width, height))
picture.paste(left)
picture.paste(right, (left.width, 0))
picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2).save(
    "output/overview.png", optimize=True
)
