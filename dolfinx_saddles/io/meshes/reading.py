"""`read_mesh`: rank 0 reads and checks a file, and the mesh is then distributed."""

import contextlib
import os
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.io.gmsh import PhysicalGroup
from dolfinx.mesh import Mesh

from ...geometry.packing import by_cell
from ...geometry.partition import distributed_mesh
from ...geometry.tags import NamedTags, tags_from_cells
from ...support.files import PathLike
from ...support.parallel import Array, collectively, permanent_comm
from . import formats
from .blocks import DEGREES, Unreadable, damaged
from .cleaning import distinct_cells, geometry, warn_of_omissions
from .groups import TagTable, tag_table


class MeshData(NamedTuple):
    """A mesh and its tags.

    Attributes:
        mesh: The mesh, with a layer of ghost cells.
        cell_tags: The cells' groups, or `None` if the file has none.
        facet_tags: The facets' groups, or `None`. Group names can be keys of `dirichlet`.
        physical_groups: The dimension and the tag of each named group in the file.
    """

    mesh: Mesh
    cell_tags: NamedTags | None
    facet_tags: NamedTags | None
    physical_groups: dict[str, PhysicalGroup]


class _SerialMesh(NamedTuple):
    """A mesh that is not distributed yet; the tables are those of its cells and its facets."""

    shape: str
    cells: Array
    points: Array
    tables: list[TagTable | None]
    groups: dict[str, PhysicalGroup]

    def emptied(self) -> "_SerialMesh":
        tables = [table and table._replace(values=table.values[:0]) for table in self.tables]
        return self._replace(cells=self.cells[:0], points=self.points[:0], tables=tables)


def read_mesh(
    path: PathLike,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    *,
    tags: PathLike | Iterable[PathLike] = (),
) -> MeshData:
    """Read a mesh from Gmsh, XDMF, VTK, Abaqus, Exodus, DOLFIN XML and other files. Collective.

    Args:
        path: The file, which only rank 0 opens. The whole mesh must fit in that rank's memory.
        comm: The ranks to distribute the mesh over.
        tags: One or several further files that hold tags of this mesh's cells or facets.

    Raises:
        FileNotFoundError: If a file, or one that it refers to, is missing.
        ValueError: If a file is damaged or cannot be read whole, if the cells are not all of one
            supported kind, or if `tags` belong to another mesh.
    """
    if not isinstance(comm, MPI.Intracomm):
        raise TypeError(
            f"comm must be an MPI communicator, not {type(comm).__name__}. Pass tags by keyword."
        )
    # The caller's communicator may be a mesh's own, which must not be used; see `ranks_of`.
    whole, ranks = None, permanent_comm(comm)
    with collectively(ranks), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        listed = tags if isinstance(tags, Iterable) and not isinstance(tags, str) else [tags]
        files = [_path(file, "each of tags") for file in listed]
        path = _path(path, "path")
        if comm.rank == 0:
            whole = _read(path, files)
    messages = [str(note.message) for note in caught if note.category is UserWarning]
    empty, messages = ranks.bcast((whole and whole.emptied(), messages))
    # On all ranks, since a filter may turn warnings into errors.
    for note in dict.fromkeys(messages):
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return _distribute(comm, whole or empty)


def _path(path: object, name: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a str or a Path, not {type(path).__name__}.")
    return Path(path).expanduser()


def _read(path: Path, tag_files: list[Path]) -> _SerialMesh:
    with _reading(path):
        contents = formats.read(path, tag_files)
        cells = distinct_cells(contents)
    for file in tag_files:
        with _reading(file):
            formats.add_tags(contents, cells, file)
    with _reading(path):
        warn_of_omissions(contents, cells)
        tables = [tag_table(contents, cells, dim) for dim in (cells.dim, cells.dim - 1)]
        groups = {name: PhysicalGroup(*key) for key, name in sorted(contents.names.items())}
        return _SerialMesh(cells.shape, *geometry(cells, contents.points), tables, groups)


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Add the file's name to any error, and convert it to one of the documented types."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no mesh file {path.absolute()}. Check the path.")
    try:
        yield
    except (ImportError, MemoryError, PermissionError):
        raise
    except FileNotFoundError as error:
        raise FileNotFoundError(f"Cannot read {path}: {error}") from None
    except Unreadable as error:
        raise ValueError(f"Cannot read {path}: {error}") from error.__cause__
    except Exception as error:  # Parsers of XML, HDF5 and gzip each have errors of their own.
        detail = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"Cannot read {path}: {damaged(detail)}") from error


def _distribute(comm: MPI.Intracomm, arrays: _SerialMesh) -> MeshData:
    shape, cells, points, (of_cells, of_facets), groups = arrays
    degree, equispaced = DEGREES[shape][cells.shape[1]], basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", shape, degree, equispaced, shape=points.shape[1:])
    mesh = distributed_mesh(comm, cells, ufl.Mesh(element), points)
    dim = mesh.topology.dim
    return MeshData(mesh, _tags(mesh, dim, of_cells), _tags(mesh, dim - 1, of_facets), groups)


def _tags(mesh: Mesh, dim: int, table: TagTable | None) -> NamedTags | None:
    if table is None:
        return None
    tags = tags_from_cells(mesh, dim, by_cell(mesh, table.values), np.int32)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    tags.name = "cell_tags" if dim == mesh.topology.dim else "facet_tags"
    return NamedTags(tags, table.names)
