"""Every method on energies with second derivatives or a long-range term."""

import numpy as np
import pytest
from dolfinx import mesh
from examples import disc, double_well, line, square
from models import (
    CLAMPED,
    WORLD,
    bending,
    crystal,
    hexagons,
    lamellae,
    laplace,
    ohta_kawasaki,
    plate,
    slope_squared,
)

import dolfinx_saddles as ds
from dolfinx_saddles.algebra.petsc_options import PetscOptions
from dolfinx_saddles.discretization.factory import discretize

pytestmark = pytest.mark.parallel
both = pytest.mark.parametrize("spectral", [None, 32])


def rolls(length=2 * np.pi, **options):
    """Swift-Hohenberg's energy, for which only the wavenumber one is unstable at zero."""

    def potential(u, x):
        return (u + laplace(u)) ** 2 / 2 - 0.05 * u**2 + u**4 / 4

    options = options or {"normal_derivative": 0.0}
    return plate(line(16, 0, length), potential, 4, **options)


# To the leading order in r = 0.1, rolls have the mean energy density -r² / 6.
ROLLS = -2 * np.pi * 0.01 / 6


@both
def test_the_stationary_methods_agree_on_rolls(spectral):
    problem, wave = rolls(), lambda x: 0.3 * np.cos(x[0])
    low = ds.minimize(problem, wave, spectral=spectral)
    assert low.energy == pytest.approx(ROLLS, rel=1e-3)
    assert ds.saddle(problem, lambda x: wave(x) / 4, 1, spectral=spectral).energy == pytest.approx(
        0
    )
    path = ds.transition(problem, wave, lambda x: -wave(x), spectral=spectral)
    assert path.barrier == pytest.approx(-low.energy, rel=1e-8)
    points = ds.landscape(problem, spectral=spectral).points
    assert [w.index for w in points] == [1, 0, 0]
    found = ds.search_extension(problem, spectral=spectral)
    assert [w.energy for w in found] == pytest.approx([low.energy] * 2, rel=1e-8)


@pytest.mark.chatty
@both
def test_the_diagram_of_a_sliding_beam(spectral):
    def potential(u, x, load):
        return bending(u) - load * slope_squared(u) / 2 + u**2 / 2 + u**4 / 4

    problem = plate(line(12, 0, 4), potential, 4, normal_derivative=0, parameters={"load": 0.0})
    diagram = ds.bifurcation_diagram(problem, 0.0, "load", (0, 2.6), spectral=spectral)
    (event,) = diagram.events
    assert event.parameter == pytest.approx((np.pi / 4) ** 2 + (np.pi / 4) ** -2, rel=1e-6)
    assert sorted(w.index for w in diagram.at(2.5)) == [0, 0, 1]


@both
def test_translations_are_nullity_and_do_not_multiply_the_solutions(spectral):
    points = ds.landscape(rolls(periodic=(0,)), spectral=spectral).points
    assert [(w.index, w.nullity, w.unresolved) for w in points] == [(2, 0, 0), (0, 1, 0)]


@pytest.mark.chatty
def test_a_crystal_on_elements_and_on_a_series():
    series, elements = (ds.minimize(crystal(mean=0.25), hexagons, spectral=n) for n in (32, None))
    assert elements.energy == pytest.approx(series.energy, abs=elements.estimate**2 / 16)
    for w in series, elements:
        assert (w.index, w.nullity, w.unresolved) == (0, 2, 0)


@pytest.mark.chatty
@both
def test_the_phase_field_crystal_keeps_its_mass_and_ends_at_the_minimum(spectral):
    flow = ds.GradientFlow(crystal(), hexagons, conserved=True, spectral=spectral).run(200)
    assert np.ptp(flow.history["mass"]) < 1e-10
    assert (np.diff(flow.history["energy"]) <= 1e-12).all()
    assert flow.energy == pytest.approx(1.9116273, abs=1e-7 if spectral else 1e-3)


@pytest.mark.parametrize("options", [{}, {"spectral": 16}, {"adapt_mesh": True}], ids=str)
@pytest.mark.parametrize("conserved", [False, True])
def test_a_wave_decays_at_the_rate_of_its_symbol(conserved, options):
    k, sigma, tol = 2.0, 3.0, 1e-4
    rate = ((1 - k**2) ** 2 + sigma / k**2) * (k**2 if conserved else 1)
    domain = line(4 if "adapt_mesh" in options else 16, 0, np.pi)
    conditions = {"normal_derivative": 0, "long_range": sigma, "mean": 0.0}
    problem = plate(domain, lambda u, x: (u + laplace(u)) ** 2 / 2, 4, **conditions)
    flow = ds.GradientFlow(problem, lambda x: np.cos(k * x[0]), conserved=conserved, **options)
    points = np.linspace(0, np.pi, 9)[None]
    np.testing.assert_allclose(
        flow.run(1 / rate)(points), np.cos(k * points[0]) / np.e, atol=3 * tol
    )


def test_a_normal_derivative_that_follows_the_time():
    """u = t x² / 2 + x⁶ / 720 solves u_t = -u'''' + x² with a clamped left end."""
    ends = {lambda x: x[0] < 0.5: 0.0, lambda x: x[0] > 0.5: lambda x, t: t + x[0] / 120}
    problem = plate(
        line(8),
        lambda u, x: bending(u) - x[0] ** 2 * u,
        4,
        dirichlet=lambda x, t: t * x[0] ** 2 / 2 + x[0] ** 6 / 720,
        normal_derivative=ends,
        parameters={"t": 0.0},
    )
    flow = ds.GradientFlow(problem, lambda x: x[0] ** 6 / 720, time="t").run(1.0)
    assert flow(np.array([[0.5]]))[0] == pytest.approx(1 / 8 + 0.5**6 / 720, rel=1e-5)


# The long-range term.


@both
@pytest.mark.parametrize("name", ["long_range", "sigma"])
def test_continuation_in_the_long_range_term(name, spectral):
    """The uniform state has the eigenvalues d k² - 1 + σ / k²."""
    given = {"long_range": "sigma", "parameters": {"sigma": 15.0}}
    problem = ohta_kawasaki(line(40), diffusion=0.02, degree=3, **given)
    problem = problem if name == "sigma" else problem.replace(long_range=15.0, parameters={})
    branch = ds.continuation(problem, 0.0, name, (0, 15), spectral=spectral)
    squares = (np.pi * np.array([1, 2])) ** 2
    found = sorted(event.parameter for event in branch.events)
    np.testing.assert_allclose(found, squares * (1 - 0.02 * squares), rtol=1e-6)


@pytest.mark.parametrize("sigma", [-30.0, 0.0, 400.0])
@pytest.mark.parametrize("periodic", [(), (0,)])
def test_the_spectrum_of_the_long_range_term(sigma, periodic):
    problem = ohta_kawasaki(
        square(8), diffusion=0.02, long_range=sigma, mean=None, degree=3, periodic=periodic
    )
    waves = 2 * np.pi * np.arange(-8, 9) if periodic else np.pi * np.arange(12)
    squares = np.add.outer(waves**2, (np.pi * np.arange(12)) ** 2).ravel()
    exact = np.sort(0.02 * squares - 1 + sigma / np.where(squares > 0, squares, np.inf))
    for spectral in None, 16:
        found = ds.spectrum(problem, 0.0, 4, spectral=spectral)
        np.testing.assert_allclose(found.values, exact[:4], rtol=2e-3)
        assert (found.index, found.counted) == (np.sum(exact < 0), True)


def test_the_long_range_term_with_dirichlet_data():
    """-u'' + 16 φ = 0 and -φ'' = u - ū, with u = ±1 and φ' = 0 at x = ±1. The energy is u'(1)."""
    problem = ds.Problem(
        line(4, -1, 1), lambda u, x: 0 * u, dirichlet=lambda x: x[0], long_range=16.0, degree=2
    )
    # u'''' = -16 u for an odd u, with u''' = 16 φ' = 0 at the ends.
    roots = np.sqrt(2) * np.array([1 + 1j, 1 - 1j])
    weights = np.linalg.solve([np.sinh(roots), roots**3 * np.cosh(roots)], [1, 0])
    exact = (weights @ (roots * np.cosh(roots))).real
    w = ds.minimize(problem, tol=1e-3)
    assert w.energy == pytest.approx(exact, abs=w.estimate**2 / 8)


def test_adaptivity_covers_the_error_of_the_long_range_potential():
    w = ds.minimize(ohta_kawasaki(line(20), degree=1), lamellae(4), tol=0.02)
    assert abs(w.energy - 0.1560783716) < w.estimate**2 / 8


@pytest.mark.chatty
def test_the_conserved_flow_of_a_copolymer_ends_at_lamellae():
    flow = ds.GradientFlow(ohta_kawasaki(), lambda x: 0.1 * lamellae(4)(x), conserved=True)
    assert flow.run(5).energy == pytest.approx(0.1560783716, rel=1e-6)


def test_the_long_range_term_with_a_double_obstacle():
    """Within the bounds, the limit of small diffusion has the energy of a square wave."""
    problem = ohta_kawasaki(line(400), degree=1, diffusion=1e-4, long_range=1.0, bounds=(-1, 1))
    w = ds.minimize(problem.replace(potential=lambda u, x: (1 - u**2) / 2), lamellae(2))
    assert w.index == 0
    assert w.energy == pytest.approx(2 * np.pi / 2 * 0.01 + 1 / (24 * 2**2), rel=0.01)


@pytest.mark.costly
def test_the_long_range_term_with_iterative_solvers():
    cube = mesh.create_unit_cube(WORLD, 28, 28, 28)
    problem = ohta_kawasaki(cube, diffusion=0.02, long_range=4.0, degree=1)
    line_of_it = ds.newton(problem.replace(mesh=line(28)), lamellae(1))
    w = ds.newton(problem, lamellae(1), morse=False)
    assert w.energy == pytest.approx(line_of_it.energy, rel=1e-4)


# Storage, and bad input.


@pytest.mark.parametrize("spectral", [None, 32])
def test_a_result_is_bound_only_to_its_own_problem(spectral, shared_path):
    problem = rolls(normal_derivative=0.0, long_range=0.01)
    w = ds.minimize(problem, lambda x: 0.3 * np.cos(x[0]), spectral=spectral)
    ds.save(path := shared_path / "rolls.h5", w)
    back = ds.load(path, problem)
    assert ds.newton(back.problem, back, spectral=spectral).energy == pytest.approx(w.energy)
    for changes in {"long_range": 0.02}, {"normal_derivative": None}, {"normal_derivative": 0.1}:
        with pytest.raises(ValueError, match=next(iter(changes))):
            ds.load(path, problem.replace(**changes))


def two_pieces():
    whole = square(4)
    cells = mesh.locate_entities(whole, 2, lambda x: (x[0] <= 0.25) | (x[0] >= 0.75))
    return mesh.create_submesh(whole, 2, cells)[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"degree": 1}, "degree=2 or more"),
        ({"potential": lambda u, x: slope_squared(laplace(u))}, "third or higher"),
        ({"potential": double_well, "diffusion": 1, **CLAMPED}, "needs a potential with second"),
        ({"constraints": {"c": (bending, 1.0)}}, "only potential may"),
        ({"potential": lambda u, x: laplace(u) ** 2}, "free boundary is ill posed"),
        ({"periodic": (0, 1), "normal_derivative": 0}, "nowhere to act"),
        ({"potential": lambda u, x: bending(u[0]), "components": 2, **CLAMPED}, r"\(0, None\)"),
        ({"normal_derivative": (0, 0)}, "normal_derivative"),
        ({"bounds": (0, 1)}, "neither bounds"),
        ({"long_range": "sigma"}, "no scalar parameter"),
        ({"long_range": np.nan}, "long_range"),
        ({"long_range": 1, "mesh": two_pieces}, "the mesh has 2"),
    ],
)
def test_bad_problems_are_refused(options, cause):
    arguments = {"potential": bending, "diffusion": 0, "degree": 2} | options
    with pytest.raises(ValueError, match=cause):
        ds.Problem(arguments.pop("mesh", lambda: square(2))(), **arguments)


def test_periodic_faces_join_the_pieces_of_a_domain():
    assert ohta_kawasaki(two_pieces(), periodic=(0,)).long_range == 20


@pytest.mark.parametrize("spectral", [None, 8])
@pytest.mark.parametrize(
    "potential",
    [lambda u, x: -u * laplace(u), lambda u, x: u**2 - bending(u), lambda u, x: u.dx(0).dx(0) ** 2],
)
def test_a_potential_that_is_not_convex_in_second_derivatives_is_refused(potential, spectral):
    with pytest.raises(ValueError, match="must be convex"):
        ds.spectrum(plate(square(2), potential, 2, periodic=(0, 1)), 0.0, spectral=spectral)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ds.spectrum(rolls(**CLAMPED), 0, spectral=8), "no dirichlet"),
        (lambda: ds.spectrum(rolls(mean=0), 0, spectral=8), "normal_derivative=0"),
        (lambda: ds.spectrum(rolls(normal_derivative=1), 0, spectral=8), "normal_derivative=0"),
        (lambda: ds.SAVFlow(rolls(), 0, dt=1), "GradientFlow can"),
        (lambda: ds.LinearizedFlow(ohta_kawasaki(), 0, dt=1), "GradientFlow can"),
        (lambda: ds.certify(ds.minimize(ohta_kawasaki(mean=None), 1.0)), "long_range"),
        (lambda: ds.continuation(rolls(), 0, "long_range", (0, 1)), "no long-range term"),
    ],
)
def test_methods_that_do_not_suit_are_refused(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_a_rotation_is_no_symmetry_of_an_anisotropic_plate():
    def generators(potential, **options):
        problem = plate(disc(6), potential, 2, **(CLAMPED | options))
        return discretize(problem, PetscOptions.read("test_")).symmetry.dimension

    assert generators(bending) == generators(bending, normal_derivative=1.0) == 1
    assert generators(lambda u, x: bending(u) + u.dx(0).dx(0) ** 2) == 0
    assert generators(bending, normal_derivative=lambda x: x[0]) == 0
    assert generators(bending, dirichlet=None, normal_derivative=None, long_range=1.0) == 2
