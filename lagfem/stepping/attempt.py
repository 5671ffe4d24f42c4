"""One attempt at one step: the integrator proposes it, and the energy and the error judge it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lagfem.base.errors import StepFailure
from lagfem.schemes.held.system import EdgeSystem
from lagfem.schemes.system import Miss, System
from lagfem.solvers.options import Options
from lagfem.stepping.bdf2 import BDF2, Proposal
from lagfem.stepping.carried_error import carried, with_room_for_it
from lagfem.stepping.legendre import Legendre
from lagfem.time.control import Past, StepControl
from lagfem.time.history import Row
from lagfem.time.sizes import Sizes
from lagfem.time.state import State

# The energy is known to this share of its `energy_scale`, about a hundred roundings.
_ENERGY_ROUND_OFF = 2e-14
# A relative change below this is the round-off of Newton's method, and counts as rest.
_NO_CHANGE = 1e-11
# If a step moves this many times as far as its first half, the motion is speeding up.
_SPEEDING_UP = 2.1
# Under error control, so many attempts at a run's first step may be too long by decades.
_GUESSES = 2
# At a jerky front, a step counts as having at least this share of the error of the one before.
_MEMORY_OF_A_JERK = 0.8


class TooInaccurate(StepFailure):
    """The result is valid, but the step was too long. See `Rejection` for the attributes."""

    def __init__(self, excess: float | None = None, *, unstable: bool = False) -> None:
        super().__init__("the error stayed above the tolerance")
        self.excess = excess
        self.unstable = unstable


class Attempts:
    """Tries steps of one system. All methods are collective."""

    def __init__(self, system: System, options: Options, *, is_forced: bool, is_free: bool) -> None:
        """Take the options of PETSc.

        If the flow `is_forced`, it may speed up from rest without being unstable. If the run
        `is_free` to choose how it steps, it need not keep to plain BDF2.
        """
        self.system = system
        self.integrator = BDF2(system, options, extrapolates=is_free)
        self._explicit = Legendre(system) if is_free and isinstance(system, EdgeSystem) else None
        self._measures = system.measures
        self._is_forced = is_forced

    def close(self) -> None:
        """Release PETSc's objects."""
        self.integrator.close()

    def completed(self, state: State) -> State:
        """Return a state with all the unknowns that the steps keep."""
        return with_room_for_it(self.system, self.system.completed(state))

    def measure(self, state: State) -> Row:
        """Return the row for a state, as if no step had led to it."""
        return self._measures.row(state.t, state.now)

    def attempt(
        self,
        state: State,
        last: Row,
        control: StepControl,
        dt: float,
        t: float,
        rejections: int,
        judging_sizes: Callable[[State, State], Sizes],
    ) -> tuple[State, Row]:
        """Step by `dt` to the time `t`, from a state whose row is `last`, after some rejections.

        Given the states before and after, `judging_sizes` says what errors count against.

        Raises:
            StepFailure: If the result is not to be accepted.
        """
        is_controlled = control.tolerance is not None
        is_guess = is_controlled and not state.t and rejections < _GUESSES
        propose = self.integrator.propose
        explicit = self._explicit
        proposal = explicit.propose(state, dt, t, is_retry=rejections > 0) if explicit else None
        proposal = proposal or propose(state, dt, t, is_controlled=is_controlled, is_guess=is_guess)
        row = self._row(proposal)
        may_retry = self.system.law.descends and proposal.step.ratio
        if may_retry and self._has_risen(proposal, last, row):
            # BDF2 overshoots where a long step reaches a steady state, and backward Euler does not.
            proposal = propose(state, dt, t, is_controlled=is_controlled, first_order=True)
            row = self._row(proposal)
        if self.system.law.covers(proposal.step.ratio) and self._has_risen(proposal, last, row):
            raise StepFailure("the energy law failed")

        advanced = state.advanced(proposal.step, proposal.unknowns)
        if (sizes := judging_sizes(state, advanced)) is not state.sizes:
            state = replace(state, sizes=sizes)
            advanced = replace(advanced, sizes=sizes)
        if state.past.settling:
            past = replace(state.past, dt=dt, settling=state.past.settling - 1)
            return self._accepted(state, proposal, advanced, past), row

        error, is_jerky = Miss(0.0)
        if control.tolerance is not None:
            error, is_jerky = self._local_error(state, proposal, control.tolerance)
            if not error <= control.tolerance:
                raise TooInaccurate(error / control.tolerance)
        velocity = 0.0
        if control.needs_velocity:
            velocity = self._measures.change(proposal.unknowns, state.now) / dt
        power = (row.energy - last.energy) / dt
        change, growth = self._pace(state, proposal)
        if is_jerky:
            # The next jerk will be as large as the last, however calm this step was.
            error, growth = max(error, _MEMORY_OF_A_JERK * state.past.error), 0.0
        past = Past(dt, error, velocity, power, change, growth)
        advanced = replace(advanced, linearisation=proposal.newton.linearisation)
        return self._accepted(state, proposal, advanced, past), row

    def _accepted(self, state: State, proposal: Proposal, advanced: State, past: Past) -> State:
        """Return the state after a step, with all that the next one should know."""
        advanced = replace(advanced, past=self._explicit.noted(past) if self._explicit else past)
        return carried(self.integrator, state, proposal, advanced)

    def _row(self, proposal: Proposal) -> Row:
        row = self._measures.row(proposal.step.t, proposal.unknowns)
        modified_energy = row.energy + proposal.dissipation
        if not np.isfinite(modified_energy):
            raise StepFailure("the energy is not finite")
        return row._replace(
            dt=proposal.step.dt,
            modified_energy=modified_energy,
            newton_iterations=proposal.newton.iterations,
        )

    def _has_risen(self, proposal: Proposal, last: Row, row: Row) -> bool:
        """Tell whether the energy of the law has risen by more than round-off."""
        rise = row.modified_energy - last.modified_energy
        if rise <= 0:
            return False
        # The law compares two steps at one friction, and that may have grown since the last.
        before = last.energy + self.integrator.last_dissipation(proposal)
        rise = min(rise, row.modified_energy - before)
        return rise > _ENERGY_ROUND_OFF * self._measures.energy_scale(row.t, proposal.unknowns)

    def _pace(self, state: State, proposal: Proposal) -> tuple[float, float]:
        """Return the relative change per time, and the rate at which that grows."""
        dt = proposal.step.dt
        past = state.past
        moved = self._measures.distance(proposal.unknowns, state.now, state.sizes)
        change = moved / dt if moved > _NO_CHANGE else 0.0
        if not (change and past.change and state.steps):
            return change, 0.0
        return change, 2 * float(np.log(change / past.change)) / (dt + past.dt)

    def _local_error(self, state: State, proposal: Proposal, tolerance: float) -> Miss:
        """Estimate a step's error. Without a history, compare with a step of half the size."""
        if state.steps:
            return self.integrator.local_error(state, proposal)
        distance = self._measures.distance
        found = proposal.unknowns
        last = state.now
        half = self.integrator.halfway(proposal)
        doubled = {name: 2 * half[name] - last[name] for name in half}
        error = distance(found, doubled, state.sizes)
        whole = distance(found, last, state.sizes)
        first_half = distance(half, last, state.sizes)
        is_speeding_up = whole > _SPEEDING_UP * first_half > 10 * _NO_CHANGE
        if is_speeding_up and error < tolerance and not self._is_forced:
            raise TooInaccurate(unstable=True)
        return Miss(error)
