"""Results that hold several critical points."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from dolfinx import fem

from ..energy.problem import Problem
from ..support.files import PathLike, checked_path, replacing
from ..support.parallel import Array, collectively, permanent_comm, ranks_of
from .points import CriticalPoint

if TYPE_CHECKING:
    import networkx


@dataclass(frozen=True, eq=False)
class Guess:
    """An initial guess of the search extension method, and its outcome.

    Attributes:
        coefficients: The root on the small eigenspace, in L²-orthonormal eigenfunctions.
        solution: The position in `Solutions` of the solution that the guess led to, or `None`.
        failure: Why the guess led to no solution; empty if it led to one.
    """

    coefficients: Array
    solution: int | None
    failure: str = ""


class Solutions(list[CriticalPoint]):
    """The distinct solutions that search extension found, sorted by energy.

    Attributes:
        guesses: Every guess that was tried.
        eigenvalues: The quadratic part's eigenvalues that the guesses' coefficients refer to.
    """

    def __init__(
        self, points: Iterable[CriticalPoint], guesses: list[Guess], eigenvalues: Array
    ) -> None:
        super().__init__(points)
        self.guesses = guesses
        self.eigenvalues = eigenvalues


@dataclass(frozen=True, eq=False)
class Landscape:
    """Critical points and their connections.

    Attributes:
        points: The distinct points, by decreasing index and then decreasing energy.
        edges: Pairs of positions in `points`; the second was reached downward from the first.
        euler_characteristic: The sum of (-1)^index, or `None` if a point has nullity. For an
            energy that is bounded below a complete list gives 1, but so can an incomplete one.
        budget_exhausted: Whether `budget`, `seconds` or `max_index` ended the search early.
    """

    points: list[CriticalPoint]
    edges: list[tuple[int, int]]
    euler_characteristic: int | None
    budget_exhausted: bool

    def to_networkx(self) -> "networkx.DiGraph":
        """The directed graph; nodes are positions, with `energy`, `index` and `nullity`."""
        import networkx

        graph = networkx.DiGraph()
        graph.add_nodes_from(enumerate(self._nodes()))
        graph.add_edges_from(self.edges)
        return graph

    def to_json(self, path: PathLike | None = None) -> str:
        """The graph as JSON text. With `path` it is also written, and the call is collective."""
        graph = {"points": self._nodes(), "edges": self.edges}
        names = "euler_characteristic", "budget_exhausted"
        text = json.dumps(graph | {name: getattr(self, name) for name in names}, indent=1)
        if path is not None:
            target, comm = checked_path(path), permanent_comm(MPI.COMM_WORLD)
            if self.points:
                comm = ranks_of(self.points[0].u.function_space.mesh)
            with collectively(comm):
                if comm.rank == 0:
                    with replacing(target) as draft:
                        draft.write_text(text, encoding="utf-8")
        return text

    def _nodes(self) -> list[dict[str, Any]]:
        return [{"energy": w.energy, "index": w.index, "nullity": w.nullity} for w in self.points]


@dataclass(frozen=True, eq=False)
class Transition:
    """A minimum energy path between two minima.

    Attributes:
        saddle: The highest of `saddles`.
        barrier: The energy of `saddle` above the first minimum.
        path: States along the path, from the first minimum to the second.
        energies: The energy of each state in `path`.
        arclength: The L² length of the path up to each state.
        saddles: All saddles on the path, in order.
        minima: All minima on the path, in order and with both ends; one more than the saddles.
        problem: The problem on the mesh of the path, unless it was loaded; no part of the API.
    """

    saddle: CriticalPoint
    barrier: float
    path: list[fem.Function] = field(repr=False)
    energies: Array = field(repr=False)
    arclength: Array = field(repr=False)
    saddles: list[CriticalPoint] = field(default_factory=list, repr=False)
    minima: list[CriticalPoint] = field(default_factory=list, repr=False)
    problem: Problem | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not self.saddles:
            self.saddles.append(self.saddle)
