# %% [markdown]
# # A column buckles in three dimensions
#
# A neo-Hookean column of rectangular section is clamped at both ends and shortened by 4%. That is
# beyond Euler's load for bending about either axis, so the straight state has Morse index 2.
#
# With over 100,000 unknowns no matrix is factorised. The linear solves and the eigensolver use
# algebraic multigrid with the rigid motions. Run it with `mpiexec -n 2`; `--quick` takes a coarse
# mesh.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from common import choose, displaced, say
from dolfinx import fem
from dolfinx.mesh import create_box

import dolfinx_saddles as ds

LENGTH, SHORTENING = 12.0, 0.04

cells = choose([100, 6, 6], quick=[16, 1, 1])
mesh = create_box(MPI.COMM_WORLD, [[0, -0.5, -0.6], [LENGTH, 0.5, 0.6]], cells)
V = fem.functionspace(mesh, ("Lagrange", 2, (3,)))
u = fem.Function(V)
F = ufl.Identity(3) + ufl.grad(u)
log_det = ufl.ln(ufl.det(F))
energy = ((ufl.inner(F, F) - 3) / 2 - log_det + 0.75 * log_det**2) * ufl.dx(degree=2)


def bent(height):
    """The shortened column, with a deflection of this height."""
    return lambda x: [-SHORTENING * x[0], height * np.sin(np.pi * x[0] / LENGTH) ** 2, 0 * x[0]]


u.interpolate(bent(0.0))
ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], LENGTH))
problem = ds.Problem.from_form(energy, u, [fem.dirichletbc(u, ends)])
say(3 * V.dofmap.index_map.size_global, "dofs")

# %%
straight = ds.newton(problem, bent(0.0))
buckled = ds.minimize(problem, bent(1.0))
for name, w in (("Straight", straight), ("Buckled", buckled)):
    say(f"{name}: energy {w.energy:.6f}, index {w.index}, eigenvalues {w.eigenvalues}")
ds.plot(displaced(buckled.u, "Deflection"), "output/buckled_column.png")
