# %% [markdown]
# # The double gyroid
#
# The Landau-Brazovskii energy density ξ²(u + Δu)²/2 - u² - u³/3 + u⁴/24 describes the ordered
# phases of a diblock copolymer. In the double gyroid, one component forms two interlocking
# networks, which are mirror images. Its space group is Ia-3d, and its {211} waves have unit
# wavenumber in a cube of side 2π√6.
#
# `--quick` takes fewer modes, and draws slices with Matplotlib.

# %%
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from common import choose, say
from dolfinx.mesh import create_box

import dolfinx_saddles as ds

XI, SIDE = 0.1, 2 * np.pi * np.sqrt(6)


def potential(u, x):
    return XI**2 * (u + ufl.div(ufl.grad(u))) ** 2 / 2 - u**2 - u**3 / 3 + u**4 / 24


def waves(x):
    """The combination of {211} waves that has the space group."""
    X = x / np.sqrt(6)
    return 4 * sum(np.sin(2 * X[i]) * np.cos(X[i - 2]) * np.sin(X[i - 1]) for i in range(3))


cube = create_box(MPI.COMM_WORLD, [[0] * 3, [SIDE] * 3], [2] * 3)
problem = ds.Problem(cube, potential, diffusion=0, degree=2, periodic=(0, 1, 2), mean=0.0)

# %% [markdown]
# In this cube the gyroid is a saddle point of high index, so `minimize` would leave it. A gradient
# flow reaches it, since it keeps the space group.

# %%
flow = ds.GradientFlow(problem, waves, conserved=True, tol=0.1, spectral=choose(64, quick=48))
density = flow.run(30).energy / SIDE**3
say(f"Energy per volume: {density:.6f}")

# %% [markdown]
# ## The two networks
#
# They are the set u > 4, and lie on either side of Schoen's gyroid surface, which is close to
# sin X cos Y + sin Y cos Z + sin Z cos X = 0 for X = x/√6.

# %%
LEVEL, n = 4.0, choose(80, quick=32)
points = SIDE / n * np.indices((n, n, n)).reshape(3, -1)
u, X = flow(points), points / np.sqrt(6)
schoen = sum(np.sin(X[i - 1]) * np.cos(X[i]) for i in range(3))
networks = [np.where(sign * schoen > 0, u, u.min()).reshape(n, n, n) for sign in (1, -1)]
fractions = [np.mean(network > LEVEL) for network in networks]
say(f"The networks fill {fractions[0]:.3f} and {fractions[1]:.3f} of the cube")


# %% [markdown]
# `ds.plot` chooses its own levels, so PyVista is called directly. It draws four unit cells.


# %%
def draw(path):
    import pyvista

    plotter = pyvista.Plotter(off_screen=True, window_size=[1200, 1200])
    for network, colour in zip(networks, ("#c8432b", "#3a7fc4"), strict=True):
        # A layer of low values closes the surface at the faces of the box.
        padded = np.pad(np.tile(network, (1, 2, 2)), 1, constant_values=u.min())
        surface = pyvista.ImageData(dimensions=padded.shape).contour([LEVEL], padded.ravel("F"))
        plotter.add_mesh(surface, color=colour, smooth_shading=True, specular=0.3, ambient=0.15)
    plotter.add_mesh(pyvista.Box([1, n, 1, 2 * n, 1, 2 * n]).outline(), color="gray", line_width=2)
    plotter.view_vector((1, 0.2, 0.14))
    Path(path).parent.mkdir(exist_ok=True)
    plotter.screenshot(path)


if choose(False, quick=True):
    ds.plot(flow, "output/gyroid.png", backend="matplotlib")
elif cube.comm.rank == 0:
    draw("output/gyroid.png")
