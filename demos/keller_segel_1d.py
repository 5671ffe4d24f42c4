"""Keller–Segel in 1D with the mass 5π, above the critical 2π, blows up.

Attraction overcomes diffusion, and the nodes follow the mass into the peak. The run ends when the
density passes 10⁴.
"""

from pathlib import Path

import numpy as np
from _common import Figures, bookkeeping, chart, main

import lagfem as lf

MASS = 5 * np.pi


def run(out: Path, small: bool = False) -> Figures:
    flow = lf.WassersteinFlow(
        lf.meshes.interval(-15, 15, 200 if small else 800),
        initial=lambda x: MASS / np.sqrt(2 * np.pi) * np.exp(-(x[0] ** 2) / 2) + 1e-8,
        energy=lf.Entropy() + lf.Interaction(lf.kernels.Logarithmic(1 / np.pi)),
        boundary=lf.Pinned(),
    )
    early, recorder = lf.Recorder([0.1]), lf.Recorder()
    solution = lf.solve(
        flow,
        t_end=0.2,
        scheme=lf.ImplicitBDF2(viscosity=1),
        steps=lf.EnergyControl(beta=1e-2, dt_min=1e-4, dt_max=1e-2, max_ratio=3.5),
        observers=[early, recorder],
        max_density=1e4,
        remesh=False,
    )
    recorder.solutions.pop()  # The last peak would dwarf all others.
    recorder.plot_profiles(out / "profiles.png")
    recorder.plot_trajectories(out / "trajectories.png")
    solution.plot_history(out / "history.png")
    t, mass, moment = (solution.history[name] for name in ("t", "mass", "second_moment"))
    chart(out / "mass.png", {"mass": (t, mass)}, xlabel="$t$", ylim=(0, 1.2 * MASS))
    figures = {
        "status": solution.status,
        "t": solution.t,
        "ρ(0, 0.1)": early.solutions[-1].density_at([0.0])[0],
        "second moment's slope": (moment[-1] - moment[0]) / solution.t,
    }
    return {"mass 5π": figures | bookkeeping(solution)}


if __name__ == "__main__":
    main(run, __file__, __doc__)
