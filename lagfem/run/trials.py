"""A run with `accuracy`: silent trials, and then the one that the user sees."""

import itertools
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lagfem.adaptivity.options import COARSE
from lagfem.base.errors import InputError, LagfemError, LagfemWarning, SolverError
from lagfem.base.parallel import warn
from lagfem.flows.flow import Flow
from lagfem.results.solution import RESULTS, Solution, Status
from lagfem.run.accuracy import Trial, search
from lagfem.run.by_degree import search_by_degree
from lagfem.run.folder import RunFolder
from lagfem.run.loop import Run
from lagfem.run.observers import Recorder
from lagfem.run.schedule import Schedule
from lagfem.run.settings import Settings
from lagfem.time.control import ErrorControl
from lagfem.time.events import events_unlogged, log_events

# Trials are compared at no more than so many of the output times.
_MOST_COMPARED = 12


def check_request(flow: Flow, settings: Settings) -> None:
    """Refuse what does not go with `accuracy`."""
    if not isinstance(settings.steps, ErrorControl):
        name = type(settings.steps).__name__
        raise InputError(f"accuracy chooses the steps itself, so it cannot be used with {name}.")
    if flow.start is None:
        raise InputError("accuracy needs a flow that has not yet taken a step.")


def solve_accurately(
    flow: Flow,
    settings: Settings,
    schedule: Schedule,
    folder: RunFolder | None,
    jit_options: Mapping[str, Any] | None,
    progress: bool | None,
) -> Solution:
    """Return the solution of the first trial that is accurate enough. Collective."""
    comm = flow.body.layout.comm
    stops = schedule.stops
    compared = [
        stops[i] for i in np.unique(np.linspace(0, len(stops) - 1, _MOST_COMPARED).astype(int))
    ]

    numbers = itertools.count(1)

    def run_trial(finer: Flow, its_settings: Settings) -> list[Solution]:
        seen = Recorder([t for t in compared if t < settings.t_end])
        # The same stops as in the final run give the same steps.
        its_schedule = Schedule(
            replace(its_settings, output_times=stops, output_interval=None), [seen]
        )
        with (
            warnings.catch_warnings(),
            events_unlogged(),
            Run(finer, its_settings, jit_options, progress, f"trial {next(numbers)} ") as run,
        ):
            warnings.simplefilter("ignore", LagfemWarning)
            try:
                last = run.to_end(its_schedule)
            except SolverError as error:
                if error.solution is None:
                    raise
                last = error.solution
        return [*seen.solutions, last]

    best, error = search_by_degree(flow, settings, run_trial) or search(flow, settings, run_trial)
    last = best.solutions[-1]
    if last.status is Status.INTERRUPTED:
        if folder:
            raise LagfemError("The run was interrupted in a trial, before it wrote anything.")
        warn(comm, f"The run was interrupted at t = {last.t:.6g} of a trial.")
        return last

    estimate = error if best.is_confirmed else None
    # The trials have measured the error, which outranks what the final run would guess.
    given = {COARSE: _shortfall(best, settings, error) if last.status in RESULTS else ""}
    if given[COARSE]:
        warn(comm, given[COARSE])
    if last.status in RESULTS and not (folder or schedule.has_observers):
        log_events(comm, last.events)
        for topic, message in last.flow.warnings.items():
            if topic != COARSE:
                warn(comm, message)
        return Solution(
            replace(last.flow, warnings=last.flow.warnings | given), last.status, estimate
        )
    final = replace(best.flow, warnings=given)
    its_settings = replace(best.settings, error_estimate=estimate)
    with Run(final, its_settings, jit_options, progress, "final ") as run:
        run.folder = folder
        return run.to_end(schedule)


def _shortfall(best: Trial, settings: Settings, error: float) -> str:
    """Return the warning for an accuracy that was not reached, or else nothing."""
    assert settings.accuracy is not None
    if best.is_confirmed and error <= settings.accuracy:
        return ""
    found = (
        f"the estimated error is {error:.2g}"
        if best.is_confirmed
        else "no second mesh could confirm the result, whose error is unknown"
    )
    return (
        f"The accuracy {settings.accuracy:g} was not reached within max_cells: on {best.cells} "
        f"cells, {found}. Raise max_cells, or ask for less."
    )
