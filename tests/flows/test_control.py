"""The step controller with a scheme of a few lines: it needs nothing but a `TimeStepper`."""

import math
from dataclasses import replace

import numpy as np
import pytest

import dolfinx_saddles as ds
from dolfinx_saddles.flows.control import ControllerOptions, StepController, StepTooSmallError
from dolfinx_saddles.flows.stepper import FlowState, TimeStep


class Heun:
    """For x' = -x, with the distance to Euler's step as the error estimate."""

    order = 2

    def __init__(self, tol, longest=math.inf):
        self.tol, self.longest = tol, longest

    def step(self, state, dt):
        if dt > self.longest:
            raise ds.ConvergenceError("No solution.")
        end = replace(state, x=state.x * (1 - dt + dt**2 / 2), t=state.t + dt)
        return TimeStep(state, end, dt, abs(state.x[0]) * dt**2 / 2 / self.tol)


def run(stepper, until, *, adaptive=True):
    controller = StepController(adaptive, 1.0, 1e-6, ControllerOptions())
    state, steps = FlowState(None, np.ones(1), 0.0, 0.0, 1.0), []
    while state.t < until:
        steps.append(step := controller.advance(stepper, state, until))
        state = replace(step.end, dt=controller.next_dt(step, stepper.order))
    return steps


def test_steps_halve_double_and_end_exactly():
    steps = run(Heun(1e-4), 5.1)
    sizes = np.array([step.dt for step in steps[:-1]])
    assert steps[-1].end.t == 5.1
    assert steps[-1].end.x[0] == pytest.approx(math.exp(-5.1), rel=1e-2)
    assert max(step.error for step in steps) <= 1
    assert (np.log2(sizes) % 1 == 0).all() and sizes[-1] >= 8 * sizes[0]


def test_a_step_that_fails_is_halved_only_if_adaptive():
    assert {step.dt for step in run(Heun(1.0, longest=0.3), 3.0)} == {0.25}
    with pytest.raises(ds.ConvergenceError, match="^No solution"):
        run(Heun(1.0, longest=0.3), 3.0, adaptive=False)


def test_a_tolerance_out_of_reach_raises():
    with pytest.raises(StepTooSmallError, match="tol is unreachable"):
        run(Heun(1e-20), 1.0)
