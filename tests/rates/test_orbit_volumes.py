"""The volumes of orbits against integrals that are known exactly."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from examples import disc, line, octahedron, square, to_the_unit_sphere

import dolfinx_saddles as ds
from dolfinx_saddles.algebra.petsc_options import PetscOptions
from dolfinx_saddles.discretization.factory import discretize_about
from dolfinx_saddles.rates.orbits import OrbitVolume

pytestmark = pytest.mark.parallel

TURN = 2 * np.pi


def well(u, x):
    return (1 - ufl.inner(u, u)) ** 2 / 4


def volume(problem, field, dimension, spectral=None):
    functional, x = discretize_about(problem, field, "u", PetscOptions.read("orbit_"), spectral)
    orbit = OrbitVolume(functional, x, dimension)
    return np.exp(orbit.log_covering_volume(functional, x)) / orbit.multiplicity(functional, x)


@pytest.mark.parametrize("periods", [1, 2, 7, 12])
@pytest.mark.parametrize("spectral", [None, 64])
def test_a_wave_goes_round_one_circle_however_many_periods_it_has(periods, spectral):
    ring = ds.Problem(line(100, 0, TURN), well, periodic=(0,), degree=3)
    found = volume(ring, lambda x: np.cos(periods * x[0] + 1), 1, spectral)
    assert found == pytest.approx(TURN * np.sqrt(np.pi), rel=1e-3)


def test_one_defect_removes_the_periods():
    def field(x):
        return np.cos(6 * x[0]) + 0.3 * np.exp(20 * (np.cos(x[0]) - 1))

    x = np.linspace(0, TURN, 100_001)
    speed = np.sqrt(np.sum(np.diff(field([x])) ** 2) / x[1])
    ring = ds.Problem(line(100, 0, TURN), well, periodic=(0,), degree=3)
    assert volume(ring, field, 1) == pytest.approx(TURN * speed, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_oblique_waves_in_a_square(seed):
    waves = np.random.default_rng(seed).integers(1, 5, (2, 2)) * [[1, 1], [1, -1]]
    torus = ds.Problem(square(4, 0, TURN), well, periodic=(0, 1))
    for count in (1, 2):
        found = volume(torus, lambda x, k=waves[:count]: np.cos(k @ x[:2]).sum(axis=0), count, 16)
        assert found == pytest.approx((TURN * np.sqrt(TURN**2 / 2)) ** count)


def test_a_twisted_state_has_one_circle_for_its_phase_and_its_position():
    ring = ds.Problem(line(64, 0, TURN), well, periodic=(0,), components=2, degree=2)
    found = volume(ring, lambda x: np.array([np.cos(3 * x[0]), np.sin(3 * x[0])]), 1)
    assert found == pytest.approx(TURN * np.sqrt(TURN), rel=1e-3)


def test_the_periods_do_not_depend_on_the_units_of_a_component():
    def potential(u, x):
        return well(u[0] / 1e-3, x) + (u[1] - (u[0] / 1e-3) ** 2) ** 2

    options = {"components": 2, "diffusion": (1e6, 1), "periodic": (0,), "degree": 3}
    ring = ds.Problem(line(40, 0, TURN), potential, **options)
    found = volume(ring, lambda x: np.array([1e-3 * np.cos(x[0]), np.cos(2 * x[0])]), 1)
    assert found == pytest.approx(TURN * 2 * np.sqrt(np.pi), rel=1e-3)


def test_rotations_of_a_disc():
    found = volume(ds.Problem(disc(8), well, degree=3), lambda x: x[0] * x[1], 1)
    assert found == pytest.approx(TURN * np.sqrt(np.pi / 24), rel=0.01)


def test_rotations_of_a_sphere_and_of_a_vector():
    domain = octahedron()
    for _ in range(2):
        domain.topology.create_entities(1)
        domain = mesh.refine(domain)[0]
        domain.geometry.x[:] = to_the_unit_sphere(domain.geometry.x.T).T
    sphere = ds.Problem(domain, well, degree=2, shape=to_the_unit_sphere)
    assert volume(sphere, lambda x: x[2], 2) == pytest.approx(4 * np.pi * 4 * np.pi / 3, rel=0.01)
    # Opposite poles give the same state, so this orbit is a projective plane.
    found = volume(sphere, lambda x: x[2] ** 2, 2)
    assert found == pytest.approx(2 * np.pi * 16 * np.pi / 15, rel=0.01)
    vector = ds.Problem(line(4, 0, 2), well, components=3)
    assert volume(vector, (0.6, 0, 0.8), 2) == pytest.approx(4 * np.pi * 2)


def test_other_groups_are_refused():
    vector = ds.Problem(line(4), well, components=4)
    with pytest.raises(ValueError, match="symmetries that commute"):
        volume(vector, (1, 0, 0, 0), 3)
