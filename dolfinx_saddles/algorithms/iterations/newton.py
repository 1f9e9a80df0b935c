"""The damped Newton method for any system, with deflation. Everything here is collective.

The iteration x ← x - t F'(x)⁻¹ F(x) is written out, and not left to PETSc's SNES: its line search
lowers the dual norm of the residual, which does not depend on the mesh, and each iterate is
retracted to the constraints. SNES has neither. For the line search see Dennis and Schnabel,
"Numerical methods for unconstrained optimization and nonlinear equations", section 6.3. Deflation
follows Farrell, Birkisson and Funke, "Deflation techniques for finding distinct solutions of
nonlinear partial differential equations".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ...core.functional import Functional, System
from ...core.states import admissible_step, vanishes_at_zero
from ...support.errors import ConvergenceError
from ...support.parallel import Array, dot
from ...support.progress import log_fallback
from ..history import Iterate

# States within this fraction of a known root's norm are that root.
KNOWN = 1e-3
# Newton's method goes to this fraction of the residual that an adaptive run asks for: one more
# step costs little, and improves the eigenvalues near zero.
SHARPER = 1e-2
# Beyond this length of a residual, its dual norm overflows.
_OVERFLOW = 1e140


@dataclass(frozen=True)
class NewtonOptions:
    """The tuning constants of Newton's method. Lengths are relative to the state's norm.

    Attributes:
        max_step: The longest step.
        armijo: The constant of the condition of sufficient decrease.
        min_damping: The line search gives up at this t.
        damped_steps: A line search that needs more steps is stuck in a minimum of the residual.
        local_residual: Below this relative residual there is no line search. It would creep along
            nearly flat modes, where the residual must rise before it falls.
        local_max_step: The longest step from there on.
        local_steps: The limit on those steps.
        shift: After a step that raises the residual, the Jacobian gets this multiple of the
            metric. That keeps a flat mode still while the stiff ones are solved for.
        shift_contraction: The shift stays while the residual falls by this factor.
        nearby_steps: The limit on steps to a root that is said to be near.
        flat: Two roots lie on one family if their energies differ by this multiple of their
            squared distance at most.
        noise: A root below this fraction of the guess is rounding noise around zero.
        negligible: A guess below this fraction of its residual counts as zero.
        zero_residual: A residual below this fraction of the guess is zero, even at x = 0.
        divergence: A residual of this multiple of the guess has diverged.
        runaway_steps: The number of last steps that the test for a runaway examines. It detects a
            residual that is small only because F fades at infinity, as exp(-u) does.
        runaway_ratio: In a runaway each of those steps enlarges the state, and has at least this
            fraction of the length of the one before.
        runaway_length: The least length of the last step of a runaway.
        runaway_contraction: A last step that reduces the residual by this factor ends at a root.
    """

    max_step: float = 0.5
    armijo: float = 1e-4
    min_damping: float = 1e-3
    damped_steps: int = 40
    local_residual: float = 1e-4
    local_max_step: float = 0.1
    local_steps: int = 150
    shift: float = 1e-3
    shift_contraction: float = 0.3
    nearby_steps: int = 30
    flat: float = 3e-4
    noise: float = 1e-9
    negligible: float = 1e-4
    zero_residual: float = 1e-15
    divergence: float = 1e12
    runaway_steps: int = 5
    runaway_ratio: float = 0.9
    runaway_length: float = 1e-2
    runaway_contraction: float = 1e-4


OPTIONS = NewtonOptions()


def find_root(
    system: System,
    guess: Array,
    rtol: float = 0.0,
    *,
    known: Sequence[Array] = (),
    max_steps: int = 100,
    persist: bool = True,
) -> Iterate:
    """A root other than the `known` ones, to the relative residual `rtol` or solver precision.

    Damped steps reduce the residual to `local_residual`, and then full steps of limited length go
    on.

    Args:
        max_steps: The limit on the damped steps. Five times as many local ones may follow, within
            the limits of the options.
        persist: If that fails, as in a local minimum of the residual, start again from the guess
            with up to `max_steps` undamped steps.
    """
    newton = _Newton(system, guess, known)
    first, rough = newton.point, max(rtol, OPTIONS.local_residual)
    failure = newton.run(_Phase.DAMPED, rough, min(max_steps, OPTIONS.damped_steps))
    failure = failure or newton.run(_Phase.LOCAL, rtol, min(5 * max_steps, OPTIONS.local_steps))
    if failure and persist:
        log_fallback("Newton's method without a line search")
        newton.point = first
        failure = newton.run(_Phase.UNDAMPED, rtol, max_steps)
    if not failure:
        return newton.root()
    raise ConvergenceError(
        f"Newton's method did not converge: its least residual in {newton.steps} steps was "
        f"{newton.best.residual:.1e}. {failure} There may be no {'other ' * bool(len(known))}"
        "solution near this guess; try another one, or search_extension.",
        newton.best.x,
    )


def nearby_root(
    system: System, x: Array, rtol: float, radius: float, max_steps: int = OPTIONS.nearby_steps
) -> Iterate | None:
    """The root that Newton's method finds within a distance of `x`, if it finds one."""
    try:
        root = find_root(system, x, rtol, max_steps=max_steps, persist=False)
    except ConvergenceError:
        return None
    return root if system.metric.norm(root.x - x) <= radius else None


def nearby_or_equal_energy_root(
    functional: Functional, x: Array, rtol: float, radius: float
) -> Iterate | None:
    """A root within a distance of `x`, or one further away that has nearly the energy of `x`.

    On a family of solutions, the mesh decides where the discrete roots lie.
    """
    if (root := nearby_root(functional, x, rtol, math.inf)) is None:
        return None
    if (distance := functional.metric.norm(root.x - x)) <= radius:
        return root
    change = abs(functional.value(root.x) - functional.value(x))
    return root if change <= OPTIONS.flat * distance**2 else None


class _Deflation:
    """The deflation operator m(x) = ∏ (1 + (‖r‖ / ‖x - r‖)²) over known roots r.

    Args:
        scale: Takes the place of ‖r‖ for a root at the origin.
    """

    def __init__(self, system: System, known: Sequence[Array], scale: float) -> None:
        self._metric = system.metric
        sizes = [size if (size := system.norm(root)) > KNOWN * scale else scale for root in known]
        self.roots = list(zip(known, sizes, strict=True))

    def __call__(self, x: Array) -> tuple[float, Array]:
        """m(x), and the gradient of log m."""
        factor, slope = 1.0, np.zeros_like(x)
        for root, size in self.roots:
            away = self._metric.matrix @ (x - root)
            floor = (OPTIONS.zero_residual * size) ** 2
            squared = max(dot(self._metric.comm, away, x - root), floor)
            factor *= 1 + size**2 / squared
            slope -= 2 * size**2 / (squared * (squared + size**2)) * away
        return factor, slope

    def knows(self, x: Array) -> bool:
        return any(self._metric.norm(x - root) <= KNOWN * size for root, size in self.roots)


class _Phase(Enum):
    DAMPED = auto()
    LOCAL = auto()
    UNDAMPED = auto()


class _NewtonIterate(NamedTuple):
    """A state x, F(x), and the dual norm of F(x)."""

    x: Array
    gradient: Array
    residual: float


class _Newton:
    """The iterate `point`, the `best` one so far, and the lengths of the steps between."""

    def __init__(self, system: System, guess: Array, known: Sequence[Array]) -> None:
        self._system, self.steps = system, 0
        self.point = self.best = self._evaluate(guess)
        size, residual = max(system.norm(x) for x in (self.point.x, *known)), self.point.residual
        # A guess that is zero, or only rounding, says nothing of the size of a root.
        self._scale = residual if size <= OPTIONS.negligible * residual < math.inf else size
        self._deflation = _Deflation(system, known, self._scale)
        self._lengths: list[tuple[float, float]] = []

    def run(self, phase: _Phase, rtol: float, max_steps: int) -> str:
        """Iterate from `point`. Returns why that has failed, or nothing at a root."""
        system, snes = self._system, self._system.petsc_options.values
        last = self.steps + int(snes.get("snes_max_it", max_steps))
        previous, shifted = math.inf, False
        while True:
            x, _, residual = self.point
            if "snes_monitor" in snes and system.comm.rank == 0:
                print(f"{self.steps:3} SNES Function norm {residual:.12e}", flush=True)
            if residual and not residual < OPTIONS.divergence * self._scale + self.best.residual:
                return "The iterates diverged."
            if not self._deflation.knows(x):
                self.best = self.point if residual < self.best.residual else self.best
                vanishes = residual <= OPTIONS.zero_residual * self._scale
                if vanishes or system.is_solved(x, residual, rtol):
                    fades = residual >= OPTIONS.runaway_contraction * previous and self._runs_away()
                    return "The iterates run away while the residual fades." if fades else ""
            if self.steps >= last:
                return "It was still moving at its limit of steps."
            if phase is _Phase.LOCAL:
                contracts = residual < OPTIONS.shift_contraction * previous
                shifted = contracts if shifted else residual > previous
            longest = OPTIONS.local_max_step if phase is _Phase.LOCAL else OPTIONS.max_step
            try:
                step, previous = self._step(OPTIONS.shift * shifted, longest), residual
            except ConvergenceError as error:
                return str(error)
            new = self._line_search(step) if phase is _Phase.DAMPED else self._evaluate(x + step)
            if new is None:
                return "No step lowers the residual."
            self.point, self.steps = new, self.steps + 1

    def root(self) -> Iterate:
        """The present state, without the rounding noise around a root at zero."""
        system, zero = self._system, np.zeros_like(self.point.x)
        faint = system.norm(self.point.x) < OPTIONS.noise * self._scale
        if faint and vanishes_at_zero(system, len(zero)):
            return Iterate(zero, 0.0, self.steps)
        return Iterate(self.point.x, self.point.residual, self.steps)

    def _evaluate(self, x: Array) -> _NewtonIterate:
        system = self._system
        gradient = system.gradient(x := system.retract(x))
        finite = dot(system.comm, gradient, gradient) < _OVERFLOW**2
        residual = system.residual_norm(x, gradient) if finite else math.inf
        return _NewtonIterate(x, gradient, residual)

    def _step(self, shift: float, longest: float) -> Array:
        """The Newton step for m(x) F(x), a multiple of that for F, cut to a relative length."""
        system, (x, gradient, _) = self._system, self.point
        step = system.newton_step(x, gradient, shift)
        if self._deflation.roots:
            step = step / (1 + dot(system.comm, self._deflation(x)[1], step))
        length = system.metric.norm(step)
        longest = longest * max(system.metric.norm(x), self._scale)
        self._lengths.append((min(length, longest), system.norm(x)))
        return admissible_step(system, x, -step * min(1.0, longest / (length or 1.0)))

    def _line_search(self, step: Array) -> _NewtonIterate | None:
        """Armijo's backtracking on φ(t) = ‖m F‖² at x + t step, by quadratic interpolation."""
        t, start = 1.0, self._deflation(self.point.x)[0] * self.point.residual
        while True:
            trial = self._evaluate(self.point.x + t * step)
            ratio = np.square(np.divide(self._deflation(trial.x)[0] * trial.residual, start))
            if ratio <= 1 - 2 * OPTIONS.armijo * t:
                return trial
            if t <= OPTIONS.min_damping:
                return None
            t *= np.clip(t / (ratio - 1 + 2 * t), 0.1, 0.5) if np.isfinite(ratio) else 0.5

    def _runs_away(self) -> bool:
        """Whether steps of a steady length carry the state ever further out."""
        if len(self._lengths) < OPTIONS.runaway_steps:
            return False
        steps, sizes = np.transpose(self._lengths[-OPTIONS.runaway_steps :])
        steady = (steps[1:] > OPTIONS.runaway_ratio * steps[:-1]).all()
        outward = (np.diff(sizes) > 0).all()
        return bool(steady and outward and steps[-1] > OPTIONS.runaway_length * sizes[-1])
