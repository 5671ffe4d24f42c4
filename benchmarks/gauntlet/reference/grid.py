"""An orthogonal grid of finite volumes: Cartesian with a mask, radial or polar."""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.gauntlet.problems.data import Field
from benchmarks.gauntlet.problems.domains import Array, Domain

type Indices = NDArray[np.int64]

_NONE = -1
_STENCIL = 4


class Faces(NamedTuple):
    """The faces between cells. `cells` has the two on each side, in order along the axis."""

    cells: NDArray[np.uint32]
    conductances: Array


class Crossings(NamedTuple):
    """More about the faces: their axes, their centres, and their normals times their areas."""

    axes: Indices
    points: Array
    areas: Array


class Walls(NamedTuple):
    """The faces on the boundary.

    Attributes:
        sides: Twice the axis, and 1 more if the wall is at the cell's upper end.
        inner_faces: The faces across the cells from the walls.
        inner_cells: The cells beyond those.
    """

    cells: Indices
    conductances: Array
    points: Array
    areas: Array
    sides: Indices
    inner_faces: Indices
    inner_cells: Indices

    def on(self, side: int | None) -> "Walls":
        """Those of one side, or all."""
        if side is None:
            return self
        return Walls._make(each[..., self.sides == side] for each in self)


class Grid:
    """The domain's coarsest grid, halved `level` times. Values are flat arrays over its cells."""

    def __init__(self, domain: Domain, level: int) -> None:
        self.domain = domain
        per_block = domain.cells_per_block * 2**level
        self.axes = domain.blocks.ndim
        self.mask = np.kron(domain.blocks, np.ones((per_block,) * self.axes, bool))
        self.spacing = domain.pitch / per_block
        lower, indices = np.array(domain.lower)[:, None], np.array(np.nonzero(self.mask))
        self.coordinates = lower + (indices + 0.5) * self.spacing[:, None]
        self.size = indices.shape[1]
        self.points = domain.position(self.coordinates)
        # Simpson's rule, which is exact for the shells of a ball.
        ends = sum(domain.jacobian(self._shifted(0, side)) for side in (-0.5, 0.5))
        self.volumes = (ends + 4 * domain.jacobian(self.coordinates)) / 6 * self.spacing.prod()

    def integral(self, values: Array) -> float:
        return float(self.volumes @ values)

    def averages(self, field: Field, samples: int) -> Array:
        """Average over each cell, from `samples` points along each axis."""
        total, weight = np.zeros(self.size), np.zeros(self.size)
        offsets = (np.arange(samples) + 0.5) / samples - 0.5
        for offset in itertools.product(offsets, repeat=self.axes):
            coordinates = self.coordinates + (offset * self.spacing)[:, None]
            jacobian = self.domain.jacobian(coordinates)
            total += jacobian * field(self.domain.position(coordinates))
            weight += jacobian
        return total / weight

    @cached_property
    def faces(self) -> Faces:
        stencils, conductances = [], []
        for axis in range(self.axes):
            before, after = self._neighbours(axis, -1), self._neighbours(axis, 1)
            left = np.flatnonzero(after != _NONE)
            right = after[left]
            far_left = np.where(before[left] == _NONE, left, before[left])
            far_right = np.where(after[right] == _NONE, right, after[right])
            stencils.append([far_left, left, right, far_right])
            conductances.append(self._conductances(axis, 0.5)[left])
        return Faces(np.hstack(stencils).astype(np.uint32), np.hstack(conductances))

    @cached_property
    def crossings(self) -> Crossings:
        axes, points, steps = [], [], []
        for axis in range(self.axes):
            left = np.flatnonzero(self._neighbours(axis, 1) != _NONE)
            axes.append(np.full(len(left), axis))
            points.append(self.domain.position(self._shifted(axis, 0.5))[:, left])
            steps.append((self.domain.position(self._shifted(axis, 1)) - self.points)[:, left])
        areas = np.hstack(steps) * self.faces.conductances
        return Crossings(np.hstack(axes), np.hstack(points), areas)

    @cached_property
    def walls(self) -> Walls:
        parts = []
        for axis, side in itertools.product(range(self.axes), (-1, 1)):
            if self.domain.is_radial and side < 0:
                continue
            beside = np.flatnonzero(self._neighbours(axis, side) == _NONE)
            conductances = self._conductances(axis, side / 2)[beside]
            inner = self._neighbours(axis, -side)[beside]
            along = np.flatnonzero(self.crossings.axes == axis)
            inner_faces = np.searchsorted(self.faces.cells[1, along], np.minimum(beside, inner))
            parts.append(
                Walls(
                    beside,
                    2 * conductances,
                    self.domain.position(self._shifted(axis, side / 2)[:, beside]),
                    conductances * self.spacing[axis],
                    np.full(len(beside), 2 * axis + (side > 0)),
                    along[inner_faces],
                    inner,
                )
            )
        return Walls(*map(np.hstack, zip(*parts, strict=True)))

    def sum_over_faces(self, values: Array) -> Array:
        """Add up the values on each cell's faces, and divide by its volume."""
        sides = self.faces.cells[1:3]
        return sum(np.bincount(side, values, self.size) for side in sides) / self.volumes

    def refine(self, values: Array) -> Array:
        """Interpolate to the next level's centres, by cubics that never reach across a wall."""
        mask, full = self.mask, np.zeros(self.mask.shape)
        full[mask] = values
        for axis in range(self.axes):
            lines = _refine_lines(np.moveaxis(full, axis, -1), np.moveaxis(mask, axis, -1))
            full, mask = np.moveaxis(lines, -1, axis), mask.repeat(2, axis)
        return full[mask]

    def _shifted(self, axis: int, cells: float) -> Array:
        coordinates = self.coordinates.copy()
        coordinates[axis] += cells * self.spacing[axis]
        return coordinates

    def _is_angle(self, axis: int) -> bool:
        return self.domain.coordinates == "polar" and axis == 1

    def _conductances(self, axis: int, side: float) -> Array:
        """The area of each cell's face over the distance between centres."""
        at = self._shifted(axis, side)
        step = self.spacing[axis] * (at[0] if self._is_angle(axis) else 1)
        return self.domain.jacobian(at) * self.spacing.prod() / step**2

    def _neighbours(self, axis: int, side: int) -> Indices:
        numbers = np.full(self.mask.shape, _NONE)
        numbers[self.mask] = np.arange(self.size)
        shifted = np.roll(numbers, -side, axis)
        if not (self._is_angle(axis) or axis in self.domain.periodic):
            np.moveaxis(shifted, axis, 0)[-1 if side > 0 else 0] = _NONE
        return shifted[self.mask]


def _refine_lines(values: Array, mask: NDArray[np.bool_]) -> Array:
    count = mask.shape[-1]
    index = np.arange(count)
    first = np.maximum.accumulate(np.where(mask, 0, index + 1), axis=-1)
    last = np.minimum.accumulate(np.where(mask, count - 1, index - 1)[..., ::-1], -1)[..., ::-1]
    fine = np.zeros((*mask.shape[:-1], 2 * count))
    for child, offset in enumerate((-0.25, 0.25)):
        start = np.where(mask, np.clip(index - 2 + child, first, last + 1 - _STENCIL), 0)
        at = index + offset - start
        for node in range(_STENCIL):
            factors = [(at - other) / (node - other) for other in range(_STENCIL) if other != node]
            fine[..., child::2] += np.prod(factors, 0) * np.take_along_axis(
                values, start + node, -1
            )
    return fine
