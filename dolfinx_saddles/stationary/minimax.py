"""The adaptive local minimax method.

After Heid and Wihler, "Adaptive local minimax Galerkin methods for variational problems".
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.linalg

from ..adaptivity.estimate import Estimator
from ..adaptivity.loop import AdaptiveRun, Iterate, Method
from ..adaptivity.plan import Plan
from ..adaptivity.refine import Refinement
from ..discretization.eigen import Eigenproblem
from ..discretization.elements import FiniteElements
from ..discretization.options import Options
from ..errors import ConvergenceError, UnsuitedError, guarded, integer, one_of, positive, warn
from ..fields import Field, several
from ..parallel import Array, anywhere, dot
from ..problem import Problem
from ..results import CriticalPoint
from .descent import StuckError, descend, minimise
from .morse import classify, mode_sizes
from .peaks import Peaks
from .published_step import SteepestDescent, use_published_product
from .roots import find_root, nearby_root
from .saddle import settle_saddle

# Up to this many unknowns, the index is checked on every mesh.
_CHECKED = 3000


@guarded
def minimax(
    problem: Problem,
    guess: Field,
    *,
    support: Iterable[Field] = (),
    tol: float | None = None,
    max_cells: int | None = None,
    morse: bool = True,
    base: Field = None,
    escape: bool = True,
    method: str = "lbfgs",
    gamma: float = 0.25,
    step: float = 0.5,
    theta: float | None = None,
    uniform: bool = False,
    cell_limit: int | None = None,
    max_steps: int = 2000,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "minimax_",
) -> CriticalPoint:
    """A saddle point whose index is at most one more than the size of `support`. Collective.

    Args:
        guess: A field; only its direction from `base` matters.
        support: Known solutions, to be climbed over. A result of index 0 serves as `base`.
        tol: Refine until the estimate is at most `tol` times the solution's energy norm.
        max_cells: Alone, refine until the mesh has more cells. With `tol`, fail there.
        morse: Whether to compute the index and the lowest eigenvalues.
        base: The local minimum to climb from; by default the one that zero descends to.
        escape: Whether to leave a saddle of too high an index, where symmetry can end a descent.
        method: `"lbfgs"`, or `"published"` for the paper's steepest descent.
        gamma: The paper's γ, for `"published"`: the residual's share of the estimate.
        step: The paper's λ, for `"published"`: the longest step.
        theta: The share of the squared estimate that is marked for refinement. By default
            a half, and more on large meshes, to reach the goal in fewer steps.
        uniform: Refine every cell instead.
        cell_limit: Fail rather than build a larger mesh. The default suits 6 GB a rank.
        max_steps: The limit on descent steps for each mesh.

    Raises:
        ConvergenceError: If the energy has no peak, or a limit is reached.
    """
    if method == "published" and theta is None:
        theta = 0.5
    plan = Plan(problem, tol, max_cells, theta, uniform, cell_limit)
    published = SteepestDescent(positive("gamma", gamma), positive("step", step))
    support = several(support)
    minima = [w for w in support if isinstance(w, CriticalPoint) and w.index == 0]
    if base is None and minima:
        base, support = minima[0], [w for w in support if w is not minima[0]]
    space = FiniteElements(problem, Options.read(petsc_options_prefix, petsc_options))
    x = space.state(guess, "guess")
    space.require_finite(x, "the guess")
    search = _Minimax(space, base, support, escape, integer("max_steps", max_steps))
    if one_of("method", method, ("lbfgs", "published")) == "published":
        search.published, search.gamma = published, gamma
        use_published_product(space)
    run = AdaptiveRun(space, search.start(space, x), plan, "minimax")
    try:
        run.converge(search)
    except StuckError:
        # A saddle with a plateau, such as a nucleus, need not be a peak of its own ray.
        found = settle_saddle(run, len(support) + 1, max_steps)
        search.require_new(found)
        return found
    if not morse:
        return run.result()
    spectrum = classify(run)
    for _ in range(3):
        if not escape or spectrum.index <= len(support) + 1:
            return spectrum.of(run)
        run.x = search.nudged(run.x, spectrum.values, spectrum.modes)
        run.converge(search)
        spectrum = classify(run)
    if spectrum.index > len(support) + 1:
        warn(f"minimax could not leave a saddle of index {spectrum.index}.")
    return spectrum.of(run)


class _Minimax(Method):
    """Minimises the peak's energy over directions, and carries base and support along."""

    def __init__(
        self, space: FiniteElements, base: Field, support: list[Field], escape: bool, max_steps: int
    ) -> None:
        self.published: SteepestDescent | None = None
        self._fields, self._escape, self._max_steps = support, escape, max_steps
        self._first_space = True
        self._base = space.state(0.0 if base is None else base, "base")
        space.require_finite(self._base, "the base, which is zero by default")
        space.fit_metric(self._base)
        self._critical = not anywhere(space.comm, space.gradient(self._base))
        self._lower_base(space, 1e-6)
        self._support = self._interpolated(space)

    def start(self, space: FiniteElements, guess: Array) -> Array:
        """The first peak."""
        self._peaks = peaks = Peaks(space, self._base, self._support)
        _, at = peaks.frame(guess)
        if np.linalg.norm(at) <= 1e-10 * space.metric.norm(self._base):
            raise ValueError(
                "The guess is zero on this mesh, or equal to the base, so it gives no direction. "
                "Use another guess or a finer first mesh."
            )
        if at[-1] <= 1e-6 * np.linalg.norm(at):
            raise ValueError(
                "The guess lies inside the span of the support; use one that does not."
            )
        point = peaks.first(guess)
        if point is None and anywhere(space.comm, self._base):
            point = peaks.first(2 * self._base - guess)
        if point is None:
            raise UnsuitedError(
                "The energy has no peak in the direction of the guess: it must rise from the base "
                "and fall further out. Check the potential's sign, give a local minimum as base, "
                "or use saddle or newton."
            )
        return point.x

    def solve(self, space: FiniteElements, x: Array, rtol: float, estimator: Estimator) -> Iterate:
        """Descend, and on small meshes leave saddles whose index is too high."""
        iterate = self._descend(x, rtol, estimator)
        checked = space.size <= _CHECKED or (self._first_space and space.solvers.affordable)
        for _ in range(10 if self._escape and checked else 0):
            if iterate.residual > 0.05 * space.norm(iterate.x):
                break
            pencil = Eigenproblem(space, space.hessian(iterate.x))
            negative, expected = pencil.count(0.0) or 0, len(self._peaks.support) + 1
            if negative <= expected:
                break
            values, modes = pencil.lowest(min(negative, expected + 30))
            if values[expected] > -1e-3 * mode_sizes(space, modes)[expected]:
                break
            lower = self._descend(self.nudged(iterate.x, values, modes), rtol, estimator)
            if space.energy(lower.x) >= space.energy(iterate.x):
                break
            iterate = lower._replace(steps=iterate.steps + lower.steps)
        return iterate

    def nudged(self, x: Array, values: Array, modes: Array) -> Array:
        """`x`, pushed along unstable modes in a way that the peak selection does not undo."""
        space, (basis, at) = self._peaks.space, self._peaks.frame(x)
        values, modes = values[values < 0], modes[values < 0]
        weighted = space.mass @ modes
        free = scipy.linalg.null_space(values * dot(space.comm, basis, weighted))
        # Projected noise depends neither on the modes' signs nor on the basis of an eigenspace.
        push = free @ free.T @ dot(space.comm, weighted, space.noise(0)) @ modes
        return x + 0.2 * at[-1] / space.metric.norm(push) * push

    def follow(self, refinement: Refinement) -> None:
        """Carry base and support, and make the support orthonormal again."""
        space, self._first_space = refinement.space, False
        if self.published:
            use_published_product(space)
        self._base = refinement.state(self._base)
        self._lower_base(space, 1e-4)
        if space.solvers.small:
            self._support = self._interpolated(space)
        else:
            carried = [refinement.state(x) for x in self._support]
            self._support = np.reshape(carried, (len(carried), space.length))
        self._peaks = Peaks(space, self._base, self._support, self._peaks.hessian)

    def _descend(self, x: Array, rtol: float, estimator: Estimator) -> Iterate:
        peaks, space = self._peaks, self._peaks.space
        tol = (1e-7 if self.published else 0.3 * rtol or 1e-6) * space.norm(x)
        point = peaks(x, tol) or peaks.first(x)
        if point is None:
            raise ConvergenceError("The peak was lost. Start from a finer mesh.", x)
        if self.published:
            iterate = self.published(peaks, point, rtol, estimator, self._max_steps)
        elif self._escape:
            iterate = descend(space, peaks, point, rtol, self._max_steps)
        else:
            # A long descent would grow rounding errors until it left a symmetric saddle.
            reach = 0.5 * space.norm(x)
            near = None if self._first_space else nearby_root(space, point.x, 0.0, reach)
            if near is None:
                rough = descend(space, peaks, point, 1e-2, self._max_steps)
                near = find_root(space, rough.x)
            iterate = near
        self._require_apart(iterate.x, iterate.x)
        return iterate

    def require_new(self, found: CriticalPoint) -> None:
        """Refuse a point that is no more than the base or the support."""
        self._require_apart(self._peaks.space.state(found, "the saddle"), found)

    def _require_apart(self, x: Array, last: Any) -> None:
        if self._peaks.frame(x)[1][-1] <= 1e-4 * self._peaks.space.norm(x):
            raise UnsuitedError(
                "The peaks sank back to the base or the support, so no barrier surrounds them. "
                "Give a local minimum as base, or use saddle.",
                last,
            )

    def _lower_base(self, space: FiniteElements, rtol: float) -> None:
        if self._critical:
            return
        try:
            self._base = minimise(space, self._base, rtol, max(self._max_steps, 500)).x
        except ConvergenceError as error:
            raise ConvergenceError(
                f"There is no local minimum near the base to climb from. {error}"
            ) from None

    def _interpolated(self, space: FiniteElements) -> Array:
        states = [space.state(field, "support") for field in self._fields]
        return np.reshape(states, (len(states), space.length))
