"""Random problems with a potential, stated also as forms, have the same results."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from examples import GROUND_STATE, bump, lane_emden, line, square
from own_forms import as_form, fixed
from pytest import approx

import dolfinx_saddles as ds

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def well(u, x, depth, skew, tilt, origin, unit, length):
    w = (u - origin) / unit
    return w**4 / 4 + skew * w**3 / 3 - depth * w**2 / 2 - tilt * ufl.cos(np.pi * x[0] / length) * w


def drawn(seed):
    """A problem in random units, which is convex for depth < 0."""
    random = np.random.default_rng(seed)
    unit, length = 10 ** random.uniform(-4, 4, 2)
    values = {"depth": random.uniform(12, 35), "skew": random.uniform(-1, 1), "unit": unit}
    values |= {"tilt": random.choice([0, 0.5]), "origin": unit * random.choice([0, 1, 300])}
    return ds.Problem(
        line(int(random.integers(12, 24)), 0, length),
        well,
        diffusion=(length / unit) ** 2,
        degree=2,
        dirichlet=values["origin"] if seed % 2 else None,
        parameters=values | {"length": length},
    )


def summary(points):
    return np.array(sorted((point.index, point.nullity, point.energy) for point in points))


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(s, marks=pytest.mark.slow) for s in range(2, 30))]
)
def test_energies_indices_and_events(seed):
    problem = drawn(seed)
    pair, origin = (problem, as_form(problem)), problem.parameters["origin"]
    depth, scale = problem.parameters["depth"], 1e-8 * problem.parameters["length"]
    expected, found = (summary(ds.landscape(each, origin).points) for each in pair)
    assert found == approx(expected, rel=1e-8, abs=scale)
    convex = [each.replace(parameters=problem.parameters | {"depth": -1.0}) for each in pair]
    expected, found = (
        ds.bifurcation_diagram(each, origin, "depth", (-1, depth)) for each in convex
    )
    assert [e.kind for e in found.events] == [e.kind for e in expected.events]
    assert [e.parameter for e in found.events] == approx(
        [e.parameter for e in expected.events], abs=1e-6
    )
    assert summary(found.at(depth)) == approx(summary(expected.at(depth)), rel=1e-8, abs=scale)


@pytest.mark.parallel
def test_tol_means_the_same():
    problem = lane_emden(square(4), degree=2)
    expected, found = (ds.minimax(each, bump, tol=1e-2) for each in (problem, as_form(problem)))
    assert found.index == 1 and found.energy == approx(GROUND_STATE, rel=2e-5)
    assert found.history["cells"][-1] == approx(expected.history["cells"][-1], rel=0.5)
    assert found.estimate**2 / (found.energy - GROUND_STATE) == approx(40, rel=0.6)


@pytest.mark.parallel
def test_a_condensate_has_its_phase_as_a_symmetry_and_its_norm_as_a_constraint():
    def potential(u, x):
        return 20 * ufl.inner(u, u) ** 2

    norm = {"norm": (lambda u, x: ufl.inner(u, u), 1.0)}
    problem = ds.Problem(
        line(16), potential, components=2, degree=2, dirichlet=0.0, constraints=norm
    )
    u = fem.Function(problem.function_space)
    energy = (ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 + potential(u, None)) * ufl.dx
    norm = {"norm": (ufl.inner(u, u) * ufl.dx, 1.0)}
    form = ds.Problem.from_form(energy, u, [fixed(u.function_space)], constraints=norm)
    expected, found = (ds.minimize(each, lambda x: [1 + x[0], x[0]]) for each in (problem, form))
    assert (found.index, found.nullity, found.unresolved) == (0, 1, 0)
    assert found.energy == approx(expected.energy, rel=1e-10)
    assert found.multipliers == approx(expected.multipliers, rel=1e-6)


def test_a_degenerate_energy():
    """-(|u'| u')' = 1 has u(½) = (2/3) (½)^(3/2)."""
    u = fem.Function(fem.functionspace(line(40), ("P", 2)))
    energy = (ufl.inner(ufl.grad(u), ufl.grad(u)) ** 1.5 / 3 - u) * ufl.dx
    result = ds.minimize(ds.Problem.from_form(energy, u, [fixed(u.function_space)]))
    assert result(np.array([[0.5]])) == approx(2 / 3 * 0.5**1.5, rel=1e-3)
