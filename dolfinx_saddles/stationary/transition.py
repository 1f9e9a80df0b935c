"""Minimum energy paths and barriers.

The path is found by the method of E, Ren and Vanden-Eijnden, "Simplified and improved string
method for computing the minimum energy paths in barrier-crossing events", in the problem's metric.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..adaptivity.loop import AdaptiveRun
from ..adaptivity.plan import Plan
from ..discretization.elements import FiniteElements
from ..discretization.options import Options
from ..errors import ConvergenceError, integer
from ..fields import Field
from ..parallel import Array, dot
from ..problem import Problem
from ..progress import progress
from ..results import CriticalPoint, Transition
from .descent import minimise
from .morse import Morse
from .newton import Newton
from .saddle import settle_saddle
from .string import String, first_paths


def transition(
    problem: Problem,
    a: Field,
    b: Field,
    *,
    guess: Field = None,
    tol: float | None = None,
    max_cells: int | None = None,
    images: int = 24,
    cell_limit: int | None = None,
    max_steps: int = 400,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "transition_",
) -> Transition:
    """The minimum energy path from `a` to `b`, its highest saddle, and the barrier. Collective.

    Args:
        a: A local minimum, or a field that descends to one; so is `b`.
        guess: A state that the first path passes through. Without it, the lowest of several
            paths is taken, on which `b` grows from one place.
        tol: For the saddle, which is refined as in `minimax`. The path stays on the given mesh.
        images: The number of states on the path.
        max_steps: The limit on iterations of the string, and of the saddle dynamics.
    """
    plan = Plan(problem, tol, max_cells, cell_limit=cell_limit)
    images, max_steps = integer("images", images, least=5), integer("max_steps", max_steps)
    space = FiniteElements(problem, Options(petsc_options_prefix, petsc_options))
    ends = [space.state(a, "a"), space.state(b, "b")]
    for x, name in zip(ends, "ab", strict=True):
        space.require_finite(x, name)
    space.fit_metric(*ends)
    first, last = (_minimum(space, x, name) for x, name in zip(ends, "ab", strict=True))
    if space.metric.norm(last - first) <= 1e-4 * max(space.norm(first), space.norm(last)):
        raise ValueError("a and b descend to the same minimum, so there is no transition.")
    middle = None if guess is None else space.state(guess, "guess")
    strings = [String(space, path, images) for path in first_paths(space, first, last, middle)]
    with progress(space.comm, "transition") as report:
        for string in strings:
            string.relax(12)
        string = min(strings, key=lambda string: float(f"{string.energies.max():.6e}"))
        converged = string.relax(max_steps, report)
    top = int(np.argmax(string.energies))
    if top in (0, images - 1):
        raise ConvergenceError("The path has no barrier between its images; raise images.")
    run = AdaptiveRun(space, string.path[top], Plan(problem), "transition")
    saddle = settle_saddle(run, 1, max_steps, near=True)
    top = 1 + int(np.argmin([space.metric.norm(x - run.x) for x in string.path[1:-1]]))
    string.anchor(top, run.x)
    converged = string.relax(max_steps) and converged
    if plan.adaptive:
        saddle = settle_saddle(
            AdaptiveRun(space, run.x, plan, "transition"), 1, max_steps, near=True
        )
    result = Transition(
        saddle=saddle,
        barrier=saddle.energy - _energy_beside(saddle, space, first),
        path=[space.function(x) for x in string.path],
        energies=string.energies,
        arclength=np.cumsum(
            [0, *(dot(space.comm, d, space.mass @ d) ** 0.5 for d in np.diff(string.path, axis=0))]
        ),
    )
    height = string.energies[top] - string.energies[0]
    if not converged or string.energies.max() > string.energies[top] + 0.02 * height:
        raise ConvergenceError(
            f"The path has not settled below its saddle in max_steps={max_steps} iterations. Raise "
            "max_steps or images, or give a guess.",
            result,
        )
    return result


def _minimum(space: FiniteElements, x: Array, name: str) -> Array:
    lowered = minimise(space, x, 0.0).x
    if index := Morse(space, lowered, tol=1e-3).index:
        raise ValueError(f"{name} must be a local minimum, but is a saddle of index {index}.")
    return lowered


def _energy_beside(saddle: CriticalPoint, space: FiniteElements, minimum: Array) -> float:
    """The minimum's energy on the saddle's mesh, and on one as accurate if that was refined."""
    if saddle.problem is space.problem:
        return space.energy(minimum)
    fine = FiniteElements(saddle.problem, space.options)
    fine.curvature = space.curvature
    x = minimise(fine, fine.state(space.function(minimum), "a"), 1e-7).x
    relative = saddle.estimate / saddle.history["norm"][-1]
    run = AdaptiveRun(fine, x, Plan(fine.problem, tol=relative or None), "transition")
    run.converge(Newton())
    return run.rows[-1]["energy"]
