"""The table of result types is complete, and an entry in it is all that a new type needs."""

import dataclasses

import numpy as np
import pytest
from dolfinx import fem
from examples import WORLD, line

import dolfinx_saddles as ds
from dolfinx_saddles import results
from dolfinx_saddles.io import result_types
from dolfinx_saddles.io.result_types import RESULT_TYPES, ResultType
from dolfinx_saddles.io.states import display_state

PUBLIC = {getattr(module, name) for module in (ds, results) for name in module.__all__}
NOT_RESULTS = {ds.Problem, ds.ConvergenceError, results.Guess}
# These are numbers, with no field to show.
RATES = {ds.Rate, results.RateMatrix}
RESULTS = sorted((cls for cls in PUBLIC - NOT_RESULTS - RATES if isinstance(cls, type)), key=str)


@pytest.mark.parametrize("cls", RESULTS, ids=lambda cls: cls.__name__)
def test_every_public_result_can_be_stored_and_shown(cls):
    kind = result_types.result_type(cls.__new__(cls))
    assert kind.cls is cls
    for method in ("comm", "encode", "decode", "states", *["graph"] * kind.has_graph):
        assert getattr(type(kind), method) is not getattr(ResultType, method)


def test_a_rate_is_stored_but_not_shown(tmp_path):
    rate = ds.Rate(0.1, 1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, (0, 0), None, 1)
    ds.save(tmp_path / "rate.h5", rate)
    assert ds.load(tmp_path / "rate.h5") == rate
    with pytest.raises(TypeError, match="Cannot show Rate"):
        ds.plot(rate, tmp_path / "rate.png")


def test_the_names_in_the_archive_are_distinct():
    assert len({kind.cls.__name__ for kind in RESULT_TYPES}) == len(RESULT_TYPES)


@dataclasses.dataclass
class Mode:
    u: fem.Function
    frequency: float


class ModeType(ResultType):
    single = True

    def comm(self, result):
        return WORLD

    def encode(self, result, encoder):
        return {"u": encoder.function(result.u), "frequency": result.frequency}

    def decode(self, entry, decoder):
        return Mode(decoder.function(entry["u"]), entry["frequency"])

    def states(self, result):
        return [display_state(result.u, frequency=result.frequency)]


@pytest.mark.parallel
def test_one_entry_lets_a_new_type_be_saved_plotted_and_exported(shared_path, monkeypatch):
    mode = Mode(fem.Function(fem.functionspace(line(8), ("Lagrange", 1))), 2.5)
    mode.u.interpolate(lambda x: x[0] ** 2)
    with pytest.raises(TypeError, match="Cannot save Mode"):
        ds.save(shared_path / "mode.h5", mode)
    with pytest.raises(TypeError, match="Cannot show Mode"):
        ds.plot([mode], shared_path / "mode.png")

    monkeypatch.setattr(result_types, "RESULT_TYPES", (*RESULT_TYPES, ModeType(Mode)))
    ds.save(shared_path / "mode.h5", mode)
    back = ds.load(shared_path / "mode.h5")
    assert back.frequency == 2.5
    x = back.u.function_space.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(back.u.x.array, x**2, atol=1e-15)
    ds.plot([mode, back], shared_path / "mode.png")
    ds.export(shared_path / "mode.vtu", back)
    assert (shared_path / "mode.png").stat().st_size > 1000
    assert 'Name="frequency"' in (shared_path / "mode.vtu").read_text()
