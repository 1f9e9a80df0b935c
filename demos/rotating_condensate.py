# %% [markdown]
# # Vortices in a rotating condensate
#
# The wave function ψ = u₀ + i u₁ of a Bose-Einstein condensate minimises the Gross-Pitaevskii
# energy among those of norm one. In a frame that rotates at the rate Ω, angular momentum lowers the
# energy, and the condensate takes it up in vortices. The multiplier of the norm is the chemical
# potential. See Bao, Wang and Markowich, "Ground, symmetric and central vortex states in rotating
# Bose-Einstein condensates".
#
# `--quick` takes a coarse mesh, and only the two slower rates.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from common import choose, modulus, say
from dolfinx.mesh import create_rectangle

import dolfinx_saddles as ds


def energy(u, x, rate, repulsion):
    density = ufl.dot(u, u)
    turned = x[0] * u.dx(1) - x[1] * u.dx(0)
    momentum = u[0] * turned[1] - u[1] * turned[0]
    return ufl.dot(x, x) / 2 * density + repulsion / 2 * density**2 - rate * momentum


n = choose(20, quick=10)
problem = ds.Problem(
    create_rectangle(MPI.COMM_WORLD, [[-6.5, -6.5], [6.5, 6.5]], [n, n]),
    energy,
    constraints={"norm": (lambda u, x: ufl.dot(u, u), 1.0)},
    dirichlet=(0.0, 0.0),
    components=2,
    degree=3,
    parameters={"rate": 0.0, "repulsion": 100.0},
)


def cloud(vortices):
    """A Gaussian with the given number of vortices on a ring."""

    def field(x):
        z = x[0] + 1j * x[1]
        ring = z**vortices - (1.4**vortices if vortices > 1 else 0)
        psi = np.exp(1j * np.angle(ring)) * np.tanh(abs(ring)) * np.exp(-(abs(z) ** 2) / 8)
        return np.array([psi.real, psi.imag])

    return field


# %% [markdown]
# The energy is invariant under phase rotation, so each state has a nullity of at least one.

# %%
rates = {0: 0.2, 1: 0.5} | choose({3: 0.7}, quick={})
states = [
    ds.minimize(problem.replace(parameters={"rate": rate}), cloud(vortices))
    for vortices, rate in rates.items()
]
for rate, w in zip(rates.values(), states, strict=True):
    say(
        f"Ω = {rate}: energy {w.energy:.4f}, chemical potential {w.multipliers['norm']:.4f}, "
        f"index {w.index}, nullity {w.nullity}"
    )
pictures = [modulus(w.u, f"|ψ| at Ω = {r}") for r, w in zip(rates.values(), states, strict=True)]
ds.plot(pictures, "output/rotating_condensate.png")
