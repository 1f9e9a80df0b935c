"""Other elements than Lagrange's, all kinds of integrals, and their transfer to refined meshes."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from examples import integral, line, square
from own_forms import STOKES, WORLD, at, fixed, maxwell, mixed_space, slab, stokes, taylor_hood
from pytest import approx

import dolfinx_saddles as ds
from dolfinx_saddles.energy.refinement import refined
from dolfinx_saddles.geometry.cells import owned_cells
from dolfinx_saddles.geometry.subspaces import dof_components

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


def tags(domain, dim, predicates):
    found = [mesh.locate_entities(domain, dim, where) for where in predicates.values()]
    entities, last = np.unique(np.concatenate(found)[::-1], return_index=True)
    values = np.repeat(list(predicates), [len(each) for each in found])[::-1][last]
    return mesh.meshtags(domain, dim, entities, values.astype(np.int32))


def test_regions_coefficients_and_conditions_follow_refinement():
    """Two materials in series, with a line load and a traction: u is piecewise linear in x."""
    domain = square(4)
    space, load = fem.functionspace(domain, ("P", 1)), fem.Constant(domain, 1.0)
    cells = tags(domain, 2, {1: lambda x: x[0] < 2, 2: lambda x: x[0] > 0.499})
    facets = tags(domain, 1, {3: at(0, 0.5), 4: at(0, 1)})
    dx, ds_, dS = (
        ufl.Measure(m, domain, subdomain_data=t)
        for m, t in zip(("dx", "ds", "dS"), (cells, facets, facets), strict=True)
    )
    u, stiff = fem.Function(space), fem.Function(fem.functionspace(domain, ("DG", 0)))
    stiff.interpolate(lambda x: np.where(x[0] > 0.75, 8.0, 4.0))
    square_ = ufl.inner(ufl.grad(u), ufl.grad(u)) / 2
    energy = square_ * dx(1) + stiff * square_ * dx(2) - 2 * ufl.avg(u) * dS(3) - u * ds_(4)
    bcs = [fixed(space, at(0, 0), load)]
    problem = ds.Problem.from_form(energy, u, bcs, parameters={"left": load})
    for seed in range(2):
        marked = np.random.default_rng(seed).random(owned_cells(problem.mesh)) < 0.4
        problem = refined(problem, marked)[0]
    result = ds.newton(problem.replace(parameters={"left": 5.0}), 0.0)
    points = np.array([[0, 0.5, 0.75, 1], [0.3] * 4])
    assert result(points) == approx(5 + np.cumsum([0, 3 / 2, 1 / 16, 1 / 32]), rel=1e-9)
    assert result.estimate < 1e-8


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_refinement_fixes_the_faces_lines_and_points_that_were_fixed(cell):
    domain = mesh.create_unit_cube(WORLD, 2, 2, 2, mesh.CellType[cell])
    space = fem.functionspace(domain, ("P", 1, (3,)))
    places = [
        lambda x: at(0, 0)(x) | at(1, 0)(x),
        lambda x: at(0, 1)(x) & at(2, 1)(x),
        lambda x: at(0, 0.5)(x) & at(1, 0.5)(x) & at(2, 0)(x),
    ]
    faces = np.concatenate([mesh.locate_entities_boundary(domain, 2, at(i, 0)) for i in (0, 1)])
    bcs = [fem.dirichletbc(1.0, fem.locate_dofs_topological(space.sub(0), 2, faces), space.sub(0))]
    bcs += [fixed(space.sub(i), places[i], dim=2 - i) for i in (1, 2)]
    u = fem.Function(space)
    problem = ds.Problem.from_form(ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx, u, bcs)
    for _ in range(2):
        problem = refined(problem, np.ones(owned_cells(problem.mesh), dtype=bool))[0]
    x = problem.function_space.tabulate_dof_coordinates().T
    components = dof_components(problem.function_space)
    expected = np.column_stack([where(x) for where in places]).ravel()
    assert np.array_equal(problem.data.fixed, expected)
    assert problem.data.dirichlet_values == approx(1.0 * expected * (components == 0))


def test_a_point_load_follows_refinement():
    domain = line(4)
    u = fem.Function(fem.functionspace(domain, ("P", 1)))
    dP = ufl.Measure("dP", domain, subdomain_data=tags(domain, 0, {1: at(0, 0.25)}))
    energy = u.dx(0) ** 2 / 2 * ufl.dx - u * dP(1)
    problem = ds.Problem.from_form(energy, u, [fixed(u.function_space)])
    problem = refined(problem, np.ones(owned_cells(domain), dtype=bool))[0]
    assert ds.minimize(problem).energy == approx(-3 / 32)


def test_tol_refines_a_mixed_space_at_the_optimal_rate():
    """Stokes flow with a known solution; the pressure gets the mean zero."""
    domain = square(4)
    x = ufl.SpatialCoordinate(domain)
    stream = (x[0] * (1 - x[0]) * x[1] * (1 - x[1])) ** 2
    force = -ufl.div(ufl.grad(ufl.curl(100 * stream))) + ufl.grad(x[0] ** 2)
    result = ds.newton(stokes(taylor_hood(domain), force), 0.0, tol=2e-2)
    fine = result.u.function_space.mesh
    x, (u, p) = ufl.SpatialCoordinate(fine), ufl.split(result.u)
    error = ufl.grad(u - ufl.curl(100 * (x[0] * (1 - x[0]) * x[1] * (1 - x[1])) ** 2))
    error = np.sqrt(
        integral(fine, (ufl.inner(error, error) + (p - x[0] ** 2 + 1 / 3) ** 2) * ufl.dx)
    )
    assert 2 < result.estimate / error < 10
    cells, estimates = (np.log(result.history[name][-3:]) for name in ("cells", "estimate"))
    assert np.polyfit(cells, estimates, 1)[0] == approx(-1, abs=0.25)


@pytest.mark.slow
def test_tol_along_a_branch_locates_biots_stretch():
    problem, w = slab(1)
    (event,) = ds.continuation(problem, w, "stretch", (0.94, 1.0), tol=1e-2).events
    assert event.parameter == approx(0.948311003, abs=3e-6)


def test_other_elements_refuse_tol():
    with pytest.raises(ValueError, match=r"u.sub\(0\) has the element .*N1E.* not a Lagrange"):
        ds.newton(maxwell(2), 0.0, tol=0.1)


def test_discontinuous_elements_with_interior_penalties():
    domain = line(12)
    u, n, penalty = fem.Function(fem.functionspace(domain, ("DG", 2))), ufl.FacetNormal(domain), 240
    energy = (u.dx(0) ** 2 / 2 - 10 * u**2 + u**4 / 4) * ufl.dx
    energy += (
        penalty * ufl.jump(u) ** 2 - ufl.inner(ufl.avg(ufl.grad(u)), ufl.jump(u, n))
    ) * ufl.dS
    energy += (penalty * u**2 - ufl.inner(ufl.grad(u), n) * u) * ufl.ds
    problem = ds.Problem.from_form(energy, u)
    spectrum = ds.spectrum(problem, 0.0, 2)
    assert spectrum.values + 20 == approx(np.pi**2 * np.array([1, 4]), rel=1e-3)
    assert (spectrum.index, spectrum.nullity) == (1, 0)
    assert [point.index for point in ds.landscape(problem).points] == [1, 0, 0]


def test_a_flux_with_its_divergence_as_the_constraint():
    """The dual form of -u'' = 1 on a strip: the complementary energy is 1/24."""
    domain = square(4)
    space = mixed_space(domain, ("RT", 2), ("DG", 1))
    flux, u = ufl.split(w := fem.Function(space))
    energy = (ufl.inner(flux, flux) / 2 + u * (ufl.div(flux) + 1)) * ufl.dx
    bcs = [fixed(space.sub(0), at(1, side)) for side in (0, 1)]
    result = ds.minimize(ds.Problem.from_form(energy, w, bcs, dual=(1,)))
    assert (result.energy, result.index, result.nullity) == (approx(1 / 24), 0, 0)


@pytest.mark.costly
def test_the_mini_element_and_a_mass_with_a_density():
    domain = square(16)
    linear, bubble = (basix.ufl.element(f, "triangle", d) for f, d in (("P", 1), ("Bubble", 3)))
    mini = basix.ufl.blocked_element(basix.ufl.enriched_element([linear, bubble]), shape=(2,))
    space = fem.functionspace(domain, basix.ufl.mixed_element([mini, linear]))
    mass = 1e3 * ufl.inner(ufl.TrialFunctions(space)[0], ufl.TestFunctions(space)[0]) * ufl.dx
    assert 1e3 * ds.spectrum(stokes(space, mass=mass), 0.0, 3).values == approx(STOKES, rel=0.06)


def test_a_free_body_has_its_rigid_motions_as_symmetries():
    domain = square(3)
    u = fem.Function(fem.functionspace(domain, ("P", 1, (2,))))
    F = ufl.Identity(2) + ufl.grad(u)
    energy = (ufl.inner(F, F) / 2 - ufl.ln(ufl.det(F)) + ufl.ln(ufl.det(F)) ** 2) * ufl.dx
    result = ds.minimize(
        ds.Problem.from_form(energy, u), lambda x: [0.2 * x[0] * x[1], -0.1 * x[1]]
    )
    assert (result.energy, result.index, result.nullity, result.unresolved) == (approx(1), 0, 3, 0)


def test_large_prescribed_displacements_need_no_guess():
    domain = square(6)
    space = fem.functionspace(domain, ("P", 1, (2,)))
    F = ufl.Identity(2) + ufl.grad(u := fem.Function(space))
    energy = (ufl.inner(F, F) / 2 - ufl.ln(ufl.det(F)) + ufl.ln(ufl.det(F)) ** 2) * ufl.dx
    problem = ds.Problem.from_form(
        energy, u, [fixed(space, value=lambda x: [-0.4 * x[0], 0 * x[0]])]
    )
    assert ds.newton(problem, u).energy == approx(0.68 - np.log(0.6) + np.log(0.6) ** 2)


@pytest.mark.slow
def test_tetrahedra_unfold_the_pitchfork_of_a_cantilever():
    """One point of the branch lies so near the eigenvalue's minimum that its rate is rounding."""
    beam = mesh.create_box(WORLD, [[0, 0, 0], [20, 1.5, 1]], [10, 1, 1])
    space, load = fem.functionspace(beam, ("P", 2, (3,))), fem.Constant(beam, 0.0)
    F = ufl.Identity(3) + ufl.grad(u := fem.Function(space))
    log_J, end = ufl.ln(ufl.det(F)), ufl.ds(1, subdomain_data=tags(beam, 2, {1: at(0, 20)}))
    psi = 1e4 / 2.6 * ((ufl.tr(F.T * F) - 3) / 2 - log_J) + 3e3 / 1.04 * log_J**2
    energy = psi * ufl.dx(degree=2) + load * u[0] * end
    problem = ds.Problem.from_form(energy, u, [fixed(space, at(0, 0))], parameters={"load": load})
    diagram = ds.bifurcation_diagram(problem, u, "load", (0, 5.5))
    assert sorted(w.index for w in diagram.at(5.5)) == [0, 0, 1]


def test_a_pressure_that_is_not_nodal_and_a_guess_without_it():
    domain = square(6, cell_type=mesh.CellType.quadrilateral)
    problem = stokes(
        mixed_space(domain, ("Q", 2, (2,)), ("DPC", 1)), boundary=lambda x: [1 + 0 * x[0], 0 * x[0]]
    )
    uniform = ds.newton(problem, (1.0, 0.0))
    assert uniform.history["steps"].sum() == 0 and uniform.nullity == 0
    assert uniform.eigenvalues[0] == approx(STOKES[0], rel=1e-2)


def test_a_compliance_that_starts_at_zero():
    space = taylor_hood(mesh.create_rectangle(WORLD, [[0, 0], [1.2, 0.85]], [4, 3]))
    (u, p), c = ufl.split(w := fem.Function(space)), fem.Constant(space.mesh, 0.0)
    density = ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 - p * ufl.div(u) - c * p**2 / 2
    energy = (density - 45 * ufl.inner(u, u) / 2 + ufl.inner(u, u) ** 2) * ufl.dx
    problem = ds.Problem.from_form(energy, w, [fixed(space.sub(0))], parameters={"c": c}, dual=(1,))
    event = ds.continuation(problem, w, "c", (0, 0.5)).events[0]
    spectrum = ds.spectrum(problem.replace(parameters={"c": event.parameter}), w, 1)
    assert spectrum.values == approx([0], abs=1e-6)
