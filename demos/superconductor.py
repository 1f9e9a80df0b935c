# %% [markdown]
# # A superconducting square in a magnetic field
#
# A film that is thin enough leaves the applied field B as it is, so its order parameter
# ψ = u₀ + i u₁ has the energy ∫ |(∇ - iA)ψ|²/2 + (1 - |ψ|²)²/4, in coherence lengths. In the same
# field, states with different numbers of vortices are all stable. A vortex enters or leaves
# through a side, over the barrier of Bean and Livingston, "Surface barrier in type-II
# superconductors".
#
# `--quick` takes a coarse mesh.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from common import choose, modulus, say
from dolfinx.mesh import DiagonalType, create_rectangle

import dolfinx_saddles as ds


def energy(u, x, field):
    a = field / 2 * ufl.as_vector([-x[1], x[0]])
    real, imaginary = ufl.grad(u[0]) + a * u[1], ufl.grad(u[1]) - a * u[0]
    kinetic = ufl.dot(real, real) + ufl.dot(imaginary, imaginary)
    return kinetic / 2 + (1 - ufl.dot(u, u)) ** 2 / 4


n = choose(12, quick=5)
square = create_rectangle(MPI.COMM_WORLD, [[-4, -4], [4, 4]], [n, n], diagonal=DiagonalType.crossed)
problem = ds.Problem(
    square, energy, diffusion=0, components=2, degree=2, parameters={"field": 0.36}
)


def vortices(*places):
    def field(x):
        psi = np.ones(x.shape[1], dtype=complex)
        for place in places:
            z = x[0] + 1j * x[1] - place
            psi *= z / np.sqrt(abs(z) ** 2 + 2)
        return np.array([psi.real, psi.imag])

    return field


# %%
guesses = vortices(), vortices(0), vortices(1 + 1j, -1 - 1j)
states = [ds.minimize(problem, guess) for guess in guesses]
for count, w in enumerate(states):
    say(f"{count} vortices: energy {w.energy:.4f}, index {w.index}, nullity {w.nullity}")

# %%
entry = ds.transition(problem, states[0], states[1])
say(f"The first vortex enters over a barrier of {entry.barrier:.4f}.")
named = {"No vortex": states[0], "Saddle": entry.saddles[0], "One": states[1], "Two": states[2]}
ds.plot([modulus(w.u, name) for name, w in named.items()], "output/superconductor.png")
