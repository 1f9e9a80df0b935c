"""The class `Problem`: an energy, its domain and its boundary conditions."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from ..geometry.cells import total_cells
from ..geometry.transfer import MeshTransfer
from ..support.errors import warn
from ..support.interrupts import interruptible
from .arguments import Arguments, checked
from .boundary import warn_of_free_vertices
from .density import Density
from .expressions import Expression
from .formula import Formula, to_formula
from .jets import jet_of
from .nodal import contact
from .shape import curved_to_shape, transferred_arguments
from .terms import Terms
from .variational.reading import read_form
from .variational.terms import FormTerms


class Problem:
    """E(u) = ∫ ½ ∇u · diffusion ∇u + reaction/2 |u|² + potential(u, x) dx + ∫ surface(u, x, n) ds.

    A problem is immutable, and its arguments are its attributes. Creating one is collective.
    Every callable also gets the parameters that its signature names.

    Args:
        mesh: Any DOLFINx mesh. Only its ranks take part in a computation.
        potential: `(u, x) -> UFL expression`, which may contain first and second derivatives of
            `u`, a vector if `components > 1`. Second derivatives need a `degree` of 2 or more.
        diffusion: A positive number, one a component, or a symmetric positive matrix; or
            `x -> UFL expression` of such a shape. It may be 0 if the potential has derivatives.
        reaction: A number, or `x -> UFL expression`.
        components: The number of components of `u`.
        degree: The degree of the Lagrange elements.
        dirichlet: `None` for no flux; a field, for the whole boundary that is not periodic; or
            a dict from facet tags, their names, or NumPy predicates of `x` to fields. Where
            two entries meet, the later one applies. `None` in a tuple leaves that component free.
        periodic: The axes of a box to wrap, such as `(0, 1)`.
        parameters: Numbers, which never cause a compilation, or Lagrange functions on `mesh`.
        facet_tags: The tags that `dirichlet` and `surface` refer to.
        mean: Constrains the mean of `u` (one number, or one a component) in the stationary
            methods and the spectrum.
        quadrature_degree: For the potential. The default is exact for polynomials in `u` up to
            the sixth degree.
        surface: `(u, x, n) -> UFL expression`, on all of the boundary that is neither fixed nor
            periodic; or a dict of such, with keys as for `dirichlet`.
        constraints: `{name: (density, value)}` constrains ∫ density(u, x) dx to a number, or to
            the parameter that a string names.
        shape: A NumPy callable that takes points near the boundary, of shape (3, n), to the true
            boundary, or on a surface mesh to the surface; or a dict of such, with keys as for
            `dirichlet`. The attribute `mesh` is then a copy that is curved to it, if need be.
        cell_tags: With these, `potential`, `diffusion` and `reaction` may be dicts from tags or
            group names, which must cover all cells.
        bounds: `(low, high)` keeps u between two fields at the nodes. Each may also be `None`, the
            name of a parameter, or a tuple with an entry for each component.
        unit_length: Whether |u| = 1 at the nodes.
        normal_derivative: Prescribes ∂u/∂n along the outer normal, if the potential has second
            derivatives. It takes what `dirichlet` takes. Elsewhere the condition is natural.
        long_range: A number σ, or the name of a parameter. It adds σ/2 ∫ (u - ū)(-Δ)⁻¹(u - ū) dx,
            where ū is the mean, and (-Δ)⁻¹ has no flux through faces that are not periodic.

    Attributes:
        function_space: The Lagrange space of `u`.
        data, terms: What the library has derived from the arguments; no part of the API.
    """

    mesh: Mesh
    potential: Callable[..., Expression]
    diffusion: Any
    reaction: Any
    components: int
    degree: int
    dirichlet: Any
    periodic: tuple[int, ...]
    parameters: Mapping[str, Any]
    facet_tags: MeshTags | None
    mean: Any
    quadrature_degree: int | None
    surface: Any
    constraints: Mapping[str, Any]
    shape: Any
    cell_tags: MeshTags | None
    bounds: Any
    unit_length: Any
    normal_derivative: Any
    long_range: float | str | None
    function_space: fem.FunctionSpace
    data: Terms | FormTerms
    _curvings: tuple[MeshTransfer, ...]

    @interruptible
    def __init__(
        self,
        mesh: Mesh,
        potential: Any,
        *,
        diffusion: Any = 1.0,
        reaction: Any = 0.0,
        components: int = 1,
        degree: int = 1,
        dirichlet: Any = None,
        periodic: Sequence[int] = (),
        parameters: Mapping[str, Any] | None = None,
        facet_tags: MeshTags | None = None,
        mean: float | Sequence[float] | None = None,
        quadrature_degree: int | None = None,
        surface: Any = None,
        constraints: Mapping[str, tuple[Callable[..., Expression], float | str]] | None = None,
        shape: Any = None,
        cell_tags: MeshTags | None = None,
        bounds: Any = None,
        unit_length: bool = False,
        normal_derivative: Any = None,
        long_range: float | str | None = None,
    ) -> None:
        given = dict(locals())
        del given["self"]
        arguments, curving = curved_to_shape(checked(Arguments(**given)))
        vars(self).update(_attributes(Terms.of(arguments), (curving,) if curving else ()))
        warn_of_free_vertices(self.terms.boundary, arguments)

    @staticmethod
    @interruptible
    def from_form(
        energy: ufl.Form,
        u: fem.Function,
        bcs: Sequence[fem.DirichletBC] = (),
        *,
        parameters: Mapping[str, fem.Constant] | None = None,
        dual: Sequence[int] = (),
        constraints: Mapping[str, tuple[ufl.Form, Any]] | None = None,
        mass: ufl.Form | None = None,
        bounds: Any = None,
        unit_length: bool | Sequence[int] = False,
    ) -> "Problem":
        """The problem of a UFL functional, on any element or mixed space. Collective.

        The values of all Functions and Constants are read once, and none of them is ever changed.
        `replace` takes only `parameters`, as numbers.

        Args:
            energy: A functional of `u`. It may have Functions, Constants, `dx(i)` and `dS`.
            u: The unknown. Results are Functions in its space.
            bcs: Conditions on that space or its subspaces. Where two meet, the later one applies.
            parameters: Names for scalar Constants, in the forms or as the values of `bcs`.
            dual: The numbers of the subspaces that are multipliers, or over which the energy is
                maximised. Index and spectrum are those of the reduced energy.
            constraints: `{name: (functional, value)}`, with a number or a parameter as the value.
            mass: The bilinear form against which eigenvalues are taken; by default the L² product
                of the fields that are not dual.
            bounds: As for `Problem`. A tuple may have an entry for each subspace, and an entry may
                be a Constant among the `parameters`.
            unit_length: True, or in a mixed space the numbers of the subspaces of length one.
        """
        terms = read_form(energy, u, bcs, parameters, dual, constraints, mass, bounds, unit_length)
        return _problem(terms)

    @property
    def terms(self) -> Terms:
        """The `data` of a problem with a potential; a `ValueError` for one that is a form."""
        if isinstance(self.data, FormTerms):
            raise ValueError(
                "This needs a Problem with a potential. One from from_form does not serve in "
                "search_extension, certify, SAVFlow or LinearizedFlow, nor with spectral."
            )
        return self.data

    @interruptible
    def replace(self, **changes: Any) -> "Problem":
        """A problem with some arguments changed, such as `parameters` or `degree`. Collective.

        Parameters that `parameters` leaves out keep their values if a callable requires them.
        One that has a default argument falls back to that, with a warning.
        """
        if isinstance(self.data, FormTerms):
            return _problem(self.data.replaced(changes))
        if unknown := changes.keys() - vars(self.terms.arguments).keys():
            raise TypeError(f"Problem has no argument {unknown.pop()!r}.")
        arguments = dataclasses.replace(self.terms.arguments, **changes)
        curvings = self._curvings if arguments.mesh is self.mesh else ()
        if isinstance(arguments.parameters, Mapping):
            arguments = functools.reduce(transferred_arguments, curvings, arguments)
        arguments = checked(arguments, self.mesh)
        omitted = {k: v for k, v in self.parameters.items() if k not in arguments.parameters}
        signatures = arguments.signatures() if omitted else []
        needed = [name for name in omitted if any(name in each.required for each in signatures)]
        while True:
            if needed:
                values = {name: omitted.pop(name) for name in needed} | dict(arguments.parameters)
                arguments = checked(dataclasses.replace(arguments, parameters=values), self.mesh)
            try:
                final, curving = curved_to_shape(arguments)
                terms = Terms.of(final, like=self.terms)
                problem = _problem(terms, (*curvings, curving) if curving else curvings)
                break
            except KeyError as error:
                # A callable that takes **parameters shows only by failing what it requires.
                if not (needed := [name for name in omitted if error.args == (name,)]):
                    raise
        if changes.keys() & {"dirichlet", "mesh"}:
            warn_of_free_vertices(terms.boundary, final)
        if dropped := [name for name in omitted if any(each.among([name]) for each in signatures)]:
            warn(
                f"replace was given no value for {', '.join(dropped)}, so a callable falls back "
                "to its default. To keep the present value, give it in parameters too."
            )
        return problem

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Problem is immutable; use problem.replace({name}=...).")

    def __repr__(self) -> str:
        cells = f"{total_cells(self.mesh)} {self.mesh.topology.cell_name()} cells"
        return f"<Problem of degree {self.degree} with {self.components} component(s) on {cells}>"


def moved(
    problem: Problem, mesh: Mesh, parameters: Mapping[str, Any], tags: MeshTags | None
) -> Problem:
    """A problem on another mesh, with the same compiled forms. Collective."""
    return _problem(problem.terms.on(mesh, parameters, tags))


def with_parameters(problem: Problem, scalars: Mapping[str, float]) -> Problem:
    """A problem with other values of scalar parameters; no callable is rerun. Collective."""
    return _problem(problem.data.with_parameters({k: float(v) for k, v in scalars.items()}))


def derived(problem: Problem, name: str, **changes: Any) -> Problem:
    """A problem with other arguments on this very mesh, which is not curved anew. Collective.

    The changes must be the same whenever `name` is, since the forms are kept under that name.
    """
    arguments, kept = dataclasses.replace(problem.terms.arguments, **changes), problem.terms.density
    if name not in kept.derived:
        kept.derived[name] = Density(arguments)
    return _problem(Terms.on_mesh(arguments, kept.derived[name], moved=True))


def convergence_order(problem: Problem) -> int:
    """The power of the mesh width in the error of a smooth solution, in the energy norm."""
    return problem.degree - (
        isinstance(problem.data, Terms) and problem.data.density.is_fourth_order
    )


def varying_order(problem: Problem) -> int:
    """The order of the differential operator by which the Hessians at two states differ."""
    if isinstance(problem.data, FormTerms):
        stated: Any = problem.data.statement
        order = 0 if stated.has_fixed_moduli else 2
    else:
        stated = problem.data.density
        order = jet_of(stated).varying_order if stated.has_gradients else 0
    # The multiplier of a constraint varies too.
    has_moduli = stated.constraints_have_derivatives and not stated.linear_constraints
    return max(order, 2 * has_moduli)


def transferred(problem: Problem, transfer: MeshTransfer) -> Problem:
    """The problem on a mesh that descends from its own. Collective."""
    if isinstance(problem.data, FormTerms):
        return _problem(problem.data.transferred(transfer))
    arguments = transferred_arguments(problem.terms.arguments, transfer)
    return moved(problem, transfer.new, arguments.parameters, arguments.facet_tags)


def formula_of(problem: Problem, name: str, function: Callable[..., Expression]) -> Formula:
    """A user's `(u, x) -> UFL expression` as data that can be stored; `name` is for errors."""
    density = require_problem(problem).terms.density
    return to_formula(density.scalar_expression(name, function), problem.terms.symbols)


def time_of(problem: Problem, name: Any) -> float:
    """The value of the scalar parameter that a flow's argument `time` names."""
    scalars = {k: v for k, v in problem.parameters.items() if isinstance(v, float)}
    if not isinstance(name, str) or name not in scalars:
        raise ValueError(
            f"time must name a scalar parameter, but is {name!r}; the problem has {list(scalars)}."
        )
    if (
        isinstance(data := problem.data, FormTerms)
        and data.statement.mass is not None
        and data.placeholders[name] in data.statement.mass.constants()
    ):
        raise ValueError("The mass form must not depend on time; let the mobility do so.")
    return scalars[name]


def integrand_of(problem: Problem, name: str, function: Any) -> Expression:
    """The expression of a callable of u, ∇u and x, for `Discretization.integral`."""
    return problem.data.integrand(name, function)


def contact_of(problem: Problem, u: fem.Function) -> fem.Function | None:
    """The function that is one where `u` is at a bound, if the problem has any. Collective."""
    return contact(problem.data.limits, u) if problem.bounds else None


def require_problem(problem: Any) -> Problem:
    """Return `problem`, or refuse it unless it is a `Problem`."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}.")
    return problem


def require_local_second_order(problem: Problem, method: str, remedy: str) -> None:
    """Refuse second derivatives and a long-range term, which a method cannot treat."""
    if (is_fourth_order := problem.terms.density.is_fourth_order) or problem.long_range is not None:
        what = "second derivatives" if is_fourth_order else "long_range"
        raise ValueError(f"{method} cannot treat {what}. {remedy}")


def _problem(terms: Terms | FormTerms, curvings: tuple[MeshTransfer, ...] = ()) -> Problem:
    problem = Problem.__new__(Problem)
    vars(problem).update(_attributes(terms, curvings))
    return problem


def _attributes(terms: Terms | FormTerms, curvings: tuple[MeshTransfer, ...]) -> dict[str, Any]:
    """A problem's attributes; `curvings` transfer data from the user's mesh to the curved one."""
    derived = {"function_space": terms.space, "data": terms, "_curvings": curvings}
    return terms.attributes | derived
