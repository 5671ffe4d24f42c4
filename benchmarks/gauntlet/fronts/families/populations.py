"""Two or three populations that share a pressure."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from benchmarks.gauntlet.fronts.problem import At, Drop, Formula, Population
from benchmarks.gauntlet.problems.dice import Dice
from benchmarks.radial import Array

_NAMES = ("a", "b", "d")


def draw_segregated(dice: Dice) -> Drop:
    """Each population has a layer and a mobility of its own."""
    drop, total = _tissue(dice)
    lower = drop.edges[0]
    shares = [dice.uniform(0.35, 0.7)]
    if dice.chance(0.3):
        shares = [dice.uniform(0.3, 0.45), dice.uniform(0.65, 0.8)]
    edges = (lower, *(lower + share * (1 - lower) for share in shares), 1.0)
    # The outer layers have no bound, so that rounding leaves no gap at the ends.
    bounds = pairwise([-np.inf, *edges[1:-1], np.inf])
    grower = dice.integer(0, len(shares))
    populations = {}
    for number, (low, high) in enumerate(bounds):
        growth = _growth(dice, drop) if number == grower or dice.chance(0.3) else None
        mobility = dice.pick({1.0: 1, dice.log_uniform(0.3, 3): 2})
        populations[_NAMES[number]] = Population(_between(low, high, total), mobility, growth)
    summary = f"{len(populations)} layers, {drop.summary}"
    return replace(drop, summary=summary, edges=edges, populations=populations)


def draw_mingled(dice: Dice) -> Drop:
    """The populations overlap, or one arises from another. So their mobilities are equal."""
    drop, total = _tissue(dice)
    middle, width = dice.uniform(0.3, 0.7), dice.uniform(0.15, 0.5)

    def share(x: Array) -> Array:
        return (1 - np.tanh((x**2 - middle**2) / width)) / 2

    def rate() -> float:
        return dice.uniform(0.3, 1.5) / drop.t_end

    first = Population(lambda x: total(x) * share(x), growth=_growth(dice, drop))
    second = Population(lambda x: total(x) * (1 - share(x)))
    nobody = Population(lambda x: 0 * x)
    story = dice.pick({"competing": 2, "switching": 1, "maturing": 1, "a lineage": 1})
    match story:
        case "competing":
            members = [first, replace(second, growth=_growth(dice, drop))]
        case "switching":
            first = replace(first, turns_into={"b": rate()})
            members = [first, replace(second, turns_into={"a": rate()})]
        case "maturing":
            members = [replace(first, initial=total, turns_into={"b": rate()}), nobody]
        case _:
            first = replace(first, turns_into={"b": rate()})
            members = [first, replace(second, turns_into={"d": rate()}), nobody]
    populations = dict(zip(_NAMES, members, strict=False))
    return replace(drop, summary=f"{story}, {drop.summary}", populations=populations)


def _tissue(dice: Dice) -> tuple[Drop, Formula]:
    """Return a drop that has no populations yet, and their total density."""
    power = dice.pick({0: 2, 1: 3, 2: 1.5})
    m = dice.pick({2.0: 2, 3.0: 1, dice.uniform(2, 8): 2, float(dice.integer(10, 40)): 1})
    front = dice.pick({"free": 3, "tension": 1.5 * (power > 0), "cohesion": 1, "confined": 1.5})
    lower = -1.0 if power == 0 and front != "confined" and dice.chance(0.5) else 0.0
    drop = Drop(
        f"m = {m:g}, {front}",
        power,
        (lower, 1.0),
        {},
        dice.log_uniform(0.1, 1.5),
        m,
        cohesion=dice.uniform(0.1, 0.5) * (front == "cohesion"),
        tension=dice.uniform(0.05, 0.25) * (front == "tension"),
        is_confined=front == "confined",
    )
    at_front = 0.2 if drop.is_confined else drop.cohesion + power * drop.tension
    rise = dice.uniform(0.2, 0.5)
    # Where the density vanishes, it is ρ^(m − 1) that has a slope.
    exponent = 1 / m if at_front else 1 / (m - 1)

    def total(x: Array) -> Array:
        return (at_front + rise * np.maximum(1 - x**2, 0)) ** exponent

    if not drop.is_confined and dice.chance(0.25):
        drop = replace(drop, summary=f"{drop.summary}, a nutrient", uptake=dice.uniform(0.5, 4))
    return drop, total


def _growth(dice: Dice, drop: Drop) -> Callable[[At], Any]:
    """Return a growth that stops at some pressure, and is in proportion to any nutrient."""
    rate = dice.uniform(0.6, 2) / drop.t_end
    limit = dice.uniform(1.2, 3)

    def growth(at: At) -> Any:
        fed = at.nutrient if drop.uptake else 1
        return rate * fed * (1 - at.total**drop.m / limit)

    return growth


def _between(low: float, high: float, density: Formula) -> Formula:
    return lambda x: np.where((low <= x) & (x < high), density(x), 0.0)
