"""The stage for a driven or coupled problem: its domain, its scales, and shapes that fit them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from benchmarks.gauntlet.problems.data import FINEST, Field, fitted_wavevector
from benchmarks.gauntlet.problems.dice import Dice, rounded
from benchmarks.gauntlet.problems.domains import Domain, ball, draw_container
from benchmarks.gauntlet.problems.equations import Problem
from benchmarks.gauntlet.problems.systems import System
from benchmarks.gauntlet.reference.grid import Grid

CONTAINER_SIZE = 2 / math.pi
# Pressure over density in a porous medium whose peak is about 1, whatever its exponent.
POROUS_TEMPERATURE = 0.5
# Cartesian references in 3D are dear, so balls get more than their usual share.
_EXTRA_BALL_SHARE = 0.35
# It rounds off the kink that a wave in the radius has at the centre.
_CORE = 0.1
_PERIODIC_SHARE = {1: 0.22, 2: 0.2, 3: 0.1}


@dataclass
class Scene:
    """It also collects what has been drawn.

    Attributes:
        size: The length over which the density changes.
        temperature: The difference in potential that diffusion can climb; also the diffusivity.
        is_rough: Something has been drawn that spoils smoothness.
    """

    dice: Dice
    domain: Domain
    size: float = CONTAINER_SIZE
    temperature: float = 1.0
    t_end: float = 1.0
    least_mobility: float = 1.0
    names: list[str] = field(default_factory=list)
    switches: list[float] = field(default_factory=list)
    is_rough: bool = False

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.domain, level=0 if self.domain.dim == 3 else 1)

    @property
    def volume(self) -> float:
        return rounded(self.grid.volumes.sum())

    @property
    def depth(self) -> float:
        """The volume over the area of the walls."""
        return rounded(self.volume / self.grid.walls.areas.sum())

    def total(self, function: Field) -> float:
        return rounded(self.grid.integral(function(self.grid.points)))

    def note(self, name: str, is_rough: bool = False) -> None:
        self.names.append(name)
        self.is_rough |= is_rough

    def draw_end(self, least: float, most: float, way: float = math.inf) -> None:
        """Draw the end, in units of the time to diffuse across `size`, or a shorter `way`."""
        crossing = min(self.size, way) ** 2 / self.temperature
        self.t_end = rounded(self.dice.log_uniform(least, most) * crossing)

    def rate(self, least: float, most: float) -> float:
        """Draw a rate, in units of once in the run."""
        return rounded(self.dice.log_uniform(least, most) / self.t_end)

    def wave(self) -> Field:
        """Draw a function of x within ±1 that has the domain's symmetry."""
        dice, domain = self.dice, self.domain
        number, phase = dice.uniform(2, 5 if domain.dim < 3 else 3), dice.uniform(0, 6.28)
        if domain.is_radial:
            origin = [0.0] * domain.dim
            return lambda x: np.cos(number * np.sqrt(_CORE + domain.gap(x, origin)) + phase)
        vector = fitted_wavevector(domain, number, dice.direction(domain.dim))
        return lambda x: np.cos(sum(k * x[axis] for axis, k in enumerate(vector)) + phase)

    def bump(self, is_narrow: bool = False) -> Field:
        """Draw a Gaussian of height 1."""
        dice, domain = self.dice, self.domain
        centre = domain.random_point(dice)
        width = FINEST[domain.dim] * dice.uniform(0.6, 1) if is_narrow else dice.uniform(0.25, 0.5)
        return lambda x: np.exp(-domain.gap(x, centre) / (2 * width**2))

    def oscillation(self) -> Callable[[Any], Any]:
        """Draw a function of t within ±1."""
        frequency, phase = self.rate(2, 10), self.dice.uniform(0, 6.28)
        return lambda t: np.sin(frequency * t + phase)

    def switch(self) -> Callable[[Any], Any]:
        """Draw a function of t that is 0 until late. Its mean over the run is 1."""
        on = rounded(self.t_end * self.dice.uniform(0.4, 0.8))
        self.is_rough = True
        self.switches.append(on)
        if self.dice.chance(0.6):
            height = rounded(self.t_end / (self.t_end - on))
            return lambda t: height * np.heaviside(t - on, 1)
        off = rounded(on + self.t_end * self.dice.uniform(0.04, 0.15))
        self.switches.append(off)
        height = rounded(self.t_end / (off - on))
        return lambda t: np.where((t > on) & (t < off), height, 0.0)

    def problem(self, system: System) -> Problem:
        domain, species = self.domain, list(system.species.values())
        stays_positive = all(each.entropy > 0 and each.data.is_smooth for each in species)
        is_smooth = stays_positive and not (self.is_rough or domain.has_reentrant_corners)
        data = ", ".join(dict.fromkeys(each.data.name for each in species))
        return Problem(
            domain,
            species[0].data,
            replace(system, switches=tuple(sorted(self.switches))),
            self.t_end,
            "Free" if domain.is_open else "Sliding",
            is_smooth,
            f"{' + '.join(self.names)}, {data}",
        )


def draw_vessel(dice: Dice, dim: int, may_be_periodic: bool = True) -> Domain:
    """Draw a container, which may be periodic along some or all of its axes."""
    if may_be_periodic and dice.chance(_PERIODIC_SHARE[dim]):
        while not (domain := draw_container(dice, dim)).is_box:
            pass
        axes = tuple(range(dice.pick({dim: 2} | dict.fromkeys(range(1, dim), 1))))
        name = f"{domain.name} periodic in {'xyz'[: len(axes)]}"
        return replace(domain, name=name, periodic=axes)
    return ball(dim) if dim == 3 and dice.chance(_EXTRA_BALL_SHARE) else draw_container(dice, dim)
