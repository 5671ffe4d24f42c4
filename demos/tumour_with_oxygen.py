"""A tumour grows only where oxygen reaches it, so its core starves.

The oxygen c enters through the front, and is used up at once. The picture shows it on the mesh
that moves with the tumour.
"""

from pathlib import Path

from _common import Figures, main

import lagfem as lf


def run(out: Path, small: bool = False) -> Figures:
    flow = lf.WassersteinFlow(
        lf.meshes.disk(1, h=0.2 if small else 0.06),
        initial=lambda x: (0.209 * (1 - x[0] ** 2 - x[1] ** 2).clip(0)) ** (1 / 19),
        energy=lf.PorousMedium(20),
        growth=lambda c: c,
        fields={
            "c": lf.Field(reaction=lambda rho, c: -4 * rho * c, capacity=0, boundary=lf.Value(1))
        },
    )
    solution = lf.solve(flow, t_end=2)
    solution.plot(out / "tumour-with-oxygen.png", view="c")
    return {
        "tumour": {
            "mass": solution.history["mass"][-1],
            "oxygen at the centre": solution.field_at("c", [[0, 0]])[0],
        }
    }


if __name__ == "__main__":
    main(run, __file__, __doc__)
