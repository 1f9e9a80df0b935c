"""The low functions of a spectral basis, for search extension, with the symmetries of the box."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...algebra.linear import Solve
from ...algorithms.extension.eigenspaces import EigenspaceRequest
from ...algorithms.extension.homotopies import Extended, Penalty, extend
from ...geometry.fields import Field
from ...support.parallel import Array
from ...support.progress import Report
from ...support.scheduling import parallel_map
from ...symmetry.finite import finite_group
from .equations import ExtensionSystem
from .symmetry import InvariantSystem, SignedPermutation, same, symmetries

if TYPE_CHECKING:
    from .functional import Spectral


class SpectralEigenbasis[F: "Spectral"]:
    """An `Eigenbasis`. The ranks divide among them one guess of each orbit of the finite group."""

    def __init__(self, functional: F, request: EigenspaceRequest) -> None:
        self.functional, self.system = functional, (system := ExtensionSystem(functional))
        group = finite_group(functional.space, functional.amplitude)
        self._symmetries = symmetries(functional, group.elements, group.centre, system.base)
        if request.uses_default:
            request = request.completed(functional.hessian(system.base).likely_index())
        exact, resolved = system.exact_eigenvalues()
        # Within an eigenvalue, the higher frequency along the first axis comes first.
        order = np.lexsort((-np.arange(len(exact)), np.round(exact / np.ptp(exact), 12)))
        order, highest = order[system.free[order]], exact[resolved].max(initial=0)
        beyond = request.eigenvalue is not None and request.eigenvalue > highest
        chosen = [] if beyond else request.clusters(exact[order], np.zeros(len(order)))
        if beyond or not resolved[order[np.concatenate(chosen)]].all():
            raise ValueError(
                f"spectral={functional.modes} does not resolve those eigenfunctions; raise it."
            )
        self._chosen = order[np.concatenate(chosen)]
        self.clusters = [group - chosen[0][0] for group in chosen]
        self.subspace = system.subspace(self._chosen)
        functional.prepare()

    def projected(self, field: Field) -> tuple[Array, float]:
        x = self.functional.variation(field, "combination")
        return x[self._chosen], float(np.linalg.norm(x))

    def extend_all(self, guesses: list[Array], report: Report) -> list[Extended]:
        states = np.tile(self.system.base, (len(guesses), 1))
        states[:, self._chosen] = np.reshape(guesses, (len(guesses), len(self._chosen)))
        orbits = self._orbits(states)

        def extended(i: int) -> Extended:
            report(i / len(states), f"guess {i + 1} of {len(states)}")
            group = [act for act in self._symmetries if same(act(states[i]), states[i])]
            complement = _DiagonalComplement(InvariantSystem(self.system, group), self._chosen)
            start = complement.system.project(states[i])
            return extend(self.subspace, states[i][self._chosen], complement, start)

        firsts = sorted({i for i, _ in orbits})
        solved = dict(zip(firsts, self.map(extended, firsts), strict=True))
        pairs = ((solved[i], act) for i, act in orbits)
        return [own if isinstance(own, str) else own._replace(x=act(own.x)) for own, act in pairs]

    def map[T, R](self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        return parallel_map(self.functional.ranks, function, items)

    def _orbits(self, states: Array) -> list[tuple[int, SignedPermutation]]:
        """For each state, the first one that a symmetry maps to it, and that symmetry."""
        orbits: dict[int, tuple[int, SignedPermutation]] = {}
        for i, x in enumerate(states):
            for act in () if i in orbits else self._symmetries:
                image = act(x)
                for j in range(i, len(states)):
                    if j not in orbits and same(image, states[j]):
                        orbits[j] = i, act
        return [orbits[i] for i in range(len(states))]


class _DiagonalComplement:
    """A `Complement` in a basis that diagonalises the quadratic part."""

    def __init__(self, system: InvariantSystem, chosen: Array) -> None:
        self.system, self._chosen = system, chosen
        self._outside = ~np.isin(np.arange(len(system.eigenvalues)), chosen) & system.free
        self.others = system.eigenvalues[self._outside & system.present]

    def coefficients(self, x: Array) -> Array:
        return x[self._chosen]

    def outside(self, residual: Array) -> Array:
        return self._outside * residual

    def penalty_term(self, x: Array, penalty: Penalty) -> Array:
        return self._outside * penalty.eigenvalues(self.system.eigenvalues) * x

    def penalised_solver(self, x: Array, weight: float, penalty: Penalty) -> Solve:
        return self.system.linearized(x, 0.0, self.penalty_term(np.array(weight), penalty))
