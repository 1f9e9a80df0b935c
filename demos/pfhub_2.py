# %% [markdown]
# # Ostwald ripening: PFHub benchmark 2b
#
# Precipitates of four orientations nucleate in a closed square, and the large ones then grow at the
# cost of the small. The concentration is conserved, and the four order parameters are not.
#
# The benchmark is from NIST's Phase Field Community Hub; see Jokisaari, Voorhees, Guyer, Warren and
# Heinonen, "Benchmark problems for numerical implementations of phase field models". `--quick`
# stops early, on a quarter of the square.

# %%
from mpi4py import MPI

import numpy as np
from common import choose, say
from common.pfhub import precipitates, ripening_potential
from dolfinx import fem
from dolfinx.mesh import create_rectangle

import dolfinx_saddles as ds

side, modes = choose((200, 256), quick=(100, 128))
mesh = create_rectangle(MPI.COMM_WORLD, [[0, 0], [side, side]], [modes, modes])
problem = ds.Problem(mesh, ripening_potential, diffusion=3.0, components=5)
flow = ds.GradientFlow(
    problem,
    precipitates,
    conserved=(True, False, False, False, False),
    mobility=5.0,
    tol=1e-3,
    spectral=modes,
)

# %%
states, scalars = [], fem.functionspace(mesh, ("Lagrange", 1))
for t in choose([1, 10, 100, 1000], quick=[1, 5]):
    states.append(fem.Function(scalars, name=f"t = {t}"))
    states[-1].x.array[:] = flow.run(t)(scalars.tabulate_dof_coordinates().T)[0]
    say(f"t = {t:4}: energy {flow.energy:.2f}")
say(f"{len(flow.history['t']) - 1} steps; the mass varied by {np.ptp(flow.history['mass_0']):.1e}")

ds.plot(states, "output/pfhub_2.png", title="PFHub 2b: the concentration")
