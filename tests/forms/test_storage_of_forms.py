"""Results of forms are saved and loaded, and another form is noticed."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from examples import integral, square
from own_forms import WORLD, fixed, maxwell, slab, stokes, taylor_hood
from pytest import approx

import dolfinx_saddles as ds

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]
POINTS = np.array([[0.13, 0.52, 0.91], [0.71, 0.33, 0.58]])


def driven(domain, strength=1.0, boundary=0.0):
    x = ufl.SpatialCoordinate(domain)
    force = fem.Constant(domain, strength) * ufl.as_vector([x[1], 0])
    return stokes(taylor_hood(domain), force, boundary)


@pytest.mark.parametrize("tol", [None, 0.1])
def test_a_point_comes_back_for_its_own_problem_alone(shared_path, tol):
    point, path = ds.newton(driven(square(3)), 0.0, tol=tol), shared_path / "point.h5"
    ds.save(path, point)
    problem = driven(square(3))
    for loaded in (ds.load(path), again := ds.load(path, problem)):
        assert loaded(POINTS) == approx(point(POINTS), abs=1e-14) and loaded.energy == point.energy
    assert (again.u.function_space is problem.function_space) == (tol is None)
    assert ds.newton(again.problem, again).energy == approx(point.energy, rel=1e-10)
    for other, message in [
        (driven(square(3), 1.001), "the energy differs in its form"),
        (driven(square(3), boundary=1.0), "bcs have other values"),
        (driven(square(5)), "no refinement of the given one"),
        (ds.Problem(square(3), lambda u, x: 0, components=3, degree=2), "only one of the two"),
    ]:
        with pytest.raises(ValueError, match=message):
            ds.load(path, other)


def test_a_vector_field(shared_path):
    def problem():
        u = fem.Function(fem.functionspace(square(2), ("P", 1, (2,))))
        energy = (ufl.inner(ufl.grad(u), ufl.grad(u)) - u[0]) * ufl.dx
        return ds.Problem.from_form(energy, u, [fixed(u.function_space, value=1.0)])

    ds.save(shared_path / "point.h5", point := ds.newton(problem(), 0.0))
    assert ds.load(shared_path / "point.h5", problem())(POINTS) == approx(point(POINTS))


def test_a_nedelec_mode_keeps_its_orientation(shared_path):
    spectrum = ds.spectrum(maxwell(3), 0.0, 1)
    ds.save(shared_path / "modes.h5", spectrum)

    def moments(w):
        domain = w.function_space.mesh
        x, u = ufl.SpatialCoordinate(domain), ufl.split(w)[0]
        return integral(domain, (ufl.curl(u) ** 2 + x[1] * u[0] + x[0] ** 2 * u[1]) * ufl.dx)

    for problem in (None, maxwell(3)):
        (mode,) = ds.load(shared_path / "modes.h5", problem).modes
        assert moments(mode) == approx(moments(spectrum.modes[0]), rel=1e-12)


def test_enriched_and_symmetric_elements(shared_path):
    linear, bubble = (basix.ufl.element(f, "triangle", d) for f, d in (("P", 1), ("Bubble", 3)))
    tensors = basix.ufl.element("DG", "triangle", 1, shape=(2, 2), symmetry=True)
    element = basix.ufl.mixed_element([basix.ufl.enriched_element([linear, bubble]), tensors])
    u = fem.Function(fem.functionspace(square(2), element))
    u.x.array[:] = np.random.default_rng(WORLD.rank).random(len(u.x.array))
    u.x.scatter_forward()
    ds.save(shared_path / "u.h5", ds.Spectrum(np.ones(1), [u], 0, 0))
    (loaded,) = ds.load(shared_path / "u.h5").modes
    norms = [integral(v.function_space.mesh, ufl.inner(v, v) * ufl.dx) for v in (u, loaded)]
    assert norms[0] == approx(norms[1], rel=1e-13)


@pytest.mark.chatty
@pytest.mark.parametrize("tol", [None, pytest.param(0.05, marks=pytest.mark.slow)])
def test_a_branch_solves_again_after_loading(shared_path, tol):
    problem, w = slab(1, 0.96)
    branch = ds.continuation(problem, w, "stretch", (0.94, 0.96), tol=tol)
    ds.save(shared_path / "branch.h5", branch)
    problem = slab(1)[0]
    loaded = ds.load(shared_path / "branch.h5", problem)
    assert loaded.events[0].parameter == branch.events[0].parameter
    assert loaded.events[0].point(POINTS) == approx(branch.events[0].point(POINTS), abs=1e-13)
    (point,) = loaded.at(0.945)
    assert (point.energy, point.index) == (approx(2 * (0.945**2 + 0.945**-2)), 1)
    ds.export(shared_path / "branch.pvd", loaded)
    with pytest.raises(ValueError, match="the energy differs"):
        ds.load(shared_path / "branch.h5", slab(1, bulk=1e4)[0])
