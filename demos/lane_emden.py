# %% [markdown]
# # The Lane-Emden ground state
#
# The positive solution of -Δu = u³ that vanishes on the boundary of the unit square is a mountain
# pass of E(u) = ∫ |∇u|²/2 - u⁴/4 dx. `minimax` finds it from 32 triangles, and refines as it goes.
#
# This is experiment 5.3.1 of Heid and Wihler, "Adaptive local minimax Galerkin methods for
# variational problems". `--full` goes on to their million cells, and `--quick` stops early.

# %%
from mpi4py import MPI

import numpy as np
from common import choose, rate, say
from dolfinx.mesh import create_unit_square

import dolfinx_saddles as ds

mesh = create_unit_square(MPI.COMM_WORLD, 4, 4)
problem = ds.Problem(mesh, lambda u, x: -(u**4) / 4, dirichlet=0.0)

w = ds.minimax(
    problem,
    lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]),
    max_cells=choose(50_000, quick=2_000, full=10**6),
)

# %% [markdown]
# The optimal rate of linear elements in the energy norm is cells^-0.5.

# %%
say(f"Energy       {w.energy:.5f} on {w.history['cells'][-1]} cells (exact: 37.76340)")
say(f"Morse index  {w.index}")
say(f"Estimate     {w.estimate:.3g}, falling like cells^-{rate(w.history):.2f}")

ds.plot(w, "output/lane_emden.png", title="Lane-Emden ground state")
ds.plot(w.history, "output/lane_emden_history.png")
say("Picture      output/lane_emden.png")
