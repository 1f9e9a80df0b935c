"""The statement of a problem, its discretization, and what it refuses."""

import types

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from examples import SELF, WORLD, bump, double_well, grid, integral, lane_emden, quartic, square

import dolfinx_saddles as ds
from dolfinx_saddles.algebra.petsc_options import PetscOptions
from dolfinx_saddles.discretization.factory import discretize
from dolfinx_saddles.geometry.pointwise import Pointwise
from dolfinx_saddles.support.parallel import dot

pytestmark = pytest.mark.parallel

MESHES = {
    "interval": lambda: mesh.create_unit_interval(WORLD, 7),
    "triangle": lambda: square(3),
    "quadrilateral": lambda: square(3, cell_type=mesh.CellType.quadrilateral),
    "tetrahedron": lambda: mesh.create_unit_cube(WORLD, 2, 2, 2),
    "hexahedron": lambda: mesh.create_unit_cube(WORLD, 2, 2, 2, mesh.CellType.hexahedron),
}


@pytest.mark.parametrize("cell", MESHES)
@pytest.mark.costly
def test_a_solution_in_the_space_is_found_exactly(cell):
    def potential(u, x):
        return u**3 / 3 + (2 + 4 * x[0] - (1 + x[0] ** 2) ** 2) * u

    def exact(x):
        return 1 + x[0] ** 2

    sides = {lambda x: np.isclose(x[0], 1): exact}
    problem = ds.Problem(
        MESHES[cell](), potential, diffusion=lambda x: 1 + x[0], degree=2, dirichlet=sides
    )
    w = ds.newton(problem, 1.0)
    points = np.random.default_rng(0).random((3, 20))
    points[problem.mesh.topology.dim :] = 0
    np.testing.assert_allclose(w(points), exact(points), atol=1e-9)
    assert w.estimate < 1e-7
    assert w.index == 0


@pytest.mark.parametrize("seed", range(3))
def test_derivatives_match_differences_of_the_energy(seed):
    domain = square(3)
    weight = fem.Function(fem.functionspace(domain, ("DG", 0)))
    weight.interpolate(lambda x: 1 + x[0])
    problem = ds.Problem(
        domain,
        lambda u, x, a, c: a * ufl.cos(u[0] * u[1]) + c * x[1] * ufl.inner(u, u) ** 2,
        components=2,
        degree=2,
        reaction=lambda x: x[0],
        periodic=(0,),
        dirichlet=lambda x: (x[1], 1 - x[1]),
        parameters={"a": 1.0 + seed, "c": weight},
    )
    functional = discretize(problem, PetscOptions.read("test_"))
    x = functional.state(ds.random_field(seed=seed, components=2), "x")
    v, h = functional.variation(ds.random_field(seed=seed + 9, components=2), "v"), 1e-5
    difference = (functional.value(x + h * v) - functional.value(x - h * v)) / (2 * h)
    assert dot(WORLD, functional.gradient(x), v) == pytest.approx(difference, rel=1e-7)
    change = (functional.gradient(x + h * v) - functional.gradient(x - h * v)) / (2 * h)
    np.testing.assert_allclose(functional.hessian(x) @ v, change, atol=1e-7)


def test_energy_is_the_stated_integral():
    problem = ds.Problem(
        square(4), double_well, diffusion=0.1, reaction=2.0, dirichlet=lambda x: x[0]
    )
    w = ds.newton(problem, 0.5)
    density = 0.05 * ufl.grad(w.u) ** 2 + w.u**2 + (1 - w.u**2) ** 2 / 4
    assert w.energy == pytest.approx(integral(problem.mesh, density * ufl.dx), rel=1e-12)


def test_numpy_evaluation_matches_ufl():
    domain = square(1, comm=SELF)
    x = ufl.SpatialCoordinate(domain)
    expression = ufl.conditional(
        ufl.And(x[0] < 0.7, ufl.Not(x[1] > 0.8)),
        ufl.tanh(x[0]) ** 3 + abs(x[1] - 0.5) ** 2.5,
        ufl.max_value(ufl.ln(1 + ufl.dot(x, x)), ufl.erf(x[1])) / ufl.sqrt(2 + x[0]),
    )
    points = np.random.default_rng(1).random((2, 30))
    expected = [expression(tuple(point)) for point in points.T]
    np.testing.assert_allclose(Pointwise(expression)({x: points}, (30,)), expected, rtol=1e-13)


def test_numpy_derivatives_of_a_vector_potential():
    density = ds.Problem(square(2), double_well, components=2).terms.density
    at = {density.u: np.array([[1.0], [2.0]])}
    np.testing.assert_allclose(density.pointwise(1)(at, (1,))[..., 0], [4, 8])
    np.testing.assert_allclose(density.pointwise(2)(at, (1,))[..., 0], [[6, 4], [4, 12]])


@pytest.mark.parametrize("potential", [lambda u, x: 0, lambda u, x: -u, lambda u, x: x[0]])
def test_potentials_without_curvature(potential):
    w = ds.newton(
        ds.Problem(mesh.create_unit_interval(WORLD, 8), potential, dirichlet=lambda x: x[0]), 0.0
    )
    source = potential(1.0, [0.0]) == -1
    assert w(np.array([[0.5]]))[0] == pytest.approx(0.5 + source / 8)


def test_a_number_parameter_changes_no_form():
    problem = ds.Problem(square(2), lambda u, x, a: a * u**4, parameters={"a": 1.0}, dirichlet=0.0)
    modules = []
    for changed in (problem, problem.replace(parameters={"a": 2.5}, diffusion=0.3)):
        ds.spectrum(changed, 1.0)
        modules.append(
            {form.module.__name__ for form, _ in changed.terms.density.compiled.values()}
        )
    assert modules[0] == modules[1]
    with pytest.raises(AttributeError, match="immutable"):
        problem.degree = 2


def test_a_new_number_keeps_space_forms_layout_and_symbolic_factorisation():
    problem = ds.Problem(
        square(6), lambda u, x, a: -a * ufl.exp(u), parameters={"a": 1.0}, dirichlet=0.0
    )
    changed = problem.replace(parameters={"a": 2.0}, diffusion=1.5)
    options = PetscOptions.read("newton_")
    ds.newton(problem, 0.0)
    layout = discretize(problem, options).space.layout
    solvers = {id(solver) for _, solver, _ in layout.factors._kept}
    w = ds.newton(changed, 0.0)
    assert discretize(changed, options).space.layout is layout
    assert {id(solver) for _, solver, _ in layout.factors._kept} == solvers
    assert changed.terms.density is problem.terms.density
    anew = ds.Problem(square(6), lambda u, x: -2 * ufl.exp(u), diffusion=1.5, dirichlet=0.0)
    assert w.energy == pytest.approx(ds.newton(anew, 0.0).energy, rel=1e-12)


def test_replace_runs_callables_anew():
    state = {"force": 1.0, "wall": 0.0}
    problem = ds.Problem(
        mesh.create_unit_interval(WORLD, 4),
        lambda u, x: -state["force"] * u,
        dirichlet=lambda x: state["wall"] + 0 * x[0],
    )
    ds.newton(problem, 0.0)
    state.update(force=8.0, wall=2.0)
    assert ds.newton(problem.replace(), 0.0)(np.array([[0.5]])) == pytest.approx(3.0)


def test_random_fields_are_uniform_and_independent_of_the_ranks():
    field = ds.random_field(0.5, 0.1, seed=3)
    sample = field(grid(100))
    assert 0.4 <= sample.min() < sample.max() <= 0.6
    assert sample.std() == pytest.approx(0.1 / 3**0.5, rel=0.03)
    assert abs(np.corrcoef(sample[1:], sample[:-1])[0, 1]) < 0.03
    energies = [
        ds.SAVFlow(ds.Problem(square(9, comm=comm), double_well, degree=3), field, dt=1).energy
        for comm in (WORLD, SELF)
    ]
    assert energies[0] == pytest.approx(energies[1], rel=1e-12)


def test_points_outside_the_domain_are_refused():
    w = ds.newton(lane_emden(square(4)), 0.0)
    with pytest.raises(ValueError, match="outside"):
        w(np.array([[0.5], [1.5 if WORLD.rank == 0 else 0.5], [0.0]]))


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"diffusion": 0.0}, ValueError, "diffusion must be positive"),
        ({"diffusion": lambda x: x[0] - 0.01}, ValueError, "diffusion must be positive"),
        ({"reaction": np.nan}, ValueError, "reaction must be finite"),
        ({"reaction": lambda x: ufl.sqrt(x[0] - 0.2)}, ValueError, "reaction is NaN"),
        ({"degree": 0}, ValueError, "degree"),
        ({"dirichlet": {7: 0.0}}, ValueError, "facet tag 7"),
        ({"dirichlet": {lambda x: x[0] > 2: 0.0}}, ValueError, "no boundary facet"),
        ({"dirichlet": lambda x: np.where(x[0] + x[1] > 1.9, np.nan, 0)}, ValueError, "NaN"),
        ({"dirichlet": (0.0, 1.0)}, ValueError, "wrong shape"),
        ({"dirichlet": "zero"}, TypeError, "dirichlet must be"),
        ({"periodic": (2,)}, ValueError, "axis 2"),
        ({"parameters": {"a": 1.0}}, TypeError, "parameters"),
        ({"potential": lambda u, x: x}, ValueError, "must be a scalar"),
        ({"potential": lambda u, x: np.exp(u)}, TypeError, "UFL"),
        ({"potential": lambda u, x: ufl.div(ufl.grad(u)) ** 2}, ValueError, "second derivatives"),
        ({"potential": lambda u, x: np.nan * u}, ValueError, "NaN"),
    ],
)
def test_bad_problems(options, error, cause):
    with pytest.raises(error, match=cause):
        ds.Problem(square(4), **({"potential": quartic} | options))


def test_an_unknown_tag_lists_the_known_ones():
    domain = square(4)
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
    with pytest.raises(ValueError, match=r"unknown facet tag 2.*\[1\]"):
        lane_emden(domain, dirichlet={2: 0.0}, facet_tags=mesh.meshtags(domain, 1, facets, 1))


def test_faces_that_do_not_match_cannot_be_wrapped():
    domain = square(4)
    x = domain.geometry.x
    x[:, 1] += 0.1 * x[:, 0] * x[:, 1] * (1 - x[:, 1])
    with pytest.raises(ValueError, match="matching nodes"):
        ds.Problem(domain, quartic, periodic=(0,))


def test_a_complex_petsc_is_refused(monkeypatch):
    monkeypatch.setattr(
        "dolfinx_saddles.energy.arguments.PETSc", types.SimpleNamespace(ScalarType=complex)
    )
    with pytest.raises(TypeError, match="complex"):
        lane_emden(square(2))


def test_an_error_in_a_callable_on_one_rank_reaches_all():
    def guess(x):
        if WORLD.rank == WORLD.size - 1:
            raise KeyError("only here")
        return bump(x)

    with pytest.raises(KeyError, match="only here"):
        ds.minimax(lane_emden(square(6)), guess)


def test_a_random_field_ignores_rounding_at_the_origin():
    values = ds.random_field()(np.array([[0, 0, 0], [0, 2e-17, -1e-17], [1e-9, 0, 0], [0, 0, 1]]).T)
    assert values[0] == values[1] != values[2]


def test_an_equal_problem_loads_no_form_again_and_keeps_its_own_numbers(monkeypatch):
    def solution(load):
        problem = ds.Problem(
            square(3), lambda u, x, f: u**4 / 4 - f * u, reaction=1.0, parameters={"f": load}
        )
        return ds.newton(problem, 0.5).u.x.array

    np.testing.assert_allclose(solution(2.0), 1.0)
    monkeypatch.delattr(fem, "compile_form")
    np.testing.assert_allclose(solution(10.0), 2.0)
