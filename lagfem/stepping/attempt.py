"""One attempt at one step on one mesh."""

from dataclasses import replace

import numpy as np

from lagfem.base.errors import StepFailure
from lagfem.schemes.system import System
from lagfem.solvers.newton import Candidate, Newton
from lagfem.solvers.options import Options
from lagfem.time.control import Past, StepControl
from lagfem.time.history import Row
from lagfem.time.state import FIELDS, Linearisation, State, Unknowns
from lagfem.time.step import Step

# The energy is known to this share of its `energy_scale`, about a hundred roundings.
_ENERGY_ROUND_OFF = 2e-14
# A relative change below this is the round-off of Newton's method, and counts as rest.
_NO_CHANGE = 1e-11
# If a step moves this many times as far as its first half, the motion is speeding up.
_SPEEDING_UP = 2.1

# Newton's method may leave a share of the predictor's error. After steps that differ by less
# than this factor, that error is a few times the step's own.
_LIKE_STEPS, _AFTER_LIKE_STEPS = 4.5, 0.05
# Otherwise it is far larger; most of all where no control keeps the steps short.
_AFTER_UNLIKE_STEPS, _WITHOUT_ERROR_CONTROL = 1e-3, 1e-5
# A half step only has to give the leading digit of an error.
_FOR_AN_ESTIMATE = 1e-2
# Under error control, so many attempts at a run's first step may be too long by decades.
_GUESSES = 2
# A rough forecast ends after so many attempts, wherever it has got to.
_MOST_ROUGH_STEPS = 20


class TooInaccurate(StepFailure):
    """The result is valid, but the step was too long. See `Rejection` for the attributes."""

    def __init__(self, excess: float | None = None, *, unstable: bool = False) -> None:
        super().__init__("the error stayed above the tolerance")
        self.excess, self.unstable = excess, unstable


class Attempts:
    """Tries steps of one system. All methods are collective."""

    def __init__(self, system: System, options: Options, *, is_forced: bool) -> None:
        """If the flow `is_forced`, it may speed up from rest without being unstable."""
        self.system, self.newton, self._is_forced = system, Newton(system, options), is_forced

    def close(self) -> None:
        """Release PETSc's objects."""
        self.newton.close()

    def measure(self, state: State) -> Row:
        """Return the row for a state, as if no step had led to it."""
        return self.system.row(state.t, state.now, 0.0)

    def settled(self, state: State) -> State:
        """Return the state with its elliptic fields solved for.

        Raises:
            StepFailure: If no solution is found.
        """
        self.system.start_from(state, resting=True)
        step = state.restarted().step(1.0, state.t, self.system.packed)
        found = self.system.finished(
            self.newton.solve(step, step.last, _WITHOUT_ERROR_CONTROL, None).x
        )
        return replace(state, unknowns={**state.unknowns, FIELDS: (found[FIELDS],)})

    def roughly(self, state: State, duration: float, t: float) -> State:
        """Return about the state after some time, if the forcing were all along as it is at `t`."""
        state, dt, remaining = state.restarted(), duration, duration
        for _ in range(_MOST_ROUGH_STEPS):
            try:
                self.system.start_from(state)
                step = state.step(dt, t, self.system.packed)
                x = self.newton.solve(step, step.last, _FOR_AN_ESTIMATE, None).x
                state = state.advanced(step, self.system.finished(x)).restarted()
                remaining -= dt
                dt = min(4 * dt, remaining)
            except StepFailure:
                dt /= 4
            if remaining <= 0:
                break
        return state

    def attempt(
        self, state: State, last: Row, control: StepControl, dt: float, t: float, rejections: int
    ) -> tuple[State, Row]:
        """Step by `dt` to the time `t`, from a state whose row is `last`, after some rejections.

        Raises:
            StepFailure: If the result is not to be accepted.
        """
        system = self.system
        system.start_from(state)
        step, predictor = state.step(dt, t, system.packed), state.predict(dt)
        if step.ratio and not system.can_extrapolate(step):
            step = replace(step, ratio=0.0)
        tolerance = _newton_tolerance(control, state, dt)
        is_guess = control.tolerance is not None and not state.t and rejections < _GUESSES
        result, found, row = self._solved(
            step, predictor, tolerance, state.linearisation, is_guess=is_guess
        )
        if system.euler_descends is not None and step.ratio and self._has_risen(result, last, row):
            # BDF2 overshoots where a long step reaches a steady state, and backward Euler does not.
            step = replace(step, ratio=0.0)
            result, found, row = self._solved(step, predictor, tolerance, None)
        is_bound = system.euler_descends or system.law.covers(step.ratio)
        if is_bound and self._has_risen(result, last, row):
            raise StepFailure("the energy law failed")

        if state.past.settling:
            past = replace(state.past, dt=dt, settling=state.past.settling - 1)
            return replace(state.advanced(step, found), past=past), row

        error = 0.0
        if control.tolerance is not None:
            error = self._local_error(state, step, predictor, found, control.tolerance)
            if not error <= control.tolerance:
                raise TooInaccurate(error / control.tolerance)

        moved = system.gap(found, state.now)
        change, growth = moved / dt if moved > _NO_CHANGE else 0.0, 0.0
        if change and state.past.change and state.steps:
            growth = 2 * float(np.log(change / state.past.change)) / (dt + state.past.dt)
        velocity = system.norm(result.x - step.last) / dt if control.needs_velocity else 0.0
        past = Past(dt, error, velocity, (row.energy - last.energy) / dt, change, growth)
        state = state.advanced(step, found)
        return replace(state, past=past, linearisation=result.linearisation), row

    def _solved(
        self,
        step: Step,
        predictor: Unknowns,
        tolerance: float,
        reusable: Linearisation | None,
        *,
        is_guess: bool = False,
    ) -> tuple[Candidate, Unknowns, Row]:
        start = self.system.packed(predictor)
        result = self.newton.solve(step, start, tolerance, reusable, is_guess=is_guess)
        found = self.system.finished(result.x)
        row = self.system.row(step.t, found, step.dt)._replace(newton_iterations=result.iterations)
        if not np.isfinite(row.modified_energy):
            raise StepFailure("the energy is not finite")
        return result, found, row

    def _has_risen(self, result: Candidate, last: Row, row: Row) -> bool:
        rise = row.modified_energy - last.modified_energy
        return rise > 0 and rise > _ENERGY_ROUND_OFF * self.system.energy_scale(result.x)

    def _local_error(
        self, state: State, step: Step, predictor: Unknowns, found: Unknowns, tolerance: float
    ) -> float:
        system, last = self.system, state.now
        if state.steps:
            share = 1 / (step.rate * (step.dt + sum(state.steps))) if step.ratio else 1.0
            return share * system.gap(found, predictor)
        # Without a history, compare with a step of half the size.
        half_step = replace(step, t=step.t - step.dt / 2, dt=step.dt / 2)
        guess = (step.last + system.packed(found)) / 2
        half = system.finished(self.newton.solve(half_step, guess, _FOR_AN_ESTIMATE, None).x)
        error = system.gap(found, {name: 2 * half[name] - last[name] for name in half})
        whole, first_half = system.gap(found, last), system.gap(half, last)
        is_speeding_up = whole > _SPEEDING_UP * first_half > 10 * _NO_CHANGE
        if is_speeding_up and error < tolerance and not self._is_forced:
            raise TooInaccurate(unstable=True)
        return error


def _newton_tolerance(control: StepControl, state: State, dt: float) -> float:
    # No error estimate, and maybe no energy law, would catch an iterate that has run far off.
    is_unchecked, steps = state.is_held and state.past.settling, (dt, *state.steps)
    if len(steps) == 3 and max(steps) < _LIKE_STEPS * min(steps) and not is_unchecked:
        return _AFTER_LIKE_STEPS
    return _WITHOUT_ERROR_CONTROL if control.tolerance is None else _AFTER_UNLIKE_STEPS
