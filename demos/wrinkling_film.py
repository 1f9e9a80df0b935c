# %% [markdown]
# # A stiff film wrinkles on an incompressible substrate
#
# Both layers are neo-Hookean, in plane strain, and are compressed between sliding ends. The film is
# 30 times as stiff as the substrate. The pressure p is a dual field: in the substrate it is the
# multiplier of det F = 1, and in the film the energy is maximised over it.
#
# For a thin incompressible film, wrinkles appear at the strain (3 / 30)^(2/3) / 4 = 0.054; see Cao
# and Hutchinson, "Wrinkling phenomena in neo-Hookean film/substrate bilayers".
#
# The mesh comes from Gmsh, with named regions. `--quick` leaves out the second wrinkled state.

# %%
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import ufl
from common import choose, displaced, say
from dolfinx import fem

import dolfinx_saddles as ds

data = ds.read_mesh(Path(__file__).parent / "meshes/film.msh", MPI.COMM_WORLD)
mesh, regions, sides = data.mesh, data.cell_tags, data.facet_tags
P2 = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
W = fem.functionspace(mesh, basix.ufl.mixed_element([P2, basix.ufl.element("DG", "triangle", 0)]))
w, strain = fem.Function(W), fem.Constant(mesh, 0.0)
u, p = ufl.split(w)

F = ufl.as_matrix([[1 - strain, 0], [0, 1]]) + ufl.grad(u)
J = ufl.det(F)
neo_hookean = (ufl.inner(F, F) - 2) / 2 - ufl.ln(J)
dx = ufl.Measure("dx", domain=mesh, subdomain_data=regions, metadata={"quadrature_degree": 4})
film, substrate = (dx(regions.names[name]) for name in ("film", "substrate"))
energy = (30 * neo_hookean - p**2 / 6000) * film + neo_hookean * substrate - p * (J - 1) * dx

bcs = []
for axis, name in enumerate(("ends", "base")):
    normal = W.sub(0).sub(axis)
    bcs.append(
        fem.dirichletbc(0.0, fem.locate_dofs_topological(normal, 1, sides.find(name)), normal)
    )
problem = ds.Problem.from_form(energy, w, bcs, parameters={"strain": strain}, dual=(1,))

# %%
flat = ds.continuation(problem, w, "strain", (0.0, 0.06))
say("The flat film buckles at the strains", [round(event.parameter, 4) for event in flat.events])

# %%
states = {}
for value in choose([0.06, 0.1], quick=[0.06]):
    guess = next(reversed(states.values()), flat.at(0.06)[0])
    states[value] = ds.minimize(problem.replace(parameters={"strain": value}), guess)
    say(f"strain {value}: energy {states[value].energy:.6f}, index {states[value].index}")
pictures = [displaced(s.u.sub(0).collapse(), f"Strain {e}", 1 - e) for e, s in states.items()]
ds.plot(pictures, "output/wrinkling_film.png", mesh=True)
