"""Λ stays the lowest eigenvalue when a mode that the flow does not feel comes down from above."""

import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from examples import SELF, circle, line, square

import dolfinx_saddles as ds
from dolfinx_saddles.algebra import factors
from dolfinx_saddles.algebra.solvers import Solvers

pytestmark = pytest.mark.parallel


@pytest.fixture
def counts(monkeypatch):
    """The size of each matrix whose inertia is counted."""
    sizes, counting = [], Solvers.counting

    def spy(self, *arguments, **options):
        sizes.append(self.size)
        return counting(self, *arguments, **options)

    monkeypatch.setattr(Solvers, "counting", spy)
    return sizes


def relaxed(steps, rate):
    """The first component of both problems: backward Euler from 0 to 1, with this rate a step."""
    return 1 - (1 + rate) ** -np.arange(steps + 1.0)


@pytest.mark.parametrize(("above", "fall"), [(0.5, 2.0), (1e-3, 300.0), (3e-6, 2e-5)])
@pytest.mark.costly
def test_a_double_mode_crosses_in_a_symmetric_state(above, fall):
    """It comes gently, at once, or in steps near the accuracy of the eigenvalue."""

    def potential(u, x, above, fall):
        return (u[0] - 1) ** 2 / 2 + (1 + above - fall * u[0]) * (u[1] ** 2 + u[2] ** 2) / 2

    numbers = {"above": above, "fall": fall}
    problem = ds.Problem(line(60), potential, components=3, parameters=numbers)
    flow = ds.LinearizedFlow(problem, 0.0, dt=1 / 512 if fall > 2 else 1 / 32)
    flow.run(25 * flow.dt)
    lowest = np.minimum(1, 1 + above - fall * relaxed(25, flow.dt))
    np.testing.assert_allclose(-flow.history["Lambda"], lowest, rtol=2e-6, atol=2e-6)


def wells(x, depth):
    def well(a, b):
        return ufl.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.003)

    return 9000 - 11_000 * well(0.2, 0.2) - depth * well(0.8, 0.75)


@pytest.mark.slow
def test_a_mode_appears_far_from_the_last_one(monkeypatch):
    def potential(u, x):
        return 9000 * (u[0] - 1) ** 2 / 2 + wells(x, 20_000 * u[0]) * u[1] ** 2 / 2

    monkeypatch.setattr(factors, "OPTIONS", factors.FactorOptions(replicated=0))
    problem = ds.Problem(square(50), potential, components=2, quadrature_degree=4)
    history = ds.LinearizedFlow(problem, 0.0, dt=0.1 / 9000).run(1.2 / 9000).history

    domain = square(50, comm=SELF)
    space, depth = fem.functionspace(domain, ("P", 1)), fem.Constant(domain, 0.0)
    v, w, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)
    mass = fem.assemble_matrix(fem.form(v * w * ufl.dx)).to_scipy()
    form = fem.form(
        (ufl.dot(ufl.grad(v), ufl.grad(w)) + wells(x, depth) * v * w) * ufl.dx(degree=4)
    )
    lowest = []
    for depth.value in 20_000 * relaxed(12, 0.1):
        matrix = fem.assemble_matrix(form).to_scipy()
        lowest.append(scipy.sparse.linalg.eigsh(matrix, 2, mass, sigma=-12_000)[0].min())
    assert lowest[0] == pytest.approx(lowest[6]) and lowest[-1] < lowest[0] - 1000
    np.testing.assert_allclose(-history["Lambda"], lowest, atol=0.01)


@pytest.mark.costly
def test_a_step_takes_one_count(counts):
    flow = ds.LinearizedFlow(*circle(1 / 4, 16), dt=0.02).run(0.1)
    counts.clear()
    flow.run(0.2)
    assert len(counts) == 5
    assert -flow.history["Lambda"][-1] == pytest.approx(ds.spectrum(flow.problem, flow).values[0])
    assert flow.run(1.7).history["Lambda"][-1] == pytest.approx(-32, rel=1e-6)
