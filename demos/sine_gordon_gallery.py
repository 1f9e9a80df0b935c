# %% [markdown]
# # The solutions of -Δu = κ sin u
#
# On (0, π)², new solutions branch off from zero whenever κ passes an eigenvalue of -Δ: 2, 5, 8,
# 10 and so on. Search extension starts from the Galerkin solutions on the first eigenfunctions.
#
# The printed coefficients of those guesses are Table 4 of Liu, Xie and Yuan, "Convergence analysis
# of a spectral-Galerkin-type search extension method for finding multiple solutions to semilinear
# problems". `--quick` stops at κ = 6.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from common import choose, say
from dolfinx.mesh import create_rectangle

import dolfinx_saddles as ds

problem = ds.Problem(
    create_rectangle(MPI.COMM_WORLD, [[0, 0], [np.pi, np.pi]], [16, 16]),
    lambda u, x, kappa: kappa * (ufl.cos(u) - 1),
    dirichlet=0.0,
    degree=2,
    parameters={"kappa": 1.0},
)

# %% [markdown]
# Each κ comes with the number of eigenfunctions to search: all whose eigenvalue lies below it.

# %%
counts = {}
for kappa, modes in choose({1: 1, 4: 1, 6: 3, 9: 4, 11: 6}, quick={1: 1, 4: 1, 6: 3}).items():
    problem = problem.replace(parameters={"kappa": kappa})
    found = ds.search_extension(problem, modes=modes, spectral=choose(32, quick=20))
    counts[kappa] = len(found)

    say(f"κ = {kappa}: {len(found)} solutions from the eigenvalues {found.eigenvalues.round(3)}")
    for position, w in enumerate(found):
        guess = next(guess for guess in found.guesses if guess.solution == position)
        coefficients = "".join(f"{c:z9.4f}" for c in guess.coefficients)
        say(f"    energy {w.energy:12.8f}, index {w.index}, from {coefficients}")

ds.plot(found, "output/sine_gordon_gallery.png", title=f"Sine-Gordon, κ = {kappa}")
