"""The equations on one mesh as a function of the state and of parameters. All is collective.

A *place* is a state's unknowns followed by the parameters' values. Derivatives by parameters are
differences, so they cover whatever a number enters: the energy, boundary data or a constraint.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..discretization.protocol import Varying
from ..discretization.states import is_state
from ..support.errors import ConvergenceError
from ..support.parallel import Array, anywhere, dot
from .parameter import Parameter

# The steps of differences, as shares of a unit, that balance rounding against truncation: for a
# first derivative of the first and of the second order, and for a second derivative.
_ROUGH, _FINE, _SECOND = 1e-7, 1e-5, 1e-3
# A difference takes a few values of the parameters again and again.
_KEPT = 6


class State(NamedTuple):
    """An admissible place, the discretization with its parameters, its unknowns and residual."""

    place: Array
    space: Varying
    x: Array
    gradient: Array


class Slope(NamedTuple):
    """For a parameter: the direction that changes it by one and keeps the constraints, and the
    residual's derivative along that.
    """

    drift: Array
    rate: Array


class Floors(NamedTuple):
    """The sizes of u and of F'' below which they count as small, since both may pass zero."""

    amplitude: float = 1.0
    curvature: float = 0.0


class Family:
    """The equations near one place, to which its metric and its units are fitted.

    Lengths are those of L² and of the parameters, each over its unit. So they depend on neither
    the mesh nor the user's units.

    Args:
        space: The discretization at that place.

    Attributes:
        height: The size of u: its root mean square, but no less than the amplitude.
        units: The L² length of a variation of that size, and the parameters' units.
    """

    def __init__(
        self, space: Varying, parameters: Sequence[Parameter], floors: Floors, place: Array
    ) -> None:
        self.parameters, self.floors, self.comm = tuple(parameters), floors, space.comm
        self._count, self.mass = len(parameters), space.mass
        x, values = self.unknowns(place), self.values(place)
        self.space = space.fitted(x, least=floors.curvature)
        self._spaces = {values: self.space}
        self.height = max(math.sqrt(abs(space.mass.square(x)) / space.volume), floors.amplitude)
        own = [p.unit(value) for p, value in zip(parameters, values, strict=True)]
        self.units = np.array([self.height * math.sqrt(space.volume), *own])

    def fitted(self, place: Array) -> "Family":
        """The same near another place."""
        return Family(self._space(self.values(place)), self.parameters, self.floors, place)

    def on(self, space: Varying, place: Array) -> "Family":
        """The same on another mesh."""
        numbers = self.numbers(place)
        return Family(space.varied(numbers), self.parameters, self.floors, place)

    # Places and directions.

    def unknowns(self, place: Array) -> Array:
        """The part that is a state or a variation."""
        return place[: len(place) - self._count]

    def values(self, place: Array) -> tuple[float, ...]:
        """The part that is the parameters."""
        return tuple(place[len(place) - self._count :].tolist())

    def numbers(self, place: Array) -> dict[str, float]:
        """The same by name."""
        return {p.name: v for p, v in zip(self.parameters, self.values(place), strict=True)}

    def direction(self, variation: Array) -> Array:
        """A variation, or rows of them, at fixed parameters."""
        return np.concatenate([variation, np.zeros((*variation.shape[:-1], self._count))], axis=-1)

    def product(self, a: Array, b: Array) -> float:
        """The inner product of directions."""
        states = dot(self.comm, self.unknowns(a), self.mass @ self.unknowns(b))
        return float(
            np.append(states, np.multiply(self.values(a), self.values(b))) @ self.units**-2
        )

    def length(self, direction: Array) -> float:
        """The length of a direction."""
        return math.sqrt(abs(self.product(direction, direction)))

    def cosine(self, a: Array, b: Array) -> float:
        """That of the angle between two directions."""
        return self.product(a, b) / (self.length(a) * self.length(b) or math.inf)

    # The equations.

    def state(self, place: Array) -> State:
        """The residual at a place, or a `ConvergenceError` if it has none."""
        values = self.values(place)
        try:
            space = self._space(values)
            x = space.settled(self.unknowns(place))
        except ValueError as error:
            raise ConvergenceError(str(error)) from None
        if is_state(space, x):
            gradient = space.gradient(x)
            if not anywhere(self.comm, ~np.isfinite(gradient)):
                return State(np.append(x, values), space, x, gradient)
        raise ConvergenceError("The energy is not defined there, or a constraint cannot be met.")

    def slope(self, state: State, which: int = -1, *, fine: bool = False) -> Slope:
        """The derivative by one parameter; if `fine`, to some ten digits."""
        value = self.values(state.place)[which]
        step = (value + (_FINE if fine else _ROUGH) * self.parameters[which].inward(value)) - value
        axis = np.append(np.zeros(len(state.x)), np.eye(self._count)[which])
        drift, rate = np.zeros(len(state.x)), np.zeros(len(state.x))
        for multiple, weight in ((1, 2.0), (2, -0.5)) if fine else ((1, 1.0),):
            moved = self.state(state.place + multiple * step * axis)
            drift += weight / step * (moved.x - state.x)
            rate += weight / step * (moved.gradient - state.gradient)
        return Slope(self.direction(drift) + axis, rate)

    def second(self, state: State, a: Array, b: Array) -> Array:
        """The residual's second derivative along two directions."""
        lengths = self.length(a), self.length(b)
        u, v = _SECOND / lengths[0] * a, _SECOND / lengths[1] * b

        def even(step: Array) -> Array:
            return self.state(state.place + step).gradient + self.state(state.place - step).gradient

        bent = even(u) - 2 * state.gradient if a is b else (even(u + v) - even(u - v)) / 4
        return bent * (math.prod(lengths) / _SECOND**2)

    def _space(self, values: tuple[float, ...]) -> Varying:
        if values not in self._spaces:
            if not np.isfinite(values).all():
                raise ConvergenceError("A parameter is no longer a number.")
            if len(self._spaces) > _KEPT:
                del self._spaces[list(self._spaces)[1]]
            self._spaces[values] = self.space.varied(self.numbers(np.array(values)))
        return self._spaces[values]
