"""The curve between two neighbouring records, on which λ is monotone. All is collective."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from dolfinx import fem

from ...algorithms.families import on_one_family
from ...algorithms.iterations.arclength import last_axis
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ...support.progress import log_fallback
from ..bifurcations.location import EventCurve
from ..options import OPTIONS
from ..problem import ContinuationProblem, require_problem_of
from ..stepping.corrector import CurveType, SolutionCurve, corrected_point, with_exact_parameter
from ..stepping.eigenspace import CriticalEigenspace, explains_index
from ..stepping.state import ContinuationState, WarmStart
from ..stepping.system import ExtendedSystem
from .record import COLUMNS, Record, identifying_columns, unpacked


def curve_type_of(problem: ContinuationProblem) -> CurveType:
    """The equations of the curve that a problem follows."""
    return EventCurve if problem.tracked else SolutionCurve


def eigenspace_at(
    system: ExtendedSystem, point: Array, nullity: int, multiplicity: int
) -> CriticalEigenspace:
    """The eigenspace at a stored point, whose kernel is the `multiplicity` modes nearest zero."""
    guesses = WarmStart.cold(system).modes.vectors
    eigenspace, _ = CriticalEigenspace.of(system, point, guesses, nullity - multiplicity)
    return eigenspace.with_kernel(eigenspace.modes.nearest_zero(multiplicity))


class Segment:
    """Two records as points on one mesh: that of `system`, or else the finer of their own.

    Attributes:
        ends: The two points.
    """

    def __init__(
        self,
        problem: ContinuationProblem,
        first: Record,
        last: Record,
        system: ExtendedSystem | None = None,
    ) -> None:
        self._problem, self._records = problem, (first, last)
        open_problems = [record.event.point.problem for record in self._records if record.event]
        open_problems += [system.functional.problem] if system else []
        distinct = {record.packed: record for record in self._records}
        meshes = {key: unpacked(r, problem.problem, open_problems) for key, r in distinct.items()}
        functions = [record.function(meshes[record.packed]) for record in self._records]
        if system is None:
            finer = int(last.row["cells"] > first.row["cells"])
            record = self._records[finer]
            own = require_problem_of(meshes[record.packed].problem)
            functional, x = problem.discretized(own, record.parameters, functions[finer], "a state")
            system = ExtendedSystem(problem, functional, np.append(x, record.parameters))
        self.system = system
        self.ends = [
            np.append(self._state_of(u, r), r.parameters)
            for r, u in zip(self._records, functions, strict=True)
        ]
        one_mesh = all(u.function_space.mesh is system.functional.problem.mesh for u in functions)
        self._mismatch = 0.0 if one_mesh else problem.mesh_difference

    def _state_of(self, u: fem.Function, record: Record) -> Array:
        functional = self.system.discretization(record.parameters).with_active_set(None)
        return functional.state(u, "a state")

    def state(self, point: Array) -> ContinuationState:
        """The state at a point of the curve, facing from the first record to the last."""
        chord = self.ends[1] - self.ends[0]
        normal = chord if self.system.length(chord) else last_axis(point)
        return curve_type_of(self._problem)(self._start, normal).state(point)

    def at(self, value: float) -> Array:
        """The point of the curve at which the parameter has this value."""
        if self._records[0] is self._records[1]:
            return self.ends[0]
        axis = last_axis(self.ends[0])
        return self.intersection(axis * np.sign(self.ends[1][-1] - self.ends[0][-1]), axis * value)

    def intersection(self, normal: Array, through: Array) -> Array:
        """The point at which the curve crosses a hyperplane in the direction of `normal`.

        The bracket is bisected along the curve until Newton's method converges from its chord.
        """
        system, ends = self.system, list(self.ends)
        singular = [record.event is not None for record in self._records]
        for _ in range(OPTIONS.max_bisections):
            offsets = [system.product(normal, end - through) for end in ends]
            fraction, chord = offsets[0] / (offsets[0] - offsets[1] or 1.0), ends[1] - ends[0]
            guess = with_exact_parameter(system, ends[0] + fraction * chord, through, normal)
            margins = [OPTIONS.event_margin if each else -np.inf for each in singular]
            if margins[0] <= fraction <= 1 - margins[1]:
                with suppress(ConvergenceError):
                    return self._corrected(guess, normal, chord)
            log_fallback("the segment of the branch is bisected")
            try:
                middle = self._corrected(ends[0] + chord / 2, chord, chord)
            except ConvergenceError:
                break
            side = int(system.product(normal, middle - through) * offsets[0] <= 0)
            ends[side], singular[side] = middle, False
        return self._corrected(guess, normal, chord)

    def contains(self, state: ContinuationState) -> bool:
        """Whether the curve passes through a state on this mesh, up to a continuous symmetry."""
        system, (a, b), point = self.system, self.ends, state.point
        near, chord = OPTIONS.same_point, b - a
        if min(system.length(end - point) for end in self.ends) <= near:
            return True
        with suppress(ConvergenceError):
            if symmetries := state.eigenspace.symmetry.number:
                if symmetries not in [record.symmetries for record in self._records]:
                    return False
                between = (a[-1] - point[-1]) * (b[-1] - point[-1]) <= 0 and a[-1] != b[-1]
                return between and _is_image(state, self.at(point[-1]))
            if not (length := system.length(chord)):
                return False
            fraction = system.product(point - a, chord) / length**2
            offset = system.length(a + fraction * chord - point)
            slack = self._mismatch / length
            allowed = OPTIONS.event_margin * length + self._mismatch
            if -slack <= fraction <= 1 + slack and offset <= allowed:
                return system.length(self.intersection(chord, point) - point) <= near
        return False

    def _corrected(self, guess: Array, normal: Array, chord: Array) -> Array:
        # The curve lies within a tenth of a chord from it, and the corrector allows 0.4 of a step.
        step = self.system.length(chord) / 2 + 3 * self._mismatch
        return corrected_point(curve_type_of(self._problem), self._start, guess, normal, step)

    @cached_property
    def _start(self) -> WarmStart:
        """The modes are needed only where the Hessian is singular."""
        if not any(record.row["nullity"] for record in self._records):
            return WarmStart.cold(self.system)
        tracked = int(bool(self._problem.tracked))
        regular = int(self._records[0].event is not None)
        record = self._records[regular]
        crossing = record.event.multiplicity if record.event and not tracked else 0
        nullity = record.row["nullity"] - crossing
        start = WarmStart.of(eigenspace_at(self.system, self.ends[regular], nullity, tracked))
        start = start._replace(system=self.system)
        if (event := self._records[1 - regular].event) is None or tracked:
            return start
        return start._replace(kernel=start.modes.nearest_zero(event.multiplicity))


def stored_state(problem: ContinuationProblem, record: Record) -> ContinuationState:
    """The continuation state at a record, on the record's own mesh."""
    segment = Segment(problem, record, record)
    return segment.state(segment.ends[0])


def on_one_orbit(eigenspace: CriticalEigenspace, point: Array) -> bool:
    """Whether a continuous symmetry maps one solution to another at the same parameter."""
    (_, functional, x, _), modes = eigenspace.at, eigenspace.symmetry.vectors
    target, distance = eigenspace.system.unknowns(point), functional.symmetry.distance()
    return bool(len(modes)) and on_one_family(functional, x, modes, target, distance)


def _is_image(state: ContinuationState, point: Array) -> bool:
    """Whether a solution at a regular state's parameter is on its orbit, and has its index.

    Near a branch point two curves are closer than `on_one_orbit` resolves. But by the exchange of
    stability their indices differ, and a symmetry preserves the index.
    """
    own = state.eigenspace
    if not on_one_orbit(own, point):
        return False
    other, _ = state.warm_start.eigenspace_at(point)
    return explains_index(other.index - own.index, other.nullity - own.nullity)


def passes_through(records: Sequence[Record], state: ContinuationState) -> bool:
    """Whether the curve of some records passes through a state."""
    row, system = identifying_columns(state), state.system
    return any(
        _may_contain(first, last, row, state)
        and Segment(system.problem, first, last, system).contains(state)
        for first, last in itertools.pairwise(records)
    )


def index_fits(ends: Sequence[Record], index: int, nullity: int) -> bool:
    """Whether a solution between two neighbouring records can have this index and nullity."""
    highest = max(end.row["index"] + end.row["nullity"] for end in ends)
    return bool(min(end.row["index"] for end in ends) - nullity <= index <= highest)


def _may_contain(first: Record, last: Record, row: dict, state: ContinuationState) -> bool:
    """A test on the rows alone, which rules out most segments at no cost."""
    if not index_fits((first, last), row["index"], row["nullity"]):
        return False
    system = state.system
    energy = system.units[0] ** 2 * state.eigenspace.modes.scales.max()
    units = dict(zip(COLUMNS, system.units[1:], strict=False)) | {"energy": energy}
    moved = system.problem.parameter_difference * system.problem.adaptive
    moved += OPTIONS.min_length
    for name, unit in units.items():
        low, high = sorted((first.row[name], last.row[name]))
        # Only the last parameter is monotone, and another mesh moves the curve.
        margin = (high - low) * (name != COLUMNS[len(first.parameters) - 1])
        margin += unit * (OPTIONS.mesh_difference if name == "energy" else moved)
        if not low - margin <= row[name] <= high + margin:
            return False
    return True
