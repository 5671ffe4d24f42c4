"""A tumour spheroid grows until its core starves, on a line of 100 cells.

With `symmetry="spherical"` the line is the radius of a ball. Oxygen enters through the surface and
is used up on its way in. Cells divide where there is enough of it, and die where there is not, so
the core thins out.
"""

from pathlib import Path

from _common import IS_ROOT, Figures, main
from matplotlib.figure import Figure

import lagfem as lf

M, UPTAKE, ENOUGH = 40, 4.0, 0.5


def run(out: Path, small: bool = False) -> Figures:
    oxygen = lf.Field(reaction=lambda rho, c: -UPTAKE * rho * c, capacity=0, boundary=lf.Value(1))
    flow = lf.WassersteinFlow(
        lf.meshes.interval(0, 0.5, 40 if small else 100),
        initial=lambda x: (0.1 * (0.25 - x[0] ** 2).clip(0)) ** (1 / (M - 1)),
        energy=lf.PorousMedium(M),
        growth=lambda c: c - ENOUGH,
        fields={"c": oxygen},
        symmetry="spherical",
    )
    seen = lf.Recorder([0, 4, 8, 16])
    lf.solve(flow, t_end=16, observers=[seen])

    figure = Figure((9, 3.4), dpi=150, layout="constrained")
    cells, supply = figure.subplots(1, 2)
    for each in seen.solutions:
        each.plot(ax=cells, title="cells", edges=False)
        each.plot(ax=supply, view="c", title="oxygen", edges=False)
    supply.legend(supply.lines, [f"$t$ = {each.t:g}" for each in seen.solutions], frameon=False)
    if IS_ROOT:
        out.mkdir(parents=True, exist_ok=True)
        figure.savefig(out / "spheroid.png")
    return {"t = 0, 4, 8, 16": {"radius": [each.front()[0, 0] for each in seen.solutions]}}


if __name__ == "__main__":
    main(run, __file__, __doc__)
