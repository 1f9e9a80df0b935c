"""The acceptance test, the solution set, and what `unresolved` counts."""

import numpy as np
import pytest
import ufl
from examples import bratu, bump, disc, double_well, lane_emden, line, square

import dolfinx_saddles as ds
from dolfinx_saddles.algebra.petsc_options import PetscOptions
from dolfinx_saddles.algorithms import acceptance
from dolfinx_saddles.algorithms.history import Iterate
from dolfinx_saddles.algorithms.solution_set import SolutionSet
from dolfinx_saddles.discretization.factory import discretize_about

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
parallel = pytest.mark.parallel


def accepted(problem, field, spectral=None):
    functional, x = discretize_about(problem, field, "u", PetscOptions.read("test_"), spectral)
    return functional, acceptance.accept(functional.fitted(x), Iterate(x, 0.0, 0))


@parallel
@pytest.mark.parametrize("p", [1.2, 1.5, 1.8])
@pytest.mark.parametrize("field", [0.0, 1.0, bump])
def test_a_guess_is_refused_however_stiff_the_energy_is_there(p, field):
    problem = ds.Problem(
        square(6),
        lambda u, x, p: ufl.dot(ufl.grad(u), ufl.grad(u)) ** (p / 2) / p - u,
        diffusion=0,
        dirichlet=0.0,
        parameters={"p": p},
    )
    with pytest.raises(ds.ConvergenceError, match="no solution"):
        accepted(problem, field)


@parallel
@pytest.mark.parametrize("spectral", [None, 16])
def test_a_state_near_a_solution_is_corrected(spectral):
    problem = bratu(line(10), 3.0)
    w = ds.newton(problem, 0.0, spectral=spectral)
    functional, solution = accepted(problem, lambda x: 1.01 * w(x), spectral)
    assert functional.space.max_norm(solution.x - functional.state(w, "w")) < 1e-6
    assert solution.error <= 1e-6 * solution.oscillations[0]


def test_every_method_returns_accepted_points(monkeypatch):
    """With a tolerance that nothing meets, no method has a way to return a point."""
    well = ds.Problem(line(12), lambda u, x: double_well(u, x) + u * x[0] / 9, diffusion=0.04)
    peak, branch = lane_emden(line(12)), ds.continuation(bratu(line(6)), 0.0, "lam", (0, 1))
    monkeypatch.setattr(acceptance, "_simplified_newton", lambda *_: None)
    calls = [
        lambda: ds.newton(well, 1.0),
        lambda: ds.minimize(well, 1.0),
        lambda: ds.saddle(peak, 1.0, 1),
        lambda: ds.minimax(peak, 1.0),
        lambda: ds.minimax(peak, 1.0, method="published", morse=False, tol=0.1),
        lambda: ds.search_extension(peak, modes=1, combination=[1.0]),
        lambda: ds.search_extension(peak, modes=1, combination=[1.0], spectral=16),
        lambda: ds.landscape(well),
        lambda: ds.transition(well, -1.0, 1.0),
        lambda: branch.at(0.5),
    ]
    for call in calls:
        with pytest.raises(ds.ConvergenceError, match="no solution"):
            call()


@parallel
def test_an_adaptive_result_solves_the_equations_of_its_last_mesh():
    w = ds.minimax(lane_emden(square(4)), bump, tol=0.2, method="published")
    again = ds.newton(w.problem, w)
    np.testing.assert_allclose(again.u.x.array, w.u.x.array, atol=2e-5)


def ring(x):
    return np.array([np.cos(2 * np.pi * x[0]), np.sin(2 * np.pi * x[0])])


@parallel
@pytest.mark.parametrize("spectral", [None, 32])
@pytest.mark.parametrize(
    ("options", "guess", "counts"),
    [
        ({"periodic": [0]}, lambda x: np.sin(2 * np.pi * x[0]), (1, 1, 0)),
        ({"components": 2}, (0.6, 0.8), (0, 1, 0)),
        ({"components": 2, "periodic": [0]}, ring, (0, 1, 0)),
        # The eigenvalue of the first wave is zero here, by no symmetry.
        ({"diffusion": 1 / np.pi**2}, 0.0, (1, 1, 1)),
    ],
)
def test_only_a_symmetry_explains_a_null_mode(options, guess, counts, spectral):
    problem = ds.Problem(line(24), double_well, **({"diffusion": 0.005, "degree": 3} | options))
    w = ds.newton(problem, guess, spectral=spectral)
    assert (w.index, w.nullity, w.unresolved) == counts
    assert ds.spectrum(problem, w, spectral=spectral).unresolved == counts[2]
    assert f"unresolved={counts[2]}" in str(w)


def test_a_multiple_root_has_a_null_mode():
    w = ds.newton(ds.Problem(line(10), lambda u, x: u**3 + u**4), 1.0)
    assert (w.index, w.nullity, w.unresolved) == (0, 1, 1)


def test_rounding_of_an_offset_gives_a_phase_no_sign():
    def well(u, x):
        return 400 * double_well(u - ufl.as_vector([300, 0]), x)

    for method in (ds.newton, ds.minimize):
        w = method(ds.Problem(line(12), well, components=2), (0.0, 0.0))
        assert (w.index, w.nullity, w.unresolved) == (0, 1, 0)


def test_a_landscape_descends_from_a_degenerate_start():
    found = ds.landscape(ds.Problem(line(10), lambda u, x: u**6 - u**4))
    assert [w.energy for w in found.points] == pytest.approx([0, -4 / 27, -4 / 27])


def test_a_small_component_tells_solutions_apart():
    def wells(u, x):
        return 2e-9 * double_well(1e5 * u[0], x) + (u[1] - x[0]) ** 2

    found = ds.transition(ds.Problem(line(12), wells, components=2), (-1e-5, 0.0), (1e-5, 0.0))
    assert found.barrier == pytest.approx(4.122e-10, rel=1e-2)


def test_guesses_and_bases_far_from_the_wells():
    assert ds.saddle(chafee_infante(100.0), 0.0, 1).index == 1
    problem = ds.Problem(line(24), lambda u, x: -((u - 300) ** 4) / 4, dirichlet=300.0, degree=2)
    assert ds.minimax(problem, 301.0).energy == pytest.approx(15.756, abs=1e-3)


def test_an_interface_far_from_the_walls_is_unresolved():
    problem = ds.Problem(line(100), double_well, diffusion=4e-4, degree=4)
    w = ds.newton(problem, lambda x: np.tanh((x[0] - 0.5) / np.sqrt(8e-4)))
    assert (w.index, w.nullity, w.unresolved) == (0, 1, 1)


def test_a_rotation_of_the_disc_explains_a_null_mode():
    w = ds.saddle(
        lane_emden(disc(4), degree=3), lambda x: 19 * x[0] * (1 - x[0] ** 2 - x[1] ** 2), 2
    )
    assert (w.index, w.nullity, w.unresolved) == (2, 1, 0)


def test_an_event_explains_its_kernel():
    (fold,) = ds.continuation(bratu(line(6), 3.0), 0.0, "lam", (3, 4)).events
    assert (fold.point.nullity, fold.point.unresolved) == (1, 0)


@parallel
@pytest.mark.parametrize("orbits", [False, True])
def test_translates_are_one_solution_only_modulo_the_symmetry(orbits):
    problem = ds.Problem(line(24), double_well, diffusion=0.015, degree=3, periodic=[0])
    functional, _ = accepted(problem, 0.0)
    waves = [lambda x, s=s: 0.7 * np.sin(2 * np.pi * (x[0] - s)) for s in (0, 0, 0.25)]
    states = [functional.state(ds.newton(problem, guess), "u") for guess in (*waves, 0.0, 1.0, 0.9)]
    found = SolutionSet(functional, orbits=orbits)
    positions = [found.add(acceptance.accept(functional, Iterate(x, 0.0, 0))) for x in states]
    assert positions == ([0, 0, 0, 1, 2, 2] if orbits else [0, 0, 1, 2, 3, 3])


def test_an_avoided_constant_is_not_returned():
    problem = ds.Problem(line(8), lambda u, x: double_well(u - 300, x))
    known = ds.newton(problem, 301.2)
    assert abs(ds.newton(problem, 301.0, avoid=[known])([[0.5]])[0] - 301) > 0.9


def test_a_spectral_guess_may_be_singular_at_a_vertex():
    problem = ds.Problem(line(2, -1.0, 1.0), double_well, diffusion=0.1)
    assert ds.newton(problem, lambda x: x[0] / np.abs(x[0]), spectral=24).index == 1


def chafee_infante(centre):
    return ds.Problem(
        line(30), lambda u, x, c: 60 * double_well(u - c, x), degree=2, parameters={"c": centre}
    )


@pytest.mark.parametrize("centre", [2.0, 20.0, pytest.param(300.0, marks=parallel)])
def test_a_landscape_about_an_offset(centre):
    found = ds.landscape(chafee_infante(centre), centre)
    assert sorted(w.index for w in found.points) == [0, 0, 1, 1, 2, 2, 3]
    minima = [w for w in found.points if not w.index]
    values = [w([[0.5]])[0] for w in minima]
    assert sorted(values) == pytest.approx([centre - 1, centre + 1])
    assert [w.history["norm"][-1] for w in minima] == pytest.approx(values)


@pytest.mark.parametrize(("start", "spectral"), [(0.5, None), (1.0, None), (1.0, 24), (40.0, None)])
def test_a_landscape_with_a_minimum_at_zero(start, spectral):
    problem = ds.Problem(line(30), lambda u, x: u**2 * (1 - u) ** 2, diffusion=0.2, degree=2)
    found = ds.landscape(problem, start, spectral=spectral)
    assert sorted(w([[0.3]])[0] for w in found.points) == pytest.approx([0, 0.5, 1], abs=1e-8)
    assert found.euler_characteristic == 1
