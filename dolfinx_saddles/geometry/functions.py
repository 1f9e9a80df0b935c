"""Spaces and functions that use few MPI communicators, of which MPICH has 2,048.

A DOLFINx space takes one and a new function two, but a copy of a function takes none.
"""

import weakref
from typing import Any

from dolfinx import fem, la
from dolfinx.mesh import Mesh

from ..support.internals import cpp_object
from ..support.parallel import Array, anywhere, ranks_of

_spaces: weakref.WeakValueDictionary[Any, fem.FunctionSpace] = weakref.WeakValueDictionary()
_zeros: dict[int, Any] = {}


def shared_space(mesh: Mesh, element: Any) -> fem.FunctionSpace:
    """The space of an element on a mesh, cached for as long as it is in use. Collective."""
    key = id(mesh), element
    space = _spaces.get(key)
    # The garbage collector may have been quicker on another rank.
    if anywhere(ranks_of(mesh), space is None):
        space = _spaces[key] = fem.functionspace(mesh, element)
    return space


def new_function(space: fem.FunctionSpace, name: str = "u") -> fem.Function:
    """A zero function, made as a copy so that it takes no communicator. Collective."""
    if id(space) not in _zeros:
        _zeros[id(space)] = cpp_object(fem.Function(space, dtype=space.mesh.geometry.x.dtype).x)
        weakref.finalize(space, _zeros.pop, id(space))
    zero = _zeros[id(space)]
    return fem.Function(
        space, la.Vector(type(zero)(zero)), name=name, dtype=space.mesh.geometry.x.dtype
    )


def from_cell_dofs(space: fem.FunctionSpace, dofs: Array, name: str) -> fem.Function:
    """The function with these values, of shape (local cell, node, component). Collective."""
    u = new_function(space, name)
    u.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list] = dofs
    return u
