"""The units of length, energy, time and u change neither a result nor the steps to it; and the
origins of u, x and the energy change no result.
"""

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
    # The origins, each in its unit.
    offset: float = 0.0
    shift: float = 0.0
    level: float = 0.0
    counts_steps: bool = True

    @property
    def zero(self):
        return self.offset * self.u

    def problem(self, potential, diffusion, n=6, dim=2, **options):
        """One problem on the unit box, stated in these units."""
        low, high = self.length * self.shift, self.length * (self.shift + 1)
        if dim == 1:
            box = mesh.create_interval(WORLD, n, [low, high])
        else:
            box = mesh.create_rectangle(WORLD, [[low] * 2, [high] * 2], [n, n])
        density = self.energy / self.length**dim
        return ds.Problem(
            box,
            lambda u, x, density, unit, zero, level: (
                density * (potential((u - zero) / unit) + level)
            ),
            diffusion=diffusion * density * (self.length / self.u) ** 2,
            parameters={"density": density, "unit": self.u, "zero": self.zero, "level": self.level},
            **({"degree": 2} | options),
        )

    def field(self, shape):
        return lambda x: self.zero + self.u * shape(x / self.length - self.shift)

    def facts(self, *points):
        return [
            [
                w.energy / self.energy - self.level,
                w.index,
                w.nullity,
                *w.history["cells"],
                *self.steps(w),
            ]
            for w in points
        ]

    def steps(self, w):
        """An offset raises the rounding at which an iteration ends, so only units keep them."""
        return w.history["steps"] if self.counts_steps else []

    def course(self, flow, time):
        history = flow.history
        return [history["t"] / time, history["energy"] / self.energy - self.level, history["cells"]]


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
    problem = units.problem(quartic, 1.0, dirichlet=units.zero)
    return units.facts(ds.minimax(problem, units.field(bump), base=units.zero, tol=0.05, **options))


def published_minimax(units):
    return minimax(units, method="published")


def newton(units):
    problem = units.problem(lambda u: -5 * ufl.exp(u), 1.0, dirichlet=units.zero)
    low = ds.newton(problem, units.zero, tol=0.05)
    return units.facts(low, ds.newton(problem, units.zero, avoid=[low]))


def newton_from_an_avoided_zero(units):
    return units.facts(
        ds.newton(units.problem(quartic, 1.0, dirichlet=units.zero), units.zero, avoid=[units.zero])
    )


def saddle(units):
    return units.facts(ds.saddle(units.problem(pendulum, 1.0, dirichlet=units.zero), units.zero, 1))


def minimize(units, **options):
    """From the saddle between two wells, of which one is deeper."""
    problem = units.problem(lambda u: well(u) + u**3 / 10, 0.03)
    return units.facts(ds.minimize(problem, units.zero, **options))


def adaptive_minimize(units):
    problem = units.problem(well, 0.02, mean=units.zero)
    return units.facts(ds.minimize(problem, units.field(wave), tol=0.02))


def spectral_minimize(units):
    return minimize(units, spectral=12)


def natural_newton(units):
    """Without Dirichlet data, only the guess tells where u lies."""
    problem = units.problem(well, 0.02, n=5, dim=1)
    return units.facts(ds.newton(problem, units.field(lambda x: np.cos(np.pi * x[0])), tol=0.01))


def periodic_landscape(units):
    problem = units.problem(well, 0.015, n=16, dim=1, periodic=[0])
    return units.facts(*ds.landscape(problem, units.zero).points)


def spectrum(units):
    found = ds.spectrum(units.problem(well, 0.03, n=10), units.field(wave))
    return [found.values * units.u**2 * units.length**2 / units.energy, found.index]


def landscape(units, **options):
    found = ds.landscape(units.problem(well, 0.04, n=12, dim=1), units.zero, **options)
    return [*units.facts(*found.points), *found.edges]


def spectral_landscape(units):
    return landscape(units, spectral=16)


def spectral_sav(units):
    return sav(units, conserved=True, spectral=16)


def transition(units):
    found = ds.transition(
        units.problem(well, 0.04, n=12, dim=1), units.zero - units.u, units.zero + units.u, images=9
    )
    return [found.energies / units.energy - units.level, *units.facts(found.saddle)]


def search_extension(units, **options):
    problem = units.problem(pendulum, 1.0, n=16, dim=1, dirichlet=units.zero)
    return units.facts(*ds.search_extension(problem, modes=2, **options))


def spectral_search_extension(units):
    return search_extension(units, spectral=24)


def sav(units, conserved=False, start=wave, potential=well, kind=ds.SAVFlow, **options):
    mobility = units.u**2 * units.length ** (2 + 2 * conserved) / units.energy / units.time
    flow = kind(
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


def gradient_flow(units):
    """Only the end is compared, since rounding errors shift steps that vary continuously."""
    return [column[-1:] for column in sav(units, True, kind=ds.GradientFlow, tol=1e-3)]


def adaptive_gradient_flow(units):
    return [column[-1:] for column in sav(units, kind=ds.GradientFlow, adapt_mesh=True)]


def linearized(units):
    time = units.u**2 * units.length**2 / units.energy
    flow = ds.LinearizedFlow(units.problem(well, 0.06), units.field(wave), dt=0.01 * time, tol=1e-2)
    return [*units.course(flow.run(2 * time), time), flow.history["Lambda"] * time]


def general(units, **options):
    """Gradient and surface terms, with no diffusion."""

    def energy(u, x, density, unit, length, zero, level):
        w, slope = (u - zero) / unit, ufl.grad(u) * length / unit
        return density * (well(w) + 0.01 * (1 + w**2) * ufl.dot(slope, slope) + level)

    def surface(u, x, n, density, unit, length, zero):
        return 0.02 * density * length * ((u - zero) / unit) ** 2

    return units.problem(well, 1.0).replace(
        potential=energy,
        diffusion=0,
        surface=surface,
        parameters={"length": units.length},
        **options,
    )


def bounded(units):
    limits = units.zero - 0.5 * units.u, units.field(lambda x: 0.6 + x[0] / 4)
    problem = units.problem(well, 0.01, dirichlet=units.zero, bounds=limits)
    return units.facts(ds.minimize(problem, units.field(bump), tol=0.1))


def constrained_saddle(units):
    size = {"size": (lambda u, x, zero: (u - zero) ** 2, 0.5 * (units.u * units.length) ** 2)}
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
    start = units.zero - 0.9 * units.u
    problem = units.problem(well, 0.04, n=8, dim=1, mean=start)
    diagram = ds.bifurcation_diagram(problem, start, "mean", (start, units.zero))
    rows = [np.sort(branch.history["parameter"]) for branch in diagram.branches]
    values = rows if units.counts_steps else [np.array([e.parameter for e in diagram.events])]
    return [(each - units.zero) / units.u for each in values]


def rate(units):
    """The lifetime of a uniform state on a ring, whose nucleus has a zero mode."""
    problem = units.problem(lambda u: well(u) + u / 5, 0.005, n=40, dim=1, periodic=(0,))
    path = ds.transition(problem, units.zero + units.u, units.zero - units.u)
    mobility = units.u**2 * units.length / (units.energy * units.time)
    rate = ds.rate(path, 1e-3 * units.energy, mobility=mobility)
    return [[rate.barrier / units.energy, rate.prefactor * units.time, rate.unknowns]]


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
    gradient_flow,
    adaptive_gradient_flow,
    linearized,
    constrained_saddle,
    general_sav,
    continuation,
    minimize,
    adaptive_minimize,
    spectral_minimize,
    natural_newton,
    periodic_landscape,
    bounded,
    rate,
]


def assert_unitless(method, seeds):
    expected = method(Units())
    for seed in seeds:
        exponents = np.random.default_rng(seed).uniform(-9, 9, 4)
        # Each draw comes with its opposite, so that every unit is both large and small.
        for units in (Units(*10**exponents), Units(*10**-exponents)):
            assert_same(method(units), expected, units)


def assert_without_origins(method, seeds):
    """Each origin moves by 300 to 1,000 times the variation, which is about one unit."""
    expected = method(Units(counts_steps=False))
    for seed in seeds:
        random = np.random.default_rng(seed)
        origins = random.uniform(300, 1000, 3) * random.choice([-1, 1], 3)
        units = Units(*10 ** random.uniform(-3, 3, 4), *origins, counts_steps=False)
        assert_same(method(units), expected, units)


def assert_same(found, expected, units):
    assert len(found) == len(expected), units
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-8, err_msg=str(units))


@pytest.mark.parametrize("method", METHODS)
def test_units_change_nothing(method):
    assert_unitless(method, [METHODS.index(method)])


@pytest.mark.parametrize("method", METHODS)
def test_origins_change_nothing(method):
    assert_without_origins(method, [METHODS.index(method)])


@pytest.mark.parametrize("method", [minimax, newton, minimize, spectrum, linearized])
def test_units_change_nothing_without_factorisations(method, monkeypatch):
    monkeypatch.setattr(solvers, "OPTIONS", solvers.SolverOptions(small_2d=50, affordable_2d=50))
    assert_unitless(method, [20])


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_units_change_nothing_for_many_seeds(method):
    assert_unitless(method, range(100, 105))
    assert_without_origins(method, range(100, 105))
