"""Forms that are compiled once for a problem, and bound to each of its meshes."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.fem.forms import CompiledForm
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.algorithms.map_integrands import map_integrands
from ufl.classes import Conditional

from ...energy.density import Density
from ...energy.expressions import Expression, depends_on, multiplied_out
from ...energy.problem import Problem
from ...support.interrupts import deferred_interrupt
from ...support.parallel import Array, anywhere

Definition = Callable[..., ufl.Form]

# By signature. FFCx lists its whole cache to load a form, which can take longer than a small solve.
_loaded: dict[str, CompiledForm] = {}


class Form:
    """A form on a problem's mesh.

    Args:
        definition: `(density, **terminals) -> ufl.Form`.
        spaces: The function space of each of the form's arguments.
        sides: For each i, the (cell, side) pairs that `ds(i)` integrates over.
        data: A `Function` or a constant for each of the definition's terminals. The one called
            `u` is the density's own, and is not passed to the definition.
    """

    def __init__(
        self,
        problem: Problem,
        definition: Definition,
        *spaces: fem.FunctionSpace,
        sides: Sequence[Array] = (),
        **data: Any,
    ) -> None:
        mesh = problem.mesh
        compiled, terminals = compile_once(problem, definition, **data)
        given = problem.terms.values | {terminals[name]: value for name, value in data.items()}
        functions = {t: value for t, value in given.items() if isinstance(value, fem.Function)}
        numbers = {t: np.array(v, dtype=float) for t, v in given.items() if t not in functions}
        constants = {t: fem.Constant(mesh, value) for t, value in numbers.items()}
        domains = {fem.IntegralType.exterior_facet: [(i, s.ravel()) for i, s in enumerate(sides)]}
        self._constants = {name: constants[t] for name, t in terminals.items() if t in constants}
        self._parameters = {t: constants[t] for t in problem.terms.values if t in constants}
        self._values: Mapping[Expression, Any] = problem.terms.values
        self._form = fem.create_form(compiled, list(spaces), mesh, domains, functions, constants)
        self._length = 0
        if spaces:
            nodes = spaces[0].dofmap.index_map
            self._length = (nodes.size_local + nodes.num_ghosts) * spaces[0].dofmap.bs

    def __call__(self, **numbers: Any) -> fem.Form:
        """The DOLFINx form, after setting some of its constants."""
        for name, value in numbers.items():
            self._constants[name].value = value
        return self._form

    def for_values(self, values: Mapping[Expression, Any]) -> "Form":
        """The form, set to the scalar parameters of a problem that differs in those alone."""
        if values is not self._values:
            self._values = values
            for terminal, constant in self._parameters.items():
                constant.value = values[terminal]
        return self

    def vector(self, **numbers: Any) -> Array:
        """This rank's contributions to a linear form, ghost entries included."""
        return fem.assemble_vector(np.zeros(self._length), self(**numbers))


def compile_once(problem: Problem, definition: Definition, **data: Any) -> tuple[Any, dict]:
    """The compiled form of a definition, and its terminals by name. Collective."""
    density = problem.terms.density
    # A rank that has worked alone may have compiled more than the others.
    if anywhere(problem.terms.comm, definition not in density.compiled):
        names = [name for name in data if name != "u"]
        terminals = {name: density.terminal(data[name], i) for i, name in enumerate(names)}
        compiled = compiled_form(
            problem.terms.comm, multiplied_out(definition(density, **terminals))
        )
        density.compiled[definition] = compiled, terminals | {"u": density.u}
    return density.compiled[definition]


def compiled_form(comm: MPI.Intracomm, form: ufl.Form) -> CompiledForm:
    """A form of an abstract domain, compiled or taken from the cache. Collective."""
    form = _with_literal_zero(form)
    if anywhere(comm, form.signature() not in _loaded):
        # Unless it may ignore errno, GCC calls `pow` for each square, which takes most of the time.
        flags = [*jit.get_options()["cffi_extra_compile_args"], "-fno-math-errno"]
        options = {"timeout": 60, "cffi_extra_compile_args": flags}
        try:
            with deferred_interrupt():
                compiled = fem.compile_form(comm, form, jit_options=options)
            _loaded[form.signature()] = compiled
        except TimeoutError as error:
            raise RuntimeError(
                f"A compilation that was killed has left a lock in the form cache. {error}"
            ) from None
    return replace(_loaded[form.signature()], ufl_form=form)


def _with_literal_zero(form: ufl.Form) -> ufl.Form:
    """The form, with a factor one that mentions zero in each integrand that has a conditional.

    FFCx puts a zero for a derivative of an argument that only one branch has, and fails unless the
    integrand has such a literal already.
    """
    if not (form.arguments() and has_type(form, Conditional)):
        return form
    x = ufl.SpatialCoordinate(form.ufl_domains()[0])[0]
    one = ufl.conditional(ufl.eq(x, x), 1.0, 0.0)
    return map_integrands(lambda f: one * f if has_type(f, Conditional) else f, form)


def potential_measure(density: Density) -> ufl.Measure:
    """The one quadrature of the potential and all its derivatives."""
    return ufl.dx(domain=density.domain, degree=density.quadrature_degree)


def surface_measure(density: Density, piece: int) -> ufl.Measure:
    """The quadrature of a surface term and all its derivatives."""
    return ufl.ds(piece, domain=density.domain, degree=density.surface_degree)


def quadratic_form(
    density: Density,
    diffusion: Expression,
    reaction: Expression,
    laplace: Expression,
    mass: Expression,
) -> ufl.Form:
    """Any weighted sum of the energy's two quadratic terms and of their unweighted versions."""
    v, w = _arguments(density)
    gradients = ufl.inner(diffusion * density.flux(v) + laplace * ufl.grad(v), ufl.grad(w))
    return (gradients + (reaction * density.reaction + mass) * ufl.inner(v, w)) * ufl.dx


def basis_integrals(density: Density) -> ufl.Form:
    """∫ w, summed over the components."""
    w = ufl.TestFunction(density.space)
    return (sum(w) if w.ufl_shape else w) * ufl.dx


@dataclass(frozen=True)
class Integral:
    """The definition of an expression's integral; equal expressions share one compiled form."""

    expression: Expression

    def __call__(self, density: Density) -> ufl.Form:
        measure = ufl.dx(domain=density.domain, degree=density.exact_degree(self.expression))
        return _nonempty(density, self.expression) * measure


def potential_energy(density: Density) -> ufl.Form:
    """∫ F(u) dx + ∫ S(u) ds."""
    return _varied(density, density.potential, density.surfaces)


def surface_energy(density: Density) -> ufl.Form:
    """∫ S(u) ds."""
    return _varied(density, ufl.zero(), density.surfaces)


def potential_gradient(density: Density) -> ufl.Form:
    """P'(u) w, where P is the `potential_energy`."""
    return _varied(density, density.potential, density.surfaces, ufl.TestFunction(density.space))


def potential_hessian(density: Density) -> ufl.Form:
    """P''(u)[v, w], where P is the `potential_energy`."""
    return _varied(density, density.potential, density.surfaces, *_arguments(density))


def pointwise_hessian(density: Density) -> ufl.Form:
    """∫ v · ∂²F/∂u² w."""
    v, w = _arguments(density)
    integrand = ufl.inner(density.derivative(2) * v, w)
    return _nonempty(density, integrand, v, w) * potential_measure(density)


def constraint_value(density: Density, weights: Expression) -> ufl.Form:
    """Σ weights G(u), for the constraints G(u) = ∫ g dx."""
    return _constraint_form(density, weights)


def constraint_gradient(density: Density, weights: Expression) -> ufl.Form:
    """Σ weights G'(u) w."""
    return _constraint_form(density, weights, ufl.TestFunction(density.space))


def constraint_hessian(density: Density, weights: Expression) -> ufl.Form:
    """Σ weights G''(u)[v, w]."""
    return _constraint_form(density, weights, *_arguments(density))


def constraint_sum(density: Density, weights: Expression) -> Expression:
    """Σ weights g, for the densities g of the constraints."""
    return ufl.as_ufl(sum(weights[i] * g for i, g in enumerate(density.constraints.values())))


def moduli(density: Density, diffusion: Expression) -> ufl.Form:
    """On each cell, the integral of ∂²F/∂∇u² plus a multiple of the diffusion."""
    quadratic = diffusion / 2 * ufl.inner(density.flux(density.u), ufl.grad(density.u))
    entries = list(np.ndindex(ufl.grad(density.u).ufl_shape))
    element = basix.ufl.element("DG", density.element.cell_type, 0, shape=(len(entries),) * 2)
    test = ufl.TestFunction(ufl.FunctionSpace(density.domain, element))
    second = density.by_gradient(density.by_gradient(density.potential + quadratic))
    pairs = itertools.product(enumerate(entries), repeat=2)
    integrand = sum(second[a + b] * test[i, j] for (i, a), (j, b) in pairs)
    return _nonempty(density, integrand, test) * potential_measure(density)


def stiffness(
    density: Density,
    moduli: Expression,
    quadratic: Expression,
    mass: Expression,
    surface: Expression,
) -> ufl.Form:
    """∫ ∇v · moduli ∇w, plus multiples of the quadratic part and of two L² products."""
    v, w = _arguments(density)
    entries = list(np.ndindex(ufl.grad(v).ufl_shape))
    dv, dw = (ufl.as_vector([g[at] for at in entries]) for g in map(ufl.grad, (v, w)))
    form = ufl.inner(moduli * dv, dw) * ufl.dx
    form += quadratic_form(density, quadratic, quadratic, 0, mass)
    for piece in range(len(density.surfaces)):
        form += surface * ufl.inner(v, w) * surface_measure(density, piece)
    return form


def surface_curvature(density: Density, weights: Expression) -> ufl.Form:
    """∫ weights[0] |S''(u)| + weights[1], over the facets that have a surface term S."""
    form = 0
    for piece, surface in enumerate(density.surfaces):
        second = density.by_value(density.by_value(surface))
        size = ufl.sqrt(ufl.inner(second, second))
        form += (weights[0] * size + weights[1]) * surface_measure(density, piece)
    return form


def varied(density: Density, expression: Expression, *directions: Expression) -> Expression:
    """The Gateaux derivative of an expression by u, in each of these directions in turn."""
    for direction in directions:
        if depends_on(expression, density.u):
            expression = expand_derivatives(ufl.derivative(expression, density.u, direction))
        else:
            expression = ufl.zero(expression.ufl_shape)
    return expression


def _varied(
    density: Density, inside: Expression, surfaces: Sequence[Expression], *directions: Expression
) -> ufl.Form:
    def integrand(expression: Expression) -> Expression:
        return _nonempty(density, varied(density, expression, *directions), *directions)

    form = integrand(inside) * potential_measure(density)
    for piece, surface in enumerate(surfaces):
        form += integrand(surface) * surface_measure(density, piece)
    return form


def _constraint_form(density: Density, weights: Expression, *directions: Expression) -> ufl.Form:
    integrand = varied(density, constraint_sum(density, weights), *directions)
    measure = ufl.dx(domain=density.domain, degree=density.constraint_degree)
    return _nonempty(density, integrand, *directions) * measure


def _arguments(density: Density) -> tuple[Expression, Expression]:
    return ufl.TrialFunction(density.space), ufl.TestFunction(density.space)


def _nonempty(density: Density, integrand: Expression, *arguments: Expression) -> Expression:
    """The integrand, or a zero that UFL cannot see: it would drop the form's arguments."""
    if not isinstance(expand_derivatives(ufl.as_ufl(integrand)), ufl.classes.Zero):
        return integrand
    zero = ufl.conditional(ufl.lt(density.x[0], density.x[0]), 1.0, 0.0)
    for argument in arguments:
        zero *= argument[(0,) * len(argument.ufl_shape)] if argument.ufl_shape else argument
    return zero
