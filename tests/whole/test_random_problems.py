"""Random wells on an interval, in random units and origins, against the method of shooting."""

from typing import NamedTuple

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import ufl
from examples import line

import dolfinx_saddles as ds

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PLACES = np.linspace(0.05, 0.95, 10)


class Well(NamedTuple):
    """w'' = depth (w³ + skew w² - w - tilt cos πs), with u = origin + unit w and x = length s."""

    depth: float
    skew: float
    tilt: float
    origin: float
    unit: float
    length: float
    fixed: bool

    @classmethod
    def drawn(cls, seed):
        random = np.random.default_rng(seed)
        unit, length = 10 ** random.uniform(-4, 4, 2)
        depth, skew, tilt = random.uniform([12, -0.4, -0.05], [50, 0.4, 0.05])
        return cls(
            depth, skew, tilt, unit * random.choice([0, 1, 300]), unit, length, seed % 2 == 1
        )

    def problem(self):
        def potential(u, x, depth, skew, tilt, origin, unit, length):
            w = (u - origin) / unit
            load = tilt * ufl.cos(np.pi * x[0] / length)
            return depth * (w**4 / 4 + skew * w**3 / 3 - w**2 / 2 - load * w)

        return ds.Problem(
            line(24, 0.0, self.length),
            potential,
            diffusion=(self.length / self.unit) ** 2,
            dirichlet=self.origin if self.fixed else None,
            degree=3,
            parameters={name: float(getattr(self, name)) for name in self._fields[:-1]},
        )

    def shots(self, starts):
        """w and w', and a solution of the linearised equation, whose zeros count the index."""

        def rates(s, y):
            w, slope, v, dv = y.reshape(4, -1)
            # No solution leaves this range, and so no shot need overflow.
            w = np.clip(w, -3, 3)
            force = w**3 + self.skew * w**2 - w - self.tilt * np.cos(np.pi * s)
            curvature = 3 * w**2 + 2 * self.skew * w - 1
            return np.concatenate([slope, self.depth * force, dv, self.depth * curvature * v])

        starts, ones = np.atleast_1d(starts), np.ones(np.size(starts))
        first = (
            [0 * ones, starts, 0 * ones, ones] if self.fixed else [starts, 0 * ones, ones, 0 * ones]
        )
        s = np.linspace(0, 1, 201)
        path = scipy.integrate.solve_ivp(
            rates, (0, 1), np.ravel(first), t_eval=s, rtol=1e-7, atol=1e-9
        )
        return path.y.reshape(4, len(ones), len(s))

    def solutions(self):
        """The values of each at `PLACES`, and its index by Sturm's theorem."""

        def miss(starts):
            return self.shots(starts)[int(not self.fixed), :, -1]

        starts = np.linspace(-1.5, 1.51, 3000) * (np.sqrt(self.depth) if self.fixed else 1)
        for i in np.flatnonzero(np.diff(np.sign(miss(starts)))):
            start = scipy.optimize.brentq(lambda a: miss(a)[0], *starts[i : i + 2], xtol=1e-9)
            w, _, v, dv = self.shots(start)[:, 0]
            zeros = np.count_nonzero(np.diff(np.sign(v[1:])))
            yield w[10::20], zeros + (not self.fixed and v[-1] * dv[-1] < 0)


def check(seed):
    well, spectral = Well.drawn(seed), 32 if seed % 3 == 0 else None
    problem, truth = well.problem(), list(well.solutions())

    def position(point):
        w = (point(well.length * PLACES[None]) - well.origin) / well.unit
        (match,) = [i for i, (values, _) in enumerate(truth) if np.abs(w - values).max() < 5e-3]
        assert (point.index, point.nullity) == (truth[match][1], 0)
        return match

    guess = ds.random_field(well.origin, well.unit, seed=seed)
    assert truth[position(ds.minimize(problem, guess, spectral=spectral))][1] == 0
    points = ds.landscape(problem, well.origin, spectral=spectral).points
    assert sorted(map(position, points)) == list(range(len(truth)))


@pytest.mark.parametrize("seed", [0, 1, 2, 3, pytest.param(4, marks=pytest.mark.parallel)])
def test_minimum_and_landscape(seed):
    check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5, 40))
def test_minimum_and_landscape_for_many_seeds(seed):
    check(seed)
