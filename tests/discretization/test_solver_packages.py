"""The faster packages of a PETSc build are used."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
from dolfinx import mesh

import dolfinx_saddles as ds
from dolfinx_saddles.algebra.linear import Solver


def packages_used(monkeypatch, cube):
    used, create = set(), Solver.__init__

    def record(solver, ksp, *arguments):
        create(solver, ksp, *arguments)
        kind = ksp.pc.getType()
        used.add(ksp.pc.getFactorSolverType() if kind == "cholesky" else kind)

    monkeypatch.setattr(Solver, "__init__", record)
    problem = ds.Problem(cube, lambda u, x: u**4 / 4 - u, dirichlet=0.0)
    ds.newton(problem, lambda x: np.prod(np.sin(np.pi * x), axis=0), morse=False)
    return used


def is_available(kind, package=None):
    """Whether PETSc can set up such a preconditioner; this asks no list of package names."""
    mat = PETSc.Mat().createAIJ(1, csr=([0, 1], [0], [1.0]), comm=MPI.COMM_SELF)
    pc = PETSc.PC().create(MPI.COMM_SELF)
    pc.setOperators(mat)
    try:
        pc.setType(kind)
        if package:
            pc.setFactorSolverType(package)
        pc.setUp()
    except PETSc.Error:
        return False
    return True


@pytest.mark.parametrize(
    ("n", "name", "how"),
    [(4, "cholmod", {"kind": "cholesky", "package": "cholmod"}), (24, "hypre", {"kind": "hypre"})],
)
def test_a_faster_package_is_used_exactly_where_petsc_has_it(monkeypatch, n, name, how):
    cube = mesh.create_unit_cube(MPI.COMM_SELF, n, n, n)
    assert (name in packages_used(monkeypatch, cube)) == is_available(**how)
