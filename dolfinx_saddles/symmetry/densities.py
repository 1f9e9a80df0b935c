"""Densities as NumPy functions of (x, u, ∇u, ∇∇u), and random points to test them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import basix
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.algorithms.analysis import extract_type

from ..energy import expressions
from ..energy.density import Density
from ..energy.expressions import Expression
from ..energy.problem import Problem
from ..geometry.cells import diameter, owned_cells, physical_points, quadrature, total_cells
from ..geometry.pointwise import Pointwise
from ..support.parallel import Array, gathered, total

# The range of the number of sample points. Within it, a density that depends on x gets one a cell.
_FEWEST_POINTS, _MOST_POINTS = 300, 20_000
# The decimal exponents of the sampled sizes of u, in units of the problem's amplitude.
_EXPONENTS = (-2.0, 2.5)
# The largest decimal exponent of a wavenumber times the diameter.
_MOST_WAVES = 5.0

_integrands: WeakKeyDictionary[Density, "Integrands"] = WeakKeyDictionary()


class Jet(NamedTuple):
    """Arguments of a density; the last axis counts the points.

    Attributes:
        x: Shape (3, n).
        u: Shape (components, n).
        gradient: Shape (components, dim, n).
        normal: Shape (dim, n).
        hessian: Shape (components, dim, dim, n).
    """

    x: Array
    u: Array
    gradient: Array
    normal: Array
    hessian: Array


class Integrand:
    """A scalar expression L(x, u, ∇u, n, ∇∇u) and its partial derivatives, evaluated at jets."""

    def __init__(self, density: Density, expression: Expression) -> None:
        normal = density.terminal(np.zeros(density.x.ufl_shape), 0)
        self._terminals = density.x, density.u, density.grad_u, normal, density.jet[2]
        terminals = expressions.jet_terminals(density.jet) | {density.normal: normal}
        self.expression = ufl.replace(strip_variables(expand_derivatives(expression)), terminals)
        self._value = Pointwise(self.expression)

    def __call__(self, jet: Jet, parameters: dict[Any, Any]) -> Array:
        """The values; `parameters` holds those of the problem's parameters at `jet.x`."""
        return self._value(self._inputs(jet, parameters), jet.x.shape[1:])

    def derivatives(self, jet: Jet, parameters: dict[Any, Any]) -> Jet:
        """The derivatives by each argument; that by x has only the mesh's dimension."""
        inputs, points = self._inputs(jet, parameters), jet.x.shape[1:]
        x, *others = (partial(inputs, points) for partial in self._partials)
        return Jet(x, *(own.reshape(like.shape) for own, like in zip(others, jet[1:], strict=True)))

    @cached_property
    def _partials(self) -> list[Callable[..., Array]]:
        return [
            Pointwise(expressions.derivative(self.expression, t))
            if expressions.depends_on(self.expression, t)
            else lambda _, points, shape=t.ufl_shape: np.zeros(shape + points)
            for t in self._terminals
        ]

    def _inputs(self, jet: Jet, parameters: dict[Any, Any]) -> dict[Any, Any]:
        if not self._terminals[1].ufl_shape:
            jet = jet._replace(u=jet.u[0], gradient=jet.gradient[0], hessian=jet.hessian[0])
        return parameters | dict(zip(self._terminals, jet, strict=True))


class Integrands:
    """All integrands of a problem. A `ValueError` if one cannot be evaluated pointwise.

    Attributes:
        energy: The whole density inside the domain, its quadratic part included.
        level_sets: The function a - b for each condition a < b on x alone. The density may jump
            where it vanishes, which the density's derivatives do not show.
        varies: Whether any of them depends on x.
    """

    def __init__(self, density: Density) -> None:
        u = density.u
        quadratic = ufl.inner(density.flux(u), ufl.grad(u)) + density.reaction * ufl.inner(u, u)
        self.energy = Integrand(density, quadratic / 2 + density.potential)
        self.constraints = [Integrand(density, g) for g in density.constraints.values()]
        self.surfaces = [Integrand(density, surface) for surface in density.surfaces]
        self.varies = bool(density.varies_along())
        kinds = ufl.classes.LT, ufl.classes.LE, ufl.classes.GT, ufl.classes.GE
        self._all = self.energy, *self.constraints, *self.surfaces
        conditions = [c for each in self._all for c in extract_type(each.expression, kinds)]
        sides = [condition.ufl_operands[0] - condition.ufl_operands[1] for condition in conditions]
        of_x = [side for side in sides if expressions.depends_on(side, density.x)]
        self.level_sets = [Integrand(density, s) for s in of_x if not expressions.depends_on(s, u)]

    def depend_on(self, terminal: Expression) -> bool:
        """Whether the energy, a constraint or a surface term contains a terminal."""
        return any(expressions.depends_on(each.expression, terminal) for each in self._all)


def integrands_of(problem: Problem) -> Integrands:
    """A problem's integrands, cached for each `Density`."""
    if (density := problem.terms.density) not in _integrands:
        _integrands[density] = Integrands(density)
    return _integrands[density]


def interior_points(problem: Problem) -> Array:
    """Random points of the domain, with shape (3, n) and the same on all ranks. Collective."""
    mesh, cells = problem.mesh, total_cells(problem.mesh)
    wanted = _FEWEST_POINTS
    if integrands_of(problem).varies:
        wanted = min(max(cells, 10 * _FEWEST_POINTS), _MOST_POINTS)
    vertices = basix.geometry(mesh.basix_cell())
    weights = np.random.default_rng(0).dirichlet(np.ones(len(vertices)), -(-wanted // cells))
    chosen = slice(0, owned_cells(mesh), max(cells // wanted, 1))
    points = physical_points(mesh, chosen, weights @ vertices).reshape(3, -1)
    return gathered(problem.terms.comm, points.T).T


def random_jet(problem: Problem, x: Array, centre: Array, amplitude: float, seed: int) -> Jet:
    """Values and derivatives of many sizes about `centre`, at the points `x`. Collective.

    At every third point the derivatives are zero, so that no term of them hides the others.
    """
    random, count, dim = np.random.default_rng(seed), x.shape[1], problem.mesh.geometry.dim
    sizes = amplitude * 10 ** np.random.default_rng(0).uniform(*_EXPONENTS, (2, count))
    u = centre[:, None] + sizes[0] * random.standard_normal((len(centre), count))
    slopes = sizes[1] / diameter(problem.mesh) * (np.arange(count) % 3 > 0)
    normal = np.random.default_rng(0).standard_normal((dim, count))
    gradient = slopes * random.standard_normal((len(centre), dim, count))
    hessian = random.standard_normal((len(centre), dim, dim, count))
    # A pattern may have thousands of waves across the domain.
    waves = 10 ** np.random.default_rng(1).uniform(0, _MOST_WAVES, count) / diameter(problem.mesh)
    hessian = slopes * waves * (hessian + hessian.swapaxes(1, 2))
    return Jet(x, u, gradient, normal / np.linalg.norm(normal, axis=0), hessian)


def mean_targets(problem: Problem) -> Array:
    """The constraints' values divided by the domain's volume. Collective."""
    volume = total(problem.terms.comm, quadrature(problem.mesh, 2)[1].sum())
    return problem.terms.targets(volume) / volume


def least_squares_residual(columns: Array, span: Array) -> Array:
    """The residual of the least-squares fit of `columns` by the columns of `span`."""
    if not span.size:
        return columns
    sizes = np.abs(span).max(axis=0)
    span = span / np.where(sizes > 0, sizes, 1.0)
    return columns - span @ np.linalg.lstsq(span, columns)[0]
