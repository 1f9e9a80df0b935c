"""The minimum energy path between two minima, in segments that each pass over one saddle.

Several initial strings are relaxed for a few steps, and the lowest is kept. It is cut at each
minimum that it passes. The highest image of each segment is taken to a saddle of index 1 and fixed
there, and the segment is relaxed again. Everything here is collective.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.adaptor import Row
from ...core.functional import Functional
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ...support.progress import Report, log_fallback, silently
from ..acceptance import Solution
from ..adaptive import AdaptiveRun
from ..iterations.lbfgs import lbfgs
from ..morse import DIRECTION_TOL, classify
from ..neighbours import directions, sideways
from ..ordering import ascending
from ..saddle import find_saddle
from .initial_paths import bowed_paths, guided_path
from .string import String


@dataclass(frozen=True)
class PathOptions:
    """The tuning constants of the search for a path. Energies are relative to the barrier.

    Attributes:
        rounds: In each round the initial strings take so many steps, after which those within
            this fraction of the lowest barrier are kept.
        same_barrier: Barriers that agree to this are those of mirror images; the first is taken.
        min_dip: A shallower dip of the energy is within the string's own error.
        degenerate_dip: A minimum with null modes counts only in a dip of this depth.
        dip_steps: A descent from a dip that needs more steps is on a plateau.
        same_minimum: Minima within this fraction of half the distance of the ends are one.
        overshoot: An image may lie so far above the saddle, since chords cut corners.
        max_minima: More minima on a path are a sign of a mesh that pins an interface.
    """

    rounds: tuple[tuple[int, float], ...] = ((12, 0.5), (20, 0.15), (40, 0.0))
    same_barrier: float = 5e-3
    min_dip: float = 1e-3
    degenerate_dip: float = 0.05
    dip_steps: int = 500
    same_minimum: float = 0.01
    overshoot: float = 0.02
    max_minima: int = 32


OPTIONS = PathOptions()


class PathSegment(NamedTuple):
    """A relaxed string from one minimum to the next, whose image `top` is the `saddle`.

    Attributes:
        rows: The history of the saddle.
        failure: Why the segment cannot be trusted, if so.
    """

    string: String
    top: int
    saddle: Solution
    rows: list[Row]
    failure: str


class _Dip(NamedTuple):
    """A new minimum, and the position of the image that descends to it."""

    position: int
    x: Array


@dataclass(frozen=True)
class PathSearch:
    """Finds minimum energy paths of a functional.

    Attributes:
        max_steps: The limit on iterations of a string, and of saddle dynamics.
        nucleations: Gives further initial paths from a to b, on which b grows from one place.
    """

    functional: Functional
    images: int
    max_steps: int
    nucleations: Callable[[Array, Array], Iterable[Array]] = lambda a, b: ()
    report: Report = silently

    def segments(self, a: Array, b: Array, through: Array | None = None) -> list[PathSegment]:
        """The path from the minimum `a` to the minimum `b`; each segment has all the images.

        Args:
            through: A state on the only initial path that is tried.
        """
        if through is None:
            waiting = [self._lowest_string(a, b)]
        elif not (waiting := self._strings([guided_path(self.functional, a, through, b)])):
            raise ValueError("The energy is not finite on the way through guess; give another.")
        segments, minima = [], [waiting[0].path[0], waiting[0].path[-1]]
        while waiting:
            string = waiting.pop()
            string.relax(self.max_steps, self.report)
            if (dip := self._dip(string, minima)) is None:
                segment = self._segment(string)
                # A string that lay on a ridge may show a dip once a saddle has pulled it off.
                if (dip := self._dip(string, minima)) is None and through is None:
                    segment, dip = self._off_the_ridge(segment, minima)
                if dip is None:
                    segments.append(segment)
                    continue
                string = segment.string
            if len(minima) > OPTIONS.max_minima:
                raise ConvergenceError(
                    f"The path passes more than {OPTIONS.max_minima} minima. If a coarse mesh pins "
                    "an interface, refine it; otherwise ask for the path between nearer minima."
                )
            (i, x), path = dip, string.path
            minima.append(x)
            for part in (np.vstack([x, path[i + 1 :]]), np.vstack([path[:i], x])):
                if through is None:
                    waiting.append(self._lowest_string(part[0], part[-1], part))
                else:
                    waiting.append(String(self.functional, part, self.images))
        return segments

    def _strings(self, paths: Iterable[Array]) -> list[String]:
        """A string for each path on which the energy is finite."""
        functional = self.functional
        retracted = (np.array([functional.retract(x) for x in path]) for path in paths)
        finite = (p for p in retracted if all(math.isfinite(functional.value(x)) for x in p))
        return [String(functional, path, self.images) for path in finite]

    def _lowest_string(self, a: Array, b: Array, *known: Array) -> String:
        """Of the `known` paths and some new ones, the string that promises the lowest barrier."""
        paths = itertools.chain(known, bowed_paths(self.functional, a, b), self.nucleations(a, b))
        if not (strings := self._strings(paths)):
            raise ConvergenceError("The energy is not finite on any first path; give a guess.")
        start, goal = strings[0].energies[[0, -1]]
        if start - goal < min(string.energies.max() for string in strings) - start:
            # Neither end is much the lower, so either may be the one that grows.
            strings += self._strings(path[::-1] for path in self.nucleations(b, a))
        for steps, margin in OPTIONS.rounds:
            if len(strings) == 1:
                break
            for string in strings:
                string.relax(steps, self.report)
            barriers = np.array([string.energies.max() - start for string in strings])
            first, *others = ascending([*barriers], OPTIONS.same_barrier * np.abs(barriers).max())
            kept, limit = [first], barriers.min() + margin * abs(barriers.min())
            for i in others:
                gap = np.abs(barriers[kept] - barriers[i]).min()
                if barriers[i] <= limit and gap > OPTIONS.same_barrier * abs(barriers[i]):
                    kept.append(i)
            strings = [strings[i] for i in kept]
        return strings[0]

    def _dip(self, string: String, known: list[Array]) -> _Dip | None:
        """The deepest dip of the energy along a string that descends to a new minimum."""
        energies, running_maximum = string.energies, np.maximum.accumulate
        height = energies.max() - max(energies[0], energies[-1])
        rims = np.minimum(running_maximum(energies), running_maximum(energies[::-1])[::-1])
        depths = rims - energies
        for i in np.argsort(-depths, kind="stable"):
            if depths[i] <= OPTIONS.min_dip * height:
                break
            if energies[i] > min(energies[i - 1], energies[i + 1]):
                continue
            try:
                x = lbfgs(self.functional, string.path[i], 0.0, OPTIONS.dip_steps).x
            except ConvergenceError:
                continue
            if self._is_new(x, known):
                morse = classify(self.functional, x, tol=DIRECTION_TOL)
                deep = depths[i] > OPTIONS.degenerate_dip * height
                if not morse.index and (deep or not morse.nullity):
                    return _Dip(int(i), x)
        return None

    def _is_new(self, x: Array, known: list[Array]) -> bool:
        norm = self.functional.metric.norm
        radius = OPTIONS.same_minimum * (norm(known[1] - known[0]) / 2)
        return all(norm(x - other) > radius for other in known)

    def _segment(self, string: String, near: Array | None = None) -> PathSegment:
        """The segment over the saddle that is `near` a state, by default the highest image."""
        top = int(np.argmax(string.energies))
        if top in (0, len(string.path) - 1):
            raise ConvergenceError("The path has no barrier between its images; raise images.")
        start = string.path[top] if near is None else near
        run = AdaptiveRun(self.functional, start, title="transition")
        saddle = find_saddle(run, 1, self.max_steps, near=True)
        distances = [self.functional.metric.norm(x - run.x) for x in string.path[1:-1]]
        top = 1 + int(np.argmin(distances))
        string.fix(top, run.x)
        failure, energy = "", saddle.row.energy
        if not string.relax(self.max_steps):
            failure = (
                f"The path has not settled in max_steps={self.max_steps} iterations. Raise "
                "max_steps or images, or give a guess."
            )
        elif string.energies.max() - energy > OPTIONS.overshoot * (energy - string.energies[0]):
            failure = (
                "The path rises above the saddle that was found on it, so its images are too far "
                "apart. Raise images, or give a guess."
            )
        return PathSegment(string, top, saddle, run.rows, failure)

    def _off_the_ridge(
        self, segment: PathSegment, known: list[Array]
    ) -> tuple[PathSegment, _Dip | None]:
        """The segment, or one over a lower saddle on the same ridge, and any new minimum on it.

        A mesh can pin a string on the flat top of a ridge, which is truly a saddle of index 2.
        """
        a, b = segment.string.path[[0, -1]]
        for x in self._lower_points(segment.saddle):
            log_fallback("a path over a lower point of a flat ridge")
            morse = classify(self.functional, x, tol=DIRECTION_TOL)
            if not morse.index + morse.unresolved and self._is_new(x, known):
                return segment, _Dip(segment.top, x)
            paths = [guided_path(self.functional, a, x, b)] if morse.index == 1 else []
            for string in self._strings(paths):
                with suppress(ConvergenceError):
                    lower = self._segment(string, x)
                    if (dip := self._dip(string, known)) or not lower.failure:
                        return lower, dip
        return segment, None

    def _lower_points(self, saddle: Solution) -> Iterator[Array]:
        """The critical points that searches along the unresolved modes of a saddle reach."""
        morse = saddle.spectrum
        if morse.index != 1 or not morse.unresolved:
            return
        null_values = morse.values[1:][: morse.nullity]
        for direction in directions(self.functional, null_values, morse.null_modes):
            if search := sideways(self.functional, saddle, direction):
                with suppress(ConvergenceError):
                    yield search.run(self.functional).x


def joined(segments: list[PathSegment], images: int) -> tuple[Array, Array]:
    """`images` states of the whole path, with every minimum and saddle, and their energies."""
    strings = [segment.string for segment in segments]
    path = np.vstack([strings[0].path[:1], *(string.path[1:] for string in strings)])
    energies = np.concatenate([strings[0].energies[:1], *(s.energies[1:] for s in strings)])
    starts = np.arange(len(segments) + 1) * (images - 1)
    critical = np.union1d(starts, starts[:-1] + [segment.top for segment in segments])
    others, count = np.setdiff1d(np.arange(len(path)), critical), max(images - len(critical), 0)
    spread = others[(2 * np.arange(count) + 1) * len(others) // (2 * count or 1)]
    kept = np.union1d(critical, spread)
    return path[kept], energies[kept]
