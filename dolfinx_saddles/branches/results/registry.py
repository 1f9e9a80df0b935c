"""The events of a diagram, each once, and the index sums at them. Collective."""

import math

import numpy as np

from ..options import OPTIONS
from ..problem import ContinuationProblem
from .branch import Branch, EndReason
from .record import Event, Record
from .segment import Segment, eigenspace_at, on_one_orbit


class EventRegistry:
    """Identifies the events of different branches.

    A multiple branch point that the mesh has split represents also its parts, and the folds
    and secondary branch points that the splitting creates around it.

    Attributes:
        originals: For each event, its representative.
    """

    def __init__(self, problem: ContinuationProblem) -> None:
        self._problem, self._branches = problem, list[Branch]()
        self._distinct: list[Record] = []
        self.originals: dict[Event, Event] = {}

    def add(self, branch: Branch) -> None:
        """Register the events of a branch."""
        self._branches.append(branch)
        for record in branch.records:
            if (event := record.event) is None:
                continue
            known = next((own for own in self._distinct if self._represents(own, record)), None)
            self.originals[event] = event if known is None else known.event or event
            if known is None:
                parts = [own.event for own in self._distinct if self._represents(record, own)]
                self._distinct = [own for own in self._distinct if own.event not in parts]
                self._distinct.append(record)
                self.originals |= {e: event for e, own in self.originals.items() if own in parts}

    def split_point_at(self, record: Record) -> Record | None:
        """The split branch point within whose extent a record lies, if there is one."""
        return next((w for w in self._distinct if w.width and self._represents(w, record)), None)

    def imbalance(self, event: Event) -> str:
        """Why a branch must be missing at an event; empty if nothing shows that.

        By the homotopy invariance of the degree, Σ (-1)^index over the arms on which λ rises from
        the event equals that over the arms on which it falls. And in a variational problem, a
        change of index always brings a bifurcation.
        """
        parameter = self._problem.parameter
        at_an_end = any(parameter.equal(parameter.end(s), event.parameter) for s in (-1, 1))
        if at_an_end or (event.kind, event.multiplicity) == ("fold", 1):
            return ""
        arms = [arm for branch in self._branches for arm in self._arms(branch, event)]
        indices = {record.row["index"] for _, record in arms}
        if event.kind == "branch" and len(arms) == len(indices) == 2:
            return "No branch was found that leaves it."
        regular = all(side and not record.row["nullity"] for side, record in arms)
        if regular and sum(side * (-1) ** record.row["index"] for side, record in arms):
            return "The sums of (-1)^index on its two sides show that a branch is missing."
        return ""

    def arms(self, event: Event) -> int:
        """The number of arms by which known branches leave an event."""
        return sum(len(self._arms(branch, event)) for branch in self._branches)

    def _arms(self, branch: Branch, event: Event) -> list[tuple[int, Record]]:
        """For each arm, the sign of its change of λ, and its first regular record if it has one."""
        records, arms, event = branch.records, [], self.originals[event]
        # A nearly symmetric pitchfork has a fold too close to it to be located.
        near = OPTIONS.same_point * self._problem.parameter.unit(event.parameter)
        for i, record in enumerate(records):
            if record.event is not None and self.originals[record.event] is event:
                closed = not i and branch.ends[0] == EndReason.LOOP
                before = records[-2::-1] if closed else records[:i][::-1]
                for rest in filter(None, (before, records[i + 1 :])):
                    usable = [r for r in rest if r.event or not r.row["nullity"]] or rest
                    apart = (
                        r for r in usable if r.event or abs(r.parameter - event.parameter) > near
                    )
                    own = next(apart, usable[0])
                    arms.append((int(np.sign(own.parameter - record.parameter)), own))
        return arms

    def _represents(self, whole: Record, part: Record) -> bool:
        """Whether an event is the same as another, or is a split one within which that lies."""
        kinds = {record.event and record.event.kind for record in (whole, part)}
        problem, a, b = self._problem, whole.row, part.row
        within = a["index"] <= b["index"] <= a["index"] + a["nullity"] - b["nullity"]
        unit = problem.parameter.unit(a["parameter"])
        split = OPTIONS.split_extent * whole.width / unit
        remeshed = whole.packed is not part.packed
        near = OPTIONS.same_point + problem.mesh_difference * remeshed
        allowed = OPTIONS.same_point + problem.parameter_difference * remeshed + split
        gap = abs(a["parameter"] - b["parameter"]) / unit
        if not within or gap > allowed or not (split or len(kinds) == 1):
            return False
        if a["nullity"] == b["nullity"] and whole.symmetries != part.symmetries:
            return False
        segment = Segment(problem, whole, part)
        system, (first, second) = segment.system, segment.ends
        # On an arm δλ = c a², and the units make the eigenvalue δλ, or 3 c a², about a² / 4.
        if system.length(second - first) <= near + split + math.sqrt(12 * split):
            return True
        if not whole.symmetries:
            return False
        return on_one_orbit(eigenspace_at(system, first, whole.symmetries, 0), second)
