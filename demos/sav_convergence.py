# %% [markdown]
# # Spatial convergence of the SAV schemes
#
# Elements of degree k should converge with the rate k + 1 in L² and k in H¹, for the Allen-Cahn
# and the Cahn-Hilliard equation alike. We compare with a finer run that takes the same steps, so
# that the error in time cancels.
#
# The domain and the initial state are those of Chen, Mao and Shen, "Optimal error estimates for
# the scalar auxiliary variable finite-element schemes for gradient flows". `--quick` takes two
# coarse meshes and one equation.

# %%
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from common import choose, say
from dolfinx import fem
from dolfinx.mesh import create_rectangle
from matplotlib.figure import Figure

import dolfinx_saddles as ds


def run(n, degree, conserved):
    mesh = create_rectangle(MPI.COMM_WORLD, [[0, 0], [2 * np.pi, 2 * np.pi]], [n, n])
    problem = ds.Problem(mesh, lambda u, x: (u**2 - 1) ** 2 / 4, degree=degree)
    flow = ds.SAVFlow(
        problem,
        lambda x: 0.05 * np.cos(x[0]) * np.cos(x[1]),
        dt=0.01,
        conserved=conserved,
        scheme="bdf2",
    )
    return flow.run(0.1).u


def distances(u, fine):
    """The L² norms of `u - fine` and of its gradient."""
    space, mesh = fine.function_space, fine.function_space.mesh
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    e = fem.Function(space)
    e.interpolate_nonmatching(
        u, cells, fem.create_interpolation_data(space, u.function_space, cells)
    )
    e.x.scatter_forward()
    e.x.array[:] -= fine.x.array
    forms = fem.form([e**2 * ufl.dx, ufl.grad(e) ** 2 * ufl.dx])
    return np.sqrt([mesh.comm.allreduce(fem.assemble_scalar(form)) for form in forms])


# %%
sizes = choose([8, 16, 32, 64], quick=[12, 24])
equations = choose({"Allen-Cahn": False, "Cahn-Hilliard": True}, quick={"Cahn-Hilliard": True})
figure = Figure(figsize=(5 * len(equations), 4), layout="constrained")

rates = {}
for i, (name, conserved) in enumerate(equations.items(), 1):
    axes = figure.add_subplot(
        1, len(equations), i, title=name, xlabel="cells a side", ylabel="error"
    )
    fine = run(sizes[-1], 3, conserved)
    for degree in (1, 2):
        errors = np.array([distances(run(n, degree, conserved), fine) for n in sizes])
        rates[name, degree] = l2, h1 = np.log2(errors[-2] / errors[-1])
        say(f"{name}, P{degree}: rates {l2:.2f} in L² and {h1:.2f} in H¹")
        for n, error in zip(sizes, errors, strict=True):
            say(f"    n = {n:<4}{error[0]:10.2e}{error[1]:10.2e}")
        labels = [f"P{degree}, L²: rate {l2:.2f}", f"P{degree}, H¹: rate {h1:.2f}"]
        axes.loglog(sizes, errors, "o-", label=labels)
    axes.set_xticks(sizes, map(str, sizes))
    axes.set_xticks([], minor=True)
    axes.legend()

if MPI.COMM_WORLD.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/sav_convergence.png")
