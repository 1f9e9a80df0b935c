"""The symmetries of an energy; by default there are none. All methods are collective."""

from collections.abc import Iterable

import numpy as np

from ..algebra.metric import Metric
from ..support.parallel import Array, total

Element = tuple[int, ...]
"""An element of a finite group, as a signed permutation of coordinates: entry i is ±(j + 1) if the
new coordinate i is ± the old coordinate j.
"""


class Distance:
    """The relative distance of states in a metric. A subclass takes it modulo translations.

    Attributes:
        translates: Whether translates of a state are at distance zero from it.
    """

    translates = False

    def __init__(self, metric: Metric) -> None:
        self._metric = metric

    def signature(self, x: Array) -> Array:
        """The data of a state that `near` compares."""
        return np.array([x, self._metric.matrix @ x])

    def near(self, a: Array, b: Array, fraction: float) -> bool:
        """Whether the states of two signatures differ by at most a fraction of their size."""
        return self.near_any(a, b[None], fraction)

    def near_any(self, a: Array, others: Array, fraction: float) -> bool:
        """Whether a signature is `near` any of a stack of signatures."""
        squares = [np.einsum("ki,ki->k", c[:, 0], c[:, 1]) for c in (others - a, others)]
        gaps, sizes = total(self._metric.comm, np.array(squares))
        return bool(np.any(gaps <= fraction**2 * sizes))


class Symmetry:
    """The trivial Lie group. A subclass describes the continuous symmetries of a problem."""

    def __init__(self, metric: Metric) -> None:
        self._metric = metric

    @property
    def dimension(self) -> int:
        """The number of generators."""
        return 0

    def tangent_modes(self, x: Array, modes: Array) -> Array:
        """An orthonormal basis of the combinations of `modes` that are tangent to the orbit of x.

        Both sets are orthonormal in the functional's mass product.
        """
        return modes[:0]

    def distance(self) -> Distance:
        """The distance of states modulo the translations in the group."""
        return Distance(self._metric)

    def smoothed(self, residual: Array) -> Array:
        """The Riesz map of a weak norm, in which far-apart points of an orbit are comparable."""
        return self._metric.riesz(residual)


class GroupAction:
    """The action of the trivial group on states. A subclass gives that of a finite group.

    Attributes:
        elements: The identity comes first, and then the others whose action is exact.
    """

    identity: Element = (1,)
    elements: tuple[Element, ...] = (identity,)

    def is_exact(self, g: Element) -> bool:
        """Whether g maps the discrete energy to itself, so that images of solutions are such."""
        return True

    def image(self, g: Element, x: Array, *, variation: bool = False) -> Array:
        """g x, for a state or a variation."""
        return x


def product(a: Element, b: Element) -> Element:
    """The element that applies first `b`, and then `a`."""
    return tuple(b[i - 1] if i > 0 else -b[-i - 1] for i in a)


def inverse(a: Element) -> Element:
    """The element that undoes `a`."""
    places = sorted(range(len(a)), key=lambda i: abs(a[i]))
    return tuple(i + 1 if a[i] > 0 else -i - 1 for i in places)


def generated(group: Iterable[Element], added: Element) -> set[Element]:
    """The smallest group that contains a group and one more element."""
    old = list(group)
    whole, fresh = set(old), [added]
    while fresh:
        if (element := fresh.pop()) not in whole:
            coset = [product(element, h) for h in old]
            whole.update(coset)
            fresh += [product(each, added) for each in coset]
    return whole
