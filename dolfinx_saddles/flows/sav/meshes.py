"""When the mesh of a SAV flow changes, and to which. Everything here is collective."""

import math
from dataclasses import dataclass, replace
from typing import Any

from ...adaptivity.coarsen import interpolation_errors
from ...adaptivity.refine import remeshed, sampled
from ...discretization.protocol import Split
from ...discretization.states import finite_state
from ...energy.problem import Problem
from ...geometry.cells import diameter
from ...geometry.fields import Field
from ...support.errors import ConvergenceError
from ...support.parallel import Array, root_sum
from ..remeshing import Remesher, marked_for, space_limit
from ..scales import fluctuation, least_resolved, lowest_wave
from .options import SAVSettings
from .stepper import SAVState, carried

# A new mesh aims at this share of the limit, since it costs as much as some ten steps.
_HEADROOM = 0.7
# The indicator cannot have changed much before the state has moved this share of the limit.
_MOVED = 0.15
# Coarsening may lose this multiple of tol in L², and raise the energy by the second of the norm².
_LOST, _RISE = 1.0, 0.25
# A coarse mesh that needs more refinements, or keeps more than this share of the cells, is no gain.
_MOST_ROUNDS, _WORTHWHILE = 12, 0.85
# A refinement that leaves this share of the indicator has been in vain.
_IN_VAIN = 0.9
# A state that fades is resolved only down to this share of the largest norm so far.
_FADED = 0.1
# Data of which refinement leaves this share of the error are noise, which belongs to its mesh.
_UNCHANGED = 0.7
# The flow at once smooths what is finer than these shares of the domain and of an interface,
_SMOOTHED, _OF_THE_WIDTH = 0.01, 0.25
# and data that leave this many times the allowed error on such cells have a jump.
_ROUGH = 3


@dataclass
class Meshes:
    """Adapts the mesh.

    Attributes:
        masses: What a conserved flow keeps.
        norm: The energy norm of a smooth state as large as the largest fluctuation so far.
        rough: While a rough state smooths itself out, its last indicator over its limit.
        estimate: The indicator, as last computed.
    """

    remesher: Remesher
    tol: float
    masses: list[float] | None
    norm: float = 0.0
    rough: float = 0.0
    estimate: float = 0.0
    _checked: tuple[Any, Any] = None, None
    _refined_at: float = math.inf

    @classmethod
    def resumed(cls, first: Problem, settings: SAVSettings, data: dict[str, Any]) -> "Meshes":
        """From the problem on its first mesh, and what `data` gave."""
        tol = settings.tol or math.inf
        remesher = Remesher.of(first, tol, settings.cell_limit, *data["waste"])
        return cls(remesher, tol, **data["sizes"])

    @classmethod
    def restarted(
        cls, remesher: Remesher, settings: SAVSettings, space: Split, x: Array
    ) -> "Meshes":
        """For a state that already has its mesh; the next step refines that if need be."""
        masses = space.integrals(x).tolist() if settings.conserved else None
        estimate = root_sum(space.comm, space.roughness(x))
        return cls(remesher, settings.tol or math.inf, masses, estimate=estimate)

    def data(self) -> dict[str, Any]:
        """What a checkpoint keeps; the keys are part of the file format."""
        sizes = {name: getattr(self, name) for name in ("masses", "norm", "rough", "estimate")}
        return {"waste": [self.remesher.waste, self.remesher.least_waste], "sizes": sizes}

    def refined(
        self, work: SAVState, x: Array, dt: float, size: float, *, rebuilt: bool
    ) -> SAVState | None:
        """The work on a finer mesh, if its own does not resolve the state `x` after a step.

        Args:
            size: That of `x` in L², with the motion of its mean.
            rebuilt: Whether the mesh has been built anew for this step.
        """
        space = work.space
        checked, before = self._checked
        norm = self._norm(space, x, size)
        limit = space_limit(self.tol, norm)
        if checked is space and space.metric.norm(x - before) <= _MOVED * limit:
            return None
        squares, excess = self._indicators(space, x, norm)
        # After a very short step the kinks of the coarser mesh are still there, on any finer one.
        in_vain, self._refined_at = excess > _IN_VAIN * self._refined_at, math.inf
        if excess > 1 and (in_vain or excess < self.rough):
            self.rough = excess
        elif excess > 1:
            self.rough, self._refined_at = 0.0, excess
            return self._finer(work, x, squares, excess, dt)
        else:
            self.rough = 0.0
            self.norm = max(self.norm, fluctuation(space, x) * lowest_wave(space))
            self.remesher.note(space, squares, excess, rebuilt=rebuilt)
        self._checked, self.estimate = (space, x), root_sum(space.comm, squares)
        return None

    def coarsened(self, work: SAVState, dt: float) -> SAVState | None:
        """The work on a mesh that is built anew, if its own has grown wasteful."""
        old, x = work.space, work.levels[-1].x
        if self.rough or not self.remesher.may_coarsen(old, only_if_stale=True):
            return None
        faded = _FADED * self.norm / lowest_wave(old)
        lost = _LOST * self.tol * max(fluctuation(old, x), faded, least_resolved(old, x))
        space = self.remesher.coarsened(old.rescaled(x), x, lost)
        self.remesher.least_waste = self.remesher.waste
        allowed = _RISE * self.tol * self._norm(old, x) ** 2
        for _ in range(_MOST_ROUNDS):
            if space is None or space.cells > _WORTHWHILE * old.cells:
                break
            moved = sampled(old, space, [old.function(x)])[0] - space.origin[space.component]
            if not math.isfinite(space.potential(moved)):
                break
            squares, excess = self._indicators(space, moved, self._norm(space, moved))
            if excess <= _HEADROOM:
                new = carried(work, space, dt, self.masses)
                if new is None or new.transfer - work.transfer <= allowed:
                    return new
                excess = 1.0
            marked = marked_for(space, squares, excess, _HEADROOM)
            space = self.remesher.refined(space, marked, excess).space
        return None

    def prepared(self, space: Split, u0: Field) -> tuple[Split, Array]:
        """A mesh on which the initial field itself meets the indicator, and its state."""
        before = math.inf
        while True:
            x = finite_state(space, u0, "u0")
            space = space.rescaled(x)
            squares, excess = self._indicators(space, x, self._norm(space, x))
            # A constant has no size yet; the first step gives it one.
            constant = fluctuation(space, x) <= least_resolved(space, x)
            if self.rough or constant or not 1 < excess <= _IN_VAIN * before:
                self.estimate = root_sum(space.comm, squares)
                return space, x
            marked = marked_for(space, squares, excess, _HEADROOM)
            space, before = self.remesher.refined(space, marked, excess).space, excess

    def _finer(
        self, work: SAVState, x: Array, squares: Array, excess: float, dt: float
    ) -> SAVState:
        marked = marked_for(work.space, squares, excess, _HEADROOM)
        refinement = self.remesher.refined(work.space.rescaled(x), marked, excess)
        new = carried(work, refinement.space, dt, self.masses, refinement)
        if new is None:
            raise ConvergenceError("The energy is not defined on the refined mesh.")
        return new

    def _indicators(self, space: Split, x: Array, norm: float) -> tuple[Array, float]:
        """The squared indicators, and their sum's root over its limit for a state of this norm."""
        squares = space.roughness(x)
        return squares, norm and root_sum(space.comm, squares) / space_limit(self.tol, norm)

    def _norm(self, space: Split, x: Array, size: float = 0.0) -> float:
        """The energy norm of the fluctuation, and at least that of a smooth state of this size."""
        smooth = lowest_wave(space) * max(size, least_resolved(space, x))
        return max(space.deviation(x), smooth, _FADED * self.norm)


def first_mesh(space: Split, u0: Field, settings: SAVSettings) -> tuple[Split, Array, Meshes]:
    """A mesh that resolves the initial field, its state, and what adapts it from there on."""
    tol, x = settings.tol or math.inf, space.state(u0, "u0")
    remesher = Remesher.of(space.problem, tol, settings.cell_limit)
    if remesher.coarsest is not space.problem:
        space = remeshed(space, remesher.coarsest)
        x = space.state(u0, "u0")

    def allowed(space: Split, x: Array) -> float:
        # A state that is all in one layer, as a small drop is, has next to no size.
        layer = _FADED * space.oscillations(x).max() * math.sqrt(space.volume)
        least = max(0.0 if settings.conserved else layer, least_resolved(space, x))
        return tol * max(fluctuation(space, x), least)

    def error(space: Split, x: Array) -> float:
        return root_sum(space.comm, interpolation_errors(space, x, u0))

    smoothing = _SMOOTHED * diameter(space.problem.mesh)
    if math.isfinite(space.potential(x)):
        smoothing = min(smoothing, _OF_THE_WIDTH * space.fitted(x).width)
    fine, state, *_ = remesher.resolving(space, u0, allowed, smoothing)
    left = error(fine, state)
    rough = left > _ROUGH * allowed(fine, state)
    if not rough or left < _UNCHANGED * error(space, x):
        space = fine
    meshes = Meshes(
        remesher, tol, [] if settings.conserved else None, rough=math.inf if rough else 0.0
    )
    space, x = meshes.prepared(space, u0)
    masses = space.integrals(x).tolist() if settings.conserved else None
    return space, x, replace(meshes, masses=masses)
