"""The symmetries of the spectral equations, and the equations on a fixed-point subspace."""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from ...algebra.linear import Solve
from ...algebra.metric import Metric
from ...core.functional import System
from ...support.parallel import Array
from .equations import ExtensionSystem

if TYPE_CHECKING:
    from .functional import Spectral

SignedPermutation = Callable[[Array], Array]

# States within this relative distance are equal.
_SAME = 1e-7


def same(a: Array, b: Array) -> bool:
    """Whether two states are equal to solver precision."""
    return bool(np.linalg.norm(a - b) <= _SAME * np.linalg.norm(b))


def symmetries(
    functional: "Spectral", elements: Iterable[tuple[int, ...]], centre: Array, base: Array
) -> list[SignedPermutation]:
    """The elements of a problem's group that permute its coefficients, up to signs.

    Args:
        elements: Signed permutations of the axes and the components.
        centre: The value about which they reflect u.
        base: A state that they must fix.
    """
    axes, shape = functional.basis.axes, functional.basis.shape
    dim, offset, found = len(axes), centre - functional.space.origin, []
    for g in sorted(elements, key=lambda g: (g != tuple(range(1, len(g) + 1)), g)):
        sources, signs = np.abs(g) - 1, np.sign(g)
        mixing, pairs = sources[dim:] - dim, zip(axes, signs, strict=False)
        flips: list[Any] = [axis.parity if s < 0 else np.ones(axis.size) for axis, s in pairs]
        alike = all(axes[i] is axis for i, axis in zip(sources, axes, strict=False))
        linear = np.abs(signs[dim:] * offset[mixing] - offset).max() <= _SAME * functional.amplitude
        if alike and linear and all(flip is not None for flip in flips):
            order = np.arange(functional.space.size).reshape(shape)[mixing]
            order = order.transpose(0, *sources[:dim] + 1)
            factors = reduce(np.multiply.outer, flips, signs[dim:]).astype(np.int8)
            found.append(_signed_permutation(order.ravel(), factors.ravel()))
    return [act for act in found if same(act(base), base)]


class InvariantSystem(System):
    """The equations on the fixed-point subspace of a group.

    Attributes:
        present: Whether each basis function has a component in that subspace.
        free: Whether each coefficient is an unknown of the full equations.
    """

    def __init__(self, equations: ExtensionSystem, group: list[SignedPermutation]) -> None:
        self._equations, self.free = equations, equations.free
        self.eigenvalues = equations.eigenvalues
        self.petsc_options = equations.petsc_options
        # Each symmetry permutes coefficients and flips signs, so `project` sums over their orbits.
        labels = np.array([act(np.arange(1, len(self.eigenvalues) + 1)) for act in group])
        first = np.abs(labels).min(axis=0)
        self._orbit = first - 1
        self._signs = np.sign(np.where(np.abs(labels) == first, labels, 0).sum(axis=0))
        self._weights = self._signs / np.bincount(self._orbit)[self._orbit]
        self.present = self._signs != 0

    @property
    def metric(self) -> Metric:
        return self._equations.metric

    def project(self, x: Array) -> Array:
        """The orthogonal projection onto the subspace."""
        return self._weights * np.bincount(self._orbit, self._signs * x)[self._orbit]

    def is_solved(self, x: Array, residual: float, rtol: float) -> bool:
        return self._equations.is_solved(x, residual, rtol)

    def gradient(self, x: Array) -> Array:
        return self.project(self._equations.gradient(x))

    def linearized(self, x: Array, shift: float = 0.0, penalty: Array | float = 0.0) -> Solve:
        return self._equations.linearized(x, shift, penalty, self.project)


def _signed_permutation(order: Array, signs: Array) -> SignedPermutation:
    return lambda x: signs * x[order]
