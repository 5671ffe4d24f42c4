"""A population that avoids crowds invades empty land as a wave with a sharp front.

The equation is ρ_t = Δρ² + ρ(1 − ρ). Its wave 1 − exp((x − t)/2) travels at the speed 1.
"""

from pathlib import Path

import numpy as np
from _common import Figures, main

import lagfem as lf


def run(out: Path, small: bool = False) -> Figures:
    flow = lf.WassersteinFlow(
        lf.meshes.interval(-15, 0, 100 if small else 300),
        initial=lambda x: 1 - np.exp(x[0] / 2),
        energy=lf.PorousMedium(2),
        boundary={"left": lf.Sliding(), "right": lf.Free()},
        growth=lambda rho: 1 - rho,
    )
    recorder = lf.Recorder(4)
    solution = lf.solve(flow, t_end=2 if small else 12, observers=[recorder])
    recorder.plot_profiles(out / "invasion-front.png")
    return {"wave": {"ρ at 2 behind the exact front": solution.density_at([solution.t - 2])[0]}}


if __name__ == "__main__":
    main(run, __file__, __doc__)
