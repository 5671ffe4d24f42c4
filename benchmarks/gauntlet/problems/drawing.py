"""One seed's problem, its mesh size and its units."""

from dataclasses import dataclass, replace

from benchmarks.gauntlet.problems.allen_cahn import draw_allen_cahn
from benchmarks.gauntlet.problems.coupled import draw_with_fields
from benchmarks.gauntlet.problems.dice import Dice, rounded
from benchmarks.gauntlet.problems.domains import UNIT_BALL_VOLUME
from benchmarks.gauntlet.problems.driven import draw_driven
from benchmarks.gauntlet.problems.equations import AllenCahn, Problem
from benchmarks.gauntlet.problems.mixtures import draw_mixture
from benchmarks.gauntlet.problems.systems import System
from benchmarks.gauntlet.problems.wasserstein import draw_wasserstein
from benchmarks.gauntlet.reference.grid import Grid

FIRST_DRIVEN_SEED = 10_000
FIRST_COUPLED_SEED = 20_000

_DIMENSIONS = {1: 2.5, 2: 4.5, 3: 1.0}
_SYSTEM_DIMENSIONS = {1: 4.0, 2: 5.2, 3: 0.8}
_MIXTURE_SHARE = 0.55
_BREAKPOINTS_SHARE = 0.25
_ALLEN_CAHN_SHARE = 1 / 6
_RESCALED_SHARE = 0.6
_CELLS = {1: (100, 400), 2: (800, 4000), 3: (3000, 10000)}
# Measured on unstructured meshes of these sizes.
_CELL_VOLUME_AT_UNIT_H = {1: 1.0, 2: 0.42, 3: 0.19}
_CELLS_ACROSS_A_PASSAGE = 2


@dataclass(frozen=True)
class Units:
    """What lagfem is given for a length, a density, a time, a mobility and a field of 1."""

    length: float = 1.0
    density: float = 1.0
    time: float = 1.0
    mobility: float = 1.0
    field: float = 1.0


@dataclass(frozen=True)
class Setup:
    """How a problem is put to lagfem. The cell size `h` is in the problem's own units."""

    h: float
    degree: int = 1
    structured: bool = False
    units: Units = Units()
    names_breakpoints: bool = False


def draw_problem(seed: int) -> tuple[Problem, Setup]:
    dice = Dice(seed)
    if seed >= FIRST_DRIVEN_SEED:
        return _draw_system(dice, is_coupled=seed >= FIRST_COUPLED_SEED)
    dim = dice.pick(_DIMENSIONS)
    if dice.chance(_ALLEN_CAHN_SHARE):
        problem, degree = draw_allen_cahn(dice, dim), 1
    else:
        problem = draw_wasserstein(dice, dim)
        degree = _draw_degree(dice, dim)
    h = _draw_cell_size(dice, problem, degree)
    structured = dice.chance(0.3)
    units = _draw_units(dice, problem) if dice.chance(_RESCALED_SHARE) else Units()
    return problem, Setup(h, degree, structured, units)


def _draw_system(dice: Dice, is_coupled: bool) -> tuple[Problem, Setup]:
    dim = dice.pick(_SYSTEM_DIMENSIONS)
    if is_coupled and dice.chance(_MIXTURE_SHARE):
        problem, degree = draw_mixture(dice, dim), 1
    else:
        problem = (draw_with_fields if is_coupled else draw_driven)(dice, dim)
        degree = _draw_degree(dice, dim)
    h = _draw_cell_size(dice, problem, degree)
    structured = dice.chance(0.3) or bool(problem.domain.periodic)
    units = Units()
    if dice.chance(_RESCALED_SHARE):
        units = _draw_units(dice, problem)
        mobility = dice.log_uniform(1e-4, 1e4) if dice.chance(0.4) else 1.0
        field = dice.log_uniform(1e-4, 1e4)
        units = replace(units, time=units.time / mobility, mobility=mobility, field=field)
    return problem, Setup(h, degree, structured, units, dice.chance(_BREAKPOINTS_SHARE))


def _draw_degree(dice: Dice, dim: int) -> int:
    return dice.pick({1: 14, 2: 3, 3: 1.5 * (dim < 3), 4: 1.5 * (dim < 3)})


def _draw_cell_size(dice: Dice, problem: Problem, degree: int) -> float:
    domain, equation, dim = problem.domain, problem.equation, problem.domain.dim
    fewest, most = _CELLS[dim]
    if isinstance(equation, AllenCahn):
        fewest = most // 2  # To resolve the interface.
    elif equation.has_kernel:
        most = 2 * fewest  # The sum over pairs is quadratic.
    elif isinstance(equation, System) and dim > 1 and (equation.fields or equation.is_mixture):
        most = most * 2 // 3  # Every node has several unknowns.
    cells = dice.log_uniform(fewest, most) / degree ** ((dim + 1) / 2 if dim > 1 else 0.8)
    grid = Grid(domain, level=1)
    if problem.data.cut_at is not None:
        volume = UNIT_BALL_VOLUME[dim] * problem.data.cut_at**dim
    elif domain.is_open:
        volume = grid.integral(grid.averages(lambda x: problem.data.values(x) > 0, samples=2))
    else:
        volume = grid.volumes.sum()
    h = (volume / cells / _CELL_VOLUME_AT_UNIT_H[dim]) ** (1 / dim)
    return rounded(min(h, domain.passage / _CELLS_ACROSS_A_PASSAGE))


def _draw_units(dice: Dice, problem: Problem) -> Units:
    length, time = dice.log_uniform(1e-3, 1e3), dice.log_uniform(1e-4, 1e4)
    if isinstance(problem.equation, AllenCahn):
        return Units(length, 1.0, time)
    if (m := problem.equation.m) is None:
        return Units(length, dice.log_uniform(1e-4, 1e4), time)
    # Δρᵐ has no coefficient, so the other two units fix that of time.
    extreme = 1e4 ** (1 / max(m - 1, 1))
    density = dice.log_uniform(1 / extreme, extreme)
    return Units(length, density, length**2 / density ** (m - 1))
