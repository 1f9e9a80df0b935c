"""The Hessian's eigenvalues nearest zero, and the parts that they play. All is collective.

A *neutral* mode stays at zero along a branch, as that of a continuous symmetry does. The *kernel*
is the modes that are zero at an event only. The index counts the negative ones of all others.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..algebra.interior import nearest_zero
from ..algebra.linear import Held, Solve
from ..discretization.protocol import ResolvedHessian
from ..stationary.morse import ROUGH
from ..support.parallel import Array, dot, total
from .family import Family, State

# So many modes are watched: at least, beyond those that lie close together, and at most.
_FEWEST, _BEYOND, _MOST = 5, 3, 32
# Modes lie close to the nearest if they are within this multiple of it.
_CLOSE = 1.3
# The rest are shares of a mode's squared norm in the metric. Below this one it may soon cross,
NEAR = 0.2
# and below this one its error matters,
_SMALL = 0.05
# but an error counts only up to this one, or a coarse mesh would blur all eigenvalues,
_MOST_ERROR = 0.025
# and from this one on, which the solvers' precision leaves.
NOISE = 1e-8
# Below this one, rounding would push a state about along the mode, as it does a lone interface.
_FLAT = 1e-6
# Below this one, so may the error of a prediction.
WEAK = 2e-3
# An eigenvalue's sign is in doubt within this multiple of its error, which misses the state's.
_CAUTION = 6
# A mode is the successor of another if they have this cosine.
_SUCCESSOR = 0.7
# The step, in units of length, over which the eigenvalues' rates are taken.
_NUDGE = 1e-5


class Modes(NamedTuple):
    """Eigenvalues; their orthonormal vectors as rows, with squared norms in the metric; and the
    errors of those that are small.
    """

    values: Array
    vectors: Array
    sizes: Array
    errors: Array

    @property
    def number(self) -> int:
        """How many there are."""
        return len(self.values)

    @property
    def bands(self) -> Array:
        """How near zero each must be for its sign to be in doubt."""
        return np.clip(_CAUTION * self.errors, _FLAT * self.sizes, _MOST_ERROR * self.sizes)

    @property
    def doubtful(self) -> Array:
        """Whether each is."""
        return np.abs(self.values) <= self.bands

    def take(self, chosen: Array) -> "Modes":
        """Some of them."""
        return Modes(*(column[chosen] for column in self))

    def joined(self, other: "Modes") -> "Modes":
        """These and others, ascending."""
        both = Modes(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))
        return both.take(np.argsort(both.values, kind="stable"))

    def parted(self, among: Array, combinations: Array) -> tuple["Modes", "Modes"]:
        """The span of orthonormal combinations of some of them, and all the rest."""
        if not len(combinations):
            return self.take(among & False), self
        some, rest = self.take(among), scipy.linalg.null_space(combinations).T
        return some.spanning(combinations), some.spanning(rest).joined(self.take(~among))

    def spanning(self, combinations: Array) -> "Modes":
        """The best modes within the span of orthonormal combinations."""
        values, axes = np.linalg.eigh(combinations * self.values @ combinations.T)
        rows = axes.T @ combinations
        return Modes(values, rows @ self.vectors, rows**2 @ self.sizes, rows**2 @ self.errors)


class Footing(NamedTuple):
    """What is needed to solve near a place: its family, and its modes as rows.

    Attributes:
        weak: Those of the others that are all but neutral.
    """

    family: Family
    neutral: Array
    kernel: Array
    others: Array
    weak: Array = np.empty((0, 0))

    @classmethod
    def bare(cls, family: Family) -> "Footing":
        """One that knows no modes."""
        none = np.empty((0, len(family.mass.diagonal())))
        return cls(family, none, none, none)


@dataclass(frozen=True)
class Soft:
    """The modes at one state.

    Attributes:
        beyond: The number of negative eigenvalues that are too far from zero to be among them.
    """

    family: Family
    state: State
    hessian: ResolvedHessian
    neutral: Modes
    kernel: Modes
    others: Modes
    beyond: int

    @property
    def index(self) -> int:
        """The number of negative eigenvalues outside the kernel and the neutral modes."""
        return self.beyond + int(np.sum(self.others.values < 0))

    @property
    def nullity(self) -> int:
        """The number of those."""
        return self.neutral.number + self.kernel.number

    @property
    def footing(self) -> Footing:
        """For solving near here."""
        neutral, kernel, others = (m.vectors for m in (self.neutral, self.kernel, self.others))
        weak = np.abs(self.others.values) <= WEAK * self.others.sizes
        return Footing(self.family, neutral, kernel, others, others[weak])

    def with_kernel(self, chosen: Array) -> "Soft":
        """The same, with some more of the other modes in the kernel."""
        kernel = self.kernel.joined(self.others.take(chosen))
        return replace(self, kernel=kernel, others=self.others.take(~chosen))

    def shares(self, modes: Modes, rows: Array) -> Array:
        """The squared cosine of each mode with the span of orthonormal rows."""
        return np.sum(dot(self.family.comm, modes.vectors, self.family.mass @ rows) ** 2, axis=1)

    def error(self, modes: Modes, which: int) -> float:
        """An eigenvalue's error, also if it is not small."""
        return float(self.hessian.error(modes.values[which], modes.vectors[which]))

    def rates(self, vectors: Array, direction: Array) -> Array:
        """The derivative along a direction of the Hessian's matrix in some modes."""
        family, place = self.family, self.state.place
        inward = family.parameters[-1].inward(place[-1]) * direction[-1] >= 0
        step = (_NUDGE if inward else -_NUDGE) / family.length(direction)
        there = family.state(place + step * direction)
        hessian = there.space.hessian(there.x)
        moved = hessian.tangent(vectors)
        before, after = (
            dot(family.comm, rows, matrix @ rows)
            for rows, matrix in ((vectors, self.hessian), (moved, hessian))
        )
        stretch = dot(family.comm, moved - vectors, family.mass @ (moved + vectors))
        stretch = (stretch + stretch.T) / 2
        return (after - before - (stretch @ before + before @ stretch) / 2) / step


def soft_at(
    family: Family, state: State, like: Footing, *, solved: bool = True
) -> tuple[Soft, Solve]:
    """The modes, of which the successors of neutral ones are neutral; and the Hessian's solver.

    Args:
        solved: Whether the state is a solution. Elsewhere a symmetry's eigenvalue is not zero.
    """
    hessian = state.space.hessian(state.x)
    solve, negative = hessian.inverse()
    guesses = np.vstack([like.neutral, like.kernel, like.others])
    k = _FEWEST + len(like.neutral) + len(like.kernel)
    while True:
        values, vectors, below = _window(state, hessian, solve, negative, guesses, k)
        metric = state.space.metric
        sizes = total(family.comm, np.einsum("ij,ij->i", vectors, metric.matrix @ vectors))
        distances = np.abs(values)
        nearest = np.min(distances[distances > _SMALL * sizes], initial=np.inf)
        close = distances <= np.minimum(_CLOSE * nearest, NEAR * sizes)
        wanted = min(int(close.sum()) + _BEYOND, _MOST, hessian.size)
        if wanted <= k:
            break
        guesses, k = vectors, wanted
    errors = NOISE * sizes
    for i in np.flatnonzero(distances <= _SMALL * sizes):
        errors[i] += min(hessian.error(values[i], vectors[i]), _MOST_ERROR * sizes[i])
    modes = Modes(values, vectors, sizes, errors)
    products = dot(family.comm, family.mass @ like.neutral, vectors)
    among = modes.doubtful
    if not solved:
        among |= np.sum(products**2, axis=0) > _SUCCESSOR**2 / 2
    neutral, others = modes.parted(among, _successors(products[:, among]))
    none = modes.take(np.zeros(len(values), dtype=bool))
    return Soft(family, state, hessian, neutral, none, others, below), solve


def across(family: Family, solve: Solve, modes: Array) -> Solve:
    """A solver for the variations that are orthogonal to some modes."""
    return Held(family.comm, solve, family.mass @ modes) if len(modes) else solve


def _window(
    state: State, hessian: ResolvedHessian, solve: Solve, negative: int | None, known: Array, k: int
) -> tuple[Array, Array, int]:
    """The `k` eigenpairs nearest zero, and the number of negative ones beyond them."""
    space = state.space
    if negative is None:
        values, vectors = hessian.lowest(k, ROUGH)
        while np.sum(values > 0) < _BEYOND:
            values, vectors = hessian.lowest(2 * len(values), ROUGH)
        return values, vectors, 0
    # Noise brings in the modes of other symmetries, which the known ones never lead to.
    random = np.random.default_rng(space.comm.rank).standard_normal((k + 2, len(state.x)))
    start = np.vstack([known, random[min(len(known), k) :] / np.sqrt(space.mass.diagonal())])
    values, vectors = nearest_zero(space.metric, solve, space.mass, start, min(k, hessian.size))
    return values, vectors, max(negative - int(np.sum(values < 0)), 0)


def _successors(products: Array) -> Array:
    """The combinations of modes that are like earlier ones, from their products with those."""
    if not products.size:
        return products[:0]
    _, cosines, combinations = np.linalg.svd(products, full_matrices=False)
    return combinations[cosines > _SUCCESSOR]
