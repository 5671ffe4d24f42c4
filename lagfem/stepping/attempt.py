"""One attempt at one step on one mesh."""

from dataclasses import replace

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.errors import StepFailure
from lagfem.base.parallel import largest, total
from lagfem.schemes.system import System
from lagfem.solvers.newton import Candidate, Newton
from lagfem.solvers.options import Options
from lagfem.time.control import Past, StepControl
from lagfem.time.history import Row
from lagfem.time.state import VALUES, Linearisation, State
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
# A rough forecast ends after so many attempts, wherever it has got to.
_MOST_ROUGH_STEPS = 20


class TooInaccurate(StepFailure):
    """The result is valid, but the step was too long. See `Rejection` for the attributes."""

    def __init__(self, excess: float | None = None, *, unstable: bool = False) -> None:
        super().__init__("the error stayed above the tolerance")
        self.excess, self.unstable = excess, unstable


class Attempts:
    """Tries steps of one system. All methods are collective."""

    def __init__(self, system: System, options: Options) -> None:
        self.system, self.newton = system, Newton(system, options)

    def close(self) -> None:
        """Release PETSc's objects."""
        self.newton.close()

    def measure(self, state: State) -> Row:
        """Return the row for a state, as if no step had led to it."""
        return self._row(state.t, state.unknowns[self.system.unknown][0], 0.0)

    def change_within(self, state: State, duration: float) -> float:
        """Return roughly how far a state would change in some time, by backward Euler steps."""
        start = x = state.unknowns[self.system.unknown][0]
        dt, remaining = duration, duration
        for _ in range(_MOST_ROUGH_STEPS):
            try:
                step = Step(state.t + duration - remaining + dt, dt, 0.0, x, x)
                x = self.newton.solve(step, x, _FOR_AN_ESTIMATE, None).x
                remaining -= dt
                dt = min(4 * dt, remaining)
            except StepFailure:
                dt /= 4
            if remaining <= 0:
                break
        return self.system.distance(x, start)

    def _row(self, t: float, x: Floats, dt: float) -> Row:
        system, layout = self.system, self.system.layout
        dissipation = system.dissipation(x) if dt else 0.0
        sums = total(layout.comm, [system.energy(x), dissipation, *system.moments(x), layout.cells])
        energy, dissipation, mass, second_moment, cells = sums.tolist()
        shrink, peak = largest(layout.comm, [-system.least_growth(x), system.peak(x)]).tolist()
        return Row(
            t=t,
            dt=dt,
            energy=energy,
            modified_energy=energy + system.law.weight * dissipation,
            mass=mass,
            min_det=-shrink,
            max_density=peak,
            second_moment=second_moment,
            newton_iterations=0,
            rejections=0,
            cells=int(cells),
            remeshings=system.body.generation,
            remesh_energy_change=0.0,
            held=int(system.unknown == VALUES),
        )

    def attempt(
        self, state: State, last: Row, control: StepControl, dt: float, t: float
    ) -> tuple[State, Row]:
        """Step by `dt` to the time `t`, from a state whose row is `last`.

        Raises:
            StepFailure: If the result is not to be accepted.
        """
        name = self.system.unknown
        step = state.step(name, dt, t)
        predictor = state.predict(name, step)
        tolerance = _newton_tolerance(control, (dt, *state.steps))
        result, row = self._solved(step, predictor, tolerance, state.linearisation)
        if (
            self.system.euler_descends is not None
            and step.ratio
            and self._has_risen(result.x, last, row)
        ):
            # BDF2 overshoots where a long step reaches a steady state, and backward Euler does not.
            step = replace(step, ratio=0.0)
            result, row = self._solved(step, predictor, tolerance, None)
        x = result.x
        is_bound = self.system.euler_descends or self.system.law.covers(step.ratio)
        if is_bound and self._has_risen(x, last, row):
            raise StepFailure("the energy law failed")

        if state.past.settling:
            past = replace(state.past, dt=dt, settling=state.past.settling - 1)
            return replace(state.advanced(step, {name: x}), past=past), row

        error = 0.0
        if control.tolerance is not None:
            error = self._local_error(state, step, predictor, x, control.tolerance)
            if not error <= control.tolerance:
                raise TooInaccurate(error / control.tolerance)

        moved = self.system.distance(x, step.last)
        change, growth = moved / dt if moved > _NO_CHANGE else 0.0, 0.0
        if change and state.past.change and state.steps:
            growth = 2 * float(np.log(change / state.past.change)) / (dt + state.past.dt)
        velocity = self.system.norm(x - step.last) / dt if control.needs_velocity else 0.0
        past = Past(dt, error, velocity, (row.energy - last.energy) / dt, change, growth)
        state = state.advanced(step, {name: x})
        return replace(state, past=past, linearisation=result.linearisation), row

    def _solved(
        self, step: Step, predictor: Floats, tolerance: float, reusable: Linearisation | None
    ) -> tuple[Candidate, Row]:
        result = self.newton.solve(step, predictor, tolerance, reusable)
        row = self._row(step.t, result.x, step.dt)._replace(newton_iterations=result.iterations)
        if not np.isfinite(row.modified_energy):
            raise StepFailure("the energy is not finite")
        return result, row

    def _has_risen(self, x: Floats, last: Row, row: Row) -> bool:
        rise = row.modified_energy - last.modified_energy
        return rise > 0 and rise > _ENERGY_ROUND_OFF * self.system.energy_scale(x)

    def _local_error(
        self, state: State, step: Step, predictor: Floats, x: Floats, tolerance: float
    ) -> float:
        distance = self.system.distance
        if state.steps:
            share = 1 / (step.rate * (step.dt + sum(state.steps))) if step.ratio else 1.0
            return share * distance(x, predictor)
        # Without a history, compare with a step of half the size.
        half_step = replace(step, t=step.t - step.dt / 2, dt=step.dt / 2)
        half = self.newton.solve(half_step, (step.last + x) / 2, _FOR_AN_ESTIMATE, None).x
        error = distance(x, 2 * half - step.last)
        whole, first_half = distance(x, step.last), distance(half, step.last)
        if whole > _SPEEDING_UP * first_half > 10 * _NO_CHANGE and error < tolerance:
            raise TooInaccurate(unstable=True)
        return error


def _newton_tolerance(control: StepControl, steps: tuple[float, ...]) -> float:
    if len(steps) == 3 and max(steps) < _LIKE_STEPS * min(steps):
        return _AFTER_LIKE_STEPS
    return _WITHOUT_ERROR_CONTROL if control.tolerance is None else _AFTER_UNLIKE_STEPS
