"""An even alloy separates into two phases, in a T-shaped domain.

This is the Cahn–Hilliard equation of benchmark 1c of NIST's PFHub. The mass stays exact while the
energy falls.
"""

from pathlib import Path

import numpy as np
from _common import Array, Figures, main

import lagfem as lf

CORNERS = [(0, 0), (20, 0), (20, 100), (60, 100), (60, 120), (-40, 120), (-40, 100), (0, 100)]


def ripples(x: Array) -> Array:
    first = np.cos(0.105 * x[0]) * np.cos(0.11 * x[1])
    second = (np.cos(0.13 * x[0]) * np.cos(0.087 * x[1])) ** 2
    third = np.cos(0.025 * x[0] - 0.15 * x[1]) * np.cos(0.07 * x[0] - 0.02 * x[1])
    return 0.5 + 0.01 * (first + second + third)


def run(out: Path, small: bool = False) -> Figures:
    flow = lf.CahnHilliardFlow(
        lf.meshes.polygon(CORNERS, h=4 if small else 2.5),
        ripples,
        epsilon=2**0.5,
        mobility=5,
        well=lambda rho: 5 * (rho - 0.3) ** 2 * (0.7 - rho) ** 2,
        degree=3,
    )
    solution = lf.solve(flow, t_end=20 if small else 100)
    solution.plot(out / "phase-separation.png", edges=False)
    history = solution.history
    return {"alloy": {"energy": history["energy"][[0, -1]], "mass": history["mass"][[0, -1]]}}


if __name__ == "__main__":
    main(run, __file__, __doc__)
