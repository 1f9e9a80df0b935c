"""Search extension with spectral functions on a box, making use of its symmetries."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...algebra.linear import Solve
from ...discretization.protocol import Discretization
from ...discretization.spectral import Spectral
from ...discretization.spectral.equations import Equations
from ...discretization.spectral.symmetry import Invariant, Symmetry, same, symmetries
from ...geometry.fields import Field
from ...support.parallel import Array, collectively
from ...support.progress import Report
from ...support.sharing import shared
from ...symmetry.continuous import generators_of
from ...symmetry.finite import finite_group
from .curves import Outcome, Penalty, extend
from .eigenspaces import Request


class OnSpectralGrid:
    """The spectral discretization; ranks share out the guesses that symmetry does not repeat."""

    def __init__(self, grid: Discretization, request: Request) -> None:
        assert isinstance(grid, Spectral)
        self.space, self.system = grid, (system := Equations(grid))
        group = finite_group(grid)
        self._symmetries = symmetries(grid, group.elements, group.centre, system.base)
        if request.is_open:
            request = request.completed(grid.hessian(system.base).likely_negative())
        exact, resolved = system.exact_eigenvalues()
        # Within an eigenvalue, the higher frequency along the first axis comes first.
        order = np.lexsort((-np.arange(len(exact)), np.round(exact / np.ptp(exact), 12)))
        order = order[system.free[order]]
        beyond = request.eigenvalue is not None and request.eigenvalue > exact[resolved].max(
            initial=0
        )
        chosen = [] if beyond else request.clusters(exact[order], np.zeros(len(order)))
        if beyond or not resolved[order[np.concatenate(chosen)]].all():
            raise ValueError(
                f"spectral={grid.modes} does not resolve those eigenfunctions; raise it."
            )
        self._chosen = order[np.concatenate(chosen)]
        self.clusters = [group - chosen[0][0] for group in chosen]
        self.small = system.subspace(self._chosen)
        grid.prepare()
        generators_of(grid)
        self._comm = grid.problem.terms.comm

    def projected(self, field: Field) -> tuple[Array, float]:
        """A field's coefficients in the chosen eigenfunctions, and its L² norm."""
        x = self.space.variation(field, "combination")
        return x[self._chosen], float(np.linalg.norm(x))

    def solve(self, guesses: list[Array], report: Report) -> list[Outcome]:
        """Follow one guess of each orbit, and map its solution to the others."""
        states = np.tile(self.system.base, (len(guesses), 1))
        states[:, self._chosen] = np.reshape(guesses, (len(guesses), len(self._chosen)))
        orbits = self._orbits(states)
        solved = self._shared(orbits, lambda i: self._follow(states[i]), report)
        return [
            outcome if isinstance(outcome := solved[i], str) else (act(outcome[0]), outcome[1])
            for i, act in orbits
        ]

    def shared[T, R](self, work: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """The results of some work on each item, which the ranks share out."""
        return shared(self._comm, work, items)

    def _orbits(self, states: Any) -> list[tuple[int, Symmetry]]:
        """For each state, the first one that a symmetry maps to it, and that symmetry."""
        orbits: dict[int, tuple[int, Symmetry]] = {}
        for i, x in enumerate(states):
            for act in () if i in orbits else self._symmetries:
                image = act(x)
                for j in range(i, len(states)):
                    if j not in orbits and same(image, states[j]):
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
        group = [act for act in self._symmetries if same(act(start), start)]
        complement = _Complement(Invariant(self.system, group), self._chosen)
        return extend(self.small, start[self._chosen], complement, complement.system.project(start))


class _Complement:
    """Provides `Complement`, in a basis that diagonalises the quadratic part."""

    def __init__(self, system: Invariant, chosen: Array) -> None:
        self.system, self._chosen = system, chosen
        self._outside = ~np.isin(np.arange(len(system.eigenvalues)), chosen) & system.free
        self.others = system.eigenvalues[self._outside & system.present]

    def coefficients(self, x: Array) -> Array:
        return x[self._chosen]

    def outside(self, residual: Array) -> Array:
        return self._outside * residual

    def force(self, x: Array, penalty: Penalty) -> Array:
        return self._outside * penalty.on(self.system.eigenvalues) * x

    def penalised(self, x: Array, weight: float, penalty: Penalty) -> Solve:
        return self.system.linearized(x, 0.0, self.force(np.array(weight), penalty))
