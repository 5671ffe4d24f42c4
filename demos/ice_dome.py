"""A dome of ice spreads under its own weight.

In the shallow-ice equation H_t = ∇·(H⁵|∇H|²∇H), the mobility depends on the slope of the surface.
Halfar found the exact solution, with which the run is compared.
"""

from pathlib import Path
from typing import Any

import numpy as np
import ufl
from _common import Figures, main

import lagfem as lf

AGE = (7 / 4) ** 3 / 18


def halfar(x: Any, t: float = 0.0) -> Any:
    s = 1 + t / AGE
    return s ** (-1 / 9) * (1 - (np.hypot(x[0], x[1]) / s ** (1 / 18)) ** (4 / 3)).clip(0) ** (
        3 / 7
    )


def run(out: Path, small: bool = False) -> Figures:
    flow = lf.WassersteinFlow(
        lf.meshes.disk(1.4, h=0.08 if small else 0.03),
        initial=halfar,
        energy=lf.Entropy(),
        boundary=lf.Sliding(),
        mobility=lambda rho: rho**5 * ufl.dot(ufl.grad(rho), ufl.grad(rho)),
    )
    solution = lf.solve(flow, t_end=10)
    solution.plot(
        out / "ice-dome.png", cmap="Blues", edges=False, title="Ice thickness at $t$ = 10"
    )
    heights = [solution.density_at([[0, 0]])[0], halfar([0, 0], 10)]
    return {"t = 10": {"height, and Halfar's": heights}}


if __name__ == "__main__":
    main(run, __file__, __doc__)
