"""Every demo runs with `--quick`, draws its picture, and computes what it claims to."""

import runpy
import sys
from pathlib import Path

from mpi4py import MPI

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from pytest import approx

pytestmark = [pytest.mark.chatty, pytest.mark.slow]

DEMOS = Path(__file__).parents[2] / "demos"


@pytest.fixture
def demo(request, shared_path, monkeypatch):
    """The variables of the demo that the test is named after, once it has run."""
    name = request.node.name.removeprefix("test_")
    monkeypatch.chdir(shared_path)
    monkeypatch.syspath_prepend(DEMOS)
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    variables = runpy.run_path(str(DEMOS / f"{name}.py"), run_name="__main__")
    if MPI.COMM_WORLD.rank == 0:
        assert Path(f"output/{name}.png").stat().st_size > 5000
    return variables


def test_every_demo_has_a_test():
    names = {path.stem for path in DEMOS.glob("*.py")} - {"restartable"}
    assert {name for name in names if f"test_{name}" not in globals()} == set()


@pytest.mark.parallel
def test_lane_emden(demo):
    w = demo["w"]
    assert (w.energy, w.index) == (approx(37.763404, rel=1e-2), 1)
    assert demo["rate"](w.history) == approx(0.5, abs=0.1)


@pytest.mark.slow
def test_henon(demo):
    ground, symmetric, first, second = demo["solutions"].values()
    assert (ground.energy, ground.index) == (approx(44.52709, rel=3e-2), 1)
    assert (first.energy, first.index) == (approx(46.209853, rel=3e-2), 1)
    assert symmetric.energy > 3.5 * ground.energy and symmetric.index >= 4
    assert second.energy > 2 * first.energy and second.index == 2


def test_henon_perturbed(demo):
    assert demo["adaptive"].energy == approx(4.8981474e-4, rel=2e-2)
    assert demo["adaptive"].estimate < demo["uniform"].estimate / 3


def test_spike(demo):
    assert (demo["w"].energy, demo["w"].index) == (approx(5.850448e-8, rel=2e-2), 1)
    assert demo["height"] == approx(2.206201, rel=2e-2)


def test_cubic_gallery(demo):
    energies = [w.energy for w in demo["gallery"]]
    assert energies == approx([3.82623276, 19.78422112, 21.72172330], rel=1e-5)
    # u_55 is u_11, shrunk and reflected.
    assert demo["chosen"][0].energy == approx(5**4 * 3.82623276, rel=1e-2)


def test_sine_gordon_gallery(demo):
    assert demo["counts"] == {1: 0, 4: 2, 6: 10}
    expected = [-24.78983506] * 2 + [-1.18182226] * 4 + [-1.00983825] * 4
    assert [w.energy for w in demo["found"]] == approx(expected, rel=1e-5)


@pytest.mark.slow
def test_spectral_convergence(demo):
    errors = np.array(demo["errors"]["u_11"])
    assert errors[:, 0] == approx([2.65e-2, 6.02e-5, 2.93e-7], rel=0.05)
    assert np.log(errors[1, 2:] / errors[2, 2:]) / np.log(24 / 16) == approx([2, 1], abs=0.1)


@pytest.mark.parallel
def test_l_shape(demo):
    assert demo["eigenvalues"] == approx([9.6397238, 15.197252], rel=1e-2)
    assert demo["ground"].index == 1
    assert demo["ground"].energy == approx(demo["gallery"][0].energy, rel=2e-2)


@pytest.mark.parallel
@pytest.mark.costly
def test_sav_convergence(demo):
    for degree in (1, 2):
        assert demo["rates"]["Cahn-Hilliard", degree] == approx((degree + 1, degree), abs=0.15)


@pytest.mark.slow
def test_pfhub_1b(demo):
    assert demo["flow"].history["energy"][0] == approx(319.0433, abs=0.01)
    assert demo["flow"].energy == approx(317.018, abs=0.1)


@pytest.mark.parallel
@pytest.mark.costly
def test_pfhub_1c(demo):
    history = demo["flow"].history
    # The area is 4000, and the mixture starts near the top of the potential, 0.008.
    assert history["energy"][0] == approx(32, rel=1e-2)
    assert history["energy"][-1] < 0.9 * history["energy"][0]
    assert history["mass"] == approx(history["mass"][0], rel=1e-10)


def test_pfhub_2(demo):
    history = demo["flow"].history
    assert np.diff(history["energy"]).max() < 0 and np.ptp(history["mass_0"]) < 1e-10
    assert np.ptp(history["mass_1"]) > 0.1 * history["mass_1"][0]


def test_pfhub_7(demo):
    assert demo["orders"]["space"] == approx(3, abs=0.5) and demo["orders"]["time"] > 4


def test_spinodal_3d(demo):
    history = demo["flow"].history
    assert np.ptp(history["mass"]) < 1e-9
    assert history["energy"][-1] < 0.25  # That of the uniform mixture.


@pytest.mark.parallel
@pytest.mark.costly
def test_shrinking_circle(demo):
    assert demo["flow"].energy == approx(42.330, rel=3e-2)


@pytest.mark.slow
def test_moving_vortex(demo):
    start, end = map(demo["vortex"], demo["states"])
    assert start == approx([0.25, 0.25], abs=0.03) and end == approx([0, 0], abs=0.1)


@pytest.mark.slow
def test_splitting_vortex(demo):
    start, end = (np.linalg.norm(demo["vortex"](u)) for u in demo["states"])
    assert start < 0.01 and end > 0.25


@pytest.mark.slow
def test_sine_gordon_landscape(demo):
    points = demo["landscape"].points
    assert [w.index for w in points] == [3, 2, 2, 2, 2, 1, 1, 1, 1, 0, 0]
    assert points[-1].energy == approx(-24.78983506, rel=1e-2)


def test_phase_field_landscape(demo):
    landscape = demo["landscape"]
    assert landscape.euler_characteristic == 1
    assert sum(w.index == 0 for w in landscape.points) == 4


@pytest.mark.slow
def test_nucleus(demo):
    assert 4 * demo["freezing"].barrier == approx(3.6379642, rel=1e-2)
    assert (demo["nucleus"].energy, demo["nucleus"].index) == (approx(3.6379642, rel=1e-2), 1)


@pytest.mark.slow
def test_nematic_well(demo):
    diagonal, rotated, switch = demo["diagonal"], demo["rotated"], demo["switch"]
    assert [w.index for w in (diagonal, rotated, *switch.saddles)] == [0, 0, 1]
    assert diagonal.energy < rotated.energy < switch.saddle.energy


@pytest.mark.timeout(900)
def test_nematic_hexagon(demo):
    landscape = demo["landscape"]
    energies = [30.372] * 12 + [30.321] * 6 + [28.899] * 3
    assert [w.energy for w in landscape.points] == approx(energies, abs=1e-3)
    assert [(w.index, w.nullity) for w in landscape.points] == [(1, 0)] * 12 + [(0, 0)] * 9
    # Each saddle joins a higher minimum to a lower one, and no two join the same.
    ends = {tuple(b for a, b in landscape.edges if a == saddle) for saddle in range(12)}
    assert len(ends) == 12 and all(higher < 18 <= lower for higher, lower in ends)


@pytest.mark.slow
def test_rotating_condensate(demo):
    # From the radial equations of the plain cloud and of one vortex.
    assert [w.energy for w in demo["states"]] == approx([3.9459, 3.8689], rel=1e-3)
    assert [(w.index, w.nullity) for w in demo["states"]] == [(0, 1)] * 2


@pytest.mark.slow
def test_superconductor(demo):
    assert [(w.index, w.nullity) for w in demo["states"]] == [(0, 1)] * 3
    assert np.diff(sorted(w.energy for w in demo["states"])).min() > 0.5
    assert demo["entry"].saddle.index == 1 and demo["entry"].barrier > 0


@pytest.mark.slow
def test_wetting(demo):
    assert demo["ratios"] == approx(
        {60: 1 / 3 - 3**0.5 / 4 / np.pi, 120: 2 / 3 + 3**0.5 / 4 / np.pi}, abs=3e-3
    )


@pytest.mark.parallel
@pytest.mark.slow
def test_wrinkling_film(demo):
    assert demo["flat"].events[0].parameter == approx(0.1 ** (2 / 3) / 4, rel=0.08)
    wrinkled = demo["states"][0.06]
    assert wrinkled.index == 0 and wrinkled.energy < demo["flat"].at(0.06)[0].energy


def test_buckled_column(demo):
    assert (demo["straight"].index, demo["buckled"].index) == (2, 0)
    assert demo["buckled"].energy < demo["straight"].energy


def test_buckled_plate(demo):
    events, dome, wave = demo["flat"].events, demo["dome"], demo["wave"]
    # The squares of the first zeros of the Bessel functions J₁, J₂ and J₃.
    assert [e.parameter for e in events] == approx([14.68197, 26.37462, 40.70647], rel=4e-3)
    assert events[0].parameter == approx(14.68197, rel=2e-4)
    assert [e.multiplicity for e in events] == [1, 2, 2]
    assert [(w.index, w.nullity) for w in (dome, wave)] == [(0, 0), (1, 1)]
    # From a Ritz method for the axisymmetric energy, with ten polynomials for each displacement.
    assert (dome.energy, abs(demo["height"])) == approx((-52.91182, 1.606728), rel=1e-3)


def test_snakes_and_ladders(demo):
    maximum, minimum = demo["folds"]
    assert maximum == approx([-0.288710, -0.251090, -0.337788], abs=1e-5)
    assert minimum == approx([-0.329306, -0.258888, -0.338905], abs=1e-5)
    assert all(set(snake.history["index"]) == {0, 1, 2} for snake in demo["snakes"])
    assert [set(rung.history["index"]) for rung in demo["rungs"]] == [{1}, {1}]
    # Each rung ends in one pitchfork of each snake.
    for snake in demo["snakes"]:
        pitchforks = np.array([e.parameter for e in snake.events if e.kind == "branch"])
        for rung in demo["rungs"]:
            assert sum(abs(pitchforks - e.parameter).min() < 1e-5 for e in rung.events) == 1


def test_crystal_nucleus(demo):
    states = [demo[name] for name in ("stripes", "nucleus", "hexagons")]
    assert [(w.index, w.nullity) for w in states] == [(0, 0), (1, 0), (0, 0)]
    densities = [w.energy / demo["corner"].prod() for w in states[::2]]
    assert densities == approx([-0.0216076, -0.0229484], rel=1e-5)
    assert demo["path"].barrier == approx(0.05136, rel=1e-3)


def test_arrhenius(demo):
    assert [rate.prefactor for rate in demo["rates"].values()] == approx([0.57628, 0.08432], 1e-3)
    # At these temperatures the law is too fast by up to a half, and 100 paths err by a tenth.
    assert all(((own > 0.9) & (own < 1.9)).all() for own in demo["quotients"].values())


def test_gyroid(demo):
    assert demo["density"] == approx(-12.94291, rel=1e-5)
    assert demo["fractions"] == approx([0.12, 0.12], abs=0.01)
    # Neither network comes near the surface that separates them.
    assert abs(demo["schoen"][demo["u"] > demo["LEVEL"]]).min() > 0.8


def test_buckled_beam(demo):
    up, saddle, down, straight = demo["shapes"].values()
    assert [w.index for w in (up, saddle, down, straight)] == [0, 1, 0, 2]
    assert up.energy == approx(down.energy, rel=1e-2)
    assert up.energy < saddle.energy < straight.energy


@pytest.mark.parallel
@pytest.mark.costly
def test_merging_drops(demo):
    history = demo["flow"].history
    assert np.ptp(history["mass"]) < 1e-10 and history["energy"][-1] < history["energy"][0]
    assert history["cells"].min() > 6 * 5 * 2 * 2


def test_bratu(demo):
    assert demo["fold"].parameter == approx(6.808124, abs=1e-4)
    assert np.all(np.diff(demo["limit"].history["parameter"]) > 0)


def test_bratu_obstacle(demo):
    assert demo["folds"] == approx([2.04], abs=0.02)
    assert [w.index for w in demo["solutions"]] == [0, 1]


def test_skyrmion_escape(demo):
    assert (demo["inside"].index, demo["leaving"].index) == (0, 1) and demo["barriers"][0] > 0


def test_obstacle_nucleus(demo):
    assert (demo["path"].barrier, demo["path"].saddle.index) == (approx(demo["exact"], rel=0.03), 1)


def test_sine_gordon_diagram(demo):
    energies = [w.energy for w in demo["diagram"].at(4)]
    assert energies == approx([0, -8.27516654, -8.27516654], rel=1e-3)


def test_carrier(demo):
    assert sorted(w.index for w in demo["diagram"].at(0.09)) == [1, 1, 2]


@pytest.mark.slow
def test_widening_well(demo):
    assert [event.point.index for event in demo["diagram"].events] == [0, 1]
    assert len(demo["stable"]) == 2


@pytest.mark.slow
def test_overview(demo):
    assert len(demo["landscape"].points) == 11


@pytest.mark.slow
def test_tutorial(tmp_path):
    notebook = nbformat.read(DEMOS / "tutorial.ipynb", as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs for cell in code)
    NotebookClient(notebook, timeout=120, resources={"metadata": {"path": tmp_path}}).execute()
    for cell in code:
        pictures = sum("image/png" in output.get("data", {}) for output in cell.outputs)
        assert pictures == cell.source.count("ds.plot(")
    printed = "".join(output.get("text", "") for cell in code for output in cell.outputs)
    assert "energy -24.78" in printed and "11 points, with the sum 1" in printed
    assert "[(2.0, 1), (5.0, 2)]" in printed
