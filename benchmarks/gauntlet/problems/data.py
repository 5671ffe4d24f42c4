"""Initial densities, with a peak of about 1."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.gauntlet.problems.dice import Dice
from benchmarks.gauntlet.problems.domains import Array, Domain

type Field = Callable[[Any], Any]

# The standard deviation of the narrowest peak that the drawn meshes resolve.
FINEST = {1: 0.03, 2: 0.1, 3: 0.25}
_NOISE_MODES = 8


@dataclass(frozen=True)
class Data:
    """Initial data.

    Attributes:
        width: The size of its features.
        cut_at: The radius of the mesh of a Gaussian in free space.
        is_flat: It is 1 wherever it is not 0.
        level: Its value, if that is the same everywhere.
    """

    name: str
    values: Field
    width: float
    is_smooth: bool
    cut_at: float | None = None
    is_flat: bool = False
    level: float | None = None


def uniform(level: float) -> Data:
    name = "uniform" if level else "empty"
    return Data(name, lambda x: np.full(x.shape[1], float(level)), 1.0, True, level=level)


def squared_distance(x: Any, centre: Sequence[float]) -> Any:
    return sum((x[axis] - c) ** 2 for axis, c in enumerate(centre))


def fitted_wavevector(domain: Domain, number: float, way: Sequence[float]) -> list[float]:
    """The nearest one that repeats with the domain. A wave never flattens to a constant."""
    vector = [number * part for part in way]
    for axis in domain.periodic:
        unit = 2 * math.pi / domain.period(axis)
        least = int(abs(way[axis]) == max(map(abs, way)))
        vector[axis] = math.copysign(unit * max(round(abs(vector[axis]) / unit), least), way[axis])
    return vector


def draw_noise(dice: Dice, domain: Domain, wavenumber: float) -> Field:
    """Draw a sum of waves that lies within ±1."""
    waves = [
        (dice.uniform(0.3, 1) * wavenumber, dice.direction(domain.dim), dice.uniform(0, 6.28))
        for _ in range(_NOISE_MODES)
    ]
    if domain.periodic:
        waves = [(1.0, fitted_wavevector(domain, k, way), phase) for k, way, phase in waves]

    def noise(x: Array) -> Array:
        if domain.is_radial:
            r = np.sqrt((x**2).sum(axis=0))
            total = sum(np.cos(k * r) * math.cos(phase) for k, _, phase in waves)
        else:
            total = sum(np.cos(k * np.dot(way, x) + phase) for k, way, phase in waves)
        return np.tanh(total / math.sqrt(_NOISE_MODES))

    return noise


def draw_in_container(dice: Dice, domain: Domain, front_power: float) -> Data:
    """Draw data between walls. A drop is a parabola to the power `front_power`."""
    finest = FINEST[domain.dim]
    kind = dice.pick({"smooth": 3, "noise": 2, "peaks": 2, "jump": 2, "vacuum": 3})
    centres = [domain.random_point(dice) for _ in range(dice.integer(1, 3))]
    if kind == "noise":
        wavenumber, amplitude = dice.log_uniform(4, 1.2 / finest), dice.log_uniform(0.05, 0.9)
        noise = draw_noise(dice, domain, wavenumber)
        return Data(
            kind, lambda x: (1 + amplitude * noise(x)) / (1 + amplitude), 1.5 / wavenumber, True
        )
    if kind in ("smooth", "peaks"):
        width = dice.uniform(0.3, 0.6) if kind == "smooth" else finest * dice.uniform(1, 1.8)
        floor = dice.uniform(0.1, 0.6) if kind == "smooth" else dice.log_uniform(1e-6, 0.1)

        def bumps(x: Array) -> Array:
            heights = [np.exp(-domain.gap(x, c) / (2 * width**2)) for c in centres]
            return floor + (1 - floor) * np.mean(heights, axis=0)

        return Data(kind, bumps, width, kind == "smooth")
    radius = dice.uniform(max(0.3, 2 * finest), 0.7)
    if kind == "jump":
        low = dice.log_uniform(0.01, 0.5) if dice.chance(0.7) else 0.0
        return Data(
            "jump" if low else "jump to vacuum",
            lambda x: np.where(domain.gap(x, centres[0]) < radius**2, 1.0, low),
            radius / 2,
            False,
        )
    drops = _drops(domain, centres, [radius] * len(centres), front_power)
    return Data("drops in vacuum", drops, radius / 2, False)


def draw_support(dice: Dice, domain: Domain, front_power: float) -> Data:
    """Draw data of compact support in free space."""
    dim, origin = domain.dim, [0.0] * domain.dim
    kind = dice.pick({"drop": 2, "plateau": 1, "ring": 1, "drops": 0 if domain.is_radial else 4})
    if kind == "ring":
        half = dice.uniform(0.25, 0.45)

        def ring(x: Array) -> Array:
            away = np.sqrt(squared_distance(x, origin)) - 0.75
            return np.maximum(1 - (away / half) ** 2, 0) ** front_power

        return Data(kind, ring, half, False)
    if kind == "drops":
        radii = [dice.uniform(0.4, 0.6) for _ in range(dice.integer(2, 3))]
        centres = [origin]
        for side, radius in zip((0, math.pi), radii[1:], strict=False):
            # Drops overlap or stand clear: a near tangency has no reasonable mesh.
            apart = radii[0] + radius + dice.sign() * dice.uniform(0.12, 0.3)
            angle = side + (dice.uniform(-0.5, 0.5) if dim > 1 else 0)
            centres.append([apart * math.cos(angle), apart * math.sin(angle), 0][:dim])
        return Data(f"{len(radii)} drops", _drops(domain, centres, radii, front_power), 0.4, False)
    axes = _draw_axes(dice, domain)
    dimple = dice.uniform(0, 2)

    def drop(x: Array) -> Array:
        s = ((x / axes) ** 2).sum(axis=0)
        if kind == "plateau":
            return np.where(s < 1, 1.0, 0.0)
        return (np.maximum(1 - s, 0) * (1 + dimple * s)) ** front_power

    return Data(kind, drop, 0.6, False, is_flat=kind == "plateau")


def draw_gaussian(dice: Dice, domain: Domain) -> Data:
    """Draw a Gaussian, cut off where a user would end its mesh."""
    width = 0.4
    widths, cut_at = width * _draw_axes(dice, domain), width * dice.uniform(4.5, 5.5)

    def gaussian(x: Array) -> Array:
        inside = (x**2).sum(axis=0) <= (1 + 1e-6) * cut_at**2
        return np.where(inside, np.exp(-((x / widths) ** 2).sum(axis=0) / 2), 0.0)

    return Data("Gaussian", gaussian, width, True, cut_at)


def _draw_axes(dice: Dice, domain: Domain) -> Array:
    others = [1.0 if domain.is_radial else dice.uniform(0.65, 1) for _ in range(domain.dim - 1)]
    return np.array([1.0, *others])[:, None]


def _drops(domain: Domain, centres: list[list[float]], radii: list[float], power: float) -> Field:
    def drops(x: Array) -> Array:
        caps = [1 - domain.gap(x, c) / r**2 for c, r in zip(centres, radii, strict=True)]
        return np.maximum(np.max(caps, axis=0), 0) ** power

    return drops
