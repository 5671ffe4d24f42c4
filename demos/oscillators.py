"""Noisy oscillators that pull on each other's phase fall into step.

This is the Kuramoto model for the density of the phases, which are periodic. With a noise below ½,
the even spread is unstable.
"""

from pathlib import Path

import numpy as np
from _common import Figures, main

import lagfem as lf


def run(out: Path, small: bool = False) -> Figures:
    flow = lf.WassersteinFlow(
        lf.meshes.interval(0, 2 * np.pi, 50 if small else 200),
        initial=lambda x: (1 + 0.1 * np.cos(x[0] - 1)) / (2 * np.pi),
        energy=lf.Entropy(0.2) + lf.Interaction(lambda r: -np.cos(r)),
        boundary=lf.Periodic(),
    )
    recorder = lf.Recorder(5)
    solution = lf.solve(flow, t_end=20, observers=[recorder])
    recorder.plot_profiles(out / "oscillators.png")
    phases = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    order = 2 * np.pi * abs(np.mean(solution.density_at(phases) * np.exp(1j * phases)))
    return {"noise 0.2": {"order parameter": order}}


if __name__ == "__main__":
    main(run, __file__, __doc__)
