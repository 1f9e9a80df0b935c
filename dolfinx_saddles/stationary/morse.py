"""The Hessian's spectrum, and which of its eigenvalues are negative, zero or positive."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..adaptivity.modes import warn_unless_shown
from ..adaptivity.record import warn_unless_elliptic
from ..algebra.eigen import ACCURATE, MOST_EIGENPAIRS
from ..algebra.options import Options
from ..discretization import discretize_about
from ..discretization.protocol import Discretization, Hessian
from ..discretization.states import is_state, noise
from ..energy.problem import Problem
from ..geometry.fields import Field
from ..results import CriticalPoint, Spectrum
from ..support.errors import ConvergenceError, guarded, integer, warn
from ..support.parallel import Array, dot
from ..symmetry.continuous import symmetry_modes

# Beyond this index, eigenvalues are counted but not all computed,
MOST_LISTED = 200
# and only those below this share of the lowest one's size count as zero.
_ROUNDING = 1e-9
# The eigensolver's tolerance for modes that only give directions, and for the eigenvalues of a
# result, which need be no better than its mesh.
ROUGH, AS_THE_MESH = 1e-3, 3e-3
# Interpolation seldom takes a state further from its constraints than this share of its size.
_MOVED = 0.1
# An eigenvalue below this fraction of its mode's squared norm may be due to the state's error,
# whose effect is taken this many times. Rounding leaves the third as the relative error of u.
_SMALL, _CAUTION, _LAST_DIGIT = 1e-3, 10.0, 2e-15


@guarded
def spectrum(
    problem: Problem,
    u: Field,
    k: int = 6,
    *,
    spectral: int | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "spectrum_",
) -> Spectrum:
    """The `k` lowest eigenpairs of E''(u) against the L² product, with index and nullity.

    Collective. A mesh with fewer than `k` unknowns gives all it has.

    Args:
        u: Any field; it is interpolated on the problem's mesh.
        k: At most 500. Index and nullity count all eigenvalues, whatever `k` is.
        spectral: Use so many modes an axis instead of finite elements, if the domain is a box.
    """
    k = integer("k", k)
    options = Options.read(petsc_options_prefix, petsc_options)
    space, x = discretize_about(problem, u, "u", options, spectral)
    if space.curved and space.norm(x - space.interpolant(u, "u")) > _MOVED * space.norm(x):
        warn("u is far from meeting the constraints. This is the spectrum of a state that does.")
    warn_unless_elliptic(space, x)
    morse = classify(space.fitted(x), x, k=k, field=u)
    if spectral is not None:
        warn_unless_shown(space, x, morse.values[:k], morse.modes[:k])
    modes = [space.function(mode, variation=True) for mode in morse.modes[:k]]
    return Spectrum(
        morse.values[:k], modes, morse.index, morse.nullity, morse.counted, morse.unresolved
    )


@dataclasses.dataclass(frozen=True)
class Morse:
    """The lowest eigenpairs at a state; an eigenvalue smaller than its own error counts as zero.

    Attributes:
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
        """The number of those eigenvalues that no symmetry explains."""
        return self.nullity - len(self.symmetry_modes)

    def of(self, point: CriticalPoint) -> CriticalPoint:
        """The point whose state this describes, with its index."""
        return dataclasses.replace(
            point,
            eigenvalues=self.values,
            index=self.index,
            nullity=self.nullity,
            counted=self.counted,
            unresolved=self.unresolved,
        )


def classify(
    space: Discretization,
    x: Array,
    *,
    k: int = 1,
    beyond: int = 1,
    field: Field = None,
    tol: float = ACCURATE,
    correction: Array | None = None,
) -> Morse:
    """The index, nullity and symmetry modes of a state, from the Hessian at that very state.

    Args:
        k: The least number of eigenpairs, of which `beyond` are to be positive.
        field: What `x` interpolates, if that is known.
        correction: The Newton correction of `x`, if that stands for a solution.
    """
    hessian = space.hessian(x)
    negative = hessian.likely_negative()
    if negative > MOST_LISTED and (morse := _by_counting(hessian, max(k, 6), tol)):
        return morse
    k = max(k, min(beyond + negative, MOST_EIGENPAIRS))
    while True:
        values, modes = hessian.lowest(k, tol)
        drift = _drift(space, hessian, x, correction, values, modes)
        kept = np.where(np.abs(values) > drift, values, 0.0)
        if correction is not None:
            kept[_along_the_orbit(space, x, values, modes)] = 0.0
        enough = kept[-1] > 0 or k >= hessian.size
        bounds = hessian.error_bounds(kept, modes, field) if enough else ()
        signs = [int(v > bound) - int(v < -bound) for v, bound in zip(kept, bounds, strict=False)]
        if k >= hessian.size or (1 in signs and signs.index(1) + beyond <= k):
            index, nullity = signs.count(-1), signs.count(0)
            symmetric = symmetry_modes(space, x, modes[index : index + nullity])
            return Morse(values, modes, index, nullity, hessian.counted, symmetric)
        if k >= MOST_EIGENPAIRS:
            raise ConvergenceError(f"None of the lowest {k} eigenvalues is surely positive.")
        k = min(k + max(2, k // 2), MOST_EIGENPAIRS)


def discrete_index(space: Discretization, morse: Morse) -> int | None:
    """The index with each unresolved eigenvalue counted by its sign; `None` if one is small."""
    values = morse.values[morse.index :][: morse.nullity]
    if morse.nullity and (
        len(values) != morse.unresolved or _is_small(space, values, morse.null_modes).any()
    ):
        return None
    return morse.index + int(np.sum(values < 0))


def _is_small(space: Discretization, values: Array, modes: Array) -> Array:
    return np.abs(values) <= _SMALL * dot(space.comm, modes, space.metric.matrix @ modes).diagonal()


def _along_the_orbit(space: Discretization, x: Array, values: Array, modes: Array) -> list[int]:
    """The positions of a solution's symmetry modes, whose eigenvalues are only the mesh's error."""
    small = np.flatnonzero(_is_small(space, values, modes))
    return [int(i) for i in small if len(symmetry_modes(space, x, modes[i : i + 1]))]


def _drift(
    space: Discretization,
    hessian: Hessian,
    x: Array,
    correction: Array | None,
    values: Array,
    modes: Array,
) -> Array:
    """A bound on what the algebraic error of a solution, and its rounding, do to its eigenvalues.

    At a multiple root one Newton step takes away at least half of the eigenvalue that is zero.
    """
    drift = np.zeros(len(values))
    if correction is None or not (small := _is_small(space, values, modes)).any():
        return drift
    size, direction = space.peak(x) + np.abs(space.origin).max(), noise(space, 0)
    rounding = _LAST_DIGIT * size / space.peak(direction, variation=True) * direction
    if is_state(space, moved := space.retracted(x - correction + rounding)):
        change = space.hessian(moved) @ modes[small] - hessian @ modes[small]
        drift[small] = _CAUTION * np.abs(dot(space.comm, modes[small], change).diagonal())
    return drift


def _by_counting(hessian: Hessian, k: int, tol: float) -> Morse | None:
    values, modes = hessian.lowest(k, tol)
    below, through = (hessian.count(sign * _ROUNDING * abs(values[0])) for sign in (-1, 1))
    if below is None or through is None:
        return None
    return Morse(values, modes, below, through - below, counted=True, symmetry_modes=modes[:0])
