"""The loop that accepts and rejects steps."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

from lagfem.base import checks
from lagfem.base.errors import InputError, SolverError, StepFailure, format_point
from lagfem.base.parallel import warn
from lagfem.body.boundaries import FREE
from lagfem.flows.base import Flow
from lagfem.flows.wasserstein import Wasserstein
from lagfem.geometry.overlap import OverlapTest
from lagfem.remeshing.remesh import RemeshFailure, remesh
from lagfem.remeshing.triggers import Triggers, has_settled_far
from lagfem.results.solution import Solution, Status
from lagfem.schemes.choices import Scheme, default_scheme
from lagfem.schemes.linear import REMEDY
from lagfem.stepping.attempt import Integrator, Options, TooInaccurate
from lagfem.stepping.stalls import is_stuck
from lagfem.time.control import SAME_STEP, ErrorControl, StepControl
from lagfem.time.history import History, Row
from lagfem.time.state import Continuation, State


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
        self._options = Options(dict(petsc_options or {}), dict(jit_options or {}))
        supported = isinstance(flow.equation, Wasserstein) and flow.body.layout.dim < 3
        self._remeshes = remesh and supported
        self._warned: set[str] = set()
        start = Continuation.of(flow)
        self._state, self._rows = start.state, list(start.rows)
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
        return self._integrator.newton.snes

    @property
    def solution(self) -> Solution:
        """The present solution."""
        return self._solution(Status.RUNNING)

    def step(self, until: float = math.inf) -> Solution:
        """Take one step, which ends at `until` or leaves room for a decent one.

        Raises:
            SolverError: If no step can be taken. The stepper stays at the last good one.
        """
        if until != math.inf:
            until = checks.above("until", until, self.t)
        if self._integrator.model.refresh():
            # Another energy is another flow, whose law and history start here.
            self._state = replace(
                self._state, maps=self._state.maps[:1], steps=(), linearisation=None
            )
            self._baseline = self._integrator.measure(self.t, self._state.x)
        if is_stuck(self._rows, until):
            raise self._error(
                f"The run is stuck at steps of about {self._state.past.dt:.2g}", StepsCollapsed
            )
        state, row, needs_new_mesh = self._find_step(until)

        law = self._integrator.equations.law
        if law.proven and not law.covers(self._state.step(row.dt)):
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
        self._integrator.newton.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _find_step(self, until: float) -> tuple[State, Row, bool]:
        start, remaining = self._state, until - self.t
        bound = self._integrator.equations.law.ratio_bound
        dt = self._control.propose(start.t, start.past, remaining, bound)
        rejections = 0
        while True:
            t = until if dt >= remaining * (1 - SAME_STEP) else start.t + dt
            try:
                state, row = self._integrator.attempt(start, self._baseline, self._control, dt, t)
                return (
                    state,
                    row._replace(rejections=rejections),
                    self._inspect(start, state, rejections > 0),
                )
            except TooInaccurate as failure:
                dt, cause = dt * failure.factor, str(failure)
            except StepFailure as failure:
                # The first step is a guess, which may be off by many decades.
                dt, cause = dt / (16 if not start.t and rejections > 8 else 2), str(failure)
                if self._integrator.equations.linear and self._control.tolerance is None:
                    self._warn_once(f"LinearBDF2 may be unstable: {cause}. {REMEDY}")
            start, rejections = replace(start, linearisation=None), rejections + 1
            if dt < 1e-14 * start.t or rejections > 60:
                raise self._error(f"The step size collapsed to {dt:.2g}: {cause}", StepsCollapsed)

    def _inspect(self, start: State, state: State, struggled: bool) -> bool:
        """Check what J > 0 does not, and tell whether the step calls for a new mesh."""
        equations = self._integrator.equations
        if self._control.tolerance is None and (message := equations.instability(start, state.x)):
            raise self._error(message.rstrip("."))
        if message := equations.model.lost_track(state.x, state.t):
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
        # Cells wear slowly while steps are short and go well.
        due = struggled or len(self._rows) % 3 == 0 or state.past.change * state.past.dt > 0.05
        if self._watch is None or not due:
            return False
        return self._watch.is_worn(state.x) or has_settled_far(state, equations.model)

    def _remeshed(self, state: State) -> State:
        try:
            body = remesh(self._equation, state.body, state.x)
        except RemeshFailure as failure:
            self._baseline = self._rows[-1]
            raise self._error(f"Remeshing failed at t = {state.t:.6g}: {failure}") from failure
        self.close()
        past = replace(state.past, error=0.0, growth=0.0)
        state = State(body, state.t, (body.origin,), past=past)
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
        self._integrator = Integrator(self._equation, body, self._scheme, self._options)
        self._baseline = self._integrator.measure(state.t, state.x)
        self._watch = Triggers(self._equation, body) if self._remeshes else None
        self._overlap = None
        if boundary_mesh.has_free:
            free = boundary_mesh.labels.kind == FREE
            self._overlap = OverlapTest(
                boundary_mesh.points(body.origin), boundary_mesh.facets, free
            )

    def _under_way(self) -> Continuation:
        return Continuation(self._equation, self._state, self._rows)

    def _solution(self, status: Status) -> Solution:
        return Solution(self._equation, self._state, History(self._rows), status)

    def _error(self, message: str, kind: type[SolverError] = SolverError) -> SolverError:
        message = f"{message}. The last good solution is at t = {self.t:.9g}."
        return kind(message, self._solution(Status.FAILED))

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
