"""The continuous symmetries of a form that move its values and not its points. Collective.

A generator moves the Lagrange components of u by η = b + B (u - c) + C (x - m), B antisymmetric.
This covers added constants, phases and the rigid motions of an elastic body. The discrete energy
has these symmetries exactly, so they are tested on it: L'(u) η = 0 for all u means that

    L''(u) η + Bᵀ L'(u) = 0,

which is evaluated at a random state. Moreover η must vanish where u has Dirichlet data, and be
tangent to the constraints. The generators are the null space of these linear conditions.
"""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from ...core.states import random_variation
from ...energy.variational.terms import FormTerms
from ...geometry.subspaces import unrolled_dofmap
from ...support.parallel import Array, dot, total
from ...symmetry.continuous import Generators, nodal_conditions
from ...symmetry.group import FieldSymmetry

if TYPE_CHECKING:
    from .functional import FormElements

# The tolerance of the normalised conditions.
_INVARIANT = 1e-7
# The random state has at most this fraction of the amplitude.
_SIZE = 0.3

_cache: WeakKeyDictionary[FormTerms, Generators] = WeakKeyDictionary()


class FormSymmetry(FieldSymmetry):
    """The group of those generators."""

    _functional: "FormElements"

    @property
    def generators(self) -> Generators:
        if (terms := self._functional.terms) not in _cache:
            _cache[terms] = self.established(self._functional.amplitude)
        return _cache[terms]

    def established(self, amplitude: float) -> Generators:
        functional, comm, space = self._functional, self._functional.comm, self._functional.space
        generators = self._candidates(amplitude)
        if functional.terms.nodal:
            size = functional.integrals.bound.dofs.diameter
            nodal = nodal_conditions(functional.problem, generators, size).T
            generators = _null_space(
                generators, lambda weights: weights @ nodal @ (weights @ nodal).T
            )
        rough = np.random.default_rng(comm.rank).uniform(-amplitude, amplitude, space.length)
        on_fixed = self._motions(generators, space.dofs(rough))[:, functional.terms.fixed]
        count = total(comm, on_fixed.shape[1]) or 1
        rows = on_fixed / (amplitude * np.sqrt(count))
        generators = _null_space(generators, lambda weights: dot(comm, *[weights @ rows] * 2))
        if not len(generators):
            return generators
        x = self._random_state(amplitude, 0)
        gradient = functional.integrals.gradient(x)
        hessian = functional.integrals.hessian(space.dofs(x))
        tangents, zero = self._tangents(generators, x), space.dofs(0 * x, variation=True)
        turned = self._motions(generators, space.dofs(gradient, True)) - self._motions(
            generators, zero
        )
        sizes = np.sqrt(functional.metric.squared_norms(tangents))[:, None]
        defects = (hessian @ tangents - space.layout.select(turned.T).T) / sizes
        # The gradient's own component along the tangent, and those of the constraints.
        scalars = [dot(comm, tangents, gradient) / (functional.metric.dual_norm(gradient) or 1.0)]
        for seed in range(len(generators) * bool(functional.constraints.names)):
            state = functional.project(self._random_state(amplitude, seed))
            for row in (
                functional.constraints.gradients(state)
                if np.isfinite(dot(comm, state, state))
                else ()
            ):
                scalars.append(
                    dot(comm, self._tangents(generators, state), row)
                    / np.sqrt(dot(comm, row, self._inverse(row)))
                )
        slopes = np.transpose(scalars) / sizes

        def gram(weights: Array) -> Array:
            own, others = weights @ defects, weights @ slopes
            return dot(comm, own, self._inverse(own)) + others @ others.T

        return _null_space(generators, gram)

    def orbit_tangents(self, generators: Generators, x: Array, modes: Array) -> tuple[Array, Array]:
        functional, tangents = self._functional, self._tangents(generators, x)
        weighted, volume = functional.mass @ tangents, functional.volume
        gram, products = (dot(functional.comm, weighted, rows) for rows in (tangents, modes))
        return gram / volume, products / np.sqrt(volume)

    def _inverse(self, residuals: Array) -> Array:
        """The Riesz map without constraints; in the dual fields, that of the diagonal."""
        functional, is_dual = self._functional, self._functional.space.is_dual
        if functional.constraints.names:
            return functional.scales.inverse(functional.scales.metric_matrix)(residuals)
        diagonal = functional.scales.part.cell_matrix.diagonal()
        return functional.metric.riesz(residuals) + residuals * is_dual / diagonal

    def _random_state(self, amplitude: float, seed: int) -> Array:
        """A smooth state at which the energy is defined, with dual fields of a like size."""
        functional, part = self._functional, self._functional.scales.part
        base, v = functional.space.unknowns(part.states[0]), random_variation(functional, seed)
        v *= _SIZE * amplitude / functional.space.max_norm(v)
        if functional.statement.dual:
            p = functional.space.is_dual * np.cos(
                functional.space.nodes.sum(axis=0) / functional.integrals.bound.dofs.diameter
            )
            v += p * functional.metric.norm(v) / part.dual_norm(p)
        steps = (base + v / 2**i for i in range(40))
        return next((x for x in steps if functional.integrals.is_defined(x)), base)

    def _candidates(self, amplitude: float) -> Generators:
        functional, dofs = self._functional, self._functional.integrals.bound.dofs
        count, dim = functional.problem.components, functional.problem.mesh.geometry.dim
        groups = [list(group) for group in self._nodes()]
        pairs = [pair for group in groups for pair in itertools.combinations(group, 2)]
        moved = np.eye(count)[[c for group in groups for c in group]]
        sizes = np.cumsum([0, len(moved), len(pairs), len(moved) * dim])
        b, B, C = (np.zeros((sizes[-1], count, *shape)) for shape in ((), (count,), (dim,)))
        b[: sizes[1]] = amplitude * moved
        for row, (i, j) in enumerate(pairs, start=sizes[1]):
            B[row, i, j], B[row, j, i] = -1, 1
        shears = np.einsum("mc,ad->macd", moved, np.eye(dim)).reshape(-1, count, dim)
        C[sizes[2] :] = shears * amplitude / dofs.diameter
        t, W = np.zeros((sizes[-1], dim)), np.zeros((sizes[-1], dim, dim))
        return Generators(
            t, W, b, B, C, dofs.corners.mean(axis=0), functional.space.origin, amplitude
        )

    def _nodes(self) -> list[dict[int, Array]]:
        """For each Lagrange element, the local dofs of its primal components, node by node."""
        functional, groups = self._functional, dict[object, dict[int, Array]]()
        dofmap = unrolled_dofmap(functional.terms.space)
        is_nodal = functional.integrals.bound.dofs.is_nodal
        for sub in functional.statement.primal:
            if is_nodal[sub.components.start]:
                group = groups.setdefault((sub.element.sub_elements or [sub.element])[0], {})
                for entry in range(sub.size):
                    group[sub.components.start + entry] = dofmap[:, sub.dofs][
                        :, entry :: sub.size
                    ].ravel()
        firsts = [np.unique(next(iter(g.values())), return_index=True)[1] for g in groups.values()]
        return [
            {c: dofs[first] for c, dofs in g.items()}
            for g, first in zip(groups.values(), firsts, strict=True)
        ]

    def _motions(self, generators: Generators, u: Array) -> Array:
        """The dof values of η for each generator, at the state with the dof values `u`."""
        motions = np.zeros((len(generators), len(u)))
        points = self._functional.integrals.bound.dofs.points
        for group in self._nodes():
            components, dofs = list(group), np.array(list(group.values()))
            values = np.repeat(generators.centre[:, None], dofs.shape[1], axis=1)
            values[components] = u[dofs]
            motions[:, dofs] = generators.eta(points[:, dofs[0]], values)[:, components]
        return motions

    def _tangents(self, generators: Generators, x: Array) -> Array:
        space = self._functional.space
        return space.layout.select(self._motions(generators, space.dofs(x)).T).T


def _null_space(generators: Generators, gram: Callable[[Array], Array]) -> Generators:
    """The combinations that meet some conditions; `gram` gives those defects' Gram matrix.

    The second pass has only the small defects, whose squares the rounding of the first hides.
    """
    weights = np.eye(len(generators))
    for tolerance in (_INVARIANT, _INVARIANT**2):
        if len(weights):
            squares, axes = np.linalg.eigh(gram(weights))
            weights = axes[:, squares <= tolerance].T @ weights
    return generators.combined(weights)
