"""Convergence for the Allen–Cahn equation, ϵ = 0.01, in space and, with random steps, in time.

The errors are measured against a run on a much finer mesh, and drawn against the number of cells.
"""

from pathlib import Path

import numpy as np
from _common import Figures, chart_errors, columns, main, nodes, random_steps, step_ratios

import lagfem as lf


def solve(cells: int, steps: lf.FixedSteps | lf.PrescribedSteps) -> lf.Solution:
    flow = lf.AllenCahnFlow(lf.meshes.interval(-1, 1, cells), lambda x: 1 - x[0] ** 2, 0.01)
    return lf.solve(flow, 0.5, scheme=lf.ModifiedBDF2(log_det=0, viscosity=0), steps=steps)


def errors(solution: lf.Solution, reference: lf.Solution) -> dict[str, float]:
    points = np.linspace(-1, 1, 10_001)[1:-1]
    gap = solution.density_at(points) - reference.density_at(points)
    start, x = nodes(solution)
    return {
        "cells": len(x) - 1,
        "steps": len(solution.history["t"]) - 1,
        "largest ratio": step_ratios(solution).max(),
        "L² of density": np.sqrt(2 * np.mean(gap**2)),
        "max of x": np.abs(x - np.interp(start, *nodes(reference))).max(),
    }


def run(out: Path, small: bool = False) -> Figures:
    levels, finest, steps = ([1, 2], 16, 12) if small else ([1, 2, 4, 8], 64, 625)
    reference = solve(16 * finest, lf.FixedSteps(0.5 / (steps * finest)))
    fixed = [errors(solve(16 * k, lf.FixedSteps(0.5 / (steps * k))), reference) for k in levels]
    # On one mesh the error in space cancels, and that of the steps is left.
    converged = solve(64, lf.FixedSteps(0.5 / (64 * 20 * max(levels))))
    pattern = np.array(random_steps(20, 0.5).dts)
    repeated = (lf.PrescribedSteps(np.tile(pattern, 2 * k) / (2 * k)) for k in levels)
    random = [errors(solve(64, each), converged) for each in repeated]
    figures = {"fixed steps": columns(fixed), "random steps": columns(random)}
    chart_errors(
        out / "errors.png", {"fixed": figures["fixed steps"]}, ["L² of density", "max of x"]
    )
    return figures | {"reference": {"ρ at 0.5, 0.8, 0.95": reference.density_at([0.5, 0.8, 0.95])}}


if __name__ == "__main__":
    main(run, __file__, __doc__)
