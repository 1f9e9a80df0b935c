"""Newton's method on adaptive meshes, away from solutions that are known."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ..core.functional import Functional
from ..core.states import norm_scale, random_variation
from ..support.errors import ConvergenceError
from ..support.parallel import Array
from ..support.progress import log_fallback
from .acceptance import accept
from .adaptive import NonlinearSolver
from .history import Iterate
from .iterations.newton import KNOWN, SHARPER, find_root, nearby_root
from .morse import DIRECTION_TOL, classify
from .neighbours import downward, upward
from .solution_set import SolutionSet

_ONLY_IMAGES = (
    "Newton's method found only what a continuous symmetry makes of an avoided solution, such as "
    "a translate. There may be no other solution near this guess; try another one, or orbits=False."
)


@dataclass(frozen=True)
class DeflationOptions:
    """The tuning constants of the search for a new solution. Distances are relative.

    Attributes:
        other_mesh: A known solution from another mesh may stand for a root within this distance.
        approached: On later meshes, a known solution is deflated if the root comes this near it.
        offset: Deflation is singular at a known solution, so a guess there is moved by this.
        searches: If the guess fails, so many saddle searches start from each source.
        sources: The number of sources, which are the last of the known solutions.
    """

    other_mesh: float = 0.5
    approached: float = 0.3
    offset: float = 0.1
    searches: int = 8
    sources: int = 4


OPTIONS = DeflationOptions()


class NewtonSolver(NonlinearSolver):
    """Newton's method as a `NonlinearSolver`.

    Args:
        avoid: Fields of known solutions, which are deflated.
        orbits: Whether their images under a continuous symmetry are avoided too.
    """

    def __init__(
        self, avoid: Sequence[Any] = (), max_steps: int = 100, orbits: bool = False
    ) -> None:
        self._avoid, self._max_steps, self._orbits = avoid, max_steps, orbits
        self._started = False

    def solve(self, functional: Functional, x: Array, rtol: float) -> Iterate:
        """Deflate on the first mesh, and on later ones only if a known solution comes near."""
        known = [functional.state(field, "avoid") for field in self._avoid]
        if self._started or not known:
            iterate = find_root(functional, x, rtol * SHARPER, max_steps=self._max_steps)
            if not _near_any(functional, iterate.x, known, OPTIONS.approached):
                return iterate
        self._started = True
        avoided = SolutionSet(functional, orbits=self._orbits)
        known = [_polished(functional, other, avoided) for other in known]
        if _near_any(functional, x, known, KNOWN):
            x = x + OPTIONS.offset * norm_scale(functional, x) * random_variation(functional, 0)
        failures: list[tuple[str, Array]] = []
        for attempt, start in enumerate(_starts(functional, x, known)):
            try:
                root = find_root(
                    functional, start, known=known, max_steps=self._max_steps, persist=not attempt
                )
                solution = accept(functional, root)
            except ConvergenceError as error:
                failures.append((str(error), error.last))
                continue
            if avoided.find(solution) is None:
                return Iterate(solution.x, solution.row.residual, root.steps)
            failures.append((_ONLY_IMAGES, root.x))
        raise ConvergenceError(*failures[0])


def _starts(functional: Functional, guess: Array, known: list[Array]) -> Iterator[Array]:
    """The guess, and then critical points next to the known ones: deflation may wander for ever."""
    yield guess
    log_fallback("deflation from the neighbours of known solutions")
    for root in known[-OPTIONS.sources :]:
        morse = classify(functional, root, min_positive=2, tol=DIRECTION_TOL)
        searches = downward(functional, root, morse) + upward(functional, root, morse, 2)
        for search in searches[: OPTIONS.searches]:
            try:
                x = search.run(functional).x
            except ConvergenceError:
                continue
            if not _near_any(functional, x, known, KNOWN):
                yield x


def _polished(functional: Functional, x: Array, avoided: SolutionSet) -> Array:
    """The root on this mesh that a solution from another stands for, which joins the `avoided`.

    Only a root can be deflated; a field that stands for none is returned as it is.
    """
    if (root := nearby_root(functional, x, 0.0, OPTIONS.other_mesh * _size(functional, x))) is None:
        return x
    with suppress(ConvergenceError):
        avoided.members.append(accept(functional, root))
    return root.x


def _near_any(functional: Functional, x: Array, known: list[Array], fraction: float) -> bool:
    return any(functional.metric.norm(x - y) <= fraction * _size(functional, y) for y in known)


def _size(functional: Functional, x: Array) -> float:
    return max(functional.metric.norm(x), norm_scale(functional, x))
