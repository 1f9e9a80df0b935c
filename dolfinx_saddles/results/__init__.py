"""What the stationary methods return. Attributes are plain data, equal on all ranks."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..energy.problem import Problem
from ..geometry.sampling import SAME_MESH, Sampler
from ..geometry.series import Series
from ..support.files import PathLike, checked_path, replacing
from ..support.parallel import Array, collectively, lasting, ranks_of

if TYPE_CHECKING:
    import networkx

History = dict[str, Array]


@dataclass(frozen=True, eq=False)
class CriticalPoint:
    """A solution of E'(u) = 0.

    Attributes:
        u: The solution, on the final mesh.
        problem: The problem on that mesh; `None` after `load` without a problem.
        energy: E(u).
        index: The number of negative Hessian eigenvalues; `None` if it was not computed.
        nullity: The number of eigenvalues that the discretization cannot tell from zero.
        eigenvalues: The lowest eigenvalues, ascending, through the first positive one.
        estimate: The error indicator, in the energy norm.
        history: One row a mesh.
        counted: Whether a count by inertia, on this very discretization, confirms the index.
        multipliers: For each constraint G by name, the m in E'(u) = Σ m G'(u).
        unresolved: How many of the `nullity` eigenvalues no symmetry of the problem or event of a
            branch explains. Their signs are unknown, so the true index may be higher by as many.
        series: The spectral series that `u` interpolates, if any; no part of the API.
    """

    u: fem.Function = field(repr=False)
    problem: Problem = field(repr=False)
    energy: float
    index: int | None
    nullity: int | None
    eigenvalues: Array = field(repr=False)
    estimate: float
    history: History = field(repr=False)
    series: Series | None = field(default=None, repr=False)
    counted: bool = False
    multipliers: dict[str, float] = field(default_factory=dict, repr=False)
    unresolved: int | None = None

    def __call__(self, points: Any) -> Array:
        """Values at points of shape (3, n): shape (n,), or (components, n) for a vector.

        Collective; each rank may ask for its own points. A point outside the domain raises.
        """
        mesh = self.u.function_space.mesh
        with collectively(ranks_of(mesh)):
            given = np.asarray(points, dtype=float)
            if given.ndim != 2 or len(given) not in (3, mesh.geometry.dim):
                raise ValueError(f"points must have shape (3, n), not {given.shape}.")
            if not np.isfinite(given).all():
                raise ValueError("points contain NaN or infinite coordinates.")
            points = np.pad(given, ((0, 3 - len(given)), (0, 0)))
            if self.series is not None:
                return self.series(points)
        values = Sampler(mesh, SAME_MESH).shared([self.u], points)
        return values if self.u.ufl_shape else values[0]


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The lowest eigenpairs of E''(u) against the L² product.

    Attributes:
        values: The eigenvalues, ascending.
        modes: Their eigenfunctions, orthonormal in L².
        index: The number of all negative eigenvalues, also of those beyond `values`.
        nullity: The number of eigenvalues that the discretization cannot tell from zero.
        counted: Whether a count by inertia, on this very mesh, confirms the index.
        unresolved: How many of the `nullity` eigenvalues no symmetry of the problem explains.
    """

    values: Array
    modes: list[fem.Function] = field(repr=False)
    index: int
    nullity: int
    counted: bool = False
    unresolved: int | None = None


@dataclass(frozen=True, eq=False)
class Guess:
    """One start of the search extension method, and what became of it.

    Attributes:
        coefficients: The root on the small eigenspace, in L²-orthonormal eigenfunctions.
        solution: The position of the solution that it led to, or `None`.
        failure: Why it led nowhere; empty if it did not.
    """

    coefficients: Array
    solution: int | None
    failure: str = ""


class Solutions(list[CriticalPoint]):
    """The distinct solutions that search extension found, by energy.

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
        points: The distinct points, by falling index and then falling energy.
        edges: Pairs of positions in `points`; the second was reached downward from the first.
        euler_characteristic: The sum of (-1)^index, or `None` if a point has nullity. For an
            energy that is bounded below a complete list gives 1, but so can an incomplete one.
        budget_exhausted: Whether it is incomplete, since `budget`, `seconds` or `max_index` kept
            the search from trying everything.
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
        text = json.dumps(
            {
                "points": self._nodes(),
                "edges": self.edges,
                "euler_characteristic": self.euler_characteristic,
                "budget_exhausted": self.budget_exhausted,
            },
            indent=1,
        )
        if path is not None:
            target, comm = checked_path(path), lasting(MPI.COMM_WORLD)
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
        barrier: Its energy above the first minimum.
        path: States along the path, from the first minimum to the second.
        energies: The energy of each state in `path`.
        arclength: The L² length of the path up to each state.
        saddles: All saddles on the path, in order.
        minima: All minima on it, in order and with both ends: one more than the saddles.
    """

    saddle: CriticalPoint
    barrier: float
    path: list[fem.Function] = field(repr=False)
    energies: Array = field(repr=False)
    arclength: Array = field(repr=False)
    saddles: list[CriticalPoint] = field(default_factory=list, repr=False)
    minima: list[CriticalPoint] = field(default_factory=list, repr=False)

    def __post_init__(self) -> None:
        if not self.saddles:
            self.saddles.append(self.saddle)


@dataclass(frozen=True, eq=False)
class Certificate:
    """What has been proved of a true solution. Distances are in the energy norm, from `point`.

    Rounding is not enclosed, but has a margin. Printing it shows the constants of the proof.

    Attributes:
        radius: The true solution lies this near.
        unique: No other solution lies nearer than this. It is below `radius` only if `point` is
            too inaccurate for a ball about it to single the solution out.
        index: The true solution's Morse index; its nullity is zero.
        energy: An interval that holds its energy.
        point: The solution that was given; for a spectral one its interpolant; or a better
            approximation, if the `radius` that was asked for needed one.
        constants: Those of the proof, by name.
    """

    radius: float
    unique: float
    index: int
    energy: tuple[float, float]
    point: CriticalPoint = field(repr=False)
    constants: dict[str, float] = field(repr=False)

    def __str__(self) -> str:
        def up(name: str) -> str:
            return _rounded(self.constants[name], ROUND_CEILING)

        def down(value: float) -> str:
            return _rounded(value, ROUND_FLOOR)

        others = f"no other lies within {down(self.unique)}."
        if self.unique < self.radius:
            enough = self.constants["outer"] / 3
            others += f" For a ball that holds it alone, ask for radius={enough:.1g}."
        low, high = self.energy
        digits = 2 + math.ceil(math.log10(max(-low, high) / (high - low))) if high > low else 1
        low_text, high_text = (
            _rounded(low, ROUND_FLOOR, digits),
            _rounded(high, ROUND_CEILING, digits),
        )
        degree, cells, counting = (self.constants[k] for k in ("degree", "cells", "counting_cells"))
        lines = [
            f"A true solution lies within {_rounded(self.radius, ROUND_CEILING)} of the point in "
            f"the energy norm, and {others}",
            f"It has Morse index {self.index} and an energy in [{low_text}, {high_text}].",
            f"  residual                 δ ≤ {up('residual')} (degree {degree}, {cells} cells)",
            f"  Hessian's inverse        K ≤ {up('inverse')} (counted on {counting} cells)",
            f"  Hessian's rate of drift  L ≤ {up('lipschitz')}",
            f"  Kantorovich's ratio      a ≤ {up('ratio')}, which must be below 1",
            f"  Friedrichs's constant   C₂ ≤ {up('friedrichs')}",
            f"  radii of the theorem     r ≤ {up('inner')}, ρ ≥ {down(self.constants['outer'])}",
            f"  distance to the point    d ≤ {up('distance')}",
            "Rounding errors are not enclosed; the constants have a margin for them.",
        ]
        return "\n".join(lines)


def _rounded(value: float, direction: str, digits: int = 3) -> str:
    """A bound as text, which is still a bound."""
    return f"{Context(max(digits, 1), direction).create_decimal_from_float(float(value)):g}"
