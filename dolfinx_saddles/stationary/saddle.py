"""A critical point of a chosen Morse index."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..adaptivity.loop import AdaptiveRun, Method
from ..adaptivity.modes import resolving
from ..adaptivity.plan import Plan, UnreachableError
from ..adaptivity.record import Iterate
from ..algebra.options import Options
from ..discretization import discretize_about
from ..discretization.protocol import Discretization
from ..discretization.states import noise
from ..energy.problem import Problem
from ..geometry.fields import Field
from ..results import CriticalPoint
from ..support.errors import ConvergenceError, guarded, integer
from ..support.parallel import Array, dot
from .acceptance import solve_adaptively
from .iterations.descent import lbfgs
from .iterations.dynamics import saddle_dynamics
from .iterations.rays import departure
from .iterations.roots import SHARPER, nearby_root
from .minimize import local_minimum
from .morse import MOST_LISTED, ROUGH, Morse, classify

# Each attempt changes the index by one or more, from a point that symmetry or chance led to.
_ATTEMPTS = 6
# Newton's method may move a saddle by this share of its size when the mesh is refined; and by the
# second from the top of a path, which may lie far along a flat barrier.
_REFINED, _ON_A_PATH = 0.3, 2.0
# The search for a minimum may take this multiple of `max_steps`.
_DESCENT_STEPS = 5


@guarded
@resolving
def saddle(
    problem: Problem,
    guess: Field,
    index: int,
    *,
    spectral: int | None = None,
    tol: float | None = None,
    max_cells: int | None = None,
    theta: float | None = None,
    uniform: bool = False,
    cell_limit: int | None = None,
    max_steps: int = 300,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "saddle_",
) -> CriticalPoint:
    """A critical point with this Morse index, by saddle dynamics from `guess`. Collective.

    Index 0 gives a local minimum, as `minimize` does. The options are those of `minimax`.

    Raises:
        ConvergenceError: If no point is reached, or only points of another index.
    """
    index, max_steps = integer("index", index, 0), integer("max_steps", max_steps)
    plan = Plan(problem, tol, max_cells, theta, uniform, cell_limit)
    options = Options.read(petsc_options_prefix, petsc_options)
    space, x = discretize_about(problem, guess, "guess", options, spectral)
    run = AdaptiveRun(space.fitted(x), x, plan, "saddle", recentre=True)
    if not index:
        return local_minimum(run, _DESCENT_STEPS * max_steps)
    if index >= min(space.hessian(x).size, MOST_LISTED):
        raise ValueError(f"index={index} must be below {MOST_LISTED} and the number of unknowns.")
    try:
        return settle_saddle(run, index, max_steps)
    except ConvergenceError as error:
        # A guess far from all wells gives the searches from its minimum too large a scale.
        below = None if isinstance(error, UnreachableError) else _below(space.fitted(x), x)
        if below is None:
            raise
        near, x = discretize_about(problem, space.function(below.x), "guess", options, spectral)
        if np.abs(near.origin - space.origin).max() <= near.amplitude:
            raise
    run = AdaptiveRun(near.fitted(x), x, plan, "saddle", recentre=True)
    return settle_saddle(run, index, max_steps)


def settle_saddle(
    run: AdaptiveRun, index: int, max_steps: int, *, near: bool = False
) -> CriticalPoint:
    """Take a run's state to a point whose index has been verified on the last mesh.

    Args:
        near: The state is known to be at such a point. Newton's method then comes first, and
            an eigenvalue too small to have a sign may count as negative.
    """
    for known in (near, False):
        method = _Saddle(index, max_steps, _ON_A_PATH if near else _REFINED, verified=known)
        solution = solve_adaptively(run, method)
        morse = solution.spectrum
        if morse.index <= index <= morse.index + morse.nullity * near:
            return solution.result(run.space, run.rows)
    raise ConvergenceError(
        f"The dynamics end at a point of index {morse.index} and nullity {morse.nullity}, not of "
        f"index {index}. Try another guess, or a finer mesh.",
        solution.result(run.space, run.rows),
    )


class _Saddle(Method):
    """The dynamics until the index is right, and Newton's method on the meshes after that."""

    def __init__(self, index: int, max_steps: int, reach: float, *, verified: bool) -> None:
        self._index, self._max_steps, self._reach, self._verified = (
            index,
            max_steps,
            reach,
            verified,
        )

    def solve(self, space: Discretization, x: Array, rtol: float) -> Iterate:
        rtol, reach = SHARPER * rtol, self._reach * space.metric.norm(x)
        if self._verified and (near := nearby_root(space, x, rtol, reach)):
            return near
        try:
            root = self._climb(space, [_Start(x, 0.0, None)], rtol)
        except ConvergenceError:
            # From the wrong side of a minimum the climb leads away from every saddle.
            if (below := _below(space, x)) is None:
                raise
            root = below
        for attempt in range(1, _ATTEMPTS + 1):
            morse = classify(space, root.x, k=self._index + 1, tol=ROUGH)
            # A coarse mesh may not yet tell the sign of a small eigenvalue.
            self._verified = morse.index <= self._index <= morse.index + morse.nullity * bool(rtol)
            if self._verified or attempt == _ATTEMPTS:
                break
            further = self._climb(space, self._departures(space, root.x, morse, attempt), rtol)
            root = further._replace(steps=root.steps + further.steps)
        return root

    def _departures(
        self, space: Discretization, x: Array, morse: Morse, seed: int
    ) -> list["_Start"]:
        """Either way along the modes that bend wrongly, in a direction with no symmetry."""
        low, high = sorted((morse.index, self._index))
        wrong = morse.modes[low : high + morse.nullity * (low == morse.index)]
        weights = dot(space.comm, wrong, space.mass @ noise(space, seed))
        direction, modes = weights / np.abs(weights).max() @ wrong, morse.modes[: self._index + 1]
        return [_Start(*departure(space, x, sign * direction), modes) for sign in (1, -1)]

    def _climb(self, space: Discretization, starts: list["_Start"], rtol: float) -> Iterate:
        """The point that the first of the starts to reach one reaches."""
        (x, amplitude, modes), *others = starts
        try:
            return saddle_dynamics(
                space,
                x,
                self._index,
                rtol,
                modes=modes,
                amplitude=amplitude,
                max_steps=self._max_steps,
            )
        except ConvergenceError:
            if not others:
                raise
        return self._climb(space, others, rtol)


class _Start(NamedTuple):
    x: Array
    amplitude: float
    modes: Array | None


def _below(space: Discretization, x: Array) -> Iterate | None:
    """The minimum that `x` descends to, or else the critical point that Newton's method finds."""
    with suppress(ConvergenceError):
        return lbfgs(space, x, 0.0)
    return nearby_root(space, x, 0.0, math.inf)
