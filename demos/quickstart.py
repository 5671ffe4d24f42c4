"""A porous medium spreads along a curved valley, and the mesh moves with it.

The valley is a potential that is lowest on the parabola y = x²/2. The boundary is free, so the
edge of the mesh is the front of the density.
"""

from pathlib import Path

from _common import Figures, bookkeeping, main

import lagfem as lf


def run(out: Path, small: bool = False) -> Figures:
    mesh = lf.meshes.disk(radius=1.0, h=0.2 if small else 0.06)
    flow = lf.WassersteinFlow(
        mesh,
        initial=lambda x: 1 - x[0] ** 2 - x[1] ** 2,
        energy=lf.PorousMedium(m=2) + lf.Potential(lambda x: (x[1] - x[0] ** 2 / 2) ** 2),
        boundary=lf.Free(),
    )
    solution = lf.solve(flow, t_end=0.5, accuracy=1e-2)
    solution.plot(out / "density.png")
    figures = {"ρ along the valley": solution.density_at([(0, 0), (1, 0.5)])}
    return {"porous medium": bookkeeping(solution) | figures}


if __name__ == "__main__":
    main(run, __file__, __doc__)
