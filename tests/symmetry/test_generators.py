"""The continuous symmetries that are established from the statement of a problem."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from examples import disc, double_well, line, octahedron, polygon, square, to_the_unit_sphere

import dolfinx_saddles as ds
from dolfinx_saddles.algebra.petsc_options import PetscOptions
from dolfinx_saddles.discretization.factory import discretize_about
from dolfinx_saddles.symmetry.finite import finite_group

pytestmark = pytest.mark.parallel


def elastic(u, x):
    strain = ufl.sym(ufl.grad(u))
    return ufl.inner(strain, strain) + ufl.tr(strain) ** 2


def weighted(weight):
    return lambda u, x: weight(x) * double_well(u, x)


def with_a_function():
    domain = square(4)
    depth = fem.Function(fem.functionspace(domain, ("P", 1)))
    depth.interpolate(lambda x: 2 + np.cos(2 * np.pi * x[0]))
    return ds.Problem(
        domain, lambda u, x, a: a * double_well(u, x), parameters={"a": depth}, periodic=[0]
    )


def torus(potential=double_well, **options):
    return ds.Problem(square(4), potential, periodic=(0, 1), **options)


def round_disc(potential=double_well, **options):
    return ds.Problem(disc(2), potential, **options)


CASES = {
    "a square": (lambda: ds.Problem(square(4), double_well), 0),
    "a torus": (torus, 2),
    "a channel": (lambda: ds.Problem(square(4), double_well, periodic=[0], dirichlet=1.0), 1),
    "a patterned wall": (
        lambda: ds.Problem(
            square(4), double_well, periodic=[0], dirichlet=lambda x: np.sin(2 * np.pi * x[0])
        ),
        0,
    ),
    "stripes": (lambda: torus(weighted(lambda x: 2 + ufl.cos(2 * np.pi * x[1]))), 1),
    "faint stripes": (lambda: torus(weighted(lambda x: 1 + 1e-5 * ufl.cos(2 * np.pi * x[1]))), 1),
    "two layers": (lambda: torus(weighted(lambda x: ufl.conditional(x[0] < 0.5, 1.0, 2.0))), 1),
    "a function": (with_a_function, 0),
    "a phase": (lambda: ds.Problem(line(4), double_well, components=2), 1),
    "a pinned phase": (lambda: ds.Problem(line(4), double_well, components=2, dirichlet=(1, 0)), 0),
    "a director": (lambda: ds.Problem(line(4), double_well, components=3), 3),
    "an easy axis": (
        lambda: ds.Problem(line(4), lambda u, x: double_well(u, x) - u[2] ** 2, components=3),
        1,
    ),
    "a disc": (round_disc, 1),
    "an anisotropic disc": (lambda: round_disc(diffusion=[[1, 0], [0, 2]]), 0),
    "half a wall": (lambda: round_disc(dirichlet={lambda x: x[1] > -1e-9: 0.0}), 0),
    "a vortex": (lambda: round_disc(components=2, dirichlet=lambda x: x[:2]), 1),
    "a hexagon": (lambda: ds.Problem(polygon(6), double_well), 0),
    "a sphere": (lambda: ds.Problem(octahedron(), double_well, shape=to_the_unit_sphere), 3),
    "an octahedron": (lambda: ds.Problem(octahedron(), double_well), 0),
    "a free body": (lambda: ds.Problem(square(2), elastic, components=2, diffusion=0), 3),
}


def functional_of(problem, field=0.0):
    return discretize_about(problem, field, "u", PetscOptions.read("test_"))[0]


@pytest.mark.parametrize("name", CASES)
def test_the_dimension_of_the_group(name):
    problem, dimension = CASES[name]
    assert len(functional_of(problem()).symmetry.generators) == dimension


def test_translations_are_told_apart():
    assert functional_of(CASES["stripes"][0]()).symmetry.generators.translations == (0,)


@pytest.mark.parametrize("guess", [300.0, 301.0, 0.0])
def test_wells_are_reflected_about_their_middle_wherever_the_guess_is(guess):
    functional = functional_of(ds.Problem(line(4), lambda u, x: double_well(u - 300, x)), guess)
    group = finite_group(functional.space, functional.amplitude)
    assert (len(group.elements), *group.centre) == (4, pytest.approx(300, abs=1e-8))
