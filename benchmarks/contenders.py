"""One solver on one case at one resolution, in a process of its own."""

import resource
import time
from collections.abc import Callable
from typing import Any

from benchmarks import cases, peers, radial
from benchmarks.peer_cases import REFERENCES, Solve

# lagfem's degree, mesh size and number of steps.
LADDERS: dict[tuple[str, str], list[Any]] = {
    **peers.LADDERS,
    ("lagfem", "bump"): [
        (3, 0.5, 9),
        (3, 0.5, 12),
        (4, 0.5, 30),
        (4, 0.5, 50),
        (4, 0.5, 60),
        (4, 0.33, 110),
        (4, 0.33, 160),
        (4, 0.25, 260),
    ],
    ("lagfem", "steep bump"): [(3, 0.5, 20), (3, 0.3, 30), (3, 0.22, 45), (3, 0.15, 70)],
    ("lagfem P1", "bump"): [(1, 0.2, 8), (1, 0.1, 16), (1, 0.05, 32), (1, 0.025, 64)],
}


def measure(solver: str, case: str, rung: Any, launched: float) -> dict[str, float]:
    """Return the error, the best warm time, and the time and memory up to the first result."""
    solve = _prepare(solver, case, rung)
    start = time.perf_counter()
    error = solve()
    times = [time.perf_counter() - start]
    whole, memory = time.time() - launched, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # The peers have compiled in `_prepare`, so a long solve of theirs needs no repeat.
    while (sum(times) < 3 and len(times) < 12) or (solver.startswith("lagfem") and len(times) < 3):
        start = time.perf_counter()
        solve()
        times.append(time.perf_counter() - start)
    return {"error": error(), "seconds": min(times), "process": whole, "megabytes": memory / 1024}


def _prepare(solver: str, case: str, rung: Any) -> Solve:
    if solver == "py-pde":
        return peers.prepare_pde(case, rung)
    if solver == "fipy":
        return peers.prepare_fipy(case, rung)
    return _bump(case, *rung)


def _bump(case: str, degree: int, h: float, count: int) -> Solve:
    import lagfem as lf

    m = 2 if case == "bump" else 5
    flow = lf.WassersteinFlow(
        lf.meshes.disk(1, h), cases.bump(m), lf.PorousMedium(m), degree=degree
    )

    def solve() -> Callable[[], float]:
        end = radial.BUMP_END_TIME
        solution = lf.solve(
            flow, end, steps=lf.FixedSteps(end / count), remesh=False, progress=False
        )
        return lambda: radial.l1_error(
            lambda points: solution.density_at(points, recovered=True), REFERENCES[case]()
        )

    return solve
