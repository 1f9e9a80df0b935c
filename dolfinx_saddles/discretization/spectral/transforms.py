"""Between coefficients and values along one axis: by a matrix while that is small, else by FFT."""

import math
import os
from functools import cache
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
import scipy.fft

from ...geometry.series import COSINE, LEGENDRE, along
from ...support.parallel import Array
from .axes import Axis

# Up to so many points a product with a matrix is quicker than a fast transform.
_DENSE = 110
# Threads pay from so many values on.
_THREADED = 2**16


class Transform(Protocol):
    """The maps between coefficients and values along an axis, counted from an array's end.

    Attributes:
        scale: The factor by which to multiply `synthesise`, and to divide `analyse`.
    """

    scale: float

    def synthesise(self, coefficients: Array, axis: int) -> Array:
        """The values at the points; the coefficients may be overwritten."""

    def analyse(self, values: Array, axis: int) -> Array:
        """The L² products of a function with the basis, from its values."""


def transform_of(axis: Axis, points: Array, weights: Array) -> Transform:
    """The transform for one of an axis's quadrature rules."""
    if axis.kind == LEGENDRE or len(points) <= _DENSE:
        values = axis.values(points)
        return Matrices(values, values.T * weights)
    return (_Cosines if axis.kind == COSINE else _Waves)(axis.size, len(points))


class Matrices:
    """A `Transform` by dense matrices."""

    scale = 1.0

    def __init__(self, synthesis: Array, analysis: Array) -> None:
        self._synthesis, self._analysis = synthesis, np.ascontiguousarray(analysis)

    def synthesise(self, coefficients: Array, axis: int) -> Array:
        return along(self._synthesis, coefficients, axis)

    def analyse(self, values: Array, axis: int) -> Array:
        return along(self._analysis, values, axis)


class _Cosines:
    def __init__(self, size: int, points: int) -> None:
        self._size, self._points, self.scale = size, points, math.sqrt(points)

    def synthesise(self, coefficients: Array, axis: int) -> Array:
        padded = coefficients
        if self._size < self._points:
            # SciPy would pad a copy, and transform that into a further one.
            shape = list(coefficients.shape)
            shape[axis] = self._points
            padded = np.zeros(shape)
            padded[self._kept(axis)] = coefficients
        return scipy.fft.idct(padded, 2, None, axis, "ortho", True, _workers(padded))

    def analyse(self, values: Array, axis: int) -> Array:
        whole = scipy.fft.dct(values, 2, None, axis, "ortho", workers=_workers(values))
        return whole[self._kept(axis)]

    def _kept(self, axis: int) -> tuple[Any, ...]:
        return ..., slice(self._size), *[slice(None)] * (-1 - axis)


class _Waves:
    """A `Transform` by the real FFT; a frequency's two coefficients form one complex number."""

    scale = 1.0

    def __init__(self, size: int, points: int) -> None:
        self._size, self._points = size, points

    def synthesise(self, coefficients: Array, axis: int) -> Array:
        moved = coefficients.swapaxes(axis, -1)
        pairs = np.zeros((*moved.shape[:-1], self._points + 2))
        pairs[..., 0], pairs[..., 2 : self._size + 1] = moved[..., 0], moved[..., 1:] / math.sqrt(2)
        values = scipy.fft.irfft(pairs.view(complex), norm="forward", workers=_workers(pairs))
        return values.swapaxes(axis, -1)

    def analyse(self, values: Array, axis: int) -> Array:
        whole = scipy.fft.rfft(values.swapaxes(axis, -1), norm="forward", workers=_workers(values))
        pairs = np.ascontiguousarray(whole).view(float)
        coefficients = math.sqrt(2) * pairs[..., 1 : self._size + 1]
        coefficients[..., 0] = pairs[..., 0]
        return coefficients.swapaxes(axis, -1)


def _workers(array: Array) -> int:
    return max(_threads() if array.size >= _THREADED else 1, scipy.fft.get_workers())


@cache
def _threads() -> int:
    """The number of threads: OMP_NUM_THREADS, else all cores unless there are several ranks."""
    if (given := os.environ.get("OMP_NUM_THREADS", "")).isdigit():
        return max(int(given), 1)
    if MPI.COMM_WORLD.size > 1:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
