"""Keller–Segel in 2D by the linear scheme: a small and a large mass, with m = 1 and m = 2.

Particles attract each other through a logarithmic kernel, while they diffuse linearly (m = 1) or
as a porous medium (m = 2). The demo draws the density, the mesh and the history of each run.
"""

from pathlib import Path

import numpy as np
from _common import Figures, bookkeeping, grid, main

import lagfem as lf

SHORT = lf.EnergyControl(beta=1e-2, dt_min=1e-4, dt_max=1e-2, max_ratio=1.5)
LONG = lf.EnergyControl(beta=1e-2, dt_min=5e-4, dt_max=5e-2, max_ratio=1.5)
# The initial peak, the internal energy, the end time, the viscosity and the steps.
RUNS = {
    "light-m1": (1.0, lf.Entropy(), 0.2, 0.1, SHORT),
    "light-m2": (1.0, lf.PorousMedium(2), 1.5, 0.01, SHORT),
    "heavy-m1": (5 * np.pi, lf.Entropy(), 0.15, 10.0, LONG),
    "heavy-m2": (5 * np.pi, lf.PorousMedium(2), 0.15, 10.0, LONG),
}


def one(out: Path, name: str, cells: int) -> dict[str, float]:
    peak, internal, t_end, viscosity, steps = RUNS[name]
    flow = lf.WassersteinFlow(
        grid(5, cells),
        initial=lambda x: peak * np.exp(-(x[0] ** 2) - x[1] ** 2),
        energy=internal + lf.Interaction(lf.kernels.Logarithmic(1 / (2 * np.pi))),
        boundary=lf.Pinned(),
    )
    solution = lf.solve(flow, t_end, scheme=lf.LinearBDF2(viscosity), steps=steps, remesh=False)
    solution.plot(out / f"{name}-density.png")
    solution.plot(out / f"{name}-mesh.png", view="mesh")
    solution.plot_history(out / f"{name}-history.png")
    moment = solution.history["second_moment"]
    return bookkeeping(solution) | {
        "ρ(0)": solution.density_at([(0, 0)], recovered=False)[0],
        "second moment's slope": (moment[-1] - moment[0]) / t_end,
    }


def run(out: Path, small: bool = False) -> Figures:
    return {name: one(out, name, 20 if small else 64) for name in RUNS}


if __name__ == "__main__":
    main(run, __file__, __doc__)
