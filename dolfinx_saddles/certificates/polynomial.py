"""A potential that is a polynomial in u and x, evaluated as it was written."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, strip_variables

from ..energy.expressions import Expression, depends_on
from ..geometry.pointwise import Pointwise
from ..support.parallel import Array

# The limit on the degree in u and x together; quadrature that is exact for more would not fit.
MAX_DEGREE = 24


@dataclass(frozen=True)
class Interval:
    """An array of closed intervals, with interval addition and multiplication."""

    low: Array
    high: Array

    # NumPy's scalars must leave the arithmetic to this class.
    __array_ufunc__ = None

    @classmethod
    def of(cls, value: Any) -> "Interval":
        return value if isinstance(value, Interval) else cls(value, value)

    @property
    def size(self) -> Array:
        """A bound on the absolute value."""
        return np.maximum(np.abs(self.low), np.abs(self.high))

    def __add__(self, other: Any) -> "Interval":
        other = Interval.of(other)
        return Interval(self.low + other.low, self.high + other.high)

    def __mul__(self, other: Any) -> "Interval":
        other = Interval.of(other)
        ends = [a * b for a in (self.low, self.high) for b in (other.low, other.high)]
        return Interval(np.min(ends, axis=0), np.max(ends, axis=0))

    __radd__, __rmul__ = __add__, __mul__


class Polynomial:
    """A polynomial in u and x, as a straight-line program of sums and products.

    Products are not expanded, which would lose digits and widen intervals far from the origin.

    Args:
        values: The value of each terminal other than u and x.

    Raises:
        ValueError: If the expression is no polynomial.
    """

    def __init__(
        self, expression: Expression, u: Expression, x: Expression, values: Mapping[Any, Any]
    ) -> None:
        self._u, self._x, self._values = u, x, values
        self._steps: list[tuple[Any, ...]] = []
        self._step_numbers: dict[Expression, int] = {}
        expanded = expand_indices(strip_variables(expand_derivatives(expression)))
        self._result = self._step_of(expanded)
        if (degree := self.degree(1)) > MAX_DEGREE:
            raise _too_high(degree)

    def degree(self, of_u: int, of_x: int = 1) -> int:
        """A bound on the degree, if u and the coordinates are polynomials of these degrees."""
        return int(self._run(of_u, [of_x] * 3, lambda _: 0, max, operator.add))

    def taylor(self, u: Any, x: Iterable[Any], order: int, *, absolute: bool = False) -> list[Any]:
        """The coefficients a_0 to a_order in F(u + v, x) = Σ a_n vⁿ, for arrays or intervals.

        Args:
            absolute: Replace each constant by its absolute value, to bound the sizes of the terms.
        """

        def add(a: list[Any], b: list[Any]) -> list[Any]:
            return [*map(operator.add, a, b), *a[len(b) :], *b[len(a) :]]

        def multiply(a: list[Any], b: list[Any]) -> list[Any]:
            product: list[Any] = []
            for i, factor in enumerate(a):
                product[i:] = add(product[i:], [factor * other for other in b[: order + 1 - i]])
            return product

        def number(value: float) -> list[float]:
            return [abs(value) if absolute else value]

        series = self._run([u, 1.0][: order + 1], [[c] for c in x], number, add, multiply)
        return series + [0.0] * (order + 1 - len(series))

    def _run(
        self,
        u: Any,
        x: Sequence[Any],
        number: Callable[[float], Any],
        add: Callable[[Any, Any], Any],
        multiply: Callable[[Any, Any], Any],
    ) -> Any:
        results: list[Any] = []
        for step in self._steps:
            match step:
                case ("u",):
                    results.append(u)
                case ("x", axis):
                    results.append(x[axis])
                case ("number", value):
                    results.append(number(value))
                case (operation, a, b):
                    results.append((add if operation == "+" else multiply)(results[a], results[b]))
        return results[self._result]

    def _step_of(self, node: Expression) -> int:
        """The number of the step that gives a node's value."""
        if node not in self._step_numbers:
            self._step_numbers[node] = self._translated(node)
        return self._step_numbers[node]

    def _translated(self, node: Expression) -> int:
        operands = node.ufl_operands
        if self._is_constant(node):
            return self._add("number", self._constant(node))
        if node == self._u:
            return self._add("u")
        if isinstance(node, classes.Indexed) and operands[0] == self._x:
            return self._add("x", int(operands[1][0]))
        if isinstance(node, classes.Sum | classes.Product):
            operation = "+" if isinstance(node, classes.Sum) else "*"
            return self._add(operation, *map(self._step_of, operands))
        if isinstance(node, classes.Division) and self._is_constant(operands[1]):
            inverse = self._constant(1 / operands[1])
            return self._add("*", self._step_of(operands[0]), self._add("number", inverse))
        if isinstance(node, classes.Power) and self._is_constant(operands[1]):
            return self._power(operands[0], self._constant(operands[1]))
        if isinstance(node, classes.Conj | classes.Real):
            return self._step_of(operands[0])
        raise _no_polynomial(type(node).__name__)

    def _power(self, base: Expression, exponent: float) -> int:
        if exponent < 0 or exponent % 1:
            raise _no_polynomial(f"the power {exponent:g}")
        if not exponent % 2 and isinstance(base, classes.Abs):
            base = base.ufl_operands[0]
        elif not exponent % 2 and isinstance(base, classes.Sqrt) and not depends_on(base, self._u):
            base, exponent = base.ufl_operands[0], exponent / 2
        if exponent > MAX_DEGREE:
            raise _too_high(int(exponent))
        if not exponent:
            return self._add("number", 1.0)
        result = factor = self._step_of(base)
        for _ in range(int(exponent) - 1):
            result = self._add("*", result, factor)
        return result

    def _add(self, *step: Any) -> int:
        self._steps.append(step)
        return len(self._steps) - 1

    def _is_constant(self, node: Expression) -> bool:
        return not (depends_on(node, self._u) or depends_on(node, self._x))

    def _constant(self, node: Expression) -> float:
        value = float(Pointwise(ufl.as_ufl(node))(self._values, ()))
        if not np.isfinite(value):
            raise ValueError("certify needs a finite potential, but a constant in it is not.")
        return value


def _no_polynomial(what: str) -> ValueError:
    return ValueError(
        f"certify needs a potential that is a polynomial in u and x, but this one has {what}."
    )


def _too_high(degree: int) -> ValueError:
    return ValueError(
        f"certify takes polynomials up to degree {MAX_DEGREE} in u and x together, but the "
        f"potential has degree {degree}."
    )
