"""Small files of each format, as saved by other programs and editors."""

import gzip
from pathlib import Path

import meshio
import numpy as np
import pytest
from meshes.helpers import box, centres, midpoints, volume, written

from dolfinx_saddles import read_mesh
from dolfinx_saddles.geometry.cells import total_cells

SAMPLES = Path(__file__).with_name("meshes") / "samples"
parallel = pytest.mark.parallel
pytestmark = pytest.mark.filterwarnings("ignore:.*(mark its end|node sets|no line end)")

# The cells, the area, the x of the centres of each group of cells, and the group on the edge y = 0.
RIGHT = {
    "two_pieces.vtu": (4, 2, {}, None),
    "two_parts.inp": (4, 2, {}, None),
    "elset_second_block.inp": (4, 2, {"STEEL": [4 / 3, 5 / 3]}, None),
    "surface_nset.inp": (2, 1, {}, "WALL"),
    "blocks_sideset.exo": (2, 1, {10: [2 / 3], 20: [1 / 3]}, 7),
    "domains.xml": (2, 1, {}, 7),
    "converted.xml": (2, 1, {1: [2 / 3], 2: [1 / 3]}, 7),
    "plain.xml": (2, 1, {}, None),
    "square.xml.gz": (2, 1, {}, None),
    "dolfinx_p0_000000.vtu": (8, 1, {}, None),
    "dolfinx000000.pvtu": (8, 1, {}, None),
    "pyvista_int64_tags.vtk": (8, 1, {1: [-1 / 3, -1 / 3, 1 / 6, 1 / 6]}, None),
    "reference.xdmf": (2, 1, {}, None),
    "cpe3.inp": (2, 1, {}, None),
    "bom.inp": (4, 2, {"STEEL": [1 / 3, 2 / 3, 4 / 3, 5 / 3]}, None),
    "latin1_comment.inp": (4, 2, {"STEEL": [1 / 3, 2 / 3, 4 / 3, 5 / 3]}, None),
    "version_2.200000.msh": (1, 0.5, {1: [1 / 3]}, None),
}


def check(path, name):
    cells, area, groups, floor = RIGHT[name]
    data = read_mesh(path)
    assert total_cells(data.mesh) == cells
    assert volume(data.mesh) == pytest.approx(area)
    assert (data.cell_tags is None, data.facet_tags is None) == (not groups, floor is None)
    for key, where in groups.items():
        assert centres(data, key)[:, 0] == pytest.approx(where)
    assert floor is None or midpoints(data, floor).tolist() == [[0.5, 0, 0]]


@parallel
@pytest.mark.parametrize("name", RIGHT)
def test_samples(name):
    check(SAMPLES / name, name)


@pytest.mark.parametrize(
    "name",
    [
        "two_pieces.vtu",
        "surface_nset.inp",
        "domains.xml",
        "pyvista_int64_tags.vtk",
        "reference.xdmf",
        "version_2.200000.msh",
    ],
)
def test_text_as_editors_save_it(tmp_path, name):
    text = (SAMPLES / name).read_text()
    for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32"):
        check(written(tmp_path / name, text.replace("\n", "\r\n").encode(encoding)), name)
    check(written(tmp_path / name.upper(), "\r" + text.replace("\n", "\r")), name)
    check(written(tmp_path / f"{name}.gz", gzip.compress(text.encode())), name)


@pytest.mark.parametrize("name", ["blocks_sideset.exo", "domains.xml", "square.xml.gz"])
def test_truncated_samples_are_refused(tmp_path, name):
    whole = (SAMPLES / name).read_bytes().rstrip()
    for length in range(len(whole) - 1, 0, -13):
        with pytest.raises(ValueError, match="truncated"):
            read_mesh(written(tmp_path / name, whole[:length]))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.msh", "$NOD\n0\n$ENDNOD\n", "format 1.*msh41"),
        ("a.msh", '(0 "Fluent")\n(13 (3 1 4 3 2)(\n', "given by their faces"),
        ("a.vtu", "version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("a.vtp", "<VTKFile/>", "ParaView"),
        ("a.dat", "ZONE N=3\n1 2 3\nZONE N=3\n", "several zones"),
        ("a.bdf", "BEGIN BULK\nINCLUDE 'b.bdf'\nENDDATA\n", "INCLUDE"),
        ("a.xml", "<html/>", "no DOLFIN <mesh>"),
    ],
)
def test_the_true_cause_is_named(tmp_path, name, text, message):
    with pytest.raises(ValueError, match=message):
        read_mesh(written(tmp_path / name, text))


@pytest.mark.parametrize("name", ["a.stl", "a.ply"])
def test_blank_lines_and_comments_in_any_encoding(tmp_path, name):
    text = written(tmp_path / name, box(2), binary=False).read_text() + "\n \n"
    text = text.replace("comment ", "comment Träger ")
    assert volume(read_mesh(written(tmp_path / name, text.encode("cp1252"))).mesh) == pytest.approx(
        1
    )


def test_su2_markers_keep_their_names(tmp_path):
    text = (
        "NDIME= 2\nNELEM= 1\n5 0 1 2\nNPOIN= 3\n0 0\n1 0\n0 1\nNMARK= 2\n"
        "MARKER_TAG= floor\nMARKER_ELEMS= 1\n3 0 1\nMARKER_TAG= wall\nMARKER_ELEMS= 1\n3 0 2\n"
    )
    data = read_mesh(written(tmp_path / "a.su2", text))
    assert midpoints(data, "floor").tolist() == [[0.5, 0, 0]]
    assert midpoints(data, "wall").tolist() == [[0, 0.5, 0]]


def test_flac3d_groups_of_zones_after_faces(tmp_path):
    text = (
        "G 1 0 0 0\nG 2 1 0 0\nG 3 0 1 0\nG 4 0 0 1\nG 5 0 0 -1\nZ T4 1 1 2 3 4\nZ T4 2 1 3 2 5\n"
        'ZGROUP "upper" SLOT 1\n1\n* FACES\nF T3 1 1 2 4\n'
    )
    data = read_mesh(written(tmp_path / "a.f3grid", text))
    assert centres(data, "zone:upper:1").tolist() == [[0.25, 0.25, 0.25]]


def test_what_a_mesh_cannot_hold_is_reported(tmp_path):
    square = box(2)
    points = np.vstack([square.points, [[5, 5, 0]]])
    mast = meshio.Mesh(points, [*square.cells, ("line", [[0, 6]])])
    with pytest.warns(UserWarning, match="1 elements of lower dimension"):
        read_mesh(written(tmp_path / "a.vtu", mast))
    tags = {"cell_tags": [[1] * 4, [9]]}
    pin = meshio.Mesh(points, [*square.cells, ("vertex", [[0]])], cell_data=tags)
    with pytest.warns(UserWarning, match=r"groups \['9'\] of points or edges"):
        read_mesh(written(tmp_path / "a.vtu", pin))


def test_a_twisted_quadrilateral_is_refused(tmp_path):
    bow = meshio.Mesh([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]], [("quad", [[0, 1, 2, 3]])])
    with pytest.raises(ValueError, match="no volume"):
        read_mesh(written(tmp_path / "a.vtu", bow))
