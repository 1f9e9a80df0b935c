"""The fingerprint of a problem that is a form. It is part of the format, and collective."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from ...algebra.petsc_options import PetscOptions
from ...discretization.variational import forms
from ...discretization.variational.functional import FormElements
from ...energy.problem import Problem
from ...support.parallel import Array, dot, largest, total
from .container import Entry


def form_fingerprint(
    problem: Problem, u: fem.Function, wave: Callable[[Array, int], Array]
) -> Entry:
    """Integrals at some probes, and sums over the fixed dofs, each paired with its size.

    Args:
        wave: A numbered family of smooth functions of points.
    """
    functional = FormElements(problem, PetscOptions.read("fingerprint_"))
    integrals, terms, comm = functional.integrals, functional.terms, functional.comm
    dofs, components = integrals.bound.dofs, range(problem.components)
    ripple = dofs.interpolated(lambda x: np.array([wave(x, 1 + c) for c in components]), "a probe")
    state = np.where(np.isfinite(u.x.array), u.x.array, 0.0)
    # The dofs of other elements than Lagrange's depend on how the mesh is numbered.
    values = np.abs(state) * dofs.is_nodal[dofs.component]
    sizes = np.array([largest(comm, values[dofs.component == c]) for c in components])
    sizes = np.where(sizes > 0, sizes, 1.0)[dofs.component]
    probes = [state, state + 1e-3 * sizes * ripple, 0.83 * state + 0.07 * sizes * ripple]
    probes += [1.3 * sizes * ripple, 0.01 * dofs.diameter * ripple, 0.4 * ripple]

    def integral(definition: Callable, probe: Array, *weights: dict) -> list[float]:
        value = integrals.scalar(definition, probe, *weights)
        return [value, abs(value)] if np.isfinite(value) else [0.0, 0.0]

    result: Entry = {
        "energy": [integral(forms.energy, probe) for probe in probes],
        "constraints": [],
    }
    units, targets = np.eye(len(terms.targets) + 1), integrals.constraint_targets
    for i in np.argsort(list(terms.targets)).astype(int):
        unit = {forms.constraint_weights(terms.statement): units[i]}
        result["constraints"] += [integral(forms.constraint_value, p, unit) for p in probes]
        result["constraints"].append([targets[i], abs(targets[i])])
    nodes = terms.space.dofmap
    fixed = np.flatnonzero(terms.fixed[: nodes.index_map.size_local * nodes.bs])
    weights = 1.5 + wave(dofs.points[:, fixed], 0)
    sums = [float(total(comm, weights[dofs.component[fixed] == c].sum())) for c in components]
    result["dirichlet_nodes"] = [[each, each] for each in sums]
    form = integrals.form(forms.l2_product, None, {forms.component_weights(terms.statement): 1.0})
    data, matrix = terms.dirichlet_values, fem.assemble_matrix(form).to_scipy(ghosted=True).tocsr()
    products = [
        v @ matrix[:, : len(w)] @ w for v, w in ((data, ripple), (data, data), (ripple, ripple))
    ]
    mixed, *squares = total(comm, products)
    result["dirichlet_values"] = [[float(mixed), float(np.sqrt(np.prod(squares)))]]
    if terms.statement.mass is not None:
        v = functional.space.unknowns(ripple, variation=True)
        result["mass"] = [[float(dot(comm, v, functional.mass @ v))] * 2]
    return result
