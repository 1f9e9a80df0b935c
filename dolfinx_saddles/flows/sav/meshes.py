"""When the mesh of a SAV flow changes, and to which. Everything here is collective."""

import math
from dataclasses import dataclass, replace
from typing import Any

from ...adaptivity.coarsen import interpolation_errors
from ...core.states import finite_state
from ...discretization.elements.transfer import sampled
from ...discretization.split import SplitEnergy
from ...energy.problem import Problem
from ...geometry.cells import diameter
from ...geometry.fields import Field
from ...support.errors import ConvergenceError
from ...support.parallel import Array, root_sum
from ..remeshing import Remesher, marked_for, space_limit
from ..sizes import fluctuation, least_resolved, lowest_wave
from .carrying import Work, carried
from .settings import Settings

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
    def resumed(cls, first: Problem, settings: Settings, data: dict[str, Any]) -> "Meshes":
        """From the problem on its first mesh, and what `data` gave."""
        tol = settings.tol or math.inf
        remesher = Remesher.of(first, tol, settings.cell_limit, *data["waste"])
        return cls(remesher, tol, **data["sizes"])

    @classmethod
    def restarted(
        cls, remesher: Remesher, settings: Settings, functional: SplitEnergy, x: Array
    ) -> "Meshes":
        """For a state that already has its mesh; the next step refines that if need be."""
        masses = functional.component_integrals(x).tolist() if settings.conserved else None
        estimate = root_sum(functional.comm, functional.residual_indicators(x))
        return cls(remesher, settings.tol or math.inf, masses, estimate=estimate)

    def data(self) -> dict[str, Any]:
        """What a checkpoint keeps; the keys are part of the file format."""
        sizes = {name: getattr(self, name) for name in ("masses", "norm", "rough", "estimate")}
        return {"waste": [self.remesher.waste, self.remesher.least_waste], "sizes": sizes}

    def refined(
        self, work: Work, x: Array, dt: float, size: float, *, rebuilt: bool
    ) -> Work | None:
        """The work on a finer mesh, if its own does not resolve the state `x` after a step.

        Args:
            size: That of `x` in L², with the motion of its mean.
            rebuilt: Whether the mesh has been built anew for this step.
        """
        functional = work.functional
        checked, before = self._checked
        norm = self._norm(functional, x, size)
        limit = space_limit(self.tol, norm)
        if checked is functional and functional.metric.norm(x - before) <= _MOVED * limit:
            return None
        squares, excess = self._indicators(functional, x, norm)
        # After a very short step the kinks of the coarser mesh are still there, on any finer one.
        in_vain, self._refined_at = excess > _IN_VAIN * self._refined_at, math.inf
        if excess > 1 and (in_vain or excess < self.rough):
            self.rough = excess
        elif excess > 1:
            self.rough, self._refined_at = 0.0, excess
            return self._finer(work, x, squares, excess, dt)
        else:
            self.rough = 0.0
            self.norm = max(self.norm, fluctuation(functional, x) * lowest_wave(functional))
            self.remesher.note(functional, squares, excess, rebuilt=rebuilt)
        self._checked, self.estimate = (functional, x), root_sum(functional.comm, squares)
        return None

    def coarsened(self, work: Work, dt: float) -> Work | None:
        """The work on a mesh that is built anew, if its own has grown wasteful."""
        old, x = work.functional, work.levels[-1].x
        if self.rough or not self.remesher.may_coarsen(old, only_if_stale=True):
            return None
        faded = _FADED * self.norm / lowest_wave(old)
        lost = _LOST * self.tol * max(fluctuation(old, x), faded, least_resolved(old, x))
        functional = self.remesher.coarsened(old.rescaled(x), x, lost)
        self.remesher.least_waste = self.remesher.waste
        allowed = _RISE * self.tol * self._norm(old, x) ** 2
        for _ in range(_MOST_ROUNDS):
            if functional is None or functional.space.cells > _WORTHWHILE * old.space.cells:
                break
            moved = (
                sampled(old, functional, [old.space.to_function(x)])[0]
                - functional.space.origin[functional.space.component]
            )
            if not math.isfinite(functional.potential(moved)):
                break
            squares, excess = self._indicators(functional, moved, self._norm(functional, moved))
            if excess <= _HEADROOM:
                new = carried(work, functional, dt, self.masses)
                if new is None or new.transfer - work.transfer <= allowed:
                    return new
                excess = 1.0
            marked = marked_for(functional, squares, excess, _HEADROOM)
            functional = self.remesher.refined(functional, marked, excess).functional
        return None

    def prepared(self, functional: SplitEnergy, u0: Field) -> tuple[SplitEnergy, Array]:
        """A mesh on which the initial field itself meets the indicator, and its state."""
        before = math.inf
        while True:
            x = finite_state(functional, u0, "u0")
            functional = functional.rescaled(x)
            squares, excess = self._indicators(functional, x, self._norm(functional, x))
            # A constant has no size yet; the first step gives it one.
            constant = fluctuation(functional, x) <= least_resolved(functional, x)
            if self.rough or constant or not 1 < excess <= _IN_VAIN * before:
                self.estimate = root_sum(functional.comm, squares)
                return functional, x
            marked = marked_for(functional, squares, excess, _HEADROOM)
            functional, before = (
                self.remesher.refined(functional, marked, excess).functional,
                excess,
            )

    def _finer(self, work: Work, x: Array, squares: Array, excess: float, dt: float) -> Work:
        marked = marked_for(work.functional, squares, excess, _HEADROOM)
        refinement = self.remesher.refined(work.functional.rescaled(x), marked, excess)
        new = carried(work, refinement.functional, dt, self.masses, refinement)
        if new is None:
            raise ConvergenceError("The energy is not defined on the refined mesh.")
        return new

    def _indicators(self, functional: SplitEnergy, x: Array, norm: float) -> tuple[Array, float]:
        """The squared indicators, and their sum's root over its limit for a state of this norm."""
        squares = functional.residual_indicators(x)
        return squares, norm and root_sum(functional.comm, squares) / space_limit(self.tol, norm)

    def _norm(self, functional: SplitEnergy, x: Array, size: float = 0.0) -> float:
        """The energy norm of the fluctuation, and at least that of a smooth state of this size."""
        smooth = lowest_wave(functional) * max(size, least_resolved(functional, x))
        return max(functional.deviation(x), smooth, _FADED * self.norm)


def first_mesh(
    functional: SplitEnergy, u0: Field, settings: Settings
) -> tuple[SplitEnergy, Array, Meshes]:
    """A mesh that resolves the initial field, its state, and what adapts it from there on."""
    tol, x = settings.tol or math.inf, functional.state(u0, "u0")
    remesher = Remesher.of(functional.problem, tol, settings.cell_limit)
    if remesher.coarsest is not functional.problem:
        functional = functional.on_mesh_of(remesher.coarsest)
        x = functional.state(u0, "u0")

    def allowed(functional: SplitEnergy, x: Array) -> float:
        # A state that is all in one layer, as a small drop is, has next to no size.
        layer = _FADED * functional.space.oscillations(x).max() * math.sqrt(functional.volume)
        least = max(0.0 if settings.conserved else layer, least_resolved(functional, x))
        return tol * max(fluctuation(functional, x), least)

    def error(functional: SplitEnergy, x: Array) -> float:
        return root_sum(functional.comm, interpolation_errors(functional, x, u0))

    smoothing = _SMOOTHED * diameter(functional.problem.mesh)
    if math.isfinite(functional.potential(x)):
        smoothing = min(smoothing, _OF_THE_WIDTH * functional.fitted(x).width)
    fine, state, *_ = remesher.resolving(functional, u0, allowed, smoothing)
    left = error(fine, state)
    rough = left > _ROUGH * allowed(fine, state)
    if not rough or left < _UNCHANGED * error(functional, x):
        functional = fine
    meshes = Meshes(
        remesher, tol, [] if settings.conserved else None, rough=math.inf if rough else 0.0
    )
    functional, x = meshes.prepared(functional, u0)
    masses = functional.component_integrals(x).tolist() if settings.conserved else None
    return functional, x, replace(meshes, masses=masses)
