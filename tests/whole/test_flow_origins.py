"""The origins of u, x and the energy change neither a flow's result nor its steps and meshes."""

from typing import NamedTuple

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from examples import WORLD, line, square
from pytest import approx

import dolfinx_saddles as ds

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
parallel = pytest.mark.parallel


def well(u, x):
    return (1 - ufl.inner(u, u)) ** 2 / 4


def tilted(u, x):
    return well(u, x) - (0.1 + x[0] / 5) * u


def pendulum(u, x):
    return -ufl.cos(3 * u) / 9


def stiff(u, x):
    return well(u, x) + 0.002 * (1 + u**2) * u.dx(0) ** 2


def wave(x):
    return 0.1 + 0.3 * np.cos(np.pi * x[0]) + 0.1 * x[1]


def drop(x):
    return np.tanh((0.12 - np.hypot(x[0] - 0.4, x[1])) / 0.1)


def constant(x):
    return 0.3 + 0 * x[0]


def ripples(x):
    return 0.2 + 1e-3 * (np.cos(2 * np.pi * x[0]) + np.cos(3 * np.pi * x[0]))


def turning(x):
    return np.array([np.cos(2 * x[0]), np.sin(3 * x[0]) / 2])


class Case(NamedTuple):
    """A flow on the unit box; with `held`, its initial field is also its Dirichlet data."""

    kind: type
    start: object
    options: dict
    potential: object = well
    until: float = 3.0
    dim: int = 1
    held: bool = False


class Origins(NamedTuple):
    u: float = 0.0
    x: float = 0.0
    energy: float = 0.0

    def flow(self, case):
        low, high = self.x, self.x + 1
        box = line(12, low, high) if case.dim == 1 else square(4, low, high)
        m = np.size(case.start(np.zeros((3, 1))))

        def start(x):
            return self.u + case.start(x - self.x * (np.arange(3) < case.dim)[:, None])

        def potential(u, x, c, a, e):
            return e + case.potential(u - (ufl.as_vector([c] * m) if m > 1 else c), [x[0] - a])

        problem = ds.Problem(
            box,
            potential,
            diffusion=0.002,
            degree=2,
            components=m,
            dirichlet=start if case.held else None,
            parameters={"c": self.u, "a": self.x, "e": self.energy},
        )
        return case.kind(problem, start, **({"dt": 0.01} | case.options))

    def course(self, flow):
        history, u = flow.history, flow.u.x.array - self.u
        extremes = max(WORLD.allgather(u.max(initial=-9))), min(WORLD.allgather(u.min(initial=9)))
        return history["t"], history["cells"], history["energy"] - self.energy, extremes


SAV, LINEARIZED, ADAPTIVE = ds.SAVFlow, ds.LinearizedFlow, {"tol": 3e-3, "adapt_mesh": True}
CASES = {
    "fixed": Case(SAV, wave, {"dt": 0.1}),
    "stabilized": Case(SAV, wave, {"dt": 1e-3, "conserved": True}, until=0.05),
    "tol": Case(SAV, wave, {"tol": 1e-3, "scheme": "bdf2"}, until=10),
    "vanishing drop": Case(SAV, drop, ADAPTIVE, until=20),
    "conserved": Case(SAV, ripples, ADAPTIVE | {"conserved": True, "tol": 1e-2}, until=0.2),
    "constant": Case(SAV, constant, ADAPTIVE, tilted),
    "dirichlet": Case(SAV, wave, ADAPTIVE, held=True),
    "triangles": Case(SAV, drop, {"tol": 1e-2, "adapt_mesh": True}, until=1, dim=2),
    "vector": Case(SAV, turning, ADAPTIVE),
    "periodic potential": Case(SAV, wave, {"tol": 1e-2}, pendulum, until=10),
    "gradient terms": Case(SAV, wave, {"tol": 1e-2}, stiff),
    "spectral": Case(SAV, ripples, {"tol": 3e-2, "spectral": 32, "conserved": True}, until=0.2),
    "spectral constant": Case(SAV, constant, {"tol": 1e-3, "spectral": 32}, tilted),
    "spectral dirichlet": Case(SAV, wave, {"tol": 2e-3, "spectral": 32}, held=True),
    "linearized fixed": Case(LINEARIZED, wave, {"dt": 0.1}),
    "linearized drop": Case(LINEARIZED, drop, {"tol": 1e-2}, until=20),
    "linearized constant": Case(LINEARIZED, constant, {"tol": 1e-2}, tilted),
    "linearized dirichlet": Case(LINEARIZED, wave, {"tol": 1e-2}, held=True),
}
ON_ALL_RANKS = "stabilized", "triangles", "spectral dirichlet"
FAR = Origins(1000.0, -1000.0, 250.0)


def assert_same(found, expected):
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[parallel] * (name in ON_ALL_RANKS)) for name in CASES]
)
def test_origins_change_nothing(name):
    """The steps are the same only if no error estimate is within its rounding of a threshold."""
    case = CASES[name]
    assert_same(*(each.course(each.flow(case).run(case.until)) for each in (FAR, Origins())))


@pytest.mark.parametrize(
    "case",
    [
        Case(ds.GradientFlow, wave, {}, until=10),
        Case(ds.GradientFlow, ripples, {"conserved": True}, until=0.2),
        Case(ds.GradientFlow, wave, ADAPTIVE, held=True),
        Case(ds.GradientFlow, constant, {"spectral": 32}, tilted),
    ],
)
def test_origins_change_a_gradient_flow_by_far_less_than_tol(case):
    """Its steps vary continuously, so that rounding errors shift them a little."""
    far, near = (each.course(each.flow(case).run(case.until)) for each in (FAR, Origins()))
    assert len(far[0]) == approx(len(near[0]), abs=3) and far[1][-1] == near[1][-1]
    assert [far[2][-1], *far[3]] == approx([near[2][-1], *near[3]], abs=1e-5)


@pytest.mark.parametrize("offset", [1000.0, 1001.0, 1002.0])
def test_a_step_that_rounding_doubles_earlier_changes_a_flow_by_far_less_than_tol(offset):
    """At t = 1.12 the estimate is 0.2% from the threshold for doubling, and uncertain by more."""
    case = Case(SAV, wave, {"tol": 1e-3, "spectral": 32}, held=True)
    origins = FAR._replace(u=offset), Origins()
    far, near = (each.course(each.flow(case).run(case.until)) for each in origins)
    assert len(far[0]) == approx(len(near[0]), abs=1)
    assert [far[2][-1], *far[3]] == approx([near[2][-1], *near[3]], abs=1e-4)


@parallel
@pytest.mark.chatty
@pytest.mark.parametrize("name", ["dirichlet", "spectral dirichlet", "linearized constant"])
def test_a_saved_flow_keeps_its_origin(name, shared_path):
    flow = FAR.flow(CASES[name])
    problem = flow.problem
    ds.save(shared_path / "flow.h5", flow.run(1.0))
    resumed = ds.load(shared_path / "flow.h5", problem)
    assert_same(FAR.course(resumed.run(2.0)), FAR.course(flow.run(2.0)))


@pytest.mark.parametrize("name", ["vanishing drop", "spectral constant", "linearized drop"])
def test_a_restart_takes_a_new_origin(name):
    courses = []
    for offset in (0.0, 1000.0):
        flow = Origins().flow(CASES[name]).run(0.1)
        u = flow.u.copy()
        u.x.array[:] += offset
        flow.problem = flow.problem.replace(parameters={"c": offset})
        flow.u = u
        t, cells, energy, extremes = Origins(offset).course(flow.run(0.5))
        courses.append([t[t > 0.1], cells[t > 0.1], energy[t > 0.1], extremes])
    assert_same(*courses)


@pytest.mark.parametrize("c", [0.0, 300.0])
def test_the_mesh_follows_a_shrinking_circle_at_any_offset(c):
    # With spectral=96 and tol=1e-4 the energy is 44.00.
    def u0(x):
        return c + np.tanh((0.3 - np.hypot(x[0] - 0.5, x[1] - 0.5)) / (2**0.5 * 0.03))

    problem = ds.Problem(
        mesh.create_unit_square(WORLD, 4, 4),
        lambda u, x, c: well(u - c, x) / 0.03**2,
        degree=2,
        parameters={"c": c},
    )
    flow = ds.SAVFlow(problem, u0, dt=1e-5, tol=1e-2, adapt_mesh=True)
    assert flow.run(0.02).energy == approx(44.0, rel=0.01)


@pytest.mark.parametrize("kind", [SAV, LINEARIZED])
def test_a_layer_is_resolved_far_from_the_initial_value(kind):
    # u - 1000 comes to solve v - 1e-4 v'' = sign(x - 1/2), whose energy is 0.01.
    def potential(u, x):
        return (u - 1000 - ufl.sign(x[0] - 0.5)) ** 2 / 2

    problem = ds.Problem(line(4), potential, diffusion=1e-4, degree=2)
    flow = kind(problem, 0.0, dt=0.01, tol=3e-3, adapt_mesh=True)
    assert flow.run(40.0).energy == approx(0.01, rel=0.01)


@pytest.mark.parametrize("disturbance", [0.0, 1e-14])
@pytest.mark.parametrize(
    ("kind", "options"),
    [(SAV, {}), (SAV, ADAPTIVE), (SAV, {"tol": 1e-3, "spectral": 8}), (LINEARIZED, ADAPTIVE)],
)
def test_rounding_at_an_equilibrium_needs_neither_steps_nor_cells(kind, options, disturbance):
    problem = ds.Problem(line(8), lambda u, x: 1.5 * u**2 - 2.1 * u + 0.735, diffusion=0.01)
    flow = kind(problem, lambda x: 0.7 + disturbance * np.cos(np.pi * x[0]), dt=0.01, **options)
    assert flow.run(1.0).u.x.array == approx(0.7, abs=1e-10)
    assert len(flow.history["t"]) < 120 and flow.history["cells"].max() == 8


@pytest.mark.parametrize("options", [{}, {"spectral": 4}])
def test_a_given_split_is_one_of_u_itself(options):
    # One Euler step for a constant u, with E₁ = F - S/2 u² + shift.
    u, dt, stabilization, shift = 1.5, 0.01, 3.0, 7.0
    root = ((1 - u**2) ** 2 / 4 - stabilization / 2 * u**2 + shift) ** 0.5
    b = (u**3 - u - stabilization * u) / root
    expected = u - (u**3 - u) / (1 / dt + stabilization + b**2 / 2)
    given = {"stabilization": stabilization, "shift": shift, "scheme": "euler"}
    flow = ds.SAVFlow(ds.Problem(line(2), well), u, dt=dt, **given, **options)
    assert flow.run(dt).u.x.array == approx(expected, rel=1e-12)


def test_a_series_may_start_from_a_field_that_is_singular_at_a_node():
    problem = ds.Problem(line(2, -1, 1), well, diffusion=0.02)
    flow = ds.SAVFlow(problem, lambda x: x[0] / np.abs(x[0]), dt=0.01, tol=1e-2, spectral=48)
    assert flow.run(5.0).energy == approx((8 * 0.02 / 9) ** 0.5, rel=1e-3)
