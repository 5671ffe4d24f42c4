"""A drop slides down a slope, with a moving contact line and no precursor film.

Its height obeys the thin-film equation with a slip length. The cohesion sets its contact angle,
and gravity draws its rear out into a tail.
"""

from pathlib import Path

from _common import IS_ROOT, Figures, main
from matplotlib.figure import Figure

import lagfem as lf

SLIP, PULL = 0.2, 6.0


def run(out: Path, small: bool = False) -> Figures:
    flow = lf.WassersteinFlow(
        lf.meshes.disk(1, h=0.4 if small else 0.15),
        initial=lambda x: (1 - x[0] ** 2 - x[1] ** 2).clip(0) / 2,
        energy=lf.GradientEnergy() + lf.Cohesion(0.5) + lf.Potential(lambda x: -PULL * x[0]),
        mobility=lambda rho: rho**2 + SLIP * rho,
    )
    times = [0.05, 0.1] if small else [2, 6, 10]
    seen = lf.Recorder(times)
    solution = lf.solve(flow, t_end=times[-1], observers=[seen])

    figure = Figure((7, 6), dpi=150, layout="constrained")
    for panel, each in zip(figure.subplots(len(times)), seen.solutions, strict=True):
        each.plot(ax=panel, clim=(0, 0.5))
        panel.set(xlim=(-1, 8.5), ylim=(-1.1, 1.1))
    if IS_ROOT:
        out.mkdir(parents=True, exist_ok=True)
        figure.savefig(out / "sliding-drop.png")
    centre = solution.integral(lambda x, rho: x[0] * rho) / solution.history["mass"][-1]
    return {"drop": {"centre": centre}}


if __name__ == "__main__":
    main(run, __file__, __doc__)
