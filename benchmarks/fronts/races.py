"""Each solver's rungs for core and rim and for the cap."""

from functools import partial

import numpy as np

import lagfem as lf
from benchmarks.fronts import cap, cap_spectral, core_and_rim, precursor_grid, shells, upwind_grid
from benchmarks.fronts.precursor_grid import Film
from benchmarks.hard.ladder import Race, Result, relative_l1, timed
from benchmarks.radial import Array
from benchmarks.sampling import Sampler, bilinear


def _mixture_in_lagfem(degree: int, h: float, rtol: float) -> Result:
    species = {
        "core": lf.Species(
            core_and_rim.initial_core,
            growth=lambda core, rim: 1 - core_and_rim.pressure(core + rim),
        ),
        "rim": lf.Species(core_and_rim.initial_rim, mobility=core_and_rim.RIM_MOBILITY),
    }
    mesh = lf.meshes.disk(core_and_rim.RADIUS, h)
    flow = lf.Mixture(mesh, species, energy=lf.PorousMedium(core_and_rim.EXPONENT), degree=degree)
    solution, seconds = _timed_solve(flow, core_and_rim.END_TIME, rtol)
    error = _mixture_error(solution["core"].density_at, solution["rim"].density_at)
    return {"error": error, "seconds": seconds}


def _mixture_on_a_grid(cells: int) -> Result:
    densities, seconds = timed(upwind_grid.prepare(cells))
    h = upwind_grid.spacing(cells)
    core, rim = (bilinear(each, core_and_rim.LOWER, h, "vacuum") for each in densities)
    return {"error": _mixture_error(core, rim), "seconds": seconds}


def _mixture_error(core: Sampler, rim: Sampler) -> float:
    exact = shells.solve()
    box = core_and_rim.LOWER, core_and_rim.UPPER
    return max(relative_l1(core, exact.core, *box), relative_l1(rim, exact.rim, *box))


def _cap_in_lagfem(degree: int, h: float, rtol: float) -> Result:
    energy = lf.GradientEnergy() + lf.Cohesion(cap.COHESION)
    flow = lf.WassersteinFlow(lf.meshes.disk(1, h), cap.initial, energy, degree=degree)
    solution, seconds = _timed_solve(flow, cap_spectral.half_way().t, rtol)
    return {"error": _cap_error(solution.density_at), "seconds": seconds}


def _cap_on_a_grid(film: Film, cells: int, steps: int) -> Result:
    heights, seconds = timed(precursor_grid.prepare(film, cells, _cap_times(steps, grading=1)))
    height = bilinear(heights, cap.LOWER, precursor_grid.spacing(cells), "wall")
    return {"error": _cap_error(height), "seconds": seconds}


def _cap_in_pyoomph(level: int, steps: int) -> Result:
    from benchmarks.fronts import cap_pyoomph

    height, seconds = cap_pyoomph.timed_solve(level, _cap_times(steps, grading=1.5))
    return {"error": _cap_error(height), "seconds": seconds}


def _cap_times(steps: int, grading: float) -> Array:
    return cap_spectral.half_way().t * np.linspace(0, 1, steps + 1) ** grading


def _cap_error(height: Sampler) -> float:
    return relative_l1(height, cap_spectral.half_way().height, cap.LOWER, cap.UPPER)


def _timed_solve(
    flow: lf.Mixture | lf.WassersteinFlow, t_end: float, rtol: float
) -> tuple[lf.Solution, float]:
    return timed(lambda: lf.solve(flow, t_end, steps=lf.ErrorControl(rtol), progress=False))


_cap_race = partial(
    Race, [2e-3], _cap_in_lagfem, [(2, 0.45, 0.1), (2, 0.35, 0.1), (2, 0.3, 0.1), (3, 0.6, 0.1)]
)

RACES = {
    "core and rim": Race(
        [5e-3],
        _mixture_in_lagfem,
        [(2, 0.6, 5e-3), (2, 0.5, 3e-3), (2, 0.4, 2e-3), (2, 0.3, 1e-3)],
        _mixture_on_a_grid,
        # The error falls only like h, so reaching 5e-3 would take over 2,000 cells, and hours.
        [(100,), (140,), (200,), (280,), (400,)],
        extrapolates=True,
    ),
    "cap, flowing film": _cap_race(
        partial(_cap_on_a_grid, Film(power=3, thickness=0.35, flows=True)),
        [(140, 35), (200, 50), (290, 90)],
    ),
    "cap, still film": _cap_race(
        partial(_cap_on_a_grid, Film(power=5, thickness=0.75, flows=False)),
        [(80, 12), (95, 14), (110, 16), (130, 20)],
    ),
    "cap": _cap_race(_cap_in_pyoomph, [(1, 4), (1, 6), (1, 8), (1, 12)], peer="pyoomph"),
}
