"""One seed's family, problem, mesh and units."""

from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.gauntlet.problems.dice import Dice
from benchmarks.gauntlet.problems.drawing import Units
from benchmarks.gauntlet.radial.problem import Coefficient, Problem, Setup, Signal

FIRST_RADIAL_SEED = 50_000
# Layers end on this lattice, which the reference's grids contain.
LATTICE = 20


def draw_problem(seed: int) -> tuple[str, Problem, Setup]:
    """The families take turns, so that even a few seeds cover them all."""
    dice = Dice(seed)
    families = {"symmetry": _with_a_symmetry, "tags": _with_layers, "gradients": _with_gradients}
    family = list(families)[(seed - FIRST_RADIAL_SEED) % len(families)]
    problem = families[family](dice)
    shapes = {"line": 3, "strip": problem.power < 2, "half disk": problem.power == 2}
    shape = dice.pick(shapes) if not (problem.faces and problem.power == 2) else "line"
    degree = dice.pick({1: 5, 2: 2, 3: 1})
    cells = dice.integer(60, 200) if shape == "line" else dice.integer(25, 40)
    units = Units()
    if dice.chance(0.6):
        units = Units(length=dice.log_uniform(1e-6, 1e3), time=dice.log_uniform(1e-4, 1e4))
    return family, problem, Setup(shape, cells // degree, degree, dice.chance(0.4), units)


def _plain(dice: Dice, power: int, *, may_have_a_front: bool = True) -> Problem:
    """Return diffusion from a bell or a ring, or else from a drop with a front."""
    m = dice.pick({1.0: 2, 2.0: 2, 3.0: 1, dice.uniform(1.3, 5): 1})
    centre, width = dice.pick({0.0: 1, dice.uniform(0.3, 0.7): 1}), dice.uniform(0.12, 0.3)
    t_end = dice.log_uniform(0.005, 0.1)
    if m > 1 and may_have_a_front and dice.chance(0.6):
        edge = dice.uniform(0.3, 0.5)

        def drop(r: np.ndarray) -> np.ndarray:
            return np.maximum(1 - (r / edge) ** 2, 0) ** (1 / (m - 1))

        return Problem(f"m = {m:g}, a drop", power, m, drop, t_end / 4, support=edge)
    floor = dice.log_uniform(0.01, 0.5)

    def bell(r: np.ndarray) -> np.ndarray:
        return floor + np.exp(-(((r - centre) / width) ** 2))

    return Problem(f"m = {m:g}", power, m, bell, t_end)


def _adding(problem: Problem, summary: str, **terms: Any) -> Problem:
    return replace(problem, summary=f"{problem.summary}, {summary}", **terms)


def _with_a_bath(dice: Dice, problem: Problem) -> Problem:
    bath = dice.uniform(0.5, 2), dice.log_uniform(0.2, 5)
    return _adding(problem, "a bath", support=None, exchange=dice.log_uniform(1, 100), bath=bath)


def _with_a_symmetry(dice: Dice) -> Problem:
    problem = _plain(dice, dice.integer(1, 2))
    if dice.chance(0.5):
        depth, bottom = dice.log_uniform(1, 20), dice.uniform(0, 0.4)
        problem = _adding(problem, "a trap", potential=lambda r: depth * (r**2 - bottom**2) ** 2)
    if dice.chance(0.4):
        rate = dice.uniform(0.3, 1.5) / problem.t_end
        growth = Coefficient(lambda at: rate * (1 - at.rho), ("rho",))
        problem = _adding(problem, "growth", growth=growth)
    if dice.chance(0.25):
        return _with_a_bath(dice, problem)
    return problem if dice.chance(0.7) else replace(problem, support=None)


def _with_layers(dice: Dice) -> Problem:
    problem = replace(_plain(dice, dice.integer(0, 2)), support=None)
    faces = sorted({dice.integer(2, LATTICE - 2) / LATTICE for _ in range(dice.integer(1, 4))})

    def layers(low: float, high: float) -> list[float]:
        return [dice.log_uniform(low, high) for _ in range(len(faces) + 1)]

    mobility = Coefficient(by_layer=layers(3e-3, 3))
    problem = _adding(problem, f"{len(faces) + 1} layers", faces=faces, mobility=mobility)
    rates = [each / problem.t_end for each in layers(0.01, 1)]
    match dice.integer(0, 3):
        case 0:
            return _adding(problem, "a source", source=Coefficient(by_layer=rates))
        case 1:
            return _adding(problem, "decay", growth=Coefficient(by_layer=[-2 * r for r in rates]))
        case 2:
            made = Coefficient(lambda at: at.rho - at.c, ("rho", "c"), rates)
            signal = Signal(lambda r: 0.2 + r**2, Coefficient(by_layer=layers(0.01, 3)), made)
            return _adding(problem, "a field", signal=signal)
    return _with_a_bath(dice, problem)


def _with_gradients(dice: Dice) -> Problem:
    kind = dice.integer(0, 3)
    problem = replace(_plain(dice, dice.integer(0, 2), may_have_a_front=kind == 0), support=None)
    if kind == 0:
        power, least = dice.uniform(-0.3, 1), dice.log_uniform(0.05, 1)
        mobility = Coefficient(lambda at: (least + at.rho_slope**2) ** power, ("rho_slope",))
        return _adding(problem, "a mobility of the slope", mobility=mobility)
    rate = dice.uniform(0.3, 2) / problem.t_end
    made = Coefficient(lambda at: rate * (at.rho - at.c), ("rho", "c"))
    diffusion = Coefficient(by_layer=[dice.log_uniform(0.03, 2)])
    signal = Signal(lambda r: 1 + np.cos(2 * np.pi * r) / 2, diffusion, made)
    strength = dice.sign() * dice.uniform(1, 5)
    if kind == 1:
        limited = Coefficient(
            lambda at: strength * at.c_slope / np.sqrt(1 + at.c_slope**2), ("c_slope",)
        )
        return _adding(problem, "a limited taxis", signal=signal, drift=limited)
    if kind == 2:
        growing = Coefficient(lambda at: at.rho + strength / 10 * at.c_slope**2, ("rho", "c_slope"))
        return _adding(problem, "a reaction of the slope", signal=replace(signal, reaction=growing))
    carrying = Coefficient(lambda at: strength / 5 * at.rho_slope, ("rho_slope",))
    return _adding(problem, "a carried field", signal=replace(signal, drift=carrying))
