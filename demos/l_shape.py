# %% [markdown]
# # Search extension on an L-shaped domain
#
# Away from a box there is no formula for the eigenfunctions, so `search_extension` computes them
# with finite elements. Each of the first three leads to a pair ±u of solutions of -Δu = u³.
# `--quick` takes a coarser mesh and fewer eigenfunctions.

# %%
from mpi4py import MPI

from common import carve, choose, say
from dolfinx.mesh import DiagonalType, create_rectangle

import dolfinx_saddles as ds

n = choose(24, quick=8)
square = create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [n, n], diagonal=DiagonalType.crossed)
mesh = carve(square, lambda x: (x[0] < 0) | (x[1] < 0))
problem = ds.Problem(mesh, lambda u, x: -(u**4) / 4, dirichlet=0.0, degree=2)

# %% [markdown]
# At u = 0 the Hessian is -Δ, so its spectrum tells which eigenvalues to ask for.

# %%
eigenvalues = ds.spectrum(problem, 0.0, k=choose(3, quick=2)).values

gallery = []
for eigenvalue in eigenvalues:
    w = ds.search_extension(problem, eigenvalue=eigenvalue)[0]
    say(f"Eigenvalue {eigenvalue:8.4f}: energy {w.energy:9.4f}, index {w.index}")
    gallery.append(w)

ds.plot(gallery, "output/l_shape.png", title="-Δu = u³ on an L")

# %% [markdown]
# The gradient is singular at the re-entrant corner. `newton` with `tol` refines any of the
# solutions on an adaptive mesh.

# %%
ground = ds.newton(problem, gallery[0], tol=choose(2e-3, quick=3e-2))
say(f"Ground state: energy {ground.energy:.5f} on {ground.history['cells'][-1]} cells")
ds.plot(ground, "output/l_shape_mesh.png", mesh=True)
