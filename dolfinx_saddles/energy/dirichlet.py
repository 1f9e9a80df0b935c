"""Pointwise evaluation of Dirichlet data, of predicates and of the boundary's `shape`."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..geometry.fields import Field, field_values, varies
from ..support.parallel import Array, collectively
from .callables import bound_parameters, is_plain_callable


def is_constant_data(data: Any) -> bool:
    """Whether Dirichlet data consist only of numbers and `None`."""
    entries = data if isinstance(data, tuple) else [data]
    return all(isinstance(entry, int | float | np.number | None) for entry in entries)


def parameters_at(
    label: str, function: Any, parameters: Mapping[str, Any], points: Array, comm: MPI.Intracomm
) -> dict[str, Any]:
    """The parameters that a callable of x names, with each Function evaluated at `points`."""
    named = {name: parameters[name] for name in bound_parameters(label, function, 1, parameters)}
    for name, value in named.items():
        if isinstance(value, fem.Function):
            values = field_values(value, points, value.function_space.dofmap.bs, comm, name)
            named[name] = values if value.ufl_shape else values[0]
    return named


class BoundaryField:
    """One value of `dirichlet`, or a predicate among its keys. Calling it is collective."""

    def __init__(
        self,
        field: Field,
        components: int,
        parameters: Mapping[str, Any],
        comm: MPI.Intracomm,
        name: str,
    ) -> None:
        self._field, self._components, self._parameters = field, components, parameters
        self._comm, self._name = comm, name
        self._entries = isinstance(field, tuple | list) and not all(map(np.isscalar, field))
        self.varies = any(map(varies, field)) if self._entries else varies(field)
        if self._entries and len(field) != components:
            raise ValueError(
                f"{name} has the wrong shape: {len(field)} entries for {components} component(s)."
            )

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The values, with shape (components, n), and whether each component is prescribed."""
        if not self._entries:
            return self._evaluate(self._field, self._components, points)
        values = np.zeros((self._components, points.shape[1]))
        prescribed = np.zeros(self._components, bool)
        for i, entry in enumerate(self._field):
            if entry is not None:
                values[i : i + 1], prescribed[i : i + 1] = self._evaluate(entry, 1, points)
        return values, prescribed

    def _evaluate(self, field: Field, components: int, points: Array) -> tuple[Array, Array]:
        free = np.zeros(components, dtype=bool)
        if not is_plain_callable(field):
            return field_values(field, points, components, self._comm, self._name), ~free
        named = parameters_at(self._name, field, self._parameters, points, self._comm)

        def values(x: Array) -> Any:
            result = field(x, **named)
            if isinstance(result, tuple | list) and len(result) == components:
                free[:] = [entry is None for entry in result]
                return [0.0 if entry is None else entry for entry in result]
            return result

        found = field_values(values, points, components, self._comm, self._name)
        # A rank with no points has not called it.
        self._comm.Allreduce(MPI.IN_PLACE, free, MPI.LOR)
        return found, ~free


class Projection:
    """A callable of `shape`, bound to its parameters. Calling it is collective."""

    def __init__(
        self, function: Any, parameters: Mapping[str, Any], dim: int, comm: MPI.Intracomm
    ) -> None:
        if not is_plain_callable(function):
            raise TypeError("shape must be a callable such as lambda x: x / np.hypot(x[0], x[1]).")
        self._function, self._dim, self._comm = function, dim, comm
        names = bound_parameters("shape", function, 1, parameters)
        self._named = {name: parameters[name] for name in names}

    def __call__(self, points: Array) -> Array:
        """Project points of shape (3, n) onto the exact boundary."""
        moved = np.array(points)
        with collectively(self._comm):
            if points.size:
                rows = np.asarray(self._function(np.array(points), **self._named), dtype=float)
                if rows.shape not in (points.shape, (self._dim, points.shape[1])):
                    raise ValueError(f"shape must return an array like x, not shape {rows.shape}.")
                if not np.isfinite(rows[: self._dim]).all():
                    raise ValueError("shape returns NaN or infinite coordinates near the boundary.")
                moved[: self._dim] = rows[: self._dim]
        return moved
