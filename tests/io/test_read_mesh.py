import codecs
import warnings
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.io import XDMFFile
from meshes.helpers import box, midpoints, volume, written

from dolfinx_saddles import Problem
from dolfinx_saddles.geometry.cells import cell_nodes, total_cells
from dolfinx_saddles.io.meshes import cleaning, read_mesh

COMM = MPI.COMM_WORLD
FILES = Path(__file__).with_name("meshes")
ENCODINGS = ["22_ascii", "22_binary", "41_ascii", "41_binary"]
parallel = pytest.mark.parallel

# An octagon, and on each side a parabolic segment of area 2/3 chord times height.
DISC = 8 * (np.sin(np.pi / 4) / 2 + 2 / 3 * 2 * np.sin(np.pi / 8) * (1 - np.cos(np.pi / 8)))

# The rectangle (0, 2) x (0, 1) at z = 5, with gaps in its numbering and an unused node.
RECTANGLE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
1
1 7 "left"
$EndPhysicalNames
$Nodes
5
40 0 1 5
10 0 0 5
99 9 9 9
20 2 0 5
30 2 1 5
$EndNodes
$Elements
3
1 1 2 7 1 10 40
2 2 2 0 1 10 20 30
3 2 0 10 30 40
$EndElements
"""


@parallel
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", sorted(path.stem for path in FILES.glob("*.msh")))
def test_gmsh_files_keep_their_curved_cells_and_overlapping_groups(name):
    data = read_mesh(FILES / f"{name}.msh")
    dim = 2 if name.startswith(("tri", "quad")) else 3
    assert data.mesh.geometry.dim == data.mesh.topology.dim == dim
    cubic = name in ("triangle10", "tetrahedron20")
    assert volume(data.mesh) == pytest.approx(np.pi if cubic else DISC, abs=2e-3 if cubic else 1e-7)
    assert data.physical_groups == {
        "domain": (dim, 1),
        "wall": (dim - 1, 1),
        "côté nord": (dim - 1, 2),
    }
    for key in ("domain", 1, 2):
        assert len(data.cell_tags.find(key)) == len(data.mesh.geometry.dofmaps[0])
    count = 16 if name.startswith("tet") else 8
    assert len(midpoints(data, "wall")) == len(midpoints(data, 1)) == count
    north, east = midpoints(data, "côté nord"), midpoints(data, 3)
    assert len(north) == len(east) == count / 2
    assert (north[:, 1] > 0).all() and (east[:, 0] > 0).all()


@parallel
@pytest.mark.parametrize(("key", "edges"), [("wall", 8), (1, 8), ("côté nord", 4), (2, 4), (3, 4)])
def test_groups_are_keys_of_dirichlet(key, edges):
    data = read_mesh(FILES / "triangle6_41_ascii.msh")
    options = {"facet_tags": data.facet_tags, "dirichlet": {key: 0.0}}
    problem = Problem(data.mesh, lambda u, x: u**4, **options)
    assert COMM.allreduce(len(problem.terms.boundary.no_flux)) == 8 - edges
    with pytest.raises(ValueError, match="unknown facet tag 'roof'.*wall"):
        problem.replace(dirichlet={"roof": 0.0})


@parallel
def test_the_mesh_is_ghosted_and_its_tags_work_in_forms(shared_path):
    data = read_mesh(written(shared_path / "a.msh", RECTANGLE))
    ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)
    form = fem.form(1 * ds(7) + 10 * ufl.dS(data.mesh))
    assert COMM.allreduce(fem.assemble_scalar(form)) == pytest.approx(1 + 10 * np.sqrt(5))
    ghosts = read_mesh(FILES / "triangle10.msh").mesh.topology.index_map(2).num_ghosts
    assert (COMM.allreduce(ghosts) > 0) == (COMM.size > 1)


@parallel
@pytest.mark.parametrize(
    ("name", "contents"),
    [
        ("a.msh", RECTANGLE),
        ("pièce à mailler.MSH", RECTANGLE.replace("\n", "\r\n")),
        ("a.msh", codecs.BOM_UTF8 + RECTANGLE.strip().encode()),
        ("a.msh", RECTANGLE.encode("utf-16")),
        ("a.msh2", "$Comments\nmade in a hurry\n$EndComments\n\n" + RECTANGLE),
    ],
    ids=["plain", "windows", "byte-order mark", "utf-16", "comments"],
)
def test_ordinary_files(shared_path, name, contents):
    data = read_mesh(str(written(shared_path / name, contents)))
    assert data.mesh.geometry.dim == 2
    assert data.mesh.geometry.index_map().size_global == 4
    assert volume(data.mesh) == pytest.approx(2)
    assert data.cell_tags is None
    assert data.facet_tags.names == {"left": 7}
    assert midpoints(data, "left") == pytest.approx(np.array([[0, 0.5, 0]]))


@parallel
def test_an_interval_with_tagged_ends(shared_path):
    points = np.outer([0, 1, 3, 4.0], [1, 0, 0])
    cells = [("vertex", [[0], [3]]), ("line", [[0, 1], [1, 2], [2, 3]])]
    tags = {"gmsh:physical": [[1, 2], [5, 5, 6]], "gmsh:geometrical": [[1, 2], [1, 1, 1]]}
    line = meshio.Mesh(points, cells, cell_data=tags, field_data={"end": np.array([2, 0])})
    data = read_mesh(written(shared_path / "a.msh", line, file_format="gmsh22"))
    assert data.mesh.geometry.dim == 1
    assert volume(data.mesh) == pytest.approx(4)
    assert midpoints(data, "end").tolist() == [[4, 0, 0]]
    centres = cell_nodes(data.mesh, data.cell_tags.indices)[:, :, 0].mean(axis=1)
    assert np.array_equal(data.cell_tags.values, np.where(centres > 3, 6, 5))


def test_a_tilted_surface_keeps_three_coordinates(tmp_path):
    surface = box(2)
    surface.points[:, 2] = surface.points[:, 0]
    mesh = read_mesh(written(tmp_path / "a.vtu", surface)).mesh
    assert mesh.geometry.dim == 3
    assert volume(mesh) == pytest.approx(np.sqrt(2))


@parallel
@pytest.mark.parametrize(
    "name", ["triangle6_41_ascii", "quadrilateral9", "tetrahedron10", "hexahedron27"]
)
def test_xdmf_from_dolfinx(shared_path, name):
    mesh = read_mesh(FILES / f"{name}.msh").mesh
    dim = mesh.topology.dim
    facets = meshes.locate_entities_boundary(mesh, dim - 1, lambda x: x[0] ** 2 + x[1] ** 2 > 0.9)
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    with XDMFFile(COMM, shared_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        for tags in (
            meshes.meshtags(mesh, dim - 1, facets, 4),
            meshes.meshtags(mesh, dim, cells, 0),
        ):
            tags.name = f"tags{tags.dim}"
            file.write_meshtags(tags, mesh.geometry)
        file.write_function(fem.Function(fem.functionspace(mesh, ("DG", 0))))
    data = read_mesh(shared_path / "a.xdmf")
    assert volume(data.mesh) == pytest.approx(DISC)
    assert len(midpoints(data, 4)) == COMM.allreduce(
        np.sum(facets < mesh.topology.index_map(dim - 1).size_local)
    )
    assert len(data.cell_tags.find(0)) == len(data.mesh.geometry.dofmaps[0])


@parallel
@pytest.mark.parametrize(
    "name", ["triangle6_41_ascii", "quadrilateral8", "tetrahedron10", "hexahedron27"]
)
@pytest.mark.parametrize("file", ["a.XDMF", "a.vtu"])
def test_gmsh_files_converted_by_meshio(shared_path, name, file):
    source = meshio.read(FILES / f"{name}.msh", "gmsh")
    tags = {"gmsh:physical": [np.abs(part) for part in source.cell_data["gmsh:physical"]]}
    mesh = meshio.Mesh(source.points, source.cells, cell_data=tags)
    data = read_mesh(written(shared_path / file, mesh))
    assert volume(data.mesh) == pytest.approx(DISC)
    assert len(midpoints(data, 1)) == (16 if name.startswith("tet") else 8)


@pytest.mark.parametrize("storage", ["XML", "HDF"])
def test_xdmf_from_meshio_with_any_name_for_its_tags(tmp_path, storage):
    square = box(2)
    square.cell_data = {"material": [np.array([3, 3, 3, 8])], "density": [np.ones(4)]}
    data = read_mesh(written(tmp_path / "é a.xdmf", square, data_format=storage))
    assert sorted(data.cell_tags.values) == [3, 3, 3, 8]
    assert data.facet_tags is None
    square.cell_data["rank"] = [np.arange(4)]
    with pytest.warns(UserWarning, match="no tags were read"):
        assert read_mesh(written(tmp_path / "b.xdmf", square)).cell_tags is None


def test_element_sets_are_named_groups(tmp_path):
    text = (
        "*NODE\n1,0,0,0\n2,1,0,0\n3,0,1,0\n*ELEMENT, TYPE=CPS3\n1,1,2,3\n"
        "*ELEMENT, TYPE=T3D2\n2,1,2\n3,2,3\n*ELSET, ELSET=floor\n2\n"
    )
    with pytest.warns(UserWarning, match="truncated file cannot be told"):
        data = read_mesh(written(tmp_path / "a.inp", text))
    assert midpoints(data, "floor").tolist() == [[0.5, 0, 0]]


@parallel
def test_tagged_elements_outside_the_mesh_are_reported(shared_path):
    path = written(shared_path / "a.msh", RECTANGLE.replace("1 10 40", "1 20 40"))
    with pytest.warns(UserWarning, match="not facets of its cells"):
        assert read_mesh(path).facet_tags is None


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_truncation_of_a_gmsh_file_is_refused(tmp_path, encoding):
    whole = (FILES / f"triangle6_{encoding}.msh").read_bytes().rstrip()
    for length in [*range(0, len(whole), 7), *range(len(whole) - 20, len(whole))]:
        with pytest.raises(ValueError, match="truncated"):
            read_mesh(written(tmp_path / "a.msh", whole[:length]))


@pytest.mark.parametrize(
    "name",
    [
        "a.vtu",
        "a.vtk",
        "a.xdmf",
        "a.mesh",
        "a.ply",
        "a.off",
        "a.stl",
        "a.obj",
        "a.inp",
        "a.dat",
        "a.su2",
        "a.wkt",
    ],
)
def test_other_formats_are_read_quietly_and_never_in_part_without_notice(tmp_path, capfd, name):
    path = written(tmp_path / name, box(3 if name == "a.su2" else 2))
    whole = path.read_bytes()
    capfd.readouterr()
    for length in [len(whole), *range(0, len(whole), max(1, len(whole) // 40))]:
        with warnings.catch_warnings(record=True) as notices:
            warnings.simplefilter("always", UserWarning)
            try:
                mesh = read_mesh(written(path, whole[:length])).mesh
            except ValueError:
                assert length < len(whole)
                continue
        if length == len(whole) or not notices:
            assert volume(mesh) == pytest.approx(1)
    assert capfd.readouterr() == ("", "")


@parallel
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("$EndElements\n", "", "truncated"),
        ("$Elements\n3", "$Elements\n2", "longer than it says"),
        ("$Nodes\n5", "$Nodes\n5000000000000", "shorter than it says"),
        ("3 2 0 10 30 40", "3 3 0 10 30 40 99", "mixed cells: quadrilateral .* and triangle"),
        ("3 2 0 10 30 40", "3 6 0 10 20 30 40 99 99", "prism .* not supported"),
        ("3 2 0 10 30 40", "3 2 0 10 30 41", "node that is not listed"),
        ("1 1 2 7 1 10 40", "1 2 0 10 30 99", "more than two of its cells"),
        ("40 0 1 5", "40 4 2 5", "no volume"),
        ("40 0 1 5", "40 0 nan 5", "NaN"),
        ("40 0 1 5", "40 0 1,0 5", "other than numbers"),
        ("99 9 9 9", "10 9 9 9", "same number"),
        ("2.2 0 8", "4 0 8", "format msh41"),
    ],
)
def test_bad_files_are_refused_on_all_ranks(shared_path, old, new, message):
    with pytest.raises(ValueError, match=f"bad.msh: .*{message}"):
        read_mesh(written(shared_path / "bad.msh", RECTANGLE.replace(old, new)))


def test_curved_cells_in_a_wrong_order_are_refused(tmp_path):
    line = meshio.Mesh(np.outer(range(5), [1.0, 0, 0]), [("line3", [[0, 1, 2], [2, 3, 4]])])
    with pytest.raises(ValueError, match="disagree about the nodes"):
        read_mesh(written(tmp_path / "a.vtu", line))


@parallel
def test_missing_and_unknown_files(shared_path):
    with pytest.raises(FileNotFoundError, match="absent.msh"):
        read_mesh(shared_path / "absent.msh")
    with pytest.raises(ValueError, match="extension '.geo'"):
        read_mesh(written(shared_path / "a.geo", "Point(1) = {0, 0, 0};"))
    with pytest.raises(TypeError, match="path must be"):
        read_mesh(None)
    path = written(shared_path / "a.xdmf", box(2))
    if COMM.rank == 0:
        path.with_suffix(".h5").write_bytes(path.with_suffix(".h5").read_bytes()[:2000])
    with pytest.raises(ValueError, match="truncated"):
        read_mesh(path)
    if COMM.rank == 0:
        path.with_suffix(".h5").unlink()
    with pytest.raises(FileNotFoundError, match="a.h5 is missing"):
        read_mesh(path)


@parallel
def test_each_rank_can_read_its_own_copy():
    mesh = read_mesh(FILES / "quadrilateral9.msh", MPI.COMM_SELF).mesh
    assert mesh.topology.index_map(2).size_local == total_cells(mesh) == 4


def test_the_size_limit(monkeypatch):
    monkeypatch.setattr(cleaning, "MAX_ENTRIES", 35)
    with pytest.raises(ValueError, match="4 cells are too many"):
        read_mesh(FILES / "quadrilateral9.msh")
