"""What the tests of `read_mesh` share: writing files on rank 0, and measuring what was read."""

from mpi4py import MPI

import meshio
import numpy as np
from dolfinx import mesh as meshes

from dolfinx_saddles.geometry.cells import quadrature

COMM = MPI.COMM_WORLD


def volume(mesh):
    return COMM.allreduce(quadrature(mesh, 8)[1].sum())


def count(mesh, dim):
    """How many entities the mesh has; pieces that were not joined have too many vertices."""
    mesh.topology.create_entities(dim)
    return mesh.topology.index_map(dim).size_global


def midpoints(data, key, tags=None):
    """The sorted midpoints of a group's facets, or of its entities in `tags`, on all ranks."""
    tags = tags or data.facet_tags
    found = tags.find(key)
    owned = found[found < data.mesh.topology.index_map(tags.dim).size_local]
    points = np.vstack(COMM.allgather(meshes.compute_midpoints(data.mesh, tags.dim, owned)))
    return points[np.lexsort(points.round(9).T[::-1])]


def centres(data, key):
    return midpoints(data, key, data.cell_tags)


def written(path, contents, **options):
    if COMM.rank == 0 and isinstance(contents, meshio.Mesh):
        meshio.write(path, contents, **options)
    elif COMM.rank == 0:
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return path


def box(dim):
    """The unit square or cube, for meshio."""
    make = meshes.create_unit_square if dim == 2 else meshes.create_unit_cube
    geometry = make(MPI.COMM_SELF, *[2, 1, 1][:dim]).geometry
    cells = geometry.dofmaps[0].astype(int)
    return meshio.Mesh(geometry.x.copy(), [("triangle" if dim == 2 else "tetra", cells)])


def unit(shape, n=2):
    """The unit interval, square or cube on all ranks."""
    kind = meshes.CellType[shape]
    if shape == "interval":
        return meshes.create_unit_interval(COMM, 2 * n)
    if shape in ("triangle", "quadrilateral"):
        return meshes.create_unit_square(COMM, n, n, kind)
    return meshes.create_unit_cube(COMM, n, n, 1, kind)
