"""The units of length, energy, time and u change neither a result nor the steps to it."""

from typing import NamedTuple

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from examples import WORLD

import dolfinx_saddles as ds
from dolfinx_saddles.algebra import solvers


class Units(NamedTuple):
    length: float = 1.0
    energy: float = 1.0
    u: float = 1.0
    time: float = 1.0

    def problem(self, potential, diffusion, n=6, dim=2, **options):
        """One problem on the unit box, stated in these units."""
        if dim == 1:
            box = mesh.create_interval(WORLD, n, [0, self.length])
        else:
            box = mesh.create_rectangle(WORLD, [[0, 0], [self.length] * 2], [n, n])
        density = self.energy / self.length**dim
        return ds.Problem(
            box,
            lambda u, x, density, unit: density * potential(u / unit),
            diffusion=diffusion * density * (self.length / self.u) ** 2,
            parameters={"density": density, "unit": self.u},
            **({"degree": 2} | options),
        )

    def field(self, shape):
        return lambda x: self.u * shape(x / self.length)

    def facts(self, *points):
        return [
            [w.energy / self.energy, w.index, w.nullity, *w.history["steps"], *w.history["cells"]]
            for w in points
        ]

    def course(self, flow, time):
        history = flow.history
        return [history["t"] / time, history["energy"] / self.energy, history["cells"]]


def well(u):
    return (1 - u**2) ** 2 / 4


def quartic(u):
    return -(u**4) / 4


def pendulum(u):
    return 60 * (ufl.cos(u) - 1)


def bump(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) * (1 + x[0] / 5)


def wave(x):
    return 0.1 + 0.3 * np.cos(np.pi * x[0]) + 0.1 * x[1]


def minimax(units, **options):
    problem = units.problem(quartic, 1.0, dirichlet=0.0)
    return units.facts(ds.minimax(problem, units.field(bump), tol=0.05, **options))


def published_minimax(units):
    return minimax(units, method="published")


def newton(units):
    problem = units.problem(lambda u: -5 * ufl.exp(u), 1.0, dirichlet=0.0)
    low = ds.newton(problem, 0.0, tol=0.05)
    return units.facts(low, ds.newton(problem, 0.0, avoid=[low]))


def newton_from_an_avoided_zero(units):
    return units.facts(ds.newton(units.problem(quartic, 1.0, dirichlet=0.0), 0.0, avoid=[0.0]))


def saddle(units):
    return units.facts(ds.saddle(units.problem(pendulum, 1.0, dirichlet=0.0), 0.0, 1))


def spectrum(units):
    found = ds.spectrum(units.problem(well, 0.03, n=10), units.field(wave))
    return [found.values * units.u**2 * units.length**2 / units.energy, found.index]


def landscape(units, **options):
    found = ds.landscape(units.problem(well, 0.04, n=12, dim=1), **options)
    return [*units.facts(*found.points), *found.edges]


def spectral_landscape(units):
    return landscape(units, spectral=16)


def spectral_sav(units):
    return sav(units, conserved=True, spectral=16)


def transition(units):
    found = ds.transition(units.problem(well, 0.04, n=12, dim=1), -units.u, units.u, images=9)
    return [found.energies / units.energy, *units.facts(found.saddle)]


def search_extension(units, **options):
    problem = units.problem(pendulum, 1.0, n=16, dim=1, dirichlet=0.0)
    return units.facts(*ds.search_extension(problem, modes=2, **options))


def spectral_search_extension(units):
    return search_extension(units, spectral=24)


def sav(units, conserved=False, start=wave, potential=well, **options):
    mobility = units.u**2 * units.length ** (2 + 2 * conserved) / units.energy / units.time
    flow = ds.SAVFlow(
        units.problem(potential, 0.03),
        units.field(start),
        dt=0.01 * units.time,
        conserved=conserved,
        mobility=mobility,
        **({"tol": 1e-2} | options),
    )
    return units.course(flow.run(0.5 * units.time), units.time)


def adaptive_sav(units):
    return sav(units, conserved=True, adapt_mesh=True, tol=3e-3)


def conserved_sav(units):
    return sav(units, conserved=True)


def iterative_sav(units):
    return sav(units, conserved=True, solver="iterative", tol=None, scheme="bdf2")


def sav_from_zero(units):
    return sav(units, start=lambda x: 0 * x[0], potential=lambda u: well(u) - u)


def linearized(units):
    time = units.u**2 * units.length**2 / units.energy
    flow = ds.LinearizedFlow(units.problem(well, 0.06), units.field(wave), dt=0.01 * time, tol=1e-2)
    return [*units.course(flow.run(2 * time), time), flow.history["Lambda"] * time]


def general(units, **options):
    """Gradient and surface terms, with no diffusion."""

    def energy(u, x, density, unit, length):
        slope = ufl.grad(u) * length / unit
        return density * (well(u / unit) + 0.01 * (1 + (u / unit) ** 2) * ufl.dot(slope, slope))

    return units.problem(well, 1.0).replace(
        potential=energy,
        diffusion=0,
        surface=lambda u, x, n, density, unit, length: 0.02 * density * length * (u / unit) ** 2,
        parameters={"length": units.length},
        **options,
    )


def constrained_saddle(units):
    size = {"size": (lambda u, x: u**2, 0.5 * (units.u * units.length) ** 2)}
    w = ds.saddle(general(units, constraints=size), units.field(bump), 0, tol=0.05)
    return [*units.facts(w), w.multipliers["size"] * (units.u * units.length) ** 2 / units.energy]


def general_sav(units):
    time = units.time
    mobility = (units.u * units.length) ** 2 / units.energy / time
    flow = ds.SAVFlow(
        general(units), units.field(wave), dt=0.01 * time, mobility=mobility, tol=1e-2
    )
    return units.course(flow.run(2 * time), time)


def continuation(units):
    """Through a fold and a branch point, in a parameter that has the unit of u."""
    problem = units.problem(well, 0.04, n=8, dim=1, mean=-0.9 * units.u)
    diagram = ds.bifurcation_diagram(problem, -0.9 * units.u, "mean", (-0.9 * units.u, 0))
    histories = [branch.history for branch in diagram.branches]
    return [np.sort(h["parameter"]) / units.u for h in histories]


METHODS = [
    minimax,
    published_minimax,
    newton,
    newton_from_an_avoided_zero,
    saddle,
    spectrum,
    landscape,
    transition,
    search_extension,
    spectral_search_extension,
    spectral_landscape,
    spectral_sav,
    sav,
    conserved_sav,
    adaptive_sav,
    iterative_sav,
    sav_from_zero,
    linearized,
    constrained_saddle,
    general_sav,
    continuation,
]


def assert_unitless(method, seeds):
    expected = method(Units())
    for seed in seeds:
        exponents = np.random.default_rng(seed).uniform(-9, 9, 4)
        # Each draw comes with its opposite, so that every unit is both large and small.
        for units in (Units(*10**exponents), Units(*10**-exponents)):
            found = method(units)
            assert len(found) == len(expected), units
            for a, b in zip(found, expected, strict=True):
                np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-8, err_msg=str(units))


@pytest.mark.parametrize("method", METHODS)
def test_units_change_nothing(method):
    assert_unitless(method, [METHODS.index(method)])


@pytest.mark.parametrize("method", [minimax, newton, spectrum, linearized])
def test_units_change_nothing_without_factorisations(method, monkeypatch):
    monkeypatch.setitem(solvers._SMALL, 2, 50)
    monkeypatch.setitem(solvers._AFFORDABLE, 2, 50)
    assert_unitless(method, [20])


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_units_change_nothing_for_many_seeds(method):
    assert_unitless(method, range(100, 105))
