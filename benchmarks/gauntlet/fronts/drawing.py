"""One seed's family, problem, mesh and units."""

from collections.abc import Callable
from dataclasses import replace

from benchmarks.gauntlet.fronts.families import films, liquids, populations
from benchmarks.gauntlet.fronts.problem import Blob, Coating, Drop, Problem, Setup
from benchmarks.gauntlet.problems.dice import Dice
from benchmarks.gauntlet.problems.drawing import Units

FIRST_FRONT_SEED = 60_000
FAMILIES: dict[str, Callable[[Dice], Problem]] = {
    "tension": liquids.draw_drop,
    "blobs": liquids.draw_blob,
    "film drops": films.draw_drop,
    "coatings": films.draw_coating,
    "segregated": populations.draw_segregated,
    "mingled": populations.draw_mingled,
}

_DEGREES = {None: 6, 1: 1, 2: 2, 3: 1}
_CELL_SIZES_ON_A_LINE = (0.01, 0.04)
_CELL_SIZES_IN_A_PLANE = (0.08, 0.15)
# A coating has several waves in its unit length, where a drop has one hump in twice that.
_COATING_REFINEMENT = 0.4
_FITTED_SHARE = 0.6
_RESCALED_SHARE = 0.6
# A unit of density is raised to the power m, which soon overflows.
_STIFFEST_RESCALED = 6


def draw_problem(seed: int) -> tuple[str, Problem, Setup]:
    """The families take turns, so that even a few seeds cover them all."""
    dice = Dice(seed)
    family = list(FAMILIES)[(seed - FIRST_FRONT_SEED) % len(FAMILIES)]
    problem = FAMILIES[family](dice)
    shape = dice.pick(_shapes_for(problem))
    h = dice.uniform(*(_CELL_SIZES_ON_A_LINE if shape == "line" else _CELL_SIZES_IN_A_PLANE))
    if isinstance(problem, Coating):
        h *= _COATING_REFINEMENT
    degree = dice.pick(_DEGREES)
    is_fitted = dice.chance(_FITTED_SHARE)
    return family, problem, Setup(shape, h, degree, is_fitted, _draw_units(dice, problem))


def _shapes_for(problem: Problem) -> dict[str, float]:
    if isinstance(problem, Blob):
        is_mirrored = not any(a.imag for a in problem.modes.values())
        return {"blob": 1, "half blob": 2 * is_mirrored}
    if isinstance(problem, Coating) and len(problem.lengths) == 2:
        return {"rectangle": 1}
    return {"line": 1, "disk": 1.5 * (problem.power == 1), "half disk": problem.power == 2}


def _draw_units(dice: Dice, problem: Problem) -> Units:
    if not dice.chance(_RESCALED_SHARE):
        return Units()
    units = Units(length=dice.log_uniform(1e-6, 1e3), time=dice.log_uniform(1e-4, 1e4))
    if isinstance(problem, Coating) or (isinstance(problem, Drop) and problem.stiffness):
        # A film is thinner than it is wide.
        return replace(units, density=units.length * dice.log_uniform(1e-3, 0.3))
    if problem.m and problem.m <= _STIFFEST_RESCALED:
        return replace(units, density=dice.log_uniform(1e-3, 1e3))
    return units
