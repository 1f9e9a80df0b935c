"""The scalar auxiliary variable: E = ½ a(u, u) + E₁(u) - shift, and r follows √E₁."""

import math
from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ...algebra.linear import Solve
from ...discretization.protocol import Implicit, Quadratic, Split
from ...energy.formula import from_formula
from ...support.errors import ConvergenceError
from ...support.parallel import Array, dot
from .options import SAVSettings
from .schemes import Guess, Scheme, TimeLevel

# How many step sizes keep their factorisation: a controller goes back and forth among a few.
_KEPT = 4
# The share of the dissipated energy that relaxation may spend, as in Jiang, Zhang and Zhao.
_SPENT = 0.95

BELOW_SHIFT = (
    "The potential's integral has gone below its shift. If the energy is bounded below, give a "
    "larger shift; if not, the flow is blowing up."
)


class BelowShiftError(ConvergenceError):
    """E₁ has come too close to zero."""


class SplitConstants(NamedTuple):
    """E₁ = potential - stabilization/2 stabilizer + shift, which must stay above `margin`."""

    stabilization: float
    shift: float
    margin: float


class BackwardEuler(NamedTuple):
    """One backward Euler solve.

    Attributes:
        force: E₁' at the guess.
        ratio: r / √E₁, by which the solve multiplied that force.
        mu: The chemical potential that drove it.
        dissipated: The energy that the flow's mobility took.
        respond: Its linear solver.
    """

    anchor: TimeLevel
    guess: Array
    h: float
    end: TimeLevel
    force: Array
    ratio: float
    mu: Array
    dissipated: float
    respond: Solve


class SAVStep(NamedTuple):
    """A step of length `dt` from `levels` to `new`, where E₁ is `explicit`, and its solves."""

    auxiliary: "SAVSystem"
    levels: Sequence[TimeLevel]
    dt: float
    new: TimeLevel
    explicit: float
    stages: list[BackwardEuler]

    @property
    def reach(self) -> float:
        """The step over the time that its solves cover."""
        return self.dt / sum(stage.h for stage in self.stages)

    @property
    def dissipated(self) -> float:
        """The energy that the flow's mobility took."""
        return self.reach * sum(stage.dissipated for stage in self.stages)


class SolverCache:
    """The linear solvers of recent step sizes.

    Attributes:
        stabilizer: The form that the stabilization multiplies; for most energies, the L² product.
        mobility: The mobility if it depends on u or x, and then each solve needs a new solver.
        setups: How many have been set up.
    """

    def __init__(self, space: Split, settings: SAVSettings, stabilizer: Quadratic) -> None:
        self.space, self._settings, self.stabilizer, self.setups = space, settings, stabilizer, 0
        formula, density = settings.formula, space.problem.terms.density
        self.mobility = None if formula is None else from_formula(formula, density)
        self._kept: OrderedDict[tuple[float, float], Solve] = OrderedDict()
        self._constants = space.constants()
        self._weights = space.mass @ self._constants

    def at(self, h: float, stabilization: float, guess: Array) -> Solve:
        """Gives the changes over `h` that explicit parts of the chemical potential cause."""
        key = h, stabilization
        if self.mobility is not None:
            return self._solver(h, stabilization, guess)
        if key not in self._kept:
            if len(self._kept) == _KEPT:
                self._kept.popitem(last=False)
            self._kept[key] = self._solver(h, stabilization, guess)
        self._kept.move_to_end(key)
        return self._kept[key]

    def _solver(self, h: float, stabilization: float, guess: Array) -> Solve:
        settings, comm, volume = self._settings, self.space.comm, self.space.volume
        weights, constants = self._weights, self._constants
        system = Implicit(
            h * settings.mobility,
            stabilization,
            self.stabilizer,
            settings.conserved,
            settings.solver,
        )
        solve, self.setups = self.space.implicit(system, self.mobility, guess), self.setups + 1

        def conserving(forces: Array) -> Array:
            # The mean is conserved exactly; remove what rounding or an iteration has added.
            changes = solve(forces)
            return changes - dot(comm, changes, weights) / volume @ constants

        # The spectral solver leaves the constant's coefficient alone.
        return conserving if settings.conserved and settings.spectral is None else solve


class SAVSystem:
    """The energies and the solve that belong to one split."""

    def __init__(self, responses: SolverCache, offsets: SplitConstants) -> None:
        self.space, self.responses, self.offsets = responses.space, responses, offsets
        self._stabilizer = responses.stabilizer

    def explicit_energy(self, x: Array) -> float:
        """E₁."""
        energy = self.space.potential(x) - self._moved_energy(x) + self.offsets.shift
        if not math.isfinite(energy):
            raise ConvergenceError(
                "The potential is NaN or infinite: the state has left its range or blown up. Use "
                "a smaller dt, or tol."
            )
        if energy <= self.offsets.margin:
            raise BelowShiftError(BELOW_SHIFT)
        return energy

    def explicit_force(self, x: Array) -> Array:
        """E₁'."""
        force, stabilization = self.space.force(x), self.offsets.stabilization
        return force - stabilization * self._stabilizer.of(x) if stabilization else force

    def implicit(self, v: Array) -> Array:
        """a(v, ·) for a variation."""
        image, stabilization = self.space.quadratic @ v, self.offsets.stabilization
        return image + stabilization * (self._stabilizer @ v) if stabilization else image

    def solve(self, anchor: TimeLevel, guess: Array, h: float) -> BackwardEuler:
        """Backward Euler over `h`: the paper's (11)-(13), solved for the `rise` of r.

        `respond` solves its (14), once for the known part of μ and once for b.
        """
        space, comm = self.space, self.space.comm
        force, root = self.explicit_force(guess), math.sqrt(self.explicit_energy(guess))
        b = force * (1 / root)
        if not math.isfinite(dot(comm, b, b)):
            raise ConvergenceError("The potential's derivative is NaN or infinite; reduce dt.")
        gradient = space.quadratic.of(anchor.x) + anchor.r * b
        if stabilization := self.offsets.stabilization:
            gradient += stabilization * self._stabilizer.of(anchor.x)
        respond = self.responses.at(h, stabilization, guess)
        responses = respond(np.array([gradient, b]))
        drive, feedback = dot(comm, responses, b)
        rise = drive / (2 - feedback)
        change = responses[0] + rise * responses[1]
        mu = gradient + rise * b + self.implicit(change)
        end = TimeLevel(anchor.t + h, anchor.x + change, anchor.r + rise)
        return BackwardEuler(
            anchor, guess, h, end, force, end.r / root, mu, -dot(comm, change, mu), respond
        )

    def step(self, scheme: Scheme, levels: Sequence[TimeLevel], dt: float) -> SAVStep:
        """The step of this scheme from the last of the levels."""
        stages: list[BackwardEuler] = []

        def solve(anchor: TimeLevel, guess: Guess, h: float) -> TimeLevel:
            stages.append(self.solve(anchor, guess.made(self.space.beyond), h))
            return stages[-1].end

        new = scheme.step(levels, dt, solve)
        return SAVStep(self, levels, dt, new, self.explicit_energy(new.x), stages)

    def modified_energy(self, level: TimeLevel) -> float:
        """E, with r² in place of E₁."""
        implicit = self.space.quadratic.square(level.x) / 2 + self._moved_energy(level.x)
        return implicit + level.r**2 - self.offsets.shift

    def converted(self, levels: Sequence[TimeLevel], old: SplitConstants) -> list[TimeLevel]:
        """Levels of another split, with the r that gives them the same modified energy."""
        if old == self.offsets:
            return list(levels)
        moved, added = (
            self.offsets.stabilization - old.stabilization,
            self.offsets.shift - old.shift,
        )
        squares = [v.r**2 + added - moved / 2 * self._stabilizer.square(v.x) for v in levels]
        if min(squares) <= 0:
            raise BelowShiftError(BELOW_SHIFT)
        return [v._replace(r=math.sqrt(square)) for v, square in zip(levels, squares, strict=True)]

    def _moved_energy(self, x: Array) -> float:
        stabilization = self.offsets.stabilization
        return stabilization and stabilization / 2 * self._stabilizer.square(x)


def relaxed(scheme: Scheme, stride: SAVStep) -> float:
    """The new r, moved towards √E₁ as far as the dissipated energy pays for.

    After Jiang, Zhang and Zhao, "Improving the accuracy and consistency of the scalar auxiliary
    variable (SAV) method with relaxation".
    """
    new, old = stride.new, stride.levels[-1]

    def stored(r: float) -> float:
        return (r**2 + (2 * r - old.r) ** 2) / 2 if scheme.two_levels else r**2

    def debt(r: float) -> float:
        return stored(r) - stored(new.r) - _SPENT * max(stride.dissipated, 0.0)

    r = math.sqrt(stride.explicit)
    if debt(r) > 0:
        r = scipy.optimize.brentq(debt, new.r, r, xtol=np.finfo(float).eps * r)
    return float(r)
