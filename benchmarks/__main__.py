"""`make benchmark`: measure everything, and rewrite the figures in docs/performance.md."""

import math
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks import race
from benchmarks.hard import table
from benchmarks.launch import launch

DOCS = Path(__file__).parents[1] / "docs"
_REPEATS = 2
# The case, the error at which the times are compared, and the peer.
RACES = [
    ("bump", 1e-4, "py-pde"),
    ("bump", 2e-5, "py-pde"),
    ("steep bump", 5e-4, "py-pde"),
    ("bump", 2e-3, "fipy"),
]


def _row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def _races() -> Iterator[str]:
    results = race.run()
    race.draw(results, DOCS / "images" / "race.png")
    yield _row("Case", "Error", "Peer", "Solve, s", "Faster by", "Process, s", "Memory, MB")
    yield _row(*["---"] * 7)
    for case, error, peer in RACES:
        ours, theirs = (race.reaching(results[solver, case], error) for solver in ("lagfem", peer))
        if ours is None or theirs is None:
            yield _row(case, f"{error:g}", peer, "not reached by both", "", "", "")
            continue
        seconds, process, memory = (
            f"{ours[name]:{form}} / {theirs[name]:{form}}"
            for name, form in (("seconds", ".3g"), ("process", ".1f"), ("megabytes", ".0f"))
        )
        gain = theirs["seconds"] / ours["seconds"]
        yield _row(case, f"{error:g}", peer, seconds, f"{gain:.1f}×", process, memory)


def _ladders(name: str) -> Iterator[str]:
    heading, *rows = table.rows(name)
    return (_row(*cells) for cells in (heading, ["---"] * len(heading), *rows))


def _costs() -> Iterator[str]:
    yield _row("Measure", "Result")
    yield _row(*["---"] * 2)
    step = launch("plain.compare")
    gain = step["plain_seconds"] / step["seconds"]
    yield _row(
        f"A P1 step at {step['cells']:,} cells, against `NonlinearProblem` with MUMPS",
        f"{1e3 * step['seconds']:.0f} / {1e3 * step['plain_seconds']:.0f} ms, {gain:.1f}× faster; "
        f"time errors {step['error']:.1e} / {step['plain_error']:.1e}",
    )
    cost = launch("restated.step_costs")
    yield _row(
        f"A step in a potential at {cost['cells']:,} cells: with `mobility=1.000001`; with "
        "`1e-12*t` added; from a `Table`",
        "; ".join(f"{cost[way] / cost['plain']:.2f}×" for way in ("mobility", "time", "table"))
        + f" the plain {1e3 * cost['plain']:.1f} ms",
    )
    share = launch("shares.overhead")
    yield _row("Share of the time outside assembly and linear solves, on that mesh", f"{share:.0%}")
    watch = launch("shares.watch")
    yield _row(
        "Greatest share of four runs, moving and held, spent on the error estimate", f"{watch:.0%}"
    )
    yield from _scaling()
    small, large = (launch("scaling.interaction_force", cells) for cells in (50_000, 500_000))
    growth = large["seconds"] / small["seconds"]
    yield _row(
        f"Time to evaluate a logarithmic force, at {small['cells']:,} and {large['cells']:,} cells",
        f"{small['seconds']:.2g} and {large['seconds']:.3g} s, {growth:.1f}×",
    )
    yield _growth("with a Morse kernel", "morse_steps", 8_000, 32_000)
    yield _growth("with two species and a field", "electrolyte_steps", 25_000, 250_000)
    run = launch("scaling.one_remeshing", 100_000)
    yield _row(
        f"One remeshing as two drops meet, at {run['cells']:,} cells",
        f"{run['seconds']:.2g} s, or {run['steps']:.0f} steps",
    )
    for h in (0.05, 0.022):
        run = launch("shares.remeshing", h)
        yield _row(
            f"Remeshing in the horseshoe run, {run['cells']:,} cells, to t = 10",
            f"{run['count']} times, {run['share']:.0%} of {run['seconds']:.1f} s; "
            f"error {run['error']:.2%}",
        )
    calls = launch("shares.collectives", ranks=2)
    yield _row(
        "Collective calls in a step at 30,000 cells, outside PETSc",
        f"{calls['_reduce']:.0f} reductions, {calls['all_rows']:.0f} gather of the boundary, "
        f"{calls['_buffer']:.0f} ghost exchanges; beside {calls['iterations']:.0f} CG iterations",
    )


def _held() -> Iterator[str]:
    yield _row("Measure", "Result")
    yield _row(*["---"] * 2)
    for name in ("spots", "coarsening"):
        run = launch("hard.pattern_races.with_an_accuracy", name)
        yield _row(
            f"`accuracy=1e-3` on {name} from h = 0.1, against the best single run",
            f"{run['seconds']:.2g} / {run['single']:.2g} s, {run['seconds'] / run['single']:.1f}×; "
            f"error {run['error']:.1e}",
        )
    yield _growth("of degree 3", "cubic_steps", 5_000, 40_000)
    yield _growth("that is explicit", "explicit_steps", 50_000, 400_000)
    yield _growth("of Cahn–Hilliard", "cahn_hilliard_steps", 52_000, 200_000)
    yield _growth("with a periodic kernel", "periodic_kernel_steps", 51_000, 100_000)
    ours, theirs = (launch("scaling.import_seconds", module) for module in ("lagfem", "dolfinx"))
    yield _row(
        "Importing lagfem, against DOLFINx", f"{ours:.2f} / {theirs:.2f} s, {ours / theirs:.1f}×"
    )


def _growth(kind: str, name: str, few: int, many: int) -> str:
    """Return the row for the cost of a step on two meshes, and for the larger on two ranks."""
    small, large = _quickest(name, few), _quickest(name, many)
    growth = large["seconds"] / small["seconds"]
    gain = large["seconds"] / _quickest(name, many, ranks=2)["seconds"]
    power = math.log(growth, large["cells"] / small["cells"])
    return _row(
        f"A step {kind}, at {small['cells']:,} and {large['cells']:,} cells",
        f"{small['seconds']:.2g} and {large['seconds']:.2g} s, {growth:.1f}×, as N to the "
        f"power {power:.2f}; {gain:.2f}× faster on 2 ranks",
    )


def _quickest(name: str, *arguments: object, ranks: int = 1) -> dict[str, float]:
    """Other work on the machine only ever adds time, and most of all to a run on all its cores."""
    runs = (launch(f"scaling.{name}", *arguments, ranks=ranks) for _ in range(_REPEATS))
    return min(runs, key=lambda run: run["seconds"])


def _scaling() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        paths = {cells: f"{folder}/{cells}.npz" for cells in (100_000, 200_000, 1_000_000)}
        for cells, path in paths.items():
            launch("scaling.save_disk", cells, path)

        for kind, held in (("moving", False), ("held", True)):
            small, large = (launch("scaling.steps", paths[n], held) for n in (100_000, 1_000_000))
            first, last = (1e6 * run["seconds"] / run["cells"] for run in (small, large))
            yield _row(
                f"Time per step and cell, {kind}, at {small['cells']:,} and "
                f"{large['cells']:,} cells",
                f"{first:.2f} and {last:.2f} µs, {last / first:.2f}×; "
                f"{small['iterations']:.1f} and {large['iterations']:.1f} linear iterations",
            )
            yield _row(
                "Peak memory per cell, on those two meshes",
                f"{small['bytes'] / 1e3:.2f} and {large['bytes'] / 1e3:.2f} kB",
            )
            one, two = (
                _quickest("steps", paths[200_000], held, ranks=n)["seconds"] for n in (1, 2)
            )
            yield _row(f"Speed-up on 2 ranks, {kind}, at 200,000 cells", f"{one / two:.2f}×")


def main() -> None:
    """Print each table, and put it between its markers on the page. Arguments choose tables."""
    page = DOCS / "performance.md"
    tables: dict[str, Callable[[], Iterator[str]]] = {
        "races": _races,
        "hard": partial(_ladders, "hard"),
        "fronts": partial(_ladders, "fronts"),
        "held": _held,
        "costs": _costs,
    }
    for name in sys.argv[1:] or tables:
        text = "\n".join(tables[name]())
        print(text, flush=True)
        pattern = re.compile(f"(?<=<!-- {name} -->\n).*(?=<!-- /{name} -->)", re.DOTALL)
        # Without the blank lines, the site's Markdown takes the closing marker for a row.
        page.write_text(pattern.sub(f"\n{text}\n\n", page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
