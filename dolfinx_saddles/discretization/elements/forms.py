"""Forms that are compiled once for a problem, and bound to each of its meshes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ...energy.density import Density, Expression
from ...energy.problem import Problem
from ...support.parallel import Array

Definition = Callable[..., ufl.Form]


class Form:
    """A form on a problem's mesh.

    Args:
        definition: `(density, **terminals) -> ufl.Form`.
        spaces: The function space of each of the form's arguments.
        boundary: The (cell, side) pairs that `ds(1)` integrates over.
        data: A `Function` or a number for each of the definition's terminals. The one called
            `u` is the density's own, and is not passed to the definition.
    """

    def __init__(
        self,
        problem: Problem,
        definition: Definition,
        *spaces: fem.FunctionSpace,
        boundary: Array | None = None,
        **data: Any,
    ) -> None:
        mesh = problem.mesh
        compiled, terminals = compile_once(problem, definition, **data)
        given = problem.terms.values | {terminals[name]: value for name, value in data.items()}
        functions = {t: value for t, value in given.items() if isinstance(value, fem.Function)}
        constants = {
            t: fem.Constant(mesh, np.array(value, dtype=float))
            for t, value in given.items()
            if t not in functions
        }
        domains = {}
        if boundary is not None:
            domains[fem.IntegralType.exterior_facet] = [(1, boundary.ravel())]
        self._constants = {name: constants[t] for name, t in terminals.items() if t in constants}
        self._form = fem.create_form(compiled, list(spaces), mesh, domains, functions, constants)
        self._length = 0
        if spaces:
            nodes = spaces[0].dofmap.index_map
            self._length = (nodes.size_local + nodes.num_ghosts) * spaces[0].dofmap.bs

    def __call__(self, **numbers: Any) -> fem.Form:
        """The DOLFINx form, after giving some of its numbers new values."""
        for name, value in numbers.items():
            self._constants[name].value = value
        return self._form

    def vector(self, **numbers: Any) -> Array:
        """This rank's contributions to a linear form, ghost entries included."""
        return fem.assemble_vector(np.zeros(self._length), self(**numbers))


def compile_once(problem: Problem, definition: Definition, **data: Any) -> tuple[Any, dict]:
    """The compiled form of a definition, and its terminals by name. Collective."""
    density = problem.terms.density
    if definition not in density.compiled:
        names = [name for name in data if name != "u"]
        terminals = {name: density.terminal(data[name], i) for i, name in enumerate(names)}
        try:
            compiled = fem.compile_form(
                problem.terms.comm, definition(density, **terminals), jit_options={"timeout": 60}
            )
        except TimeoutError as error:
            raise RuntimeError(
                f"A compilation that was killed has left a lock in the form cache. {error}"
            ) from None
        density.compiled[definition] = compiled, terminals | {"u": density.u}
    return density.compiled[definition]


def potential_measure(density: Density) -> ufl.Measure:
    """The quadrature that the potential and all its derivatives share."""
    return ufl.dx(domain=density.domain, degree=density.quadrature_degree)


def quadratic_form(
    density: Density,
    diffusion: Expression,
    reaction: Expression,
    laplace: Expression,
    mass: Expression,
) -> ufl.Form:
    """Any weighted sum of the energy's two quadratic terms and of their unweighted versions."""
    v, w = ufl.TrialFunction(density.space), ufl.TestFunction(density.space)
    gradients = (diffusion * density.diffusion + laplace) * ufl.inner(ufl.grad(v), ufl.grad(w))
    return (gradients + (reaction * density.reaction + mass) * ufl.inner(v, w)) * ufl.dx


def integral(density: Density) -> ufl.Form:
    """∫ w, summed over the components."""
    w = ufl.TestFunction(density.space)
    return (sum(w) if w.ufl_shape else w) * ufl.dx


def potential_energy(density: Density) -> ufl.Form:
    """∫ F(u)."""
    return _present(density, density.potential, density.u) * potential_measure(density)


def potential_gradient(density: Density) -> ufl.Form:
    """∫ F'(u) w."""
    w = ufl.TestFunction(density.space)
    integrand = ufl.inner(density.derivative(1), w)
    return _present(density, integrand, w) * potential_measure(density)


def potential_hessian(density: Density) -> ufl.Form:
    """∫ F''(u) v w."""
    v, w = ufl.TrialFunction(density.space), ufl.TestFunction(density.space)
    integrand = ufl.inner(density.derivative(2) * v, w)
    return _present(density, integrand, ufl.inner(v, w)) * potential_measure(density)


def _present(density: Density, integrand: Expression, shape: Expression) -> Expression:
    """UFL drops a zero integrand, and its arguments with it; give a zero that it cannot see."""
    if not isinstance(ufl.algorithms.expand_derivatives(integrand), ufl.classes.Zero):
        return integrand
    return ufl.conditional(ufl.lt(density.x[0], density.x[0]), 1.0, 0.0) * (
        shape[0] if shape.ufl_shape else shape
    )
