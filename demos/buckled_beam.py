# %% [markdown]
# # Snap-through of a buckled beam
#
# A neo-Hookean beam is clamped at both ends, and these are pushed together. The straight state is
# unstable, and the beam buckles up or down. The minimum energy path between the two passes through
# an S shape, not through the straight state.
#
# The energy is undefined where an element is inverted, and the solvers shorten such steps.
#
# `--quick` takes a coarse mesh.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from common import choose, displaced, say
from dolfinx.mesh import create_rectangle

import dolfinx_saddles as ds

THICKNESS = 0.05


def neo_hookean(u, x, shear, lame):
    deformation = ufl.Identity(2) + ufl.grad(u)
    log_det = ufl.ln(ufl.det(deformation))
    return shear * ((ufl.inner(deformation, deformation) - 2) / 2 - log_det) + lame / 2 * log_det**2


def squeezed(x, shortening):
    return np.array([-shortening * x[0], 0 * x[0]])


cells = choose([40, 2], quick=[20, 1])
problem = ds.Problem(
    create_rectangle(MPI.COMM_WORLD, [[-0.5, -THICKNESS / 2], [0.5, THICKNESS / 2]], cells),
    neo_hookean,
    diffusion=0,
    dirichlet={lambda x: np.isclose(abs(x[0]), 0.5): squeezed},
    components=2,
    degree=2,
    parameters={"shear": 1.0, "lame": 1.5, "shortening": 0.03},
)


def arch(height):
    return lambda x: squeezed(x, 0.03) + np.outer([0, height], np.cos(np.pi * x[0]) ** 2)


# %%
straight = ds.newton(problem, arch(0.0))
up, down = (ds.minimize(problem, arch(height)) for height in (0.05, -0.05))
snap = ds.transition(problem, up, down)
shapes = {"Up": up, "Saddle": snap.saddles[0], "Down": down, "Straight": straight}
for name, w in shapes.items():
    say(f"{name}: energy {w.energy:.4e}, index {w.index}")
ds.plot([displaced(w.u, name) for name, w in shapes.items()], "output/buckled_beam.png")
