"""Steps 3 to 5 of search extension, for each discretization: from a guess to a solution."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from dolfinx import fem

from ..adaptivity.estimate import Estimator, root_sum
from ..adaptivity.loop import AdaptiveRun, Iterate
from ..adaptivity.plan import Plan
from ..cells import bounding_box, owned_cells, quadrature, total_cells, values_in_cells
from ..discretization.eigen import MOST_EIGENPAIRS, Eigenproblem
from ..discretization.elements import FiniteElements
from ..discretization.interpolated import Interpolated
from ..discretization.modal import Modal, Subspace
from ..discretization.options import Options
from ..discretization.spectral import Spectral, Symmetry
from ..errors import ConvergenceError
from ..fields import interpolate
from ..parallel import Array, collectively, dot
from ..problem import Problem
from ..results import CriticalPoint, columns
from .continuation import continue_to_root
from .eigenspaces import Request
from .morse import EFFECTIVITY, classify
from .roots import System

Outcome = tuple[Array, int] | str
"""A solution and the steps it took, or why there is none."""

Report = Callable[[float, str], None]


class OnElements:
    """Finite elements on any mesh; all ranks work on each guess together.

    Attributes:
        clusters: The positions within `small` of the functions of each eigenvalue.
        small: The Galerkin equations on the chosen eigenfunctions.
        points: Its quadrature points.
    """

    def __init__(
        self, problem: Problem, request: Request, options: Options, interpolated: bool
    ) -> None:
        self._space = space = FiniteElements(problem, options)
        self.system: System = Interpolated(space) if interpolated else space
        self._base = space.admissible(np.zeros(space.length))
        if not space.constraints.homogeneous:
            smooth = space.solvers.definite(space.metric.matrix)
            self._base = self._base - smooth(space.quadratic.of(self._base))
        space.require_finite(self._base, "u = 0")
        pencil = Eigenproblem(space, space.quadratic)
        chosen = request.clusters(*self._enough(pencil, request))
        self._chosen = np.concatenate(chosen)
        self.clusters = [group - self._chosen[0] for group in chosen]
        values, modes = pencil.lowest(min(4 * self._chosen[-1] + 16, self._chosen[-1] + 60))
        # The sign of a function that is positive near one corner is the same on any ranks.
        tilt = space.variation(_tilt(problem), "a weight")
        self._modes = modes * np.where(dot(space.comm, modes, space.mass @ tilt) < 0, -1, 1)[:, None]
        self._values = values
        self._large, self.points = self._subspace()
        self.small = self._large.part(self._chosen)

    def solve(self, guesses: list[Array], report: Report) -> list[Outcome]:
        """Follow each guess."""
        outcomes = []
        for guess in guesses:
            report(len(outcomes) / len(guesses), f"guess {len(outcomes) + 1} of {len(guesses)}")
            start = np.zeros(len(self._modes))
            start[self._chosen] = guess
            outcomes.append(_follow(self.system, start, self._extensions(start), self._state))
        return outcomes

    def results(self, solutions: list[tuple[Array, int]]) -> list[CriticalPoint]:
        """The solutions with their indices."""
        run, points = AdaptiveRun(self._space, self._base, Plan(self._space.problem), ""), []
        for x, steps in solutions:
            run.restart(Iterate(x, self.system.metric.dual_norm(self.system.gradient(x)), steps))
            points.append(classify(run).of(run))
        return points

    def _enough(self, pencil: Eigenproblem, request: Request) -> tuple[Array, Array]:
        """Eigenvalues through the cluster asked for, with bounds on their errors."""
        space, estimator, errors = self._space, Estimator(self._space), []
        below = request.modes or pencil.count(request.eigenvalue or 0.0) or 0
        count = int(below) + 4
        while count <= MOST_EIGENPAIRS - 60:
            values, modes = pencil.lowest(count)
            for value, mode in zip(values[len(errors) :], modes[len(errors) :], strict=True):
                squares = estimator.eigenpair(self._base, value, mode, tangent=0.0)
                errors.append(2 * root_sum(space, squares) ** 2 / EFFECTIVITY)
            # The errors of a mesh that does not resolve a mode would merge all higher ones.
            capped = np.minimum(errors, 0.15 * (values + space.mass_term))
            if request.covered(values, capped) or count >= pencil.size:
                return values, capped
            count += count // 2
        raise ValueError(
            f"The eigenspace lies beyond the limit of {MOST_EIGENPAIRS - 60} eigenfunctions, or "
            "the mesh is too coarse to separate it from its neighbours."
        )

    def _subspace(self) -> tuple[Subspace, Array]:
        space, problem = self._space, self._space.problem
        density, cells = problem._density, slice(owned_cells(problem.mesh))
        points, weights = quadrature(problem.mesh, min(density.quadrature_degree, 2 * problem.degree + 2))

        def values(x: Array, variation: bool) -> Array:
            function = space.function(x, variation=variation)
            return values_in_cells(function, cells, points).reshape(problem.components, -1)

        inputs = {
            terminal: np.reshape(value, (*np.shape(value)[:-2], weights.size)) if np.ndim(value) else value
            for terminal, value in problem._inputs(points).items()
        }
        inputs[density.u] = values(self._base, False).reshape(*density.u.ufl_shape, weights.size)
        table = np.array([values(mode, True) for mode in self._modes])
        load = dot(space.comm, self._modes, space.quadratic.of(self._base))
        modes = Modal(self._values, space.mass_term, space.options)
        large = Subspace(density, modes, table, weights.ravel(), inputs, load, space.comm)
        return large, inputs[density.x]

    def _extensions(self, start: Array) -> Iterator[Array]:
        for limit in (2 * self._values[self._chosen[-1]] + self._space.mass_term, np.inf):
            modes = np.flatnonzero(self._values <= limit)
            start = start.copy()
            start[modes] = continue_to_root(self._large.part(modes), start[modes], 1e-5)[0]
            yield start

    def _state(self, coefficients: Array) -> Array:
        return self._base + coefficients @ self._modes


class OnSpectralGrid:
    """The spectral discretization; the ranks share out the guesses that symmetry does not repeat."""

    def __init__(self, problem: Problem, request: Request, options: Options, degree: int) -> None:
        self.system = grid = Spectral(problem, degree, options)
        exact, resolved = grid.exact_eigenvalues()
        # Within an eigenvalue, the higher frequency along the first axis comes first.
        order = np.lexsort((-np.arange(len(exact)), np.round(exact / np.ptp(exact), 12)))
        beyond = request.eigenvalue is not None and request.eigenvalue > exact[resolved].max(initial=0)
        chosen = [] if beyond else request.clusters(exact[order], np.zeros(len(exact)))
        if beyond or not resolved[order[np.concatenate(chosen)]].all():
            raise ValueError(f"spectral={degree} does not resolve those eigenfunctions; raise it.")
        self._chosen = order[np.concatenate(chosen)]
        self.clusters = [group - chosen[0][0] for group in chosen]
        self.small, self.points = grid.subspace(self._chosen)
        self._comm = problem._comm

    def solve(self, guesses: list[Array], report: Report) -> list[Outcome]:
        """Follow one guess of each orbit, and map its solution to the others."""
        states = np.zeros((len(guesses), len(self.system.eigenvalues)))
        states[:, self._chosen] = np.reshape(guesses, (len(guesses), len(self._chosen)))
        orbits = self._orbits(states)
        solved = self._shared(orbits, lambda i: self._follow(states[i]), report)
        return [
            outcome if isinstance(outcome := solved[i], str) else (act(outcome[0]), outcome[1])
            for i, act in orbits
        ]

    def results(self, solutions: list[tuple[Array, int]]) -> list[CriticalPoint]:
        """The solutions with their indices."""
        orbits = self._orbits([x for x, _ in solutions])
        facts = self._shared(orbits, lambda i: self._facts(*solutions[i]), lambda *_: None)
        problem, points = self.system.problem, []
        for (x, _), (i, _) in zip(solutions, orbits, strict=True):
            series, u = self.system.series(x), fem.Function(problem.function_space, name="u")
            u.x.array[:] = interpolate(series, problem.function_space, "the solution")
            points.append(CriticalPoint(u=u, problem=problem, _series=series, **facts[i]))
        return points

    def _facts(self, x: Array, steps: int) -> dict[str, Any]:
        grid = self.system
        facts = {"energy": grid.energy(x), "estimate": grid.estimate(x)}
        row = facts | {
            "cells": total_cells(grid.problem.mesh),
            "unknowns": len(x),
            "norm": grid.norm(x),
            "residual": grid.metric.dual_norm(grid.gradient(x)),
            "steps": steps,
        }
        return facts | grid.morse(x, facts["estimate"]) | {"history": columns([row])}

    def _orbits(self, states: Any) -> list[tuple[int, Symmetry]]:
        """For each state, the first one that a symmetry maps to it, and that symmetry."""
        orbits: dict[int, tuple[int, Symmetry]] = {}
        for i, x in enumerate(states):
            for act in () if i in orbits else self.system.symmetries:
                image = act(x)
                for j in range(i, len(states)):
                    if j not in orbits and _same(image, states[j]):
                        orbits[j] = i, act
        return [orbits[i] for i in range(len(states))]

    def _shared(
        self, orbits: list[tuple[int, Symmetry]], work: Callable[[int], Any], report: Report
    ) -> dict[int, Any]:
        mine, done = sorted({i for i, _ in orbits})[self._comm.rank :: self._comm.size], {}
        with collectively(self._comm):
            for i in mine:
                report(len(done) / len(mine), f"guess {i + 1} of {len(orbits)}")
                done[i] = work(i)
        return {i: value for part in self._comm.allgather(done) for i, value in part.items()}

    def _follow(self, start: Array) -> Outcome:
        grid = self.system
        group = [act for act in grid.symmetries if _same(act(start), start)]
        top = grid.eigenvalues[self._chosen].max() + grid.mass_term

        def extensions(x: Array) -> Iterator[Array]:
            for factor in (2, 4, 8):
                inside = grid.eigenvalues + grid.mass_term <= factor * top * (1 + 1e-6)
                part = _Invariant(grid, group, inside)
                yield (x := continue_to_root(part, part.project(x), 1e-5)[0])

        whole = _Invariant(grid, group, np.ones(len(start), dtype=bool))
        return _follow(whole, start, extensions(start), whole.project)


class _Invariant:
    """The spectral equations on the chosen modes of the functions that a group leaves alone."""

    def __init__(self, grid: Spectral, group: list[Symmetry], inside: Array) -> None:
        self._grid, self.comm, self.options, self.metric = grid, grid.comm, grid.options, grid.metric
        self.norm, self.solved = grid.norm, grid.solved
        # Each symmetry permutes coefficients and flips signs, so this sums over their orbits.
        labels = np.array([act(np.arange(1, len(inside) + 1)) for act in group])
        first = np.abs(labels).min(axis=0)
        self._orbit = first - 1
        self._signs = np.sign(np.where(np.abs(labels) == first, labels, 0).sum(axis=0)) * inside
        self._shares = self._signs / np.bincount(self._orbit)[self._orbit]

    def project(self, x: Array) -> Array:
        return self._shares * np.bincount(self._orbit, self._signs * x)[self._orbit]

    def gradient(self, x: Array) -> Array:
        return self.project(self._grid.gradient(x))

    def linearized(self, x: Array) -> Callable[[Array], Array]:
        return self._grid.linearized(x, self.project)


def _follow(
    system: System, start: Array, extensions: Iterator[Array], state: Callable[[Array], Array]
) -> Outcome:
    """Continue from the widest extension that exists, or failing that from a narrower one."""
    starts, failure = [start], ""
    with contextlib.suppress(ConvergenceError):
        for extended in extensions:
            starts.append(extended)
    for coefficients in reversed(starts):
        try:
            x, steps = continue_to_root(system, state(coefficients))
        except ConvergenceError as error:
            failure = str(error)
            continue
        if system.norm(x) > 1e-4 * system.norm(state(start)):
            return x, steps
        failure = "It led to the trivial solution."
    return failure


def _same(a: Array, b: Array) -> bool:
    return bool(np.linalg.norm(a - b) <= 1e-7 * np.linalg.norm(b))


def _tilt(problem: Problem) -> Callable[[Array], Array]:
    low, high = bounding_box(problem.mesh)
    slope = np.array([7.0, 6.0, 5.0]) / np.where(high > low, high - low, 1.0)
    shares = np.linspace(1, 0.6, problem.components)[:, None]
    return lambda x: shares * np.exp(-slope @ (x - low[:, None]))
