"""The points and edges that have been found, and which search comes next."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto

from ...adaptivity.record import Iterate, confirmed, critical_point, describe
from ...discretization.protocol import Discretization, extent, noise
from ...results import CriticalPoint, Landscape
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ..extension import search_extension
from ..extension.eigenspaces import default_modes
from ..families import slides_to
from ..iterations.descent import minimise
from ..iterations.roots import find_root
from ..likeness import Likeness
from ..morse import MOST_LISTED, Morse, morse_at
from ..neighbours import Search, downward, upward
from ..ordering import ascending

# The stable modes that upward searches take; barriers along higher ones are seldom the next.
_UPWARD = 3
# A state within this share of the largest point's size from a point is that point, also for zero.
_SAME = 1e-5
# A search that ends above this relative residual was stopped on its way to a known point.
_UNFINISHED = 1e-6
# Search extension is a fallback here, and gets no more guesses than this.
_MOST_GUESSES = 100
# Deflation starts this share of the largest size from a point, avoids so many of its neighbours,
# and gives up after so many steps.
_OFFSET, _DEFLATED, _MOST_STEPS = 0.3, 8, 40


class _Task(Enum):
    DESCEND = auto()
    ASCEND = auto()
    DEFLATE = auto()


@dataclass(eq=False)
class _Node:
    x: Array
    signature: Array
    morse: Morse
    point: CriticalPoint
    done: set[_Task] = field(default_factory=set)


def characteristic(points: list[CriticalPoint]) -> int | None:
    """The sum of (-1)^index, where that has a meaning."""
    return None if any(w.nullity for w in points) else sum((-1) ** (w.index or 0) for w in points)


def ordered(
    points: list[CriticalPoint], edges: Iterable[tuple[int, int]], exhausted: bool
) -> Landscape:
    """The landscape with its points by falling index and energy."""
    order = sorted(ascending([-w.energy for w in points]), key=lambda i: -(points[i].index or 0))
    edges = sorted((order.index(a), order.index(b)) for a, b in edges)
    return Landscape([points[i] for i in order], edges, characteristic(points), exhausted)


class Atlas:
    """Explores a landscape within a budget of searches."""

    def __init__(self, space: Discretization, budget: int) -> None:
        self._space, self._budget = space, budget
        self._likeness = Likeness(space)
        self.nodes: list[_Node] = []
        self._edges: set[tuple[_Node, _Node]] = set()
        self.spent, self.exhausted = 0, False

    def explore(self, x: Array, *others: Array) -> Iterator[None]:
        """Search until nothing is left to try or the budget is spent; yields after each search.

        Args:
            others: States near further points, from another mesh.
        """
        try:
            first = self._add(find_root(self._space, x))
        except ConvergenceError:
            try:
                first = self._add(minimise(self._space, x, 0.0))
            except ConvergenceError:
                raise ConvergenceError(
                    "Neither Newton's method nor a descent leads from start to a critical point. "
                    "Start from a solution, such as one of search_extension."
                ) from None
        for other in others:
            with contextlib.suppress(ConvergenceError):
                self._add(find_root(self._space, other))
        climbing, extended = not first.morse.index, False
        while not self.exhausted:
            # The sum says that points are missing only where it is defined.
            gaps = characteristic([node.point for node in self.nodes]) not in (1, None)
            if node := self._next(_Task.DESCEND):
                yield from self._descend(node)
            elif (climbing or gaps) and (node := self._next(_Task.ASCEND)):
                # A new point gets its edges from its own downward searches.
                for search in upward(self._space, node.x, node.morse, _UPWARD):
                    self._reached(search, node)
                    yield None
            elif gaps and not extended:
                extended = True
                self._extend()
            elif gaps and (node := self._next(_Task.DEFLATE)):
                yield from self._deflate(node)
            else:
                return

    def result(self) -> Landscape:
        """What has been found."""
        edges = [(self.nodes.index(a), self.nodes.index(b)) for a, b in self._edges]
        return ordered([node.point for node in self.nodes], edges, self.exhausted)

    def _next(self, task: _Task) -> _Node | None:
        node = next((node for node in self.nodes if task not in node.done), None)
        if node is not None:
            node.done.add(task)
        return node

    def _descend(self, node: _Node) -> Iterator[None]:
        """Aim one index lower; and lower still along directions where that finds nothing."""
        if node.morse.index > len(node.morse.modes):
            raise ValueError(
                f"The start's index, {node.morse.index}, passes the limit of {MOST_LISTED}."
            )
        done: set[int] = set()
        for index in reversed(range(node.morse.index)):
            for i, search in enumerate(downward(self._space, node.x, node.morse, index)):
                if i in done:
                    continue
                ends = [self._reached(search, node)]
                if ends[0] is None or ends[0].morse.index < index:
                    ends += [self._reached(tilted, node) for tilted in search.tilted()]
                for end in ends:
                    lower = end is not None and end.point.energy < node.point.energy
                    if end is not None and lower and end.morse.index < node.morse.index:
                        self._edges.add((node, end))
                        done.add(i)
                yield None

    def _reached(self, search: Search, source: _Node) -> _Node | None:
        if not self._spend():
            return None
        targets = [n for n in self.nodes if n.morse.index == len(search.modes) and n is not source]

        def arrived(x: Array) -> bool:
            return any(self._likeness.close(x, node.x) for node in targets)

        try:
            return self._add(search.run(self._space, arrived))
        except ConvergenceError:
            return None

    def _extend(self) -> None:
        modes = default_modes(max(node.morse.index for node in self.nodes))
        options = self._space.options
        with warnings.catch_warnings(), contextlib.suppress(ConvergenceError, ValueError):
            warnings.simplefilter("ignore")
            left = min(self._budget - self.spent, _MOST_GUESSES)
            for w in search_extension(
                self._space.problem, modes=modes, max_guesses=left, petsc_options=options.values
            ):
                if self._spend():
                    self._add(find_root(self._space, self._space.state(w, "a solution")))

    def _deflate(self, node: _Node) -> Iterator[None]:
        space = self._space
        size = max(extent(space, other.x) for other in self.nodes)
        nearest = sorted(self.nodes, key=lambda other: space.metric.norm(other.x - node.x))[
            :_DEFLATED
        ]
        if self._spend():
            start = node.x + _OFFSET * size * noise(space, self.spent)
            with contextlib.suppress(ConvergenceError):
                self._add(
                    find_root(space, start, known=[n.x for n in nearest], max_steps=_MOST_STEPS)
                )
        yield None

    def _spend(self) -> bool:
        self.exhausted = self.spent >= self._budget
        self.spent += not self.exhausted
        return not self.exhausted

    def _add(self, found: Iterate) -> _Node:
        """The node that a state is, or has all but arrived at; a new one if there is none."""
        space, likeness = self._space, self._likeness
        scale = max((space.norm(node.x) for node in self.nodes), default=0.0)
        unfinished, own = not space.solved(found.x, found.residual, _UNFINISHED), space
        if not unfinished:
            own, found = confirmed(space, find_root, found)
        signature = likeness.signature(found.x)
        for node in self.nodes:
            if space.metric.norm(found.x - node.x) <= _SAME * scale:
                return node
            if (
                likeness.close(found.x, node.x)
                if unfinished
                else likeness.same(signature, node.signature)
            ):
                return node
        morse = morse_at(own, found.x, beyond=_UPWARD)
        for node in self.nodes:
            # A continuous symmetry gives a whole family, and one point stands for it.
            same_kind = (node.morse.index, node.morse.nullity) == (morse.index, morse.nullity)
            soft = morse.modes[morse.index : morse.index + morse.nullity]
            family = same_kind and morse.nullity
            if family and slides_to(space, found.x, soft, node.x, likeness):
                return node
        point = morse.of(critical_point(own, found.x, [describe(own, found)]))
        self.nodes.append(_Node(found.x, signature, morse, point))
        return self.nodes[-1]
