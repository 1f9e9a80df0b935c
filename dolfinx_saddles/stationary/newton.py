"""Newton's method on adaptive meshes, away from solutions that are known."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from ..adaptivity.loop import AdaptiveRun, Method
from ..adaptivity.modes import resolving
from ..adaptivity.plan import Plan
from ..adaptivity.record import Iterate
from ..algebra.options import Options
from ..discretization import discretize_about
from ..discretization.protocol import Discretization
from ..discretization.states import extent, noise
from ..energy.problem import Problem
from ..geometry.fields import Field, several
from ..results import CriticalPoint
from ..support.errors import ConvergenceError, boolean, guarded, integer
from ..support.parallel import Array
from .acceptance import accept, solve_adaptively
from .iterations.roots import KNOWN, SHARPER, find_root, nearby_root
from .morse import ROUGH, classify
from .neighbours import downward, upward
from .solution_set import SolutionSet

# A known solution from another mesh may stand for a root within this share of its size,
_ANOTHER_MESH = 0.5
# and one that a refined state comes this near is deflated again.
_APPROACHED = 0.3
# Deflation is singular at a known solution, so a guess steps off it by this share.
_STEP_OFF = 0.1
# If the guess fails, so many searches start from each of the last so many known solutions.
_SEARCHES, _SOURCES = 8, 4

_ONLY_IMAGES = (
    "Newton's method found only what a continuous symmetry makes of an avoided solution, such as "
    "a translate. There may be no other solution near this guess; try another one, or orbits=False."
)


@guarded
@resolving
def newton(
    problem: Problem,
    guess: Field,
    *,
    avoid: Iterable[Field] = (),
    orbits: bool = True,
    spectral: int | None = None,
    tol: float | None = None,
    max_cells: int | None = None,
    morse: bool = True,
    theta: float | None = None,
    uniform: bool = False,
    cell_limit: int | None = None,
    max_steps: int = 100,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "newton_",
) -> CriticalPoint:
    """The critical point that Newton's method reaches from `guess`, of any index. Collective.

    Args:
        avoid: Known solutions, from any mesh. They are deflated, and never returned.
        orbits: Nor is what a continuous symmetry makes of them, such as a translate.
        max_steps: The limit on steps for each attempt.

    The other options are those of `minimax`.

    Raises:
        ConvergenceError: If no solution, or no new one, is found.
    """
    plan = Plan(problem, tol, max_cells, theta, uniform, cell_limit)
    options = Options.read(petsc_options_prefix, petsc_options)
    space, x = discretize_about(problem, guess, "guess", options, spectral)
    run = AdaptiveRun(space.fitted(x), x, plan, "newton", recentre=True)
    method = Newton(several(avoid), integer("max_steps", max_steps), boolean("orbits", orbits))
    solution = solve_adaptively(run, method, morse=boolean("morse", morse))
    return solution.result(run.space, run.rows)


class Newton(Method):
    """Newton's method for the adaptive loop."""

    def __init__(
        self, avoid: Sequence[Field] = (), max_steps: int = 100, orbits: bool = False
    ) -> None:
        self._avoid, self._max_steps, self._orbits = avoid, max_steps, orbits
        self._started = False

    def solve(self, space: Discretization, x: Array, rtol: float) -> Iterate:
        """Deflate on the first mesh, and on later ones only if a known solution comes near."""
        known = [space.state(field, "avoid") for field in self._avoid]
        if self._started or not known:
            iterate = find_root(space, x, rtol * SHARPER, max_steps=self._max_steps)
            if not any(_near(space, iterate.x, other, _APPROACHED) for other in known):
                return iterate
        self._started = True
        avoided = SolutionSet(space, orbits=self._orbits)
        known = [_polished(space, other, avoided) for other in known]
        if any(_near(space, x, other, KNOWN) for other in known):
            x = x + _STEP_OFF * extent(space, x) * noise(space, 0)
        failure = None
        for attempt, start in enumerate(_starts(space, x, known)):
            try:
                root = find_root(
                    space, start, known=known, max_steps=self._max_steps, persist=not attempt
                )
                solution = accept(space, root)
            except ConvergenceError as error:
                failure = failure or (str(error), error.last)
                continue
            if avoided.find(solution) is None:
                return Iterate(solution.x, solution.row.residual, root.steps)
            failure = failure or (_ONLY_IMAGES, root.x)
        raise ConvergenceError(*failure or ("",))


def _starts(space: Discretization, guess: Array, known: list[Array]) -> Iterator[Array]:
    """The guess; then, as deflated iterates may wander for ever, the neighbours of known solutions
    in the landscape.
    """
    yield guess
    for root in known[-_SOURCES:]:
        morse = classify(space, root, beyond=2, tol=ROUGH)
        searches = list(upward(space, root, morse, 2))
        if 0 < morse.index <= len(morse.modes):
            searches = [*downward(space, root, morse, morse.index - 1), *searches]
        for search in searches[:_SEARCHES]:
            try:
                x = search.run(space).x
            except ConvergenceError:
                continue
            if not any(_near(space, x, other, KNOWN) for other in known):
                yield x


def _polished(space: Discretization, x: Array, avoided: SolutionSet) -> Array:
    """The root on this mesh that a solution from another stands for, which joins the `avoided`.

    Only a root can be deflated; a field that stands for none is returned as it is.
    """
    reach = _ANOTHER_MESH * max(space.metric.norm(x), extent(space, x))
    if (root := nearby_root(space, x, 0.0, reach)) is None:
        return x
    with suppress(ConvergenceError):
        avoided.members.append(accept(space, root))
    return root.x


def _near(space: Discretization, x: Array, other: Array, fraction: float) -> bool:
    return space.metric.norm(x - other) <= fraction * max(
        space.metric.norm(other), extent(space, other)
    )
