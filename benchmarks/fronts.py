"""Merging and growing fronts: lagfem with its default step control, against a bare grid."""

import time
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.interpolate import RegularGridInterpolator

import lagfem as lf
from benchmarks import cases
from benchmarks.bare_grid import Problem, radial_tumour
from benchmarks.race import reaching
from benchmarks.radial import Array

_DROPS = cases.drops(np.array([[-0.5, -0.3], [0.55, -0.25], [0, 0.6]]), np.array([0.45, 0.5, 0.4]))


def _tumour(x: Array) -> Array:
    return (39 / 40 * 0.22 * (1 - x[0] ** 2 - x[1] ** 2).clip(0)) ** (1 / 39)


PROBLEMS = {
    "three drops, m = 2": Problem(2, _DROPS, (-1.4, -1.25), (1.55, 1.4), 0.5),
    "three drops, m = 5": Problem(
        5, lambda x: _DROPS(x) ** 0.25, (-1.35, -1.15), (1.45, 1.35), 0.5
    ),
    "tumour": Problem(40, _tumour, (-2.25, -2.25), (2.25, 2.25), 2.0, grows=True),
}
# The error at which times are compared, lagfem's mesh sizes, and the grid's cells along x.
RACES = {
    "three drops, m = 2": (4e-4, [0.05, 0.035, 0.025, 0.018], [100, 140, 200, 280]),
    "three drops, m = 5": (4e-3, [0.05, 0.035, 0.025, 0.018], [100, 140, 200, 280, 400]),
    "tumour": (4e-3, [0.2, 0.14, 0.1, 0.07], [100, 140, 200, 280]),
}
_REFERENCE_CELLS = 800


def race(name: str) -> dict[str, Any]:
    """Return each ladder's errors and seconds, and the seconds that each needs for the error."""
    problem, (error, sizes, counts) = PROBLEMS[name], RACES[name]
    ladders = {
        "lagfem": [_lagfem(name, h) for h in sizes],
        "grid": [_grid(name, problem, cells) for cells in counts],
    }
    needed = {key: (reaching(rungs, error) or {}).get("seconds") for key, rungs in ladders.items()}
    return {"ladders": ladders, **needed}


def _lagfem(name: str, h: float) -> dict[str, float]:
    problem = PROBLEMS[name]
    mesh = (
        lf.meshes.disk(1, h)
        if problem.grows
        else lf.meshes.support(problem.initial, problem.lower, problem.upper, h)
    )
    growth = (lambda rho: 1 - 40 / 39 * rho**39) if problem.grows else None
    flow = lf.WassersteinFlow(mesh, problem.initial, lf.PorousMedium(problem.m), growth=growth)
    solution, seconds = _timed(lambda: lf.solve(flow, problem.t_end, progress=False))
    points = problem.centres(331)[0].reshape(2, -1).T
    return {"error": _error(name, points, solution.density_at(points)), "seconds": seconds}


def _grid(name: str, problem: Problem, cells: int) -> dict[str, float]:
    density, seconds = _timed(problem.prepare(cells))
    points = problem.centres(cells)[0].reshape(2, -1).T
    return {"error": _error(name, points, density.ravel()), "seconds": seconds}


def _timed[T](solve: Callable[[], T]) -> tuple[T, float]:
    """Return the result, and the better of two times unless the first is long."""
    times: list[float] = []
    while len(times) < 2 and sum(times) < 10:
        start, result = time.process_time(), solve()
        times.append(time.process_time() - start)
    return result, min(times)


def _error(name: str, points: Array, values: Array) -> float:
    wanted = _reference(name)(points)
    return float(np.abs(values - wanted).sum() / wanted.sum())


@cache
def _reference(name: str) -> Callable[[Array], Array]:
    """A much finer grid. The tumour's is radial."""
    problem = PROBLEMS[name]
    if problem.grows:
        radii, density = radial_tumour(problem.m, problem.initial, problem.upper[0], problem.t_end)
        return lambda points: np.asarray(np.interp(np.hypot(*points.T), radii, density, right=0))
    x, density = problem.centres(_REFERENCE_CELLS)[0], problem.prepare(_REFERENCE_CELLS)()
    return RegularGridInterpolator((x[0, :, 0], x[1, 0]), density, bounds_error=False, fill_value=0)
