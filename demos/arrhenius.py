# %% [markdown]
# # An Arrhenius plot: the lifetime of a state under thermal noise
#
# The energy density u'²/2 + (1 - u²)²/4 has two minima. White noise of the temperature T takes u
# from one to the other, in a mean time that the law of Eyring and Kramers predicts as T → 0. This
# demo compares that prediction with direct simulations of two stochastic equations.
#
# `--quick` simulates fewer paths, at two temperatures.

# %%
from pathlib import Path

from mpi4py import MPI

import numpy as np
from common import choose, say
from common.first_passage import mean_first_passage
from dolfinx.mesh import create_interval
from matplotlib.figure import Figure

import dolfinx_saddles as ds


def potential(u, x):
    return (1 - u**2) ** 2 / 4


def force(u):
    return u * (u**2 - 1)


def interval(length):
    return create_interval(MPI.COMM_WORLD, 8 * length, [0, length])


def half_wave(height):
    return lambda x: height * np.cos(np.pi * x[0] / 4)


# %% [markdown]
# Under the Allen-Cahn equation on (0, 2), u passes from 1 to -1. Under the Cahn-Hilliard equation
# on (0, 4), the mean of u stays zero, and the two phases change sides.

# %%
flip = ds.transition(ds.Problem(interval(2), potential), 1.0, -1.0)
swap = ds.transition(ds.Problem(interval(4), potential, mean=0.0), half_wave(1), half_wave(-1))
rates = {
    "Allen-Cahn": ds.rate(flip, flip.barrier / 7),
    "Cahn-Hilliard": ds.rate(swap, swap.barrier / 7, conserved=True),
}
for name, rate in rates.items():
    say(f"{name}\n{rate}\n")

# %% [markdown]
# ## The simulations
#
# They use NumPy alone. A path starts at one minimum, and has arrived when its leading cosine
# coefficient is near that of the other.

# %%
ratios, samples = choose(([3, 4, 5, 6, 7], 400), quick=([3, 4], 100))


def allen_cahn(temperature, seed):
    options = {"samples": samples, "seed": seed, "modes": 4, "dt": 0.1}
    return mean_first_passage(force, 2, [1], lambda a: a[0] < -0.8, temperature, **options)


def cahn_hilliard(temperature, seed):
    options = {"samples": samples, "seed": seed, "modes": 4, "dt": 0.25, "conserved": True}
    return mean_first_passage(force, 4, [0, 0.72], lambda a: a[1] < -0.6, temperature, **options)


figure = Figure(figsize=(6.5, 4.5), layout="constrained")
axes, quotients = figure.subplots(), {}
for (name, rate), simulate in zip(rates.items(), (allen_cahn, cahn_hilliard), strict=True):
    times, errors = np.transpose([simulate(rate.barrier / n, seed=n) for n in ratios])
    quotients[name] = times * rate.prefactor * np.exp(-np.array(ratios))
    say(f"{name}: the simulated time over the law's is {quotients[name].round(2)}")
    ends = np.array([2.5, 8])
    (line,) = axes.semilogy(ends, np.exp(ends) / rate.prefactor, label=f"{name}: 1 / rate")
    label = f"{samples} simulated paths, ± 2 standard errors"
    axes.errorbar(ratios, times, 2 * errors, fmt="o", ms=4, color=line.get_color(), label=label)
axes.set(xlabel="barrier / temperature", ylabel="mean first-passage time")
axes.legend(frameon=False)
if MPI.COMM_WORLD.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/arrhenius.png", dpi=150)
