"""VTK's files, from `export`, from DOLFINx and from VTK itself."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.io import VTKFile
from meshes.helpers import COMM, centres, count, unit, volume, written
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkFiltersSources import vtkCellTypeSource

import dolfinx_saddles as ds
from dolfinx_saddles.geometry.cells import physical_points

FILES = Path(__file__).with_name("meshes")
SHAPES = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
parallel = pytest.mark.parallel
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_same(mesh, original):
    assert volume(mesh) == pytest.approx(volume(original))
    for dim in (0, original.topology.dim - 1, original.topology.dim):
        assert count(mesh, dim) == count(original, dim)


def piece(points, cells, cell_data="", point_data=""):
    """A piece of triangles in the plane."""

    def array(name, values, kind="Int64", width=1):
        numbers = " ".join(map(str, np.ravel(values)))
        head = f'type="{kind}" Name="{name}" NumberOfComponents="{width}" format="ascii"'
        return f"<DataArray {head}>{numbers}</DataArray>"

    n = len(cells)
    kinds = {"vtkGhostType": "UInt8"}
    on_cells = "".join(array(k, v, kinds.get(k, "Int64")) for k, v in dict(cell_data).items())
    on_points = "".join(array(k, v) for k, v in dict(point_data).items())
    return (
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{n}"><Points>'
        f"{array('x', np.pad(points, [(0, 0), (0, 1)]), 'Float64', 3)}</Points><Cells>"
        f"{array('connectivity', cells)}{array('offsets', 3 * np.arange(1, n + 1))}"
        f"{array('types', [5] * n, 'UInt8')}</Cells>"
        f"<CellData>{on_cells}</CellData><PointData>{on_points}</PointData></Piece>"
    )


def vtu(*pieces):
    grid = f"<UnstructuredGrid>{''.join(pieces)}</UnstructuredGrid>"
    return f'<VTKFile type="UnstructuredGrid" version="1.0">{grid}</VTKFile>'


SQUARE, HALVES = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]), [[0, 1, 2], [0, 2, 3]]
RIGHT = np.add(SQUARE, [1, 0])


@parallel
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("element", "name"),
    [(("P", 1), "a.vtu"), (("P", 2), "a.pvtu"), (("P", 4), "a.pvd"), (("DG", 1), "a.vtu")],
)
def test_what_export_writes_reads_back(shared_path, shape, element, name):
    mesh = unit(shape)
    ds.export(shared_path / name, fem.Function(fem.functionspace(mesh, element)))
    data = ds.read_mesh(shared_path / name)
    assert_same(data.mesh, mesh)
    assert data.cell_tags is None


@parallel
@pytest.mark.parametrize("name", ["triangle10", "hexahedron27"])
def test_curved_cells_read_back(shared_path, name):
    mesh = ds.read_mesh(FILES / f"{name}.msh").mesh
    ds.export(shared_path / "a.vtu", fem.Function(fem.functionspace(mesh, ("DG", 3))))
    assert_same(ds.read_mesh(shared_path / "a.vtu").mesh, mesh)


@parallel
def test_a_series_gives_its_last_mesh(shared_path):
    states = [fem.Function(fem.functionspace(unit("triangle", n), ("P", 1))) for n in (1, 3)]
    ds.export(shared_path / "a.pvd", states)
    with pytest.warns(UserWarning, match="last of 2"):
        assert count(ds.read_mesh(shared_path / "a.pvd").mesh, 2) == 18


@parallel
@pytest.mark.parametrize("shape", SHAPES[1:])
def test_what_dolfinx_writes_with_its_ghosts(shared_path, shape):
    mesh = unit(shape, 3)
    with VTKFile(COMM, shared_path / "a.pvd", "w") as file:
        file.write_mesh(mesh)
    with VTKFile(COMM, shared_path / "b.pvd", "w") as file:
        file.write_function(fem.Function(fem.functionspace(mesh, ("DG", 2))))
    COMM.Barrier()
    for name in ("a.pvd", "b.pvd"):
        assert_same(ds.read_mesh(shared_path / name).mesh, mesh)


@parallel
def test_pieces_are_joined_with_their_tags_and_without_ghosts(shared_path):
    ghost = {"m": [1, 1, 99], "vtkGhostType": [0, 0, 1]}
    left = piece([*SQUARE, [2, 1]], [*HALVES, [1, 4, 2]], ghost)
    right = piece(RIGHT + 1e-13, HALVES, {"m": [2, 2], "vtkGhostType": [0, 0]})
    data = ds.read_mesh(written(shared_path / "a.vtu", vtu(left, right)))
    assert (count(data.mesh, 0), count(data.mesh, 2)) == (6, 4)
    assert centres(data, 2)[:, 0] == pytest.approx([4 / 3, 5 / 3])
    assert len(centres(data, 99)) == 0
    with pytest.warns(UserWarning, match="one piece of a larger mesh"):
        ds.read_mesh(written(shared_path / "a.vtu", vtu(left)))
    index = '<VTKFile><Piece Source="a.vtu"/><Piece Source="b.vtu"/></VTKFile>'
    with pytest.raises(FileNotFoundError, match="b.vtu is missing"):
        ds.read_mesh(written(shared_path / "a.pvtu", index))


def test_slits_stay_open(tmp_path):
    def vertices(*pieces):
        return count(ds.read_mesh(written(tmp_path / "a.vtu", vtu(*pieces))).mesh, 0)

    def numbered(points, numbers):
        return piece(points, HALVES, point_data={"GlobalNodeIds": numbers})

    slit = piece([*SQUARE, [1, 1]], [[0, 1, 2], [0, 4, 3]])
    assert vertices(slit) == 5
    assert vertices(numbered(SQUARE, [0, 1, 2, 3]), numbered(RIGHT, [1, 4, 5, 6])) == 7
    assert vertices(numbered(SQUARE, [0, 1, 2, 3]), numbered(RIGHT, [0, 1, 2, 3])) == 6
    with pytest.warns(UserWarning, match="it has a slit"):
        assert vertices(slit, piece(-SQUARE, HALVES)) == 8
    with pytest.raises(ValueError, match="which belong together is unknown"):
        vertices(slit, piece(RIGHT, HALVES))


def source(kind, order=1):
    cells = vtkCellTypeSource(cell_type=kind, cell_order=order, blocks_dimensions=(2, 1, 1))
    cells.SetOutputPrecision(1)
    cells.Update()
    return cells.GetOutput()


def saved(writer, grid, path):
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    writer.Write()
    return path


@pytest.mark.parametrize("kind", [68, 69, 70, 71, 72])
def test_high_order_nodes_are_in_vtks_order(tmp_path, kind):
    cell = source(kind, 5).GetCell(0)
    nodes = np.reshape(cell.GetParametricCoords(), (-1, 3))
    name = meshio._vtk_common.vtk_to_meshio_type[kind]
    one = meshio.Mesh(nodes, [(name, [np.arange(len(nodes))])])
    text = written(tmp_path / "a.vtu", one).read_text().replace('version="0.1"', 'version="2.2"')
    mesh = ds.read_mesh(written(tmp_path / "a.vtu", text)).mesh
    # Only the right order leaves these cells affine.
    dim = mesh.topology.dim
    x = physical_points(mesh, slice(None), np.outer([0, 0.5, 1], [0.31, 0.23, 0.37][:dim]))
    assert x[..., 1] == pytest.approx((x[..., 0] + x[..., 2]) / 2)
    assert volume(mesh) == pytest.approx({69: 1 / 2, 71: 1 / 6}.get(kind, 1))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.vtu", {"data_mode": 1, "compressor_type": 1}),
        ("a.vtu", {"data_mode": 2, "compressor_type": 2, "header_type": 64}),
        ("a.vtu", {"data_mode": 2, "compressor_type": 3, "byte_order": 0}),
        ("a.vtu", {"data_mode": 2, "compressor_type": 0, "encode_appended_data": 0}),
        ("a.vtk", {"file_type": 1, "file_version": 42}),
        ("a.vtk", {"file_type": 2, "file_version": 42}),
        ("a.vtk", {"file_type": 2, "file_version": 51}),
    ],
)
def test_every_encoding(tmp_path, name, options):
    grid, tags = source(12), numpy_to_vtk(np.array([4, 6]))
    tags.SetName("material")
    grid.GetCellData().AddArray(tags)
    xml, legacy = vtkIOXML.vtkXMLUnstructuredGridWriter, vtkIOLegacy.vtkUnstructuredGridWriter
    path = saved((xml if name == "a.vtu" else legacy)(**options), grid, tmp_path / name)
    assert centres(ds.read_mesh(path), 6).tolist() == [[1.5, 0.5, 0.5]]
    with pytest.raises(ValueError, match="truncated"):
        ds.read_mesh(written(path, path.read_bytes()[:400]))


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("a.vtk", "3\n0\n1", "977\n0\n1"),
        ("a.vtk", "CELLS 2 8", "CELLS 1 4"),
        ("a.vtk", "POINTS 4", "POINTS -1"),
        ("a.vtu", 'NumberOfCells="2"', 'NumberOfCells="1"'),
        ("a.vtu", 'NumberOfCells="2"', 'NumberOfCells="-1"'),
    ],
)
def test_wrong_counts_are_refused(tmp_path, name, old, new):
    square = meshio.Mesh(np.pad(SQUARE, [(0, 0), (0, 1)]) * 1.0, [("triangle", HALVES)])
    path = tmp_path / name
    options = {"file_format": "vtk42"} if name == "a.vtk" else {}
    text = written(path, square, binary=False, **options).read_text()
    with pytest.raises(ValueError, match="damaged"):
        ds.read_mesh(written(path, text.replace(old, new)))


@pytest.mark.parametrize("kind", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"])
def test_legacy_files_from_meshio(tmp_path, kind):
    tags = {"m": [np.array([1, 2], kind)]}
    square = meshio.Mesh(SQUARE * 1.0, [("triangle", HALVES)], cell_data=tags)
    for options in ({}, {"binary": False}, {"file_format": "vtk42"}):
        data = ds.read_mesh(written(tmp_path / "a.vtk", square, **options))
        assert centres(data, 2)[:, 0] == pytest.approx([1 / 3])


def test_structured_grids_and_unsupported_cells(tmp_path):
    image = vtkImageData(dimensions=(3, 3, 2), spacing=(0.5, 0.5, 3))
    path = saved(vtkIOLegacy.vtkDataSetWriter(), image, tmp_path / "a.vtk")
    assert volume(ds.read_mesh(path).mesh) == pytest.approx(3)
    pentagon = meshio.Mesh(np.eye(5, 3), [("polygon", [[0, 1, 2, 3, 4]])])
    with pytest.raises(ValueError, match="type 7 with 5 nodes"):
        ds.read_mesh(written(tmp_path / "a.vtu", pentagon))
