"""Steps 3 to 5 of search extension, for each discretization: from a guess to a solution."""

from collections.abc import Callable, Iterable
from functools import partial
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
from .continuation import Homotopy, by_curve, by_leaps, by_stages, follow
from .eigenspaces import Request
from .morse import EFFECTIVITY, classify
from .roots import System

Outcome = tuple[Array, int] | str
"""A solution and the steps it took, or why there is none."""

Way = Callable[[], tuple[Array, int]]
Report = Callable[[float, str], None]

# A solution belongs to a guess if its part in the small eigenspace has this cosine with it.
_FAITHFUL = 0.75
_LEAPS = (5, 3, 4, 6, 7, 8, 9, 10, 11, 12)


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
            smooth = space.solvers.definite(space.metric_matrix)
            self._base = self._base - smooth(space.quadratic.of(self._base))
        space.require_finite(self._base, "u = 0")
        pencil = Eigenproblem(space, space.quadratic)
        chosen = request.clusters(*self._enough(pencil, request))
        self._chosen = np.concatenate(chosen)
        self.clusters = [group - self._chosen[0] for group in chosen]
        values, modes = pencil.lowest(min(4 * self._chosen[-1] + 16, self._chosen[-1] + 60))
        # The sign of a function that is positive near one corner is the same on any ranks.
        tilt = space.variation(_tilt(problem), "a weight")
        self._modes = (
            modes * np.where(dot(space.comm, modes, space.mass @ tilt) < 0, -1, 1)[:, None]
        )
        self._values = values
        self._large, self.points = self._subspace()
        self.small = self._large.part(self._chosen)

    def solve(self, guesses: list[Array], report: Report) -> list[Outcome]:
        """Follow each guess."""
        outcomes: list[Outcome] = []
        for guess in guesses:
            report(len(outcomes) / len(guesses), f"guess {len(outcomes) + 1} of {len(guesses)}")
            start = np.zeros(len(self._modes))
            start[self._chosen] = guess
            outcomes.append(self._follow(start))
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
        space, estimator = self._space, Estimator(self._space)
        errors: list[float] = []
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
        points, weights = quadrature(
            problem.mesh, min(density.quadrature_degree, 2 * problem.degree + 2)
        )

        def values(x: Array, variation: bool) -> Array:
            function = space.function(x, variation=variation)
            return values_in_cells(function, cells, points).reshape(problem.components, -1)

        inputs = {
            terminal: np.reshape(value, (*np.shape(value)[:-2], weights.size))
            if np.ndim(value)
            else value
            for terminal, value in problem._inputs(points).items()
        }
        inputs[density.u] = values(self._base, False).reshape(*density.u.ufl_shape, weights.size)
        table = np.array([values(mode, True) for mode in self._modes])
        load = dot(space.comm, self._modes, space.quadratic.of(self._base))
        modes = Modal(self._values, space.mass_term, space.options)
        large = Subspace(density, modes, table, weights.ravel(), inputs, load, space.comm)
        return large, inputs[density.x]

    def _follow(self, start: Array) -> Outcome:
        def on_mesh(way: Way) -> tuple[Array, int]:
            return follow(Homotopy(self.system, self._base + way()[0] @ self._modes))

        task = self._large, start, self._values, self._chosen
        ways: list[Way] = [partial(by_curve, *task), lambda: (start, 0), partial(by_stages, *task)]
        ways += [partial(by_leaps, count, *task) for count in _LEAPS[:3]]
        rows = self._space.mass @ self._modes[self._chosen]
        return _most_faithful(
            [partial(on_mesh, way) for way in ways],
            start[self._chosen],
            lambda x: dot(self._space.comm, rows, x - self._base),
        )


class OnSpectralGrid:
    """The spectral discretization; ranks share out the guesses that symmetry does not repeat."""

    def __init__(self, problem: Problem, request: Request, options: Options, degree: int) -> None:
        self.system = grid = Spectral(problem, degree, options)
        exact, resolved = grid.exact_eigenvalues()
        # Within an eigenvalue, the higher frequency along the first axis comes first.
        order = np.lexsort((-np.arange(len(exact)), np.round(exact / np.ptp(exact), 12)))
        beyond = request.eigenvalue is not None and request.eigenvalue > exact[resolved].max(
            initial=0
        )
        chosen = [] if beyond else request.clusters(exact[order], np.zeros(len(exact)))
        if beyond or not resolved[order[np.concatenate(chosen)]].all():
            raise ValueError(f"spectral={degree} does not resolve those eigenfunctions; raise it.")
        self._chosen = order[np.concatenate(chosen)]
        self.clusters = [group - chosen[0][0] for group in chosen]
        self.small, self.points = grid.subspace(self._chosen)
        self._comm = problem._comm
        # Leaps are chaotic. On a grid that depends on the modes alone they are cheap, and end at
        # the same solution whatever the degree.
        self._rough = Spectral(problem, min(5 * grid.highest(self._chosen) + 10, degree), options)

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
        mine = sorted({i for i, _ in orbits})[self._comm.rank :: self._comm.size]
        done: dict[int, Any] = {}
        with collectively(self._comm):
            for i in mine:
                report(len(done) / len(mine), f"guess {i + 1} of {len(orbits)}")
                done[i] = work(i)
        return {i: value for part in self._comm.allgather(done) for i, value in part.items()}

    def _follow(self, start: Array) -> Outcome:
        grid, rough, guess = self.system, self._rough, start[self._chosen]
        system = _Invariant(grid, start)

        def lifted(count: int) -> tuple[Array, int]:
            first = rough.resample(grid, start)
            chosen = rough.same_modes(grid, self._chosen)
            x = by_leaps(count, _Invariant(rough, first), first, rough.eigenvalues, chosen)[0]
            if _likeness(x[chosen], guess) < _FAITHFUL:
                raise ConvergenceError("It led to a solution unlike the guess.")
            return follow(Homotopy(system, system.project(grid.resample(rough, x))))

        task = system, system.project(start), grid.eigenvalues, self._chosen
        ways = [partial(by_curve, *task), partial(by_stages, *task)]
        ways += [partial(lifted, count) for count in _LEAPS]
        return _most_faithful(ways, guess, lambda x: x[self._chosen])


class _Invariant:
    """The spectral equations on the functions that have the symmetries of `start`."""

    def __init__(self, grid: Spectral, start: Array) -> None:
        group = [act for act in grid.symmetries if _same(act(start), start)]
        self._grid, self.comm, self.options, self.metric = (
            grid,
            grid.comm,
            grid.options,
            grid.metric,
        )
        self.norm, self.solved = grid.norm, grid.solved
        # Each symmetry permutes coefficients and flips signs, so this sums over their orbits.
        labels = np.array([act(np.arange(1, len(grid.eigenvalues) + 1)) for act in group])
        first = np.abs(labels).min(axis=0)
        self._orbit = first - 1
        self._signs = np.sign(np.where(np.abs(labels) == first, labels, 0).sum(axis=0))
        self._shares = self._signs / np.bincount(self._orbit)[self._orbit]

    def project(self, x: Array) -> Array:
        return self._shares * np.bincount(self._orbit, self._signs * x)[self._orbit]

    def gradient(self, x: Array) -> Array:
        return self.project(self._grid.gradient(x))

    def linearized(self, x: Array, penalty: Array | float = 0.0) -> Callable[[Array], Array]:
        return self._grid.linearized(x, penalty, self.project)


def _most_faithful(ways: Iterable[Way], guess: Array, project: Callable[[Array], Array]) -> Outcome:
    """The first solution whose part in the small eigenspace is like the guess, else the likest."""
    best: Outcome = ""
    likeness = -np.inf
    for way in ways:
        try:
            solution = way()
        except ConvergenceError as error:
            best = best or str(error)
            continue
        part = project(solution[0])
        if np.linalg.norm(part) <= 1e-4 * np.linalg.norm(guess):
            best = best or "It led to a solution that has nothing of the guess."
        elif (cosine := _likeness(part, guess)) > likeness:
            best, likeness = solution, cosine
            if likeness >= _FAITHFUL:
                break
    return best


def _likeness(part: Array, guess: Array) -> float:
    """The cosine of their angle; less, if one of the guess's main terms has gone missing."""
    part, guess = part / (np.linalg.norm(part) or 1.0), guess / np.linalg.norm(guess)
    main = np.abs(guess) > 0.3
    return float(part @ guess - 0.5 * (part[main] / guess[main] < 0.1).any())


def _same(a: Array, b: Array) -> bool:
    return bool(np.linalg.norm(a - b) <= 1e-7 * np.linalg.norm(b))


def _tilt(problem: Problem) -> Callable[[Array], Array]:
    low, high = bounding_box(problem.mesh)
    slope = np.array([7.0, 6.0, 5.0]) / np.where(high > low, high - low, 1.0)
    shares = np.linspace(1, 0.6, problem.components)[:, None]
    return lambda x: shares * np.exp(-slope @ (x - low[:, None]))
