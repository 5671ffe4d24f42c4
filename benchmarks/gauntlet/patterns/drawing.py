"""One seed's family, problem, mesh and units."""

import math

from benchmarks.gauntlet.patterns.families import excitable, spinodal, turing
from benchmarks.gauntlet.patterns.problem import Problem, Setup
from benchmarks.gauntlet.problems.dice import Dice, rounded
from benchmarks.gauntlet.problems.drawing import Units

FIRST_PATTERN_SEED = 40_000
FAMILIES = {"Turing": turing.draw, "excitable": excitable.draw, "spinodal": spinodal.draw}

_DEGREES = {None: 16, 1: 1, 2: 1, 3: 1, 4: 1}
_CELLS_PER_WAVELENGTH = (5, 14)
# Whoever asks for degree 3 or 4 takes larger cells.
_CELLS_PER_WAVELENGTH_AT_A_HIGH_DEGREE = (4, 6)
_MOST_CELLS = {1: 400, 2: 3000, 3: 5000}
# Measured on unstructured meshes in 1D and 2D. In 3D it is that of structured ones.
_CELL_VOLUME_AT_UNIT_H = {1: 1.0, 2: 0.42, 3: 1 / 6}
_STRUCTURED_SHARE = 0.25
_RESCALED_SHARE = 0.6


def draw_problem(seed: int) -> tuple[str, Problem, Setup]:
    """The families take turns, so that even a few seeds cover them all."""
    dice = Dice(seed)
    family = list(FAMILIES)[(seed - FIRST_PATTERN_SEED) % len(FAMILIES)]
    problem = FAMILIES[family](dice)
    degree = dice.pick(_DEGREES) if problem.box.dim < 3 else None
    h = _draw_cell_size(dice, problem, degree)
    is_structured = dice.chance(_STRUCTURED_SHARE) or problem.box.is_periodic
    units = Units()
    if dice.chance(_RESCALED_SHARE):
        units = Units(length=dice.log_uniform(1e-6, 1e3), time=dice.log_uniform(1e-4, 1e4))
    return family, problem, Setup(h, degree, is_structured, units)


def _draw_cell_size(dice: Dice, problem: Problem, degree: int | None) -> float:
    dim = problem.box.dim
    counts = _CELLS_PER_WAVELENGTH_AT_A_HIGH_DEGREE if degree in (3, 4) else _CELLS_PER_WAVELENGTH
    least_volume = math.prod(problem.box.lengths) / _MOST_CELLS[dim]
    finest = (least_volume / _CELL_VOLUME_AT_UNIT_H[dim]) ** (1 / dim)
    return rounded(max(problem.wavelength / dice.uniform(*counts), finest))
