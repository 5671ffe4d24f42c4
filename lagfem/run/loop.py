"""A stepper driven to the end, with its observers and files."""

import math
import time
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from lagfem.base import checks
from lagfem.base.errors import InputError, LagfemError, SolverError
from lagfem.base.parallel import largest, warn
from lagfem.fem import jit
from lagfem.flows.flow import Flow
from lagfem.results.solution import RESULTS, Solution, Status
from lagfem.run.folder import RunFolder
from lagfem.run.interrupts import Interrupts
from lagfem.run.observers import Audience, Observer
from lagfem.run.progress import Progress
from lagfem.run.schedule import Schedule
from lagfem.run.settings import Settings
from lagfem.stepping.stepper import Stepper, StepsCollapsed
from lagfem.time.endings import is_blowing_up
from lagfem.time.rest import Restlessness


class Run(ExitStack):
    """One call of `solve` or `resume`."""

    def __init__(
        self,
        start: Flow,
        settings: Settings,
        jit_options: Mapping[str, Any] | None,
        progress: bool | None,
        stage: str = "",
    ) -> None:
        super().__init__()
        checks.switch("progress", progress, optional=True)
        self._start = start
        self._settings = settings
        self._jit_options = checks.options("jit_options", jit_options)
        jit.check_options(self._jit_options)
        self.comm = start.body.layout.comm
        self.folder: RunFolder | None = None
        self._restlessness = Restlessness()
        shown = progress is not False and self.comm.rank == 0
        self._progress = Progress(
            settings.t_end, shown=shown, patience=0.0 if progress else 1.0, stage=stage
        )

    def to_end(self, schedule: Schedule) -> Solution:
        """Run until the end, a steady state, a blow-up or an interruption."""
        self._interrupts = self.enter_context(Interrupts())
        self._audience = self.enter_context(Audience(self.comm))
        stepper = self.enter_context(self._new_stepper(schedule.next_stop(0.0)))
        peak = stepper.solution.history.last.max_density
        limit = self._settings.max_density
        if not self._start.rows and limit is not None and peak > limit:
            raise InputError(f"max_density = {limit:g} is below the initial peak, {peak:g}.")
        # Only now, when all input has been accepted, may an earlier run be replaced.
        if self.folder:
            self.folder.begin(stepper.flow, self._settings)
        status = self._loop(stepper, schedule)
        if status is Status.BLOW_UP:
            stepper.check_blow_up()
        elif status is Status.STEADY:
            stepper.check_steady()
        solution = self._finish(stepper, status)
        if status is Status.INTERRUPTED:
            warn(self.comm, f"The run was interrupted at t = {stepper.t:.6g}.")
        return solution

    def _new_stepper(self, first_output: float) -> Stepper:
        try:
            return Stepper(
                self._start,
                t_end=self._settings.t_end,
                scheme=self._settings.scheme if self._settings.is_scheme_named else None,
                steps=self._settings.steps,
                remesh=self._settings.remesh,
                motion=self._settings.motion,
                max_cells=self._settings.max_cells,
                breakpoints=self._settings.breakpoints,
                petsc_options=self._settings.petsc_options,
                jit_options=self._jit_options,
                first_output=first_output,
            )
        except jit.CompileError as error:
            if self._is_interruption(error):
                raise LagfemError("The run was interrupted before it took a step.") from None
            raise

    def _loop(self, stepper: Stepper, schedule: Schedule) -> Status:
        """Record, observe and step by turns, and return why that ended."""
        saved = time.monotonic()
        is_new = not self._start.rows
        solution = stepper.solution
        while True:
            now = solution.flow
            if self.folder:
                self.folder.record(solution, with_frame=schedule.has_frame(stepper.t))
            if is_new:
                self._observe(stepper, schedule.observers_at(stepper.t), solution)
            self._progress.update(now.rows[-1], len(now.rows) - 1)
            if status := self._ending(stepper, now, schedule):
                return status
            overdue = time.monotonic() - saved >= self._settings.checkpoint_seconds
            stop, save = largest(self.comm, [self._interrupts.requested, overdue])
            if stop:
                return Status.INTERRUPTED
            if save and self.folder:
                self.folder.save(stepper.flow)
                saved = time.monotonic()
            result = self._step(stepper, schedule.next_stop(stepper.t))
            if isinstance(result, Status):
                return result
            is_new = True
            solution = result

    def _step(self, stepper: Stepper, until: float) -> Solution | Status:
        """Take a step, or return the status that its failure stands for."""
        try:
            return stepper.step(until)
        except LagfemError as error:
            if self._is_interruption(error):
                return Status.INTERRUPTED
            rows = stepper.flow.rows
            if isinstance(error, StepsCollapsed) and is_blowing_up(rows, stuck=True):
                return Status.BLOW_UP
            if isinstance(error, SolverError) and self._settings.t_end == math.inf:
                error.args = (f"The flow has reached no steady state. {error}",)
            self._fail(stepper, error, str(error))
            raise

    def _observe(self, stepper: Stepper, observers: list[Observer], solution: Solution) -> None:
        for observer in observers:
            try:
                if self._audience.show(solution, observer):
                    self._interrupts.requested = True
            except Exception as error:
                self._fail(stepper, error, f"An observer raised {type(error).__name__}: {error}")
                raise

    def _is_interruption(self, error: LagfemError) -> bool:
        # A terminal sends Ctrl-C to the C compiler too, which dies of it.
        compiling = isinstance(error, jit.CompileError)
        return compiling and bool(largest(self.comm, self._interrupts.requested))

    def _fail(self, stepper: Stepper, error: Exception, message: str) -> None:
        """Keep the last good state. All ranks must have met the error."""
        try:
            self._finish(stepper, Status.FAILED, message)
        except LagfemError as second:
            error.add_note(str(second))

    def _ending(self, stepper: Stepper, now: Flow, schedule: Schedule) -> Status | None:
        settings = self._settings
        if settings.max_density is None:
            if is_blowing_up(now.rows):
                return Status.BLOW_UP
        elif now.rows[-1].max_density > settings.max_density:
            return Status.BLOW_UP
        if stepper.t >= settings.t_end:
            return Status.FINISHED
        if settings.t_end == math.inf:
            return self._rest(
                stepper, now, is_last_stretch=schedule.next_stop(stepper.t) == math.inf
            )
        is_steady = settings.steady_tol and stepper.is_steady(settings.steady_tol)
        return Status.STEADY if is_steady else None

    def _rest(self, stepper: Stepper, now: Flow, *, is_last_stretch: bool) -> Status | None:
        """End a run with no end time, after its last output, once it is steady or never will be."""
        if not is_last_stretch:
            return None
        if stepper.has_come_to_rest(self._settings.steady_tol):
            return Status.STEADY
        if reason := self._restlessness.reason(now.rows, now.state.past.change):
            message = f"The flow has no steady state: {reason}. Give it a finite t_end."
            error = SolverError(message, Solution(stepper.flow, Status.FAILED))
            self._fail(stepper, error, message)
            raise error
        return None

    def _finish(self, stepper: Stepper, status: Status, message: str | None = None) -> Solution:
        estimate = self._settings.error_estimate if status in RESULTS else None
        solution = Solution(stepper.flow, status, estimate)
        now = stepper.flow
        self._progress.finish(now.rows[-1], len(now.rows) - 1, status)
        if self.folder:
            self.folder.finish(stepper.flow, solution, message)
        return solution
