"""Adaptive second-order Runge–Kutta–Chebyshev steps.

With s stages a step is stable up to about s²/2 explicit ones, so stiff and long runs are cheap
and need no matrix, which 3D grids and interaction could not afford.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numba
import numpy as np

from benchmarks.gauntlet.problems.domains import Array
from benchmarks.gauntlet.reference.grid import Grid
from benchmarks.gauntlet.reference.rates import Rate

# Far above the usual 2/13, to widen the stable region for drift and to damp stiff modes.
_DAMPING = 4.0
_STABLE_PER_STAGE_SQUARED = 0.4
_MOST_STAGES = 2000
# The work of calling the rate on an empty grid, and of the bookkeeping of one step in calls.
_CALL_WORK = 3000
_STEP_CALLS = 3
# An unknown that starts from nothing has no norm to which its error could be relative.
_LEAST_NORM = 1e-2
# The rate is read this share of the way inside the span between two stops.
_INSIDE = 1e-9


class OverBudget(Exception):
    """The run needs more work than it was allowed."""


@dataclass(frozen=True)
class Run:
    """The values at the end, and the largest that each cell had at any time.

    Work counts operations and not seconds, so that every machine stops at the same grid.
    """

    values: Array
    envelope: Array
    work: float


def integrate(
    rate: Rate, grid: Grid, values: Array, stops: Sequence[float], tolerance: float, budget: float
) -> Run:
    """Advance to each stop in turn, with a relative L¹ error of `tolerance` in each step.

    The rate may jump at a stop. Each of several unknowns is held to the tolerance by itself.
    """

    def norms(values: Array) -> Array:
        return np.abs(values).reshape(-1, grid.size) @ grid.volumes

    t, dt, work, envelope = 0.0, math.nan, 0.0, values.copy()
    for stop in stops:
        earliest, latest = t + _INSIDE * (stop - t), stop - _INSIDE * (stop - t)
        slope = rate(values, earliest)
        while t < stop:
            stiffness = rate.stiffness(values, max(t, earliest), slope)
            longest = _STABLE_PER_STAGE_SQUARED * _MOST_STAGES**2 / stiffness
            dt = min(1 / stiffness if math.isnan(dt) else dt, longest, stop - t)
            stages = math.ceil(math.sqrt(1 + dt * stiffness / _STABLE_PER_STAGE_SQUARED)) + 1
            work += (stages + _STEP_CALLS) * (_CALL_WORK + (1 + rate.cost) * grid.size)
            if work > budget:
                raise OverBudget
            with np.errstate(all="ignore"):  # An unstable step is rejected below.
                new = _step(rate, values, slope, t, dt, stages)
                new_slope = rate(new, min(t + dt, latest))
                defect = 0.8 * (values - new) + 0.4 * dt * (slope + new_slope)
                errors = norms(defect) / np.maximum(norms(values), _LEAST_NORM)
                excess = float(errors.max()) / tolerance
            if excess <= 1:
                t = stop if dt == stop - t else t + dt
                values, slope = new, new_slope
                np.maximum(envelope, values, out=envelope)
            elif not math.isfinite(excess):
                rate(values, max(t, earliest))  # Forget the failed step's interaction.
                excess = math.inf
            dt *= min(3.0, max(0.2, 0.8 / max(excess, 1e-9) ** (1 / 3)))
    return Run(values, envelope, work)


def _step(rate: Rate, start: Array, slope: Array, t: float, dt: float, stages: int) -> Array:
    first, weights = _weights(stages)
    older, old = start, start + first * dt * slope
    # The stages' times obey the same recurrence, with a rate of 1.
    earlier, share = 0.0, first
    for stage in range(2, stages + 1):
        new = rate(old, t + share * dt)
        _combine(new, old, older, start, slope, weights[stage], dt)
        older, old = old, new
        a, b, c, d = weights[stage].tolist()
        earlier, share = share, a * share + b * earlier + c + d
    return old


@numba.njit(cache=True)
def _weights(stages: int) -> tuple[float, Array]:
    """The recurrence's weights, from the Chebyshev polynomials and two derivatives at w0."""
    w0 = 1 + _DAMPING / stages**2
    value, slope, bend = np.ones(stages + 1), np.zeros(stages + 1), np.zeros(stages + 1)
    value[1], slope[1] = w0, 1.0
    for j in range(2, stages + 1):
        value[j] = 2 * w0 * value[j - 1] - value[j - 2]
        slope[j] = 2 * value[j - 1] + 2 * w0 * slope[j - 1] - slope[j - 2]
        bend[j] = 4 * slope[j - 1] + 2 * w0 * bend[j - 1] - bend[j - 2]
    w1 = slope[stages] / bend[stages]
    b = np.full(stages + 1, bend[2] / slope[2] ** 2)
    weights = np.zeros((stages + 1, 4))
    for j in range(2, stages + 1):
        b[j] = bend[j] / slope[j] ** 2
        weights[j, 0] = 2 * w0 * b[j] / b[j - 1]
        weights[j, 1] = -b[j] / b[j - 2]
        weights[j, 2] = 2 * w1 * b[j] / b[j - 1]
        weights[j, 3] = -(1 - b[j - 1] * value[j - 1]) * weights[j, 2]
    return b[1] * w1, weights


@numba.njit(cache=True, fastmath=True)
def _combine(
    rate: Array, old: Array, older: Array, start: Array, slope: Array, weights: Array, dt: float
) -> None:
    """Overwrite the last stage's rate with the next stage."""
    a, b, c, d = weights[0], weights[1], dt * weights[2], dt * weights[3]
    for i in range(len(rate)):
        change = a * (old[i] - start[i]) + b * (older[i] - start[i]) + c * rate[i] + d * slope[i]
        rate[i] = start[i] + change
