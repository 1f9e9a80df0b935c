# %% [markdown]
# # Bratu's problem: continuation around a fold
#
# A reaction heats a square whose walls are kept cold: -Δu = λ exp(u). Up to a critical rate λ there
# is a stable, cool state and an unstable, hot one. They meet in a fold, beyond which there is no
# steady state (ignition). The mesh adapts to the hot state as it narrows to a spike.
#
# `--quick` ends just past the fold.

# %%
from mpi4py import MPI

import ufl
from common import choose, say
from dolfinx.mesh import create_unit_square

import dolfinx_saddles as ds

problem = ds.Problem(
    create_unit_square(MPI.COMM_WORLD, 4, 4),
    lambda u, x, lam: -lam * ufl.exp(u),
    dirichlet=0.0,
    degree=3,
    parameters={"lam": 0.0},
)
hottest, tol = choose((8, 1e-3), quick=(2, 1e-2))
branch = ds.continuation(
    problem, 0.0, "lam", (0, 8), stop=lambda row: row["max"] > hottest, tol=tol
)
(fold,) = branch.events
say(f"The fold lies at λ = {fold.parameter:.7f} (exact: 6.8081244).")
ds.plot(branch, "output/bratu.png", by="max", title="Bratu's problem")

# %% [markdown]
# Heat loss through the faces adds a term cu, the `reaction`. `track` continues the fold in c.

# %%
limit = ds.track(fold, "reaction", (0, choose(50, quick=2)))
say(f"With the greatest loss it lies at λ = {limit.history['parameter'][-1]:.4f}.")
ds.plot(limit, "output/bratu_limit.png", title="The limit of ignition")
