"""Random layouts of drops that must all merge unattended: `python -m benchmarks.layouts`."""

import numpy as np
import shapely

import lagfem as lf
from benchmarks import cases
from lagfem.results.frame import gather


def merge(seed: int, h: float) -> lf.Solution:
    """Run one layout until its drops have met."""
    initial = cases.random_drops(seed)
    mesh = lf.meshes.support(initial, (-2, -2), (2, 2), h)
    return lf.solve(lf.WassersteinFlow(mesh, initial, lf.PorousMedium(2)), 10, progress=False)


def overlap(solution: lf.Solution) -> float:
    """Return the share of the area that is covered twice, by a test of its own. Collective."""
    comm = solution.mesh.comm
    frame, share = gather(comm, solution.frame()), None
    if frame is not None:
        cells = shapely.polygons(frame.points[frame.cells])
        share = 1 - shapely.union_all(cells).area / shapely.area(cells).sum()
    return comm.bcast(share)


def main() -> None:
    """Check twenty layouts, and fail if any loses mass or overlaps."""
    for seed in range(20):
        solution = merge(seed, 0.05)
        history, twice = solution.history, overlap(solution)
        drift = np.ptp(history["mass"]) / history["mass"][0]
        if solution.mesh.comm.rank == 0:
            print(
                f"seed {seed:2}: {solution.status}, {history['cells'].max()} cells, "
                f"{history['remeshings'][-1]} remeshings, mass drift {drift:.0e}, "
                f"overlap {twice:.0e}",
                flush=True,
            )
        if solution.status != "finished" or drift > 1e-12 or twice > 1e-12:
            raise SystemExit(f"Layout {seed} failed.")


if __name__ == "__main__":
    main()
