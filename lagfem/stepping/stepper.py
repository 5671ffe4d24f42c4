"""The loop that accepts and rejects steps."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

from lagfem.base import checks
from lagfem.base.errors import InputError, SolverError, StepFailure, format_point
from lagfem.base.parallel import warn
from lagfem.body.boundaries import FREE
from lagfem.fem import jit
from lagfem.flows.allen_cahn import AllenCahn
from lagfem.flows.flow import Flow
from lagfem.flows.phases import Phases
from lagfem.flows.wasserstein import Wasserstein
from lagfem.geometry.overlap import OverlapTest
from lagfem.remeshing.remesh import RemeshFailure, remesh
from lagfem.remeshing.triggers import Triggers, has_settled_far
from lagfem.results.solution import Solution, Status
from lagfem.schemes.choices import Scheme, default_scheme
from lagfem.solvers import options
from lagfem.stepping.attempt import Attempts, TooInaccurate
from lagfem.time.control import SAME_STEP, ErrorControl, Rejection, StepControl
from lagfem.time.endings import is_stuck
from lagfem.time.history import Row
from lagfem.time.state import State

# Steps have collapsed when they are lost in the round-off of the time, or after so many cuts.
_LOST_IN_ROUND_OFF, _MOST_REJECTIONS = 1e-14, 60
# Cells wear slowly, so they are looked at every few steps, and after one that changes this much.
_WEAR_INTERVAL, _LARGE_CHANGE = 3, 0.05


class StepsCollapsed(SolverError):
    """No step is short enough."""


class Stepper:
    """Takes one accepted step at a time, for those who write their own loop.

    The arguments are those of `solve`. Use it in a `with` block, or call `close`.
    """

    def __init__(
        self,
        flow: Flow,
        *,
        scheme: Scheme | None = None,
        steps: StepControl | None = None,
        remesh: bool = True,
        petsc_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._scheme, self._control = checked_method(flow, scheme, steps)
        self._equation: Any = flow.equation
        self._comm = flow.body.layout.comm
        self._jit_options = checks.options("jit_options", jit_options)
        jit.check_options(self._jit_options)
        self._options = options.in_force(self._comm, checks.options("petsc_options", petsc_options))
        supported = isinstance(flow.equation, Wasserstein) and flow.body.layout.dim < 3
        self._remeshes = remesh and supported
        self._warned: set[str] = set()
        self._state, self._rows = flow.state, list(flow.rows)
        self._numbers = self._equation.to_data()
        self._baseline: Row
        self._adopt(self._state)
        if not self._rows:
            self._rows.append(self._baseline)
        elif self._state.steps:
            self._baseline = self._rows[-1]
        if not math.isfinite(self._baseline.energy):
            self.close()
            raise InputError("The energy of the initial data is not finite. Check its functions.")

    @property
    def t(self) -> float:
        """The time."""
        return self._state.t

    @property
    def snes(self) -> Any:
        """The PETSc solver. Remeshing replaces it."""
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
        return Flow(self._equation, self._state if is_same else self._state.restarted(), self._rows)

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
            self._baseline = self._attempts.measure(self.t, self._state.x)
        if is_stuck(self._rows, until):
            raise self._error(
                f"The run is stuck at steps of about {self._state.past.dt:.2g}", StepsCollapsed
            )
        state, row, needs_new_mesh = self._find_step(until)

        law = self._attempts.system.law
        if law.proven and self._state.steps and not law.covers(row.dt / self._state.steps[0]):
            self._warn_once(
                f"A step ratio exceeds {law.ratio_bound:.4g}, up to which the energy law is "
                "proven. The guarantee does not apply to such steps."
            )
        self._baseline = row
        if needs_new_mesh:
            state = self._remeshed(state)
            row = self._after_remeshing(row)
        self._state = state
        self._rows.append(row)
        return self.solution

    def close(self) -> None:
        """Release PETSc's objects. Solutions stay usable."""
        self._attempts.newton.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _find_step(self, until: float) -> tuple[State, Row, bool]:
        start, remaining = self._state, until - self.t
        bound = self._attempts.system.law.ratio_bound
        dt = self._control.propose(start.t, start.past, remaining, bound)
        rejections = 0
        while True:
            t = until if dt >= remaining * (1 - SAME_STEP) else start.t + dt
            try:
                state, row = self._attempts.attempt(start, self._baseline, self._control, dt, t)
                return (
                    state,
                    row._replace(rejections=rejections),
                    self._inspect(start, state, rejections > 0),
                )
            except StepFailure as failure:
                rejection = Rejection(start.t, dt, rejections, len(start.steps))
                cause, advice = str(failure), self._attempts.system.advice
                if isinstance(failure, TooInaccurate):
                    rejection = replace(rejection, excess=failure.excess, unstable=failure.unstable)
                elif advice and self._control.tolerance is None:
                    self._warn_once(advice.format(cause))
            dt = self._control.retry(rejection)
            start, rejections = replace(start, linearisation=None), rejections + 1
            if dt < _LOST_IN_ROUND_OFF * start.t or rejections > _MOST_REJECTIONS:
                raise self._error(f"The step size collapsed to {dt:.2g}: {cause}", StepsCollapsed)

    def _inspect(self, start: State, state: State, struggled: bool) -> bool:
        """Check what J > 0 does not, and tell whether the step calls for a new mesh."""
        system = self._attempts.system
        if self._control.tolerance is None and (message := system.instability(start, state.x)):
            raise self._error(message.rstrip("."))
        if self._phases and (message := self._phases.vanishing(state.x, state.t)):
            raise self._error(message)
        if self._overlap is not None:
            points = state.body.boundary_mesh.points(state.x)
            contacts = self._overlap.contacts(points)
            if self._watch is None and len(contacts):
                raise self._error(
                    f"The free boundary runs into itself near {format_point(contacts[0])} by "
                    f"t = {state.t:.6g}. Remeshing, for 1D and 2D Wasserstein flows, gets past this"
                )
            if self._watch is not None and self._watch.has_touched(start.x, points, contacts):
                return True
        due = struggled or len(self._rows) % _WEAR_INTERVAL == 0
        due |= state.past.change * state.past.dt > _LARGE_CHANGE
        if self._watch is None or not due:
            return False
        return self._watch.is_worn(state.x) or has_settled_far(state, system)

    def _remeshed(self, state: State) -> State:
        try:
            body = remesh(self._equation, state.body, state.x)
        except RemeshFailure as failure:
            self._baseline = self._rows[-1]
            raise self._error(f"Remeshing failed at t = {state.t:.6g}: {failure}") from failure
        self.close()
        past = replace(state.past, error=0.0, growth=0.0)
        state = replace(State.at_origin(body, state.t), past=past)
        self._adopt(state)
        return state

    def _after_remeshing(self, row: Row) -> Row:
        """Describe the new mesh, but keep the energies that the law speaks of."""
        new = self._baseline
        return row._replace(
            mass=new.mass,
            cells=new.cells,
            remeshings=new.remeshings,
            remesh_energy_change=new.energy - row.energy,
        )

    def _adopt(self, state: State) -> None:
        """Build everything that depends on the mesh."""
        body, boundary_mesh = state.body, state.body.boundary_mesh
        system = self._scheme.system(self._equation, body, self._jit_options)
        self._attempts = Attempts(system, self._options)
        self._baseline = self._attempts.measure(state.t, state.x)
        self._watch = Triggers(self._equation, body) if self._remeshes else None
        self._overlap = self._phases = None
        if isinstance(equation := self._equation, AllenCahn):
            self._phases = Phases(body, equation.epsilon, equation.mobility, equation.well)
        if boundary_mesh.has_free:
            free = boundary_mesh.labels.kind == FREE
            self._overlap = OverlapTest(
                boundary_mesh.points(body.origin), boundary_mesh.facets, free
            )

    def _error(self, message: str, kind: type[SolverError] = SolverError) -> SolverError:
        message = f"{message}. The last good solution is at t = {self.t:.9g}."
        return kind(message, Solution(self.flow, Status.FAILED))

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(self._comm, message)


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
