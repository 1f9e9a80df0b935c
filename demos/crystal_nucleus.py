# %% [markdown]
# # Hexagons nucleate from stripes
#
# The phase-field crystal has the energy density (u + Δu)²/2 - u²/4 + u⁴/4, and a fixed mean. At the
# mean 0.17 both stripes and hexagons are local minima, and the hexagons are the lower one.
#
# `--quick` takes a box that is too small for the tails of the nucleus.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from common import choose, say
from dolfinx import fem
from dolfinx.mesh import create_rectangle

import dolfinx_saddles as ds

MEAN = 0.17


def potential(u, x):
    return (u + ufl.div(ufl.grad(u))) ** 2 / 2 - u**2 / 4 + u**4 / 4


def pattern(oblique):
    """Stripes, plus this multiple of the two oblique waves that make them hexagons."""
    return lambda x: (
        MEAN - 0.3 * np.cos(x[1]) - oblique * np.cos(0.75**0.5 * x[0]) * np.cos(x[1] / 2)
    )


# The box holds whole periods of both patterns.
periods, modes = choose(([5, 2], 64), quick=([3, 1], 40))
corner = 4 * np.pi * np.array([3**-0.5, 1]) * periods
mesh = create_rectangle(MPI.COMM_WORLD, [[0, 0], corner], [8 * periods[0], 14 * periods[1]])
problem = ds.Problem(mesh, potential, diffusion=0, degree=3, normal_derivative=0, mean=MEAN)

stripes, hexagons = (ds.minimize(problem, pattern(a), spectral=modes) for a in (0.0, 0.6))
for name, w in (("Stripes", stripes), ("Hexagons", hexagons)):
    say(f"{name}: energy {w.energy / corner.prod():.7f} per area, index {w.index}")

# %% [markdown]
# ## The critical nucleus
#
# `transition` finds that the stripes break up in a corner. The walls act as mirrors, so nucleus and
# barrier are a quarter of those in the bulk. The growing front may be pinned by the pattern, which
# adds lower saddle points to the path.

# %%
path = ds.transition(problem, stripes, hexagons, spectral=modes)
nucleus = path.saddle
say(f"Barrier {path.barrier:.5f}, index {nucleus.index}, {len(path.saddles)} saddle(s) on the path")

# %% [markdown]
# The picture reflects each state in the two walls that meet at the nucleus.

# %%
corners = np.array([[0, 1, 0, 1], [0, 0, 1, 1]]) * corner[:, None]
centre = corners[:, [np.abs(nucleus(corners) - stripes(corners)).argmax()]]
whole = create_rectangle(MPI.COMM_WORLD, [-corner, corner], [16 * periods[0], 28 * periods[1]])
space = fem.functionspace(whole, ("Lagrange", 2))
pictures = []
for name, w in (("Stripes", stripes), ("Critical nucleus", nucleus), ("Hexagons", hexagons)):
    pictures.append(fem.Function(space, name=name))
    pictures[-1].interpolate(lambda x, w=w: w(np.abs(centre - np.abs(x[:2]))))
ds.plot(pictures, "output/crystal_nucleus.png")
