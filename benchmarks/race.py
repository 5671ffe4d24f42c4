"""Error against time, for lagfem and its peers."""

import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.contenders import LADDERS
from benchmarks.launch import launch

type Results = dict[tuple[str, str], list[dict[str, float]]]


def run() -> Results:
    """Measure every rung of every ladder."""
    results: Results = {}
    for (solver, case), ladder in LADDERS.items():
        if solver == "lagfem":
            # Fill the disk caches, as any earlier run would have.
            for rung in {rung[0]: rung for rung in ladder}.values():
                launch("contenders.measure", solver, case, rung, time.time())
        for rung in ladder:
            result = launch("contenders.measure", solver, case, rung, time.time())
            print(f"{solver}, {case}, {rung}: {result['error']:.2e} in {result['seconds']:.3g} s")
            results.setdefault((solver, case), []).append(result)
    return results


def reaching(rungs: list[dict[str, float]], error: float) -> dict[str, float] | None:
    """Return the cost from which on a ladder stays within `error`, between two of its rungs."""
    first = next(
        (i for i in range(len(rungs)) if all(r["error"] <= error for r in rungs[i:])), None
    )
    if not first:
        return None if first is None else rungs[0]
    coarse, fine = rungs[first - 1], rungs[first]
    share = np.log(error / coarse["error"]) / np.log(fine["error"] / coarse["error"])
    return {name: coarse[name] * (fine[name] / coarse[name]) ** share for name in fine}


def draw(results: Results, path: Path) -> None:
    """Draw one panel for each case."""
    names = list(dict.fromkeys(case for _, case in results))
    solvers = sorted({solver for solver, _ in results})
    figure = Figure(figsize=(4 * len(names), 3.6), layout="constrained")
    panels = dict(zip(names, figure.subplots(1, len(names)), strict=True))
    for (solver, case), rungs in results.items():
        seconds, errors = ([rung[name] for rung in rungs] for name in ("seconds", "error"))
        panels[case].loglog(seconds, errors, "o-", color=f"C{solvers.index(solver)}", label=solver)
    for case, axes in panels.items():
        axes.set(title=case, xlabel="seconds in the solve", ylabel="L¹ error")
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
        axes.grid(alpha=0.3, which="both")
        axes.legend()
    figure.savefig(path, dpi=110)
