"""A drop with no stiffness, as a row of shells that move with the material.

Each shell has a mass of each population, and a uniform density. Each face moves at the speed at
which its friction balances the force on it, which is minus the derivative of the discrete energy.
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import integrate, linalg, sparse

from benchmarks.gauntlet.fronts.problem import At, Drop
from benchmarks.gauntlet.fronts.reference.complex_step import derivative
from benchmarks.radial import Array

# The rates of a face and its shell depend on those that are at most so many places away.
_REACH = 1
_GAUSS_POINTS = 4
# At the end of a layer, the shells have 1 minus this of their mean width.
_GRADING = 0.95


@dataclass(frozen=True)
class Profile:
    """The shells at one time.

    Attributes:
        densities: A row for each population, and a column for each shell.
        edge_faces: The numbers of the faces that are ends or interfaces.
    """

    faces: Array
    densities: Array
    edge_faces: NDArray[np.integer]

    @property
    def edges(self) -> Array:
        """The lower end, the interfaces and the upper end."""
        return self.faces[self.edge_faces]

    def densities_at(self, x: Array) -> Array:
        """Return a row for each population. It is 0 outside, and may jump at an interface."""
        values = np.zeros((len(self.densities), len(x)))
        for first, last in pairwise(self.edge_faces):
            centres = _means(self.faces[first : last + 1])
            inside = (self.faces[first] <= x) & (x < self.faces[last])
            for row, density in zip(values, self.densities, strict=True):
                row[inside] = np.interp(x[inside], centres, density[first:last])
        return values


def evolve(drop: Drop, shells_per_layer: int) -> Profile:
    """Return the drop at its end time."""
    shells = _Shells(drop)
    start = shells.start(shells_per_layer)
    # The shells at a front have very little mass, so each is measured against its own.
    scales = np.ones_like(start)
    scales[:-1, 1:] = start[:-1, 1:].sum(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        result = integrate.solve_ivp(
            shells.rates,
            (0, drop.t_end),
            start.ravel(),
            "BDF",
            jac=shells.jacobian,
            rtol=1e-6,
            atol=1e-7 * scales.ravel(),
        )
    if not result.success:
        raise RuntimeError(result.message)
    faces, masses = shells.split(result.y[:, -1])
    edge_faces = shells_per_layer * np.arange(len(drop.edges))
    return Profile(faces, masses / shells.volumes(faces), edge_faces)


class _Shells:
    """The unknowns have a row for each face: its place, and the masses of the shell above it."""

    def __init__(self, drop: Drop) -> None:
        self._drop = drop
        self._columns = 1 + len(drop.populations)
        self._mobilities = np.array([each.mobility for each in drop.populations.values()])
        self._walls = [0] * (not drop.has_two_fronts) + [-1] * drop.is_confined
        self._last_jacobian: sparse.csc_array | None = None

    def start(self, shells_per_layer: int) -> Array:
        drop = self._drop
        even = np.linspace(0, 1, shells_per_layer + 1)[1:]
        graded = even - _GRADING * np.sin(2 * np.pi * even) / (2 * np.pi)
        layers = [low + (high - low) * graded for low, high in pairwise(drop.edges)]
        faces = np.concatenate([drop.edges[:1], *layers])
        nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        half_widths = np.diff(faces) / 2
        points = _means(faces)[:, None] + half_widths[:, None] * nodes
        unknowns = np.zeros((len(faces), self._columns))
        unknowns[:, 0] = faces
        for column, each in enumerate(drop.populations.values(), 1):
            integrand = each.initial(points) * points**drop.power
            unknowns[:-1, column] = half_widths * (integrand @ weights)
        return unknowns

    def split(self, unknowns: Array) -> tuple[Array, Array]:
        """Return the faces, and a row of masses for each population."""
        table = unknowns.reshape(-1, self._columns)
        return table[:, 0], table[:-1, 1:].T

    def volumes(self, faces: Array) -> Array:
        power = self._drop.power + 1
        return np.diff(faces**power) / power

    def rates(self, _: float, unknowns: Array) -> Array:
        if self._is_folded(unknowns):
            # This makes SciPy try a shorter step.
            return np.full_like(unknowns, np.nan)
        faces, masses = self.split(unknowns)
        total = masses.sum(axis=0) / self.volumes(faces)
        friction = _means(_padded((1 / self._mobilities) @ masses))
        rates = np.zeros((len(faces), self._columns), unknowns.dtype)
        rates[:, 0] = self._forces(faces, total) / friction
        rates[self._walls, 0] = 0
        rates[:-1, 1:] = self._gains(faces, masses, total).T
        return rates.ravel()

    def jacobian(self, t: float, unknowns: Array) -> sparse.csc_array:
        """Differentiate by complex steps, since real ones would be lost in the thinnest shells."""
        # SciPy also asks at its predictions, and keeps the answer for the shorter steps.
        if self._is_folded(unknowns):
            return self._last_jacobian
        size = len(unknowns)
        reach = (_REACH + 1) * self._columns - 1
        stride = 2 * reach + 1
        columns = np.arange(size)
        rates = partial(self.rates, t)
        responses = np.array(
            [derivative(rates, unknowns, columns % stride == first) for first in range(stride)]
        )
        offsets = np.arange(-reach, reach + 1)
        rows = (columns - offsets[:, None]) % size
        diagonals = responses[columns % stride, rows]
        self._last_jacobian = sparse.dia_array((diagonals, offsets), shape=(size, size)).tocsc()
        return self._last_jacobian

    def _is_folded(self, unknowns: Array) -> bool:
        faces, _ = self.split(unknowns.real)
        return bool(np.diff(faces).min() <= 0)

    def _forces(self, faces: Array, total: Array) -> Array:
        drop = self._drop
        assert drop.m is not None
        areas = faces**drop.power
        pressures = total**drop.m - drop.cohesion
        forces = -areas * np.diff(_padded(pressures))
        forces[-1] -= drop.tension * drop.power / faces[-1] * areas[-1]
        if drop.potential:
            # The potential's slope, between the centres on either side of each face.
            places = _centres_and_ends(faces)
            slopes = np.diff(drop.potential(places)) / np.diff(places)
            forces -= _means(_padded(total * self.volumes(faces))) * slopes
        return forces

    def _gains(self, faces: Array, masses: Array, total: Array) -> Array:
        populations = self._drop.populations
        # Real parts keep the nutrient out of the Jacobian, which it would fill.
        nutrient = self._nutrient(faces.real, total.real) if self._drop.uptake else None
        gains = np.zeros_like(masses)
        for row, each in enumerate(populations.values()):
            if each.growth:
                gains[row] += masses[row] * each.growth(At(total, nutrient))
            for name, rate in each.turns_into.items():
                gains[row] -= rate * masses[row]
                gains[list(populations).index(name)] += rate * masses[row]
        return gains

    def _nutrient(self, faces: Array, total: Array) -> Array:
        conductances = faces**self._drop.power / np.diff(_centres_and_ends(faces))
        conductances[self._walls] = 0
        sinks = self._drop.uptake * total * self.volumes(faces)
        below, above = conductances[:-1], conductances[1:]
        supply = np.zeros_like(total)
        supply[[0, -1]] = conductances[[0, -1]]
        bands = np.array([-below, below + above + sinks, -above])
        return linalg.solve_banded((1, 1), bands, supply, check_finite=False)


def _means(values: Array) -> Array:
    return (values[1:] + values[:-1]) / 2


def _padded(values: Array) -> Array:
    """Add the empty space beyond each end."""
    return np.concatenate([[0], values, [0]])


def _centres_and_ends(faces: Array) -> Array:
    return np.concatenate([faces[:1], _means(faces), faces[-1:]])
