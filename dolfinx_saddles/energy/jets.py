"""Densities as NumPy functions of the entries of the jet (u, ∇u, ∇∇u), with their derivatives."""

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, expand_indices, strip_variables
from ufl.algorithms.analysis import extract_type

from ..geometry.pointwise import Pointwise
from ..support.parallel import Array
from . import expressions
from .density import Density
from .expressions import Expression

# The terminals of a jet are numbered from here on, beyond those of any form.
_FIRST_POSITION = 1000

_jets: WeakKeyDictionary[Density, "JetTerminals"] = WeakKeyDictionary()


class Entry(NamedTuple):
    """A derivative of one component of u, along no, one or two ascending axes."""

    component: int
    axes: tuple[int, ...] = ()


class ScalarFunction:
    """A scalar expression, with its first and second derivatives by some scalar terminals.

    Attributes:
        variables: Those terminals that occur in it, by their keys.
    """

    def __init__(self, expression: Expression, variables: Mapping[Any, Expression]) -> None:
        self.expression = expression = ufl.as_ufl(expression)
        present = extract_type(expression, ufl.Constant)
        self.variables = {key: z for key, z in variables.items() if z in present}

    @cached_property
    def first(self) -> dict[Any, Expression]:
        """The first derivatives, by key."""
        return {k: expressions.derivative(self.expression, z) for k, z in self.variables.items()}

    @cached_property
    def second(self) -> dict[tuple[Any, Any], Expression]:
        """The second derivatives that are not zero, for the pairs of keys in the upper triangle."""
        pairs = itertools.combinations_with_replacement(self.variables, 2)
        found = {
            (a, b): expressions.derivative(self.first[a], self.variables[b])
            for a, b in pairs
            if expressions.depends_on(self.first[a], self.variables[b])
        }
        return {pair: e for pair, e in found.items() if not isinstance(e, ufl.classes.Zero)}

    def varies_with_state(self, expression: Expression) -> bool:
        """Whether an expression, such as one of the derivatives, contains a variable."""
        return not extract_type(expression, ufl.Constant).isdisjoint(self.variables.values())

    def value(self, inputs: Mapping[Any, Any], points: tuple[int, ...]) -> Array:
        """The values, for inputs as those of `Pointwise`."""
        return self._value(inputs, points)

    def gradient(self, inputs: Mapping[Any, Any], points: tuple[int, ...]) -> dict[Any, Array]:
        """The values of `first`."""
        return dict(zip(self.first, self._first(inputs, points), strict=False))

    def hessian(self, inputs: Mapping[Any, Any], points: tuple[int, ...]) -> dict[Any, Array]:
        """The values of `second`."""
        return dict(zip(self.second, self._second(inputs, points), strict=False))

    @cached_property
    def _value(self) -> Pointwise:
        return Pointwise(self.expression)

    @cached_property
    def _first(self) -> Pointwise:
        return as_pointwise(list(self.first.values()))

    @cached_property
    def _second(self) -> Pointwise:
        return as_pointwise(list(self.second.values()))


class JetTerminals:
    """A scalar terminal for each `Entry`. The two mixed derivatives along two axes are one entry.

    Attributes:
        terminals: By entry, in the order of the derivatives.
        potential: The density's potential, as a function of them.
        bending: The potential as a function of the second derivatives alone.
    """

    def __init__(self, density: Density) -> None:
        self._positions = itertools.count(_FIRST_POSITION)
        self._first = density.terminal(0.0, 0)
        self._domain, self._entries = density.domain, dict[Expression, Entry]()
        derivative = density.u
        for order in range(3):
            for at in np.ndindex(derivative.ufl_shape):
                component = at[0] if density.u.ufl_shape else 0
                entry = Entry(component, tuple(sorted(at[len(at) - order :])))
                self._entries[derivative[at] if at else derivative] = entry
            derivative = ufl.grad(derivative)
        self.terminals = {e: self.new_terminal() for e in dict.fromkeys(self._entries.values())}
        self.potential = self.function(density.potential)
        second = {entry: z for entry, z in self.terminals.items() if len(entry.axes) == 2}
        self.bending = ScalarFunction(self.potential.expression, second)

    def new_terminal(self) -> Expression:
        """A further scalar terminal."""
        return ufl.Constant(self._domain, (), self._first.count() + next(self._positions))

    def function(self, expression: Expression) -> ScalarFunction:
        """A scalar expression in u and its derivatives, as a function of the entries."""
        expanded = expand_indices(strip_variables(expand_derivatives(ufl.as_ufl(expression))))
        terminals = {own: self.terminals[entry] for own, entry in self._entries.items()}
        return ScalarFunction(ufl.replace(expanded, terminals), self.terminals)

    def constant_state(self, values: Sequence[float] | Array) -> dict[Expression, float]:
        """The inputs for a u that has these values everywhere."""
        return {z: 0.0 if e.axes else values[e.component] for e, z in self.terminals.items()}

    @cached_property
    def has_constant_moduli(self) -> bool:
        """Whether the potential is quadratic in the jet, apart from a function of u alone."""
        moduli = (e for (_, b), e in self.potential.second.items() if b.axes)
        return not any(map(self.potential.varies_with_state, moduli))

    @cached_property
    def varying_order(self) -> int:
        """The most derivatives in a term of the second variation that depends on the state."""
        second, varies = self.potential.second.items(), self.potential.varies_with_state
        return max((len(a.axes + b.axes) for (a, b), e in second if varies(e)), default=0)


def jet_of(density: Density) -> JetTerminals:
    """The jet of a density, which is made once."""
    if density not in _jets:
        _jets[density] = JetTerminals(density)
    return _jets[density]


def as_pointwise(entries: list[Expression]) -> Pointwise:
    """Scalar expressions as one vector; it has one entry more, since UFL has no empty vectors."""
    return Pointwise(ufl.as_vector([*entries, 1.0]))


def symmetric_matrices(
    entries: Mapping[tuple[Any, Any], Array], keys: Sequence[Any], points: tuple[int, ...]
) -> Array:
    """The block for some keys of a `ScalarFunction.hessian`, with shape (key, key, *points)."""
    places, matrices = {k: i for i, k in enumerate(keys)}, np.zeros((len(keys), len(keys), *points))
    for (a, b), values in entries.items():
        if a in places and b in places:
            matrices[places[a], places[b]] = matrices[places[b], places[a]] = values
    return matrices
