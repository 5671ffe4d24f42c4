"""Bacteria in a closed dish follow a chemical that they give off, and gather in spots.

The chemical c diffuses and decays. The mobility 1 − ρ stops the bacteria from packing more densely
than 1.
"""

from pathlib import Path

import numpy as np
from _common import Array, Figures, main

import lagfem as lf


def run(out: Path, small: bool = False) -> Figures:
    def lawn(x: Array) -> Array:
        return 0.3 + 0.02 * np.sin(5 * x[0] + 3 * x[1] ** 2) * np.cos(7 * x[1] - 2 * x[0] ** 2)

    crowding = lf.InternalEnergy(lambda rho: 0.02 * (rho**2 + rho**4))
    flow = lf.WassersteinFlow(
        lf.meshes.disk(1, h=0.15 if small else 0.03),
        initial=lawn,
        energy=lf.Entropy(0.02) + crowding + lf.Potential(lambda c: -0.35 * c),
        boundary=lf.Sliding(),
        mobility=lambda rho: 1 - rho,
        fields={"c": lf.Field(initial=0.3, diffusion=0.01, reaction=lambda rho, c: rho - c)},
    )
    solution = lf.solve(flow, t_end=1 if small else 12, steps=lf.ErrorControl(4e-3))
    solution.plot(out / "bacteria.png", edges=False)
    return {"dish": {"greatest density": solution.history["max_density"][-1]}}


if __name__ == "__main__":
    main(run, __file__, __doc__)
