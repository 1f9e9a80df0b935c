# %% [markdown]
# # The stable states of a nematic hexagon
#
# Molecules lie along the six walls, so two defects must sit in two of the corners. In the three
# lowest states they are opposite, and in six more one corner lies between them. A defect passes
# from one corner to the next over a saddle of index 1.
#
# The state is the tensor Q = [[q₀, q₁], [q₁, -q₀]] of the reduced Landau-de Gennes model of Han,
# Yin, Zhang, Majumdar and Zhang. The higher minima need a large hexagon and a mesh that resolves
# its defects, so `--quick` changes nothing. The search takes a few minutes.

# %%
from collections import Counter

import ufl
from common import say
from common.hexagon import ORDER, along_the_walls, hexagon

import dolfinx_saddles as ds

problem = ds.Problem(
    hexagon(14),
    lambda q, x: 600 * (ufl.dot(q, q) - ORDER**2) ** 2 / 4,
    components=2,
    degree=2,
    dirichlet=along_the_walls,
)

# %% [markdown]
# No guess is needed: upward searches from each minimum find saddles, and downward ones new minima.

# %%
landscape = ds.landscape(problem, max_index=1)
for (index, energy), count in Counter(
    (w.index, f"{w.energy:.3f}") for w in landscape.points
).items():
    say(f"{count} points of index {index} and energy {energy}")

ds.plot(landscape, "output/nematic_hexagon.png", title="A nematic hexagon up to index 1")
