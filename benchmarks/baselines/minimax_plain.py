"""Baseline: the adaptive local minimax method as a careful DOLFINx user would script it.

Solves -eps Lap u + q u = u^3 on the unit square, serially, with P1 elements, steepest descent,
one Cholesky factorisation per mesh, a closed-form peak, and a line search that starts from the
last accepted step. Prints one JSON line.
"""

import argparse
import json
import time
from collections import Counter
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh

parser = argparse.ArgumentParser()
parser.add_argument("--cells", type=int, default=1_000_000)
parser.add_argument("--eps", type=float, default=1.0)
parser.add_argument("--q", type=float, default=0.0)
parser.add_argument("--verbose", action="store_true")
args = parser.parse_args()
eps, q, gamma, step, theta = args.eps, args.q, 0.25, 0.5, 0.5
seconds = Counter()


@contextmanager
def timed(part):
    start = time.perf_counter()
    yield
    seconds[part] += time.perf_counter() - start


start = time.perf_counter()
msh = mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
previous, first_residual, m, steps = None, None, -60, 0
while True:
    with timed("space"):
        V, V0 = fem.functionspace(msh, ("P", 1)), fem.functionspace(msh, ("DG", 0))
        v, w, d = fem.Function(V), fem.Function(V), fem.Function(V)
        msh.topology.create_connectivity(1, 2)
        fixed = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
        cells = msh.topology.index_map(2).size_local
    with timed("transfer"):
        if previous is None:
            v.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
        else:
            every = np.arange(cells, dtype=np.int32)
            owners = fem.create_interpolation_data(V, previous.function_space, every, padding=1e-12)
            v.interpolate_nonmatching(previous, every, owners)
    with timed("forms"):
        a, b, z = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TestFunction(V0)
        E = (eps / 2 * ufl.grad(w) ** 2 + q / 2 * w**2 - w**4 / 4) * ufl.dx
        h, n = ufl.CellDiameter(msh), ufl.FacetNormal(msh)
        alpha = ufl.min_value(q**-0.5, h / eps**0.5) if q else h / eps**0.5
        quartic, gradient = fem.form(w**4 * ufl.dx), fem.form(ufl.derivative(E, w, b))
        estimator = fem.form(
            alpha**2 * (w**3 - q * w) ** 2 * z * ufl.dx
            + eps**-0.5 * ufl.avg(alpha * z) * ufl.jump(eps * ufl.grad(w), n) ** 2 * ufl.dS
        )
        metric = fem.form((eps * ufl.inner(ufl.grad(a), ufl.grad(b)) + q * a * b) * ufl.dx)
    with timed("factor"):
        A = dolfinx.fem.petsc.assemble_matrix(metric, [fem.dirichletbc(0.0, fixed, V)])
        A.assemble()
        ksp = PETSc.KSP().create(msh.comm)
        ksp.setOperators(A)
        ksp.setType("preonly")
        ksp.pc.setType("cholesky")
        ksp.pc.setFactorSolverType("mumps")
        ksp.setUp()
    work, other = A.createVecs()

    def norm(x):
        other.array[:] = x
        A.mult(other, work)
        return np.sqrt(work.dot(other))

    def peak(x):
        """Maximise t^2/2 - t^4/4 * integral(x^4) for a direction x of unit norm."""
        with timed("peak"):
            w.x.array[:] = x
            t = fem.assemble_scalar(quartic) ** -0.5
            w.x.array[:] *= t
        return t, t**2 / 4

    x = v.x.array / norm(v.x.array)
    t, value = peak(x)
    taken = 0
    while True:
        with timed("descent"):
            work.array[:] = -fem.assemble_vector(gradient).array
            work.array[fixed] = 0
            ksp.solve(work, d.x.petsc_vec)
            residual = norm(d.x.array)
        with timed("estimate"):
            eta2 = fem.assemble_vector(estimator).array
            eta = np.sqrt(eta2.sum())
        if previous is None and taken == 1:
            first_residual = residual
            break
        if previous is not None and residual <= min(gamma * eta, first_residual / cells**0.5):
            break
        for m in range(max(m - 1, int(np.floor(np.log2(residual))) + 1), 60):
            y = x + step / 2.0**m * d.x.array
            y /= norm(y)
            t_new, value_new = peak(y)
            if value_new - value <= -0.5 * t * residual * norm(y - x):
                break
        else:
            raise SystemExit(f"no descent on {cells} cells")
        x, t, value, taken = y, t_new, value_new, taken + 1
    steps += taken
    if args.verbose:
        print(
            f"{cells:8d} cells  {taken:3d} steps  E={value:.10e}  eta={eta:.3e}  R={residual:.2e}"
        )
    ksp.destroy()
    if cells > args.cells:
        break
    with timed("refine"):
        order = np.argsort(-eta2)
        marked = order[: np.searchsorted(np.cumsum(eta2[order]), theta * eta2.sum()) + 1]
        edges = mesh.compute_incident_entities(msh.topology, marked.astype(np.int32), 2, 1)
        previous, msh = w, mesh.refine(msh, edges)[0]

parts = {part: round(s, 2) for part, s in seconds.items()}
total = time.perf_counter() - start
print(
    json.dumps(
        {
            "cells": cells,
            "energy": value,
            "estimate": eta,
            "max": w.x.array.max(),
            "steps": steps,
            "seconds": total,
            "parts": parts,
        }
    )
)
