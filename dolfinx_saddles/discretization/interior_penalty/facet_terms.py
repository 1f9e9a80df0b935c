"""The terms of the energy on the facets, derived from the potential F. All is collective.

Let j be the jump of the normal derivative, or on the boundary ∂u/∂n less its prescribed value, and
J = j ⊗ n ⊗ n. With the derivatives F' and F'' by ∇∇u, each side of a facet adds

    ∫ -α F'[J] + α² T F''[J, J] ds,

where α is its share in an average and T its constant of the trace inequality. The first term makes
the method consistent. By the Cauchy-Schwarz inequality in the product F'', the second is twice what
is needed to outweigh it, so the cells and the jumps keep 1 - 1/√2 of their bending energy. Hence
the facets add no negative eigenvalue, on any mesh.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from petsc4py import PETSc

import basix
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from ...algebra.operators import Operator
from ...energy import expressions
from ...energy.density import Density
from ...energy.fourth_order import bending_components, bending_moduli, second_derivatives
from ...energy.jets import Entry, ScalarFunction, jet_of
from ...energy.terms import Terms
from ...support.parallel import Array, total
from ..elements.space import LagrangeSpace
from .traces import Traces

# Moduli below this fraction of the largest count as zero.
_RANK = 1e-8

_densities: WeakKeyDictionary[Density, "FacetDensity"] = WeakKeyDictionary()


class Jump(NamedTuple):
    """The j of one component; beside the entries of the jet, it is a variable of the integrand."""

    of: int


class FacetDensity:
    """The integrand on one side, and its penalty term alone as a function of the jumps."""

    def __init__(self, density: Density) -> None:
        jet, entries = jet_of(density), second_derivatives(density)
        self.jumps = {Jump(c): jet.new_terminal() for c in bending_components(density)}
        self.normal = [jet.new_terminal() for _ in range(density.x.ufl_shape[0])]
        self.share, self.bound = jet.new_terminal(), jet.new_terminal()
        direction = {
            e: math.prod([self.normal[i] for i in e.axes]) * self.jumps[Jump(e.component)]
            for e in entries
        }
        moment = sum(jet.bending.first[e] * direction[e] for e in entries)
        curvature = sum(
            (1 + (a != b)) * modulus * direction[a] * direction[b]
            for (a, b), modulus in jet.bending.second.items()
        )
        penalty = self.share**2 * self.bound * ufl.as_ufl(curvature)
        self.whole = ScalarFunction(penalty - self.share * moment, jet.terminals | self.jumps)
        self.penalty = ScalarFunction(penalty, self.jumps)
        self.varies_in_space = any(
            extract_type(modulus, (ufl.Coefficient, ufl.SpatialCoordinate))
            for modulus in jet.bending.second.values()
        )
        self.derivatives = {e.axes for e in self.whole.variables if isinstance(e, Entry)}

    @cached_property
    def is_quadratic(self) -> bool:
        """Whether the Hessian is the same at all states."""
        return not any(map(self.whole.varies_with_state, self.whole.second.values()))

    @classmethod
    def of(cls, density: Density) -> "FacetDensity":
        """The integrand of a density, which is derived once."""
        if density not in _densities:
            _densities[density] = cls(density)
        return _densities[density]


class FacetTerms:
    """The sum of those integrals, as a function of the unknowns of a space.

    Args:
        like: The terms at other values of the parameters, which lend their tables.
    """

    traces: Traces

    def __init__(self, space: LagrangeSpace, like: "FacetTerms | None" = None) -> None:
        self._terms = terms = space.problem.terms
        self._comm, self._density = space.comm, FacetDensity.of(terms.density)
        derivatives = sorted(self._density.derivatives)
        self.traces = traces = like.traces if like else Traces(terms, space.layout, derivatives)
        self._origin, self._points = space.origin, traces.bounds.shape
        self._lift: Array | float = 0.0
        if space.lift is not None:
            self._lift = traces.of_cells(space.lift.reshape(-1, len(space.origin)))
        own = self._density
        self._fixed = (
            terms.values | traces.inputs | dict(zip(own.normal, traces.normals, strict=True))
        )
        self._fixed |= {own.share: traces.shares[:, :, None], own.bound: traces.bounds}
        if own.varies_in_space:
            self._fixed[own.bound] = traces.bounds * _contrast(terms, traces)
        # Whether each component has a jump at each facet, and the prescribed normal derivatives.
        self._active = np.repeat(traces.shares[:, 1:] > 0, len(space.origin), axis=1)
        self._data = np.zeros((len(space.origin), *traces.weights.shape))
        for facets, field in terms.boundary.slopes:
            chosen = np.isin(traces.boundary_facets, facets)
            places, points = traces.boundary[chosen], traces.boundary_points[:, chosen]
            values, prescribed = field(points.reshape(3, -1))
            values = values.reshape(len(values), *points.shape[1:])
            self._data[np.ix_(prescribed, places)] = values[prescribed]
            self._active[places] |= prescribed
        self._constant: tuple[Any, Operator] | None = like._constant if like else None  # noqa: SLF001

    def value(self, x: Array) -> float:
        """The energy on the facets."""
        values = self._density.whole.value(self.inputs(x), self._points)
        return float(total(self._comm, np.einsum("fsq,fq->", values, self.traces.weights)))

    def gradient(self, x: Array) -> Array:
        """The derivative of `value`."""
        slopes = self._density.whole.gradient(self.inputs(x), self._points)
        return self._tested(slopes)

    def hessian(self, x: Array) -> Operator:
        """The second derivative of `value`."""
        whole = self._density.whole
        if not self._density.is_quadratic:
            return self._matrix(whole.hessian(self.inputs(x), self._points))
        key = [self._terms.values[t] for t in self._parameters]
        if self._constant is None or self._constant[0] != key:
            self._constant = key, self._matrix(whole.hessian(self._fixed, self._points))
        return self._constant[1]

    def penalty_form(self, x: Array) -> tuple[Operator, Array, float]:
        """The matrix of the penalty with the moduli of a state, its load and its offset."""
        zero, penalty = self.inputs(0 * x), self._density.penalty
        inputs = self.inputs(x) | {z: zero[z] for z in self._density.jumps.values()}
        values = penalty.value(inputs, self._points)
        offset = 2 * total(self._comm, np.einsum("fsq,fq->", values, self.traces.weights))
        load = self._tested(penalty.gradient(inputs, self._points))
        return self._matrix(penalty.hessian(inputs, self._points)), load, float(offset)

    def penalty_squares(self, x: Array, dofs: Array) -> Array:
        """For each owned cell, its share of that form for a function with these local dofs."""
        jumps = self._jumps(
            self.traces.of_cells(dofs.reshape(-1, len(self._origin))), 0 * self._data
        )
        values = self._density.penalty.value(self.inputs(x) | jumps, self._points)
        return self.traces.by_cell(2 * np.einsum("fsq,fq->f", values, self.traces.weights))

    def inputs(self, x: Array) -> dict[Any, Any]:
        """The values of all terminals at a state."""
        dofs, inputs = self.traces.gathered(x) + self._lift, dict(self._fixed)
        for entry, terminal in self._density.whole.variables.items():
            if isinstance(entry, Entry):
                values = _evaluated(self.traces.tables[entry.axes], dofs[:, :, entry.component])
                inputs[terminal] = values if entry.axes else values + self._origin[entry.component]
        return inputs | self._jumps(dofs, self._data)

    def _jumps(self, dofs: Array, data: Array) -> dict[Any, Array]:
        found = {}
        for (c,), terminal in self._density.jumps.items():
            jump = _evaluated(self.traces.slopes, dofs[:, :, c]).sum(axis=1) - data[c]
            found[terminal] = (jump * self._active[:, c, None])[:, None]
        return found

    @cached_property
    def _parameters(self) -> list[Any]:
        """The scalar parameters that the Hessian depends on."""
        numbers = [t for t, value in self._terms.values.items() if isinstance(value, float)]
        moduli = self._density.whole.second.values()
        return [t for t in numbers if any(expressions.depends_on(e, t) for e in moduli)]

    def _variation(self, variable: Entry | Jump) -> tuple[int, Array]:
        """A variable's component, and its derivatives by the dofs of each side."""
        if isinstance(variable, Entry):
            return variable.component, self.traces.tables[variable.axes]
        return variable.of, self.traces.slopes * self._active[:, variable.of, None, None, None]

    def _weighted(self, variable: Entry | Jump, values: Array) -> Array:
        """Values times the quadrature weights; a jump belongs to both sides, and gets their sum."""
        values = values.sum(axis=1, keepdims=True) if isinstance(variable, Jump) else values
        return values * self.traces.weights[:, None]

    def _tested(self, slopes: dict[Any, Array]) -> Array:
        contributions = np.zeros(self.traces.columns.shape)
        for variable, values in slopes.items():
            c, table = self._variation(variable)
            contributions[:, :, c] += (self._weighted(variable, values)[:, :, None] @ table)[
                :, :, 0
            ]
        return self.traces.scattered(contributions)

    def _matrix(self, moduli: dict[Any, Array]) -> Operator:
        """Lᵀ R + Rᵀ L, where the rows of L are the variables at all points."""
        (count, _, points), shape = self._points, self.traces.columns.shape[1:]
        left, right = [], []
        for b in dict.fromkeys(b for _, b in moduli):
            for sides in [slice(None)] if isinstance(b, Jump) else [slice(0, 1), slice(1, 2)]:
                own, others = np.zeros((2, count, points, *shape))
                c, table = self._variation(b)
                own[:, :, sides, c] = table[:, sides].swapaxes(1, 2)
                for a, values in ((a, v) for (a, second), v in moduli.items() if second == b):
                    c, table = self._variation(a)
                    table = table * self._weighted(a, values / (1 + (a == b)))[..., None]
                    others[:, :, sides, c] += table[:, sides].swapaxes(1, 2)
                left.append(own)
                right.append(others)
        first, second = (self.traces.operator(np.hstack(rows)).mat for rows in (left, right))
        product = first.transposeMatMult(second)
        product.axpy(1.0, product.transpose(PETSc.Mat()))
        return Operator(product)


def _contrast(terms: Terms, traces: Traces) -> Array:
    """The factor by which the moduli at each point of a side may exceed those inside its cell.

    A coefficient may jump inside a cell, and the trace inequality is one for polynomials alone.
    """
    density, cell = terms.density, terms.space.mesh.basix_cell()
    state = jet_of(density).constant_state(np.zeros(density.components))

    def moduli(inputs: dict[Any, Any]) -> Array:
        points = inputs[density.x].shape[1:]
        values = bending_moduli(density, inputs | state, points)
        return np.nan_to_num(values, posinf=0.0, neginf=0.0).reshape(*points, *values.shape[1:])

    inside = moduli(terms.inputs(basix.make_quadrature(cell, density.quadrature_degree)[0]))
    values, axes = np.linalg.eigh(inside.mean(axis=1))
    is_stiff = values > _RANK * values[:, -1:]
    # In these coordinates a cell's mean moduli are the identity, apart from their null space.
    scaled = axes / np.sqrt(np.where(is_stiff, np.abs(values), np.inf))[:, None]
    relative = scaled.mT[:, None] @ inside @ scaled[:, None]
    least = np.linalg.eigvalsh(relative + np.eye(values.shape[1]) * ~is_stiff[:, None, None])
    least = traces.at_facets(least.min(axis=(1, 2)).clip(_RANK))
    scaled = traces.at_facets(scaled)[:, :, None]
    most = np.linalg.eigvalsh(scaled.mT @ moduli(terms.values | traces.inputs) @ scaled)[..., -1]
    return np.maximum(most / least[:, :, None], 1.0)


def _evaluated(table: Array, dofs: Array) -> Array:
    return (table @ dofs[..., None])[..., 0]
