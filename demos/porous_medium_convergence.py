"""Convergence for the porous medium equation, m = 2, with fixed and with random steps.

The errors are measured against a run on a much finer mesh, and drawn against the number of cells.
"""

from pathlib import Path
from typing import Any

import numpy as np
from _common import Array, Figures, chart_errors, columns, main, nodes, random_steps, step_ratios
from scipy.interpolate import CubicSpline

import lagfem as lf


def solve(cells: int, steps: Any, smooth: bool = False) -> lf.Solution:
    def initial(x: Array) -> Array:
        # The paper takes one value for each cell, at its middle.
        middles = (np.floor((x[0] + 1) * cells / 2) + 0.5) * 2 / cells - 1
        return np.cos(np.pi / 2 * (x[0] if smooth else middles))

    mesh = lf.meshes.interval(-1, 1, cells)
    flow = lf.WassersteinFlow(mesh, initial, lf.PorousMedium(2), lf.Pinned())
    return lf.solve(flow, 0.5, scheme=lf.ImplicitBDF2(viscosity=1), steps=steps, remesh=False)


def errors(solution: lf.Solution, reference: lf.Solution) -> dict[str, float]:
    (start, x), (fine_start, fine_x) = nodes(solution), nodes(reference)
    h, middles = start[1] - start[0], (start[1:] + start[:-1]) / 2
    gap = x - CubicSpline(fine_start, fine_x)(start)
    fine_stretch = np.interp(middles, fine_start, np.gradient(fine_x, fine_start))
    density_gap = np.cos(np.pi * middles / 2) * (h / np.diff(x) - 1 / fine_stretch)
    return {
        "cells": len(middles),
        "largest ratio": step_ratios(solution).max(),
        "L² of x": np.sqrt(h * gap @ gap),
        "max of x": np.abs(gap).max(),
        "L² of density": np.sqrt(h * density_gap @ density_gap),
    }


def run(out: Path, small: bool = False) -> Figures:
    sizes, finest = ([25, 50], 300) if small else ([100, 200, 400, 800], 10_000)
    reference = solve(finest, lf.FixedSteps(0.25 / finest))
    fixed = [errors(solve(n, lf.FixedSteps(0.5 / n)), reference) for n in sizes]
    random = [errors(solve(n, random_steps(2 * n, 0.5)), reference) for n in sizes]
    smooth = [errors(solve(n, lf.FixedSteps(0.5 / n), True), reference) for n in sizes]
    figures = {"fixed steps": columns(fixed), "random steps": columns(random)}
    chart_errors(out / "errors.png", figures, ["L² of density", "L² of x"])
    return figures | {"fixed steps, smooth ρ₀": columns(smooth)}


if __name__ == "__main__":
    main(run, __file__, __doc__)
