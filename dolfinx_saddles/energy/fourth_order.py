"""The conditions under which an energy with second derivatives is well posed. All is collective.

Its *bending moduli* are C = ∂²F/∂(∇∇u)². For ½ |∇∇u|² they are the identity, and for ½ (Δu)² they
have rank one.
"""

from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import basix
import numpy as np

from ..support.errors import UnsuitedError
from ..support.parallel import Array, anywhere, largest, ranks_of
from .arguments import Arguments
from .boundary import Boundary
from .density import Density
from .jets import Entry, jet_of, symmetric_matrices

# An eigenvalue of the moduli below this fraction of their diagonal is zero.
_ROUNDING = 1e-9


def second_derivatives(density: Density) -> list[Entry]:
    """The second derivatives that occur in the potential."""
    return list(jet_of(density).bending.variables) if density.is_fourth_order else []


def bending_components(density: Density) -> list[int]:
    """The components whose second derivatives occur in the potential."""
    return sorted({entry.component for entry in second_derivatives(density)})


def bending_moduli(density: Density, inputs: Mapping[Any, Any], points: tuple[int, ...]) -> Array:
    """C at each point, with shape (point, entry, entry), for all entries of those components."""
    values = jet_of(density).bending.hessian(inputs, points)
    matrices = symmetric_matrices(values, bending_entries(density), points)
    return np.moveaxis(matrices.reshape(*matrices.shape[:2], -1), 2, 0)


def bending_entries(density: Density) -> list[Entry]:
    """The rows of `bending_moduli`."""
    own = bending_components(density)
    return [e for e in jet_of(density).terminals if len(e.axes) == 2 and e.component in own]


def require_convex(comm: MPI.Intracomm, density: Density, moduli: Array) -> None:
    """Refuse bending moduli that are not semidefinite, or that vanish along an axis."""
    along_axes = [i for i, e in enumerate(bending_entries(density)) if e.axes[0] == e.axes[1]]
    diagonal = np.einsum("pii->pi", moduli)
    sizes = np.array([largest(comm, column) for column in diagonal.T])
    is_convex = bool(np.isfinite(sizes).all() and (sizes[along_axes] > 0).all())
    if is_convex:
        scale = np.where(sizes > 0, sizes, sizes.max()) ** -0.5
        distinct = moduli[:1] if (moduli == moduli[:1]).all() else moduli
        values = np.linalg.eigvalsh(scale[:, None] * distinct * scale)
        is_convex = not anywhere(comm, values < -_ROUNDING)
    if not is_convex:
        raise UnsuitedError(
            "The potential must be convex in the second derivatives of u, and strictly so along "
            "each axis, as (Δu)² and |∇∇u|² are; at this state it is not. Integrate a term such as "
            "u Δu by parts, and add a small multiple of |∇∇u|² to a degenerate one."
        )


def require_well_posed(
    arguments: Arguments,
    density: Density,
    boundary: Boundary,
    inputs: Callable[[Array], dict[Any, Any]],
) -> None:
    """Refuse boundary conditions that do not suit the order; `inputs` is `Terms.inputs`."""
    if not density.is_fourth_order:
        if arguments.normal_derivative is not None:
            raise ValueError(
                "normal_derivative needs a potential with second derivatives. Without them, a flux "
                "g through the boundary is the surface term lambda u, x, n: -g * u."
            )
        return
    if arguments.bounds or arguments.unit_length:
        raise ValueError(
            "A potential with second derivatives can have neither bounds nor unit_length. Write "
            "them as penalty terms."
        )
    mesh, comm = arguments.mesh, ranks_of(arguments.mesh)
    bends = np.isin(np.arange(density.components), bending_components(density))
    has_slope, has_value = (
        boundary.prescribed(boundary.slopes),
        boundary.prescribed(boundary.pieces),
    )
    if arguments.normal_derivative is not None and not anywhere(comm, has_slope):
        raise ValueError("normal_derivative has nowhere to act: all of the boundary is periodic.")
    if anywhere(comm, has_slope & ~bends):
        example = tuple(0 if own else None for own in bends)
        raise ValueError(
            "normal_derivative prescribes a component whose second derivatives are not in the "
            f"potential. Give None for it, as in normal_derivative={example}."
        )
    free = [c for c in np.flatnonzero(bends) if anywhere(comm, ~(has_slope | has_value)[:, c])]
    if free and mesh.topology.dim > 1:
        given = inputs(basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True))
        given |= jet_of(density).constant_state(np.zeros(density.components))
        moduli = bending_moduli(density, given, given[density.x].shape[1:])
        components = np.array([entry.component for entry in bending_entries(density)])
        for c in free:
            _require_complementing(comm, moduli[:, components == c][:, :, components == c])


def _require_complementing(comm: MPI.Intracomm, moduli: Array) -> None:
    """With moduli of rank one, the natural conditions are not complementing."""
    values = np.linalg.eigvalsh(np.nan_to_num(moduli))
    if anywhere(comm, (values[:, -1] > 0) & (np.abs(values[:, -2]) <= _ROUNDING * values[:, -1])):
        raise ValueError(
            "With Δu as the only second derivative, a free boundary is ill posed: infinitely many "
            "modes, such as all harmonic functions, cost no bending energy. Give "
            "normal_derivative=0 for no flux, or dirichlet, or periodic; for the free edge of a "
            "plate, use |∇∇u|²."
        )
