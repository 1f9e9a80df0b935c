"""Taking all that a SAV flow holds to another mesh. Everything here is collective."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.adaptor import Transfer
from ...discretization.elements.transfer import sampled
from ...discretization.split import SplitEnergy
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from .accuracy import Mode
from .auxiliary import Auxiliary
from .judge import Judge
from .schemes import Level
from .splitting import Splitting


class Work(NamedTuple):
    """All of a flow that belongs to one mesh.

    Attributes:
        energy: That of the last level.
        transfer: What changes of mesh have added to it since the last step.
    """

    functional: SplitEnergy
    splitting: Splitting
    judge: Judge
    levels: list[Level]
    energy: float
    transfer: float = 0.0


def carried(
    work: Work,
    functional: SplitEnergy,
    dt: float,
    masses: list[float] | None,
    refinement: Transfer | None = None,
) -> Work | None:
    """The work on another mesh; `None` if the energy is not defined there.

    Args:
        masses: Those of a conserved flow.
        refinement: The way to that mesh, if it is a refinement of the present one.
    """
    states = [level.x for level in work.levels]
    variations = [_response(work.splitting, states[-1], dt), *_variations_of(work.judge)]
    states, (response, *variations) = _moved(
        work.functional, functional, states, variations, refinement
    )
    states = [conserving(functional, x, masses) for x in states]
    functional = functional.rescaled(states[-1])
    splitting = work.splitting.on(functional)

    # The short waves by which the new mesh's own profile differs would ring for many steps, and
    # hold them short. An implicit step shows them, beside that of the old mesh.
    settling = _response(splitting, states[-1], dt) - response
    settled = [conserving(functional, x + settling, masses) for x in states]
    if functional.value(settled[-1]) < functional.value(states[-1]):
        states = settled
    try:
        levels = _levels(work, splitting, states)
    except ConvergenceError:
        return None
    judge, energy = _judge_on(functional, work.judge, variations), functional.value(states[-1])
    return Work(functional, splitting, judge, levels, energy, work.transfer + energy - work.energy)


def _moved(
    old: SplitEnergy,
    new: SplitEnergy,
    states: list[Array],
    variations: list[Array],
    refinement: Transfer | None,
) -> tuple[list[Array], list[Array]]:
    if refinement is not None:
        return [*map(refinement.state, states)], [*map(refinement.variation, variations)]
    functions = [
        *map(old.space.to_function, states),
        *(old.space.to_function(v, variation=True) for v in variations),
    ]
    rows = list(sampled(old, new, functions))
    return [u - new.space.origin[new.space.component] for u in rows[: len(states)]], rows[
        len(states) :
    ]


def _response(splitting: Splitting, x: Array, dt: float) -> Array:
    """The change in one linear solve of a step, whose factorisation that step will use again."""
    return splitting.solver(x, dt)(splitting.responses.functional.gradient(x))


def conserving(functional: SplitEnergy, x: Array, masses: list[float] | None) -> Array:
    """Shift a state by constants so that it has these masses, if any are given."""
    if masses is None:
        return x
    return (
        x
        + (masses - functional.component_integrals(x))
        / functional.volume
        @ functional.space.constants()
    )


def _levels(work: Work, splitting: Splitting, states: list[Array]) -> list[Level]:
    """r² keeps its distance from E₁, so that the modified energy changes as the true one does."""
    old, new = (Auxiliary(each.responses, each.offsets) for each in (work.splitting, splitting))
    levels = []
    for level, x in zip(work.levels, states, strict=True):
        square = level.r**2 - old.explicit_energy(level.x) + new.explicit_energy(x)
        levels.append(Level(level.t, x, math.sqrt(max(square, 0.0))))
    return levels


def _variations_of(judge: Judge) -> list[Array]:
    """Its errors and its mode, whose frictions are residuals and must travel as functions."""
    variations = [error.x for error in judge.errors]
    if (mode := judge.mode) is None:
        return variations
    frictions = judge.functional.solve_mass(np.array([mode.friction, mode.noise_friction]))
    return [*variations, mode.v, frictions[0], mode.noise, frictions[1]]


def _judge_on(functional: SplitEnergy, judge: Judge, variations: list[Array]) -> Judge:
    errors = [error._replace(x=v) for error, v in zip(judge.errors, variations, strict=False)]
    mode = None
    if judge.mode is not None:
        v, friction, noise, noise_friction = variations[len(errors) :]
        mode = Mode(v, functional.mass @ friction, noise, functional.mass @ noise_friction)
    return replace(judge, functional=functional, errors=errors, mode=mode)
