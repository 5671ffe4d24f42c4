"""Finding an accuracy for a smooth flow, by trial runs whose degree rises before their cells."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from lagfem.adaptivity.degrees import may_try
from lagfem.flows.flow import Flow
from lagfem.remeshing.budget import HIGHEST_DEGREE
from lagfem.remeshing.refining import all_cells, refined_start
from lagfem.results.solution import RESULTS, Status
from lagfem.run.accuracy import (
    AIM,
    DEFAULT_MAX_CELLS,
    FEWEST_CELLS,
    GRADING_ROOM,
    PARTS,
    Runner,
    Trial,
    distance,
    evenly_cut,
    steps_for,
)
from lagfem.run.settings import Settings
from lagfem.time.state import Resolution

# A request below this starts from degree 3, in one and two dimensions.
_NEEDS_DEGREE_3 = 5e-3
# From one trial to the next, the nodes along an edge grow by a factor between these.
_LEAST_STEP = 1.3
_GREATEST_STEP = 2.5
# It has at least so many times the nodes that the last trial had in the end.
_FINER = 1.1
# Each trial's steps and grading are for this share of the error of the last one's.
_TIGHTER = 1 / 4
# Whatever two trials estimate of themselves, the second is taken to keep these shares of the error.
_KEPT_SHARES = (0.1, 0.7)
# The first trial is graded for this many times the request, but for no more than the next error.
_FIRST_TOLERANCE = 12.0
_LOOSEST_TOLERANCE = 0.05
# A flow that has to change its mesh in these ways is not smooth.
_ROUGH_ACTIONS = ("lower", "remesh", "move")


class _Rung(NamedTuple):
    """A degree, and the parts into which each edge of the user's mesh is cut."""

    degree: int
    parts: int

    @property
    def nodes(self) -> int:
        """The nodes along each such edge."""
        return self.degree * self.parts


def search_by_degree(flow: Flow, settings: Settings, run: Runner) -> tuple[Trial, float] | None:
    """Do what `search` does, or return None as soon as the flow proves not to be smooth."""
    accuracy = settings.accuracy
    assert accuracy is not None
    rungs = list(_rungs(flow, settings))
    if not (settings.remesh and len(rungs) > 1 and may_try(flow, settings.motion, rungs[0].degree)):
        return None
    rung = rungs[0]
    trials: list[Trial] = []
    gaps: list[float] = []
    while True:
        finer, its_settings = _prepared(flow, settings, rung, len(trials))
        trial = Trial(finer, its_settings, rung.parts, run(finer, its_settings))
        if trial.status is Status.INTERRUPTED:
            return trial, math.inf
        is_rough = any(event.action in _ROUGH_ACTIONS for event in trial.solutions[-1].events)
        if is_rough or trial.status not in RESULTS or trial.status is Status.BLOW_UP:
            return None
        error = trial.own_estimate
        if trials:
            gaps.append(distance(trials[-1], trial))
            error = max(_error(trials[-1], trial, gaps), trial.least_error)
            trial = replace(trial, is_confirmed=_converge(gaps, accuracy))
        trials.append(trial)
        # A trial may have cut its own cells, and the next must be finer than it has become.
        reached = rung.degree * (trial.cells / flow.body.cell_budget) ** (1 / flow.body.layout.dim)
        least = max(_LEAST_STEP * rung.nodes, _FINER * reached)
        possible = [each for each in rungs if each.nodes >= least]
        if not possible or (trial.is_confirmed and error <= accuracy):
            return trial, error
        step = min((error / (AIM * accuracy)) ** (1 / (rung.degree + 1)), _GREATEST_STEP)
        if rung.parts == 1 == possible[0].parts:
            # One more degree gains far more than its nodes would at the same degree.
            step = _LEAST_STEP
        rung = next((each for each in possible if each.nodes >= step * rung.nodes), possible[-1])


def _rungs(flow: Flow, settings: Settings) -> Iterator[_Rung]:
    """Yield the trials that are neither too coarse to be trusted, nor beyond `max_cells`."""
    assert settings.accuracy is not None
    layout, cells = flow.body.layout, flow.body.cell_budget
    dim = layout.dim
    most = settings.max_cells or DEFAULT_MAX_CELLS[dim]
    highest = max(HIGHEST_DEGREE[dim], layout.degree)
    lowest = max(layout.degree, 3 if settings.accuracy < _NEEDS_DEGREE_3 and dim < 3 else 2)
    rungs = [_Rung(degree, 1) for degree in range(lowest, highest)]
    rungs += [_Rung(highest, parts) for parts in PARTS]
    if highest > layout.degree:
        rungs.append(_Rung(highest - 1, 2))
    for rung in sorted(rungs, key=lambda each: each.nodes):
        if FEWEST_CELLS[dim] <= cells * rung.nodes**dim <= most:
            yield rung


def _prepared(flow: Flow, settings: Settings, rung: _Rung, number: int) -> tuple[Flow, Settings]:
    """Return the flow and the settings of the trial with some number, counted from 0."""
    assert settings.accuracy is not None
    dim = flow.body.layout.dim
    if rung.degree > flow.body.layout.degree:
        flow = refined_start(flow, all_cells(1), rung.degree)
    flow = evenly_cut(flow, rung.parts)
    tighter = _TIGHTER**number
    tolerance = min(_FIRST_TOLERANCE * settings.accuracy, _LOOSEST_TOLERANCE) * tighter
    known = Resolution(max(tolerance, settings.accuracy / 2), is_rough=True)
    most = (settings.max_cells or DEFAULT_MAX_CELLS[dim]) // rung.degree**dim
    cells = min(GRADING_ROOM * flow.body.cell_budget, most)
    # The second trial may be the result, and so has steps at least as short as the user's.
    steps = steps_for(settings, tighter / _TIGHTER, looser=1.0)
    state = replace(flow.state, resolution=known)
    return Flow(flow.equation, state, start=flow.start), replace(
        settings, steps=steps, max_cells=cells
    )


def _error(coarse: Trial, fine: Trial, gaps: list[float]) -> float:
    """Return the error of the finer of two trials, given the distances of all trials so far.

    The part of their distance that the coarser one blames on its cells falls as their estimates do.
    The rest is taken to come from the steps.
    """
    least, most = _KEPT_SHARES
    kept = fine.own_estimate / coarse.own_estimate if coarse.own_estimate else most
    for before, after in pairwise(gaps[-2:]):
        kept = max(kept, after / before if before else 0.0)
    kept = min(max(kept, least), most)
    of_cells = min(gaps[-1], coarse.own_estimate)
    kept_of_the_rest = max(kept, _TIGHTER)
    of_steps = gaps[-1] - of_cells
    return of_cells * kept / (1 - kept) + of_steps * kept_of_the_rest / (1 - kept_of_the_rest)


def _converge(gaps: list[float], accuracy: float) -> bool:
    """Tell whether the distances fall, or are already far below the request."""
    return math.isfinite(gaps[-1]) and (len(gaps) == 1 or gaps[-1] < max(gaps[-2], accuracy))
