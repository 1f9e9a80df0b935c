"""A critical point of a chosen Morse index."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..adaptivity.estimate import Estimator
from ..adaptivity.loop import AdaptiveRun, Iterate, Method
from ..adaptivity.plan import Plan
from ..discretization.elements import FiniteElements
from ..discretization.options import Options
from ..errors import ConvergenceError, guarded, integer
from ..fields import Field
from ..parallel import Array, dot
from ..problem import Problem
from ..results import CriticalPoint
from .descent import minimise
from .dynamics import climb, departure
from .morse import Morse, classify
from .roots import nearby_root

# Each attempt changes the index by one or more, from a point that symmetry or chance led to.
_ATTEMPTS = 6


@guarded
def saddle(
    problem: Problem,
    guess: Field,
    index: int,
    *,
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

    Index 0 gives a local minimum. The options are those of `minimax`.

    Raises:
        ConvergenceError: If no point is reached, or only points of another index.
    """
    index, plan = (
        integer("index", index, 0),
        Plan(problem, tol, max_cells, theta, uniform, cell_limit),
    )
    space = FiniteElements(problem, Options.read(petsc_options_prefix, petsc_options))
    if index >= min(space.size - len(space.held), 200):
        raise ValueError(f"index={index} must be below 200, and below the number of unknowns.")
    x = space.state(guess, "guess")
    space.require_finite(x, "the guess")
    space.fit_metric(x)
    return settle_saddle(
        AdaptiveRun(space, x, plan, "saddle"), index, integer("max_steps", max_steps)
    )


def settle_saddle(
    run: AdaptiveRun, index: int, max_steps: int, *, near: bool = False
) -> CriticalPoint:
    """Take a run's state to a point whose index has been verified on the last mesh.

    Args:
        near: The state is known to be at such a point. Newton's method then comes first, and
            an eigenvalue too small to have a sign may count as negative.
    """
    method = _Saddle(index, max_steps)
    if near:
        # The top of a flat barrier may lie far along it.
        method.verified, method.reach = True, 2.0
    for _ in range(2):
        run.converge(method)
        morse = classify(run)
        if morse.index <= index <= morse.index + morse.nullity * near:
            return morse.of(run)
        method.verified = False
    raise ConvergenceError(
        f"The dynamics end at a point of index {morse.index} and nullity {morse.nullity}, not of "
        f"index {index}. Try another guess, or a finer mesh.",
        morse.of(run),
    )


class _Saddle(Method):
    """The dynamics until the index is right, and Newton's method on the meshes after that."""

    def __init__(self, index: int, max_steps: int) -> None:
        self._index, self._max_steps, self.verified = index, max_steps, False
        self.reach = 0.3

    def solve(self, space: FiniteElements, x: Array, rtol: float, estimator: Estimator) -> Iterate:
        # One more Newton step costs little, and sharpens eigenvalues near zero.
        rtol *= 1e-2
        if self.verified and (
            near := nearby_root(space, x, rtol, self.reach * space.metric.norm(x))
        ):
            return near
        steps, root = 0, None
        starts = [_Start(x, 0.0, None)]
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                root = self._climb(space, starts, rtol)
            except ConvergenceError:
                # From the wrong side of a minimum the climb leads away from every saddle.
                if root is not None or not self._index or (root := _below(space, x)) is None:
                    raise
            steps += root.steps
            morse = Morse(space, root.x, k=self._index + 1, estimator=estimator, tol=1e-3)
            # A coarse mesh may not yet tell the sign of a small eigenvalue.
            self.verified = morse.index <= self._index <= morse.index + morse.nullity * bool(rtol)
            if self.verified:
                break
            # Leave along the modes that bend the wrong way, in a direction with no symmetry.
            low, high = sorted((morse.index, self._index))
            wrong = morse.modes[low : high + morse.nullity * (low == morse.index)]
            weights = dot(space.comm, wrong, space.mass @ space.noise(attempt))
            direction, modes = (
                weights / np.abs(weights).max() @ wrong,
                morse.modes[: self._index + 1],
            )
            starts = [_Start(*departure(space, root.x, s * direction), modes) for s in (1, -1)]
        assert root is not None
        return root._replace(steps=steps)

    def _climb(self, space: FiniteElements, starts: list["_Start"], rtol: float) -> Iterate:
        """The point that the first of the starts to reach one reaches."""
        x, amplitude, modes = starts[0]
        try:
            return climb(
                space,
                x,
                self._index,
                rtol,
                modes=modes,
                amplitude=amplitude,
                max_steps=self._max_steps,
            )
        except ConvergenceError:
            if len(starts) == 1:
                raise
        return self._climb(space, starts[1:], rtol)


class _Start(NamedTuple):
    x: Array
    amplitude: float
    modes: Array | None


def _below(space: FiniteElements, x: Array) -> Iterate | None:
    """The minimum that `x` descends to, or else the critical point that Newton's method finds."""
    with suppress(ConvergenceError):
        return minimise(space, x, 0.0, 500)
    return nearby_root(space, x, 0.0, math.inf)
