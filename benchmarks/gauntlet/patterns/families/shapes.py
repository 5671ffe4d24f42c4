"""Boxes, and smooth data that suits their walls."""

import numpy as np

from benchmarks.cases import Field
from benchmarks.gauntlet.problems.dice import Dice, rounded
from benchmarks.radial import Array
from benchmarks.spectral.basis import Box

_PERIODIC_SHARE = 0.35
# By the dimension, the fewest and most wavelengths along a side.
_WAVELENGTHS = {1: (4, 14), 2: (2.2, 4.5), 3: (1.1, 1.5)}
_WAVES = 8


def draw_box(dice: Dice, dim: int, wavelength: float, stretch: float = 1.0) -> Box:
    """Draw sides of a few wavelengths, and stretch the first."""
    lengths = [wavelength * dice.uniform(*_WAVELENGTHS[dim]) for _ in range(dim)]
    lengths[0] *= stretch
    return Box(tuple(map(rounded, lengths)), dice.chance(_PERIODIC_SHARE))


def draw_waves(dice: Dice, box: Box, wavelength: float) -> Field:
    """Draw a sum of the box's modes near a wavelength. Its root mean square is about 1."""
    fundamentals = 2 * np.pi / _periods(box)
    waves: list[tuple[float, Array, Array]] = []
    while len(waves) < _WAVES:
        number = 2 * np.pi / wavelength * dice.uniform(0.6, 1.3)
        orders = np.round(number * np.abs(dice.direction(box.dim)) / fundamentals)
        if not orders.any():
            continue
        phases = np.array([dice.uniform(0, 6.28) if box.is_periodic else 0 for _ in orders])
        height = dice.sign() * dice.uniform(0.5, 1.5) * np.sqrt(2**box.dim / _WAVES)
        waves.append((height, (orders * fundamentals)[:, None], (phases * (orders > 0))[:, None]))

    def total(x: Array) -> Array:
        terms = [height * np.cos(k * x + phase).prod(axis=0) for height, k, phase in waves]
        return np.sum(terms, axis=0)

    return total


def draw_bump(dice: Dice, box: Box, width: float) -> Field:
    """Draw a bump like a Gaussian with this standard deviation, whose height is 1.

    It is off the middle, for only rounding errors would decide how a symmetry breaks.
    """
    centre = np.array([[length * dice.uniform(0.05, 0.4)] for length in box.lengths])
    fundamentals = 2 * np.pi / _periods(box)[:, None]

    def profiles(offsets: Array) -> Array:
        return np.exp((np.cos(fundamentals * offsets) - 1) / (fundamentals * width) ** 2)

    def with_images(x: Array) -> Array:
        images = 0 if box.is_periodic else profiles(x + centre)
        return np.prod(profiles(x - centre) + images, axis=0)

    return lambda x: with_images(x) / with_images(centre)


def _periods(box: Box) -> Array:
    """A box with closed walls repeats together with its mirror image."""
    return np.array(box.lengths) * (1 if box.is_periodic else 2)
