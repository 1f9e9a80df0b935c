"""The SAV equations. With E = ½ a(u, u) + E₁(u) - shift, the scalar r approximates √E₁(u).

Here a is the energy's quadratic part plus S s, and E₁ = potential - S/2 s(u, u) + shift, with the
stabilization S and the stabilizer s, which for most energies is the L² product.

The flow is G ∂u/∂t = -E'(u). With the mass matrix M and the stiffness matrix K of -Δ, the metric is
G = M / mobility, or M K⁻¹ M / mobility if the flow is conserved. Equation numbers are those of the
paper of Chen, Mao and Shen that the manual cites.
"""

import math
from collections import OrderedDict
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ...algebra.linear import Solve
from ...discretization.base import Quadratic
from ...discretization.split import ImplicitSystem, SplitEnergy
from ...energy.formula import from_formula
from ...support.errors import ConvergenceError
from ...support.parallel import Array, dot
from .options import OPTIONS, SAVSettings
from .schemes import Levels, Scheme, TimeLevel

BELOW_SHIFT = (
    "The potential's integral has gone below its shift. If the energy is bounded below, give a "
    "larger shift; if not, the flow is blowing up."
)


class BelowShiftError(ConvergenceError):
    """E₁ has come too close to zero."""


class SplitConstants(NamedTuple):
    """S, the shift, and the `floor` above which E₁ must stay: zero if the user gave the shift."""

    stabilization: float
    shift: float
    floor: float

    @property
    def automatic(self) -> bool:
        """Whether the shift is ours, and may be raised."""
        return self.floor > 0


class BackwardEuler(NamedTuple):
    """One backward Euler solve over the time `h`.

    Attributes:
        explicit_gradient: E₁' at the predictor.
        ratio: r / √E₁, the factor of that gradient in the chemical potential `mu`.
        dissipation: -μ · (end - start).
        solve: The linear solver that was used.
    """

    start: TimeLevel
    predictor: Array
    h: float
    end: TimeLevel
    explicit_gradient: Array
    ratio: float
    mu: Array
    dissipation: float
    solve: Solve


class SAVStep(NamedTuple):
    """A step of a scheme from `levels` to `new`, where E₁ = `explicit_energy`, and its solves."""

    system: "SAVSystem"
    scheme: Scheme
    levels: Levels
    dt: float
    new: TimeLevel
    explicit_energy: float
    solves: list[BackwardEuler]

    @property
    def dt_over_h(self) -> float:
        """dt over the time that the solves cover."""
        return self.dt / sum(euler.h for euler in self.solves)

    @property
    def dissipation(self) -> float:
        """The energy that the step has dissipated."""
        return self.dt_over_h * sum(euler.dissipation for euler in self.solves)

    def relaxed(self) -> float:
        """The r nearest √E₁ that raises the modified energy by less than the dissipation.

        After Jiang, Zhang and Zhao, "Improving the accuracy and consistency of the scalar auxiliary
        variable (SAV) method with relaxation".
        """
        new, old = self.new.r, self.levels[-1].r
        budget = OPTIONS.relaxation_budget * max(self.dissipation, 0.0)

        def energy(r: float) -> float:
            return (r**2 + (2 * r - old) ** 2) / 2 if self.scheme.two_level_energy else r**2

        def excess(r: float) -> float:
            return energy(r) - energy(new) - budget

        r = math.sqrt(self.explicit_energy)
        if excess(r) > 0:
            r = scipy.optimize.brentq(excess, new, r, xtol=np.finfo(float).eps * r)
        return float(r)


class SolverCache:
    """The solvers f → δ of (G/h + a) δ = -f on one mesh, for the most recent h and S.

    Attributes:
        mobility: The mobility if it depends on u or x; each solve then needs a new solver.
        setups: The number of solvers that have been set up.
    """

    def __init__(
        self, functional: SplitEnergy, settings: SAVSettings, stabilizer: Quadratic
    ) -> None:
        self.functional, self._settings, self.stabilizer = functional, settings, stabilizer
        formula, symbols = settings.formula, functional.problem.data.symbols
        self.mobility = None if formula is None else from_formula(formula, symbols)
        self._solvers: OrderedDict[tuple[float, float], Solve] = OrderedDict()
        self.setups = 0

    def get(self, h: float, stabilization: float, x: Array) -> Solve:
        """The solver for a time `h`, with any varying mobility taken at the state `x`."""
        if self.mobility is not None:
            return self._new(h, stabilization, x)
        if (key := (h, stabilization)) not in self._solvers:
            if len(self._solvers) == OPTIONS.cached_solvers:
                self._solvers.popitem(last=False)
            self._solvers[key] = self._new(h, stabilization, x)
        self._solvers.move_to_end(key)
        return self._solvers[key]

    def _new(self, h: float, stabilization: float, x: Array) -> Solve:
        settings, functional, self.setups = self._settings, self.functional, self.setups + 1
        step, conserved = h * settings.mobility, settings.conserved
        system = ImplicitSystem(step, stabilization, self.stabilizer, conserved, settings.solver)
        return functional.implicit_solver(system, self.mobility, x)


class SAVSystem:
    """The energies and the linear equations for one choice of S and the shift."""

    def __init__(self, solvers: SolverCache, constants: SplitConstants) -> None:
        self.functional, self.constants = solvers.functional, constants
        self._solvers, self._stabilizer = solvers, solvers.stabilizer

    def backward_euler(self, start: TimeLevel, predictor: Array, h: float) -> BackwardEuler:
        """Solve (6)-(8) of the paper for δ = u - start.x and r:

            G δ / h = -μ,   μ = a(u, ·) + r b,   r - start.r = ½ b · δ,   b = E₁' / √E₁ (predictor).

        As in its (11)-(14), the Sherman-Morrison formula leaves two solves with G/h + a.
        """
        functional, comm = self.functional, self.functional.comm
        gradient = self.explicit_gradient(predictor)
        root = math.sqrt(self.explicit_energy(predictor))
        b = gradient * (1 / root)
        if not math.isfinite(dot(comm, b, b)):
            raise ConvergenceError("The potential's derivative is NaN or infinite; reduce dt.")
        known = functional.quadratic.of(start.x) + start.r * b
        if stabilization := self.constants.stabilization:
            known += stabilization * self._stabilizer.of(start.x)
        solve = self._solvers.get(h, stabilization, predictor)
        # δ = δ₀ + (r - start.r) δ₁.
        deltas = solve(np.array([known, b]))
        products = dot(comm, deltas, b)
        dr = products[0] / (2 - products[1])
        delta = deltas[0] + dr * deltas[1]
        mu = known + dr * b + self.implicit(delta)
        end = TimeLevel(start.t + h, start.x + delta, start.r + dr)
        ratio, dissipation = end.r / root, -dot(comm, delta, mu)
        return BackwardEuler(start, predictor, h, end, gradient, ratio, mu, dissipation, solve)

    def step(self, scheme: Scheme, levels: Levels, dt: float) -> SAVStep:
        """A step of a scheme from the last of the levels."""
        functional, solves = self.functional, list[BackwardEuler]()

        def solve(start: TimeLevel, predictor: Array, h: float) -> TimeLevel:
            solves.append(self.backward_euler(start, predictor, h))
            return solves[-1].end

        new = scheme.step(levels, dt, solve, functional.extrapolate)
        return SAVStep(self, scheme, levels, dt, new, self.explicit_energy(new.x), solves)

    def explicit_energy(self, x: Array) -> float:
        """E₁(u)."""
        energy = self.functional.potential(x) - self._stabilizing_energy(x) + self.constants.shift
        if not math.isfinite(energy):
            raise ConvergenceError(
                "The potential is NaN or infinite: the state has left its range or blown up. Use "
                "a smaller dt, or tol."
            )
        if energy <= self.constants.floor:
            raise BelowShiftError(BELOW_SHIFT)
        return energy

    def explicit_gradient(self, x: Array) -> Array:
        """E₁'(u)."""
        gradient = self.functional.potential_gradient(x)
        stabilization = self.constants.stabilization
        return gradient - stabilization * self._stabilizer.of(x) if stabilization else gradient

    def implicit(self, v: Array) -> Array:
        """a(v, ·) for a variation."""
        image, stabilization = self.functional.quadratic @ v, self.constants.stabilization
        return image + stabilization * (self._stabilizer @ v) if stabilization else image

    def modified_energy(self, level: TimeLevel) -> float:
        """½ a(u, u) + r² - shift."""
        implicit = self.functional.quadratic.square(level.x) / 2 + self._stabilizing_energy(level.x)
        return implicit + level.r**2 - self.constants.shift

    def converted(self, levels: Levels, old: SplitConstants) -> Levels:
        """Levels that belong to other constants, with the r that keeps their modified energy."""
        if old == self.constants:
            return levels
        more = self.constants.stabilization - old.stabilization
        added = self.constants.shift - old.shift
        squares = [v.r**2 + added - more / 2 * self._stabilizer.square(v.x) for v in levels]
        if min(squares) <= 0:
            raise BelowShiftError(BELOW_SHIFT)
        return [v._replace(r=math.sqrt(square)) for v, square in zip(levels, squares, strict=True)]

    def _stabilizing_energy(self, x: Array) -> float:
        stabilization = self.constants.stabilization
        return stabilization and stabilization / 2 * self._stabilizer.square(x)
