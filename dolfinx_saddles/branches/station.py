"""A point of a branch of solutions, with its tangent and the motion of its eigenvalues."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from ..algebra.linear import Solve
from ..stationary.iterations.arclength import Linearization, correct
from ..stationary.iterations.roots import nearby_root
from ..support.errors import ConvergenceError
from ..support.parallel import Array, dot
from .family import Family, Slope
from .soft import NOISE, WEAK, Footing, Soft, across, soft_at

# The last move of a corrector, in units of length: what rounding leaves of a well-posed problem.
PRECISION = 1e-10
# A neutral mode gets less than this share of the force and of the rate that other modes get,
_UNMOVED = 0.03
# and in a unit of length its eigenvalue changes by no more than so many times its doubt.
_DRIFT = 5
# Nor does the branch run along it with this cosine.
_TRAVELLED = 0.3
# What differences leave of a force or a rate that is zero, as a share of the mode's size.
UNFORCED, RESTING = 1e-6, 1e-4


@dataclass(frozen=True)
class Station:
    """A point of a curve.

    Attributes:
        tangent: Of length one, in the direction of travel.
        rates: The derivative along it of each of the other eigenvalues.
        kind: "fold" or "branch" at an event, and else empty.
    """

    soft: Soft
    tangent: Array
    rates: Array
    kind: str = ""

    @property
    def family(self) -> Family:
        """The equations, fitted to this point."""
        return self.soft.family

    @property
    def place(self) -> Array:
        """The unknowns and the parameters."""
        return self.soft.state.place

    def reversed(self) -> "Station":
        """The same, for travel the other way."""
        return replace(self, tangent=-self.tangent, rates=-self.rates)


class Solutions:
    """The curve of solutions near a place; as a phase condition it holds the neutral modes."""

    def __init__(self, footing: Footing) -> None:
        self._family, self._neutral = footing.family, footing.neutral
        self.product = footing.family.product
        self._derivatives: Any = None

    def linearized(self, place: Array, fresh: bool) -> Linearization:
        """See `Curve`."""
        family = self._family
        state = family.state(place)
        if fresh:
            # A factorisation that is let go of lends its symbolic part to the next.
            self._derivatives = None
            solve = across(family, state.space.linearized(state.x), self._neutral)
            self._derivatives = solve, along(family, solve, family.slope(state))
        solve, forward = self._derivatives
        return Linearization(state.place, family.direction(-solve(state.gradient)), forward)


def along(family: Family, solve: Solve, slope: Slope) -> Array:
    """The direction in which the equations that `solve` inverts stay solved."""
    return slope.drift - family.direction(solve(slope.rate))


def solution_near(
    footing: Footing, guess: Array, normal: Array, step: float, *, inherit: bool = True
) -> Station:
    """The station that the corrector reaches across `normal`.

    Args:
        inherit: Whether the footing's neutral modes are known to be that, or only suspected.
    """
    try:
        corrected = correct(Solutions(footing), guess, normal, step, PRECISION)
    except ConvergenceError:
        if not len(footing.weak):
            raise
        # Off the curve, the other equations' residual swamps a weak mode's curvature.
        held = footing._replace(neutral=np.vstack([footing.neutral, footing.weak]))
        near = correct(Solutions(held), guess, normal, step, PRECISION).place
        corrected = correct(Solutions(footing), near, normal, step, PRECISION)
    like = footing if inherit else footing._replace(neutral=footing.kernel[:0])
    station = surveyed(like, corrected.place, normal)
    if station.soft.neutral.number < len(footing.neutral):
        # A mode that is no longer neutral must now be solved for too.
        return solution_near(station.soft.footing, _slid(station), normal, max(step, 1.0))
    return station


def _slid(station: Station) -> Array:
    """The place of the solution down the valley in which a station was held, if there is one."""
    _, space, x, _ = station.soft.state
    root = nearby_root(space, x, 0.0, space.metric.norm(x))
    return station.place if root is None else np.append(root.x, station.place[-1])


def surveyed(like: Footing, place: Array, direction: Array) -> Station:
    """The station at a solution; its tangent has the side of `direction`, the way of travel."""
    family = like.family.fitted(place)
    soft, solve = soft_at(family, family.state(place), like)
    slope = family.slope(soft.state, fine=True)
    if soft.others.doubtful.any():
        soft = _with_neutral(soft, solve, slope, direction)
    # At a branch point itself, only rounding would decide the tangent's part in the kernel.
    others = soft.others
    forces = np.abs(dot(family.comm, others.vectors, slope.rate)) * family.units[-1]
    idle = (np.abs(others.values) <= NOISE * others.sizes) & (
        forces <= UNFORCED * others.sizes * family.units[0]
    )
    held = np.vstack([soft.neutral.vectors, others.vectors[idle]])
    tangent = along(family, across(family, solve, held), slope)
    tangent /= np.copysign(family.length(tangent), family.product(tangent, direction))
    return Station(soft, tangent, np.diag(soft.rates(others.vectors, tangent)))


def _with_neutral(soft: Soft, solve: Solve, slope: Slope, travel: Array) -> Soft:
    """Of the eigenvalues that may be zero, those are neutral that the parameter neither pushes
    along their mode, as at a fold, nor moves, as at a branch point.
    """
    family, others = soft.family, soft.others
    doubtful = others.take(among := others.doubtful)

    def forward(combinations: Array) -> Array:
        held = np.vstack([soft.neutral.vectors, combinations @ doubtful.vectors])
        return along(family, across(family, solve, held), slope)

    unforced = np.eye(doubtful.number)
    tangent = forward(unforced)
    forces = dot(family.comm, doubtful.vectors, slope.rate) / doubtful.sizes / family.units[0]
    response = family.length(family.direction(family.unknowns(tangent)))
    along_it = np.array([family.cosine(travel, way) for way in family.direction(doubtful.vectors)])
    travelled = np.linalg.norm(along_it) > _TRAVELLED
    if travelled or np.linalg.norm(forces) > _UNMOVED * response + UNFORCED / family.units[-1]:
        unforced = scipy.linalg.null_space((along_it if travelled else forces)[None]).T
        if not len(unforced):
            return soft
        tangent = forward(unforced)
    rates = soft.rates(others.vectors, tangent / family.length(tangent))
    own, axes = np.linalg.eigh(unforced @ rates[np.ix_(among, among)] @ unforced.T)
    combinations = axes.T @ unforced
    sizes, bands = combinations**2 @ doubtful.sizes, combinations**2 @ doubtful.bands
    slow = np.minimum(
        _UNMOVED * np.max(np.abs(np.diag(rates)) / others.sizes) * sizes, _DRIFT * bands
    )
    # A mode that is not even weak may carry the branch round a bend, which holding it would hide.
    values = np.abs(combinations**2 @ doubtful.values)
    pulls = np.abs(combinations @ (forces * doubtful.sizes)) / family.length(tangent)
    bending = (values > WEAK * sizes) & (pulls > _UNMOVED * values)
    new, rest = others.parted(
        among, combinations[(np.abs(own) <= slow + RESTING * sizes) & ~bending]
    )
    return replace(soft, neutral=soft.neutral.joined(new), others=rest)
