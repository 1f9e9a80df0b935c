"""The energy norm and the amplitude of a series."""

from functools import cached_property

import numpy as np

from ...support.parallel import Array
from ..scales import Scales
from .basis import DiagonalForm
from .integrals import GridIntegrals


class SeriesScales(Scales[GridIntegrals]):
    """Scales whose principal part has the mean moduli of the potential's derivatives."""

    @cached_property
    def principal(self) -> DiagonalForm:
        basis = self._integrals.basis
        is_same = basis.principal is basis.eigenvalues
        return self._integrals.centred if is_same else basis.principal_form()

    @cached_property
    def stiffnesses(self) -> tuple[Array, Array | float]:
        symbol = self._integrals.basis.symbols.principal
        return symbol.along_axes(1).min(axis=1), symbol.along_axes(2).min(axis=1)

    def _direction(self) -> Array:
        basis = self._integrals.basis
        if basis.splitting.remainder is None:
            return self.uniform()
        # A constant has no gradient, and its projection on a basis with fixed ends a huge one.
        waves = np.zeros(basis.shape)
        lowest = np.indices(basis.shape[1:]).sum(axis=0) < (1 if self._integrals.pinned else 2)
        waves[:, lowest] = np.linspace(1, 0.5, len(waves))[:, None]
        return waves.ravel() / self._space.max_norm(waves.ravel())
