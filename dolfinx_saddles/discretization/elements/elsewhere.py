"""States away from their own nodes and ranks: at other points, or whole on each rank."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ...energy.stage import Stage
from ...geometry.packing import global_numbers, owned_values
from ...geometry.sampling import SAME_MESH, Sampler
from ...support.parallel import Array, fetch, gathered
from ..protocol import Replica
from .layout import Layout

if TYPE_CHECKING:
    from . import FiniteElements

# Up to this many unknowns, ranks that each solve alone do more than ranks that solve together.
_REPLICATED = 20_000


def reader(space: "FiniteElements", points: Array) -> Callable[[Array, bool], Array]:
    """See `Discretization.reader`."""
    problem, owned = space.problem, space.problem.function_space.dofmap.index_map.size_local
    numbers, weights = Sampler(problem.mesh, SAME_MESH).stencils(problem.function_space, points)

    def read(x: Array, variation: bool) -> Array:
        dofs = space.layout.expand(x) if variation else space.dofs(x)
        rows = dofs.reshape(-1, problem.components)[:owned]
        around = fetch(space.comm, rows, numbers.ravel()).reshape(*numbers.shape, rows.shape[1])
        return np.einsum("pn,pnc->cp", weights, around)

    return read


def replica(space: "FiniteElements") -> Replica | None:
    """See `Discretization.replica`."""
    if space.comm.size == 1 or space.size > _REPLICATED:
        return None
    whole = Stage.of(space.problem, first=False).whole().opened(space.problem)
    assert whole.problem is not None
    twin = space.alike(whole.problem, Layout(whole.problem.terms))
    # Boundary data may be functions that only all ranks together can evaluate.
    _ = twin.forms.richer
    own = global_numbers(space.problem.function_space.dofmap.index_map)
    places = np.argsort(whole.numbers)[own]

    def there(x: Array) -> Array:
        values = gathered(space.comm, owned_values(space.function(x)))
        return twin.forms.unknowns(values[whole.numbers].ravel())

    def back(x: Array) -> Array:
        return space.forms.unknowns(twin.dofs(x).reshape(len(whole.numbers), -1)[places].ravel())

    states = [there(x) for x in space.fit.states]
    return Replica(twin.rescaled(*states) if states else twin, there, back)
