"""The time integrator: variable-step BDF2, with each step solved by Newton's method."""

from dataclasses import dataclass, replace

import numpy as np

from lagfem.base.errors import StepFailure
from lagfem.base.parallel import sum_of
from lagfem.schemes.system import Miss, System
from lagfem.solvers.newton import Candidate, Newton
from lagfem.solvers.options import Options
from lagfem.time.state import FIELDS, State, Unknowns
from lagfem.time.step import Step

# Newton's method may leave a share of the predictor's error. After steps that differ by less
# than this factor, that error is a few times the step's own.
_LIKE_STEPS = 4.5
_AFTER_LIKE_STEPS = 0.05
# Otherwise it is far larger; most of all where no control keeps the steps short.
_AFTER_UNLIKE_STEPS = 1e-3
_WITHOUT_ERROR_CONTROL = 1e-5
# A half step only has to give the leading digit of an error.
_FOR_AN_ESTIMATE = 1e-2
# A rough forecast ends after so many attempts, wherever it has got to.
_MOST_ROUGH_STEPS = 20


@dataclass(frozen=True)
class Proposal:
    """A step that has been solved, but not yet accepted.

    Attributes:
        predictor: What the earlier steps foretold.
        dissipation: What the energy law adds to the energy.
        error_share: How many times its gap from the predictor it is off, if that is known.
    """

    step: Step
    unknowns: Unknowns
    predictor: Unknowns
    dissipation: float
    newton: Candidate
    error_share: float = 0.0


class BDF2:
    """Proposes steps of one system. All methods are collective.

    Raises:
        StepFailure: From any method that finds no solution.
    """

    def __init__(self, system: System, options: Options, *, extrapolates: bool = False) -> None:
        """If it `extrapolates`, a smooth result has its estimated error taken off."""
        self._extrapolates = extrapolates
        self.system = system
        self.newton = Newton(system, options)

    def close(self) -> None:
        """Release PETSc's objects."""
        self.newton.close()

    def propose(
        self,
        state: State,
        dt: float,
        t: float,
        *,
        is_controlled: bool,
        is_guess: bool = False,
        first_order: bool = False,
    ) -> Proposal:
        """Step by `dt` to the time `t`.

        Args:
            state: Where the step begins.
            dt: Its length.
            t: Its end.
            is_controlled: Whether its error will be checked.
            is_guess: Whether `dt` may be too long by decades, so that it is given up early.
            first_order: Whether to take it by backward Euler.
        """
        system = self.system
        system.start_from(state)
        step = state.step(dt, t, system.packed)
        if step.ratio and (first_order or not system.can_extrapolate(step)):
            step = replace(step, ratio=0.0)
        predictor = state.predict(dt)
        tolerance = _newton_tolerance(state, dt, is_controlled)
        reusable = None if first_order else state.linearisation
        start = system.packed(predictor)
        result = self.newton.solve(step, start, tolerance, reusable, is_guess=is_guess)
        unknowns = system.finished(result.x)
        share = 0.0
        if self._extrapolates and step.ratio and len(state.steps) == 2 and not state.past.settling:
            share = _share_of_error(state, step)
            weight = share / (1 + share)
            if _damps_stiff_modes(weight, dt, *state.steps):
                better = system.extrapolated(unknowns, predictor, weight)
                if better is not unknowns:
                    unknowns, share = better, 0.0
        dissipation = 0.0
        if weight := system.law.weight:
            dissipation = weight * sum_of(system.layout.comm, system.dissipation(result.x))
        return Proposal(step, unknowns, predictor, dissipation, result, share)

    def last_dissipation(self, proposal: Proposal) -> float:
        """Return what the energy law adds to the last energy, with the proposal's friction."""
        system = self.system
        if not system.law.weight:
            return 0.0
        own = system.last_dissipation(proposal.newton.x)
        return system.law.weight * sum_of(system.layout.comm, own)

    def local_error(self, state: State, proposal: Proposal) -> Miss:
        """Estimate the relative error of a step from a state that has a history."""
        share = _share_of_error(state, proposal.step)
        miss = self.system.miss(proposal.unknowns, proposal.predictor, state.sizes)
        return miss._replace(distance=share * miss.distance)

    def halfway(self, proposal: Proposal) -> Unknowns:
        """Return roughly the result of a first step of half the size."""
        step = proposal.step
        half_step = replace(step, t=step.t - step.dt / 2, dt=step.dt / 2)
        guess = (step.last + self.system.packed(proposal.unknowns)) / 2
        return self.system.finished(self.newton.solve(half_step, guess, _FOR_AN_ESTIMATE, None).x)

    def settled(self, state: State) -> State:
        """Return the state with its elliptic fields solved for."""
        self.system.start_from(state, resting=True)
        step = state.restarted().step(1.0, state.t, self.system.packed)
        x = self.newton.solve_patiently(step, _WITHOUT_ERROR_CONTROL).x
        fields = self.system.finished(x)[FIELDS]
        return replace(state, unknowns={**state.unknowns, FIELDS: (fields,)})

    def roughly(
        self, state: State, duration: float, t: float, *, is_hasty: bool = False
    ) -> tuple[State, float]:
        """Return about the state after some time, and the share of that time that was covered.

        The forcing is all along as it is at `t`. If `is_hasty`, a hard step is given up early.
        """
        state = state.restarted()
        dt = remaining = duration
        for _ in range(_MOST_ROUGH_STEPS):
            try:
                self.system.start_from(state)
                step = state.step(dt, t, self.system.packed)
                x = self.newton.solve(step, step.last, _FOR_AN_ESTIMATE, None, is_guess=is_hasty).x
                state = state.advanced(step, self.system.finished(x)).restarted()
                remaining -= dt
                dt = min(4 * dt, remaining)
            except StepFailure:
                dt /= 4
            if remaining <= 0:
                break
        return state, 1 - remaining / duration


def _share_of_error(state: State, step: Step) -> float:
    """Return a step's error over that of its predictor."""
    return 1 / (step.rate * (step.dt + sum(state.steps))) if step.ratio else 1.0


def _damps_stiff_modes(weight: float, dt: float, last: float, before: float) -> bool:
    """Tell whether a result may take on a share of its predictor.

    A mode that the step wipes out comes back by that share, and grows if the steps grow fast.
    """
    of_the_oldest = dt * (dt + last) / (before * (last + before))
    of_the_middle = -dt * (dt + last + before) / (last * before)
    predictor = np.array([1 - of_the_middle - of_the_oldest, of_the_middle, of_the_oldest])
    return bool(np.abs(np.roots([1, *(-weight * predictor)])).max() < 1)


def _newton_tolerance(state: State, dt: float, is_controlled: bool) -> float:
    """Return the share of the predictor's error that Newton's method may leave."""
    steps = (dt, *state.steps)
    if len(steps) == 3 and max(steps) < _LIKE_STEPS * min(steps):
        return _AFTER_LIKE_STEPS
    return _AFTER_UNLIKE_STEPS if is_controlled else _WITHOUT_ERROR_CONTROL
