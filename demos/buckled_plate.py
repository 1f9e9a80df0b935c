# %% [markdown]
# # A clamped disc buckles
#
# A von Kármán plate has the in-plane displacement (u[0], u[1]) and the deflection u[2]. Its edge is
# clamped, and it is compressed uniformly, as by heating. Lengths are in units of the radius R, the
# deflection in those of the thickness, and the load in those of D/R², with the bending stiffness D.
#
# `--quick` takes a coarse mesh.

# %%
from pathlib import Path

import numpy as np
import ufl
from common import choose, say
from common.magnets import disc
from matplotlib.figure import Figure
from scipy.special import jn_zeros

import dolfinx_saddles as ds

POISSON = 0.3


def elastic(tensor):
    """The isotropic quadratic form of plane stress, for a strain or a curvature."""
    return ((1 - POISSON) * ufl.inner(tensor, tensor) + POISSON * ufl.tr(tensor) ** 2) / 2


def potential(u, x, load):
    slope = ufl.grad(u[2])
    strain = ufl.sym(ufl.grad(ufl.as_vector([u[0], u[1]]))) + ufl.outer(slope, slope) / 2
    return elastic(ufl.grad(slope)) + 12 * elastic(strain) - load * ufl.dot(slope, slope) / 2


mesh, circle = disc(1.0, choose(8, quick=4))
problem = ds.Problem(
    mesh,
    potential,
    diffusion=0,
    components=3,
    degree=4,
    dirichlet=0.0,
    normal_derivative=(None, None, 0.0),
    shape=circle,
    parameters={"load": 0.0},
)

# %% [markdown]
# ## The buckling loads
#
# They are the branch points of the flat state. The mode with n nodal diameters buckles at the
# square of the first zero of the Bessel function of order n + 1, and is double if n > 0.

# %%
flat = ds.continuation(problem, 0.0, "load", (0, 45))
for n, event in enumerate(flat.events):
    exact = jn_zeros(n + 1, 1)[0] ** 2
    say(f"Load {event.parameter:.4f} (exact: {exact:.4f}), multiplicity {event.multiplicity}")

# %% [markdown]
# ## The buckled shapes
#
# The dome is stable. The state with one nodal diameter is a saddle point, with a null mode since
# the diameter may have any direction.


# %%
def deflection(n):
    """A guess with n nodal diameters."""
    return lambda x: [0 * x[0], 0 * x[0], 2**n * x[0] ** n * (1 - x[0] ** 2 - x[1] ** 2) ** 2]


loaded = problem.replace(parameters={"load": 35.0})
dome, wave = ds.minimize(loaded, deflection(0)), ds.saddle(loaded, deflection(1), 1)
for name, w in (("Dome", dome), ("Wave", wave)):
    say(f"{name}: energy {w.energy:.4f}, index {w.index}, nullity {w.nullity}")
height = dome(np.zeros((2, 1)))[2, 0]
say(f"The dome is {height:.4f} thicknesses high")

# %%
radius, angle = np.meshgrid(np.linspace(0, 0.999, 25), np.linspace(0, 2 * np.pi, 73))
x, y = radius * np.cos(angle), radius * np.sin(angle)
figure = Figure(figsize=(8, 3.4), layout="constrained")
figure.suptitle("A clamped disc under the load 35 D/R²")
for k, (w, event) in enumerate(zip((dome, wave), flat.events[:2], strict=True), 1):
    z = w(np.array([x.ravel(), y.ravel()]))[2].reshape(x.shape)
    ax = figure.add_subplot(1, 2, k, projection="3d", elev=24, azim=-105)
    colours = {"cmap": "RdBu_r", "vmin": -height, "vmax": height}
    ax.plot_surface(x, y, z, rstride=2, cstride=1, edgecolor="0.3", lw=0.25, **colours)
    ax.set(title=f"Buckles at {event.parameter:.3f}, index {w.index}", zlim=(-0.4 * height, height))
    ax.set_box_aspect((1, 1, 0.5), zoom=1.5)
    ax.set_axis_off()
if mesh.comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/buckled_plate.png", dpi=150)
