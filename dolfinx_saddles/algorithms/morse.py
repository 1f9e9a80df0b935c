"""The Morse index and the nullity of a state. Everything here is collective.

`classify` decides whether an eigenvalue λ of the Hessian is negative, zero or positive. λ counts as
zero if

- |λ| is within the `error_bounds` of the `Hessian`, which cover rounding, the discretization and
  the algebraic error of the state (they are heuristic; see discretization/hessian.py); or
- the state is a solution, λ is small, and either one more Newton step would change λ by at least
  |λ| / `safety`, or its mode is tangent to the orbit of a continuous symmetry. `spectrum` takes any
  field, and so leaves this test out.

The lowest eigenpairs are computed until one is positive beyond its bound. Where a factorisation is
affordable, the `Hessian` confirms by Sylvester's law of inertia that none was missed, and the
result is `counted`. An index above `MAX_LISTED_INDEX` comes from the inertia alone, and only
rounding errors then count as zero.

Under bounds, the Hessian is that on the inactive set. Where a state touches a bound without force,
the index is that with such nodes held, and what their release adds to it counts as nullity.

Continuation does not use this: it follows the signs of the discrete eigenvalues, whose zeros are
its events. See branches/stepping/eigenspace.py.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..algebra.eigen import ACCURATE, MOST_EIGENPAIRS
from ..core.functional import Functional
from ..core.hessian import Hessian
from ..core.states import is_admissible, random_variation
from ..support.errors import ConvergenceError
from ..support.parallel import Array, dot

# Beyond this index, eigenvalues are counted by inertia but not all computed.
MAX_LISTED_INDEX = 200
# The eigensolver's tolerance for modes that only give directions.
DIRECTION_TOL = 1e-3
# That for the eigenvalues of a result, which need be no more accurate than its mesh.
RESULT_TOL = 3e-3


@dataclass(frozen=True)
class MorseOptions:
    """The tuning constants of the decision whether an eigenvalue is zero.

    Attributes:
        small: An eigenvalue below this fraction of its mode's squared norm in the metric may be due
            to the algebraic error of the state, or to a symmetry that the mesh breaks.
        safety: The effect of the algebraic error is multiplied by this.
        rounding: The relative error that rounding leaves in u.
        counted_zero: At a high index, an eigenvalue is zero below this fraction of the lowest
            one's modulus.
    """

    small: float = 1e-3
    safety: float = 10.0
    rounding: float = 2e-15
    counted_zero: float = 1e-9


OPTIONS = MorseOptions()


@dataclass(frozen=True)
class Morse:
    """The lowest eigenpairs of the Hessian at a state, classified.

    Attributes:
        index: The number of eigenvalues below minus their error bounds; they come first.
        nullity: The number of those that cannot be told from zero; they come next.
        counted: Whether inertia confirms that no eigenvalue was missed.
        symmetry_modes: The combinations of the null modes that a continuous symmetry generates.
    """

    values: Array
    modes: Array
    index: int
    nullity: int
    counted: bool
    symmetry_modes: Array

    @property
    def null_modes(self) -> Array:
        """The modes of the eigenvalues that count as zero, as far as they are listed."""
        return self.modes[self.index : self.index + self.nullity]

    @property
    def unresolved(self) -> int:
        """The number of null modes that no symmetry explains."""
        return self.nullity - len(self.symmetry_modes)


def classify(
    functional: Functional,
    x: Array,
    *,
    k: int = 1,
    min_positive: int = 1,
    field: Any = None,
    tol: float = ACCURATE,
    correction: Array | None = None,
) -> Morse:
    """The index, nullity and symmetry modes of a state, from the Hessian at that very state.

    Args:
        k: The least number of eigenpairs to compute.
        min_positive: The least number of them that are positive.
        field: The function that `x` interpolates, if that is known.
        tol: The eigensolver's relative residual.
        correction: The Newton correction of `x`, if `x` stands for a solution.
    """
    options = correction, k, min_positive, field, tol
    if (cone := functional.critical_cone(x)) is None:
        return _classified(functional, x, *options)
    most = _classified(cone[1], x, *options)
    index = most.index and min(_classified(cone[0], x, *options).index, most.index)
    return replace(most, index=index, nullity=most.index + most.nullity - index)


def _classified(
    functional: Functional,
    x: Array,
    correction: Array | None,
    k: int,
    min_positive: int,
    field: Any,
    tol: float,
) -> Morse:
    hessian = functional.hessian(x)
    if hessian.size <= 0:
        return Morse(np.empty(0), x[None][:0], 0, 0, True, x[None][:0])
    negative = hessian.likely_index()
    if negative > MAX_LISTED_INDEX and (morse := _by_inertia(hessian, max(k, 6), tol)):
        return morse
    k = max(k, min(min_positive + negative, MOST_EIGENPAIRS))
    while True:
        values, modes = hessian.eigenpairs(k, tol)
        errors = _algebraic_errors(functional, hessian, x, correction, values, modes)
        significant = np.where(np.abs(values) > errors, values, 0.0)
        if correction is not None:
            significant[_along_the_orbit(functional, x, values, modes)] = 0.0
        enough = significant[-1] > 0 or k >= hessian.size
        bounds = hessian.error_bounds(significant, modes, field) if enough else ()
        signs = [int(v > b) - int(v < -b) for v, b in zip(significant, bounds, strict=False)]
        if k >= hessian.size or (1 in signs and signs.index(1) + min_positive <= k):
            index, nullity = signs.count(-1), signs.count(0)
            # Bounds differ from mode to mode, so a null mode may lie below a negative one.
            order = np.argsort(signs + [1] * (len(values) - len(signs)), kind="stable")
            values, modes = values[order], modes[order]
            symmetric = functional.symmetry.tangent_modes(x, modes[index : index + nullity])
            return Morse(values, modes, index, nullity, hessian.counted, symmetric)
        if k >= MOST_EIGENPAIRS:
            raise ConvergenceError(
                f"None of the lowest {k} eigenvalues is positive beyond its error."
            )
        k = min(k + max(2, k // 2), MOST_EIGENPAIRS)


def discrete_index(functional: Functional, morse: Morse) -> int | None:
    """The index with each unresolved eigenvalue counted by its sign; `None` if one is small."""
    values = morse.values[morse.index :][: morse.nullity]
    if not morse.nullity:
        return morse.index
    if len(values) != morse.unresolved or _is_small(functional, values, morse.null_modes).any():
        return None
    return morse.index + int(np.sum(values < 0))


def _is_small(functional: Functional, values: Array, modes: Array) -> Array:
    return np.abs(values) <= OPTIONS.small * functional.metric.squared_norms(modes)


def _along_the_orbit(functional: Functional, x: Array, values: Array, modes: Array) -> list[int]:
    """The positions of a solution's symmetry modes, whose eigenvalues are only the mesh's error."""
    small = np.flatnonzero(_is_small(functional, values, modes))
    return [int(i) for i in small if len(functional.symmetry.tangent_modes(x, modes[i : i + 1]))]


def _algebraic_errors(
    functional: Functional,
    hessian: Hessian,
    x: Array,
    correction: Array | None,
    values: Array,
    modes: Array,
) -> Array:
    """Bounds on how far a solution's algebraic error and rounding have moved its eigenvalues.

    They are the changes of the Rayleigh quotients under one more Newton step, which at a multiple
    root takes away at least half of an eigenvalue that is truly zero.
    """
    errors = np.zeros(len(values))
    if correction is None or not (small := _is_small(functional, values, modes)).any():
        return errors
    size = functional.space.peak(x) + np.abs(functional.space.origin).max()
    direction = random_variation(functional, 0)
    rounding = OPTIONS.rounding * size / functional.space.max_norm(direction) * direction
    if is_admissible(functional, moved := functional.retract(x - correction + rounding)):
        change = functional.hessian(moved) @ modes[small] - hessian @ modes[small]
        shifts = dot(functional.comm, modes[small], change).diagonal()
        errors[small] = OPTIONS.safety * np.abs(shifts)
    return errors


def _by_inertia(hessian: Hessian, k: int, tol: float) -> Morse | None:
    """Index and nullity from two factorisations, for an index too high to list its modes."""
    values, modes = hessian.eigenpairs(k, tol)
    zero = OPTIONS.counted_zero * abs(values[0])
    below, through = hessian.inertia(-zero), hessian.inertia(zero)
    if below is None or through is None:
        return None
    return Morse(values, modes, below, through - below, counted=True, symmetry_modes=modes[:0])
