"""The one Newton method: PETSc's SNES on any discretization, with deflation.

Deflation follows Farrell, Birkisson and Funke, "Deflation techniques for finding distinct
solutions of nonlinear partial differential equations".
"""

import math
from collections.abc import Sequence
from typing import Any, Protocol

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..adaptivity.loop import Iterate
from ..discretization.metric import Metric
from ..discretization.operators import Shell
from ..discretization.options import Options
from ..discretization.solvers import Solve
from ..errors import ConvergenceError
from ..parallel import Array, dot

# Below this relative residual steps are only limited in length. A line search would creep there
# along nearly flat modes, where the residual must rise before it falls.
_LOCAL = 1e-4
_RUNAWAY = " The iterates run away while the force fades."
_REASON = PETSc.SNES.ConvergedReason


class System(Protocol):
    """Equations that Newton's method can solve; `FiniteElements` documents the members."""

    comm: MPI.Intracomm
    options: Options

    @property
    def metric(self) -> Metric: ...
    def gradient(self, x: Array) -> Array: ...
    def linearized(self, x: Array, damping: float = 0.0) -> Solve: ...
    def norm(self, x: Array) -> float: ...
    def solved(self, x: Array, residual: float, rtol: float) -> bool: ...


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
    newton = _Newton(system, guess, known)
    local = newton.run("bt", max(rtol, _LOCAL), min(max_steps, 40))
    if local and newton.run("none", rtol, min(5 * max_steps, 150), local=True):
        return newton.iterate()
    if persist:
        newton.x, newton.trouble = guess, ""
        if newton.run("none", rtol, max_steps):
            return newton.iterate()
    raise ConvergenceError(
        f"Newton's method did not converge: its least residual in {newton.steps} steps was "
        f"{newton.best[0]:.1e}. There may be no {'other ' * bool(len(known))}solution near this "
        f"guess; try another one, or search_extension.{newton.trouble}",
        newton.best[1],
    )


def nearby_root(system: System, x: Array, rtol: float, reach: float) -> Iterate | None:
    """The root that Newton's method finds within the distance `reach` of `x`, if it does."""
    try:
        root = find_root(system, x, rtol, max_steps=30, persist=False)
    except ConvergenceError:
        return None
    return root if system.metric.norm(root.x - x) <= reach else None


class _Newton:
    """SNES sees the residual scaled so that its length is the deflated dual norm."""

    _at: Array
    _residual: float

    def __init__(self, system: System, guess: Array, known: Sequence[Array]) -> None:
        self._system, self._known = system, known
        self.x, self.steps, self.trouble = guess, 0, ""
        self._strides: list[tuple[float, float]] = []
        self._evaluate(guess)
        self.best = (self._residual, guess)
        self._scale = max([system.norm(x) for x in (guess, *known)]) or self._residual
        self._ranges = [system.norm(root) or self._scale for root in known]

    def iterate(self) -> Iterate:
        """The current state; rounding noise around a zero solution is removed."""
        system, zero = self._system, np.zeros_like(self.x)
        if system.norm(self.x) < 1e-9 * self._scale and not system.metric.dual_norm(
            system.gradient(zero)
        ):
            return Iterate(zero, 0.0, self.steps)
        return Iterate(self.x, self._residual, self.steps)

    def run(self, line_search: str, rtol: float, max_steps: int, local: bool = False) -> bool:
        """Iterate from `x`, more gently if it is `local`, and tell whether `rtol` was met."""
        comm, self._rtol, self._local = self._system.comm, rtol, local
        self._previous, self._holding = math.inf, False
        self._evaluate(self.x)
        if self._converged():
            return True
        product, inverse = Shell(lambda _: self._scaled), Shell(self._step)
        jacobian = product.matrix(comm, len(self.x))
        x, residual = jacobian.createVecs()
        x.array_w[:] = self.x
        snes = PETSc.SNES().create(comm)
        snes.setFunction(self._function, residual)
        # The step solves J y = F exactly, and the line search multiplies J by nothing else.
        snes.setJacobian(lambda *_: None, jacobian)
        snes.setConvergenceTest(self._test)
        snes.setTolerances(stol=0.0, max_it=max_steps)
        snes.getLineSearch().setType(line_search)
        snes.getLineSearch().setTolerances(1e-3, 1.0, 1e-8, 1e-15, 1e-8, 10)
        if self._system.options.only("snes_").values:
            with self._system.options.only("snes_").applied(snes):
                snes.setUp()
        snes.ksp.setType("preonly")
        inverse.precondition(snes.ksp)
        self._failure: BaseException | None = None
        snes.solve(None, x)
        self.steps += snes.getIterationNumber()
        self.x, reason = x.array_r.copy(), snes.getConvergedReason()
        snes.destroy()
        if self._failure is not None:
            raise self._failure
        self._evaluate(self.x)
        return bool(reason > 0 and self._converged())

    def _evaluate(self, x: Array) -> None:
        if hasattr(self, "_at") and self._system.comm.allreduce(
            np.array_equal(x, self._at), MPI.LAND
        ):
            return
        self._at = x.copy()
        with np.errstate(all="ignore"):
            self._gradient = self._system.gradient(self._at)
            self._length = math.sqrt(dot(self._system.comm, self._gradient, self._gradient))
        finite = self._length < 1e140
        self._residual = self._system.metric.dual_norm(self._gradient) if finite else math.inf

    def _deflation(self) -> tuple[float, Array]:
        """The factor ∏ (1 + (range / distance)²) over known roots, and its logarithm's gradient."""
        factor, slope, metric = 1.0, np.zeros_like(self._at), self._system.metric
        for root, reach in zip(self._known, self._ranges, strict=True):
            away = metric.matrix @ (self._at - root)
            squared = max(dot(metric.comm, away, self._at - root), 1e-30 * reach**2)
            factor *= 1 + reach**2 / squared
            slope -= 2 * reach**2 / (squared * (squared + reach**2)) * away
        return factor, slope

    def _function(self, _: Any, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._evaluate(x.array_r)
        if math.isinf(self._residual):
            out.set(math.inf)
        else:
            size = self._deflation()[0] * self._residual
            out.array_w[:] = self._gradient * (size / (self._length or 1.0))

    def _step(self, scaled: Array) -> Array:
        system, self._scaled = self._system, scaled.copy()
        try:
            step = system.linearized(self._at, self._damping())(self._gradient)
        except (Exception, KeyboardInterrupt) as error:
            # An exception must not cross PETSc; a step of NaN ends the iteration instead.
            self.trouble = f" {error}"
            self._failure = None if isinstance(error, ConvergenceError) else error
            return np.full_like(scaled, np.nan)
        if len(self._known):
            step = step / (1 + dot(system.comm, self._deflation()[1], step))
        longest = (0.1 if self._local else 0.5) * max(system.metric.norm(self._at), self._scale)
        self._strides.append(
            (min(length := system.metric.norm(step), longest), system.norm(self._at))
        )
        return step * min(1.0, longest / (length or 1.0))

    def _damping(self) -> float:
        """After a slide along a nearly flat mode, hold that mode still until the others are solved.

        Until then their residual swamps its curvature, and the next slide would go astray.
        """
        rose, fell = self._residual > self._previous, self._residual < 0.3 * self._previous
        self._holding = self._local and (fell if self._holding else rose)
        self._previous = self._residual
        return 1e-3 * self._holding

    def _test(self, snes: PETSc.SNES, steps: int, _: Any) -> int:
        if self._converged():
            return _REASON.CONVERGED_FNORM_ABS
        if self.trouble is _RUNAWAY or not self._residual < 1e12 * self._scale + self.best[0]:
            return _REASON.DIVERGED_DTOL
        return _REASON.DIVERGED_MAX_IT if steps >= snes.max_it else _REASON.ITERATING

    def _runs_away(self) -> bool:
        """Whether steps of one length carry u ever further, where a force only fades."""
        steps, sizes = np.transpose(self._strides[-5:] or [(0.0, 0.0)])
        steady = len(steps) == 5 and (steps[1:] > 0.9 * steps[:-1]).all()
        return bool(steady and (np.diff(sizes) > 0).all() and steps[-1] > 1e-2 * sizes[-1])

    def _converged(self) -> bool:
        x, system = self._at, self._system
        for root, reach in zip(self._known, self._ranges, strict=True):
            if system.metric.norm(x - root) <= 1e-3 * reach:
                return False
        if self._residual < self.best[0]:
            self.best = (self._residual, x)
        small = self._residual <= 1e-15 * self._scale or system.solved(
            x, self._residual, self._rtol
        )
        if small and self._runs_away():
            self.trouble = _RUNAWAY
            return False
        return small
