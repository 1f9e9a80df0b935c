# %% [markdown]
# # Multiple solutions of -Δu = u³
#
# On (0, π)² the eigenfunctions of -Δ are sin(mx) sin(ny), with eigenvalues m² + n². Search
# extension finds 3^q - 1 solutions from an eigenspace of dimension q, and needs no guess.
#
# These are the examples in section 4.1 of Liu, Xie and Yuan, "Convergence analysis of a
# spectral-Galerkin-type search extension method for finding multiple solutions to semilinear
# problems". `--quick` makes a small selection.

# %%
from itertools import groupby

from mpi4py import MPI

import numpy as np
from common import choose, say
from dolfinx.mesh import create_rectangle

import dolfinx_saddles as ds

mesh = create_rectangle(MPI.COMM_WORLD, [[0, 0], [np.pi, np.pi]], [32, 32])
problem = ds.Problem(mesh, lambda u, x: -(u**4) / 4, dirichlet=0.0, degree=2)

# %% [markdown]
# ## Whole eigenspaces
#
# Many of the solutions are mirror images or negatives of others. We show one of each energy.

# %%
gallery = []
for eigenvalue in choose([2, 5, 8, 10], quick=[2, 5]):
    found = ds.search_extension(problem, eigenvalue=eigenvalue, spectral=choose(32, quick=24))
    kinds = [next(same) for _, same in groupby(found, lambda w: round(w.energy, 4))]
    say(f"Eigenvalue {eigenvalue}: {len(found)} solutions")
    for w in kinds:
        say(f"    energy {w.energy:12.8f}, index {w.index}")
    gallery += kinds

ds.plot(gallery, "output/cubic_gallery.png", title="Solutions from the first eigenvalues")

# %% [markdown]
# ## Chosen combinations
#
# The eigenvalues 50 and 65 have 26 and 80 solutions. `combination` extends just one, here those
# of the paper's Figures 3 and 4. The term (m, n, c) stands for c sin(mx) sin(ny). Solutions
# lie close together at these energies, and N can decide which one a sum of three terms leads to.

# %%
combinations = {
    "17": [(1, 7, 1)],
    "55": [(5, 5, 1)],
    "17-71": [(1, 7, 1), (7, 1, -1)],
    "17+55+71": [(1, 7, 1), (5, 5, 1), (7, 1, 1)],
    "17-55+71": [(1, 7, 1), (5, 5, -1), (7, 1, 1)],
    "17+55-71": [(1, 7, 1), (5, 5, 1), (7, 1, -1)],
    "18": [(1, 8, 1)],
    "47": [(4, 7, 1)],
    "47+74": [(4, 7, 1), (7, 4, 1)],
}


def grown_from(terms):
    def shape(x):
        return sum(c * np.sin(m * x[0]) * np.sin(n * x[1]) for m, n, c in terms)

    (m, n, _), degree = terms[0], choose(64, quick=48)
    return ds.search_extension(problem, eigenvalue=m**2 + n**2, combination=shape, spectral=degree)[
        0
    ]


chosen = []
for name in choose(combinations, quick=["55"]):
    chosen.append(grown_from(combinations[name]))
    say(f"u_{name:9} energy {chosen[-1].energy:9.3f}, index {chosen[-1].index}")

ds.plot(chosen, "output/cubic_gallery_combinations.png", title="From the eigenvalues 50 and 65")
