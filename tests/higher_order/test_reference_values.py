"""Values from series of many terms, on elements and on `spectral`."""

import numpy as np
import pytest
from dolfinx import mesh
from examples import square
from models import (
    CLAMPED,
    WORLD,
    buckling,
    dome,
    focusing,
    lamellae,
    laplace,
    localized,
    ohta_kawasaki,
    plate,
    swift_hohenberg,
)

import dolfinx_saddles as ds

pytestmark = pytest.mark.parallel

FOLDS = [-0.28871031, -0.25109002, -0.33778789, -0.25924635, -0.339016, -0.2592638]


@pytest.mark.parametrize("spectral", [None, 96])
def test_a_localized_state_of_the_swift_hohenberg_equation(spectral):
    w = ds.newton(swift_hohenberg(), localized, spectral=spectral)
    assert w.energy == pytest.approx(0.025108365, rel=1e-5)
    assert (w.index, w.nullity, w.counted) == (1, 0, True)


@pytest.mark.chatty
@pytest.mark.parametrize("spectral", [None, 96])
def test_the_folds_of_the_snake(spectral):
    def stop(row):
        return row["norm"] > 3.1

    branch = ds.continuation(
        swift_hohenberg(), localized, "r", (-0.4, -0.2), stop=stop, spectral=spectral
    )
    events = branch.events[:: 1 if branch.history["parameter"][0] == -0.2 else -1]
    assert {event.kind for event in events} == {"fold"}
    np.testing.assert_allclose([event.parameter for event in events[:6]], FOLDS, rtol=1e-5)
    assert set(branch.history["index"]) == {0, 1}


@pytest.mark.chatty
def test_the_buckling_loads_of_a_clamped_square():
    problem = plate(square(12), buckling, 5, parameters={"load": 40.0}, **CLAMPED)
    events = ds.continuation(problem, 0.0, "load", (40, 100)).events
    assert [(event.kind, event.multiplicity) for event in events] == [("branch", 1), ("branch", 2)]
    np.testing.assert_allclose([e.parameter for e in events], [52.34469117, 92.12439397], rtol=1e-5)


def test_the_ground_state_of_a_clamped_square():
    w = ds.minimax(plate(square(4), focusing, 4, **CLAMPED), dome, tol=4e-3)
    assert w.energy == pytest.approx(122313.0847, rel=1e-5)
    assert (w.index, w.nullity) == (1, 0)


@pytest.mark.parametrize("spectral", [None, 128])
@pytest.mark.parametrize(
    ("interfaces", "energy"),
    [(3, 0.1589641223), (4, 0.1560783716), (5, 0.1697588460), (6, 0.1898722082)],
)
def test_the_lamellae_of_a_diblock_copolymer(interfaces, energy, spectral):
    w = ds.minimize(ohta_kawasaki(), lamellae(interfaces), spectral=spectral)
    values = w(np.linspace(0, 1, 200)[None])
    assert w.energy == pytest.approx(energy, rel=1e-6)
    assert (w.index, np.count_nonzero(np.diff(np.sign(values)))) == (0, interfaces)


@pytest.mark.costly
def test_the_double_gyroid():
    side = 2 * np.pi * np.sqrt(6)

    def potential(u, x):
        return 0.005 * (u + laplace(u)) ** 2 - u**2 - u**3 / 3 + u**4 / 24

    def start(x):
        X = x / np.sqrt(6)
        return 4 * sum(np.sin(2 * X[i]) * np.cos(X[i - 2]) * np.sin(X[i - 1]) for i in range(3))

    cube = mesh.create_box(WORLD, [[0] * 3, [side] * 3], [2] * 3)
    # It is a saddle point in this cube, and a flow reaches it because it keeps the space group.
    problem = plate(cube, potential, 2, periodic=(0, 1, 2), mean=0.0)
    flow = ds.GradientFlow(problem, start, conserved=True, tol=0.1, spectral=64).run(30)
    assert flow.energy / side**3 == pytest.approx(-12.94291, rel=1e-6)
