"""Barenblatt's solution for m = 2 and 5 by the linear scheme, on a grid that is partly empty.

This solution of the porous medium equation is known exactly, so the demo can compare the computed
front with the true one.
"""

from pathlib import Path
from typing import Any

import numpy as np
from _common import Array, Figures, bookkeeping, chart, grid, main, nodes
from scipy.interpolate import griddata

import lagfem as lf


def front(m: float, t: float) -> float:
    return np.sqrt(0.4 * m**2 / (m - 1) * (1 + t) ** (1 / m))


def exact(m: float, t: float, x: Array) -> Array:
    pressure = 0.1 * np.maximum(1 - (x[0] ** 2 + x[1] ** 2) / front(m, t) ** 2, 0)
    return (1 + t) ** (-1 / m) * pressure ** (1 / (m - 1))


def one(
    path: Path, cells: int, m: float, t: float, viscosity: float, steps: Any
) -> dict[str, float]:
    flow = lf.WassersteinFlow(
        grid(2, cells), lambda x: exact(m, 0, x), lf.PorousMedium(m), lf.Pinned()
    )
    solution = lf.solve(flow, t, scheme=lf.LinearBDF2(viscosity), steps=steps, remesh=False)
    solution.plot(f"{path}-density.png")
    solution.plot(f"{path}-mesh.png", view="mesh")
    solution.plot_history(f"{path}-history.png")
    angles = np.linspace(0, 2 * np.pi, 201)
    circle = np.array([np.cos(angles), np.sin(angles)])
    moved = griddata(*nodes(solution), front(m, 0) * circle.T).T
    fronts = {"computed front": tuple(moved), "exact front": tuple(front(m, t) * circle)}
    chart(Path(f"{path}-front.png"), fronts, xlabel="$x$", ylabel="$y$", aspect="equal")
    points = np.random.default_rng(0).uniform(-2, 2, (2, 40_000))
    wanted = exact(m, t, points)
    return bookkeeping(solution) | {
        "ρ(0)": solution.density_at([(0, 0)], recovered=False)[0],
        "front radius": np.hypot(*moved).mean(),
        "L¹ error": np.abs(solution.density_at(points.T, recovered=False) - wanted).sum()
        / wanted.sum(),
    }


def run(out: Path, small: bool = False) -> Figures:
    cells, share = (20, 0.25) if small else (64, 1.0)
    control = lf.EnergyControl(beta=1e-2, dt_min=1e-4, dt_max=1e-2, max_ratio=1.25)
    figures = {"m = 2, fixed": one(out / "m2-fixed", cells, 2, 2 * share, 0.5, lf.FixedSteps(0.01))}
    if not small:
        figures["m = 2, adaptive"] = one(out / "m2-adaptive", cells, 2, 2, 0.5, control)
    figures["m = 5, adaptive"] = one(out / "m5-adaptive", cells, 5, 4 * share, 40, control)
    return figures


if __name__ == "__main__":
    main(run, __file__, __doc__)
