"""The product's side of each benchmark: `python cases.py NAME JSON-ARGUMENTS` prints a JSON line.

Every case first runs in miniature, so that its forms are compiled. Its time then covers all from
making the mesh to the answer.
"""

import itertools
import json
import resource
import sys
import time

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.integrate
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from timing import timed

import dolfinx_saddles as ds

WORLD = MPI.COMM_WORLD


def box(n, low, high, dim=2):
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    return create(WORLD, [[low] * dim, [high] * dim], [n] * dim)


def lane_emden(dim=2, degree=1, general=False, form=False, n=4, **options):
    def potential(u, x):
        return -(u**4) / 4 + (ufl.dot(ufl.grad(u), ufl.grad(u)) / 2 if general else 0)

    def with_potential(domain):
        diffusion = int(not general)
        return ds.Problem(domain, potential, diffusion=diffusion, dirichlet=0.0, degree=degree)

    def as_form(domain):
        space = fem.functionspace(domain, ("Lagrange", degree))
        domain.topology.create_connectivity(dim - 1, dim)
        facets, u = mesh.exterior_facet_indices(domain.topology), fem.Function(space)
        bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(space, dim - 1, facets), space)
        return ds.Problem.from_form((ufl.grad(u) ** 2 / 2 - u**4 / 4) * ufl.dx, u, [bc])

    def solve(n, **options):
        problem = (as_form if form else with_potential)(box(n, 0, 1, dim))
        return ds.minimax(problem, lambda x: np.sin(np.pi * x[:dim]).prod(axis=0), **options)

    solve(4, max_cells=500)
    w, seconds = timed(lambda: solve(n, **options))
    sizes = {name: int(w.history[name][-1]) for name in ("cells", "unknowns")}
    return {"seconds": seconds, "energy": w.energy, "index": w.index, **sizes}


def membrane(n):
    """The problem of `obstacle_snes.py`; unlike that, the time includes the Morse index."""

    def solve(n):
        options = {"dirichlet": 0.0, "bounds": (-0.5, None)}
        return ds.minimize(ds.Problem(box(n, 0, 1), lambda u, x: 20 * u, **options))

    solve(4)
    w, seconds = timed(lambda: solve(n))
    return {"seconds": seconds, "energy": w.energy, "unknowns": int(w.history["unknowns"][0])}


def cube_index(n):
    """The CPU times of Newton's method for a ground state, and of a second call for its index."""

    def run(n):
        problem = ds.Problem(box(n, 0, 1, 3), lambda u, x: -(u**4) / 4, dirichlet=0.0)
        start = time.process_time()
        w = ds.newton(problem, lambda x: 9 * np.sin(np.pi * x).prod(axis=0), morse=False)
        solved = time.process_time()
        w = ds.newton(problem, w)
        times = {"solve": solved - start, "seconds": time.process_time() - solved}
        return times | {"morse": [w.index, w.nullity], "unknowns": int(w.history["unknowns"][-1])}

    # On a coarser mesh no eigenvalue is in doubt, and the next degree's forms would not compile.
    run(12)
    return run(n)


def convex_problem(name, n):
    """A problem and a guess from which Newton's method converges to a minimum."""

    def neo_hookean(u, x):
        F = ufl.Identity(2) + ufl.grad(u)
        return ufl.tr(F.T * F) / 2 - ufl.ln(ufl.det(F)) + 2 * ufl.ln(ufl.det(F)) ** 2 + 0.3 * u[1]

    def bump(x):
        return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])

    clamped = {"components": 2, "diffusion": 0, "dirichlet": {lambda x: x[0] < 1e-9: (0.0, 0.0)}}
    potential, guess, options = {
        "Bratu": (lambda u, x: -6 * ufl.exp(u), 0.0, {}),
        "Allen-Cahn": (lambda u, x: 25 * (1 - u**2) ** 2, 1.0, {}),
        "neo-Hookean": (neo_hookean, (0.0, 0.0), clamped),
        "p = 3": (
            lambda u, x: ufl.dot(ufl.grad(u), ufl.grad(u)) ** 1.5 / 3 - u,
            bump,
            {"diffusion": 0},
        ),
        "condensate": (
            lambda u, x: 20 * u**4,
            bump,
            {"constraints": {"norm": (lambda u, x: u**2, 1.0)}},
        ),
        "obstacle": (lambda u, x: 20 * u + 1e7 * ufl.max_value(-0.5 - u, 0) ** 2 / 2, 0.0, {}),
    }[name.removesuffix(" in 3D")]
    domain = box(n // 3, 0, 1, 3) if name.endswith("3D") else box(n, 0, 1)
    return ds.Problem(domain, potential, **({"dirichlet": 0.0} | options)), guess


def minimum(problem, n=96):
    """`minimize` and `newton`, each with the Morse index."""
    runs = []
    for method in (ds.minimize, ds.newton):
        method(*convex_problem(problem, 12))
        runs.append(timed(lambda method=method: method(*convex_problem(problem, n))))
    (ours, seconds), (theirs, newton) = runs
    return {
        "seconds": seconds,
        "newton": newton,
        "energies": [ours.energy, theirs.energy],
        "steps": [int(w.history["steps"][0]) for w in (ours, theirs)],
        "unknowns": int(ours.history["unknowns"][0]),
    }


def spinodal(n, dim):
    """A conserved flow from waves to two phases, set-up included."""

    def solve(n):
        problem = ds.Problem(box(n, 0, 1, dim), lambda u, x: (1 - u**2) ** 2 / 4, diffusion=2e-3)
        u0 = lambda x: 0.3 * np.cos(3 * np.pi * x[:dim]).prod(axis=0)  # noqa: E731
        return ds.GradientFlow(problem, u0, conserved=True, tol=1e-2).run(0.02)

    solve(4)
    flow, seconds = timed(lambda: solve(n))
    steps, unknowns = len(flow.history["t"]) - 1, int(flow.history["unknowns"][0])
    return {"seconds": seconds, "steps": steps, "energy": flow.energy, "unknowns": unknowns}


def radial_circle(epsilon, times):
    """The shrinking circle by finite volumes in the radius, which the far walls do not disturb."""
    edges = np.linspace(0, 3, 12_001)
    r, h = (edges[1:] + edges[:-1]) / 2, edges[1]
    difference = scipy.sparse.diags([-1.0, 1.0], [0, 1], shape=(len(r) - 1, len(r)))
    laplace = (
        -scipy.sparse.diags(1 / (r * h**2))
        @ difference.T
        @ scipy.sparse.diags(edges[1:-1])
        @ difference
    )
    solution = scipy.integrate.solve_ivp(
        lambda _, u: laplace @ u + (u - u**3) / epsilon**2,
        (0, times[-1]),
        -np.tanh((r - 1) / epsilon),
        method="BDF",
        jac=lambda _, u: (laplace + scipy.sparse.diags((1 - 3 * u**2) / epsilon**2)).tocsc(),
        t_eval=times,
        rtol=1e-7,
        atol=1e-8,
    )
    return [lambda x, u=u: np.interp(np.hypot(x[0], x[1]), r, u) for u in solution.y.T]


def circle(n, **options):
    """Bartels's Example 1 with ε = 1/16, to t = 0.6, and its largest L² error at four times."""
    epsilon, times = 1 / 16, (0.1, 0.2, 0.3, 0.4)

    def start(n, **options):
        problem = ds.ginzburg_landau(box(n, -2, 2), epsilon, components=1)
        u0 = lambda x: -np.tanh((np.hypot(x[0], x[1]) - 1) / epsilon)  # noqa: E731
        return ds.LinearizedFlow(problem, u0, eigen_every=0, **options)

    start(4, dt=1e-4).step()
    flow, seconds = timed(lambda: start(n, **options))
    errors = []
    for t, field in zip(times, radial_circle(epsilon, times), strict=True):
        seconds += timed(lambda t=t: flow.run(t))[1]
        exact = fem.Function(fem.functionspace(flow.problem.mesh, ("P", 3)))
        exact.interpolate(field)
        errors.append(
            WORLD.allreduce(fem.assemble_scalar(fem.form((flow.u - exact) ** 2 * ufl.dx))) ** 0.5
        )
    seconds += timed(lambda: flow.run(0.6))[1]
    history = flow.history
    unknowns = history["unknowns"] @ history["dt"] / flow.t
    return {
        "seconds": seconds,
        "error": max(errors),
        "unknowns": unknowns,
        "steps": len(history["t"]) - 1,
        "cells": int(history["cells"][-1]),
    }


def bratu_problem(n, degree=2):
    def potential(u, x, lam):
        return -lam * ufl.exp(u)

    return ds.Problem(
        box(n, 0, 1), potential, dirichlet=0.0, degree=degree, parameters={"lam": 0.0}
    )


def bratu_branch(problem):
    return ds.continuation(problem, 0.0, "lam", (0, 8), stop=lambda row: row["max"] > 6)


def bratu(n):
    """The branch from zero round the fold to max u = 6, with its indices."""
    bratu_branch(bratu_problem(4))
    branch, seconds = timed(lambda: bratu_branch(bratu_problem(n)))
    (fold,) = branch.events
    return {
        "seconds": seconds,
        "fold": fold.parameter,
        "indices": np.unique(branch.history["index"]).tolist(),
        "unknowns": int(fold.point.history["unknowns"][0]),
    }


def branch_point_cost(n, degree):
    """The times of a point of that branch, and of DOLFINx and MUMPS for one Hessian on its mesh."""
    problem = bratu_problem(n, degree)
    bratu_branch(bratu_problem(4, degree))
    space, domain = problem.function_space, problem.mesh
    u, v, w = fem.Function(space), ufl.TrialFunction(space), ufl.TestFunction(space)
    form = fem.form((ufl.dot(ufl.grad(v), ufl.grad(w)) - 5 * ufl.exp(u) * v * w) * ufl.dx)
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    walls = [fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, facets), space)]
    matrix, factor = petsc.create_matrix(form), PETSc.PC().create(WORLD)
    factor.setType("cholesky")
    factor.setFactorSolverType("mumps")

    def assemble_and_factorise():
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, form, bcs=walls).assemble()
        factor.setOperators(matrix)
        factor.setUp()

    # The first call also orders the unknowns, which a branch does only once.
    assemble_and_factorise()
    times = [timed(assemble_and_factorise)[1] for _ in range(5)]
    branch, seconds = timed(lambda: bratu_branch(problem))
    times += [timed(assemble_and_factorise)[1] for _ in range(5)]
    return {
        "seconds": seconds / len(branch.history["index"]),
        "hessian": float(np.median(times)),
        "points": len(branch.history["index"]),
        "unknowns": int(branch.events[0].point.history["unknowns"][0]),
    }


def gyroid(goal, modes=64):
    """The problem of `gyroid_lbfgs.py`, by a conserved flow until the mean energy is below goal."""
    side = 2 * np.pi * np.sqrt(6)

    def potential(u, x):
        return 0.005 * (u + ufl.div(ufl.grad(u))) ** 2 - u**2 - u**3 / 3 + u**4 / 24

    def start(x):
        X = x / np.sqrt(6)
        return 4 * sum(np.sin(2 * X[i]) * np.cos(X[i - 2]) * np.sin(X[i - 1]) for i in range(3))

    def relax(modes, until):
        options = {"diffusion": 0, "degree": 2, "periodic": (0, 1, 2), "mean": 0.0}
        problem = ds.Problem(box(2, 0, side, 3), potential, **options)
        flow = ds.GradientFlow(problem, start, conserved=True, tol=0.1, spectral=modes)
        while flow.energy > goal * side**3 and flow.t < until:
            flow.step()
        return flow

    relax(16, 1e-3)
    flow, seconds = timed(lambda: relax(modes, 30))
    steps = len(flow.history["t"]) - 1
    return {"seconds": seconds, "energy": flow.energy / side**3, "t": flow.t, "steps": steps}


def snake(modes=74):
    """The branch of `snake_cosine.py`, with the index of each segment between its folds."""

    def potential(u, x, r):
        return (u + ufl.div(ufl.grad(u))) ** 2 / 2 - r * u**2 / 2 - 0.6 * u**3 + u**4 / 4

    def start(x):
        return 0.6 * np.cos(x[0]) / np.cosh(0.3 * x[0])

    def follow(norm):
        def stop(row):
            return row["norm"] > norm and row["index"] == 1

        options = {"diffusion": 0, "degree": 2, "normal_derivative": 0, "parameters": {"r": -0.2}}
        problem = ds.Problem(mesh.create_interval(WORLD, 20, [0, 20 * np.pi]), potential, **options)
        return ds.continuation(problem, start, "r", (-0.4, -0.2), stop=stop, spectral=modes)

    follow(2.0)
    # Like the script, this ends at the first point past the twelfth fold, whose norm is 3.98.
    branch, seconds = timed(lambda: follow(3.9))
    history = branch.history
    regular = history["index"][history["nullity"] == 0]
    return {
        "seconds": seconds,
        "folds": [event.parameter for event in branch.events if event.kind == "fold"],
        "indices": [int(index) for index, _ in itertools.groupby(regular)],
        "points": len(history["index"]),
    }


def nucleation_rate(dim, side, n, degree=1, spectral=None, tol=None):
    """A nucleus in the corner of a box with the tilted double well: its path, and then its rate."""

    def both(side, n, accuracy):
        domain = box(n, 0, side, dim) if dim > 1 else mesh.create_interval(WORLD, n, [0, side])
        field = 0.1 if dim == 1 else 0.2
        problem = ds.Problem(domain, lambda u, x: (1 - u**2) ** 2 / 4 + field * u, degree=degree)
        path, first = timed(lambda: ds.transition(problem, 1.0, -1.0, spectral=spectral, tol=tol))
        cutoff = None if dim == 1 else 10.0
        rate, seconds = timed(lambda: ds.rate(path, 0.01, cutoff=cutoff, tol=accuracy))
        figures = {name: getattr(rate, name) for name in ("prefactor", "error", "unknowns")}
        return {"seconds": seconds, "transition": first} | figures

    both(1, 2, 0.1)
    return both(side, n, 0.01)


def uniform_prefactor():
    """The prefactor of `nucleation_rate` in 3D, whose saddle is constant, from the eigenvalues."""
    top, well = 3 * np.sort(np.roots([1, 0, -1, 0.2]))[1:] ** 2 - 1

    def logarithm(modes):
        k2 = sum(np.ix_(*[(np.pi * np.arange(modes) / 2) ** 2] * 3))
        return np.log((k2 + well) * (k2 + top + 10) / abs(k2 + top) / (k2 + well + 10)).sum() / 2

    return {"prefactor": -top / (2 * np.pi) * np.exp(2 * logarithm(200) - logarithm(100))}


def certificate(power, radius=None, dim=2):
    """The ground state of -Δu = u^power in the unit box and its proof, from the mesh on."""

    def prove(n, **options):
        problem = ds.Problem(
            box(n, 0, 1, dim), lambda u, x: -(u ** (power + 1)) / (power + 1), dirichlet=0, degree=3
        )
        w = ds.minimax(problem, lambda x: np.sin(np.pi * x[:dim]).prod(axis=0))
        return ds.certify(w, **options) if options else None

    prove(3)
    proof, seconds = timed(lambda: prove(8 if dim == 2 else 4, radius=radius))
    return {"seconds": seconds, "radius": proof.radius, "index": proof.index, **proof.constants}


def replaced(n=8, **options):
    """Newton's method for Bratu's problem from a neighbouring solution; the medians of 50."""

    def bratu(u, x, lam):
        return -lam * ufl.exp(u)

    first = ds.Problem(box(n, 0, 1), bratu, dirichlet=0.0, parameters={"lam": 3.0})
    second, guess = first.replace(parameters={"lam": 3.1}), ds.newton(first, 0.0)
    works = {
        "same": lambda: ds.newton(second, guess, **options),
        "replaced": lambda: ds.newton(first.replace(parameters={"lam": 3.1}), guess, **options),
    }
    times = [[timed(work)[1] for work in works.values()] for _ in range(50)]
    return {"medians": np.median(times, axis=0).tolist()}


if __name__ == "__main__":
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    result = globals()[sys.argv[1]](**json.loads(sys.argv[2] if len(sys.argv) > 2 else "{}"))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if WORLD.rank == 0:
        print(json.dumps(result | {"peak_mb": peak / 1024, "added_mb": (peak - before) / 1024}))
