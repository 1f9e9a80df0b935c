"""Single branches with offsets, stiff terms, and events that are easy to step over."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from examples import WORLD, bratu, events_of, line, pitchforks, places_of
from pytest import approx

import dolfinx_saddles as ds

FOLD, BRANCH = ("fold", 1), ("branch", 1)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("wall", [273.15, 700.0])
def test_bratu_in_kelvin(wall):
    problem = ds.Problem(
        line(20),
        lambda u, x, lam, wall: -lam * ufl.exp(u - wall),
        degree=2,
        dirichlet=wall,
        parameters={"lam": 0.0, "wall": wall},
    )
    branch = ds.continuation(problem, wall, "lam", (0, 4), stop=lambda row: row["max"] > wall + 4)
    assert places_of(branch) == approx([3.51383], abs=1e-5) and not branch.at(4.0)
    heights = [w(np.array([[0.5]]))[0] - wall for w in branch.at(3.0)]
    assert heights == approx([0.6401, 1.9753], abs=1e-4)
    assert branch.history["nullity"].sum() == 1


def window(p=-1.0, *, square=0.0, width=0.0, bump=0.0):
    """The eigenvalue of zero is square (p² - width²) + bump (1 - 2 exp(-((p - 0.37) / 0.03)²))."""

    def potential(u, x, p, square, width, bump):
        resonance = 1 - 2 * ufl.exp(-(((p - 0.37) / 0.03) ** 2))
        return (square * (p**2 - width**2) + bump * resonance) * u**2 / 2 + u**4 / 4

    numbers = {"p": p, "square": square, "width": width, "bump": bump}
    return ds.Problem(line(4), potential, parameters=numbers)


@pytest.mark.parametrize("width", [0.1, 0.03, 0.01, 1e-3])
def test_two_branch_points_close_together(width):
    branch = ds.continuation(window(square=1.0, width=width), 0.0, "p", (-1, 1.3))
    assert places_of(branch) == approx([-width, width], rel=1e-6)
    assert branch.history["index"].max() == 1


def test_a_window_that_no_eigenvalue_announces_needs_max_step():
    problem, half = window(bump=1.0), 0.03 * np.log(2) ** 0.5
    fine = ds.continuation(problem, 0.0, "p", (-1, 1), max_step=0.03)
    assert places_of(fine) == approx([0.37 - half, 0.37 + half])
    assert np.abs(np.diff(fine.history["parameter"])).max() <= 0.03 * (1 + 1e-9)
    diagram = ds.bifurcation_diagram(problem, 0.0, "p", (-1, 1), max_step=0.5)
    assert [w.index for w in diagram.branches[0].at(0.37)] == [1]
    with pytest.warns(UserWarning, match="smaller max_step"):
        diagram.at(0.37)


def quadratic(p, *, force=0.0, linear=0.0, diffusion=1.0):
    """Constants solve u² = linear p u - force p."""
    return ds.Problem(
        line(4),
        lambda u, x, p, force, linear: force * p * u - linear * p * u**2 / 2 + u**3 / 3,
        diffusion=diffusion,
        parameters={"p": p, "force": force, "linear": linear},
    )


@pytest.mark.parametrize(("p", "span"), [(-1.0, (-1, 1)), (0.0, (-1, 1)), (-1.0, (-1, 0))])
def test_a_fold_is_one_also_at_the_start_or_the_end(p, span):
    branch = ds.continuation(quadratic(p, force=1.0), -p, "p", span)
    assert events_of(branch) == [FOLD] and places_of(branch) == approx([0], abs=1e-10)
    assert sorted(w.index for w in branch.at(-0.5)) == [0, 1]


@pytest.mark.parametrize("diffusion", [1.0, 10.0, 100.0])
@pytest.mark.parametrize("spectral", [None, 8, 32])
def test_a_step_that_ends_exactly_on_a_branch_point(diffusion, spectral):
    problem = quadratic(-1.0, linear=1.0, diffusion=diffusion)
    branch = ds.continuation(problem, 0.0, "p", (-1, 1), spectral=spectral)
    assert events_of(branch) == [BRANCH] and places_of(branch) == approx([0], abs=1e-9)


@pytest.mark.parametrize("end", [1.0, 0.01])
def test_rows_that_land_where_an_eigenvalue_vanishes_with_no_slope(end):
    """The eigenvalue of zero is -p³, which is zero to the solvers' precision on an interval."""
    problem = ds.Problem(
        line(4), lambda u, x, p: -(p**3) * u**2 / 2 + u**4 / 4, parameters={"p": -end}
    )
    branch = ds.continuation(problem, 0.0, "p", (-end, end))
    assert events_of(branch) == [BRANCH] and places_of(branch) == approx([0], abs=3e-3)


def test_rows_that_land_on_successive_branch_points():
    problem = pitchforks(line(4, 0, np.pi), -1.0, diffusion=0.05)
    branch = ds.continuation(problem, 0.0, "k", (-1, 0.3), max_step=0.05, spectral=8)
    assert places_of(branch) == approx([0, 0.05, 0.2], abs=1e-8)


@pytest.mark.slow
def test_a_narrow_span_with_tol_is_no_loop_and_ends_at_its_fold():
    problem = bratu(line(8), 3.5, degree=1)
    branch = ds.continuation(problem, 0.0, "lam", (3.5, 3.6), tol=0.05, max_step=0.002)
    assert events_of(branch) == [FOLD] and branch.ends == ("reached the end of the span",) * 2
    assert branch.history["parameter"].max() == places_of(branch)[0]


@pytest.mark.slow
def test_a_parameter_far_from_zero():
    problem = quadratic(0.0, force=1.0).replace(
        potential=lambda u, x, p, force: force * (p - 1e9) * u + u**3 / 3,
        parameters={"p": 1e9 - 1},
    )
    branch = ds.continuation(problem, 1.0, "p", (1e9 - 1, 1e9 + 1))
    assert events_of(branch) == [FOLD] and places_of(branch) == approx([1e9], abs=1e-5)


@pytest.mark.parametrize(("dirichlet", "modes"), [(None, 4), (0.0, 6)])
def test_too_few_modes_warn(dirichlet, modes):
    problem = pitchforks(line(4), 300.0, dirichlet=dirichlet)
    with pytest.warns(UserWarning, match=f"spectral={modes} does not resolve"):
        ds.continuation(problem, 0.0, "k", (1, 300), spectral=modes)


@pytest.mark.parametrize(
    ("name", "measures", "column"),
    [("norm", None, "multiplier_norm"), ("mu", {"mu": lambda u, x: u**2 / 2}, "multiplier_mu")],
)
def test_a_multiplier_whose_name_is_taken_gets_a_prefix(name, measures, column):
    problem = ds.Problem(
        line(16),
        lambda u, x: -(u**4) / 4,
        degree=3,
        constraints={name: (lambda u, x: u**2 / 2, "half")},
        parameters={"half": 1.0},
    )
    history = ds.continuation(problem, 1.0, "half", (1, 1.1), measures=measures).history
    assert history[column] == approx(-2 * history["parameter"]) and (history[name] > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [1e4, 1e5, 1e6])
def test_snaking_with_a_stiff_penalty(penalty):
    """Swift and Hohenberg's equation, in which a penalty ties the second component to u'."""

    def potential(u, x, r, penalty):
        wells = -r * u[0] ** 2 / 2 - u[0] ** 4 / 2 + u[0] ** 6 / 6
        return (u[1].dx(0) + u[0]) ** 2 / 2 + penalty * (u[0].dx(0) - u[1]) ** 2 / 2 + wells

    def localised(x):
        envelope = 1.2 / np.cosh(x[0] / 5) ** 0.5 * (x[0] < 14)
        return envelope * np.array([np.cos(x[0]), -np.sin(x[0])])

    problem = ds.Problem(
        line(100, 0, 12 * np.pi),
        potential,
        diffusion=0,
        components=2,
        degree=3,
        dirichlet=(None, 0.0),
        parameters={"r": -0.67, "penalty": penalty},
    )
    with pytest.warns(UserWarning, match="max_points"):
        branch = ds.continuation(problem, localised, "r", (-0.9, -0.3), max_points=14)
    assert set(events_of(branch)) == {FOLD} and not branch.at(-0.8)
    for fold in (-0.7126, -0.6267):
        assert np.abs(np.subtract(places_of(branch), fold)).min() < 2e-4


@pytest.mark.slow
@pytest.mark.parametrize("bulk", [10.0, 1000.0])
def test_a_film_on_a_nearly_incompressible_substrate_wrinkles(bulk):
    """The flat state is homogeneous and has no fold; three wavelengths turn unstable in turn."""
    domain = mesh.create_rectangle(WORLD, [[0, 0], [20, 1]], [12, 10], mesh.CellType.quadrilateral)
    layers = [-20, -14, -9.5, -6.3, -4, -2.3, -1.1, -0.4, 0, 0.5, 1]
    domain.geometry.x[:, 1] = np.interp(domain.geometry.x[:, 1], np.linspace(0, 1, 11), layers)
    shear = fem.Function(fem.functionspace(domain, ("DG", 0)))
    shear.interpolate(lambda x: np.where(x[1] > 0, 100.0, 1.0))

    def neo_hookean(u, x, shear, bulk):
        F = ufl.Identity(2) + ufl.grad(u)
        swelling = ufl.ln(ufl.det(F))
        return shear * ((ufl.inner(F, F) - 2) / 2 - swelling + bulk * swelling**2 / 2)

    problem = ds.Problem(
        domain,
        neo_hookean,
        diffusion=0,
        components=2,
        degree=2,
        parameters={"shear": shear, "bulk": bulk, "strain": 0.0},
        dirichlet={
            lambda x: np.isclose(abs(x[0] - 10), 10): (lambda x, strain: -strain * x[0], None),
            lambda x: np.isclose(x[1], -20): (None, 0.0),
        },
    )
    branch = ds.continuation(problem, (0.0, 0.0), "strain", (0, 0.035))
    assert set(events_of(branch)) == {BRANCH} and places_of(branch)[0] == approx(0.024, abs=5e-4)
    top = np.array([np.linspace(0, 20, 9), np.ones(9)])
    assert all(np.ptp(event.point(top)[1]) < 1e-6 for event in branch.events)
    counts = [branch.at(event.parameter + 5e-4)[0].eigenvalues < 0 for event in branch.events]
    assert [count.sum() for count in counts] == [1, 2, 3]
