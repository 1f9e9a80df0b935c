# %% [markdown]
# # Checkpoint and restart in a batch queue
#
# A mixture separates by the Cahn-Hilliard equation. The run resumes from
# `output/restartable.h5` if that exists, on any number of ranks, and saves itself there every
# minute. On SIGUSR1 or SIGTERM it saves and exits with status 75, upon which `docker/slurm.sh`
# puts it back into the queue. When it is finished the status is 0.
#
# `--quick` makes it a run of a few seconds. Delete the file to start again, or to change the size.

# %%
import sys
from pathlib import Path

from mpi4py import MPI

from dolfinx.mesh import create_unit_square

import dolfinx_saddles as ds

quick = "--quick" in sys.argv
cells, epsilon, end = (16, 0.05, 0.02) if quick else (64, 0.025, 0.5)
checkpoint = Path("output/restartable.h5")
comm = MPI.COMM_WORLD

# %% [markdown]
# A checkpoint has data but no code, so every start creates the problem. `load` checks that it is
# the one that was saved.

# %%
mesh = create_unit_square(comm, cells, cells)
problem = ds.Problem(mesh, lambda u, x: (u**2 - 1) ** 2 / 4, diffusion=epsilon**2)

# One rank checks, as the nodes of a cluster may see a new file at different times.
if comm.bcast(checkpoint.exists()):
    flow = ds.load(checkpoint, problem)
else:
    flow = ds.SAVFlow(problem, ds.random_field(0.0, 0.1), dt=1e-6, conserved=True, tol=1e-2)

if comm.rank == 0:
    print(f"Starting at t = {flow.t:g}", flush=True)

# %%
with ds.checkpointing(flow, checkpoint, every=60.0):
    flow.run(end)

if comm.rank == 0:
    print(f"Finished at t = {flow.t:g} with energy {flow.energy:.8f}")
