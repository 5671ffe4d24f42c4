"""The front of a porous medium waits before it moves, under fixed and controlled steps.

The demo draws the paths of the nodes, and the time steps that the paper's two controls choose.
"""

from pathlib import Path
from typing import Any

import numpy as np
from _common import Figures, bookkeeping, chart, main, nodes, step_ratios

import lagfem as lf


def solve(m: float, cells: int, steps: Any) -> tuple[lf.Recorder, dict[str, float]]:
    def initial(x: Any) -> Any:
        square = np.sin(x[0]) ** 2
        return ((m - 1) / m * (0.75 * square + 0.25 * square**2)) ** (1 / (m - 1))

    mesh, recorder = lf.meshes.interval(-np.pi, 0, cells), lf.Recorder()
    flow = lf.WassersteinFlow(mesh, initial, lf.PorousMedium(m), lf.Free())
    scheme = lf.ImplicitBDF2(viscosity=0)  # Any viscosity drags the front along at once.
    last = lf.solve(flow, 0.4, scheme=scheme, steps=steps, observers=[recorder], remesh=False)
    front = [nodes(solution)[1][-1] for solution in recorder.solutions]
    start = float(np.interp(np.pi / cells / 2, np.maximum.accumulate(front), last.history["t"]))
    return recorder, bookkeeping(last) | {"half a cell moved at": start, "front": front[-1]}


def run(out: Path, small: bool = False) -> Figures:
    cells, weights = (100, [10.0]) if small else (800, [0.1, 1, 10, 100])
    figures = {}
    for m in (2, 2.5):
        recorder, figures[f"m = {m}, fixed"] = solve(m, cells, lf.FixedSteps(1 / cells))
        recorder.plot_profiles(out / f"m{m}-profiles.png")
        recorder.plot_trajectories(out / f"m{m}-trajectories.png")
        recorder.solutions[-1].plot_history(out / f"m{m}-history.png")
    controls = ("trajectory", lf.TrajectoryControl, 1e-2), ("energy", lf.EnergyControl, 5e-3)
    for name, control, dt_max in controls:
        sizes, ratios = {}, {}
        for weight in weights:
            label = f"{name} control, weight {weight:g}"
            recorder, figures[label] = solve(2, cells, control(weight, 1e-6, dt_max, 1.4))
            t, dt = (recorder.solutions[-1].history[column] for column in ("t", "dt"))
            sizes[label], ratios[label] = (
                (t[1:], dt[1:]),
                (t[2:], step_ratios(recorder.solutions[-1])),
            )
        chart(out / f"{name}-steps.png", sizes, xlabel="$t$", ylabel="step size")
        chart(out / f"{name}-ratios.png", ratios, xlabel="$t$", ylabel="step ratio")
    return figures


if __name__ == "__main__":
    main(run, __file__, __doc__)
