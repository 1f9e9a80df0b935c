"""Fields: the numbers, callables, functions and results that users give as data."""

from collections.abc import Callable, Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..support.errors import finite, integer
from ..support.parallel import Array, collectively, ranks_of
from .cells import is_nodal
from .functions import new_function
from .sampling import OTHER_MESH, Sampler
from .series import series_of

# A point whose coordinates are below this fraction of the largest is the origin.
_AT_THE_ORIGIN = 1e-14

Field = Any
"""A number (or one per component), a callable of `x`, a `Function`, a critical point or a flow."""


def field_values(
    field: Field,
    points: Array,
    components: int,
    comm: MPI.Intracomm,
    name: str,
    allowed: float = 0.0,
) -> Array:
    """Evaluate and check a field at points (3, n), giving (components, n). Collective.

    Args:
        allowed: An infinite value that the field may take.
    """
    field = unwrapped(field)
    if isinstance(field, fem.Function):
        if not is_nodal(field.function_space):
            raise TypeError(f"{name} must be a Lagrange function; interpolate it into one.")
        sampled = Sampler(field.function_space.mesh, OTHER_MESH)([field], points)
    with collectively(comm):
        if isinstance(field, fem.Function):
            return _checked(sampled, components, points.shape[1], name, allowed)
        if not callable(field):
            return _checked(_constant(field, name), components, points.shape[1], name, allowed)
        if not points.size:
            return np.empty((components, 0))
        values = _real_array(field(np.array(points)), name)
        return _checked(values, components, points.shape[1], name, allowed)


def interpolate(field: Field, space: fem.FunctionSpace, name: str) -> Array:
    """The dof values of a field in a Lagrange space, ghosts included, checked. Collective."""
    field, components, comm = unwrapped(field), space.dofmap.bs, ranks_of(space.mesh)
    nodes = space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts
    if isinstance(field, fem.Function) and _differ_in_degree(field.function_space, space):
        # DOLFINx interpolates cell by cell, which spares the search for each node's cell.
        field.x.scatter_forward()
        source, field = field, new_function(space)
        field.interpolate(source)
    if isinstance(field, fem.Function) and field.function_space is space:
        field.x.scatter_forward()
        with collectively(comm):
            values = _checked(field.x.array.reshape(-1, components).T, components, nodes, name)
    else:
        points = space.tabulate_dof_coordinates().T if varies(field) else np.zeros((3, nodes))
        values = field_values(field, points, components, comm, name)
    return values.T.flatten()


def _differ_in_degree(source: fem.FunctionSpace, target: fem.FunctionSpace) -> bool:
    """Whether `source` is a continuous Lagrange space like `target`, but of another degree."""
    if source.mesh is not target.mesh or source.value_shape != target.value_shape:
        return False
    element = source.ufl_element()
    lagrange = is_nodal(source) and not element.discontinuous
    return lagrange and element.degree != target.ufl_element().degree


def varies(field: Field) -> bool:
    """Whether a field can depend on `x`."""
    return callable(_unwrapped(field))


def as_field_list(fields: Any) -> list[Field]:
    """A list of fields, from an iterable of them or from a single one."""
    return list(fields) if isinstance(fields, Iterable) and not varies(fields) else [fields]


def random_field(
    mean: float = 0.0, amplitude: float = 1.0, *, seed: int = 0, components: int = 1
) -> Callable[[Array], Array]:
    """A field with independent values, uniform within `mean ± amplitude`.

    A value depends only on the seed and the point, so not on the number of ranks.
    """
    mean, amplitude = finite("mean", mean), finite("amplitude", amplitude)
    seeds = np.random.SeedSequence(integer("seed", seed, least=0))
    streams = seeds.generate_state(integer("components", components), np.uint64)[:, None]

    def field(x: Array) -> Array:
        # Rounding errors at the origin are measured against the size of the other points.
        sizes = np.abs(x).max(axis=0)
        x = np.where(sizes < _AT_THE_ORIGIN * sizes.max(initial=0.0), 0.0, x)
        # Two ranks may disagree on a point's last bits. The odd factor and offset keep the round
        # coordinates of structured meshes away from where rounding would notice that.
        exponent = np.frexp(np.abs(x).max(axis=0) * 1.2345678)[1]
        lattice = np.floor(np.ldexp(x, 26 - exponent) + 0.3183099).astype(np.int64)
        state = streams
        for word in (exponent.astype(np.int64), *lattice):
            state = _scramble(state + np.ascontiguousarray(word).view(np.uint64))
        values = mean + amplitude * ((state >> np.uint64(11)) * 2.0**-52 - 1)
        return values[0] if components == 1 else values

    return field


def _scramble(state: Array) -> Array:
    """SplitMix64 (Steele, Lea and Flood, "Fast splittable pseudorandom number generators")."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state ^ (state >> np.uint64(31))


def unwrapped(field: Field) -> Field:
    """The series that a result or function stands for, or else its function. Collective."""
    field = _unwrapped(field)
    return (series_of(field) or field) if isinstance(field, fem.Function) else field


def _unwrapped(field: Field) -> Field:
    field = getattr(field, "saddle", field)
    if isinstance(field, fem.Constant):
        return field.value
    return getattr(field, "series", None) or getattr(field, "u", field)


def _constant(field: Field, name: str) -> Array:
    values = _real_array(field, name)
    if values.ndim > 1:
        raise ValueError(f"{name} has shape {values.shape}; give one number a component.")
    return values.reshape(-1, 1) if values.ndim else values


def _real_array(values: Any, name: str) -> Array:
    if isinstance(values, list | tuple) and values:
        try:
            values = np.broadcast_arrays(*values)
        except ValueError:
            raise ValueError(f"The components of {name} differ in shape.") from None
    array = np.asarray(values)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex; give its real and imaginary parts as two components.")
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must be a number, a NumPy callable of x, a Function or a result; "
            f"it gave {type(values).__name__}."
        )
    return array.astype(float)


def _checked(values: Array, components: int, count: int, name: str, infinity: float = 0.0) -> Array:
    allowed = [(), (components, count), (components, 1), (count,) if components == 1 else ()]
    if values.shape not in allowed:
        raise ValueError(
            f"{name} has the wrong shape: {values.shape} at {count} points, for a problem with "
            f"{components} component(s). Give shape (n,) for a scalar, else (components, n)."
        )
    if not (np.isfinite(values) | (values == infinity)).all():
        raise ValueError(f"{name} contains NaN or infinite values; make it finite at every node.")
    return np.broadcast_to(values, (components, count))
