"""The rate of change of one species or field of a system, to second order."""

import math
from typing import Any

import numba
import numpy as np
from scipy import sparse

from benchmarks.gauntlet.problems.domains import Array
from benchmarks.gauntlet.problems.formulas import Formula, Known
from benchmarks.gauntlet.problems.systems import Species, Wall
from benchmarks.gauntlet.reference.grid import Grid, Walls
from benchmarks.gauntlet.reference.rates import LEAST_DENSITY, Convolution, upwind_value


class Balance:
    """Fluxes through faces and walls, growth and sources.

    With entropy the drift is centred, and turns upwind where a cell is too wide for that. Without
    it, the drift is upwinded with Koren's limiter.

    Attributes:
        conductances: Those of the faces, with the part of the mobility that never changes.
    """

    def __init__(self, name: str, species: Species, grid: Grid, is_field: bool = False) -> None:
        self._name, self._species, self._grid, self._is_field = name, species, grid, is_field
        mobility, (left, right) = species.mobility, grid.faces.cells[1:3].astype(np.intp)
        self._left, self._right = left, right
        self._static: dict[Formula | float, Array] = {}
        self._materials = self._at_cells(mobility.materials, {"x": grid.points}, 1.0)
        self._diagonal = np.diag(mobility.matrix) if mobility.matrix else np.ones(grid.axes)
        # Materials meet at faces, where their resistances add up.
        in_series = 2 / (1 / self._materials[left] + 1 / self._materials[right])
        along = self._diagonal[grid.crossings.axes]
        self.conductances = grid.faces.conductances * in_series * along
        self._across = _across(grid, np.array(mobility.matrix)) if mobility.matrix else None
        self._convolutions = {of: Convolution(k, grid) for of, k in species.kernels.items()}
        self._none, self._speeds = np.zeros(len(left)), np.zeros(len(left))
        self._walls = [(wall, grid.walls.on(wall.side)) for wall in species.walls]

    def __call__(self, values: Array, known: Known) -> Array:
        """`known` has the time and all unknowns, with no density below 0."""
        species, grid = self._species, self._grid
        known = {**known, "x": grid.points}
        if not self._is_field:
            known["rho"] = known[self._name]
        pressure = _pressure(values, float(species.entropy), float(species.m or 0))
        potential = self._at_cells(species.potential, known, 0.0)
        for of, convolve in self._convolutions.items():
            potential = potential + convolve(known[of])
        factor = self._at_cells(species.mobility.factor, known, 1.0)
        skew = self._skew(values, pressure, potential)
        gain = np.zeros(grid.size)
        _exchange(
            gain,
            self._speeds,
            (values, pressure, potential, factor),
            grid.faces.cells,
            (self.conductances, self._carried(known), *skew),
            float(species.entropy),
            species.mobility.limit,
        )
        for wall, where in self._walls:
            inflow = self._inflow(wall, where, known, pressure, factor, skew[0])
            np.add.at(gain, where.cells, inflow)
        gain /= grid.volumes
        if species.growth is not None:
            gain += values * self._at_cells(species.growth, known, 0.0)
        if species.source is not None:
            gain += self._at_cells(species.source, known, 0.0)
        return gain

    def _skew(self, values: Array, pressure: Array, potential: Array) -> tuple[Array, Array]:
        """The flux and the drift that a matrix's off-diagonal entries give on each face."""
        if self._across is None:
            return self._none, self._none
        entropy, m = self._species.entropy, self._species.m
        if m is not None:
            # As a drift, which is upwinded, the porous part cannot drain an empty cell.
            porous = (pressure - entropy * values) / np.maximum(values, LEAST_DENSITY)
            potential = potential + m / (m - 1) * porous
        flux = self._across @ (entropy * values) if entropy else self._none
        return flux, self._across @ potential

    def _at_cells(self, given: Formula | None, known: Known, default: float) -> Array:
        if given is not None and not given.is_static:
            found = given(known)
            return found if np.ndim(found) else np.full(self._grid.size, found)
        if (key := given or default) not in self._static:
            self._static[key] = np.zeros(self._grid.size) + (given(known) if given else default)
        return self._static[key]

    def _carried(self, known: Known) -> Array:
        """The volume that the drift carries through each face in unit time."""
        drift, crossings = self._species.drift, self._grid.crossings
        if drift is None:
            return self._none
        if drift in self._static:
            return self._static[drift]
        at_faces = {"x": crossings.points, "t": known["t"]}
        for name in set(drift.needs) - set(at_faces):
            at_faces[name] = (known[name][self._left] + known[name][self._right]) / 2
        carried = self._none.copy()
        for part, areas in zip(drift(at_faces), crossings.areas, strict=True):
            carried += part * areas
        if drift.is_static:
            self._static[drift] = carried
        return carried

    def _inflow(
        self, wall: Wall, where: Walls, known: Known, pressure: Array, factor: Array, skew: Array
    ) -> Array:
        cells, at_wall = where.cells, {"x": where.points, "t": known["t"]}
        for name in set(wall.given.needs) - set(at_wall):
            extrapolated = 1.5 * known[name][cells] - 0.5 * known[name][where.inner_cells]
            at_wall[name] = extrapolated if self._is_field else np.maximum(extrapolated, 0)
        given = wall.given(at_wall)
        if wall.kind == "Flux":
            return given * where.areas
        # Beside a given value, a flux of first order still gives a solution of second order. So
        # the mobility, the drift and the skew flux are those of the nearest cell and face.
        inside, inward = known[self._name][cells], 1 - 2 * (where.sides % 2)
        conductances = self._materials[cells] * self._diagonal[where.sides // 2]
        entropy, m = self._species.entropy, self._species.m
        fall = entropy * given + (given**m if m else 0) - pressure[cells]
        inflow = conductances * where.conductances * fall + inward * skew[where.inner_faces]
        speeds = inward * self._speeds[where.inner_faces]
        inflow = inflow * factor[cells] + speeds * np.where(speeds > 0, given, inside)
        if math.isfinite(limit := self._species.mobility.limit):
            inflow *= np.maximum(1 - (given + inside) / (2 * limit), 0)
        return inflow


def _across(grid: Grid, matrix: Array) -> Any:
    """The operator from a pressure to the flux that the mobility's off-diagonal entries give."""
    axes, (left, right) = grid.crossings.axes, grid.faces.cells[1:3]
    cells = sparse.eye_array(grid.size, format="csr")
    mean, difference = (cells[left] + cells[right]) / 2, cells[right] - cells[left]
    areas = grid.faces.conductances * grid.spacing[axes]
    total = sparse.csr_array(mean.shape)
    for axis in range(grid.axes):
        gather = mean.T @ sparse.diags_array(1.0 * (axes == axis))
        slope = (
            sparse.diags_array(1 / gather.sum(axis=1) / grid.spacing[axis]) @ gather @ difference
        )
        total -= sparse.diags_array(areas * matrix[axes, axis] * (axes != axis)) @ mean @ slope
    return total.tocsr()


@numba.njit(cache=True)
def _pressure(values: Array, entropy: float, m: float) -> Array:
    """An `m` of 0 means no porous medium. Whole powers are several times faster than others."""
    pressure, whole = entropy * values, int(m)
    if m == 0:
        return pressure
    for cell in range(len(values)):
        density = values[cell]
        if density > LEAST_DENSITY:
            pressure[cell] += density**whole if m == whole else density**m
    return pressure


@numba.njit(cache=True, error_model="numpy")
def _exchange(
    gain: Array,
    speeds: Array,
    at_cells: Any,
    cells: Any,
    at_faces: Any,
    entropy: float,
    limit: float,
) -> None:
    """Add the fluxes between cells to `gain`, and leave each face's whole drift in `speeds`."""
    values, pressure, potential, factor = at_cells
    conductances, carried, skew_pressure, skew_potential = at_faces
    for face in range(len(speeds)):
        left, right = cells[1, face], cells[2, face]
        mobility, conductance = (factor[left] + factor[right]) / 2, conductances[face]
        force = conductance * (potential[left] - potential[right]) + skew_potential[face]
        speeds[face] = speed = mobility * force + carried[face]
        flux = mobility * (conductance * (pressure[left] - pressure[right]) + skew_pressure[face])
        if speed != 0 and entropy > 0:
            # The extra diffusion is of fourth order, and just enough to keep densities positive.
            own = entropy * mobility * conductance
            extra = math.sqrt(math.sqrt(own**4 + (speed / 2) ** 4)) - own
            flux += speed * (values[left] + values[right]) / 2
            flux += extra * (values[left] - values[right])
        elif speed > 0:
            flux += speed * upwind_value(values[cells[0, face]], values[left], values[right])
        elif speed < 0:
            flux += speed * upwind_value(values[cells[3, face]], values[right], values[left])
        if limit < math.inf:
            # Nothing enters a full cell. Where there is room to spare, the mean is the smaller.
            room = 1 - (values[left] + values[right]) / (2 * limit)
            ahead = 1 - (values[right] if flux > 0 else values[left]) / limit
            flux *= max(min(room, 2 * ahead), 0.0)
        gain[left] -= flux
        gain[right] += flux
