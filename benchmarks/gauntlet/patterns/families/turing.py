"""Turing patterns, which grow from a steady state that only diffusion makes unstable."""

import math

import numpy as np

from benchmarks.gauntlet.patterns.families import kinetics
from benchmarks.gauntlet.patterns.families.shapes import draw_box, draw_bump, draw_waves
from benchmarks.gauntlet.patterns.problem import Problem
from benchmarks.gauntlet.problems.dice import Dice, rounded
from benchmarks.radial import Array
from benchmarks.spectral.equations import ReactionDiffusion

_DIMENSIONS = {1: 3.5, 2: 6.0, 3: 0.5}
_KINETICS = (
    kinetics.schnakenberg,
    kinetics.brusselator,
    kinetics.gierer_meinhardt,
    kinetics.gray_scott,
)
_SEED_SHARE = 0.4
_FIELD_SHARE = 0.4


def draw(dice: Dice) -> Problem:
    chosen = dice.pick(dict.fromkeys(_KINETICS, 1))(dice)
    jacobian = chosen.jacobian()
    diffusivities = (1.0, rounded(_critical_ratio(jacobian) * dice.uniform(1.3, 2.5)))
    wavelength, growth_rate = _fastest_mode(jacobian, diffusivities)
    box = draw_box(dice, dice.pick(_DIMENSIONS), wavelength)

    if dice.chance(_SEED_SHARE):
        data, shape = "seed", draw_bump(dice, box, wavelength * dice.uniform(0.15, 0.25))
        amplitude = dice.log_uniform(0.01, 0.3)
        # Only a small part of a bump lies in the modes that grow.
        e_folds = dice.uniform(1, 5) - math.log(amplitude)
    else:
        data, shape = "waves", draw_waves(dice, box, wavelength)
        amplitude = dice.log_uniform(1e-3, 0.05)
        e_folds = dice.uniform(-1, 3) - math.log(amplitude)

    def initial(x: Array) -> Array:
        u, v = chosen.steady
        return np.array([u * (1 + amplitude * shape(x)), np.full_like(x[0], v)])

    return Problem(
        summary=f"{chosen.name} d={diffusivities[1]:g}, {data}",
        box=box,
        equation=ReactionDiffusion(diffusivities, chosen.reactions),
        initial=initial,
        t_end=rounded(e_folds / growth_rate),
        wavelength=wavelength,
        reaction_time=rounded(1 / np.abs(jacobian).max()),
        v_is_field=dice.chance(_FIELD_SHARE),
    )


def _critical_ratio(jacobian: Array) -> float:
    """Return how many times faster than u the other unknown must diffuse for any mode to grow."""
    crossed = -jacobian[0, 1] * jacobian[1, 0]
    return ((math.sqrt(np.linalg.det(jacobian)) + math.sqrt(crossed)) / jacobian[0, 0]) ** 2


def _fastest_mode(jacobian: Array, diffusivities: tuple[float, float]) -> tuple[float, float]:
    """Return its wavelength and its rate of growth."""
    # Beyond the last of these, diffusion outweighs the activator's own growth.
    squares = np.linspace(0, jacobian[0, 0] / diffusivities[0], 200)
    matrices = jacobian - np.multiply.outer(squares, np.diag(diffusivities))
    rates = np.linalg.eigvals(matrices).real.max(axis=1)
    return rounded(2 * math.pi / math.sqrt(squares[rates.argmax()])), rounded(rates.max())
