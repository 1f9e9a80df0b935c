"""The solution landscape: all critical points that can be reached, and how they connect.

The downward and upward searches follow Yin, Wang, Chen, Zhang and Zhang, "Construction of a
pathway map on a complicated energy landscape".
"""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..adaptivity.loop import AdaptiveRun, Iterate
from ..adaptivity.plan import Plan
from ..discretization.elements import FiniteElements
from ..discretization.options import Options
from ..errors import ConvergenceError, guarded, integer, warn
from ..fields import Field
from ..parallel import Array
from ..problem import Problem
from ..progress import progress
from ..results import CriticalPoint, Landscape
from .descent import minimise
from .eigenspaces import default_modes
from .families import LEVEL, slides_to
from .likeness import Likeness
from .morse import Morse
from .neighbours import Search, downward, upward
from .outcomes import ascending
from .roots import find_root
from .search_extension import search_extension


@guarded
def landscape(
    problem: Problem,
    start: Field = 0.0,
    *,
    budget: int = 1000,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "landscape_",
) -> Landscape:
    """The critical points that searches from `start` reach on the problem's mesh. Collective.

    Args:
        start: A critical point, or a field near one. The search goes downward from it, and
            upward as well if it is stable.
        budget: The most searches to run. If it ends the work, there is a warning, and
            `budget_exhausted` is set.
    """
    space = FiniteElements(problem, Options.read(petsc_options_prefix, petsc_options))
    x = space.state(start, "start")
    space.require_finite(x, "start")
    space.fit_metric(x)
    atlas = _Atlas(space, integer("budget", budget))
    with progress(space.comm, "landscape") as report:
        for _ in atlas.explore(x):
            report(atlas.spent / budget, f"{len(atlas.nodes)} points after {atlas.spent} searches")
    if atlas.exhausted:
        warn(
            f"The budget of {budget} searches ended the landscape at {len(atlas.nodes)} points; "
            "there may be more points and edges."
        )
    return atlas.result()


@dataclass(eq=False)
class _Node:
    x: Array
    signature: Array
    morse: Morse
    point: CriticalPoint
    descended: bool = False
    ascended: bool = False
    deflated: bool = False


class _Atlas:
    def __init__(self, space: FiniteElements, budget: int) -> None:
        self._space, self._budget = space, budget
        self._likeness = Likeness(space)
        self._run = AdaptiveRun(space, np.zeros(space.length), Plan(space.problem), "")
        self.nodes: list[_Node] = []
        self._edges: set[tuple[_Node, _Node]] = set()
        self.spent, self.exhausted = 0, False

    def explore(self, x: Array) -> Iterator[None]:
        """Search until nothing is left to try or the budget is spent; yields after each search."""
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
        climbing, extended = not first.morse.index, False
        while not self.exhausted:
            # The sum says that points are missing only where it is defined.
            gaps = self._characteristic() not in (1, None)
            if node := self._next("descended"):
                yield from self._descend(node)
            elif (climbing or gaps) and (node := self._next("ascended")):
                # A new point gets its edges from its own downward searches.
                for search in upward(self._space, node.x, node.morse, 3):
                    self._reached(search, node)
                    yield None
            elif gaps and not extended:
                extended = True
                self._extend()
            elif gaps and (node := self._next("deflated")):
                yield from self._deflate(node)
            else:
                return

    def result(self) -> Landscape:
        order = [self.nodes[i] for i in ascending([-n.point.energy for n in self.nodes], 1e-9)]
        order.sort(key=lambda node: -node.morse.index)
        edges = sorted((order.index(a), order.index(b)) for a, b in self._edges)
        return Landscape([n.point for n in order], edges, self._characteristic(), self.exhausted)

    def _characteristic(self) -> int | None:
        if any(node.morse.nullity for node in self.nodes):
            return None
        return sum((-1) ** node.morse.index for node in self.nodes)

    def _next(self, task: str) -> _Node | None:
        node = next((node for node in self.nodes if not getattr(node, task)), None)
        if node is not None:
            setattr(node, task, True)
        return node

    def _descend(self, node: _Node) -> Iterator[None]:
        """Aim one index lower; and lower still along directions where that finds nothing."""
        if node.morse.index > len(node.morse.modes):
            raise ValueError(f"The start's index, {node.morse.index}, passes the limit of 200.")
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
            left = min(self._budget - self.spent, 100)
            for w in search_extension(
                self._space.problem, modes=modes, max_guesses=left, petsc_options=options.values
            ):
                if self._spend():
                    self._add(find_root(self._space, self._space.state(w, "a solution")))

    def _deflate(self, node: _Node) -> Iterator[None]:
        space = self._space
        size = max(space.extent(other.x) for other in self.nodes)
        nearest = sorted(self.nodes, key=lambda other: space.metric.norm(other.x - node.x))[:8]
        if self._spend():
            start = node.x + 0.3 * size * space.noise(self.spent)
            with contextlib.suppress(ConvergenceError):
                self._add(find_root(space, start, known=[n.x for n in nearest], max_steps=40))
        yield None

    def _spend(self) -> bool:
        self.exhausted = self.spent >= self._budget
        self.spent += not self.exhausted
        return not self.exhausted

    def _add(self, found: Iterate) -> _Node:
        """The node that a state is, or has all but arrived at; a new one if there is none."""
        space, likeness = self._space, self._likeness
        scale = max((space.norm(node.x) for node in self.nodes), default=0.0)
        signature, energy = likeness.signature(found.x), space.energy(found.x)
        unfinished = not space.solved(found.x, found.residual, 1e-6)
        for node in self.nodes:
            if space.metric.norm(found.x - node.x) <= 1e-5 * scale:
                return node
            if (
                likeness.close(found.x, node.x)
                if unfinished
                else likeness.same(signature, node.signature)
            ):
                return node
        morse = Morse(space, found.x, estimator=self._run.estimator, beyond=3)
        for node in self.nodes:
            # A continuous symmetry gives a whole family, and one point stands for it.
            same_kind = (node.morse.index, node.morse.nullity) == (morse.index, morse.nullity)
            level = abs(node.point.energy - energy) <= LEVEL * (abs(energy) + scale**2)
            soft = morse.modes[morse.index : morse.index + morse.nullity]
            family = same_kind and level and morse.nullity > likeness.translations
            if family and slides_to(space, found.x, soft, node.x, likeness):
                return node
        self._run.restart(found)
        self.nodes.append(_Node(found.x, signature, morse, morse.of(self._run)))
        return self.nodes[-1]
