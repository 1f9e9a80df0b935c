"""The Lyapunov-Schmidt reduction on a sphere about a branch point. Everything here is collective.

Solving the equations on the complement of the kernel leaves σ(a, λ) = 0 for its amplitudes a. Each
curve that leaves the branch point crosses a sphere about it in a root of σ. That is true for any
order of contact, and also if the mesh has split or unfolded the point inside the sphere.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...algorithms.neighbours import canonical_bases
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ...support.progress import log_fallback
from ..bifurcations.kernel_action import KernelAction
from ..options import OPTIONS
from ..stepping.bordered import DeflatedSolver
from ..stepping.eigenspace import CriticalEigenspace
from ..stepping.system import Evaluation, ExtendedSystem
from .polynomial import GradientPolynomial, on_sphere, sample_points


class Sphere(NamedTuple):
    """Where a reduced equation has been solved: its centre, and its semi-axes as rows."""

    system: ExtendedSystem
    centre: Evaluation
    axes: Array

    def radius(self, at: Evaluation) -> float:
        """|z| for a point of any mesh; what lies off the axes counts in units of the longest."""
        system, (centre, functional, *_), axes = self
        if abs(at.point[-1] - centre[-1]) > abs(axes[-1, -1]):
            return math.inf
        x = functional.state(at.functional.space.to_function(at.x), "a branch point")
        offset = np.append(x, at.point[-1]) - centre
        gram = np.array([[system.product(a, b) for b in axes] for a in axes])
        z = np.linalg.solve(gram, [system.product(axis, offset) for axis in axes])
        return math.hypot(*z, system.length(offset - z @ axes) / math.sqrt(gram.diagonal().max()))


def reduction(eigenspace: CriticalEigenspace) -> DeflatedSolver:
    """The linearisation, reduced to a basis of the kernel that does not depend on the ranks."""
    kernel, at = eigenspace.kernel_modes, eigenspace.at
    basis = np.vstack(list(canonical_bases(at.functional, 0 * kernel.values, kernel.vectors)))
    solve, hessian, kernel = eigenspace.solver(), eigenspace.hessian, kernel._replace(vectors=basis)
    symmetry = eigenspace.symmetry.vectors
    return DeflatedSolver(eigenspace.system, at, solve, hessian, kernel, symmetry, order=2)


class ReducedEquation:
    """σ in coordinates z = (a, λ) whose unit sphere is as large as the reduction allows.

    Attributes:
        axes: The directions of those coordinates, as rows.

    Raises:
        ConvergenceError: If σ is nothing like a polynomial on any sphere.
    """

    def __init__(self, eigenspace: CriticalEigenspace) -> None:
        self._eigenspace, self._system = eigenspace, eigenspace.system
        self._solver = reduction(eigenspace)
        modes, count = eigenspace.modes, eigenspace.multiplicity
        self._basis = self._system.unknowns(self._solver.basis[:count]) / self._system.units[0]
        self._action = KernelAction(eigenspace, self._basis)
        gap = np.abs(modes.values[~eigenspace.kernel]).min(initial=math.inf) / self._solver.scale
        change, points = OPTIONS.sphere_radius * min(gap, 1.0), sample_points(count)
        if eigenspace.system.problem.adaptive:
            # Each mesh joins the arms in its own way, so one mesh must serve all inside the sphere.
            beyond = OPTIONS.coupling_factor * self._splitting()
            change = min(change, max(beyond, change / 10))
        while change > OPTIONS.multiple_eigenvalue:
            with suppress(ConvergenceError):
                self.axes = self._axes(change)
                # The solver takes the samples of one latitude as a block.
                blocks = np.split(points, len(set(points[:, -1])))
                self._values = np.vstack([self._sampled(block @ self.axes)[1] for block in blocks])
                self._polynomial = GradientPolynomial(points, self._values)
                if self._polynomial.misfit <= OPTIONS.fit_tolerance:
                    return
            log_fallback("the reduced equation is fitted on a smaller sphere")
            change *= 0.6
        raise ConvergenceError("The energy is not smooth enough there to reduce the equations.")

    def _splitting(self) -> float:
        """The relative size of the eigenvalues up to which the mesh's asymmetry shapes the arms."""
        solver = self._solver
        residual_norm = np.linalg.norm(solver.reduced(solver.at.residual))
        return float(np.ptp(np.linalg.eigvalsh(solver.jacobian[:, :-1])) + residual_norm ** (2 / 3))

    def roots(self) -> Iterator[tuple[Array, Array, Array]]:
        """For each root, up to symmetry: its point, the sphere's normal, and its symmetry modes."""
        guesses, found = self._polynomial.roots(), np.empty((0, len(self.axes)))
        squares = np.array([self._system.product(axis, axis) for axis in self.axes])
        for guess in self._action.representatives(guesses[np.lexsort(-np.round(guesses, 2).T)]):
            z, point = self._corrected_root(guess)
            if not (np.linalg.norm(found - z, axis=1) <= OPTIONS.same_root).any():
                found = np.vstack([found, z])
                tangents = self._action.tangents(z[:-1]) @ self._basis
                symmetry = np.vstack([self._eigenspace.symmetry.vectors, tangents])
                yield point, z / squares @ self.axes, symmetry

    def perfect_roots(self) -> Array:
        """The roots z without the residual at the centre and the splitting of its eigenvalues.

        There are none to be counted if a continuous symmetry makes them a continuum.
        """
        solver, count = self._solver, len(self._basis)
        points, matrix = sample_points(count), solver.jacobian[:, :-1]
        if len(self._action.tangents(points[0, :-1])):
            return points[:0]
        radius = self._system.length(self.axes[0]) / self._system.length(solver.basis[0])
        splitting = radius * (matrix - np.trace(matrix) / count * np.eye(count))
        values = self._values - solver.reduced(solver.at.residual) - points[:, :-1] @ splitting
        return GradientPolynomial(points, values).roots()

    def _axes(self, change: float) -> Array:
        """The semi-axes along which the kernel's eigenvalues change by about this much."""
        solver = self._solver
        modes, parameter, matrix = solver.basis[:-1], solver.basis[-1], solver.jacobian[:, :-1]
        centre = solver.reduced(solver.at.residual)
        signed = np.kron([[1], [-1]], np.eye(len(modes)))

        def along_modes(t: float) -> float:
            values = self._sampled(t * signed @ modes)[1]
            return float(np.abs((values - centre) / t - signed @ matrix).max())

        def along_parameter(t: float) -> float:
            small = OPTIONS.second_difference_step * radius
            offsets = np.array([[1, 1], [-1, 1], [1, -1], [-1, -1]]) * [small, t]
            values = self._sampled(offsets @ [modes.sum(axis=0), parameter])[1]
            slopes = (values[::2] - values[1::2]) / (2 * small)
            return float(np.abs(slopes - matrix.sum(axis=1)).max())

        radius = _shortened(along_modes, OPTIONS.max_radius, change)
        reach = _shortened(along_parameter, 1 / self._system.length(parameter), change)
        return np.vstack([radius * modes, reach * parameter])

    def _sampled(self, offsets: Array) -> tuple[Array, Array]:
        """The points at rows of offsets that solve the equations on the complement, and σ there."""
        system, solver = self._system, self._solver
        points = solver.at.point + offsets
        for remaining in reversed(range(OPTIONS.chord_steps + 1)):
            evaluations = [system.evaluate(point, solver.at) for point in points]
            points = np.array([at.point for at in evaluations])
            residuals = np.array([at.residual for at in evaluations])
            if remaining:
                corrections = system.direction(solver.complement(residuals, refine=False))
                points = points - corrections
        for correction, offset in zip(corrections, offsets, strict=True):
            if not system.length(correction) <= OPTIONS.fit_tolerance * system.length(offset):
                raise ConvergenceError("The chord iteration on the complement does not converge.")
        return points, solver.reduced(residuals)

    def _corrected_root(self, z: Array) -> tuple[Array, Array]:
        """A root of σ itself, by a chord iteration with the polynomial's Jacobian."""
        system, solver = self._system, self._solver
        tangents = self._action.tangents(z[:-1])
        across = np.eye(len(z))
        across[:-1, :-1] -= tangents.T @ tangents
        point, previous = self._sampled(z[None] @ self.axes)[0][0], math.inf
        with suppress(ConvergenceError):
            for _ in range(OPTIONS.max_newton_steps):
                at = system.evaluate(point, solver.at)
                correction = system.direction(solver.complement(at.residual, refine=False))
                values = solver.reduced(system.evaluate(at.point - correction, at).residual)
                jacobian = across[:-1, :-1] @ self._polynomial.jacobians(z[None])[0] @ across
                moved = on_sphere(z - np.linalg.lstsq(jacobian, values, OPTIONS.root_tolerance)[0])
                step = (moved - z) @ self.axes - correction
                size = system.length(step) / system.length(z @ self.axes)
                if not OPTIONS.root_tolerance < size < min(2 * previous, 0.3):
                    break
                z, point, previous = moved, at.point + step, min(size, previous)
        return z, point


def _shortened(change_at: Callable[[float], float], length: float, allowed: float) -> float:
    """The longest of some lengths over which a function stays within a bound."""
    for _ in range(OPTIONS.max_axis_reductions):
        change = math.inf
        with suppress(ConvergenceError):
            if (change := change_at(length)) <= allowed:
                return length
        length *= OPTIONS.axis_reduction if change < 4 * allowed else OPTIONS.axis_reduction**3
    raise ConvergenceError("The equations change abruptly there.")
