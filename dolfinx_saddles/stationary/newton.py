"""Newton's method on adaptive meshes, away from solutions that are known."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..adaptivity.estimate import Estimator
from ..adaptivity.loop import AdaptiveRun, Iterate, Method
from ..adaptivity.plan import Plan
from ..discretization.eigen import Eigenproblem
from ..discretization.elements import FiniteElements
from ..discretization.options import Options
from ..errors import ConvergenceError, integer
from ..fields import Field, several
from ..parallel import Array, dot
from ..problem import Problem
from ..results import CriticalPoint
from .morse import classify
from .peaks import first_summit
from .roots import find_root


def newton(
    problem: Problem,
    guess: Field,
    *,
    avoid: Iterable[Field] = (),
    tol: float | None = None,
    max_cells: int | None = None,
    morse: bool = True,
    theta: float = 0.5,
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
    space = FiniteElements(problem, Options(petsc_options_prefix, petsc_options))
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
            x = x + 0.1 * (space.norm(x) or 1.0) * space.noise(0)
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
    """The guess; then, as deflated iterates may wander for ever, the places where the energy turns
    along the lowest modes of the known solutions."""
    yield guess
    for root in known[-4:]:
        for mode in Eigenproblem(space, space.hessian(root), 1e-2).lowest(2)[1]:
            mode = mode * np.sign(dot(space.comm, mode, space.mass @ space.noise(0)))
            for direction in (mode, -mode):
                if (turn := _turn(space, root, direction / space.metric.norm(mode))) is not None:
                    yield turn
    for pair in itertools.combinations(known[-4:], 2):
        yield (pair[0] + pair[1]) / 2


def _turn(space: FiniteElements, root: Array, direction: Array) -> Array | None:
    """The next maximum or minimum of the energy on a ray from a critical point."""

    def slope(t: float) -> float:
        return float(dot(space.comm, space.gradient(root + t * direction), direction))

    scale = space.norm(root) or 1.0
    sign = np.sign(slope(scale / 16))
    t = first_summit(lambda t: sign * slope(t), scale, thorough=False)
    return None if t is None else root + t * direction


def _polished(space: FiniteElements, x: Array) -> Array:
    """The root on this mesh that a solution from another stands for; only that can be deflated."""
    try:
        root = find_root(space, x, max_steps=20, persist=False).x
    except ConvergenceError:
        return x
    return root if _near(space, root, x, 0.5) else x


def _near(space: FiniteElements, x: Array, other: Array, fraction: float) -> bool:
    return space.metric.norm(x - other) <= fraction * space.metric.norm(other)
