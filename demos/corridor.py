"""A drop spreads from one room to another, first on a moving mesh and then on a held one.

The drop is a porous medium with m = 2. The mesh moves with it until it reaches the corners of the
corridor, which no node can pass. From then on the mesh stands still, and mass flows between nodes.
"""

from io import BytesIO
from pathlib import Path

import numpy as np
from _common import IS_ROOT, Array, Figures, bookkeeping, main
from PIL import Image, ImageOps

import lagfem as lf

WALL = np.array([(-1.5, -0.5), (-0.5, -0.5), (-0.5, -0.1), (0.5, -0.1), (0.5, -0.5), (1.5, -0.5)])


def initial(x: Array) -> Array:
    return 2 * np.maximum(1 - ((x[0] + 1) ** 2 + x[1] ** 2) / 0.3**2, 0)


def run(out: Path, small: bool = False) -> Figures:
    mesh = lf.meshes.polygon(np.vstack([WALL, -WALL]), h=0.1 if small else 0.06)
    flow = lf.WassersteinFlow(mesh, initial, lf.PorousMedium(m=2), lf.Sliding())
    frames = lf.Recorder([0.005, 4])
    solution = lf.solve(flow, t_end=4, observers=[frames])
    pictures = [Image.open(BytesIO(frame.plot(edges=True).png)) for frame in frames.solutions]
    if IS_ROOT:
        out.mkdir(parents=True, exist_ok=True)
        size = pictures[-1].size
        both = [np.asarray(ImageOps.pad(picture, size, color="white")) for picture in pictures]
        Image.fromarray(np.vstack(both)).save(out / "corridor.png")
    figures = {
        "held from t": solution.history["t"][solution.history["held"].argmax()],
        "ρ in the two rooms": solution.density_at([(-1, 0), (1, 0)]),
    }
    return {"corridor": bookkeeping(solution) | figures}


if __name__ == "__main__":
    main(run, __file__, __doc__)
