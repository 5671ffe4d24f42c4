"""Two tumours grow until their own pressure stops them, and merge.

The pressure is p = m ρ^(m−1)/(m − 1) with m = 40, so the tissue is all but incompressible, and it
grows at the rate 1 − p. The mesh covers only the tissue, and its edge is the front.
"""

from pathlib import Path

import numpy as np
from _common import Array, Figures, main

import lagfem as lf


def run(out: Path, small: bool = False) -> Figures:
    def seeds(x: Array) -> Array:
        squares = np.minimum((x[0] + 0.6) ** 2 + x[1] ** 2, (x[0] - 0.5) ** 2 + (x[1] - 0.4) ** 2)
        return (0.2 * (1 - squares / 0.45**2).clip(0)) ** (1 / 39)

    flow = lf.WassersteinFlow(
        lf.meshes.support(seeds, (-1.2, -0.6), (1.1, 1), h=0.1 if small else 0.05),
        initial=seeds,
        energy=lf.PorousMedium(40),
        growth=lambda rho: 1 - 40 / 39 * rho**39,
    )
    solution = lf.solve(flow, t_end=0.3 if small else 1.5)
    solution.plot(out / "tumour.png")
    return {"tumour": {"mass from growth": solution.history["mass_from_growth"][-1]}}


if __name__ == "__main__":
    main(run, __file__, __doc__)
