"""Spinodal decomposition: Cahn–Hilliard with ϵ = 1, from a mixture that is unstable."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.gauntlet.patterns.families.shapes import draw_box, draw_waves
from benchmarks.gauntlet.patterns.problem import Problem
from benchmarks.gauntlet.problems.dice import Dice, rounded
from benchmarks.spectral.equations import CahnHilliard

_DIMENSIONS = {1: 3.5, 2: 6.0, 3: 0.5}
_LOGARITHMIC_SHARE = 0.5
_DEGENERATE_SHARE = 0.6
_PROBE = 1e-6

QUARTIC = CahnHilliard(1.0, lambda rho: (rho**2 - 1) ** 2 / 4, lambda rho: rho * (rho**2 - 1))


def logarithmic(temperature: float) -> CahnHilliard:
    """Flory and Huggins' well for −1 < ρ < 1, whose critical temperature is 1."""

    def well(rho: Any) -> Any:
        mixing = (1 + rho) * np.log(1 + rho) + (1 - rho) * np.log(1 - rho)
        return (temperature * mixing - rho**2) / 2

    return CahnHilliard(1.0, well, lambda rho: temperature * np.arctanh(rho) - rho)


def draw(dice: Dice) -> Problem:
    name, equation, limit_of_instability = _draw_equation(dice)
    mean = rounded(limit_of_instability * dice.uniform(-0.6, 0.6))
    concavity = _concavity(equation, mean)
    mobility = equation.mobility_share(mean) if equation.mobility_share else 1.0
    growth_rate = mobility * concavity**2 / 4
    wavelength = rounded(2 * math.pi * math.sqrt(2 / concavity))

    box = draw_box(dice, dice.pick(_DIMENSIONS), wavelength)
    waves = draw_waves(dice, box, wavelength)
    amplitude = dice.log_uniform(2e-3, 0.05)
    e_folds = dice.uniform(-1, 5) - math.log(amplitude)
    return Problem(
        summary=f"Cahn–Hilliard, {name}, mean {mean:g}",
        box=box,
        equation=equation,
        initial=lambda x: mean + amplitude * waves(x)[None],
        t_end=rounded(e_folds / growth_rate),
        wavelength=wavelength,
        # Disturbances of the phases decay far faster than the mixture separates.
        reaction_time=rounded(0.3 / _concavity(equation, 0) ** 2),
    )


def _draw_equation(dice: Dice) -> tuple[str, CahnHilliard, float]:
    """Return a name, the equation, and the ρ up to which its well is concave."""
    if not dice.chance(_LOGARITHMIC_SHARE):
        return "quartic", QUARTIC, math.sqrt(1 / 3)
    temperature = dice.uniform(0.65, 0.85)
    name = f"logarithmic θ={temperature:g}"
    equation = logarithmic(temperature)
    # Only this well keeps ρ away from ±1, where such a mobility would leave no smooth solution.
    if dice.chance(_DEGENERATE_SHARE):
        name += " M=1−ρ²"
        equation = replace(equation, mobility_share=lambda rho: 1 - rho**2)
    return name, equation, math.sqrt(1 - temperature)


def _concavity(equation: CahnHilliard, rho: float) -> float:
    """Return −G″."""
    return (equation.well_slope(rho - _PROBE) - equation.well_slope(rho + _PROBE)) / (2 * _PROBE)
