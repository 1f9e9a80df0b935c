"""Problems that several test files use, and independent ways to measure their results."""

import os
import shutil

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, geometry, mesh

import dolfinx_saddles as ds
from dolfinx_saddles.geometry.partition import distributed_mesh

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
GROUND_STATE = 37.763403668776
TOWNES = 5.850448262
# The tests also run where PATH holds only Python, make and git.
SYSTEM_PATH = f"{os.environ['PATH']}:{os.defpath}"


def system_program(name):
    return shutil.which(name, path=SYSTEM_PATH)


def square(n, low=0.0, high=1.0, comm=WORLD, **options):
    return mesh.create_rectangle(comm, [[low, low], [high, high]], [n, n], **options)


def disc(n, comm=WORLD):
    """The unit disc in 6 n² curved triangles, of geometric degree 4."""
    corners = np.exp(1j * np.pi / 3 * np.arange(7))
    element = basix.ufl.element(
        "Lagrange", "triangle", 4, basix.LagrangeVariant.equispaced, shape=(2,)
    )
    s, t = element.basix_element.points.T
    steps = [(i, j) for i in range(n) for j in range(n - i)]
    upright = [(i + s, j + t) for i, j in steps]
    inverted = [(i + 1 - s, j + 1 - t) for i, j in steps if i + j < n - 1]
    a, b = np.array(upright + inverted).transpose(1, 0, 2) / n
    # Each sector of a hexagon is bent, smoothly, so that its outer side becomes the arc.
    bent = (a + b * corners[1]) / np.sqrt(1 - a * b)
    points = np.array([corner * bent for corner in corners[:6]]).ravel()
    xy = np.column_stack([points.real, points.imag])
    _, first, cells = np.unique(xy.round(10) + 0.0, axis=0, return_index=True, return_inverse=True)
    mine = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, cells.reshape(-1, len(s))[mine], element, xy[first][mine])


def quartic(u, x):
    return -(u**4) / 4


def double_well(u, x):
    return (1 - ufl.inner(u, u)) ** 2 / 4


def nucleation(u, x):
    return u**2 * (1 - u) ** 2 - 2**0.5 / 30 * u**3 * (10 - 15 * u + 6 * u**2)


def bump(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


def lane_emden(domain, **options):
    return ds.Problem(domain, quartic, **({"dirichlet": 0.0} | options))


def sine_gordon(kappa, n=12, comm=WORLD, degree=2):
    return ds.Problem(
        square(n, 0, np.pi, comm),
        lambda u, x, kappa: kappa * (ufl.cos(u) - 1),
        dirichlet=0.0,
        degree=degree,
        parameters={"kappa": kappa},
    )


# For each κ, the nontrivial solutions as (energy, index, how many).
SINE_GORDON = {
    1: [],
    4: [(-8.27516654, 0, 2)],
    6: [(-24.78983506, 0, 2), (-1.18182226, 1, 4), (-1.00983825, 2, 4)],
    11: [
        (-79.746557, 0, 2),
        (-28.76095417, 1, 4),
        (-24.75313001, 2, 4),
        (-6.01194675, 3, 2),
        (-0.62971561, 4, 4),
        (-0.53244686, 5, 4),
    ],
}


def assert_sine_gordon(points, kappa, tolerance):
    expected = [
        (energy, index) for energy, index, count in SINE_GORDON[kappa] for _ in range(count)
    ]
    points = sorted(points, key=lambda w: w.energy)
    assert [(w.index, w.nullity) for w in points] == [(index, 0) for _, index in expected]
    np.testing.assert_allclose([w.energy for w in points], [e for e, _ in expected], atol=tolerance)


def circle(epsilon, n, comm=WORLD, degree=1):
    problem = ds.ginzburg_landau(square(n, -2, 2, comm), epsilon, components=1, degree=degree)
    return problem, lambda x: -np.tanh((np.hypot(x[0], x[1]) - 1) / epsilon)


def integral(domain, form):
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(form)))


def grid(n, low=0.0, high=1.0):
    """Cell centres of an n × n grid that shares no lines with the meshes."""
    axis = low + (high - low) * (np.arange(n) + 0.5) / n
    return np.array([*np.meshgrid(axis, axis), np.zeros((n, n))]).reshape(3, -1)


def values(u, points):
    """A function at points, by DOLFINx's own search and evaluation."""
    domain = u.function_space.mesh
    near = geometry.compute_collisions_points(
        geometry.bb_tree(domain, domain.topology.dim), points.T
    )
    cells = geometry.compute_colliding_cells(domain, near, points.T)
    found = np.flatnonzero(np.diff(cells.offsets))
    result = np.full((points.shape[1], u.function_space.dofmap.bs), -np.inf)
    if len(found):
        first = cells.array[cells.offsets[found]]
        result[found] = u.eval(points.T[found], first).reshape(len(found), -1)
    domain.comm.Allreduce(MPI.IN_PLACE, result, MPI.MAX)
    return result.T.squeeze()


def slope(x, y):
    return np.polyfit(np.log(x), np.log(y), 1)[0]


def line(n, low=0.0, high=1.0, comm=WORLD):
    return mesh.create_interval(comm, n, [low, high])


def bratu(domain, lam=0.0, **options):
    return ds.Problem(
        domain,
        lambda u, x, lam: -lam * ufl.exp(u),
        parameters={"lam": lam},
        **({"dirichlet": 0.0, "degree": 3} | options),
    )


def pitchforks(domain, k=0.5, **options):
    """Zero loses its stability at each eigenvalue k of the Laplacian."""
    return ds.Problem(
        domain,
        lambda u, x, k: -k * ufl.inner(u, u) / 2 + ufl.inner(u, u) ** 2 / 4,
        parameters={"k": k},
        **({"degree": 3} | options),
    )


def taller_than(height):
    return lambda row: row["max"] > height


def events_of(thing):
    return [(event.kind, event.multiplicity) for event in thing.events]


def places_of(thing):
    return [event.parameter for event in thing.events]


def to_the_unit_sphere(x):
    return x / np.linalg.norm(x, axis=0)


def simplices(points, cells, comm=WORLD):
    points, cells = np.array(points, dtype=float), np.array(cells)
    kind = "triangle" if cells.shape[1] == 3 else "tetrahedron"
    element = basix.ufl.element("Lagrange", kind, 1, shape=(points.shape[1],))
    mine = slice(None if comm.rank == 0 else 0)
    return distributed_mesh(comm, cells[mine], element, points[mine])


def polygon(n, comm=WORLD):
    angles = 2 * np.pi * np.arange(n) / n
    points = [*np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]]
    return simplices(points, [[i, (i + 1) % n, n] for i in range(n)], comm)


def octahedron(solid=False):
    faces = [[i, j, k] for i in (0, 3) for j in (1, 4) for k in (2, 5)]
    points = [*np.eye(3), *-np.eye(3)]
    if solid:
        return simplices([*points, [0, 0, 0]], [[*face, 6] for face in faces])
    return simplices(points, faces)
