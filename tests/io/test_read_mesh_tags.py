"""XDMF and DOLFIN XML, whose tags often lie in further grids or files."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from dolfinx import mesh as meshes
from dolfinx.io import XDMFFile
from meshes.helpers import COMM, box, centres, count, midpoints, unit, written

from dolfinx_saddles import read_mesh

SAMPLES = Path(__file__).with_name("meshes") / "samples"
parallel = pytest.mark.parallel
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TOPOLOGY = '<Topology Type="Triangle"><DataItem Dimensions="6">0 1 2 0 2 3</DataItem></Topology>'


def geometry(x=0):
    points = f"{x} 0 {x + 1} 0 {x + 1} 1 {x} 1"
    return f'<Geometry Type="XY"><DataItem Dimensions="4 2">{points}</DataItem></Geometry>'


def xdmf(body):
    return f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{body}</Domain></Xdmf>'


def side(mesh, axis, value):
    dim = mesh.topology.dim - 1
    facets = meshes.locate_entities_boundary(mesh, dim, lambda x: np.isclose(x[axis], 0))
    mesh.topology.create_connectivity(dim, dim + 1)
    tags = meshes.meshtags(mesh, dim, facets, value)
    tags.name = f"{mesh.name}_side{axis}"
    return tags


def function(dim, values):
    entities = "".join(f'<entity index="{i}" value="{v}"/>' for i, v in enumerate(values))
    head = f'type="uint" dim="{dim}" size="{len(values)}"'
    return f"<dolfin><mesh_function {head}>{entities}</mesh_function></dolfin>"


@parallel
@pytest.mark.parametrize("name", ["mt.xdmf", "mt.vtu"])
@pytest.mark.parametrize("pruned", [False, True])
def test_the_second_file_from_meshio(shared_path, name, pruned):
    square = box(2)
    square.cell_data = {"name_to_read": [np.array([3, 3, 3, 8])]}
    left = np.flatnonzero(square.points[:, 0] == 0)
    points, line = (square.points[left], [0, 1]) if pruned else (square.points, left)
    edges = meshio.Mesh(points, [("line", [line])], cell_data={"name_to_read": [[7]]})
    path, tags = written(shared_path / "mesh.xdmf", square), written(shared_path / name, edges)
    for given in (tags, str(tags), [tags, tags]):
        data = read_mesh(path, tags=given)
        assert midpoints(data, 7).tolist() == [[0, 0.5, 0]]
        assert len(centres(data, 3)) == 3


@parallel
@pytest.mark.parametrize("shape", ["interval", "triangle", "hexahedron"])
@pytest.mark.parametrize("with_mesh", [False, True])
def test_the_second_file_from_dolfinx(shared_path, shape, with_mesh):
    mesh = unit(shape)
    with XDMFFile(COMM, shared_path / "mesh.xdmf", "w") as file:
        file.write_mesh(mesh)
    with XDMFFile(COMM, shared_path / "mt.xdmf", "w") as file:
        if with_mesh:
            file.write_mesh(mesh)
        file.write_meshtags(side(mesh, 0, 4), mesh.geometry)
    data = read_mesh(shared_path / "mesh.xdmf", tags=[shared_path / "mt.xdmf"])
    assert midpoints(data, 4)[:, 0].tolist() == [0] * (1 if shape == "interval" else 2)


def test_several_grids_of_tags_and_several_meshes(tmp_path):
    mesh, other = unit("triangle"), unit("triangle", 3)
    other.name = "other"
    with XDMFFile(COMM, tmp_path / "a.xdmf", "w", XDMFFile.Encoding.ASCII) as file:
        for each, axis, value in ((mesh, 0, 4), (mesh, 1, 5), (other, 0, 6)):
            if axis == 0:
                file.write_mesh(each)
            where = f"/Xdmf/Domain/Grid[@Name='{each.name}']/Geometry"
            file.write_meshtags(side(each, axis, value), each.geometry, where)
    with pytest.warns(UserWarning, match=r"only the first of its meshes was read, not \['other'\]"):
        data = read_mesh(tmp_path / "a.xdmf")
    assert sorted(data.facet_tags.values) == [4, 4, 5, 5]


@parallel
def test_tags_of_another_mesh_are_refused(shared_path):
    square = box(2)
    path = written(shared_path / "mesh.xdmf", square)
    ends = np.flatnonzero((square.points[:, 1] == 0) & (square.points[:, 0] != 0.5))
    for points, message in ((square.points + 0.1, "nodes that"), (square.points, "neither cells")):
        edges = meshio.Mesh(points, [("line", [ends])], cell_data={"f": [[7]]})
        with pytest.raises(ValueError, match=f"mt.xdmf: .*{message}"):
            read_mesh(path, tags=written(shared_path / "mt.xdmf", edges))
    with pytest.raises(ValueError, match="no tags"):
        read_mesh(path, tags=path)
    with pytest.raises(FileNotFoundError, match="absent.xdmf"):
        read_mesh(path, tags="absent.xdmf")
    with pytest.raises(TypeError, match="each of tags"):
        read_mesh(path, tags=3)


@parallel
def test_pieces_includes_and_sets(shared_path):
    written(shared_path / "right.xmf", xdmf(f'<Grid Name="r">{TOPOLOGY}{geometry(1)}</Grid>'))
    cells = '<Set Name="low" SetType="Cell"><DataItem Dimensions="1">0</DataItem></Set>'
    include = '<xi:include href="right.xmf" xpointer="xpointer(//Grid[@Name=\'r\'])"/>'
    pieces = f"<Grid>{TOPOLOGY}{geometry()}{cells}</Grid>{include}"
    text = xdmf(f'<Grid GridType="Collection" CollectionType="Spatial">{pieces}</Grid>')
    data = read_mesh(written(shared_path / "a.xdmf", text))
    assert (count(data.mesh, 0), count(data.mesh, 2)) == (6, 4)
    assert centres(data, "low")[:, 0] == pytest.approx([2 / 3])
    with pytest.raises(ValueError, match="points to nothing"):
        read_mesh(written(shared_path / "a.xdmf", text.replace("'r'", "'s'")))


@parallel
def test_dolfin_mesh_functions(shared_path):
    text = (SAMPLES / "plain.xml").read_text()
    path = written(shared_path / "a.xml", text)
    written(shared_path / "a_fine.xml", text)
    written(shared_path / "a_fine_physical_region.xml", function(2, [8, 9]))
    assert read_mesh(path).cell_tags is None
    written(shared_path / "a_material.xml", function(2, [1, 2**64 - 1]))
    walls = written(shared_path / "a_walls.xml", function(1, [0, 0, 5, 0, 0]))
    with pytest.warns(UserWarning, match="a_walls.xml.*tags="):
        assert read_mesh(path).facet_tags is None
    data = read_mesh(path, tags=walls)
    assert midpoints(data, 5).tolist() == [[0, 0.5, 0]]
    assert centres(data, 1)[:, 0] == pytest.approx([2 / 3])
    with pytest.raises(ValueError, match="fit neither"):
        read_mesh(path, tags=written(walls, function(1, [0, 5, 0])))


@pytest.mark.parametrize("early", [False, True])
def test_both_of_dolfins_facet_orders(tmp_path, early):
    grid = unit("triangle", 8).geometry
    cells = grid.dofmaps[0].astype(int)
    met = [pair for a, b, c in np.sort(cells).tolist() for pair in ((b, c), (a, c), (a, b))]
    facets = list(dict.fromkeys(met)) if early else sorted(set(met))
    values = [int(met.count(facet) == 1) for facet in facets]
    path = written(tmp_path / "a.xml", meshio.Mesh(grid.x[:, :2], [("triangle", cells)]))
    written(tmp_path / "a_facet_region.xml", function(1, values))
    distances = np.abs(midpoints(read_mesh(path), 1)[:, :2] - 0.5).max(axis=1)
    assert distances.tolist() == [0.5] * 32
