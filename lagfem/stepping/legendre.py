"""Explicit stabilised steps of second order: the Runge–Kutta–Legendre method.

With s stages, a step is stable up to τλ = (s² + s − 2)/2, where λ is the fastest rate of decay
(Meyer, Balsara and Aslam).
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.compiled import compiled
from lagfem.base.errors import StepFailure
from lagfem.schemes.held.system import EdgeSystem, nudge_for
from lagfem.solvers.newton import Candidate
from lagfem.stepping.bdf2 import Proposal
from lagfem.time.control import Past
from lagfem.time.state import ERROR, State
from lagfem.time.step import Step

# On fewer nodes, the time goes into judging a step, and not into taking it.
_FEWEST_NODES = 500
# The fastest rate is found anew after so many steps, and may have grown by this factor since.
_STEPS_PER_RATE = 5
_SAFETY = 1.1
# After an explicit step has failed, so many more than that are implicit.
_PAUSE = 15


class _Stage(NamedTuple):
    """Its change is `last` and `before` times those of the two before it, plus two rates.

    Attributes:
        time: The share of the step at which the newer rate is taken.
    """

    last: float
    before: float
    of_rate: float
    of_first_rate: float
    time: float


class Legendre:
    """Proposes steps of one system, wherever that is cheaper than BDF2. All is collective."""

    def __init__(self, system: EdgeSystem) -> None:
        self._system = system
        is_large = system.layout.index_map.size_global >= _FEWEST_NODES
        self._most_stages = system.most_stages * is_large
        self._rate = math.inf
        self._age = 0

    def propose(self, state: State, dt: float, t: float, *, is_retry: bool) -> Proposal | None:
        """Step by `dt` to the time `t`, or return None if the step should be implicit."""
        system = self._system
        self._rate, self._age = state.past.fastest_rate, state.past.age_of_rate + 1
        if not (state.steps and self._most_stages):
            self._rate, self._age = math.inf, _STEPS_PER_RATE
            return None
        step = state.step(dt, t, system.packed)
        if self._age >= _STEPS_PER_RATE or (is_retry and self._stages(state, dt)):
            self._rate, self._age = system.fastest_rate(step), 0
        if not (stages := self._stages(state, dt)):
            return None
        system.start_from(state)
        try:
            with np.errstate(all="ignore"):
                return self._proposal(state, step, stages)
        except StepFailure:
            self._rate, self._age = math.inf, -_PAUSE
            return None

    def noted(self, past: Past) -> Past:
        """Return the past of the step last proposed, with what is known of the fastest rate."""
        if not self._most_stages:
            return past
        return replace(past, fastest_rate=self._rate, age_of_rate=self._age)

    def _stages(self, state: State, dt: float) -> int:
        """Return the stages that a step needs, or 0 if those cost more than an implicit one."""
        reach = _SAFETY * dt * self._rate
        if not reach < self._most_stages**2:
            return 0
        # An odd number damps the fastest modes better.
        stages = max(math.ceil((math.sqrt(9 + 8 * reach) - 1) / 2), 3) // 2 * 2 + 1
        runs = 2 if ERROR in state.unknowns else 1
        return stages if runs * stages <= self._most_stages else 0

    def _proposal(self, state: State, step: Step, stages: int) -> Proposal:
        system = self._system
        x, amounts = self._integrated(step, step.last, stages)
        unknowns = system.finished_explicitly(step, x, amounts)
        found = system.packed(unknowns)
        if ERROR in state.unknowns:
            # The error follows the same steps, linearised by a difference.
            error = state.now[ERROR]
            defect = system.defect_per_volume(found, (found - step.last) / step.dt)
            nudge = nudge_for(system.layout.comm, x, np.abs(error) + step.dt * np.abs(defect))
            nudged, _ = self._integrated(step, step.last + nudge * error, stages, -nudge * defect)
            unknowns = {**unknowns, ERROR: np.nan_to_num((nudged - x) / nudge)}
        return Proposal(step, unknowns, state.predict(step.dt), 0.0, Candidate(found, 0, None))

    def _integrated(
        self, step: Step, start: Floats, stages: int, forcing: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the unknown after a step, and this rank's share of the mass that has entered."""
        system, dt = self._system, step.dt
        changes = [np.zeros(start.shape), np.zeros(start.shape)]
        x = start.copy()
        first_rate, first_supply = rate, supply = system.rates(x, step.t - dt)
        amounts = np.zeros((2, *supply.shape))
        for index, stage in enumerate(_stages(stages)):
            if index:
                rate, supply = system.rates(x, step.t - (1 - stage.time) * dt)
            if forcing is not None:
                rate += forcing
            weights = stage.last, stage.before, dt * stage.of_rate, dt * stage.of_first_rate
            _combine(weights, *changes, rate, first_rate, start, x)
            changes.reverse()
            if supply.any() or amounts.any():
                newest = np.tensordot(weights, [*amounts, supply, first_supply], 1)
                amounts = np.array([newest, amounts[0]])
        return x, amounts[0]


def _stages(count: int) -> Iterator[_Stage]:
    def b(j: int) -> float:
        return (j * j + j - 2) / (2 * j * (j + 1)) if j > 2 else 1 / 3

    w = 4 / (count * count + count - 2)
    yield _Stage(0.0, 0.0, w / 3, 0.0, 0.0)
    for j in range(2, count + 1):
        last = (2 * j - 1) / j * b(j) / b(j - 1)
        before = -(j - 1) / j * b(j) / b(j - 2)
        time = w * b(j - 1) * j * (j - 1) / 2
        yield _Stage(last, before, last * w, -(1 - b(j - 1)) * last * w, time)


@compiled()
def _combine(
    weights: tuple[float, float, float, float],
    last: Floats,
    before: Floats,
    rate: Floats,
    first_rate: Floats,
    start: Floats,
    x: Floats,
) -> None:
    """Write a stage's change over the one `before` the last, and the unknown that it gives."""
    a, b, c, d = weights
    for column in range(x.shape[1]):
        for node in range(len(x)):
            at = node, column
            change = a * last[at] + b * before[at] + c * rate[at] + d * first_rate[at]
            before[at] = change
            x[at] = start[at] + change
