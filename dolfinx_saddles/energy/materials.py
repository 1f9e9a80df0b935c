"""Coefficients and potentials that are given region by region, as dicts of cell tags.

The tags become a parameter, a function that is constant on each cell, and each dict a callable of
it. So regions follow refinement and are stored as any other parameter is.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from ..geometry.cells import cell_dofs, owned_cells
from ..geometry.functions import new_function, shared_space
from ..geometry.tags import UNTAGGED, NamedTags, tags_from_cells
from ..support.parallel import ranks_of
from .callables import REGION, is_plain_callable, signature
from .expressions import Expression

# The value of that function on a cell without a tag; it is below all 32-bit tags.
_NONE = -(2.0**32)


def region_function(mesh: Mesh, tags: MeshTags) -> fem.Function:
    """The function whose value on each cell is its tag. Collective."""
    regions = new_function(shared_space(mesh, ("DG", 0)), "region")
    regions.x.array[:] = _NONE
    regions.x.array[regions.function_space.dofmap.list[tags.indices, 0]] = tags.values
    regions.x.scatter_forward()
    return regions


def tags_of(regions: fem.Function, like: MeshTags) -> MeshTags:
    """The inverse of `region_function`, with the type and the names of other tags. Collective."""
    mesh, values = regions.function_space.mesh, cell_dofs(regions, slice(None))[:, 0]
    values = np.where(values == _NONE, UNTAGGED, values.astype(np.int64))
    tags = tags_from_cells(mesh, mesh.topology.dim, values, like.values.dtype)
    return NamedTags(tags, like.names) if isinstance(like, NamedTags) else tags


class ByRegion(Mapping):
    """A user's dict from tags or group names to values, which is also a callable for all regions.

    Creating one is collective. Where groups overlap, the later entry applies.

    Args:
        name: That of the argument, for error messages.
        leading: The names of the first arguments of the callables.
        checked: Validates a value.
    """

    def __init__(
        self,
        name: str,
        given: Mapping[Any, Any],
        tags: MeshTags | None,
        regions: fem.Function | None,
        leading: str,
        checked: Callable[[Any], Any],
    ) -> None:
        if tags is None or regions is None:
            raise ValueError(f"{name} is a dict of regions, which needs cell_tags.")
        mesh = regions.function_space.mesh
        local = np.unique(cell_dofs(regions, slice(owned_cells(mesh)))).tolist()
        present = set().union(*ranks_of(mesh).allgather(local))
        self._name, self._given = name, {key: checked(value) for key, value in given.items()}
        self._tags = [self._tags_of(key, getattr(tags, "names", {}), present) for key in given]
        if missing := sorted(present.difference(*self._tags)):
            names = [k for k, v in getattr(tags, "names", {}).items() if missing[-1] in np.ravel(v)]
            which = f"the region {(names or [int(missing[-1])])[0]!r}"
            which = "the cells without a tag" if missing[-1] == _NONE else which
            raise ValueError(f"{name} has no entry for {which}. Each cell needs one; it may be 0.")
        self._count = len(leading)
        self.__signature__ = self._signature(leading)

    def __getitem__(self, key: Any) -> Any:
        return self._given[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._given)

    def __len__(self) -> int:
        return len(self._given)

    def __repr__(self) -> str:
        return repr(self._given)

    def __call__(self, *leading: Expression, **parameters: Expression) -> Expression:
        """The expression that is each region's own there."""
        region, values = parameters.pop(REGION), []
        for value in self._given.values():
            if is_plain_callable(value):
                names = signature(value, self._count).among(parameters)
                value = value(*leading, **{name: parameters[name] for name in names})
            values.append(
                ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
            )
        shape = max((value.ufl_shape for value in values), key=len)
        result, *others = (self._with_shape(value, shape) for value in values)
        for tags, value in zip(self._tags[1:], others, strict=True):
            inside = reduce(ufl.Or, (ufl.eq(region, float(tag)) for tag in sorted(tags)))
            result = ufl.conditional(inside, value, result)
        return result

    def _with_shape(self, value: Expression, shape: tuple[int, ...]) -> Expression:
        """A scalar diffusion as that for each component, or as a matrix, as other regions have."""
        if value.ufl_shape == shape:
            return value
        if value.ufl_shape or self._name != "diffusion":
            raise ValueError(f"The regions give the shapes {value.ufl_shape} and {shape}.")
        return value * (
            ufl.Identity(shape[0]) if len(shape) == 2 else ufl.as_vector([1] * shape[0])
        )

    def _tags_of(self, key: Any, names: Mapping[str, Any], present: set[float]) -> set[float]:
        if not isinstance(key, str | Integral):
            raise TypeError(f"A key of {self._name} must be a tag or a group's name, not {key!r}.")
        tags = names.get(key if isinstance(key, str) else f"#{key}", key)
        if isinstance(tags, str) or not (found := present.intersection(np.ravel(tags).tolist())):
            known = [name for name in names if not name.startswith("#")]
            known += [str(int(tag)) for tag in sorted(present - {_NONE})]
            raise ValueError(
                f"{self._name} names the region {key!r}, but no cell has that tag. cell_tags has: "
                f"{', '.join(known)}."
            )
        return found

    def _signature(self, leading: str) -> inspect.Signature:
        """The parameters that any region's callable takes, and the regions themselves."""
        parameter = inspect.Parameter
        own = [signature(v, self._count) for v in self._given.values()]
        required = {REGION, *(name for each in own for name in each.required)}
        optional = {name for each in own for name in each.optional} - required
        listed = [parameter(f"_{name}", parameter.POSITIONAL_ONLY) for name in leading]
        listed += [parameter(name, parameter.KEYWORD_ONLY) for name in sorted(required)]
        listed += [
            parameter(name, parameter.KEYWORD_ONLY, default=None) for name in sorted(optional)
        ]
        others = [parameter("_others", parameter.VAR_KEYWORD)] * any(each.any_name for each in own)
        return inspect.Signature([*listed, *others])
