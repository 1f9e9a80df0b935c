# %% [markdown]
# # Heterogeneous nucleation on a wall
#
# A wall that the new phase u = 1 wets at the angle θ lowers the barrier. Classical theory makes
# the critical droplet a cap of the homogeneous one. In 2D its barrier is smaller by the factor
# (θ - sin θ cos θ) / π. A surface term as in Cahn, "Critical point wetting", but
# cubic, sets that angle and leaves both phases as they are.
#
# By symmetry the domain contains only half the droplet. `--quick` takes two angles.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from common import choose, say
from dolfinx.mesh import create_rectangle

import dolfinx_saddles as ds

TENSION, RADIUS = 2**0.5 / 6, 10.0


def potential(u, x):
    return u**2 * (1 - u) ** 2 - TENSION / RADIUS * u**3 * (10 - 15 * u + 6 * u**2)


def wall(u, x, n, angle):
    return -TENSION * ufl.cos(angle) * u**2 * (3 - 2 * u)


problem = ds.Problem(
    create_rectangle(MPI.COMM_WORLD, [[0, 0], [24, 24]], [16, 16]),
    potential,
    surface={lambda x: np.isclose(x[1], 0): wall},
    degree=2,
    parameters={"angle": np.pi / 2},
)


def cap(angle):
    return lambda x: (
        (1 - np.tanh((np.hypot(x[0], x[1] + RADIUS * np.cos(angle)) - RADIUS) / 2**0.5)) / 2
    )


# %%
droplets, ratios = [], {}
for degrees in choose([45, 60, 90, 120], quick=[60, 120]):
    angle = np.radians(degrees)
    wetted = problem.replace(parameters={"angle": angle})
    w = ds.saddle(wetted, cap(angle), 1, tol=choose(5e-3, quick=2e-2))
    ratios[degrees] = 2 * w.energy / (np.pi * RADIUS * TENSION)
    classical = (angle - np.sin(angle) * np.cos(angle)) / np.pi
    say(f"θ = {degrees}°: {ratios[degrees]:.4f} of the free barrier; in theory {classical:.4f}")
    droplets.append(w.u)
    w.u.name = f"θ = {degrees}°"
ds.plot(droplets, "output/wetting.png")
