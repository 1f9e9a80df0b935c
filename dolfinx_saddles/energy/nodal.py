"""The arguments `bounds` and `unit_length`, which hold at the nodes. Everything is collective."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from ..geometry.cells import is_nodal_element, values_in_cells
from ..geometry.fields import field_values, varies
from ..geometry.functions import new_function, shared_space
from ..geometry.subspaces import Subspace, split, subspaces, unrolled_dofmap
from ..support.errors import boolean
from ..support.parallel import Array, anywhere, largest, ranks_of
from .callables import Signature, is_plain_callable, signature
from .dirichlet import parameters_at

# Dirichlet data may pass a bound by this fraction of their size, and bounds each other.
_ROUNDING = 1e-12
# A value within this fraction of the range of u from a bound is in contact.
_TOUCHING = 1e-10
# Dirichlet data may miss the unit length by so much, and are then normalised.
_NEARLY_ONE = 1e-6
# Between two nodes whose vectors are at right angles, the length falls to about this.
_SHORTEST = 0.72
SLIPS = (
    "the unit vector turns by a right angle or more between two nodes. Its topological degree can "
    "change there, at a cost that depends on the mesh: refine, unless a point defect is meant."
)
_SIDES = ("The lower bound", -math.inf), ("The upper bound", math.inf)


@dataclass(frozen=True)
class NodalConditions:
    """What a problem asks of the values of u at each node.

    Attributes:
        bounds: The user's pair, or `None`.
        unit: The subspaces whose values have length one.
    """

    bounds: tuple[Any, Any] | None = None
    unit: tuple[Subspace, ...] = ()

    @classmethod
    def read(cls, bounds: Any, unit_length: Any, space: Any) -> "NodalConditions":
        """Check the two arguments for a function space."""
        self = cls(checked_bounds(bounds), _unit_subspaces(unit_length, subspaces(space)))
        if self.bounds and self.unit:
            raise ValueError("bounds and unit_length cannot be combined; leave one out.")
        return self

    def __bool__(self) -> bool:
        return bool(self.bounds or self.unit)

    def refuse(self, method: str, remedy: str) -> None:
        """Raise if there are any conditions, which this method cannot hold."""
        if self:
            name = "bounds" if self.bounds else "unit_length"
            raise ValueError(f"{method} cannot hold {name}. {remedy}")

    @property
    def varies(self) -> bool:
        """Whether a bound may depend on x."""
        return any(map(varies, entries_of(self.bounds)))

    def depends_on(self, names: Sequence[str]) -> bool:
        """Whether a bound takes one of these parameters."""
        return any(each.among(names) for each in signatures_of(self.bounds))

    def limits(
        self, space: fem.FunctionSpace, parameters: Mapping[str, Any], points: Array
    ) -> Array:
        """The bounds at points of shape (3, n), with shape (2, components, n)."""
        sizes, comm = [sub.size for sub in subspaces(space)], ranks_of(space.mesh)
        pairs = zip(self.bounds or (None, None), _SIDES, strict=True)
        return np.array([_Bound(*side, parameters, comm)(b, sizes, points) for b, side in pairs])

    def at_dofs(self, space: fem.FunctionSpace, parameters: Mapping[str, Any]) -> Array:
        """The lower and the upper bound of each local dof, as two rows."""
        nodes, comm = space.dofmap.index_map, ranks_of(space.mesh)
        result = np.empty((2, (nodes.size_local + nodes.num_ghosts) * space.dofmap.bs))
        result[:] = [[-math.inf], [math.inf]]
        for sub in subspaces(space):
            nodal = is_nodal_element(sub.element)
            dofs, points = (
                nodes_of(space, sub) if nodal else (np.empty(0, int), space.mesh.geometry.x.T)
            )
            limits = self.limits(space, parameters, points)[:, sub.components]
            if nodal:
                result[:, dofs.T] = limits
            elif anywhere(comm, np.isfinite(limits)):
                raise ValueError(f"bounds need Lagrange elements, but u has {sub.element}.")
        size = largest(comm, np.abs(result[np.isfinite(result)]))
        if anywhere(comm, result[0] > result[1] + _ROUNDING * max(size, 0.0)):
            raise ValueError("The bounds cross: the lower one exceeds the upper one at some node.")
        result[0] = result.min(axis=0)
        return result

    def normalised(self, space: fem.FunctionSpace, fixed: Array, values: Array) -> Array:
        """Dirichlet data by dof, with length one at the nodes at which they give a whole vector."""
        for sub in self.unit:
            dofs, values = nodes_of(space, sub)[0], values.copy()
            dofs = dofs[fixed[dofs].all(axis=1)]
            lengths = np.linalg.norm(values[dofs], axis=1, keepdims=True)
            values[dofs] /= np.where(lengths > 0, lengths, 1.0)
        return values

    def require_unit_data(self, space: fem.FunctionSpace, fixed: Array, values: Array) -> None:
        """Refuse Dirichlet data, given by dof, that no vector of length one has."""
        for sub in self.unit:
            dofs = nodes_of(space, sub)[0]
            excess = np.linalg.norm(values[dofs] * fixed[dofs], axis=1) - 1
            wrong = np.where(fixed[dofs].all(axis=1), abs(excess), excess + 2 * _NEARLY_ONE)
            if anywhere(ranks_of(space.mesh), wrong > _NEARLY_ONE):
                raise ValueError(
                    "The Dirichlet data violate unit_length. Give vectors of length one; if only "
                    "some components are fixed, those must have a length below one."
                )

    def slips(self, u: fem.Function) -> bool:
        """Whether a unit vector turns by about a right angle or more between two nodes."""
        mesh, shortest = u.function_space.mesh, 1.0
        for sub, part in zip(subspaces(u.function_space), split(u), strict=True):
            if sub in self.unit:
                parts, lattice = 2 * sub.element.degree, basix.LatticeType.equispaced
                points = basix.create_lattice(mesh.basix_cell(), parts, lattice, True)
                lengths = np.linalg.norm(values_in_cells(part, slice(None), points), axis=0)
                shortest = min(shortest, lengths.min(initial=1.0))
        return anywhere(ranks_of(mesh), shortest < _SHORTEST)


def require_data_within(comm: MPI.Intracomm, limits: Array, fixed: Array, values: Array) -> None:
    """Refuse Dirichlet data, given by dof, that pass the bounds of `at_dofs`."""
    (low, high), data = limits[:, fixed], values[fixed]
    sizes = np.abs(np.append(limits[np.isfinite(limits)], data))
    excess = largest(comm, np.maximum(low - data, data - high))
    if excess > _ROUNDING * max(largest(comm, sizes), 0.0):
        raise ValueError(f"The Dirichlet data violate the bounds, by up to {excess:.3g}.")


def contact(limits: Array, u: fem.Function) -> fem.Function:
    """The function that is one at the dofs at which `u` meets a bound of `at_dofs`."""
    comm, values, result = (
        ranks_of(u.function_space.mesh),
        u.x.array,
        new_function(u.function_space, "active"),
    )
    oscillation = largest(comm, values) + largest(comm, -values)
    near = _TOUCHING * oscillation + _ROUNDING * np.abs(values)
    result.x.array[:] = (np.abs(limits - values) <= near).any(axis=0)
    return result


def nodes_of(space: fem.FunctionSpace, sub: Subspace) -> tuple[Array, Array]:
    """The local dofs of a Lagrange subspace by node and component, and the nodes' points."""
    own = shared_space(space.mesh, sub.element) if sub.path else space
    points = own.tabulate_dof_coordinates()
    if not sub.path:
        return np.arange(len(points) * sub.size).reshape(-1, sub.size), points.T
    dofs = np.empty((len(points), sub.size), dtype=np.int64)
    dofs[own.dofmap.list.ravel()] = unrolled_dofmap(space)[:, sub.dofs].reshape(-1, sub.size)
    return dofs, points.T


def checked_bounds(bounds: Any) -> tuple[Any, Any] | None:
    """The pair of bounds; `None` if there is neither."""
    if bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise TypeError("bounds must be a pair (low, high) of fields or None, such as (0.0, None).")
    return None if all(entry is None for entry in entries_of(bounds)) else tuple(bounds or ())


def entries_of(bounds: Any) -> Iterator[Any]:
    """The fields of both bounds, with tuples split into their entries."""
    for side in bounds or ():
        yield from side if isinstance(side, tuple | list) else [side]


def signatures_of(bounds: Any) -> list[Signature]:
    """The parameters that each entry of the bounds refers to."""
    entries = [entry for entry in entries_of(bounds) if isinstance(entry, str) or callable(entry)]
    return [Signature((e,)) if isinstance(e, str) else signature(e, 1) for e in entries]


def _unit_subspaces(given: Any, subs: tuple[Subspace, ...]) -> tuple[Subspace, ...]:
    if isinstance(given, tuple | list):
        by_number = {sub.path or (0,): sub for sub in subs}
        paths = [(p,) if isinstance(p, Integral) else p for p in given]
        if not all(isinstance(path, tuple) and path in by_number for path in paths):
            raise ValueError(f"unit_length={given!r} must list subspaces that are not mixed.")
        subs = tuple(sub for path, sub in by_number.items() if path in paths)
    elif not boolean("unit_length", given):
        return ()
    elif len(subs) > 1:
        raise ValueError("In a mixed space, unit_length must list subspaces, such as (0,).")
    if any(sub.size < 2 or not is_nodal_element(sub.element) for sub in subs):
        raise ValueError("unit_length needs a Lagrange field of two or more components.")
    return subs


@dataclass(frozen=True)
class _Bound:
    """Evaluates one bound; `absent` is its value where there is none."""

    name: str
    absent: float
    parameters: Mapping[str, Any]
    comm: MPI.Intracomm

    def __call__(self, field: Any, sizes: list[int], points: Array) -> Array:
        """The values by component; a tuple has an entry for each of those, or for each subspace."""
        if not isinstance(field, tuple | list):
            return self._values(field, sum(sizes), points)
        if len(field) not in (sum(sizes), len(sizes)):
            raise ValueError(f"{self.name} has {len(field)} entries for {sum(sizes)} component(s).")
        sizes = [1] * len(field) if len(field) == sum(sizes) else sizes
        return np.vstack([self._values(f, n, points) for f, n in zip(field, sizes, strict=True)])

    def _values(self, field: Any, components: int, points: Array) -> Array:
        if isinstance(field, str):
            if field not in self.parameters:
                raise ValueError(f"{self.name} is {field!r}, which is not among the parameters.")
            field = self.parameters[field]
        if field is None or (isinstance(field, Real) and field == self.absent):
            return np.full((components, points.shape[1]), self.absent)
        if is_plain_callable(field):
            field = self._bound(field, points)
        return field_values(field, points, components, self.comm, self.name, allowed=self.absent)

    def _bound(self, function: Any, points: Array) -> Any:
        """A callable of x alone, in whose result `None` stands for no bound."""
        named = parameters_at(self.name, function, self.parameters, points, self.comm)

        def of_x(x: Array) -> Any:
            if isinstance(result := function(x, **named), tuple | list):
                return [self.absent if entry is None else entry for entry in result]
            return result

        return of_x
