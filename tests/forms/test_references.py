"""Problems with dual fields against known values, and every method on one of them."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from examples import integral, square
from own_forms import (
    BIOT,
    STOKES,
    WORLD,
    fixed,
    maxwell,
    mixed_space,
    slab,
    stokes,
    taylor_hood,
)
from pytest import approx

import dolfinx_saddles as ds

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


def test_the_stokes_eigenvalues():
    """The constant in the pressure is undetermined, and no nullity."""
    spectrum = ds.spectrum(stokes(taylor_hood(square(16))), 0.0, 3)
    assert spectrum.values == approx(STOKES, rel=4e-4)
    assert (spectrum.index, spectrum.nullity, spectrum.counted) == (0, 0, True)


def test_the_maxwell_eigenvalues():
    assert ds.spectrum(maxwell(12), 0.0, 8).values == approx([1, 1, 2, 4, 4, 5, 5, 8], rel=3e-4)


def test_the_slab_buckles_at_biots_stretch():
    problem, w = slab(4)
    branch = ds.continuation(problem, w, "stretch", (0.9, 1.0))
    assert [(e.kind, e.multiplicity) for e in branch.events] == [("branch", 1)]
    assert branch.events[0].parameter == approx(BIOT, abs=2e-5)
    stretch, index = branch.history["parameter"], branch.history["index"]
    assert (index == (stretch < branch.events[0].parameter)).all()
    # The homogeneous state has F = diag(s, 1 / s).
    assert branch.history["energy"] == approx(2 * (stretch**2 + stretch**-2), rel=1e-10)


def test_a_result_solves_the_users_own_equations_and_changes_none_of_their_objects():
    domain = square(6)
    space, viscosity = taylor_hood(domain), fem.Constant(domain, 2.0)
    u, p = ufl.split(w := fem.Function(space, name="w"))
    x = ufl.SpatialCoordinate(domain)
    density = viscosity * ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 - p * ufl.div(u)
    energy = (density + ufl.inner(u, u) ** 2 - 40 * x[1] * u[0]) * ufl.dx
    bc = fixed(space.sub(0), lambda x: x[0] < 1, lambda x: [x[1] * (1 - x[1]), 0 * x[0]])
    problem = ds.Problem.from_form(energy, w, [bc], parameters={"nu": viscosity}, dual=(1,))
    viscosity.value = 3.0
    result = ds.minimize(problem.replace(parameters={"nu": 0.5}), w)
    assert result.u.function_space is space and result.u.name == "w" and result.index == 0
    assert (float(viscosity), problem.parameters["nu"]) == (3.0, 2.0) and not w.x.array.any()

    w.x.array[:], viscosity.value = result.u.x.array, 0.5
    assert integral(domain, energy) == approx(result.energy, rel=1e-12)
    residual = fem.assemble_vector(fem.form(ufl.derivative(energy, w)))
    residual.scatter_reverse(la.InsertMode.add)
    bc.set(residual.array, alpha=0.0)
    assert np.abs(residual.array[: space.dofmap.index_map.size_local]).max(initial=0) < 1e-8
    assert result(np.array([[0.0], [0.5]]))[:2, 0] == approx([0.25, 0])


@pytest.mark.parametrize("bulk", [None, 1e3, 1e9])
@pytest.mark.costly
def test_a_stiff_bulk_term_is_as_good_as_the_constraint(bulk):
    problem, w = slab(2, 0.93, bulk=bulk)
    straight, buckled = ds.newton(problem, w), ds.minimize(problem, w)
    assert (straight.index, buckled.index) == (1, 0)
    assert straight.energy - buckled.energy == approx(3.2e-3, rel=0.05)


@pytest.mark.slow
def test_the_methods_agree_on_the_buckled_slab():
    problem, w = slab(2, 0.94, pinned=False)
    straight = 2 * (0.94**2 + 0.94**-2)
    landscape = ds.landscape(problem, w)
    assert [(p.index, p.nullity, p.unresolved) for p in landscape.points] == [
        (1, 1, 0),
        (0, 1, 0),
        (0, 1, 0),
    ]
    assert landscape.edges == [(0, 1), (0, 2)] and landscape.points[0].energy == approx(straight)
    path = ds.transition(problem, *landscape.points[1:], images=9)
    assert path.saddle.energy == approx(straight)
    assert ds.saddle(problem, path.path[2], 1).energy == approx(straight)
    diagram = ds.bifurcation_diagram(problem, w, "stretch", (0.93, 0.96))
    energies = sorted(point.energy for point in diagram.at(0.94))
    assert energies == approx(sorted(point.energy for point in landscape.points), rel=1e-9)


@pytest.mark.costly
def test_an_electrostatic_potential_is_eliminated():
    """For u'²/2 + u φ - φ'²/2 - k u²/2, the mode sin nπx has λ = (nπ)² + (nπ)⁻² - k."""
    domain = mesh.create_unit_interval(WORLD, 40)
    space = mixed_space(domain, ("P", 2), ("P", 2))
    u, phi = ufl.split(w := fem.Function(space))
    k, coupling = fem.Constant(domain, 15.0), fem.Constant(domain, 10.0)
    density = u.dx(0) ** 2 / 2 + coupling * u * phi - phi.dx(0) ** 2 / 2 - k * u**2 / 2 + u**4 / 4
    bcs = [fixed(space.sub(0)), fixed(space.sub(1))]
    parameters = {"k": k, "coupling": coupling}
    problem = ds.Problem.from_form(density * ufl.dx, w, bcs, parameters=parameters, dual=(1,))
    waves = (np.pi * np.arange(1, 4)) ** 2
    assert ds.spectrum(problem, 0.0, 3).values == approx(waves + 100 / waves - 15, rel=1e-4)
    (event,) = ds.continuation(problem, 0.0, "k", (15, 25)).events
    curve = ds.track(event, "coupling", (8, 12)).history
    assert curve["parameter"] == approx(np.pi**2 + curve["second"] ** 2 / np.pi**2, rel=1e-6)


@pytest.mark.costly
def test_a_mixed_plate_whose_deflection_has_no_stiffness_of_its_own():
    """Ciarlet and Raviart's form of the simply supported beam: λ = (nπ)⁴."""
    domain = mesh.create_unit_interval(WORLD, 30)
    space = mixed_space(domain, ("P", 2), ("P", 2))
    u, moment = ufl.split(w := fem.Function(space))
    energy = (u.dx(0) * moment.dx(0) - moment**2 / 2 - u) * ufl.dx
    problem = ds.Problem.from_form(energy, w, [fixed(space.sub(i)) for i in (0, 1)], dual=(1,))
    result = ds.minimize(problem)
    assert result(np.array([[0.5]]))[0, 0] == approx(5 / 384, rel=1e-5)
    assert result.eigenvalues[0] == approx(np.pi**4, rel=1e-5)
