"""Detecting the folds and branch points on a step. Everything here is collective.

The test functions are the Hessian's inertia and the sign of dλ/ds:

    inertia changes, dλ/ds changes sign     a fold
    inertia changes, dλ/ds does not         a branch point
    only dλ/ds changes sign                 a pitchfork, reached along its side branch

Two crossings on one step would cancel. So each eigenvalue near zero is interpolated by a cubic from
its values and derivatives at both ends, and the step is rejected unless one event explains them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from ...support.parallel import Array, dot
from ...support.progress import log_fallback
from ..options import OPTIONS
from ..stepping.eigenspace import CriticalEigenspace, explains_index
from ..stepping.state import ContinuationState
from ..stepping.stepper import ArclengthStep, StepRejected
from .location import UnfoldedError, locate
from .unfolding import unfolded_near

# The interpolants are examined at these fractions of a step.
_GRID = np.linspace(0, 1, 65)


@dataclass(frozen=True)
class _TestFunctions:
    """The test functions at one end of a step; at an event, their limits from inside the step."""

    values: Array
    index: int
    nullity: int
    parameter_direction: int

    @classmethod
    def of(cls, state: ContinuationState, inward: int) -> "_TestFunctions":
        eigenspace, modes = state.eigenspace, state.eigenspace.modes
        values, crossing = modes.values * (modes.signs != 0), _crossing_modes(state)
        values[crossing] = (inward * np.sign(state.rates) * modes.zero)[crossing]
        index = eigenspace.below + int(np.sum(values < 0))
        nullity = eigenspace.symmetry.number + int(np.sum(values == 0))
        at_turn = crossing.any() and _parameter_is_stationary(state)
        return cls(values, index, nullity, 0 if at_turn else state.parameter_direction)


class EigenvalueModel:
    """Cubic Hermite interpolants, over a step, of the eigenvalues nearest zero at its start.

    A mode continues as the one at the end that it overlaps most, or else along its tangent.

    Attributes:
        partners: The position of that mode, or -1.
        crossings: The fraction of the step at which each eigenvalue changes sign; else infinite.
        change: The change of the index that these crossings make.
        dips: Whether each may touch or cross zero in a way that its ends do not show.
        vanishes: Whether each is zero at the step's end, where its sign cannot be told, but not at
            the start.
        minima: Whether each modulus has a local minimum on the step.
    """

    def __init__(self, first: ContinuationState, last: ContinuationState) -> None:
        system = first.system
        self.ends = _TestFunctions.of(first, 1), _TestFunctions.of(last, -1)
        length = system.length(last.point - first.point)
        overlaps = first.eigenspace.overlaps(last.eigenspace.modes.vectors)
        matched = overlaps.max(axis=1, initial=0.0) > OPTIONS.min_overlap
        self.partners = np.where(matched, overlaps.argmax(axis=1) if overlaps.size else -1, -1)
        a, da = self.ends[0].values, length * first.rates
        b, db = a + da, da.copy()
        b[matched] = self.ends[1].values[self.partners[matched]]
        db[matched] = length / system.length(last.tangent) * last.rates[self.partners[matched]]
        sign = np.sign(a) * (b != 0)
        self.vanishes = (b == 0) & (np.abs(a) > 1e3 * first.eigenspace.modes.zero)
        a, da, b, db = sign * a, sign * da, sign * b, sign * db
        self._cubics = CubicHermiteSpline([0, 1], [a, b], [da, db])
        moduli, crosses = self._cubics(_GRID), b < 0
        self.crossings, self.change = np.full(len(a), math.inf), int(sign[crosses].sum())
        for i in np.flatnonzero(crosses):
            roots = np.roots(self._cubics.c[:, 0, i])
            distances = np.abs(roots - np.clip(roots.real, 0, 1))
            self.crossings[i] = np.clip(roots[np.argmin(distances)].real, 0, 1)
        # A rate within its rounding error is zero, so a minimum may lie at the very end.
        self.minima = ~crosses & (da < 0) & (db >= 0)
        # A cubic rounds off a sharp minimum; the two tangents bound a convex one from below.
        tangents = np.where(self.minima, a + da * np.clip((a - b + db) / (db - da), 0, 1), math.inf)
        least = np.minimum(moduli.min(axis=0), tangents)
        repeated = np.count_nonzero(np.diff(moduli < 0, axis=0), axis=0) > 1
        low = least < OPTIONS.dip_fraction * np.minimum(a, b)
        self.dips = np.where(crosses, repeated | ~matched, low)

    def slope(self, which: int, fraction: float) -> float:
        """|dμ/dθ| of one eigenvalue, at the fraction θ of the step."""
        return abs(float(self._cubics(fraction, 1)[which]))


class BifurcationDetector:
    """The `Detector` for one direction of a branch of solutions.

    Once it has met an unfolded branch point, steps approach that only by fractions of their
    distance from it, so that they follow the curve round its corner.
    """

    def __init__(self) -> None:
        self._unfolded: tuple[object, Array] = None, np.empty(0)

    def max_length(self, state: ContinuationState) -> float:
        """See `Detector`."""
        mesh, centre = self._unfolded
        if mesh is not state.system.functional.problem.mesh:
            return math.inf
        return OPTIONS.approach_fraction * state.system.length(centre - state.point)

    def event(
        self, first: ContinuationState, last: ContinuationState, *, shortest: bool
    ) -> ContinuationState | None:
        """See `Detector`."""
        self._model = model = EigenvalueModel(first, last)
        (before, after), crosses = model.ends, np.isfinite(model.crossings)
        turned = before.parameter_direction * after.parameter_direction < 0
        if shortest:
            model.minima &= last.eigenspace.at.has_contact_of(first.eigenspace.at)
            return _event_at(last, before, after, turned)
        if not last.eigenspace.at.has_contact_of(first.eigenspace.at):
            # The eigenvalues jump with the contact set, so only bisection finds an event.
            model.minima[:] = False
            if turned or not explains_index(
                after.index - before.index, after.nullity - before.nullity
            ):
                raise StepRejected("The index changes on a step that changes the contact set.")
            return None
        unseen = after.index - before.index - model.change
        if not explains_index(unseen, after.nullity - before.nullity):
            raise StepRejected("An eigenvalue has crossed zero from outside those that are known.")
        if (model.dips & (crosses | (not turned))).any():
            raise StepRejected("An eigenvalue may have crossed zero twice.")
        if model.vanishes.any():
            raise StepRejected("The step ends where an eigenvalue touches zero.", 0.7)
        if not (crosses.any() or turned):
            return None
        try:
            event = _located(first, last, model, turned)
        except UnfoldedError as error:
            self._unfolded = first.system.functional.problem.mesh, error.last
            raise StepRejected(str(error), 0.9) from None
        _require_single_event(first, event, last, model)
        if event.kind == "branch":
            _require_no_fold(first, event, last, turned)
        return event

    def unfolded(self, step: ArclengthStep) -> Iterator[CriticalEigenspace]:
        """See `Detector`. Each shows as a local minimum of a small eigenvalue."""
        first, event, last = step
        if event and first.parameter_direction != last.parameter_direction:
            return
        for which in np.flatnonzero(self._model.minima):
            ends = (first.eigenspace, which), (last.eigenspace, self._model.partners[which])
            nearer, mode = min(ends, key=lambda end: abs(end[0].modes.values[end[1]]))
            modes = nearer.modes
            if abs(modes.values[mode]) <= OPTIONS.small_eigenvalue * modes.scales[mode]:
                yield from unfolded_near(nearer.with_kernel(np.arange(modes.number) == mode))


def as_event(state: ContinuationState) -> ContinuationState:
    """The state, marked as an event if an eigenvalue passes through zero at that very point."""
    if state.kind or not (kernel := _crossing_modes(state)).any():
        return state
    return state.as_event("fold" if _parameter_is_stationary(state) else "branch", kernel)


def _crossing_modes(state: ContinuationState) -> Array:
    modes = state.eigenspace.modes
    return (modes.signs == 0) & (np.abs(state.rates) > OPTIONS.slow_rate * modes.scales)


def _parameter_is_stationary(state: ContinuationState) -> bool:
    return abs(state.slope) <= OPTIONS.slow_rate


def _event_at(
    last: ContinuationState, before: _TestFunctions, after: _TestFunctions, turned: bool
) -> ContinuationState | None:
    """The end of the shortest step as an event, where the energy is not smooth enough for more."""
    change = after.index - before.index
    if explains_index(change, after.nullity - before.nullity) and not turned:
        return None
    log_fallback("the end of the shortest step is taken for the event on it")
    kernel = last.eigenspace.modes.nearest_zero(abs(change) or 1)
    kind = "fold" if change and (turned or _parameter_is_stationary(last)) else "branch"
    return last.as_event(kind, kernel)


def _located(
    first: ContinuationState, last: ContinuationState, model: EigenvalueModel, turned: bool
) -> ContinuationState:
    """The first event on a step, from a guess on the cubic that interpolates the curve."""
    system, modes, chord = first.system, first.eigenspace.modes, last.point - first.point
    length, crossings = system.length(chord), np.sort(model.crossings)
    tangents = [first.tangent, last.tangent / system.length(last.tangent)]
    curve = CubicHermiteSpline([0, 1], [first.point, last.point], length * np.array(tangents))
    if math.isfinite(fraction := crossings[0]):
        which = np.argmin(model.crossings)
        later = crossings[crossings > fraction + OPTIONS.max_deviation].min(initial=math.inf)
        if math.isfinite(later):
            raise StepRejected("Eigenvalues cross zero apart.", (fraction + later) / 2)
    else:
        # On the bifurcating branch of a pitchfork λ has an extremum, and x moves along the kernel.
        values = CubicHermiteSpline([0, 1], [0, chord[-1] / length], [t[-1] for t in tangents])
        fraction = values.derivative().roots(extrapolate=False)[0]
        which = np.argmax(first.eigenspace.overlaps(system.unknowns(chord)[None]))
    kind = "fold" if turned and model.change else "branch"
    start = first.warm_start._replace(kernel=np.arange(modes.number) == which)
    event = locate(start, curve(fraction), chord, kind, length)
    along = system.product(event.point - first.point, chord) / length**2
    slack = OPTIONS.min_length / length
    offset = system.length(event.point - curve(np.clip(along, 0, 1)))
    allowed = OPTIONS.max_deviation * length + OPTIONS.min_length
    if not -slack <= along <= 1 + slack or offset > allowed:
        raise StepRejected("The event that was found does not lie on the step.")
    return event


def _require_single_event(
    first: ContinuationState,
    event: ContinuationState,
    last: ContinuationState,
    model: EigenvalueModel,
) -> None:
    """Reject a step on which an eigenvalue outside the event's kernel reaches zero."""
    own, system = event.eigenspace, first.system
    inside = [state.eigenspace.within(own.kernel_modes.vectors) for state in (first, last)]
    if (others := np.isfinite(model.crossings) & ~inside[0]).any():
        # The eigenvalue's value at the event says how far from it the other crossing lies.
        chord, which = last.point - first.point, np.flatnonzero(others)[0]
        along = system.product(event.point - first.point, chord) / system.product(chord, chord)
        overlaps = own.overlaps(first.eigenspace.modes.vectors[which][None])[:, 0] * ~own.kernel
        value = own.modes.values[np.argmax(overlaps)] * np.sign(model.ends[0].values[which])
        between = along + value / model.slope(which, along) / 2
        raise StepRejected("Eigenvalues cross zero apart.", float(np.clip(between, 1e-3, 0.999)))
    for end, mask in zip(model.ends, inside, strict=True):
        index = end.index - int(np.sum(end.values[mask] < 0))
        nullity = end.nullity + int(np.sum(end.values[mask] != 0))
        if not explains_index(index - own.index, nullity - own.nullity):
            raise StepRejected("Another eigenvalue changes sign near the event.")
    if (model.dips & ~inside[0]).any():
        raise StepRejected("Another eigenvalue may touch zero near the event.")


def _require_no_fold(
    first: ContinuationState, event: ContinuationState, last: ContinuationState, turned: bool
) -> None:
    """Reject a step on which a fold may lie near the branch point.

    Two tests are made at each end of the step, at the arclength s from the event. First, λ - λ₀ is
    proportional to s on a transcritical arm and to s² on the side of a pitchfork, so the exponent
    d log(λ - λ₀) / d log s must lie in (0, 3]. Second, if λ has `turned` on the step, the reduced
    equation must have no term c a² / 2 in the kernel's amplitude a: with it, the turn is a fold
    beside a transcritical point. An eigenvalue that is μ at the step's end would then reach
    (c a)² / 8μ between the two, and this must be below the eigenvalues' precision.
    """
    own, system, kernel = event.eigenspace, event.system, event.eigenspace.kernel_modes
    resolved = OPTIONS.multiple_eigenvalue * kernel.scales.max()
    for state in (first, last):
        chord = state.point - event.point
        inside = state.eigenspace.within(kernel.vectors)
        if (value := np.abs(state.eigenspace.modes.values[inside]).max(initial=0.0)) <= resolved:
            continue
        power = state.tangent[-1] / chord[-1] * system.product(chord, chord)
        power /= system.product(chord, state.tangent)
        depth = 0.0
        if turned:
            amplitudes = dot(system.comm, system.mass @ kernel.vectors, system.unknowns(chord))
            radial = system.direction(amplitudes @ kernel.vectors)
            second = system.second_derivative(own.at, radial)
            slope = dot(system.comm, system.unknowns(radial), second) / (amplitudes @ amplitudes)
            depth = slope**2 / (8 * value)
        if not 0 < power <= 3 or depth > resolved:
            raise StepRejected("A fold may lie near the branch point.")
