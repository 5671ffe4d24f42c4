"""A film on a surface that it does not wet breaks up into ridges and drops.

Van der Waals forces make a flat film unstable, and a repulsion leaves a thin layer between the
drops. The film covers a periodic square, so the mesh is held.
"""

from pathlib import Path

import numpy as np
from _common import Figures, main

import lagfem as lf

HEIGHT, LAYER, ATTRACTION, SIDE = 0.5, 0.15, 0.01, 40.0


def run(out: Path, small: bool = False) -> Figures:
    side = SIDE / 4 if small else SIDE
    dice = np.random.default_rng(1)
    waves = 2 * np.pi / side * (np.eye(2) if small else dice.integers(-4, 5, (30, 2)))
    phases = dice.uniform(0, 2 * np.pi, (len(waves), 1))
    wetting = lf.InternalEnergy(lambda rho: ATTRACTION * (LAYER**6 / rho**8 / 8 - 1 / rho**2 / 2))
    flow = lf.WassersteinFlow(
        lf.meshes.rectangle((0, 0), (side, side), h=1, structured=True),
        initial=lambda x: HEIGHT + 0.002 * np.cos(waves @ x[:2] + phases).sum(axis=0),
        energy=lf.GradientEnergy() + wetting,
        boundary=lf.Periodic(),
        mobility=lambda rho: rho**2,
    )
    solution = lf.solve(flow, t_end=100 if small else 500)
    solution.plot(out / "dewetting-film.png", edges=False)
    variance = solution.integral(lambda rho: (rho - HEIGHT) ** 2) / side**2
    return {"film": {"roughness": np.sqrt(variance)}}


if __name__ == "__main__":
    main(run, __file__, __doc__)
