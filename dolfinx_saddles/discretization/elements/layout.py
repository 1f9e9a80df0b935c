"""Dirichlet and periodic conditions as algebra: the dof values are u = P x + lift."""

import weakref

from petsc4py import PETSc

import numpy as np
import scipy.sparse
from dolfinx import fem

from ...algebra.factors import Factors
from ...algebra.indices import require_indices
from ...algebra.memo import Memo
from ...algebra.operators import Operator, from_rows, sparse_rows
from ...energy.space import FieldSpace
from ...energy.terms import Terms
from ...geometry.facets import opposite_sides
from ...support.parallel import Array, anywhere, fetch, ranks_of, total

_NONE = np.empty(0, dtype=np.int64)

# One for each group of ranks, so that kept results hold neither matrices nor communicators.
_recent: dict[int, tuple[weakref.ref[fem.FunctionSpace], "Layout"]] = {}


class Assembled(Operator):
    """A symmetric form a(u, v). As an operator it acts on variations, which have no lift."""

    def __init__(self, mat: PETSc.Mat, load: Array | float, offset: float) -> None:
        super().__init__(mat)
        self._load, self._offset = load, offset
        self._comm = mat.comm.tompi4py()
        self._products = Memo[Array](self._comm)

    def of(self, x: Array) -> Array:
        """The vector a(u, ·) for the state u = P x + lift."""
        return self._image(x) + self._load

    def square(self, x: Array) -> float:
        """a(u, u), for the state u = P x + lift."""
        return float(total(self._comm, x @ (self._image(x) + 2 * self._load)) + self._offset)

    def _image(self, x: Array) -> Array:
        return self._products(self.__matmul__, x)


class Layout:
    """The free unknowns x, and the sparsity of their matrices; no value of a parameter enters.

    Args:
        fixed: Whether each local node and component has Dirichlet data.
        copies: The local nodes that repeat others; `originals` has the global numbers of those.
        neighbours: The `opposite_sides` of the mesh, if matrices couple the cells at each facet.

    Attributes:
        numbers: For each local node and component the global number of its unknown, or -1.
        node: The local node of each unknown that this rank owns.
        component: The component of each such unknown.
        block: The number of components if no node has only some of them free; else 1.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        fixed: Array,
        copies: Array = _NONE,
        originals: Array = _NONE,
        neighbours: Array | None = None,
    ) -> None:
        self.neighbours, self._cell_nodes = neighbours, space.dofmap.list
        nodes, self._comm = space.dofmap.index_map, ranks_of(space.mesh)
        self._conditions, self._components = (fixed, copies, originals), space.dofmap.bs
        # The rows of P, which outnumber the unknowns.
        require_indices(self._comm, fixed.size)
        free = ~fixed
        free[copies] = False
        self.block = 1 if anywhere(self._comm, free != free[:, :1]) else self._components
        self._free = np.flatnonzero(free[: nodes.size_local])
        self.node, self.component = np.divmod(self._free, self._components)
        owned = np.full((nodes.size_local, self._components), -1, dtype=PETSc.IntType)
        first = self._comm.exscan(len(self._free)) or 0
        owned.flat[self._free] = first + np.arange(len(self._free))
        self.numbers = np.concatenate([owned, fetch(self._comm, owned, nodes.ghosts)])
        self.numbers[copies] = fetch(self._comm, owned, originals)
        columns, ones = self.numbers.reshape(-1, 1), np.ones((self.numbers.size, 1))
        self._prolongation = from_rows(self._comm, columns, ones, len(self._free), 1)
        self.factors = Factors(self._comm, space.mesh.topology.dim)
        self._pattern: PETSc.Mat | None = None

    @classmethod
    def of(cls, terms: Terms) -> "Layout":
        """The layout of a problem with a potential."""
        boundary, neighbours = terms.boundary, None
        if terms.density.is_fourth_order:
            neighbours = opposite_sides(terms.space.mesh, terms.arguments.periodic)
        return cls(terms.space, boundary.fixed, boundary.copies, boundary.originals, neighbours)

    def without_dirichlet(self, space: fem.FunctionSpace) -> "Layout":
        """The layout in which the dofs with Dirichlet data are unknowns too."""
        fixed, *periodic = self._conditions
        return (
            Layout(space, np.zeros_like(fixed), *periodic) if anywhere(self._comm, fixed) else self
        )

    def suits(self, terms: Terms) -> bool:
        """Whether this rank has the same free nodes in another problem on the same space."""
        theirs = terms.boundary.fixed, terms.boundary.copies, terms.boundary.originals
        same_order = terms.density.is_fourth_order == (self.neighbours is not None)
        return same_order and all(map(np.array_equal, theirs, self._conditions))

    def expand(self, x: Array) -> Array:
        """The local dof values of the variation P x, ghosts included."""
        return self._prolongation @ x

    def select(self, dofs: Array) -> Array:
        """The unknowns of a function with these local dof values."""
        return dofs[self._free]

    def restrict(self, contributions: Array) -> Array:
        """Pᵀ b, from each rank's contributions to a linear form b."""
        return self._prolongation.transposed(contributions)

    def take_sparsity(self, form: fem.Form) -> None:
        """Give all matrices the sparsity of a form, unless they already have one."""
        if self._pattern is None:
            self._local = fem.create_matrix(form)
            self._pattern = self._allocate()

    def assemble(self, form: fem.Form, lift: Array | None = None) -> Assembled:
        """Pᵀ A P for a bilinear form. All results have the first one's sparsity, on all cells."""
        self.take_sparsity(form)
        assert self._pattern is not None
        local = self._local
        local.data[:] = 0
        fem.assemble_matrix(local, form)
        mat = self._pattern.duplicate()
        mat.setValuesCOO(np.pad(local.data, (0, self._across)) if self._across else local.data)
        if lift is None:
            return Assembled(mat, 0.0, 0.0)
        blocks = local.data.reshape(-1, self._components, self._components)
        padded = np.pad(lift, (0, self._components * self._extra_columns))
        shape = (len(lift), len(padded))
        load = scipy.sparse.bsr_array((blocks, local.indices, local.indptr), shape=shape) @ padded
        return Assembled(mat, self.restrict(load), total(self._comm, lift @ load))

    def _allocate(self) -> PETSc.Mat:
        """PETSc's coordinate format drops negative indices and adds up repeated ones: PᵀAP."""
        local, m = self._local, self._components
        across = self._pairs_across_facets()
        self._across = across.shape[1]
        require_indices(self._comm, len(self._free), local.data.size + self._across)
        # Other ranks' cells add columns to the pattern, which stay empty here.
        self._extra_columns = max(int(local.indices.max(initial=0)) + 1 - len(self.numbers), 0)
        padded = np.pad(self.numbers, ((0, self._extra_columns), (0, 0)), constant_values=-1)
        rows = np.repeat(np.repeat(self.numbers, np.diff(local.indptr), axis=0), m)
        columns = np.tile(padded[local.indices], m).ravel()
        if self._across:
            rows, columns = np.append(rows, across[0]), np.append(columns, across[1])
        mat = PETSc.Mat().create(self._comm)
        mat.setSizes(((len(self._free), None),) * 2, bsize=self.block)
        mat.setType("aij")
        mat.setPreallocationCOO(rows, columns)
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        return mat

    def _pairs_across_facets(self) -> Array:
        """The rows and the columns that couple each owned cell with its `neighbours`."""
        if (opposite := self.neighbours) is None:
            return np.empty((2, 0), dtype=PETSc.IntType)
        width = self._cell_nodes.shape[1] * self._components
        own = self.numbers[self._cell_nodes[: len(opposite)]].reshape(-1, width)
        cells, sides = np.nonzero(opposite >= 0)
        theirs = fetch(self._comm, own, opposite[cells, sides] // opposite.shape[1])
        size = self._comm.allreduce(len(self._free))
        left, right = (
            sparse_rows(each, np.ones(each.shape), size) for each in (own[cells], theirs)
        )
        return np.array((left.T @ right).nonzero(), dtype=PETSc.IntType)


class NodalUnknowns(FieldSpace):
    """A space whose unknowns are the free dofs of a `layout`.

    Attributes:
        lift: The Dirichlet data less the origin, as local dof values; `None` if that is zero.
    """

    layout: Layout
    lift: Array | None

    def from_values(self, values: Array, *, variation: bool = False) -> Array:
        rows = np.broadcast_to(values, (self.problem.components, len(self.component)))
        own = rows[self.component, np.arange(len(self.component))]
        return own if variation else own - self.origin[self.component]


def recent_layout(terms: Terms) -> Layout:
    """The layout of the problem that these ranks last solved, if it suits; else a new one."""
    key = id(terms.comm)
    space, layout = _recent.pop(key, (lambda: None, None))
    suits = layout is not None and space() is terms.space and layout.suits(terms)
    if anywhere(terms.comm, not suits) or layout is None:
        layout = Layout.of(terms)
    _recent[key] = weakref.ref(terms.space, lambda _: _recent.pop(key, None)), layout
    return layout
