"""Times PETSc's solvers for -Δu + u = f on one rank, as the library configures them.

Prints one JSON line. To compare BLAS libraries, run it in an environment with each.
"""

import json
import time

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_saddles.algebra.factors import has_package
from dolfinx_saddles.algebra.solvers import BOOMERAMG, SOR_SMOOTHER

CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky"}
CG = {"ksp_type": "cg", "ksp_rtol": 1e-10}


def matrix(dim, n, degree):
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    space = fem.functionspace(create(MPI.COMM_SELF, *[n] * dim), ("P", degree))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = fem.form((ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx)
    (result := dolfinx.fem.petsc.assemble_matrix(form)).assemble()
    # The matrix uses the mesh's communicator, which is freed with the mesh.
    result.setAttr("space", space)
    result.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return result


def seconds(mat, options):
    """Return the times of the set-up and of one solve."""
    ksp, database = PETSc.KSP().create(mat.comm), PETSc.Options()
    for name, value in options.items():
        database[name] = value
    ksp.setOperators(mat)
    ksp.setFromOptions()
    x, b = mat.createVecs()
    b.setRandom()
    times = [time.perf_counter()]
    for work in (ksp.setUp, lambda: ksp.solve(b, x)):
        work()
        times.append(time.perf_counter())
    assert (mat @ x - b).norm() < 1e-6 * b.norm()
    database.clear()
    ksp.destroy()
    return np.diff(times)


def main():
    results = []
    for dim, n, degree in ((2, 300, 1), (3, 32, 1), (3, 14, 2)):
        mat = matrix(dim, n, degree)
        ordering = {"mat_mumps_icntl_7": 2 if dim == 2 else 7}
        solvers = {"MUMPS": CHOLESKY | {"pc_factor_mat_solver_type": "mumps"} | ordering}
        if has_package("cholmod"):
            solvers["CHOLMOD"] = CHOLESKY | {"pc_factor_mat_solver_type": "cholmod"}
        solvers["GAMG"] = CG | SOR_SMOOTHER | {"pc_type": "gamg"}
        if has_package("hypre"):
            solvers["BoomerAMG"] = CG | BOOMERAMG
        best = np.min([[seconds(mat, each) for each in solvers.values()] for _ in range(3)], axis=0)
        name = f"P{degree} in {dim}D, {mat.size[0]} unknowns"
        results.append([name, dict(zip(solvers, best.tolist(), strict=True))])
    return results


if __name__ == "__main__":
    print(json.dumps(main()))
