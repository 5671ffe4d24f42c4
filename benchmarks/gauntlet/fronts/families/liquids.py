"""Drops of one population, whose front has a tension or whose support has a cohesion."""

import cmath
from dataclasses import replace

import numpy as np

from benchmarks.gauntlet.fronts.problem import Blob, Drop, Population
from benchmarks.gauntlet.problems.dice import Dice
from benchmarks.radial import Array

# The map of a blob is one-to-one while Σ (k + 1)|a| < 1.
_DISTORTIONS = (0.35, 0.65)
# Tension times the greatest curvature stays below about this, so the pressure is positive.
_GREATEST_CAPILLARY_PRESSURE = 0.4


def draw_drop(dice: Dice) -> Drop:
    power = dice.pick({0: 1, 1: 3, 2: 2})
    m = dice.pick({2.0: 3, 3.0: 2, dice.uniform(1.5, 6): 2, float(dice.integer(10, 60)): 2})
    # The front of a slab has no curvature, so only a cohesion acts there.
    tension = dice.log_uniform(0.1, 1) if power and dice.chance(0.85) else 0.0
    cohesion = dice.log_uniform(0.1, 1) if not tension or dice.chance(0.5) else 0.0
    at_rest = cohesion + power * tension
    at_front = at_rest * dice.pick({1.0: 1, dice.log_uniform(0.2, 5): 1})
    at_centre = at_front + dice.log_uniform(0.5, 4)

    def initial(r: Array) -> Array:
        return (at_centre + (at_front - at_centre) * r**2) ** (1 / m)

    parts = [f"m = {m:g}", *["tension"] * bool(tension), *["cohesion"] * bool(cohesion)]
    if at_front != at_rest:
        parts.append("a front out of balance")
    lower = -1.0 if power == 0 and dice.chance(0.6) else 0.0
    t_end = dice.log_uniform(0.05, 1)
    drop = Drop("", power, (lower, 1.0), {}, t_end, m, cohesion=cohesion, tension=tension)
    population = Population(initial)
    rate = dice.uniform(0.4, 1.2) / t_end
    # A stiff liquid hardly moves unless it grows.
    match dice.pick({"rest": 3 * (m < 10), "uniform": 1, "pressure": 2, "nutrient": 2}):
        case "uniform":
            signed = dice.sign() * rate / 2
            population = Population(initial, growth=lambda at: signed)
            parts.append("growth" if signed > 0 else "decay")
        case "pressure":
            limit = at_rest + at_centre
            population = Population(initial, growth=lambda at: rate * (1 - at.total**m / limit))
            parts.append("growth up to a pressure")
        case "nutrient":
            need = dice.uniform(0.1, 0.4)
            population = Population(initial, growth=lambda at: rate * (at.nutrient - need))
            drop = replace(drop, uptake=dice.log_uniform(0.5, 5))
            parts.append("a nutrient")
    if dice.chance(0.3):
        depth = dice.log_uniform(0.2, 2)
        drop = replace(drop, potential=lambda r: depth * r**2)
        parts.append("a trap")
    return replace(drop, summary=", ".join(parts), populations={"rho": population})


def draw_blob(dice: Dice) -> Blob:
    numbers = sorted({dice.integer(2, 5) for _ in range(dice.integer(1, 2))})
    distortion = dice.uniform(*_DISTORTIONS)
    is_mirrored = dice.chance(0.5)
    modes = {}
    for k in numbers:
        turn = dice.sign() if is_mirrored else cmath.exp(1j * dice.uniform(0, 2 * np.pi))
        modes[k] = turn * distortion / len(numbers) / (k + 1)
    curvature = (1 + distortion * numbers[-1]) / (1 - distortion) ** 2
    tension = dice.uniform(0.3, 1) * _GREATEST_CAPILLARY_PRESSURE / curvature
    # The slowest mode is neither where it began nor gone.
    slowest = numbers[0]
    t_end = dice.uniform(0.6, 1.5) / (tension * slowest * (slowest**2 - 1))
    # Faster growth would squeeze the liquid, which the reference takes to be incompressible.
    growth = min(dice.uniform(0.2, 0.7) / t_end, 0.4) if dice.chance(0.4) else 0.0
    summary = f"modes {' and '.join(map(str, numbers))}{', growth' * bool(growth)}"
    return Blob(summary, modes, tension, t_end, growth)
