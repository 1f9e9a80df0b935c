"""Taking all that a SAV flow holds to another mesh. Everything here is collective."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...adaptivity.refine import Refinement, sampled
from ...discretization.protocol import Split
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from .auxiliary import SAVSystem
from .estimator import ErrorEstimator
from .linearization import GrowthMode
from .schemes import TimeLevel
from .splitting import Splitting


class SAVState(NamedTuple):
    """All of a flow that belongs to one mesh.

    Attributes:
        energy: That of the last level.
        transfer: What changes of mesh have added to it since the last step.
    """

    space: Split
    splitting: Splitting
    judge: ErrorEstimator
    levels: list[TimeLevel]
    energy: float
    transfer: float = 0.0


def carried(
    work: SAVState,
    space: Split,
    dt: float,
    masses: list[float] | None,
    refinement: Refinement | None = None,
) -> SAVState | None:
    """The work on another mesh; `None` if the energy is not defined there.

    Args:
        masses: Those of a conserved flow.
        refinement: The way to that mesh, if it is a refinement of the present one.
    """
    states = [level.x for level in work.levels]
    variations = [_response(work.splitting, states[-1], dt), *_variations_of(work.judge)]
    states, (response, *variations) = _moved(work.space, space, states, variations, refinement)
    states = [conserving(space, x, masses) for x in states]
    space = space.rescaled(states[-1])
    splitting = work.splitting.on(space)

    # The short waves by which the new mesh's own profile differs would ring for many steps, and
    # hold them short. An implicit step shows them, beside that of the old mesh.
    settling = _response(splitting, states[-1], dt) - response
    settled = [conserving(space, x + settling, masses) for x in states]
    if space.energy(settled[-1]) < space.energy(states[-1]):
        states = settled
    try:
        levels = _levels(work, splitting, states)
    except ConvergenceError:
        return None
    judge, energy = _judge_on(space, work.judge, variations), space.energy(states[-1])
    return SAVState(space, splitting, judge, levels, energy, work.transfer + energy - work.energy)


def _moved(
    old: Split,
    new: Split,
    states: list[Array],
    variations: list[Array],
    refinement: Refinement | None,
) -> tuple[list[Array], list[Array]]:
    if refinement is not None:
        return [*map(refinement.state, states)], [*map(refinement.variation, variations)]
    functions = [*map(old.function, states), *(old.function(v, variation=True) for v in variations)]
    rows = list(sampled(old, new, functions))
    return [u - new.origin[new.component] for u in rows[: len(states)]], rows[len(states) :]


def _response(splitting: Splitting, x: Array, dt: float) -> Array:
    """The change in one linear solve of a step, whose factorisation that step will use again."""
    return splitting.solver(x, dt)(splitting.responses.space.gradient(x))


def conserving(space: Split, x: Array, masses: list[float] | None) -> Array:
    """Shift a state by constants so that it has these masses, if any are given."""
    if masses is None:
        return x
    return x + (masses - space.integrals(x)) / space.volume @ space.constants()


def _levels(work: SAVState, splitting: Splitting, states: list[Array]) -> list[TimeLevel]:
    """r² keeps its distance from E₁, so that the modified energy changes as the true one does."""
    old, new = (SAVSystem(each.responses, each.offsets) for each in (work.splitting, splitting))
    levels = []
    for level, x in zip(work.levels, states, strict=True):
        square = level.r**2 - old.explicit_energy(level.x) + new.explicit_energy(x)
        levels.append(TimeLevel(level.t, x, math.sqrt(max(square, 0.0))))
    return levels


def _variations_of(judge: ErrorEstimator) -> list[Array]:
    """Its errors and its mode, whose frictions are residuals and must travel as functions."""
    variations = [error.x for error in judge.errors]
    if (mode := judge.mode) is None:
        return variations
    frictions = judge.space.density_of(np.array([mode.friction, mode.noise_friction]))
    return [*variations, mode.v, frictions[0], mode.noise, frictions[1]]


def _judge_on(space: Split, judge: ErrorEstimator, variations: list[Array]) -> ErrorEstimator:
    errors = [error._replace(x=v) for error, v in zip(judge.errors, variations, strict=False)]
    mode = None
    if judge.mode is not None:
        v, friction, noise, noise_friction = variations[len(errors) :]
        mode = GrowthMode(v, space.mass @ friction, noise, space.mass @ noise_friction)
    return replace(judge, space=space, errors=errors, mode=mode)
