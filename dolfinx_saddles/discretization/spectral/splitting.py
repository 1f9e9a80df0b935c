"""Which terms of an energy a series diagonalises, and which are left to the grid.

A product of two derivatives of one component is diagonal if its coefficient is constant, and if
their orders add up to an even number along each axis. If all terms with derivatives are such, as in
(u + Δu)², the grid sees only the values of u. Otherwise it takes the whole potential, and with it
any diffusion and reaction that are not diagonal.
"""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from ...energy.density import Density
from ...energy.fourth_order import bending_moduli, require_convex
from ...energy.jets import Entry, ScalarFunction, as_pointwise, jet_of
from ...energy.problem import Problem
from ...energy.terms import Terms
from ...support.parallel import Array

# The moduli of the energy norm are averaged over about so many points.
_SAMPLES = 1000
# Moduli are singular or degenerate at ∇u = 0 if so small a gradient changes them by that factor.
_TINY, _SINGULAR = 1e-30, 10.0

_splittings: WeakKeyDictionary[Density, dict[Any, "DiagonalSplitting"]] = WeakKeyDictionary()

Pair = tuple[Entry, Entry]


class Symbol(NamedTuple):
    """The function reaction + Σ c Π kᵢ^(2 pᵢ) + long_range / |k|² of the wave vector k.

    Attributes:
        shape: The numbers of components and of axes.
        terms: The component, the powers p and the coefficient c of each term.
    """

    shape: tuple[int, int]
    terms: tuple[tuple[int, tuple[int, ...], float], ...] = ()
    reaction: float = 0.0
    long_range: float = 0.0

    def __call__(self, squares: Sequence[Array]) -> Array:
        """The values on a tensor grid of the kᵢ², with the components as the first axis."""
        axes, values = np.ix_(*squares), np.zeros((self.shape[0], *map(len, squares)))
        for component, powers, coefficient in self.terms:
            factors = (k**p for k, p in zip(axes, powers, strict=True) if p)
            values[component] += reduce(np.multiply, factors, np.array(coefficient))
        if self.long_range:
            values += self.long_range / np.where((laplace := sum(axes)) > 0, laplace, np.inf)
        return values + self.reaction

    def constant(self, value: float) -> "Symbol":
        """The symbol of a multiple of the L² product."""
        return Symbol(self.shape, reaction=value)

    def plus(self, moduli: Mapping[Pair, float]) -> "Symbol":
        """The symbol with the terms of some second derivatives of a density, where diagonal."""
        terms = list(self.terms)
        for (a, b), modulus in moduli.items():
            if b.axes and is_diagonal_pair(a, b):
                counts = [(a.axes.count(i), b.axes.count(i)) for i in range(self.shape[1])]
                sign = math.prod((-1) ** (abs(p - q) // 2) for p, q in counts)
                powers = tuple((p + q) // 2 for p, q in counts)
                terms.append((a.component, powers, (1 + (a != b)) * sign * float(modulus)))
        return self._replace(terms=tuple(terms))

    def along_axes(self, power: int) -> Array:
        """For each component and axis, the coefficient of that kᵢ² alone to a power."""
        found = np.zeros(self.shape)
        for component, powers, coefficient in self.terms:
            if max(powers) == sum(powers) == power:
                found[component, powers.index(power)] += coefficient
        return found


class SymbolPair(NamedTuple):
    """The diagonal part of an energy, and the positive part that gives its energy norm."""

    quadratic: Symbol
    principal: Symbol


def is_diagonal_pair(a: Entry, b: Entry) -> bool:
    """Whether Fourier modes and cosines diagonalise the product of two entries of the jet."""
    both = a.axes + b.axes
    return a.component == b.component and not any(both.count(axis) % 2 for axis in both)


class DiagonalSplitting:
    """The division of a density's terms.

    Args:
        diffusion, reaction: Whether each of these arguments is constant and diagonal.
        pinned: Whether there are Dirichlet data, whose polynomials diagonalise only a diffusion.

    Attributes:
        remainder: All that is not diagonal; `None` if that is a function of the values of u alone,
            namely the potential at a constant u.
        constraints: With a `remainder`, the densities of the constraints.
        is_oblique: Whether the natural boundary condition may be another than ∂u/∂n = 0.
    """

    def __init__(self, density: Density, diffusion: bool, reaction: bool, pinned: bool) -> None:
        self._has_diffusion, self._has_reaction = diffusion, reaction
        self.remainder: ScalarFunction | None = None
        self.constraints: list[ScalarFunction] = []
        self.is_oblique, self._moduli, self._convex = False, dict[Pair, Any](), dict[Pair, Any]()
        is_plain = diffusion and reaction and not density.constraints_have_derivatives
        if is_plain and density.has_gradients and not pinned and _is_diagonal(density):
            self._moduli = {p: e for p, e in jet_of(density).potential.second.items() if p[1].axes}
            self._evaluated = as_pointwise(list(self._moduli.values()))
        elif density.has_gradients or not is_plain:
            u, jet, rest = density.u, jet_of(density), density.potential
            rest += 0 if diffusion else ufl.inner(density.flux(u), ufl.grad(u)) / 2
            rest += 0 if reaction else density.reaction * ufl.inner(u, u) / 2
            self.remainder = jet.function(rest)
            self.constraints = [jet.function(g) for g in density.constraints.values()]
            entries = [e for f in (self.remainder, *self.constraints) for e in f.variables]
            self.is_oblique = any(e.axes for e in entries) and not density.is_fourth_order

    def symbols(self, terms: Terms, corners: Array, origin: Array) -> SymbolPair:
        """The symbols at a problem's parameters. Collective if one of those is a function."""
        given, shape = terms.arguments, (terms.density.components, corners.shape[1])
        own = Symbol(shape, reaction=terms.least_reaction)
        if self._has_diffusion:
            matrix = np.asarray(given.diffusion, dtype=float)
            matrix = np.broadcast_to(
                np.diag(matrix) if matrix.ndim == 2 else matrix.reshape(-1, 1), shape
            )
            own = own.plus({(Entry(c, (i,)),) * 2: d for (c, i), d in np.ndenumerate(matrix)})
        diagonal = own._replace(
            reaction=own.reaction * self._has_reaction, long_range=terms.long_range or 0.0
        )
        if self._moduli:
            moduli = dict(zip(self._moduli, self._evaluated(terms.values, ()), strict=False))
            diagonal = diagonal.plus(moduli)
        elif self.remainder is not None:
            moduli = self._mean_moduli(terms, corners, origin, own.along_axes(1))
        else:
            return SymbolPair(diagonal, own)
        # Along a branch the moduli seldom change.
        if terms.density.is_fourth_order and (self.remainder or moduli != self._convex):
            inputs = _samples(terms, corners, origin, 2)
            bending = bending_moduli(terms.density, inputs, inputs[terms.density.x].shape[1:])
            require_convex(MPI.COMM_SELF, terms.density, bending)
            self._convex = moduli
        principal = own.plus(positive_part(moduli))
        if not (principal.along_axes(1) + principal.along_axes(2) > 0).all():
            raise ValueError(
                "With diffusion=0 the potential must be more than linear in the gradient, along "
                "each axis and in each component."
            )
        return SymbolPair(diagonal, principal)

    def _mean_moduli(
        self, terms: Terms, corners: Array, origin: Array, diffusions: Array
    ) -> dict[Pair, float]:
        """The means of the remainder's second derivatives, where u is the constant `origin`."""
        assert self.remainder is not None
        inputs = _samples(terms, corners, origin, round(_SAMPLES ** (1 / corners.shape[1])))
        tilted = inputs | {z: _TINY for entry, z in self.remainder.variables.items() if entry.axes}
        points = inputs[terms.density.x].shape[1:]
        flat, near = (self.remainder.hessian(own, points) for own in (inputs, tilted))
        for a, b in flat:
            if a == b and a.axes:
                added = diffusions[a.component, a.axes[0]] * (len(a.axes) == 1)
                least, most = np.sort([np.abs(each[a, b]).mean() + added for each in (flat, near)])
                if not most <= _SINGULAR * least:
                    raise ValueError(
                        "The potential is singular or degenerate at ∇u = 0, as |∇u|^p is, so its "
                        "solutions are not smooth. Leave out spectral to use finite elements."
                    )
        return {pair: float(values.mean()) for pair, values in flat.items()}


def positive_part(moduli: Mapping[Pair, float]) -> dict[Pair, float]:
    """The moduli of the second derivatives, and the absolute ones of the first derivatives."""
    return {
        (a, b): value if len(a.axes) == 2 else abs(value)
        for (a, b), value in moduli.items()
        if len(a.axes) == len(b.axes) > 0
    }


def splitting_of(problem: Problem) -> DiagonalSplitting:
    """A problem's splitting, which is derived once for each density."""
    diffusion = not callable(problem.diffusion)
    if diffusion and (matrix := np.asarray(problem.diffusion)).ndim == 2:
        diffusion = np.array_equal(matrix, np.diag(np.diag(matrix)))
    key = diffusion, not callable(problem.reaction), problem.dirichlet is not None
    known = _splittings.setdefault(problem.terms.density, {})
    if key not in known:
        known[key] = DiagonalSplitting(problem.terms.density, *key)
    return known[key]


def _samples(terms: Terms, corners: Array, origin: Array, count: int) -> dict[Any, Any]:
    """The inputs for the constant state at a tensor grid of so many points an axis."""
    lines = [low + (high - low) * (np.arange(count) + 0.5) / count for low, high in corners.T]
    x = np.zeros((3, count ** len(lines)))
    x[: len(lines)] = np.reshape(np.meshgrid(*lines), (len(lines), -1))
    return terms.inputs_at(x) | jet_of(terms.density).constant_state(origin)


def _is_diagonal(density: Density) -> bool:
    """Whether the potential is a function of u and x, plus diagonal terms with derivatives."""
    potential = jet_of(density).potential

    def is_constant(expression: Any) -> bool:
        varies = extract_type(expression, (ufl.Coefficient, ufl.SpatialCoordinate))
        return not (varies or potential.varies_with_state(expression))

    pairs = {pair: e for pair, e in potential.second.items() if pair[1].axes}
    if not all(is_diagonal_pair(*pair) and is_constant(e) for pair, e in pairs.items()):
        return False
    # A term that is linear in a derivative must have the integral zero, as that of Δu has.
    zeros = dict.fromkeys(potential.variables.values(), ufl.zero())
    linear = {e: ufl.replace(f, zeros) for e, f in potential.first.items() if e.axes}
    return all(
        isinstance(f, ufl.classes.Zero) or (e.axes == e.axes[:1] * 2 and is_constant(f))
        for e, f in linear.items()
    )
