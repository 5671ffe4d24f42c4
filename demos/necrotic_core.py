"""A spheroid outgrows its oxygen, and its starving cells turn into a necrotic core.

Living and dead cells share one pressure, and so one moving mesh. With `symmetry="spherical"`, that
is a line along the radius.
"""

from pathlib import Path
from typing import Any

import numpy as np
from _common import IS_ROOT, Figures, main
from matplotlib.figure import Figure

import lagfem as lf

M, UPTAKE, LETHAL, DECAY = 20, 4.0, 0.4, 0.1


def deaths(living: Any, c: Any) -> Any:
    return 5 * np.maximum(LETHAL - c, 0) * living


def run(out: Path, small: bool = False) -> Figures:
    living = lf.Species(
        lambda x: (0.1 * (0.25 - x[0] ** 2).clip(0)) ** (1 / (M - 1)),
        growth=lambda c: c,
        source=lambda living, c: -deaths(living, c),
    )
    oxygen = lf.Field(
        reaction=lambda living, c: -UPTAKE * living * c, capacity=0, boundary=lf.Value(1)
    )
    flow = lf.Mixture(
        lf.meshes.interval(0, 0.5, 60 if small else 200),
        {"living": living, "dead": lf.Species(0, growth=-DECAY, source=deaths)},
        energy=lf.PorousMedium(M),
        fields={"c": oxygen},
        symmetry="spherical",
    )
    seen = lf.Recorder([2, 6, 10])
    solution = lf.solve(flow, t_end=10, observers=[seen])

    figure = Figure((9, 3), dpi=150, layout="constrained")
    for panel, each in zip(figure.subplots(1, 3, sharey=True), seen.solutions, strict=True):
        each.plot(ax=panel, edges=False)
        panel.set_xlim(0, 1.05 * solution.front()[0, 0])
    if IS_ROOT:
        out.mkdir(parents=True, exist_ok=True)
        figure.savefig(out / "necrotic-core.png")
    return {"t = 2, 6, 10": {"radius": [each.front()[0, 0] for each in seen.solutions]}}


if __name__ == "__main__":
    main(run, __file__, __doc__)
