"""Certificates against reference solutions, and attempts to get a wrong one."""

import dataclasses
import itertools
import re

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.optimize
import ufl
from common import carve
from dolfinx import fem, mesh
from examples import GROUND_STATE, WORLD, bump, disc, lane_emden, line, octahedron, quartic, square
from numpy.polynomial import Legendre, Polynomial, legendre

import dolfinx_saddles as ds

parallel, chatty, slow = pytest.mark.parallel, pytest.mark.chatty, pytest.mark.slow
# The slopes at x = -1 of Carrier's solutions for ε = 0.2.
CARRIER_SLOPES = [-7.90035, -7.90002, -7.73068, -7.26226, -4.42668, 6.14806, 8.99128, 9.00487]


def holds(certificate, energy, within=0.0):
    return certificate.energy[0] - within <= energy <= certificate.energy[1] + within


class Reference:
    """On (-1, 1), for F = Σ a_n(x) uⁿ: Newton's method on 100 polynomials, from a result."""

    def __init__(self, w, coefficients, diffusion, reaction=0.0):
        self.diffusion, self.reaction = diffusion, max(reaction, 0)
        x, weights = legendre.leggauss(300)
        functions = np.eye(102)[:, :100] - np.eye(102)[:, 2:]
        values, slopes = (legendre.legval(x, legendre.legder(functions, m)) for m in (0, 1))
        a = np.array([Polynomial(row)(x) for row in coefficients])
        a[2] += reaction / 2

        def potential(u, order):
            return np.polynomial.polynomial.polyval(
                u, np.polynomial.polynomial.polyder(a, order), False
            )

        stiffness, mass = diffusion * slopes * weights @ slopes.T, values * weights @ values.T
        c = np.linalg.solve(mass, values * weights @ w(x[None]))
        for _ in range(12):
            hessian = stiffness + values * weights * potential(c @ values, 2) @ values.T
            step = np.linalg.solve(
                hessian, stiffness @ c + values * weights @ potential(c @ values, 1)
            )
            c -= step
        assert np.abs(step).max() < 1e-11
        self.u = Legendre(functions @ c)
        self.energy = c @ stiffness @ c / 2 + weights @ potential(c @ values, 0)
        self.index = int(np.sum(scipy.linalg.eigvalsh(hessian, mass) < 0))

    def distance(self, other):
        """In the energy norm, to a function of a mesh or to another reference."""
        if isinstance(other, Reference):
            gap = self.u - other.u
            square = (self.diffusion * gap.deriv() ** 2 + self.reaction * gap**2).integ()
            return np.sqrt(square(1) - square(-1))
        domain, (s, weights) = other.function_space.mesh, legendre.leggauss(40)
        count, total = domain.topology.index_map(1).size_local, 0.0
        for cell, ends in enumerate(domain.geometry.x[domain.geometry.dofmaps[0][:count], 0]):
            x = ends.mean() + np.ptp(ends) / 2 * s
            values = other.eval(np.outer(x, [1, 0, 0]), np.full(len(x), cell))[:, 0]
            own = Legendre.fit(x, values, other.function_space.element.basix_element.degree)
            squares = self.diffusion * (own.deriv()(x) - self.u.deriv()(x)) ** 2
            total += (
                np.ptp(ends) / 2 * weights @ (squares + self.reaction * (values - self.u(x)) ** 2)
            )
        return np.sqrt(WORLD.allreduce(total))

    def confirms(self, certificate):
        assert self.distance(certificate.point.u) <= certificate.radius
        assert holds(certificate, self.energy, within=1e-12)
        assert certificate.index == self.index


def on_the_line(coefficients, n, **options):
    def potential(u, x):
        terms = ((k, j, a) for k, row in enumerate(coefficients) for j, a in enumerate(row) if a)
        return sum(float(a) * x[0] ** j * u**k for k, j, a in terms)

    return ds.Problem(line(n, -1, 1), potential, dirichlet=0.0, **options)


@pytest.fixture(scope="module")
def ground():
    return ds.minimax(lane_emden(square(8), degree=3), bump)


@parallel
def test_the_ground_state_on_the_square(ground):
    rough, sharp = ds.certify(ground), ds.certify(ground, radius=1e-4)
    assert rough.point is ground
    assert sharp.radius <= 1e-4 < rough.radius < rough.unique
    for certificate in (rough, sharp):
        assert certificate.index == 1
        assert holds(certificate, GROUND_STATE)
    assert np.ptp(sharp.energy) < 1e-9 * GROUND_STATE
    assert sharp.point([[0.5], [0.5]]) == pytest.approx(6.62325318, abs=1e-5)
    # To second order the energy's error is half the squared distance.
    assert rough.radius == pytest.approx(np.sqrt(2 * (ground.energy - GROUND_STATE)), rel=0.1)


@parallel
@chatty
@pytest.mark.slow
def test_an_l_shape():
    domain = carve(square(8, -1, 1), lambda x: (x[0] < 0) | (x[1] < 0))
    w = ds.minimax(lane_emden(domain, degree=3), lambda x: (1 - x[0] ** 2) * (1 - x[1] ** 2))
    rough, sharp = ds.certify(w), ds.certify(w, radius=3e-3)
    assert (rough.index, sharp.index) == (1, 1)
    assert rough.energy[0] < sharp.energy[0] < sharp.energy[1] < rough.energy[1]
    # The least energy falls as the domain grows: from the unit square to that of side 2.
    assert GROUND_STATE / 4 < sharp.energy[0] < w.energy < GROUND_STATE


@slow
@parallel
@pytest.mark.timeout(1800)
def test_the_cube():
    cube = mesh.create_unit_cube(WORLD, 4, 4, 4)
    w = ds.minimax(lane_emden(cube, degree=3), lambda x: np.sin(np.pi * x).prod(axis=0))
    certificate = ds.certify(w)
    assert certificate.index == 1
    assert holds(certificate, ds.newton(w.problem, w, spectral=64, morse=False).energy, 1e-6)


@parallel
@chatty
def test_a_source_in_an_octahedron():
    """The sphere within it and the one around it bound the torsion, -4πR⁵/90, from both sides."""
    problem = ds.Problem(octahedron(solid=True), lambda u, x: u**4 - u, dirichlet=0.0)
    certificate = ds.certify(ds.newton(problem, 0.0, morse=False))
    assert certificate.index == 0
    assert (
        -4 * np.pi / 90 < certificate.energy[0] < certificate.energy[1] < -4 * np.pi / 90 / 3**2.5
    )


@parallel
@chatty
def test_the_second_eigenvalue_gives_indices_two_and_three():
    found = ds.search_extension(lane_emden(square(2, 0, np.pi)), eigenvalue=5, spectral=32)
    for w, energy, index in ((found[0], 19.78422111600, 2), (found[-1], 21.72172330154, 3)):
        certificate = ds.certify(w)
        assert certificate.index == index
        assert holds(certificate, energy, within=1e-11)
        assert certificate.radius < certificate.unique
        assert certificate.point([[1.0], [0.5]]) == pytest.approx(w([[1.0], [0.5]]), rel=1e-5)


@parallel
@chatty
@pytest.mark.slow
def test_carriers_eight_solutions_lie_in_disjoint_balls():
    def shot(slope):
        def field(x, y):
            return y[1], (1 - 2 * (1 - x**2) * y[0] - y[0] ** 2) / 0.04

        def escape(_, y):
            return y[0] + 10

        escape.terminal = True
        return scipy.integrate.solve_ivp(
            field, (-1, 1), [0, slope], "DOP853", dense_output=True, events=escape, rtol=1e-8
        )

    coefficients = [[0], [1], [-1, 0, 1], [-1 / 3]]
    problem, proved = on_the_line(coefficients, 100, diffusion=0.04, degree=3), []
    for slope in CARRIER_SLOPES:
        path = shot(slope).sol
        w = ds.newton(problem, lambda x, path=path: path(x[0])[0])
        certificate, reference = ds.certify(w), Reference(w, coefficients, 0.04)
        reference.confirms(certificate)
        proved.append((certificate, reference))
    assert sum((-1) ** certificate.index for certificate, _ in proved) == 0
    for (a, of_a), (b, of_b) in itertools.permutations(proved, 2):
        assert of_a.distance(of_b) > 2 * (a.radius + b.radius)
        assert a.radius < a.unique <= of_b.distance(a.point.u)


@pytest.mark.filterwarnings("ignore:The true solution has index")
def test_no_random_problem_gets_a_wrong_certificate():
    random, proved = np.random.default_rng(1), []

    def potential(u, x, **a):
        return sum(a[f"a{k}{j}"] * x[0] ** j * u**k for k in range(6) for j in range(2))

    for _ in range(30):
        coefficients = random.standard_normal((6, 2)) * [[1], [1], [3], [2], [1], [0.05]]
        coefficients[4] = abs(coefficients[4, 0]), coefficients[4, 1] / 4
        diffusion, reaction = 10 ** random.uniform(-1, 0.5), random.uniform(-2, 2)
        problem = ds.Problem(
            line(random.integers(4, 30), -1, 1),
            potential,
            diffusion=diffusion,
            reaction=reaction,
            dirichlet=0.0,
            parameters={f"a{k}{j}": a for (k, j), a in np.ndenumerate(coefficients)},
        )
        height, noise = random.uniform(-2, 2), random.choice([0, 0.02])
        try:
            guess = Polynomial([height, 0, -height])
            w = ds.newton(problem, lambda x, guess=guess: guess(x[0]), morse=False, max_steps=15)
            w.u.x.array[:] *= 1 + noise * random.standard_normal(len(w.u.x.array))
            certificate = ds.certify(w)
            start = ds.certify(w, radius=1e-5)
        except ds.ConvergenceError:
            continue
        reference = Reference(start.point, coefficients, diffusion, reaction)
        reference.confirms(certificate)
        reference.confirms(start)
        proved.append(certificate.index)
    assert len(proved) > 15
    assert {0, 1, 2} <= set(proved)


@parallel
@chatty
def test_a_solution_past_the_true_fold_is_refused():
    """For -u'' = λ (1 + u + u²/2) on (-1, 1), by the time that u takes to fall from its top."""
    primitive = Polynomial([0, 1, 1 / 2, 1 / 6])

    def strength(top):
        mean_force = (primitive - primitive(top)) // Polynomial([-top, 1])
        time = scipy.integrate.quad(lambda s: 2 / np.sqrt(2 * mean_force(top - s**2)), 0, top**0.5)
        return time[0] ** 2

    fold = -scipy.optimize.minimize_scalar(lambda top: -strength(top), bounds=(1, 3)).fun
    problem = ds.Problem(
        line(8, -1, 1),
        lambda u, x, lam: -lam * (u + u**2 / 2 + u**3 / 6),
        dirichlet=0.0,
        parameters={"lam": 0.9999 * fold},
    )
    assert ds.certify(ds.newton(problem, 0.0, morse=False)).index == 0
    artefact = ds.newton(problem.replace(parameters={"lam": 1.0001 * fold}), 0.0, morse=False)
    with pytest.raises(ds.ConvergenceError, match="No solution stays near w.*past a fold") as error:
        ds.certify(artefact)
    assert error.value.last is artefact


@parallel
@pytest.mark.parametrize("morse", [True, False])
def test_a_degenerate_solution_is_refused(morse):
    problem = ds.Problem(line(8, 0, np.pi), lambda u, x: u**4 - u**2 / 2, dirichlet=0.0, degree=3)
    with pytest.raises(ds.ConvergenceError, match="must be invertible.*nullity"):
        ds.certify(ds.newton(problem, 0.0, morse=morse))


@parallel
def test_a_failure_names_the_condition_and_the_remedy(ground):
    with pytest.raises(
        ds.ConvergenceError, match=r"times too large for radius=1e-08.*cell_limit=130"
    ):
        ds.certify(ground, radius=1e-8, cell_limit=130)
    with pytest.raises(ds.ConvergenceError, match=r"inverse has no bound.*cell_limit=130"):
        ds.certify(ground, cell_limit=130)
    w = ds.minimax(lane_emden(line(8), degree=3), lambda x: x[0] * (1 - x[0]))
    with pytest.raises(ds.ConvergenceError, match="Rounding keeps it"):
        ds.certify(w, radius=1e-14)


def test_units_and_a_matrix_of_diffusion_only_scale_the_result(ground):
    shear, unit, density = np.array([[2e3, 0], [7e2, 1e3]]), 1e-4, 1e5
    domain = square(8)
    domain.geometry.x[:, :2] = domain.geometry.x[:, :2] @ shear.T
    problem = ds.Problem(
        domain,
        lambda u, x: density * quartic(u / unit, x),
        diffusion=density / unit**2 * shear @ shear.T,
        dirichlet=0.0,
        degree=3,
    )
    w = ds.newton(problem, lambda x: 6.6 * unit * bump(np.linalg.solve(shear, x[:2])))
    scaled, plain, energy = ds.certify(w), ds.certify(ground), density * np.linalg.det(shear)
    assert holds(scaled, energy * GROUND_STATE)
    assert scaled.radius == pytest.approx(energy**0.5 * plain.radius, rel=1e-2)
    assert scaled.unique == pytest.approx(energy**0.5 * plain.unique, rel=0.3)


def test_a_linear_problem_has_one_solution(tmp_path):
    """-u'' - 4u = 1 on (-1, 1), above the first eigenvalue."""
    w = ds.newton(on_the_line([[0], [-1]], 10, reaction=-4.0, degree=2), 0.0)
    ds.save(tmp_path / "linear.h5", ds.certify(w))
    certificate = ds.load(tmp_path / "linear.h5")
    assert (certificate.unique, certificate.index) == (np.inf, 1)
    assert holds(certificate, (2 - np.tan(2)) / 8)


def test_a_coarse_state_is_told_which_radius_to_ask_for():
    w = ds.minimax(lane_emden(line(3)), lambda x: x[0] * (1 - x[0]))
    rough = ds.certify(w)
    assert rough.unique < rough.radius
    sharp = ds.certify(w, radius=float(re.search(r"radius=(.*)\.", str(rough))[1]))
    assert sharp.radius < sharp.unique


def test_a_closure_that_has_changed_changes_no_problem():
    strength = [2.0]
    problem = ds.Problem(line(8), lambda u, x: u**4 - strength[0] * (1 + x[0]) * u, dirichlet=0.0)
    w = ds.newton(problem, 0.0, morse=False)
    strength[0] = 3.0
    certificate = ds.certify(w, radius=1e-4)
    assert certificate.energy[1] == pytest.approx(w.energy, rel=0.02)
    assert holds(certificate, ds.newton(certificate.point.problem, 0.0, morse=False).energy)


def test_a_wrong_index_on_a_coarse_mesh_is_corrected_aloud():
    w = ds.newton(on_the_line([[0], [0], [-1.27], [0], [1]], 4), 0.0)
    w = dataclasses.replace(w, index=0, nullity=0)
    with pytest.warns(UserWarning, match="true solution has index 1, but w has 0"):
        assert ds.certify(w).radius == 0


@parallel
def test_it_prints_saves_and_shows(ground, shared_path):
    certificate = ds.certify(ground, radius=1e-2)
    text = str(certificate)
    assert "Rounding errors are not enclosed" in text
    radius, unique = map(float, re.findall(r"within ([\d.]*\d)", text))
    low, high = map(float, re.search(r"\[(.*), (.*)\]", text).groups())
    assert radius >= certificate.radius and unique <= certificate.unique
    assert low <= certificate.energy[0] and high >= certificate.energy[1]

    ds.save(shared_path / "proof.h5", [certificate, ground])
    for problem in (ground.problem, None):
        loaded, point = ds.load(shared_path / "proof.h5", problem)
        assert (str(loaded), loaded.energy) == (text, certificate.energy)
        assert loaded.point([[0.3], [0.4]]) == pytest.approx(certificate.point([[0.3], [0.4]]))
    with pytest.raises(ValueError, match="without its problem"):
        ds.certify(point)
    ds.export(shared_path / "proof.pvd", loaded)
    assert (shared_path / "proof.pvd").exists()


def test_polynomials_may_be_written_in_many_ways(ground):
    def potential(u, x, p):
        one = ufl.sqrt(ufl.dot(x, x)) ** 2 - x[0] * x[0] - x[1] ** 2 + ufl.cos(0 * p)
        return -one * abs(u) ** p / p

    problem = ground.problem.replace(
        potential=potential, diffusion=lambda x, p: p / 4, parameters={"p": 4}
    )
    assert holds(ds.certify(dataclasses.replace(ground, problem=problem)), GROUND_STATE)


def with_a_function():
    domain = square(2)
    weight = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    return {"mesh": domain, "potential": lambda u, x, k: k * u**4, "parameters": {"k": weight}}


@parallel
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (lambda: {"components": 2, "potential": lambda u, x: u[0] ** 4}, "scalar"),
        (lambda: {"potential": lambda u, x: ufl.exp(u)}, "polynomial.*Exp"),
        (lambda: {"potential": lambda u, x: abs(u) ** 3}, "polynomial.*Abs"),
        (lambda: {"potential": lambda u, x: u**2.5}, "polynomial.*power 2.5"),
        (lambda: {"potential": lambda u, x: u**4 / (1 + x[0])}, "polynomial.*Division"),
        (lambda: {"potential": lambda u, x: (u**6 + x[0]) ** 5}, "up to degree 24"),
        (lambda: {"potential": lambda u, x: u.dx(0) ** 4}, "gradient"),
        (lambda: {"diffusion": lambda x: 1 + x[0]}, "constant diffusion"),
        (lambda: {"reaction": lambda x: x[0]}, "constant reaction"),
        (lambda: {"dirichlet": 1.0}, "not zero"),
        (lambda: {"dirichlet": lambda x: (2 * x[0]) % 1}, "may vary"),
        (lambda: {"dirichlet": {lambda x: np.isclose(x[0], 0): 0.0}}, "no-flux"),
        (lambda: {"periodic": (0,)}, "periodic"),
        (lambda: {"dirichlet": None, "surface": lambda u, x, n: u**2}, "surface"),
        (lambda: {"mean": 0.1}, "mean"),
        (lambda: {"mesh": disc(1)}, "curved"),
        (lambda: {"mesh": octahedron(), "dirichlet": None}, "surface in a higher"),
        (lambda: {"mesh": square(2, cell_type=mesh.CellType.quadrilateral)}, "quadrilateral"),
        (lambda: {"mesh": octahedron(solid=True), "potential": lambda u, x: u**6}, "subcritical"),
        (with_a_function, "the function 'k'"),
    ],
)
def test_what_is_outside_the_class_is_named(ground, changes, cause):
    problem = ds.Problem(**{"mesh": square(2), "potential": quartic, "dirichlet": 0.0} | changes())
    w = dataclasses.replace(ground, problem=problem, u=fem.Function(problem.function_space))
    with pytest.raises(ValueError, match=cause):
        ds.certify(w)


def test_bad_arguments(ground):
    with pytest.raises(TypeError, match="CriticalPoint"):
        ds.certify(ground.u)
    with pytest.raises(ValueError, match="radius must be positive"):
        ds.certify(ground, radius=0)
