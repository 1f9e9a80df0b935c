"""The search for all branches of a diagram. Everything here is collective."""

import math
from collections import deque
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..algorithms.iterations.arclength import last_axis
from ..support.errors import ConvergenceError
from ..support.progress import logger
from .bifurcations.unfolding import clusters, unfolded_near
from .follower import BranchFollower
from .options import OPTIONS
from .results.branch import Branch, Diagram, EndReason
from .results.record import Event, Record
from .results.registry import EventRegistry
from .results.segment import Segment, eigenspace_at, passes_through
from .results.warnings import incompleteness_notes
from .stepping.corrector import SolutionCurve
from .stepping.eigenspace import CriticalEigenspace
from .stepping.state import ContinuationState, WarmStart
from .switching.deflation import candidates, root_on, searched_values
from .switching.reduced import ReducedEquation, Sphere
from .switching.switcher import BranchSwitcher


class SearchEnded(Exception):
    """The search must stop; the message gives the reason."""


class DiagramExplorer:
    """Follows branches, and switches at their branch points, until none is new."""

    def __init__(self, follower: BranchFollower, budget: int) -> None:
        self._follower, self._problem, self._budget = follower, follower.problem, budget
        self._branches: list[Branch] = []
        self._events = EventRegistry(self._problem)
        self._queue: deque[Record | CriticalEigenspace] = deque()
        self._spheres: list[Sphere] = []
        self._unexplored: list[str] = []
        self._unchecked: set[Event] = set()
        self._exhausted = False

    def result(self, interruption: str = "") -> Diagram:
        """The diagram, with a sentence for all that is known to be missing."""
        if not self._branches:
            raise KeyboardInterrupt
        queued = [item.event for item in self._queue if isinstance(item, Record)]
        notes = [interruption] if interruption else []
        for event in dict.fromkeys(self._events.originals.values()):
            if event in queued and event.kind == "branch":
                notes.append(self._note(event.parameter, ""))
            elif not (interruption or event in self._unchecked):
                cause = self._events.imbalance(event)
                notes += [self._note(event.parameter, cause)] if cause else []
        notes += self._unexplored
        return Diagram(self._branches, self._events.originals, notes, self._exhausted)

    def follow(self, state: ContinuationState) -> Branch | None:
        """Follow the branch through a state, unless it is known."""
        if self._branches:
            self.check_interrupt()
        if self.contains(state):
            return None
        count, budget = len(self._branches), self._budget
        if count >= budget:
            self._exhausted = True
            raise SearchEnded(f"The budget of {budget} branches is spent, and there are more.")
        self._follower.done = count / (count + len(self._queue) + 1)
        parameter = self._problem.parameter
        fixed = not self._branches or state.point[-1] in (parameter.low, parameter.high)
        known = self if self._branches else None
        branch, unfolded = self._follower.follow(state, fixed=fixed, known=known)
        notes = incompleteness_notes(branch)
        self._unexplored += [f"Branch {count}: {note}" for note in notes]
        self._branches.append(branch)
        self._events.add(branch)
        self._queue += [record for record in branch.records if record.event] + unfolded
        self.check_interrupt()
        return branch

    def switch(self) -> None:
        """Switch branches at each queued point, and at those that the new branches add."""
        while self._queue:
            self.check_interrupt()
            item = self._queue[0]
            try:
                if isinstance(item, Record):
                    self._switch_at_event(item)
                else:
                    self._switch_at_unfolded(item)
            except (ConvergenceError, np.linalg.LinAlgError) as error:
                value = item.parameter if isinstance(item, Record) else item.at.point[-1]
                self._unexplored.append(self._note(value, str(error)))
                if isinstance(item, Record) and item.event:
                    self._unchecked.add(self._events.originals[item.event])
            self._queue.popleft()

    def deflate(self) -> None:
        """Search from each solution at each of some values, until none is left to search from."""
        values = searched_values(self._problem)
        searched = dict.fromkeys(values, 0)
        while due := [value for value in values if searched[value] < len(self._branches)]:
            branches, searched[due[0]] = self._branches[searched[due[0]] :], len(self._branches)
            try:
                self._deflate_at(due[0], branches, thorough=values[due[0]])
            except (ConvergenceError, np.linalg.LinAlgError) as error:
                self._unexplored.append(f"The search at {self._at(due[0])} has failed. {error}")

    def _switch_at_event(self, record: Record) -> None:
        assert record.event is not None
        event, events = record.event, self._events
        original = events.originals[event]
        if original is not event and not events.imbalance(event):
            return
        if event.multiplicity > (limit := OPTIONS.max_multiplicity):
            raise ConvergenceError(f"Its multiplicity passes the limit of {limit}.")
        segment = Segment(self._problem, record, record)
        nullity = record.row["nullity"]
        centre = eigenspace_at(segment.system, segment.ends[0], nullity, event.multiplicity)
        if event.kind == "fold" and event.multiplicity == 1:
            self._queue += unfolded_near(centre)
            return
        switcher = BranchSwitcher(centre)
        if self._is_stopped_at(record):
            self._unchecked.add(original)
        for seed in switcher.along_simple_tangents() if event.multiplicity == 1 else ():
            self._follow_seed(switcher, seed, original)
            if original is event and events.arms(event) >= 4:
                break
        if original is not event:
            return
        masks = clusters(centre, OPTIONS.coupling_factor)
        wide = [mask for mask in masks if mask.sum() <= limit][-1]
        checked = event not in self._unchecked
        incomplete = event.multiplicity > 1 or (events.imbalance(event) and checked)
        if incomplete or (wide.sum() > 1 and not self._searched(centre, 0.5, least=2)):
            self._switch_on_sphere(centre.with_kernel(wide), event, imperfect=bool(record.width))

    def _switch_at_unfolded(self, centre: CriticalEigenspace) -> None:
        if not self._searched(centre, OPTIONS.mesh_difference):
            masks = [mask for mask in clusters(centre, math.inf) if mask.sum() <= 2]
            wide = masks[-1] if masks else centre.kernel
            imperfect = wide.sum() == centre.multiplicity
            self._switch_on_sphere(centre.with_kernel(wide), None, imperfect=imperfect)

    def _switch_on_sphere(
        self, centre: CriticalEigenspace, event: Event | None, *, imperfect: bool
    ) -> None:
        """Follow every curve that crosses a sphere about a branch point.

        Args:
            imperfect: Whether the mesh alone keeps the point from being a branch point with this
                kernel. All arms of the perfect branch point must then cross the sphere.
        """
        switcher, equation = BranchSwitcher(centre), ReducedEquation(centre)
        self._spheres.append(Sphere(centre.system, centre.at, equation.axes))
        seeds = list(switcher.on_sphere(equation))
        logger.debug("%d arms leave %.10g.", len(seeds), centre.at.point[-1])
        for seed in seeds:
            self._follow_seed(switcher, seed, event)
        if failures := switcher.failures:
            raise ConvergenceError(f"{failures} of its {failures + len(seeds)} arms led nowhere.")
        if imperfect and (missing := len(equation.perfect_roots()) - len(seeds)) > 0:
            raise ConvergenceError(
                f"The mesh splits or opens it so widely that {missing} of its arms were not found; "
                "refine the mesh, or give tol."
            )

    def _follow_seed(
        self, switcher: BranchSwitcher, seed: ContinuationState, event: Event | None
    ) -> None:
        """Follow a seed's branch. If that fails to reach the event, no index sum applies there."""

        def stops(state: ContinuationState) -> bool:
            end = self._follower.report_row(self._follower.recorder(state).row)
            self.check_interrupt()
            return end is not None

        failures, state = switcher.failures, switcher.within_limits(seed, stops)
        stopped = state is None and switcher.failures == failures
        branch = state and self.follow(state)
        degenerate = seed.eigenspace.nullity > seed.eigenspace.symmetry.number
        if event and (stopped or (branch and (degenerate or EndReason.JOINED in branch.ends))):
            self._unchecked.add(event)

    def _searched(self, centre: CriticalEigenspace, radius: float, least: int = 1) -> bool:
        """Whether a point is within this |z| in a sphere about a kernel of `least` modes."""
        spheres = (sphere for sphere in self._spheres if len(sphere.axes) > least)
        return any(sphere.radius(centre.at) <= radius for sphere in spheres)

    def _is_stopped_at(self, record: Record) -> bool:
        ends = ((b.records[i], b.ends[i]) for b in self._branches for i in (0, -1))
        return any(own is record and end == EndReason.STOP for own, end in ends)

    def split_point_at(self, record: Record) -> Record | None:
        """See `KnownBranches`."""
        return self._events.split_point_at(record)

    def contains(self, state: ContinuationState) -> bool:
        """See `KnownBranches`."""
        return any(passes_through(branch.records, state) for branch in self._branches[::-1])

    def _deflate_at(self, value: float, branches: list[Branch], *, thorough: bool) -> None:
        """Search from the solutions that some branches have at one value."""
        known = self._solutions(self._branches, value)
        for source in self._solutions(branches, value):
            self.check_interrupt()
            roots = [root_on(source.system.functional, state) for state in known]
            for x in candidates(source, roots, thorough=thorough):
                roots.append(x)
                count, point = len(self._branches), np.append(x, value)
                try:
                    curve = SolutionCurve(WarmStart.cold(source.system), last_axis(point))
                    self.follow(curve.state(point))
                except ConvergenceError as error:
                    note = f"A solution at {self._at(value)} could not be followed. {error}"
                    self._unexplored += [note] * (note not in self._unexplored)
                self.switch()
                known += (new := self._solutions(self._branches[count:], value))
                roots += [root_on(source.system.functional, state) for state in new]

    def _solutions(self, branches: list[Branch], value: float) -> list[ContinuationState]:
        """The states of branches at a value; those that the corrector fails on are left out."""
        states = []
        for ends in (ends for branch in branches for ends in branch.segments(value)):
            with suppress(ConvergenceError):
                segment = Segment(self._problem, *ends)
                states.append(replace(segment.state(segment.at(value)), solvers=[]))
        return states

    def _note(self, value: float, cause: str) -> str:
        return f"The branch point at {self._at(value)} is not fully explored. {cause}".rstrip()

    def _at(self, value: float) -> str:
        return f"{self._problem.parameter.name} = {value:.8g}"

    def check_interrupt(self) -> None:
        """End the search if the user has pressed Ctrl-C."""
        if self._follower.interrupted:
            raise SearchEnded("Ctrl-C ended the search.")
