"""The termination tests of one direction of a branch, apart from the user's. Collective."""

import bisect
import math
from contextlib import suppress
from typing import Protocol

import numpy as np

from ..algorithms.iterations.arclength import last_axis
from ..support.errors import ConvergenceError
from .options import OPTIONS
from .problem import ContinuationProblem
from .results.branch import EndReason
from .results.record import Record
from .results.segment import on_one_orbit, passes_through, stored_state
from .stepping.corrector import SolutionCurve, corrected_point
from .stepping.state import ContinuationState
from .stepping.stepper import ArclengthStep, ArclengthStepper


class KnownBranches(Protocol):
    """The other branches of a diagram, at which a new one ends."""

    def contains(self, state: ContinuationState) -> bool:
        """Whether a known branch passes through a state."""

    def split_point_at(self, record: Record) -> Record | None:
        """The known branch point that the mesh has split around a record, if there is one."""


def is_unbounded(
    stepper: ArclengthStepper, start: ContinuationState, records: list[Record]
) -> bool:
    """Whether u has outgrown all scale, or keeps moving while λ tends to an end of the span."""
    state, parameter = stepper.state, start.system.problem.parameter
    gaps = [abs(parameter.end(state.tangent[-1]) - record.parameter) for record in records[-3:]]
    near = max(gaps) * OPTIONS.growth_limit <= min(parameter.width, state.system.units[-1])
    approaching = len(gaps) == 3 and bool((np.diff(gaps) < 0).all())
    asymptote = near and approaching and stepper.length > OPTIONS.first_length / 10
    return asymptote or state.system.rms > OPTIONS.growth_limit * start.system.rms


def closes_a_loop(start: ContinuationState, records: list[Record]) -> bool:
    """Whether the last step has passed through the start, after λ has turned or never changed."""
    if len(records) < 5:
        return False
    problem, first, (before, last) = start.system.problem, records[0], records[-2:]
    if abs(start.slope) > OPTIONS.max_deviation:
        a, b = ((r.parameter - first.parameter) * start.parameter_direction for r in (before, last))
        possible = a < 0 <= b
    else:
        has_turned = np.ptp(np.sign(np.diff([record.parameter for record in records]))) == 2
        possible = has_turned or problem.parameter.equal(first.parameter, before.parameter)
    return possible and passes_through(records[-2:], start)


def turns_into_its_image(step: ArclengthStep) -> bool:
    """Whether the curve beyond a step's event is the curve before it, moved by a symmetry."""
    first, event, last = step
    if event is None or first.parameter_direction * last.parameter_direction >= 0:
        return False
    if (lost := first.eigenspace.symmetry.number - event.eigenspace.symmetry.number) <= 0:
        return False
    if event.eigenspace.multiplicity <= lost + 1:
        # The orbit is the whole sphere in the kernel, so it contains both ends of a diameter.
        return True
    ratio = (first.point[-1] - event.point[-1]) / (last.point[-1] - event.point[-1])
    guess = event.point + math.sqrt(abs(ratio)) * (last.point - event.point)
    guess[-1], axis = first.point[-1], last_axis(guess) * last.parameter_direction
    with suppress(ConvergenceError):
        mirrored = corrected_point(SolutionCurve, last.warm_start, guess, axis, 1.0)
        return on_one_orbit(first.eigenspace, mirrored)
    return False


def end_at_a_known_point(
    records: list[Record], state: ContinuationState, known: KnownBranches
) -> EndReason | None:
    """End a branch that has reached a known branch point through which it cannot be followed.

    At a degenerate one, curves may meet without crossing. And inside one that the mesh has split,
    no symmetry is left to justify a phase condition; that event then becomes the last record.
    """
    before, last = records[-2:]
    if last.event is not None:
        return None
    if last.is_singular:
        return EndReason.JOINED if known.contains(state) else None
    centre = known.split_point_at(last) if last.symmetries else None
    if centre is None or centre.symmetries >= last.symmetries:
        return None
    if abs(last.parameter - centre.parameter) > abs(before.parameter - centre.parameter):
        return None
    records.append(centre)
    return EndReason.IMAGE if centre.row["nullity"] <= last.symmetries + 1 else EndReason.JOINED


def length_until_known(
    problem: ContinuationProblem, records: list[Record], known: KnownBranches
) -> int:
    """The number of records through the first on another branch, if they end on one; else 0.

    Curves that a phase condition or a change of mesh defines can merge near a branch point.
    """

    def is_known(position: int) -> bool:
        with suppress(ConvergenceError):
            return known.contains(stored_state(problem, records[position]))
        return False

    regular = [i for i, record in enumerate(records) if i and record.event is None]
    if not (regular and is_known(regular[-1])):
        return 0
    return regular[bisect.bisect(regular[:-1], False, key=is_known)] + 1
