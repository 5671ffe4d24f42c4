"""A porous medium that passes from one room to another, against FiPy on the same Gmsh mesh."""

import os
from functools import cache
from typing import Any

import numba
import numpy as np

import lagfem as lf
from benchmarks.hard.ladder import Race, Result, stored, timed
from benchmarks.radial import Array
from lagfem.meshes import simplices

_HALF = [(-1.5, -0.5), (-0.5, -0.5), (-0.5, -0.1), (0.5, -0.1), (0.5, -0.5), (1.5, -0.5)]
_END = 2.0
# The squares of the reference, per unit of length. At a corner, errors fall like h^(4/3).
_REFERENCE_CELLS, _ORDER = (80, 160), 4 / 3


def _mesh(h: float) -> Any:
    return lf.meshes.polygon([*_HALF, *((-x, -y) for x, y in _HALF)], h)


def _initial(x: Array) -> Array:
    return 2 * np.maximum(1 - ((x[0] + 1) ** 2 + x[1] ** 2) / 0.16, 0)


def _squares(cells: int) -> tuple[Array, Any]:
    """Return the centres of so many squares per unit of length, and which are in the domain."""
    x = (np.indices((3 * cells, cells)) + 0.5) / cells - np.array([1.5, 0.5])[:, None, None]
    return x, (np.abs(x[0]) > 0.5) | (np.abs(x[1]) < 0.1)


def _lagfem(h: float, rtol: float) -> Result:
    flow, steps = (
        lf.WassersteinFlow(_mesh(h), _initial, lf.PorousMedium(2), lf.Sliding()),
        lf.ErrorControl(rtol),
    )
    solution, seconds = timed(lambda: lf.solve(flow, _END, steps=steps, progress=False))
    x, inside = _squares(_REFERENCE_CELLS[1])
    density = solution.density_at(x[:, inside].T)
    return {"error": _error(density @ (x[0, inside] > 0) / density.sum()), "seconds": seconds}


def _fipy(h: float, steps: int) -> Result:
    os.environ.setdefault("FIPY_SOLVERS", "scipy")
    import fipy
    from fipy.meshes.mesh2D import Mesh2D

    geometry = _mesh(h).geometry
    points, cells = geometry.x[:, :2], np.array(geometry.dofmaps[0])
    facets = simplices.facets_of(cells)
    labels = simplices.labels(facets)
    mesh = Mesh2D(
        points.T, facets[np.unique(labels, return_index=True)[1]].T, labels.reshape(-1, 3).T
    )
    samples = np.random.default_rng(0).dirichlet(np.ones(3), 2000) @ points[cells]
    initial, beyond = _initial(samples.T).mean(axis=0), (samples[..., 0] > 0).mean(axis=1)
    unknown, diffusivity = (fipy.CellVariable(mesh=mesh, value=initial) for _ in range(2))
    equation = fipy.TransientTerm() == fipy.DiffusionTerm(diffusivity.arithmeticFaceValue)
    solver = fipy.LinearLUSolver()

    def solve() -> Array:
        # The implicit midpoint rule with an extrapolated diffusivity, on steps that grow.
        previous, density, last = initial, initial, 1.0
        for dt in np.diff(_END * np.linspace(0, 1, steps + 1) ** 2):
            diffusivity.value = 2 * np.maximum(density + dt / last / 2 * (density - previous), 0)
            unknown.value = density
            equation.solve(unknown, dt=dt / 2, solver=solver)
            previous, density, last = density, 2 * unknown.value - density, dt
        return density

    density, seconds = timed(solve)
    masses = density * np.abs(simplices.signed_volumes(points[cells]))
    return {"error": _error(masses @ beyond / masses.sum()), "seconds": seconds}


def _error(share: float) -> float:
    return abs(share / _reference() - 1)


@cache
def _reference() -> float:
    """Return the share of the mass in x > 0, extrapolated from two grids."""
    coarse, fine = stored("corridor", lambda: np.array([_share_on(n) for n in _REFERENCE_CELLS]))
    return float(fine + (fine - coarse) / (2**_ORDER - 1))


def _share_on(cells: int) -> float:
    x, inside = _squares(cells)
    density = _euler_steps(_initial(x), inside, 1 / cells)
    return float(density[x[0] > 0].sum() / density.sum())


@numba.njit(fastmath=True)
def _euler_steps(rho: Array, inside: Array, h: float) -> Array:
    t = 0.0
    while t < _END:
        dt, power = min(h * h / (8.2 * rho.max()), _END - t), np.maximum(rho, 1e-20) ** 2
        for down, right in ((1, 0), (0, 1)):
            for i in range(rho.shape[0] - down):
                for j in range(rho.shape[1] - right):
                    flux = dt / h**2 * (power[i, j] - power[i + down, j + right])
                    flux *= inside[i, j] & inside[i + down, j + right]
                    rho[i, j] -= flux
                    rho[i + down, j + right] += flux
        t += dt
    return rho


RACES = {
    "corridor": Race(
        [1e-2],
        _lagfem,
        [(0.2, 1e-2), (0.14, 1e-2), (0.1, 1e-2), (0.07, 1e-2), (0.05, 1e-2)],
        _fipy,
        # With fewer steps, FiPy's front falls behind, for it passes one cell in each.
        [(0.07, 130), (0.05, 190), (0.035, 280), (0.025, 400)],
        peer="FiPy",
    )
}
