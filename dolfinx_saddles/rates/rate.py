"""The rate over one saddle, and the Markov chain between the minima of a landscape.

The dynamics are du = -K E'(u) dt + √(2KT) dW, with the operator K of a gradient flow. See Langer,
"Statistical theory of the decay of metastable states", and Berglund and Gentz, "Anomalous behavior
of the Kramers rate at bifurcations in classical field theories".
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse.csgraph
import scipy.special

from ..adaptivity.adaptor import checked_cell_limit
from ..algebra.petsc_options import PetscOptions
from ..energy.mobility import Mobility
from ..energy.problem import Problem
from ..energy.variational.terms import FormTerms
from ..geometry.cells import total_cells
from ..results import CriticalPoint, Landscape, Rate, RateMatrix, Transition
from ..support.errors import guarded, positive, warn
from ..support.parallel import Array, anywhere
from .limit import limit
from .weighted_point import ACTIVE_BOUNDS, IrregularPointError, RateSettings, name_of

# Below this multiple of the temperature, a state does not equilibrate in its well before it leaves.
_LEAST_BARRIER = 3.0
# A barrier's error of this fraction of the temperature changes a rate by as much.
_MOST_BARRIER_ERROR = 0.1


@guarded
def rate(
    transition: Transition,
    temperature: float,
    *,
    mobility: Any = 1.0,
    conserved: bool | Sequence[bool] = False,
    cutoff: float | None = None,
    tol: float = 0.01,
    cell_limit: int | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "rate_",
) -> Rate:
    """The rate σ/2π √(det H_min / |det H_saddle|) exp(-barrier / T) of a transition. Collective.

    It is that of leaving the first minimum over this one saddle, and not over its mirror images.
    σ is the flow's growth rate at the saddle.

    Args:
        temperature: T, in the units of the energy.
        mobility: As for `GradientFlow`, and so is `conserved`.
        cutoff: The eigenvalue c above which modes no longer fluctuate; required in 2D and 3D. It
            multiplies the ratio of the determinants by det(H_saddle + c) / det(H_min + c).
        tol: The relative error of the prefactor, up to which the discretization is refined.
    """
    if not isinstance(transition, Transition):
        raise TypeError(f"transition must be a Transition, not {type(transition).__name__}.")
    if len(transition.saddles) > 1:
        raise ValueError(
            f"The path passes through {len(transition.saddles) - 1} further minima, so it has no "
            "single rate. Use rate_matrix of a landscape, or a transition for each step."
        )
    if not transition.minima:
        raise ValueError("This transition was saved without its minima; compute it again.")
    # The transition's mesh may not have resolved the sign of the saddle's eigenvalue.
    points = [transition.minima[0], replace(transition.saddle, index=1)]
    given = mobility, conserved, cutoff, tol, cell_limit, petsc_options, petsc_options_prefix
    settings = _settings(points, transition.problem, temperature, *given)
    weights, errors, barrier_errors, zero_modes, unknowns = limit(points, [(0, 1)], settings)
    barrier, determinant, orbit, growth = np.diff(weights)[:, 0].tolist()
    _check_barriers([barrier], barrier_errors, settings.temperature)
    return Rate(
        temperature=settings.temperature,
        barrier=barrier,
        log_prefactor=growth + orbit - determinant / 2,
        error=float(errors[0]),
        barrier_error=float(barrier_errors[0]),
        growth_rate=2 * math.pi * math.exp(growth),
        log_determinant_ratio=-determinant,
        log_orbit_factor=orbit,
        zero_modes=(zero_modes[0], zero_modes[1]),
        cutoff=settings.cutoff,
        unknowns=unknowns,
    )


@guarded
def rate_matrix(
    landscape: Landscape,
    temperature: float,
    *,
    mobility: Any = 1.0,
    conserved: bool | Sequence[bool] = False,
    cutoff: float | None = None,
    tol: float = 0.01,
    cell_limit: int | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "rate_",
) -> RateMatrix:
    """The generator Q of the Markov chain between the minima of a landscape. Collective.

    Q[i, j] is the sum of the rates from minimum i over all saddles that lead to minimum j, and each
    row sums to zero. The minima are in the order of the landscape's points. The arguments are those
    of `rate`.
    """
    if not isinstance(landscape, Landscape):
        raise TypeError(f"landscape must be a Landscape, not {type(landscape).__name__}.")
    points = landscape.points
    if not (minima := [point for point in points if point.index == 0]):
        raise ValueError("The landscape has no minimum.")
    ends: dict[CriticalPoint, list[int]] = {point: [] for point in points if point.index == 1}
    for a, b in landscape.edges:
        if (points[a].index, points[b].index) == (1, 0):
            ends[points[a]].append(minima.index(points[b]))
    links, count = {w: sorted(own) for w, own in ends.items() if len(own) == 2}, len(minima)
    loose = len(ends) - len(links)
    given = mobility, conserved, cutoff, tol, cell_limit, petsc_options, petsc_options_prefix
    settings = _settings([*minima, *links], None, temperature, *given)
    while True:
        pairs = [(end, saddle) for saddle, own in enumerate(links.values(), count) for end in own]
        try:
            weights, errors, barrier_errors, *_ = limit([*minima, *links], pairs, settings)
            break
        except IrregularPointError as failure:
            _leave_out(links, failure, settings.temperature)
    log_weights = weights.log_factor - (weights.energy - weights.energy[0]) / settings.temperature
    # The flux between two minima is the same in both directions, which is detailed balance.
    log_fluxes = np.full((count, count), -np.inf)
    for (a, b), own in zip(links.values(), log_weights[count:], strict=True):
        log_fluxes[a, b] = log_fluxes[b, a] = np.logaddexp(log_fluxes[a, b], own)
    _warn_if_incomplete(landscape, loose, np.isfinite(log_fluxes))
    barriers = [weights.energy[saddle] - weights.energy[end] for end, saddle in pairs]
    _check_barriers(barriers, barrier_errors, settings.temperature)
    log_rates, stationary = log_fluxes - log_weights[:count, None], log_weights[:count]
    error = float(errors.max(initial=0.0))
    return RateMatrix.of(minima, log_rates, scipy.special.softmax(stationary), error)


def _settings(
    points: Sequence[CriticalPoint],
    first: Problem | None,
    temperature: Any,
    mobility: Any,
    conserved: Any,
    cutoff: Any,
    tol: Any,
    cell_limit: Any,
    petsc_options: Any,
    prefix: Any,
) -> RateSettings:
    """Check the arguments and the points; `first` has the mesh of their search, if known."""
    temperature, problem = positive("temperature", temperature), points[0].problem
    if problem is None:
        raise ValueError("A rate needs the problem; give it to load, as load(path, problem).")
    if cutoff is None and (dim := problem.mesh.topology.dim) > 1:
        raise ValueError(
            f"A rate in {dim}D needs a cutoff. White noise excites ever shorter waves, so the "
            "ratio of the determinants diverges as the mesh is refined. Give as cutoff the "
            "Hessian's eigenvalue at the shortest wave for which the model holds: for the "
            "diffusion D and a molecular length a, about D (π/a)²."
        )
    has_duals = isinstance(problem.data, FormTerms) and problem.data.statement.is_dual.any()
    if cutoff is None and has_duals:
        raise ValueError("A rate with dual fields needs a cutoff, also in 1D.")
    for point in points:
        if point.active is not None and anywhere(problem.data.comm, point.active.x.array):
            raise ValueError(ACTIVE_BOUNDS.format(name_of(point)))
    return RateSettings(
        first or min((w.problem for w in points), key=lambda own: total_cells(own.mesh)),
        temperature,
        Mobility.read(problem, conserved, mobility),
        None if cutoff is None else positive("cutoff", cutoff),
        positive("tol", tol),
        checked_cell_limit(problem, cell_limit),
        PetscOptions.read(prefix, petsc_options),
    )


def _leave_out(
    links: dict[CriticalPoint, list[int]], failure: IrregularPointError, temperature: float
) -> None:
    """Remove a saddle that has no rate, if one far below it joins the same minima; else raise."""
    point, own = failure.point, links.pop(failure.point, None)
    lowest = min((w.energy for w, ends in links.items() if ends == own), default=math.inf)
    if (excess := (point.energy - lowest) / temperature) < _LEAST_BARRIER:
        raise failure
    warn(f"{failure} It is left out, as it lies {excess:.3g} T above another between its minima.")


def _check_barriers(barriers: Sequence[float], errors: Array, temperature: float) -> None:
    """Warn of a barrier that is low, or inaccurate, beside the temperature."""
    if (error := errors.max(initial=0.0)) > _MOST_BARRIER_ERROR * temperature:
        warn(
            f"A barrier has the estimated error {error:.2g}, which is {error / temperature:.2g} "
            "times the temperature, and so the error of the rate's logarithm. Search again with a "
            "small tol."
        )
    if (barrier := min(barriers, default=math.inf)) < _LEAST_BARRIER * temperature:
        warn(
            f"The barrier {barrier:.4g} is only {barrier / temperature:.2g} times the temperature. "
            "The law of Eyring and Kramers holds for barriers of several times the temperature."
        )


def _warn_if_incomplete(landscape: Landscape, loose: int, is_joined: Any) -> None:
    """Warn of the signs that saddles or minima are missing; `loose` saddles lack a second end."""
    problem, reasons = landscape.points[0].problem, []
    components = scipy.sparse.csgraph.connected_components(is_joined)[0]
    if landscape.budget_exhausted:
        reasons.append("a limit has ended its search")
    # On a curved manifold the sum is that of the manifold.
    is_flat = not (problem.data.nodal.unit or problem.constraints)
    euler = landscape.euler_characteristic if is_flat and not landscape.budget_exhausted else None
    if euler not in (1, None):
        reasons.append(f"its sum of (-1)^index is {euler}, and not 1")
    # If nothing else is amiss, both sides of such a saddle lead to one minimum.
    if loose and (euler != 1 or components > 1):
        reasons.append(f"{loose} saddle(s) of index 1 do not join two minima, and are left out")
    if components > 1:
        reasons.append("its saddles do not connect all its minima")
    if reasons:
        warn(f"The landscape may be incomplete, and rates too small: {'; '.join(reasons)}.")
