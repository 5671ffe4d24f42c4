"""Ions charge the two plates of a capacitor, and screen the voltage between them.

These are the Poisson–Nernst–Planck equations for positive ions p, negative ions n and the electric
potential phi.
"""

from pathlib import Path

import numpy as np
from _common import Figures, chart, main

import lagfem as lf


def run(out: Path, small: bool = False) -> Figures:
    ions = {
        "p": lf.Species(1, lf.Entropy() + lf.Potential(lambda phi: phi)),
        "n": lf.Species(1, lf.Entropy() + lf.Potential(lambda phi: -phi)),
    }
    plates = {"left": lf.Value(-2), "right": lf.Value(2)}
    voltage = lf.Field(diffusion=0.02, reaction=lambda p, n: p - n, capacity=0, boundary=plates)
    flow = lf.Mixture(
        lf.meshes.interval(-1, 1, 80 if small else 400), ions, fields={"phi": voltage}
    )
    solution = lf.solve(flow, t_end=0.2)
    x = np.linspace(-1, 1, 401)
    curves = {name: (x, solution.field_at(name, x)) for name in solution.names}
    chart(out / "capacitor.png", curves, xlabel="$x$", title="$t$ = 0.2")
    return {"ions": {"p near the left plate": solution["p"].density_at([-0.95])[0]}}


if __name__ == "__main__":
    main(run, __file__, __doc__)
