"""Problems that are stated as UFL functionals, the way that a user of DOLFINx writes them."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_saddles as ds

WORLD = MPI.COMM_WORLD
STOKES = [52.34469117, 92.12439397, 92.12439397]
BIOT = 0.948311003


def mixed_space(domain, *elements):
    """Each element is (family, degree), or (family, degree, shape)."""
    cell = domain.basix_cell()
    subs = [basix.ufl.element(e[0], cell, e[1], shape=e[2] if e[2:] else None) for e in elements]
    return fem.functionspace(domain, basix.ufl.mixed_element(subs))


def taylor_hood(domain):
    return mixed_space(domain, ("P", 2, (domain.geometry.dim,)), ("P", 1))


def fixed(space, where=None, value=0.0, dim=None):
    """A condition on the boundary, or on the part of it where a predicate holds."""
    domain = space.mesh
    dim = domain.topology.dim - 1 if dim is None else dim
    entities = mesh.locate_entities_boundary(domain, dim, where or (lambda x: x[0] == x[0]))
    domain.topology.create_connectivity(dim, domain.topology.dim)
    if isinstance(value, fem.Constant):
        return fem.dirichletbc(value, fem.locate_dofs_topological(space, dim, entities), space)
    is_part = len(space.component()) > 0
    data = fem.Function(space.collapse()[0] if is_part else space)
    if callable(value):
        data.interpolate(value)
    else:
        data.x.array[:] = value
    if not is_part:
        return fem.dirichletbc(data, fem.locate_dofs_topological(space, dim, entities))
    dofs = fem.locate_dofs_topological((space, data.function_space), dim, entities)
    return fem.dirichletbc(data, dofs, space)


def at(axis, value):
    return lambda x: np.isclose(x[axis], value)


def as_form(problem):
    """A problem with a potential and constant data, stated anew; its diffusion is a parameter."""
    domain, u = problem.mesh, fem.Function(problem.function_space)
    named = {name: fem.Constant(domain, value) for name, value in problem.parameters.items()}
    potential = problem.potential(u, ufl.SpatialCoordinate(domain), **named)
    named["diffusion"] = fem.Constant(domain, problem.diffusion)
    density = named["diffusion"] / 2 * ufl.inner(ufl.grad(u), ufl.grad(u)) + potential
    dx = ufl.dx(degree=problem.terms.density.quadrature_degree)
    bcs = [] if problem.dirichlet is None else [fixed(u.function_space, value=problem.dirichlet)]
    return ds.Problem.from_form(density * dx, u, bcs, parameters=named)


def stokes(space, force=None, boundary=0.0, **options):
    w = fem.Function(space)
    u, p = ufl.split(w)
    density = ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 - p * ufl.div(u)
    if force is not None:
        density -= ufl.inner(force, u)
    bcs = [fixed(space.sub(0), value=boundary)]
    return ds.Problem.from_form(density * ufl.dx, w, bcs, **{"dual": (1,)} | options)


def maxwell(n):
    domain = mesh.create_rectangle(WORLD, [[0, 0], [np.pi, np.pi]], [n, n])
    space = mixed_space(domain, ("N1curl", 2), ("P", 2))
    u, p = ufl.split(w := fem.Function(space))
    energy = (ufl.curl(u) ** 2 / 2 + ufl.inner(u, ufl.grad(p))) * ufl.dx
    return ds.Problem.from_form(energy, w, [fixed(space.sub(0)), fixed(space.sub(1))], dual=(1,))


def slab(n, stretch=1.0, *, bulk=None, pinned=True):
    """Neo-Hookean in plane strain, 4 by 1, with sliding ends; incompressible without `bulk`."""
    domain = mesh.create_rectangle(WORLD, [[0, 0], [4, 1]], [4 * n, n])
    space, stretch = taylor_hood(domain), fem.Constant(domain, stretch)
    u, p = ufl.split(w := fem.Function(space))
    F = ufl.as_matrix([[stretch, 0], [0, 1]]) + ufl.grad(u)
    density = ufl.inner(F, F) / 2 - (1 + p) * (ufl.det(F) - 1)
    if bulk is not None:
        density -= p**2 / (2 * fem.Constant(domain, bulk))
    bcs = [fixed(space.sub(0).sub(0), at(0, end)) for end in (0, 4)]
    if pinned:
        bcs.append(fixed(space.sub(0).sub(1), lambda x: at(0, 2)(x) & at(1, 0)(x), dim=0))
    problem = ds.Problem.from_form(
        density * ufl.dx, w, bcs, parameters={"stretch": stretch}, dual=(1,)
    )
    return problem, w
