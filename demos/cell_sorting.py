"""Two kinds of cells sort themselves, and the stickier kind ends up inside.

Both feel the pressure of the whole tissue. Cells of kind a stick to each other more than to those
of kind b, and those least to each other.
"""

from pathlib import Path

from _common import Figures, main

import lagfem as lf


def run(out: Path, small: bool = False) -> Figures:
    def cells(side: int, stickiness: dict[str, float]) -> lf.Species:
        energy = lf.Entropy(0.01) + lf.Potential(lambda a, b: 0.5 * (a + b))
        for name, strength in stickiness.items():
            energy += lf.Interaction(lf.kernels.Gaussian(-strength, 0.3), of=name)
        return lf.Species(
            lambda x: (x[0] ** 2 + x[1] ** 2 < 0.5) * (0.5 + side * 0.3 * x[0]), energy
        )

    tissue = {"a": cells(1, {"a": 1.8, "b": 1.4}), "b": cells(-1, {"a": 1.4, "b": 1.1})}
    flow = lf.Mixture(lf.meshes.disk(1, h=0.05 if small else 0.03), tissue)
    solution = lf.solve(flow, t_end=0.1 if small else 6, steps=lf.ErrorControl(4e-3), remesh=False)
    solution.plot(out / "cell-sorting.png", view="b", edges=False)
    return {"centre": {name: solution.field_at(name, [[0, 0]])[0] for name in tissue}}


if __name__ == "__main__":
    main(run, __file__, __doc__)
