"""The tangent moduli ∂²F/∂∇u² of a potential with gradient terms, as a positive quadratic form.

They take the place of the diffusion in the metric, the energy norm and the SAV splitting. On each
cell they are averaged, and their eigenvalues made positive. So they keep the soft modes of an
elastic body, which a multiple of the Laplacian would not.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import basix.ufl
import numpy as np
from dolfinx import fem

from ...algebra.scalar import sign_changes
from ...energy.fourth_order import bending_components
from ...geometry.cells import diameter, owned_cells
from ...geometry.functions import new_function, shared_space
from ...support.parallel import Array, dot, largest, total
from ..ellipticity import meets_legendre_hadamard
from . import forms
from .integrals import ElementIntegrals
from .layout import Assembled

# Moduli below this come only from the regularisation of |∇u| at zero.
_DEGENERATE = 1e-45
# The binary exponents of the amplitudes at which a degenerate potential is probed.
_EXPONENTS = range(-60, 61, 4)


@dataclass(frozen=True)
class ModuliOptions:
    """The tuning constants of the moduli, and of the ramp that regularises them.

    Attributes:
        mixing: If the moduli depend on the state, this fraction of their mean is mixed into each
            cell, where the state's gradient may vanish although the solution's does not.
        softest: The least ratio of two eigenvalues of the mean, so that the form is definite.
        singular: Moduli are singular if the metric's ramp changes them by over this factor.
        metric_ramp: The height of that ramp, relative to the state's oscillation.
        least_oscillation: This fraction of max |u - origin| is added to the oscillation.
        rounding: This fraction of max |u| is added to a ramp, so that rounding does not remove it.
        contrast: The `contrast` of `ramp_height` for a Hessian.
        metric_contrast: That for the metric.
        growth: A ramp is raised by this factor at a time,
        reduction: as long as that lowers the largest modulus to this fraction.
    """

    mixing: float = 0.1
    softest: float = 1e-6
    singular: float = 10.0
    metric_ramp: float = 1e-2
    least_oscillation: float = 1e-3
    rounding: float = 1e-14
    contrast: float = 1e7
    metric_contrast: float = 10.0
    growth: float = 100.0
    reduction: float = 0.7


OPTIONS = ModuliOptions()


class Moduli(NamedTuple):
    """A positive matrix of the entries of ∇u: on each owned cell, and its mean over the domain."""

    cells: Array
    mean: Array

    def by_component(self, components: int) -> Array:
        """The equivalent scalar diffusion of each component, on average over the domain."""
        return np.diag(self.mean).reshape(components, -1).mean(axis=1)

    def softest(self, components: int) -> Array:
        """The equivalent diffusion of each cell and component, as a harmonic mean."""
        size = len(self.mean) // components
        distinct = self.cells[:1] if (self.cells == self.cells[:1]).all() else self.cells
        blocks = np.einsum("ciaib->ciab", distinct.reshape(-1, *(components, size) * 2))
        values = np.maximum(np.linalg.eigvalsh(blocks), _DEGENERATE**2)
        return np.broadcast_to(1 / (1 / values).mean(axis=2), (len(self.cells), components))


def moduli_at(
    integrals: ElementIntegrals, states: Sequence[Array], probe: Callable[[], Array]
) -> Moduli:
    """The moduli averaged over states; if they vanish there, at a multiple of `probe()`."""
    cells = sum(_bounded(integrals, x, probe) for x in states) / len(states)
    is_highest = not integrals.terms.density.is_fourth_order
    if is_highest and not largest(integrals.comm, np.abs(cells)) > _DEGENERATE:
        balanced = _balanced(integrals, states[0], v := probe())
        cells = _absolute(integrals, states[0] + v if balanced is None else balanced)
    mean = total(integrals.comm, np.tensordot(integrals.cell_volumes, cells, 1)) / integrals.volume
    values, axes = np.linalg.eigh(mean)
    if is_highest and not values[-1] > 0 and not integrals.terms.diffusions.all():
        raise ValueError("With diffusion=0 the potential must be more than linear in the gradient.")
    lacking = axes * np.maximum(OPTIONS.softest * values[-1] - values, 0.0) @ axes.T
    mixed = 0.0 if integrals.terms.density.has_fixed_moduli else OPTIONS.mixing
    return Moduli((cells + mixed * mean) / (1 + mixed) + lacking, mean + lacking)


def ramp_height(
    integrals: ElementIntegrals, x: Array, fraction: float, contrast: float = OPTIONS.contrast
) -> float:
    """The height of the ramp: a linear function that is added to u where its Hessian is taken.

    It is zero except for densities such as |∇u|^p, whose second derivative is infinite at ∇u = 0 if
    p < 2. The ramp bounds it there, and changes u by less than its error.

    Args:
        fraction: The height relative to the state's oscillation.
        contrast: Without Dirichlet data, the height grows until the moduli exceed the stiffness of
            a constant by at most this factor. Otherwise their rounding would hide that stiffness.
    """
    if not integrals.terms.density.has_gradient_roots:
        return 0.0
    comm, mesh = integrals.comm, integrals.problem.mesh
    peak, top = (largest(comm, np.abs(values)) for values in (x, integrals.space.dofs(x)))
    oscillation = integrals.space.oscillations(x).max() + OPTIONS.least_oscillation * peak
    ramp = fraction * oscillation + OPTIONS.rounding * top
    if all(integrals.space.fixed_components):
        return float(ramp)
    size = diameter(mesh)
    curvature = mean_curvature(integrals, x) + abs(integrals.terms.least_reaction)
    limit = contrast * (curvature * size + surface_curvature(integrals, x)) * size

    def stiffest(ramp: float) -> float:
        return largest(comm, np.abs(_means(integrals, x, 0.0, ramp)))

    present = stiffest(ramp)
    while 0 < limit < present:
        higher = OPTIONS.growth * max(ramp, _DEGENERATE * size)
        if (lower := stiffest(higher)) > OPTIONS.reduction * present:
            break
        ramp, present = higher, lower
    return float(ramp)


def mean_curvature(integrals: ElementIntegrals, x: Array) -> float:
    """The mean of |∂²F/∂u²| at a state."""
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
    """∫ ∇v · moduli ∇w, plus multiples of the quadratic part and of two L² products.

    Args:
        moduli: One matrix, or one for each cell.
        surface: The weight of the L² product on the facets with a surface term.
        centred: Whether the form takes u - origin of a state, and not u itself.
    """
    tensor = moduli_function(integrals, moduli)
    spaces = [integrals.problem.function_space] * 2
    weights = {"quadratic": quadratic, "mass": mass, "surface": surface}
    form = integrals.bound(forms.stiffness, *spaces, moduli=tensor, **weights)
    lift = integrals.space.lift if centred else integrals.space.zero_state
    return integrals.layout.assemble(form(), lift)


def moduli_function(integrals: ElementIntegrals, moduli: Array) -> fem.Function:
    """One matrix of moduli, or one for each owned cell, as a function."""
    tensor = new_function(_tensors(integrals))
    places = tensor.function_space.dofmap.list[: owned_cells(integrals.problem.mesh), 0]
    size = moduli.shape[-1]
    tensor.x.array.reshape(-1, size, size)[places] = moduli
    return tensor


def surface_curvature(integrals: ElementIntegrals, x: Array) -> float:
    """The mean of |S''(u)| over the facets with a surface term S."""
    if not integrals.terms.density.surfaces:
        return 0.0
    form = integrals.form(forms.surface_curvature, 0, x, weights=np.zeros(2))
    summed, area = (total(integrals.comm, fem.assemble_scalar(form(weights=w))) for w in np.eye(2))
    return float(summed / area) if math.isfinite(summed) else 0.0


def is_elliptic(integrals: ElementIntegrals, x: Array) -> bool:
    """Whether the Legendre-Hadamard condition holds on every cell."""
    cells, dim = _means(integrals, x, diffusion=1.0), integrals.problem.mesh.geometry.dim
    # Second derivatives keep short waves stable, whatever the first ones do.
    kept = ~np.isin(np.arange(cells.shape[1]) // dim, bending_components(integrals.terms.density))
    return meets_legendre_hadamard(integrals.comm, cells * np.outer(kept, kept), dim)


def gradient_size(integrals: ElementIntegrals) -> int:
    """The number of entries of ∇u."""
    return int(integrals.problem.components * integrals.problem.mesh.geometry.dim)


def _tensors(integrals: ElementIntegrals) -> fem.FunctionSpace:
    mesh, size = integrals.problem.mesh, gradient_size(integrals)
    return shared_space(mesh, basix.ufl.element("DG", mesh.basix_cell(), 0, shape=(size, size)))


def _means(integrals: ElementIntegrals, x: Array, diffusion: float, ramp: float = 0.0) -> Array:
    """The mean moduli of each owned cell, plus a multiple of the diffusion."""
    space, size, volumes = _tensors(integrals), gradient_size(integrals), integrals.cell_volumes
    integrals.set_state(x, ramp)
    sums = integrals.bound(forms.moduli, space, diffusion=diffusion).vector()
    cells = sums.reshape(-1, size, size)[space.dofmap.list[: len(volumes), 0]]
    cells /= volumes[:, None, None]
    return np.where(np.isfinite(cells), cells, 0.0)


def _bounded(integrals: ElementIntegrals, x: Array, probe: Callable[[], Array]) -> Array:
    """The positive moduli at a state; where ∇u = 0 makes them singular, those with a ramp."""
    cells = _absolute(integrals, x)
    if not integrals.terms.density.has_gradient_roots:
        return cells
    varying = x if integrals.space.oscillations(x).any() else _balanced(integrals, x, probe())
    varying = x if varying is None else varying
    ramp = ramp_height(integrals, varying, OPTIONS.metric_ramp, OPTIONS.metric_contrast)
    typical = _absolute(integrals, varying, ramp)
    own, other = (np.trace(each, axis1=1, axis2=2) for each in (cells, typical))
    unlike = (own > OPTIONS.singular * other) | (OPTIONS.singular * own < other)
    return np.where((unlike & (other > 0))[:, None, None], typical, cells)


def _absolute(integrals: ElementIntegrals, x: Array, ramp: float = 0.0) -> Array:
    cells = _means(integrals, x, 0.0, ramp)
    # Most energies have constant moduli, and then one cell does for all.
    uniform = len(cells) and np.ptp(cells, axis=0).max() <= OPTIONS.softest * np.abs(cells[0]).max()
    values, axes = np.linalg.eigh(cells[:1] if uniform else cells)
    return np.broadcast_to(axes * np.abs(values)[:, None] @ axes.swapaxes(1, 2), cells.shape)


def _balanced(integrals: ElementIntegrals, x: Array, v: Array) -> Array | None:
    """The first critical point of the energy along ±v from `x`, if there is one."""

    def slope(sign: int, exponent: float) -> float:
        moved = x + sign * 2.0**exponent * v
        gradient = integrals.quadratic.of(moved) + integrals.potential_gradient(moved)
        return float(dot(integrals.comm, gradient, v))

    for sign in (1, -1):
        for change in sign_changes(partial(slope, sign), _EXPONENTS):
            return x + sign * 2.0 ** change.root(2e-12) * v
    return None
