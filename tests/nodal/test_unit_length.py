"""Fields of unit length: skyrmions, the Fréedericksz transition, harmonic maps and bad input."""

import basix.ufl
import numpy as np
import pytest
import ufl
from common.magnets import chiral_magnet, disc, skyrmion, skyrmion_radius
from dolfinx import fem, mesh
from examples import line, square
from pytest import approx

import dolfinx_saddles as ds
from dolfinx_saddles.algebra.petsc_options import PetscOptions
from dolfinx_saddles.core.states import random_variation
from dolfinx_saddles.discretization.factory import discretize_about

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
parallel = pytest.mark.parallel


def director(h=20.0):
    """A nematic between two plates, in a field; the angle solves θ'' + h sin θ cos θ = 0."""
    options = {"components": 2, "degree": 2, "dirichlet": (1, 0), "unit_length": True}
    return ds.Problem(line(16), lambda m, x, h: -h * m[1] ** 2 / 2, parameters={"h": h}, **options)


def director_as_form(h=20.0):
    space = fem.functionspace(domain := line(16), ("P", 2, (2,)))
    m, field = fem.Function(space), fem.Constant(domain, h)
    ends = fem.locate_dofs_geometrical(space, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    energy = (ufl.grad(m) ** 2 - field * m[1] ** 2) / 2 * ufl.dx
    bc = fem.dirichletbc(np.array([1.0, 0.0]), ends, space)
    return ds.Problem.from_form(energy, m, [bc], parameters={"h": field}, unit_length=True)


def angle(h=20.0):
    return ds.Problem(line(16), lambda u, x: -h * ufl.sin(u) ** 2 / 2, degree=4, dirichlet=0.0)


def tilted(x):
    return [3 + 0 * x[0], 0.3 * np.sin(np.pi * x[0])]


def assert_unit(u):
    lengths = np.linalg.norm(u.x.array.reshape(-1, u.ufl_shape[0]), axis=1)
    assert lengths == approx(1, abs=1e-14)


@parallel
@pytest.mark.costly
@pytest.mark.parametrize("make", [director, director_as_form])
def test_a_director_has_the_energy_and_the_spectrum_of_its_angle(make):
    w, expected = ds.minimize(make(), tilted, tol=1e-3), ds.minimize(angle(), 0.5)
    assert w.energy == approx(expected.energy, rel=1e-5)
    assert ds.spectrum(w.problem, w, 3).values == approx(
        ds.spectrum(angle(), expected, 3).values, rel=1e-3
    )
    assert_unit(w.u)


@parallel
@pytest.mark.chatty
def test_the_freedericksz_transition():
    diagram = ds.bifurcation_diagram(director(5.0), (1, 0), "h", (5, 20))
    assert [e.parameter for e in diagram.events] == approx([np.pi**2], rel=1e-5)
    assert [w.index for w in diagram.at(20.0)] == [1, 0, 0]


@pytest.mark.parametrize(("length", "energy", "origin"), [(1e-8, 1e-20, 0), (3e4, 1e9, -1e3)])
def test_units_and_origins_change_nothing(length, energy, origin):
    def solved(length, energy, origin):
        problem = director(20 * energy / length).replace(
            mesh=line(4, origin * length, (origin + 1) * length), diffusion=energy * length
        )
        w = ds.minimize(problem, lambda x: tilted(x / length - origin), tol=1e-2)
        return [w.energy / energy, w.eigenvalues[0] * length / energy, *w.history["cells"]]

    assert solved(length, energy, origin) == approx(solved(1.0, 1.0, 0), rel=1e-5)


def test_its_landscape():
    assert [w.index for w in ds.landscape(director(45.0), (1, 0)).points] == [2, 1, 1, 0, 0]


def test_a_landscape_survives_opposite_vectors_at_neighbouring_nodes():
    def biaxial(m, x):
        return (m[2] ** 2 - m[0] ** 2) / 2

    magnet = ds.Problem(line(20), biaxial, components=3, unit_length=True)
    with pytest.warns(UserWarning, match="right angle"):
        points = ds.landscape(magnet, (1, 0, 0)).points
    uniform = [w for w in points if w.energy < 1]
    assert [w.index for w in uniform] == [2, 2, 1, 1, 0, 0]
    assert [w.energy for w in uniform] == approx([0.5, 0.5, 0, 0, -0.5, -0.5], abs=1e-9)


def test_a_wall_enters_a_magnet_at_the_cost_that_its_angle_gives():
    def potential(m, x):
        return (1 - m[2] ** 2) / 2 + m[1] ** 2 / 4 - 0.2 * m[2]

    magnet = ds.Problem(line(16, 0, 6), potential, components=3, degree=2, unit_length=True)
    path = ds.transition(magnet, (0, 0, -1), (0, 0, 1), images=9)
    plain = ds.Problem(
        line(16, 0, 6), lambda u, x: ufl.sin(u) ** 2 / 2 + 0.2 * ufl.cos(u), degree=3
    )
    expected = ds.transition(plain, 0.0, np.pi, images=9)
    assert (path.barrier, path.saddle.index) == (approx(expected.barrier, rel=1e-4), 1)


@parallel
@pytest.mark.costly
@pytest.mark.parametrize("mobility", [1, lambda u, x: 1 + x[0]])
def test_the_flow_is_that_of_the_angle(mobility):
    x = [np.linspace(0, 1, 17)]
    flow = ds.GradientFlow(director(), tilted, mobility=mobility).run(0.2)
    plain = ds.GradientFlow(
        angle(), lambda x: np.arctan2(*tilted(x)[::-1]), mobility=mobility, tol=1e-6
    )
    assert np.arctan2(*flow(x)[::-1]) == approx(plain.run(0.2)(x), abs=3e-4)
    assert_unit(flow.u)


@pytest.mark.parametrize("kind", [{"unit_length": True}, {"bounds": (-0.2, (0.7, None, None))}])
def test_the_hessian_is_the_curvature_along_the_retraction(kind):
    """With an integral constraint, and Dirichlet data for one component alone."""
    problem = ds.Problem(
        square(4),
        lambda m, x: m[0] * m[1] * (1 + x[0]) - 9 * m[0] + m[2] ** 4,
        components=3,
        dirichlet=(None, None, 0.3),
        constraints={"moment": (lambda m, x: m[1] * (1 + m[2]), 0.2)},
        **kind,
    )
    w = ds.minimize(problem, (0.8, 0.2, 0.3))
    functional, x = discretize_about(problem, w, "w", PetscOptions.read("test_"))
    hessian, t = functional.hessian(x), 1e-4
    v = hessian.tangent(random_variation(functional, 1))
    ahead, behind = (functional.value(functional.retract(x + s * v)) - w.energy for s in (t, -t))
    assert ahead - behind == approx(0, abs=1e-10)
    assert (ahead + behind) / t**2 == approx(v @ (hessian @ v), rel=1e-4)


def test_a_skyrmion_that_slips_through_a_cell_gives_a_warning():
    options = {"components": 3, "dirichlet": (0, 0, 1), "unit_length": True}
    problem = ds.Problem(square(16, -3, 3), lambda m, x: -m[2], **options)
    with pytest.warns(RuntimeWarning, match="topological degree"):
        flow = ds.GradientFlow(problem, skyrmion(1.0, 0.8), tol=3e-2).run(3.0)
    assert flow([[0.0], [0.0]])[2] > 0.9


def test_a_rotation_of_the_spins_is_a_symmetry_and_a_shift_is_none():
    options = {"components": 3, "unit_length": True}
    w = ds.minimize(ds.Problem(line(8), lambda m, x: m[2] ** 2, **options), (1, 2, 1))
    assert (w.energy, w.index, w.nullity, w.unresolved) == (approx(0, abs=1e-12), 0, 1, 0)


def test_a_subspace_of_unit_length_beside_a_free_field():
    """The scalar follows the second component, and so halves the field."""
    domain, parts = line(16), [basix.ufl.element("P", "interval", 2, shape=s) for s in ((), (2,))]
    w = fem.Function(space := fem.functionspace(domain, basix.ufl.mixed_element(parts)))
    (c, m), along = ufl.split(w), fem.Function(space.sub(1).collapse()[0])
    along.x.array[::2] = 1
    ends = mesh.locate_entities_boundary(domain, 0, lambda x: x[0] < 2)
    dofs = fem.locate_dofs_topological((space.sub(1), along.function_space), 0, ends)
    energy = (ufl.grad(m) ** 2 / 2 + 10 * c**2 - 20 * c * m[1]) * ufl.dx
    problem = ds.Problem.from_form(
        energy, w, [fem.dirichletbc(along, dofs, space.sub(1))], unit_length=(1,)
    )
    assert ds.minimize(problem, (0.0, tilted)).energy == approx(
        ds.minimize(angle(), 0.5).energy, rel=1e-3
    )


@pytest.mark.slow
@parallel
def test_a_skyrmion_in_a_disc():
    domain, shape = disc(8.0, 8)
    options = {"components": 3, "degree": 3, "unit_length": True, "shape": shape}
    problem = ds.Problem(domain, chiral_magnet(0.5, 0.5), dirichlet=(0, 0, 1), **options)
    w = ds.minimize(problem, skyrmion(1.4, 1.0), tol=3e-3)
    assert (w.energy, w.index) == (approx(8.6163617, rel=1e-5), 0)
    assert skyrmion_radius(w, 4.0) == approx(1.401986, rel=1e-4)
    assert_unit(w.u)


@pytest.mark.slow
def test_the_standard_problem_in_si_units():
    domain, shape = disc(50e-9, 6)
    options = {"components": 3, "degree": 3, "unit_length": True, "shape": shape}
    problem = ds.Problem(domain, chiral_magnet(3e-3, 0.4e6), diffusion=2 * 13e-12, **options)
    w = ds.minimize(problem, skyrmion(20e-9, 6e-9), tol=3e-3)
    assert (skyrmion_radius(w, 45e-9), w.index) == (approx(22.0304e-9, rel=1e-4), 0)


def test_a_picture_has_one_panel_with_arrows_and_a_file_knows_the_constraint(tmp_path):
    problem = ds.Problem(
        square(4), lambda m, x: -m[2], components=3, dirichlet=(1, 0, 0), unit_length=True
    )
    w = ds.minimize(problem, (1, 0, 1))
    (panel,) = ds.plot(w, tmp_path / "w.png").axes
    assert "Quiver" in [type(each).__name__ for each in panel.collections]
    ds.save(tmp_path / "w.h5", w)
    assert ds.load(tmp_path / "w.h5", problem).energy == w.energy
    with pytest.raises(ValueError, match="unit_length"):
        ds.load(tmp_path / "w.h5", problem.replace(unit_length=False))


@parallel
@pytest.mark.costly
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ds.minimize(director()), "zero length"),
        (lambda: ds.minimize(director(), lambda x: [x[0] - 0.5, 0 * x[0]]), "zero length"),
        (lambda: director().replace(dirichlet=(1, 1)), "Dirichlet data violate"),
        (lambda: director().replace(dirichlet=(1, None)), "length below one"),
        (lambda: director().replace(bounds=(0, None)), "cannot be combined"),
        (lambda: angle().replace(unit_length=True), "two or more components"),
        (lambda: ds.GradientFlow(director(), tilted, conserved=True), "cannot be conserved"),
        (lambda: ds.minimax(director(), tilted), "saddle, transition and landscape can"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
