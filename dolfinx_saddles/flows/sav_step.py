"""One step of the scalar auxiliary variable schemes.

After Chen, Mao and Shen, "Optimal error estimates for the scalar auxiliary variable finite-element
schemes for gradient flows". With the split E = ½ a(u, u) + E₁(u) - shift and r = √E₁, each scheme
is one backward Euler solve from an anchor, with the potential taken at an extrapolated state.
"""

import math
from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ..discretization.elements import FiniteElements
from ..discretization.mixed import conserved_response
from ..discretization.solvers import Solve
from ..errors import ConvergenceError
from ..parallel import Array, dot, total

ORDERS = {"euler": 1, "cn": 2, "bdf2": 2}
# How many step sizes keep their factorisation.
_KEPT = 4


class BelowShiftError(ConvergenceError):
    """E₁ has come too close to zero."""


class Level(NamedTuple):
    """The state at one time."""

    t: float
    x: Array
    r: float


def extrapolate(levels: Sequence[Level], t: float) -> Level:
    """The polynomial through `levels`, at the time `t`."""
    weights = [
        math.prod((t - other.t) / (level.t - other.t) for other in levels if other is not level)
        for level in levels
    ]
    last = levels[-1]
    pairs = list(zip(weights[:-1], levels[:-1], strict=True))
    x = last.x + sum(weight * (level.x - last.x) for weight, level in pairs)
    return Level(t, x, last.r + sum(weight * (level.r - last.r) for weight, level in pairs))


class Scheme:
    """A scheme on one mesh, with the solvers of its recent step sizes.

    Attributes:
        shift: The constant in E₁.
        margin: The least that E₁ may be.
        setups: How many operators have been set up.
    """

    def __init__(
        self,
        space: FiniteElements,
        name: str,
        conserved: bool,
        mobility: float,
        stabilization: float,
        shift: float,
        direct: bool,
    ) -> None:
        self.space, self.name, self.setups = space, name, 0
        self._mobility, self._stabilization, self.shift = mobility, stabilization, shift
        self._direct, self.margin = direct, 0.0
        self._implicit = space.matrix(diffusion=1, reaction=1, mass=stabilization)
        self._laplace = space.matrix(laplace=1) if conserved else None
        self._responses: OrderedDict[float, Solve] = OrderedDict()
        self._constants = space.constants()
        self._weights = space.mass @ self._constants

    def explicit_energy(self, x: Array) -> float:
        """E₁, which must be positive."""
        space = self.space
        split = self._stabilization and self._stabilization / 2 * space.mass.square(x)
        energy = space.potential(x) - split + self.shift
        if not math.isfinite(energy):
            raise ConvergenceError(
                "The potential is NaN or infinite: the state has left its range or blown up. Use "
                "a smaller dt, or tol."
            )
        if energy <= self.margin:
            raise BelowShiftError(
                f"The potential's integral has gone below its shift, {-self.shift:.6g}. If the "
                "energy is bounded below, give a larger shift; if not, the flow is blowing up."
            )
        return energy

    def energy(self, x: Array, explicit: float) -> float:
        """The true energy if `explicit` is E₁, and the modified one if it is r²."""
        return self._implicit.square(x) / 2 + explicit - self.shift

    def modified_energy(self, new: Level, old: Level | None) -> float:
        """What the scheme never increases at a constant step; BDF2's spans two levels."""
        energy = self.energy(new.x, new.r**2)
        if self.name != "bdf2" or old is None:
            return energy
        return (energy + self.energy(2 * new.x - old.x, (2 * new.r - old.r) ** 2)) / 2

    def step(self, levels: Sequence[Level], dt: float) -> tuple[Level, float]:
        """The level `dt` after the last, and the energy that the flow's mobility dissipated."""
        now = levels[-1]
        if self.name == "euler":
            return self._solve(now, now.x, dt)
        if self.name == "cn" and len(levels) < 3:
            # Euler half steps use the same matrix, and damp what rough data would set ringing.
            half, lost = self._solve(now, now.x, dt / 2)
            new, more = self._solve(half, half.x, dt / 2)
            return new, lost + more
        if self.name == "cn":
            half, lost = self._solve(now, extrapolate(levels[-2:], now.t + dt / 2).x, dt / 2)
            return Level(now.t + dt, 2 * half.x - now.x, 2 * half.r - now.r), 2 * lost
        if len(levels) == 1:
            # The θ-method with θ = 2/3 has the matrix of BDF2.
            part, lost = self._solve(now, now.x, 2 * dt / 3)
            return extrapolate([now, part], now.t + dt), 1.5 * lost
        # Interpolating to equal spacing lets one matrix serve a step size whatever came before.
        old = extrapolate(levels, now.t - dt)
        anchor = Level(now.t + dt / 3, (4 * now.x - old.x) / 3, (4 * now.r - old.r) / 3)
        new, lost = self._solve(anchor, 2 * now.x - old.x, 2 * dt / 3)
        return new, 1.5 * lost

    def relaxed(self, new: Level, old: Level, explicit: float, dissipated: float) -> Level:
        """Move r towards √E₁, as far as 95% of the dissipated energy pays for.

        After Jiang, Zhang and Zhao, "Improving the accuracy and consistency of the scalar
        auxiliary variable (SAV) method with relaxation".
        """

        def stored(r: float) -> float:
            return (r**2 + (2 * r - old.r) ** 2) / 2 if self.name == "bdf2" else r**2

        def excess(r: float) -> float:
            return stored(r) - stored(new.r) - 0.95 * max(dissipated, 0.0)

        r = math.sqrt(explicit)
        if excess(r) > 0:
            r = scipy.optimize.brentq(excess, new.r, r, xtol=1e-16 * r)
        return new._replace(r=r)

    def _solve(self, anchor: Level, guess: Array, h: float) -> tuple[Level, float]:
        """Backward Euler over `h`, with r eliminated by the rank-one formula: two solves."""
        space, comm = self.space, self.space.comm
        b = space.force(guess)
        if self._stabilization:
            b -= self._stabilization * space.mass.of(guess)
        b /= math.sqrt(self.explicit_energy(guess))
        if not math.isfinite(dot(comm, b, b)):
            raise ConvergenceError("The potential's derivative is NaN or infinite; reduce dt.")
        gradient = self._implicit.of(anchor.x) + anchor.r * b
        responses = self._response(h)(np.array([gradient, b]))
        if self._laplace is not None:
            # The mean is conserved exactly; remove what rounding or an iteration has added.
            means = dot(comm, responses, self._weights) / total(comm, self._weights.sum(axis=1))
            responses = responses - means @ self._constants
        drive, feedback = dot(comm, responses, b)
        rise = drive / (2 - feedback)
        change = responses[0] + rise * responses[1]
        dissipated = -dot(comm, change, gradient + rise * b + self._implicit @ change)
        return Level(anchor.t + h, anchor.x + change, anchor.r + rise), dissipated

    def _response(self, h: float) -> Solve:
        """The map from a chemical potential's explicit part to the change that it causes."""
        if h not in self._responses:
            if len(self._responses) == _KEPT:
                self._responses.popitem(last=False)
            space, step = self.space, h * self._mobility
            self.setups += 1
            if self._laplace is not None:
                solve = conserved_response(
                    space, self._implicit, self._stabilization, self._laplace, step, self._direct
                )
                self._responses[h] = solve
            else:
                matrix = self._implicit.plus(1 / step, space.mass)
                inverse = (
                    space.solvers.direct(matrix, often=True)
                    if self._direct
                    else space.solvers.multigrid(matrix, exact=True)
                )
                self._responses[h] = lambda f: -inverse(f)
        self._responses.move_to_end(h)
        return self._responses[h]
