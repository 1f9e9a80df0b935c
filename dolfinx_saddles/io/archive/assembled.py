"""The part of a fingerprint that needs a mesh: gradient terms, surface terms and constraints.

Like the rest, it is part of the format. Everything here is collective.
"""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from ...algebra.petsc_options import PetscOptions
from ...discretization.elements import forms
from ...discretization.elements.functional import FiniteElements
from ...energy.problem import Problem
from ...support.parallel import Array, total

Sums = list[list[float]]


class Assembled:
    """Integrals at probes, each a multiple of the state plus one of some waves plus a constant."""

    def __init__(self, problem: Problem, u: fem.Function, waves: Callable[[Array], Array]) -> None:
        self._space = space = FiniteElements(
            problem, PetscOptions.read("fingerprint_"), constrained=False
        )
        self._state, self._waves = (
            space.space.to_vector(u, "u"),
            space.space.to_vector(waves, "a probe"),
        )

    def energy(self, share: float, swing: float, offset: float) -> list[float]:
        """The energy at one probe, and the size of its terms."""
        x = self._probe(share, swing, offset)
        return _summed(np.array([self._space.quadratic.square(x) / 2, self._space.potential(x)]))

    def surface(self, share: float, swing: float, offset: float) -> list[float]:
        """The same for the surface terms alone."""
        form = self._space.integrals.form(
            forms.surface_energy, 0, self._probe(share, swing, offset)
        )
        return _summed(np.array([total(self._space.comm, fem.assemble_scalar(form()))]))

    def constraints(self, share: float, swing: float, offset: float) -> Sums:
        """For each constraint by name, its integral and what that lacks of its value."""
        space, x = self._space, self._probe(share, swing, offset)
        values, rows = space.integrals.constraint_integrals(x)
        sizes = np.nan_to_num(total(space.comm, np.abs(rows) @ np.abs(x)))
        names = list(space.problem.constraints)
        sums = []
        for i in np.argsort(names):
            for terms in ([values[i]], [values[i], -space.problem.terms.targets(space.volume)[i]]):
                value, size = _summed(np.array(terms))
                sums.append([value, size + float(sizes[i])])
        return sums

    def _probe(self, share: float, swing: float, offset: float) -> Array:
        return share * self._state + swing * self._waves + offset


def _summed(terms: Array) -> list[float]:
    terms[~np.isfinite(terms)] = 0
    return [float(terms.sum()), float(np.abs(terms).sum())]
