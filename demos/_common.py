"""What the demos have in common: the command line, line charts and the nodes of a solution."""

import argparse
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

import lagfem as lf

type Array = NDArray[np.float64]
type Figures = dict[str, dict[str, Any]]
"""For each run of a demo, its numbers by name."""

IS_ROOT = MPI.COMM_WORLD.rank == 0


def main(run: Callable[[Path, bool], Figures], script: str, description: str | None) -> None:
    """Run a demo as the command line asks, and print its figures."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--small", action="store_true", help="a coarse run of a few seconds")
    default = Path("output", Path(script).stem)
    parser.add_argument("--out", type=Path, default=default, help=f"the default is {default}")
    arguments = parser.parse_args()
    figures = run(arguments.out, arguments.small)
    if IS_ROOT:
        for title, numbers in figures.items():
            print(title)
            for name, values in numbers.items():
                texts = (v if isinstance(v, str) else f"{v:.6g}" for v in np.atleast_1d(values))
                print(f"  {name:<24}", *texts)
        print(f"The pictures are in {arguments.out}.")


def chart(path: Path, curves: Mapping[str, tuple[ArrayLike, ArrayLike]], **axes: Any) -> None:
    """Draw labelled curves, dashed if exact, or dots if measured. `axes` are matplotlib's."""
    if not IS_ROOT:
        return
    figure = Figure((6.0, 4.2), dpi=150, layout="constrained")
    panel = figure.add_subplot(**axes)
    for label, (x, y) in curves.items():
        style = "k--" if label.startswith("exact") else "o-" if np.size(x) < 10 else "-"
        if label == "measured":
            style = "ko"
        panel.plot(x, y, style, label=label, linewidth=1.2)
    panel.grid(color="0.92")
    panel.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def chart_errors(path: Path, figures: Figures, names: list[str]) -> None:
    """Draw errors against the number of cells, beside a line of second order."""
    curves = {f"{n}, {run}": (f["cells"], f[n]) for run, f in figures.items() for n in names}
    cells, errors = next(iter(curves.values()))
    curves["exactly second order"] = cells, 2 * errors[0] * (cells[0] / cells) ** 2
    chart(path, curves, xlabel="cells", ylabel="error", xscale="log", yscale="log")


def nodes(solution: lf.Solution) -> tuple[Array, Array]:
    """Return where all nodes started and where they are, ordered by the first. Collective."""
    space, dim = solution.flow_map.function_space, solution.mesh.topology.dim
    start = space.tabulate_dof_coordinates()[:, :dim]
    own = np.hstack([start, solution.flow_map.x.array.reshape(-1, dim)])
    rows = np.vstack(solution.mesh.comm.allgather(own[: space.dofmap.index_map.size_local]))
    rows = rows[np.argsort(rows[:, 0])]
    return rows[:, :dim].squeeze(), rows[:, dim:].squeeze()


def random_steps(count: int, t_end: float) -> lf.PrescribedSteps:
    """Return steps in proportion to uniform random numbers, the same on all ranks."""
    shares = np.random.default_rng(count).uniform(size=count)
    return lf.PrescribedSteps(shares * t_end / shares.sum())


def grid(half_width: float, cells: int) -> Any:
    """Return a square about the origin, with cells × cells squares of two triangles each."""
    corner = np.array([half_width, half_width])
    return lf.meshes.rectangle(-corner, corner, 2 * half_width / cells, structured=True)


def columns(rows: list[dict[str, float]]) -> dict[str, Array]:
    """Turn the rows of a table into its columns."""
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def step_ratios(solution: lf.Solution) -> Array:
    """Return the ratio of each step to the one before."""
    return solution.history["dt"][2:] / solution.history["dt"][1:-1]


def bookkeeping(solution: lf.Solution) -> dict[str, float]:
    """Return the figures that every run has."""
    history = solution.history
    return {
        "steps": len(history["t"]) - 1,
        "rejections": history["rejections"].sum(),
        "largest energy change": np.diff(history["energy"]).max(),
    }
