"""`GradientFlow` of a user's own form: mixed spaces, dual fields, a mass form and conditions."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from examples import double_well, integral, line, square
from forms.own_forms import STOKES, as_form, fixed, mixed_space, slab, stokes, taylor_hood
from pytest import approx

import dolfinx_saddles as ds

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]
POINTS = np.array([np.linspace(0.01, 0.99, 40)])


def waves(x):
    return 0.1 + 0.3 * np.cos(2 * np.pi * x[0]) + 0.1 * np.cos(3 * np.pi * x[0])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"conserved": True, "mobility": lambda u, x: 0.1 + 0.1 * u**2},
        {"conserved": True, "mobility": 0.1, "adapt_mesh": True, "tol": 1e-3},
    ],
)
def test_a_form_flows_like_its_potential(options):
    problem = ds.Problem(line(16), double_well, diffusion=0.01, degree=2)
    form = as_form(problem)
    first, second = (ds.GradientFlow(p, waves, **options).run(2) for p in (problem, form))
    assert second(POINTS) == approx(first(POINTS), abs=3 * options.get("tol", 1e-5))


def test_a_fluid_comes_to_rest_at_the_first_stokes_eigenvalue():
    problem = stokes(taylor_hood(square(6)))
    flow = ds.GradientFlow(problem, lambda x: [x[1] - 0.5, 0.5 - x[0]]).run(0.15)
    before = flow.energy
    lowest = ds.spectrum(problem, 0.0, 1).values[0]
    assert lowest == approx(STOKES[0], rel=0.01)
    assert math.log(before / flow.run(0.2).energy) / 0.1 == approx(lowest, rel=1e-3)


@pytest.mark.costly
def test_an_incompressible_slab_creeps_to_its_buckled_state():
    problem, _ = slab(2, 0.94)

    def bent(x):
        return [0 * x[0], 0.05 * np.cos(np.pi * x[0] / 4)]

    flow = ds.GradientFlow(problem, bent, tol=1e-3).run(math.inf, steady=1e-7)
    assert flow.energy == approx(ds.minimize(problem, bent).energy, rel=1e-10)
    assert np.diff(flow.history["energy"]).max() < 1e-11
    F = ufl.as_matrix([[0.94, 0], [0, 1]]) + ufl.grad(ufl.split(flow.u)[0])
    assert integral(flow.u.function_space.mesh, ufl.det(F) * ufl.dx) == approx(4, abs=1e-10)


@pytest.mark.parametrize("dual", [False, True])
def test_a_conserved_wave_with_a_slaved_field_decays_at_its_rate(dual):
    """The second field is minimised over, or it is a potential with -φ'' = c."""
    space = mixed_space(line(24), ("P", 3), ("P", 2))
    (c, phi), k2 = ufl.split(w := fem.Function(space)), np.pi**2
    density = c.dx(0) ** 2 / 2 + 5 * c * phi + (-1 if dual else 1) * (phi.dx(0) ** 2 + phi**2) / 2
    problem = ds.Problem.from_form(density * ufl.dx, w, dual=(1,) if dual else ())
    options = (
        {"conserved": True} if dual else {"conserved": (True, False), "mobility": (1, math.inf)}
    )
    flow = ds.GradientFlow(problem, lambda x: [np.cos(np.pi * x[0]), 0 * x[0]], **options)
    response, wave = (5 if dual else -5) / (k2 + 1), np.cos(np.pi * POINTS[0])
    assert flow(POINTS)[1] == approx(response * wave, abs=1e-4)
    decay = np.exp(-0.01 * k2 * (k2 + 5 * response))
    assert flow.run(0.01)(POINTS) == approx(decay * np.outer([1, response], wave), abs=1e-4)


def test_a_mass_form_and_a_condition_that_depends_on_time():
    """2 ∂u/∂t = u'' is solved by t + x² - x."""
    space = fem.functionspace(line(6), ("P", 2))
    u, t = fem.Function(space), fem.Constant(space.mesh, 0.0)
    mass = 2 * ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx
    energy, bcs = u.dx(0) ** 2 / 2 * ufl.dx, [fixed(space, value=t)]
    problem = ds.Problem.from_form(energy, u, bcs, parameters={"t": t}, mass=mass)
    flow = ds.GradientFlow(problem, lambda x: x[0] ** 2 - x[0], time="t").run(3)
    assert flow(POINTS) == approx(3 + POINTS[0] ** 2 - POINTS[0], abs=1e-8)
    assert t.value == 0 and not u.x.array.any()


def test_what_a_form_cannot_do():
    with pytest.raises(ValueError, match="A dual field is not conserved"):
        ds.GradientFlow(stokes(taylor_hood(square(2))), 0.0, conserved=(False, True))
    u = fem.Function(fem.functionspace(line(4), ("DG", 1)))
    with pytest.raises(ValueError, match="needs continuous Lagrange"):
        ds.GradientFlow(ds.Problem.from_form(u**2 * ufl.dx, u), 1.0, conserved=True)


@pytest.mark.costly
def test_the_rigid_motions_of_a_body_at_equilibrium_do_not_disturb_the_flow():
    """A misfit that the free bar relaxes completely leaves plain Cahn-Hilliard."""
    w = fem.Function(mixed_space(line(32), ("P", 2), ("P", 3)))
    c, v = ufl.split(w)
    energy = ((1 - c**2) ** 2 / 4 + 1e-3 * c.dx(0) ** 2 + 50 * (v.dx(0) - 0.3 * c) ** 2) * ufl.dx

    def start(x):
        return 0.1 + 0.05 * np.cos(3 * np.pi * x[0])

    options = {"conserved": (True, False), "mobility": (1.0, math.inf)}
    flow = ds.GradientFlow(ds.Problem.from_form(energy, w), (start, 0.0), **options).run(0.2)
    plain = ds.Problem(line(32), lambda u, x: (1 - u**2) ** 2 / 4, diffusion=2e-3, degree=2)
    assert flow.energy == approx(
        ds.GradientFlow(plain, start, conserved=True).run(0.2).energy, rel=1e-4
    )
