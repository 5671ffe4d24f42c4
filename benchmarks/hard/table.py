"""Running the races, each in a process of its own, and their table."""

from collections.abc import Iterator

from benchmarks.hard import corridor, fronts, gathering, pattern_races
from benchmarks.hard.ladder import Result
from benchmarks.launch import launch
from benchmarks.race import reaching

RACES = fronts.RACES | gathering.RACES | corridor.RACES | pattern_races.RACES


def ladders(name: str) -> list[list[Result]]:
    """Return the results of lagfem's rungs and of the peer's."""
    race = RACES[name]
    sides = ((race.ours, race.our_rungs), (race.theirs, race.their_rungs))
    for run, rungs in sides:
        run(*rungs[0])  # This compiles.
    return [[run(*rung) for rung in rungs] for run, rungs in sides]


def rows() -> Iterator[tuple[str, ...]]:
    """Yield the heading, and a row for each error of each race."""
    yield "Case", "Error", "lagfem, s", "Peer", "Peer, s", "lagfem is"
    for name, race in RACES.items():
        both = launch("hard.table.ladders", name)
        for side, results in zip(("lagfem", race.peer), both, strict=True):
            print(
                f"{name}, {side}:", *(f"{r['error']:.2e} in {r['seconds']:.3g} s;" for r in results)
            )
        for error in race.errors:
            (ours, we_reach), (theirs, they_reach) = (_seconds(results, error) for results in both)
            verdict = f"{max(ours / theirs, theirs / ours):.3g}× "
            verdict += "faster" if ours < theirs else "slower"
            if not (we_reach and they_reach):
                is_known = we_reach if ours < theirs else they_reach
                verdict = f"over {verdict}" if is_known else "undecided"
            yield (
                name,
                f"{error:g}",
                _cell(both[0], error),
                race.peer,
                _cell(both[1], error),
                verdict,
            )


def _seconds(results: list[Result], error: float) -> tuple[float, bool]:
    """Return the time for an error and True, or that of the last rung, which fell short."""
    found = reaching(results, error)
    return (found or results[-1])["seconds"], found is not None


def _cell(results: list[Result], error: float) -> str:
    seconds, is_reached = _seconds(results, error)
    return f"{seconds:.3g}" if is_reached else f"only {results[-1]['error']:.1e} in {seconds:.3g}"
