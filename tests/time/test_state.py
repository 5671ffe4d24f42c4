from operator import itemgetter

import pytest
from small_runs import drop

import lagfem as lf
from lagfem.schemes.system import System
from lagfem.time.state import MAP


def test_no_array_that_a_cache_knows_can_change():
    with lf.Stepper(drop()) as stepper:
        stepper.step(0.1), stepper.step(0.1)
        state = stepper.flow.state
    step, layout, moved = state.step(0.1, 0.2, itemgetter(MAP)), state.body.layout, 2 * state.x
    locked = [*state.unknowns[MAP], state.body.origin, step.target, layout.det(moved), moved]
    for array in locked:
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    with pytest.raises(TypeError):
        state.unknowns[MAP] = ()


def test_each_step_knows_the_time_at_its_end(monkeypatch):
    seen, begin = [], System.begin
    monkeypatch.setattr(System, "begin", lambda self, step: (seen.append(step), begin(self, step)))
    times = lf.solve(drop(), 0.05).history["t"]
    assert set(times[1:]) <= {step.t for step in seen}
    for step in seen:
        assert abs(times - (step.t - step.dt)).min() < 1e-15
