"""Solve on ever finer grids, extrapolate, and estimate the error that is left."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.gauntlet.problems.data import Data
from benchmarks.gauntlet.problems.domains import Array, Domain
from benchmarks.gauntlet.problems.equations import AllenCahn, Problem
from benchmarks.gauntlet.problems.systems import System
from benchmarks.gauntlet.reference.grid import Grid
from benchmarks.gauntlet.reference.rates import AllenCahnRate, Rate, WassersteinRate
from benchmarks.gauntlet.reference.stepping import OverBudget, Run, integrate
from benchmarks.gauntlet.reference.system import SystemRate

TARGET = 2e-4
SMOOTH_TARGET = 2e-5
BUDGET = 4e9  # Of work; about ten seconds.
# A system gets less, and its reserve only while its error could leave a verdict undecided.
SYSTEM_BUDGET = 1.2e9
_SYSTEM_RESERVE = 1.2e10
_DECISIVE_ERROR = 5e-3
# Fronts cost more than foreseen, and a run that is cut short is wasted.
_PLANNED_RESERVE = 0.55

# On the coarsest grid. It falls with h³, so the error in time falls with h², as that in space.
_STEP_TOLERANCE = 3e-4
_SMOOTH_STEP_TOLERANCE = 3e-5
# A front's error in space far exceeds that in time, so a system with one takes longer steps.
_FRONT_STEP_SLACK = 8
_MOST_CELLS = 300_000
_SAMPLES_OF_ROUGH_DATA = {1: 128, 2: 8, 3: 3}
_NEGLIGIBLE_SHARE = 1e-6
_SLOWEST_CONVERGENCE = 1.6
_DIRECTIONS_PER_RADIUS = 16
# A forcing must not be stepped over while the solution is at rest.
_FEWEST_FORCED_STEPS = 8


@dataclass(frozen=True)
class Reference:
    """The solution at points of shape (n, dim), whose weights integrate over the domain.

    Attributes:
        values: Several species and fields have a row each, the species first.
        error: Its estimated relative L¹ error, which is infinite if there is no estimate.
        cells: Those of the finest grid.
        seconds: The processor time that it took.
    """

    points: Array
    weights: Array
    values: Array
    error: float
    cells: int
    seconds: float

    def distance(self, values: Array) -> float:
        """The L¹ distance of `values` from the reference, relative to the reference's norm.

        Of several unknowns, the worst counts.
        """
        difference = np.abs(values - self.values) @ self.weights
        return float(np.max(difference / (np.abs(self.values) @ self.weights)))


def solve(problem: Problem, target: float | None = None, budget: float | None = None) -> Reference:
    """Halve the grid until the error is below `target` or the work would exceed `budget`."""
    started = time.process_time()
    if target is None:
        target = SMOOTH_TARGET if problem.is_smooth else TARGET
    reserve = 0.0
    if budget is None:
        is_system = isinstance(problem.equation, System)
        budget, reserve = (SYSTEM_BUDGET, _SYSTEM_RESERVE) if is_system else (BUDGET, 0.0)
    if problem.domain.is_open:
        problem = replace(problem, domain=_fitted_box(problem))
    grids: list[Grid] = []
    runs: list[Run] = []
    while True:
        grid = Grid(problem.domain, len(grids))
        try:
            runs.append(_run(problem, grid, len(grids), budget + reserve if grids else math.inf))
        except OverBudget:
            break
        grids.append(grid)
        budget -= runs[-1].work
        rows = zip(*(np.atleast_2d(run.values) for run in runs[-3:]), strict=True)
        best, errors = zip(*(_extrapolate(grids[-3:], list(row)) for row in rows), strict=True)
        values, error = np.squeeze(best), max(errors)
        if len(runs) > 1:
            next_work = runs[-1].work * max(runs[-1].work / runs[-2].work, 3**grid.axes)
            allowed = budget + (_PLANNED_RESERVE * reserve if error > _DECISIVE_ERROR else 0)
            if error < target or next_work > allowed or grid.size * 2**grid.axes > _MOST_CELLS:
                break
    if problem.domain.is_open:  # For the tails beyond each side of the box.
        error += 2 * grid.axes * _NEGLIGIBLE_SHARE
    points, weights, values = _spread_out(grids[-1], values)
    return Reference(points, weights, values, error, grids[-1].size, time.process_time() - started)


def _run(problem: Problem, grid: Grid, level: int, budget: float) -> Run:
    equation = problem.equation
    is_fine = problem.is_smooth or grid.axes == 1
    tolerance = (_SMOOTH_STEP_TOLERANCE if is_fine else _STEP_TOLERANCE) / 8**level
    if isinstance(equation, System):
        return _run_system(equation, problem.t_end, grid, tolerance, budget)
    rate: Rate
    if isinstance(equation, AllenCahn):
        rate = AllenCahnRate(problem, equation, grid)
    else:
        rate = WassersteinRate(equation, grid)
    return integrate(rate, grid, _averages(problem.data, grid), [problem.t_end], tolerance, budget)


def _run_system(system: System, t_end: float, grid: Grid, tolerance: float, budget: float) -> Run:
    if any(species.entropy == 0 for species in system.species.values()):
        tolerance *= _FRONT_STEP_SLACK
    data = [species.data for species in system.species.values()]
    data += [field.data for field in system.fields.values() if field.capacity]
    values = np.concatenate([_averages(each, grid) for each in data])
    regular = np.linspace(0, t_end, _FEWEST_FORCED_STEPS + 1)[1:]
    # A stop within round-off of a switch would leave no room to tell its two sides apart.
    apart = [t for t in regular if not np.isclose(t, system.switches, atol=0).any()]
    rate = SystemRate(system, grid)
    run = integrate(rate, grid, values, sorted([*apart, *system.switches]), tolerance, budget)
    return replace(run, values=rate.unknowns(run.values, t_end))


def _averages(data: Data, grid: Grid) -> Array:
    return grid.averages(data.values, 2 if data.is_smooth else _SAMPLES_OF_ROUGH_DATA[grid.axes])


def _extrapolate(grids: list[Grid], solutions: list[Array]) -> tuple[Array, float]:
    """Return the best values on the finest of up to three grids, and their error."""

    def norm(grid: Grid, values: Array) -> float:
        return grid.integral(np.abs(values)) / grids[-1].integral(np.abs(solutions[-1]))

    fine = solutions[-1]
    if len(grids) == 1:
        return fine, math.inf
    change = fine - grids[-2].refine(solutions[-2])
    moved = norm(grids[-1], change)
    if len(grids) == 2:
        return fine, moved
    earlier = solutions[1] - grids[0].refine(solutions[0])
    # The errors are taken to go on falling by this factor, and never faster than h².
    factor = min(4.0, max(_SLOWEST_CONVERGENCE, norm(grids[1], earlier) / max(moved, 1e-300)))
    extrapolated = fine + change / 3
    disagreement = norm(grids[2], extrapolated - grids[1].refine(solutions[1] + earlier / 3))
    if disagreement < moved:
        return extrapolated, disagreement / (factor - 1)
    return fine, moved / (factor - 1)


def _fitted_box(problem: Problem) -> Domain:
    """Find, by coarse runs, a tight box whose walls the material never reaches."""
    domain = problem.domain
    while True:
        grid = Grid(domain, 0)
        masses = _run(problem, grid, 0, math.inf).envelope * grid.volumes
        lower, upper = np.zeros(grid.axes), np.zeros(grid.axes)
        for axis, along in enumerate(grid.coordinates):
            tails = [_NEGLIGIBLE_SHARE, 1 - _NEGLIGIBLE_SHARE]
            first, last = np.quantile(along, tails, weights=masses, method="inverted_cdf")
            lower[axis], upper[axis] = first - grid.spacing[axis], last + grid.spacing[axis]
        too_low, too_high = (lower < domain.lower) & (not domain.is_radial), upper > domain.upper
        if not (too_low.any() or too_high.any()):
            return replace(
                domain, lower=(0.0,) if domain.is_radial else tuple(lower), upper=tuple(upper)
            )
        growth = domain.pitch / 4
        domain = replace(
            domain,
            lower=tuple(domain.lower - too_low * growth),
            upper=tuple(domain.upper + too_high * growth),
        )


def _spread_out(grid: Grid, values: Array) -> tuple[Array, Array, Array]:
    """Return points, weights and values. A radial grid's are spread over all directions."""
    if not grid.domain.is_radial:
        return grid.points.T, grid.volumes, values
    radii, weights, values = (
        array.repeat(_DIRECTIONS_PER_RADIUS, -1) for array in (grid.points[0], grid.volumes, values)
    )
    count = np.arange(len(radii))
    angle = math.pi * (math.sqrt(5) - 1) * count
    height = 2 * (math.sqrt(2) * count % 1) - 1 if grid.domain.dim == 3 else 0 * angle
    across = np.sqrt(1 - height**2)
    directions = np.array([across * np.cos(angle), across * np.sin(angle), height])
    return (radii * directions[: grid.domain.dim]).T, weights / _DIRECTIONS_PER_RADIUS, values
