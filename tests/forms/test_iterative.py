"""Forms in three dimensions without a factorisation, against the same ones with one."""

import dataclasses

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from own_forms import WORLD, at, fixed, stokes, taylor_hood
from pytest import approx

import dolfinx_saddles as ds
from dolfinx_saddles.algebra import linear, solvers

pytestmark = [pytest.mark.parallel, pytest.mark.costly]


@pytest.fixture
def iterations(monkeypatch):
    """Makes factorisations unaffordable when called, and gives each Krylov solve's count."""
    counts, check = [], linear.Solver._check

    def counted(solver):
        if solver.ksp.getType() in ("cg", "minres", "gmres"):
            counts.append(solver.ksp.getIterationNumber())
        check(solver)

    def begin():
        limits = dataclasses.replace(solvers.OPTIONS, small_3d=10, affordable_3d=10)
        monkeypatch.setattr(solvers, "OPTIONS", limits)
        monkeypatch.setattr(linear.Solver, "_check", counted)
        return counts

    return begin


def cantilever(n):
    domain = mesh.create_box(WORLD, [[0, 0, 0], [8, 1, 1.5]], [8 * n, n, n])
    space = fem.functionspace(domain, ("P", 1, (3,)))
    strain = ufl.sym(ufl.grad(u := fem.Function(space)))
    energy = (ufl.inner(strain, strain) + ufl.tr(strain) ** 2 / 2 - 1e-3 * u[1]) * ufl.dx
    return ds.Problem.from_form(energy, u, [fixed(space, at(0, 0))])


def driven_cube(n):
    domain = mesh.create_unit_cube(WORLD, n, n, n)
    return stokes(taylor_hood(domain), ufl.as_vector([ufl.SpatialCoordinate(domain)[1], 0, 0]))


def test_rigid_motions_keep_the_iterations_bounded(iterations):
    expected, counts = ds.minimize(cantilever(3)), iterations()
    found = ds.minimize(cantilever(3))
    assert (found.index, found.counted, expected.counted) == (0, False, True)
    assert found.energy == approx(expected.energy, rel=1e-9)
    assert found.eigenvalues[0] == approx(expected.eigenvalues[0], rel=1e-4)
    ds.newton(cantilever(6), 0.0, morse=False)
    assert max(counts) < 40


def test_a_field_split_solves_for_dual_fields(iterations):
    expected, counts = ds.newton(driven_cube(3), 0.0), iterations()
    found = ds.newton(driven_cube(3), 0.0)
    assert (found.index, found.nullity, found.counted) == (0, 0, False)
    points = np.array([[0.3], [0.4], [0.6]])
    assert found(points) == approx(expected(points), rel=1e-6, abs=1e-9)
    assert found.eigenvalues[0] == approx(expected.eigenvalues[0], rel=1e-4)
    assert max(counts) < 250


def test_the_field_split_takes_the_users_options(capfd):
    options = {"pc_type": "fieldsplit", "fieldsplit_dual_pc_type": "jacobi", "ksp_view": None}
    expected = ds.newton(problem := driven_cube(2), 0.0)
    assert ds.newton(problem, 0.0, petsc_options=options).energy == approx(expected.energy)
    assert WORLD.rank > 0 or "type: jacobi" in capfd.readouterr().out
