"""Two chemicals that diffuse at different speeds break up into spots.

These are Schnakenberg's kinetics. The even state is unstable, and the pattern spreads from a bump
of a thousandth of its height. The flow is smooth, so a few large cells of degree 4 are enough.
"""

from pathlib import Path

import numpy as np
from _common import Figures, main

import lagfem as lf

A, B, RATE = 0.1305, 0.7695, 100


def run(out: Path, small: bool = False) -> Figures:
    activator = lf.Species(
        lambda x: A + B + 1e-3 * np.exp(-100 * ((x[0] - 1 / 3) ** 2 + (x[1] - 1 / 2) ** 2)),
        lf.Entropy(0.05),
        source=lambda u, v: RATE * (A - u + u**2 * v),
    )
    substrate = lf.Species(
        B / (A + B) ** 2, lf.Entropy(), source=lambda u, v: RATE * (B - u**2 * v)
    )
    mesh = lf.meshes.rectangle((0, 0), (1, 1), h=0.1 if small else 0.05)
    solution = lf.solve(lf.Mixture(mesh, {"u": activator, "v": substrate}, degree=4), t_end=1)
    solution.plot(out / "turing.png", view="u", edges=False)
    points = [[1 / 3, 0.5], [0.7, 0.5], [0.8, 0.2]]
    return {"t = 1": {"u at three points": solution.field_at("u", points)}}


if __name__ == "__main__":
    main(run, __file__, __doc__)
