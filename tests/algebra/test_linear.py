"""Linear solves: PETSc's reasons, units, initial guesses, and exceptions in callbacks."""

import numpy as np
import pytest
from examples import WORLD, bump, lane_emden, square

import dolfinx_saddles as ds
from dolfinx_saddles.algebra import solvers
from dolfinx_saddles.algebra.linear import Solver, krylov_method
from dolfinx_saddles.algebra.operators import from_rows, through_petsc
from dolfinx_saddles.algebra.petsc_options import PetscOptions
from dolfinx_saddles.algebra.shell import Shell

pytestmark = pytest.mark.parallel

OWNED = 10 * WORLD.rank + np.arange(10)
INDEFINITE = (OWNED - 2.5) / WORLD.size
DEFINITE = (OWNED + 1.0) / WORLD.size


def solver(kind, diagonal, precondition=lambda r: r, **options):
    matrix = from_rows(WORLD, OWNED[:, None], diagonal[:, None], len(OWNED), 1)
    ksp = krylov_method(matrix.mat, kind)
    shell = Shell(precondition).precondition(ksp)
    return Solver(ksp, PetscOptions.read("test_", options), {}, shell)


@pytest.mark.parametrize("kind", ["cg", "minres", "gmres"])
@pytest.mark.parametrize("u", [1e-60, 1e-10, 1e10])
@pytest.mark.parametrize("energy", [1e-20, 1e-10, 1e10, 1e40])
def test_a_solve_does_not_depend_on_the_units(kind, u, energy):
    diagonal, unit = DEFINITE if kind == "cg" else INDEFINITE, energy / u**2
    solve = solver(kind, unit * diagonal, lambda r: r / unit)
    assert solve(np.full(10, energy / u)) / u == pytest.approx(1 / diagonal, rel=1e-8)
    assert not solve(np.zeros(10)).any()


@pytest.mark.parametrize(
    ("kind", "options", "reason"),
    [
        ("minres", {"ksp_minres_radius": 1e-3}, "STEP_LENGTH"),
        ("minres", {"ksp_converged_neg_curve": True}, "NEG_CURVE"),
        ("cg", {"ksp_converged_neg_curve": True}, "NEG_CURVE"),
        ("gmres", {"ksp_convergence_test": "skip", "ksp_max_it": 2}, "CONVERGED_ITS"),
        ("gmres", {"ksp_converged_maxits": True, "ksp_max_it": 2}, "CONVERGED_ITS"),
    ],
)
def test_a_positive_reason_is_no_solution(kind, options, reason):
    with pytest.raises(ds.ConvergenceError, match=reason):
        solver(kind, INDEFINITE, **options)(np.ones(10))


def test_a_fixed_number_of_iterations_may_be_enough():
    solve = solver(
        "richardson", DEFINITE, lambda r: r / DEFINITE, ksp_norm_type="none", ksp_max_it=2
    )
    assert solve(np.ones(10)) == pytest.approx(1 / DEFINITE)


def test_newton_with_minres_does_not_depend_on_the_unit_of_u(monkeypatch):
    monkeypatch.setattr(solvers, "OPTIONS", solvers.SolverOptions(small_2d=20))
    energies = []
    for s in 1.0, 1e10:
        problem = ds.Problem(
            square(12), lambda u, x, s: -(u**4) / (4 * s**2), parameters={"s": s}, dirichlet=0.0
        )
        energies.append(
            ds.newton(problem, lambda x, s=s: 6.5 * s * bump(x), morse=False).energy / s**2
        )
    assert energies[1] == pytest.approx(energies[0], rel=1e-9)


def test_a_spectral_solve_refuses_not_to_iterate():
    with pytest.raises(ValueError, match="preconditioner once"):
        ds.newton(lane_emden(square(4)), bump, spectral=8, petsc_options={"ksp_type": "preonly"})


def test_newton_allows_a_nonzero_initial_guess_in_the_options():
    options = {"pc_type": "jacobi", "ksp_initial_guess_nonzero": True}
    problem = lane_emden(square(24))
    w = ds.newton(problem, lambda x: 6.5 * bump(x), morse=False, petsc_options=options)
    assert w.energy == pytest.approx(38.1972973)


def test_petsc_gets_no_uninitialised_vector():
    source, image = solver("cg", DEFINITE).ksp.getOperators()[0].createVecs()
    for _ in range(2):
        result = through_petsc(lambda _, y: y.shift(1.0), np.ones(10), source, image).tolist()
        assert result == [1.0] * 10


@pytest.mark.parametrize("kind", ["cg", "minres", "gmres"])
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError, ds.ConvergenceError])
@pytest.mark.parametrize("call", [1, 4])
def test_the_exception_of_a_callback_is_raised_and_spares_the_solver(kind, error, call, capfd):
    calls = []

    def precondition(r):
        calls.append(None)
        if len(calls) == call:
            raise error("its own")
        return r

    solve = solver(kind, DEFINITE, precondition, ksp_guess_type="pod")
    with pytest.raises(error, match="its own"):
        solve(np.ones(10))
    assert solve(np.ones(10)) == pytest.approx(1 / DEFINITE)
    assert not capfd.readouterr().err
