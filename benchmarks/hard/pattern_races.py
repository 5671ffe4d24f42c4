"""Turing spots, Allen–Cahn coarsening and spinodal decomposition, against py-pde and DOLFINx."""

from collections.abc import Sequence
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

import lagfem as lf
from benchmarks import patterns
from benchmarks.cases import Field
from benchmarks.hard import spinodal_script
from benchmarks.hard.ladder import Race, Result, relative_l1, timed
from benchmarks.hard.pattern_flows import coarsening_flow, spinodal_flow, spots_flow
from benchmarks.race import reaching
from benchmarks.radial import Array
from benchmarks.sampling import Sampler, bilinear

_ENERGY_TIMES = (50, 100)
_WARMING_SHARE = 1e-3
_ACCURACY = 1e-3
_SINGLE_RUNS = {
    "spots": [(4, 0.09, 3e-3), (4, 0.08, 2e-3), (4, 0.07, 2e-3)],
    "coarsening": [(4, 0.07, 1e-2), (4, 0.06, 7e-3), (4, 0.05, 5e-3)],
}


def _spots(degree: int, h: float, rtol: float) -> Result:
    solution, seconds = _timed_solve(spots_flow(degree, h), patterns.SPOTS_END, rtol)
    error = _field_error(solution["u"].density_at, patterns.spots_reference())
    return {"error": error, "seconds": seconds}


def _coarsening(degree: int, h: float, rtol: float) -> Result:
    flow = coarsening_flow(degree, h)
    solution, seconds = _timed_solve(flow, patterns.COARSENING_END, rtol)
    error = _field_error(solution.density_at, patterns.coarsening_reference())
    return {"error": error, "seconds": seconds}


def _spinodal(degree: int, h: float, rtol: float) -> Result:
    flow = spinodal_flow(degree, h)
    solution, seconds = _timed_solve(flow, _ENERGY_TIMES[-1], rtol, output_times=_ENERGY_TIMES)
    energies = np.interp(_ENERGY_TIMES, solution.history["t"], solution.history["energy"])
    return {"error": _energy_error(list(energies)), "seconds": seconds}


def with_an_accuracy(name: str) -> Result:
    """Time `accuracy=1e-3` from h = 0.1, and the quickest single run that is as accurate."""
    is_spots = name == "spots"
    flow = spots_flow(1, 0.1) if is_spots else coarsening_flow(1, 0.1)
    t_end = patterns.SPOTS_END if is_spots else patterns.COARSENING_END
    reference = patterns.spots_reference() if is_spots else patterns.coarsening_reference()
    solve = partial(lf.solve, flow, t_end, accuracy=_ACCURACY, progress=False)
    solve()  # This compiles.
    solution, seconds = timed(solve)
    single = reaching([RACES[name].ours(*rung) for rung in _SINGLE_RUNS[name]], _ACCURACY)
    assert single is not None
    error = _field_error((solution["u"] if is_spots else solution).density_at, reference)
    return {"error": error, "seconds": seconds, "single": single["seconds"]}


def _timed_solve(flow: Any, t_end: float, rtol: float, **options: Any) -> tuple[lf.Solution, float]:
    steps = lf.ErrorControl(rtol)
    solve = partial(lf.solve, flow, steps=steps, motion="held", remesh=False, progress=False)
    # Each degree compiles anew, and a long run is timed only once.
    solve(_WARMING_SHARE * t_end)
    return timed(lambda: solve(t_end, **options))


def _spots_on_a_grid(cells: int) -> Result:
    u, seconds = timed(_grids().prepare_spots(cells))
    return {"error": _grid_error(u, patterns.spots_reference()), "seconds": seconds}


def _coarsening_on_a_grid(cells: int) -> Result:
    rho, seconds = timed(_grids().prepare_coarsening(cells))
    return {"error": _grid_error(rho, patterns.coarsening_reference()), "seconds": seconds}


def _spinodal_on_a_grid(cells: int) -> Result:
    energies, seconds = timed(_grids().prepare_spinodal(cells, _ENERGY_TIMES))
    return {"error": _energy_error(energies), "seconds": seconds}


def _spinodal_by_script(cells: int, first_step: float) -> Result:
    energies, seconds = timed(spinodal_script.prepare(cells, first_step, _ENERGY_TIMES))
    return {"error": _energy_error(energies), "seconds": seconds}


def _grids() -> ModuleType:
    """py-pde is imported late, so that the other races run without it."""
    from benchmarks.hard import pattern_grids

    return pattern_grids


def _grid_error(values: Array, reference: Field) -> float:
    return _field_error(bilinear(values, (0, 0), 1 / len(values), "wall"), reference)


def _field_error(found: Sampler, reference: Field) -> float:
    return relative_l1(found, lambda points: reference(points.T), (0, 0), (1, 1))


def _energy_error(energies: Sequence[float]) -> float:
    wanted = [patterns.SPINODAL_ENERGIES[t] for t in _ENERGY_TIMES]
    return float(np.abs(np.divide(energies, wanted) - 1).max())


_SPINODAL_RUNGS = [(4, 10, 2e-2), (4, 9, 1e-2), (4, 8, 1e-2)]

RACES = {
    "spots": Race(
        [2e-2, 2e-3],
        _spots,
        [(3, 0.1, 2e-2), (3, 0.1, 1e-2), (4, 0.1, 5e-3), (4, 0.09, 4e-3), (4, 0.09, 3e-3)],
        _spots_on_a_grid,
        [(56,), (64,), (180,), (200,)],
        peer="py-pde",
    ),
    "coarsening": Race(
        [1.5e-3, 2e-4],
        _coarsening,
        [(4, 0.08, 2e-2), (4, 0.07, 1e-2), (4, 0.045, 4e-3), (4, 0.04, 3e-3)],
        _coarsening_on_a_grid,
        [(136,), (152,), (380,), (420,)],
        peer="py-pde",
    ),
    "spinodal": Race(
        [3e-3], _spinodal, _SPINODAL_RUNGS, _spinodal_on_a_grid, [(160,), (180,)], peer="py-pde"
    ),
    "spinodal, P1": Race(
        [3e-3],
        _spinodal,
        _SPINODAL_RUNGS,
        _spinodal_by_script,
        [(120, 1.0), (140, 1.0)],
        peer="DOLFINx",
    ),
}
