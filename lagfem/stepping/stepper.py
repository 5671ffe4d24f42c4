"""The loop that accepts a step, rejects it, or changes the mesh."""

import math
import sys
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any, Self

from lagfem.base import checks
from lagfem.base.errors import InputError, SolverError, StepFailure
from lagfem.base.parallel import warn
from lagfem.fem import jit
from lagfem.flows.flow import Flow
from lagfem.remeshing.budget import Budget
from lagfem.remeshing.remesh import RemeshFailure
from lagfem.remeshing.watch import Finding
from lagfem.results.solution import Solution, Status
from lagfem.schemes.choices import Scheme, default_scheme, system_for
from lagfem.solvers import options
from lagfem.stepping.attempt import Attempts, TooInaccurate
from lagfem.stepping.motion import CannotGoOn, Motion, checked_motion, policy_for
from lagfem.stepping.resolver import Resolver
from lagfem.time.control import SAME_STEP, ErrorControl, Rejection, StepControl
from lagfem.time.endings import is_stuck
from lagfem.time.history import Prefix, Row
from lagfem.time.state import State

# Steps have collapsed when they are lost in the round-off of the time, or after so many cuts.
_LOST_IN_ROUND_OFF, _MOST_REJECTIONS = 1e-14, 60


class StepsCollapsed(SolverError):
    """No step is short enough."""


class Stepper:
    """Takes one accepted step at a time, for those who write their own loop.

    The arguments are those of `solve`. Use it in a `with` block, or call `close`.
    """

    _state: State
    _attempts: Attempts
    _baseline: Row
    """What the next step's energy is compared with."""

    def __init__(
        self,
        flow: Flow,
        *,
        scheme: Scheme | None = None,
        steps: StepControl | None = None,
        remesh: bool = True,
        motion: Motion = "auto",
        max_cells: int | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._scheme, self._control = checked_method(flow, scheme, steps)
        self._equation, comm = flow.equation, flow.body.layout.comm
        self._jit_options = checks.options("jit_options", jit_options)
        jit.check_options(self._jit_options)
        self._options = options.in_force(comm, checks.options("petsc_options", petsc_options))
        self._warn_once = _OnceEach(comm, flow.warnings)
        flow, budget = _with_budget(flow, remesh, max_cells)
        self._policy = policy_for(flow.equation, checked_motion(motion), budget, self._warn_once)
        self._resolver = Resolver(flow, budget, self._warn_once)
        self._numbers, self._rows = self._equation.to_data(), list(flow.rows)
        if self._rows:
            self._adopt(self._policy.first(flow.state))
            self._baseline = self._rows[-1] if self._state.steps else self._baseline
        else:
            self._begin(self._policy.first(self._resolver.at_start(flow).state))

    @property
    def t(self) -> float:
        """The time."""
        return self._state.t

    @property
    def snes(self) -> Any:
        """The PETSc solver. Each change of the mesh replaces it."""
        return self._attempts.newton.snes

    @property
    def solution(self) -> Solution:
        """The present solution."""
        return Solution(self.flow, Status.RUNNING)

    @property
    def flow(self) -> Flow:
        """The flow at the present time, from which a checkpoint or another stepper can go on."""
        # A changed Constant makes another flow, whose BDF2 history starts here.
        is_same = self._equation.to_data() == self._numbers
        state = self._state if is_same else self._state.restarted()
        return Flow(self._equation, state, Prefix(self._rows), warnings=dict(self._warn_once.given))

    def is_steady(self, tolerance: float) -> bool:
        """Tell whether the relative change per time is below `tolerance`, and will stay so."""
        state = self._state
        is_slow = len(state.steps) == 2 and state.past.change < tolerance and state.past.growth <= 0
        return is_slow and self._watch.is_in_balance(state)

    def step(self, until: float = math.inf) -> Solution:
        """Take one step, which ends at `until` or leaves room for a decent one.

        Raises:
            SolverError: If no step can be taken. The stepper stays at the last good one.
        """
        if until != math.inf:
            until = checks.above("until", until, self.t)
        if (numbers := self._equation.to_data()) != self._numbers:
            self._state, self._numbers = self._state.restarted(), numbers
            self._attempts.system.refresh()
            self._baseline = self._attempts.measure(self._state)
        if is_stuck(self._rows, until):
            message = f"The run is stuck at steps of about {self._state.past.dt:.2g}"
            raise self._error(message, StepsCollapsed)
        state, row, finding = self._find_step(until)

        law, steps = self._attempts.system.law, self._state.steps
        if law.proven and steps and not law.covers(row.dt / steps[0]):
            self._warn_once(
                "ratio",
                f"A step ratio exceeds {law.ratio_bound:.4g}, up to which the energy law is "
                "proven. The guarantee does not apply to such steps.",
            )
        answer = self._answer(finding, state, [*self._rows[:1], self._rows[-1], row])
        if answer is state:
            answer = self._resolver.after_step(state, until)
        if answer.body is state.body:
            self._state, self._baseline = answer, row
        else:
            self.close()
            self._adopt(answer)
            row = _after_a_change(row, self._baseline)
        self._rows.append(row)
        return self.solution

    def check_blow_up(self) -> None:
        """Warn if the mesh has been too coarse for the time of a blow-up that is under way."""
        self._resolver.at_blow_up(self._state)

    def check_steady(self) -> None:
        """Warn if the mesh is too coarse for a steady state that has been reached."""
        self._resolver.at_rest(self._state)

    def close(self) -> None:
        """Release PETSc's objects. Solutions stay usable."""
        self._attempts.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _begin(self, state: State) -> None:
        """Adopt the initial state, on another kind of mesh if its own is wrong from the start."""
        self._adopt(state)
        try:
            if not math.isfinite(self._baseline.energy):
                raise InputError(
                    "The energy of the initial data is not finite. Check its functions."
                )
            if finding := self._watch.at_start(state):
                state = self._policy.answer(finding, state, [], self._change_if_held)
        except Exception as error:
            self.close()
            if isinstance(error, CannotGoOn):
                raise InputError(f"{error}.") from None
            raise
        if state is not self._state:
            self.close()
            self._adopt(state)
        self._rows.append(self._baseline)

    def _adopt(self, state: State) -> None:
        """Build everything that depends on the mesh."""
        self._state, self._attempts = state, self._attempts_from(state)
        self._baseline = self._attempts.measure(state)
        self._watch = self._policy.watch(self._attempts.system, state)

    def _attempts_from(self, state: State) -> Attempts:
        system = system_for(self._scheme, self._equation, state, self._jit_options)
        return Attempts(system, self._options)

    def _find_step(self, until: float) -> tuple[State, Row, Finding | None]:
        start, remaining, system = self._state, until - self.t, self._attempts.system
        dt = self._control.propose(start.t, start.past, remaining, system.law.ratio_bound)
        rejections = failures = 0
        while True:
            t = until if dt >= remaining * (1 - SAME_STEP) else start.t + dt
            try:
                state, row = self._attempts.attempt(start, self._baseline, self._control, dt, t)
                if self._control.tolerance is None and (
                    fault := system.instability(start, state.x)
                ):
                    raise self._error(fault.rstrip("."))
                finding = self._watch.after_step(start, state, self._rows, failures)
                return state, row._replace(rejections=rejections), finding
            except StepFailure as failure:
                rejection, cause = (
                    Rejection(start.t, dt, rejections, len(start.steps)),
                    str(failure),
                )
                if isinstance(failure, TooInaccurate):
                    rejection = replace(rejection, excess=failure.excess, unstable=failure.unstable)
                else:
                    failures += 1
                    if system.advice and self._control.tolerance is None:
                        self._warn_once(cause, system.advice.format(cause))
            dt = self._control.retry(rejection)
            start, rejections = replace(start, linearisation=None), rejections + 1
            if dt < _LOST_IN_ROUND_OFF * start.t or rejections > _MOST_REJECTIONS:
                raise self._error(f"The step size collapsed to {dt:.2g}: {cause}", StepsCollapsed)

    def _answer(self, finding: Finding | None, state: State, rows: list[Row]) -> State:
        try:
            return (
                self._policy.answer(finding, state, rows, self._change_if_held)
                if finding
                else state
            )
        except CannotGoOn as reason:
            raise self._error(str(reason)) from None
        except RemeshFailure as failure:
            raise self._error(f"Remeshing failed at t = {state.t:.6g}: {failure}") from failure

    def _change_if_held(self, state: State) -> float:
        with closing(self._attempts_from(state)) as attempts:
            return attempts.change_within(state, state.t)

    def _error(self, message: str, kind: type[SolverError] = SolverError) -> SolverError:
        message = f"{message}. The last good solution is at t = {self.t:.9g}."
        return kind(message, Solution(self.flow, Status.FAILED))


class _OnceEach:
    """Warns of each topic once."""

    def __init__(self, comm: Any, given: Mapping[str, str]) -> None:
        self._comm, self.given = comm, dict(given)

    def __call__(self, topic: str, message: str) -> None:
        if topic not in self.given:
            self.given[topic] = message
            warn(self._comm, message)


def _with_budget(flow: Flow, remesh: bool, max_cells: int | None) -> tuple[Flow, Budget]:
    """Return a flow that remembers the size of the user's mesh, and what that allows."""
    state, body = flow.state, flow.body
    own_cells = state.resolution.own_cells or body.cell_budget
    if max_cells is not None:
        max_cells = checks.whole("max_cells", max_cells, 1, sys.maxsize)
    pieces = (state.home.degree if state.home else body.layout.degree) ** body.layout.dim
    state = replace(state, resolution=replace(state.resolution, own_cells=own_cells))
    budget = Budget(bool(remesh), max_cells, own_cells, pieces)
    return Flow(flow.equation, state, flow.rows, flow.start, flow.warnings), budget


def _after_a_change(row: Row, new: Row) -> Row:
    """Describe the new mesh, but keep the energies that the law speaks of."""
    return row._replace(
        mass=new.mass,
        cells=new.cells,
        remeshings=new.remeshings,
        held=new.held,
        remesh_energy_change=new.energy - row.energy,
    )


def checked_method(
    flow: Flow, scheme: Scheme | None, steps: StepControl | None
) -> tuple[Scheme, StepControl]:
    """Fill in the defaults, and refuse what does not go together."""
    if not isinstance(flow, Flow):
        raise InputError(f"flow must be a WassersteinFlow or an AllenCahnFlow, not {flow!r}.")
    scheme = default_scheme(flow.equation, flow.body) if scheme is None else scheme
    steps = ErrorControl() if steps is None else steps
    if not isinstance(scheme, Scheme):
        raise InputError(f"scheme must be a scheme, such as ImplicitBDF2(), not {scheme!r}.")
    if not isinstance(steps, StepControl):
        raise InputError(f"steps must be a step control, such as FixedSteps(0.01), not {steps!r}.")
    scheme.check(flow.equation, flow.body)
    return scheme, steps
