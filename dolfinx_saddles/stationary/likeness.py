"""Whether two states are the same point of a landscape, up to translation."""

from functools import reduce

import numpy as np
from dolfinx.mesh import compute_midpoints

from ..discretization.protocol import Discretization
from ..energy.problem import Problem
from ..geometry.cells import bounding_box
from ..geometry.series import along_axes
from ..support.parallel import Array, total

# Fourier modes each way along a periodic axis, and polynomials along any other.
_WAVES = {1: 24, 2: 10, 3: 5}
# As shares of a point's size: a search this near will end there; a root this near is the point;
# and so is a translate this near, which the mesh shifts only with its discretization error.
_ARRIVED, _SAME, _TRANSLATE = 0.02, 1e-4, 0.05
# The best translation is sought all over, and then twice within these shares of the period.
_CLOSER, _AROUND = (0.02, 0.002), np.linspace(-1, 1, 21)
# The mean is the same for many states, so this share of it is no part of their size.
_DISCOUNTED = 0.99
# A facet within this share of the box from one of its walls lies on it.
_ON_A_WALL = 1e-8


class Likeness:
    """Compares states of one mesh. Everything here is collective.

    On a periodic domain it compares their low Fourier coefficients, in which a translation is a
    change of phases, so it need not be one that maps the mesh to itself.

    Attributes:
        translates: Whether it does.
    """

    def __init__(self, space: Discretization) -> None:
        self._space, problem = space, space.problem
        density = problem.terms.density
        varying = density.varies_along()
        if problem.periodic and not _has_plain_walls(problem):
            varying = {0, 1, 2}
        self._axes = [axis for axis in problem.periodic if axis not in varying]
        self.translates = bool(self._axes)
        if not self._axes:
            return
        dim = problem.mesh.topology.dim
        self._samples = space.samples(fine=True)
        x = self._samples.inputs[density.x].reshape(3, -1)
        low, high = space.corners
        self._waves = np.arange(-_WAVES[dim], _WAVES[dim] + 1)
        grids = [np.linspace(-0.5, 0.5, 4 * len(self._waves)), *np.outer(_CLOSER, _AROUND)]
        self._shifts = [np.exp(2j * np.pi * np.outer(self._waves, grid)) for grid in grids]
        # Real tables make a signature four times as quick; `_mixings` give the complex one.
        self._tables, self._mixings = [], []
        half, sizes = np.arange(_WAVES[dim] + 1), np.abs(self._waves)[:, None]
        for axis in range(dim):
            unit = (x[axis] - low[axis]) / (high - low)[axis]
            # The points of a spectral grid are a product, so one line of them is enough.
            unit = unit if space.modes is None else np.unique(unit)
            if axis in self._axes:
                phases = np.outer(2 * np.pi * half, unit)
                self._tables.append(np.vstack([np.cos(phases), np.sin(phases[1:])]))
                sines = -1j * np.sign(self._waves)[:, None] * (sizes == half[1:])
                self._mixings.append(np.hstack([sizes == half, sines]))
            else:
                self._tables.append(np.cos(np.outer(np.pi * half, unit)))
                self._mixings.append(1.0 * (sizes == half))

    def signature(self, x: Array) -> Array:
        """What `same` compares."""
        if not self._axes:
            return np.array([x, self._space.metric.matrix @ x])
        values, (*others, last) = self._samples.values(x) * self._samples.volumes, self._tables
        if self._space.modes is not None:
            return along_axes(self._mixings, along_axes(self._tables, values))
        local = values.reshape(len(values), -1)
        for table in others:
            local = local[..., None, :] * table
        return along_axes(self._mixings, total(self._space.comm, local @ last.T))

    def close(self, x: Array, root: Array, share: float = _ARRIVED) -> bool:
        """Whether a state lies within this share of a root's size from it."""
        return self._space.metric.norm(x - root) <= share * self._space.metric.norm(root)

    def same(self, a: Array, b: Array) -> bool:
        """Whether the signatures of two critical points are those of one."""
        return self.near(a, b, _TRANSLATE if self._axes else _SAME)

    def near(self, a: Array, b: Array, share: float) -> bool:
        """Whether those of two states differ by no more than this share."""
        return self.near_any(a, b[None], share)

    def near_any(self, a: Array, others: Array, share: float) -> bool:
        """The same for any of a stack of signatures."""
        if not self._axes:
            squares = [np.einsum("ki,ki->k", c[:, 0], c[:, 1]) for c in (others - a, others)]
            gaps, sizes = total(self._space.comm, np.array(squares))
            return bool(np.any(gaps <= share**2 * sizes))
        moduli = np.abs(np.concatenate([a[None], others])).reshape(1 + len(others), len(a), -1)
        squares = np.einsum("kci,kci->k", moduli, moduli)
        sizes = squares - _DISCOUNTED * np.sum(moduli[..., moduli.shape[-1] // 2] ** 2, axis=1)
        allowed = share**2 * np.maximum(sizes[0], sizes[1:])
        # No translation changes the moduli, so they rule most out.
        gaps = np.sum((moduli[1:] - moduli[0]) ** 2, axis=(1, 2))
        needed = (squares[0] + squares[1:] - allowed) / 2
        return any(self._overlap(a, others[k], needed[k]) for k in np.flatnonzero(gaps <= allowed))

    def _overlap(self, a: Array, b: Array, needed: float) -> bool:
        """Whether some translation gives them this inner product."""
        fixed = [0, *(1 + axis for axis in range(len(self._tables)) if axis not in self._axes)]
        cross = np.sum(a * b.conj(), axis=tuple(fixed))

        # Each round searches a finer grid around the best shift of the last.
        for phases in self._shifts:
            table = cross
            for _ in self._axes:
                table = table.transpose(*range(1, table.ndim), 0) @ phases
            if table.real.max() >= needed:
                return True
            best = np.unravel_index(np.argmax(table.real), table.shape)
            cross = cross * reduce(np.multiply.outer, phases.T[list(best)])
        return False


def _has_plain_walls(problem: Problem) -> bool:
    """Whether the boundary is just the walls of a box, each with one condition all over."""
    mesh, boundary, comm = problem.mesh, problem.terms.boundary, problem.terms.comm
    if any(datum.varies for _, datum in boundary.pieces):
        return False
    dim, (low, high) = mesh.topology.dim, bounding_box(mesh)
    pieces = [*(facets for facets, _ in boundary.pieces), *boundary.surfaces]
    facets = np.unique(np.concatenate([boundary.no_flux, *pieces])).astype(np.int32)
    x = (compute_midpoints(mesh, dim - 1, facets) - low)[:, :dim] / (high - low)[:dim]
    walls = np.vstack([x.T < _ON_A_WALL, x.T > 1 - _ON_A_WALL])
    counts = np.array([(walls & np.isin(facets, f)).sum(axis=1) for f in (facets, *pieces)])
    whole, *covered = total(comm, counts)
    plain = all(((count == 0) | (count == whole)).all() for count in covered)
    return plain and whole.sum() == total(comm, len(facets))
