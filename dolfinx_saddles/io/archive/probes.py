"""The part of a fingerprint that needs assembly: gradient terms, surface terms and constraints.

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

Probe = tuple[float, float, float]


class AssembledProbes:
    """Integrals at the probe states `weight` u + `amplitude` waves + `offset`.

    Each result is a pair: the integral, and the sum of the absolute values of its terms.
    """

    def __init__(self, problem: Problem, u: fem.Function, waves: Callable[[Array], Array]) -> None:
        options = PetscOptions.read("fingerprint_")
        discretization = FiniteElements(problem, options, constrained=False)
        self._discretization, self._state = discretization, discretization.space.to_vector(u, "u")
        self._waves = discretization.space.to_vector(waves, "a probe")

    def energy(self, probe: Probe) -> list[float]:
        """The energy at a probe."""
        discretization, x = self._discretization, self._vector(probe)
        terms = [
            discretization.quadratic.square(x) / 2,
            discretization.integrals.local_potential(x),
        ]
        return _summed(np.array(terms))

    def surface(self, probe: Probe) -> list[float]:
        """The surface energy at a probe."""
        form = self._discretization.integrals.form(forms.surface_energy, 0, self._vector(probe))
        return _summed(np.array([total(self._discretization.comm, fem.assemble_scalar(form()))]))

    def constraints(self, probe: Probe) -> list[list[float]]:
        """The integral and the residual of each constraint at a probe, sorted by name."""
        discretization, x = self._discretization, self._vector(probe)
        values, rows = discretization.integrals.constraint_integrals(x)
        sizes = np.nan_to_num(total(discretization.comm, np.abs(rows) @ np.abs(x)))
        targets, sums = discretization.problem.terms.targets(discretization.volume), []
        for i in np.argsort(list(discretization.problem.constraints)):
            for terms in ([values[i]], [values[i], -targets[i]]):
                value, size = _summed(np.array(terms))
                sums.append([value, size + float(sizes[i])])
        return sums

    def _vector(self, probe: Probe) -> Array:
        weight, amplitude, offset = probe
        return weight * self._state + amplitude * self._waves + offset


def _summed(terms: Array) -> list[float]:
    terms[~np.isfinite(terms)] = 0
    return [float(terms.sum()), float(np.abs(terms).sum())]
