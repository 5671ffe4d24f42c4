"""Random Wasserstein flows, whose terms are of comparable size so that each matters."""

import math
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from benchmarks.gauntlet.problems import data as initial
from benchmarks.gauntlet.problems.data import Data, Field, squared_distance
from benchmarks.gauntlet.problems.dice import Dice, rounded
from benchmarks.gauntlet.problems.domains import Domain, draw_container, free_space
from benchmarks.gauntlet.problems.equations import INTERNAL_ENERGIES, Problem, Wasserstein
from benchmarks.gauntlet.problems.kernels import Kernel
from benchmarks.gauntlet.reference.grid import Grid

_FREE_SPACE_SHARE = 0.33
_RADIAL_SHARE = {1: 0.0, 2: 0.3, 3: 0.7}
_POTENTIAL_SHARE = 0.5
_INTERACTION_SHARE = {1: 0.3, 2: 0.25, 3: 0.15}
_PINNED_SHARE = {1: 0.4, 2: 0.06, 3: 0.0}
# No affordable 3D grid resolves a steeper front.
_LARGEST_M_ON_A_3D_GRID = 3.0
_PASSAGE_SLOWDOWN = 4.0


def draw_wasserstein(dice: Dice, dim: int) -> Problem:
    if dice.chance(_FREE_SPACE_SHARE):
        domain = free_space(dim, dice.chance(_RADIAL_SHARE[dim]))
    else:
        domain = draw_container(dice, dim)
    equation, terms = _draw_diffusion(dice, domain)
    data = _draw_data(dice, domain, equation)
    grid = Grid(domain, level=1)
    values = grid.averages(data.values, samples=2)
    mass = rounded(grid.integral(values))

    # The size of the material, and its density, once it has spread.
    if domain.is_open:
        spread = dice.uniform(1.2, 1.8)
        size, density = data.width * spread, values.max() / spread**dim
    else:
        size, density = 2 / math.pi, mass / grid.volumes.sum()
    temperature = rounded(_temperature(equation, density))
    relaxation = size**2 / temperature * (_PASSAGE_SLOWDOWN if domain.name == "two rooms" else 1)

    is_confined = not domain.is_open
    if dice.chance(_POTENTIAL_SHARE):
        name, potential, barrier = _draw_potential(dice, domain, temperature, size)
        equation = replace(equation, potential=potential)
        terms.append(name)
        is_confined |= name == "trap"
        relaxation *= math.exp(barrier) if equation.is_linear_diffusion else 1
    if domain.coordinates == "cartesian" and dice.chance(_INTERACTION_SHARE[dim]):
        kernel = _draw_kernel(dice, dim, temperature / mass, size)
        equation = replace(equation, kernel=kernel)
        terms.append(f"{'attracting' if kernel.strength > 0 else 'repelling'} {kernel.name}")

    length = dice.pick({"short": 3, "medium": 5, "long": 3 * is_confined})
    if length == "short":
        t_end = dice.log_uniform(0.03, 0.3) * data.width**2 / _temperature(equation, values.max())
    elif length == "medium":
        t_end = dice.log_uniform(0.03, 0.7) * relaxation
    else:
        t_end = dice.log_uniform(3, 100 if equation.kernel is None else 10) * relaxation

    boundary: Literal["Free", "Pinned", "Sliding"] = "Free"
    if not domain.is_open:
        boundary = "Pinned" if dice.chance(_PINNED_SHARE[dim]) else "Sliding"
    summary = f"{' + '.join(terms)}, {data.name}, {length}"
    is_smooth = _stays_smooth(domain, data, equation)
    return Problem(domain, data, equation, rounded(t_end), boundary, is_smooth, summary)


def _temperature(equation: Wasserstein, density: float) -> float:
    """Pressure over density: the difference in potential that diffusion can climb."""
    return float(equation.entropy + equation.nonlinear_pressure(density) / density)


def _stays_smooth(domain: Domain, data: Data, equation: Wasserstein) -> bool:
    may_open_a_vacuum = equation.entropy == 0 and equation.has_drift
    has_singular_kernel = equation.kernel is not None and equation.kernel.name in ("log", "Morse")
    return data.is_smooth and not (
        may_open_a_vacuum or has_singular_kernel or domain.has_reentrant_corners
    )


def _draw_diffusion(dice: Dice, domain: Domain) -> tuple[Wasserstein, list[str]]:
    kind = dice.pick({"entropy": 4, "porous": 4, "internal": 1, "both": 1})
    if kind == "entropy":
        return Wasserstein(entropy=1.0), ["entropy"]
    if kind == "internal":
        name = dice.pick(dict.fromkeys(INTERNAL_ENERGIES, 1))
        return Wasserstein(internal=name), [f"U={name}"]
    m = dice.pick({1.5: 2, 2.0: 4, 2.5: 1, 3.0: 2, 4.0: 1, 5.0: 1, 6.5: 0.5, 8.0: 1})
    if domain.dim == 3 and not domain.is_radial:
        m = min(m, _LARGEST_M_ON_A_3D_GRID)
    if kind == "both":
        return Wasserstein(entropy=dice.log_uniform(0.1, 1), m=m), ["entropy", f"m={m:g}"]
    return Wasserstein(m=m), [f"m={m:g}"]


def _draw_data(dice: Dice, domain: Domain, equation: Wasserstein) -> Data:
    # The first makes the pressure linear at the front, which then moves at once.
    front_power = dice.pick({1 / ((equation.m or 2) - 1): 3, 2.001: 1})
    if not domain.is_open:
        return initial.draw_in_container(dice, domain, front_power)
    if equation.entropy > 0:
        return initial.draw_gaussian(dice, domain)
    return initial.draw_support(dice, domain, front_power)


def _draw_potential(
    dice: Dice, domain: Domain, temperature: float, size: float
) -> tuple[str, Field, float]:
    """Return a name, V, and the height of its barrier over the temperature."""
    name = dice.pick(
        {"trap": 3, "tilt": 2 * (not domain.is_radial), "barrier": 3 * (not domain.is_open)}
    )
    if name == "tilt":
        force = temperature / size * dice.log_uniform(0.5, 2 if domain.is_open else 4)
        slopes = [rounded(force * component) for component in dice.direction(domain.dim)]
        return name, lambda x: sum(slope * x[axis] for axis, slope in enumerate(slopes)), 0.0
    if name == "trap":
        centre = domain.random_point(dice)
        if domain.is_open:
            centre = [rounded(c / 3) for c in centre]
        stiffness = rounded(temperature / size**2 * dice.log_uniform(1, 6))
        return name, lambda x: stiffness / 2 * squared_distance(x, centre), 0.0
    barrier = dice.uniform(2, 8)
    height, skew = rounded(barrier * temperature), dice.uniform(-0.25, 0.25)
    well = 0.7 * domain.upper[0]

    def double_well(x: Any) -> Any:
        s = x[0] / well
        return height * ((s**2 - 1) ** 2 + skew * s)

    def circular_ridge(x: Any) -> Any:
        s = squared_distance(x, [0.0] * domain.dim)
        return height * (np.exp(-(((s - 0.4) / 0.25) ** 2)) + skew * s)

    return name, circular_ridge if domain.is_radial else double_well, barrier


def _draw_kernel(dice: Dice, dim: int, unit: float, size: float) -> Kernel:
    """`unit` is the strength at which the whole mass makes a well one temperature deep."""
    sign = 1 if dice.chance(0.75) else -1
    match dice.pick({"Gaussian": 3, "Morse": 1, "quadratic": 1, "log": 2}):
        case "Gaussian":
            strength = sign * unit * dice.log_uniform(2, 8)
            return Kernel("Gaussian", rounded(strength), dice.uniform(0.3, 0.7))
        case "Morse":
            return Kernel("Morse", rounded(unit * dice.log_uniform(4, 16)), dice.uniform(0.4, 0.8))
        case "quadratic":
            return Kernel("quadratic", rounded(unit / size**2 * dice.log_uniform(1, 4)))
    blows_up_at = 2 * dim * unit
    return Kernel("log", rounded(sign * blows_up_at * dice.uniform(0.15, 0.5)))
