"""Baseline: a membrane on a floor, by PETSc's reduced-space Newton method from a zero guess.

It minimises the integral of |grad u|² / 2 + 20 u on the unit square, with u = 0 on the boundary and
u ≥ -1/2. Serial. Prints one JSON line.
"""

import argparse
import json
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

LINEAR_SOLVERS = {
    "cholesky": {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "cholmod",
    },
    "multigrid": {
        "ksp_type": "cg",
        "ksp_rtol": 1e-6,
        "pc_type": "hypre",
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
    },
}


def run(n, solver):
    began = time.process_time()
    square = mesh.create_unit_square(MPI.COMM_SELF, n, n)
    V = fem.functionspace(square, ("P", 1))
    u, low, high = (fem.Function(V) for _ in range(3))
    low.x.array[:], high.x.array[:] = -0.5, 1e20
    edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5))
    energy = (ufl.grad(u) ** 2 / 2 + 20 * u) * ufl.dx
    options = {
        "snes_type": "vinewtonrsls",
        "snes_max_it": 10_000,
        "snes_rtol": 1e-8,
        "snes_stol": 0,
    }
    problem = NonlinearProblem(
        ufl.derivative(energy, u),
        u,
        bcs=[fem.dirichletbc(0.0, edge, V)],
        petsc_options_prefix="obstacle_",
        petsc_options=options | LINEAR_SOLVERS[solver] | {"snes_error_if_not_converged": True},
    )
    problem.solver.setVariableBounds(low.x.petsc_vec, high.x.petsc_vec)
    problem.solve()
    value, steps = fem.assemble_scalar(fem.form(energy)), problem.solver.getIterationNumber()
    return {"seconds": time.process_time() - began, "energy": value, "steps": steps}


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--n", type=int, default=501)
    parser.add_argument("--solver", choices=LINEAR_SOLVERS, default="multigrid")
    args = parser.parse_args()
    run(4, args.solver)
    print(json.dumps(run(args.n, args.solver)))
