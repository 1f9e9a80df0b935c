"""The interface of a discrete space for a problem's field u. All methods are collective."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..core.space import Space
from ..geometry.fields import Field
from ..geometry.packing import owned_values
from ..geometry.series import Series
from ..support.parallel import Array, largest
from .problem import Problem

# The weights of the axes in `weighted`: none is a sum or a difference of the others.
_AXIS_WEIGHTS = np.array([1, 0.37, 0.11])


class Samples(NamedTuple):
    """Quadrature points that cover this rank's part of the domain.

    Attributes:
        inputs: `x` and the parameters at the points, for `Pointwise`.
        volumes: The quadrature weights.
        values: Gives the values of a state, with the components as the first axis.
        gradients: Gives its gradient, with the components and the directions as the first axes.
        tensor_grid: Whether the points are a product of points along each axis.
    """

    inputs: dict[Any, Any]
    volumes: Array
    values: Callable[[Array], Array]
    gradients: Callable[[Array], Array]
    tensor_grid: bool


class FieldSpace(Space, ABC):
    """Unknowns x that stand for u = origin + P x + lift.

    P expands the unknowns in a basis with homogeneous boundary conditions, and the lift holds the
    Dirichlet data less the origin. A variation stands for P v. Nothing here knows constraints.

    Attributes:
        component: The component of u to which each of this rank's unknowns belongs.
    """

    problem: Problem
    comm: MPI.Intracomm
    component: Array

    @property
    @abstractmethod
    def corners(self) -> Array:
        """The lowest and the highest corner of the domain's bounding box, with shape (2, 3)."""

    @property
    @abstractmethod
    def nodes(self) -> Array:
        """The points, with shape (3, n), whose values determine this rank's unknowns."""

    @abstractmethod
    def to_vector(self, field: Field, name: str, *, variation: bool = False) -> Array:
        """The unknowns that approximate a field; `name` is for error messages."""

    @abstractmethod
    def to_function(self, x: Array, *, variation: bool = False) -> fem.Function:
        """A state or a variation as a new function on the problem's mesh."""

    def largest(self, x: Array) -> float:
        """The maximum of |u| for a state."""
        if series := self.to_series(x):
            return series.largest()
        return largest(self.comm, np.linalg.norm(owned_values(self.to_function(x)), axis=1))

    def to_series(self, x: Array) -> Series | None:
        """A state as a series, if `to_function` only interpolates it."""
        return None

    @abstractmethod
    def from_values(self, values: Array, *, variation: bool = False) -> Array:
        """The unknowns of a function with these values at `nodes`, one row a component."""

    @abstractmethod
    def multiplied(self, v: Array, weights: Array) -> Array:
        """A variation times a function given at `nodes`, in one row or one for each component."""

    @abstractmethod
    def constants(self) -> Array:
        """For each component, the variation that is one in it and zero in the others."""

    def weighted(self, v: Array) -> Array:
        """The weight is quadratic in x, so an eigenspace on a box gets a basis along the axes."""
        low, high = self.corners
        middle, width = (low + high)[:, None] / 2, np.where(high > low, high - low, 1.0)[:, None]
        of_components = np.arange(1.0, self.problem.components + 1)[:, None]
        of_points = _AXIS_WEIGHTS @ ((self.nodes - middle) / width) ** 2
        return self.multiplied(v, of_components + of_points)


class SampledSpace(FieldSpace):
    """A space whose functions can be evaluated at points."""

    @abstractmethod
    def evaluator(self, points: Array) -> Callable[[Array, bool], Array]:
        """The map (x, variation) → values at the images of `nodes` under a motion of the domain.

        Raises:
            ValueError: If the points are no such images.
        """

    @abstractmethod
    def samples(self, *, fine: bool = False) -> Samples:
        """Quadrature points; if `fine`, they integrate products of u with smooth functions."""
