"""The lowest eigenpair of a matrix that changes a little at a time.

No mode that comes down from above is missed. Each answer rests on the inertia at a shift next to
the eigenvalue, or on a bound for the change of the matrix since that was last counted. The shift's
nearness makes the solves few, and the count is cheap where the mode lives on a part of the mesh.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..support.parallel import Array, anywhere, dot, largest, total
from .dominance import Magnitudes, block
from .factors import Factors
from .lanczos import beside_the_shift
from .operators import Operator
from .solvers import Solvers

# The error that is allowed in an eigenvalue, as a share of its size and its mode's energy together.
_ERROR = 1e-6
# A guess gets this much noise in every mode, so that the iteration finds a lower one.
_NOISE = 0.01
# A shift that proves too high goes down this many times as far each time, and at most so often.
_RETREAT, _MOST_RETREATS = 4, 8
# A part of the unknowns repays its own matrices if it is at most this share of at least so many.
_PART, _LARGE = 0.6, 5000
# The edge of a part holds less than this share of all unknowns.
_EDGE = 0.03
# With so many layers of cells to spare, a part and the ordering of its matrix last some steps.
_SPARE_LAYERS = 2


class Pair(NamedTuple):
    """An eigenvalue and its normalised vector."""

    value: float
    mode: Array


class _Part(NamedTuple):
    inside: Array
    solvers: Solvers
    mass: Operator


class Follower:
    """For the matrices of one mesh, against the L² product. Collective.

    Args:
        energy: A positive matrix of the size of their terms.
        lumping: The mass matrix exceeds this share of its diagonal.
    """

    def __init__(self, solvers: Solvers, mass: Operator, energy: Operator, lumping: float) -> None:
        self._solvers, self._mass, self._energy = solvers, mass, energy
        self._comm, self._lumped = solvers.comm, lumping * mass.diagonal()
        self._random = np.random.default_rng(self._comm.rank)
        self._counted: tuple[Operator, Pair] | None = None
        self._part: _Part | None = None
        # The error that is allowed, and how far the last eigenvalue lay below its upper bound.
        self._allowed, self._gain = 0.0, math.inf
        self._roots = np.sqrt(mass.diagonal())

    def __call__(self, matrix: Operator, guess: float, margin: float) -> Pair | None:
        """The lowest eigenpair, or `None` if the guess is of no use.

        Args:
            guess: For the eigenvalue, which is likely to be within `margin` of it.
        """
        if self._counted is None:
            found = self._solved(matrix, guess, margin, None)
        else:
            before, last = self._counted
            upper, allowed = self._quotient(matrix, last.mode), self._allowed
            if abs(upper - last.value) <= allowed and self._change(before, matrix) <= allowed:
                return Pair(upper, last.mode)
            # The last mode's quotient is the better guess if that mode hardly changes.
            margin = min(margin, _RETREAT * self._gain + allowed)
            guess = upper if margin > _RETREAT * self._gain else min(guess, upper)
            if found := self._solved(matrix, guess, margin, last):
                self._gain = max(upper - found.value, 0.0)
        self._counted = None if found is None else (matrix, found)
        if found is not None:
            self._allowed = _ERROR * (abs(found.value) + self._quotient(self._energy, found.mode))
        return found

    def _change(self, before: Operator, matrix: Operator) -> float:
        """No eigenvalue has moved further than this, by Weyl's and Gershgorin's theorems."""
        sums = Magnitudes(self._comm, matrix.plus(-1.0, before)).sums()
        return largest(self._comm, sums / self._lumped)

    def _solved(
        self, matrix: Operator, guess: float, margin: float, last: Pair | None
    ) -> Pair | None:
        force = self._roots * self._random.standard_normal(len(self._roots))
        if last is not None:
            force = _NOISE * force + self._mass @ last.mode
        for _ in range(_MOST_RETREATS):
            shifted = matrix.plus(margin - guess, self._mass)
            below, found = self._on_a_part(shifted, force, margin, last) if last else (0, None)
            if found is None and below < 2:
                below, found = self._nearest(self._solvers, shifted, self._mass, force)
            if below < 2:
                return found and Pair(guess - margin + found.value, found.mode)
            margin *= _RETREAT
        return None

    def _nearest(
        self, solvers: Solvers, shifted: Operator, mass: Operator, force: Array
    ) -> tuple[int, Pair | None]:
        """The number of negative eigenvalues; and the lowest pair, if it lies next to zero."""
        solve, below = solvers.counting(shifted, scaled=False)
        found = below < 2 and beside_the_shift(self._comm, solve, mass, force, below=bool(below))
        return below, Pair(*found) if found else None

    def _on_a_part(
        self, shifted: Operator, force: Array, margin: float, last: Pair
    ) -> tuple[int, Pair | None]:
        """The same from the unknowns where a low mode can live, if those are few."""
        size = self._solvers.size
        if size < _LARGE or len(self._solvers.border):
            return 0, None
        needed = np.abs(shifted.diagonal()) * last.mode**2 > self._allowed / (_EDGE * size)
        if total(self._comm, needed.sum()) > _PART * size:
            return 0, None
        # The other rows stay dominant up to this eigenvalue, so no lower mode lives in them alone.
        reach, entries = _RETREAT * margin, Magnitudes(self._comm, shifted)
        if (part := self._around(needed | ~(entries.slack() >= reach * self._weights))) is None:
            return 0, None
        inside = part.inside
        below, found = self._nearest(
            part.solvers, entries.released(inside), part.mass, force[inside]
        )
        if found is None:
            return below, None
        mode = np.zeros(len(inside))
        mode[inside] = found.mode
        # The released block's eigenvalue lies below the true one, and a Rayleigh quotient above.
        value = self._quotient(shifted, mode)
        agreed = value <= min(found.value + self._allowed, reach)
        return below, Pair(value, mode) if agreed else None

    def _around(self, needed: Array) -> _Part | None:
        """A part with these unknowns and their neighbours, since the mode may have moved."""
        comm, whole = self._comm, self._solvers
        inside = needed | (self._mass @ needed != 0)
        if self._part is None or anywhere(comm, inside & ~self._part.inside):
            for _ in range(_SPARE_LAYERS):
                inside |= self._mass @ inside != 0
            if not 0 < (size := int(total(comm, inside.sum()))) <= _PART * whole.size:
                return None
            solvers = Solvers(
                Factors(comm, whole.dim), size, whole.options, whole.border[:, inside]
            )
            self._part = _Part(inside, solvers, block(self._mass, inside))
        return self._part

    def _quotient(self, matrix: Operator, mode: Array) -> float:
        return float(dot(self._comm, mode, matrix @ mode))

    @cached_property
    def _weights(self) -> Array:
        return Magnitudes(self._comm, self._mass).sums()
