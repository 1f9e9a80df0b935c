"""The forms that follow from a `Statement`, and the placeholders that they add to it."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from ...energy.density import FIRST_COUNT
from ...energy.expressions import Expression
from ...energy.variational.statement import Statement


def constraint_weights(s: Statement) -> Expression:
    """A factor for each constraint, and one more for the mass form."""
    return s.placeholder(0, (len(s.constraints) + 1,))


def second_weights(s: Statement) -> Expression:
    """Like `constraint_weights`, for the constraints' second derivatives."""
    return s.placeholder(1, (len(s.constraints) + 1,))


def component_weights(s: Statement) -> Expression:
    """A factor for each component."""
    return s.placeholder(2, (len(s.is_dual),))


def jet_matrix(s: Statement) -> Expression:
    """A matrix of the entries of the jet, on each cell."""
    return s.placeholder(3, (len(s.order),) * 2, cells=True)


def direction(s: Statement) -> Expression:
    """A variation of u."""
    return ufl.Coefficient(s.space, FIRST_COUNT - 5)


def energy(s: Statement) -> ufl.Form:
    """L(u)."""
    return _varied(s, s.energy.integrals())


def gradient(s: Statement) -> ufl.Form:
    """L'(u) w."""
    return _varied(s, s.energy.integrals(), ufl.TestFunction(s.space))


def hessian(s: Statement) -> ufl.Form:
    """L''(u)[v, w] - Σ m G''(u)[v, w]; its sparsity contains that of all other matrices."""
    integrals = [*s.energy.integrals(), *_constraints(s, -second_weights(s))]
    return _varied(s, integrals, *_arguments(s))


def hessian_action(s: Statement) -> ufl.Form:
    """L''(u)[v, w], where v is the `direction`."""
    return _varied(s, s.energy.integrals(), direction(s), ufl.TestFunction(s.space))


def facet_hessian(s: Statement) -> ufl.Form:
    """The part of L''(u)[v, w] that is not integrated over cells."""
    return _varied(s, s.other_integrals, *_arguments(s))


def constraint_value(s: Statement) -> ufl.Form:
    """Σ weights G(u)."""
    return _varied(s, _constraints(s, constraint_weights(s)))


def constraint_gradient(s: Statement) -> ufl.Form:
    """Σ weights G'(u) w."""
    return _varied(s, _constraints(s, constraint_weights(s)), ufl.TestFunction(s.space))


def l2_product(s: Statement) -> ufl.Form:
    """∫ Σ weights v w, over the components."""
    return _weighted_product(s, component_weights(s), *_arguments(s))


def user_mass(s: Statement) -> ufl.Form:
    """The bilinear form that the user gave as `mass`."""
    assert s.mass is not None
    return _varied(s, s.mass.integrals())


def moduli(s: Statement) -> ufl.Form:
    """On each cell, the integral of the second derivatives by the jet."""
    test = ufl.TestFunction(jet_matrix(s).ufl_function_space())
    terms = [i.reconstruct(ufl.inner(s.moduli(i.integrand()), test)) for i in s.cell_integrals]
    return _complete(s, terms, [test])


def jet_product(s: Statement) -> ufl.Form:
    """∫ jet(w) · T jet(v), where T is the `jet_matrix`."""
    v, w = _arguments(s)
    return ufl.inner(jet_matrix(s) * s.jet(v), s.jet(w)) * ufl.dx(domain=s.domain)


def separate_jet_product(s: Statement) -> ufl.Form:
    """`jet_product`, if T couples no value to another entry; that is far quicker to assemble."""
    (v, w), matrix, count = _arguments(s), jet_matrix(s), len(s.is_dual)
    form = _weighted_product(s, [matrix[c, c] for c in range(count)], v, w)
    pairs = list(itertools.product(range(count, len(s.order)), repeat=2))
    dv, dw, cell = s.jet(v), s.jet(w), s.u.ufl_element().cell_type.name
    degree = 2 * s.u.ufl_element().embedded_superdegree
    degree -= 2 * (cell in ("interval", "triangle", "tetrahedron"))
    terms = sum(matrix[i, j] * dw[i] * dv[j] for i, j in pairs)
    return form + terms * ufl.dx(domain=s.domain, degree=max(degree, 0)) if pairs else form


def enriched_residual(s: Statement) -> ufl.Form:
    """L'(u) w - Σ weights G'(u) w, for w of the `enriched` element."""
    integrals = [*s.energy.integrals(), *_constraints(s, -constraint_weights(s))]
    return _varied(s, map(_finer, integrals), _enriched_test(s))


def enriched_mode_residual(s: Statement) -> ufl.Form:
    """The residual of an eigenfunction, the `direction`, for w of the `enriched` element."""
    v, w, weights = direction(s), _enriched_test(s), constraint_weights(s)
    second = [*s.energy.integrals(), *_constraints(s, -second_weights(s))]
    form = _varied(s, map(_finer, second), v, w)
    form += _varied(s, map(_finer, _constraints(s, -weights)), w)
    return form + ufl.Form(_times(-weights[len(s.constraints)], _mass_integrals(s, v, w)))


def enriched_flow_residual(s: Statement) -> ufl.Form:
    """L'(u) w less the mass form of the `direction` and w, for w of the `enriched` element."""
    w = _enriched_test(s)
    mass = ufl.Form(_times(-1.0, _mass_integrals(s, direction(s), w)))
    return _varied(s, map(_finer, s.energy.integrals()), w) + mass


def enriched_mass_action(s: Statement) -> ufl.Form:
    """The mass form of the `direction` and w, for w of the `enriched` element."""
    return ufl.Form(list(_mass_integrals(s, direction(s), _enriched_test(s))))


def _mass_integrals(s: Statement, v: Expression, w: Expression) -> Iterable[ufl.Integral]:
    if s.mass is None:
        mass = _weighted_product(s, 1.0 - s.is_dual, v, w)
    else:
        mass = ufl.replace(s.mass, dict(zip(s.mass.arguments(), (w, v), strict=True)))
    return map(_finer, mass.integrals())


@dataclass(frozen=True)
class CellIntegral:
    """The definition of an expression's integral; equal expressions share one compiled form."""

    expression: Expression

    def __call__(self, s: Statement) -> ufl.Form:
        degree = estimate_total_polynomial_degree(expand_derivatives(self.expression))
        return _varied(s, (self.expression * ufl.dx(domain=s.domain, degree=degree)).integrals())


def enriched(element: Any) -> Any:
    """An element of the next degree, with the same subspaces and blocks."""
    if element.is_mixed:
        return basix.ufl.mixed_element([enriched(sub) for sub in element.sub_elements])
    if element.sub_elements:
        symmetry, shape = element.is_symmetric or None, element.reference_value_shape
        # A symmetric n-by-n matrix has n (n + 1) / 2 entries.
        shape = (math.isqrt(2 * element.block_size),) * 2 if symmetry else shape
        return basix.ufl.blocked_element(enriched(element.sub_elements[0]), shape, symmetry)
    own, cell = element.basix_element, element.cell_type
    if own.map_type == basix.MapType.identity and not own.value_shape:
        # Nonconforming elements too are tested with continuous functions, which see no jumps.
        family = "DG" if own.discontinuous else "Lagrange"
        return basix.ufl.element(family, cell, max(own.embedded_subdegree, 0) + 1)
    if own.family == basix.ElementFamily.custom:
        return element
    variant = basix.LagrangeVariant.legendre
    return basix.ufl.element(
        own.family, cell, own.degree + 1, variant, discontinuous=own.discontinuous
    )


def _enriched_test(s: Statement) -> Expression:
    return ufl.TestFunction(ufl.FunctionSpace(s.domain, enriched(s.u.ufl_element())))


def _finer(integral: ufl.Integral) -> ufl.Integral:
    """The integral with a quadrature for the next degree, unless the user has chosen one."""
    metadata = integral.metadata()
    if not metadata.get("estimated"):
        return integral
    return integral.reconstruct(metadata={"quadrature_degree": metadata["quadrature_degree"] + 1})


def _arguments(s: Statement) -> tuple[Expression, Expression]:
    return ufl.TrialFunction(s.space), ufl.TestFunction(s.space)


def _weighted_product(s: Statement, weights: Any, v: Expression, w: Expression) -> ufl.Form:
    pairs = [(v[at], w[at]) if at else (v, w) for at in np.ndindex(v.ufl_shape)]
    return sum(weights[c] * a * b for c, (a, b) in enumerate(pairs)) * ufl.dx(domain=s.domain)


def _times(factor: Expression, integrals: Iterable[ufl.Integral]) -> list[ufl.Integral]:
    return [integral.reconstruct(factor * integral.integrand()) for integral in integrals]


def _constraints(s: Statement, weights: Expression) -> list[ufl.Integral]:
    forms = enumerate(s.constraints.values())
    return [term for i, form in forms for term in _times(weights[i], form.integrals())]


def _varied(s: Statement, integrals: Iterable[ufl.Integral], *directions: Expression) -> ufl.Form:
    """The Gateaux derivative of a sum of integrals, in each of these directions in turn."""
    terms = []
    for integral in integrals:
        integrand = integral.integrand()
        for each in directions:
            if not isinstance(integrand, ufl.classes.Zero):
                integrand = expand_derivatives(ufl.derivative(integrand, s.u, each))
        terms.append(integral.reconstruct(integrand))
    return _complete(s, terms, [each for each in directions if isinstance(each, ufl.Argument)])


def _complete(s: Statement, terms: list[ufl.Integral], arguments: list[Expression]) -> ufl.Form:
    """The sum of the terms; a zero that UFL cannot see gives it its arguments on every cell."""
    terms = [
        i for i in terms if not isinstance(expand_derivatives(i.integrand()), ufl.classes.Zero)
    ]
    form = ufl.Form(terms)
    if any(i.subdomain_id() == "everywhere" for i in form.integrals_by_type("cell")):
        return form
    zero = ufl.conditional(ufl.lt(s.x[0], s.x[0]), 1.0, 0.0)
    for argument in form.arguments() if terms else arguments:
        zero *= argument[(0,) * len(argument.ufl_shape)] if argument.ufl_shape else argument
    return ufl.Form([*terms, *(zero * ufl.dx(domain=s.domain, degree=0)).integrals()])
