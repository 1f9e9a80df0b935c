"""The meshes of a flow: one that resolves its first state, finer ones, and coarser ones."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..adaptivity.coarsen import coarsen, excess_cell_ratio, interpolation_errors
from ..adaptivity.mark import dorfler
from ..adaptivity.shape import well_shaped
from ..core.adaptor import Transfer
from ..discretization.base import Discretization
from ..discretization.split import SplitEnergy
from ..energy.problem import Problem, moved
from ..energy.refinement import cells_after
from ..geometry.cells import total_cells
from ..geometry.fields import Field
from ..support.errors import ConvergenceError
from ..support.parallel import Array, root_sum

# Dörfler's share where a field, and no solve, is the cost of each round.
EAGER_THETA = 0.7
# From so many cells on the rate of convergence is known, and tells what is out of reach.
_RATE_KNOWN = 5000
# A smooth field's error falls below this share on eight times the cells, in any dimension.
_CONVERGING = 0.4
# A field that so many refinements do not resolve has a singularity.
_MOST_ROUNDS = 40
# A goal that the rate puts this far beyond the limit on cells is refused at once.
_HOPELESS = 100
# A mesh is rebuilt when its excess over an ideal mesh has grown by this factor.
_STALE = 1.3
# An indicator is about this many times the error in the energy norm.
_EFFECTIVITY = 9.0
# Refining a cell removes this share of its squared indicator or more. Marking adds a little, so
# that one round is enough, and stays below the last share so as to stay local.
_REMOVED, _SPARE, _MOST_MARKED = 0.6, 0.05, 0.8


def space_limit(tol: float, norm: float) -> float:
    """The indicator at which the energy of a state of this norm has the relative error `tol`."""
    return _EFFECTIVITY * math.sqrt(tol) * norm


def lives_on(field: Field, mesh: Mesh) -> bool:
    """Whether a field is a function on this very mesh."""
    return isinstance(field, fem.Function) and field.function_space.mesh is mesh


def marked_for(functional: Discretization, squares: Array, excess: float, aim: float) -> Array:
    """The cells to refine so that an indicator falls from `excess` to `aim` times its limit."""
    theta = (1 - (aim / excess) ** 2) / _REMOVED + _SPARE
    return dorfler(functional.comm, squares, min(theta, _MOST_MARKED))


@dataclass
class Remesher:
    """Refines and coarsens, never below the mesh of `coarsest`. Everything here is collective.

    Attributes:
        waste: The cells over those of an ideal mesh.
        least_waste: The least of that since the mesh was last built; at first, what is usual.
    """

    coarsest: Problem
    cell_limit: int
    waste: float = 0.0
    least_waste: float = 1.5

    @classmethod
    def of(cls, problem: Problem, tol: float, cell_limit: int, *waste: float) -> "Remesher":
        """One whose coarsest mesh has the problem's `shape`, since mass and energy depend on it."""
        return cls(well_shaped(problem, tol / 2, cell_limit), cell_limit, *waste)

    def restated(self, problem: Problem, current: Problem) -> "tuple[Remesher, Problem] | None":
        """For a new problem, its remesher and the problem on the mesh of `current`.

        It may be stated on that mesh or on the coarsest. `None` if it is on neither, or has data
        that exist only on the coarsest.
        """
        if problem is current:
            return Remesher(self.coarsest, self.cell_limit), problem
        if problem.mesh is current.mesh:
            coarsest = _on_mesh_of(self.coarsest, problem, current) or problem
            return Remesher(coarsest, self.cell_limit), problem
        fine = _on_mesh_of(current, problem, self.coarsest)
        return None if fine is None else (Remesher(problem, self.cell_limit), fine)

    def resolving(
        self,
        functional: SplitEnergy,
        field: Field,
        allowed: Callable[[SplitEnergy, Array], float],
        smoothing: float = 0.0,
    ) -> tuple[SplitEnergy, Array, float, bool]:
        """A mesh that holds a field to the L² error that its state is allowed; that state, its
        error, and the success.

        Args:
            smoothing: On cells smaller than this an error counts less, as the flow soon removes it.
        """
        earlier: list[tuple[int, float]] = []
        if self.coarsest.mesh is not functional.problem.mesh:
            functional = functional.on_mesh_of(self.coarsest)
        while True:
            x = functional.state(field, "u0")
            squares, mesh = interpolation_errors(functional, x, field), functional.problem.mesh
            if smoothing:
                sizes = mesh.h(mesh.topology.dim, np.arange(len(squares), dtype=np.int32))
                squares = squares * np.minimum(sizes / smoothing, 1.0) ** 2
            error = root_sum(functional.comm, squares)
            if error <= allowed(functional, x):
                return functional, x, error, True
            before = [
                math.inf,
                *(e for cells, e in earlier if 8 * cells <= functional.space.cells),
            ][-1]
            stalled = functional.space.cells > _RATE_KNOWN and error > _CONVERGING * before
            if (
                stalled
                or len(earlier) >= _MOST_ROUNDS
                or 4 * functional.space.cells > self.cell_limit
            ):
                return functional, x, error, False
            earlier.append((functional.space.cells, error))
            functional = functional.refine(
                dorfler(functional.comm, squares, EAGER_THETA)
            ).functional

    def refined(self, functional: Discretization, marked: Array, excess: float) -> Transfer:
        """The marked cells refined, for an indicator of `excess` times its limit."""
        dim, limit = functional.problem.mesh.topology.dim, self.cell_limit
        needed = functional.space.cells * excess ** (dim / functional.problem.degree)
        expected = cells_after(functional.problem, marked)
        if expected > limit or (
            functional.space.cells > _RATE_KNOWN and needed > _HOPELESS * limit
        ):
            raise ConvergenceError(
                f"tol needs more than cell_limit={limit} cells. Raise tol, the degree or the limit."
            )
        return functional.refine(marked)

    def may_coarsen(self, functional: Discretization, *, only_if_stale: bool) -> bool:
        """Whether it is worth trying."""
        stale = self.waste > _STALE * self.least_waste
        return functional.space.cells > total_cells(self.coarsest.mesh) and (
            stale or not only_if_stale
        )

    def coarsened(self, functional: Discretization, x: Array, tol: float) -> Any:
        """A coarser mesh that keeps the state within `tol` in L², if there is one."""
        if (problem := coarsen(self.coarsest, functional.space.to_function(x), tol)) is None:
            self.least_waste = self.waste
            return None
        return functional.on_mesh_of(problem)

    def note(
        self, functional: Discretization, squares: Array, excess: float, *, rebuilt: bool
    ) -> None:
        """Take note of the indicators of an accepted step."""
        self.waste = excess_cell_ratio(functional, squares, excess)
        self.least_waste = self.waste if rebuilt else min(self.waste, self.least_waste)


def _on_mesh_of(target: Problem, new: Problem, old: Problem) -> Problem | None:
    """`new` on another mesh, if it shares its mesh, functions, tags and shape with `old`.

    Args:
        target: The problem `old` on that other mesh.
    """
    functions = [name for name, value in new.parameters.items() if isinstance(value, fem.Function)]
    same = new.mesh is old.mesh and new.facet_tags is old.facet_tags and new.shape == old.shape
    if same and all(new.parameters[name] is old.parameters.get(name) for name in functions):
        parameters = {**new.parameters, **{name: target.parameters[name] for name in functions}}
        # A new predicate may hold on no facet of a coarser mesh.
        with suppress(ValueError):
            return moved(new, target.mesh, parameters, target.facet_tags)
    return None
