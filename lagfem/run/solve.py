"""Running a flow to its end, and resuming a run."""

import math
import time
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from numbers import Integral
from typing import Any

from mpi4py import MPI

from lagfem.base import checks
from lagfem.base.atomic import PathLike
from lagfem.base.errors import InputError, LagfemError
from lagfem.base.parallel import Comm, largest, warn
from lagfem.fem import jit
from lagfem.flows.base import Flow
from lagfem.results.solution import Solution, Status
from lagfem.run.folder import RunFolder
from lagfem.run.interrupts import Interrupts
from lagfem.run.observers import Audience, Observer
from lagfem.run.progress import Progress
from lagfem.run.schedule import SAME_TIME, Schedule
from lagfem.run.settings import Settings, check_switch, checked_options, checked_times
from lagfem.schemes.choices import Scheme
from lagfem.stepping.stalls import is_blowing_up
from lagfem.stepping.stepper import Stepper, StepsCollapsed, checked_method
from lagfem.time.control import StepControl
from lagfem.time.state import Continuation


def solve(
    flow: Flow,
    t_end: float,
    *,
    scheme: Scheme | None = None,
    steps: StepControl | None = None,
    observers: Iterable[Observer] = (),
    output_times: Iterable[float] | int | None = None,
    max_density: float | None = None,
    steady_tol: float | None = None,
    remesh: bool = True,
    out: PathLike | None = None,
    overwrite: bool = False,
    checkpoint_seconds: float = 60.0,
    recovered: bool | None = None,
    progress: bool | None = None,
    case: Mapping[str, Any] | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    jit_options: Mapping[str, Any] | None = None,
) -> Solution:
    """Run a flow from t = 0. Collective.

    Args:
        flow: What to solve.
        t_end: When to stop.
        scheme: How to take a step. Each flow has a default.
        steps: How to choose its size. The default is `ErrorControl()`.
        observers: Functions of a `Solution`, called at t = 0 and after each step.
        output_times: Times to hit exactly, or a number of equal intervals. With `out`, the
            mesh is written at each.
        max_density: End with "blow-up" once the density passes this.
        steady_tol: End with "steady" once the relative change per time falls below this.
        remesh: Whether a 1D or 2D Wasserstein flow may get a new mesh when it needs one.
        out: A folder for the history, the time series and the checkpoint.
        overwrite: Whether to replace an earlier run in that folder.
        checkpoint_seconds: The wall-clock time between checkpoints.
        recovered: Which density the files hold; see `Solution`.
        progress: Whether to report on stderr. The default reports on all but short runs.
        case: A description of the run, to be kept in `summary.json`.
        petsc_options: Options for SNES, without prefix or dash, that override the defaults.
        jit_options: Options for DOLFINx's form compiler.

    Raises:
        InputError: If an argument cannot be used.
        SolverError: If the run cannot go on correctly. It holds the last good solution.
    """
    scheme, steps = checked_method(flow, scheme, steps)
    t_end = checks.positive("t_end", t_end)
    check_switch("overwrite", overwrite)
    times = checked_times("output_times", () if output_times is None else output_times, t_end)
    spaced = isinstance(output_times, Integral)
    settings = Settings(
        t_end=t_end,
        scheme=scheme,
        steps=steps,
        output_times=[] if spaced else times,
        output_interval=times[1] if spaced else None,
        max_density=max_density,
        steady_tol=steady_tol,
        remesh=remesh,
        checkpoint_seconds=checkpoint_seconds,
        recovered=recovered,
        case=case,
        petsc_options=checked_options("petsc_options", petsc_options),
    )
    schedule = Schedule(settings, observers)
    with _Run(Continuation.of(flow), settings, jit_options, progress) as run:
        if out is not None:
            run.folder = run.enter_context(RunFolder(out, run.comm))
            run.folder.claim(overwrite)
        return run.to_end(schedule)


def resume(
    folder: PathLike,
    t_end: float | None = None,
    *,
    steps: StepControl | None = None,
    observers: Iterable[Observer] = (),
    max_density: float | None = None,
    progress: bool | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    jit_options: Mapping[str, Any] | None = None,
    comm: Comm = MPI.COMM_WORLD,
) -> Solution:
    """Go on from the checkpoint in a run's folder, on any number of ranks. Collective.

    The checkpoint holds the flow and the arguments of `solve`; those given here replace them.
    PETSc options are added to the stored ones. A run that has reached its end takes no step.
    """
    with RunFolder(folder, comm) as opened:
        start, settings = opened.load()
        if t_end is not None:
            t_end = checks.positive("t_end", t_end)
            if math.isclose(t_end, start.state.t, rel_tol=SAME_TIME):
                t_end = start.state.t
        changes: dict[str, Any] = {"t_end": t_end, "steps": steps, "max_density": max_density}
        changes = {name: value for name, value in changes.items() if value is not None}
        checked_method(start, settings.scheme, steps)
        options = {**settings.petsc_options, **checked_options("petsc_options", petsc_options)}
        settings = replace(settings, petsc_options=options, **changes)
        if settings.t_end < start.state.t:
            raise InputError(f"The run is already at t = {start.state.t:g}, after t_end = {t_end}.")
        schedule = Schedule(settings, observers)
        with _Run(start, settings, jit_options, progress) as run:
            run.folder = opened
            return run.to_end(schedule)


class _Run(ExitStack):
    """A stepper driven to the end, with its observers and files."""

    def __init__(
        self,
        start: Continuation,
        settings: Settings,
        jit_options: Mapping[str, Any] | None,
        progress: bool | None,
    ) -> None:
        super().__init__()
        check_switch("progress", progress, optional=True)
        self._start, self._settings = start, settings
        self._jit_options = checked_options("jit_options", jit_options)
        jit.check_options(self._jit_options)
        self.comm = start.body.layout.comm
        self.folder: RunFolder | None = None
        shown = progress is not False and self.comm.rank == 0
        self._progress = Progress(settings.t_end, shown=shown, patience=0.0 if progress else 1.0)

    def to_end(self, schedule: Schedule) -> Solution:
        self._interrupts = self.enter_context(Interrupts())
        self._audience = self.enter_context(Audience(self.comm))
        stepper = self.enter_context(self._new_stepper())
        self._stepped_with = self._start.equation.to_data()
        peak, limit = stepper.solution.history.last.max_density, self._settings.max_density
        if not self._start.rows and limit is not None and peak > limit:
            raise InputError(f"max_density = {limit:g} is below the initial peak, {peak:g}.")
        # Only now, when all input has been accepted, may an earlier run be replaced.
        if self.folder:
            self.folder.begin(stepper._under_way(), self._settings)
        status = self._loop(stepper, schedule)
        solution = self._finish(stepper, status)
        if status is Status.INTERRUPTED:
            warn(self.comm, f"The run was interrupted at t = {stepper.t:.6g}.")
        return solution

    def _new_stepper(self) -> Stepper:
        try:
            return Stepper(
                self._start,
                scheme=self._settings.scheme,
                steps=self._settings.steps,
                remesh=self._settings.remesh,
                petsc_options=self._settings.petsc_options,
                jit_options=self._jit_options,
            )
        except jit.CompileError as error:
            if self._is_interruption(error):
                raise LagfemError("The run was interrupted before it took a step.") from None
            raise

    def _loop(self, stepper: Stepper, schedule: Schedule) -> Status:
        saved, is_new = time.monotonic(), not self._start.rows
        while True:
            now, solution = stepper._under_way(), stepper.solution
            if self.folder:
                self.folder.record(solution, with_frame=schedule.has_frame(stepper.t))
            if is_new:
                self._observe(stepper, schedule.observers_at(stepper.t), solution)
            self._progress.update(now.rows[-1], len(now.rows) - 1)
            if status := self._ending(now):
                return status
            overdue = time.monotonic() - saved >= self._settings.checkpoint_seconds
            stop, save = largest(self.comm, [self._interrupts.requested, overdue])
            if stop:
                return Status.INTERRUPTED
            if save and self.folder:
                self.folder.save(self._resumable(now))
                saved = time.monotonic()
            if status := self._step(stepper, schedule.next_stop(stepper.t)):
                return status
            is_new = True

    def _step(self, stepper: Stepper, until: float) -> Status | None:
        """Take a step, or return the result that its failure stands for."""
        self._stepped_with = self._start.equation.to_data()
        try:
            stepper.step(until)
        except LagfemError as error:
            if self._is_interruption(error):
                return Status.INTERRUPTED
            rows = stepper._under_way().rows
            if isinstance(error, StepsCollapsed) and is_blowing_up(rows, stuck=True):
                return Status.BLOW_UP
            self._fail(stepper, error, str(error))
            raise
        return None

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

    def _resumable(self, now: Continuation) -> Continuation:
        """Drop the BDF2 history if a Constant has changed, as the next step would."""
        if now.equation.to_data() == self._stepped_with:
            return now
        state = replace(now.state, maps=now.state.maps[:1], steps=(), linearisation=None)
        return Continuation(now.equation, state, now.rows)

    def _fail(self, stepper: Stepper, error: Exception, message: str) -> None:
        """Keep the last good state. All ranks must have met the error."""
        try:
            self._finish(stepper, Status.FAILED, message)
        except LagfemError as second:
            error.add_note(str(second))

    def _ending(self, now: Continuation) -> Status | None:
        settings, state = self._settings, now.state
        if settings.max_density is None:
            if is_blowing_up(now.rows):
                return Status.BLOW_UP
        elif now.rows[-1].max_density > settings.max_density:
            return Status.BLOW_UP
        if state.t >= settings.t_end:
            return Status.FINISHED
        at_rest = settings.steady_tol and state.past.change < settings.steady_tol
        return (
            Status.STEADY if at_rest and len(state.maps) == 3 and state.past.growth <= 0 else None
        )

    def _finish(self, stepper: Stepper, status: Status, message: str | None = None) -> Solution:
        solution, now = stepper._solution(status), stepper._under_way()
        self._progress.finish(now.rows[-1], len(now.rows) - 1, status)
        if self.folder:
            self.folder.finish(self._resumable(now), solution, message)
        return solution
