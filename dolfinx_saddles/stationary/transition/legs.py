"""A path as legs from minimum to minimum, each over one saddle."""

import itertools
import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...adaptivity.loop import AdaptiveRun
from ...adaptivity.plan import Plan
from ...adaptivity.record import Iterate
from ...discretization.protocol import Discretization
from ...results import CriticalPoint
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ...support.progress import Report
from ..acceptance import accept
from ..iterations.descent import lbfgs
from ..morse import ROUGH, classify
from ..neighbours import directions, sideways
from ..ordering import ascending
from ..saddle import settle_saddle
from .starts import bowed_paths, front_paths, guided_path
from .string import String

# Rival paths race: after so many steps each, those within this share of the lowest barrier go on.
_HEATS = ((12, 0.5), (20, 0.15), (40, 0.0))
# Barriers that agree to this share are those of mirror images, and the first is taken.
_MIRRORED = 5e-3
# A dip of less than this share of the barrier is within the string's own error.
_DIP = 1e-3
# A minimum that the mesh cannot tell from a plateau counts if it is this deep.
_DEEP = 0.05
# An image may lie this share of the barrier above the saddle, as chords cut corners.
_OVERSHOOT = 0.02
# A descent from a dip that needs more steps is sliding along a plateau, where two states within
# this fraction of the distance between the ends are one minimum.
_DIP_STEPS, _DISTINCT = 500, 0.01
# More minima than this are a sign of a mesh that pins an interface.
_MOST_LEGS = 32


class Leg(NamedTuple):
    """A relaxed string whose image `top` is `saddle`; `trouble` says why it is doubtful."""

    space: Discretization
    string: String
    top: int
    saddle: CriticalPoint
    trouble: str


def strings_along(space: Discretization, paths: Iterable[Array], images: int) -> list[String]:
    """A string for each path that can be taken to states at which the energy is finite."""
    retracted = (np.array([space.retracted(x) for x in path]) for path in paths)
    finite = (path for path in retracted if all(math.isfinite(space.energy(x)) for x in path))
    return [String(space, path, images) for path in finite]


def lowest_string(
    space: Discretization, a: Array, b: Array, images: int, report: Report, *known: Array
) -> String:
    """Of the `known` paths and some fresh ones, that which promises the lowest barrier."""
    paths = itertools.chain(known, bowed_paths(space, a, b), front_paths(space, a, b))
    strings = strings_along(space, paths, images)
    if not strings:
        raise ConvergenceError("The energy is not finite on any first path; give a guess.")
    start, goal = strings[0].energies[[0, -1]]
    if start - goal < min(string.energies.max() for string in strings) - start:
        # Neither end is much the lower, so either may be the one that grows.
        strings += strings_along(space, (path[::-1] for path in front_paths(space, b, a)), images)
    for steps, share in _HEATS:
        if len(strings) > 1:
            for string in strings:
                string.relax(steps, report)
            barriers = [string.energies.max() - start for string in strings]
            order = ascending(barriers, _MIRRORED * np.abs(barriers).max())
            limit = min(barriers) + share * abs(min(barriers))
            rivals = [i for i in order[1:] if barriers[i] <= limit]
            strings = [strings[i] for i in _unlike(barriers, [order[0], *rivals])]
    return strings[0]


def split_into_legs(
    space: Discretization, string: String, max_steps: int, report: Report, *, guided: bool
) -> list[Leg]:
    """Relax the string; cut it at each minimum that it passes, and give each part all images.

    Args:
        guided: The user has chosen the route, so no other is tried for the parts.
    """
    legs: list[Leg] = []
    waiting, minima = [string], [string.path[0], string.path[-1]]
    while waiting:
        string = waiting.pop()
        string.relax(max_steps, report)
        if (valley := _valley(space, string, minima)) is None:
            leg = _leg(space, string, max_steps)
            # A string that lay on a ridge finds its valley once a saddle has pulled it off.
            valley = _valley(space, string, minima)
            if valley is None and not guided:
                leg, valley = _off_the_ridge(space, leg, minima, max_steps)
                string = leg.string
            if valley is None:
                legs.append(leg)
                continue
        if len(minima) > _MOST_LEGS:
            raise ConvergenceError(
                f"The path passes more than {_MOST_LEGS} minima. If a coarse mesh pins an "
                "interface, refine it; otherwise ask for the path between nearer minima."
            )
        (i, x), path = valley, string.path
        minima.append(x)
        for part in (np.vstack([x, path[i + 1 :]]), np.vstack([path[:i], x])):
            if guided:
                waiting.append(String(space, part, len(path)))
            else:
                waiting.append(lowest_string(space, part[0], part[-1], len(path), report, part))
    return legs


def joined(legs: list[Leg], images: int) -> tuple[Array, Array]:
    """`images` states of the whole path, with every minimum and saddle, and their energies."""
    path = np.vstack([legs[0].string.path[:1], *(leg.string.path[1:] for leg in legs)])
    energies = np.concatenate([legs[0].string.energies[:1], *(g.string.energies[1:] for g in legs)])
    starts = np.arange(len(legs) + 1) * (images - 1)
    landmarks = np.union1d(starts, starts[:-1] + [leg.top for leg in legs])
    others = np.setdiff1d(np.arange(len(path)), landmarks)
    count = max(images - len(landmarks), 0)
    kept = np.union1d(
        landmarks, others[(2 * np.arange(count) + 1) * len(others) // (2 * count or 1)]
    )
    return path[kept], energies[kept]


def _unlike(barriers: list[float], order: list[int]) -> list[int]:
    """The first of each group of mirror images."""
    kept: list[int] = []
    for i in order:
        if all(abs(barriers[i] - barriers[j]) > _MIRRORED * abs(barriers[i]) for j in kept):
            kept.append(i)
    return kept


def _valley(space: Discretization, string: String, known: list[Array]) -> tuple[int, Array] | None:
    """An image in a dip of the energy, and the new minimum that it descends to."""
    energies = string.energies
    height = energies.max() - max(energies[0], energies[-1])
    rims = np.minimum(np.maximum.accumulate(energies), np.maximum.accumulate(energies[::-1])[::-1])
    depths = rims - energies
    for i in np.argsort(-depths, kind="stable"):
        if depths[i] <= _DIP * height:
            break
        if energies[i] > min(energies[i - 1], energies[i + 1]):
            continue
        try:
            x = lbfgs(space, string.path[i], 0.0, _DIP_STEPS).x
        except ConvergenceError:
            continue
        if _is_new(space, x, known):
            morse = classify(space, x, tol=ROUGH)
            if not morse.index and (not morse.nullity or depths[i] > _DEEP * height):
                return int(i), x
    return None


def _is_new(space: Discretization, x: Array, known: list[Array]) -> bool:
    span = space.metric.norm(known[1] - known[0]) / 2
    return all(space.metric.norm(x - other) > _DISTINCT * span for other in known)


def _off_the_ridge(
    space: Discretization, leg: Leg, known: list[Array], max_steps: int
) -> tuple[Leg, tuple[int, Array] | None]:
    """The leg, or one over a lower saddle on the same ridge, and any new minimum on the way.

    A mesh can pin a string on the flat top of a ridge, which is a saddle of index 2.
    """
    path = leg.string.path
    for x in _lower_points(space, leg):
        morse = classify(space, x, tol=ROUGH)
        if not morse.index + morse.unresolved and _is_new(space, x, known):
            return leg, (leg.top, x)
        if morse.index == 1:
            for string in strings_along(
                space, [guided_path(space, path[0], x, path[-1])], len(path)
            ):
                lower = _leg(space, string, max_steps, x)
                if (valley := _valley(space, string, known)) or not lower.trouble:
                    return lower, valley
    return leg, None


def _lower_points(space: Discretization, leg: Leg) -> Iterator[Array]:
    """The critical points that searches along the unresolved modes of a leg's saddle reach."""
    if leg.saddle.index != 1 or not leg.saddle.unresolved:
        return
    saddle = accept(space, Iterate(leg.string.path[leg.top], math.nan, 0))
    saddle = saddle.classified(space, tol=ROUGH)
    morse = saddle.spectrum
    for direction in directions(
        space, morse.values[morse.index :][: morse.nullity], morse.null_modes
    ):
        if search := sideways(space, saddle, direction):
            with suppress(ConvergenceError):
                yield search.run(space).x


def _leg(space: Discretization, string: String, max_steps: int, near: Array | None = None) -> Leg:
    """The leg over the saddle that is `near` a state, by default the string's highest image."""
    top = int(np.argmax(string.energies))
    if top in (0, len(string.path) - 1):
        raise ConvergenceError("The path has no barrier between its images; raise images.")
    start = string.path[top] if near is None else near
    run = AdaptiveRun(space, start, Plan(space.problem), "transition")
    saddle = settle_saddle(run, 1, max_steps, near=True)
    top = 1 + int(np.argmin([space.metric.norm(x - run.x) for x in string.path[1:-1]]))
    string.anchor(top, run.x)
    trouble = ""
    if not string.relax(max_steps):
        trouble = (
            f"The path has not settled in max_steps={max_steps} iterations. Raise max_steps or "
            "images, or give a guess."
        )
    elif string.energies.max() - saddle.energy > _OVERSHOOT * (saddle.energy - string.energies[0]):
        trouble = (
            "The path rises above the saddle that was found on it, so its images are too far "
            "apart. Raise images, or give a guess."
        )
    return Leg(space, string, top, saddle, trouble)
