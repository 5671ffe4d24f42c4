"""Random Allen–Cahn flows."""

import math
from typing import Literal

import numpy as np

from benchmarks.gauntlet.problems.data import Data, Field, draw_noise, squared_distance
from benchmarks.gauntlet.problems.dice import Dice, rounded
from benchmarks.gauntlet.problems.domains import Array, Domain, draw_container
from benchmarks.gauntlet.problems.equations import AllenCahn, Problem

# No thinner than about one cell of the drawn meshes.
_EPSILON = {1: (0.02, 0.08), 2: (0.06, 0.1), 3: (0.15, 0.2)}


def draw_allen_cahn(dice: Dice, dim: int) -> Problem:
    domain = draw_container(dice, dim)
    epsilon = dice.log_uniform(*_EPSILON[dim])
    kind = dice.pick({"interface": 3, "merger": 2, "vanishing phase": 2, "noise": 2})
    width = math.sqrt(2) * epsilon
    if kind == "noise":
        noise = draw_noise(dice, domain, dice.uniform(0.4, 0.9) / epsilon)
        amplitude, mean = dice.log_uniform(0.1, 0.8), dice.uniform(-0.03, 0.03)
        data = Data(kind, lambda x: mean + amplitude * noise(x), width, True)
        t_end = dice.log_uniform(1, 20)
    else:
        depth, t_end = _draw_phase(dice, domain, kind, epsilon)
        steepness = dice.pick({1.0: 3, 0.6: 1, 1.5: 1}) / width
        data = Data(kind, lambda x: np.tanh(steepness * depth(x)), width, kind == "interface")
    boundary: Literal["Pinned", "Sliding"] = "Pinned" if dice.chance(0.5) else "Sliding"
    equation = AllenCahn(epsilon, dice.pick({0.0: 8, 0.5: 1, 1.0: 1}))
    mobility = f" M=1−{equation.mobility_dip:g}ρ²" if equation.mobility_dip else ""
    is_smooth = kind == "interface" and not domain.has_reentrant_corners
    summary = f"Allen–Cahn ϵ={epsilon:g}{mobility}, {kind}"
    return Problem(domain, data, equation, rounded(t_end), boundary, is_smooth, summary)


def _draw_phase(dice: Dice, domain: Domain, kind: str, epsilon: float) -> tuple[Field, float]:
    """Return the signed distance into the phase +1, and an end time."""
    dim = domain.dim
    centre = [rounded(c / 3) for c in domain.random_point(dice)]

    def distance(x: Array, point: list[float]) -> Array:
        return np.sqrt(squared_distance(x, point))

    def lifetime(radius: float) -> float:
        """Of a ball: by curvature, or in 1D by the attraction of its two ends."""
        if dim == 1:
            return 1 + math.exp(2 * math.sqrt(2) * radius / epsilon) / 48
        return radius**2 / (2 * (dim - 1) * epsilon**2)

    if kind == "vanishing phase":
        radius = epsilon * (dice.uniform(1.2, 2.4) if dim == 1 else dice.uniform(2.5, 4))
        return lambda x: radius - distance(x, centre), lifetime(radius) * dice.uniform(0.5, 2)
    if kind == "merger":
        radius, gap = dice.uniform(0.3, 0.45), epsilon * dice.uniform(1, 3)
        t_end = dice.log_uniform(1, 20 if dim < 3 else 3)
        if domain.is_radial:  # A ball and a shell round it.
            return lambda x: abs(distance(x, centre) - radius - gap / 2) - gap / 2, t_end
        ends = [[centre[0] + side * (radius + gap / 2), *centre[1:]] for side in (-1, 1)]
        return lambda x: radius - np.minimum(*(distance(x, end) for end in ends)), t_end
    radius = dice.uniform(0.5, 0.7)
    t_end = dice.log_uniform(1, 100) if dim == 1 else lifetime(radius) * dice.uniform(0.1, 0.6)
    if not domain.is_radial and dim > 1 and dice.chance(0.5):
        bend, phase = dice.uniform(0.1, 0.3), dice.uniform(0, 6.28)
        return lambda x: x[0] - centre[0] - bend * np.sin(3 * x[1] + phase), t_end
    # The distance to a sphere near it, without the kink at its centre.
    return lambda x: (radius**2 - squared_distance(x, centre)) / (2 * radius), t_end
