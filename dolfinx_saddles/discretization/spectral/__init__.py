"""The Legendre-Galerkin discretization of a box, free of matrices and whole on each rank.

After Liu, Xie and Yuan, "Convergence analysis of a spectral-Galerkin-type search extension method
for finding multiple solutions to semilinear problems".
"""

import copy
import math
from functools import cached_property, reduce
from typing import Self

import numpy as np
from dolfinx import fem

from ...algebra.linear import Solve
from ...algebra.operators import Action
from ...algebra.options import Options
from ...energy.problem import Problem
from ...geometry.cells import total_cells
from ...geometry.fields import Field, field_values, interpolate
from ...geometry.functions import new_function
from ...support.errors import integer
from ...support.parallel import Array
from ..amplitude import nonlinear_amplitude
from ..modal import Modal, Subspace, diagonal_metric
from .box import box_of
from .equations import Equations
from .hessian import SpectralHessian
from .legendre import Grid, Series, along_axes, eigenbasis

# The largest degree by dimension. In 3D it takes about 4 GB on each rank.
MOST_DEGREE = {1: 2048, 2: 512, 3: 80}
# A basis function stands for a sine if its eigenvalue is within this share.
_RESOLVED = 0.01


class Spectral(Modal):
    """Provides `Discretization`. Only creating it, `state` and `function` are collective.

    Attributes:
        interpolated: The paper's equations (2.6), with F'(u) interpolated at the Lobatto nodes.
            The others here use a Gauss rule half as fine again, and are the energy's gradient.
    """

    mass, small, curved = Action(lambda v: v), True, False

    def __init__(self, problem: Problem, degree: int, options: Options) -> None:
        self.degree, self.dim = integer("spectral", degree, least=3), problem.mesh.topology.dim
        if self.degree > MOST_DEGREE[self.dim]:
            raise ValueError(
                f"spectral={degree} needs too much memory: the limit in {self.dim}D is "
                f"N = {MOST_DEGREE[self.dim]}."
            )
        self.problem, self.box, self.cells = problem, box_of(problem), total_cells(problem.mesh)
        self._halves = (self.box[1] - self.box[0]) / 2
        self.shape = (self.degree - 1,) * self.dim
        self.size = math.prod(self.shape)
        super().__init__(self._eigenvalues(self.degree), max(-problem.reaction, 0.0), options)
        self._curvature, self._finer = 0.0, self.degree + self.degree // 2 + 2
        basis = Modal(self.eigenvalues, self.mass_term, options)
        self.interpolated = Equations(problem.terms, basis, Grid(self.box, self.degree))
        self._gauss = Equations(problem.terms, basis, Grid(self.box, self.degree, self._finer + 4))

    def energy(self, x: Array) -> float:
        potential = np.sum(self._gauss.potential(0, x) * self._gauss.grid.weights())
        return float(x @ (self.eigenvalues * x) / 2 + potential)

    def gradient(self, x: Array) -> Array:
        return self._gauss.gradient(x)

    def linearized(self, x: Array, damping: float = 0.0) -> Solve:
        return self._gauss.linearized(x, damping)

    def hessian(self, x: Array) -> SpectralHessian:
        bend = self._gauss.potential(2, x)
        return SpectralHessian(self, self._gauss.grid, bend, lambda: self._relative_error(x))

    def estimate(self, x: Array) -> Array:
        """The dual norm of the true residual on polynomials half as high again in degree."""
        finer, eigenvalues = (
            Grid(self.box, self._finer, self._finer + 4),
            self._eigenvalues(self._finer),
        )
        residual = eigenvalues * finer.analyse(self._gauss.grid.synthesise(x))
        residual += finer.analyse(self._gauss.potential(1, x))
        return residual**2 / (eigenvalues + self.mass_term)

    def fitted(self, *states: Array) -> Self:
        twin = copy.copy(self)
        curvature = max(float(np.abs(self._gauss.potential(2, x)).mean()) for x in states)
        metric = diagonal_metric(self.eigenvalues + self.mass_term + curvature)
        vars(twin).update(metric=metric, _curvature=curvature)
        return twin

    def rescaled(self, *states: Array) -> Self:
        return self

    def is_elliptic(self, x: Array) -> bool:
        return True

    def multipliers(self, x: Array) -> dict[str, float]:
        return {}

    def smoothed(self, residual: Array) -> Array:
        laplace = (self.eigenvalues - self.problem.reaction) / self.problem.diffusion
        return residual / (1 + np.sum((2 * self._halves) ** 2) * laplace)

    @property
    def width(self) -> float:
        return math.sqrt(self.problem.diffusion / (self._curvature + self._lowest))

    @cached_property
    def amplitude(self) -> float:
        def mean(order: int, t: float) -> float:
            return float(self.interpolated.at_values(order, t).mean())

        return nonlinear_amplitude(lambda t: mean(2, t), self._lowest, abs(mean(1, 0.0)))

    def state(self, field: Field, name: str) -> Array:
        grid = self.interpolated.grid
        values = field_values(field, self.nodes, 1, self.problem.terms.comm, name)
        return grid.analyse(values.reshape(grid.shape))

    def function(self, x: Array, *, variation: bool = False) -> fem.Function:
        u = new_function(self.problem.function_space)
        u.x.array[:] = interpolate(self.series(x), self.problem.function_space, "the solution")
        return u

    def series(self, x: Array) -> Series:
        legendre = [eigenbasis(self.degree)[1] / np.sqrt(half) for half in self._halves]
        return Series(self.box, along_axes(legendre, x.reshape(self.shape)))

    def peak(self, x: Array, *, variation: bool = False) -> float:
        return float(np.abs(self.interpolated.grid.synthesise(x)).max())

    @property
    def nodes(self) -> Array:
        return self.interpolated.grid.x.reshape(3, -1)

    def scaled(self, v: Array, weights: Array) -> Array:
        grid = self.interpolated.grid
        return grid.analyse(weights.reshape(grid.shape) * grid.synthesise(v))

    def random_force(self, seed: int) -> Array:
        return np.random.default_rng(seed).standard_normal(self.size)

    def exact_eigenvalues(self) -> tuple[Array, Array]:
        """Those of the sines that the basis approximates, and whether it resolves each."""
        exact = self._summed((np.arange(1, self.degree) * np.pi / 2) ** 2)
        return exact, self.eigenvalues - exact <= _RESOLVED * (exact - self.problem.reaction)

    def subspace(self, modes: Array) -> Subspace:
        """The Galerkin equations on some basis functions. Collective."""
        highest, terms = int(np.max(np.unravel_index(modes, self.shape))) + 1, self.problem.terms
        # Enough points for a quartic of the highest sine.
        grid = Grid(self.box, self.degree, min(4 * highest + 16, self._finer + 4))
        units = np.zeros((len(modes), self.size))
        units[np.arange(len(modes)), modes] = 1
        table, points = grid.synthesise(units).reshape(len(modes), 1, -1), grid.x.reshape(3, -1)
        inputs = terms.inputs_at(points) | {terms.density.u: 0.0}
        basis = Modal(self.eigenvalues[modes], self.mass_term, self.options)
        load, weights = np.zeros(len(modes)), grid.weights().ravel()
        return Subspace(terms.density, basis, table, weights, inputs, load, self.comm)

    @property
    def _lowest(self) -> float:
        return float(self.eigenvalues.min() + self.mass_term)

    def _relative_error(self, x: Array) -> float:
        return math.sqrt(self.estimate(x).sum()) / (self.norm(x) or math.inf)

    def _eigenvalues(self, degree: int) -> Array:
        return self._summed(eigenbasis(degree)[0])

    def _summed(self, along_axis: Array) -> Array:
        laplace = reduce(np.add.outer, [along_axis / half**2 for half in self._halves])
        return self.problem.diffusion * laplace.ravel() + self.problem.reaction
