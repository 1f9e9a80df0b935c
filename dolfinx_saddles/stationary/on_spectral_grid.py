"""Search extension with polynomials on a box, making use of its symmetries."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..cells import total_cells
from ..discretization.options import Options
from ..discretization.solvers import Solve
from ..discretization.spectral import Spectral, Symmetry
from ..fields import interpolate
from ..functions import new_function
from ..parallel import Array, collectively
from ..problem import Problem
from ..progress import Report
from ..results import CriticalPoint, columns
from .continuation import extensions, pivots
from .eigenspaces import Request
from .outcomes import Outcome, most_faithful


class OnSpectralGrid:
    """The spectral discretization; ranks share out the guesses that symmetry does not repeat."""

    def __init__(self, problem: Problem, request: Request, options: Options, degree: int) -> None:
        self.system = grid = Spectral(problem, degree, options)
        request = request.completed(grid.unstable_at_zero)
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
            series, u = self.system.series(x), new_function(problem.function_space)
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
        system = _Invariant(self.system, start, self._chosen)
        levels = pivots(self.small, start[self._chosen], system.other_eigenvalues())
        ways = extensions(system, system.project(start), levels)
        return most_faithful(ways, start[self._chosen], lambda x: x[self._chosen])


class _Invariant:
    """The spectral equations on the functions that have the symmetries of `start`."""

    def __init__(self, grid: Spectral, start: Array, chosen: Array) -> None:
        group = [act for act in grid.symmetries if _same(act(start), start)]
        self._grid, self.comm, self.options, self.metric = (
            grid,
            grid.comm,
            grid.options,
            grid.metric,
        )
        self.norm, self.solved = grid.norm, grid.solved
        self._others = ~np.isin(np.arange(len(start)), chosen)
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

    def linearized(self, x: Array, damping: float = 0.0) -> Solve:
        return self._grid.linearized(x, damping, project=self.project)

    @property
    def system(self) -> "_Invariant":
        return self

    def other_eigenvalues(self) -> Array:
        return self._grid.eigenvalues[self._others & (self._shares != 0)]

    def outside(self, residual: Array) -> Array:
        return self._others * residual

    def penalty(self, x: Array, pivot: float) -> Array:
        return self._others * (self._grid.eigenvalues - pivot) * x

    def penalised(self, x: Array, weight: float, pivot: float) -> Solve:
        return self._grid.linearized(x, 0.0, self.penalty(np.array(weight), pivot), self.project)


def _same(a: Array, b: Array) -> bool:
    return bool(np.linalg.norm(a - b) <= 1e-7 * np.linalg.norm(b))
