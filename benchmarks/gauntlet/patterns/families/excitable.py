"""A pulse that a stimulus sends through an excitable medium. u excites, and v lets it recover."""

import math

import numpy as np

from benchmarks.gauntlet.patterns.families.kinetics import Kinetics
from benchmarks.gauntlet.patterns.families.shapes import draw_box, draw_bump
from benchmarks.gauntlet.patterns.problem import Problem
from benchmarks.gauntlet.problems.dice import Dice, rounded
from benchmarks.radial import Array
from benchmarks.spectral.equations import ReactionDiffusion

# No stimulus that can start a pulse in 3D fits into a small box.
_DIMENSIONS = {1: 4.0, 2: 6.0}
# Both kinetics have fronts like 1/(1 + exp(x/√2)), with a speed of up to 1/√2.
_WAVELENGTH = rounded(2 * math.pi * math.sqrt(2))
_SPEED = 0.5
# A pulse is several fronts long, and needs room for its back to form.
_STRETCH = 2.5
# FitzHugh and Nagumo's potential falls to a third below its rest, and a density must stay positive.
_RESTING_POTENTIAL = 0.5
_IMMOBILE_SHARE = 0.6
_FIELD_SHARE = 0.5


def draw(dice: Dice) -> Problem:
    is_barkley = dice.chance(0.5)
    chosen = _barkley(dice) if is_barkley else _fitzhugh_nagumo(dice)
    diffusivity = 0.0 if dice.chance(_IMMOBILE_SHARE) else dice.log_uniform(0.01, 0.3)
    box = draw_box(dice, dice.pick(_DIMENSIONS), _WAVELENGTH, _STRETCH)
    stimulus = draw_bump(dice, box, dice.uniform(3.5, 5))
    height = dice.uniform(0.7, 0.95)
    # The pulse is still on its way at the end, and has not left the medium at rest.
    way = max(box.lengths) * (0.45 if box.is_periodic else 0.6)

    def initial(x: Array) -> Array:
        u, v = chosen.steady
        return np.array([u + height * stimulus(x), np.full_like(x[0], v)])

    return Problem(
        summary=f"{chosen.name} d={diffusivity:g}",
        box=box,
        equation=ReactionDiffusion((1.0, diffusivity), chosen.reactions),
        initial=initial,
        t_end=rounded(dice.uniform(0.6, 1) * way / _SPEED),
        wavelength=_WAVELENGTH,
        reaction_time=1.0,
        # FitzHugh and Nagumo's v may have either sign.
        v_is_field=not is_barkley or dice.chance(_FIELD_SHARE),
    )


def _barkley(dice: Dice) -> Kinetics:
    a = dice.uniform(0.62, 0.72)
    b = dice.uniform(0.01, 0.03)
    # A faster recovery kills the pulse. With a slower one, u comes so near to 1 that tiny errors
    # decide when it falls again.
    rate = dice.uniform(0.028, 0.04)
    reactions = (lambda u, v: u * (1 - u) * (u - (v + b) / a), lambda u, v: rate * (u - v))
    return Kinetics(f"Barkley a={a:g} b={b:g} ϵ={rate:g}", reactions, (0.0, 0.0))


def _fitzhugh_nagumo(dice: Dice) -> Kinetics:
    threshold = dice.uniform(0.03, 0.08)
    rate = dice.uniform(0.005, 0.008)
    leak = dice.uniform(1, 3)
    rest = _RESTING_POTENTIAL
    reactions = (
        lambda u, v: (u - rest) * (1 + rest - u) * (u - rest - threshold) - v,
        lambda u, v: rate * (u - rest - leak * v),
    )
    return Kinetics(f"FitzHugh–Nagumo a={threshold:g} ϵ={rate:g}", reactions, (rest, 0.0))
