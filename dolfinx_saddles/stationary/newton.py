"""Newton's method on adaptive meshes, away from solutions that are known."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from ..adaptivity.estimate import Estimator
from ..adaptivity.loop import AdaptiveRun, Iterate, Method
from ..adaptivity.plan import Plan
from ..discretization.elements import FiniteElements
from ..discretization.options import Options
from ..errors import ConvergenceError, guarded, integer
from ..fields import Field, several
from ..parallel import Array
from ..problem import Problem
from ..results import CriticalPoint
from .morse import Morse, classify
from .neighbours import downward, upward
from .roots import find_root, nearby_root


@guarded
def newton(
    problem: Problem,
    guess: Field,
    *,
    avoid: Iterable[Field] = (),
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
        max_steps: The limit on steps for each attempt.

    The other options are those of `minimax`.

    Raises:
        ConvergenceError: If no solution, or no new one, is found.
    """
    plan = Plan(problem, tol, max_cells, theta, uniform, cell_limit)
    space = FiniteElements(problem, Options.read(petsc_options_prefix, petsc_options))
    x = space.state(guess, "guess")
    space.require_finite(x, "the guess")
    space.fit_metric(x)
    run = AdaptiveRun(space, x, plan, "newton")
    run.converge(Newton(several(avoid), integer("max_steps", max_steps)))
    return classify(run).of(run) if morse else run.result()


class Newton(Method):
    """Newton's method for the adaptive loop."""

    def __init__(self, avoid: Sequence[Field] = (), max_steps: int = 100) -> None:
        self._avoid, self._max_steps = avoid, max_steps
        self._started = False

    def solve(self, space: FiniteElements, x: Array, rtol: float, estimator: Estimator) -> Iterate:
        """Deflate on the first mesh, and on later ones only if a known solution comes near."""
        known = [space.state(field, "avoid") for field in self._avoid]
        if self._started or not known:
            iterate = find_root(space, x, rtol * 1e-2, max_steps=self._max_steps)
            if not any(_near(space, iterate.x, other, 0.3) for other in known):
                return iterate
        self._started = True
        known = [_polished(space, other) for other in known]
        if any(_near(space, x, other, 1e-3) for other in known):
            # Deflation is singular at a known solution, so step off it.
            x = x + 0.1 * space.extent(x) * space.noise(0)
        failure = None
        for attempt, start in enumerate(_starts(space, x, known)):
            try:
                return find_root(
                    space, start, known=known, max_steps=self._max_steps, persist=not attempt
                )
            except ConvergenceError as error:
                failure = failure or (str(error), error.last)
        raise ConvergenceError(*failure or ("",))


def _starts(space: FiniteElements, guess: Array, known: list[Array]) -> Iterator[Array]:
    """The guess; then, as deflated iterates may wander for ever, the neighbours of known solutions
    in the landscape.
    """
    yield guess
    for root in known[-4:]:
        morse = Morse(space, root, beyond=2, tol=1e-3)
        searches = list(upward(space, root, morse, 2))
        if 0 < morse.index <= len(morse.modes):
            searches = [*downward(space, root, morse, morse.index - 1), *searches]
        for search in searches[:8]:
            try:
                x = search.run(space).x
            except ConvergenceError:
                continue
            if not any(_near(space, x, other, 1e-3) for other in known):
                yield x


def _polished(space: FiniteElements, x: Array) -> Array:
    """The root on this mesh that a solution from another stands for; only that can be deflated."""
    root = nearby_root(space, x, 0.0, 0.5 * space.metric.norm(x))
    return x if root is None else root.x


def _near(space: FiniteElements, x: Array, other: Array, fraction: float) -> bool:
    return space.metric.norm(x - other) <= fraction * space.metric.norm(other)
