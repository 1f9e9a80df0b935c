"""A problem's density and boundary conditions on its mesh, with the values of its parameters."""

import dataclasses
import numbers
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from ..geometry.cells import owned_cells, physical_points, values_in_cells
from ..geometry.fields import field_values
from ..geometry.functions import shared_space
from ..geometry.pointwise import Pointwise
from ..support.parallel import Array, anywhere, largest, ranks_of
from .arguments import Arguments
from .boundary import Boundary
from .density import Density, Expression

# A diffusion may vanish at a node, where rounding can leave this share of its least value.
_ROUNDING = 1e-12


class Terms:
    """Everything here is collective.

    Attributes:
        values: The number or function that each of the density's terminals stands for.
        least_diffusion: The least value inside the cells; so is `least_reaction`.
    """

    def __init__(self, arguments: Arguments, density: Density, boundary: Boundary) -> None:
        self.arguments, self.density, self.boundary = arguments, density, boundary
        self.space, self.comm = boundary.space, ranks_of(arguments.mesh)
        self.values = density.values(arguments)
        self.least_diffusion = self._least("diffusion")
        self.least_reaction = self._least("reaction")

    @classmethod
    def of(cls, arguments: Arguments, like: "Terms | None" = None) -> "Terms":
        """The terms of a problem; those of `like` are kept where only numbers have changed."""
        if like is None or not like.density.states(arguments):
            return cls._placed(arguments, Density(arguments))
        if _same_boundary(arguments, like.arguments):
            return cls(arguments, like.density, like.boundary)
        return cls._placed(arguments, like.density)

    def on(self, mesh: Mesh, parameters: Mapping[str, Any], tags: MeshTags | None) -> "Terms":
        """The same on another mesh."""
        frozen = MappingProxyType(dict(parameters))
        moved = dataclasses.replace(self.arguments, mesh=mesh, parameters=frozen, facet_tags=tags)
        return self._placed(moved, self.density)

    def inputs(self, points: Array) -> dict[Expression, Any]:
        """`x` and the parameters at reference points of the owned cells, for `Pointwise`."""
        cells = slice(owned_cells(self.space.mesh))
        inputs = self.values | {self.density.x: physical_points(self.space.mesh, cells, points)}
        for terminal, value in self.values.items():
            if isinstance(value, fem.Function):
                values = values_in_cells(value, cells, points)
                inputs[terminal] = values.reshape(value.ufl_shape + values.shape[1:])
        return inputs

    def inputs_at(self, x: Array) -> dict[Expression, Any]:
        """The same at any points, whose first axis holds the three coordinates."""
        inputs = self.values | {self.density.x: x}
        for terminal, value in self.values.items():
            if isinstance(value, fem.Function):
                size = value.function_space.dofmap.bs
                values = field_values(value, x.reshape(3, -1), size, self.comm, "A parameter")
                inputs[terminal] = values.reshape(value.ufl_shape + x.shape[1:])
        return inputs

    @classmethod
    def _placed(cls, arguments: Arguments, density: Density) -> "Terms":
        space = shared_space(arguments.mesh, density.element)
        boundary = Boundary(space, arguments.dirichlet, arguments.periodic, arguments.facet_tags)
        return cls(arguments, density, boundary)

    def _least(self, name: str) -> float:
        """The least value of a coefficient, which is checked on the way."""
        if not callable(given := getattr(self.arguments, name)):
            return float(given)
        mesh, evaluate = self.space.mesh, Pointwise(getattr(self.density, name))
        points = basix.make_quadrature(mesh.basix_cell(), 2)[0]
        x = physical_points(mesh, slice(owned_cells(mesh)), points)
        inside = evaluate({self.density.x: x}, x.shape[1:])
        if anywhere(self.comm, ~np.isfinite(inside)):
            raise ValueError(f"{name} is NaN or infinite somewhere in the domain.")
        least = -largest(self.comm, -inside)
        at_nodes = evaluate({self.density.x: mesh.geometry.x.T}, (len(mesh.geometry.x),))
        if name == "diffusion" and anywhere(self.comm, least <= 0 or at_nodes < -_ROUNDING * least):
            raise ValueError("diffusion must be positive, but is not somewhere in the domain.")
        return least


def _same_boundary(new: Arguments, old: Arguments) -> bool:
    """Whether the conditions are surely the same: callables and functions may have changed."""
    values = new.dirichlet if isinstance(new.dirichlet, tuple) else [new.dirichlet]
    plain = all(isinstance(value, numbers.Real | None) for value in values)
    same = new.mesh is old.mesh and new.periodic == old.periodic
    return (
        plain
        and same
        and type(new.dirichlet) is type(old.dirichlet)
        and new.dirichlet == old.dirichlet
    )
