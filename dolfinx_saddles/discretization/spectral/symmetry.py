"""The symmetries of the spectral equations, and the equations on the states that have some."""

import itertools
from collections.abc import Callable
from functools import reduce

import numpy as np

from ...algebra.linear import Solve
from ...support.parallel import Array
from ..modal import Modal
from . import Spectral
from .equations import Equations

Symmetry = Callable[[Array], Array]

# A symmetry is tried on states of these multiples of the amplitude at which E is nonlinear,
_TRIED = (0.5, 5.0, 500.0)
# and must map their residuals to this relative precision.
_RESPECTED = 1e-11
# Solved states within this share of each other are one.
_SAME = 1e-7


def same(a: Array, b: Array) -> bool:
    """Whether two states are one."""
    return bool(np.linalg.norm(a - b) <= _SAME * np.linalg.norm(b))


def symmetries(space: Spectral, equations: Equations) -> list[Symmetry]:
    """The reflections and swaps of axes, with or without u → -u, that the equations respect."""
    gradient, base, axes = equations.gradient, equations.base, space.basis.axes
    probe = space.metric.riesz(space.metric.riesz(space.random_force(0)))
    probe *= space.amplitude / space.peak(probe, variation=True)
    states = [base + size * probe for size in _TRIED]
    probes = [(x, residual) for x in states if np.isfinite(residual := gradient(x)).all()]
    mirrors = [[np.ones(a.size), *([] if a.parity is None else [a.parity])] for a in axes]
    found = []
    for swap in itertools.permutations(range(len(axes))):
        if any(axes[i] is not axis for i, axis in zip(swap, axes, strict=True)):
            continue
        order = np.arange(space.size).reshape(space.basis.shape)
        order = order.transpose(0, *np.add(swap, 1)).ravel()
        for sign, *flips in itertools.product((1, -1), *mirrors):
            signs = np.tile(sign * reduce(np.multiply.outer, flips).ravel(), space.basis.shape[0])
            act = _signed_permutation(order, signs.astype(np.int8))
            respected = all(_close(gradient(act(x)), act(residual)) for x, residual in probes)
            if respected and same(act(base), base):
                found.append(act)
    return found if probes else found[:1]


class Invariant(Modal):
    """Provides `System`, on the states that a group of symmetries leaves as they are.

    Attributes:
        present: Whether each basis function takes part in them.
        free: As for `Equations`.
    """

    def __init__(self, equations: Equations, group: list[Symmetry]) -> None:
        super().__init__(equations.eigenvalues, equations.mass_term, equations.options)
        self._equations, self.free = equations, equations.free
        # Each symmetry permutes coefficients and flips signs, so `project` sums over their orbits.
        labels = np.array([act(np.arange(1, len(self.eigenvalues) + 1)) for act in group])
        first = np.abs(labels).min(axis=0)
        self._orbit = first - 1
        self._signs = np.sign(np.where(np.abs(labels) == first, labels, 0).sum(axis=0))
        self._shares = self._signs / np.bincount(self._orbit)[self._orbit]
        self.present = self._signs != 0

    def project(self, x: Array) -> Array:
        """The nearest such state."""
        return self._shares * np.bincount(self._orbit, self._signs * x)[self._orbit]

    def gradient(self, x: Array) -> Array:
        return self.project(self._equations.gradient(x))

    def linearized(self, x: Array, damping: float = 0.0, penalty: Array | float = 0.0) -> Solve:
        return self._equations.linearized(x, damping, penalty, self.project)


def _signed_permutation(order: Array, signs: Array) -> Symmetry:
    return lambda x: signs * x[order]


def _close(a: Array, b: Array) -> bool:
    return bool(np.abs(a - b).max() <= _RESPECTED * np.abs(b).max())
