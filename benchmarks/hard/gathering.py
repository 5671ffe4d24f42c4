"""Clumps that grow out of noise, and the collapse of Keller–Segel."""

from collections.abc import Iterable
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

import lagfem as lf
from benchmarks import cases, radial
from benchmarks.hard import gathering_grid as grid
from benchmarks.hard.ladder import Race, Result, relative_l1, stored, timed
from benchmarks.radial import Array
from benchmarks.sampling import Sampler, bilinear

_CLUMPS_END, _CLUMPS_REFERENCE_CELLS = 0.5, 320
_CLUMPS_BOX = (-2, -2), (2, 2)
_PEAK = 1e4
# Mass far out does not pull on the core, so the domains can be far smaller than [−5, 5]².
_RADIUS, _HALF_WIDTH = 2.2, 1.9
_COLLAPSING = cases.gaussian(radial.KELLER_SEGEL_AMPLITUDE)


def _clumps(degree: int, h: float, rtol: float) -> Result:
    energy = lf.InternalEnergy(lambda u: 0.05 * u**3) + lf.Interaction(
        lf.kernels.Gaussian(-2, 0.25)
    )
    mesh, steps = lf.meshes.rectangle(*_CLUMPS_BOX, h), lf.ErrorControl(rtol)
    flow = lf.WassersteinFlow(mesh, cases.noise, energy, lf.Sliding(), degree)
    solution, seconds = timed(lambda: lf.solve(flow, _CLUMPS_END, steps=steps, progress=False))
    error = relative_l1(solution.density_at, _clumps_reference(), *_CLUMPS_BOX)
    return {"error": error, "seconds": seconds}


def _clumps_on(cells: int) -> Array:
    x, h = grid.centres(2, cells)
    return grid.clumps(cases.noise(x.reshape(2, -1)).reshape(cells, cells), h, _CLUMPS_END)


def _clumps_on_a_grid(cells: int) -> Result:
    density, seconds = timed(lambda: _clumps_on(cells))
    error = relative_l1(_interpolated(density), _clumps_reference(), *_CLUMPS_BOX)
    return {"error": error, "seconds": seconds}


def _interpolated(density: Array) -> Sampler:
    return bilinear(density, _CLUMPS_BOX[0], grid.centres(2, len(density))[1], "wall")


@cache
def _clumps_reference() -> Sampler:
    cells = _CLUMPS_REFERENCE_CELLS
    return _interpolated(stored(f"clumps-{cells}", lambda: _clumps_on(cells)))


def _collapse(degree: int, h: float, rtol: float) -> Result:
    mesh = lf.meshes.disk(_RADIUS, lambda x: h * (1 + 2.5 * np.hypot(x[0], x[1])))
    energy = lf.Entropy() + lf.Interaction(lf.kernels.Logarithmic(1 / (2 * np.pi)))
    flow, steps = (
        lf.WassersteinFlow(mesh, _COLLAPSING, energy, lf.Sliding(), degree),
        lf.ErrorControl(rtol),
    )
    solution, seconds = timed(
        lambda: lf.solve(flow, 1, steps=steps, max_density=_PEAK, progress=False)
    )
    found = _passing(zip(solution.history["t"], solution.history["max_density"], strict=True))
    return {"error": abs(found / _time_of_the_peak() - 1), "seconds": seconds}


def _collapse_on_a_grid(cells: int) -> Result:
    x, h = grid.centres(_HALF_WIDTH, cells)
    found, seconds = timed(lambda: _passing(grid.keller_segel(_COLLAPSING(x), h)))
    return {"error": abs(found / _time_of_the_peak() - 1), "seconds": seconds}


def _passing(peaks: Iterable[tuple[float, float]]) -> float:
    """Return when the peak passes the mark. Its inverse falls about linearly."""
    (start, low), (end, high) = next(pair for pair in pairwise(peaks) if pair[1][1] >= _PEAK)
    return float(np.interp(1 / _PEAK, [1 / high, 1 / low], [end, start]))


@cache
def _time_of_the_peak() -> float:
    return float(brentq(lambda t: radial.keller_segel_peak(t) - _PEAK, 0.16, 0.166, xtol=1e-7))


RACES = {
    "clumps": Race(
        [2e-2],
        _clumps,
        [(1, 0.14, 1e-2), (1, 0.12, 7e-3), (1, 0.1, 5e-3)],
        _clumps_on_a_grid,
        [(40,), (56,), (80,), (112,)],
    ),
    "Keller–Segel": Race(
        [5e-3],
        _collapse,
        [(2, 0.4, 3e-2), (2, 0.35, 1e-2), (2, 0.3, 5e-3), (2, 0.2, 1e-3), (2, 0.14, 3e-4)],
        _collapse_on_a_grid,
        [(101,), (141,), (201,), (281,), (321,)],
    ),
}
