"""The loop that accepts a step, rejects it, or changes the mesh."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from numpy.typing import ArrayLike

from lagfem.adaptivity.controller import CannotGoOn, MeshController
from lagfem.adaptivity.decisions import Action, Decision
from lagfem.adaptivity.monitor import TakenStep
from lagfem.adaptivity.options import Foresee, Motion, checked_motion
from lagfem.base import checks
from lagfem.base.errors import InputError, RemeshFailure, SolverError, StepFailure
from lagfem.base.parallel import OnceEach
from lagfem.body.axis import has_passed_the_axis
from lagfem.fem import jit
from lagfem.flows.densities import DensityEquation
from lagfem.flows.flow import Flow
from lagfem.results.solution import Solution, Status
from lagfem.schemes.choices import Scheme, system_for
from lagfem.solvers import options
from lagfem.stepping.arguments import checked_method, with_budget
from lagfem.stepping.attempt import Attempts, TooInaccurate
from lagfem.stepping.forecast import Forecast
from lagfem.stepping.observations import observed, with_integrals
from lagfem.stepping.particles import HeldPaths, markers_on
from lagfem.stepping.rough import RoughRuns
from lagfem.time.control import SAME_STEP, ErrorControl, Rejection, StepControl
from lagfem.time.endings import has_no_bound, is_stuck, runaway
from lagfem.time.history import Prefix, Row
from lagfem.time.state import State
from lagfem.time.timetable import Timetable, checked_breakpoints

# Steps have collapsed when they are lost in the round-off of the time, or after so many cuts.
_LOST_IN_ROUND_OFF = 1e-14
_MOST_REJECTIONS = 60
# What has made them collapse is looked for at this multiple of the time.
_JUST_AFTER = 1 + 1e-6
# A flow is at rest if it would change by less than this share in as long a time again.
_AT_REST = 1e-8
# Nodes may still creep along a front by this share. That fades no faster than this power of t.
_CREEP = 1e-2
_CREEP_POWER = -2.0


class StepsCollapsed(SolverError):
    """No step is short enough."""


@dataclass(frozen=True)
class _Accepted:
    """A step that is accurate enough, and what is to become of its mesh.

    Attributes:
        wish: The step that the error allowed, if the mesh cut it short, and otherwise 0.
    """

    state: State
    row: Row
    decision: Decision
    wish: float


class Stepper:
    """Takes one accepted step at a time, for those who write their own loop.

    The arguments are those of `solve`. Here `t_end` stops nothing, and only tells how far ahead
    the user's functions matter. The first mesh is made fit for the time `first_output`, or else
    for `t_end`. Use it in a `with` block, or call `close`.
    """

    _state: State
    _attempts: Attempts
    _paths: HeldPaths | None
    _baseline: Row
    """What the next step's energy is compared with."""

    def __init__(
        self,
        flow: Flow,
        *,
        t_end: float | None = None,
        scheme: Scheme | None = None,
        steps: StepControl | None = None,
        remesh: bool = True,
        motion: Motion = "auto",
        max_cells: int | None = None,
        breakpoints: Iterable[float] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        first_output: float | None = None,
        record: Mapping[str, Any] | None = None,
        tracers: ArrayLike | None = None,
    ) -> None:
        self._scheme, self._control = checked_method(flow, scheme, steps)
        flow = observed(flow, record, tracers)
        self._equation = flow.equation
        comm = flow.body.layout.comm
        self._jit_options = checks.options("jit_options", jit_options)
        jit.check_options(self._jit_options)
        self._options = options.in_force(comm, checks.options("petsc_options", petsc_options))
        is_controlled = isinstance(self._control, ErrorControl)
        self._is_free = is_controlled and scheme is None and not self._options
        self._warn_once = OnceEach(comm, flow.warnings)
        flow, budget = with_budget(flow, remesh, max_cells)
        if t_end is not None:
            t_end = checks.duration("t_end", t_end)
        if first_output is not None:
            first_output = checks.duration("first_output", first_output)
        # A method of this stepper would make a cycle, which keeps the mesh's communicators alive.
        rough = RoughRuns(self._scheme, self._equation, self._options, self._jit_options)
        held_change = rough.held_change
        self._meshes = MeshController(
            flow.equation, checked_motion(motion), budget, t_end, self._warn_once, held_change
        )
        self._forecast = Forecast(
            flow.equation, checked_breakpoints(breakpoints), None if t_end == math.inf else t_end
        )
        self._numbers = self._equation.to_data()
        self._rows = list(flow.rows)
        until = first_output or t_end or math.inf
        with _refusing_input():
            state = self._meshes.first_state(flow, until)
        if self._rows:
            self._adopt(state, is_new=state is not flow.state)
            self._baseline = self._rows[-1] if self._state.steps else self._baseline
        else:
            self._begin(state, rough.forecaster(self._forecast.times_to_foresee(state, until)))

    @property
    def t(self) -> float:
        """The time."""
        return self._state.t

    @property
    def snes(self) -> Any:
        """The PETSc solver. Each change of the mesh replaces it."""
        return self._attempts.integrator.newton.snes

    @property
    def solution(self) -> Solution:
        """The present solution."""
        return Solution(self.flow, Status.RUNNING)

    @property
    def flow(self) -> Flow:
        """The flow at the present time, from which a checkpoint or another stepper can go on."""
        # A changed Constant makes another flow, whose BDF2 history starts here.
        is_same = self._equation.to_data() == self._numbers
        return self._flow_at(self._state if is_same else self._state.restarted())

    def is_steady(self, tolerance: float) -> bool:
        """Tell whether the relative change per time is below `tolerance`, and will stay so."""
        state = self._state
        is_slow = len(state.steps) == 2 and state.past.change < tolerance and state.past.growth <= 0
        return is_slow and not self._equation.forcings and self._meshes.is_in_equilibrium(state)

    def has_come_to_rest(self, tolerance: float | None = None) -> bool:
        """Tell whether nothing will change in all the time to come.

        That takes a change per time below `tolerance`, or else one that is all but round-off.
        """
        state, past = self._state, self._state.past
        is_dying_out = past.growth * state.t < -1 or not past.change
        is_slow = past.change * state.t < _AT_REST and is_dying_out
        if spent := self._meshes.energy_of_creep():
            is_spent = abs(past.energy_rate) * state.t <= spent * abs(self._rows[-1].energy)
            creeps = past.change * state.t < _CREEP and _CREEP_POWER < past.growth * state.t < 0
            is_slow = is_slow or (is_spent and creeps)
        if tolerance is not None:
            is_slow = past.change < tolerance and past.growth <= 0
        if not is_slow or len(state.steps) < 2 or past.settling:
            return False
        return self._forecast.is_over(state) and self._meshes.is_in_equilibrium(state)

    def step(self, until: float = math.inf) -> Solution:
        """Take one step, which ends at `until` or leaves room for a decent one.

        Raises:
            SolverError: If no step can be taken. The stepper stays at the last good one.
        """
        if until != math.inf:
            until = checks.above("until", until, self.t)
        if (numbers := self._equation.to_data()) != self._numbers:
            self._take_up(numbers)
        if is_stuck(self._rows, until):
            raise self._collapse(f"The run is stuck at steps of about {self._state.past.dt:.2g}")
        if has_no_bound(self._rows):
            raise self._error(f"The mass grows without bound, and is {self._rows[-1].mass:.3g}")
        timetable = self._forecast.timetable(self._state, until)
        accepted = self._find_step(timetable, until)
        state, row = accepted.state, accepted.row
        if fault := self._equation.fault(state):
            raise self._error(f"At t = {state.t:.6g}: {fault}")
        is_kept = accepted.decision.action is Action.KEEP
        if is_kept and not state.is_held and has_passed_the_axis(state.body.layout, state.x):
            raise self._error(
                f"By t = {state.t:.6g} the free boundary has passed through the axis. "
                "Give a mesh that reaches to the axis"
            )
        state, row = self._observed(state, row)
        accepted = replace(accepted, state=state)

        law = self._attempts.system.law
        steps = self._state.steps
        if law.proven and steps and not law.covers(row.dt / steps[0]):
            self._warn_once(
                "ratio",
                f"A step ratio exceeds {law.ratio_bound:.4g}, up to which the energy law is "
                "proven. The guarantee does not apply to such steps.",
            )
        answer = self._changed(accepted) or self._meshes.refined(state, until)
        if timetable.is_breakpoint(state.t):
            answer = answer.after_a_jump()
        if answer.body is state.body:
            self._state = answer
            self._baseline = row
        else:
            self.close()
            self._adopt(answer)
            row = row.after_a_change(self._baseline)
        self._rows.append(row)
        return Solution(self._flow_at(self._state), Status.RUNNING)

    def check_blow_up(self) -> None:
        """Warn if the mesh has been too coarse for the time of a blow-up that is under way."""
        self._meshes.check_blow_up(self._state)

    def check_steady(self) -> None:
        """Warn if the mesh is too coarse for a steady state that has been reached."""
        self._meshes.check_steady(self._state)

    def close(self) -> None:
        """Release PETSc's objects. Solutions stay usable."""
        self._attempts.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _observed(self, state: State, row: Row) -> tuple[State, Row]:
        """Return the result of a step with its tracers and its recorded integrals."""
        if state.is_held and state.tracers is not None:
            assert isinstance(self._equation, DensityEquation)
            self._paths = self._paths or HeldPaths(self._equation, state.body)
            state = replace(state, tracers=self._paths.moved(self._state, state))
        try:
            return state, with_integrals(row, self._equation, state)
        except InputError as error:
            raise self._error(f"At t = {state.t:.6g}: {error}".rstrip(".")) from None

    def _flow_at(self, state: State) -> Flow:
        return Flow(self._equation, state, Prefix(self._rows), warnings=dict(self._warn_once.given))

    def _begin(self, state: State, foresee: Foresee | None) -> None:
        """Adopt the initial state, on another mesh if its own is wrong from the start."""
        # Adopting puts given values on the walls, whose large cells must not hand them on.
        sizes = self._equation.sizes(state)
        first = state = replace(state, sizes=sizes, markers=markers_on(state.body))
        self._adopt(first)
        try:
            has_energy = math.isfinite(self._baseline.energy)
            if fault := self._equation.fault(self._state, thorough=not has_energy):
                raise InputError(f"{fault}.")
            if not has_energy:
                raise InputError(
                    "The energy of the initial data is not finite. Check its functions."
                )
            with _refusing_input():
                decision = self._meshes.decision_at_start(self._state, self._baseline)
                state = self._meshes.carry_out(decision, state)
            if foresee:
                state = self._meshes.for_what_comes(state, foresee)
        except Exception:
            self.close()
            raise
        if state is not first:
            self.close()
            self._adopt(state)
        try:
            self._rows.append(with_integrals(self._baseline, self._equation, self._state))
        except InputError:
            self.close()
            raise

    def _take_up(self, numbers: dict[str, Any]) -> None:
        """Go on with new values of the user's Constants."""
        self._state = self._state.restarted()
        self._numbers = numbers
        self._paths = None
        self._forecast.forget()
        was_forced = self._meshes.is_forced()
        with _refusing_input():
            state = self._meshes.on_the_right_kind(self._equation.with_new_numbers(self._state))
        if state is not self._state or self._meshes.is_forced() != was_forced:
            self.close()
            self._adopt(state)
        else:
            self._meshes.adopt(state)
        self._attempts.system.refresh()
        self._baseline = self._attempts.measure(self._state)

    def _adopt(self, state: State, *, is_new: bool = True) -> None:
        """Build everything that depends on the mesh, and on a new one the elliptic fields."""
        self._meshes.adopt(state)
        self._paths = None
        self._attempts = attempts = self._attempts_from(state)
        self._state = state = attempts.completed(state)
        if is_new and self._equation.has_elliptic_fields:
            try:
                state = attempts.integrator.settled(state)
                self._state = state = replace(state, sizes=self._equation.sizes(state))
            except StepFailure as failure:
                # Later on, the values from the last mesh serve until the next step.
                if not self._rows:
                    self.close()
                    raise InputError(
                        f"No solution was found for the elliptic fields at t = 0: {failure}. Check "
                        "that they have one, or give a better guess as `initial`."
                    ) from None
        self._baseline = attempts.measure(state)
        self._forecast.forget()

    def _attempts_from(self, state: State) -> Attempts:
        system = system_for(self._scheme, self._equation, state, self._jit_options)
        is_forced = self._meshes.is_forced()
        return Attempts(system, self._options, is_forced=is_forced, is_free=self._is_free)

    def _find_step(self, timetable: Timetable, until: float) -> _Accepted:
        """Try ever shorter steps until one is accepted."""
        judging_sizes = partial(self._forecast.judging_sizes, until=until)
        stop = timetable.next_stop(self.t, until)
        remaining = stop - self.t
        system = self._attempts.system
        start = self._state if self._state.steps else self._attempts.completed(self._state)
        dt = self._control.propose(start.t, start.past, remaining, system.law.ratio_bound)
        if self._control.tolerance is not None:
            start = self._forecast.with_future_scales(start, self._attempts, timetable)
            dt = timetable.longest(start.t, dt)
        rejections = 0
        failures = 0
        accurate = dt
        while True:
            t = stop if dt >= remaining * (1 - SAME_STEP) else start.t + dt
            try:
                state, row = self._attempts.attempt(
                    start, self._baseline, self._control, dt, t, rejections, judging_sizes
                )
                if self._control.tolerance is None and (
                    fault := system.instability(start, state.x)
                ):
                    raise self._error(fault.rstrip("."))
                if (sizes := self._equation.sizes(state)) is not state.sizes:
                    state = replace(state, sizes=sizes)
                row = row._replace(rejections=rejections)
                with self._stopping_at(state.t):
                    taken = TakenStep(start, state, self._rows, row, failures)
                    decision = self._meshes.decision_after(taken)
                return _Accepted(state, row, decision, accurate if failures else 0.0)
            except StepFailure as failure:
                rejection = Rejection(start.t, dt, rejections, len(start.steps))
                cause = str(failure)
                if isinstance(failure, TooInaccurate):
                    rejection = replace(rejection, excess=failure.excess, unstable=failure.unstable)
                else:
                    failures += 1
                    if system.advice and self._control.tolerance is None:
                        self._warn_once(cause, system.advice.format(cause))
            dt = self._control.retry(rejection)
            accurate = accurate if rejection.excess is None and failures else dt
            start = replace(start, linearisation=None)
            rejections += 1
            if dt < _LOST_IN_ROUND_OFF * start.t or rejections > _MOST_REJECTIONS:
                raise self._collapse(f"The step size collapsed to {dt:.2g}: {cause}")

    def _collapse(self, message: str) -> SolverError:
        """Return the error for steps that lead nowhere, with the deeper cause if one shows."""
        later = replace(self._state, t=self.t * _JUST_AFTER)
        cause = self._equation.fault(later, thorough=True) or runaway(self._rows)
        return self._error(f"{message}. {cause}" if cause else message, StepsCollapsed)

    def _changed(self, accepted: _Accepted) -> State | None:
        """Return the state after a step on another mesh, if its decision is for one."""
        state, decision = accepted.state, accepted.decision
        if decision.action is Action.KEEP:
            return None
        if accepted.wish:
            state = replace(state, past=state.past.wishing(accepted.wish))
        with self._stopping_at(state.t):
            answer = self._meshes.carry_out(decision, state)
        return None if answer is state else answer

    @contextmanager
    def _stopping_at(self, t: float) -> Iterator[None]:
        """End the run if there is no mesh to go on with at the time `t`."""
        try:
            yield
        except CannotGoOn as reason:
            raise self._error(str(reason)) from None
        except RemeshFailure as failure:
            raise self._error(f"Remeshing failed at t = {t:.6g}: {failure}") from failure

    def _error(self, message: str, kind: type[SolverError] = SolverError) -> SolverError:
        message = f"{message}. The last good solution is at t = {self.t:.9g}."
        return kind(message, Solution(self.flow, Status.FAILED))


@contextmanager
def _refusing_input() -> Iterator[None]:
    """Blame the user's arguments if there is no mesh to start on."""
    try:
        yield
    except CannotGoOn as reason:
        raise InputError(f"{reason}.") from None
