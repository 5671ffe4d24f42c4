"""`make benchmark`: measure everything, and rewrite the figures in docs/performance.md."""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import race
from benchmarks.launch import launch

DOCS = Path(__file__).parents[1] / "docs"
# The case, the error, the peer, and how many times faster lagfem aims to be.
RACES = [
    ("bump", 1e-4, "py-pde", 2),
    ("bump", 2e-5, "py-pde", 10),
    ("steep bump", 5e-4, "py-pde", 10),
    ("bump", 2e-3, "fipy", 10),
    ("keller-segel", 2e-2, "py-pde", 10),
]


def _row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def _aim(text: str, met: bool) -> str:
    return text if met else f"{text}, **missed**"


def _races() -> Iterator[str]:
    results = race.run()
    race.draw(results, DOCS / "images" / "race.png")
    yield _row("Case", "Error", "Peer", "Solve, s", "Faster by", "Aim", "Process, s", "Memory, MB")
    yield _row(*["---"] * 8)
    for case, error, peer, aim in RACES:
        ours, theirs = (race.reaching(results[solver, case], error) for solver in ("lagfem", peer))
        if ours is None or theirs is None:
            yield _row(case, f"{error:g}", peer, "not reached by both", "", f"{aim}×", "", "")
            continue
        seconds, process, memory = (
            f"{ours[name]:{form}} / {theirs[name]:{form}}"
            for name, form in (("seconds", ".3g"), ("process", ".1f"), ("megabytes", ".0f"))
        )
        gain = theirs["seconds"] / ours["seconds"]
        aimed = _aim(f"{aim}×", gain >= aim)
        yield _row(case, f"{error:g}", peer, seconds, f"{gain:.1f}×", aimed, process, memory)


def _costs() -> Iterator[str]:
    yield _row("Measure", "Result", "Aim")
    yield _row(*["---"] * 3)
    step = launch("plain.compare")
    gain = step["plain_seconds"] / step["seconds"]
    yield _row(
        f"A P1 step at {step['cells']:,} cells, against `NonlinearProblem` with MUMPS",
        f"{1e3 * step['seconds']:.0f} / {1e3 * step['plain_seconds']:.0f} ms, {gain:.1f}× faster; "
        f"time errors {step['error']:.1e} / {step['plain_error']:.1e}",
        _aim("4×", gain >= 4),
    )
    share = launch("shares.overhead")
    yield _row("Time outside assembly and solves there", f"{share:.0%}", _aim("15%", share < 0.15))
    yield from _scaling()
    small, large = (launch("scaling.interaction_force", cells) for cells in (50_000, 500_000))
    growth = large["seconds"] / small["seconds"]
    yield _row(
        f"A logarithmic force at {small['cells']:,} and {large['cells']:,} cells",
        f"{small['seconds']:.2g} and {large['seconds']:.3g} s, {growth:.1f}×",
        _aim("15×", growth <= 15),
    )
    for h in (0.05, 0.022):
        run = launch("shares.remeshing", h)
        yield _row(
            f"Remeshing in the horseshoe run, {run['cells']:,} cells, to t = 10",
            f"{run['count']} times, {run['share']:.0%} of {run['seconds']:.1f} s; "
            f"error {run['error']:.2%}",
            _aim("25%", run["share"] < 0.25),
        )
    calls = launch("shares.collectives", ranks=2)
    yield _row(
        "Collective calls in a step at 30,000 cells, outside PETSc",
        f"{calls['_reduce']:.0f} reductions, {calls['all_rows']:.0f} gather of the boundary, "
        f"{calls['_buffer']:.0f} ghost exchanges; beside {calls['iterations']:.0f} CG iterations",
        "",
    )


def _scaling() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        paths = {cells: f"{folder}/{cells}.npz" for cells in (100_000, 200_000, 1_000_000)}
        for cells, path in paths.items():
            launch("scaling.save_disk", cells, path)

        def best(cells: int, repeats: int, ranks: int = 1) -> dict[str, float]:
            runs = [launch("scaling.steps", paths[cells], ranks=ranks) for _ in range(repeats)]
            return min(runs, key=lambda run: run["seconds"])

        small, large = best(100_000, 2), best(1_000_000, 2)
        one, two = best(200_000, 4), best(200_000, 4, ranks=2)
    first, last = (1e6 * run["seconds"] / run["cells"] for run in (small, large))
    sizes = f"at {small['cells']:,} and {large['cells']:,} cells"
    yield _row(
        f"Time for a step and cell {sizes}",
        f"{first:.2f} and {last:.2f} µs, {last / first:.2f}×; "
        f"{small['iterations']:.0f} and {large['iterations']:.0f} CG iterations",
        _aim("1.5×", last <= 1.5 * first),
    )
    yield _row(
        "Peak memory for each cell there",
        f"{small['bytes'] / 1e3:.2f} and {large['bytes'] / 1e3:.2f} kB",
        _aim("2 kB", max(small["bytes"], large["bytes"]) <= 2000),
    )
    gain = one["seconds"] / two["seconds"]
    yield _row(
        f"2 ranks against 1, {one['cells']:,} cells", f"{gain:.2f}×", _aim("1.7×", gain >= 1.7)
    )


def main() -> None:
    """Print each table, and put it between its markers on the page."""
    page = DOCS / "performance.md"
    for name, rows in (("races", _races), ("costs", _costs)):
        table = "\n".join(rows())
        print(table, flush=True)
        pattern = re.compile(f"(?<=<!-- {name} -->\n).*(?=<!-- /{name} -->)", re.DOTALL)
        page.write_text(pattern.sub(table + "\n", page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
