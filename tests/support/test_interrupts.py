"""Ctrl-C, at any moment, is raised or ends a branch, and leaves the problem usable."""

import gc
import signal
import sys
import warnings
import weakref
from contextlib import contextmanager

import numpy as np
import pytest
from dolfinx import fem
from examples import WORLD, bratu, double_well, lane_emden, line

import dolfinx_saddles as ds
from dolfinx_saddles.algebra import linear
from dolfinx_saddles.support.errors import guarded

parallel = pytest.mark.parallel


@pytest.fixture(autouse=True, params=[signal.SIGALRM])
def number(request):
    """A signal that raises `KeyboardInterrupt`."""
    previous = signal.signal(request.param, signal.default_int_handler)
    yield request.param
    assert signal.signal(request.param, previous) is signal.default_int_handler


@contextmanager
def signalled(at, number=signal.SIGALRM):
    """Send a signal on entry to the Python call numbered `at`; yield a list of all the calls."""
    calls = []

    def trace(frame, *_):
        calls.append(frame.f_code.co_name)
        if len(calls) == at:
            signal.raise_signal(number)

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        yield calls
    finally:
        sys.settrace(previous)


def moments(job, count=8):
    """Calls that are spread over a job, and some at which PETSc calls back."""
    with signalled(0) as calls:
        job()
    callbacks = [i for i, name in enumerate(calls) if name == "apply"]
    spread = np.linspace(0.2 * len(calls), 0.8 * len(calls), count).astype(int)
    return [*spread.tolist(), *callbacks[len(callbacks) // 2 :][:2]]


def guess(x):
    return 4 * np.sin(np.pi * x[0])


JOBS = {
    "newton": lambda p, **how: ds.newton(p, guess, **how).energy,
    "spectrum": lambda p, **how: ds.spectrum(p, guess, **how).values[0],
    "saddle": lambda p, **how: ds.saddle(p, guess, 1, **how).energy,
    "landscape": lambda p, **how: len(ds.landscape(p, **how).points),
}


@pytest.mark.parametrize("spectral", [None, pytest.param(24, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", JOBS)
def test_an_interrupt_is_raised_and_leaves_the_problem_usable(name, spectral, capfd):
    problem = ds.Problem(line(100), lambda u, x: u**4 / 4 - 8 * u**2, dirichlet=0.0, degree=2)

    def job():
        return JOBS[name](problem, spectral=spectral)

    expected = job()
    for at in moments(job, 4 if name == "landscape" else 8):
        with pytest.raises(KeyboardInterrupt), signalled(at):
            job()
    assert job() == pytest.approx(expected, abs=1e-9)
    gc.collect()
    assert not capfd.readouterr().err


@parallel
@pytest.mark.parametrize("name", ["newton", "spectrum"])
def test_an_interrupt_on_one_rank_stops_all(name):
    problem = lane_emden(line(100), degree=2)
    expected = JOBS[name](problem)
    for at in WORLD.bcast(moments(lambda: JOBS[name](problem), 3)):
        with pytest.raises(KeyboardInterrupt), signalled(0 if WORLD.rank else at):
            JOBS[name](problem)
    assert JOBS[name](problem) == pytest.approx(expected)


@parallel
@pytest.mark.chatty
@pytest.mark.parametrize("spectral", [None, 24])
def test_ranks_that_search_by_themselves_leave_none_waiting(spectral):
    problem = ds.Problem(line(40), lambda u, x: u**4 / 4 - 8 * u**2, dirichlet=0.0, degree=2)

    def job():
        return JOBS["landscape"](problem, spectral=spectral)

    expected = job()
    # The searches are shared out as ranks become free, so their numbers of calls vary.
    for at in moments(job, 4)[:2]:
        with pytest.raises(KeyboardInterrupt), signalled(at // (WORLD.rank + 2)):
            job()
    assert job() == expected


@pytest.mark.parametrize("name", ["newton", "spectrum"])
def test_an_exception_in_any_solve_stays_what_it_is(name, monkeypatch, capfd):
    problem, check, left = lane_emden(line(100), degree=2), linear.Solver._check, [0]

    def failing(solver):
        left[0] -= 1
        if left[0] == 0:
            raise KeyboardInterrupt
        check(solver)

    monkeypatch.setattr(linear.Solver, "_check", failing)
    expected = JOBS[name](problem)
    left[0] = 0
    JOBS[name](problem)
    for count in range(1, -left[0], 3):
        left[0] = count
        with pytest.raises(KeyboardInterrupt):
            JOBS[name](problem)
    assert JOBS[name](problem) == pytest.approx(expected)
    gc.collect()
    assert not capfd.readouterr().err


@pytest.mark.parametrize(
    ("kind", "how"), [(ds.SAVFlow, {}), (ds.SAVFlow, {"spectral": 24}), (ds.LinearizedFlow, {})]
)
@pytest.mark.parametrize("advance", [lambda flow: flow.step(), lambda flow: flow.run(0.04)])
def test_an_interrupted_flow_goes_on_as_if_it_had_not_been(kind, how, advance):
    problem = ds.Problem(line(40), double_well, dirichlet=0.0, degree=2)

    def started():
        return kind(problem, lambda x: guess(x) / 4, dt=0.01, **how).run(0.01)

    expected, counted = started().run(0.05), started()
    for at in moments(lambda: advance(counted), 4):
        flow = started()
        with pytest.raises(KeyboardInterrupt), signalled(at):
            advance(flow)
        assert flow.run(0.05).history["energy"] == pytest.approx(expected.history["energy"])


def test_an_interrupted_gradient_flow_takes_the_same_steps():
    problem = ds.Problem(line(40), double_well, dirichlet=0.0, degree=2)

    def started():
        return ds.GradientFlow(problem, lambda x: guess(x) / 4, tol=1e-2).run(0.01)

    expected = started()
    for at in moments(lambda: expected.run(0.05), 4):
        flow = started()
        with pytest.raises(KeyboardInterrupt), signalled(at):
            flow.run(0.05)
        assert flow.run(0.05).history["energy"] == pytest.approx(expected.history["energy"])


@pytest.mark.parametrize("spectral", [None, 24])
@pytest.mark.parametrize("method", [ds.continuation, ds.bifurcation_diagram])
def test_an_interrupt_ends_a_branch_or_is_raised(method, spectral):
    problem = bratu(line(16))

    def job():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                how = {"deflate": False} if method is ds.bifurcation_diagram else {}
                method(problem, 0.0, "lam", (0, 2), spectral=spectral, **how)
            except KeyboardInterrupt:
                return "raised"
        return "ended" if any("Ctrl-C" in str(each.message) for each in caught) else "complete"

    job()
    outcomes = set()
    for at in moments(job, 4):
        with signalled(at):
            outcomes.add(job())
    assert {"ended"} <= outcomes <= {"ended", "raised"}
    assert job() == "complete"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGALRM], indirect=True)
def test_a_finaliser_does_not_lose_an_interrupt(number):
    with pytest.raises(KeyboardInterrupt):
        guarded(lambda: weakref.finalize(set(), signal.raise_signal, number))()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGALRM], indirect=True)
def test_a_second_interrupt_is_raised_at_once(number):
    survived = []

    def stubborn():
        for count in 1, 2:
            signal.raise_signal(number)
            survived.append(count)

    with pytest.raises(KeyboardInterrupt):
        guarded(stubborn)()
    assert survived == [1]


@pytest.mark.parametrize("killed", [False, True])
def test_an_interrupt_waits_for_the_form_compiler(killed, monkeypatch):
    """FFCx removes its lock only after success or an `Exception`."""
    compile_form, ended = fem.compile_form, []

    def interrupted(*arguments, **options):
        signal.raise_signal(signal.SIGALRM)
        ended.append(True)
        if killed:
            raise RuntimeError("The same Ctrl-C has killed the compiler.")
        return compile_form(*arguments, **options)

    problem = lane_emden(line(8))
    monkeypatch.setattr("dolfinx_saddles.discretization.elements.forms._loaded", {})
    with monkeypatch.context() as patch:
        patch.setattr(fem, "compile_form", interrupted)
        with pytest.raises(KeyboardInterrupt):
            ds.newton(problem, guess)
    assert ended == [True]
    assert ds.newton(problem, guess).index == 1
