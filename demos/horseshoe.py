"""A porous medium, m = 3, spreads from three quarters of a ring, by the linear scheme.

The demo draws the density at several times, and the grid that the flow has deformed.
"""

from pathlib import Path

import numpy as np
from _common import Array, Figures, bookkeeping, grid, main

import lagfem as lf

PROBES = [(-0.75, 0), (0, 0.75), (-1, 0)]


def initial(x: Array) -> Array:
    to_arc = np.hypot(x[0], x[1]) - 0.75
    to_tips = np.minimum(np.hypot(x[0] - 0.75, x[1]), np.hypot(x[0], x[1] - 0.75))
    distance = np.where((x[0] > 0) & (x[1] > 0), to_tips, to_arc)
    return 25 * np.maximum(0.25**2 - distance**2, 0) ** 1.5


def run(out: Path, small: bool = False) -> Figures:
    cells, dt = (32, 4e-3) if small else (128, 1e-3)
    flow = lf.WassersteinFlow(grid(1.5, cells), initial, lf.PorousMedium(3), lf.Pinned())
    recorder = lf.Recorder([0.6] if small else [0.1, 0.3, 0.6])
    solution = lf.solve(
        flow,
        t_end=0.6,
        scheme=lf.LinearBDF2(viscosity=100),
        steps=lf.FixedSteps(dt),
        observers=[recorder],
        remesh=False,
    )
    for gathered in recorder.solutions:
        gathered.plot(out / f"density-{gathered.t:g}.png")
        gathered.plot(out / f"mesh-{gathered.t:g}.png", view="mesh")
    solution.plot_history(out / "history.png")
    figures = {
        "ρ at the probes": solution.density_at(PROBES, recovered=False),
        "recovered": solution.density_at(PROBES, recovered=True),
    }
    return {"t = 0.6": figures | bookkeeping(solution)}


if __name__ == "__main__":
    main(run, __file__, __doc__)
