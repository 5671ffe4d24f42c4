"""Reactions of an activator u with an inhibitor or a substrate v."""

import math
from dataclasses import dataclass

import numpy as np

from benchmarks.gauntlet.problems.dice import Dice
from benchmarks.radial import Array
from benchmarks.spectral.equations import Law

_COMPLEX_STEP = 1e-20


@dataclass(frozen=True)
class Kinetics:
    """The reactions of u and v, and the values at which both vanish."""

    name: str
    reactions: tuple[Law, Law]
    steady: tuple[float, float]

    def jacobian(self) -> Array:
        """At the steady state."""
        probes = np.array(self.steady)[:, None] + 1j * _COMPLEX_STEP * np.eye(2)
        return np.imag([reaction(*probes) for reaction in self.reactions]) / _COMPLEX_STEP


def schnakenberg(dice: Dice) -> Kinetics:
    a = dice.uniform(0.05, 0.2)
    b = dice.uniform(1.0, 1.7)
    reactions = (lambda u, v: a - u + u**2 * v, lambda u, v: b - u**2 * v)
    return Kinetics(f"Schnakenberg a={a:g} b={b:g}", reactions, (a + b, b / (a + b) ** 2))


def brusselator(dice: Dice) -> Kinetics:
    a = dice.uniform(1.5, 4.5)
    b = dice.uniform(1 + 0.3 * a**2, 1 + 0.7 * a**2)
    reactions = (lambda u, v: a - (b + 1) * u + u**2 * v, lambda u, v: b * u - u**2 * v)
    return Kinetics(f"Brusselator a={a:g} b={b:g}", reactions, (a, b / a))


def gierer_meinhardt(dice: Dice) -> Kinetics:
    a = dice.uniform(0.02, 0.2)
    b = dice.uniform(0.4, 0.9)
    reactions = (lambda u, v: a - b * u + u**2 / v, lambda u, v: u**2 - v)
    level = (a + 1) / b
    return Kinetics(f"Gierer–Meinhardt a={a:g} b={b:g}", reactions, (level, level**2))


def gray_scott(dice: Dice) -> Kinetics:
    feed = dice.uniform(0.04, 0.09)
    # Beyond this rate of removal, the only steady state is u = 0.
    fold = math.sqrt(feed) / 2 - feed
    kill = dice.uniform(0.88 * fold, 0.97 * fold)
    loss = feed + kill
    reactions = (lambda u, v: u**2 * v - loss * u, lambda u, v: feed * (1 - v) - u**2 * v)
    level = (feed + math.sqrt(feed**2 - 4 * feed * loss**2)) / (2 * loss)
    return Kinetics(f"Gray–Scott F={feed:g} k={kill:g}", reactions, (level, loss / level))
