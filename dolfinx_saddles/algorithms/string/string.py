"""The string method: a chain of states that relaxes to the minimum energy path between its ends.

Each image takes the step x ← x - Δt (1 - τ τᵀ A) A⁻¹ E'(x), with the metric A and the unit tangent
τ, and then all are spaced along the path anew. See E, Ren and Vanden-Eijnden, "String method for
the study of rare events". Everything here is collective.
"""

from dataclasses import dataclass

import numpy as np

from ...algebra.ritz import row_dots
from ...core.functional import Functional
from ...core.states import admissible_step, is_admissible
from ...support.parallel import Array
from ...support.progress import Report, silently


@dataclass(frozen=True)
class StringOptions:
    """The tuning constants of the string method.

    Attributes:
        max_step: No image moves anywhere by more than this fraction of the path's amplitude.
        shrink: The first time step, and the factor by which it shrinks when the images oscillate.
        grow: The factor by which it grows otherwise, up to one.
        converged: The string is at rest if no image could lower its energy by more than this
            fraction of the barrier, or of its depth below the top.
        thinning: Images thin out like this power of their depth below the top, in barriers.
        min_barrier: There, a barrier counts as at least this fraction of the energy's range.
        bisections: The limit on bisections of a path on nonlinear constraints, for each image.
        tangent_step: This fraction of a chord, retracted to such constraints, is tangent to them.
    """

    max_step: float = 0.15
    shrink: float = 0.7
    grow: float = 1.05
    converged: float = 2e-3
    thinning: float = 0.75
    min_barrier: float = 1e-3
    bisections: int = 2
    tangent_step: float = 1e-3


OPTIONS = StringOptions()


class String:
    """Images that descend across the path, which is reparametrised after each step.

    Attributes:
        path: The images, one a row.
        energies: Their energies.
    """

    def __init__(self, functional: Functional, path: Array, images: int) -> None:
        self._functional, self._time_step = functional, OPTIONS.shrink
        self._fixed: int | None = None
        if functional.constraints.is_nonlinear:
            path = self._on_constraints(path, images)
        self.path, self.energies = path, np.array([functional.value(x) for x in path])
        self._reparametrise(images)

    def fix(self, position: int, x: Array) -> None:
        """Put a saddle in place of an image, and keep it there."""
        self._fixed = position
        self.path[position], self.energies[position] = x, self._functional.value(x)

    def relax(self, steps: int, report: Report = silently) -> bool:
        """Iterate, and tell whether the images have come to rest."""
        functional, last = self._functional, None
        amplitude = max(functional.space.max_norm(x - self.path[0]) for x in self.path)
        for step in range(steps):
            inner = self.path[1:-1]
            gradients = np.array([functional.gradient(x) for x in inner])
            descents, moves = self._moves(gradients, OPTIONS.max_step * amplitude)
            if last is not None:
                oscillates = self._products(moves, functional.metric.matrix @ last).sum() < 0
                factor = OPTIONS.shrink if oscillates else OPTIONS.grow
                self._time_step = min(factor * self._time_step, 1.0)
            pairs = zip(inner, moves, strict=True)
            last = np.array([admissible_step(functional, x, move) for x, move in pairs])
            self.path = self.path + np.pad(last, ((1, 1), (0, 0)))
            # The change of E in a full Newton step is accurate enough to weight the arclength.
            self.energies = self.energies + np.pad(self._products(gradients, last) / 2, 1)
            self._reparametrise(len(self.path))
            report(step / steps, f"barrier {self.energies.max() - self.energies[0]:.6g}")
            if self._is_at_rest(np.abs(self._products(gradients, descents))):
                return True
        return False

    def _moves(self, gradients: Array, max_step: float) -> tuple[Array, Array]:
        """-(1 - τ τᵀ A) A⁻¹ E' at the inner images, and those directions times their time steps."""
        functional, tangents = self._functional, self._tangents()
        lengths = self._lengths(tangents)
        slopes = self._products(gradients, tangents) / lengths
        descents = -functional.ascents_across(self.path[1:-1], gradients, tangents)
        sizes = np.array([functional.space.max_norm(descent) for descent in descents])
        # A kink travels along the string at the speed |slope|, which gives a CFL condition.
        limits = np.minimum(np.minimum(lengths / np.abs(slopes), max_step / sizes), 1.0)
        # An image that has met its neighbour has no tangent, and waits for the reparametrisation.
        moves = np.nan_to_num(self._time_step * limits[:, None] * descents)
        if self._fixed is not None:
            moves[self._fixed - 1] = 0
        return descents, moves

    def _tangents(self) -> Array:
        """Upwind differences, towards the higher neighbour, which keep the string free of kinks."""
        chords, inner = np.diff(self.path, axis=0), self.path[1:-1]
        rising = (self.energies[2:] > self.energies[:-2])[:, None]
        tangents = np.where(rising, chords[1:], chords[:-1])
        constraints = self._functional.constraints
        if not (constraints.is_nonlinear and constraints.is_smooth):
            return tangents
        # A chord leaves the constraints, and the gradient could never lie along it.
        near = [self._functional.retract(x) for x in inner + OPTIONS.tangent_step * tangents]
        return (near - inner) / OPTIONS.tangent_step

    def _is_at_rest(self, squared_residuals: Array) -> bool:
        """Whether each image's normal residual is small beside the barrier or its own depth."""
        top, inner = self.energies.max(), self.energies[1:-1]
        scale = np.maximum(top - max(self.energies[0], self.energies[-1]), top - inner)
        moving = np.arange(1, len(inner) + 1) != self._fixed
        return bool((squared_residuals / scale)[moving].max() <= OPTIONS.converged)

    def _reparametrise(self, images: int) -> None:
        """Space the images equally in an arclength that is weighted towards the top of the path."""
        chords = np.diff(self.path, axis=0)
        lengths = self._lengths(chords)
        top = self.energies.max()
        barrier = top - max(self.energies[0], self.energies[-1])
        height = max(barrier, OPTIONS.min_barrier * np.ptp(self.energies))
        depth = (top - (self.energies[1:] + self.energies[:-1]) / 2) / (height or 1.0)
        arc = np.cumsum([0, *(lengths / (1 + depth) ** OPTIONS.thinning)])
        if self._fixed is None:
            targets = np.linspace(0, arc[-1], images)
        else:
            ends = [0, self._fixed, images - 1]
            targets = np.interp(np.arange(images), ends, arc[ends])
        position = np.interp(targets, arc, np.arange(len(arc)))
        left = np.minimum(position.astype(int), len(chords) - 1)
        between = self.path[left] + (position - left)[:, None] * chords[left]
        nearest = self.path[np.rint(position).astype(int)]
        self.path = np.array([self._state(*pair) for pair in zip(between, nearest, strict=True)])
        self.energies = np.array([self._functional.value(x) for x in self.path])

    def _on_constraints(self, path: Array, images: int) -> Array:
        """A path retracted to nonlinear constraints, with the gaps that this opens bisected."""
        functional = self._functional
        states = [x for x in map(functional.retract, path) if is_admissible(functional, x)]
        for _ in range(OPTIONS.bisections * images):
            chords = np.diff(states, axis=0)
            lengths = self._lengths(chords)
            i = int(lengths.argmax())
            if lengths[i] <= lengths.sum() / images:
                break
            states.insert(i + 1, self._state(states[i] + chords[i] / 2, states[i]))
        return np.array(states)

    def _state(self, x: Array, instead: Array) -> Array:
        functional, state = self._functional, self._functional.retract(x)
        return state if is_admissible(functional, state) else functional.retract(instead)

    def _lengths(self, rows: Array) -> Array:
        return np.sqrt(self._products(rows, self._functional.metric.matrix @ rows))

    def _products(self, a: Array, b: Array) -> Array:
        return row_dots(self._functional.comm, a, b)
