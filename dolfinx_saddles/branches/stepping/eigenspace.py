"""The Hessian's eigenpairs nearest zero, and its inertia. Everything here is collective."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...algebra.interior import nearest_zero
from ...algebra.linear import Solve
from ...algebra.ritz import row_dots
from ...algorithms.morse import DIRECTION_TOL
from ...discretization.base import DiscreteHessian
from ...support.errors import ConvergenceError
from ...support.parallel import Array, dot
from ..options import OPTIONS
from .system import Evaluation, ExtendedSystem


class Modes(NamedTuple):
    """Eigenpairs of the Hessian against the L² product, ascending.

    Attributes:
        vectors: Orthonormal, as rows.
        scales: The size of the terms of each eigenvalue: its mode's squared norm in the metric. A
            stiff term inflates that, so it is cut off at the largest eigenvalue that is computed.
        zero: The size below which each eigenvalue is zero to the solvers' precision.
    """

    values: Array
    vectors: Array
    scales: Array
    zero: Array

    @property
    def number(self) -> int:
        """The number of eigenpairs."""
        return len(self.values)

    @property
    def signs(self) -> Array:
        """-1, 0 or 1 for each eigenvalue."""
        return np.sign(self.values) * (np.abs(self.values) > self.zero)

    def take(self, chosen: Array) -> "Modes":
        """The eigenpairs that a mask or a list of positions selects."""
        return Modes(*(column[chosen] for column in self))

    def nearest_zero(self, count: int) -> Array:
        """A mask of the `count` eigenvalues of least modulus."""
        return np.argsort(np.argsort(np.abs(self.values), kind="stable")) < count

    def ritz(self, combinations: Array) -> "Modes":
        """The Ritz pairs in the span of orthonormal combinations of the modes."""
        values, axes = np.linalg.eigh(combinations * self.values @ combinations.T)
        rows = axes.T @ combinations
        return Modes(values, rows @ self.vectors, rows**2 @ self.scales, rows**2 @ self.zero)


@dataclass(frozen=True)
class CriticalEigenspace:
    """The eigenpairs nearest zero at a point.

    Attributes:
        symmetry: The modes that are tangent to the orbit of a continuous symmetry.
        modes: All other eigenpairs.
        below: The number of negative eigenvalues that are too far from zero to be among them.
        kernel: A mask of the `modes` that make the point an event.
    """

    system: ExtendedSystem
    at: Evaluation
    hessian: DiscreteHessian
    symmetry: Modes
    modes: Modes
    below: int
    kernel: Array

    @classmethod
    def of(
        cls, system: ExtendedSystem, point: Array, start: Array, symmetries: int
    ) -> tuple["CriticalEigenspace", Solve]:
        """The eigenspace at a point, with the system refitted there, and a solver for H.

        Args:
            start: Guesses for the modes.
            symmetries: The number of symmetry modes that the point is known to have had nearby.
        """
        system = system.near(point)
        at = system.evaluate(point)
        hessian = at.functional.hessian(at.x)
        modes, below, solve = eigenpairs_near_zero(system, at, hessian, start)
        symmetry, modes = _split_off_symmetry(system, at, modes, symmetries)
        kernel = np.zeros(modes.number, dtype=bool)
        return cls(system, at, hessian, symmetry, modes, below, kernel), solve

    @property
    def index(self) -> int:
        """The number of negative eigenvalues, apart from the kernel and the symmetry modes."""
        return self.below + int(np.sum((self.modes.signs < 0) & ~self.kernel))

    @property
    def nullity(self) -> int:
        """The number of symmetry modes, of kernel modes, and of other zero eigenvalues."""
        return self.symmetry.number + int(np.sum((self.modes.signs == 0) | self.kernel))

    @property
    def multiplicity(self) -> int:
        """The dimension of the kernel."""
        return int(self.kernel.sum())

    @property
    def kernel_modes(self) -> Modes:
        """The eigenpairs of the kernel."""
        return self.modes.take(self.kernel)

    def with_kernel(self, kernel: Array) -> "CriticalEigenspace":
        """The eigenspace with another mask as its kernel."""
        return replace(self, kernel=kernel)

    def solver(self) -> Solve:
        """A new solver for the Hessian."""
        if self.hessian.counted:
            return self.hessian.factorize()[0]
        return self.at.functional.linearized(self.at.x, OPTIONS.krylov_shift)

    def overlaps(self, vectors: Array) -> Array:
        """The squared cosine of each mode (rows) with each of some unit vectors (columns)."""
        return dot(self.system.comm, self.modes.vectors, self.system.mass @ vectors) ** 2

    def within(self, vectors: Array) -> Array:
        """A mask of the `modes` that lie mostly in the span of some orthonormal vectors."""
        return self.overlaps(vectors).sum(axis=1) >= 0.5

    def error(self, which: int) -> float:
        """The estimated discretization error of one of the `modes`' eigenvalues."""
        return float(self.hessian.error(self.modes.values[which], self.modes.vectors[which]))

    def rates(self, direction: Array) -> Array:
        """The derivative dμ/ds = φᵀ (dH/ds) φ of each of the `modes`' eigenvalues."""
        system, (values, vectors, *_) = self.system, self.modes
        step = system.difference_step(self.at.point, direction, OPTIONS.difference_step)
        point, functional = system.admissible(self.at.point + step * direction, self.at)
        hessian = functional.hessian(system.unknowns(point))
        moved = hessian.tangent(vectors)
        change = row_dots(system.comm, moved, hessian @ moved)
        change -= row_dots(system.comm, vectors, self.hessian @ vectors)
        if functional.constraints.is_nonlinear:
            stretch = row_dots(system.comm, moved - vectors, system.mass @ (moved + vectors))
            change -= values * stretch
        if not np.isfinite(change).all():
            raise ConvergenceError("The energy has no third derivative here.")
        return change * (np.abs(change) > self.hessian.rounding(vectors)) / step


def explains_index(index_change: int, nullity_change: int) -> bool:
    """Whether the index changes only through eigenvalues that become zero, or cease to be."""
    return min(0, -nullity_change) <= index_change <= max(0, -nullity_change)


def eigenpairs_near_zero(
    system: ExtendedSystem, at: Evaluation, hessian: DiscreteHessian, start: Array
) -> tuple[Modes, int, Solve]:
    """The eigenpairs nearest zero, the number of negative ones below them, and a solver.

    A factorisation gives them by shift-and-invert, and the rest by its inertia. Without one, all
    eigenpairs from the lowest on are computed.
    """
    functional, factorised = at.functional, hessian.counted
    if not hessian.size:
        raise ConvergenceError("All nodes are in contact, so there is no equation to follow.")
    solve, negative = hessian.factorize()
    count = max(OPTIONS.eigenpairs, min(len(start), OPTIONS.max_multiplicity + 3))
    most = min(OPTIONS.max_eigenpairs, hessian.size)
    while True:
        count = min(count, most)
        if factorised and negative is not None:
            guesses = _random_completion(system, start, count)
            metric, mass = functional.metric, functional.mass
            values, vectors = nearest_zero(metric, solve, mass, guesses, count)
            below = max(negative - int(np.sum(values < 0)), 0)
        else:
            below, (values, vectors) = 0, _lowest_eigenpairs(hessian, count - 2)
        sizes = row_dots(system.comm, vectors, functional.metric.matrix @ vectors)
        top, rounding = np.abs(values).max(), hessian.rounding(vectors)
        regular = top * OPTIONS.multiple_eigenvalue > rounding.max()
        # A stiff term makes all eigenvalues small compared with their modes' sizes.
        beyond_any_kernel = regular and count >= OPTIONS.max_multiplicity + 3
        large = np.abs(values) > OPTIONS.deflated_eigenvalue * sizes
        if large.sum() >= 2 or beyond_any_kernel or count >= most:
            break
        start, count = vectors, count + 2
    # The factorisation is that of a slightly shifted matrix, which matters only near zero.
    if not large.all():
        values[~large] = row_dots(system.comm, vectors[~large], hessian @ vectors[~large])
    scales = np.minimum(sizes, top) if regular else sizes
    zero = OPTIONS.zero_eigenvalue * scales + rounding
    if not hessian.counted:
        solve = functional.linearized(at.x, OPTIONS.krylov_shift)
    return Modes(values, vectors, scales, zero).take(np.argsort(values)), below, solve


def _split_off_symmetry(
    system: ExtendedSystem, at: Evaluation, modes: Modes, known: int
) -> tuple[Modes, Modes]:
    """The modes that are tangent to the orbit of a continuous symmetry, and the others.

    A mesh's asymmetry gives even an invariant state a small orbit, whose tangent may be any mode.
    So beyond the `known` number, such a mode must also have an eigenvalue far below the others.
    """
    generators = system.problem.generators(at.functional)
    tangents = at.functional.symmetry.modes_along(generators, at.x, modes.vectors)
    if not len(tangents):
        return modes.take(np.empty(0, dtype=int)), modes
    weights = system.mass @ modes.vectors
    aligned = modes.ritz(dot(system.comm, tangents, weights))
    for count in range(aligned.number, 0, -1):
        symmetry = aligned.take(aligned.nearest_zero(count))
        others = modes.ritz(scipy.linalg.null_space(dot(system.comm, symmetry.vectors, weights)).T)
        limit = OPTIONS.separation * np.abs(others.values).min(initial=np.inf)
        if count <= known or (np.abs(symmetry.values) <= np.maximum(limit, symmetry.zero)).all():
            return symmetry, others
    return modes.take(np.empty(0, dtype=int)), modes


def _lowest_eigenpairs(hessian: DiscreteHessian, positive: int) -> tuple[Array, Array]:
    """The lowest eigenpairs, up to and including so many positive ones."""
    count = hessian.likely_index() + positive
    while True:
        values, vectors = hessian.eigenpairs(count, DIRECTION_TOL)
        if (missing := positive - int(np.sum(values > 0))) <= 0 or count >= hessian.size:
            return values.copy(), vectors
        count += max(missing, count // 2)


def _random_completion(system: ExtendedSystem, start: Array, count: int) -> Array:
    """Add random vectors to a start block, so that modes of other symmetries are found too."""
    # Dual unknowns have no mass.
    roots = np.sqrt(np.where((diagonal := system.mass.diagonal()) > 0, diagonal, np.inf))
    shape = max(count - len(start), 0) + 2, len(roots)
    noise = np.random.default_rng(system.comm.rank).standard_normal(shape)
    return np.vstack([start, noise / roots])
