"""Running a flow to its end, and resuming a run."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

from mpi4py import MPI

from numpy.typing import ArrayLike

from lagfem.adaptivity.options import COARSE, Motion
from lagfem.base import checks
from lagfem.base.atomic import PathLike
from lagfem.base.errors import InputError
from lagfem.base.parallel import Comm
from lagfem.flows.flow import Flow
from lagfem.results.solution import Solution
from lagfem.run.folder import RunFolder
from lagfem.run.loop import Run
from lagfem.run.observers import Observer
from lagfem.run.schedule import Schedule
from lagfem.run.settings import Settings, checked_times
from lagfem.run.trials import check_request, solve_accurately
from lagfem.schemes.choices import Scheme
from lagfem.stepping.arguments import checked_method
from lagfem.stepping.observations import observed
from lagfem.time.control import SAME_TIME, StepControl
from lagfem.time.timetable import checked_breakpoints


def solve(
    flow: Flow,
    t_end: float,
    *,
    scheme: Scheme | None = None,
    steps: StepControl | None = None,
    observers: Iterable[Observer] = (),
    output_times: Iterable[float] | int | None = None,
    breakpoints: Iterable[float] | None = None,
    max_density: float | None = None,
    steady_tol: float | None = None,
    remesh: bool = True,
    motion: Motion = "auto",
    accuracy: float | None = None,
    max_cells: int | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    checkpoint_seconds: float = 60.0,
    recovered: bool | None = None,
    progress: bool | None = None,
    case: Mapping[str, Any] | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    jit_options: Mapping[str, Any] | None = None,
    record: Mapping[str, Any] | None = None,
    tracers: ArrayLike | None = None,
) -> Solution:
    """Run a flow from t = 0. Collective.

    Args:
        flow: What to solve.
        t_end: When to stop. With `math.inf`, the run goes on to the steady state.
        scheme: How to take a step. Each flow has a default.
        steps: How to choose its size. The default is `ErrorControl()`.
        observers: Functions of a `Solution`, called at t = 0 and after each step.
        output_times: Times to hit exactly, or a number of equal intervals. With `out`, the
            mesh is written at each.
        breakpoints: Times at which a function of `t` switches, or a short pulse begins. Steps end
            at each, and start afresh.
        max_density: End with "blow-up" once the density passes this.
        steady_tol: End with "steady" once the relative change per time falls below this, and the
            density is in balance.
        remesh: Whether the flow may get another mesh when it needs one.
        motion: "moving" for the paper's moving mesh, "held" for one that stands still, or "auto"
            to move wherever that is right and hold elsewhere.
        accuracy: The relative L¹ error wanted at the output times and at the end. Trial runs then
            find the cells and the steps, and `error_estimate` says what was reached.
        max_cells: The most cells to refine to. Without `accuracy`, the default is four times
            those of the flow's mesh.
        out: A folder for the history, the time series and the checkpoint.
        overwrite: Whether to replace an earlier run in that folder.
        checkpoint_seconds: The wall-clock time between checkpoints.
        recovered: Which density the files hold; see `Solution`.
        progress: Whether to report on stderr. The default reports on all but short runs.
        case: A description of the run, to be kept in `summary.json`.
        petsc_options: Options for SNES, without prefix or dash, that override the defaults.
        jit_options: Options for DOLFINx's form compiler.
        record: By name, functions whose integrals become columns of the history; see
            `Solution.integral`.
        tracers: The positions of particles that go with the material, of shape (n, dim).

    Raises:
        InputError: If an argument cannot be used.
        SolverError: If the run cannot go on correctly. It holds the last good solution.
    """
    is_scheme_named = scheme is not None
    scheme, steps = checked_method(flow, scheme, steps)
    t_end = checks.duration("t_end", t_end)
    checks.switch("overwrite", overwrite)
    times = checked_times("output_times", () if output_times is None else output_times, t_end)
    spaced = isinstance(output_times, Integral)
    settings = Settings(
        t_end=t_end,
        scheme=scheme,
        is_scheme_named=is_scheme_named,
        steps=steps,
        output_times=[] if spaced else times,
        output_interval=times[1] if spaced else None,
        max_density=max_density,
        steady_tol=steady_tol,
        remesh=remesh,
        motion=motion,
        max_cells=max_cells,
        accuracy=accuracy,
        breakpoints=checked_breakpoints(breakpoints),
        checkpoint_seconds=checkpoint_seconds,
        recovered=recovered,
        case=case,
        petsc_options=checks.options("petsc_options", petsc_options),
    )
    schedule = Schedule(settings, observers)
    flow = observed(flow, record, tracers)
    if accuracy is not None:
        check_request(flow, settings)
    with Run(flow, settings, jit_options, progress) as run:
        if out is not None:
            for stored in (flow.equation, scheme, steps):
                stored.check_storable()
            run.folder = run.enter_context(RunFolder(out, run.comm))
            run.folder.claim(overwrite)
        if accuracy is not None:
            return solve_accurately(flow, settings, schedule, run.folder, jit_options, progress)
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
            t_end = checks.duration("t_end", t_end)
            if math.isclose(t_end, start.state.t, rel_tol=SAME_TIME):
                t_end = start.state.t
        changes: dict[str, Any] = {"t_end": t_end, "steps": steps, "max_density": max_density}
        changes = {name: value for name, value in changes.items() if value is not None}
        if t_end == math.inf:
            changes["output_interval"] = None
        checked_method(start, settings.scheme, steps)[1].check_storable()
        options = {**settings.petsc_options, **checks.options("petsc_options", petsc_options)}
        if replace(settings, **changes) != settings:
            changes["error_estimate"] = None
        settings = replace(settings, petsc_options=options, **changes)
        if settings.error_estimate is None and start.warnings.get(COARSE) == "":
            del start.warnings[COARSE]
        if settings.t_end < start.state.t:
            raise InputError(f"The run is already at t = {start.state.t:g}, after t_end = {t_end}.")
        schedule = Schedule(settings, observers)
        with Run(start, settings, jit_options, progress) as run:
            run.folder = opened
            return run.to_end(schedule)
