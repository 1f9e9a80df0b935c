"""The interior penalty method against exact solutions, convergence rates and identities."""

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from examples import disc, line, octahedron, slope, square, to_the_unit_sphere
from models import (
    CLAMPED,
    WORLD,
    bending,
    distorted_square,
    kirchhoff,
    laplace,
    plate,
    slope_squared,
)

import dolfinx_saddles as ds
from dolfinx_saddles.algebra.petsc_options import PetscOptions
from dolfinx_saddles.core.states import random_variation
from dolfinx_saddles.discretization.factory import discretize
from dolfinx_saddles.support.parallel import dot

pytestmark = pytest.mark.parallel

QUADRILATERALS = {"cell_type": mesh.CellType.quadrilateral}


def beam_roots(sign):
    """The first roots of cos k cosh k = ±1."""
    guesses = np.pi * (np.arange(3) + 1 + sign / 2)
    return scipy.optimize.newton(lambda k: np.cos(k) - sign / np.cosh(k), guesses)


@pytest.mark.parametrize(
    ("conditions", "roots"),
    [
        (CLAMPED, beam_roots(1)),
        ({"dirichlet": 0.0}, np.pi * np.arange(1, 4)),
        ({"normal_derivative": 0.0}, np.pi * np.arange(3)),
        ({}, [0, 0, beam_roots(1)[0]]),
        ({name: {lambda x: x[0] < 0.5: 0.0} for name in CLAMPED}, beam_roots(-1)),
        ({"periodic": (0,)}, [0, 2 * np.pi, 2 * np.pi]),
    ],
    ids=["clamped", "simply supported", "sliding", "free", "cantilever", "periodic"],
)
def test_the_frequencies_of_a_beam(conditions, roots):
    found = ds.spectrum(plate(line(20), degree=4, **conditions), 0.0, 3)
    np.testing.assert_allclose(found.values, np.power(roots, 4), rtol=1e-5, atol=1e-4)
    assert (found.index, found.nullity, found.unresolved) == (0, list(roots).count(0), 0)


# The least roots of the frequency equations, which are determinants of Bessel functions.
@pytest.mark.parametrize(
    ("conditions", "rigid", "frequency"),
    [(CLAMPED, 0, 10.21583), ({"dirichlet": 0.0}, 0, 4.93515), ({}, 3, 5.35833)],
    ids=["clamped", "simply supported", "free"],
)
def test_the_frequencies_of_a_circular_plate(conditions, rigid, frequency):
    problem = plate(disc(8), kirchhoff, shape=lambda x: x / np.hypot(x[0], x[1]), **conditions)
    found = ds.spectrum(problem, 0.0, rigid + 1)
    assert found.values[-1] == pytest.approx(frequency**2, rel=1e-3)
    assert (found.index, found.nullity, found.unresolved) == (0, rigid, 0)


@pytest.mark.parametrize("cells", [{}, QUADRILATERALS], ids=["triangles", "quadrilaterals"])
def test_a_cubic_is_reproduced_from_its_boundary_data(cells):
    def exact(x):
        return 1 + x[0] ** 3 - 2 * x[0] * x[1] ** 2 + x[1]

    slopes = {
        lambda x: np.isclose(x[0], 0): lambda x: 2 * x[1] ** 2,
        lambda x: np.isclose(x[0], 1): lambda x: 3 - 2 * x[1] ** 2,
        lambda x: np.isclose(x[1], 0): -1.0,
        lambda x: np.isclose(x[1], 1): lambda x: 1 - 4 * x[0],
    }
    domain = distorted_square(4, **cells)
    w = ds.minimize(plate(domain, dirichlet=exact, normal_derivative=slopes))
    points = np.random.default_rng(0).random((2, 20))
    # On a quadrilateral that is no parallelogram, the integrands are rational.
    error = 1e-5 if cells else 1e-7
    np.testing.assert_allclose(w(points), exact(points), atol=error)
    assert w.energy == pytest.approx((12 + 32 / 3 + 16 / 3) / 2, rel=error)
    assert w.estimate < 1e3 * error


@pytest.mark.parametrize("degree", [2, 3])
def test_the_energy_converges_with_twice_the_order_on_a_periodic_mesh(degree):
    def potential(u, x):
        load = ufl.sin(2 * np.pi * x[0] + 0.3) * ufl.cos(2 * np.pi * x[1] + 0.5)
        return laplace(u) ** 2 / 2 + u**2 / 2 - load * u

    exact, sizes = -1 / (8 * (64 * np.pi**4 + 1)), [12, 24]
    found = [ds.minimize(plate(square(n), potential, degree, periodic=(0, 1))) for n in sizes]
    errors = [w.energy - exact for w in found]
    assert -slope(sizes, errors) == pytest.approx(2 * (degree - 1), abs=0.35)
    assert all(3 < w.estimate / np.sqrt(2 * e) < 8 for w, e in zip(found, errors, strict=True))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("cells", [{}, QUADRILATERALS], ids=["triangles", "quadrilaterals"])
def test_the_penalty_makes_no_false_index(cells, degree, seed):
    """Cells are thin and skew, and the stiffness jumps by a factor of 10⁴ inside them."""

    def potential(u, x):
        return ufl.conditional(x[1] < 0.5, 1e4, 1.0) * laplace(u) ** 2 / 2

    problem = plate(distorted_square(6, seed, **cells), potential, degree, dirichlet=0.0)
    found = ds.spectrum(problem, 0.0, 1)
    assert (found.index, found.counted) == (0, True)
    assert found.values[0] > 0.9 * (2 * np.pi**2) ** 2


@pytest.mark.costly
@pytest.mark.parametrize("cell", [mesh.CellType.tetrahedron, mesh.CellType.hexahedron])
def test_a_cube_with_each_kind_of_face(cell):
    cube = mesh.create_unit_cube(WORLD, 3, 3, 3, cell)
    ends = lambda axis: lambda x: np.isclose(x[axis] * (1 - x[axis]), 0)  # noqa: E731
    conditions = {"dirichlet": {ends(0): 0.0}, "normal_derivative": {ends(1): 0.0}}
    found = ds.spectrum(plate(cube, periodic=(2,), **conditions), 0.0, 2)
    np.testing.assert_allclose(found.values, np.pi**4 * np.array([1, 4]), rtol=0.03)


@pytest.mark.costly
def test_the_bilaplacian_of_a_sphere():
    domain = octahedron()
    for _ in range(2):
        domain.topology.create_entities(1)
        domain = mesh.refine(domain)[0]
        domain.geometry.x[:] = to_the_unit_sphere(domain.geometry.x.T).T
    problem = plate(domain, lambda u, x: laplace(u) ** 2 / 2, shape=to_the_unit_sphere)
    values = ds.spectrum(problem, 0.0, 5).values
    np.testing.assert_allclose(values, [0, 4, 4, 4, 36], rtol=1e-2, atol=1e-6)


@pytest.mark.costly
def test_refinement_at_a_reentrant_corner_has_the_optimal_rate():
    """Two Poisson problems would give this simply supported plate a wrong deflection."""
    whole = square(4, -1.0, 1.0)
    cells = mesh.locate_entities(whole, 2, lambda x: (x[0] < 1e-9) | (x[1] < 1e-9))
    domain = mesh.create_submesh(whole, 2, cells)[0]
    forms = [lambda u, x: bending(u) - u, lambda u, x: laplace(u) ** 2 / 2 - u]
    first, second = (ds.minimize(plate(domain, f, dirichlet=0.0), tol=0.05) for f in forms)
    history = first.history
    assert slope(history["unknowns"][-8:], history["estimate"][-8:]) < -0.85
    # On a polygon the two energies are equal.
    assert first.energy == pytest.approx(second.energy, rel=1e-3)
    assert first.energy == pytest.approx(history["energy"][-2], rel=1e-3)


def von_karman(u, x, load):
    w = u[2]
    strain = (
        ufl.sym(ufl.grad(ufl.as_vector([u[0], u[1]]))) + ufl.outer(ufl.grad(w), ufl.grad(w)) / 2
    )
    strain -= load * ufl.Identity(2)
    return 12 * ufl.inner(strain, strain) / 2 + bending(w)


@pytest.mark.costly
def test_a_von_karman_plate_buckles_at_the_linear_load():
    options = {"components": 3, "dirichlet": 0.0, "normal_derivative": (None, None, 0.0)}
    problem = plate(square(6), von_karman, parameters={"load": 0.98 * 52.3447 / 12}, **options)
    assert ds.spectrum(problem, 0.0).index == 0
    w = ds.minimize(problem.replace(parameters={"load": 1.1 * 52.3447 / 12}))
    assert (w.index, w.nullity) == (0, 0)
    assert abs(w(np.array([[0.5], [0.5]]))[2, 0]) > 0.1


def test_gradient_and_hessian_are_derivatives_of_the_energy():
    """The moduli depend on the state and on a function, and the components are coupled."""
    domain = square(3)
    stiffness = fem.Function(fem.functionspace(domain, ("DG", 0)))
    stiffness.interpolate(lambda x: 1 + x[0])

    def potential(u, x, k):
        coupled = laplace(u[0]) * laplace(u[1]) / 4 + u[0] * u[1].dx(0).dx(1)
        return k * (1 + u[1] ** 2) * (1 + slope_squared(u[0])) * bending(u) + coupled

    conditions = {"dirichlet": lambda x: x[:2] / 4, "normal_derivative": (0.3, None)}
    options = {"components": 2, "parameters": {"k": stiffness}, "long_range": 50.0}
    functional = discretize(
        plate(domain, potential, 2, **conditions, **options), PetscOptions.read("test_")
    )
    x, v = (random_variation(functional, seed) for seed in (1, 2))
    step = 1e-5
    energy = (functional.value(x + step * v) - functional.value(x - step * v)) / (2 * step)
    assert energy == pytest.approx(dot(WORLD, functional.gradient(x), v), rel=1e-5, abs=1e-6)
    change = (functional.gradient(x + step * v) - functional.gradient(x - step * v)) / (2 * step)
    assert functional.metric.dual_norm(change - functional.hessian(x) @ v) < 1e-6


@pytest.mark.parametrize(("length", "height", "energy"), [(1e-6, 1e-9, 1e-18), (1e4, 1e3, 1e9)])
def test_the_units_do_not_matter(length, height, energy):
    def solved(length, height, energy):
        def potential(u, x):
            return energy / length * (bending(u) * length**4 / height**2 - (u / height) ** 4 / 4)

        problem = plate(line(6, 0, length), potential, **CLAMPED)
        return ds.minimax(problem, lambda x: np.sin(np.pi * x[0] / length) ** 2, tol=1e-2)

    plain, scaled = solved(1.0, 1.0, 1.0), solved(length, height, energy)
    assert scaled.energy / energy == pytest.approx(plain.energy, rel=1e-7)
    assert list(scaled.history["cells"]) == list(plain.history["cells"])


def test_a_mesh_without_ghost_cells():
    domain = square(4, ghost_mode=mesh.GhostMode.none)
    values = [ds.spectrum(plate(own, **CLAMPED), 0.0, 2).values for own in (domain, square(4))]
    np.testing.assert_allclose(*values, rtol=1e-9)


def strut(u, x, load):
    return bending(u) - load * slope_squared(u) / 2 + u**4 / 4


@pytest.mark.parametrize(("cells", "grading"), [(2000, 1), (20, 5)])
def test_cells_whose_rounding_would_hide_a_mode_are_refused(cells, grading):
    domain = mesh.create_unit_interval(WORLD, cells)
    domain.geometry.x[:, 0] **= grading
    problem = plate(domain, lambda u, x: bending(u) - u**2 / 2, normal_derivative=0.0)
    with pytest.raises(ds.ConvergenceError, match="too small for an energy of fourth order"):
        ds.spectrum(problem, 0.0, 2)


def test_a_branch_ends_with_a_warning_where_tol_needs_such_cells():
    domain = mesh.create_unit_interval(WORLD, 8)
    problem = plate(domain, strut, 2, dirichlet=0.0, parameters={"load": 9.0})
    with pytest.warns(UserWarning, match="too small for an energy of fourth order"):
        ds.continuation(problem, 0.0, "load", (9, 12), tol=3e-4)


def test_the_elastica_buckles_from_a_constant_state():
    def elastica(u, x, load):
        stretch = 1 + slope_squared(u)
        return bending(u) / stretch**2.5 - load * ufl.sqrt(stretch)

    domain = mesh.create_unit_interval(WORLD, 16)
    problem = plate(domain, elastica, dirichlet=0.0, parameters={"load": 0.0})
    (event,) = ds.continuation(problem, 0.0, "load", (0, 12)).events
    assert event.parameter == pytest.approx(np.pi**2, rel=1e-5)


def test_a_load_in_one_branch_of_a_conditional():
    def half_loaded(u, x):
        return ufl.conditional(x[0] < 0.5, bending(u), bending(u) - u)

    beam = ds.minimize(plate(mesh.create_unit_interval(WORLD, 8), half_loaded, **CLAMPED))
    # By symmetry, the middle sinks half as far as under the whole load.
    assert beam([[0.5]])[0] == pytest.approx(1 / 768, rel=1e-3)
