"""UFL expressions evaluated with NumPy, where there is no mesh to compile a form for."""

import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import scipy.special
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, strip_variables
from ufl.corealg.traversal import unique_post_traversal

from ..support.parallel import Array


def _power(base: Any, exponent: Any) -> Any:
    # NumPy's general power is some twenty times slower than products.
    if not isinstance(exponent, float) or exponent not in (2, 3, 4, 5, 6):
        return np.asarray(base, dtype=float) ** exponent
    result = base * base
    for _ in range(int(exponent) - 2):
        result *= base
    return result


OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: _power,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: scipy.special.erf,
    classes.BesselJ: scipy.special.jv,
    classes.BesselY: scipy.special.yv,
    classes.BesselI: scipy.special.iv,
    classes.BesselK: scipy.special.kv,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Conj: np.real,
    classes.Real: np.real,
    classes.Imag: np.imag,
    classes.Indexed: operator.getitem,
}

# The operations that accept an output array after their operands.
_IN_PLACE = {np.add, np.multiply, np.divide, np.abs, np.sqrt, np.exp, np.log, np.sin, np.cos}
# The operations whose result is a new array, which may later be overwritten.
_ALLOCATING = _IN_PLACE | {_power}


def _is_full_array(value: Any, points: tuple[int, ...]) -> bool:
    return type(value) is np.ndarray and value.shape == points and value.dtype == float


class Pointwise:
    """A UFL expression as a NumPy function of its coefficients, constants and coordinates.

    The terminals `zeros` need no input.
    """

    def __init__(self, expression: ufl.core.expr.Expr, zeros: Collection[Any] = ()) -> None:
        self._shape, self._zeros = expression.ufl_shape, set(zeros)
        # UFL would expand every component of a variable to its first.
        expression = strip_variables(expand_derivatives(expression))
        positions = np.ndindex(self._shape)
        entries = [expand_indices(expression[at] if at else expression) for at in positions]
        slots: dict[Any, int] = {}
        self._constants: list[Any] = []
        self._inputs: list[tuple[int, Any]] = []
        self._steps: list[tuple[int, Callable[..., Any], list[int]]] = []
        for entry in entries:
            for node in unique_post_traversal(entry):
                if node not in slots:
                    slots[node] = len(slots)
                    self._record(node, slots)
        self._outputs = [slots[entry] for entry in entries]
        # An intermediate result is overwritten at its last use, while it is still in the cache.
        temporaries = {slot for slot, operation, _ in self._steps if operation in _ALLOCATING}
        last = {slot: i for i, step in enumerate(self._steps) for slot in step[2]}
        self._released = [
            [slot for slot in set(operands) & temporaries - set(self._outputs) if last[slot] == i]
            for i, (_, _, operands) in enumerate(self._steps)
        ]
        self._returns_temporary = len(entries) == 1 and self._outputs[0] in temporaries

    def _record(self, node: Any, slots: dict[Any, int]) -> None:
        value: Any = None
        if isinstance(node, classes.Coefficient) and node in self._zeros:
            value = np.zeros(node.ufl_shape)
        elif isinstance(node, classes.Coefficient | classes.Constant | classes.SpatialCoordinate):
            self._inputs.append((slots[node], node))
        elif isinstance(node, classes.MultiIndex):
            value = tuple(int(index) for index in node)
        elif isinstance(node, classes.RealValue | classes.Zero):
            value = float(node)
        elif isinstance(node, classes.Identity):
            value = np.eye(node.ufl_shape[0])
        elif type(node) in OPERATIONS:
            operands = [slots[operand] for operand in node.ufl_operands]
            self._steps.append((slots[node], OPERATIONS[type(node)], operands))
        else:
            raise ValueError(
                f"{type(node).__name__} cannot be evaluated point by point. Write the energy with "
                "the values of u, x and the parameters alone."
            )
        self._constants.append(value)

    def __call__(self, inputs: Mapping[Any, Any], points: tuple[int, ...]) -> Array:
        """Evaluate at inputs of shape `points`, which follows the expression's own shape."""
        values = self._constants.copy()
        for slot, terminal in self._inputs:
            values[slot] = inputs[terminal]
        with np.errstate(all="ignore"):
            steps = zip(self._steps, self._released, strict=True)
            for (slot, operation, operands), released in steps:
                arguments = [values[operand] for operand in operands]
                reusable = released and _is_full_array(values[released[0]], points)
                if reusable and operation in _IN_PLACE:
                    arguments.append(values[released[0]])
                values[slot] = operation(*arguments)
                for operand in released:
                    values[operand] = None
        if self._returns_temporary and _is_full_array(values[self._outputs[0]], points):
            return values[self._outputs[0]].reshape(self._shape + points)
        result = np.empty((len(self._outputs), *points))
        for row, slot in enumerate(self._outputs):
            result[row] = values[slot]
        return result.reshape(self._shape + points)
