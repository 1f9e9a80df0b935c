"""The distance of two states modulo the translations that are symmetries of the problem."""

from functools import reduce

import numpy as np

from ..core.symmetry import Distance
from ..energy.space import SampledSpace
from ..geometry.series import along_axes
from ..support.parallel import Array, total

# Fourier modes each way along a periodic axis, and cosines along any other.
_WAVES = {1: 24, 2: 10, 3: 5}
# The best translation is sought over the whole period, and then within these fractions of it.
_SEARCH_RADII = (0.02, 0.002)


class DistanceModuloTranslations(Distance):
    """Compares the low Fourier coefficients of states. Everything here is collective.

    A translation changes only their phases, so it need not be one that maps the mesh to itself.

    Args:
        axes: The periodic axes along which translations are symmetries.
    """

    translates = True

    def __init__(self, space: SampledSpace, axes: tuple[int, ...]) -> None:
        self._space, self._axes, problem = space, axes, space.problem
        dim = problem.mesh.topology.dim
        self._samples = space.samples(fine=True)
        x = self._samples.inputs[problem.terms.density.x].reshape(3, -1)
        low, high = space.corners
        self._waves = np.arange(-_WAVES[dim], _WAVES[dim] + 1)
        local = np.linspace(-1, 1, 21)
        grids = [np.linspace(-0.5, 0.5, 4 * len(self._waves)), *np.outer(_SEARCH_RADII, local)]
        self._shifts = [np.exp(2j * np.pi * np.outer(self._waves, grid)) for grid in grids]
        # Real tables make a signature four times as quick; `_to_complex` gives the complex one.
        self._tables, self._to_complex = [], []
        half, sizes = np.arange(_WAVES[dim] + 1), np.abs(self._waves)[:, None]
        for axis in range(dim):
            unit = (x[axis] - low[axis]) / (high - low)[axis]
            # The points of a spectral grid are a product, so one line of them is enough.
            unit = np.unique(unit) if self._samples.tensor_grid else unit
            if axis in self._axes:
                phases = np.outer(2 * np.pi * half, unit)
                self._tables.append(np.vstack([np.cos(phases), np.sin(phases[1:])]))
                sines = -1j * np.sign(self._waves)[:, None] * (sizes == half[1:])
                self._to_complex.append(np.hstack([sizes == half, sines]))
            else:
                self._tables.append(np.cos(np.outer(np.pi * half, unit)))
                self._to_complex.append(1.0 * (sizes == half))

    def signature(self, x: Array) -> Array:
        values, (*others, last) = self._samples.values(x), self._tables
        values = (values.T - self._space.origin).T * self._samples.volumes
        if self._samples.tensor_grid:
            return along_axes(self._to_complex, along_axes(self._tables, values))
        local = values.reshape(len(values), -1)
        for table in others:
            local = local[..., None, :] * table
        return along_axes(self._to_complex, total(self._space.comm, local @ last.T))

    def near_any(self, a: Array, others: Array, fraction: float) -> bool:
        moduli = np.abs(np.concatenate([a[None], others])).reshape(1 + len(others), len(a), -1)
        squares = np.einsum("kci,kci->k", moduli, moduli)
        # The mean is the same for many states, so it is no part of their size.
        sizes = squares - np.sum(moduli[..., moduli.shape[-1] // 2] ** 2, axis=1)
        allowed = fraction**2 * np.maximum(sizes[0], sizes[1:])
        # No translation changes the moduli, so they rule most out.
        gaps = np.sum((moduli[1:] - moduli[0]) ** 2, axis=(1, 2))
        needed = (squares[0] + squares[1:] - allowed) / 2
        candidates = np.flatnonzero(gaps <= allowed)
        return any(self._correlates(a, others[k], needed[k]) for k in candidates)

    def _correlates(self, a: Array, b: Array, needed: float) -> bool:
        """Whether the cross-correlation of two signatures reaches `needed` at some shift."""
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
