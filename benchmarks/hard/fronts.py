"""Three drops that merge, and a tumour that grows."""

from functools import cache, partial

import numpy as np

import lagfem as lf
from benchmarks import cases, radial
from benchmarks.hard.ladder import Race, Result, relative_l1, stored, timed
from benchmarks.hard.porous_grid import Problem
from benchmarks.radial import Array
from benchmarks.sampling import Sampler, bilinear


def _tumour(x: Array) -> Array:
    return (39 / 40 * 0.22 * (1 - x[0] ** 2 - x[1] ** 2).clip(0)) ** (1 / 39)


_SOFT = Problem(2, cases.three_drops, (-1.4, -1.25), (1.55, 1.4), 0.5)
_STEEP = Problem(5, lambda x: cases.three_drops(x) ** 0.25, (-1.35, -1.15), (1.45, 1.35), 0.5)
_TUMOUR = Problem(40, _tumour, (-2.25, -2.25), (2.25, 2.25), 2.0, grows=True)
# By m, the cells along x of the grid that serves as the reference.
_REFERENCE_CELLS = {2: 1200, 5: 1300}


def _lagfem(problem: Problem, degree: int, h: float, rtol: float) -> Result:
    mesh = (
        lf.meshes.disk(1, h)
        if problem.grows
        else lf.meshes.support(problem.initial, problem.lower, problem.upper, h)
    )
    growth = (lambda rho: 1 - 40 / 39 * rho**39) if problem.grows else None
    energy, steps = lf.PorousMedium(problem.m), lf.ErrorControl(rtol)
    flow = lf.WassersteinFlow(mesh, problem.initial, energy, degree=degree, growth=growth)
    solution, seconds = timed(lambda: lf.solve(flow, problem.t_end, steps=steps, progress=False))
    return {"error": _error(problem, solution.density_at), "seconds": seconds}


def _grid(problem: Problem, cells: int) -> Result:
    density, seconds = timed(problem.prepare(cells))
    return {"error": _error(problem, _interpolated(problem, density)), "seconds": seconds}


def _error(problem: Problem, found: Sampler) -> float:
    return relative_l1(found, _reference(problem), problem.lower, problem.upper)


def _interpolated(problem: Problem, density: Array) -> Sampler:
    return bilinear(density, problem.lower, problem.centres(len(density))[1], "vacuum")


@cache
def _reference(problem: Problem) -> Sampler:
    """A much finer grid. The tumour's is a spectral solver."""
    if problem.grows:
        profile = radial.porous_medium(
            40, lambda s: 0 * s + 39 / 40 * 0.22, 1, problem.t_end, grows=True
        )
        return lambda points: profile(np.hypot(*points.T))
    cells = _REFERENCE_CELLS[problem.m]
    density = stored(f"drops-{problem.m}-{cells}", lambda: problem.prepare(cells)())
    return _interpolated(problem, density)


def _race(problem: Problem, errors: list[float], rungs: list, counts: list[int]) -> Race:
    ours, theirs = partial(_lagfem, problem), partial(_grid, problem)
    return Race(errors, ours, rungs, theirs, [(count,) for count in counts])


RACES = {
    "three drops, m = 5": _race(
        _STEEP,
        [2e-3, 5e-4],
        [
            (2, 0.3, 3e-2),
            (2, 0.18, 1e-2),
            (2, 0.12, 1e-2),
            (3, 0.2, 3e-3),
            (3, 0.15, 3e-3),
            (3, 0.11, 2e-3),
        ],
        [280, 400, 560, 720, 900],
    ),
    "three drops, m = 2": _race(
        _SOFT,
        [4e-4, 5e-5],
        [(1, 0.035, 3e-3), (1, 0.025, 3e-3), (1, 0.018, 1e-3), (1, 0.01, 3e-4), (1, 0.0065, 2e-4)],
        [140, 200, 280, 400, 600],
    ),
    "tumour": _race(
        _TUMOUR,
        [2e-3],
        [(3, 0.5, 1e-2), (3, 0.5, 5e-3), (3, 0.5, 2e-3), (3, 0.4, 1e-3), (3, 0.3, 5e-4)],
        # The error falls only like h, so reaching 2e-3 would take about twenty minutes.
        [140, 200, 280, 380],
    ),
}
