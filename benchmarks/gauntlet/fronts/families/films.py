"""Thin films: drops with a contact line, and coatings that fill their container."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from benchmarks.gauntlet.fronts.problem import Coating, Drop, Formula, Population
from benchmarks.gauntlet.fronts.reference.complex_step import derivative
from benchmarks.gauntlet.problems.dice import Dice
from benchmarks.radial import Array

_WAVES = 3


def draw_drop(dice: Dice) -> Drop:
    """The first height and radius are about 1."""
    power = dice.pick({0: 1, 1: 1})
    has_two_fronts = power == 0 and dice.chance(0.75)
    stiffness = dice.log_uniform(0.2, 2)
    slip = dice.log_uniform(0.02, 0.5)
    laws: dict[str, Formula | None] = {
        "K = 1": None,
        "K = h": lambda h: h,
        f"K = h² + {slip:g} h": lambda h: h**2 + slip * h,
    }
    law = dice.pick(dict.fromkeys(laws, 1))
    # The first slope at the front is about 2, so the drop spreads or draws back.
    angle = dice.pick({0.0: 2, dice.uniform(0.5, 1.4): 4, dice.uniform(2.6, 3.5): 2})
    exponent = 2 if angle == 0 and dice.chance(0.5) else 1
    skew = dice.uniform(-0.4, 0.4) * has_two_fronts
    bulge = dice.uniform(-0.3, 0.4)

    def initial(x: Array) -> Array:
        return (1 - x**2) ** exponent * (1 + skew * x + bulge * x**2)

    t_end = dice.log_uniform(0.02, 0.5) / stiffness * (3 if laws[law] else 1)
    drop = Drop(
        "",
        power,
        (-1.0 if has_two_fronts else 0.0, 1.0),
        {"rho": Population(initial)},
        t_end,
        stiffness=stiffness,
        cohesion=stiffness * angle**2 / 2,
        mobility=laws[law],
    )
    parts = [law, f"contact slope {angle:g}", *["a flat edge"] * (exponent == 2)]
    if dice.chance(0.3):
        drop = replace(drop, m=2.0)
        parts.append("gravity")
    if has_two_fronts and dice.chance(0.6):
        pull = stiffness * dice.uniform(0.3, 1.2)
        drop = replace(drop, potential=lambda x: -pull * x)
        parts.append("a slope")
    elif dice.chance(0.25):
        depth = stiffness * dice.uniform(0.3, 2)
        drop = replace(drop, potential=lambda x: depth * x**2)
        parts.append("a bowl")
    if dice.chance(0.3):
        rate = dice.sign() * dice.uniform(0.2, 0.6) / t_end
        fading = dice.pick({0.0: 1, 0.5: 1})
        population = Population(initial, growth=lambda at: rate * (1 - fading * at.total))
        drop = replace(drop, populations={"rho": population})
        parts.append("growth" if rate > 0 else "decay")
    return replace(drop, summary=", ".join(parts))


def draw_coating(dice: Dice) -> Coating:
    """The mean height is about 1, and the container is about 1 long."""
    geometry = dice.pick({"line": 4, "radial": 2, "rectangle": 3})
    is_periodic = geometry != "radial" and dice.chance(0.4)
    lengths = (1.0, dice.pick({0.5: 1, 0.75: 1, 1.0: 1})) if geometry == "rectangle" else (1.0,)
    slip = dice.log_uniform(0.02, 0.5)
    laws: dict[str, Formula] = {
        "K = 1": lambda h: 1,
        "K = h": lambda h: h,
        "K = h²": lambda h: h**2,
        f"K = h² + {slip:g} h": lambda h: h**2 + slip * h,
    }
    law = dice.pick(dict.fromkeys(laws, 1))
    fate = dice.pick({"levelling": 3, "dewetting": 3, "draining": 2 * (not is_periodic)})
    amplitude = dice.uniform(0.5, 0.9) if fate == "levelling" else dice.uniform(0.1, 0.3)
    if geometry == "radial":
        initial, wavenumber = _rings(dice, amplitude)
    else:
        initial, wavenumber = _waves(dice, amplitude, lengths, is_periodic)
    stiffness = dice.log_uniform(0.1, 10) / wavenumber**2
    levelling_time = 1 / (stiffness * wavenumber**4)
    coating = Coating(
        f"{law}, {fate}",
        lengths,
        initial,
        laws[law],
        dice.uniform(0.4, 1.2) * levelling_time,
        stiffness,
        power=int(geometry == "radial"),
        is_periodic=is_periodic,
    )
    if fate == "draining":
        # At rest, the height would differ by about `rise` from one wall to the other.
        rise = dice.sign() * dice.uniform(0.4, 1.0)
        strength = rise * stiffness * np.pi**2
        t_end = dice.uniform(0.5, 2) / (stiffness * np.pi**4)
        return replace(coating, potential=lambda x: strength * x[0] ** 2, t_end=t_end)
    if fate == "dewetting":
        # With U″(1) = −2 stiffness k², the wavenumber k grows fastest, by e in a levelling time.
        name, energy = _disjoining(dice, -2 * stiffness * wavenumber**2)
        t_end = dice.uniform(1, 3) * levelling_time
        return replace(coating, summary=f"{coating.summary} by {name}", energy=energy, t_end=t_end)
    return coating


def _waves(
    dice: Dice, amplitude: float, lengths: tuple[float, ...], is_periodic: bool
) -> tuple[Formula, float]:
    """Return a few waves on a height of 1, and the wavenumber of the strongest."""
    most = 4 if len(lengths) == 1 else 2
    base = (2 if is_periodic else 1) * np.pi / np.array(lengths)
    vectors, phases = [], []
    for _ in range(_WAVES):
        counts = [dice.integer(1, most), *(dice.integer(0, 1) for _ in lengths[1:])]
        vectors.append(base * counts)
        phases.append([dice.uniform(0, 2 * np.pi) * is_periodic for _ in lengths])
    shares = [dice.sign() * share for share in (0.6, 0.25, 0.15)]

    def initial(x: Array) -> Array:
        heights = np.ones_like(x[0])
        for share, vector, phase in zip(shares, vectors, phases, strict=True):
            factors = [np.cos(k * x[axis] + phase[axis]) for axis, k in enumerate(vector)]
            heights += amplitude * share * math.prod(factors)
        return heights

    return initial, float(np.linalg.norm(vectors[0]))


def _rings(dice: Dice, amplitude: float) -> tuple[Formula, float]:
    """Return a Bessel mode that is flat at the wall, and its wavenumber."""
    wavenumber = float(special.jn_zeros(1, dice.integer(1, 2))[-1])
    signed = dice.sign() * amplitude
    return lambda x: 1 + signed * special.j0(wavenumber * x[0]), wavenumber


def _disjoining(dice: Dice, convexity: float) -> tuple[str, Formula]:
    """Return an energy with a well at a thin precursor film, and with this U″(1)."""
    precursor = dice.uniform(0.15, 0.3)

    def powers(h: Any) -> Any:
        return (precursor / h) ** 3 / 3 - (precursor / h) ** 2 / 2

    def exponentials(h: Any) -> Any:
        return np.exp(2 - 2 * h / precursor) / 2 - np.exp(1 - h / precursor)

    shape = dice.pick({powers: 1, exponentials: 1})
    step = 1e-4
    below, above = derivative(shape, np.array([1 - step, 1 + step]))
    strength = float(convexity * 2 * step / (above - below))
    return shape.__name__, lambda h: strength * shape(h)
