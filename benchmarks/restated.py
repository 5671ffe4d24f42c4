"""What a step costs when the same equation is stated in another way."""

import time
from typing import Any

import numpy as np

import lagfem as lf
from benchmarks import cases

_REPEATS = 5
_STEPS = 40


def _bowl(x: Any) -> Any:
    return (x[0] ** 2 + x[1] ** 2) / 2


def step_costs() -> dict[str, float]:
    """Return the seconds for a default step of the bump in a bowl, by how it is stated."""
    mesh = lf.meshes.disk(1, 0.04)
    axis = np.linspace(-2, 2, 81)
    table = lf.Table((axis, axis), _bowl(np.meshgrid(axis, axis)))
    ways: dict[str, tuple[Any, dict[str, Any]]] = {
        "plain": (_bowl, {}),
        "mobility": (_bowl, {"mobility": 1.000001}),
        "time": (lambda x, t: _bowl(x) + 1e-12 * t, {}),
        "table": (table, {}),
    }
    seconds = dict.fromkeys(ways, np.inf)
    # The ways take turns, so that a slow spell of the machine falls on all.
    for _ in range(_REPEATS):
        for name, (potential, more) in ways.items():
            energy = lf.PorousMedium(2) + lf.Potential(potential)
            flow = lf.WassersteinFlow(mesh, cases.bump(), energy, **more)
            seconds[name] = min(seconds[name], _step_cost(flow))
    return seconds | {"cells": flow.body.layout.cells}


def _step_cost(flow: lf.WassersteinFlow) -> float:
    with lf.Stepper(flow, remesh=False) as stepper:
        stepper.step(1.0)
        start = time.process_time()
        for _ in range(_STEPS):
            stepper.step(1.0)
        return (time.process_time() - start) / _STEPS
