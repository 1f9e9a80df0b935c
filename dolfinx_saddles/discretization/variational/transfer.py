"""The states of a form on a refined mesh. Everything here is collective."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...algebra.operators import Operator
from ...energy.refinement import refined
from ...geometry.cells import is_nodal
from ...geometry.subspaces import transferred_function
from ...support.parallel import Array
from ..elements.transfer import prolongation

if TYPE_CHECKING:
    from .functional import FormElements


class FormRefinement[F: "FormElements"]:
    """The `Transfer` to a refined mesh. In a continuous Lagrange space it gives multigrid too."""

    def __init__(self, coarse: F, marked: Array) -> None:
        problem, transfer = refined(coarse.problem, marked)
        self._space, spaces = coarse.space, (coarse.problem.function_space, problem.function_space)
        self._move = partial(transferred_function, transfer, space=problem.function_space)
        self._prolongation: Operator | None = None
        fine, hierarchy = coarse.with_problem(problem), []
        if is_nodal(spaces[0]) and not spaces[0].ufl_element().discontinuous:
            self._prolongation = prolongation(
                transfer, spaces, coarse.space.layout, fine.space.layout
            )
            hierarchy = [*coarse.hierarchy, self._prolongation]
        self.functional = fine.with_metric_of(coarse, self._move, hierarchy)

    def state(self, x: Array) -> Array:
        """A coarse state on the fine mesh."""
        if self._prolongation is not None and self._space.lift is None:
            return self.functional.constrained(self._prolongation @ x)
        return self.functional.state(self._move(self._space.to_function(x)), "the refined state")

    def variation(self, v: Array) -> Array:
        """A coarse variation on the fine mesh, or each row of a block of them."""
        if self._prolongation is not None:
            return self._prolongation @ v
        if v.ndim == 2:
            return np.array([*map(self.variation, v)])
        moved = self._move(self._space.to_function(v, variation=True))
        return self.functional.space.unknowns(moved.x.array, variation=True)
