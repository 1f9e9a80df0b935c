# %% [markdown]
# # Carrier's problem: disconnected branches
#
# ε² y'' + 2 (1 - x²) y + y² = 1, with y = 0 at x = ±1, has ever more solutions as ε decreases.
# Most appear in folds, far from any known branch, so only `deflate` finds them (Farrell,
# Beentjes and Birkisson, "The computation of disconnected bifurcation diagrams").
#
# `--quick` ends at ε = 0.3 and does not deflate.

# %%
from mpi4py import MPI

from common import choose, say
from dolfinx.mesh import create_interval

import dolfinx_saddles as ds

problem = ds.Problem(
    create_interval(MPI.COMM_WORLD, 40, [-1, 1]),
    lambda y, x: -(1 - x[0] ** 2) * y**2 - y**3 / 3 + y,
    diffusion=0.5**2,
    dirichlet=0.0,
    degree=3,
)
epsilons = choose((0.5, 0.3, 0.2), quick=(0.5, 0.3))
diagram = ds.bifurcation_diagram(
    problem,
    0.0,
    "diffusion",
    (epsilons[-1] ** 2, epsilons[0] ** 2),
    deflate=choose(True, quick=False),
    measures={"moment": lambda y, x: (1 + x[0]) * y},
)
for epsilon in epsilons:
    say(f"ε = {epsilon}: solutions of index", sorted(w.index for w in diagram.at(epsilon**2)))

# %% [markdown]
# The ordinate is the moment ∫ (1 + x) y dx, which distinguishes mirror images.

# %%
ds.plot(diagram, "output/carrier.png", by="moment", title="Carrier's problem")
