# %% [markdown]
# # A skyrmion escapes through the edge of a disc
#
# The magnetisation has unit length. A skyrmion in the middle of a disc is a local minimum, since
# the tilted spins at the free edge repel it. The saddle point at which it passes that edge gives
# its barrier. Unlike that of a collapse, this barrier converges quickly as the mesh is refined.
#
# `--quick` takes one loose tolerance.

# %%
from common import choose, say
from common.magnets import chiral_magnet, disc, skyrmion

import dolfinx_saddles as ds

radius = 5.0
mesh, circle = disc(radius, 14)
problem = ds.Problem(
    mesh, chiral_magnet(0.5, 0.5), components=3, degree=2, unit_length=True, shape=circle
)

# %% [markdown]
# The saddle has a null mode, since the skyrmion may leave anywhere along the edge.

# %%
inside, leaving, barriers = skyrmion(1.4, 1.0), skyrmion(0.7, 1.0, centre=radius - 1.5), []
for tol in choose([0.1, 0.03, 0.01], quick=[0.2]):
    inside, leaving = ds.minimize(problem, inside, tol=tol), ds.saddle(problem, leaving, 1, tol=tol)
    barriers.append(leaving.energy - inside.energy)
    say(f"tol = {tol}: barrier {barriers[-1]:.5f} on {leaving.history['cells'][-1]} cells")

ds.plot([inside, leaving], "output/skyrmion_escape.png", title="A skyrmion, and its escape")
