"""The files of Abaqus and of Exodus."""

import h5py
import numpy as np
import pytest
from meshes.helpers import COMM, centres, count, midpoints, volume, written
from scipy.io import netcdf_file

from dolfinx_saddles import read_mesh

parallel = pytest.mark.parallel
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*mark its end")

CUBE = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))], float)
CORNERS = {"tri": CUBE[[0, 1, 3]], "quad": CUBE[:4], "tet": CUBE[[0, 1, 3, 4]], "hex": CUBE}
BOTTOM, TOP, UPRIGHT = "12 23 34 41", "56 67 78 85", "15 26 37 48"

SQUARE = """*node
10, 0., 0.
20, 1.d0
** a comment among the nodes
30, 1., 1.
40, , 1.
*element,
 type=cpe3h, elset=All
5, 10, 20,
30
9, 10, 30, 40
"""
ASSEMBLY = f"""*Part, name=Plate
{SQUARE}*Elset, elset=Lower
5
*End Part
*Assembly, name=Assembly
*Instance, name=One, part=PLATE
*End Instance
*Instance, name=Two, part=Plate
3., 0., 0.
0., 0., 0., 0., 0., 2., 90.
*End Instance
*Elset, elset=_Floor_S1, internal, instance=Two
5,
*Surface, type=ELEMENT, name=Floor
_Floor_S1, S1
*Elset, elset="both, mixed"
one.lower, Two.9
*End Assembly
"""


def means(corners, entities):
    """The centres of entities such as "12 23", whose digits count the corners from 1."""
    return np.array([corners[[int(n) - 1 for n in each]].mean(0) for each in entities.split()])


def deck(kind, points):
    nodes = "".join(f"{n}, {x}, {y}, {z}\n" for n, (x, y, z) in enumerate(points, 1))
    numbers = [f"{n}," + "\n" * (n == 15) for n in range(1, len(points) + 1)]
    return f"*NODE\n{nodes}*ELEMENT, TYPE={kind}\n1,{''.join(numbers)[:-1]}\n"


@parallel
def test_instances_are_moved_and_then_turned(shared_path):
    data = read_mesh(written(shared_path / "a.inp", ASSEMBLY))
    assert volume(data.mesh) == pytest.approx(2)
    assert midpoints(data, "Floor") == pytest.approx(np.array([[0, 3.5, 0]]))
    assert centres(data, "Lower")[:, 0] == pytest.approx([-1 / 3, 2 / 3])
    assert centres(data, "Two.Lower")[:, 1] == pytest.approx([11 / 3])
    assert centres(data, "both, mixed")[:, 0] == pytest.approx([-2 / 3, 2 / 3])
    assert "_Floor_S1" not in data.physical_groups
    touching = ASSEMBLY.replace("3., 0., 0.\n", "")
    with pytest.warns(UserWarning, match="touch but share no nodes"):
        assert count(read_mesh(written(shared_path / "a.inp", touching)).mesh, 0) == 8


@parallel
def test_includes_sets_and_surfaces(shared_path):
    written(shared_path / "the mesh.inp", SQUARE)
    written(shared_path / "range.txt", "1, 7, 4\n")
    text = (
        '*Include, input="the mesh.inp"\n*Elset, elset=low, generate\n*Include, input=range.txt\n'
        "*Elset, elset=more\nLOW, 9\n*Nset, nset=n\n10, 20, 30\n*Surface, name=bend, type=node\n"
        "n, 1.\n*Surface, name=rim\nall,\n*Surface, name=cut\nlow, S3\n*Step\n*Node Output\nU\n"
    )
    data = read_mesh(written(shared_path / "a.inp", text))
    assert (len(centres(data, "low")), len(centres(data, "more"))) == (1, 2)
    assert midpoints(data, "bend").tolist() == [[0.5, 0, 0], [1, 0.5, 0]]
    assert midpoints(data, "cut").tolist() == [[0.5, 0.5, 0]]
    assert len(midpoints(data, "rim")) == 4


@pytest.mark.parametrize(
    ("kind", "shape", "middles", "letter", "sides"),
    [
        ("DC2D3", "tri", "", "S", "12 23 31"),
        ("STRI65", "tri", "12 23 31", "E", "12 23 31"),
        ("CAX8R", "quad", BOTTOM, "S", BOTTOM),
        ("S4R5", "quad", "", "E", BOTTOM),
        ("C3D10HS", "tet", "12 23 31 14 24 34", "S", "123 142 243 341"),
        ("C3D20RH", "hex", f"{BOTTOM} {TOP} {UPRIGHT}", "S", "1234 5876 1562 2673 3784 4851"),
    ],
)
def test_abaqus_faces(tmp_path, kind, shape, middles, letter, sides):
    corners = CORNERS[shape]
    text = deck(kind, [*corners, *means(corners, middles)])
    text += "".join(f"*SURFACE,NAME=f{n}\n1,{letter}{n + 1}\n" for n in range(len(sides.split())))
    data = read_mesh(written(tmp_path / "a.inp", text))
    assert volume(data.mesh) == pytest.approx({"tri": 1 / 2, "tet": 1 / 6}.get(shape, 1))
    for n, centre in enumerate(means(corners, sides)):
        assert midpoints(data, f"f{n}") == pytest.approx(centre[None])


@parallel
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SQUARE + "*NGEN\n10, 20\n", r"\*NGEN.*Abaqus/CAE"),
        (SQUARE.replace("*node", "*node, system=C"), "SYSTEM=C"),
        (SQUARE.replace("cpe3h", "U1"), "type U1"),
        (SQUARE.replace("1., 1.", "1,5, 1,5"), "decimals with a point"),
        (SQUARE.replace("1., 1.", "1,5, 1,5, 0,0"), "decimals with a point"),
        (SQUARE.replace("30, 40", "30"), "element 9 does not have 3 nodes"),
        (SQUARE.replace("30, 40", "30, 41"), "node 41 is not listed"),
        (SQUARE + "*Elset, elset=a\nb\n", "refers to 'b'"),
        (SQUARE + "*Surface, name=a\n5, S4\n", "side S4 of a triangle"),
        ("*Include, input=a.inp\n", "includes itself"),
        (ASSEMBLY.removesuffix("*End Assembly\n"), "END ASSEMBLY is missing"),
    ],
    ids=range(11),
)
def test_bad_decks(shared_path, text, message):
    with pytest.raises(ValueError, match=message):
        read_mesh(written(shared_path / "a.inp", text))


def test_what_is_no_cell_or_tag_is_reported(tmp_path):
    extra = "*Element, type=MASS\n7, 10\n*Nset, nset=pin\n10\n*Elset, elset=a\n5, 6, 7\n"
    with pytest.warns(UserWarning) as notes:
        data = read_mesh(written(tmp_path / "a.inp", SQUARE + extra))
    for words in ("MASS elements", "node sets ['pin']", "not listed, such as 6"):
        assert any(words in str(note.message) for note in notes)
    assert len(centres(data, "a")) == 1


def exodus(path, kind, points, sides, hdf):
    """Two copies of an element in blocks 3 and 8, and a set for each side of the second."""
    n = len(points)

    def names(*words):
        return np.array(words, "S33").view("S1").reshape(-1, 33)

    arrays = {
        "coord": np.vstack([points + 5, points]).T,
        "eb_prop1": [3, 8],
        "eb_names": names(b"", b"steel"),
        "connect1": [np.arange(n) + 1],
        "connect2": [np.arange(n) + n + 1],
        "ss_prop1": [10 * side for side in sides],
        "ss_names": names(*(f"side {side}" for side in sides)),
    }
    for position, side in enumerate(sides, 1):
        arrays |= {f"elem_ss{position}": [2], f"side_ss{position}": [side]}
    if COMM.rank == 0:
        with h5py.File(path, "w") if hdf else netcdf_file(path, "w", version=2) as file:
            for name, values in arrays.items():
                values = np.asarray(values, np.int32 if isinstance(values, list) else None)
                if hdf:
                    file.create_dataset(name, data=values).attrs["elem_type"] = np.bytes_(kind)
                    continue
                axes = [f"{name}{axis}" for axis in range(values.ndim)]
                for axis, length in zip(axes, values.shape, strict=True):
                    file.createDimension(axis, length)
                variable = file.createVariable(name, values.dtype, axes)
                variable[:], variable.elem_type = values, kind
    return path


@parallel
@pytest.mark.parametrize("hdf", [False, True])
@pytest.mark.parametrize(
    ("kind", "shape", "middles", "first", "sides"),
    [
        ("tri6", "tri", "12 23 31", 1, "12 23 31"),
        ("QUAD4", "quad", "", 1, BOTTOM),
        ("SHELL4", "quad", "", 3, BOTTOM),
        ("TETRA", "tet", "", 1, "124 234 143 132"),
        (
            "HEX27",
            "hex",
            f"{BOTTOM} {UPRIGHT} {TOP} 17 13 57 18 27 16 38",
            1,
            "1265 2376 3487 1584 1432 5678",
        ),
    ],
)
def test_exodus_blocks_and_side_sets(shared_path, hdf, kind, shape, middles, first, sides):
    corners = CORNERS[shape]
    points = np.array([*corners, *means(corners, middles)])
    points = points[:, :2] if kind in ("tri6", "QUAD4") else points
    numbers = range(first, first + len(sides.split()))
    data = read_mesh(exodus(shared_path / "a.e", kind, points, numbers, hdf))
    assert volume(data.mesh) == pytest.approx({"tri": 1, "tet": 1 / 3}.get(shape, 2))
    assert data.cell_tags.names == {"steel": 8}
    assert centres(data, 8) == pytest.approx(corners.mean(0)[None])
    for side, centre in zip(numbers, means(corners, sides), strict=True):
        assert data.facet_tags.names[f"side {side}"] == 10 * side
        assert midpoints(data, 10 * side) == pytest.approx(centre[None])
