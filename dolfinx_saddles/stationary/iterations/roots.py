"""The one Newton method: PETSc's SNES on any system, with deflation.

Deflation follows Farrell, Birkisson and Funke, "Deflation techniques for finding distinct
solutions of nonlinear partial differential equations".
"""

import math
from collections.abc import Sequence
from enum import Enum
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ...adaptivity.record import Iterate
from ...algebra.callbacks import call_petsc, callback
from ...algebra.operators import Shell
from ...discretization.protocol import Discretization, System
from ...discretization.states import shortened
from ...support.errors import ConvergenceError
from ...support.parallel import Array, dot

# States within this share of a known root's size are that root.
KNOWN = 1e-3
# Newton's method goes to this share of the residual that an adaptive run asks for: one more step
# costs little, and sharpens the eigenvalues near zero.
SHARPER = 1e-2

# Below this relative residual steps are only limited in length. A line search would creep there
# along nearly flat modes, where the residual must rise before it falls.
_LOCAL = 1e-4
# A line search that has not come near in so many steps is stuck in a minimum of the residual;
# slides along a flat mode may take longer.
_SEARCH_STEPS, _LOCAL_STEPS = 40, 150
# A root that is said to be near needs no more steps than this.
_NEARBY_STEPS = 30
# A way is flat if the energy changes by less than this share of its squared length.
_FLAT = 3e-4
# The line search gives up below this share of the step, and after so many trials.
_SHORTEST, _MOST_TRIALS = 1e-3, 10
# As shares of the size of the guess: a state that is rounding noise around zero, a residual that
# is zero even there, and one that has diverged.
_NOISE, _ZERO, _DIVERGED = 1e-9, 1e-15, 1e12
# Beyond this the square of a residual's length overflows.
_OVERFLOW = 1e140
# This much of the metric holds a nearly flat mode still, until the residual falls more slowly.
_HOLD, _FALLING = 1e-3, 0.3
# So many steps that hardly shorten, each over this share of a growing state, are running away.
_WATCHED, _STEADY, _FAR = 5, 0.9, 1e-2
# Not so if the last left only this share of the residual: they were short of a root that is far.
_COLLAPSED = 1e-4


class Stop(Enum):
    """Why Newton's method ended; each value adds to the message."""

    SOLVED = "It is solved."
    STEP_LIMIT = "It was still moving at its limit of steps."
    STALLED = "No step lowers the residual."
    DIVERGED = "The iterates diverged."
    RUNAWAY = "The iterates run away while the force fades."
    SINGULAR = "A linear solve failed."


class _Phase(NamedTuple):
    """SNES's line search, the longest step as a share of the state, and whether flat modes wait."""

    line_search: str
    reach: float
    holds: bool


_SEARCHING = _Phase("bt", 0.5, holds=False)
_FINISHING = _Phase("none", 0.1, holds=True)
_ROAMING = _Phase("none", 0.5, holds=False)


def find_root(
    system: System,
    guess: Array,
    rtol: float = 0.0,
    *,
    known: Sequence[Array] = (),
    max_steps: int = 100,
    persist: bool = True,
) -> Iterate:
    """A root other than the `known` ones.

    A line search comes first. It ends in local minima of the residual, so if it fails and
    `persist` is set, steps that are only limited in length start again from the guess.
    """
    guess = system.retracted(guess)
    newton = _Newton(system, guess, known)
    stop = newton.run(_SEARCHING, guess, max(rtol, _LOCAL), min(max_steps, _SEARCH_STEPS))
    if stop is Stop.SOLVED:
        stop = newton.run(_FINISHING, newton.x, rtol, min(5 * max_steps, _LOCAL_STEPS))
    if stop is not Stop.SOLVED and persist:
        stop = newton.run(_ROAMING, guess, rtol, max_steps)
    if stop is Stop.SOLVED:
        return newton.iterate()
    raise ConvergenceError(
        f"Newton's method did not converge: its least residual in {newton.steps} steps was "
        f"{newton.least:.1e}. {newton.error if stop is Stop.SINGULAR else stop.value} There may be "
        f"no {'other ' * bool(len(known))}solution near this guess; try another one, or "
        "search_extension.",
        newton.best,
    )


def nearby_root(system: System, x: Array, rtol: float, reach: float) -> Iterate | None:
    """The root that Newton's method finds within the distance `reach` of `x`, if it does."""
    try:
        root = find_root(system, x, rtol, max_steps=_NEARBY_STEPS, persist=False)
    except ConvergenceError:
        return None
    return root if system.metric.norm(root.x - x) <= reach else None


def level_root(space: Discretization, x: Array, rtol: float, reach: float) -> Iterate | None:
    """The same, or one further away at all but the same energy: on a family of solutions, the
    mesh decides where the roots are.
    """
    if (root := nearby_root(space, x, rtol, math.inf)) is None:
        return None
    distance = space.metric.norm(root.x - x)
    if distance <= reach or abs(space.energy(root.x) - space.energy(x)) <= _FLAT * distance**2:
        return root
    return None


class _Deflation:
    """The factor ∏ (1 + (size / distance)²) over known roots; the origin has the size `scale`."""

    def __init__(self, system: System, known: Sequence[Array], scale: float) -> None:
        self._metric = system.metric
        sizes = [size if (size := system.norm(root)) > KNOWN * scale else scale for root in known]
        self._roots = list(zip(known, sizes, strict=True))

    def __call__(self, x: Array) -> tuple[float, Array]:
        """The factor, and its logarithm's gradient."""
        factor, slope = 1.0, np.zeros_like(x)
        for root, size in self._roots:
            away = self._metric.matrix @ (x - root)
            squared = max(dot(self._metric.comm, away, x - root), (_ZERO * size) ** 2)
            factor *= 1 + size**2 / squared
            slope -= 2 * size**2 / (squared * (squared + size**2)) * away
        return factor, slope

    def knows(self, x: Array) -> bool:
        return any(self._metric.norm(x - root) <= KNOWN * size for root, size in self._roots)


class _Newton:
    """SNES sees the residual scaled so that its length is the deflated dual norm."""

    def __init__(self, system: System, guess: Array, known: Sequence[Array]) -> None:
        self._system, self._deflates = system, len(known) > 0
        self.x, self._given, self.steps = guess, guess, 0
        self._gradient, self._length, self._residual = self._evaluated(guess)
        self.best, self.least = guess, self._residual
        self.error: ConvergenceError | None = None
        self._scale = max(system.norm(x) for x in (guess, *known)) or self._residual
        self._deflation = _Deflation(system, known, self._scale)
        self._strides: list[tuple[float, float]] = []
        self._phase, self._previous, self._holding = _SEARCHING, math.inf, False

    def iterate(self) -> Iterate:
        """The current state; rounding noise around a zero solution is removed."""
        system, zero = self._system, np.zeros_like(self.x)
        faint = system.norm(self.x) < _NOISE * self._scale
        if faint and not system.metric.dual_norm(system.gradient(zero)):
            return Iterate(zero, 0.0, self.steps)
        return Iterate(self.x, self._residual, self.steps)

    def run(self, phase: _Phase, start: Array, rtol: float, max_steps: int) -> Stop:
        """Iterate from `start` until there is a reason to stop."""
        self._phase, self._previous, self._holding, self.error = phase, math.inf, False, None
        self._move(start)
        if stop := self._verdict(rtol):
            return stop

        def test(snes: PETSc.SNES, steps: int, _: Any) -> int:
            nonlocal stop
            if self.x is not self._given:
                # SNES goes on from the state, and not from the end of its step.
                snes.getSolution().array_w[:] = self._given = self.x
            stop = self._verdict(rtol) or (Stop.STEP_LIMIT if steps >= snes.max_it else None)
            return PETSc.SNES.ConvergedReason.CONVERGED_ITS if stop else 0

        self._solve(test, max_steps)
        return Stop.SINGULAR if self.error else stop or self._verdict(rtol) or Stop.STALLED

    def _solve(self, test: Any, max_steps: int) -> None:
        comm, options = self._system.comm, self._system.options.only("snes_")
        # The step solves J y = F exactly, and the line search multiplies J by nothing else.
        product, inverse = Shell(lambda _: residual.array_r), Shell(self._step)
        jacobian = product.matrix(comm, len(self.x))
        x, residual = jacobian.createVecs()
        x.array_w[:] = self.x
        snes = PETSc.SNES().create(comm)
        snes.setFunction(callback(self._function, lambda _, x, out: out.set(math.inf)), residual)
        snes.setJacobian(lambda *_: None, jacobian)
        snes.setConvergenceTest(
            callback(test, lambda *_: PETSc.SNES.ConvergedReason.DIVERGED_INNER)
        )
        snes.setTolerances(stol=0.0, max_it=max_steps)
        snes.getLineSearch().setType(self._phase.line_search)
        snes.getLineSearch().setTolerances(_SHORTEST, 1.0, 1e-8, 1e-15, 1e-8, _MOST_TRIALS)
        if options.values:
            with options.applied(snes):
                snes.setUp()
        snes.ksp.setType("preonly")
        inverse.precondition(snes.ksp)
        call_petsc(snes.solve, None, x)
        self.steps += snes.getIterationNumber()
        self._move(x.array_r)
        snes.destroy()

    def _evaluated(self, x: Array) -> tuple[Array, float, float]:
        gradient = self._system.gradient(x)
        length = math.sqrt(dot(self._system.comm, gradient, gradient))
        dual = self._system.metric.dual_norm(gradient) if length < _OVERFLOW else math.inf
        return gradient, length, dual

    def _move(self, x: Array) -> None:
        if not self._system.comm.allreduce(np.array_equal(x, self._given), MPI.LAND):
            self._given = x.copy()
            self.x = self._system.retracted(self._given)
            self._gradient, self._length, self._residual = self._evaluated(self.x)

    def _function(self, _: Any, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._move(x.array_r)
        if math.isinf(self._residual):
            out.set(math.inf)
        else:
            size = self._deflation(self.x)[0] * self._residual
            out.array_w[:] = self._gradient * (size / (self._length or 1.0))

    def _step(self, scaled: Array) -> Array:
        system = self._system
        try:
            step = system.linearized(self.x, self._damping())(self._gradient)
        except ConvergenceError as error:
            # A step of NaN ends the iteration.
            self.error = error.with_traceback(None)
            return np.full_like(scaled, np.nan)
        if self._deflates:
            step = step / (1 + dot(system.comm, self._deflation(self.x)[1], step))
        longest = self._phase.reach * max(system.metric.norm(self.x), self._scale)
        length = system.metric.norm(step)
        self._strides.append((min(length, longest), system.norm(self.x)))
        return -shortened(system, self.x, -step * min(1.0, longest / (length or 1.0)))

    def _damping(self) -> float:
        """After a slide along a nearly flat mode, hold that mode still until the others are solved.

        Until then their residual swamps its curvature, and the next slide would go astray.
        """
        rose, fell = self._residual > self._previous, self._residual < _FALLING * self._previous
        self._holding = self._phase.holds and (fell if self._holding else rose)
        self._previous = self._residual
        return _HOLD * self._holding

    def _verdict(self, rtol: float) -> Stop | None:
        residual = self._residual
        if not residual < _DIVERGED * self._scale + self.least and residual:
            return Stop.DIVERGED
        if self._deflation.knows(self.x):
            return None
        if residual < self.least:
            self.best, self.least = self.x, residual
        if residual <= _ZERO * self._scale or self._system.solved(self.x, residual, rtol):
            return Stop.RUNAWAY if self._runs_away() else Stop.SOLVED
        return None

    def _runs_away(self) -> bool:
        """Whether steps of one length carry u ever further, where a force only fades."""
        if len(self._strides) < _WATCHED or self._residual < _COLLAPSED * self._previous:
            return False
        steps, sizes = np.transpose(self._strides[-_WATCHED:])
        steady = (steps[1:] > _STEADY * steps[:-1]).all()
        return bool(steady and (np.diff(sizes) > 0).all() and steps[-1] > _FAR * sizes[-1])
