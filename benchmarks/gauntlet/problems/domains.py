"""Domains that an orthogonal grid fits exactly."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from benchmarks.gauntlet.problems.dice import Dice, rounded

type Array = NDArray[np.float64]
type Mask = NDArray[np.bool_]

UNIT_BALL_VOLUME = {1: 2.0, 2: math.pi, 3: 4 * math.pi / 3}
_LINE_CELLS = 128
_OPEN_CELLS = {1: _LINE_CELLS, 2: 32, 3: 14}
_PITCH = {2: 1 / 4, 3: 1 / 3}
_CELLS_PER_BLOCK = {2: 4, 3: 2}


@dataclass(frozen=True, eq=False)
class Domain:
    """Some of the equal blocks that divide a box of coordinates: x, or r, or (r, θ).

    Attributes:
        cells_per_block: Along each axis of the coarsest grid.
        is_open: Free space. The box then only bounds the initial data.
        passage: The width of the narrowest way through.
        periodic: The axes along which a box repeats.
    """

    name: str
    dim: int
    coordinates: Literal["cartesian", "radial", "polar"]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    blocks: Mask
    cells_per_block: int
    is_open: bool = False
    passage: float = math.inf
    periodic: tuple[int, ...] = ()

    @property
    def is_box(self) -> bool:
        return self.coordinates == "cartesian" and not (self.is_open or self.has_reentrant_corners)

    @property
    def is_radial(self) -> bool:
        return self.coordinates == "radial"

    @property
    def has_reentrant_corners(self) -> bool:
        return not self.blocks.all()

    @property
    def pitch(self) -> Array:
        return np.subtract(self.upper, self.lower) / self.blocks.shape

    def period(self, axis: int) -> float:
        return self.upper[axis] - self.lower[axis]

    def gap(self, x: Any, centre: Sequence[Any]) -> Any:
        """The squared distance. Along a periodic axis it is the chord's, which is smooth."""
        offsets = [x[axis] - c for axis, c in enumerate(centre)]
        for axis in self.periodic:
            diameter = self.period(axis) / math.pi
            offsets[axis] = diameter * np.sin(offsets[axis] / diameter)
        return sum(offset**2 for offset in offsets)

    def position(self, coordinates: Array) -> Array:
        """Turn coordinates of shape (axes, n) into points of shape (dim, n)."""
        first = coordinates[0]
        if self.coordinates == "polar":
            return first * np.array([np.cos(coordinates[1]), np.sin(coordinates[1])])
        if self.is_radial:
            return np.vstack([first, np.zeros((self.dim - 1, len(first)))])
        return coordinates

    def jacobian(self, coordinates: Array) -> Array:
        if self.coordinates == "cartesian":
            return np.ones(coordinates.shape[1])
        sphere = self.dim * UNIT_BALL_VOLUME[self.dim] if self.is_radial else 1.0
        return sphere * coordinates[0] ** (self.dim - 1)

    def random_point(self, dice: Dice) -> list[float]:
        """Draw a point inside; the origin, where radial symmetry must be kept."""
        if self.is_radial:
            return [0.0] * self.dim
        blocks = np.argwhere(self.blocks)
        block = blocks[dice.integer(0, len(blocks) - 1)]
        within = [dice.uniform(0.15, 0.85) for _ in block]
        coordinates = self.lower + (block + within) * self.pitch
        return [rounded(x) for x in self.position(coordinates[:, None])[:, 0]]


def interval(a: float = -1.0, b: float = 1.0) -> Domain:
    return Domain("interval", 1, "cartesian", (a,), (b,), np.ones(1, bool), _LINE_CELLS)


def ball(dim: int) -> Domain:
    name = "disk" if dim == 2 else "ball"
    return Domain(name, dim, "radial", (0.0,), (1.0,), np.ones(1, bool), _LINE_CELLS // 2)


def annulus(inner: float) -> Domain:
    blocks = np.ones((1, 8), bool)
    return Domain("annulus", 2, "polar", (inner, 0), (1, 2 * math.pi), blocks, 8, False, 1 - inner)


def free_space(dim: int, radial: bool, reach: float = 2.5) -> Domain:
    if radial:
        blocks = np.ones(1, bool)
        return Domain("radial space", dim, "radial", (0.0,), (reach,), blocks, _LINE_CELLS, True)
    lower, upper, blocks = (-reach,) * dim, (reach,) * dim, np.ones((1,) * dim, bool)
    return Domain("free space", dim, "cartesian", lower, upper, blocks, _OPEN_CELLS[dim], True)


def from_blocks(name: str, blocks: Mask, passage_blocks: float = math.inf) -> Domain:
    """Centre the blocks on the origin."""
    dim, pitch = blocks.ndim, _PITCH[blocks.ndim]
    upper = tuple(count * pitch / 2 for count in blocks.shape)
    lower, passage = tuple(-x for x in upper), passage_blocks * pitch
    return Domain(
        name, dim, "cartesian", lower, upper, blocks, _CELLS_PER_BLOCK[dim], False, passage
    )


def draw_container(dice: Dice, dim: int) -> Domain:
    """Draw a closed domain about 2 across."""
    if dim == 1:
        return interval()
    shape = dice.pick(
        {"box": 6, "ball": 3, "annulus": 2 * (dim == 2), "ell": 2, "hole": 2, "passage": 2}
    )
    if shape == "ball":
        return ball(dim)
    if shape == "annulus":
        return annulus(dice.uniform(0.3, 0.5))
    across = round(2 / _PITCH[dim])
    # The reference's interpolation needs four cells between walls.
    narrowest = 4 // _CELLS_PER_BLOCK[dim]
    if shape == "box":
        sides = [across] + [dice.integer(across // 2, across) for _ in range(dim - 1)]
        return from_blocks("box", np.ones(sides, bool))
    depth = [dice.integer(3, 4)] if dim == 3 else []
    if shape == "passage":
        blocks = np.ones([10, 4] if dim == 2 else [8, 4, 4], bool)
        width = dice.integer(narrowest, 2)
        start = dice.integer(0, 4 - width)
        neck = blocks[4:6] if dim == 2 else blocks[3:5]
        neck[:] = False
        neck[(slice(None), *[slice(start, start + width)] * (dim - 1))] = True
        return from_blocks("two rooms", blocks, width)
    blocks = np.ones([across, across, *depth], bool)
    if shape == "ell":
        i, j = (dice.integer(across // 2 - 1, across // 2 + 1) for _ in range(2))
        blocks[i:, j:] = False
        return from_blocks("ell", blocks, min(i, j))
    left, right, below, above = (dice.integer(2, across // 2 - 1) for _ in range(4))
    blocks[left:-right, below:-above] = False
    return from_blocks("box with a hole", blocks, min(left, right, below, above))
