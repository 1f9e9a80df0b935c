"""A flag is true or false; a tuple or a string is not read as true."""

import numpy as np
import pytest
from examples import double_well, square

import dolfinx_saddles as ds


@pytest.fixture(scope="module")
def problem():
    return ds.Problem(square(2), double_well, components=2)


@pytest.mark.parametrize("value", [(True, False), (False, False), "no", np.array([1, 0]), 2, None])
def test_other_values_are_refused(problem, value, tmp_path):
    flow = ds.SAVFlow(problem, 0.3, dt=0.1)
    calls = {
        "conserved adapt_mesh relaxation": lambda **k: ds.SAVFlow(problem, 0.3, dt=0.1, **k),
        "adapt_mesh adapt_dt": lambda **k: ds.LinearizedFlow(problem, 0.3, dt=0.1, **k),
        "deflate": lambda **k: ds.bifurcation_diagram(problem, 0.0, "diffusion", (1, 2), **k),
    }
    drawings = [
        ("mesh", lambda **k: ds.plot(flow, tmp_path / "a.png", **k)),
        ("mesh", lambda **k: ds.animate(flow, 1.0, tmp_path / "a.gif", **k)),
    ]
    for names, call in [*calls.items(), *drawings]:
        for name in names.split():
            with pytest.raises(TypeError, match=f"{name} must be a single True or False"):
                call(**{name: value})


@pytest.mark.parametrize("value", [0, 1, np.True_, np.False_, np.int32(1)])
def test_integers_and_numpy_booleans_serve(problem, value):
    mass = ds.SAVFlow(problem, 0.3, dt=0.1, conserved=value).run(0.2).history["mass_0"]
    assert (np.ptp(mass) < 1e-12) == value
