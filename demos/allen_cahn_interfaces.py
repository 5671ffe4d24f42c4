"""Allen–Cahn interfaces form from a parabola, under the mobilities 1 and 1 − ρ².

The nodes gather where the interfaces steepen. The demo draws the profiles and the paths of the
nodes, and compares the last profile with the exact steady state.
"""

from pathlib import Path

import numpy as np
from _common import Figures, bookkeeping, chart, main, random_steps

import lagfem as lf

EPSILON, T_END = 0.01, 20.0


def run(out: Path, small: bool = False) -> Figures:
    mesh = lf.meshes.interval(-1, 1, 40 if small else 100)
    random = random_steps(200 if small else 2000, T_END)
    runs = {
        "constant": (None, random),
        "degenerate": (lambda rho: 1 - rho**2, random),
        "adaptive": (None, lf.EnergyControl(beta=1e5, dt_min=1e-3, dt_max=0.1, max_ratio=1.5)),
    }
    x = np.linspace(0.9, 1, 401)[:-1]
    steady = np.tanh((1 - x) / (np.sqrt(2) * EPSILON))
    figures, profiles = {}, {"exact steady state": (x, steady)}
    for name, (mobility, steps) in runs.items():
        flow = lf.AllenCahnFlow(mesh, lambda x: 1 - x[0] ** 2, EPSILON, mobility)
        recorder = lf.Recorder()
        solution = lf.solve(flow, T_END, steps=steps, observers=[recorder])
        recorder.solutions = recorder.solutions[:-1:10] + recorder.solutions[-1:]
        recorder.plot_profiles(out / f"{name}-profiles.png")
        recorder.plot_trajectories(out / f"{name}-trajectories.png")
        solution.plot_history(out / f"{name}-history.png")
        profiles[name] = x, solution.density_at(x)
        figures[name] = bookkeeping(solution) | {
            "energy": solution.history["energy"][-1],
            "gap to steady state": np.abs(profiles[name][1] - steady).max(),
        }
    chart(out / "interface.png", profiles, xlabel="$x$", ylabel="ρ", title=f"$t$ = {T_END:g}")
    return figures


if __name__ == "__main__":
    main(run, __file__, __doc__)
