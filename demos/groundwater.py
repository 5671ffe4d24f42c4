"""Water from a rising river seeps into dry soil, and round a lens of clay.

Seen from above, the height of the water table obeys Boussinesq's equation ρ_t = ∇·(K ∇ρ²). The run
starts with no water at all.
"""

from pathlib import Path

import numpy as np
from _common import Figures, main

import lagfem as lf


def run(out: Path, small: bool = False) -> Figures:
    flow = lf.WassersteinFlow(
        lf.meshes.rectangle((0, 0), (2, 1), h=0.1 if small else 0.03),
        initial=0,
        energy=lf.PorousMedium(2),
        boundary={"left": lf.Value(lambda t: np.minimum(4 * t, 1)), "default": lf.Sliding()},
        mobility=lambda x: np.where(np.hypot(x[0] - 0.6, x[1] - 0.4) < 0.2, 0.01, 1),
    )
    solution = lf.solve(flow, t_end=0.5, steps=lf.ErrorControl(0.01))
    solution.plot(out / "groundwater.png", edges=False)
    return {"river": {"water that has entered": solution.history["mass_from_boundary"][-1]}}


if __name__ == "__main__":
    main(run, __file__, __doc__)
