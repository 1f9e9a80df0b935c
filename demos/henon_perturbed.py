# %% [markdown]
# # A singularly perturbed Hénon equation
#
# The ground state of -εΔu + u = |x|⁹u³ with ε = 0.001 is a narrow peak near one corner of the
# unit square. Uniform refinement spends nearly all of its cells where u is almost zero.
#
# This is experiment 5.3.3 of Heid and Wihler, "Adaptive local minimax Galerkin methods for
# variational problems". `--full` goes on to their million cells, and `--quick` stops early.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from common import choose, say
from dolfinx.mesh import create_unit_square
from matplotlib.figure import Figure

import dolfinx_saddles as ds

problem = ds.Problem(
    create_unit_square(MPI.COMM_WORLD, 4, 4),
    lambda u, x: -(ufl.dot(x, x) ** 4.5) * u**4 / 4,
    diffusion=1e-3,
    reaction=1.0,
    dirichlet=0.0,
)


def guess(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


cells = choose(30_000, quick=2_000, full=10**6)
adaptive = ds.minimax(problem, guess, max_cells=cells)
uniform = ds.minimax(problem, guess, max_cells=cells, uniform=True)

# %% [markdown]
# The exact energy is 4.8981474e-4.

# %%
ds.plot(adaptive, "output/henon_perturbed.png", mesh=True)

figure = Figure(layout="constrained")
axes = figure.add_subplot(xlabel="cells", ylabel="estimate")
for name, w in {"adaptive": adaptive, "uniform": uniform}.items():
    say(
        f"{name:8} energy {w.energy:.6e}, estimate {w.estimate:.2e}, {w.history['cells'][-1]} cells"
    )
    axes.loglog(w.history["cells"], w.history["estimate"], "o-", label=name)
axes.legend()
if MPI.COMM_WORLD.rank == 0:
    figure.savefig("output/henon_perturbed_convergence.png")
