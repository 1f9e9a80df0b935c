"""The interpolated-coefficient Legendre-Galerkin discretization, free of matrices.

After Liu, Xie and Yuan, "Convergence analysis of a spectral-Galerkin-type search extension method
for finding multiple solutions to semilinear problems", equation (2.6).
"""

import itertools
from collections.abc import Callable
from functools import cached_property, reduce
from typing import Any

from petsc4py import PETSc

import numpy as np

from ..cells import bounding_box, quadrature
from ..errors import ConvergenceError, integer
from ..parallel import Array, anywhere, total
from ..problem import Problem
from .amplitude import nonlinear_amplitude
from .legendre import Grid, Series, along_axes, eigenbasis
from .lobpcg import lobpcg
from .modal import Action, Modal, Subspace, diagonal_metric
from .operators import Shell
from .options import Options
from .solvers import Solve, Solver

# The largest degree by dimension. In 3D it takes about 4 GB on each rank.
MOST_DEGREE = {1: 2048, 2: 512, 3: 80}

# The entries of the Hessian's rows that a count may take: some seconds, and 80 MB.
_MOST_COUNTED = 10**7

Symmetry = Callable[[Array], Array]


class Spectral(Modal):
    """A problem on polynomials of one degree. Only creating it is collective."""

    def __init__(self, problem: Problem, degree: int, options: Options) -> None:
        self.degree, self.dim = integer("spectral", degree, least=3), problem.mesh.topology.dim
        if self.degree > MOST_DEGREE[self.dim]:
            raise ValueError(
                f"spectral={degree} needs too much memory: the limit in {self.dim}D is "
                f"N = {MOST_DEGREE[self.dim]}."
            )
        self.problem, self._density, self.box = problem, problem._density, _box(problem)
        self._halves = (self.box[1] - self.box[0]) / 2
        self._shape = (self.degree - 1,) * self.dim
        super().__init__(self._eigenvalues(self.degree), max(-problem.reaction, 0.0), options)
        self._nodes = Grid(self.box, self.degree)
        self._at_nodes = problem._inputs_at(self._nodes.x)
        self._finer = self.degree + self.degree // 2 + 2
        self._gauss = Grid(self.box, self.degree, self._finer + 4)
        self._at_gauss = problem._inputs_at(self._gauss.x)

    def gradient(self, x: Array) -> Array:
        """The residual of (2.6), with the potential's derivative interpolated at all nodes."""
        force = self._potential(1, x, self._nodes, self._at_nodes)
        return self.eigenvalues * x + self._nodes.analyse(force)

    def linearized(
        self,
        x: Array,
        damping: float = 0.0,
        penalty: Array | float = 0.0,
        project: Symmetry = lambda x: x,
    ) -> Solve:
        """GMRES for the Newton step, in the energy norm, where the Jacobian is the identity plus a
        compact part. `penalty` is added to the eigenvalues, and `project` keeps to a subspace.
        """
        nodes, bend = self._nodes, self._potential(2, x, self._nodes, self._at_nodes)
        scale = 1 / np.sqrt(self.eigenvalues + self.mass_term + np.abs(penalty))
        diagonal = (self.eigenvalues + penalty) * scale**2 + damping

        def jacobian(v: Array) -> Array:
            return diagonal * v + scale * project(nodes.analyse(bend * nodes.synthesise(scale * v)))

        shell, solver = self._krylov

        def solve(residual: Array) -> Array:
            shell.function = jacobian
            return scale * solver(scale * residual)

        return solve

    def energy(self, x: Array) -> float:
        """E(u), with a Gauss rule half as fine again as the nodes."""
        potential = self._potential(0, x, self._gauss, self._at_gauss)
        return float(x @ (self.eigenvalues * x) / 2 + np.sum(potential * self._gauss.weights()))

    def estimate(self, x: Array) -> float:
        """The dual norm of the true residual on polynomials half as high again in degree."""
        finer = Grid(self.box, self._finer, self._finer + 4)
        force = self._potential(1, x, self._gauss, self._at_gauss)
        eigenvalues = self._eigenvalues(self._finer)
        residual = eigenvalues * finer.analyse(self._gauss.synthesise(x)) + finer.analyse(force)
        return float(np.sqrt(residual @ (residual / (eigenvalues + self.mass_term))))

    def morse(self, x: Array, estimate: float) -> dict[str, Any]:
        """The `index`, `nullity` and `eigenvalues` of the true, symmetric Hessian."""
        gauss, bend = self._gauss, self._potential(2, x, self._gauss, self._at_gauss)

        def hessian(rows: Array) -> Array:
            parts = np.array_split(rows, max(len(rows) * bend.size // 100_000, 1))
            bent = [gauss.analyse(bend * gauss.synthesise(part)) for part in parts if len(part)]
            return self.eigenvalues * rows + np.concatenate(bent)

        doubt = 1e-8 + min(3 * (estimate / self.norm(x)) ** 2, 1e-2)
        metric = diagonal_metric(self.eigenvalues + self.mass_term + np.abs(bend).max() / 4)
        order, random = np.argsort(self.eigenvalues), np.random.default_rng(0)
        modes, count, tol, missed = np.empty((0, len(x))), 6, 3e-2, False
        while True:
            if 5 * count > len(x) or len(x) < 200:
                values, columns = np.linalg.eigh(hessian(np.eye(len(x))))
                modes, wanted, tol = columns.T, len(x), 0.0
            else:
                fresh = metric.riesz(random.standard_normal((count - len(modes), len(x))))
                fresh *= 0.1 / np.linalg.norm(fresh, axis=1, keepdims=True)
                fresh[np.arange(len(fresh)), order[len(modes) : count]] += 1
                start, wanted = np.vstack([modes, fresh]), count - 2
                values, modes, converged = lobpcg(
                    Action(hessian), Action(lambda v: v), metric, start, tol, wanted=wanted
                )
                if not converged:
                    raise ConvergenceError("The eigenvalues of the Hessian did not converge.")
            noise = doubt * (modes**2 @ (self.eigenvalues + self.mass_term))
            last = int(np.sum(values <= noise))
            if last >= wanted and tol:
                count, tol = count + max(4, count // 2), 3e-2
            elif tol > 1e-5:
                count, tol = min(last + 4, count), 1e-5
                modes = modes[:count]
            else:
                found = self._count(hessian, bend.min(), values[last] / 2) if tol else 0
                if not found or found <= np.sum(values <= values[last] / 2):
                    break
                if missed:
                    raise ConvergenceError(
                        "The eigensolver misses some eigenvalues of the Hessian."
                    )
                count, tol, missed = 2 * found + 6, 3e-2, True
        index = int(np.sum(values < -noise))
        facts = {"index": index, "nullity": last - index, "eigenvalues": values[: last + 1]}
        return facts | {"counted": found is not None}

    def _count(self, hessian: Callable[[Array], Array], least: float, shift: float) -> int | None:
        """The number of eigenvalues below `shift`, if that is affordable.

        High modes are stable whatever the potential does, since F'' ≥ `least`. So the inertia is
        that of the Schur complement on the low ones, which lies between two small matrices.
        """
        room = self.eigenvalues + least - shift
        order = np.argsort(room)
        size = 2 * int(np.sum(room <= 0)) + 10
        while (size := min(size, len(room))) * len(room) <= _MOST_COUNTED:
            low, high = order[:size], order[size:]
            units = np.zeros((size, len(room)))
            units[np.arange(size), low] = 1
            rows = hessian(units)
            upper = rows[:, low] - shift * np.eye(size)
            lower = upper - rows[:, high] / room[high] @ rows[:, high].T
            counts = {int(np.sum(np.linalg.eigvalsh(bound) < 0)) for bound in (lower, upper)}
            if len(counts) == 1:
                return counts.pop()
            size *= 2
        return None

    def series(self, x: Array) -> Series:
        """A state as a field."""
        legendre = [eigenbasis(self.degree)[1] / np.sqrt(half) for half in self._halves]
        return Series(self.box, along_axes(legendre, x.reshape(self._shape)))

    def exact_eigenvalues(self) -> tuple[Array, Array]:
        """Those of the sines that the basis approximates, and whether it does so within 1%."""
        numbers = np.arange(1, self.degree) * np.pi / 2
        exact = self._summed(numbers**2)
        return exact, self.eigenvalues - exact <= 0.01 * (exact - self.problem.reaction)

    def subspace(self, modes: Array) -> tuple[Subspace, Array]:
        """The Galerkin equations on some basis functions, and their points. Collective."""
        highest = int(np.max(np.unravel_index(modes, self._shape))) + 1
        grid = Grid(self.box, self.degree, min(4 * highest + 16, self._finer + 4))
        units = np.zeros((len(modes), len(self.eigenvalues)))
        units[np.arange(len(modes)), modes] = 1
        table, points = grid.synthesise(units).reshape(len(modes), 1, -1), grid.x.reshape(3, -1)
        inputs = self.problem._inputs_at(points) | {self._density.u: 0.0}
        basis = Modal(self.eigenvalues[modes], self.mass_term, self.options)
        load, weights = np.zeros(len(modes)), grid.weights().ravel()
        return Subspace(self._density, basis, table, weights, inputs, load, self.comm), points

    @cached_property
    def symmetries(self) -> list[Symmetry]:
        """The reflections and swaps of axes, with or without u → -u, that the equations respect."""
        noise = np.random.default_rng(0).standard_normal(len(self.eigenvalues))
        probe = self.metric.riesz(self.metric.riesz(noise))
        probe /= np.abs(self._nodes.synthesise(probe)).max()
        probe *= self._amplitude()
        probes = [(size * probe, self.gradient(size * probe)) for size in (0.5, 5.0, 500.0)]
        probes = [pair for pair in probes if np.isfinite(pair[1]).all()]
        numbers = np.indices(self._shape).reshape(self.dim, -1)
        found = []
        for axes in itertools.permutations(range(self.dim)):
            order = np.arange(numbers.shape[1]).reshape(self._shape).transpose(axes).ravel()
            for sign, *flips in itertools.product((1, -1), repeat=self.dim + 1):
                signs = sign * np.prod(np.array(flips)[:, None] ** numbers, axis=0).astype(np.int8)
                act = _signed_permutation(order, signs.astype(np.int8))
                if all(_close(self.gradient(act(x)), act(image)) for x, image in probes):
                    found.append(act)
        return found if probes else found[:1]

    @cached_property
    def _krylov(self) -> tuple[Shell, Solver]:
        shell = Shell(lambda v: v)
        ksp = PETSc.KSP().create(self.comm)
        ksp.setOperators(shell.matrix(self.comm, len(self.eigenvalues)))
        ksp.setType("gmres")
        ksp.pc.setType("none")
        ksp.setGMRESRestart(400)
        ksp.setTolerances(rtol=1e-4, max_it=400)
        return shell, Solver(ksp, self.options.only("ksp_"), {})

    def unstable_at_zero(self) -> int:
        """About how many eigenfunctions are unstable at u = 0."""
        bend = self._potential(2, np.zeros_like(self.eigenvalues), self._nodes, self._at_nodes)
        return int(np.sum(self.eigenvalues + bend.mean() < 0))

    def _amplitude(self) -> float:
        """The size of u at which the energy is no longer quadratic."""
        shape, u = self._nodes.shape, self._density.u

        def mean(order: int, t: float) -> float:
            return float(self._density.pointwise(order)(self._at_nodes | {u: t}, shape).mean())

        stiffness = self.eigenvalues.min() + self.mass_term
        return nonlinear_amplitude(lambda t: mean(2, t), stiffness, abs(mean(1, 0.0)))

    def _potential(self, order: int, x: Array, grid: Grid, inputs: dict) -> Array:
        values = inputs | {self._density.u: grid.synthesise(x)}
        return self._density.pointwise(order)(values, grid.shape)

    def _eigenvalues(self, degree: int) -> Array:
        return self._summed(eigenbasis(degree)[0])

    def _summed(self, along_axis: Array) -> Array:
        laplace = reduce(np.add.outer, [along_axis / half**2 for half in self._halves])
        return self.problem.diffusion * laplace.ravel() + self.problem.reaction


def _signed_permutation(order: Array, signs: Array) -> Symmetry:
    return lambda x: signs * x[order]


def _close(a: Array, b: Array) -> bool:
    return bool(np.abs(a - b).max() <= 1e-11 * np.abs(b).max())


def _box(problem: Problem) -> Array:
    """The domain's corners, after checking that the discretization suits the problem."""
    mesh, boundary, comm = problem.mesh, problem._boundary, problem._comm
    dim = mesh.topology.dim
    box = np.array(bounding_box(mesh))[:, :dim]
    volume = total(comm, quadrature(mesh, 2)[1].sum())
    x = problem.function_space.tabulate_dof_coordinates()[:, :dim]
    on_faces = (np.abs(x[:, None] - box) <= 1e-9 * (box[1] - box[0])).any(axis=(1, 2))
    flawed = {
        "a domain that is a box along the axes": mesh.geometry.dim != dim
        or abs(volume / np.prod(box[1] - box[0]) - 1) > 1e-9,
        "dirichlet=0 on the whole boundary and nowhere else": bool(problem.periodic)
        | anywhere(comm, len(boundary.no_flux) or (boundary.fixed != on_faces).any())
        | anywhere(comm, boundary.values),
        "a scalar field": problem.components > 1,
        "numbers as diffusion and reaction (a varying reaction can go into the potential)": (
            callable(problem.diffusion) or callable(problem.reaction)
        ),
        "no mean": problem.mean is not None,
    }
    for need, flaw in flawed.items():
        if flaw:
            raise ValueError(
                f"The spectral discretization needs {need}. Leave out spectral to use finite "
                "elements."
            )
    return box
