# %% [markdown]
# # Snakes and ladders in the Swift-Hohenberg equation
#
# The energy density (u + u'')²/2 - ru²/2 - 0.6u³ + u⁴/4 has two stable phases, u = 0 and a periodic
# pattern. A front between them is pinned for -0.339 < r < -0.259, so a patch of the pattern can
# have any number of peaks. This is the homoclinic snaking of Burke and Knobloch.
#
# `--quick` takes a shorter interval and fewer peaks.

# %%
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from common import choose, say
from dolfinx.mesh import create_interval
from matplotlib.figure import Figure

import dolfinx_saddles as ds


def potential(u, x, r):
    return (u + ufl.div(ufl.grad(u))) ** 2 / 2 - r * u**2 / 2 - 0.6 * u**3 + u**4 / 4


periods, peaks = choose((18, 6), quick=(14, 3))
mesh = create_interval(MPI.COMM_WORLD, 6 * periods, [-np.pi * periods, np.pi * periods])
problem = ds.Problem(mesh, potential, diffusion=0, degree=5, periodic=(0,), parameters={"r": -0.3})
modes = 14 * periods


def patch(n):
    """A guess with n peaks. If n is a half-integer, the last one has half the height."""

    def field(x):
        envelope = (1 - np.tanh((abs(x[0]) - np.pi * n) / 2)) / 2
        return (0.2 + np.cos(x[0] + np.pi * (n - 1))) * envelope

    return field


def follow(start):
    """The branch through a state at r = -0.3. Each peak adds about 3.8 to ∫ u²."""
    return ds.continuation(
        problem,
        start,
        "r",
        (-0.4, -0.2),
        measures={"squared": lambda u, x: u**2},
        stop=lambda row: row["squared"] > 3.8 * peaks,
        max_step=choose(0.005, quick=None),
        spectral=modes,
    )


# %% [markdown]
# ## The snakes
#
# Even states lie on two branches, with a maximum or a minimum at the centre. Each gains two peaks
# in every turn, and is stable between a left fold and the next right one.

# %%
snakes = [follow(ds.minimize(problem, patch(n), spectral=modes)) for n in (3, 2)]
folds = [[e.parameter for e in snake.events if e.kind == "fold"] for snake in snakes]
for name, values in zip(("maximum", "minimum"), folds, strict=True):
    say(f"With a {name} at the centre: folds at", np.round(values, 6))

# %% [markdown]
# ## The rungs
#
# The saddle point between n and n + 1 peaks is asymmetric. Its branch joins the two snakes, in
# pitchforks close to their folds.

# %%
saddles = [ds.saddle(problem, patch(n + 0.5), 1, spectral=modes) for n in range(1, peaks)]
rungs = [follow(w) for w in saddles]
for n, rung in enumerate(rungs, 1):
    r = rung.history["parameter"]
    say(f"From {n} to {n + 1} peaks: a rung for {r.min():.6f} < r < {r.max():.6f}")

# %% [markdown]
# `ds.plot` draws one branch or one diagram, so these separate branches are drawn from their
# histories.

# %%
COLOURS = ["#222831", "#2166ac", "#c8432b"]  # By Morse index.
shown = [ds.minimize(problem, patch(peaks), spectral=modes), saddles[-1]]
shown.append(ds.minimize(problem, patch(peaks - 1), spectral=modes))
x = np.pi * periods * np.linspace(-1, 1, 800, endpoint=False)
profiles = [w(x[None]) for w in shown]

figure = Figure(figsize=(8, 5.4), layout="constrained")
axes = figure.subplot_mosaic("Da;Db;Dc", width_ratios=[2, 1])
diagram = axes["D"]
for branch in snakes + rungs:
    r, squared, index = (branch.history[name] for name in ("parameter", "squared", "index"))
    # The index at an event omits the kernel, so a step has the larger index of its ends.
    for k, i in enumerate(np.maximum(index[:-1], index[1:])):
        diagram.plot(r[k : k + 2], squared[k : k + 2], color=COLOURS[i], lw=1.1 if i else 2.2)
    # Higher up, a pitchfork is so near its fold that they count as one fold of multiplicity 2.
    events = [e for e in branch.events if e.kind == "branch" or e.multiplicity == 2]
    pitchforks = np.isin(r, [e.parameter for e in events])
    (marks,) = diagram.plot(
        r[pitchforks], squared[pitchforks], "s", ms=4, color=COLOURS[0], mfc="w", zorder=3
    )
for letter, w, u in zip("abc", shown, profiles, strict=True):
    place = -0.3, np.trapezoid(u**2, x)
    diagram.plot(*place, "o", color=COLOURS[w.index])
    diagram.annotate(letter, place, (-9, 4), textcoords="offset points")
    axes[letter].plot(x, u, color=COLOURS[w.index])
    axes[letter].set(title=f"{letter}: index {w.index}", ylabel="u")
lines = [diagram.plot([], color=colour)[0] for colour in COLOURS]
diagram.legend([*lines, marks], ["stable", "index 1", "index 2", "pitchfork"], frameon=False)
diagram.set(xlabel="r", ylabel="∫ u² dx", xlim=(-0.35, -0.2))
axes["c"].set(xlabel="x")
if MPI.COMM_WORLD.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/snakes_and_ladders.png", dpi=150)
