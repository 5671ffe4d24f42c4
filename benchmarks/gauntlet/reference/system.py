"""The right-hand side of species and fields, whose values follow each other in one array."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from benchmarks.gauntlet.problems.domains import Array
from benchmarks.gauntlet.problems.formulas import Formula, Known
from benchmarks.gauntlet.problems.systems import CoupledField, Mobility, Species, System
from benchmarks.gauntlet.reference.balance import Balance
from benchmarks.gauntlet.reference.grid import Grid
from benchmarks.gauntlet.reference.rates import FFT_COST, LEAST_DENSITY

_PROBE = 1e-6
_STIFFNESS_MARGIN = 1.2
# An empty porous medium has no stiffness at all.
_LEAST_STIFFNESS = 1.0
_RESIDUAL = 1e-6
_SWEEPS_PER_FACTORISATION = 4
_MOST_SWEEPS = 40
# The work of calling one term, whatever the grid, and that of one cell in an elliptic sweep.
_TERM_WORK = 5000
_SWEEP_COST = {1: 12, 2: 35}


class SystemRate:
    """Elliptic fields are not among the values. They are solved for at every call."""

    def __init__(self, system: System, grid: Grid) -> None:
        self._system, self._grid = system, grid
        self._balances = {name: Balance(name, each, grid) for name, each in system.species.items()}
        self._capacities = dict.fromkeys(system.species, 1.0)
        self._elliptic = {}
        terms: list[Any] = list(system.species.values())
        self.cost = 0.0
        for name, field in system.fields.items():
            terms.append(_as_species(field))
            balance = Balance(name, terms[-1], grid, is_field=True)
            if field.capacity:
                self._balances[name], self._capacities[name] = balance, field.capacity
            else:
                self._elliptic[name] = _Elliptic(name, balance, grid)
                self.cost += _SWEEP_COST[grid.axes] + 2 * _cost(terms[-1], grid)
        self.cost += sum(_cost(each, grid) for each in terms)
        indices = np.sum(np.nonzero(grid.mask), axis=0)
        self._checkerboard = _PROBE * (1 - 2 * (indices % 2))

    def __call__(self, values: Array, t: float) -> Array:
        rows, known = values.reshape(-1, self._grid.size), self._known(values, t)
        return np.concatenate(
            [
                balance(row, known) / self._capacities[name]
                for row, (name, balance) in zip(rows, self._balances.items(), strict=True)
            ]
        )

    def stiffness(self, values: Array, t: float, slope: Array) -> float:
        """Probe with a checkerboard, whose response is Gershgorin's bound on these stencils.

        Species and fields take turns, since attraction to a field would cancel diffusion.
        """
        most, count = _LEAST_STIFFNESS, len(self._system.species) * self._grid.size
        for part in (slice(0, count), slice(count, len(values))):
            if part.start < part.stop:
                probed = values.copy()
                probed[part].reshape(-1, self._grid.size)[:] += self._checkerboard
                most = max(most, np.abs(self(probed, t) - slope)[part].max() / _PROBE)
        return _STIFFNESS_MARGIN * float(most)

    def unknowns(self, values: Array, t: float) -> Array:
        rows = values.reshape(-1, self._grid.size)
        found = {**self._known(values, t), **dict(zip(self._balances, rows, strict=True))}
        return np.array([found[name] for name in (*self._system.species, *self._system.fields)])

    def _known(self, values: Array, t: float) -> Known:
        known: dict[str, Any] = {"t": t}
        for name, row in zip(self._balances, values.reshape(-1, self._grid.size), strict=True):
            known[name] = np.maximum(row, LEAST_DENSITY) if name in self._system.species else row
        for name, field in self._elliptic.items():
            known[name] = field.solve(known)
        return known


class _Elliptic:
    """Newton's method from the last solution, with the last Jacobian for as long as it serves."""

    def __init__(self, name: str, balance: Balance, grid: Grid) -> None:
        self._name, self._balance, self._grid = name, balance, grid
        cells = sparse.eye_array(grid.size, format="csr")
        difference = cells[grid.faces.cells[1]] - cells[grid.faces.cells[2]]
        self._laplacian = difference.T @ sparse.diags_array(balance.conductances) @ difference
        self._last = np.zeros(grid.size)
        self._factors: Any = None

    def solve(self, known: Known) -> Array:
        def residual_at(values: Array) -> Array:
            return self._balance(values, {**known, self._name: values}) * self._grid.volumes

        values = self._last
        residual = residual_at(values)
        for sweep in range(1, _MOST_SWEEPS):
            if not np.isfinite(residual).all():
                break
            if self._factors is None or sweep % _SWEEPS_PER_FACTORISATION == 0:
                # Diffusion ignores a constant, which leaves the reaction's and the walls' slopes.
                slopes = (residual - residual_at(values + _PROBE)) / _PROBE
                jacobian = self._laplacian + sparse.diags_array(np.maximum(slopes, 0))
                self._factors = linalg.splu(jacobian.tocsc(), "MMD_AT_PLUS_A")
            values = values + self._factors.solve(residual)
            residual = residual_at(values)
            if np.abs(residual).sum() <= _RESIDUAL * self._grid.integral(np.abs(values)):
                self._last = values
                return values
        # Only an unstable step gets here, and this has it rejected.
        self._factors = None
        return np.full_like(values, np.nan)


def _as_species(field: CoupledField) -> Species:
    mobility = Mobility(materials=field.diffusion)
    return Species(field.data, 1.0, mobility=mobility, source=field.reaction, walls=field.walls)


def _cost(species: Species, grid: Grid) -> float:
    """The work for each cell of one call, as fitted to measured times."""
    mobility = species.mobility
    formulas = (species.potential, mobility.factor, species.drift, species.growth, species.source)
    changing: list[Formula] = [each for each in formulas if each and not each.is_static]
    calls = 1 + len(changing) + 2 * len(species.walls) + 3 * len(species.kernels)
    per_cell = 1 + 2 * grid.axes + 2 * (species.m is not None)
    for each in changing:
        on_faces = grid.axes**2 if each is species.drift else 1
        per_cell += on_faces * (8 if "x" in each.needs else 2)
    per_cell += 6 * grid.axes * (mobility.matrix is not None)
    per_cell += FFT_COST * 2 ** (grid.axes - len(grid.domain.periodic)) * len(species.kernels)
    return per_cell + calls * _TERM_WORK / grid.size
