"""Five drops merge round a hole, which then closes. Remeshing carries the run through.

Each drop spreads as a porous medium with m = 2. The mesh covers only the region that holds mass,
so a new one is made when fronts meet.
"""

from pathlib import Path

import numpy as np
from _common import Array, Figures, bookkeeping, main

import lagfem as lf

# The centre and the radius of each.
DROPS = [
    (0.9, 0.0, 0.4),
    (0.3, 0.85, 0.35),
    (-0.7, 0.55, 0.42),
    (-0.7, -0.5, 0.33),
    (0.25, -0.85, 0.38),
]


def initial(x: Array) -> Array:
    caps = [radius**2 - (x[0] - a) ** 2 - (x[1] - b) ** 2 for a, b, radius in DROPS]
    return np.maximum(np.max(caps, axis=0), 0)


def run(out: Path, small: bool = False) -> Figures:
    mesh = lf.meshes.support(initial, (-1.5, -1.5), (1.5, 1.5), h=0.12 if small else 0.05)
    flow = lf.WassersteinFlow(mesh, initial, lf.PorousMedium(m=2))
    frames = lf.Recorder(2.5 * np.linspace(0, 1, 3 if small else 24) ** 2)
    solution = lf.solve(flow, t_end=2.5, observers=[frames])
    frames.animate(out / "drops.gif")
    solution.plot(out / "density.png")
    solution.plot_history(out / "history.png")
    figures = {
        "remeshings": solution.history["remeshings"][-1],
        "ρ(0)": solution.density_at([(0, 0)])[0],
    }
    return {"merging drops": bookkeeping(solution) | figures}


if __name__ == "__main__":
    main(run, __file__, __doc__)
