"""Finding the mesh and the steps that give an accuracy, by trial runs that grow finer."""

import math
from bisect import insort
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from lagfem.base.parallel import sum_of
from lagfem.flows.flow import Flow
from lagfem.remeshing.refining import all_cells, refined_start
from lagfem.results.comparison import relative_distance
from lagfem.results.solution import Solution, Status
from lagfem.run.settings import Settings
from lagfem.time.control import LEAST_RTOL, ErrorControl
from lagfem.time.state import Resolution

DEFAULT_MAX_CELLS = {1: 100_000, 2: 500_000, 3: 500_000}
"""By dimension, where the trials stop unless the user names a limit."""

# On fewer cells than this, two runs can agree and both be wrong.
FEWEST_CELLS = {1: 24, 2: 150, 3: 700}
# Edges are cut into so many parts. Each is a product of twos and threes, by which a boundary can
# be brought to its true shape in small moves.
PARTS = sorted(2**a * 3**b for a in range(18) for b in range(3))
# A trial is finer than the last by at least the first factor, or their distance would be noise,
# and at most the second, beyond which the error cannot be foretold.
_LEAST_STEP = 1.45
_GREATEST_STEP = 4.0
# The order of the error in the size of the cells: until it has been seen, and its range then.
_UNSEEN_ORDER = 1.6
_ORDERS = np.linspace(0.5, 2.2, 18)
# Two trials show that they converge if the finer one's own estimate is no more than this many
# times the request. Otherwise a third must be nearer to the second than that was to the first.
_PLAUSIBLE = 3.0
# Distances below this share of the request are the noise of the steps, and need not fall.
_NOISE = 0.3
# The next trial aims at this share of the request.
AIM = 0.7
# The first trial is graded for this many times the request, so that the second may meet it.
_FIRST_TOLERANCE = 3.0
_LOOSEST_TOLERANCE = 0.05
# Steps are never made finer than for this share of the request.
_LEAST_TIME_SHARE = 1 / 10
# Cells are graded within this many times those of the evenly cut mesh.
GRADING_ROOM = 3


@dataclass(frozen=True)
class Trial:
    """A run, and its solutions at the output times and at its end.

    It `is_confirmed` if its error comes from trials that converge.
    """

    flow: Flow
    settings: Settings
    parts: int
    solutions: list[Solution]
    is_confirmed: bool = False

    @property
    def status(self) -> Status:
        """How it ended."""
        return self.solutions[-1].status

    @property
    def least_error(self) -> float:
        """The error that it has even if other trials agree with it, as they may share a fault."""
        shown = self.solutions[:-1] if self.status is Status.BLOW_UP else self.solutions
        return max((each.flow.state.resolution.least_error for each in shown), default=0.0)

    @property
    def own_estimate(self) -> float:
        """The error at its end, as it estimates that by itself."""
        return self.solutions[-1].flow.state.resolution.error

    @property
    def cells(self) -> int:
        """The most cells that it had."""
        return int(self.solutions[-1].history["cells"].max())


type Runner = Callable[[Flow, Settings], list[Solution]]
"""Runs a trial in silence, and returns what `Trial.solutions` holds."""


def search(flow: Flow, settings: Settings, run: Runner) -> tuple[Trial, float]:
    """Return the first trial that is accurate enough, or else the last, and its error.

    That error means nothing unless the trial `is_confirmed`.
    """
    assert settings.accuracy is not None
    layout, cells = flow.body.layout, flow.body.cell_budget
    dim = layout.dim
    most = settings.max_cells or DEFAULT_MAX_CELLS[layout.dim]
    allowed = [n for n in PARTS if n == 1 or cells * n**dim <= most]
    enough = [n for n in allowed if cells * n**dim * layout.degree >= FEWEST_CELLS[dim]]
    # The first trial leaves room for a second, without which nothing would be known.
    first = parts = min(*enough[:1], *allowed[-3:], allowed[-1])
    trials: list[Trial] = []
    # By the parts of two trials, their distance.
    gaps: dict[tuple[int, int], float] = {}
    while True:
        # The first trial, and one between two others, must stay coarser than the next.
        may_use_all = bool(trials) and parts > trials[-1].parts
        limit = most if may_use_all else max(most // 2**dim, 1)
        finer, its_settings = _refined(flow, settings, parts, parts / first, limit)
        trial = Trial(finer, its_settings, parts, run(finer, its_settings))
        if trial.status is Status.INTERRUPTED:
            return trial, math.inf
        insort(trials, trial, key=lambda each: each.parts)
        last = trials[-1]
        error = math.inf
        step = _LEAST_STEP
        if len(trials) > 1:
            before = trials[-2]
            error, order = _extrapolated(trials[-3:], gaps, most)
            error = max(error, last.least_error)
            converges = math.isfinite(error) and _converge(trials[-3:], gaps, settings.accuracy)
            last = replace(last, is_confirmed=converges)
            if last.status is before.status is Status.FAILED:
                return last, error
            if converges and error <= settings.accuracy:
                # After a long stride, the order comes from trials far coarser than the result,
                # and the error hangs on it. A cheap trial between shows it where it matters.
                between = [n for n in allowed if _LEAST_STEP * before.parts <= n <= last.parts / 2]
                if not between:
                    return last, error
                parts = between[-1]
                continue
            step = (error / (AIM * settings.accuracy)) ** (1 / order)
            # The first distance often overstates the error, so a cheaper trial comes between.
            step = min(max(step / (1 if len(trials) > 2 else 2), _LEAST_STEP), _GREATEST_STEP)
        possible = [n for n in allowed if n >= _LEAST_STEP * last.parts]
        if not possible or last.cells * _LEAST_STEP**dim > most:
            return last, error
        parts = next((n for n in possible if n >= step * last.parts), possible[-1])


def _extrapolated(
    trials: list[Trial], known: dict[tuple[int, int], float], most: int
) -> tuple[float, float]:
    """Return the error of the finest of two or three trials, and the order that it rests on."""
    sizes = [1.0]
    gaps = []
    for coarse, fine in pairwise(trials):
        pair = coarse.parts, fine.parts
        if pair not in known:
            known[pair] = distance(coarse, fine)
        gaps.append(known[pair])
        sizes.append(sizes[-1] / _finer_by(coarse, fine, most))
    order = _order(sizes, gaps)
    return gaps[-1] / ((sizes[-2] / sizes[-1]) ** order - 1), order


def _converge(trials: list[Trial], known: dict[tuple[int, int], float], accuracy: float) -> bool:
    """Tell whether two or three trials give evidence that they approach a limit."""
    gaps = [known[coarse.parts, fine.parts] for coarse, fine in pairwise(trials)]
    if len(trials) == 2:
        return trials[-1].own_estimate <= _PLAUSIBLE * max(accuracy, gaps[0])
    first, second = (1 - coarse.parts / fine.parts for coarse, fine in pairwise(trials))
    # A longer stride may make a larger distance.
    return gaps[1] / second < gaps[0] / first or gaps[1] < _NOISE * accuracy


def _finer_by(coarse: Trial, fine: Trial, most: int) -> float:
    """Return how many times smaller the cells are, which is less if they met their limit."""
    ratio = fine.parts / coarse.parts
    dim = fine.flow.body.layout.dim
    return min(ratio, (most / coarse.cells) ** (1 / dim))


def _refined(
    flow: Flow, settings: Settings, parts: int, fineness: float, most: int
) -> tuple[Flow, Settings]:
    """Return the flow on a finer mesh, with tolerances that are tighter by the same order."""
    flow = evenly_cut(flow, parts)
    assert settings.accuracy is not None
    tolerance = min(_LOOSEST_TOLERANCE, _FIRST_TOLERANCE * settings.accuracy) / fineness**2
    state = replace(flow.state, resolution=Resolution(tolerance, is_rough=True))
    layout = flow.body.layout
    cells = sum_of(layout.comm, layout.cells) * layout.degree**layout.dim
    steps = steps_for(settings, 1 / fineness**2)
    settings = replace(settings, steps=steps, max_cells=int(min(GRADING_ROOM * cells, most)))
    return Flow(flow.equation, state, start=flow.start), settings


def evenly_cut(flow: Flow, parts: int) -> Flow:
    """Return a flow at t = 0 with each edge cut into one of `PARTS`."""
    for factor in (3, 2):
        while parts % factor == 0:
            flow = refined_start(flow, all_cells(factor))
            parts = parts // factor
    return flow


def steps_for(settings: Settings, share: float, looser: float = 4.0) -> ErrorControl:
    """Return the step control for a share of the accuracy, or of `looser` times the user's rtol."""
    assert settings.accuracy is not None and isinstance(settings.steps, ErrorControl)
    rtol = min(looser * settings.steps.rtol, settings.accuracy) * share
    least = max(min(_LEAST_TIME_SHARE * settings.accuracy, settings.steps.rtol), LEAST_RTOL)
    return replace(settings.steps, rtol=max(rtol, least))


def distance(coarse: Trial, fine: Trial) -> float:
    """Return the greatest distance at any output time. At a blow-up, it is that of the times."""
    ends = coarse.solutions[-1], fine.solutions[-1]
    if any(end.status is Status.FAILED for end in ends):
        return math.inf
    if any(end.status is Status.BLOW_UP for end in ends):
        at_end = abs(ends[0].t / ends[1].t - 1)
    else:
        at_end = relative_distance(*ends)
    earlier = zip(coarse.solutions[:-1], fine.solutions[:-1], strict=False)
    return max(at_end, 0.0, *(relative_distance(*pair) for pair in earlier))


def _order(sizes: list[float], gaps: list[float]) -> float:
    """Return the order that best explains the distances between the last three trials."""
    if len(gaps) < 2 or not 0 < gaps[-1] * gaps[-2] < math.inf:
        return _UNSEEN_ORDER
    coarse, middle, fine = (size**_ORDERS for size in sizes[-3:])
    misfits = np.log((coarse - middle) / (middle - fine) * gaps[-1] / gaps[-2])
    return float(_ORDERS[np.abs(misfits).argmin()])
