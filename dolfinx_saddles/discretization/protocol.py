"""What a method may ask of a discretization. Everything here is collective.

A *state* is the NumPy array of the unknowns that a rank owns, and meets all constraints. A
*variation* is a difference of states, and a *residual* is what variations are multiplied with.
States are measured from an `origin`, and so are their sizes; origin.py says why.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, Self

from mpi4py import MPI

from dolfinx import fem

from ..algebra.eigen import ACCURATE
from ..algebra.linear import Solve
from ..algebra.metric import Metric
from ..algebra.operators import Linear
from ..algebra.options import Options
from ..energy.expressions import Expression
from ..energy.problem import Problem
from ..geometry.fields import Field
from ..geometry.series import Series
from ..support.parallel import Array


class System(Protocol):
    """Equations that Newton's method can solve; they need not come from an energy."""

    comm: MPI.Intracomm
    options: Options

    @property
    def metric(self) -> Metric:
        """The inner product that measures and preconditions steps."""

    def gradient(self, x: Array) -> Array:
        """The residual E'(u), less what constraints absorb of it."""

    def linearized(self, x: Array, damping: float = 0.0) -> Solve:
        """A solver for its derivative plus `damping` times the metric; it is never singular."""

    def retracted(self, x: Array) -> Array:
        """The state for the end of a step: back on any curved constraints, and NaN if there is
        none or the energy is undefined there. Mostly it is `x` itself.
        """

    def norm(self, x: Array) -> float:
        """The energy norm of u - origin, which an iteration's tolerances refer to."""

    def solved(self, x: Array, residual: float, rtol: float) -> bool:
        """Whether a residual is within `rtol` of the state's size, or as small as it can get."""


class Hessian(Linear, Protocol):
    """E'' at one state, on variations, and its eigenvalues against the L² product.

    Attributes:
        size: The number of eigenvalues.
        counted: Whether inertia has confirmed that `lowest` missed none.
    """

    @property
    def size(self) -> int: ...
    @property
    def counted(self) -> bool: ...

    @property
    def metric(self) -> Metric:
        """The metric on the variations at this state."""

    def tangent(self, v: Array) -> Array:
        """Variations at a nearby state, made into ones at this."""

    def count(self, shift: float) -> int | None:
        """The number of eigenvalues up to `shift`, if that is affordable."""

    def likely_negative(self) -> int:
        """A cheap guess at `count(0)`."""

    def lowest(self, k: int, tol: float = ACCURATE) -> tuple[Array, Array]:
        """The `k` lowest eigenvalues, and their orthonormal modes as rows."""

    def error_bounds(self, values: Array, modes: Array, field: Field = None) -> Array:
        """Estimated bounds on how far errors have moved these eigenvalues away from zero.

        They end with the first eigenvalue that exceeds its bound, and so is surely positive. Each
        is only as sharp as that comparison needs. `field` is what the state interpolates, if known.
        """


class Samples(NamedTuple):
    """Points that cover this rank's part of the domain, at which a state is surveyed.

    Attributes:
        inputs: `x` and the parameters there, for `Pointwise`.
        volumes: The part of the domain that each stands for.
        values: Gives a state's, with the components as the first axis.
        gradients: Gives its gradient, with the components and the directions as the first axes.
    """

    inputs: dict[Any, Any]
    volumes: Array
    values: Callable[[Array], Array]
    gradients: Callable[[Array], Array]


class Replica(NamedTuple):
    """A discretization that each rank has whole, and how states go there and come back."""

    space: "Discretization"
    there: Callable[[Array], Array]
    back: Callable[[Array], Array]


class Discretization(System, Protocol):
    """A problem's energy as a function of finitely many unknowns.

    Attributes:
        size: The number of unknowns on all ranks.
        cells: Those of the problem's mesh.
        modes: The `spectral` that was asked for, if any.
        origin: The constant from which states are measured, one number a component.
    """

    problem: Problem
    origin: Array
    size: int
    cells: int

    @property
    def modes(self) -> int | None: ...

    def energy(self, x: Array) -> float:
        """E(u)."""

    def hessian(self, x: Array) -> Hessian:
        """E''(u), less the multiples of the constraints' second derivatives."""

    def multipliers(self, x: Array) -> dict[str, float]:
        """Those multiples, by the constraints' names."""

    def settled(self, x: Array) -> Array:
        """As `retracted`, for unknowns that may miss linear constraints too."""

    def definite_step(self, x: Array, residual: Array, shift: float) -> Array | None:
        """(E''(u) + shift metric)⁻¹ residual; `None` if that proves not positive definite."""

    @property
    def curved(self) -> bool:
        """Whether a constraint is not linear, so that straight lines leave the states."""

    def estimate(self, x: Array) -> Array:
        """This rank's squared indicators of a critical point's error, in the energy norm."""

    # Inner products and scales.

    @property
    def mass(self) -> Linear:
        """The L² product."""

    @property
    def amplitude(self) -> float:
        """The distance from the origin at which the energy is no longer quadratic."""

    def energy_norm(self, x: Array) -> float:
        """The energy norm of u itself. It is reported, and decides nothing."""

    def deviation(self, x: Array) -> float:
        """The energy norm of u less its mean, or in a fixed component less the origin."""

    def oscillations(self, x: Array) -> Array:
        """max u - min u, for each component."""

    def peaks(self, v: Array) -> Array:
        """The largest absolute value of each component of a variation."""

    @property
    def width(self) -> float:
        """The length over which the metric smooths, which is that of an interface."""

    @property
    def small(self) -> bool:
        """Whether solving costs too little to be sparing with it."""

    def fitted(self, *states: Array) -> Self:
        """The same, with a metric that suits the energy's curvature at these states."""

    def rescaled(self, *states: Array) -> Self:
        """The same, with only the stiffness of gradient and surface terms fitted anew."""

    def is_elliptic(self, x: Array) -> bool:
        """Whether short waves on a state raise the energy, as an index and a flow both need."""

    def smoothed(self, residual: Array) -> Array:
        """(1 - L²Δ)⁻¹, where L is the domain's diameter."""

    # Fields in and out.

    def state(self, field: Field, name: str) -> Array:
        """The state that stands for a field; `name` is for errors."""

    def interpolant(self, field: Field, name: str) -> Array:
        """The same before it is made to meet the constraints."""

    def function(self, x: Array, *, variation: bool = False) -> fem.Function:
        """A state, or a variation, as a new function on the problem's mesh."""

    def series(self, x: Array) -> Series | None:
        """A state as a series, if `function` does not hold all of it; else `None`."""

    def peak(self, x: Array, *, variation: bool = False) -> float:
        """The largest absolute value of u - origin, or of a variation."""

    @property
    def corners(self) -> Array:
        """The lowest and the highest of the domain's bounding box, with three coordinates each."""

    @property
    def nodes(self) -> Array:
        """Points of shape (3, n), for `scaled`."""

    def scaled(self, v: Array, weights: Array) -> Array:
        """A variation times a function with these values at `nodes`, one row or one a component."""

    def reader(self, points: Array) -> Callable[[Array, bool], Array]:
        """Gives the values of a state, or if told so of a variation, one row a component, at the
        images of `nodes` under a motion; a `ValueError` if that is none of the domain's.
        """

    def of_values(self, values: Array, *, variation: bool = False) -> Array:
        """The state, or the variation, with such values at `nodes`."""

    def samples(self, *, fine: bool = False) -> Samples:
        """If `fine`, they integrate its products with smooth functions."""

    def replica(self) -> Replica | None:
        """A copy for each rank to work on alone, if there are several and the problem is small."""

    def random_force(self, seed: int) -> Array:
        """White noise as a residual. It depends on neither the ranks nor the units."""


class Quadratic(Linear, Protocol):
    """A symmetric form a(u, v); with `@` it acts on variations."""

    def of(self, x: Array) -> Array:
        """The residual a(u, ·) of a state."""

    def square(self, x: Array) -> float:
        """a(u, u)."""

    def diagonal(self) -> Array:
        """This rank's part of the matrix's diagonal, which tells what rounding does to `square`."""


class Stiffness(NamedTuple):
    """The mean moduli of a potential's gradient terms, and the size of the surface terms' S''."""

    moduli: list[list[float]]
    surface: float


class Implicit(NamedTuple):
    """δ = -step μ, or if conserved step Δμ, where μ = (quadratic + added stabilizer) δ + f.

    Attributes:
        solver: "direct" or "iterative"; by default chosen by size.
    """

    step: float
    added: float
    stabilizer: Quadratic
    conserved: bool
    solver: str | None


class Split(Discretization, Protocol):
    """For methods whose mathematics needs E = ½ quadratic + potential."""

    @property
    def quadratic(self) -> Quadratic: ...
    @property
    def mass(self) -> Quadratic: ...
    @property
    def volume(self) -> float: ...
    @property
    def least_diffusion(self) -> float: ...

    @property
    def uncentred_mass(self) -> Quadratic:
        """The L² product as a form of u itself, where `mass` is one of u - origin."""

    @property
    def component(self) -> Array:
        """That of u to which each unknown belongs."""

    def published(self) -> Self:
        """The same, with the product (29) of Heid and Wihler as its metric, solved with exactly."""

    def potential(self, x: Array) -> float:
        """All of the energy but its quadratic part."""

    def force(self, x: Array) -> Array:
        """Its gradient."""

    def beyond(self, x: Array, behind: Array, share: float) -> Array:
        """`states.beyond` for two states; it may spare the potential there some work."""

    def constants(self) -> Array:
        """For each component, the variation that is one in it and zero in the others."""

    def integrals(self, x: Array) -> Array:
        """∫ u, for each component."""

    def free_means(self, x: Array) -> Array:
        """The means of u - origin, or of a variation; zero for a component with Dirichlet data."""

    def variation(self, field: Field, name: str) -> Array:
        """The variation that interpolates a field."""

    def density_of(self, residual: Array) -> Array:
        """The variation whose L² products a residual is."""

    def roughness(self, x: Array) -> Array:
        """As `estimate`, for a state that is not critical: it solves E'(u) = μ with its own μ."""

    def implicit(
        self, system: Implicit, mobility: Expression | None = None, x: Array | None = None
    ) -> Solve:
        """Takes f to δ; with a mobility as a further factor on μ, taken at the state `x`."""


class Stiff(Split, Protocol):
    """For flows whose potential holds gradient or surface terms."""

    def stiffness(self, x: Array) -> Stiffness:
        """What of the potential's Hessian lies in them."""

    def stabilizer(self, given: Stiffness, curvature: float, *, centred: bool) -> Quadratic:
        """The L² product plus that stiffness over a curvature; if `centred`, of u - origin."""

    def metric_of(self, form: Quadratic) -> Metric:
        """A positive form as an inner product."""

    def stiffening(self, x: Array) -> Linear:
        """The potential's Hessian."""


class Resolving(Split, Protocol):
    """For flows on functions that cannot be refined as they go."""

    @property
    def cutoff(self) -> float:
        """The least eigenvalue of the diffusion at a wave that they do not resolve."""

    @property
    def resolves_data(self) -> bool:
        """Whether the quadrature's points show how the densities vary in x. Collective."""

    def tail(self, x: Array) -> float:
        """About the energy norm of what a state lacks, from its highest terms alone."""


class ResolvedHessian(Hessian, Protocol):
    """A Hessian that can be solved with, and that knows the errors of its eigenvalues."""

    def inverse(self) -> tuple[Solve, int | None]:
        """A solver that is never singular, and if affordable the number of negative eigenvalues."""

    def error(self, value: float, mode: Array) -> float:
        """An eigenvalue's estimated error."""

    def finer_eigenvalues(self, values: Array, modes: Array) -> Array:
        """What a finer discretization makes of a solution's small eigenvalues, ascending."""

    def rounding(self, modes: Array) -> Array:
        """The likely rounding error of each mode's Rayleigh quotient."""

    def indicators(self, value: float, mode: Array) -> tuple[Array, Array]:
        """An eigenpair's squared indicators, from the cells and from their facets."""


class Varying(Discretization, Protocol):
    """For methods that change the problem's numbers as they go."""

    @property
    def mass(self) -> Quadratic: ...
    @property
    def volume(self) -> float: ...
    @property
    def least_diffusion(self) -> float: ...

    @property
    def curvature(self) -> float:
        """The typical size of F'' that the metric has been fitted to."""

    def fitted(self, *states: Array, least: float = 0.0) -> Self:
        """As above, with at least this curvature."""

    def hessian(self, x: Array) -> ResolvedHessian: ...

    def varied(self, numbers: Mapping[str, float]) -> Self:
        """The same unknowns and metric, with other values of these numbers."""

    def variation(self, field: Field, name: str) -> Array:
        """The variation that interpolates a field."""

    def integral(self, density: Expression, x: Array) -> float:
        """The integral of an expression of the problem's `Density`."""
