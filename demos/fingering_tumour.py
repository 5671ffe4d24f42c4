"""A tumour with a weak surface tension grows fingers towards its nutrient.

The nutrient c enters through the front, so a bulge is better fed than a hollow, and outgrows it.
The cells form a liquid: a stiff pressure keeps their density, and a cohesion holds them together.
"""

from pathlib import Path

import numpy as np
from _common import Figures, main

import lagfem as lf

TENSION, DEATH = 0.02, 0.6


def run(out: Path, small: bool = False) -> Figures:
    def depth(x: np.ndarray) -> np.ndarray:
        angle = np.arctan2(x[1], x[0])
        return 2 + 0.3 * np.cos(4 * angle) + 0.06 * np.sin(3 * angle) - np.hypot(x[0], x[1])

    flow = lf.WassersteinFlow(
        lf.meshes.support(depth, (-3, -3), (3, 3), h=0.5 if small else 0.3),
        initial=1,
        energy=lf.PorousMedium(200) + lf.Cohesion(1) + lf.SurfaceTension(TENSION),
        growth=lambda c: c - DEATH,
        fields={"c": lf.Field(reaction=lambda c: -c, capacity=0, boundary=lf.Value(1))},
    )
    solution = lf.solve(flow, t_end=2 if small else 29)
    solution.plot(out / "fingering-tumour.png", view="c", title="nutrient in a fingering tumour")
    radii = np.linalg.norm(solution.front(), axis=1)
    return {"tumour": {"area": solution.integral(1), "radii": [radii.min(), radii.max()]}}


if __name__ == "__main__":
    main(run, __file__, __doc__)
