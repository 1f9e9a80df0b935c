"""The stiffness that a potential with gradient terms has, as a positive quadratic form.

It stands in for the diffusion in the metric, the energy norm and the SAV split. On each cell it is
the mean second derivative of the potential by ∇u, with its eigenvalues made positive. So it keeps
the soft modes of an elastic body, which a multiple of the Laplacian would not.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import basix.ufl
import numpy as np
from dolfinx import fem

from ...algebra.scalar import sign_changes
from ...geometry.cells import diameter, owned_cells, quadrature
from ...geometry.functions import new_function, shared_space
from ...support.parallel import Array, anywhere, dot, largest, total
from . import forms
from .integrals import ElementIntegrals
from .layout import Assembled

# If the moduli depend on the state, this share of the domain's mean is mixed into each cell, where
# the state's gradient may vanish although the solution's does not.
_MIXED = 0.1
# No direction is softer than this share of the stiffest, so that the form is an inner product.
_SOFTEST = 1e-6
# Moduli below this come only from what smooths a root of a vanishing gradient.
_DEGENERATE = 1e-45
# A potential that is degenerate at a state is probed at these binary exponents of an amplitude.
_EXPONENTS = range(-60, 61, 4)
# Moduli that a tilt of this size changes by over this factor are singular.
_TYPICAL_TILT, _SINGULAR = 1e-2, 10.0
# A tilt counts this fraction of a constant as its oscillation, and is at least this fraction of u.
_OF_A_CONSTANT, _VISIBLE = 1e-3, 1e-14
# The contrasts of `ramp_height`, for a Hessian and for the metric.
_CONTRAST, _TYPICAL_CONTRAST = 1e7, 10.0
# A tilt is raised by this factor, as long as that lowers the moduli to this fraction.
_RAISED, _SOFTENED = 100.0, 0.7
# So many directions of a wave miss only a narrow cone of unstable ones.
_WAVES = 32


class Moduli(NamedTuple):
    """A positive matrix of the entries of ∇u: on each owned cell, and its mean over the domain."""

    cells: Array
    mean: Array

    def by_component(self, components: int) -> Array:
        """For each component, the diffusion that it amounts to on average."""
        return np.diag(self.mean).reshape(components, -1).mean(axis=1)

    def softest(self, components: int) -> Array:
        """The same on each cell, as a harmonic mean: the softest direction decides an error."""
        size = len(self.mean) // components
        distinct = self.cells[:1] if (self.cells == self.cells[:1]).all() else self.cells
        blocks = np.einsum("ciaib->ciab", distinct.reshape(-1, *(components, size) * 2))
        values = np.maximum(np.linalg.eigvalsh(blocks), _DEGENERATE**2)
        return np.broadcast_to(1 / (1 / values).mean(axis=2), (len(self.cells), components))


def moduli_at(
    integrals: ElementIntegrals, states: Sequence[Array], probe: Callable[[], Array]
) -> Moduli:
    """Their mean at some states; if they vanish there, at a multiple of the variation `probe()`."""
    volumes = quadrature(integrals.problem.mesh, 1)[1].sum(axis=1)
    cells = sum(_bounded(integrals, x, volumes, probe) for x in states) / len(states)
    if not largest(integrals.comm, np.abs(cells)) > _DEGENERATE:
        balanced = _balanced(integrals, states[0], v := probe())
        cells = _absolute(integrals, states[0] + v if balanced is None else balanced, volumes)
    mean = total(integrals.comm, np.tensordot(volumes, cells, 1)) / integrals.volume
    values, axes = np.linalg.eigh(mean)
    if not values[-1] > 0 and not integrals.terms.diffusions.all():
        raise ValueError("With diffusion=0 the potential must be more than linear in the gradient.")
    lacking = axes * np.maximum(_SOFTEST * values[-1] - values, 0.0) @ axes.T
    mixed = 0.0 if integrals.terms.density.has_fixed_moduli else _MIXED
    return Moduli((cells + mixed * mean) / (1 + mixed) + lacking, mean + lacking)


def ramp_height(
    integrals: ElementIntegrals, x: Array, fraction: float, contrast: float = _CONTRAST
) -> float:
    """The height of the linear function that is added to a state where its Hessian is taken.

    It is zero but for a density such as |∇u|^p, whose second derivative is infinite on a plateau if
    p < 2. A tilt makes that a secant over the errors that do not matter.

    Args:
        fraction: The height relative to the state's oscillation.
        contrast: Without Dirichlet data, the height grows until the moduli exceed the stiffness of
            a constant by no more than this factor; else their rounding would hide that stiffness.
    """
    if not integrals.terms.density.has_gradient_roots:
        return 0.0
    comm, mesh = integrals.comm, integrals.problem.mesh
    peak, top = (largest(comm, np.abs(values)) for values in (x, integrals.space.dofs(x)))
    ramp = (
        fraction * (integrals.space.oscillations(x).max() + _OF_A_CONSTANT * peak) + _VISIBLE * top
    )
    if all(integrals.space.fixed_components):
        return float(ramp)
    size, volumes = diameter(mesh), quadrature(mesh, 1)[1].sum(axis=1)
    curvature = mean_curvature(integrals, x) + abs(integrals.terms.least_reaction)
    limit = contrast * (curvature * size + surface_curvature(integrals, x)) * size

    def stiffest(ramp: float) -> float:
        return largest(comm, np.abs(_means(integrals, x, volumes, 0.0, ramp)))

    present = stiffest(ramp)
    while 0 < limit < present:
        higher = _RAISED * max(ramp, _DEGENERATE * size)
        if (lower := stiffest(higher)) > _SOFTENED * present:
            break
        ramp, present = higher, lower
    return float(ramp)


def mean_curvature(integrals: ElementIntegrals, x: Array) -> float:
    """The mean size of F'' at a state."""
    summed = total(integrals.comm, np.abs(integrals.pointwise_hessian(x).diagonal()).sum())
    return summed and summed / total(integrals.comm, integrals.mass.diagonal().sum())


def stiffness(
    integrals: ElementIntegrals,
    moduli: Array,
    *,
    quadratic: float = 0.0,
    mass: float = 0.0,
    surface: float = 0.0,
    centred: bool = True,
) -> Assembled:
    """The form of these moduli, one matrix or one a cell, plus multiples of the quadratic part and
    of the L² products in the domain and on the facets with a surface term. Of a state it takes
    u - origin if `centred`, and else u itself.
    """
    tensor = new_function(_tensors(integrals))
    places = tensor.function_space.dofmap.list[: owned_cells(integrals.problem.mesh), 0]
    size = moduli.shape[-1]
    tensor.x.array.reshape(-1, size, size)[places] = moduli
    spaces = [integrals.problem.function_space] * 2
    form = integrals.bound(
        forms.stiffness, *spaces, moduli=tensor, quadratic=quadratic, mass=mass, surface=surface
    )
    return integrals.layout.assemble(
        form(), integrals.space.lift if centred else integrals.space.zero_state
    )


def surface_curvature(integrals: ElementIntegrals, x: Array) -> float:
    """The mean size of the surface terms' second derivative."""
    if not integrals.terms.density.surfaces:
        return 0.0
    form = integrals.form(forms.surface_curvature, 0, x, weights=np.zeros(2))
    summed, area = (total(integrals.comm, fem.assemble_scalar(form(weights=w))) for w in np.eye(2))
    return float(summed / area) if math.isfinite(summed) else 0.0


def is_elliptic(integrals: ElementIntegrals, x: Array) -> bool:
    """Whether short waves raise the energy on every cell: Legendre and Hadamard's condition."""
    problem = integrals.problem
    cells = _means(integrals, x, quadrature(problem.mesh, 1)[1].sum(axis=1), diffusion=1.0)
    limit = -_SOFTEST * largest(integrals.comm, np.abs(cells))
    suspects = cells[np.linalg.eigvalsh(cells)[:, 0] < limit]
    suspects = suspects.reshape(-1, *(problem.components, problem.mesh.geometry.dim) * 2)
    waves = np.random.default_rng(0).standard_normal((_WAVES, problem.mesh.geometry.dim))
    acoustic = (np.einsum("ciajb,a,b->cij", suspects, k, k) / (k @ k) for k in waves)
    return not anywhere(
        integrals.comm, any((np.linalg.eigvalsh(a) < limit).any() for a in acoustic)
    )


def gradient_size(integrals: ElementIntegrals) -> int:
    """The number of entries of ∇u."""
    return int(integrals.problem.components * integrals.problem.mesh.geometry.dim)


def _tensors(integrals: ElementIntegrals) -> fem.FunctionSpace:
    mesh, size = integrals.problem.mesh, gradient_size(integrals)
    return shared_space(mesh, basix.ufl.element("DG", mesh.basix_cell(), 0, shape=(size, size)))


def _means(
    integrals: ElementIntegrals, x: Array, volumes: Array, diffusion: float, ramp: float = 0.0
) -> Array:
    space, size = _tensors(integrals), gradient_size(integrals)
    integrals.set_state(x, ramp)
    sums = (
        integrals.bound(forms.moduli, space, diffusion=diffusion).vector().reshape(-1, size, size)
    )
    cells = sums[space.dofmap.list[: len(volumes), 0]] / volumes[:, None, None]
    return np.where(np.isfinite(cells), cells, 0.0)


def _bounded(
    integrals: ElementIntegrals, x: Array, volumes: Array, probe: Callable[[], Array]
) -> Array:
    """The moduli at a state; where ∇u = 0 makes them singular, those at a typical gradient."""
    cells = _absolute(integrals, x, volumes)
    if not integrals.terms.density.has_gradient_roots:
        return cells
    varying = x if integrals.space.oscillations(x).any() else _balanced(integrals, x, probe())
    varying = x if varying is None else varying
    ramp = ramp_height(integrals, varying, _TYPICAL_TILT, _TYPICAL_CONTRAST)
    typical = _absolute(integrals, varying, volumes, ramp)
    own, other = (np.trace(each, axis1=1, axis2=2) for each in (cells, typical))
    unlike = (own > _SINGULAR * other) | (_SINGULAR * own < other)
    return np.where((unlike & (other > 0))[:, None, None], typical, cells)


def _absolute(integrals: ElementIntegrals, x: Array, volumes: Array, ramp: float = 0.0) -> Array:
    cells = _means(integrals, x, volumes, 0.0, ramp)
    # Most energies have constant moduli, and then one cell does for all.
    uniform = len(cells) and np.ptp(cells, axis=0).max() <= _SOFTEST * np.abs(cells[0]).max()
    values, axes = np.linalg.eigh(cells[:1] if uniform else cells)
    return np.broadcast_to(axes * np.abs(values)[:, None] @ axes.swapaxes(1, 2), cells.shape)


def _balanced(integrals: ElementIntegrals, x: Array, v: Array) -> Array | None:
    """The state along `v` at which the energy first turns, which has the size of a solution."""

    def slope(sign: int, exponent: float) -> float:
        moved = x + sign * 2.0**exponent * v
        return float(
            dot(
                integrals.comm,
                integrals.quadratic.of(moved) + integrals.potential_gradient(moved),
                v,
            )
        )

    for sign in (1, -1):
        for change in sign_changes(partial(slope, sign), _EXPONENTS):
            return x + sign * 2.0 ** change.root(2e-12) * v
    return None
