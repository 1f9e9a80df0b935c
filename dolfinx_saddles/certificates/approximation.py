"""Discrete solutions of increasing degree on refined meshes. Nothing here needs to be trusted."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from dolfinx import fem

from ..algebra.petsc_options import PetscOptions
from ..algebra.shift_invert import ShiftInvert
from ..algorithms.iterations.newton import nearby_root
from ..energy.problem import Problem
from ..energy.refinement import refined
from ..geometry.cells import owned_cells, total_cells
from ..geometry.series import Series
from ..results import CriticalPoint
from ..support.parallel import Array
from .galerkin import Galerkin
from .options import TUNING, nodes_per_cell
from .semilinear import SemilinearProblem
from .simplices import Piecewise


class DiscreteSpectrum(NamedTuple):
    """The eigenvalues next to zero of the discrete Hessian, in the energy inner product.

    Attributes:
        modes: The eigenfunctions of the negative eigenvalues.
        below: The largest negative eigenvalue.
        above: The least positive eigenvalue.
        converged: Whether the previous discretization gave about the same values.
    """

    modes: list[Piecewise]
    below: float
    above: float
    converged: bool = False

    def resembles(self, other: "DiscreteSpectrum") -> bool:
        """Whether two spectra have the same index, and about the same `below` and `above`."""
        pairs = (self.below, other.below), (self.above, other.above)
        close = all(math.isclose(a, b, rel_tol=TUNING.eigenvalue_rtol) for a, b in pairs)
        return close and len(self.modes) == len(other.modes)


@dataclass(frozen=True)
class Approximation:
    """A vector `x` of a discretization. All methods are collective.

    Attributes:
        given: The user's solution, transferred to the discretization's mesh.
        spectrum: The spectrum of the most recent discrete solution.
    """

    discretization: Galerkin
    x: Array
    given: fem.Function | Series
    spectrum: DiscreteSpectrum | None = None

    @classmethod
    def of(cls, pde: SemilinearProblem, w: CriticalPoint, options: PetscOptions) -> Self:
        """Start from the user's solution, at a higher degree if the mesh is small enough."""
        problem, dim = pde.as_problem(w.problem), w.problem.mesh.topology.dim
        for degree in range(TUNING.first_degree, problem.degree, -1):
            fraction = TUNING.cheap_fraction if degree > problem.degree + 1 else 1.0
            if total_cells(problem.mesh) <= fraction * TUNING.max_cells(dim, degree):
                problem = problem.replace(degree=degree)
                break
        given = w.u if w.series is None else w.series
        # A series needs about one node for each of its significant terms.
        nodes = 0 if w.series is None else math.prod(w.series.sizes) / 2**dim
        min_cells = max(TUNING.min_cells, nodes / nodes_per_cell(dim, problem.degree))
        while total_cells(problem.mesh) < min_cells:
            problem, transfer = refined(problem, np.ones(owned_cells(problem.mesh), dtype=bool))
            given = given if isinstance(given, Series) else transfer.function(given)
        discretization = Galerkin(pde, problem, options)
        return cls(discretization, discretization.state(given), given)

    @property
    def centre(self) -> fem.Function:
        """The user's solution as a function; for a series, its interpolant."""
        if isinstance(self.given, Series):
            return self.discretization.function(self.discretization.state(self.given))
        return self.given

    def solved(self) -> Self | None:
        """The nearby discrete solution with its spectrum, if Newton's method finds one."""
        discretization, given = self.discretization, self.discretization.state(self.given)
        start, norm = given if isinstance(self.given, Series) else self.x, discretization.norm
        root = nearby_root(discretization, start, 0.0, math.inf)
        if root is None or norm(root.x - given) > TUNING.max_distance * norm(given):
            return None
        spectrum = old = self.spectrum
        if discretization.solvers.small or old is None or not old.converged:
            spectrum = _discrete_spectrum(discretization, root.x)
            spectrum = spectrum._replace(converged=old is not None and old.resembles(spectrum))
        # A new discretization frees the factorisations, since the flux needs their memory.
        return type(self)(self._discretize(discretization.problem), root.x, self.given, spectrum)

    def raised(self, degree: int) -> Self:
        """Interpolate into elements of a higher degree."""
        discretization = self._discretize(self.discretization.problem.replace(degree=degree))
        x = discretization.state(self.discretization.function(self.x))
        return replace(self, discretization=discretization, x=x)

    def refined(self, marked: Array) -> Self:
        """Transfer to the mesh on which the marked cells are refined."""
        problem, transfer = refined(self.discretization.problem, marked)
        discretization, spectrum = self._discretize(problem), self.spectrum
        u = transfer.function(self.discretization.function(self.x), problem.function_space)
        x = discretization.state(u)
        given = self.given if isinstance(self.given, Series) else transfer.function(self.given)
        if spectrum is not None:
            spectrum = spectrum._replace(modes=[v.transferred(transfer) for v in spectrum.modes])
        return type(self)(discretization, x, given, spectrum)

    def _discretize(self, problem: Problem) -> Galerkin:
        return Galerkin(self.discretization.pde, problem, self.discretization.petsc_options)


def _discrete_spectrum(discretization: Galerkin, x: Array) -> DiscreteSpectrum:
    pencil = ShiftInvert(discretization.hessian(x), discretization.product, discretization.solvers)
    index, cap = pencil.inertia(0.0), TUNING.max_eigenvalue
    if not (wanted := index + (pencil.inertia(cap) > index)):
        return DiscreteSpectrum([], -math.inf, cap)
    values, vectors = pencil.eigenpairs(wanted, -3.0 if index else 0.0, 1.0)
    modes = [discretization.piecewise(v) for v in vectors[:index]]
    below, above = max(values[:index], default=-math.inf), min([*values[index:], cap])
    return DiscreteSpectrum(modes, below, above)
