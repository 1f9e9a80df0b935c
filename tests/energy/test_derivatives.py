"""The gradient and the Hessian of random energies with every kind of term, by differences."""

import numpy as np
import pytest
import ufl
from examples import WORLD, square

import dolfinx_saddles as ds
from dolfinx_saddles.algebra.petsc_options import PetscOptions
from dolfinx_saddles.discretization.factory import discretize_split
from dolfinx_saddles.support.parallel import dot

NAMES = "abcdefgh"


def potential(u, x, a, b, c, d):
    stretch = ufl.Identity(2) + ufl.grad(u) / 20
    terms = a * ufl.cos(u[0]) * u[1] ** 2 + b * ufl.sqrt(1 + ufl.div(u) ** 2) * (1 + x[0])
    return terms + c * ufl.ln(ufl.det(stretch)) ** 2 + d * u[0] * ufl.curl(u)


def random_problem(random):
    return ds.Problem(
        square(3),
        potential,
        diffusion=lambda x, e: ufl.as_matrix([[2 + x[1], e / 2], [e / 2, 1]]),
        reaction=lambda x, f: f * x[0],
        surface={lambda x: np.isclose(x[0], 1): lambda u, x, n, g: g * ufl.exp(ufl.dot(u, n))},
        dirichlet={lambda x: np.isclose(x[0], 0): (random.uniform(), None)},
        constraints={
            "size": (lambda u, x, h: u[0] ** 2 + h * u[1] ** 4, random.uniform(1, 2)),
            "tilt": (lambda u, x: u[1].dx(0) + x[1] * u[0], random.uniform()),
        },
        components=2,
        degree=2,
        parameters=dict(zip(NAMES, random.uniform(0.2, 1, len(NAMES)), strict=True)),
    )


def random_field(random):
    waves, phases = random.uniform(-3, 3, (2, 3)), random.uniform(0, 6, (2, 1))
    return lambda x: 1 + np.sin(waves @ x + phases) / 2


@pytest.mark.parallel
@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.costly
def test_slope_and_curvature_along_the_admissible_states(seed, constrained):
    random = np.random.default_rng(seed)
    functional = discretize_split(
        random_problem(random), PetscOptions.read("test_", None), constrained=constrained
    )
    x = functional.state(random_field(random), "u")
    hessian, h = functional.hessian(x), 2e-4
    v = hessian.tangent(functional.variation(random_field(random), "v"))
    before, at, after = (functional.value(functional.retract(x + t * v)) for t in (-h, 0, h))
    assert dot(WORLD, functional.gradient(x), v) == pytest.approx(
        (after - before) / (2 * h), rel=1e-5
    )
    assert dot(WORLD, hessian @ v, v) == pytest.approx((after - 2 * at + before) / h**2, rel=1e-3)
